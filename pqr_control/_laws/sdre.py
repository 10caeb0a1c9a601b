"""The state-dependent Riccati law: at each x, LQR for the plant frozen there as A(x)·x + B(x)·u.

The Riccati equation is solved by doubling (Chu, Fan and Lin), which takes only products and linear solves. So it is a
formula like any other law's, and runs on batches and in C.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem import arguments
from .._problem.formula import Differenced, Formula, checked_formula
from .._problem.linear import LinearSolution
from .._problem.plant import true_state_labels
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .._solvers import modes
from .._solvers.scaling import power_of_two
from .law import Law

_MOST_DOUBLINGS = 60
# The doubled loop has died out below the first, and never will above the second. The error of S is about its square.
_DIED_OUT, _GROWN = 1e-9, 1e30
# Doubling needs a cost on every unstable mode. This much of its own cost to go is added for each state.
_LEAST_WEIGHT = 1e-13


@dataclass(frozen=True, eq=False)
class _Solver(Routine):
    """Its Jacobian is central differences, since that of the loop would carry a number for each pair of entries."""

    @cached_property
    def derivative(self) -> Any:
        slopes = Differenced(self, self.nrows, np.full(self.nvariables, 1e-3))
        return Differenced(slopes.flat_jacobian, self.nrows * self.nvariables, slopes.sizes)


@dataclass(frozen=True, eq=False)
class SdreLaw(Law, kind="sdre"):
    """A(x) is the mean Jacobian from rest to x, by Gauss's rule on `nodes` points. u is NaN where it fails."""

    plant: Formula
    nodes: int
    problem: ControlProblem
    linear: LinearSolution

    has_degree, may_fail = False, True

    @property
    def nvariables(self) -> int:
        return self.problem.n

    @property
    def adjectives(self) -> list[str]:
        return ["SDRE"]

    @property
    def formulas(self) -> list[Formula]:
        return [self.plant]

    def express(self, x: Expression) -> Expression:
        return Matrix(graph.call(self._gain, x / self._sizes), self.problem.m, x.size).times(-x / self._sizes)

    def failure(self, x: Array) -> str | None:
        n, labels = self.problem.n, true_state_labels(self.problem.model)
        pair = self._frozen_pair(x / self._sizes).reshape(n, -1)
        if not np.isfinite(pair).all() or np.isfinite(self._gain(x / self._sizes)).all():
            return None
        place = f"sdre has no gain at x = {np.array2string(x + self.problem.origin.xeq, threshold=12)}"
        try:
            modes.check_stabilizable(pair[:, :n], pair[:, n:], self.problem.is_discrete, labels)
        except modes.UnreachedModeError as error:
            return f"{place}: the frozen pair cannot be stabilised there, as no input reaches the mode {error.mode}"
        return f"{place}: the frozen pair cannot be stabilised there in double precision"

    def to_data(self) -> dict[str, Any]:
        return {"plant": self.plant, "nodes": self.nodes}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LinearSolution) -> Self:
        plant = checked_formula(data["plant"], "plant", problem.n + problem.m, problem.n)
        return cls(plant, arguments.as_degree(data["nodes"], name="nodes"), problem, linear)

    @cached_property
    def _sizes(self) -> Array:
        """The states are divided by these, so that S is near 1."""
        return power_of_two(self.linear.amplitudes)

    @cached_property
    def _frozen_pair(self) -> Function:
        """From the scaled state to [A B] in the same units."""
        n, m, sizes = self.problem.n, self.problem.m, self._sizes

        def slopes(z: Expression) -> Expression:
            point = graph.concatenate([z * sizes, np.zeros(m)]) + self.problem.rest_point
            return (
                self.plant.express_slopes(point, np.arange(n + m)) * (np.append(sizes, np.ones(m)) / sizes[:, None])
            ).entries

        def pair(z: Expression) -> Expression:
            at = Routine(Function.of(slopes, n))
            places, weights = np.polynomial.legendre.leggauss(self.nodes)
            mean = sum(weight / 2 * graph.call(at, (1 + place) / 2 * z) for place, weight in zip(places, weights))
            return graph.where(np.tile(np.arange(n + m) < n, n), mean, graph.call(at, z))

        return Function.of(pair, n)

    @cached_property
    def _gain(self) -> Routine:
        return _Solver(Function.of(self._express_gain, self.problem.n))

    def _express_gain(self, z: Expression) -> Expression:
        n, cost, sizes = self.problem.n, self.problem.cost, self._sizes[:, None]
        pair = Matrix(self._frozen_pair.express(z), n, n + self.problem.m)
        A, B, R, N = pair[:, :n], pair[:, n:], cost.R, cost.N * sizes
        # With u = w − cross·z, the problem has no cross weight.
        cross, pace = np.linalg.solve(R, N.T), self.linear.stability_margin
        Q = cost.Q * sizes * sizes.T - N @ cross + _LEAST_WEIGHT * pace * np.eye(n)
        triple = A - B @ cross, B @ np.linalg.inv(R) @ B.T, Matrix.of(Q)
        if not self.problem.is_discrete:
            triple = _as_discrete(*triple, np.sqrt(pace * self.linear.fastest_rate))
        S = _stabilizing_solution(*triple)
        if self.problem.is_discrete:
            return (B.T @ S @ B + R).solve(B.T @ S @ A + N.T).entries
        return (np.linalg.inv(R) @ B.T @ S + cross).entries


def _as_discrete(A: Matrix, G: Matrix, Q: Matrix, pace: float) -> tuple[Matrix, Matrix, Matrix]:
    """Cayley's transform keeps the solution. Its parameter lies beyond every pole of A, which it must not meet."""
    n, identity = A.rows, np.eye(A.rows)
    rate = pace + graph.sqrt(graph.dot(A.entries, A.entries))
    A, G, Q = (Matrix(matrix.entries / rate, n, n) for matrix in (A, G, Q))
    resolvent = (A - identity).solve(identity)
    inverse = ((A - identity).T + Q @ resolvent @ G).solve(identity)
    return inverse.T * 2 + identity, resolvent @ G @ inverse * 2, inverse @ Q @ resolvent * 2


def _stabilizing_solution(A: Matrix, G: Matrix, Q: Matrix) -> Matrix:
    """Of S = Q + AᵀS(I + GS)⁻¹A. Each pass doubles the horizon."""
    n, entries = A.rows, A.entries.size

    def unpacked(carried: Expression) -> list[Matrix]:
        return [Matrix(carried[1 + k * entries : 1 + (k + 1) * entries], n, n) for k in range(3)]

    def doubled(carried: Expression) -> Expression:
        A, G, S = unpacked(carried)
        inverse = (G @ S + np.eye(n)).solve(np.eye(n))
        closed = inverse @ A
        following = A @ closed, G + A @ inverse @ G @ A.T, S + A.T @ S @ closed
        size = graph.total(abs(following[0].entries))
        return graph.concatenate([1 - (size > _DIED_OUT) * (size < _GROWN), *(each.entries for each in following)])

    loop = Routine(Function.of(doubled, 1 + 3 * entries), _MOST_DOUBLINGS, stops_early=True)
    left, _, S = unpacked(graph.call(loop, graph.concatenate([0, A.entries, G.entries, Q.entries])))
    return Matrix(graph.where(graph.total(abs(left.entries)) <= _DIED_OUT, S.entries, np.nan), n, n)
