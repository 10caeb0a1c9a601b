"""The linear solution of a large problem, whose S is kept as a few rows."""

from dataclasses import dataclass
from typing import Any

from scipy.sparse.linalg import LinearOperator

from .._algebra.arrays import Array, Series
from .._algebra.series import LowRankValue, MappedSeries
from .._expression.graph import Expression
from .linear import LinearSolution


class LowRankMatrix(LinearOperator):
    """rootᵀ·root."""

    def __init__(self, root: Array) -> None:
        super().__init__(float, (root.shape[1], root.shape[1]))
        self.root = root

    def _matmat(self, x: Array) -> Array:
        return self.root.T @ (self.root @ x)

    def _adjoint(self) -> "LowRankMatrix":
        return self


@dataclass(frozen=True, eq=False)
class LowRankSolution(LinearSolution):
    """K is exact. S is so only in the directions that the loop visits most, and E holds only slow poles."""

    is_low_rank = True

    S: Any  # a LowRankMatrix

    def times_leading_S(self, x: Array) -> Array:
        rows = self.S.root[:, : len(x)]
        return rows.T @ (rows @ x)

    def times_S(self, x: Expression) -> Expression:
        return self.S.root.T @ (self.S.root @ x)

    def curvature(self, directions: Array) -> Array:
        readings = self.S.root @ directions
        return readings.T @ readings

    def value_series(self, higher: Series, to_z: Array) -> MappedSeries:
        return LowRankValue({}, higher, to_z, 1, self.S.root)

    def to_data(self) -> dict[str, Array]:
        return {"K": self.K, "S_root": self.S.root, "E": self.E, "amplitudes": self.amplitudes}
