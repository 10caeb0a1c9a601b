"""Crude bounds on the values of a formula, whatever its variables. Rounding is left out, so they prove nothing."""

from collections.abc import Sequence

import numpy as np

from .._algebra.arrays import Array
from .graph import Expression


@np.errstate(all="ignore")
def crude_ranges(nodes: Sequence[Expression]) -> dict[int, Array]:
    """The lowest and highest values (2, size) of each node, by its id. Each node must come after its operands."""
    ranges: dict[int, Array] = {}
    for node in nodes:
        bounds = np.broadcast_to(_range(node, [ranges[id(operand)] for operand in node.operands]), (2, node.size))
        ranges[id(node)] = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    return ranges


def _range(node: Expression, operands: list[Array]) -> Array:
    match node.operation, operands:
        case "constant", _:
            return node.data
        case "sin" | "cos", _:
            return np.array([[-1.0], [1.0]])
        case "take", [vector]:
            return vector[:, node.data]
        case "concatenate", _:
            return np.hstack(operands)
        case "negative", [only]:
            return -only[::-1]
        case "add", [first, second]:
            return first + second
        case "subtract", [first, second]:
            return first - second[::-1]
        case "multiply", [first, second]:
            corners = first[:, None] * second
            lowest, highest = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
            return np.array([np.maximum(lowest, 0) if node.operands[0] is node.operands[1] else lowest, highest])
    return np.array(np.nan)
