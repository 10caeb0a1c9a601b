"""Taylor models of order 2: affine forms that keep their second-order terms, so that curvatures can cancel."""

from typing import Any

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array
from . import tangents
from .affine_forms import AffineForm, Argument
from .elementary import TaylorRule
from .ellipsoids import MATRIX_ROUNDING, ROUNDING, Ellipsoids, diagonal, inner, product, quadratic_range, symmetric


class SecondOrderForm(AffineForm):
    """An affine form on the unit ball, whose unknowns η are the products dᵢdⱼ."""

    __slots__ = ("_slack",)

    def __init__(self, shapes: Array, value: Array, slopes: Array, error: Array, size: Array) -> None:
        super().__init__(shapes, value, slopes, error, size)
        self._slack: Array | None = None

    @property
    def extents(self) -> Array:
        return diagonal(self.shapes)

    @property
    def stretched(self) -> Array:
        return self.slopes[: len(self.shapes)]

    @property
    def slack(self) -> Array:
        if self._slack is None:
            self._slack = self.error + frobenius_norm(self.slopes[len(self.shapes) :], len(self.shapes))
        return self._slack

    def through(self, function: TaylorRule) -> AffineForm:
        reach = self.reach
        straight = tangents.tangent(function, self.value, reach)
        if (found := tangents.parabola(function, self.value, reach)) is None:
            return self._along(straight)
        # The square of the distance from `value` is that of the term in d, and a little more.
        line, quadratic = found
        line = line._replace(error=line.error + np.abs(quadratic) * self.slack * (self.radius + reach))
        is_better = line.error < straight.error
        form = self._along(tangents.AffineBound(*(np.where(is_better, *pair) for pair in zip(line, straight))))
        quadratic, in_d = np.where(is_better, quadratic, 0), self.stretched
        form.slopes[len(in_d) :] += _packed(in_d[:, None] * (quadratic * in_d))
        return form.rounded(
            form.value, form.slopes, form.error, form.size + np.abs(quadratic) * len(in_d) * reach * reach
        )

    def plus_quadratic(self, packed: Array, forms: Argument) -> AffineForm:
        slopes, H = self.slopes.copy(), symmetric(packed, len(forms.in_d))
        slopes[len(self.shapes) :] += _packed(np.einsum("kib,kjb->ijb", forms.in_d, product(H, forms.in_d)))
        return self.rounded(self.value, slopes, self.error, self.size)

    def _second_order(self, other: AffineForm, slopes: Array) -> tuple[Any, Any]:
        slopes[len(self.shapes) :] += _packed(self.stretched[:, None] * other.stretched)
        return 0.0, 0.0


class UnitBall:
    """Coordinates in which each ellipsoid lies within the unit ball: its points are centre + factor·d."""

    def __init__(self, sets: Ellipsoids) -> None:
        self._sets, n = sets, len(sets.centres)
        # Cholesky's factor is exact for a matrix within a few roundings of this one, and so above the shape.
        remaining, self._factor = sets.shapes.copy(), np.zeros(sets.shapes.shape)
        diagonal(remaining)[:] *= 1 + MATRIX_ROUNDING
        for k in range(n):
            self._factor[k:, k] = column = remaining[k:, k] / np.sqrt(remaining[k, k])
            remaining[k + 1 :, k + 1 :] -= column[1:, None] * column[1:]

    def states(self) -> list[SecondOrderForm]:
        n, count = self._sets.centres.shape
        shapes, quadratics = (
            np.broadcast_to(np.eye(n)[:, :, None], (n, n, count)),
            np.zeros((monomials.count(n, 2), count)),
        )
        return [
            SecondOrderForm(
                shapes, centre, np.vstack([row, quadratics]), np.zeros(count), np.abs(centre) + np.abs(row).sum(axis=0)
            )
            for centre, row in zip(self._sets.centres, self._factor)
        ]

    def flattened(self, form: AffineForm, like: AffineForm) -> AffineForm:
        """The same function on the ellipsoids of `like`, with its terms of the second order in its error."""
        n = len(self._factor)
        low, high = quadratic_range(form.slopes[n:], form.shapes, form.extents)
        # Back substitution leaves a residual of a few roundings of these terms.
        slopes = form.slopes[:n].copy()
        for k in reversed(range(n)):
            slopes[k] = (slopes[k] - inner(slopes[k + 1 :], self._factor[k + 1 :, k])) / self._factor[k, k]
        terms = inner(np.abs(slopes), np.abs(self._factor).sum(axis=1))
        error = form.error + (high - low) / 2 + ROUNDING * terms
        return like.rounded(form.value + (high + low) / 2, slopes, error, form.size + terms + error)


def frobenius_norm(packed: Array, n: int) -> Array:
    """A bound on a quadratic form over the unit ball. Its coefficients lie along the last axis but one."""
    rows, columns = monomials.variables(n, 2)
    return np.sqrt(np.where(rows == columns, 1.0, 0.5) @ np.square(packed)) + 1e-125


def _packed(matrices: Array) -> Array:
    """The coefficients of the monomials in dᵀ·matrices·d."""
    rows, columns = monomials.variables(len(matrices), 2)
    packed = np.empty((len(rows), matrices.shape[-1]))
    for place, (i, j) in enumerate(zip(rows.tolist(), columns.tolist())):
        np.add(matrices[i, j], 0 if i == j else matrices[j, i], out=packed[place])
    return packed
