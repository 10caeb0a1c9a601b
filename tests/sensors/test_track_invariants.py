"""Trackers of plants that keep invariants: a quadrotor with a unit quaternion, and a hinge written on a circle."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_ivp
from scipy.optimize import linear_sum_assignment
from untraceable import opaque

import pqr_control as pc

# The quadrotor has its position in centimetres. Its inputs are the thrust and the three body rates.
MASS, GRAVITY, CM = 0.65, 9.81, 100
Q = np.diag([*3 * [4 / CM**2], 1, 1, 1, 3, 9, 9, 9])  # It weighs the scalar part too, which the others fix.


def quadrotor(t, x, u, params=None):
    velocity, scalar, vector, spin = x[3:6], x[6], x[7:], u[1:]
    up = np.array([0, 0, 1]) + 2 * np.cross(vector, np.cross(vector, [0, 0, 1]) + scalar * np.array([0, 0, 1]))
    turning = [-vector @ spin / 2, *(scalar * spin + np.cross(vector, spin)) / 2]
    return np.array([*CM * velocity, *(u[0] / MASS * up - [0, 0, GRAVITY]), *turning])


def pose(x):
    a, b, c, d = x[6:]
    return [*x[:3], np.arctan2(2 * (a * d + b * c), 1 - 2 * (c * c + d * d))]


def hover(r):
    return np.array([*r[:3], 0, 0, 0, np.cos(r[3] / 2), 0, 0, np.sin(r[3] / 2)])


@cache
def flying(r=(0, 0, 0, 0), degree=3):
    plant = ct.nlsys(quadrotor, states=10, inputs=4)
    model = pc.from_nlsys(plant, hover(r), [MASS * GRAVITY, 0, 0, 0], degree=3, invariants=lambda x: x[6:] @ x[6:])
    return pc.pqr(model, Q, 1, degree=degree).absolute()


@cache
def flying_tracker():
    return pc.track(flying(), pose)


def tilted(r, size):
    x = hover(r) + size * np.array([30, -50, 20, 0.3, 0.2, -0.4, 0.1, 0.2, -0.3, 0.25])
    x[6:] /= np.linalg.norm(x[6:])
    return x


@pytest.mark.slow
def test_a_quadrotor_has_the_feedback_of_a_design_at_its_set_point():
    """The joint series is right through degree 3, so halving the yaw and the error divides the miss by 16."""
    misses = []
    for size in 0.2, 0.1:
        r = (150, -80, 300, size)
        x, own, at_r = tilted(r, size), flying(r), flying_tracker().at(r)
        assert_close(at_r.xeq, hover(r), 1e-10)
        assert_close(at_r(x), flying_tracker()([*x, *r]), 1e-9)
        ours, theirs = linear_sum_assignment(np.abs(at_r.E[:, None] - own.E))  # Rounding decides a double pole's order.
        assert_close(at_r.E[ours], own.E[theirs], 1e-2)
        misses.append([np.abs(at_r(x) - own(x)).max(), abs(at_r.value(x - own.xeq) - own.value(x - own.xeq))])
    assert (np.divide(*misses) > [13, 26]).all()


@pytest.mark.slow
def test_a_quadrotor_flies_to_a_position_and_a_yaw(tmp_path):
    ctrl = pc.limit(pc.guard(flying_tracker()), [0, -3, -3, -3], [12, 3, 3, 3])
    r, start = np.array([60, -40, 80, 1.0]), tilted([0, 0, 0, 0], 0.5)

    def loop(t, point):
        u = ctrl([*point[:-1], *r])
        errors, effort = point[:-1] - hover(r), u - [MASS * GRAVITY, 0, 0, 0]
        return [*quadrotor(t, point[:-1], u), errors @ Q @ errors + effort @ effort]

    expected = solve_ivp(loop, (0, 12), [*start, 0], rtol=1e-8, atol=1e-9).y[:, -1]
    run = pc.closed_loop_response(ctrl, 12, start, r=r)
    assert run.outcome == "converged" and run.cost == pytest.approx(expected[-1], rel=1e-5)
    assert np.abs((expected[:-1] - hover(r)) * np.sqrt(np.diag(Q))).max() < 1e-4

    compiled, x = Compiled(pc.to_c(ctrl, "law", sample_time=0.02, precision="single"), tmp_path), start
    state = compiled.call("law_init", compiled.zero_state(), [*x, *r])[0]
    for _ in range(500):
        state, _, u = compiled.call("law_step", state, [*x, *r], np.zeros(4))
        x = solve_ivp(quadrotor, (0, 0.02), x, args=(u,), rtol=1e-8, atol=1e-10, first_step=0.02).y[:, -1]
    assert pose(x) == pytest.approx(r, rel=1e-3)


# The hinge has the states [L·cos θ, L·sin θ, θ'], with L in millimetres. It is designed at the angle HOME.
LENGTH, HOME, STEP = 350.0, 0.2, 0.02
RADIUS = {"square": lambda x: x[:2] @ x[:2], "root": lambda x: np.sqrt(x[0] ** 2 + x[1] ** 2)}


def hinge(t, x, u, params=None):
    return np.array([-x[1] * x[2], x[0] * x[2], u[0] - 3 * x[1] / LENGTH - x[2]])


def turned(t, x, u, params=None):
    """A step of it that keeps the radius."""
    c, s = np.cos(STEP * x[2]), np.sin(STEP * x[2])
    return np.array([c * x[0] - s * x[1], s * x[0] + c * x[1], x[2] + STEP * hinge(t, x, u)[2]])


def on_circle(angle, spin=0.0):
    return np.array([LENGTH * np.cos(angle), LENGTH * np.sin(angle), spin])


def angle_of(x):
    return np.arctan2(x[1], x[0])


def hinged(angle=HOME, radius="square", dt=0, integrates=False, degree=3, **options):
    plant = ct.nlsys(turned if dt else hinge, states=3, inputs=1, dt=dt)
    model = pc.from_nlsys(plant, on_circle(angle), 3 * np.sin(angle), degree=degree, invariants=RADIUS[radius])
    C = [[-np.sin(angle) / LENGTH, np.cos(angle) / LENGTH, 0]] if integrates else None
    weights = [40 / LENGTH**2, 40 / LENGTH**2, 1, 60][: 3 + integrates]
    return pc.pqr(model, np.diag(weights), 1, degree=degree, integral_action=C, **options).absolute()


OPTIONS = {
    "plain": {},
    "root": {"radius": "root"},
    "discrete": {"dt": STEP},
    "held": {"sample_time": 0.1},
    "rate": {"rate_weight": 0.01},
    "held rate": {"rate_weight": 0.01, "sample_time": 0.1},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_series_is_that_of_a_design_at_the_set_point(name):
    ctrl, misses = pc.track(hinged(**OPTIONS[name]), angle_of), []
    for size in 0.04, 0.02:
        r = HOME + size
        own, at_r, x = hinged(r, **OPTIONS[name]), ctrl.at(r), on_circle(r + size, -2 * size)
        point = np.append(x, [size] * own.nstates)
        error = point - np.pad(own.xeq, (0, own.nstates))
        of_law = [each.dynamics(0, point[3:], x) if name == "rate" else each(point) for each in (at_r, own)]
        misses.append([np.abs(np.subtract(*of_law)).max(), abs(at_r.value(error) - own.value(error))])
    assert (np.divide(*misses) > [13, 26]).all()


@pytest.mark.parametrize("name", [*OPTIONS, "integrators"])
def test_a_guarded_step_past_where_other_states_are_free(name, tmp_path):
    """Beyond 45°, a design of its own would take the cosine as free, where the tracker takes the sine."""
    options = OPTIONS.get(name, {"integrates": True})
    original, r, start = pc.track(pc.limit(pc.guard(hinged(**options)), -8, 8), angle_of), 0.9, on_circle(0.5)
    pc.save(original, tmp_path / "tracker.pqr")
    ctrl = pc.load(tmp_path / "tracker.pqr")
    pc.save(ctrl.at(r), tmp_path / "at.pqr")
    applied = np.full(ctrl.nstates, 3 * (np.sin(r) - np.sin(HOME)) * ("rate" in name))
    for at_r in original.at(r), pickle.loads(pickle.dumps(ctrl.at(r))), pc.load(tmp_path / "at.pqr"):
        assert_close([*at_r.xeq, *at_r.ueq], [*on_circle(r), 3 * np.sin(r)], 1e-10)
        for x in start, on_circle(1.5, 4):
            assert_close(at_r([*x, *0 * applied]), original([*x, r, *applied]), 1e-8)
    poles = ct.linearize(ctrl.at(r).closed_loop(), [*on_circle(r), *0 * applied], 0).poles()
    assert np.abs(np.subtract.outer(ctrl.at(r).E, poles)).min(axis=1).max() < 1e-3

    hold = {} if ctrl.dt else {"sample_time": STEP}
    period = ctrl.dt or STEP
    run = pc.closed_loop_response(ctrl, period * np.arange(round(8 / period)), start, r=r, **hold)
    assert run.outcome == "converged" and angle_of(run.states[:, -1]) == pytest.approx(r, abs=1e-3)
    compiled, x = Compiled(pc.to_c(ctrl, "law", sample_time=period), tmp_path), start
    state = compiled.zero_state()
    for _ in range(20):
        state, _, u = compiled.call("law_step", state, [*x, r], [0])
        x = turned(0, x, u) if name == "discrete" else solve_ivp(hinge, (0, period), x, args=(u,), rtol=1e-10).y[:, -1]
    assert_close(x / [LENGTH, LENGTH, 1], run.states[:3, 20] / [LENGTH, LENGTH, 1], 1e-5)


def test_integrators_remove_the_offset_of_a_load():
    ctrl = pc.track(hinged(integrates=True), angle_of)
    run = pc.closed_loop_response(ctrl, 20, on_circle(HOME), r=0.7, disturbance=0.5)
    assert angle_of(run.states[:, -1]) == pytest.approx(0.7, abs=1e-6)


@pytest.mark.parametrize("dt", [0, STEP])
def test_it_is_refused_just_where_the_loop_on_the_circle_is_unstable(dt):
    """The gain is on the sine, whose slope changes sign at 90°, and gravity has no stiffness there."""
    ctrl = pc.track(hinged(dt=dt, degree=1), angle_of)
    assert_close(ctrl.at(1.55).xeq, on_circle(1.55), 1e-10)
    with pytest.raises(ValueError, match="unstable"):
        ctrl.at(1.59)


def test_a_sinusoid_is_followed_to_the_order_of_the_series():
    ctrl, errors = pc.track(hinged(), angle_of, exosystem=[[0, 1, 0], [-4, 0, 4], [0, 0, 0]]), []
    for size in 0.1, 0.05:

        def r(t, size=size):
            return [HOME + size * (1 + np.sin(2 * t)), 2 * size * np.cos(2 * t), HOME + size]

        times = np.linspace(8, 11, 30)
        path = solve_ivp(
            lambda t, x: hinge(t, x, ctrl([*x, *r(t)])), (0, 11), on_circle(HOME), t_eval=times, rtol=1e-10, atol=1e-10
        )
        errors.append(np.abs(angle_of(path.y) - r(times)[0]).max())
    assert errors[0] < 1e-3 and errors[0] > 13 * errors[1]


def test_a_total_that_is_conserved():
    """Pumps move water between three tanks, which hold 6 in all. The spare pump leaves a choice of equilibria."""

    def tanks(t, x, u, params):
        first, second = u[0] - np.sqrt(x[0]), u[1] - np.sqrt(x[1])
        return [first, second, -first - second]

    model = pc.from_nlsys(ct.nlsys(tanks, states=3, inputs=2), [1, 4, 1], [1, 2], degree=3, invariants=np.sum)
    at_r = pc.track(pc.pqr(model, 1, 1), [2]).at(1.5)
    assert at_r.xeq.sum() == pytest.approx(6) and at_r.xeq[2] == pytest.approx(1.5)
    assert_close(at_r.ueq, np.sqrt(at_r.xeq[:2]), 1e-10)
    with pytest.raises(ValueError, match="cannot each be held"):
        pc.track(pc.pqr(model, 1, 1), lambda x: [x[0], x[1] + x[2]])


def test_invariants_that_a_file_has_lost_are_refused(tmp_path):
    pc.save(hinged(radius="root"), tmp_path / "ctrl.pqr")
    with pytest.raises(ValueError, match="Call track before saving"):
        pc.track(pc.load(tmp_path / "ctrl.pqr"), angle_of)
    with pytest.raises(ValueError, match="Call output_feedback before saving"):
        pc.output_feedback(pc.load(tmp_path / "ctrl.pqr"), angle_of, 1, 1)


def test_invariants_with_no_trace_are_refused_in_the_name_of_the_call():
    def hinge(t, x, u, params):
        return [-x[1] * x[2], x[0] * x[2], params["gravity"] * x[1] + u[0]]

    def radius(x):
        return opaque(np.hypot(x[0], x[1]))

    plant = ct.nlsys(hinge, states=3, inputs=1, params={"gravity": 1})
    ctrl = pc.pqr(pc.from_nlsys(plant, [1, 0, 0], 0, degree=2, invariants=radius), 1, 1, degree=1)
    with pytest.raises(ValueError, match=r"^schedule needs a formula for the invariants"):
        pc.schedule(ctrl, {"gravity": (0.5, 2)})
    with pytest.raises(ValueError, match=r"^track needs a formula for the invariants"):
        pc.track(ctrl, [1])


@pytest.mark.slow
@pytest.mark.parametrize("gain", ["constant", "kalman"])
def test_a_quadrotor_flies_on_its_pose_in_single_precision(gain, tmp_path):
    measured, r, x = [0, 1, 2, 7, 8, 9], [60, -40, 80, 1.0], tilted([0, 0, 0, 0], 0.4)
    noise = np.diag([10] * 3 + [1] * 3 + [0.01] * 4), np.diag([1] * 3 + [1e-4] * 3)
    ctrl = pc.track(pc.output_feedback(flying(degree=2), measured, *noise, gain=gain), pose)
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=0.02, precision="single"), tmp_path)
    state = compiled.call("law_init", compiled.zero_state(), [*x[measured], *r])[0]
    for _ in range(600):
        state, _, u = compiled.call("law_step", state, [*x[measured], *r], np.zeros(4))
        x = solve_ivp(quadrotor, (0, 0.02), x, args=(u,), rtol=1e-8, atol=1e-10, first_step=0.02).y[:, -1]
    assert pose(x) == pytest.approx(r, rel=1e-3)
