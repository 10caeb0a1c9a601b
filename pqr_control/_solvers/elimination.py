"""A problem with constraints, or with many states, as an ordinary one in a few coordinates z.

The state is a series in z and u. Its linear part is a basis that meets the linear constraints. Each higher
degree cancels what the lower ones leave in the algebraic equations, and so takes one solve with the pencil.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._algebra.arrays import Array, Series
from .._algebra.composition import by_inputs, compose
from .._algebra.monomials import count
from .._algebra.terms import Group, Terms
from .._runtime import progress
from .._runtime.memory import require_memory
from .accuracy import HigherTerms
from .albrekht import LoopProblem, run_recursion
from .newton import LinearProblem
from .nway import real_schur, schur_solver
from .pencil import Pencil
from .problem import ProblemData


class Coordinates(NamedTuple):
    """z = to_z·x and x = to_x·z. The columns of `to_x` meet the constraints, and `to_z` ignores any jump to them."""

    to_x: Array
    to_z: Array


@dataclass(frozen=True, eq=False)
class ImplicitProblem:
    """mass·ẋ = Ax + Bu + dynamics(x, u). Q may be sparse, and `cost` is the part above quadratic."""

    pencil: Pencil
    B: Array
    dynamics: Terms
    Q: Any
    R: Array
    N: Array
    cost: Terms
    discrete: bool

    @cached_property
    def feedthrough(self) -> Array:
        return self.pencil.feedthrough(self.B)

    @cached_property
    def input_forces(self) -> Array:
        """B, with what acts through the algebraic states."""
        return self.B + self.pencil.A @ self.feedthrough

    @cached_property
    def cross_weight(self) -> Array:
        """N, with the cost of the states that follow the input."""
        return self.N + self.Q @ self.feedthrough

    @cached_property
    def input_weight(self) -> Array:
        """The same for R."""
        weight = self.R + self.feedthrough.T @ self.cross_weight + self.N.T @ self.feedthrough
        return (weight + weight.T) / 2

    def linear_in(self, frame: Coordinates) -> LinearProblem:
        left, states = self.pencil.on_forces(frame.to_z.T).T, self.pencil.completed(frame.to_x)
        Q = states.T @ (self.Q @ states)
        A, B = left @ (self.pencil.A @ frame.to_x), left @ self.input_forces
        return LinearProblem(A, B, (Q + Q.T) / 2, self.input_weight, states.T @ self.cross_weight, self.discrete)

    def explicit_in(self, frame: Coordinates, degree: int, labels: Sequence[str]) -> ProblemData:
        """The ordinary problem, as far as a design of this degree needs it."""
        r, m = len(frame.to_z), len(self.R)
        A, B, Q, R, N, _ = self.linear_in(frame)
        dynamics, cost = self.series_in(frame, degree)
        return ProblemData(
            A=A,
            B=B,
            inverse_mass=None,
            dynamics=Terms.from_packed(dynamics, r, r + m),
            Q=Q,
            R=R,
            N=N,
            cost=Terms.from_packed(cost, 1, r + m),
            discrete=self.discrete,
            labels=labels,
        )

    def series_in(self, frame: Coordinates, degree: int) -> tuple[Series, Series]:
        """The higher parts of ż and of the cost, in [z; u]; or in z alone if u is in none."""
        pencil, (n, m), r = self.pencil, self.B.shape, len(frame.to_z)
        basis = np.block([[pencil.completed(frame.to_x), self.feedthrough], [np.zeros((m, r)), np.eye(m)]])
        left = pencil.on_forces(frame.to_z.T).T
        if self.is_curved:
            state, forces = curved_state(pencil, self.dynamics, basis, degree, self._weighs_multipliers)
            dynamics = {d: left @ force for d, force in forces.items()}
            cost_terms = Terms([self._quadratic_cost(), *self.cost.groups.values()], 1, n + m)
        else:
            is_used = self.dynamics.variables_used | self.cost.variables_used
            state = {1: basis if basis[is_used, r:].any() else np.ascontiguousarray(basis[:, :r])}
            dynamics = {d: compose(self.dynamics, state, d, left) for d in self.dynamics.groups if d <= degree}
            cost_terms = self.cost
        degrees = range(3, degree + 2) if self.is_curved else [d for d in self.cost.groups if d <= degree + 1]
        return dynamics, {d: compose(cost_terms, state, d) for d in degrees}

    def check_memory(self, r: int, degree: int, is_explicit: bool, max_memory: float | None) -> None:
        """Refuse `series_in` for r coordinates if it would not fit, or `explicit_in` with the terms that it lists."""
        n, m = self.B.shape
        top = degree if self.is_curved else max((d for d in self.dynamics.groups if d <= degree), default=1)
        entries = (6 * n if self.is_curved else 2 * r) * count(r + m, top)
        if is_explicit:
            entries += 2 * (top + 2) * r * count(r + m, top)
        what = f"eliminating the constraints, at degree {degree} in {r} coordinates,"
        require_memory(8 * entries, max_memory, what, "Lower degree=, keep fewer coordinates with reduce=")

    def sample_terms(self, r: int, degree: int) -> tuple[Terms, Terms]:
        """One term of each degree that the dynamics and the cost have in r coordinates, for estimates of memory."""
        samples = []
        for terms, degrees in (self.dynamics, range(2, degree + 1)), (self.cost, range(3, degree + 2)):
            listed = [(0, 1.0, [0] * d) for d in degrees if self.is_curved or d in terms.groups]
            samples.append(Terms.from_list(listed, r, r + len(self.R)))
        return samples[0], samples[1]

    @cached_property
    def is_curved(self) -> bool:
        """Whether the state has parts above the linear one that matter."""
        is_constraint = self.pencil.is_constraint
        bends_constraints = any(is_constraint[group.rows].any() for group in self.dynamics.groups.values())
        return bends_constraints or (self._weighs_multipliers and bool(self.dynamics.groups))

    @cached_property
    def is_weighted(self) -> Array:
        """For each state, whether it is in the cost."""
        return (self.Q.diagonal() != 0) | self.cost.variables_used[: len(self.B)]

    @property
    def _weighs_multipliers(self) -> bool:
        return bool((self.is_weighted & self.pencil.has_multiplier).any())

    def _quadratic_cost(self) -> Group:
        sparse = scipy.sparse.coo_array
        weight = scipy.sparse.block_array([[sparse(self.Q), sparse(2 * self.N)], [None, sparse(self.R)]], format="coo")
        return Group(np.zeros(weight.nnz, np.intp), np.column_stack([weight.row, weight.col]), weight.data)


def curved_state(
    pencil: Pencil, dynamics: Terms, basis: Array, degree: int, with_multipliers: bool
) -> tuple[Series, Series]:
    """The series of [x; u] whose linear part is `basis`, and the higher parts of the force along it."""
    state, forces = {1: basis}, {}
    for d in range(2, degree + 1):
        force = compose(dynamics, state, d)
        if not force.any():
            continue
        part = pencil.correction(force)
        forces[d] = force + pencil.A @ part
        if with_multipliers:
            part = pencil.completed(part, force)
        state[d] = np.pad(part, [(0, len(basis) - len(part)), (0, 0)])
    return state, forces


def free_states(pencil: Pencil) -> tuple[Array, Coordinates]:
    """States that the constraints leave free, as coordinates. They are dense, so the problem must be small."""
    projector, scales = pencil.projected(np.eye(pencil.size)), pencil.state_scales
    chosen = columns = np.flatnonzero(pencil.is_differentiated)
    if len(chosen) > pencil.order:
        scaled = projector * scales / scales[:, None]
        chosen = np.sort(chosen[scipy.linalg.qr(scaled[chosen].T, mode="r", pivoting=True)[1][: pencil.order]])
        columns = scipy.linalg.qr(scaled[chosen], mode="r", pivoting=True)[1][: pencil.order]
    to_x = np.linalg.solve(projector[np.ix_(chosen, columns)].T, projector[:, columns].T).T
    to_x[chosen] = np.eye(len(chosen))
    return chosen, Coordinates(to_x, projector[chosen])


def reduced_terms(
    problem: ImplicitProblem, frame: Coordinates, K: Array, S: Array, curvature: Array, degree: int
) -> HigherTerms:
    """The higher terms in these coordinates. The gain K is for the whole state, and S is for z."""
    linear = problem.linear_in(frame)
    gain = K @ frame.to_x
    T, axes = real_schur(linear.A - linear.B @ gain)
    rotated = Coordinates(frame.to_x @ axes, axes.T @ frame.to_z)
    with progress.stage(0.6):
        dynamics, cost = problem.series_in(rotated, degree)
    m, r = gain.shape
    in_z = LoopProblem(
        T=T,
        B=axes.T @ linear.B,
        S=axes.T @ S @ axes,
        K=gain @ axes,
        R=linear.R,
        curvature=curvature,
        dynamics=by_inputs(dynamics, r, m),
        cost=by_inputs(cost, r, m),
        discrete=problem.discrete,
    )
    with progress.stage(0.4):
        law, value = run_recursion(in_z, degree, schur_solver(T, problem.discrete))
    if not all(np.isfinite(part).all() for part in (*law.values(), *value.values())):
        raise ValueError("the higher terms overflow. Lower degree=, or keep fewer coordinates with reduce=.")
    return HigherTerms(law, value, rotated.to_z)
