"""Batches of ellipsoids, which hold the states that the runs from a cell may have. The last axis is for the batch."""

from typing import NamedTuple

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array

# A formula of up to some ten thousand operations errs by less than this share of the sum of its terms' sizes.
ROUNDING = 2.0**-38
# A matrix with up to 64 rows, whose entry (i, j) errs by 128 roundings of √(PᵢᵢPⱼⱼ), is below the one that has this
# share added to its diagonal.
MATRIX_ROUNDING = 2.0**-40
# No ellipsoid is thinner than this along a state, so that the squares of its widths do not underflow.
THINNEST = 1e-100


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijb,jb->ib", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    return np.einsum("ijb,jkb->ikb", left, right)


def inner(first: Array, second: Array) -> Array:
    return np.einsum("ib,ib->b", first, second)


def diagonal(matrices: Array) -> Array:
    """The diagonals, as a view that may be written to."""
    return np.einsum("iib->ib", matrices)


def lengths(metric: Array, vectors: Array) -> Array:
    """√(vᵀ·metric·v) for the vectors along the first axis. It is positive, and guides choices but bounds nothing."""
    weighted = (metric @ vectors.reshape(len(vectors), vectors[0].size)).reshape(vectors.shape)
    return np.sqrt(np.abs(np.einsum("i...,i...->...", vectors, weighted))) + THINNEST


def symmetric(packed: Array, n: int) -> Array:
    """The matrices H of quadratic forms dᵀHd, from the coefficients of their monomials."""
    return packed[monomials.times_variable(n, 1)] * (0.5 + 0.5 * np.eye(n))[:, :, None]


def quadratic_range(packed: Array, shapes: Array, extents: Array) -> tuple[Array, Array]:
    """Bounds on a quadratic form over each ellipsoid. `extents` bound the terms that the shape was summed from.

    dᵀHd is between 0 and the extreme eigenvalues of H·shape, which lie within √(n − 1) standard deviations of their
    mean.
    """
    n = len(shapes)
    H = symmetric(packed, n)
    both = product(H, shapes)
    mean, rounding = np.trace(both) / n, ROUNDING * np.square(inner(extents, times(np.abs(H), extents)))
    deviation = np.sqrt((n - 1) * (np.einsum("ijb,jib->b", both, both) / n - mean * mean + rounding))
    return np.minimum(mean - deviation, 0), np.maximum(mean + deviation, 0)


class Ellipsoids(NamedTuple):
    """The points centre + d for which a·d ≤ √(aᵀ·shape·a) in every direction a. No shape is ever inverted."""

    centres: Array
    shapes: Array

    @classmethod
    def around_boxes(cls, centres: Array, half_widths: Array) -> "Ellipsoids":
        """The ellipsoids through the corners, with room for a few roundings of the centres and the widths."""
        n = len(centres)
        shapes = np.zeros((n, *centres.shape))
        diagonal(shapes)[:] = n * np.square(half_widths + ROUNDING * (np.abs(centres) + half_widths) + THINNEST)
        return cls(centres, shapes)

    @property
    def extents(self) -> Array:
        """The half-widths of the boxes around them."""
        return np.sqrt(diagonal(self.shapes)) * (1 + ROUNDING)

    @property
    def corners(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each state, rounded outwards."""
        reach = self.extents + ROUNDING * np.abs(self.centres)
        return self.centres - reach, self.centres + reach

    def radii(self, metric: Array) -> Array:
        """The root of the sum of the squared semi-axes. It is positive, and guides choices but bounds nothing."""
        return np.sqrt(np.abs(metric.ravel() @ self.shapes.reshape(metric.size, -1))) + THINNEST

    def select(self, which: Array) -> "Ellipsoids":
        return Ellipsoids(self.centres.take(which, axis=-1), self.shapes.take(which, axis=-1))

    def leading(self, count: int) -> "Ellipsoids":
        """The projections on the first states."""
        return Ellipsoids(self.centres[:count], self.shapes[:count, :count])

    def mapped(self, matrices: Array, centres: Array) -> "Ellipsoids":
        """Ellipsoids that hold centres + matrices·d."""
        shapes = np.einsum("ikb,jkb->ijb", product(matrices, self.shapes), matrices)
        shapes = (shapes + shapes.transpose(1, 0, 2)) / 2
        diagonal(shapes)[:] += MATRIX_ROUNDING * np.square(times(np.abs(matrices), self.extents)) + THINNEST**2
        return Ellipsoids(centres, shapes)

    def widened(self, segments: Array, box: Array, metric: Array, least: float = 0.0) -> "Ellipsoids":
        """Ellipsoids that hold the sum of each of these, of any multiple up to ±1 of each segment, and of a box.

        By the Cauchy–Schwarz inequality, the sum of ellipsoids Pₖ is within (Σ ℓₖ)·Σ Pₖ/ℓₖ for any positive ℓ. Taking
        their radii for ℓ gives the least radius. `segments` is indexed by state, segment and ellipsoid. Raising
        the box's ℓ by the share `least` of the ellipsoid's gives a longer result, but keeps a thin one thin.
        """
        box = box + THINNEST
        own, of_segments = self.radii(metric), lengths(metric, segments)
        of_sides = box * np.sqrt(np.diag(metric))[:, None] + least / len(box) * own
        shapes = self.shapes / own + np.einsum("ikb,jkb->ijb", segments / of_segments, segments)
        diagonal(shapes)[:] += box * (box / of_sides)
        shapes *= own + of_segments.sum(axis=0) + of_sides.sum(axis=0)
        diagonal(shapes)[:] *= 1 + MATRIX_ROUNDING
        return Ellipsoids(self.centres, shapes)
