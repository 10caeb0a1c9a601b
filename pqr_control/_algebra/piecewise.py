"""A function of time that is a polynomial from each knot to the next, and constant beyond the last."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.interpolate

from .arrays import Array


def hermite(start: Any, change: Any, first: Any, last: Any, s: Any) -> Any:
    """The cubic in s that goes from `start` at 0 by `change` to 1, with the slopes `first` and `last` at those ends.

    It is plain arithmetic, and so serves for arrays and for formulas.
    """
    return start + s * change + s * (1 - s) * ((1 - s) * (first - change) - s * (last - change))


def higher_coefficients(change: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The coefficients of s² and s³ in that cubic."""
    return 3 * change - 2 * first - last, first + last - 2 * change


@dataclass(frozen=True, eq=False)
class Piecewise:
    knots: Array
    # [knot, power of the share of the way to the next knot, entry]. The last knot has only a constant.
    coefficients: Array

    @classmethod
    def from_slopes(cls, knots: Array, values: Array, leaving: Array, arriving: Array) -> "Piecewise":
        """The cubic through these columns, with the slopes at which each piece leaves one and arrives at the next."""
        change, first, last = np.diff(values), leaving * np.diff(knots), arriving * np.diff(knots)
        higher = np.array([first, *higher_coefficients(change, first, last)])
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


def through(times: Array, states: Array, rates: tuple[Array, Array] | None = None) -> Piecewise:
    """The cubic through the states, with the plant's rates at the ends of each piece where those fit the samples.

    A stiff plant's do not, since a slight error in a fast state gives it a huge rate.
    """
    smooth, chords = shape_keeping_slopes(times, states), np.abs(np.diff(states) / np.diff(times))
    ends, padded = [smooth[:, :-1], smooth[:, 1:]], np.pad(chords, [(0, 0), (1, 1)])
    if rates is not None:
        allowed = 3 * np.max([padded[:, :-2], chords, padded[:, 2:]], axis=0)
        ends = [np.where(np.abs(rate - end) <= allowed, rate, end) for rate, end in zip(rates, ends)]
    return Piecewise.from_slopes(times, states, *ends)


def shape_keeping_slopes(times: Array, rows: Array) -> Array:
    """PCHIP slopes at the samples. That cubic does not overshoot, so a saturated input stays within its limit."""
    with np.errstate(over="ignore"):
        return scipy.interpolate.PchipInterpolator(times, rows, axis=1)(times, 1)
