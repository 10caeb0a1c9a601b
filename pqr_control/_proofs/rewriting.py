"""Formulas restated with the same values, in forms that have better enclosures."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries, SeparateParts
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, is_constant
from .._expression.steps import rebuild


@dataclass(frozen=True)
class Clamp:
    """A number clipped to [0, most], with 0 for NaN. So it has bounds even where nothing is known of the number."""

    most: float
    nrows = nvariables = 1

    def __call__(self, x: Array) -> Array:
        return np.where(x > 0, np.minimum(x, self.most), 0)

    def jacobian(self, x: Array) -> Array:
        return ((x > 0) & (x < self.most)).astype(float)[None]


def rewritten(function: Function, joins_series: bool = False) -> Function:
    """The same function. With `joins_series`, forms in a linear map of a vector become series of that vector."""
    variables = [graph.variable(size) for size in function.sizes]
    values = list(variables)
    for step in function.steps[len(variables) :]:
        value = _with_clamp(rebuild(step, [values[operand] for operand in step.operands]))
        values.append(_as_series(value) if joins_series else value)
    return Function(variables, values[function.result])


def _with_clamp(value: Expression) -> Expression:
    """A `Clamp` in the place of where(0 < a, minimum(a, most), 0)."""
    if value.operation != "where" or value.size != 1:
        return value
    condition, chosen, otherwise = value.operands
    if (condition.operation, chosen.operation) != ("less", "minimum") or not is_constant(otherwise, 0):
        return value
    (zero, tested), (number, most) = condition.operands, chosen.operands
    if is_constant(zero, 0) and tested is number and is_constant(most) and 0 <= most.data[0] < np.inf:
        return graph.call(Clamp(float(most.data[0])), number)
    return value


def _as_series(value: Expression) -> Expression:
    if not (isinstance(value.data, SeparateParts) and value.operands[0].operation == "linear"):
        return value
    to_z, [vector] = value.operands[0].data, value.operands[0].operands
    if not isinstance(to_z, np.ndarray):
        return value
    return graph.concatenate(
        graph.call(MappedSeries({}, {degree: part}, to_z, len(part)), vector)
        for degree, part in value.data.parts.items()
    )
