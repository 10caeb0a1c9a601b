"""N-way Lyapunov and Stein equations for packed forms, with a matrix in real Schur form."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._algebra import forms, kernels, monomials
from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.threads import for_each
from .compiled_nway import pair_substitutions, solve_compiled, triangularising_rotations
from .sweep import Sweep

_EPSILON = np.finfo(float).eps
# Enough for a pole one rounding error inside the unit circle.
_MAX_DOUBLINGS = 64


# From r and its degree to v.
Solver = Callable[[Array, int], Array]


def schur_solver(T: Array, discrete: bool) -> Solver:
    """An N-way solver for a T in real Schur form: the compiled one where possible. It may overwrite r."""
    lyapunov_solver = cache(partial(LyapunovSolver, T))  # It is made only if it is needed.

    def solve(r: Array, d: int) -> Array:
        if kernels.can_take(d, T, r):
            return solve_compiled(T, discrete, r, d)
        return solve_stein(T, r, d) if discrete else lyapunov_solver()(r, d)

    return solve


def real_schur(A: Array) -> tuple[Array, Array]:
    """T and an orthogonal U with A = U·T·Uᵀ, where U mixes only states that drive each other.

    Rounding errors then never pass between parts of a plant whose relative units A says nothing about.
    """
    if A.all():
        return scipy.linalg.schur(A)
    ngroups, group = connected_components(scipy.sparse.csr_array(A), connection="strong")
    drives = np.zeros((ngroups, ngroups), bool)
    rows, columns = np.nonzero(A)
    drives[group[columns], group[rows]] = True
    np.fill_diagonal(drives, False)

    # A group is placed once all the groups that it drives have been, which makes T block triangular.
    U, diagonal_blocks = np.zeros_like(A), []
    waiting, done = np.ones(ngroups, bool), 0
    while waiting.any():
        for ready in np.flatnonzero(waiting & ~drives[:, waiting].any(axis=1)):
            states = np.flatnonzero(group == ready)
            place = slice(done, done + len(states))
            block, U[states, place] = scipy.linalg.schur(A[np.ix_(states, states)])
            diagonal_blocks.append((place, block))
            waiting[ready], done = False, place.stop
    T = np.triu(U.T @ A @ U)
    for place, block in diagonal_blocks:
        T[place, place] = block
    return T, U


class LyapunovSolver:
    """Solves ∇v(z)·Tz + r(z) = 0 for forms of any degree from two up.

    Complex numbers are needed only to make T's 2 × 2 blocks triangular. That takes a unitary change of
    each such pair of variables, so nothing is lost where poles are repeated or defective.
    """

    def __init__(self, T: Array) -> None:
        self.pairs = np.flatnonzero(np.diag(T, -1)).tolist()
        self.triangle, self.rotations = T, np.empty((0, 2, 2))
        if self.pairs:
            self.rotations = triangularising_rotations(np.array([T[p : p + 2, p : p + 2] for p in self.pairs]))
            unitary = np.eye(len(T), dtype=complex)
            for p, rotation in zip(self.pairs, self.rotations):
                unitary[p : p + 2, p : p + 2] = rotation
            self.triangle = np.triu(unitary.conj().T @ T @ unitary)

    def __call__(self, r: Array, d: int) -> Array:
        weights = monomials.factorials(len(self.triangle), d)
        # The sweep works on the symmetric tensor of the form, in the variables that make T triangular.
        tensor = np.multiply(r, weights, dtype=self.triangle.dtype)
        with progress.stage(0.15):
            self._rotate(tensor, d, self.rotations)
        with progress.stage(0.7):
            Sweep(self.triangle, tensor, d).run()
        with progress.stage(0.15):
            self._rotate(tensor, d, self.rotations.conj().swapaxes(1, 2))
        v = tensor.real / weights
        return np.negative(v, out=v)

    def _rotate(self, tensor: Array, d: int, rotations: Array) -> None:
        """Substitute in each pair of variables in turn.

        A monomial is (e variables below the pair)·(k from the pair)·(the rest above), and its place is a
        sum of one term for each of the three.
        """
        n = len(self.triangle)
        starts = np.array([monomials.block_starts(n, position + 1) for position in range(d)])
        # The entries of a symmetric tensor change by the transpose of the rule for coefficients.
        powers = [each.swapaxes(1, 2) for each in pair_substitutions(rotations.swapaxes(1, 2), d)]

        def rotate(number: int, above: list[Array], split: tuple[int, int]) -> None:
            (e, k), p = split, self.pairs[number]
            within = np.zeros(k + 1, np.intp)
            np.cumsum((starts[e : e + k, p + 1] - starts[e : e + k, p])[::-1], out=within[1:])
            within += starts[e : e + k, p].sum()
            where = within[:, None] + (above[e + k][:, None] + np.arange(monomials.count(p, e))).ravel()
            tensor[where] = powers[k][number] @ tensor[where]

        splits = [(e, k) for k in range(1, d + 1) for e in range(d - k + 1)]
        for number, p in enumerate(self.pairs):
            above = [np.zeros(0, np.intp)]
            for first in range(1, d + 1):
                # The table for fewer variables is a prefix of that for all.
                rest = monomials.variables(n, d - first)[:, : monomials.count(n - p - 2, d - first)]
                above.append(starts[np.arange(first, d)[:, None], rest + p + 2].sum(axis=0))
            for_each(partial(rotate, number, above), splits, 2 * monomials.count(n, d - 1))
            progress.advance(1 / len(self.pairs))


def solve_stein(T: Array, r: Array, d: int) -> Array:
    """Solve v(Tz) − v(z) + r(z) = 0, as the sum of r(Tᵏz), doubling the number of terms at each step."""
    powers = [T]
    while np.linalg.norm(powers[-1], 2) > _EPSILON ** (1 / d):
        if len(powers) > _MAX_DOUBLINGS:
            raise ValueError("a closed-loop pole is too near the unit circle; weight its states more in Q")
        powers.append(powers[-1] @ powers[-1])
    v = r.copy()
    for power in powers[:-1]:
        v += forms.substitute(v[None], power, d)[0]
        progress.advance(1 / (len(powers) - 1))
    return v
