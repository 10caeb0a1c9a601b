"""Jets: Taylor series in many variables, truncated at a degree, and the smooth functions of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

# A monomial is the sorted tuple of its variables: (0, 0, 2) is x₀²·x₂.
Coefficients = dict[tuple[int, ...], float]


class Jet:
    """value + Σ terms[monomial]·monomial + O(|x|^remainder), up to terms of `degree`.

    The remainder stands for a part that is no power series, such as |x|^1.5, and is infinite if there is none.
    """

    __slots__ = ("degree", "remainder", "terms", "value")

    def __init__(self, degree: int, value: float, terms: Coefficients, remainder: float = math.inf) -> None:
        self.degree, self.value, self.terms, self.remainder = degree, value, terms, remainder

    @classmethod
    def variable(cls, degree: int, index: int, value: float = 0.0) -> "Jet":
        return cls(degree, value, {(index,): 1.0})

    @property
    def order(self) -> float:
        """The power of |x| with which the jet vanishes, or 0 if it does not."""
        if self.value:
            return 0
        lowest = min((len(key) for key, coefficient in self.terms.items() if coefficient), default=self.degree + 1)
        return min(lowest, self.remainder)

    def __add__(self, other: "Jet | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.degree, self.value + other, self.terms, self.remainder)
        terms = dict(self.terms)
        for key, coefficient in other.terms.items():
            terms[key] = terms.get(key, 0.0) + coefficient
        return Jet(self.degree, self.value + other.value, terms, min(self.remainder, other.remainder))

    def __mul__(self, other: "Jet | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(
                self.degree, self.value * other, _scaled(self.terms, other), self.remainder if other else math.inf
            )
        terms = _scaled(self.terms, other.value)
        for key, coefficient in _scaled(other.terms, self.value).items():
            terms[key] = terms.get(key, 0.0) + coefficient
        by_degree = sorted(other.terms.items(), key=lambda term: len(term[0]))
        for left, a in self.terms.items():
            for right, b in by_degree:
                if len(left) + len(right) > self.degree:
                    break
                key = tuple(sorted(left + right))
                terms[key] = terms.get(key, 0.0) + a * b
        remainder = math.inf
        if min(self.remainder, other.remainder) < math.inf:
            remainder = min(self.remainder + other.order, other.remainder + self.order)
        return Jet(self.degree, self.value * other.value, terms, remainder)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet | float") -> "Jet":
        return self + -other

    def __rsub__(self, other: float) -> "Jet":
        return -self + other

    def __pow__(self, power: float) -> "Jet":
        """The binomial series. Raises `ValueError` where it does not exist."""
        if self.value == 0 and power != round(power):
            raise ValueError("a fractional power of zero has no Taylor series")
        series, binomial = [], 1.0
        for k in range(self.degree + 1):
            series.append(binomial * math.pow(self.value, power - k) if binomial else 0.0)
            binomial *= (power - k) / (k + 1)
        return self.through(series)

    def with_value(self, value: float) -> "Jet":
        return Jet(self.degree, value, self.terms, self.remainder)

    def through(self, series: Sequence[float]) -> "Jet":
        """g(self), where g has these Taylor coefficients at the jet's value. It is Horner's rule."""
        step = self.with_value(0.0)
        total = step * series[-1] + series[-2]
        for coefficient in series[-3::-1]:
            total = total * step + coefficient
        # Terms of g beyond the degree still carry the remainder.
        total.remainder = min(total.remainder, self.remainder * len(series))
        return total


def combination(weights: Iterable[float], numbers: Iterable[Any]) -> Jet | float:
    """Σ weights[k]·numbers[k] of jets and floats, without copying the sum for each of them."""
    value, degree, remainder = 0.0, 0, math.inf
    terms: Coefficients = {}
    for weight, number in zip(weights, numbers):
        if not isinstance(number, Jet):
            value += weight * number
            continue
        value, degree, remainder = value + weight * number.value, number.degree, min(remainder, number.remainder)
        for key, coefficient in number.terms.items():
            terms[key] = terms.get(key, 0.0) + weight * coefficient
    return Jet(degree, value, terms, remainder) if degree else value


def elementary(name: str, x: Jet) -> Jet:
    """A smooth function, named as in the graph. Raises `ValueError` or `ArithmeticError` where it has no series."""
    if name == "sinc":
        return _sinc(x)
    if name in _CYCLES:
        derivatives = _CYCLES[name](x.value)
        return x.through([derivatives[k % len(derivatives)] / math.factorial(k) for k in range(x.degree + 1)])
    function, derivative = _INTEGRALS[name]
    slope = derivative(Jet.variable(x.degree, 0, x.value))
    higher = [slope.terms.get((0,) * k, 0.0) / (k + 1) for k in range(1, x.degree)]
    return x.through([function(x.value), slope.value, *higher])


def _scaled(terms: Coefficients, factor: float) -> Coefficients:
    if factor == 0:
        return {}
    return {key: factor * coefficient for key, coefficient in terms.items()}


def _sinc(x: Jet) -> Jet:
    angle = Jet.variable(x.degree, 0, x.value) * math.pi
    if abs(angle.value) > 2:
        series = elementary("sin", angle) * angle**-1
    else:  # Near zero the quotient cancels, and its power series does not.
        series = Jet(x.degree, 1.0, {})
        for k in range(x.degree // 2 + 12, 0, -1):
            series = 1 - series * angle * angle * (1 / (2 * k * (2 * k + 1)))
    return x.through([series.value, *(series.terms.get((0,) * k, 0.0) for k in range(1, x.degree + 1))])


def _tanh_slope(x: Jet) -> Jet:
    """sech²(x), in a form that cannot overflow."""
    decay = elementary("exp", x * math.copysign(2, -x.value))
    return 4 * decay * (1 + decay) ** -2


def _erf_slope(x: Jet) -> Jet:
    return elementary("exp", -x * x) * (2 / math.sqrt(math.pi))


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
    "tan": (math.tan, lambda x: elementary("cos", x) ** -2),
    "tanh": (math.tanh, _tanh_slope),
    "expm1": (math.expm1, lambda x: elementary("exp", x)),
    "log": (math.log, lambda x: x**-1),
    "log1p": (math.log1p, lambda x: (1 + x) ** -1),
    "cbrt": (math.cbrt, lambda x: (x * math.copysign(1, x.value)) ** (-2 / 3) * (1 / 3)),
    "arcsin": (math.asin, lambda x: (1 - x * x) ** -0.5),
    "arccos": (math.acos, lambda x: -((1 - x * x) ** -0.5)),
    "arctan": (math.atan, lambda x: (1 + x * x) ** -1),
    "arcsinh": (math.asinh, lambda x: (x * x + 1) ** -0.5),
    "arccosh": (math.acosh, lambda x: (x * x - 1) ** -0.5),
    "arctanh": (math.atanh, lambda x: (1 - x * x) ** -1),
    "erf": (math.erf, _erf_slope),
    "erfc": (math.erfc, lambda x: -_erf_slope(x)),
}
