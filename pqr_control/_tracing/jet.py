"""Truncated Taylor series that pass through code written for floats."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

Coefficients = dict[tuple[int, ...], float]


class Expansion:
    """What the jets of one expansion share.

    A comparison that ties at the point is decided as it would be a short way along `side`, so that a
    kink shows as expansions that differ from side to side.
    """

    def __init__(self, degree: int, side: Sequence[float]) -> None:
        self.degree, self.side, self.met_tie = degree, side, False
        self.branch_distances = [math.inf] * len(side)  # along each variable, to the nearest other branch


class Jet:
    """A number with its Taylor coefficients, keyed by sorted variables.

    It has no `__float__`, on purpose: code that needs a float then fails, where it would otherwise drop
    the derivatives in silence.
    """

    __slots__ = ("expansion", "terms", "value")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, expansion: Expansion, value: float, terms: Coefficients) -> None:
        self.expansion, self.value, self.terms = expansion, value, terms

    def __deepcopy__(self, memo: Any) -> "Jet":
        return self

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.expansion, self.value + float(other), self.terms) if _is_number(other) else NotImplemented
        terms = dict(self.terms)
        for key, coefficient in other.terms.items():
            terms[key] = terms.get(key, 0.0) + coefficient
        return Jet(self.expansion, self.value + other.value, terms)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            if not _is_number(other):
                return NotImplemented
            factor = float(other)
            return Jet(self.expansion, self.value * factor, self._scaled(factor))
        terms, degree = self._scaled(other.value), self.expansion.degree
        for key, coefficient in other._scaled(self.value).items():
            terms[key] = terms.get(key, 0.0) + coefficient
        by_degree = sorted(other.terms.items(), key=lambda term: len(term[0]))
        for left, a in self.terms.items():
            for right, b in by_degree:
                if len(left) + len(right) > degree:
                    break
                key = tuple(sorted(left + right))
                terms[key] = terms.get(key, 0.0) + a * b
        return Jet(self.expansion, self.value * other.value, terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __pos__(self) -> "Jet":
        return self

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * (other**-1 if isinstance(other, Jet) else 1 / other)

    def __rtruediv__(self, other: Any) -> "Jet":
        return self**-1 * other

    def __pow__(self, power: Any) -> "Jet":
        if isinstance(power, Jet):
            return (power * self.log()).exp() if power.terms else self**power.value
        if not _is_number(power):
            return NotImplemented
        power, series, binomial = float(power), [], 1.0
        for k in range(self.expansion.degree + 1):
            series.append(binomial * math.pow(self.value, power - k) if binomial else 0.0)
            binomial *= (power - k) / (k + 1)
        if self.value == 0 and power != round(power):
            raise ValueError("a fractional power of zero is not smooth")
        return self._compose(series)

    def __rpow__(self, base: Any) -> "Jet":
        return (self * math.log(base)).exp() if _is_number(base) else NotImplemented

    def __mod__(self, period: Any) -> "Jet":
        wraps = round(self.value / period)
        return self - period * (wraps - (self < wraps * period))

    def __abs__(self) -> "Jet":
        return self * self._sign()

    def __bool__(self) -> bool:
        return self._sign() != 0

    def _sign(self) -> float:
        if self.value:
            distances = self.expansion.branch_distances
            for key, slope in self.terms.items():
                if len(key) == 1 and slope:
                    distances[key[0]] = min(distances[key[0]], abs(self.value / slope))
            return math.copysign(1, self.value)
        self.expansion.met_tie = True
        along = [0.0] * (self.expansion.degree + 1)
        for key, coefficient in self.terms.items():
            along[len(key)] += coefficient * math.prod(self.expansion.side[j] for j in key)
        return next((math.copysign(1, slope) for slope in along if slope), 0.0)

    def _compare(self, other: Any, signs: tuple[int, ...]) -> bool:
        return (self - other)._sign() in signs if isinstance(other, Jet) or _is_number(other) else NotImplemented

    def __lt__(self, other: Any) -> bool:
        return self._compare(other, (-1,))

    def __le__(self, other: Any) -> bool:
        return self._compare(other, (-1, 0))

    def __gt__(self, other: Any) -> bool:
        return self._compare(other, (1,))

    def __ge__(self, other: Any) -> bool:
        return self._compare(other, (0, 1))

    def __eq__(self, other: Any) -> bool:
        return self._compare(other, (0,))

    def _scaled(self, factor: float) -> Coefficients:
        return {key: factor * coefficient for key, coefficient in self.terms.items()} if factor else {}

    def _compose(self, series: Sequence[float]) -> "Jet":
        """The function that has these Taylor coefficients at this jet's value."""
        step, total = Jet(self.expansion, 0.0, self.terms), Jet(self.expansion, series[-1], {})
        for coefficient in series[-2::-1]:
            total = total * step + coefficient
        return total

    def _cycle(self, *derivatives: float) -> "Jet":
        orders = range(self.expansion.degree + 1)
        return self._compose([derivatives[k % len(derivatives)] / math.factorial(k) for k in orders])

    def _integral(self, value: float, derivative: Callable[["Jet"], "Jet"]) -> "Jet":
        slope = derivative(Jet(self.expansion, self.value, {(0,): 1.0}))
        higher = [slope.terms.get((0,) * k, 0.0) / (k + 1) for k in range(1, self.expansion.degree)]
        return self._compose([value, slope.value, *higher])

    # NumPy's functions call the methods of these names on objects.

    def sin(self) -> "Jet":
        sine, cosine = math.sin(self.value), math.cos(self.value)
        return self._cycle(sine, cosine, -sine, -cosine)

    def cos(self) -> "Jet":
        sine, cosine = math.sin(self.value), math.cos(self.value)
        return self._cycle(cosine, -sine, -cosine, sine)

    def tan(self) -> "Jet":
        return self.sin() / self.cos()

    def exp(self) -> "Jet":
        return self._cycle(math.exp(self.value))

    def expm1(self) -> "Jet":
        return self._integral(math.expm1(self.value), Jet.exp)

    def sinh(self) -> "Jet":
        return self._cycle(math.sinh(self.value), math.cosh(self.value))

    def cosh(self) -> "Jet":
        return self._cycle(math.cosh(self.value), math.sinh(self.value))

    def tanh(self) -> "Jet":
        def slope(x: Jet) -> Jet:  # sech², in a form that cannot overflow
            decay = (x * math.copysign(2, -x.value)).exp()
            return 4 * decay / (1 + decay) ** 2

        return self._integral(math.tanh(self.value), slope)

    def log(self) -> "Jet":
        return self._integral(math.log(self.value), lambda x: 1 / x)

    def log1p(self) -> "Jet":
        return self._integral(math.log1p(self.value), lambda x: 1 / (1 + x))

    def log2(self) -> "Jet":
        return self.log() / math.log(2)

    def log10(self) -> "Jet":
        return self.log() / math.log(10)

    def sqrt(self) -> "Jet":
        return self**0.5

    def arcsin(self) -> "Jet":
        return self._integral(math.asin(self.value), lambda x: (1 - x * x) ** -0.5)

    def arccos(self) -> "Jet":
        return self._integral(math.acos(self.value), lambda x: -((1 - x * x) ** -0.5))

    def arctan(self) -> "Jet":
        return self._integral(math.atan(self.value), lambda x: 1 / (1 + x * x))

    def arcsinh(self) -> "Jet":
        return self._integral(math.asinh(self.value), lambda x: (x * x + 1) ** -0.5)

    def arctanh(self) -> "Jet":
        return self._integral(math.atanh(self.value), lambda x: 1 / (1 - x * x))

    def erf(self) -> "Jet":
        return self._integral(math.erf(self.value), lambda x: (-x * x).exp() * (2 / math.sqrt(math.pi)))

    def arctan2(self, x: Any) -> "Jet":
        x = self * 0.0 + x
        angle = math.copysign(math.pi, self._sign()) if x.value < 0 == self.value else math.atan2(self.value, x.value)
        return ((self * x.value - x * self.value) / (x * x.value + self * self.value)).arctan() + angle

    def hypot(self, other: Any) -> "Jet":
        return (self * self + other * other).sqrt()

    def radians(self) -> "Jet":
        return self * (math.pi / 180)

    def degrees(self) -> "Jet":
        return self * (180 / math.pi)

    fabs, conjugate, deg2rad, rad2deg = __abs__, __pos__, radians, degrees


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | Real | np.bool_)
