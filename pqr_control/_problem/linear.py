"""The solution of a problem's linear-quadratic part."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array, Series, column
from .._algebra.series import MappedSeries
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .._solvers.modes import stability_margins

# The share of each state's own cost that the norm adds, so that it sees what S does not.
_NORM_FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """LQR: u = −Kx costs xᵀSx, and has the poles E.

    Only this class knows how S is stored. Others ask it for what they need of S.
    """

    is_low_rank: ClassVar[bool] = False  # as on the sparse route

    K: Array
    S: Array
    E: Array
    amplitudes: Array  # a size for each state that follows its units, so that norms need not depend on them
    period: float  # the time that one step takes, or 0 in continuous time

    @property
    def stability_margin(self) -> float:
        """The least distance of a pole from the imaginary axis, or from the unit circle."""
        return float(stability_margins(self.E, bool(self.period)).min())

    @cached_property
    def continuous_poles(self) -> Array:
        """E, or the continuous poles that would give it. A deadbeat one is taken to be merely very fast."""
        if not self.period:
            return self.E
        return np.log(np.where(np.abs(self.E) > 1e-16, self.E, 1e-16)) / self.period

    @property
    def slowest_decay(self) -> float:
        """The rate of the slowest mode, in each unit of time."""
        return float(-self.continuous_poles.real.max())

    @property
    def fastest_rate(self) -> float:
        return float(np.abs(self.continuous_poles).max())

    def squared_norm(self, x: Array) -> Array:
        """A definite measure of the leading states, at a point or a batch: about their cost to go."""
        n = len(x)
        weighted = self.times_leading_S(x) + _NORM_FLOOR * x / column(self.amplitudes[:n] ** 2, x)
        return np.abs((x * weighted).sum(axis=0))

    def times_leading_S(self, x: Array) -> Array:
        return self.S[: len(x), : len(x)] @ x

    def times_S(self, x: Expression) -> Expression:
        return self.S @ x

    def curvature(self, directions: Array) -> Array:
        """S in these directions, which are columns."""
        return directions.T @ self.S @ directions

    def feedback_series(self, higher: Series, to_z: Array) -> MappedSeries:
        """−Kx, and then these parts in z = to_z·x."""
        return MappedSeries({1: -self.K}, higher, to_z, len(self.K))

    def value_series(self, higher: Series, to_z: Array) -> MappedSeries:
        """xᵀSx, and then these parts in z = to_z·x."""
        return MappedSeries({2: forms.from_matrix(self.S)[None]}, higher, to_z, 1)

    def to_data(self) -> dict[str, Array]:
        return {"K": self.K, "S": self.S, "E": self.E, "amplitudes": self.amplitudes}
