"""Arrays of intervals, rounded outwards."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array

# Twice the largest relative error of one operation. So k operations in a row err by less than k·EPS.
EPS = 2.0**-52
# More than underflow can lose in one step of a proof.
TINY = 1e-250


def padded(bound: Any) -> Any:
    """Make up for the rounding of a bound itself, which took up to a million sums and products of positive numbers."""
    return bound * (1 + 2.0**-30) + TINY


class Interval:
    """Real numbers between `low` and `high`. Sums that are exact stay so, and so do products with 0 and ±1.

    That is how a plant is seen to be exactly in equilibrium, and how truth values survive arithmetic.
    """

    __slots__ = ("high", "low")
    __array_ufunc__ = None  # so that an array on the left leaves the operation to us

    def __init__(self, low: Any, high: Any = None) -> None:
        self.low = np.asarray(low, float)
        self.high = self.low if high is None else np.asarray(high, float)

    @classmethod
    def around(cls, middle: Any, radius: Any) -> "Interval":
        return cls(middle) + cls(-radius, radius)

    @property
    def bounds(self) -> "Interval":
        """The interval itself. Every kind of enclosure has `bounds`."""
        return self

    @property
    def middle(self) -> Array:
        return self.low / 2 + self.high / 2

    @property
    def radius(self) -> Array:
        """A distance from `middle` that reaches both ends."""
        middle = self.middle
        return np.maximum(self.high - middle, middle - self.low) * (1 + 2 * EPS)

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def is_finite(self) -> Array:
        return np.isfinite(self.low) & np.isfinite(self.high)

    @property
    def T(self) -> "Interval":
        return Interval(self.low.T, self.high.T)

    def __getitem__(self, which: Any) -> "Interval":
        return Interval(self.low[which], self.high[which])

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> "Interval":
        if isinstance(other, int | float | np.ndarray):
            other = Interval(other)
        if not isinstance(other, Interval):
            return NotImplemented
        return Interval(-_sum_rounded_up(-self.low, -other.low), _sum_rounded_up(self.high, other.high))

    def __sub__(self, other: Any) -> "Interval":
        return self + -other

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __mul__(self, other: Any) -> "Interval":
        if isinstance(other, int | float | np.ndarray):
            other = Interval(other)
        if not isinstance(other, Interval):
            return NotImplemented
        a, b, c, d = self.low * other.low, self.low * other.high, self.high * other.low, self.high * other.high
        low = np.minimum(np.minimum(a, b), np.minimum(c, d))
        high = np.maximum(np.maximum(a, b), np.maximum(c, d))
        is_exact = _has_trivial_ends(self) | _has_trivial_ends(other)
        return Interval(low, high).where(is_exact, outwards(low, high))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Interval":
        return self * (other if isinstance(other, Interval) else Interval(other)).reciprocal()

    def __matmul__(self, other: "Interval") -> "Interval":
        """The matrix product, which holds in whatever order the library adds the terms up."""
        ours, theirs = self.middle, other.middle
        their_radius = other.radius + (ours.shape[-1] + 1) * EPS * np.abs(theirs) + TINY
        radius = np.abs(ours) @ their_radius + self.radius @ other.magnitude
        return Interval.around(ours @ theirs, padded(radius))

    def reciprocal(self) -> "Interval":
        return outwards(1 / self.high, 1 / self.low).only_if((self.low > 0) | (self.high < 0))

    def square(self) -> "Interval":
        product = self * self
        return Interval(np.maximum(product.low, 0), product.high)

    def where(self, is_chosen: Any, other: "Interval") -> "Interval":
        """The intervals of `self` where they are chosen, and of `other` elsewhere."""
        return Interval(np.where(is_chosen, self.low, other.low), np.where(is_chosen, self.high, other.high))

    def only_if(self, is_valid: Any) -> "Interval":
        return self.where(is_valid, UNKNOWN)

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def positive_part(self) -> "Interval":
        """max(x, 0)."""
        return Interval(np.maximum(self.low, 0), np.maximum(self.high, 0))


UNKNOWN = Interval(np.nan)
# What a law reads for a state that the design leaves out, which is assumed to stay finite. Zero times this is zero.
ANY_NUMBER = Interval(-1e300, 1e300)


def outwards(low: Any, high: Any) -> Interval:
    """The interval for two ends that were each rounded once."""
    return Interval(np.nextafter(low, -np.inf), np.nextafter(high, np.inf))


def _sum_rounded_up(a: Array, b: Array) -> Array:
    # Knuth's two-sum gives the error of a sum exactly.
    total = a + b
    share_of_b = total - a
    error = (a - (total - share_of_b)) + (b - share_of_b)
    return np.where(error <= 0, total, np.nextafter(total, np.inf))


def _has_trivial_ends(x: Interval) -> Array:
    return (x.low == np.sign(x.low)) & (x.high == np.sign(x.high))
