"""Slope enclosures: functions on a batch of cubes around the origin, with an error that vanishes there."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .elementary import TaylorRule
from .intervals import UNKNOWN, Interval, padded

Products = tuple[tuple[Interval, Interval, Interval], ...]


class Slopes:
    """A function that is r + s·y at each y in the cube |yⱼ| ≤ radius, for some r in `at_origin` and s in `slopes`.

    `at_origin` has an entry for each cube, and `slopes` a row for each variable too. If there are `products`,
    the function is also r + Σ w·(a·y)(b·y), with each w, a and b in the intervals of one of them.
    """

    __slots__ = ("_bounds", "at_origin", "products", "radii", "slopes")
    __array_ufunc__ = None

    def __init__(self, radii: Array, at_origin: Interval, slopes: Interval, products: Products = ()) -> None:
        self.radii, self.at_origin, self.slopes, self.products = radii, at_origin, slopes, products
        self._bounds: Interval | None = None

    @property
    def bounds(self) -> Interval:
        """Bounds on the function. They hold its value at the origin too, and so the whole way between the two."""
        if self._bounds is None:
            steepest = self.slopes.magnitude.sum(axis=0)
            reach = np.where(steepest == 0, 0, padded(steepest * self.radii))
            self._bounds = self.at_origin + Interval(-reach, reach)
        return self._bounds

    def constant(self, value: Interval) -> "Slopes":
        return Slopes(self.radii, value + np.zeros(len(self.radii)), Interval(np.zeros(self.slopes.low.shape)))

    def __neg__(self) -> "Slopes":
        return Slopes(self.radii, -self.at_origin, -self.slopes)

    def __add__(self, other: Any) -> "Slopes":
        if isinstance(other, Interval):
            return Slopes(self.radii, self.at_origin + other, self.slopes, self.products)
        products = self.products + other.products if self.products and other.products else ()
        return Slopes(self.radii, self.at_origin + other.at_origin, self.slopes + other.slopes, products)

    def __sub__(self, other: Any) -> "Slopes":
        return self + -other

    def __mul__(self, other: Any) -> "Slopes":
        if isinstance(other, Interval):
            products = tuple((weight * other, a, b) for weight, a, b in self.products)
            return Slopes(self.radii, self.at_origin * other, self.slopes * other, products)
        both_vanish = self._vanishes & other._vanishes
        products = ((Interval(1).only_if(both_vanish), self.slopes, other.slopes),) if both_vanish.any() else ()
        slopes = self.slopes * other.bounds + self.at_origin * other.slopes
        return Slopes(self.radii, self.at_origin * other.at_origin, slopes, products)

    __radd__ = __add__
    __rmul__ = __mul__

    def bounds_over(self, divisor: "Slopes") -> Interval:
        """Bounds on the ratio of two quadratic forms, such as two costs. The divisor may be next to zero at y = 0."""
        if not (self.products and divisor.products):
            return UNKNOWN
        # The divisor need be definite only in the variables that it has.
        forms = divisor._form
        is_absent = (forms.magnitude[..., 0] + forms.magnitude[..., 0].T == 0).all(axis=0)
        if is_absent.all():
            return UNKNOWN
        is_outside = is_absent[:, None] | is_absent
        stays_absent, forms = (forms.magnitude[is_outside] == 0).all(axis=0), forms[np.ix_(~is_absent, ~is_absent)]
        least = {}  # The divisor is often the same on every cube.
        keys = [forms.low[..., cube].tobytes() + forms.high[..., cube].tobytes() for cube in range(len(self.radii))]
        for cube, key in enumerate(keys):
            if key not in least:
                least[key] = least_of_form(forms[..., cube])
        floors = np.array([least[key] for key in keys])

        def over_root(slopes: Interval) -> Array:
            """A bound on slopes·y over the root of the divisor."""
            sizes = slopes.magnitude
            of_absent = sizes[is_absent].sum(axis=0) * self.radii / np.sqrt(divisor.at_origin.low)
            return padded(sizes[~is_absent].sum(axis=0) / np.sqrt(floors) + of_absent)

        most = padded(sum(weight.magnitude * over_root(a) * over_root(b) for weight, a, b in self.products))
        is_valid = (floors > 0) & stays_absent & (divisor.at_origin.low > 0) & self._vanishes
        return Interval(-most, most).only_if(is_valid)

    @property
    def _vanishes(self) -> Array:
        return self.at_origin.magnitude == 0

    @property
    def _form(self) -> Interval:
        """[i, j, cube]: the matrix of the quadratic form that the products add up to."""
        return sum((a[:, None] * b[None] * weight for weight, a, b in self.products), Interval(0))

    def through(self, function: TaylorRule) -> "Slopes":
        """A smooth function of this one, by the mean value theorem."""
        value, derivative = function(self.bounds, 1)
        return Slopes(self.radii, function(self.at_origin, 0)[0], self.slopes * derivative.only_if(value.is_finite))

    def positive_part(self) -> "Slopes":
        """max(x, 0), whose slope is between 0 and 1."""
        return Slopes(self.radii, self.at_origin.positive_part(), self.slopes * Interval(0, 1))

    def where(self, is_chosen: Array, other: "Slopes") -> "Slopes":
        return Slopes(
            self.radii, self.at_origin.where(is_chosen, other.at_origin), self.slopes.where(is_chosen, other.slopes)
        )

    def hull(self, other: "Slopes") -> "Slopes":
        return Slopes(self.radii, self.at_origin.hull(other.at_origin), self.slopes.hull(other.slopes))


def least_of_form(matrix: Interval) -> float:
    """A lower bound on yᵀMy/yᵀy for every M in the intervals, which is positive only if that could be shown."""
    middle = matrix.middle
    if not np.isfinite(middle).all():
        return 0.0
    strengths, axes = np.linalg.eigh(middle / 2 + middle.T / 2)
    if not strengths[0] > 0:
        return 0.0
    # The symmetric part is least·I + FFᵀ + a remainder, whose norm is at most its largest row sum.
    factor = Interval(axes * np.sqrt(strengths - strengths[0]))
    remainder = (matrix + matrix.T) / 2 - strengths[0] * np.eye(len(axes)) - factor @ factor.T
    return float((Interval(strengths[0]) - padded(remainder.magnitude.sum(axis=1).max())).low)
