"""The LU factors of a sparse matrix, in scales that do not depend on its units."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._algebra import kernels
from .._algebra.arrays import Array, chunks, column, power_of_two

_EQUILIBRATION_SWEEPS, _EVEN_ENOUGH = 20, 0.05
_LARGEST_CONDITION = 0.01 / np.finfo(float).eps
# Up to this size fill does not matter, and partial pivoting is the safest.
_SMALL = 200
# Without SymmetricMode, this ordering is many times slower on a mesh whose nodes are shuffled.
# Its supernodes are small, and suit narrower panels than the default.
_ON_THE_DIAGONAL = {"permc_spec": "MMD_AT_PLUS_A", "panel_size": 6, "relax": 1, "options": {"SymmetricMode": True}}
# The value that replaces a zero on the diagonal, and the most steps of iterative refinement to correct for it.
_REGULARISATION, _MOST_REFINEMENTS = 1e-9, 3
_ACCURATE = 1e-13


class SingularError(ValueError):
    """The matrix has no inverse in double precision."""


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Powers of two that divide the rows and the columns of a square COO matrix, so that each sums to about 1."""
    n, magnitudes = matrix.shape[0], np.abs(matrix.data)
    row_scales, column_scales = np.ones(n), np.ones(n)
    for _ in range(_EQUILIBRATION_SWEEPS):
        sizes = magnitudes / row_scales[matrix.row] / column_scales[matrix.col]
        totals = np.array([np.bincount(index, sizes, n) for index in (matrix.row, matrix.col)])
        totals[totals == 0] = 1
        # Rows and columns each take half of the correction.
        row_scales, column_scales = np.sqrt(totals) * [row_scales, column_scales]
        if np.abs(totals - 1).max() < _EVEN_ENOUGH:
            break
    return power_of_two(row_scales), power_of_two(column_scales)


class Factor:
    """A real or complex matrix, as diag(row_scales)·LU·diag(column_scales). It cannot be pickled."""

    def __init__(self, matrix: Any) -> None:
        entries = scipy.sparse.coo_array(matrix)
        self.row_scales, self.column_scales = equilibrate(entries)
        scaled = entries.data / self.row_scales[entries.row] / self.column_scales[entries.col]
        self._scaled = scipy.sparse.csc_array((scaled, (entries.row, entries.col)), shape=entries.shape)
        self._refinements = 0
        if entries.shape[0] <= _SMALL or not self._factor_on_the_diagonal():
            self._lu, self._refinements = _lu(self._scaled), 0

    @classmethod
    def checked(cls, matrix: Any) -> "Factor":
        """The factors, or `SingularError` even where only rounding has kept a pivot from zero."""
        with np.errstate(all="ignore"):
            factor = cls(matrix)
            if not factor.condition() < _LARGEST_CONDITION:
                raise SingularError
        return factor

    @property
    def nbytes(self) -> int:
        return self._lu.nnz * (self._scaled.dtype.itemsize + 4)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """matrix⁻¹·b, for a vector or for columns. The transpose is not conjugated."""
        first, last = (self.column_scales, self.row_scales) if transposed else (self.row_scales, self.column_scales)
        # SuperLU works by columns. The scales are powers of two, so their reciprocals are exact.
        x = self._solve_scaled(np.multiply(b, column(1 / first, b), order="F"), transposed)
        x *= column(1 / last, b)
        return x

    def condition(self) -> float:
        """An estimate of the 1-norm condition number of the equilibrated matrix, which must be real."""
        inverse = scipy.sparse.linalg.LinearOperator(
            self._scaled.shape, self._solve_scaled, rmatvec=lambda b: self._solve_scaled(b, True), dtype=float
        )
        inverse_norm = scipy.sparse.linalg.onenormest(inverse, t=1)  # One column makes it deterministic.
        return float(inverse_norm * abs(self._scaled).sum(axis=0).max())

    def _solve_scaled(self, b: Array, transposed: bool = False) -> Array:
        mode = "T" if transposed else "N"
        x = self._lu.solve(b, mode)
        for _ in range(self._refinements):
            x += self._lu.solve(b - (self._scaled.T if transposed else self._scaled) @ x, mode)
        return x

    def _factor_on_the_diagonal(self) -> bool:
        """Whether it proves accurate to pivot on the diagonal, which on a mesh takes a fraction of the fill.

        The zeros of a saddle-point matrix would force other pivots, so they are filled in, and solves are refined.
        """
        is_zero = self._scaled.diagonal() == 0
        if is_zero.mean() > 0.5:  # The equations are not in the order of the unknowns.
            return False
        try:
            filled = self._scaled + scipy.sparse.diags_array(_REGULARISATION * is_zero)
            self._lu = _lu(filled.tocsc(), diag_pivot_thresh=0.0, **_ON_THE_DIAGONAL)
        except SingularError:
            return False
        b = np.random.default_rng(0).standard_normal(len(is_zero))
        for self._refinements in range(_MOST_REFINEMENTS + 1):
            x = self._solve_scaled(b)
            residual = np.abs(b - self._scaled @ x).max()
            # The second bound is for a singular matrix, whose x is so large that any residual passes the first.
            if residual <= min(_ACCURATE * np.abs(x).max(), 1e-6):
                return True
        return False


class _CompiledLU:
    """SuperLU's factors, solved by our own loop. That takes a third of the time, since it reads them once in order."""

    def __init__(self, lu: Any) -> None:
        self.nnz = lu.nnz
        self._lower, self._upper = (
            kernels.Triangular.of(lu.L, is_lower=True),
            kernels.Triangular.of(lu.U, is_lower=False),
        )
        # Copies, so that SuperLU's own storage is freed.
        self._row_places, self._column_places = lu.perm_r.astype(np.intp), lu.perm_c.astype(np.intp)
        self._rows, self._columns = np.argsort(self._row_places), np.argsort(self._column_places)

    def solve(self, b: Array, mode: str) -> Array:
        """As SuperLU's, whose `mode` is "T" for the transpose."""
        is_transposed = mode == "T"
        factors = (self._upper, self._lower) if is_transposed else (self._lower, self._upper)
        order, places = (self._columns, self._row_places) if is_transposed else (self._rows, self._column_places)
        sides = (b if b.ndim == 2 else b[:, None]).astype(self._lower.values.dtype, casting="safe", copy=False)
        solutions = np.empty(sides.shape, sides.dtype, order="F")
        for part in chunks(sides.shape[1], kernels.MOST_SIDES):
            x = np.stack([side.take(order) for side in sides[:, part].T], axis=1)
            for factor in factors:
                factor.solve(x, is_transposed)
            solutions[:, part] = x.take(places, axis=0)
        return solutions.reshape(b.shape)


def _lu(matrix: Any, **options: Any) -> Any:
    try:
        lu = scipy.sparse.linalg.splu(matrix, **options)
    except RuntimeError as error:
        if "alloc" in str(error).lower() or "memory" in str(error).lower():
            raise MemoryError(f"the sparse factors of {matrix.shape[0]} equations do not fit in memory") from None
        raise SingularError from None
    return _CompiledLU(lu) if kernels.kernels() == "compiled" and matrix.shape[0] > _SMALL else lu
