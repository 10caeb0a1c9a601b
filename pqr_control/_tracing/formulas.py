"""NumPy's and SciPy's elementwise functions, by name, in the operations that the graph has."""

import math
import operator
from collections.abc import Callable
from functools import partial

from .._expression.elementwise import ELEMENTWISE
from .._expression.graph import Expression, apply, is_constant, maximum, minimum, sqrt, where

_Builder = Callable[..., Expression]

# Arguments are often zero, so no formula below has a switch or a kink there that its function lacks.
# An exponential is guarded against overflow from this exponent on.
_LARGEST_EXPONENT = 30.0


def zero_unless_failed(x: Expression) -> Expression:
    """Zero times x, which is NaN unless x is finite. Its derivative is zero even where that of x is infinite."""
    return where(apply("is_finite", x), 0, math.nan)


def _power(base: Expression, exponent: Expression) -> Expression:
    if is_constant(exponent, 0.5):
        return sqrt(base)
    if is_constant(exponent) and is_constant(exponent, exponent.data[0]) and exponent.size <= base.size:
        return base ** float(exponent.data[0])
    return base**exponent


def _floor(x: Expression) -> Expression:
    return apply("floor", x)


def _truncate(x: Expression) -> Expression:
    return where(x <= -1, -_floor(-x), _floor(maximum(x, 0.5)))


def _round(x: Expression) -> Expression:
    """The nearest whole number. Halves go to the even neighbour."""
    nearest = _floor(x + 0.5)
    is_odd = nearest - 2 * _floor(nearest / 2)
    return nearest - where(_equal(nearest - x, 0.5), is_odd, 0)


def _equal(a: Expression, b: Expression | float) -> Expression:
    return apply("equal", a, b)


def _is_nan(x: Expression) -> Expression:
    return 1 - _equal(x, x)


def _sign(x: Expression) -> Expression:
    return where(x > 0, 1, where(x < 0, -1, 0 * x))  # The product lets a NaN through.


def _has_sign_bit(x: Expression) -> Expression:
    return x + 1 / x < 0  # The reciprocal tells the two zeros apart.


def _truth(x: Expression) -> Expression:
    return x if x.operation in ("less", "less_equal", "equal", "is_finite") else 1 - _equal(x, 0)


def _expit(x: Expression) -> Expression:
    shift = minimum(x + _LARGEST_EXPONENT, 0)  # Any shift gives the same value.
    return apply("exp", shift) / (apply("exp", shift) + apply("exp", shift - x))


def _logaddexp(a: Expression, b: Expression) -> Expression:
    if is_constant(b):  # The result keeps its digits where b is far below a, as in the tail of a softplus.
        a, b = b, a
    shift = maximum(a, b - _LARGEST_EXPONENT)
    return shift + apply("log1p", apply("expm1", a - shift) + apply("exp", b - shift))


# Functions whose result is true or false.
TESTS: dict[str, _Builder] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": _equal,
    "not_equal": lambda a, b: 1 - _equal(a, b),
    "isfinite": partial(apply, "is_finite"),
    "isnan": _is_nan,
    "isinf": lambda x: _equal(abs(x), math.inf),
    "signbit": _has_sign_bit,
    "logical_not": lambda x: 1 - _truth(x),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: maximum(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: 1 - _equal(_truth(a), _truth(b)),
}

FORMULAS: dict[str, _Builder] = {
    **{name: partial(apply, name) for name in ELEMENTWISE},
    **TESTS,
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "absolute": abs,
    "fabs": abs,
    "sign": _sign,
    "copysign": lambda size, sign: where(_has_sign_bit(sign), -abs(size), abs(size)),
    "heaviside": lambda x, at_zero: where(x > 0, 1, where(x < 0, 0, at_zero + 0 * x)),
    "fmin": lambda a, b: where(_is_nan(a), b, where(b < a, b, a)),
    "fmax": lambda a, b: where(_is_nan(a), b, where(b > a, b, a)),
    "clip": lambda x, lower, upper: minimum(maximum(x, lower), upper),
    "ceil": lambda x: -_floor(-x),
    "trunc": _truncate,
    "rint": _round,
    "floor_divide": lambda a, b: _floor(a / b),
    "remainder": lambda a, b: a - b * _floor(a / b),
    "fmod": lambda a, b: a - b * _truncate(a / b),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp2": lambda x: apply("power", 2, x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "logaddexp": _logaddexp,
    "radians": lambda x: x * (math.pi / 180),
    "deg2rad": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "rad2deg": lambda x: x * (180 / math.pi),
    "expit": _expit,
}
