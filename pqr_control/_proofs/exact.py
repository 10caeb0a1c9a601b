"""The inverse of a matrix of floats, in rational arithmetic."""

from fractions import Fraction

import numpy as np

from .._algebra.arrays import Array
from .intervals import Interval, outwards


def inverse(matrix: Array) -> Interval:
    """The floats on either side of each exact entry. Raises `ZeroDivisionError` if the matrix is singular."""
    n = len(matrix)
    rows = np.frompyfunc(Fraction, 1, 1)(np.hstack([matrix, np.eye(n)]))
    for k in range(n):
        pivot = k + int((rows[k:, k] != 0).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        for other in np.flatnonzero(rows[:, k] != 0):
            if other != k:
                rows[other] -= rows[other, k] * rows[k]
    nearest = rows[:, n:].astype(float)
    return Interval(nearest).where(rows[:, n:] == nearest, outwards(nearest, nearest))
