"""Packed forms, restated in plainer operations for the back ends that need to see inside them."""

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from . import graph
from .graph import Expression


def express_jacobian(callee: MappedSeries | SeparateParts, x: Expression) -> Expression:
    """The Jacobian of the packed forms at x, row by row."""
    if isinstance(callee, SeparateParts):
        return graph.concatenate(_jacobians(callee.parts, x))
    jacobian = sum(_jacobians(callee.direct, x), graph.constant(np.zeros(callee.nrows * x.size)))
    if not callee.mapped:
        return jacobian
    in_z = sum(_jacobians(callee.mapped, callee.to_z @ x), graph.constant(0))
    return jacobian + graph.matmul(in_z, graph.constant(callee.to_z), callee.nrows)


def _jacobians(series: Series, x: Expression) -> list[Expression]:
    return [_form(np.vstack(list(forms.gradient(part, x.size, d))), d - 1, x) for d, part in series.items()]


def _form(part: Array, degree: int, x: Expression) -> Expression:
    if degree == 0:
        return graph.constant(part)
    return part @ x if degree == 1 else graph.call(SeparateParts({degree: part}, x.size), x)
