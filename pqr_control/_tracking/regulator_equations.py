"""The regulator equations of Francis, Byrnes and Isidori, for the state π and the input κ that make h(x) follow r.

With ρ' = Sρ they are π'(ρ)Sρ = f(π, κ) and h(π) = the first entries of ρ; in discrete time, π(Sρ) = f(π, κ). They are
solved degree by degree. Each degree is linear in its own unknowns, with the plant's system matrix at each frequency
that the monomials of that degree hold. A constant set-point has only the frequency 0.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._algebra import forms
from .._algebra.arrays import Array, Series
from .._algebra.composition import compose
from .._algebra.monomials import count
from .._algebra.products import add_products
from .._algebra.terms import Terms

# Singular values below this share of the largest are zeros of the plant.
_SINGULAR = 1e-10
_UNSOLVED = 1e-6


@dataclass(frozen=True)
class RegulatorEquations:
    """The equations, in deviations. `plant`, with the mass divided out, and `outputs` are on [x; u].

    `S` is for ρ divided by `r_sizes`, and `sizes` are typical of [x; u]. Where there are inputs to spare, the solution
    is the one that costs least by `weight`, a definite matrix on [x; u]. A row of `plant` that `has_rate` does not mark
    is a constraint, which must be zero.
    """

    plant: Terms
    outputs: Terms
    S: Array
    r_sizes: Array
    sizes: Array
    weight: Array
    discrete: bool
    has_rate: Array

    def solve(self, degree: int) -> Series:
        """[π; κ], in ρ divided by its sizes."""
        n, p, q = self.plant.nrows, self.outputs.nrows, len(self.S)
        solution: Series = {}
        for d in range(1, degree + 1):
            if d == 1:
                known = np.vstack([np.zeros((n, q)), -np.eye(p, q) * self.r_sizes])
            else:
                known = np.vstack([compose(self.plant, solution, d), compose(self.outputs, solution, d)])
            solution[d] = self._solve_degree(-known, d)
        return solution

    def allocation(self) -> Array:
        """The input-allocation constraint: rows on [x; u] that pick the cheapest equilibrium with given outputs."""
        matrix, _ = self._system_matrix(float(self.discrete))
        spare = np.linalg.svd(matrix)[2][len(matrix) :]
        return spare @ self._root.T / self.sizes

    def check_steady(self) -> None:
        """Refuse outputs that cannot each be held at a value of their own."""
        singular_values = np.linalg.svd(self._system_matrix(float(self.discrete))[0], compute_uv=False)
        if singular_values[-1] <= _SINGULAR * singular_values[0]:
            raise ValueError(self._error_message(float(self.discrete), 1))

    def _solve_degree(self, right: Array, degree: int) -> Array:
        """One degree of [π; κ], column by column in the Schur basis of the monomials' own dynamics."""
        n = self.plant.nrows
        triangle, basis = scipy.linalg.schur(self._monomial_dynamics(degree), output="complex")
        right, solution = right @ basis, np.zeros((len(self.sizes), len(basis)), complex)
        for column, frequency in enumerate(np.diag(triangle)):
            right[:n, column] += self.has_rate * (solution[:n, :column] @ triangle[:column, column])
            matrix, row_sizes = self._system_matrix(frequency)
            wanted = right[:, column] / row_sizes
            found = np.linalg.lstsq(matrix, wanted, rcond=_SINGULAR)[0]
            if np.abs(matrix @ found - wanted).max() <= _UNSOLVED * np.abs(right / row_sizes[:, None]).max():
                solution[:, column] = self.sizes * np.linalg.solve(self._root.T, found)
            else:
                solution[:, column] = self._solve_beyond_bandwidth(frequency, right[:, column], degree)
        return (solution @ basis.conj().T).real

    def _solve_beyond_bandwidth(self, frequency: complex, right: Array, degree: int) -> Array:
        """One column of the solution, with each state in units of its response at this frequency.

        Far above the plant's bandwidth the outputs barely respond, which in the usual units looks like a zero.
        """
        n, whole = self.plant.nrows, self._unscaled_matrix(frequency)
        A, B = np.hsplit(self.plant.linear_part(), [n])
        try:
            resolvent = np.linalg.inv(frequency * np.diag(self.has_rate) - A)
        except np.linalg.LinAlgError:
            raise ValueError(self._error_message(frequency, degree)) from None
        # Magnitudes are added, so that a state which a true zero holds still does not get a tiny unit.
        forces = (np.abs(A) + abs(frequency) * np.diag(self.has_rate)) @ np.abs(resolvent @ B) + np.abs(B)
        responses = np.abs(resolvent) @ forces @ self.sizes[n:]
        sizes = np.append(np.where(responses > 0, responses, self.sizes[:n]), self.sizes[n:])

        row_sizes = np.abs(whole * sizes).max(axis=1, initial=np.finfo(float).tiny)
        matrix = whole * sizes / row_sizes[:, None]
        spare = scipy.linalg.null_space(matrix, _SINGULAR)
        if spare.shape[1] > len(sizes) - len(matrix):
            raise ValueError(self._error_message(frequency, degree))
        found = np.linalg.lstsq(matrix, right / row_sizes, rcond=_SINGULAR)[0]
        to_cost = self._root.T * (sizes / self.sizes)
        return sizes * (found - spare @ np.linalg.pinv(to_cost @ spare) @ to_cost @ found)

    def _monomial_dynamics(self, degree: int) -> Array:
        """The matrix whose row α holds the rate of monomial α of ρ, or its next value."""
        q = len(self.S)
        each = np.eye(count(q, degree))
        if self.discrete:
            return forms.substitute(each, self.S, degree)
        rates = np.zeros(each.shape)
        add_products(rates, forms.gradient(each, q, degree), degree - 1, self.S, 1, q)
        return rates

    def _system_matrix(self, frequency: complex) -> tuple[Array, Array]:
        """[A − λI, B; C, D], on unknowns whose length is their cost and with rows of size 1; and the rows' sizes."""
        matrix = self._unscaled_matrix(frequency) * self.sizes
        largest = np.abs(matrix).max(axis=1)
        row_sizes = np.where(largest > 0, largest, 1)
        return np.linalg.solve(self._root, (matrix / row_sizes[:, None]).T).T, row_sizes

    def _unscaled_matrix(self, frequency: complex) -> Array:
        n, total = self.plant.nrows, len(self.sizes)
        of_outputs = self.outputs.linear_part()
        return np.vstack([self.plant.linear_part() - frequency * self.has_rate[:, None] * np.eye(n, total), of_outputs])

    @property
    def _root(self) -> Array:
        weight = self.weight * self.sizes * self.sizes[:, None]
        return np.linalg.cholesky(weight / np.abs(weight).max())

    def _error_message(self, frequency: complex, degree: int) -> str:
        if abs(frequency - self.discrete) <= 1e-9 * np.abs(self.S).max() and degree == 1:
            return (
                "outputs cannot each be held at a set-point of their own: in steady state, the inputs do not move "
                "them independently. Track a position in place of its speed, or fewer outputs."
            )
        place = f"{frequency.real:.6g} ± {abs(frequency.imag):.6g}j"
        harmonic = f", which is a harmonic of degree {degree}. Lower the degree" if degree > 1 else ". Change exosystem"
        return f"outputs cannot follow exosystem: the plant has a zero at {place}{harmonic}, or track other outputs."
