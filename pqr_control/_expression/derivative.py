"""Derivatives of expressions, as expressions: the chain rule in forward mode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from . import graph
from .graph import Callee, Expression, apply, constant, where

# A change that is known to be zero is None, so that it costs nothing and cannot meet an infinity.
Change = Expression | None

# The derivative of each function of one operand, from the operand x and the result y.
_DERIVATIVES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "negative": lambda x, y: constant(-1),
    "abs": lambda x, y: (x > 0) - (x < 0),
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: 1 / (3 * y * y),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "arcsin": lambda x, y: 1 / graph.sqrt(1 - x * x),
    "arccos": lambda x, y: -1 / graph.sqrt(1 - x * x),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "arcsinh": lambda x, y: 1 / graph.sqrt(x * x + 1),
    "arccosh": lambda x, y: 1 / graph.sqrt(x * x - 1),
    "arctanh": lambda x, y: 1 / (1 - x * x),
    "sinc": lambda x, y: _sinc_derivative(x, y),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -x * x),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -x * x),
}
# Functions with an infinite derivative at a finite value.
_STEEP = frozenset(["sqrt", "cbrt", "arcsin", "arccos", "arccosh"])
_UNCHANGING = frozenset(["less", "less_equal", "equal", "is_finite", "floor", "interval", "lookup", "frozen"])


def directional(result: Expression, variable: Expression, direction: Expression) -> Expression:
    """The derivative of `result` as `variable` moves along `direction`."""
    changes: dict[int, Change] = {}
    for expression in graph.in_order(result, opaque=_UNCHANGING):
        of_operands = [changes.get(id(operand)) for operand in expression.operands]
        change: Change = None
        if expression is variable:
            change = direction
        elif any(each is not None for each in of_operands) and expression.operation not in _UNCHANGING:
            change = _chain_rule(expression, of_operands)
        if change is not None and graph.is_constant(change, 0):
            change = None
        changes[id(expression)] = None if change is None else _spread(change, expression.size)
    return _or_zeros(changes[id(result)], result.size)


def jacobian(result: Expression, variable: Expression) -> Expression:
    """The whole derivative, row by row. It takes a pass for each entry of `variable`, so that must be short."""
    columns = graph.concatenate(directional(result, variable, constant(unit)) for unit in np.eye(variable.size))
    return columns[np.arange(columns.size).reshape(variable.size, result.size).T.ravel()]


def _chain_rule(expression: Expression, changes: Sequence[Change]) -> Change:
    name, operands = expression.operation, expression.operands
    # For the rules that have nothing to gain from knowing which changes are zero.
    filled = [_or_zeros(change, operand.size) for change, operand in zip(changes, operands)]
    if name in _DERIVATIVES:
        slope = _DERIVATIVES[name](operands[0], expression)
        return _times_steep(slope, filled[0]) if name in _STEEP else slope * filled[0]
    match name:
        case "add" | "subtract":
            return apply(name, *filled)
        case "where":
            return where(operands[0], filled[1], filled[2])
        case "minimum":
            return _of_the_lesser(*operands, *filled)
        case "maximum":
            return _of_the_lesser(*reversed(operands), *filled)
        case "take":
            return graph.take(filled[0], expression.data)
        case "concatenate":
            return graph.concatenate(filled)
        case "sum":
            return graph.total(filled[0])
        case "linear":
            return graph.linear(expression.data, filled[0])
        case "call":
            jacobian = graph.call(_jacobian_callee(expression.data), operands[0])
            return graph.matmul(jacobian, filled[0], expression.size)
    effects = [_effect(expression, place, change) for place, change in enumerate(changes) if change is not None]
    return sum(effects[1:], effects[0])


def _effect(result: Expression, place: int, change: Expression) -> Expression:
    """The change of the result that a change in one of its two operands causes."""
    first, second = result.operands
    match result.operation, place:
        case "multiply", 0:
            return change * second
        case "multiply", 1:
            return first * change
        case "divide", 0:
            return change / second
        case "divide", 1:
            return -result * change / second
        case "power", 0:
            return _times_steep(where(second, second * apply("power", first, second - 1), 0), change)
        case "power", 1:
            return _times_steep(where(result, result * apply("log", first), 0), change)
        case "arctan2", 0:
            return second * change / (first * first + second * second)
        case "arctan2", 1:
            return -first * change / (first * first + second * second)
        case "matmul", 0:
            return graph.matmul(change, second, result.data[0])
        case "matmul", 1:
            return graph.matmul(first, change, result.data[0])
        case "solve", 0:
            return -graph.solve(first, graph.matmul(change, result, result.data[0]))
        case "solve", 1:
            return graph.solve(first, change)
    raise NotImplementedError(f"{result.operation} has no derivative")


def _sinc_derivative(x: Expression, y: Expression) -> Expression:
    """(cos πx − sinc x)/x, or its series near zero, where that difference cancels."""
    angle, series = math.pi * x, constant(0)
    for k in range(7, 0, -1):
        series = series * angle * angle + (-1) ** k * 2 * k / math.factorial(2 * k + 1)
    return where(abs(angle) < 0.5, math.pi * angle * series, (apply("cos", angle) - y) / x)


def _of_the_lesser(first: Expression, second: Expression, if_first: Expression, if_second: Expression) -> Expression:
    """The change of the lesser operand. At a tie it is the mean of the sides, as for `abs`."""
    return where(first < second, if_first, where(second < first, if_second, (if_first + if_second) / 2))


def _times_steep(slope: Expression, change: Expression) -> Expression:
    """slope·change, or zero for no change even if the slope is infinite. So drag, ‖v‖·v, has a derivative at 0."""
    return where(change, slope * change, 0)


def _or_zeros(change: Change, size: int) -> Expression:
    return constant(np.zeros(size)) if change is None else change


def _spread(change: Expression, size: int) -> Expression:
    return change if change.size == size else graph.take(change, np.zeros(size, int))


def _jacobian_callee(callee: Callee) -> Callee:
    """The Jacobian as a callee. Terms and routines give one of their kind, which can be saved and differentiated."""
    return getattr(callee, "derivative", None) or JacobianOf(callee)


@dataclass(frozen=True)
class JacobianOf:
    """A callee's Jacobian, row by row, as a callee of its own."""

    callee: Callee

    @property
    def nrows(self) -> int:
        return self.callee.nrows * self.callee.nvariables

    @property
    def nvariables(self) -> int:
        return self.callee.nvariables

    def __call__(self, x: Array) -> Array:
        return self.callee.jacobian(x).reshape(self.nrows, *x.shape[1:])

    def jacobian(self, x: Array) -> Array:
        raise NotImplementedError(f"a {type(self.callee).__name__} has no second derivative")
