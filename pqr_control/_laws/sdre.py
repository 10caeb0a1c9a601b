"""The state-dependent Riccati law: at each x, LQR for the plant frozen there as A(x)·x + B(x)·u.

Both the quadrature for A(x) and the Riccati solver are formulas like any other law's, and run on batches and in C.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, as_text, power_of_two
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.rounding import rounding_sizes
from .._expression.routine import Routine
from .._problem import arguments
from .._problem.formula import Differenced, Formula, checked_formula
from .._problem.polynomial_system import true_state_labels
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .._solvers import modes
from .._solvers.solution import LQRSolution
from .doubling import optimal_gain
from .law import Law
from .mean_jacobian import BY_DIFFERENCES, IN_DOUBLES, IN_FLOATS, MOST_PANELS, NODES, MeanJacobian, express_gauss_rule

# Doubling needs a cost on every unstable mode. This much of its own cost to go is added for each state.
_LEAST_WEIGHT = 1e-13


@dataclass(frozen=True, eq=False)
class _DifferencedRoutine(Routine):
    """A routine that is differentiated by central differences, since its exact Jacobian would be far too large."""

    @cached_property
    def derivative(self) -> Any:
        jacobian = Differenced(self, self.nrows, np.full(self.nvariables, 1e-3))
        return Differenced(jacobian.flat_jacobian, self.nrows * self.nvariables, jacobian.sizes)


@dataclass(frozen=True, eq=False)
class SdreLaw(Law, kind="sdre"):
    """A(x) is the mean Jacobian from the equilibrium to x. u is NaN where it fails.

    With fewer `nodes` than `NODES`, the plant is a polynomial for which Gauss's rule on so many is exact.
    """

    plant: Formula
    nodes: int
    problem: ControlProblem
    linear: LQRSolution
    is_single: bool = False  # whether its tolerances are for single precision

    has_degree, may_fail = False, True

    @property
    def nvariables(self) -> int:
        return self.problem.n

    @property
    def adjectives(self) -> list[str]:
        return ["SDRE"]

    def express(self, x: Expression) -> Expression:
        return Matrix(graph.call(self._gain, x / self._sizes), self.problem.m, x.size).times(-x / self._sizes)

    def for_single_precision(self) -> Self:
        return replace(self, is_single=True)

    def failure(self, x: Array) -> str | None:
        n, labels = self.problem.n, true_state_labels(self.problem.model)
        pair = self._frozen_pair(x / self._sizes).reshape(n, -1)
        place = f"sdre has no gain at x = {as_text(x + self.problem.origin.xeq)}"
        if not np.isfinite(pair).all():
            return None if self._is_polynomial else f"{place}: {self._why_no_mean}"
        if np.isfinite(self._gain(x / self._sizes)).all():
            return None
        try:
            modes.check_stabilizable(pair[:, :n], pair[:, n:], self.problem.is_discrete, labels)
        except modes.UncontrollableModeError as error:
            return f"{place}: (A(x), B(x)) is not stabilizable there, as no input reaches the mode {error.mode}"
        return f"{place}: the frozen pair cannot be stabilised there in double precision. Stay nearer"

    @property
    def _why_no_mean(self) -> str:
        hidden_jump = "jumps in code that is not traced, " if self.plant.obstacle else ""
        return (
            f"the plant has no mean Jacobian from the equilibrium to there. On the way it is not finite, {hidden_jump}"
            f"or has more detail than {MOST_PANELS} panels of quadrature resolve. Stay nearer, or smooth the plant"
        )

    def to_data(self) -> dict[str, Any]:
        return {"plant": self.plant, "nodes": self.nodes}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        plant = checked_formula(data["plant"], "plant", problem.n + problem.m, problem.n)
        return cls(plant, arguments.as_degree(data["nodes"], name="nodes"), problem, linear)

    @cached_property
    def _sizes(self) -> Array:
        """The states are divided by these, so that S is near 1."""
        return power_of_two(self.linear.state_scales)

    @cached_property
    def _frozen_pair(self) -> Function:
        """From the scaled state to [A B] in the same units."""
        n, m, sizes = self.problem.n, self.problem.m, self._sizes

        def point(z: Expression) -> Expression:
            return graph.concatenate([z * sizes, np.zeros(m)]) + self.problem.operating_point

        def in_states(z: Expression) -> Expression:
            return (self.plant.express_jacobian(point(z), np.arange(n)) * (sizes / sizes[:, None])).entries

        def mean(z: Expression) -> Expression:
            jacobian = Routine(Function.of(in_states, n))
            if self._is_polynomial:
                return express_gauss_rule(jacobian, z, self.nodes)
            f = Function.of(lambda z: self.plant.express(point(z)) / sizes, n)
            accuracy = BY_DIFFERENCES if self.plant.obstacle else IN_FLOATS if self.is_single else IN_DOUBLES
            return MeanJacobian(f, jacobian, self._rounding / sizes, self.linear.stability_margin, accuracy).express(z)

        def pair(z: Expression) -> Expression:
            B = self.plant.express_jacobian(point(z), n + np.arange(m)) * (1 / sizes[:, None])
            return Matrix.stacked(Matrix(mean(z), n, n).T, B.T).T.entries

        return Function.of(pair, n)

    @property
    def _is_polynomial(self) -> bool:
        return self.nodes < NODES

    @property
    def _rounding(self) -> Array:
        """The rounding of the plant near its equilibrium, in epsilons."""
        rounding = rounding_sizes(self.plant.function, self.problem.operating_point)
        if self.plant.obstacle is None:
            return rounding
        # Terms that cancel cannot be seen in code that is only called, so they are taken to be of a typical size.
        return (
            rounding
            + 1e6 * np.abs(self.plant.jacobian(self.problem.operating_point)[:, : self.problem.n]) @ self._sizes
        )

    @cached_property
    def _gain(self) -> Routine:
        return _DifferencedRoutine(Function.of(self._express_gain, self.problem.n))

    def _express_gain(self, z: Expression) -> Expression:
        n, cost, sizes = self.problem.n, self.problem.cost, self._sizes[:, None]
        pair = Matrix(self._frozen_pair.express(z), n, n + self.problem.m)
        A, B, R, N = pair[:, :n], pair[:, n:], cost.R, cost.N * sizes
        # With u = w − cross·z, the problem has no cross weight.
        cross, decay = np.linalg.solve(R, N.T), self.linear.stability_margin
        Q = cost.Q * sizes * sizes.T - N @ cross + _LEAST_WEIGHT * decay * np.eye(n)
        characteristic_rate = None if self.problem.is_discrete else np.sqrt(decay * self.linear.fastest_rate)
        return (optimal_gain(A - B @ cross, B, Q, R, characteristic_rate, self.is_single) + cross).entries
