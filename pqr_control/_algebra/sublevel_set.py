"""A value function v along rays from the origin, and the part of {v ≤ level} that those rays reach.

A truncated v falls again far out, so v(x) ≤ level alone says nothing about x.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from .._runtime.locks import cached_property
from .arrays import Array
from .series import MappedSeries

# A fall of v by less than this share is rounding.
_ROUNDING = 1e-12


class RayProfiles:
    """The polynomials s ↦ v(s·x), for a batch of points x. v has no terms below the second degree."""

    def __init__(self, value: MappedSeries) -> None:
        self._parts = {degree: value.between(degree, degree) for degree in value.degrees}

    def __call__(self, points: Array) -> Array:
        """The coefficients, lowest first, with a column for each point."""
        coefficients = np.zeros((max(self._parts) + 1, points.shape[1]))
        for degree, part in self._parts.items():
            coefficients[degree] = part(points)[0]
        return coefficients


@np.errstate(all="ignore")
def highest_on_the_way(profiles: Array) -> Array:
    """The greatest value of each profile for s in [0, 1]. It is infinite where v overflows."""
    return np.where(np.isfinite(profiles).all(axis=0), turning_values(profiles).max(axis=0), np.inf)


@np.errstate(all="ignore")
def turning_values(profiles: Array) -> Array:
    """Values of each profile in the order of s, between which it is monotone. The last is that at s = 1.

    They include every stationary point in (0, 1), so no ridge or valley is too thin to show.
    """
    order, count = len(profiles) - 3, profiles.shape[1]
    fractions = np.ones((order + 1, count))
    # The derivative over s is a polynomial that starts with 2·xᵀSx. It has a root only if other terms outweigh that.
    rise = polynomial.polyder(profiles)[1:]
    may_turn = np.flatnonzero(rise[0] + np.minimum(rise[1:], 0).sum(axis=0) <= 0)
    if order and len(may_turn):
        # Its roots in 1/s are the eigenvalues of a companion matrix. A complex one only adds a needless place.
        companions = np.tile(np.eye(order, k=-1), (len(may_turn), 1, 1))
        leading = np.maximum(rise[0], _ROUNDING * np.abs(rise).max(axis=0))[may_turn]  # S may be singular.
        companions[:, 0] = np.nan_to_num(-rise[1:, may_turn] / leading, posinf=0, neginf=0).T
        fractions[:-1, may_turn] = np.sort(1 / np.maximum(np.linalg.eigvals(companions).real.T, 1), axis=0)
    return polynomial.polyval(fractions, profiles, tensor=False)


@dataclass(frozen=True, eq=False)
class SublevelSet:
    """The points to which v rises all the way from the origin, and at which v ≤ level. At the level 0 it is empty.

    A proof shows that v rises along rays wherever it has stayed within the level, so the set is then the whole part of
    {v ≤ level} around the origin. A sampled level may be a little above the lowest ridge of v, and asking that v rise
    keeps out what lies behind that.
    """

    value: MappedSeries
    level: float

    @np.errstate(all="ignore")
    def contains(self, points: Array) -> Array:
        """Whether each column, a deviation from the operating point, is in the set."""
        profiles = self._profiles(points)
        inside = np.isfinite(profiles).all(axis=0) & (profiles.sum(axis=0) <= self.level) & (self.level > 0)
        values = turning_values(profiles[:, inside])
        inside[inside] = (np.diff(values, axis=0, prepend=0) >= -_ROUNDING * np.abs(values)).all(axis=0)
        return inside

    @cached_property
    def _profiles(self) -> RayProfiles:
        return RayProfiles(self.value)
