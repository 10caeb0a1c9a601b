"""Truncated Taylor series that pass through code written for floats."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import scipy.special

from .number import Traced, is_constant

Coefficients = dict[tuple[int, ...], float]


class Expansion:
    """What the jets of one expansion share.

    A comparison that ties at the point is decided as it would be a short way along `side`, so that a
    kink shows as expansions that differ from side to side.
    """

    def __init__(self, degree: int, side: Sequence[float]) -> None:
        self.degree, self.side = degree, side
        self.decisions: list[int] = []  # how each tie fell
        self.tied_variables: set[int] = set()
        self.branch_distances = [math.inf] * len(side)  # along each variable, to the nearest other branch
        self.has_branch_out_of_sight = False  # one whose distance no slope tells, as that of x² < ε

    def sign(self, jet: "Jet") -> int:
        """The sign of a jet on which the function branches."""
        if jet.value == 0:
            return self._break_tie(jet)
        slopes = {key[0]: slope for key, slope in jet.terms.items() if len(key) == 1 and slope}
        for j, slope in slopes.items():
            self.branch_distances[j] = min(self.branch_distances[j], abs(jet.value / slope))
        self.has_branch_out_of_sight |= not slopes
        return 1 if jet.value > 0 else -1

    def _break_tie(self, jet: "Jet") -> int:
        along_side = [0.0] * (self.degree + 1)
        for key, coefficient in jet.terms.items():
            along_side[len(key)] += coefficient * math.prod(self.side[j] for j in key)
            self.tied_variables.update(key)
        leading = next(filter(None, along_side), 0.0)
        if leading == 0:
            return 0
        self.decisions.append(1 if leading > 0 else -1)
        return self.decisions[-1]


class Jet(Traced):
    """A number with its Taylor coefficients, keyed by sorted variables."""

    __slots__ = ("expansion", "terms", "value")

    def __init__(self, expansion: Expansion, value: float, terms: Coefficients) -> None:
        self.expansion, self.value, self.terms = expansion, value, terms

    def constant(self, value: float) -> "Jet":
        return Jet(self.expansion, value, {})

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            terms = dict(self.terms)
            for key, coefficient in other.terms.items():
                terms[key] = terms.get(key, 0.0) + coefficient
            return Jet(self.expansion, self.value + other.value, terms)
        if is_constant(other):
            return Jet(self.expansion, self.value + float(other.real), self.terms)
        return NotImplemented

    def __mul__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return self._times_jet(other)
        if is_constant(other):
            factor = float(other.real)
            return Jet(self.expansion, self.value * factor, _scaled(self.terms, factor))
        return NotImplemented

    def _times_jet(self, other: "Jet") -> "Jet":
        terms, degree = _scaled(self.terms, other.value), self.expansion.degree
        for key, coefficient in _scaled(other.terms, self.value).items():
            terms[key] = terms.get(key, 0.0) + coefficient
        by_degree = sorted(other.terms.items(), key=lambda term: len(term[0]))
        for left, a in self.terms.items():
            for right, b in by_degree:
                if len(left) + len(right) > degree:
                    break
                key = tuple(sorted(left + right))
                terms[key] = terms.get(key, 0.0) + a * b
        return Jet(self.expansion, self.value * other.value, terms)

    def __pow__(self, power: Any) -> "Jet":
        if isinstance(power, Jet):
            return (power * self.log()).exp() if power.terms else self**power.value
        if not is_constant(power):
            return NotImplemented
        power = float(power.real)
        if self.value == 0 and power != round(power):
            raise ValueError("a fractional power of zero is not smooth")
        series, binomial = [], 1.0
        for k in range(self.expansion.degree + 1):
            series.append(binomial * math.pow(self.value, power - k) if binomial else 0.0)
            binomial *= (power - k) / (k + 1)
        return self._compose(series)

    def __mod__(self, period: Any) -> "Jet":
        wraps = round(self.value / period)
        if self < wraps * period:
            wraps -= 1
        return self - period * wraps

    def compare(self, other: Any, signs: tuple[int, ...]) -> bool:
        if isinstance(other, Jet) or is_constant(other):
            return self.expansion.sign(self - other) in signs
        return NotImplemented

    def apply(self, name: str) -> "Jet":
        if name == "sinc":
            return _sinc(self)
        if name in _CYCLES:
            derivatives, orders = _CYCLES[name](self.value), range(self.expansion.degree + 1)
            return self._compose([derivatives[k % len(derivatives)] / math.factorial(k) for k in orders])
        function, derivative = _INTEGRALS[name]
        slope = derivative(Jet(self.expansion, self.value, {(0,): 1.0}))
        higher = [slope.terms.get((0,) * k, 0.0) / (k + 1) for k in range(1, self.expansion.degree)]
        return self._compose([float(function(self.value)), slope.value, *higher])

    def arctan2(self, x: Any) -> "Jet":
        x, angle = self.lift(x), math.atan2(self.value, self.lift(x).value)
        if x.value < 0 and self.value == 0:  # On the cut, where the angle jumps.
            angle = math.copysign(math.pi, self.expansion.sign(self))
        cross, dot = self * x.value - x * self.value, x * x.value + self * self.value
        return (cross / dot).arctan() + angle

    def logaddexp(self, other: Any) -> "Jet":
        smaller, larger = sorted([self, self.lift(other)], key=lambda jet: jet.value)
        return larger + (smaller - larger).exp().log1p()

    def _compose(self, series: Sequence[float]) -> "Jet":
        """The function that has these Taylor coefficients at this jet's value."""
        step, total = Jet(self.expansion, 0.0, self.terms), self.constant(series[-1])
        for coefficient in series[-2::-1]:
            total = total * step + coefficient
        return total


def _scaled(terms: Coefficients, factor: float) -> Coefficients:
    if factor == 0:
        return {}
    return {key: factor * coefficient for key, coefficient in terms.items()}


def _logistic_slope(x: Jet) -> Jet:
    """The derivative of expit, in a form that cannot overflow."""
    decay = (x * math.copysign(1, -x.value)).exp()
    return decay / (1 + decay) ** 2


def _erf_slope(x: Jet) -> Jet:
    return (-x * x).exp() * (2 / math.sqrt(math.pi))


def _sinc(x: Jet) -> Jet:
    angle = x * math.pi
    if abs(angle.value) > 1:
        return angle.sin() / angle
    # Near zero the quotient cancels, and its power series does not.
    square, total = angle * angle, x.constant(1.0)
    for k in range(x.expansion.degree // 2 + 10, 0, -1):
        total = 1 - total * square / (2 * k * (2 * k + 1))
    return total


# Functions whose derivatives repeat: one period of them.
_CYCLES: dict[str, Callable[[float], list[float]]] = {
    "sin": lambda x: [math.sin(x), math.cos(x), -math.sin(x), -math.cos(x)],
    "cos": lambda x: [math.cos(x), -math.sin(x), -math.cos(x), math.sin(x)],
    "sinh": lambda x: [math.sinh(x), math.cosh(x)],
    "cosh": lambda x: [math.cosh(x), math.sinh(x)],
    "exp": lambda x: [math.exp(x)],
}
# The others: each on a float, and its derivative on a jet.
_INTEGRALS: dict[str, tuple[Callable[[float], float], Callable[[Jet], Jet]]] = {
    "tan": (math.tan, lambda x: x.cos() ** -2),
    "tanh": (math.tanh, lambda x: 4 * _logistic_slope(2 * x)),
    "expit": (scipy.special.expit, _logistic_slope),
    "expm1": (math.expm1, lambda x: x.exp()),
    "log": (math.log, lambda x: 1 / x),
    "log1p": (math.log1p, lambda x: 1 / (1 + x)),
    "arcsin": (math.asin, lambda x: (1 - x * x) ** -0.5),
    "arccos": (math.acos, lambda x: -((1 - x * x) ** -0.5)),
    "arctan": (math.atan, lambda x: 1 / (1 + x * x)),
    "arcsinh": (math.asinh, lambda x: (x * x + 1) ** -0.5),
    "arccosh": (math.acosh, lambda x: (x * x - 1) ** -0.5),
    "arctanh": (math.atanh, lambda x: 1 / (1 - x * x)),
    "erf": (math.erf, _erf_slope),
    "erfc": (math.erfc, lambda x: -_erf_slope(x)),
}
