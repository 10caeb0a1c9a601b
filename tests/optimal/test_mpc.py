import pickle

import casadi
import control as ct
import numpy as np
import pytest
from helpers import RandomProblem, assert_close, design, lorenz, tanks

from pqr_control import (
    PolynomialSystem,
    compare_degrees,
    from_nlsys,
    guard,
    limit,
    models,
    pqr,
    terminal_cost,
    to_casadi,
)

DESIGNS = {
    "Lorenz": lambda: lorenz(6),
    "F-8": lambda: design(models.f8(), 5),
    "ring": lambda: design(models.van_der_pol_ring(3), 3),
    "discrete": lambda: RandomProblem.draw(1, 3, 2, dt=1).design(4),
    "linear": lambda: lorenz(1),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_terminal_cost_is_the_series_nearby_and_rises_along_every_ray(name):
    ctrl = DESIGNS[name]()
    cost, rays = terminal_cost(ctrl), np.random.default_rng(0).standard_normal((ctrl.ninputs, 200))
    values = np.array([cost(size * rays, None) for size in np.geomspace(1e-4, 1e60, 1500)])
    assert (values > 0).all() and np.isfinite(values).all() and (np.diff(values, axis=0) > 0).all()
    assert cost(np.zeros(ctrl.ninputs), 0) == 0
    far, near = (np.abs(cost(size * rays, None) - ctrl.value(size * rays)).max() for size in (4e-3, 2e-3))
    assert near <= far / 2 ** (ctrl.degree + 1.9) + 1e-14 * ctrl.value(2e-3 * rays).max()


def test_a_terminal_cost_where_S_is_singular():
    ctrl = pqr(PolynomialSystem([[1, 0], [0, -1]], [1, 0], {2: [[0, 0, 0, 1], [0, 0, 0, 0]]}), np.diag([1, 0]), 1)
    points = np.random.default_rng(0).standard_normal((2, 500)) * np.geomspace(1e-3, 1e3, 500)
    assert (terminal_cost(ctrl)(np.column_stack([points, [0, 1]]), None) > 0).all()


def test_a_terminal_cost_is_in_the_controllers_coordinates():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1)
    absolute = pickle.loads(pickle.dumps(terminal_cost(ctrl.absolute())))
    assert absolute([4.5, 8], [0.6]) == pytest.approx(terminal_cost(ctrl)([0.5, -1], [0]), rel=1e-12)
    assert absolute([4.01, 9], None) == pytest.approx(ctrl.value([0.01, 0]), rel=1e-9)
    with pytest.raises(ct.ControlDimension, match="expected a point"):
        absolute([1, 2, 3], 0)


def test_casadi_gives_the_same_values_and_slopes():
    ctrl = RandomProblem.draw(0, 3, 2, general=False).design(4)
    shipped = limit(guard(pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1)).absolute(), 0, np.inf)
    points = np.random.default_rng(0).standard_normal((3, 20)) * np.linspace(0, 2, 20)
    cases = [(each, points) for each in (ctrl, ctrl.law, ctrl.value, guard(ctrl), terminal_cost(ctrl))]
    for function, x in [*cases, (shipped, points[:2] + np.c_[[4, 9]])]:
        converted, symbol = to_casadi(function), casadi.MX.sym("x", len(x))
        assert_close(converted(x).full(), np.atleast_2d(function(x)), 1e-12)
        jacobian = casadi.Function("jacobian", [symbol], [casadi.jacobian(converted(symbol), symbol)])
        for point in x.T[::5, :, None]:
            steps = 1e-6 * np.eye(len(x))
            differences = np.atleast_2d(function(point + steps) - function(point - steps)) / 2e-6
            np.testing.assert_allclose(jacobian(point).full(), differences, rtol=1e-5, atol=1e-7)


def test_a_controller_with_states_in_casadi():
    """For ẋ = u with an integrator, the gains are √3 and 1."""
    ctrl = pqr(0, 1, 1, 1, integral_action=1)
    assert_close(np.ravel(to_casadi(ctrl)([2, 5])), [-2 * np.sqrt(3) - 5, 2])
    assert_close(np.ravel(to_casadi(ctrl, sample_time=0.1)([2, 5])), [-2 * np.sqrt(3) - 5, 5.2])
    with pytest.raises(ValueError, match="unstable"):
        to_casadi(ctrl, sample_time=2)


def test_what_casadi_is_not_given():
    with pytest.raises(TypeError, match="not a ndarray"):
        to_casadi(np.eye(2))


def cubic(sign, degree):
    return pqr(0, 1, 1, 1, nonlinear={3: sign}, degree=degree)


def test_best_is_by_starts_converged_and_then_by_cost():
    starts = [np.linspace(0.2, 2, 4)]
    best = compare_degrees(cubic(1, 9), 20, starts, degrees=[3, 5, 9]).best
    everything = [wrap(cubic(1, d)) for d in (3, 5, 9) for wrap in (guard, lambda ctrl: ctrl)]
    costs = np.array(
        [compare_degrees(each, 20, starts, degrees=[each.degree]).costs[0] for each in [best, *everything]]
    )
    assert np.isfinite(costs[0]).all() and np.isinf(costs).any()
    assert (costs / costs.min(axis=0)).mean(axis=1).argmin() == 0


def test_best_adds_or_drops_the_guard_and_keeps_the_rest():
    limited = limit(cubic(-1, 5), -50, 50)
    best = compare_degrees(limited, 20, [[0.5, 4]], degrees=[3]).best
    assert hasattr(best, "unguarded") and best.degree == 3 and best.limits.tolist() == [[-50], [50]]
    assert hasattr(compare_degrees(guard(cubic(1, 3)), 20, 6, degrees=[3]).best, "law")
    assert compare_degrees(pqr(0, 1, 1, 1, degree=5), 20, 1).best.degree == 1
    with pytest.raises(ValueError, match="no degree converged"):
        _ = compare_degrees(limited, 0.01, 1).best


def test_a_comparison_pickles_although_its_plant_does_not():
    plant = ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1)
    table = pickle.loads(pickle.dumps(compare_degrees(cubic(-1, 3), 20, [[0.5, 4]], plant=plant)))
    assert hasattr(table.best, "unguarded")
