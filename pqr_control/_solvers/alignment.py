"""States in which each input drives as few as possible.

Cheap control makes BK far larger than A, and rounding A − BK then loses the slow poles. In these
states BK fills only the first rows, and the others keep all their digits.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from . import modes

DOMINANT = 1e3


class TransformedLoop(NamedTuple):
    """The closed loop T and the input matrix B, in the coordinates z = to_z·x."""

    T: Array
    B: Array
    to_x: Array
    to_z: Array


def is_high_gain(A: Array, B: Array, K: Array) -> bool:
    """Whether the feedback dwarfs the plant. The states must be scaled."""
    return bool(np.abs(B @ K).max() > DOMINANT * np.abs(A).max())


def aligned_loop(A: Array, B: Array, K: Array) -> TransformedLoop:
    """The closed loop in coordinates in which B is upper triangular, by Gaussian elimination of scaled states."""
    n, m = B.shape
    order, lower, upper = scipy.linalg.lu(B, p_indices=True)
    elimination, aligned_B = np.eye(n), np.zeros((n, m))
    elimination[:, : len(upper)] = lower
    aligned_B[: len(upper)] = upper
    to_x = elimination[order]
    to_z = scipy.linalg.solve_triangular(elimination, np.eye(n), lower=True)[:, order]
    return TransformedLoop(to_z @ A @ to_x - aligned_B @ (K @ to_x), aligned_B, to_x, to_z)


def stable_poles(A: Array, B: Array, K: Array, discrete: bool) -> Array | None:
    """The poles of A − BK, or None unless they are stable by more than their rounding."""
    high_gain = is_high_gain(A, B, K)
    T = aligned_loop(A, B, K).T if high_gain else A - B @ K
    poles = np.linalg.eigvals(T).astype(complex)
    if discrete or not high_gain:
        return poles if modes.is_stable(poles, T, discrete) else None

    # The slow poles drown in the rounding of the fast ones, but they are the large eigenvalues of the inverse.
    inverse = np.linalg.inv(T)
    reciprocals = np.linalg.eigvals(inverse).astype(complex)
    middle = np.sqrt(np.abs(poles).max() / np.abs(reciprocals).max())
    fast = poles[np.abs(poles) >= middle / 2]
    slow = reciprocals[np.argsort(-np.abs(reciprocals))[: len(T) - len(fast)]]
    if not modes.is_stable(fast, T, discrete) or (len(slow) and not modes.is_stable(slow, inverse, discrete)):
        return None
    return np.concatenate([fast, 1 / slow])
