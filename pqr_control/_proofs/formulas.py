"""A traced function, evaluated on enclosures."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.steps import Step
from .._runtime.deadline import check_deadline
from . import elementary, enclosures
from .elementary import HALF_PI
from .enclosures import ONE, Enclosure, choose, difference, reciprocal, through
from .intervals import TINY, Interval

_HALF = Interval(0.5)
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
    """It is unknown on the cut, where it jumps."""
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
_KEEP_SIGN = {"add", "multiply", "sum", "take", "concatenate"}
_ON_VECTORS = {"variable", "constant", "take", "concatenate", "sum", "linear", "matmul", "solve"}


def unsupported_operations(function: Function) -> set[str]:
    return {step.operation for step in function.steps} - _ELEMENTWISE.keys() - _ON_VECTORS


def enclose(function: Function, arguments: Sequence[list[Enclosure]], may_jump: bool) -> list[Enclosure]:
    """The function's outputs. Unless it `may_jump`, they are unknown on a box in which a branch may change."""
    last_use = {operand: number for number, step in enumerate(function.steps) for operand in step.operands}
    values, never_negative = dict(enumerate(arguments)), _never_negative(function)
    for number, step in enumerate(function.steps[len(arguments) :], start=len(arguments)):
        check_deadline()
        result = _outputs(step, [values[operand] for operand in step.operands])
        if step.operation in ("sqrt", "power") and step.operands[0] in never_negative:
            bases = _spread(values[step.operands[0]], step.size)
            exponents = _spread(values[step.operands[1]] if step.operation == "power" else [_HALF], step.size)
            result = list(map(_down_to_zero, result, bases, exponents))
        if step.operation in _SWITCHES and not may_jump:
            result = [entry.only_if(entry.low == entry.high) for entry in result]
        if step.operation == "where" and not may_jump:  # Its condition may be any number, and not only a switch.
            conditions = _spread(values[step.operands[0]], step.size)
            result = [entry + _zero_if_decided(condition.bounds) for entry, condition in zip(result, conditions)]
        values[number] = result
        for operand in set(step.operands) - {function.result}:
            if last_use[operand] == number:
                del values[operand]
    return values[function.result]


def _never_negative(function: Function) -> set[int]:
    """The steps that cannot be negative, as a sum of squares cannot. An enclosure is too loose to show that."""
    found: set[int] = set()
    for number, step in enumerate(function.steps):
        is_square = step.operation == "multiply" and step.operands[0] == step.operands[1]
        is_passed_on = step.operation in _KEEP_SIGN and found.issuperset(step.operands)
        is_plain = step.operation == "constant" and (step.data >= 0).all()
        if is_square or is_passed_on or is_plain or step.operation in ("abs", "sqrt"):
            found.add(number)
    return found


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


def _outputs(step: Step, operands: list[list[Enclosure]]) -> list[Enclosure]:
    if step.operation in _ELEMENTWISE:
        return list(map(_ELEMENTWISE[step.operation], *(_spread(operand, step.size) for operand in operands)))
    match step.operation:
        case "constant":
            return [Interval(number) for number in step.data]
        case "take":
            return [operands[0][index] for index in step.data]
        case "concatenate":
            return [entry for operand in operands for entry in operand]
        case "sum":
            return [enclosures.total(operands[0])]
        case "linear":
            matrix = step.data.toarray() if scipy.sparse.issparse(step.data) else step.data
            return enclosures.times_matrix(Interval(matrix), operands[0])
        case "matmul":
            _, inner, width = step.data
            rows, columns = _rows(operands[0], inner), list(zip(*_rows(operands[1], width)))
            return [enclosures.total(list(map(operator.mul, row, column))) for row in rows for column in columns]
        case "solve":
            order, width = step.data
            solution = enclosures.solve(_rows(operands[0], order), _rows(operands[1], width))
            return [entry for row in solution for entry in row]
    raise ValueError(f"{step.operation!r} has no enclosure")


def _spread(vector: list[Enclosure], size: int) -> list[Enclosure]:
    return vector * size if len(vector) == 1 else vector


def _rows(matrix: list[Enclosure], width: int) -> list[list[Enclosure]]:
    return [matrix[start : start + width] for start in range(0, len(matrix), width)]
