"""v on the way from the origin to a point, in floating point."""

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._runtime.deadline import check_deadline

_STEPS, _ZOOMS = 40, 2
_BISECTIONS = 16


@np.errstate(all="ignore")
def highest_on_the_way(value: MappedSeries, points: Array) -> Array:
    """The greatest v(s·x) for s in [0, 1], for each column x. It is infinite where v overflows.

    It looks at every stationary point, so that no ridge is too thin for it.
    """
    degree, count = max(value.degrees), points.shape[1]
    profiles = np.zeros((degree + 1, count))
    for d in value.degrees:
        profiles[d] = value.between(d, d)(points)[0]
    fractions = np.ones((1, count))
    if degree > 2:
        # In 1/s, the slope over s is a polynomial that leads with xᵀSx, which is positive.
        slopes = polynomial.polyder(profiles)[1:]
        companions = np.tile(np.eye(degree - 2, k=-1), (count, 1, 1))
        companions[:, 0] = np.nan_to_num(-slopes[1:] / slopes[0], posinf=0, neginf=0).T
        fractions = np.vstack([fractions, 1 / np.maximum(np.linalg.eigvals(companions).real.T, 1)])
    highest = polynomial.polyval(fractions, profiles, tensor=False).max(axis=0)
    return np.where(np.isfinite(profiles).all(axis=0), highest, np.inf)


def distances_to_edge(value: MappedSeries, level: float, rays: Array) -> Array:
    """For each column, a multiple of it that is just inside the set. They are scaled so that xᵀSx is 1."""
    inside, outside = np.full((2, rays.shape[1]), np.log2(level) / 2 + np.array([[-150.0], [10.0]]))
    for _ in range(_BISECTIONS):
        check_deadline()
        middle = (inside + outside) / 2
        is_inside = highest_on_the_way(value, rays * np.exp2(middle)) <= level
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return np.exp2(inside)


def crests(profiles: Array, nearest: Array, ample: float) -> tuple[Array, Array]:
    """A guess at the first s in [nearest, 1] where each column's polynomial peaks or is `ample`, and its value."""
    columns, steps = np.arange(len(nearest)), np.linspace(1, 0, _STEPS)[:, None]
    low, high = np.log(nearest), np.zeros(len(nearest))
    for _ in range(_ZOOMS):
        logarithms = high + (low - high) * steps
        fractions = np.exp(logarithms)
        heights = polynomial.polyval(fractions, profiles, tensor=False)
        is_last = ~(np.diff(heights, axis=0, append=-np.inf) > 0)
        first = (is_last | (heights > ample)).argmax(axis=0)
        low = logarithms[np.maximum(first - 1, 0), columns]
        high = logarithms[np.minimum(first + 1, _STEPS - 1), columns]
    return np.minimum(fractions[first, columns], 1), heights[first, columns]


def is_in_set(value: MappedSeries, level: float, points: Array) -> Array:
    """Whether each column is in the set that is proved at this level. At the level 0, none is."""
    return (highest_on_the_way(value, points) <= level) & (level > 0)
