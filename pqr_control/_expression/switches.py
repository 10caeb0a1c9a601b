"""The places where a function may have a kink or a jump."""

from collections.abc import Iterator
from typing import NamedTuple

from . import graph
from .function import Function
from .graph import Expression


class Switches(NamedTuple):
    """Two functions of one argument, with an entry for each place at which a formula changes its branch.

    An entry of `branches` changes as the argument crosses a level set of that entry of `surfaces`.
    """

    branches: Function
    surfaces: Function


def switches_of(function: Function) -> Switches | None:
    """The switches of a function of one argument, or None if it shows none."""
    x = graph.variable(function.sizes[0])
    found = list(_switches(function.express(x)))
    if not found:
        return None
    return Switches(*(Function([x], graph.concatenate(parts)) for parts in zip(*found)))


def _switches(result: Expression) -> Iterator[tuple[Expression, Expression]]:
    for node in graph.in_order(result):
        match node.operation, node.operands:
            case "less" | "less_equal", (first, second):
                yield node, first - second
            case "minimum" | "maximum", (first, second):
                yield first < second, first - second
            case "floor" | "interval", (operand,):
                yield node, operand
            case "abs" | "arctan2", (operand, *_):
                yield operand < 0, operand
