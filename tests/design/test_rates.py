"""A weight and a limit on the rate of the input."""

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import pqr_control as pc

# A valve's spool, with its position in metres and its force in kilonewtons.
MASS, STIFFNESS, HARDENING = 4e-4, -30.0, 4e7
Q, R, W = np.diag([1e6, 3.0]), 200.0, 5e-3
START = np.array([4e-4, 0.0])


def spool(t, x, u, params):
    return np.array([x[1], (u[0] * (1 + 300 * x[0]) - STIFFNESS * x[0] - HARDENING * x[0] ** 3) / MASS])


def plant(dt=0):
    update = (lambda t, x, u, params: x + dt * spool(t, x, u, params)) if dt else spool
    return ct.nlsys(update, states=["position", "speed"], inputs="force", outputs=["position", "speed"], dt=dt)


def with_input_as_state(dt):
    """The same plant with the force as a third state, written by hand."""

    def update(t, x, v, params):
        if not dt:
            return [*spool(t, x, x[2:], params), v[0]]
        return [*(x[:2] + dt * spool(t, x, x[2:] + v, params)), x[2] + v[0]]

    return ct.nlsys(update, states=3, inputs=1, dt=dt)


def largest_rate(response):
    return np.abs(np.diff(response.inputs) / np.diff(response.time)).max()


@pytest.mark.parametrize("dt", [0, 2e-4])
def test_it_is_the_design_for_the_plant_with_the_input_as_a_state(dt):
    ctrl = pc.pqr(plant(dt), Q, R, degree=4, rate_weight=W)
    if dt:  # The force that is charged is the state plus the increment.
        by_hand = pc.pqr(with_input_as_state(dt), block_diag(Q, R), R + W, [[0], [0], [R]], degree=4)
    else:
        by_hand = pc.pqr(with_input_as_state(dt), block_diag(Q, R), W, degree=4)
    point = np.array([3e-4, -0.05, 0.01])
    assert ctrl.state_labels == ["applied_force"] and str(ctrl.law).startswith("rate_of_force = ")
    assert_close(ctrl.law(point), by_hand.law(point), 1e-9)
    assert_close(ctrl.value(point), by_hand.value(point), 1e-9)
    ours, theirs = (pc.closed_loop_response(each, 0.1, point) for each in (ctrl, by_hand))
    assert ours.outcome == "converged" and ours.cost == pytest.approx(theirs.cost, rel=1e-8)
    assert_close(ours.states, theirs.states, 1e-7)


def test_under_a_hold_the_cost_is_the_value_and_tends_to_the_continuous_one():
    start, values = 0.1 * START, []
    for step in 1e-3, 1e-4:
        ctrl = pc.pqr(plant(), Q, R, degree=5, rate_weight=W, sample_time=step)
        values.append(ctrl.value([*start, 0]))
        assert pc.closed_loop_response(ctrl, 0.08, start).cost == pytest.approx(values[-1], rel=1e-6)
    errors = np.abs(np.array(values) / pc.pqr(plant(), Q, R, degree=5, rate_weight=W).value([*start, 0]) - 1)
    assert errors[1] < errors[0] / 8


def test_R_may_be_zero_and_integrators_come_before_the_input():
    ctrl = pc.pqr(plant(), np.diag([1e6, 3, 1e10]), 0, rate_weight=W, integral_action=[[1, 0]])
    assert ctrl.state_labels == ["z[0]", "applied_force"]
    response = pc.closed_loop_response(ctrl, 0.3, START, disturbance=0.004)
    assert response.outcome == "converged"
    assert_close(response.states[[0, 3], -1] / [1e-4, 0.004], [0, -1], 1e-5)


def test_the_rate_of_a_continuous_design_is_clipped():
    ctrl = pc.pqr(plant(), Q, R, rate_weight=W)
    times = np.linspace(0, 0.1, 2001)
    free = pc.closed_loop_response(ctrl, times, START)
    rate = 0.6 * largest_rate(free)

    def by_hand(t, x):
        return [*spool(t, x, x[2:], None), *np.clip(ctrl.law(x), -rate, rate)]

    limited = pc.closed_loop_response(pc.limit(ctrl, None, None, rate=rate), times, START)
    assert_close(
        limited.states, solve_ivp(by_hand, [0, 0.1], [*START, 0], t_eval=times, rtol=1e-10, atol=1e-14).y, 1e-6
    )
    ceiling = 0.9 * free.peak_input
    ranged = pc.closed_loop_response(pc.limit(ctrl, -ceiling, ceiling), times, START)
    assert ranged.outcome == "converged" and ranged.time_at_limit > 0
    assert np.abs(ranged.states[2]).max() <= ceiling * (1 + 1e-8)


@pytest.mark.parametrize("weight", [None, W])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_sampled_loop_keeps_the_rate_in_python_in_a_file_and_in_c(weight, precision, tmp_path):
    step, rate = 5e-4, 3.0 if weight else 6.0
    unlimited = pc.pqr(plant(), Q, R, rate_weight=weight)
    pc.save(pc.limit(unlimited, -0.03, 0.03, rate=rate), tmp_path / "ctrl.pqr")
    ctrl, times = pc.load(tmp_path / "ctrl.pqr"), step * np.arange(201)
    response = pc.closed_loop_response(ctrl, times, 0.5 * START, sample_time=step)
    assert response.outcome == "converged" and largest_rate(response) == pytest.approx(rate, rel=1e-9)

    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=step, precision=precision), tmp_path)
    state, last = compiled.zero_state(), np.zeros(1)
    for x, simulated in zip(response.states[:2].T, response.inputs.T):
        wanted = last + step * unlimited.law([*x, *last]) if weight else unlimited(x)
        last = np.clip(wanted, last - step * rate, last + step * rate)
        state, _, u = compiled.call("law_step", state, x, [0])
        np.testing.assert_allclose([simulated, u], [last, last], rtol=0, atol=1e-7 if precision == "single" else 1e-12)


def test_a_bad_reading_does_not_break_the_rate(tmp_path):
    ctrl = pc.limit(pc.pqr(plant(), Q, R, sample_time=1e-3), -1, 1, rate=2)
    assert_close(ctrl([np.nan, 0, 0.5]), [0.498])
    state, _, u = Compiled(pc.to_c(ctrl, "law", sample_time=1e-3), tmp_path).call("law_step", [0.5], [np.nan, 0], [0])
    assert_close([state, u], [[0.498], [0.498]])


def test_integrators_wait_while_the_input_slews():
    ctrl = pc.pqr(0, 1, np.diag([1, 25]), 1, integral_action=[[1]], sample_time=0.01)
    knowing, blind = (pc.limit(ctrl, None, None, rate=1.5, antiwindup=is_on) for is_on in (True, False))
    assert knowing.dynamics(0, [0, 0], [2]).tolist() == [0, -0.015]
    assert blind.dynamics(0, [0, 0], [2]).tolist() == [0.02, -0.015]
    assert [pc.closed_loop_response(each, 30, [2]).outcome for each in (knowing, blind)] == ["converged", "unsettled"]


@pytest.mark.parametrize("weight", [None, W])
@pytest.mark.parametrize("observed", [False, True])
def test_a_step_of_the_set_point_keeps_the_rate(weight, observed):
    step = 5e-4
    tracker = pc.track(pc.limit(pc.pqr(plant(), Q, R, rate_weight=weight), -0.1, 0.1, rate=3), ["position"])
    if observed:
        tracker = pc.output_feedback(tracker, ["position"], np.diag([1e-6, 1e-1]), 1e-12)
    times = step * np.arange(401)
    response = pc.closed_loop_response(tracker, times, [0, 0], r=3e-4, sample_time=step)
    assert response.outcome == "converged" and response.states[0, -1] == pytest.approx(3e-4, rel=1e-6)
    assert max(largest_rate(response), abs(response.inputs[0, 0]) / step) <= 3 * (1 + 1e-9)


def test_a_tracker_is_the_design_at_each_set_point():
    tracker = pc.track(pc.pqr(plant(), Q, R, degree=5, rate_weight=W), ["position"]).at(1e-4)
    separate = pc.pqr(pc.from_nlsys(plant(), tracker.xeq, tracker.ueq, degree=5), Q, R, degree=5, rate_weight=W)
    assert_close(tracker.K / separate.K, np.ones((1, 3)), 1e-4)
    assert_close(tracker.S / separate.S, np.ones((3, 3)), 1e-4)


def test_the_proved_set_has_the_input_in_it():
    ctrl = pc.limit(pc.pqr([[1]], [[1]], 1, 1, degree=1, rate_weight=1), None, None, rate=1)
    proof = pc.certify(ctrl)
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 400))
    inside, result = proof.contains(starts), pc.basin(ctrl, 30, x0=starts)
    assert inside.any() and result.converged[inside].all() and not result.converged.all()


@pytest.mark.parametrize("find", [pc.certify, lambda ctrl: pc.level_set(ctrl, 50, samples=100)])
def test_a_set_under_a_rate_limit_is_safe_and_of_a_useful_size(find):
    """Under the limit, x⁺ = x + 0.1·(x + u) can be brought back from rest only if |x| < 1.1·rate."""
    ctrl = pc.limit(pc.pqr(ct.ss(1.1, 0.1, 1, 0, dt=0.1), 1, 1, degree=1), None, None, rate=1)
    found, starts = find(ctrl), np.random.default_rng(0).uniform(-2, 2, (2, 1000))
    assert found.contains([[0.1, 1.1], [0, 0]]).tolist() == [True, False]
    assert pc.basin(ctrl, 30, x0=starts[:, found.contains(starts)]).converged.all()


def test_the_residual_is_that_of_the_limited_step():
    ctrl = pc.limit(pc.pqr(ct.ss(1.1, 0.1, 1, 0, dt=0.1), 1, 1, degree=1), None, None, rate=1)
    S, K, u = ctrl.S[0, 0], ctrl.K[0, 0], 0.4
    assert pc.hjb_residual(ctrl, [1, 0.5]) == pytest.approx(S * (1.1 + 0.1 * u) ** 2 - S + 1 + u * u)
    assert pc.hjb_residual(ctrl, [1, -K]) == pytest.approx(0, abs=1e-10)


def test_bad_input():
    ctrl = pc.limit(pc.pqr(plant(), Q, R), -1, 1, rate=5)
    uses = (
        lambda: pc.closed_loop_response(ctrl, 1, START),
        lambda: pc.basin(ctrl, 1, box=START),
        lambda: ctrl.closed_loop(),
        lambda: pc.to_c(ctrl, "law"),
        lambda: pc.certify(ctrl),
        lambda: ctrl([0, 0, 0]),
    )
    for use in uses:
        with pytest.raises(ValueError, match=r"limits the rate .* this loop is continuous. Pass sample_time="):
            use()
    assert pc.limit(ctrl, -1, 1).nstates == 0
    for rate in 0, -1:
        with pytest.raises(ValueError, match=r"rate is the most .* must be positive"):
            pc.limit(ctrl, -1, 1, rate=rate)
    with pytest.raises(ct.ControlDimension, match=r"rate has shape \(2,\)"):
        pc.limit(ctrl, -1, 1, rate=(-5, 5))
    for weight in 0, -1:
        with pytest.raises(ValueError, match="rate_weight must be positive definite"):
            pc.pqr(plant(), Q, R, rate_weight=weight)
    with pytest.raises(ct.ControlDimension, match=r"rate_weight has shape \(2, 2\)"):
        pc.pqr(plant(), Q, R, rate_weight=np.eye(2))
    with pytest.raises(ValueError, match="weighs the rate of u, which baseline does not"):
        pc.basin(pc.pqr(plant(), Q, R, rate_weight=W), 1, box=START, baseline=pc.pqr(plant(), Q, R))
