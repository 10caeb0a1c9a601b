"""Runs that would take very many steps end early, and those that only look like them do not."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

from pqr_control import basin, closed_loop_response, limit, pqr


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


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_friction_that_sticks_ends_a_run_where_it_sticks(unit, sample_time):
    plant, calls = counted(lambda x, u: [x[1], (u[0] - 0.5 * np.sign(x[1])) / unit])
    ctrl, options = slide(unit), {"plant": plant, "sample_time": sample_time}
    with pytest.warns(UserWarning, match="stalled"):
        response = closed_loop_response(ctrl, 30, [2 / unit, 0], **options)
    position, speed = unit * response.states[:, -1]
    assert response.outcome == "unsettled" and len(calls) < 15_000
    assert abs(position) <= 0.5 + 1e-6 and abs(speed) < 1e-6  # Friction balances the gain of 1 within 0.5.
    with pytest.warns(UserWarning, match="stalled in 6 of 6"):
        assert set(basin(ctrl, 30, box=2 / unit, samples=6, **options).outcomes) == {"unsettled"}


def test_a_motor_that_stalls_at_once_runs_as_the_warning_advises():
    def motor(direction):
        def update(x, u):
            _, speed, current = x
            torque = 0.05 * current - 1e-4 * speed - 0.01 * direction(speed)
            return [speed, torque / 1e-4, (u[0] - current - 0.05 * speed) / 1e-3]

        return counted(update, states=3)[0]

    ctrl = pqr(motor(lambda speed: 0), np.diag([100, 0.01, 0.01]), 1, degree=1)
    with pytest.warns(UserWarning, match=r"stalled.*np\.sign\(v\).*np\.tanh\(v / eps\)"):
        closed_loop_response(ctrl, 2, [1, 0, 0], plant=motor(np.sign))
    smooth = closed_loop_response(ctrl, 2, [1, 0, 0], plant=motor(lambda speed: np.tanh(speed / 1e-4)))
    # It sticks where the current is below the 0.2 A that overcomes the friction.
    assert smooth.success and abs(smooth.states[0, -1]) < 0.2 * (1 + ctrl.K[0, 2]) / ctrl.K[0, 0]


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
