"""The mass matrix: checked once, then applied in reverse."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._algebra.arrays import Array, column
from .._runtime.locks import cached_property

# Up to this size, a product with the inverse is quicker than a sparse solve.
_SMALL = 200
_EQUILIBRATION_SWEEPS = 20
_LARGEST_CONDITION = 0.01 / np.finfo(float).eps


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Powers of two that divide the rows and the columns of a square COO matrix, so that each sums to about 1."""
    n = matrix.shape[0]
    row_scales, column_scales = np.ones(n), np.ones(n)
    for _ in range(_EQUILIBRATION_SWEEPS):
        sizes = np.abs(matrix.data) / row_scales[matrix.row] / column_scales[matrix.col]
        for scales, index in (row_scales, matrix.row), (column_scales, matrix.col):
            totals = np.bincount(index, sizes, n)
            # Rows and columns each take half of the correction.
            scales *= np.sqrt(np.where(totals > 0, totals, 1))
    return np.exp2(np.round(np.log2(row_scales))), np.exp2(np.round(np.log2(column_scales)))


class _Factors(NamedTuple):
    """The matrix is diag(row_scales)·scaled·diag(column_scales), and `lu` factors `scaled`."""

    row_scales: Array
    column_scales: Array
    scaled: Any
    lu: Any


class Mass:
    """An invertible matrix, stored sparse. It is equilibrated, so that units do not make it look singular."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.coo_array(matrix)
        self.matrix.sum_duplicates()
        with np.errstate(all="ignore"):
            condition = self._condition()
        if not condition < _LARGEST_CONDITION:
            raise ValueError(
                "mass is singular to working precision; expected an invertible matrix. "
                "Eliminate the algebraic equations first."
            )

    def solve(self, b: Array) -> Array:
        """mass⁻¹·b, for a vector or for columns."""
        if len(b) <= _SMALL:
            return self.inverse @ b
        return self._solve_sparse(b)

    @cached_property
    def inverse(self) -> Array:
        return self._solve_sparse(np.eye(self.matrix.shape[0]))

    def _solve_sparse(self, b: Array) -> Array:
        factors = self._factors
        scaled_solution = factors.lu.solve(b / column(factors.row_scales, b))
        return scaled_solution / column(factors.column_scales, b)

    def _condition(self) -> float:
        """An estimate of the equilibrated matrix's condition number, in the 1-norm."""
        try:
            factors = self._factors
        except RuntimeError:  # SuperLU met a zero pivot.
            return np.inf
        inverse = scipy.sparse.linalg.LinearOperator(
            self.matrix.shape, factors.lu.solve, rmatvec=lambda b: factors.lu.solve(b, "T"), dtype=float
        )
        inverse_norm = scipy.sparse.linalg.onenormest(inverse, t=1)  # One column makes it deterministic.
        return inverse_norm * abs(factors.scaled).sum(axis=0).max()

    @cached_property
    def _factors(self) -> _Factors:
        row_scales, column_scales = equilibrate(self.matrix)
        rows, columns = self.matrix.row, self.matrix.col
        entries = self.matrix.data / row_scales[rows] / column_scales[columns]
        scaled = scipy.sparse.csc_array((entries, (rows, columns)), shape=self.matrix.shape)
        return _Factors(row_scales, column_scales, scaled, scipy.sparse.linalg.splu(scaled))

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}  # SuperLU's factors cannot be pickled.
