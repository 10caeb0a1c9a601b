"""The solutions that the solvers return: of the linear-quadratic part, and of the whole problem as a series."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._algebra import forms, stacks
from .._algebra.arrays import Array, Series, column
from .._algebra.series import LowRankValue, MappedSeries
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .modes import stability_margins

# The share of each state's own cost that the norm adds, so that it sees what S does not.
_NORM_FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class LQRSolution:
    """LQR: u = −Kx costs xᵀSx, and has the poles E.

    Only this class knows how S is stored. Others ask it for what they need of S.
    """

    is_low_rank: ClassVar[bool] = False  # as with the sparse solver

    K: Array
    S: Array
    E: Array
    state_scales: Array  # a size for each state that follows its units, so that norms need not depend on them
    period: float  # the time that one step takes, or 0 in continuous time
    error: float = 0.0  # the relative error of K and S, where the solver has measured it

    @property
    def stability_margin(self) -> float:
        """The least distance of a pole from the imaginary axis, or from the unit circle."""
        return float(stability_margins(self.E, bool(self.period)).min())

    @cached_property
    def continuous_poles(self) -> Array:
        """The poles E, as those of a continuous system. A deadbeat pole is taken to be merely very fast."""
        if not self.period:
            return self.E
        return np.log(np.where(np.abs(self.E) > 1e-16, self.E, 1e-16)) / self.period

    @property
    def slowest_decay(self) -> float:
        """The decay rate of the slowest closed-loop pole, per unit of time."""
        return float(-self.continuous_poles.real.max())

    @property
    def fastest_rate(self) -> float:
        return float(np.abs(self.continuous_poles).max())

    def squared_norm(self, x: Array) -> Array:
        """About the cost to go of the leading states, but positive definite; at a point or a batch."""
        n = len(x)
        weighted = self.times_leading_S(x) + _NORM_FLOOR * x / column(self.state_scales[:n] ** 2, x)
        return np.abs((x * weighted).sum(axis=0))

    def times_leading_S(self, x: Array) -> Array:
        return self.S[: len(x), : len(x)] @ x

    def times_S(self, x: Expression) -> Expression:
        return self.S @ x

    def projected_S(self, directions: Array) -> Array:
        """VᵀSV, where V has these directions as its columns."""
        return directions.T @ self.S @ directions

    def feedback_series(self, higher: Series, to_z: Array) -> MappedSeries:
        """The series −Kx plus these higher parts in z = to_z·x."""
        return MappedSeries({1: -self.K}, higher, to_z, len(self.K))

    def value_series(self, higher: Series, to_z: Array) -> MappedSeries:
        """The series xᵀSx plus these higher parts in z = to_z·x."""
        return MappedSeries({2: forms.from_matrix(self.S)[None]}, higher, to_z, 1)

    def embed(self, states: Array) -> "LQRSolution":
        """The solution in a larger state, of which the mask selects its own. The others get zeros, and a scale of 1."""
        n = len(states)
        K, S, scales = np.zeros((len(self.K), n)), np.zeros((n, n)), np.ones(n)
        K[:, states], S[np.ix_(states, states)], scales[states] = self.K, self.S, self.state_scales
        return replace(self, K=K, S=S, state_scales=scales)

    def to_data(self) -> dict[str, Array]:
        return {"K": self.K, "S": self.S, "E": self.E, "amplitudes": self.state_scales}


class LowRankMatrix(LinearOperator):
    """The operator rootᵀ·root."""

    def __init__(self, root: Array) -> None:
        super().__init__(float, (root.shape[1], root.shape[1]))
        self.root = root

    def _matmat(self, x: Array) -> Array:
        return self.root.T @ (self.root @ x)

    def _adjoint(self) -> "LowRankMatrix":
        return self


@dataclass(frozen=True, eq=False)
class LowRankSolution(LQRSolution):
    """The solution of the sparse solver. E holds only the slow poles, and S is an operator.

    Guards and norms must be quick, so they take S to be rootᵀ·root.
    """

    is_low_rank = True

    S: Any  # a LowRankMatrix

    def times_leading_S(self, x: Array) -> Array:
        rows = self.S.root[:, : len(x)]
        return rows.T @ (rows @ x)

    def times_S(self, x: Expression) -> Expression:
        return self.S.root.T @ (self.S.root @ x)

    def projected_S(self, directions: Array) -> Array:
        projected_root = self.S.root @ directions
        return projected_root.T @ projected_root

    def value_series(self, higher: Series, to_z: Array) -> MappedSeries:
        return LowRankValue({}, higher, to_z, 1, self.S)

    def to_data(self) -> dict[str, Array]:
        return {"K": self.K, "S_root": self.S.root, "E": self.E, "amplitudes": self.state_scales}


class SeriesSolution(NamedTuple):
    """The LQR solution, and the higher parts of the feedback and of the value function, in z = to_z·x."""

    lqr: LQRSolution
    law: Series
    value: Series
    to_z: Array

    @classmethod
    def of_lqr(cls, lqr: LQRSolution) -> "SeriesSolution":
        """The solution with no higher parts."""
        return cls(lqr, {}, {}, np.zeros((0, lqr.K.shape[1])))

    @property
    def overflowed_degrees(self) -> list[int]:
        return [d for d, part in (*self.law.items(), *self.value.items()) if not stacks.is_finite(part)]

    def feedback_series(self) -> MappedSeries:
        return self.lqr.feedback_series(self.law, self.to_z)

    def value_series(self) -> MappedSeries:
        return self.lqr.value_series(self.value, self.to_z)

    def for_inputs(self, inputs: slice) -> "SeriesSolution":
        """The solution with the feedback to these inputs alone."""
        law = {d: part[inputs] for d, part in self.law.items()}
        return self._replace(lqr=replace(self.lqr, K=self.lqr.K[inputs]), law=law)

    def in_states(self, to_own: Array, state_scales: Array) -> "SeriesSolution":
        """The solution as a function of a larger state x, of which its own is to_own·x."""
        S = to_own.T @ self.lqr.S @ to_own
        lqr = replace(self.lqr, K=self.lqr.K @ to_own, S=(S + S.T) / 2, state_scales=state_scales)
        return self._replace(lqr=lqr, to_z=self.to_z @ to_own)
