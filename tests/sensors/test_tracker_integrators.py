"""A tracker's integrators act on the error of the tracked function itself."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from compiled import Compiled
from helpers import assert_close

from pqr_control import closed_loop_response, from_nlsys, guard, limit, load, output_feedback, pqr, save, to_c, track


def drive(dt=0, units=(1, 1)):
    """A motor's current and speed, against a fan. Its shaft power is to follow r."""

    def update(t, x, u, params):
        current, speed = x / np.array(units)
        rates = np.array([2 * (u[0] - current - 0.5 * speed), current - params["fan"] * speed**2]) * units
        return x + dt * rates if dt else rates

    return ct.nlsys(update, states=["current", "speed"], inputs="voltage", dt=dt, params={"fan": 0.5})


def power(x):
    return x[0] * x[1]


def design(plant, rows=((1, 0.5),), units=(1, 1), **options):
    model = from_nlsys(plant, np.multiply([0.5, 1], units), 1, degree=3)
    return pqr(model, np.diag(np.append(units, 1) ** -2.0), 1, integral_action=np.divide(rows, units), **options)


SENSORS = {
    "the state": None,
    "both states": lambda x: x,
    "the power": power,
    "functions of both": lambda x: [x[0] + x[1] ** 2, np.exp(x[1])],
}


@pytest.mark.parametrize("timebase", ["continuous", "discrete", pytest.param("sampled", marks=pytest.mark.slow)])
@pytest.mark.parametrize("sensors", SENSORS)
def test_a_wrong_load_leaves_no_offset(sensors, timebase):
    plant, sense = drive(0.2 * (timebase == "discrete")), SENSORS[sensors]
    ctrl = design(plant, sample_time=0.25 if timebase == "sampled" else None)
    if sense is not None:
        ctrl = output_feedback(ctrl, sense, 0.1, 0.1, gain="constant", plant=plant)
    tracker = track(ctrl, power, plant=plant)
    response = closed_loop_response(tracker.at(0.8), 60, [0.5, 1], plant=plant, params={"fan": 0.7})
    end = np.array(response.states)[:, -1]
    assert response.outcome == "converged" and power(end) == pytest.approx(0.8, rel=1e-7)

    # The tracker's own integrator stands still there too, though its estimate is from another equilibrium.
    own = end[2:] + np.append(0, tracker.at(0.8).xeq - tracker.xeq)[: tracker.nstates]
    update = tracker.dynamics(0, own, np.append(end[:2] if sense is None else sense(end[:2]), 0.8))
    assert abs(update[0] - bool(tracker.dt) * own[0]) < 1e-7


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5)])
@pytest.mark.parametrize("rows", [[[1, 0.5]], [[-30, -15]], [[1, 0.53]]], ids=["exact", "scaled", "rounded"])
def test_the_rate_is_a_multiple_of_the_error(rows, units):
    plant = drive(units=units)
    tracker = track(design(plant, rows, units), power, plant=plant)
    x, r = np.multiply([0.9, 1.4], units), 0.7 * np.prod(units)
    rate = tracker.dynamics(0, [0.3], [*x, r])
    assert rate == pytest.approx(rows[0][0] * (0.9 * 1.4 - 0.7), rel=0.03 if rows[0][1] == 0.53 else 1e-9)
    assert tracker.at(r).dynamics(0, [0.3], x) == pytest.approx(rate, rel=1e-9)
    assert abs(tracker.dynamics(0, [0.3], [*x, power(x)])) < 1e-12


def test_a_sum_of_integrators_may_stand_for_the_output():
    def output(x):
        return x[0] + x[1] + x[2] ** 2

    ctrl = pqr(-np.eye(3) + np.eye(3, k=-1), np.eye(3)[:, :2], 1, 1, integral_action=np.eye(3)[:2])
    tracker, x = track(ctrl, output), np.array([0.3, -0.1, 0.5])
    assert tracker.dynamics(0, [0, 0], [*x, 0.2]).sum() == pytest.approx(output(x) - 0.2)
    assert tracker.dynamics(0, [0, 0], [*(tracker.at(0.2).xeq + np.array([1, -1, 0])), 0.2]) == pytest.approx([1, -1])


def test_an_integrator_of_another_signal_keeps_it_and_is_warned_of():
    plant = drive()
    with pytest.warns(UserWarning, match=r"no integrator.*integral_action=\[\[1.0, 0.5\]\]"):
        tracker = track(design(plant, [[0, 1]]), power, plant=plant)
    assert tracker.dynamics(0, [0], [0.2, 1.5, 0.8]) == pytest.approx(1.5 - 1.6 ** (1 / 3))


def test_the_series_is_optimal_for_that_integrator():
    """A new design, on a plant that has the integrator as a state, agrees to the order of the series."""
    plant, errors = drive(), []
    tracker = track(design(plant), power, plant=plant)
    for size in 1e-2, 5e-3:
        ours = tracker.at(0.5 + size)

        def augmented(t, x, u, params, r=0.5 + size):
            return [*plant.updfcn(t, x[:2], u, plant.params), power(x) - r]

        model = from_nlsys(ct.nlsys(augmented, states=3, inputs=1), [*ours.xeq, 0], ours.ueq, degree=3)
        anew, x = pqr(model, 1, 1).absolute(), np.append(ours.xeq, 0) + size * np.array([1, -0.6, 0.8])
        errors.append(abs(ours(x) - anew(x))[0])
        assert_close(ours.S, anew.S, 1e-6)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_a_set_point_is_judged_with_the_slope_of_the_function_there():
    """Under LQR's gains, s³ + k₂s² + k₁s + k₀·h′ is stable just while k₀·h′ < k₁k₂."""
    ctrl = pqr([[0, 1], [0, 0]], [[0], [1]], 1, 1, degree=1, integral_action=[[1, 0]])
    (k1, k2, k0), tracker = ctrl.K[0], track(ctrl, lambda x: np.exp(x[0]))
    assert tracker.at(0.98 * k1 * k2 / k0).E.real.max() < 0
    with pytest.raises(ValueError, match="unstable at the set-point"):
        tracker.at(1.02 * k1 * k2 / k0)


@pytest.mark.parametrize("sensors", ["the state", "functions of both"])
def test_files_and_c_integrate_the_same(sensors, tmp_path):
    plant, sense = drive(), SENSORS[sensors]
    ctrl = limit(guard(design(plant)).absolute(), 0, 3)
    tracker = track(ctrl if sense is None else output_feedback(ctrl, sense, 0.1, 0.1, plant=plant), power, plant=plant)
    x, state = np.array([0.7, 1.2]), np.zeros(tracker.nstates)
    y = x if sense is None else sense(x)
    for name, original, inputs in ("moving", tracker, [*y, 0.6]), ("fixed", tracker.at(0.6), y):
        save(original, tmp_path / f"{name}.pqr")
        loaded = load(tmp_path / f"{name}.pqr")
        assert loaded.dynamics(0, state, inputs)[0] == pytest.approx(power(x) - 0.6, rel=1e-9)
        code = Compiled(to_c(loaded, name, sample_time=0.01, precision="single"), tmp_path, name)
        integral = code.call(f"{name}_step", code.zero_state(name), inputs, [0])[0][0]
        assert integral == pytest.approx(0.01 * (power(x) - 0.6), rel=1e-5)


def test_anti_windup_fades_as_at_one_set_point():
    plant = drive()
    tracker = track(limit(design(plant).absolute(), 0, 1.5), power, plant=plant)
    fixed, x = tracker.at(0.8), [0.6, 1.1]
    near_limit = 1.5 - 0.01 * (1.5 - fixed.ueq[0])
    z = scipy.optimize.brentq(lambda z: fixed([*x, z])[0] - near_limit, -1, 0.5, xtol=1e-14)
    for rate in tracker.dynamics(0, [z], [*x, 0.8]), fixed.dynamics(0, [z], x):
        assert rate == pytest.approx((power(x) - 0.8) / 2)


def test_one_set_point_runs_as_the_tracker_from_the_same_estimate():
    plant, times = drive(0.1), 0.1 * np.arange(30)
    tracker = track(output_feedback(guard(design(plant)), power, 0.1, 0.1, gain="constant"), power)
    fixed = tracker.at(0.8)
    expected = ct.input_output_response(tracker.closed_loop(plant), times, [0.8, 0], [0.4, 1.1, 0, 0, 0])
    response = closed_loop_response(fixed, times, [0.4, 1.1, 0, *(tracker.xeq - fixed.xeq)])
    assert_close(np.array(response.states)[:3], np.array(expected.states)[:3], 1e-9)
