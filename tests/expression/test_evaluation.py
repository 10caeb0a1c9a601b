"""Every operation of the graph in every arithmetic: floats with only two methods, jets, enclosures, CasADi."""

import math

import mpmath
import numpy as np
import pytest
import scipy.sparse

from pqr_control._algebra.series import MappedSeries, SeparateParts
from pqr_control._algebra.terms import Terms
from pqr_control._expansion.on_jets import JetArithmetic
from pqr_control._expression import graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.evaluation import Arithmetic, UnsupportedOperationError, evaluate
from pqr_control._expression.function import Function
from pqr_control._expression.routine import Routine
from pqr_control._problem.formula import Differenced
from pqr_control._proofs import basis
from pqr_control._proofs.formulas import enclose, why_not_enclosable
from pqr_control._proofs.intervals import Interval
from pqr_control._proofs.polynomials import Boxes, IntervalPolynomial

DEGREE = 7
POINT, DIRECTION = np.array([0.3, 0.7, -0.4, 1.6]), np.array([0.5, -0.3, 0.8, 0.2])
MATRIX = np.array([[1.0, 0, -2, 0], [0, 0, 0, 0], [0.5, 3, 0, 1]])
GRID, TABLE = np.array([-1.0, -0.5, 0, 0.2, 0.5, 1, 2, 3]), np.arange(14.0).reshape(7, 2)
TERMS = Terms.from_list([(0, 2.0, [0, 1]), (1, -1.0, [1, 1, 2]), (1, 3.0, [0]), (1, 4.0, [])], 3, 4)
FORMS = {3: np.arange(8.0).reshape(2, 4) - 3, 2: np.array([[1.0, 0, -2], [0.5, 3, 1]])}
SERIES = MappedSeries({1: MATRIX[::2]}, FORMS, MATRIX[::2] / 3, 2)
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
    "series": lambda x: graph.call(SERIES, x),
    "separate parts": lambda x: graph.call(SeparateParts(FORMS, 2), x[2:]),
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


NOT_ENCLOSABLE = {"table": "a table"}


@pytest.mark.parametrize("name", CASES)
def test_enclosures_hold_the_value(name):
    function, half_width = Function.of(CASES[name], 4), 2.0**-7
    assert why_not_enclosable(function) == NOT_ENCLOSABLE.get(name)
    if name in NOT_ENCLOSABLE:
        return
    box = Boxes(POINT[:, None], np.full((4, 1), half_width), 1, 3)
    with np.errstate(all="ignore"):
        variables = [box.enclose(IntervalPolynomial.linear(unit)) for unit in np.eye(4)]
        models = [variables[0] * Interval(0) + each for each in enclose(function, [variables], may_jump=False)]
    for place in np.vstack([np.random.default_rng(0).uniform(-1, 1, (3, 4)), np.sign(DIRECTION)]):
        with mpmath.workdps(40):
            place = np.array(list(map(mpmath.mpf, place)))
            for model, truth in zip(models, evaluate(function, Precise(), POINT + half_width * place), strict=True):
                terms = (place ** basis.exponents(4, model.degree).astype(object)).prod(axis=1)
                assert abs(truth - terms @ model.coefficients[:, 0]) <= model.error[0] < 1e-3


def test_what_has_no_enclosure_is_found_within_routines():
    in_python = Routine(Function.of(lambda x: graph.call(Differenced(np.sin, 4, np.ones(4)), x), 4))
    assert why_not_enclosable(Function.of(lambda x: graph.call(in_python, x), 4)) == "a function that is no formula"


def test_a_callee_may_bring_its_own_enclosure():
    x = [Interval(-1, 1) for _ in range(4)]

    def own(callee, argument):
        return [Interval(7), Interval(8)] if callee is SERIES and argument == x else None

    function = Function.of(lambda x: graph.concatenate([graph.call(SERIES, x), graph.call(SERIES, -x)]), 4)
    first, _, other, _ = enclose(function, [x], True, own)
    assert first.low == first.high == 7 and other.low < 0 < other.high


CASADI_CASES = CASES | {
    "stopped gradient": lambda x: graph.stop_gradient(x * [1, -1e-200, 1e200, 3]) * x[0],
    "long loop": lambda x: graph.call(Routine(STEP, 6000), x[:3] * [1, 1, 1e-5]),
}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", CASADI_CASES)
def test_casadi_gives_the_value_and_the_jacobian(name, is_sparse):
    casadi = pytest.importorskip("casadi")
    from pqr_control._expression.in_casadi import casadi_function

    function, x = Function.of(CASADI_CASES[name], 4), casadi.SX.sym("x", 4)
    y = casadi_function("f", function, ["x"], "y", is_sparse=is_sparse)(x)
    forward, reverse = casadi.jtimes(y, x, casadi.SX.eye(4)), casadi.jtimes(y, x, casadi.SX.eye(y.numel()), True).T
    value, *jacobians = casadi.Function("all", [x], [y, forward, reverse])(POINT)
    np.testing.assert_allclose(value.full().ravel(), function(POINT), rtol=1e-12)
    for jacobian in jacobians:
        np.testing.assert_allclose(jacobian.full(), function.jacobian(POINT), rtol=1e-10, atol=1e-13)


def test_a_stopped_gradient_leaves_no_terms():
    series = on_jets(Function.of(lambda x: graph.stop_gradient(x[0]) * x[1], 4), 2)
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
