"""Runs that would take very many steps end early, and those that only look like them do not."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

from pqr_control import basin, closed_loop_response, from_nlsys, limit, pqr


def counted(update, states=2):
    """A plant, and the list to which each of its calls adds an entry."""
    calls = []

    def rate(t, x, u, params):
        calls.append(t)
        return update(x, u)

    return ct.nlsys(rate, states=states, inputs=1), calls


def slide(unit=1.0):
    """LQR for a mass whose position and speed are in this unit."""
    return pqr([[0, 1], [0, 0]], [0, 1 / unit], unit**2, 1)


def weakly_held(growth):
    return limit(pqr([[0, 1], [-1, growth]], [0, 1], 1, 1), -0.1, 0.1)


@pytest.mark.parametrize(("unit", "sample_time"), [(1e-5, None), pytest.param(1e4, 0.1, marks=pytest.mark.slow)])
def test_friction_that_sticks_is_charged_to_the_end(unit, sample_time):
    plant, _ = counted(lambda x, u: [x[1], (u[0] - 0.5 * np.sign(x[1])) / unit])
    ctrl, options = slide(unit), {"plant": plant, "sample_time": sample_time}
    response = closed_loop_response(ctrl, [0, 10, 12], [2 / unit, 0], **options)
    position, speed = unit * response.states[:, -1]
    assert response.outcome == "unsettled"
    assert abs(position) <= 0.5 + 1e-6 and abs(speed) < 1e-6  # Friction balances the gain of 1 within 0.5.
    found = basin(ctrl, 30, x0=[[2 / unit, -2 / unit], [0, 0]], **options)
    assert set(found.outcomes) == {"unsettled"}
    assert found.costs == pytest.approx(response.cost + 18 * 2 * position**2, rel=2e-3)


@pytest.mark.parametrize("sign", [np.sign, lambda v: 1.0 if v > 0 else -1.0, lambda v: 1.0 * (v > 0) - 1.0 * (v < 0)])
@pytest.mark.slow
def test_friction_that_breaks_free(sign):
    """Under a force of t/10, a mass sticks until t = 5, and then has the speed (t − 5)²/20."""
    plant = ct.nlsys(lambda t, x, u, params: [x[1], t / 10 - 0.5 * sign(x[1])], states=2, inputs=1)
    response = closed_loop_response(slide(), [0, 8], [0, 0], plant=plant)
    assert response.states[:, -1] == pytest.approx([27 / 60, 9 / 20], rel=1e-4)
    if sign is np.sign:
        costs = basin(slide(), [0, 8], x0=np.zeros((2, 2)), plant=plant).costs
        assert costs == pytest.approx(response.cost, rel=2e-3)


def test_a_stiff_motor_that_sticks_at_once():
    def motor(direction):
        def update(x, u):
            _, speed, current = x
            torque = 0.05 * current - 1e-4 * speed - 0.01 * direction(speed)
            return [speed, torque / 1e-4, (u[0] - current - 0.05 * speed) / 1e-3]

        return counted(update, states=3)[0]

    ctrl = pqr(motor(lambda speed: 0), np.diag([100, 0.01, 0.01]), 1, degree=1)
    sharp = closed_loop_response(ctrl, 2, [1, 0, 0], plant=motor(np.sign))
    smooth = closed_loop_response(ctrl, 2, [1, 0, 0], plant=motor(lambda speed: np.tanh(speed / 1e-4)))
    # The smooth motor creeps at 1e-4 rad/s, which saves it some 2e-4 of the cost.
    assert sharp.success and 0 < sharp.cost / smooth.cost - 1 < 3e-4
    # It sticks where the current is below the 0.2 A that overcomes the friction.
    assert abs(sharp.states[0, -1]) < 0.2 * (1 + ctrl.K[0, 2]) / ctrl.K[0, 0]


def test_friction_with_no_formula_ends_a_run_where_it_sticks():
    plant, _ = counted(lambda x, u: [x[1], u[0] - 0.5 * np.sign(float(str(x[1])))])
    with pytest.warns(UserWarning, match=r"stalled.*np\.tanh\(v / eps\)"):
        response = closed_loop_response(slide(), 30, [2, 0], plant=plant)
    assert response.outcome == "unsettled" and response.time[-1] < 30


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_voltage_that_collapses_has_diverged(unit, sample_time):
    """A bus that feeds a constant power recovers from 0.9 of its voltage, and collapses from 0.5."""
    bus = ct.nlsys(lambda t, x, u, params: [unit * (u[0] - unit / x[0])], states=1, inputs=1)
    ctrl = limit(pqr(from_nlsys(bus, unit, 1, degree=1), unit**-2, 1, degree=1), -0.5, 0.5)
    options = {"plant": bus, "sample_time": sample_time}
    response = closed_loop_response(ctrl, 10, 0.5 * unit, **options)
    # v' = 1.5 − 1/v reaches zero from 0.5 at this time.
    assert response.time[-1] == pytest.approx(np.log(4) / 2.25 - 1 / 3, rel=1e-4)
    assert (response.outcome, response.cost) == ("diverged", np.inf)
    assert basin(ctrl, 10, x0=[[0.9 * unit, 0.5 * unit]], **options).outcomes.tolist() == ["converged", "diverged"]


def test_friction_that_is_overcome_is_no_stall():
    """A fast swing loses 2·friction/ω² of its amplitude in each half cycle."""
    omega, friction = 50, 2.5
    plant, _ = counted(lambda x, u: [x[1], -(omega**2) * x[0] - friction * np.sign(x[1])])
    end = 16 * np.pi / omega
    response = closed_loop_response(slide(), end, [1, 0], plant=plant)
    assert response.states[0, -1] == pytest.approx(1 - 32 * friction / omega**2, rel=1e-5)


def test_sharp_but_smooth_friction_is_no_stall():
    plant, _ = counted(lambda x, u: [x[1], u[0] - 0.5 * np.tanh(x[1] / 1e-5)])
    response = closed_loop_response(slide(), 30, [2, 0], plant=plant)
    assert response.time[-1] == 30
    assert basin(slide(), 30, x0=[[2, 1], [0, 0]], plant=plant).costs[0] == pytest.approx(response.cost, rel=1e-4)


def test_an_oscillation_that_quickens_as_it_grows_has_diverged():
    plant, _ = counted(lambda x, u: [x[1], u[0] - x[0] - x[0] ** 3 + x[1]])
    response = closed_loop_response(weakly_held(1), 100, [2, 0], plant=plant)
    assert response.outcome == "diverged" and np.abs(response.states).max() < 1e5


def test_a_limit_cycle_far_from_the_start_has_not_diverged():
    def update(x, u):
        return [x[1], u[0] - x[0] - 1e-6 * x[0] ** 3 + (1 - (x[0] / 3000) ** 2) * x[1]]

    plant, _ = counted(update)
    response = closed_loop_response(weakly_held(1), 45, [1, 0], plant=plant)
    found = basin(weakly_held(1), 45, x0=[[1, 2], [0, 0]], plant=plant)
    assert {response.outcome, *found.outcomes} == {"unsettled"}
    assert found.costs[0] == pytest.approx(response.cost, rel=1e-2)


def test_a_run_that_comes_back_from_far_out_has_an_exact_cost():
    A = np.array([[-0.5, 4, 300, 0], [-4, -0.5, 0, 300], [0, 0, -0.5, 4], [0, 0, -4, -0.5]])
    ctrl, starts = pqr(-np.eye(4), [0, 0, 0, 1], 1, 1), np.eye(4)[:, 2:]
    found = basin(ctrl, 60, x0=starts, plant=ct.ss(A, np.zeros((4, 1)), np.eye(4), 0))
    exact = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(4) - ctrl.K.T @ ctrl.K)
    assert found.costs == pytest.approx(np.diag(exact)[2:], rel=1e-4)


@pytest.mark.parametrize(("period", "lag"), [(0.01, 1), (0.4, 1), (0.4, 1e-5)])
def test_a_held_run_against_an_integration_of_each_period(period, lag):
    def update(x, u):
        return [np.sin(x[0]) + x[1], (u[0] - x[1]) / lag]

    ctrl, point = pqr([[1, 1], [0, -1 / lag]], [0, 1 / lag], 1, 1), np.array([0.5, 0, 0])
    for _ in range(5):
        u = -ctrl.K @ point[:2]

        def rate(t, y, u=u):
            return [*update(y, u), y[:2] @ y[:2] + u @ u]

        point = solve_ivp(rate, (0, period), point, "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    response = closed_loop_response(ctrl, 5 * period, [0.5, 0], plant=counted(update)[0], sample_time=period)
    assert [*response.states[:, -1], response.cost] == pytest.approx(point, rel=1e-7)
