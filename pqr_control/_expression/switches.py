"""Where a function may have a kink or a jump, and how much rounding its value carries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from . import graph
from .function import Function
from .graph import Expression
from .on_arrays import kernel
from .stepwise import step_values

_PIECEWISE_CONSTANT = frozenset(["less", "less_equal", "equal", "is_finite", "floor", "interval", "lookup"])
_NUDGE = 1e-8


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


@np.errstate(all="ignore")
def rounding_sizes(function: Function, point: Array) -> Array:
    """A first-order bound on the rounding error of each entry of the value, in units of the machine epsilon.

    The bound is large beside the value where terms cancel, as in 1 − cos x near 0.
    """
    values, rng = step_values(function, [point[:, None]]), np.random.default_rng(0)
    errors: list[Array] = []
    for step, value in zip(function.steps, values):
        error = np.zeros(value.shape) if step.operation in _PIECEWISE_CONSTANT else np.abs(value)
        if step.operation not in _PIECEWISE_CONSTANT:
            for place, operand in enumerate(step.operands):
                # Each operand's error is passed on by a difference. Uneven weights keep its entries from cancelling.
                nudged = [values[each] for each in step.operands]
                nudged[place] = nudged[place] + _NUDGE * errors[operand] * rng.uniform(0.5, 1.5, errors[operand].shape)
                error = error + np.abs(kernel(step)(*nudged) - value) / _NUDGE
        errors.append(np.nan_to_num(error, posinf=0))
    return errors[function.result][:, 0]
