"""Jacobians by finite differences, for functions that have no formula."""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def finite_difference(function: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """The Jacobian at a point (n,), of shape (m, n); or at each column of a batch (n, k), of shape (m, n, k).

    The differences are central. `steps` has a row for each variable.
    """

    def moved(variable: int, step: Array) -> Array:
        point = x.astype(float)
        point[variable] += step
        return function(point)

    columns = [(moved(j, step) - moved(j, -step)) / (2 * step) for j, step in enumerate(steps)]
    return np.stack(columns, axis=1)
