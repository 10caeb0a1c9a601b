"""Bisection on many lines at once, for where a condition that is only true or false first fails."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

# From places, whose last axis is for the lines, to whether the condition holds at each.
Condition = Callable[[Array], Array]


def bisect(holds: Condition, good: Array, bad: Array, halvings: int) -> tuple[Array, Array]:
    """The brackets [good, bad], one for each line, after so many halvings."""
    for _ in range(halvings):
        middle = (good + bad) / 2
        passes = holds(middle)
        good, bad = np.where(passes, middle, good), np.where(passes, bad, middle)
    return good, bad


def narrow(holds: Condition, good: Array, bad: Array, parts: int) -> tuple[Array, Array]:
    """The ends of the part in which the condition first fails, when each bracket is cut into `parts`.

    This is quicker than `bisect` where a large batch costs little more than a small one.
    """
    places = good + np.arange(1, parts)[:, None] / parts * (bad - good)
    passed = np.logical_and.accumulate(holds(places).reshape(places.shape)).sum(axis=0)
    ends, lines = np.vstack([good, places, bad]), np.arange(len(good))
    return ends[passed, lines], ends[passed + 1, lines]


def last_inside(is_inside: Callable[[Array], Array], rays: Array, least: float, halvings: int = 16) -> Array:
    """The point of each column at which it is about to leave a set, and no nearer than the fraction `least`."""
    # The set may be far smaller than the rays are long, so it is the logarithm of the fraction that is bisected.
    good, bad = np.full(rays.shape[1], np.log(least)), np.zeros(rays.shape[1])
    good, _ = bisect(lambda logarithms: is_inside(rays * np.exp(logarithms)), good, bad, halvings)
    return rays * np.exp(good)
