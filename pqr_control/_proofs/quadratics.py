"""Lower bounds on a batch of boxes, from quadratics that lie below a function."""

from typing import NamedTuple

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array
from . import basis
from .intervals import EPS, padded
from .taylor_models import TaylorModel

_SWEEPS = 4
# The search for a multiplier goes up or down by each of these factors in turn.
_MULTIPLIER_STEPS = (4.0, 2.5, 1.6, 1.25, 1.12, 1.0)


class Lowest(NamedTuple):
    """For each box, a bound that is proved or −inf, and a guess at the δ where the least value is."""

    bound: Array
    place: Array


class Quadratic(NamedTuple):
    """constant + gradient·δ + δᵀ·matrix·δ, on δ ∈ [−1, 1]ⁿ. The last axis is for the boxes."""

    constant: Array
    gradient: Array
    matrix: Array

    @classmethod
    def below(cls, model: TaylorModel) -> "Quadratic":
        """A quadratic below the model, by enough to cover the rounding here and that of one `plus`."""
        n, degree = model.n, max(model.degree, 2)
        # Chebyshev's terms are bounded by 1 as monomials are, and leave less beyond the second degree.
        terms = basis.to_chebyshev(n, degree)[:, : len(model.coefficients)] @ model.coefficients
        left_out = np.abs(terms[basis.length(n, 2) :]).sum(axis=0)
        rounding = 4 * (len(terms) + n + 4) * EPS * (model.size + model.error)

        # T₂(δ) is 2δ² − 1, and the coefficient of a mixed term is shared between two entries.
        second = terms[basis.block(n, 2)][monomials.times_variable(n, 1)]
        constant = terms[0] - np.trace(second) - padded(left_out + model.error + rounding)
        return cls(constant, terms[1 : n + 1], second * (0.5 + 1.5 * np.eye(n))[:, :, None])

    def select(self, which: Array) -> "Quadratic":
        return Quadratic(*(field.take(which, axis=-1) for field in self))

    def plus(self, weights: Array, other: "Quadratic") -> "Quadratic":
        return Quadratic(*(ours + weights * theirs for ours, theirs in zip(self, other)))

    def at(self, place: Array) -> Array:
        return self.constant + ((self.gradient + (self.matrix * place).sum(axis=1)) * place).sum(axis=0)

    @property
    def variation(self) -> Array:
        return np.abs(self.gradient).sum(axis=0) + np.abs(self.matrix).sum(axis=(0, 1))

    def lowest(self) -> Lowest:
        """A lower bound on each box.

        For any L and w, δᵀLLᵀδ ≥ 2wᵀLᵀδ − wᵀw, and the part of the matrix that LLᵀ misses is bounded term by term.

        So L and w need only be good guesses: a Cholesky factor, and Lᵀ times the minimiser.
        """
        n = len(self.gradient)
        factor = _convex_factor(self.matrix)
        convex = np.einsum("ikb,jkb->ijb", factor, factor)
        place = _descend(self.gradient, convex)
        w = np.einsum("ikb,ib->kb", factor, place)
        tangent = self.gradient + 2 * np.einsum("ikb,kb->ib", factor, w)

        missed, diagonal = self.matrix - convex, np.arange(n)
        missed[diagonal, diagonal] = np.minimum(missed[diagonal, diagonal], 0)
        loss = (w * w).sum(axis=0) + np.abs(tangent).sum(axis=0) + np.abs(missed).sum(axis=(0, 1))
        sizes = np.abs(self.constant) + self.variation + np.square(np.abs(factor).sum(axis=0) + np.abs(w)).sum(axis=0)
        bound = self.constant - loss - padded((n + 3) ** 2 * EPS * sizes)
        return Lowest(np.where(np.isfinite(bound), bound, -np.inf), place)


def lowest_where_failing(value: Quadratic, margin: Quadratic) -> Lowest:
    """A bound on `value` over the points at which `margin` ≤ 0. There, value ≥ value + λ·margin for any λ ≥ 0."""
    multipliers = value.variation / margin.variation
    best = Lowest(np.full(len(multipliers), -np.inf), np.zeros(value.gradient.shape))
    for step in _MULTIPLIER_STEPS:
        found = value.plus(multipliers, margin).lowest()
        is_better = found.bound > best.bound
        best = Lowest(np.maximum(found.bound, best.bound), np.where(is_better, found.place, best.place))
        multipliers = multipliers * np.where(margin.at(found.place) > 0, step, 1 / step)
    return best


def _convex_factor(matrix: Array) -> Array:
    """The Cholesky factor, with a pivot raised wherever the matrix shows that it is not definite."""
    n = len(matrix)
    remaining, factor = matrix.copy(), np.zeros(matrix.shape)
    for k in range(n):
        column, later = np.abs(remaining[k + 1 :, k]), np.arange(k + 1, n)
        needed = column * column / (np.maximum(remaining[later, later], column) + 1e-300)
        root = np.sqrt(np.maximum(remaining[k, k], needed.max(axis=0, initial=1e-300)))
        factor[k, k], factor[k + 1 :, k] = root, remaining[k + 1 :, k] / root
        remaining[k + 1 :, k + 1 :] -= factor[k + 1 :, k, None] * factor[k + 1 :, k]
    return factor


def _descend(gradient: Array, matrix: Array) -> Array:
    """A point near the minimiser of a convex quadratic on the box, found one coordinate at a time."""
    place, half_slope = np.zeros(gradient.shape), gradient / 2
    for _ in range(_SWEEPS):
        for j, row in enumerate(matrix):
            moved = np.minimum(np.maximum(place[j] - half_slope[j] / row[j], -1), 1)
            half_slope += row * (moved - place[j])
            place[j] = moved
    return np.nan_to_num(place)
