import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, lorenz, scalar_cubic, tanks

from pqr_control import PolynomialSystem, basin, closed_loop_response, from_nlsys, limit, pqr


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_cost_of_a_linear_loop_is_its_value(size, dt):
    ctrl, x0 = pqr(PolynomialSystem([[0.5, 1], [0, 1.1]], [0, 1], dt=dt), 1, 2, [0.1, 0.3]), size * np.array([1, -2])
    response = closed_loop_response(ctrl, 40, x0)
    assert isinstance(response, ct.TimeResponseData) and response.outcome == "converged"
    assert response.cost == pytest.approx(x0 @ ctrl.S @ x0, rel=1e-8, abs=0)


def test_a_stiff_plant():
    ctrl = pqr([[-1e7, 1e7], [0, 0.1]], [0, 1], 1, 1)
    assert closed_loop_response(ctrl, 50, [1, 2]).cost == pytest.approx(ctrl.value([1, 2]), rel=1e-8)


def test_times_and_states_against_the_closed_form():
    """Under u = −x, the state of x' = x³ + u is 1/√(1 + 3e^(2t)) from 1/2."""
    times = np.array([2, 2.1, 3, 6])
    response = closed_loop_response(scalar_cubic(1), times, 0.5)
    assert np.array_equal(response.time, times)
    assert_close(np.array(response.states), [(1 + 3 * np.exp(2 * (times - 2))) ** -0.5], 1e-8)
    assert_close(np.array(response.inputs), -np.array(response.states))
    assert response.cost == closed_loop_response(scalar_cubic(1), times[[0, -1]], 0.5).cost


def test_a_blow_up_ends_the_run_at_the_right_time():
    response = closed_loop_response(scalar_cubic(1), 1e6, 2)
    assert (response.outcome, response.cost, response.success) == ("diverged", np.inf, False)
    assert np.isfinite(response.states).all() and response.time[-1] == pytest.approx(np.log(4 / 3) / 2, rel=1e-6)
    assert closed_loop_response(scalar_cubic(9), 10, 1e60).outcome == "diverged"
    assert closed_loop_response(pqr(PolynomialSystem(1, 1, {3: 1}, dt=1), 1, 1), 1000, 9).outcome == "diverged"


def test_outcomes():
    assert closed_loop_response(lorenz(2), 0.1, [10, 10, 10]).outcome == "unsettled"
    at_rest = closed_loop_response(lorenz(2), 1, [0, 0, 0])
    assert (at_rest.outcome, at_rest.cost) == ("converged", 0)
    # This plant comes to rest at 1, which is very near the origin compared with its start.
    bistable = PolynomialSystem(3, 1, {3: -2})
    assert closed_loop_response(scalar_cubic(1), 30, 1000, plant=bistable).outcome == "unsettled"


def test_leaving_the_plants_domain_is_divergence():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=1), np.diag([0, 100]), 1)
    assert closed_loop_response(ctrl, 50, [0.1, 30], plant=tanks()).outcome == "diverged"


def test_a_chattering_plant_does_not_hang():
    plant = ct.nlsys(lambda t, x, u, params: u - np.sign(x), states=1, inputs=1)
    # x = 2·exp(−t) − 1 reaches zero, and stays there.
    response = closed_loop_response(scalar_cubic(1), 10, 1, plant=plant)
    assert (response.outcome, response.cost) == ("converged", pytest.approx(2 * np.log(2) - 1))
    assert basin(scalar_cubic(1), 10, x0=[[1, -2]], plant=plant).converged.all()
    with pytest.raises(RuntimeError, match="stalled"):
        scalar_cubic(1).closed_loop(plant, sample_time=0.1).dynamics(0, [0.01], [0])


def test_a_disturbance_in_the_true_plant():
    plant = ct.nlsys(lambda t, x, u, params: u + params["push"] * (t > 5), states=1, inputs=1, params={"push": 0})
    ctrl = pqr(0, 1, 1, 1, integral_action=1)
    response = closed_loop_response(ctrl, 50, 0, plant=plant, params={"push": 2})
    assert response.outcome == "converged" and response.inputs[0, -1] == pytest.approx(-2)
    assert ctrl.closed_loop(plant).dynamics(9, [0, 0], [0], {"push": 2})[0] == 2


def test_sample_and_hold_against_the_exact_discretisation():
    A, B, period = np.array([[0, 1], [2, 0]]), np.array([[0], [1]]), 0.2
    ctrl, x0 = pqr(A, B, 1, 1), np.array([1.0, 0])
    held = np.block([[A, B], [np.zeros((1, 3))]])
    van_loan = scipy.linalg.expm(period * np.block([[-held.T, np.eye(3)], [np.zeros((3, 3)), held]]))
    lift = np.vstack([np.eye(2), -ctrl.K])
    step, weight = (van_loan[3:, 3:] @ lift)[:2], lift.T @ van_loan[3:, 3:].T @ van_loan[:3, 3:] @ lift

    response = closed_loop_response(ctrl, np.linspace(0, 20, 201), x0, sample_time=period)
    assert response.cost == pytest.approx(x0 @ scipy.linalg.solve_discrete_lyapunov(step.T, weight) @ x0, rel=1e-7)
    assert_close(response.inputs[0, :4], -ctrl.K[0] @ np.transpose([x0, x0, step @ x0, step @ x0]), 1e-8)
    loop = ctrl.closed_loop(sample_time=period)
    assert loop.dt == period
    assert_close(loop.dynamics(0, x0, [0]), step @ x0, 1e-9)
    assert closed_loop_response(ctrl, 100, x0, sample_time=2).outcome == "diverged"


def test_limits_shrink_the_basin():
    limited = limit(scalar_cubic(3), -8, 8)
    assert [closed_loop_response(limited, 20, x0).outcome for x0 in (1.99, 2.01)] == ["converged", "diverged"]


@pytest.mark.parametrize(
    ("dt", "changes", "message"),
    [
        (0, {"x0": [1, 2]}, "x0 has shape"),
        (0, {"x0": [[1, 2]]}, "one start"),
        (0, {"x0": np.nan}, "x0 has NaN"),
        (0, {"timepts": -1}, "timepts"),
        (0, {"timepts": [0, 2, 1]}, "increasing"),
        (0, {"settling": 2}, "settling"),
        (0, {"sample_time": 0}, "sample_time"),
        (0, {"plant": tanks()}, "plant has 2 states"),
        (0, {"plant": PolynomialSystem(1, 1, dt=0.1)}, "timebase mismatch"),
        (0.1, {"plant": PolynomialSystem(1, 1)}, "timebase mismatch"),
        (0.1, {"plant": PolynomialSystem(1, 1, dt=0.2)}, "timebase mismatch"),
        (0.1, {"timepts": [0, 0.15]}, "timebase mismatch"),
        (0.1, {"sample_time": 0.1}, "sample_time= cannot be combined with a discrete plant"),
    ],
)
def test_bad_arguments(dt, changes, message):
    with pytest.raises(ValueError, match=message):
        closed_loop_response(pqr(PolynomialSystem(1, 1, dt=dt), 1, 1), **({"timepts": 1, "x0": 1} | changes))


@pytest.mark.slow
def test_many_steps_are_no_sign_of_trouble():
    integrating = pqr(-1, 1, 1, 1, integral_action=1)
    pushed = ct.nlsys(lambda t, x, u, params: u - x + 1000, states=1, inputs=1)
    assert closed_loop_response(integrating, 30, 0, plant=pushed, sample_time=0.05).outcome == "converged"
    oscillator = PolynomialSystem([[0, 1], [-1, 1]], [0, 1], {3: np.outer([0, -1], np.eye(8)[1])})
    cycle = closed_loop_response(limit(pqr(oscillator, 1, 0.1), -0.01, 0.01), 500, [0.05, 0])
    assert (cycle.outcome, cycle.time[-1]) == ("unsettled", 500)
    shaken = ct.nlsys(lambda t, x, u, params: u - x + np.sin(314 * t), states=1, inputs=1)
    assert closed_loop_response(pqr(-1, 1, 1, 1), 20, 1, plant=shaken).time[-1] == 20


def test_a_long_rest_at_an_operating_point():
    calls = []

    def pendulum(t, x, u, params):
        calls.append(t)
        return [x[1], u[0] - 9.81 * np.sin(x[0]) - 0.1 * x[1]]

    plant = ct.nlsys(pendulum, states=2, inputs=1)
    ctrl = pqr(from_nlsys(plant, [2, 0], 9.81 * np.sin(2), degree=3), 1, 1)
    assert closed_loop_response(ctrl, 1e5, [2.5, 0], plant=plant).outcome == "converged"
    assert len(calls) < 20_000
    assert closed_loop_response(ctrl, 10, [2 + 1e-15, 0], plant=plant).outcome == "converged"
    with pytest.raises(ValueError, match="seems to be in deviations"):
        closed_loop_response(ctrl, 1, [0, 0], plant=ct.linearize(plant, ctrl.xeq, ctrl.ueq))


def test_states_in_another_order_are_refused():
    ctrl = pqr(PolynomialSystem(np.eye(2, k=1), [0, 1], states=["p", "v"]), 1, 1)
    with pytest.raises(ValueError, match="in the order"):
        closed_loop_response(ctrl, 1, [0, 1], plant=PolynomialSystem(np.eye(2, k=-1), [1, 0], states=["v", "p"]))


@pytest.mark.parametrize("lag", [1, 1e-5])
@pytest.mark.parametrize("start", [[9, 1], [1, -1], [1, 1e-12]])
def test_a_sample_that_leaves_the_plants_domain_is_not_finite(lag, start):
    """A pump cannot run backwards, and neither can the flow that follows it."""

    def update(t, x, u, params):
        return [np.sqrt(x[1]) - x[0], (np.log(u[0]) + 1 - x[1]) / lag]

    plant = ct.nlsys(update, states=2, inputs=1)
    ctrl = pqr(from_nlsys(plant, [1, 1], 1, degree=1), np.diag([100, 0]), 1, degree=1)
    command = 1 + ctrl(np.subtract(start, 1))[0]
    push = 0 if command < 0 else 1e-9 - command
    assert not np.isfinite(ctrl.closed_loop(plant, sample_time=0.1).dynamics(0, start, [push])).any()
