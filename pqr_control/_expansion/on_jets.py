"""The graph's operations on jets, which give its Taylor series on one side of a point.

A number is a `Jet`, or a float if it is constant near the point.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression.elementwise import ELEMENTWISE
from .._expression.evaluation import Arithmetic
from . import jet
from .jet import Jet

Number = Jet | float

# A switch is at the point if a change of this share in the variables' sizes, or in 1, would reach it.
TIE = 1e-14
# The signs of (left − right) for which each comparison holds.
_SIGNS = {"less": (-1,), "less_equal": (-1, 0), "equal": (0,)}


class JetArithmetic(Arithmetic[Number]):
    """Jets about `point`. A number that has no series there, such as 0/0, is a jet whose value is NaN.

    A comparison that ties at the point is decided as it would be a short way along `side`, so that a kink shows
    as series that differ from side to side. The arithmetic also notes what the function does near the point.
    """

    def __init__(self, point: Array, degree: int, side: Array) -> None:
        self.point, self.degree, self.side = point, degree, side
        self.has_roots = False  # of numbers that are zero at the point, and may be negative on another side
        self.decisions: list[int] = []  # how each tie fell
        self.tied_variables: set[int] = set()
        # For each variable: how far away each switch is, with the gap between what it compares.
        self.switches: dict[int, set[tuple[float, float]]] = defaultdict(set)
        self.tabulated: set[int] = set()  # the variables that reach a table or a `floor`
        # For each variable: the least change that takes some operation far from its tangent, or to a switch.
        self.scales = [math.inf] * len(point)
        self._side, self._tolerances = side.tolist(), (TIE * (np.abs(point) + 1)).tolist()
        # A norm r = √s that is zero at the point has no series, so it is carried as a further variable. These are s.
        self._squares: list[Jet] = []

    def variables(self) -> list[Number]:
        return [Jet.variable(self.degree, j, value) for j, value in enumerate(self.point.tolist())]

    def without_norms(self, number: Number) -> tuple[Jet, float]:
        """The jet in the true variables, and the lowest degree of the terms that were dropped to get it.

        An even power of a norm is a polynomial. An odd one changes sign from one side of the point to the other,
        along any line, so to drop it is to take the mean of the two sides.
        """
        result, lowest = self._lift(number), math.inf
        for index, square in reversed(list(enumerate(self._squares, start=len(self.point)))):
            by_power: dict[int, jet.Coefficients] = defaultdict(dict)
            for key, coefficient in result.terms.items():
                if key.count(index) % 2 == 0:
                    by_power[key.count(index) // 2][tuple(j for j in key if j != index)] = coefficient
                elif coefficient:
                    lowest = min(lowest, len(key))
            result = Jet(self.degree, result.value, by_power.pop(0, {}), result.remainder)
            for power, terms in by_power.items():
                result = result + Jet(self.degree, terms.pop((), 0.0), terms) * square**power
        return result, lowest

    def constant(self, value: float) -> Number:
        return value

    def truth(self, condition: Number) -> bool | None:
        if not isinstance(condition, Jet):
            return condition != 0
        sign = self._sign(condition)
        return None if sign is None else sign != 0

    def stop_gradient(self, number: Number) -> Number:
        return _value(number)

    def total(self, numbers: Sequence[Number]) -> Number:
        return jet.combination([1.0] * len(numbers), numbers)

    def combination(self, weights: Sequence[float], numbers: Sequence[Number]) -> Number:
        return jet.combination(weights, numbers)

    def move_pivot_up(self, rows: list[list[Number]], k: int) -> None:
        # The choice of a pivot is no switch of the function, so it goes by the values alone.
        pivot = max(range(k, len(rows)), key=lambda i: abs(_value(rows[i][k])))
        rows[k], rows[pivot] = rows[pivot], rows[k]

    def interval(self, grid: Array, point: Number) -> Number:
        # Only the edges next to the point need a comparison.
        place = int(np.searchsorted(grid[1:-1], _value(point)))
        first = max(place - 2, 0)
        self._note_table(point)
        return first + super().interval(grid[first : place + 4], point)

    def lookup(self, table: Array, index: Number) -> list[Number]:
        row = self.apply("floor", index)
        if isinstance(row, Jet):
            return [self._no_series()] * table.shape[1]
        return table[int(np.fmin(np.fmax(row, 0), len(table) - 1))].tolist()

    def apply(self, name: str, *operands: Any) -> Number:
        if not any(isinstance(operand, Jet) for operand in operands):
            return float(ELEMENTWISE[name].on_arrays(*map(np.float64, operands)))
        try:
            return self._apply_to_jets(name, *operands)
        except (ArithmeticError, ValueError):
            return self._no_series()

    def _apply_to_jets(self, name: str, a: Any, b: Any = None, c: Any = None) -> Number:
        match name:
            case "add":
                return a + b
            case "subtract":
                return a - b
            case "negative":
                return -a
            case "multiply":
                # A mask that is false leaves a constant, whose root or power needs no series.
                return 0.0 if 0.0 in (a, b) and math.isfinite(_value(a) + _value(b)) else a * b
            case "divide":
                quotient = a * (self._power(b, -1.0) if isinstance(b, Jet) else 1 / b)
                return quotient.with_value(_value(a) / _value(b))  # as plain calls round it
            case "sqrt":
                return self._power(a, 0.5)
            case "power" if isinstance(b, Jet):
                return self.apply("exp", b * self.apply("log", a))
            case "power":
                return self._power(a, b)
            case "arctan2":
                return self._arctan2(self._lift(a), self._lift(b))
            case "cbrt" if a.value == 0:
                return self._power(self._apply_to_jets("abs", a), 1 / 3)
            case "less" | "less_equal" | "equal":
                return float(self._known_sign(a - b) in _SIGNS[name])
            case "abs":
                return -a if self._known_sign(a) < 0 else a
            case "minimum":
                return a if self._known_sign(a - b) < 0 else b
            case "maximum":
                return a if self._known_sign(a - b) > 0 else b
            case "where":
                return b if self._known_sign(self._lift(a)) else c
            case "is_finite":
                return 1.0 if math.isfinite(a.value) else self._no_series()
            case "floor":
                self._note_table(a)
                nearest = round(a.value)
                self._sign(a - nearest - 1)  # The next step is a switch too, even if the nearest one ties.
                return float(nearest - (self._known_sign(a - nearest) < 0))
        self._note_scale(a, abs(a.value) if name in ("log", "cbrt") else 1.0)
        return jet.elementary(name, a)

    def _power(self, base: Any, exponent: float) -> Jet:
        if base.value != 0 or exponent <= 0 or exponent == round(exponent):
            self._note_scale(base, abs(base.value))
            return base**exponent
        # A root of zero. The base must not be negative beside the point.
        self.has_roots = True
        if self._leading_term(base) < 0:
            raise ValueError("the root of a negative number")
        if base.order == 2 < base.remainder and 2 * exponent == round(2 * exponent):
            return self._norm(base) ** (2 * exponent)
        return Jet(self.degree, 0.0, {}, exponent * base.order)

    def _norm(self, square: Jet) -> Jet:
        known = [other.terms for other in self._squares]
        if square.terms not in known:
            known.append(square.terms)
            self._squares.append(square)
            self._side.append(math.sqrt(self._leading_term(square)))
        return Jet(self.degree, 0.0, {(len(self.point) + known.index(square.terms),): 1.0}, square.remainder - 1)

    def _arctan2(self, y: Jet, x: Jet) -> Jet:
        angle = math.atan2(y.value, x.value)
        if x.value < 0 and self._is_tied(y):  # On the cut, where the angle jumps.
            angle = math.copysign(math.pi, self._known_sign(y))
        # The angle from the vector at the point to the vector beside it.
        cross, dot = y * x.value - x * y.value, x * x.value + y * y.value
        return self._lift(self.apply("arctan", cross * dot**-1)) + angle

    def _known_sign(self, gap: Jet) -> int:
        sign = self._sign(gap)
        if sign is None:
            raise ValueError("the sign of a number that has no series")
        return sign

    def _sign(self, gap: Jet) -> int | None:
        """The sign, just beside the point, of a jet on which the function switches."""
        if math.isnan(gap.value):
            return None
        if not self._is_tied(gap):
            for j, distance in self._distances(gap, abs(gap.value)).items():
                self.switches[j].add((distance, abs(gap.value)))
                self.scales[j] = min(self.scales[j], distance)
            return 1 if gap.value > 0 else -1
        leading = self._leading_term(gap)
        if leading == 0:
            return 0 if gap.remainder == math.inf else None
        self.tied_variables.update(j for key in gap.terms for j in key if j < len(self.point))
        self.decisions.append(1 if leading > 0 else -1)
        return self.decisions[-1]

    def _is_tied(self, gap: Jet) -> bool:
        n = len(self.point)
        reach = sum(abs(c) * self._tolerances[key[0]] for key, c in gap.terms.items() if len(key) == 1 and key[0] < n)
        return abs(gap.value) <= reach

    def _leading_term(self, number: Jet) -> float:
        """The first coefficient along the side that is not zero, or 0 if the remainder may outweigh it."""
        along_side = [0.0] * (self.degree + 1)
        for key, coefficient in number.terms.items():
            along_side[len(key)] += coefficient * math.prod(self._side[j] for j in key)
        return next((total for degree, total in enumerate(along_side) if total and degree < number.remainder), 0.0)

    def _distances(self, number: Jet, change: float) -> dict[int, float]:
        """The distance that each variable alone must move for one of the jet's terms to reach this size."""
        distances: dict[int, float] = {}
        for key, coefficient in number.terms.items():
            if key[0] != key[-1] or not coefficient:
                continue
            distance = (change / abs(coefficient)) ** (1 / len(key))
            found = {key[0]: distance}
            if key[0] >= len(self.point):
                found = self._distances(self._squares[key[0] - len(self.point)], distance * distance)
            for j, length in found.items():
                if length < distances.get(j, math.inf):
                    distances[j] = length
        return distances

    def _note_scale(self, argument: Jet, change: float) -> None:
        if change:
            for j, distance in self._distances(argument, change).items():
                self.scales[j] = min(self.scales[j], distance)

    def _note_table(self, argument: Number) -> None:
        self.tabulated.update(self._distances(self._lift(argument), 1.0))

    def _lift(self, number: Number) -> Jet:
        return number if isinstance(number, Jet) else Jet(self.degree, number, {})

    def _no_series(self) -> Jet:
        return Jet(self.degree, math.nan, {})


def terms_on_jets(terms: Terms, variables: Sequence[Number]) -> Array:
    """A polynomial of jets, as an array of objects."""
    # Products and sums read nothing of the arithmetic's own point.
    return np.array(JetArithmetic(np.zeros(0), 1, np.zeros(0)).polynomial(terms, variables), object)


def _value(number: Number) -> float:
    return number.value if isinstance(number, Jet) else number
