"""A design problem, as the solvers see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
    adversaries: int = 0  # the last inputs act against us, and have a negative weight in R
    discount: float = 0.0  # the rate at which the weight of the cost falls: in a unit of time, or in a step

    @property
    def linear(self) -> LinearProblem:
        """With a discount, it is the problem for x and u times exp(−discount·t/2), which has none."""
        A, B = self.A, self.B
        if self.discount and self.discrete:
            A, B = np.sqrt(self.step_weight) * A, np.sqrt(self.step_weight) * B
        elif self.discount:
            A = A - self.discount / 2 * np.eye(len(A))
        return LinearProblem(A, B, self.Q, self.R, self.N, self.discrete)

    @property
    def step_weight(self) -> float:
        """In discrete time, the weight of the next step against this one."""
        return float(np.exp(-self.discount))

    def discounted_loop(self, T: Array, d: int) -> Array:
        """The matrix whose N-way equation of degree d, with no discount, is that of T with it."""
        return self.step_weight ** (1 / d) * T if self.discrete else T - self.discount / d * np.eye(len(T))
