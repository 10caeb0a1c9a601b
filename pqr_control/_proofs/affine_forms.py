"""Functions on a batch of ellipsoids, each as a tangent plane and a bound on what that leaves out.

These are Taylor models of the first order. They serve where millions of sets must be advanced along the loop.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from . import basis, tangents
from .elementary import TaylorRule
from .ellipsoids import MATRIX_ROUNDING, ROUNDING, Ellipsoids, diagonal, inner, quadratic_range, times
from .intervals import TINY, Interval

# More than the root of a sum of squares can lose by underflow.
_ROOT_OF_TINY = 1e-125


class AffineForm:
    """A function that is within `error` of value + slopes·[d; η], at each point centre + d of an ellipsoid.

    The η, if there are any, are unknowns in [−1, 1] that several forms share. `size` bounds the sum of the sizes of all
    the terms, so that each operation can add its own rounding to the error at little cost.
    """

    __slots__ = ("_radius", "_stretched", "error", "shapes", "size", "slopes", "value")
    __array_ufunc__ = None

    def __init__(self, shapes: Array, value: Array, slopes: Array, error: Array, size: Array) -> None:
        self.shapes, self.value, self.slopes, self.error, self.size = shapes, value, slopes, error, size
        self._stretched: Array | None = None
        self._radius: Array | None = None

    @classmethod
    def of_states(cls, sets: Ellipsoids) -> list[Self]:
        n, count = sets.centres.shape
        # With this margin, aᵀ·shape·a as it is computed is above the true one.
        shapes = sets.shapes.copy()
        diagonal(shapes)[:] *= 1 + MATRIX_ROUNDING
        axes, sizes = np.repeat(np.eye(n)[:, :, None], count, axis=2), np.abs(sets.centres) + sets.extents
        return [cls(shapes, sets.centres[j], axes[j], np.zeros(count), sizes[j]) for j in range(n)]

    @property
    def extents(self) -> Array:
        """Bounds on the entries of d."""
        return np.sqrt(diagonal(self.shapes))

    @property
    def stretched(self) -> Array:
        """The shape times the slopes in d."""
        if self._stretched is None:
            self._stretched = times(self.shapes, self.slopes[: len(self.shapes)])
        return self._stretched

    @property
    def radius(self) -> Array:
        """A bound on the term in d."""
        if self._radius is None:
            self._radius = np.sqrt(inner(self.stretched, self.slopes[: len(self.shapes)])) + _ROOT_OF_TINY
        return self._radius

    @property
    def slack(self) -> Array:
        """A bound on the terms in η and the error together."""
        n = len(self.shapes)
        return self.error if len(self.slopes) == n else self.error + np.abs(self.slopes[n:]).sum(axis=0)

    @property
    def reach(self) -> Array:
        """A bound on the function's distance from `value`, with room for the rounding of value ± reach."""
        return self.radius + self.slack + ROUNDING * self.size

    @property
    def bounds(self) -> Interval:
        reach = self.reach
        return Interval(self.value - reach, self.value + reach)

    def constant(self, value: Interval) -> "AffineForm":
        zeros = np.zeros(len(self.value))
        return self.rounded(value.middle + zeros, np.zeros(self.slopes.shape), value.radius, value.magnitude + zeros)

    def rounded(self, value: Array, slopes: Array, error: Any, size: Array) -> "AffineForm":
        """The result of an operation on the same ellipsoids, with its rounding added to the error."""
        return type(self)(self.shapes, value, slopes, error + (ROUNDING * size + TINY), size)

    def measured(self) -> "AffineForm":
        """The same form with its `size` worked out anew. A size that is only passed on grows where terms cancel."""
        sizes, n = np.abs(self.slopes), len(self.shapes)
        size = np.abs(self.value) + inner(sizes[:n], self.extents) + sizes[n:].sum(axis=0) + self.error
        return type(self)(self.shapes, self.value, self.slopes, self.error, size)

    def with_unknowns(self, count: int) -> "AffineForm":
        """The same function, with room for this many η."""
        slopes = np.concatenate([self.slopes, np.zeros((count, len(self.value)))])
        return type(self)(self.shapes, self.value, slopes, self.error, self.size)

    def with_error_as(self, unknown: int) -> "AffineForm":
        """The same function, whose error has become one of the η. No other form may have that one yet."""
        slopes = self.slopes.copy()
        slopes[len(self.shapes) + unknown] = self.error
        return AffineForm(self.shapes, self.value, slopes, 0 * self.error, self.size + self.error)

    def __neg__(self) -> "AffineForm":
        return type(self)(self.shapes, -self.value, -self.slopes, self.error, self.size)

    def __add__(self, other: Any) -> "AffineForm":
        if not isinstance(other, Interval):
            error, size = self.error + other.error, self.size + other.size
            return self.rounded(self.value + other.value, self.slopes + other.slopes, error, size)
        middle, radius, magnitude = _parts(other)
        form = self.rounded(self.value + middle, self.slopes, self.error + radius, self.size + magnitude)
        form._stretched, form._radius = self._stretched, self._radius
        return form

    def __sub__(self, other: Any) -> "AffineForm":
        return self + -other

    def __mul__(self, other: Any) -> "AffineForm":
        if isinstance(other, Interval):
            middle, radius, magnitude = _parts(other)
            error = self.error * magnitude
            if other.low is not other.high:
                error += radius * (np.abs(self.value) + self.reach)
            return self.rounded(self.value * middle, self.slopes * middle, error, self.size * magnitude)
        ours, theirs = self.slack, other.slack
        error = self.radius * theirs + ours * (other.radius + theirs)
        error += np.abs(self.value) * other.error + np.abs(other.value) * self.error
        slopes = self.slopes * other.value
        slopes += other.slopes * self.value
        shift, remainder = self._second_order(other, slopes)
        return self.rounded(self.value * other.value + shift, slopes, error + remainder, self.size * other.size)

    __radd__ = __add__
    __rmul__ = __mul__

    @staticmethod
    def linear(matrix: Array, forms: "Sequence[AffineForm]") -> "list[AffineForm]":
        """A matrix of floats times a vector of forms."""
        first, weights = forms[0], np.abs(matrix)
        values, sizes = matrix @ [form.value for form in forms], weights @ [form.size for form in forms]
        slopes = (matrix @ [form.slopes.ravel() for form in forms]).reshape(-1, *first.slopes.shape)
        errors = weights @ [form.error for form in forms] + (ROUNDING * sizes + TINY)
        return [type(first)(first.shapes, *row) for row in zip(values, slopes, errors, sizes)]

    def through(self, function: TaylorRule) -> "AffineForm":
        return self._along(tangents.tangent(function, self.value, self.reach))

    def positive_part(self) -> "AffineForm":
        return self._along(tangents.of_positive_part(self.value, self.reach))

    def where(self, is_chosen: Array, other: "AffineForm") -> "AffineForm":
        fields = ((form.value, form.slopes, form.error, form.size) for form in (self, other))
        return type(self)(self.shapes, *(np.where(is_chosen, ours, theirs) for ours, theirs in zip(*fields)))

    def hull(self, other: "AffineForm") -> "AffineForm":
        """A form that holds both, and all that is between them."""
        size = self.size + other.size
        gap = self.rounded(self.value - other.value, self.slopes - other.slopes, 0.0, size)
        error = np.maximum(self.error, other.error) + (np.abs(gap.value) + gap.reach) / 2
        return self.rounded((self.value + other.value) / 2, (self.slopes + other.slopes) / 2, error, size + error)

    def plus_quadratic(self, packed: Array, forms: "Argument") -> "AffineForm":
        """This form plus a quadratic form in the terms in d of some others. Its `size` must allow for that already."""
        low, high = quadratic_range(packed, forms.shapes, forms.spreads)
        half_gap = (high - low) / 2
        return self.rounded(self.value + (high + low) / 2, self.slopes, self.error + half_gap, self.size + half_gap)

    def _second_order(self, other: "AffineForm", slopes: Array) -> tuple[Any, Any]:
        """The middle and the radius of that part of the product of the terms in d which is not added to `slopes`."""
        # On an ellipsoid P, (a·d)(b·d) is within ½√(aᵀPa·bᵀPb) of ½aᵀPb. So a square is never negative.
        return inner(self.stretched, other.slopes[: len(self.shapes)]) / 2, self.radius * other.radius / 2

    def _along(self, line: tangents.AffineBound) -> "AffineForm":
        steepness = np.abs(line.slope)
        size = np.abs(line.value) + steepness * self.size + line.error
        return self.rounded(line.value, self.slopes * line.slope, line.error + steepness * self.error, size)


class Argument:
    """A vector of affine forms, with all that the polynomials in it share."""

    def __init__(self, forms: Sequence[AffineForm], degree: int) -> None:
        self.forms, self.slopes = forms, np.array([form.slopes for form in forms])
        self.errors, self.slacks = np.array([form.error for form in forms]), np.array([form.slack for form in forms])
        self.reaches = np.array([form.reach for form in forms])
        self.in_d = self.slopes[:, : len(forms[0].shapes)]
        # The ellipsoids that the terms in d fill, and bounds on the terms that those were summed from.
        self.shapes = np.einsum("ikb,jkb->ijb", np.array([form.stretched for form in forms]), self.in_d)
        self.spreads = times(np.abs(self.in_d), forms[0].extents)
        self.monomials = basis.values(np.array([form.value for form in forms]), degree)
        self.monomials_of_reaches = basis.values(self.reaches, degree)
        self.monomials_of_sizes = basis.values(np.array([form.size for form in forms]), degree)


def _parts(number: Interval) -> tuple[Any, Any, Any]:
    """The middle, the radius and the magnitude. Most numbers in a formula are exact, and need no arithmetic."""
    if number.low is number.high:
        return number.low, 0.0, np.abs(number.low)
    return number.middle, number.radius, number.magnitude
