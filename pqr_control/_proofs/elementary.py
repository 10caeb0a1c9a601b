"""Elementary functions of intervals, and their Taylor coefficients.

No maths library promises a bound on its error, so none is called. Each function is a series on a reduced argument,
whose terms fall so fast that the first one left out is far below rounding.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from .._algebra.arrays import Array
from .intervals import EPS, TINY, Interval, outwards, padded

# The doubles nearest to these numbers.
_LOG_2, _HALF_PI = 0.6931471805599453, 1.5707963267948966
HALF_PI = outwards(_HALF_PI, _HALF_PI)

# Horner's rule on k terms errs by at most (k + 1)·EPS times the sum of their sizes. Here k ≤ 20, and that sum is at
# most 2.1 times the result. The rest of this allows for the few roundings in reducing the argument.
_SERIES_ERROR = 64 * EPS
_EXP = [1 / math.factorial(k) for k in range(20)]
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(12)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(12)]
_ARCTANH = [1 / (2 * k + 1) for k in range(16)]
# erf is within 3e-17 of 1 from here on. Up to here, its series needs this many terms.
_ERF_REACH, _ERF_TERMS = 6.0, 130
# From here on erfc is a continued fraction, of which this many levels give all the digits.
_ERFC_TAIL, _ERFC_LEVELS = 2.0, 60
# Up to this angle, the series of sin(z)/z and of its derivatives need this many terms.
_SINC_REACH, _SINC_TERMS = 2.0, 26
# The table of tanh goes this far, with so many steps to the unit.
_TANH_REACH, _TANH_STEPS = 20, 512

# From an interval x and an order k to enclosures of φ(x), φ′(x), …, φ⁽ᵏ⁾(x)/k!. They are NaN outside φ's domain.
TaylorRule = Callable[[Interval, int], list[Interval]]


def exp(x: Interval, order: int) -> list[Interval]:
    value = _rising(exp_at, x)
    return _over_factorials([value] * (order + 1))


def sin(x: Interval, order: int) -> list[Interval]:
    return _wave(x, order, 0)


def cos(x: Interval, order: int) -> list[Interval]:
    return _wave(x, order, 1)


def reciprocal(x: Interval, order: int) -> list[Interval]:
    terms = [x.reciprocal()]
    for _ in range(order):
        terms.append(-terms[-1] * terms[0])
    return terms


def log(x: Interval, order: int) -> list[Interval]:
    slopes = reciprocal(x, order)
    return _integrated(_rising(_log_at, x), slopes[:order])


def sqrt(x: Interval, order: int) -> list[Interval]:
    root = outwards(np.sqrt(x.low), np.sqrt(x.high)).positive_part().only_if(x.low >= 0)
    terms, inverse = [root], x.reciprocal()
    for k in range(order):
        terms.append(terms[-1] * inverse * (0.5 - k) / (k + 1))
    return terms


def arctan(x: Interval, order: int) -> list[Interval]:
    # The series of the slope, times 1 + (x + h)², is 1.
    slope = (1 + x.square()).reciprocal()
    slopes = [Interval(0), slope]
    for _ in range(order - 1):
        slopes.append(-(2 * x * slopes[-1] + slopes[-2]) * slope)
    return _integrated(_rising(_arctan_at, x), slopes[1 : order + 1])


def tanh(x: Interval, order: int) -> list[Interval]:
    # The slope is 1 − tanh².
    terms = [_rising(_tanh_at, x)]
    for k in range(order):
        square = sum((terms[j] * terms[k - j] for j in range(k + 1)), Interval(0))
        terms.append(-square / (k + 1) if k else 1 - terms[0].square())
    return terms


def erf(x: Interval, order: int) -> list[Interval]:
    # The slope g solves g′ = −2xg.
    slopes = [Interval(0), _erf_slope(x)]
    for k in range(1, order):
        slopes.append(-2 * (x * slopes[-1] + slopes[-2]) / k)
    return _integrated(_rising(_erf_at, x), slopes[1 : order + 1])


def erfc(x: Interval, order: int) -> list[Interval]:
    value = _rising(lambda points: _erfc_at(-points), -x)
    return [value, *(-term for term in erf(x, order)[1:])]


def sinc(x: Interval, order: int) -> list[Interval]:
    """sin(z)/z, where z = πx. That is the mean of cos(sz) over s in [0, 1], so no derivative in z is above 1."""
    pi = 2 * HALF_PI
    z = pi * x
    terms, quotient, scale = [], Interval(0), Interval(1)
    for k, sine in enumerate(sin(z, order)):
        quotient = (sine - quotient) / z  # The series, times z + h, is that of the sine.
        derivative = _sinc_derivative(z, k).where(z.magnitude <= _SINC_REACH, Interval(-1, 1))
        is_far = (z.magnitude > _SINC_REACH) & quotient.is_finite
        terms.append((quotient.where(is_far, derivative / math.factorial(k)) * scale).only_if(x.is_finite))
        scale = scale * pi
    return terms


def _sinc_derivative(z: Interval, k: int) -> Interval:
    """The kth derivative of sin(z)/z: its series about zero, and Lagrange's remainder."""
    square, series = z.square(), Interval(0)
    for power in reversed(range(k % 2, _SINC_TERMS, 2)):
        size = 1 / (math.factorial(power) * (k + power + 1))
        series = series * square + outwards(size, size) * (-1) ** ((k + power) // 2)
    remainder = padded(z.magnitude**_SINC_TERMS / float(math.factorial(_SINC_TERMS)))
    return (series * z if k % 2 else series) + Interval(-remainder, remainder)


def _over_factorials(derivatives: list[Interval]) -> list[Interval]:
    return [each / math.factorial(k) if k > 1 else each for k, each in enumerate(derivatives)]


def _integrated(value: Interval, slopes: list[Interval]) -> list[Interval]:
    return [value, *(slope / (k + 1) for k, slope in enumerate(slopes))]


def _rising(at_points: Callable[[Array], Interval], x: Interval) -> Interval:
    ends = at_points(np.stack(np.broadcast_arrays(x.low, x.high)))
    return Interval(ends.low[0], ends.high[1]).only_if(x.is_finite & ~np.isnan(ends.low).any(axis=0))


def _horner(x: Array, coefficients: list[float]) -> Array:
    total = np.full(np.shape(x), coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def exp_at(x: Array) -> Interval:
    inside = np.clip(x, -500, 700)
    doublings = np.rint(inside / _LOG_2)
    value = np.ldexp(_horner(inside - doublings * _LOG_2, _EXP), np.fmax(doublings, -2000).astype(np.intc))
    # The reduced argument is off by up to EPS·|x|.
    found = Interval.around(value, value * (_SERIES_ERROR + 4 * EPS * np.abs(inside)))
    return Interval(np.where(x < inside, 0, found.low), np.where(x > inside, np.inf, found.high))


def _log_at(x: Array) -> Interval:
    fraction, doublings = np.frexp(x)
    is_small = fraction < 0.7
    fraction, doublings = np.where(is_small, 2 * fraction, fraction), doublings - is_small
    # log f = 2·artanh((f − 1)/(f + 1)), and that ratio is within ±0.18.
    ratio = (fraction - 1) / (fraction + 1)
    near, far = 2 * ratio * _horner(ratio * ratio, _ARCTANH), doublings * _LOG_2
    return Interval.around(near + far, _SERIES_ERROR * (np.abs(near) + np.abs(far))).only_if(x > 0)


def _arctan_at(x: Array) -> Interval:
    tangent = np.clip(x, -1e100, 1e100)
    for _ in range(3):  # Each step halves the angle, and does not magnify a relative error.
        tangent = tangent / (1 + np.sqrt(1 + tangent * tangent))
    value = 8 * tangent * _horner(-tangent * tangent, _ARCTANH)
    return Interval.around(value, _SERIES_ERROR * np.abs(value) + TINY * (x != 0))


def _tanh_at(x: Array) -> Interval:
    # Beyond ±100 it moves by far less than the width of this interval.
    value = 1 - 2 * (exp_at(2 * np.clip(x, -100, 100)) + 1).reciprocal()
    return value.where(x != 0, Interval(0))


def near_tanh(x: Array) -> Array:
    """tanh x within 1e-13, from a table and the addition theorem. Beyond the table it is within 1e-17 of ±1."""
    steps = np.clip(x, -_TANH_REACH, _TANH_REACH) * _TANH_STEPS
    nearest = np.rint(steps)
    rest = (steps - nearest) / _TANH_STEPS
    of_rest = rest - rest * rest * rest / 3
    of_nearest = _tanh_table().take(np.fmin(nearest, _TANH_REACH * _TANH_STEPS).astype(np.intp))
    return (of_nearest + of_rest) / (1 + of_nearest * of_rest)


@cache
def _tanh_table() -> Array:
    """The values at the steps from 0 up, and then those below 0, as negative indices find them."""
    last = _TANH_REACH * _TANH_STEPS
    return _tanh_at(np.roll(np.arange(-last, last + 1), -last) / _TANH_STEPS).middle


def _erf_slope(x: Interval) -> Interval:
    return _rising(exp_at, -x.square()) * sqrt(2 * HALF_PI.reciprocal(), 0)[0]


def _erf_at(x: Array) -> Interval:
    # erf x = erf′(x)·Σ x·(2x²)ᵏ/(2k + 1)!!, whose terms all have one sign.
    inside = np.clip(x, -_ERF_REACH, _ERF_REACH)
    growth, series = 2 * inside * inside, np.ones(x.shape)
    for k in range(_ERF_TERMS, 0, -1):
        series = 1 + series * growth / (2 * k + 1)
    return _erf_slope(Interval(inside)) * inside * Interval.around(series, 4 * _ERF_TERMS * EPS * series)


def _erfc_at(x: Array) -> Interval:
    # erfc x = erf′(x)/2 / (x + ½/(x + 1/(x + …))). The part below the last level is between x and ∞, and each level
    # is monotonic in the next, so those two ends bound it. No step subtracts, so rounding errors only add up.
    far = np.clip(x, _ERFC_TAIL, 1e100)
    ends = np.stack([far, np.full(far.shape, np.inf)])
    for k in range(_ERFC_LEVELS, 0, -1):
        ends = far + k / 2 / ends
    fraction = Interval(ends.min(axis=0), ends.max(axis=0)) * Interval.around(1.0, 2 * _ERFC_LEVELS * EPS)
    tail = _erf_slope(Interval(far)) / (2 * fraction)
    return tail.positive_part().where(x >= _ERFC_TAIL, 1 - _erf_at(x))


def _wave(x: Interval, order: int, quarter_turns: int) -> list[Interval]:
    """The expansion of the sine, this many quarter turns ahead."""
    sine, cosine = _sine_and_cosine(x)
    cycle = [sine, cosine, -sine, -cosine]
    return _over_factorials([cycle[(quarter_turns + k) % 4] for k in range(order + 1)])


def sine_and_cosine_at(x: Array) -> tuple[Array, Array]:
    """For |x| < 1e12, each is within `_SERIES_ERROR` of itself, at an angle within 4·EPS·|x| of x."""
    turns = np.rint(x / _HALF_PI)
    angle, quadrant = x - turns * _HALF_PI, turns - 4 * np.floor(turns / 4)
    sine, cosine = angle * _horner(angle * angle, _SIN), _horner(angle * angle, _COS)
    is_odd, sign = (quadrant == 1) | (quadrant == 3), np.where(quadrant >= 2, -1.0, 1.0)
    return sign * np.where(is_odd, cosine, sine), sign * np.where(is_odd, -sine, cosine)


def _sine_and_cosine(x: Interval) -> tuple[Interval, Interval]:
    middle, radius = x.middle, x.radius
    values = sine_and_cosine_at(middle)

    # The reduced angle is off by up to EPS·|x|, and no slope is above 1.
    blur = radius + 4 * EPS * np.abs(middle)
    is_reduced = np.abs(middle) < 1e12
    enclosures = []
    for value, slope in values, values[::-1]:
        steepest = np.minimum(np.abs(slope) * (1 + _SERIES_ERROR) + blur, 1)
        error = (_SERIES_ERROR * np.abs(value) + steepest * blur) * (1 + 8 * EPS) + TINY * (blur + np.abs(middle) > 0)
        found = Interval.around(value, error).where(is_reduced, Interval(-1, 1))
        enclosures.append(Interval(np.maximum(found.low, -1), np.minimum(found.high, 1)).only_if(x.is_finite))
    return enclosures[0], enclosures[1]
