"""N-way equations in any coordinates, solved so that each coefficient is right in its own terms.

A Schur solver is accurate against the largest coefficient, and which is largest depends on the units.
Here a rough solution is refined until every entry of the residual is within the rounding of its own
sum. No change of units alters that test.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from .._algebra import forms, monomials
from .._algebra.arrays import Array
from .._algebra.products import add_products
from .nway import real_schur, schur_solver

# Up to this many monomials, factoring the whole equation is quicker than a sweep.
DENSE_MONOMIALS = 500

_EPSILON = np.finfo(float).eps
_ROUNDING = 32 * _EPSILON
# Each refinement reaches entries that are up to 16 digits smaller.
_MAX_REFINEMENTS = 10


class EntrywiseSolver:
    """Solves ∇v·Tz + r = 0, or v(Tz) − v + r = 0, for any stable T.

    `noise` is the most that rounding has moved a solution so far, relative to its largest coefficient.
    """

    def __init__(self, T: Array, discrete: bool) -> None:
        self.T, self.discrete, self.noise = T, discrete, 0.0

    def __call__(self, r: Array, d: int) -> Array:
        kind = _DenseEquation if len(r) <= DENSE_MONOMIALS else _LargeEquation
        equation = kind(self.T, d, self.discrete)
        v = equation.solve_roughly(r)
        for refinement in range(_MAX_REFINEMENTS):
            residual, rounding = equation.apply(v) + r, _ROUNDING * (equation.magnitude(v) + np.abs(r))
            is_wrong = np.abs(residual) > rounding
            if not is_wrong.any():
                break
            # The rounding in the large entries is left out, or its correction would swamp the small ones.
            v += equation.solve_roughly(np.where(is_wrong, residual, 0))
            if refinement == 0:
                is_reached = self._reached_monomials(r, d)
            v[~is_reached] = 0
        else:
            self.noise = np.inf
        noise = equation.response(rounding * (_EPSILON / _ROUNDING)) / (np.abs(v).max() or 1)
        self.noise = max(self.noise, noise) if np.isfinite(noise) else np.inf
        return v

    def _reached_monomials(self, r: Array, d: int) -> Array:
        """A mask of the monomials that the zeros of T and r allow in v. The others would never converge to zero."""
        drives = np.isfinite(scipy.sparse.csgraph.shortest_path(self.T != 0, unweighted=True))
        if drives.all():
            return np.ones(len(r), bool)
        return forms.substitute((r != 0)[None], drives.astype(float), d)[0] > 0


class _Equation(ABC):
    """The linear map L from v to ∇v·Tz, or to v(Tz) − v, on forms of one degree."""

    def __init__(self, T: Array, d: int, discrete: bool) -> None:
        self.T, self.d, self.discrete = T, d, discrete

    @abstractmethod
    def apply(self, v: Array) -> Array:
        """L·v."""

    @abstractmethod
    def magnitude(self, v: Array) -> Array:
        """The size that each entry of L·v would have if nothing cancelled."""

    @abstractmethod
    def solve_roughly(self, r: Array) -> Array:
        """The v with L·v + r = 0, accurate at least against its largest entry."""

    def response(self, errors: Array) -> float:
        """The largest change in v from errors of these sizes in r, with scattered signs."""
        signs = np.sign(np.sin(np.arange(1.0, len(errors) + 1) ** 2))
        return float(np.abs(self.solve_roughly(signs * errors)).max())


class _DenseEquation(_Equation):
    def __init__(self, T: Array, d: int, discrete: bool) -> None:
        super().__init__(T, d, discrete)
        size = monomials.count(len(T), d)
        if discrete:
            identity = np.eye(size)
            self._matrix = self._substitution(T) - identity
            self._magnitudes = self._substitution(np.abs(T)) + identity
        else:
            self._matrix, self._magnitudes = self._derivative_along(T), self._derivative_along(np.abs(T))
        self._factors, self._pivots, _ = scipy.linalg.lapack.dgetrf(self._matrix)

    def _substitution(self, T: Array) -> Array:
        """The matrix of v ↦ v(Tz). Column α is that of α without its last variable i, times row i of Tz."""
        n, matrix = len(T), np.ones((1, 1))
        for degree in range(1, self.d + 1):
            shorter = matrix[:, monomials.without_variable(n, degree)[-1]]
            last_rows = T[monomials.variables(n, degree)[-1]]
            matrix = np.zeros((len(last_rows), len(last_rows)))
            for j, targets in enumerate(monomials.times_variable(n, degree - 1)):
                matrix[targets] += shorter * last_rows[:, j]
        return matrix

    def _derivative_along(self, T: Array) -> Array:
        """The matrix of v ↦ ∇v·Tz, which replaces each variable i of a monomial by each j, times T[i, j]."""
        n, size = len(T), monomials.count(len(T), self.d)
        targets = monomials.times_variable(n, self.d - 1)[:, monomials.without_variable(n, self.d)]
        factors = T.T[:, monomials.variables(n, self.d)]
        places = targets * size + np.arange(size)
        return np.bincount(places.ravel(), factors.ravel(), size * size).reshape(size, size)

    def apply(self, v: Array) -> Array:
        return self._matrix @ v

    def magnitude(self, v: Array) -> Array:
        return self._magnitudes @ np.abs(v)

    def solve_roughly(self, r: Array) -> Array:
        return scipy.linalg.lapack.dgetrs(self._factors, self._pivots, -r)[0]


class _LargeEquation(_Equation):
    def __init__(self, T: Array, d: int, discrete: bool) -> None:
        super().__init__(T, d, discrete)
        triangle, self._schur_vectors = real_schur(T)
        self._solve_triangular = schur_solver(triangle, discrete)

    def apply(self, v: Array) -> Array:
        moved = self._move(v, self.T)
        return moved - v if self.discrete else moved

    def magnitude(self, v: Array) -> Array:
        moved = self._move(np.abs(v), np.abs(self.T))
        return moved + np.abs(v) if self.discrete else moved

    def _move(self, v: Array, T: Array) -> Array:
        if self.discrete:
            return forms.substitute(v[None], T, self.d)[0]
        n, moved = len(T), np.zeros((1, len(v)))
        add_products(moved, T[None], 1, forms.gradient(v, n, self.d), self.d - 1, n)
        return moved[0]

    def solve_roughly(self, r: Array) -> Array:
        rotated = forms.substitute(r[None], self._schur_vectors, self.d)[0]
        solved = self._solve_triangular(rotated, self.d)
        return forms.substitute(solved[None], self._schur_vectors.T, self.d)[0]
