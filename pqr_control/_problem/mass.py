"""The mass matrix: checked once, then applied in reverse."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._algebra.arrays import Array, column

# Up to this size, a product with the inverse is quicker than a sparse solve.
_SMALL = 200
_EQUILIBRATION_SWEEPS = 20


class Mass:
    """An invertible matrix, stored sparse. It is equilibrated, so that units do not make it look singular."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.coo_array(matrix)
        self.matrix.sum_duplicates()
        n = self.matrix.shape[0]
        try:
            with np.errstate(all="ignore"):
                factors, _, _, scaled = self._factors
                inverse = scipy.sparse.linalg.LinearOperator(
                    (n, n), factors.solve, rmatvec=lambda b: factors.solve(b, "T"), dtype=float
                )
                # One column makes the estimate deterministic.
                condition = scipy.sparse.linalg.onenormest(inverse, t=1) * abs(scaled).sum(axis=0).max()
        except RuntimeError:  # SuperLU met a zero pivot.
            condition = np.inf
        if not condition < 0.01 / np.finfo(float).eps:
            raise ValueError(
                "mass is singular to working precision; expected an invertible matrix. "
                "Eliminate the algebraic equations first."
            )

    def solve(self, b: Array) -> Array:
        return self.inverse @ b if len(b) <= _SMALL else self._solve_sparse(b)

    @cached_property
    def inverse(self) -> Array:
        return self._solve_sparse(np.eye(self.matrix.shape[0]))

    def _solve_sparse(self, b: Array) -> Array:
        factors, rows, columns, _ = self._factors
        return factors.solve(b / column(rows, b)) / column(columns, b)

    @cached_property
    def _factors(self) -> tuple[Any, Array, Array, Any]:
        n, i, j = self.matrix.shape[0], self.matrix.row, self.matrix.col
        rows, columns = np.ones(n), np.ones(n)
        for _ in range(_EQUILIBRATION_SWEEPS):
            sizes = np.abs(self.matrix.data) / rows[i] / columns[j]
            for scale, index in ((rows, i), (columns, j)):
                totals = np.bincount(index, sizes, n)
                scale *= np.sqrt(np.where(totals > 0, totals, 1))
        rows, columns = np.exp2(np.round(np.log2([rows, columns])))
        scaled = scipy.sparse.csc_array((self.matrix.data / rows[i] / columns[j], (i, j)), shape=(n, n))
        return scipy.sparse.linalg.splu(scaled), rows, columns, scaled

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}  # SuperLU's factors cannot be pickled.
