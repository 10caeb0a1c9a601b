"""Slope enclosures: functions on a batch of cubes around the origin, with an error that vanishes there."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .elementary import TaylorRule
from .intervals import Interval, padded


class Slopes:
    """A function that is r + s·y at each y in the cube |yⱼ| ≤ radius, for some r in `at_origin` and s in `slopes`.

    `at_origin` has an entry for each cube, and `slopes` a row for each variable too.
    """

    __slots__ = ("_bounds", "at_origin", "radii", "slopes")
    __array_ufunc__ = None

    def __init__(self, radii: Array, at_origin: Interval, slopes: Interval) -> None:
        self.radii, self.at_origin, self.slopes = radii, at_origin, slopes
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
            return Slopes(self.radii, self.at_origin + other, self.slopes)
        return Slopes(self.radii, self.at_origin + other.at_origin, self.slopes + other.slopes)

    def __sub__(self, other: Any) -> "Slopes":
        return self + -other

    def __mul__(self, other: Any) -> "Slopes":
        if isinstance(other, Interval):
            return Slopes(self.radii, self.at_origin * other, self.slopes * other)
        return Slopes(
            self.radii, self.at_origin * other.at_origin, self.slopes * other.bounds + self.at_origin * other.slopes
        )

    __radd__ = __add__
    __rmul__ = __mul__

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
