"""N-way equations with a matrix in real Schur form, by the compiled recursion. Its method is in c/nway.h."""

import numpy as np

from .._algebra import kernels
from .._algebra.arrays import Array
from .._algebra.monomials import count
from .._runtime import progress
from .._runtime.threads import for_each

# A pair's real solution is recovered from one complex one, unless that would magnify its rounding this much.
_MOST_MAGNIFIED = 4


def solve_compiled(T: Array, discrete: bool, r: Array, d: int) -> Array:
    """The v with ∇v·Tz + r = 0, or v(Tz) − v + r = 0. It overwrites r."""
    loop = _describe(T, d, discrete)
    v, starts = np.ascontiguousarray(r), np.flatnonzero(loop.widths).tolist()
    if not loop.is_coupled:  # The blocks are independent, and with the largest first the threads finish together.
        for_each(lambda j: loop.solve_block(v, j), starts[::-1], 8 * len(v))
        return v
    for j in starts:
        loop.solve_block(v, j)
        progress.advance((count(j + loop.widths[j], d) - count(j, d)) / len(v))
    return v


def _describe(T: Array, d: int, discrete: bool) -> kernels.SchurLoop:
    pairs = np.flatnonzero(np.diag(T, -1))
    widths, pair_numbers = np.ones(len(T), np.intp), np.zeros(len(T), np.intp)
    widths[pairs], widths[pairs + 1], pair_numbers[pairs] = 2, 0, np.arange(len(pairs))
    within = np.column_stack([pairs, pairs + 1])
    blocks = T[within[:, :, None], within[:, None, :]]
    above = np.triu(T, 1)
    above[pairs, pairs + 1] += T[pairs + 1, pairs]  # A normal block has opposite entries there, and equal ones between.
    is_coupled = bool(above.any() or (blocks[:, 0, 0] != blocks[:, 1, 1]).any())
    columns, matrices = np.ascontiguousarray(T.T), _group_matrices(blocks, d, discrete)
    return kernels.SchurLoop(columns, columns * (1 + 1j), widths, matrices, pair_numbers, d, discrete, is_coupled)


def _group_matrices(blocks: Array, d: int, discrete: bool) -> Array:
    """[pair, k]: the rotation, its inverse, the rotated action, the action, and the way back from the first member."""
    matrices = np.zeros((len(blocks), d + 1, 5, d + 1, d + 1), complex)
    if not len(blocks):
        return matrices
    rotations = triangularising_rotations(blocks)
    first, second = rotations[:, :, 0].T
    inverses = rotations.conj().swapaxes(1, 2)
    act = pair_substitutions if discrete else _derivations
    each = (
        pair_substitutions(rotations, d),
        pair_substitutions(inverses, d),
        act(np.triu(inverses @ blocks @ rotations), d),
    )
    for which, of_degrees in enumerate([*each, act(blocks, d)]):
        for k, matrix in enumerate(of_degrees):
            matrices[:, k, which, : k + 1, : k + 1] = matrix

    # The first member is first·a + second·b, for real a and b. Its real and imaginary parts give them back.
    area = (first.conj() * second).imag
    is_safe = np.abs(area) > 1 / (2 * _MOST_MAGNIFIED)
    matrices[is_safe, 1, 4, :2, 0] = (
        np.array([1j * second.conj(), -1j * first.conj()]) / np.where(is_safe, area, 1)
    ).T[is_safe]
    return matrices


def triangularising_rotations(blocks: Array) -> Array:
    """For each 2 × 2 block, the unitary matrix that makes it triangular: its first column is an eigenvector."""
    first, second = np.linalg.eig(blocks)[1][:, :, 0].astype(complex).T
    return np.array([[first, -second.conj()], [second, first.conj()]]).transpose(2, 0, 1)


def pair_substitutions(matrices: Array, d: int) -> list[Array]:
    """[k][pair]: from the coefficients of a form of degree k in two variables, to those of form(matrix·z)."""
    powers = [np.ones((len(matrices), 1, 1), matrices.dtype)]
    for k in range(1, d + 1):
        # Each monomial is one of the degree below times the first variable; the last, times the second.
        lower = np.concatenate([powers[-1], powers[-1][:, :, -1:]], axis=2)
        rows = matrices[:, [0] * k + [1]]
        power = np.zeros((len(matrices), k + 1, k + 1), matrices.dtype)
        power[:, :-1] = lower * rows[:, None, :, 0]
        power[:, 1:] += lower * rows[:, None, :, 1]
        powers.append(power)
    return powers


def _derivations(matrices: Array, d: int) -> list[Array]:
    """[k][pair]: from the coefficients of a form of degree k, to those of its derivative along matrix·z."""
    derivations = []
    for k in range(d + 1):
        b = np.arange(k + 1)  # the power of the second variable
        derivation = np.zeros((len(matrices), k + 1, k + 1), matrices.dtype)
        derivation[:, b, b] = matrices[:, 0, :1] * (k - b) + matrices[:, 1, 1:] * b
        derivation[:, b[1:], b[:-1]] = matrices[:, 0, 1:] * (k - b[:-1])
        derivation[:, b[:-1], b[1:]] = matrices[:, 1, :1] * b[1:]
        derivations.append(derivation)
    return derivations
