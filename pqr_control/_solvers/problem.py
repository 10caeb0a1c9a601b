"""A design problem, as the solvers see it."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .newton import LinearProblem


@dataclass(frozen=True)
class ProblemData:
    """ẋ, or the next x, is Ax + Bu + inverse_mass·dynamics(x, u); `cost` is the part above quadratic."""

    A: Array
    B: Array
    inverse_mass: Array | None
    dynamics: Terms
    Q: Array
    R: Array
    N: Array
    cost: Terms
    discrete: bool
    labels: Sequence[str]
    exogenous: int = 0  # the last states are signals from outside, which to first order move nothing and cost nothing

    @property
    def linear(self) -> LinearProblem:
        return LinearProblem(self.A, self.B, self.Q, self.R, self.N, self.discrete)
