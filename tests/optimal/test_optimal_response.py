"""Best paths, against problems whose optimum is known."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from helpers import assert_close, lorenz, scalar_cubic, tanks

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    from_nlsys,
    limit,
    optimal_response,
    power_cost,
    pqr,
    refine,
    to_casadi,
)

INTEGRATOR = pqr(0, 1, 1, 1, degree=1)


def cubic_optimum(x):
    """The cost to go of x' = x³ + u, with Q = R = 1."""
    return scipy.integrate.quad(lambda s: 2 * s**3 + 2 * s * np.sqrt(1 + s**4), 0, abs(x))[0]


@pytest.mark.parametrize("x0", [0.5, -3])
def test_the_closed_form_even_where_the_law_diverges(x0):
    response = optimal_response(scalar_cubic(1), 12, x0)
    x, u = np.array(response.states[0]), np.array(response.inputs[0])
    assert isinstance(response, ct.TimeResponseData) and response.outcome == "converged"
    assert response.cost == pytest.approx(cubic_optimum(x0), rel=2e-5)
    assert_close(u, -(x**3) - x * np.sqrt(1 + x**4), 2e-3)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"sample_time": 0.3}, {"integral_action": [1, 0]}])
def test_a_linear_problem_costs_its_value_in_any_units(options, unit):
    options = dict(options)
    plant = PolynomialSystem([[0.5, unit], [0, 0.9]], [0, 1 / unit**2], dt=options.pop("dt", 0))
    Q = np.diag([1, unit**2, 1][: 2 + ("integral_action" in options)])
    ctrl = pqr(plant, Q, 1 / unit**2, degree=1, **options)
    x0 = np.array([1, -2 / unit, 0][: len(Q)])
    assert optimal_response(ctrl, 30, x0).cost == pytest.approx(x0 @ ctrl.S @ x0, rel=1e-4)


def test_limits():
    """x' = u within ±1 runs at the limit down to 1, and then as LQR."""
    response = optimal_response(limit(INTEGRATOR, -1, 1), 20, 3)
    assert response.cost == pytest.approx(26 / 3 + 2 + 1, rel=2e-5) and response.inputs.min() == -1
    assert response.time_at_limit == pytest.approx(2, abs=0.1) and "best path" in str(response)


def test_an_extra_cost():
    """With x² + 3x⁴ + u², the cost to go of x' = u is 2((1 + 3x²)^(3/2) − 1)/9."""
    ctrl = pqr(0, 1, 1, 1, degree=1, extra_cost=power_cost(4, states=[3]))
    assert optimal_response(ctrl, 15, 2).cost == pytest.approx(2 * (13**1.5 - 1) / 9, rel=2e-5)


def test_bounds_against_a_quadratic_program():
    A, B, steps = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5]), 30
    ctrl = pqr(PolynomialSystem(A, B, dt=0.5), 1, 1, degree=1)

    def states(u):
        path = [np.array([4.0, 0])]
        for entry in u:
            path.append(A @ path[-1] + B * entry)
        return np.array(path)

    best = scipy.optimize.minimize(
        lambda u: ((states(u)[:-1] ** 2).sum() + u @ u + states(u)[-1] @ ctrl.S @ states(u)[-1]) / 100,
        np.zeros(steps),
        constraints={"type": "ineq", "fun": lambda u: states(u)[:, 1] + 0.8},
        tol=1e-12,
    )
    response = optimal_response(ctrl, 15, [4, 0], bounds=([None, -0.8], None))
    assert response.cost == pytest.approx(100 * best.fun, rel=1e-5) and response.peak_states[1] == pytest.approx(-0.8)
    assert optimal_response(ctrl, 15, [0, -1], bounds=([None, -0.8], None)).outcome == "violated"


def test_a_start_that_cannot_be_saved():
    response = optimal_response(limit(scalar_cubic(3), -8, 8), 10, 2.05)
    assert (response.outcome, response.cost, response.success) == ("diverged", np.inf, False)
    assert optimal_response(limit(scalar_cubic(3), -8, 8), 10, 1.95).outcome == "converged"


def test_a_path_that_first_waits_and_that_the_plant_can_follow():
    """From here Lorenz's own flow comes near the origin, so the best path is far from any that the series suggests."""
    x0, times = [-15, -10, 15], np.linspace(0, 4, 4001)
    response = optimal_response(lorenz(3), times, x0)
    assert response.cost < 0.5 * closed_loop_response(lorenz(3), 4, x0).cost

    def rate(t, x):
        u = np.interp(t, times, response.inputs[0])
        return [10 * (x[1] - x[0]) + u, x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    replay = scipy.integrate.solve_ivp(rate, (0, 0.5), x0, rtol=1e-9, atol=1e-9, t_eval=times[:501], max_step=1e-3)
    assert_close(replay.y, np.array(response.states[:, :501]), 5e-3)


def opaque(plant):
    """The same plant, closed to tracing."""

    def update(t, x, u, params):
        return plant.dynamics(t, np.frombuffer(x.tobytes()), np.frombuffer(u.tobytes()), params)

    return ct.nlsys(update, states=plant.state_labels, inputs=plant.input_labels, dt=plant.dt, params=plant.params)


@pytest.mark.parametrize("dt", [0, 4])
@pytest.mark.slow
def test_the_true_plant_whether_or_not_it_can_be_traced(dt):
    ctrl = limit(pqr(from_nlsys(tanks(dt), [4, 9], 0.6, degree=1), 1, 10, degree=1).absolute(), 0.2, 1)
    traced = optimal_response(ctrl, 300, [1, 14], plant=tanks(dt))
    assert traced.outcome == "converged" and 0.2 <= traced.inputs.min() < traced.inputs.max() <= 1
    assert traced.cost < closed_loop_response(ctrl, 300, [1, 14], plant=tanks(dt)).cost
    with pytest.warns(UserWarning, match="could not be traced"):
        assert optimal_response(ctrl, 300, [1, 14], plant=opaque(tanks(dt))).cost == pytest.approx(traced.cost, 1e-4)


def test_as_the_baseline_of_a_basin():
    starts = [[0.3, -0.9, 1.5, 2.1, 0]]
    result = basin(limit(scalar_cubic(1), -8, 8), 12, x0=starts, baseline="optimal")
    assert result.baseline_converged.tolist() == [True, True, True, False, True]
    assert result.converged.tolist() == [True, True, False, False, True]
    assert_close(result.baseline_costs[:3], [cubic_optimum(x) for x in starts[0][:3]], 1e-4)
    with ThreadPoolExecutor(3) as executor:
        again = basin(limit(scalar_cubic(1), -8, 8), 12, x0=starts, baseline="optimal", executor=executor)
    assert np.array_equal(again.baseline_costs, result.baseline_costs) and "the best path found" in str(result)
    with pytest.raises(ValueError, match="cannot take a disturbance"):
        basin(INTEGRATOR, 1, box=1, baseline="optimal", disturbance=1)
    with pytest.raises(ValueError, match='a controller or "optimal"'):
        basin(INTEGRATOR, 1, box=1, baseline="best")


@pytest.mark.filterwarnings("ignore:plant could not be traced")
def test_ctrl_c_comes_through_the_solver():
    def update(t, x, u, params):
        if any(frame.f_code.co_name == "eval" for frame in frames()):
            signal.raise_signal(signal.SIGINT)
        return np.frombuffer(u.tobytes())

    def frames():
        frame = sys._getframe()
        while frame := frame.f_back:
            yield frame

    with pytest.raises(KeyboardInterrupt):
        optimal_response(INTEGRATOR, 5, 1, plant=ct.nlsys(update, states=1, inputs=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: optimal_response(INTEGRATOR, 1, 1),
        lambda: refine(INTEGRATOR, 1, box=1),
        lambda: to_casadi(INTEGRATOR),
        lambda: basin(INTEGRATOR, 1, box=1, baseline="optimal"),
    ],
)
def test_without_casadi_the_error_says_what_to_install(monkeypatch, call):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"'refine' extra.*pip install casadi"):
        call()
