"""Set-points that are angles, and so are the same after a whole turn."""

from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_ivp

import pqr_control as pc

TURN = 2 * np.pi
# A turret that is slightly out of balance, with its speed in turns a minute. It is designed at the angle HOME.
RPM, INERTIA, UNBALANCE, HOME = 60 / TURN, 0.02, 0.05, 0.4
# For each: the argument of track, and the output at an angle.
OUTPUTS = {
    "state": (["angle"], lambda angle: angle),
    "degrees": ([[-180 / np.pi, 0]], lambda angle: -np.degrees(angle)),
    "geared": (lambda x: 3 + x[0] / 50, lambda angle: 3 + angle / 50),
    "eccentric": (lambda x: x[0] + 0.02 * np.sin(x[0]), lambda angle: angle + 0.02 * np.sin(angle)),
}


def turret(t, x, u, params=None):
    return np.array([x[1] / RPM, RPM * (u[0] - UNBALANCE * np.sin(x[0])) / INERTIA])


@cache
def design(integrates=False, degree=1):
    plant = ct.nlsys(turret, states=["angle", "speed"], inputs="torque")
    model = pc.from_nlsys(plant, [HOME, 0], UNBALANCE * np.sin(HOME), degree=3)
    weights, C = [4, 1e-3, 30][: 2 + integrates], [[1, 0]] if integrates else None
    return pc.pqr(model, np.diag(weights), 1, degree=degree, integral_action=C, angles=["angle"])


@cache
def tracker(outputs="state", integrates=False):
    return pc.track(design(integrates), OUTPUTS[outputs][0])


def wrap(angle):
    return np.angle(np.exp(1j * angle))


@pytest.mark.parametrize("outputs", OUTPUTS)
def test_a_turn_of_the_set_point_changes_nothing(outputs, tmp_path):
    pc.save(tracker(outputs, True), tmp_path / "turret.pqr")
    ctrl, output = pc.load(tmp_path / "turret.pqr"), OUTPUTS[outputs][1]
    compiled, in_casadi = Compiled(pc.to_c(ctrl, "law"), tmp_path), pc.to_casadi(ctrl)
    gradient = (output(HOME + 1e-6) - output(HOME - 1e-6)) / 2e-6
    for target in 1, 3.4, 3.7, -2 + 5 * TURN, 1 - TURN:
        r, off = output(target), target + 0.2
        point = np.array([off - 2 * TURN, 0, r, 0])
        u = [UNBALANCE * np.sin(target) - 0.2 * ctrl.K[0, 0]]
        integrated = [(output(off) - r) / gradient]
        at_r = ctrl.at(r)
        assert_close(at_r.xeq, [target, 0], 1e-9)
        for actual in (
            ctrl(point),
            at_r(point[[0, 1, 3]]),
            compiled.call("law", point, [0])[1],
            in_casadi(point)[0].full(),
        ):
            assert_close(np.ravel(actual), u, 1e-8)
        for rate in ctrl.dynamics(0, [0], point[:3]), at_r.dynamics(0, [0], point[:2]):
            assert_close(rate, integrated, 1e-7)
        assert_close(compiled.call("law_update", point, [0])[1], integrated, 1e-7)


def test_a_guarded_series_at_a_far_turn_is_the_trackers():
    ctrl, errors = pc.track(pc.guard(design(degree=3)), ["angle"]), np.array([[0.3, -2, 3], [5, 40, -90]])
    points = errors + np.c_[[1.5, 0]]
    expected = ctrl(np.vstack([points, np.full(3, 1.5)]))
    assert_close(ctrl.at(1.5 - 4 * TURN)(points), expected, 1e-9)
    assert_close(ctrl.at(1.5 - 4 * TURN).S, ctrl.at(1.5).S, 1e-9)


@pytest.mark.parametrize("rate", [None, pytest.param(50, marks=pytest.mark.slow)])
def test_a_step_goes_the_short_way(rate):
    ctrl, hold = tracker() if rate is None else pc.limit(tracker(), -9, 9, rate=rate), rate and 0.01
    runs = [pc.closed_loop_response(ctrl, 4, [3.3, 0], r=3.8 + k * TURN, sample_time=hold) for k in (0, -1, 7)]
    for run in runs:
        assert run.outcome == "converged" and run.states[0, -1] == pytest.approx(3.8, abs=1e-5)
        assert run.cost == pytest.approx(runs[0].cost, rel=1e-6)
    assert pc.basin(ctrl, 4, box=[1, 5], samples=3, r=3.8 + TURN, sample_time=hold).converged.all()


@pytest.mark.parametrize("form", ["function", "wrapped function", "wrapped array"])
def test_a_set_point_that_moves_past_the_far_side(form):
    ctrl, times = tracker(integrates=True), np.linspace(0, 3, 16)

    def loop(t, point):
        r = 2.5 + t
        errors = np.array([point[0] - r, point[1], point[2]])
        feedback = -ctrl.K[0] @ errors
        cost = [4, 1e-3, 30] @ errors**2 + feedback**2
        return [*turret(t, point, [UNBALANCE * np.sin(r) + feedback]), errors[0], cost]

    expected = solve_ivp(loop, (0, 3), [2.4, 0, 0, 0], t_eval=times, rtol=1e-10, atol=1e-12).y
    r = {
        "function": lambda t: 2.5 + t,
        "wrapped function": lambda t: (2.5 + t + np.pi) % TURN - np.pi,
        "wrapped array": wrap(2.5 + times),
    }[form]
    run = pc.closed_loop_response(ctrl, times, [2.4, 0], r=r)
    assert_close(run.states[0], expected[0], 1e-5)
    assert run.cost == pytest.approx(expected[3, -1], rel=1e-4)


def test_a_baseline_is_charged_for_the_wrapped_integral():
    costs = [
        pc.basin(tracker(integrates=True), 3, x0=[start, 0], r=lambda t, start=start: start + 2 * t, baseline=tracker())
        for start in (2.0, 2.0 + TURN)
    ]

    def loop(t, point):
        errors = point[:3] - [2 + 2 * t, 0, 0]
        feedback = -tracker().K[0] @ errors[:2]
        torque = UNBALANCE * np.sin(2 + 2 * t) + feedback
        return [*turret(t, point, [torque]), errors[0], [4, 1e-3, 30] @ errors**2 + feedback**2]

    expected = solve_ivp(loop, (0, 3), [2, 0, 0, 0], rtol=1e-9, atol=1e-12).y[3, -1]
    assert [each.baseline_costs[0] for each in costs] == pytest.approx([expected] * 2, rel=1e-4)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_ramp_spins_for_ever_in_c(precision, tmp_path):
    ctrl, step = pc.track(design(True), ["angle"], exosystem=[[0, 1], [0, 0]]), 0.005
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=step, precision=precision), tmp_path)
    x, state, errors = np.array([HOME, 5 * RPM]), compiled.zero_state(), []
    for r in HOME + 5 * step * np.arange(1000):
        errors.append(x[0] - r)
        state, _, u = compiled.call("law_step", state, [wrap(x[0]), x[1], r % TURN, 5], [0])
        x = x + step * turret(0, x + step / 2 * turret(0, x, u), u)
    assert np.abs(errors).max() < 1e-3


def two_joints(outputs):
    plant = ct.nlsys(lambda t, x, u, params: u - 0.1 * np.sin(x), states=2, inputs=2)
    return pc.track(pc.pqr(plant, 1, 1, degree=1, angles=[0, 1]), outputs)


@pytest.mark.parametrize("C", [[[1, 0], [1, 1]], [[1, 1], [1, -1]], [[2, 0], [0.3, -7]]])
def test_outputs_that_share_angles(C):
    """Whatever the outputs are, the posture is the one that gives them, and it is the short way round."""
    ctrl, C = two_joints(C), np.array(C)
    for r in np.random.default_rng(0).uniform(-20, 20, (10, 2)):
        posture = np.linalg.solve(C, r)
        assert_close(ctrl([*wrap(posture), *r]), 0.1 * np.sin(posture), 1e-8)
    assert_close(ctrl.at(r).xeq, posture, 1e-9)


@pytest.mark.parametrize("output", [lambda angle: np.sin(angle), lambda angle: angle + 0.01 * angle**3])
def test_an_output_that_is_no_angle_is_not_wrapped(output):
    ctrl = pc.track(design(), lambda x: output(x[0]))
    assert ctrl.at(output(1.2)).xeq[0] == pytest.approx(1.2)
    if output(5) > 1:
        assert ctrl.at(output(5)).xeq[0] == pytest.approx(5)
    else:
        with pytest.raises(ValueError, match="no equilibrium"):
            ctrl.at(output(1.2) + TURN)
