"""Which set-points a tracker accepts: on the design's own branch, and with the whole loop stable."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from compiled import Compiled
from helpers import assert_close

from pqr_control import output_feedback, pqr, to_c, track


def accepts(tracker, r):
    try:
        tracker.at(r)
    except ValueError:
        return False
    return True


def statuses_in_c(tracker, set_points, folder, **options):
    status = Compiled(to_c(tracker, "law", **options), folder).library.law_status
    return [status(np.array([r], float).ctypes) for r in set_points]


# For each: the plant, what is tracked, and the set-point at which the design's branch ends.
BRANCHES = {
    "an S-curve": (lambda x, u: [x[1] - x[0] ** 3 + 3 * x[0] ** 2 - 2.5 * x[0], u - x[1]], [1], 0.636),
    "an input that fades": (lambda x, u: [x[1], u * np.cos(x[0]) - np.sin(x[0]) - x[1]], [0], np.pi / 2),
    "a wavy output": (lambda x, u: [x[1], u - x[0] - x[1]], lambda x: np.sin(x[0]) + 0.3 * x[0], 1.517),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_it_never_jumps_to_another_branch(name):
    rates, outputs, end = BRANCHES[name]
    plant = ct.nlsys(lambda t, x, u, params: rates(x, u[0]), states=2, inputs=1)
    tracker = track(pqr(plant, 1, 1, degree=1), outputs, plant=plant)
    assert accepts(tracker, 0.5 * end) and accepts(tracker, 0.7 * end)
    for r in np.linspace(1.02, 5.5, 60) * end:
        with pytest.raises(ValueError, match="no equilibrium"):
            tracker([0, 0, r])


# The force that holds each position.
KINKS = {
    "a bump stop": lambda x: x + 19 * max(x - 1, 0),
    "a hard stop": lambda x: x + 1000 * max(x - 1, 0),
    "a spring that yields": lambda x: x - 0.95 * max(x - 1, 0),
    "friction": lambda x: 0.1 * x + np.tanh(x / 1e-3),
    "a table": lambda x: np.interp(x, [-1, 1, 2, 3, 4, 50], [-1, 1, 5, 6, 6.2, 200]),
}


@pytest.mark.parametrize("name", KINKS)
def test_it_follows_the_branch_round_a_kink(name):
    force = KINKS[name]
    plant = ct.nlsys(lambda t, x, u, params: u - force(x[0]), states=1, inputs=1)
    tracker = track(pqr(plant.linearize(0, 0, eps=1e-9), 1, 1, degree=1), [0], plant=plant)
    for r in np.geomspace(0.01, 30, 60):
        assert_close(tracker([r, r]), [force(r)], 1e-9)


@pytest.mark.parametrize(("cooling", "sample_time"), [(60, 1e-4), (600, 1e-3), (1e4, 1e-3)])
@pytest.mark.parametrize("is_observed", [False, True])
def test_a_slow_mode_is_stable_in_single_precision(cooling, sample_time, is_observed, tmp_path):
    """A motor's winding cools by less than a float's last place in one sample."""

    def motor(t, x, u, params):
        speed, current, heat = x
        voltage = u[0] - (1 + 0.004 * heat) * current - 0.05 * speed
        return [(0.05 * current - 1e-4 * speed) / 1e-4, voltage / 1e-3, (5 * current**2 - heat) / cooling]

    plant = ct.nlsys(motor, states=3, inputs=1)
    ctrl = pqr(plant, np.diag([1e-2, 1, 0]), 1, degree=3)
    if is_observed:
        ctrl = output_feedback(ctrl, [0, 1], 1, 1e-2, gain="constant", plant=plant)
    code = to_c(track(ctrl, [0], plant=plant), "law", sample_time=sample_time, precision="single")
    status = Compiled(code, tmp_path).library.law_status
    assert [status(np.array([r], np.float32).ctypes) for r in (0, 10, 100)] == [0, 0, 0]


def hanging(dt=0):
    def update(t, x, u, params):
        rates = np.array([x[1], u[0] - 4 * np.sin(x[0]) - 0.1 * x[1]])
        return x + dt * rates if dt else rates

    return ct.nlsys(update, states=2, inputs=1, dt=dt)


@pytest.mark.parametrize(("dt", "sample_time"), [(0, None), (0, 0.02), (0.02, None)])
def test_an_observer_of_constant_gain_must_be_stable_there_too(dt, sample_time, tmp_path):
    """Past the horizontal, the error of the observer that was tuned for hanging down has a pole at +0.8."""
    plant = hanging(dt)
    ctrl = pqr(plant, np.diag([100, 1]), 1, degree=5, sample_time=sample_time)
    noise = (dt, 1 / dt) if dt else (1, 1)
    constant, kalman = (
        track(output_feedback(ctrl, [0], *noise, gain=gain, plant=plant), [0], plant=plant)
        for gain in ("constant", "kalman")
    )
    assert accepts(constant, 1) and accepts(kalman, 2)
    with pytest.raises(ValueError, match=r'unstable at the set-point.*gain="kalman"'):
        constant.at(2)
    assert statuses_in_c(constant, [1, 2], tmp_path, sample_time=0.02) == [0, 3]


def test_the_status_in_c_is_for_the_rate_at_which_it_runs(tmp_path):
    """Under u = −(x − r), x' = (1 + x)·u is stable when held for h just if (1 + r)·h < 2."""
    plant = ct.nlsys(lambda t, x, u, params: (1 + x) * u, states=1, inputs=1)
    tracker = track(pqr(plant, 1, 1, degree=1), [0], plant=plant)
    assert accepts(tracker, 3.1) and statuses_in_c(tracker, [0, 2.9, 3.1], tmp_path, sample_time=0.5) == [0, 0, 3]
    with pytest.raises(ValueError, match=r"unstable at the set-point.*sample faster"):
        tracker.closed_loop(plant, sample_time=0.5).dynamics(0, [0], [3.1, 0])


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e5])
@pytest.mark.parametrize("frequency", [0, 0.01, 2])
def test_references_for_outputs_in_different_units(unit, frequency):
    """On the path of a linear plant with B = I, the input is ṙ − Ar."""
    A, units = np.array([[-1, 0.5], [1, -2]]), np.array([unit, 1 / unit])
    ctrl = pqr(A * units[:, None] / units, np.diag(units), np.diag(units**-2), 1)
    # r is the two outputs, their rates, and the mean of the second.
    S = scipy.linalg.block_diag(np.eye(4, k=2), 0)
    S[3, [1, 4]] = -(frequency**2), frequency**2
    y, rates = np.array([1, 1.05]), np.array([0.3, 0.2])
    point = np.concatenate([y * units, y * units, rates * units, units[1:]])
    assert_close(track(ctrl, [0, 1], exosystem=S)(point), rates - A @ y, 1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_equilibria_are_solved_on_a_plant_that_drifts_at_the_operating_point(dt):
    def update(t, x, u, params):
        rates = np.array([x[1], u[0] - np.sin(x[0]) - x[1] - params["load"]])
        return x + dt * rates if dt else rates

    plant = ct.nlsys(update, states=2, inputs=1, dt=dt, params={"load": 0.0})
    ctrl = pqr(plant, 1, 1)
    with pytest.warns(UserWarning, match="not in equilibrium"):
        tracker = track(ctrl, [0], params={"load": 0.4})
    for r in 0, 1e-3, -0.5:
        assert_close(tracker([r, 0, r]), [np.sin(r) + 0.4], 1e-9)
    S = np.array([[0, 1], [-1, 0]])
    with pytest.raises(ValueError, match=r"not an equilibrium.*no constant part"):
        track(ctrl, [0], exosystem=scipy.linalg.expm(S * dt) if dt else S, params={"load": 0.4})


def test_an_operating_point_that_a_root_finder_left_slightly_off_is_a_set_point():
    plant = ct.nlsys(lambda t, x, u, params: u - np.sin(x) + 1e-9, states=1, inputs=1)
    assert_close(track(pqr(plant, 1, 1), [0]).at(0).ueq, [-1e-9], 1e-6)


@pytest.mark.parametrize("frequency", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("inputs", [[1], [1, 2]])
def test_a_reference_far_above_the_bandwidth_is_no_zero(frequency, inputs):
    """Three lags in series need (1 + d/dt)³ of their output, which two actuators share by their strengths."""
    ctrl = pqr(np.eye(3, k=1) - np.eye(3), np.outer([0, 0, 1], inputs), 1, 1)
    tracker = track(ctrl, [0], exosystem=[[0, frequency], [-frequency, 0]])
    *x, u = ((1 + 1j * frequency) ** np.arange(4) * np.exp(0.7j)).imag
    commands = tracker([*x, np.sin(0.7), np.cos(0.7)])
    assert commands @ inputs == pytest.approx(u, rel=1e-9)
    assert_close(commands / commands[0], np.array(inputs), 1e-5)  # The choice adds 1e-6 to every weight.


@pytest.mark.parametrize("frequency", [2, 1e6])
def test_a_vibration_absorber_is_a_true_zero(frequency):
    k = frequency**2
    A = [[0, 1, 0, 0], [-1 - 0.1 * k, -1, 0.1 * k, 0], [0, 0, 0, 1], [k, 0, -k, 0]]
    ctrl = pqr(A, np.eye(4)[:, [1]], np.diag([1, 1, k, 1]), 1, degree=1)
    with pytest.raises(ValueError, match="the plant has a zero at"):
        track(ctrl, [0], exosystem=[[0, frequency], [-frequency, 0]])
