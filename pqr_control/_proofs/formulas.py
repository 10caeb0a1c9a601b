"""The graph's operations on enclosures."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries, SeparateParts
from .._algebra.terms import Terms
from .._expression.evaluation import Arithmetic, all_steps, evaluate
from .._expression.function import Function
from .._expression.routine import Routine
from .._runtime.deadline import check_deadline
from . import elementary, enclosures, exact
from .elementary import HALF_PI
from .enclosures import ONE, Enclosure, choose, difference, reciprocal, through
from .intervals import TINY, UNKNOWN, Interval
from .rewriting import Clamp
from .slopes import Slopes

_HALF, _EITHER = Interval(0.5), Interval(0, 1)
_exp, _log, _sqrt, _sin, _cos, _arctan = (
    partial(through, getattr(elementary, name)) for name in ("exp", "log", "sqrt", "sin", "cos", "arctan")
)


def _truth(is_true: Array, is_false: Array, gap: Interval) -> Interval:
    """1, 0, or both where it may go either way."""
    return Interval(is_true, ~is_false).only_if(~np.isnan(gap.magnitude))


def _less(a: Enclosure, b: Enclosure) -> Interval:
    gap = difference(a, b)
    return _truth(gap.high < 0, gap.low >= 0, gap)


def _equal(a: Enclosure, b: Enclosure) -> Interval:
    if a is b:  # This is how a trace asks whether a number is NaN.
        return _is_finite(a)
    gap = difference(a, b)
    return _truth(gap.magnitude == 0, (gap.low > 0) | (gap.high < 0), gap)


def _is_finite(x: Enclosure) -> Interval:
    return ONE.only_if(x.bounds.is_finite)


def _arcsin(x: Enclosure) -> Enclosure:
    return _arctan(x * reciprocal(_sqrt(ONE - x * x)))


def _arctan2(y: Enclosure, x: Enclosure) -> Enclosure:
    """The angle of (x, y), which is unknown on the cut, where it jumps."""
    from_x_axis = _arctan(y * reciprocal(x))
    from_y_axis = HALF_PI * np.sign(y.bounds.low) - _arctan(x * reciprocal(y))
    return choose(x.bounds.low > np.maximum(np.maximum(y.bounds.low, -y.bounds.high), 0), from_x_axis, from_y_axis)


def _cbrt(x: Enclosure) -> Enclosure:
    sign = Interval(np.sign(x.bounds.low))
    return _exp(_log(x * sign) * (ONE / 3)) * sign


# The operations that may jump.
_SWITCHES: dict[str, Callable[..., Interval]] = {
    "less": _less,
    "less_equal": lambda a, b: ONE - _less(b, a),
    "equal": _equal,
    "floor": lambda x: Interval(np.floor(x.bounds.low), np.floor(x.bounds.high)),
}

_ELEMENTWISE: dict[str, Callable[..., Enclosure]] = {
    **_SWITCHES,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda a, b: a * reciprocal(b),
    "negative": operator.neg,
    "abs": lambda x: enclosures.maximum(x, -x),
    "minimum": enclosures.minimum,
    "maximum": enclosures.maximum,
    "is_finite": _is_finite,
    "where": enclosures.where,
    "sqrt": _sqrt,
    "cbrt": _cbrt,
    "power": lambda base, exponent: _exp(exponent * _log(base)),
    "exp": _exp,
    "expm1": lambda x: _exp(x) - ONE,
    "log": _log,
    "log1p": lambda x: _log(x + ONE),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) * reciprocal(_cos(x)),
    "arcsin": _arcsin,
    "arccos": lambda x: HALF_PI - _arcsin(x),
    "arctan": _arctan,
    "arctan2": _arctan2,
    "sinh": lambda x: (_exp(x) - _exp(-x)) * _HALF,
    "cosh": lambda x: (_exp(x) + _exp(-x)) * _HALF,
    "tanh": partial(through, elementary.tanh),
    "arcsinh": lambda x: _log(x + _sqrt(x * x + ONE)),
    "arccosh": lambda x: _log(x + _sqrt(x * x - ONE)),
    "arctanh": lambda x: (_log(ONE + x) - _log(ONE - x)) * _HALF,
    "erf": partial(through, elementary.erf),
    "erfc": partial(through, elementary.erfc),
    "sinc": partial(through, elementary.sinc),
}

# From a callee and the enclosures of its argument to those of its value, or to None if it has no better way.
CalleeEnclosure = Callable[[Any, list[Enclosure]], list[Enclosure] | None]


def why_not_enclosable(function: Function) -> str | None:
    """The parts of a formula that have no enclosure, in words that follow "uses", or None if it has none."""
    obstacles = set()
    for step in all_steps(function):
        if step.operation == "interval":
            obstacles.add("a table")
        elif step.operation == "call" and type(step.data) not in (Terms, MappedSeries, SeparateParts, Routine, Clamp):
            obstacles.add("a function that is no formula")
    return " and ".join(sorted(obstacles)) or None


def enclose(
    function: Function,
    arguments: Sequence[list[Enclosure]],
    may_jump: bool,
    enclose_callee: CalleeEnclosure | None = None,
    is_law: bool = False,
) -> list[Enclosure]:
    """The function's outputs. Unless it `may_jump`, they are unknown on a box in which a branch may change.

    `enclose_callee` is asked first about each callee, since a polynomial in the box's own variables has a far tighter
    enclosure than its products give. An entry of `arguments` that is only passed on reaches it as the same object.
    A function that `is_law` may compare numbers of which nothing is known. In a plant, those are outside its domain.
    """
    numbers = [list(map(Signed, argument)) for argument in arguments]
    outputs = evaluate(function, EnclosureArithmetic(may_jump, enclose_callee, is_law), *numbers)
    return [output.enclosure for output in outputs]


def enclose_differences(function: Function, arguments: Sequence[list[Enclosure]]) -> list[Enclosure]:
    """The outputs as `Slopes` whose r is the true value at y = 0, so that they bound difference quotients."""
    numbers = [list(map(Signed, argument)) for argument in arguments]
    return [output.enclosure for output in evaluate(function, _DifferenceArithmetic(may_jump=False), *numbers)]


class Signed(NamedTuple):
    """An enclosure is too loose to show that a sum of squares is never negative, so that is noted beside it."""

    enclosure: Enclosure
    is_never_negative: bool = False


class EnclosureArithmetic(Arithmetic[Signed]):
    def __init__(self, may_jump: bool, enclose_callee: CalleeEnclosure | None = None, is_law: bool = False) -> None:
        self._may_jump, self._enclose_callee, self._is_law = may_jump, enclose_callee, is_law

    def constant(self, value: float) -> Signed:
        return Signed(Interval(value), value >= 0)

    def apply(self, name: str, *operands: Signed) -> Signed:
        check_deadline()
        first, last = operands[0], operands[-1]
        result = _ELEMENTWISE[name](*(operand.enclosure for operand in operands))
        result = self.where_not_smooth(name, result, first, last)
        if self._is_law and name in ("less", "less_equal", "equal", "is_finite"):
            result = result.where(result.is_finite, _EITHER)
        if name in _SWITCHES and not self._may_jump:
            result = result.only_if(result.low == result.high)
        if name == "where" and not self._may_jump:  # Its condition may be any number, and not only a switch.
            result = result + _zero_if_decided(first.enclosure.bounds)

        is_square = name == "multiply" and first is last
        keeps_sign = name in ("add", "multiply") and first.is_never_negative and last.is_never_negative
        return Signed(result, is_square or keeps_sign or name in ("abs", "sqrt"))

    def where_not_smooth(self, name: str, result: Enclosure, first: Signed, last: Signed) -> Enclosure:
        """The result of an operation, with plain bounds in those places where it has some and its series has none."""
        if name in ("sqrt", "power") and first.is_never_negative:
            return _down_to_zero(result, first.enclosure, last.enclosure if name == "power" else _HALF)
        if name == "divide" and isinstance(first.enclosure, Slopes) and isinstance(last.enclosure, Slopes):
            is_known = result.bounds.is_finite
            return result if is_known.all() else choose(is_known, result, first.enclosure.bounds_over(last.enclosure))
        return result

    def truth(self, condition: Signed) -> bool | None:
        value = condition.enclosure
        if not isinstance(value, Interval):
            return None
        return True if (value.low > 0).all() else False if (value.magnitude == 0).all() else None

    def lookup(self, table: Array, index: Signed) -> list[Signed]:
        bounds = index.enclosure.bounds
        first, last = (np.floor(np.clip(end, 0, len(table) - 1))[..., None] for end in (bounds.low, bounds.high))
        is_reached = ((first <= np.arange(len(table))) & (np.arange(len(table)) <= last))[..., None]
        rows = Interval(np.where(is_reached, table, np.inf).min(-2), np.where(is_reached, table, -np.inf).max(-2))
        rows = rows.only_if(first <= last if self._may_jump else first == last)
        return [Signed(rows[..., column]) for column in range(table.shape[1])]

    def loop(self, callee: Routine, argument: list[Signed]) -> list[Signed]:
        """The carried values. Where the number of passes is in doubt, they hold those after each likely pass."""
        if not callee.stops_early:
            return super().loop(callee, argument)
        zero, results, fixed = self.constant(0.0), argument[: callee.nrows], argument[callee.nrows :]
        carried, is_going = results, self.constant(1.0)
        for _ in range(callee.repeats):
            is_going = self.apply("multiply", is_going, self.apply("equal", carried[0], zero))
            # Boxes on which a result is unknown are given up, and so are no reason to go on.
            is_lost = reduce(operator.or_, [np.isnan(result.enclosure.bounds.low) for result in results])
            if not ((is_going.enclosure.high > 0) & ~is_lost).any():
                return [Signed(choose(is_lost, UNKNOWN, result.enclosure)) for result in results]
            carried = evaluate(callee.function, self, [zero, *carried[1:], *fixed])
            results = [self.apply("where", is_going, new, old) for new, old in zip(carried, results)]
        return results

    def combination(self, weights: Sequence[float], numbers: Sequence[Signed]) -> Signed:
        return Signed(enclosures.weighted_sum(Interval(weights), [number.enclosure for number in numbers]))

    def solve(self, matrix: list[list[Signed]], right: list[list[Signed]]) -> list[list[Signed]]:
        entries = [entry.enclosure for row in matrix for entry in row]
        if not all(
            isinstance(entry, Interval) and np.ndim(entry.low) == 0 and entry.low == entry.high for entry in entries
        ):
            return super().solve(matrix, right)
        # A constant matrix has an exact inverse, whose zeros keep a row that is unknown from spoiling the others.
        try:
            inverse = exact.inverse(np.reshape([entry.low for entry in entries], (len(matrix), -1)))
        except ZeroDivisionError:
            return [[Signed(UNKNOWN)] * len(row) for row in right]
        columns = [enclosures.times_matrix(inverse, [entry.enclosure for entry in column]) for column in zip(*right)]
        return [list(map(Signed, row)) for row in zip(*columns)]

    def move_pivot_up(self, rows: list[list[Signed]], k: int) -> None:
        # The result is unknown on a box where the pivot may be zero, so any choice of pivots is sound.
        best = max(range(k, len(rows)), key=lambda row: _fitness_as_pivot(rows[row][k].enclosure))
        rows[k], rows[best] = rows[best], rows[k]

    def call(self, callee: Any, argument: list[Signed]) -> list[Signed]:
        if isinstance(callee, Clamp):
            number, most = argument[0].enclosure, Interval(callee.most)
            clamped = (
                number if callee.is_redundant else enclosures.minimum(enclosures.maximum(number, enclosures.ZERO), most)
            )
            # Where the number is known poorly or not at all, the range alone says more.
            return [Signed(choose(clamped.bounds.radius < callee.most, clamped, enclosures.ZERO.hull(most)))]
        if self._enclose_callee is not None:
            values = self._enclose_callee(callee, [entry.enclosure for entry in argument])
            if values is not None:
                return list(map(Signed, values))
        return super().call(callee, argument)


class _DifferenceArithmetic(EnclosureArithmetic):
    """An arithmetic that never puts an interval in the place of a function that varies."""

    def where_not_smooth(self, name: str, result: Enclosure, first: Signed, last: Signed) -> Enclosure:
        return result


def _down_to_zero(power: Enclosure, base: Enclosure, exponent: Enclosure) -> Enclosure:
    """A power of what is never negative. Where the base may be zero it has no series, but it still has bounds."""
    is_smooth = power.bounds.is_finite & (base.bounds.low > 0)
    if is_smooth.all() or not isinstance(exponent, Interval) or not np.all(exponent.low > 0):
        return power
    # Taking out a factor of the base keeps the slope of |x|^2.5 at zero.
    has_factor = bool(np.all(exponent.low > 1))
    left = exponent - ONE if has_factor else exponent
    highest = _exp(left * _log(Interval(np.maximum(base.bounds.high, TINY))))
    rough = Interval(0, highest.high).only_if(base.bounds.is_finite)
    return choose(is_smooth, power, base * rough if has_factor else rough)


def _zero_if_decided(condition: Interval) -> Interval:
    return enclosures.ZERO.only_if((condition.low > 0) | (condition.high < 0) | (condition.magnitude == 0))


def _fitness_as_pivot(entry: Enclosure) -> tuple[float, float]:
    """The share of boxes on which the entry is clear of zero, and then its median clearance."""
    bounds = entry.bounds
    clearance = np.nan_to_num(np.maximum(bounds.low, -bounds.high))
    return float(np.mean(clearance > 0)), float(np.median(clearance))
