"""Blocks of packed forms, restated in plainer operations for the back ends that need to see inside them."""

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from . import graph
from .graph import Expression


def express_jacobian(block: MappedSeries | SeparateParts, x: Expression) -> Expression:
    """The Jacobian of the packed forms at x, row by row."""
    if isinstance(block, SeparateParts):
        return graph.concatenate(_jacobians(block.parts, x))
    jacobian = sum(_jacobians(block.direct, x), graph.constant(np.zeros(block.nrows * x.size)))
    if not block.mapped:
        return jacobian
    in_z = sum(_jacobians(block.mapped, block.to_z @ x), graph.constant(0))
    return jacobian + graph.matmul(in_z, graph.constant(block.to_z), block.nrows)


def _jacobians(series: Series, x: Expression) -> list[Expression]:
    return [_form(np.vstack(list(forms.gradient(part, x.size, d))), d - 1, x) for d, part in series.items()]


def _form(part: Array, degree: int, x: Expression) -> Expression:
    if degree == 0:
        return graph.constant(part)
    return part @ x if degree == 1 else graph.call(SeparateParts({degree: part}, x.size), x)
