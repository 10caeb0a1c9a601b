"""States in which each input drives as few as possible.

Cheap control makes BK far larger than A, and rounding A − BK then loses the slow poles. In these
states BK fills only the first rows, and the others keep all their digits.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array

_DOMINANT = 1e3


class Loop(NamedTuple):
    """The closed loop T and the input matrix B, in the coordinates z = to_z·x."""

    T: Array
    B: Array
    to_x: Array
    to_z: Array


def is_high_gain(A: Array, B: Array, K: Array) -> bool:
    """Whether the feedback dwarfs the plant. The states must be scaled."""
    return bool(np.abs(B @ K).max() > _DOMINANT * np.abs(A).max())


def aligned_loop(A: Array, B: Array, K: Array) -> Loop:
    """Eliminate B, as Gauss would, from all but the first rows. The states must be scaled."""
    n, m = B.shape
    order, lower, upper = scipy.linalg.lu(B, p_indices=True)
    elimination, aligned_B = np.eye(n), np.zeros((n, m))
    elimination[:, : len(upper)] = lower
    aligned_B[: len(upper)] = upper
    to_x = elimination[order]
    to_z = scipy.linalg.solve_triangular(elimination, np.eye(n), lower=True)[:, order]
    return Loop(to_z @ A @ to_x - aligned_B @ (K @ to_x), aligned_B, to_x, to_z)


def closed_loop_matrix(A: Array, B: Array, K: Array) -> Array:
    """A matrix that is similar to A − BK, and shows its poles as well as can be."""
    return aligned_loop(A, B, K).T if is_high_gain(A, B, K) else A - B @ K
