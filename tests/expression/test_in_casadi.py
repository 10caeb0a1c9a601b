"""The CasADi back end against NumPy, on the values and the derivatives where their own rules differ."""

from itertools import product

import numpy as np
import pytest

from pqr_control import guard, limit, pqr, to_casadi
from pqr_control._algebra.series import SeparateParts
from pqr_control._expression import derivative, graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.function import Function
from pqr_control._expression.routine import Routine
from pqr_control._problem.formula import Differenced

casadi = pytest.importorskip("casadi")

SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e300, np.inf, -np.inf, np.nan]
POINTS = np.array(list(product(SPECIAL, repeat=3))).T

FORMULAS = {
    name: lambda x, name=name: graph.apply(name, *(x[i] for i in range(ELEMENTWISE[name].noperands)))
    for name in ELEMENTWISE
} | {
    "all finite": graph.all_finite,
    "equal to itself": lambda x: graph.apply("equal", x, x),
    "a square is not negative": lambda x: x * x >= 0,
    "interval": lambda x: graph.interval(np.array([-1, 0, 0.5, 1]), x[0]),
    "a table with gaps": lambda x: graph.lookup(np.array([[np.nan, 1], [2, np.inf], [3, 4]]), x[0]),
    "a branch outside its domain": lambda x: graph.where(x[0] < 1, graph.sqrt(x[1]) + x[2], x[1]),
}


def converted(function):
    from pqr_control._expression.in_casadi import casadi_function

    return casadi_function("f", function, ["x"], "y")


@pytest.mark.parametrize("name", FORMULAS)
def test_the_same_values_whether_or_not_they_are_finite(name):
    function = Function.of(FORMULAS[name], 3)
    np.testing.assert_allclose(converted(function)(POINTS).full(), function(POINTS), rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "point", "gradient", "hessian"),
    [
        (lambda x: graph.maximum(x[0], 0) ** 2.5 + x[1], [-1, 2], [0, 1], [[0, 0], [0, 0]]),
        (lambda x: graph.where(x[0] > 0, x[0] ** 1.5 * x[1], x[1] ** 2), [-1, 2], [0, 4], [[0, 0], [0, 2]]),
        (lambda x: graph.where(x[0] > 0, x[0] ** 1.5 * x[1], x[1] ** 2), [4, 2], [6, 8], [[0.75, 3], [3, 0]]),
        (lambda x: graph.sqrt(graph.dot(x, x)) * x[0] + x[1], [0, 0], [0, 1], [[0, 0], [0, 0]]),
        (lambda x: graph.where(abs(x[0]) > 0, x[0] / abs(x[0]) * x[1], x[1]), [0, 3], [0, 1], [[0, 0], [0, 0]]),
    ],
)
def test_derivatives_beside_a_branch_that_has_none(formula, point, gradient, hessian):
    x = casadi.SX.sym("x", 2)
    found = casadi.Function("derivatives", [x], casadi.hessian(converted(Function.of(formula, 2))(x), x))(point)
    np.testing.assert_allclose(found[0].full(), hessian, atol=1e-12)
    np.testing.assert_allclose(found[1].full().ravel(), gradient, atol=1e-12)


def test_the_jacobian_of_a_series():
    square = SeparateParts({2: np.array([[1.0, 3, -2]])}, 2)  # x² + 3xy − 2y²
    function = Function.of(lambda x: derivative.jacobian(graph.call(square, x), x), 2)
    assert converted(function)([2, 5]).full().ravel().tolist() == [19, -14]


def test_a_loop_that_stops_early_is_not_written_out():
    """Newton's method for √a, on [is done, root, a]. A last step outside the loop gives the derivative."""

    def one_pass(z):
        return graph.concatenate([abs(z[1] * z[1] - z[2]) < 1e-9, (z[1] + z[2] / z[1]) / 2])

    def root(a):
        near = graph.stop_gradient(graph.call(newton, graph.concatenate([0, 1, a]))[1])
        return graph.where(a > 0, (near + a / near) / 2, 3 * a)

    newton = Routine(Function.of(one_pass, 3), 1000, stops_early=True)
    function, a = converted(Function.of(root, 1)), casadi.SX.sym("a")
    assert function.n_instructions() < 100
    derivatives = [casadi.jtimes(function(a), a, 1), casadi.gradient(function(a), a)]
    found = casadi.Function("all", [a], [casadi.vertcat(function(a), *derivatives)])
    np.testing.assert_allclose(found(4).full().ravel(), [2, 0.25, 0.25])
    # Here the loop divides by zero, in a branch that is not taken.
    np.testing.assert_allclose(found(-1).full().ravel(), [-3, 3, 3])


def test_an_ill_conditioned_solve_keeps_its_digits():
    hilbert = 1 / (np.arange(7) + np.arange(1, 8)[:, None])
    function = converted(Function.of(lambda x: graph.solve(x, graph.constant(hilbert.sum(axis=1))), 49))
    np.testing.assert_allclose(function(hilbert.ravel()).full(), 1, rtol=1e-6)


def test_python_code_is_refused():
    with pytest.raises(ValueError, match="cannot be given to CasADi"):
        converted(Function.of(lambda x: graph.call(Differenced(np.sin, 1, np.ones(1)), x), 1))


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: limit(c, -1, 4), lambda c: limit(guard(c), -1, 4)])
def test_a_controller_answers_a_bad_reading_as_it_does_in_numpy(wrap):
    ctrl = wrap(pqr(np.diag([1, -1]), np.eye(2), 1, 1, nonlinear={2: [[1, 0, 0, 0], [0, 0, 0, 0]]}))
    readings = np.array([[np.nan, 0.2], [0.1, np.nan], [0, 0], [0.3, -0.2]]).T
    if ctrl.limits is not None:
        readings = np.column_stack([readings, [np.inf, 0], [0, -np.inf], [1e200, 1]])
    np.testing.assert_allclose(to_casadi(ctrl)(readings).full(), ctrl(readings), rtol=1e-12)
