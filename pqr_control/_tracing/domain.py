"""The conditions that make a trace NaN where the call raises, as `math.sqrt` does for a negative number.

Mostly the NaN of the operation itself reaches an output. A condition is added only where it may not: where the result
is unused, only compared, or multiplied by zero, and where an ``except`` may take over.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.elementwise import ELEMENTWISE
from .._expression.graph import Expression

# How surely a failed value shows in the outputs: not at all, if it is NaN, or also if it is infinite.
HIDDEN, AS_NAN, AS_INFINITY = 0, 1, 2
# No output can show that an error was handled.
NEVER = 3

_HIDE_NAN = {"less", "less_equal", "equal", "is_finite", "where"}
_KEEP_INFINITY = {"add", "subtract", "multiply", "negative", "abs", "sqrt", "log", "log1p", "sin", "cos", "tan"}


class Requirement(NamedTuple):
    """The call raises unless `condition` holds. The scalar `value` then fails, which shows at this `visibility`."""

    value: Expression
    condition: Expression
    visibility: int


def conditions(requirements: Iterable[Requirement], outputs: Sequence[Expression]) -> list[Expression]:
    """The conditions whose failure the outputs might not show."""
    distinct = {(id(each.condition), each.visibility): each for each in requirements}
    if not distinct:
        return []
    visibilities = _visibilities(graph.concatenate(outputs))
    return [each.condition for each in distinct.values() if _visibility_of(each.value, visibilities) < each.visibility]


def _visibility_of(scalar: Expression, visibilities: dict[int, Array]) -> int:
    entry = 0
    if scalar.operation == "take":
        scalar, entry = scalar.operands[0], scalar.data[0]
    return int(visibilities[id(scalar)][entry]) if id(scalar) in visibilities else HIDDEN


def _visibilities(result: Expression) -> dict[int, Array]:
    """The visibility, in the result, of a failure in each entry of each expression."""
    order = graph.in_order(result)
    found = {id(expression): np.zeros(expression.size, int) for expression in order}
    found[id(result)][:] = AS_INFINITY
    for expression in reversed(order):
        for place, operand in enumerate(expression.operands):
            passed = _passed_to(expression, place, found[id(expression)])
            np.maximum(found[id(operand)], passed.max() if operand.size == 1 else passed, out=found[id(operand)])
    return found


def _passed_to(expression: Expression, place: int, visibility: Array) -> Array:
    """The visibility of one operand through this expression, which has the given one."""
    name, operands = expression.operation, expression.operands
    if name in _KEEP_INFINITY or name == "sum" or (name == "divide" and place == 0):
        return visibility
    if name == "take":
        passed = np.zeros(operands[0].size, int)
        np.maximum.at(passed, expression.data, visibility)
        return passed
    if name == "concatenate":
        start = sum(operand.size for operand in operands[:place])
        return visibility[start : start + operands[place].size]
    if name == "linear":
        entries, passed = scipy.sparse.coo_array(expression.data), np.zeros(operands[0].size, int)
        np.maximum.at(passed, entries.col, np.where(entries.data != 0, visibility[entries.row], HIDDEN))
        return passed
    if name == "solve":
        return np.minimum(visibility.min(keepdims=True), AS_NAN)
    if name == "power":  # NaN to the power 0 is 1, and so is 1 to the power NaN.
        other = operands[1 - place]
        return np.minimum(visibility, AS_NAN * (graph.is_constant(other) and not (other.data == place).any()))
    if name in ELEMENTWISE and name not in _HIDE_NAN:
        return np.minimum(visibility, AS_NAN)
    return np.array([HIDDEN])
