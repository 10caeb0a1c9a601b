"""Every bound holds the true value, which is worked out in rational arithmetic or to 60 digits."""

import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from pqr_control._expression import graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.function import Function
from pqr_control._proofs import basis, elementary, exact, formulas
from pqr_control._proofs.intervals import Interval
from pqr_control._proofs.polynomials import Boxes, Cubes, IntervalPolynomial
from pqr_control._proofs.quadratics import Quadratic, lowest_where_failing
from pqr_control._proofs.taylor_models import TaylorModel

rational = np.frompyfunc(Fraction, 1, 1)
precise = np.frompyfunc(mpmath.mpf, 1, 1)


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60), np.errstate(all="ignore"):
        yield


def holds(bounds, truth):
    return bool(np.all((bounds.low.astype(object) <= truth) & (truth <= bounds.high.astype(object))))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul])
def test_arithmetic(operation):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 12, 12)) * 10.0 ** rng.integers(-20, 20, (2, 12, 12))
    assert holds(operation(Interval(a), Interval(b)), operation(rational(a), rational(b)))


def test_the_inverse_of_an_ill_conditioned_matrix():
    hilbert = 1 / (np.arange(9) + np.arange(1, 10)[:, None])
    assert holds(exact.inverse(hilbert), np.array((mpmath.matrix(hilbert.tolist()) ** -1).tolist()))


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "arctan", "tanh", "erf", "erfc"])
def test_elementary_functions_to_the_last_digit(name):
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.uniform(-8, 8, 300), rng.uniform(-600, 600, 100), 10 ** rng.uniform(-30, 2, 100)])
    points = np.append(points, np.pi / 2 * np.arange(1, 40))
    if name in ("log", "sqrt"):
        points = np.abs(points)
    [found] = getattr(elementary, name)(Interval(points), 0)
    truth = np.frompyfunc(getattr(mpmath, name.replace("arc", "a")), 1, 1)(precise(points))
    assert holds(found, truth)
    assert (found.radius < 1e-11 * (1 + found.magnitude)).all()


def test_erfc_keeps_its_digits_in_the_tail():
    [found] = elementary.erfc(Interval(np.linspace(1, 20, 77)), 0)
    assert (found.radius < 1e-9 * found.low).all()


@pytest.mark.parametrize("x", [0, 1e-9, -0.3, 0.63, 0.64, 1, -7.2])
def test_the_series_of_sinc(x):
    for found, truth in zip(elementary.sinc(Interval(x), 5), mpmath.taylor(mpmath.sincpi, x, 5), strict=True):
        assert holds(found, truth) and found.radius < 1e-11


TRUTHS = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "abs": abs,
    "minimum": min,
    "maximum": max,
    "less": lambda a, b: int(a < b),
    "less_equal": lambda a, b: int(a <= b),
    "equal": lambda a, b: int(a == b),
    "is_finite": lambda a: 1,
    "where": lambda condition, a, b: a if condition else b,
    "sinc": mpmath.sincpi,
    "cbrt": lambda a: mpmath.sign(a) * mpmath.cbrt(abs(a)),
}


def true_operation(name):
    return TRUTHS.get(name) or getattr(mpmath, name.replace("arc", "a"))


def enclosed(name, region, offsets):
    """The operation on two affine functions of y. A third operand comes first, and is a comparison of them."""

    def formula(x):
        operands = [x[0] < x[1], x[0], x[1]] if name == "where" else [x[0], x[1]][: ELEMENTWISE[name].noperands]
        return graph.apply(name, *operands)

    forms = [IntervalPolynomial(2, 1, Interval(np.append(*each))) for each in zip(offsets, SLOPES)]
    return formulas.enclose(Function.of(formula, 2), [list(map(region.enclose, forms))], may_jump=True)[0]


def true_value(name, offsets, y):
    a, b = precise(offsets) + precise(SLOPES) @ y
    return true_operation(name)(*([a < b, a, b] if name == "where" else [a, b][: ELEMENTWISE[name].noperands]))


SLOPES = np.array([[1, 0.3], [-0.4, 0.9]])


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_every_operation_on_boxes(name):
    """Some boxes are so small that only rounding is left, and some cross a kink or the edge of the domain."""
    rng, count, offsets = np.random.default_rng(0), 60, np.array([0.1, 0.2])
    centres, half_widths = rng.uniform(-2, 2, (2, count)), np.tile(np.geomspace(1, 1e-3, count), (2, 1))
    half_widths[:, ::5] = 1e-9
    model = enclosed(name, Boxes(centres, half_widths, 1, 3), offsets)
    known = np.flatnonzero(model.bounds.is_finite & np.ones(count, bool))
    assert len(known) > 8
    for box in known:
        for place in precise(np.vstack([rng.uniform(-1, 1, 2), [[1, 1], [-1, -1], [1, -1]]])):
            truth = true_value(name, offsets, precise(centres[:, box]) + place * precise(half_widths[:, box]))
            if isinstance(model, Interval):
                assert holds((model + np.zeros(count))[box], truth)
            else:
                terms = (place ** basis.exponents(2, model.degree).astype(object)).prod(axis=1)
                assert mpmath.im(truth) == 0 and abs(truth - terms @ model.coefficients[:, box]) <= model.error[box]


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_every_operation_around_the_origin(name):
    rng, radii = np.random.default_rng(0), np.geomspace(1e-12, 2, 25)
    offsets = np.array([1.4 if name == "arccosh" else 0.3, 0.5])
    found = enclosed(name, Cubes(radii), offsets)
    known = np.flatnonzero(found.bounds.is_finite & np.ones(len(radii), bool))
    assert len(known) > 15
    for cube in known:
        for y in precise(radii[cube] * rng.uniform(-1, 1, (6, 2))):
            truth = true_value(name, offsets, y)
            if isinstance(found, Interval):
                assert holds((found + np.zeros(len(radii)))[cube], truth)
            else:
                ends = np.array([found.slopes.low[:, cube] * y, found.slopes.high[:, cube] * y])
                low, high = (
                    found.at_origin.low[cube] + ends.min(axis=0).sum(),
                    found.at_origin.high[cube] + ends.max(axis=0).sum(),
                )
                assert low <= truth <= high


def test_lower_bounds_on_random_polynomials():
    rng, n, count = np.random.default_rng(0), 3, 300
    powers = basis.exponents(n, 4)
    decay = rng.uniform(0.02, 0.7, count) ** powers.sum(axis=1)[:, None]
    value, margin = rng.standard_normal((2, len(powers), count)) * decay
    margin[0] *= 0.1
    places = np.clip(rng.uniform(-1.5, 1.5, (3000, n)), -1, 1)
    monomials = (places[:, None] ** powers).prod(axis=2)
    errors = rng.uniform(0, 0.1, count)
    values, margins = monomials @ value - errors, monomials @ margin - errors

    below_value, below_margin = (Quadratic.below(TaylorModel(n, 4, 4, each, errors)) for each in (value, margin))
    overall, where_failing = below_value.lowest().bound, lowest_where_failing(below_value, below_margin).bound
    assert (overall <= values.min(axis=0)).all() and np.median(values.min(axis=0) - overall) < 0.5
    assert (where_failing <= np.where(margins <= 0, values, np.inf).min(axis=0)).all()
    assert (where_failing > values.min(axis=0)).any()
