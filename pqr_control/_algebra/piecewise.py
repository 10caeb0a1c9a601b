"""A function of time that is a polynomial from each knot to the next, and constant beyond the last."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    knots: Array
    # [knot, power of the share of the way to the next knot, entry]. The last knot has only a constant.
    coefficients: Array

    @classmethod
    def from_slopes(cls, knots: Array, values: Array, leaving: Array, arriving: Array) -> "Piecewise":
        """The cubic through these columns, with the slopes at which each piece leaves one and arrives at the next."""
        change, first, last = np.diff(values), leaving * np.diff(knots), arriving * np.diff(knots)
        higher = np.array([first, 3 * change - 2 * first - last, first + last - 2 * change])
        return cls(knots, np.concatenate([values[None], np.pad(higher, [(0, 0), (0, 0), (0, 1)])]).transpose(2, 0, 1))

    @property
    def size(self) -> int:
        return self.coefficients.shape[2]

    @property
    def lengths(self) -> Array:
        """The time from each knot to the next. That after the last is of no account."""
        return np.diff(self.knots, append=2 * self.knots[-1] - self.knots[0])

    def __call__(self, t: Array) -> Array:
        """A column for each time. Before the first knot it has the value there."""
        pieces = np.maximum(np.searchsorted(self.knots, t, side="right") - 1, 0)
        return self.within(pieces, np.clip((t - self.knots[pieces]) / self.lengths[pieces], 0, 1))

    def within(self, pieces: Array, shares: Array) -> Array:
        """A column for each of these pieces, at these shares of the way along them."""
        powers = np.power.outer(shares, np.arange(self.coefficients.shape[1]))
        return np.einsum("kpi,kp->ik", self.coefficients[pieces], powers)
