"""Every operation of the graph in other arithmetics: floats, with only the two methods that one needs, and jets."""

import math

import mpmath
import numpy as np
import pytest
import scipy.sparse

from pqr_control._algebra.terms import Terms
from pqr_control._expansion.on_jets import JetArithmetic
from pqr_control._expression import graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.evaluation import Arithmetic, UnsupportedOperationError, evaluate
from pqr_control._expression.function import Function
from pqr_control._expression.routine import Routine
from pqr_control._problem.formula import Differenced

DEGREE = 7
POINT, DIRECTION = np.array([0.3, 0.7, -0.4, 1.6]), np.array([0.5, -0.3, 0.8, 0.2])
MATRIX = np.array([[1.0, 0, -2, 0], [0, 0, 0, 0], [0.5, 3, 0, 1]])
GRID, TABLE = np.array([-1.0, -0.5, 0, 0.2, 0.5, 1, 2, 3]), np.arange(14.0).reshape(7, 2)
TERMS = Terms.from_list([(0, 2.0, [0, 1]), (1, -1.0, [1, 1, 2]), (1, 3.0, [0]), (1, 4.0, [])], 3, 4)
STEP = Function.of(lambda x: graph.concatenate([x[1] > 1, x[1] * x[2] + x[1]]), 3)


class Floats(Arithmetic):
    """It decides no branch, as enclosures and symbols cannot."""

    def constant(self, value):
        return value

    def apply(self, name, *operands):
        return float(ELEMENTWISE[name].on_arrays(*map(np.float64, operands)))


class Precise(Floats):
    """Many digits, which leave enough after numerical differentiation."""

    def constant(self, value):
        return mpmath.mpf(value)

    def apply(self, name, *operands):
        name = {"abs": "fabs", "add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}.get(name, name)
        others = {
            "negative": lambda a: -a,
            "sinc": mpmath.sincpi,
            "minimum": min,
            "maximum": max,
            "less": lambda a, b: a < b,
            "less_equal": lambda a, b: a <= b,
            "equal": lambda a, b: a == b,
            "is_finite": mpmath.isfinite,
            "where": lambda condition, a, b: a if condition else b,
        }
        return mpmath.mpf((others.get(name) or getattr(mpmath, name.replace("arc", "a")))(*operands))


def elementwise_case(name):
    places = [[3, 3]] if name == "arccosh" else [[0, 1], [1, 2], [2]][: ELEMENTWISE[name].noperands]
    return lambda x: graph.apply(name, *(x[each] for each in places))


CASES = {name: elementwise_case(name) for name in ELEMENTWISE} | {
    "identity": lambda x: x,
    "constant": lambda x: graph.constant([1, 2]),
    "constant operands": lambda x: graph.concatenate([2 / x[0], x[1] ** 2.5, graph.apply("power", 2, x[2]), 1 - x]),
    "angle beyond a right angle": lambda x: graph.apply("arctan2", x[0], x[2]),
    "mixed choice": lambda x: graph.where(x > 0.5, x * x, -x),
    "sum": lambda x: graph.total(x * x),
    "dense": lambda x: MATRIX @ (x * x),
    "sparse": lambda x: graph.linear(scipy.sparse.csr_array(MATRIX), x * x),
    "matmul": lambda x: graph.matmul(x, x * x, 2),
    "solve": lambda x: graph.solve(x, graph.concatenate([x * x, 1, 2])),
    "solve with a zero pivot": lambda x: graph.solve(graph.concatenate([0, x[1:]]), x[:2]),
    "table": lambda x: graph.concatenate(graph.lookup(TABLE, graph.interval(GRID, x[k])) * x[k] for k in range(4)),
    "lookup beyond the ends": lambda x: graph.concatenate(graph.lookup(TABLE, 9 * x[k]) for k in range(4)),
    "terms": lambda x: graph.call(TERMS, x),
    "routine": lambda x: graph.call(Routine(STEP), x[:3]),
    "loop": lambda x: graph.call(Routine(STEP, 3), x[:3]),
    "loop that stops": lambda x: graph.call(Routine(STEP, 9, stops_early=True), graph.concatenate([0, x[:2]])),
}


def on_jets(function, degree=DEGREE):
    """[degree, output]: the coefficients along the line."""
    arithmetic = JetArithmetic(POINT, degree, DIRECTION)
    series = np.zeros((degree + 1, function.size))
    for row, number in enumerate(evaluate(function, arithmetic, arithmetic.variables())):
        jet, _ = arithmetic.without_norms(number)
        series[0, row] = jet.value
        for monomial, coefficient in jet.terms.items():
            series[len(monomial), row] += coefficient * DIRECTION[list(monomial)].prod()
    return series


@pytest.mark.parametrize("name", CASES)
def test_two_methods_give_every_operation(name):
    function = Function.of(CASES[name], 4)
    assert evaluate(function, Floats(), POINT.tolist()) == pytest.approx(function(POINT), rel=1e-13)


@pytest.mark.parametrize("name", CASES)
def test_jets_give_the_taylor_series(name):
    function = Function.of(CASES[name], 4)

    def output(row):
        return lambda s: evaluate(function, Precise(), [x + s * d for x, d in zip(POINT.tolist(), DIRECTION.tolist())])[
            row
        ]

    with mpmath.workdps(30):
        expected = np.array([mpmath.taylor(output(row), 0, DEGREE) for row in range(function.size)], float).T
    assert on_jets(function) == pytest.approx(expected, rel=1e-10, abs=1e-13)


def test_a_frozen_number_has_no_terms():
    series = on_jets(Function.of(lambda x: graph.frozen(x[0]) * x[1], 4), 2)
    assert series[:, 0] == pytest.approx([0.3 * 0.7, -0.3 * 0.3, 0])


def test_a_branch_that_is_not_taken_may_fail():
    in_python = Differenced(np.sin, 4, np.ones(4))
    assert on_jets(Function.of(lambda x: graph.where(x > -1, x, graph.call(in_python, x)), 4))[0] == pytest.approx(
        POINT
    )
    assert on_jets(Function.of(lambda x: graph.where(x > 0, graph.sqrt(x), 0), 4))[0, 1:3] == pytest.approx(
        [math.sqrt(0.7), 0]
    )
    with pytest.raises(UnsupportedOperationError):
        on_jets(Function.of(lambda x: graph.call(in_python, x), 4))
