"""The linear solution of a large problem, whose S is never formed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._algebra.arrays import Array, Series
from .._algebra.series import LowRankValue, MappedSeries
from .._expression.graph import Expression
from .._solvers.sparse import regulator
from .implicit import implicit_form
from .linear import LinearSolution
from .problem import ControlProblem


class CostToGo(LinearOperator):
    """The Riccati solution of a problem whose optimal gain K gives these poles. Each product takes sparse solves.

    rootᵀ·root equals it in the directions that the loop visits most, and is smaller in the others.
    """

    def __init__(self, root: Array, problem: ControlProblem, K: Array, poles: Array) -> None:
        super().__init__(float, (root.shape[1], root.shape[1]))
        self.root = root
        self._problem, self._K, self._poles = problem, K, poles
        # A value and its gradient, or the values of several degrees, ask for the same product.
        self._latest: tuple[Array, Array] = np.zeros((len(K.T), 0)), np.zeros((len(K.T), 0))

    def _matmat(self, x: Any) -> Array:
        x = np.asarray(x.toarray() if scipy.sparse.issparse(x) else x)
        if np.iscomplexobj(x):
            return self._matmat(x.real) + 1j * self._matmat(x.imag)
        states, products = self._latest
        if not np.array_equal(states, x):
            states, products = x.astype(float), np.full(x.shape, np.nan)
            sizes = np.abs(states).max(axis=0)
            products[:, sizes == 0] = 0
            solved = np.isfinite(sizes) & (sizes > 0)
            with np.errstate(all="ignore"):
                implicit, starts = implicit_form(self._problem, 1), states[:, solved] / sizes[solved]
                products[:, solved] = regulator.times_S(implicit, self._K, self._poles, starts) * sizes[solved]
            self._latest = states, products
        return products.copy()

    def _adjoint(self) -> "CostToGo":
        return self


@dataclass(frozen=True, eq=False)
class LowRankSolution(LinearSolution):
    """E holds only the slow poles. Guards and norms must be quick, so they take S to be rootᵀ·root."""

    is_low_rank = True

    S: Any  # a CostToGo

    def times_leading_S(self, x: Array) -> Array:
        rows = self.S.root[:, : len(x)]
        return rows.T @ (rows @ x)

    def times_S(self, x: Expression) -> Expression:
        return self.S.root.T @ (self.S.root @ x)

    def curvature(self, directions: Array) -> Array:
        readings = self.S.root @ directions
        return readings.T @ readings

    def value_series(self, higher: Series, to_z: Array) -> MappedSeries:
        return LowRankValue({}, higher, to_z, 1, self.S)

    def to_data(self) -> dict[str, Array]:
        return {"K": self.K, "S_root": self.S.root, "E": self.E, "amplitudes": self.amplitudes}
