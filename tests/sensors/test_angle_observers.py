"""Observers of an arm whose encoder wraps, right at the upright operating point too, and how they start in C."""

from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

import pqr_control as pc

# It hangs at 0, with its speed in degrees a second.
INERTIA, WEIGHT, STEP, DEGREE, TURN = 0.8, 16.0, 0.005, np.pi / 180, 2 * np.pi
QN, RN = np.diag([1e-3, 1e3]), 1e-5
ENCODERS = {"signed": lambda angle: np.pi - (np.pi - angle) % TURN, "unsigned": lambda angle: angle % TURN}
GAINS = ["kalman", "constant", "given"]
PRECISIONS = {"double": 1e-9, "single": 1e-4}


def arm(t, x, u, params=None):
    return np.array([x[1] * DEGREE, (u[0] - WEIGHT * np.sin(x[0]) - 0.5 * x[1] * DEGREE) / INERTIA / DEGREE])


def stepped(t, x, u, params=None):
    return x + STEP * arm(t, x + STEP / 2 * arm(t, x, u), u)


@cache
def design(at=np.pi, dt=0, integrates=False, angles=("angle",)):
    plant = ct.nlsys(stepped if dt else arm, states=["angle", "speed"], inputs="torque", dt=dt)
    model, options = pc.from_nlsys(plant, [at, 0], degree=1), {"integral_action": [[1, 0]]} if integrates else {}
    Q = np.diag([4000, 0.03] + [40_000 * (dt or 1) ** 2] * integrates)
    return pc.pqr(model, Q, 1, degree=1, angles=list(angles) or None, **options)


def observed(ctrl, gain, outputs=("angle",)):
    outputs = outputs if callable(outputs) else list(outputs)
    if gain == "given":
        return pc.output_feedback(ctrl, outputs, gain=np.array([[60], [900 / DEGREE]]) * (ctrl.dt or 1))
    return pc.output_feedback(ctrl, outputs, QN * (ctrl.dt or 1), RN / (ctrl.dt or 1), gain=gain)


def run(step, encoder, x, count, r=(), load=0):
    """Rows of the angle and the torque. `step` takes the controller's inputs to its output."""
    log = []
    for _ in range(count):
        u = step([encoder(x[0]), *r])
        log.append([x[0], u[0]])
        x = stepped(0, np.array(x), u + load)
    return np.transpose(log)


def in_python(ctrl):
    z = np.zeros(ctrl.nstates)

    def step(y):
        u, following = ctrl.output(0, z, y), ctrl.dynamics(0, z, y)
        z[:] = following if ctrl.dt else z + STEP * following
        return u

    return step


def in_c(compiled, first=None):
    state = compiled.zero_state()
    if first is not None:
        state = compiled.call("law_init", state + np.nan, first)[0]

    def step(y):
        state[:], _, u = compiled.call("law_step", state, y, [np.nan])
        return u

    return step


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("dt", [0, STEP])
@pytest.mark.parametrize(("encoder", "at"), [("signed", np.pi), ("unsigned", 0)])
def test_a_wrapped_reading_acts_as_the_plain_one_does_without_angles(encoder, at, dt, gain):
    """With integrators, which take the reading itself, and with a load that drives the arm across the wrap."""
    plain = observed(design(at, dt, True, ()), gain)
    expected = run(in_python(plain), float, [at - 0.1, 0], 300, load=6)
    actual = run(in_python(observed(design(at, dt, True), gain)), ENCODERS[encoder], [at - 0.1, 0], 300, load=6)
    assert expected[0].max() > at + 0.01
    assert_close(actual, expected, 1e-9)


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_c_holds_the_arm_on_the_wrap_under_a_load(precision, gain, tmp_path):
    ctrl = observed(design(integrates=True), gain)
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=STEP, precision=precision), tmp_path)
    plain = observed(design(integrates=True, angles=()), gain)
    times, start = STEP * np.arange(1000), [np.pi - 0.1, 0]
    expected = pc.closed_loop_response(plain, times, start, sample_time=STEP, disturbance=6)
    angles = run(in_c(compiled), ENCODERS["signed"], start, 1000, load=6)[0]
    assert np.abs(angles - expected.states[0]).max() < 2e-4 and abs(angles[-1] - np.pi) < 1e-5


@pytest.mark.parametrize("sample_time", [None, STEP])
@pytest.mark.parametrize(
    ("h", "plain"),
    [
        (lambda x: np.arctan2(np.sin(x[0]), np.cos(x[0])), lambda x: x[0]),
        (lambda x: (x[0] / DEGREE + 180) % 360 - 180, lambda x: x[0] / DEGREE),
        (lambda x: (4 * x[0]) % TURN, lambda x: 4 * x[0]),
        (lambda x: [np.sin(x[0]), np.cos(x[0])],) * 2,
    ],
    ids=["arctan2", "degrees", "geared", "resolver"],
)
def test_h_may_wrap_itself(h, plain, sample_time):
    times, start = np.linspace(0, 1, 21), [np.pi + 0.2, 0]
    actual, expected = (
        pc.closed_loop_response(
            observed(ctrl, "kalman", outputs), times, start, sample_time=sample_time, disturbance=-3
        )
        for ctrl, outputs in [(design(integrates=True), h), (design(integrates=True, angles=()), plain)]
    )
    assert_close(actual.inputs, expected.inputs, 1e-4)


def test_a_reading_that_counts_turns_is_refused():
    with pytest.raises(ValueError, match="tells one turn of angle from the next"):
        observed(design(), "kalman", lambda x: x[0] ** 3)


def test_a_start_some_turns_away_is_the_same_run():
    ctrl, times = observed(design(), "kalman"), np.linspace(0, 2, 21)
    near, far = (pc.closed_loop_response(ctrl, times, [3 + turns, 0], sample_time=STEP) for turns in (0, -3 * TURN))
    assert far.outcome == "converged" and far.cost == pytest.approx(near.cost, rel=1e-5)
    assert_close(far.estimates[0] + 3 * TURN, near.estimates[0], 1e-6)


def test_a_file_keeps_the_periods(tmp_path):
    pc.save(observed(design(), "constant"), tmp_path / "arm.pqr")
    ctrl = pc.load(tmp_path / "arm.pqr")
    assert_close(
        ctrl.dynamics(0, [0, 0], [3.2 - TURN]), observed(design(), "constant").dynamics(0, [0, 0], [3.2]), 1e-12
    )


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("gain", "dt", "rate", "outputs"),
    [
        ("kalman", 0, None, ("angle",)),
        ("constant", 0, 2000, ("angle",)),
        ("given", STEP, None, ("angle",)),
        pytest.param("kalman", STEP, 2000, ("angle",), marks=pytest.mark.slow),
        pytest.param("kalman", 0, None, lambda x: [np.sin(x[0]), np.cos(x[0])], marks=pytest.mark.slow),
    ],
)
def test_init_gives_the_holding_torque_from_the_first_sample(gain, dt, rate, outputs, precision, tmp_path):
    ctrl = pc.track(pc.limit(observed(design(dt=dt, integrates=True), gain, outputs), -40, 40, rate=rate), ["angle"])
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=None if dt else STEP, precision=precision), tmp_path)
    # The last has a set-point and a reading on either side of the place opposite the operating point.
    for angle, r in (1.2, 1.2), (-2, -2), (0.4, 0.4 + TURN), (-1e-9, 1e-9):
        y = np.append(outputs([angle]) if callable(outputs) else angle, r)
        step = in_c(compiled, y)
        torques = [step(y)[0] for _ in range(50)]
        assert torques == pytest.approx([WEIGHT * np.sin(angle)] * 50, abs=1e-6 + 30 * PRECISIONS[precision])


@pytest.mark.parametrize("precision", PRECISIONS)
def test_init_takes_the_reading_and_passes_over_a_lost_one(precision, tmp_path):
    ctrl = observed(design(), "kalman")
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=STEP, precision=precision), tmp_path)
    for reading, error in (2.5, 2.5 - np.pi), (-3, np.pi - 3), (np.nan, 0), (np.inf, 0):
        state = compiled.call("law_init", compiled.zero_state() + np.nan, [reading])[0]
        assert state == pytest.approx([error] + [0] * (len(state) - 1), abs=1e-6)


@pytest.mark.parametrize("at", [0, np.pi])
def test_init_finds_the_angle_of_a_resolver_from_any_side(at, tmp_path):
    ctrl = observed(design(at), "constant", lambda x: [np.sin(x[0]), np.cos(x[0])])
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=STEP, precision="single"), tmp_path)
    for error in np.linspace(-3.1, 3.1, 41):
        y = np.array([np.sin(at + error), np.cos(at + error)]) + 1e-4
        found = compiled.call("law_init", compiled.zero_state(), y)[0][0]
        assert abs(np.exp(1j * found) - np.exp(1j * error)) < 3e-4


@pytest.mark.parametrize("label", ["angle", "encoder"])
def test_the_plants_own_encoder_is_observed_and_tracked(label):
    def encoder(t, x, u, params):
        return (x[0] + np.pi) % TURN - np.pi

    plant = ct.nlsys(arm, encoder, states=["angle", "speed"], inputs="torque", outputs=label)
    ctrl = pc.pqr(pc.from_nlsys(plant, [np.pi, 0], degree=1), np.diag([4000, 0.03]), 1, degree=1, angles=["angle"])
    ctrl = pc.track(observed(ctrl, "constant", [label]), [label])
    loop = ct.interconnect([plant, ctrl], inplist=["r[0]"], outlist=[label])
    for r in 2.5, -2.5:
        assert ct.input_output_response(loop, [0, 3], r, [3.3, 0]).outputs[-1] == pytest.approx(r, abs=1e-3)
