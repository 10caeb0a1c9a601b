"""The dynamics of a plant whose mass matrix is singular.

A simulation carries the differential state, which meets the linear constraints with no input, and has no multipliers.
It obeys an ordinary differential equation. The whole state follows from it and the input, whenever that is needed.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, column
from .._algebra.newton import newton
from .._algebra.terms import Terms
from .._runtime.locks import cached_property
from .._solvers.factor import SingularError
from .._solvers.pencil import Pencil

_SOLVED = 1e-13
# Steps with the Jacobian at the equilibrium, which are cheap, and then with each point's own.
_CHORD_STEPS, _NEWTON_STEPS = 2, 60
# Up to this size, a product with a dense matrix is quicker than a sparse solve.
_SMALL = 200
# Up to this many algebraic states, and this many in all, a batch's Jacobians are dense matrices.
_FEW_UNKNOWNS, _FEW_STATES = 30, 1000
# A point lies on another branch if it is this much nearer to some solution than to the one that a run would take.
_NEARER = 1e-3


class Descriptor:
    """Rates and algebraic states, at a point or a batch. They are NaN where the constraints have no solution."""

    def __init__(self, terms: Terms, pencil: Pencil) -> None:
        self._terms, self._pencil = terms, pencil
        is_constraint = pencil.is_constraint
        groups = [group.select(is_constraint[group.rows]) for group in terms.groups.values()]
        self._constraints = Terms(groups, terms.nrows, terms.nvariables)
        self._is_nonlinear = max(self._constraints.groups, default=1) > 1
        self._scales = pencil.state_scales
        self._rates, self._multipliers, self._correction = (
            _as_matrix_if_small(each, pencil.size) for each in (pencil.rates, pencil.multipliers, pencil.correction)
        )
        self._has_inputs = bool(self._constraints.sparse_linear_part()[:, terms.nrows :].nnz)

    def rate(self, x: Array, u: Array) -> Array:
        """The derivative of the differential state."""
        return self._rates(self._terms(np.concatenate([self.on_constraints(x, u), u])))

    def completed(self, x: Array, u: Array) -> Array:
        """The whole state, with its algebraic states and multipliers."""
        x = self.on_constraints(x, u)
        if not self._pencil.has_multiplier.any():
            return x
        return x + self._multipliers(self._terms(np.concatenate([x, u])))

    @np.errstate(all="ignore")
    def on_constraints(self, x: Array, u: Array) -> Array:
        """The whole state but for its multipliers."""
        if not self._is_nonlinear:
            return x + self._linear_correction(x, u) if self._has_inputs else x
        points, inputs = x.reshape(len(x), -1), u.reshape(len(u), -1)
        corrections = self._linear_correction(points, inputs)
        for _ in range(_CHORD_STEPS):
            following = self._linear_correction(points + corrections, inputs)
            is_better = self._length(following) < 0.5 * self._length(corrections)
            points, corrections = (
                np.where(is_better, points + corrections, points),
                np.where(is_better, following, corrections),
            )
        is_open = ~self._is_solved(points, corrections)
        if is_open.any():
            points[:, is_open] = self._by_newton(points[:, is_open], inputs[:, is_open])
        return points.reshape(x.shape)

    @np.errstate(all="ignore")
    def is_on_another_branch(self, x: Array, u: Array) -> Array:
        """For each column, whether it solves the algebraic equations, but not on the branch through the origin."""
        found = np.zeros(x.shape[1], bool)
        if not self._is_nonlinear:
            return found
        is_solved_for = ~self._pencil.has_multiplier[:, None]
        differential = self._pencil.projected(x)
        taken = self.on_constraints(differential, u)
        distances = self._length((x - np.where(np.isfinite(taken), taken, differential)) * is_solved_for)
        # Values that meet the linearised equations are what a run carries, and say nothing of a branch.
        is_placeholder = self._length((x - differential) * is_solved_for) <= 1e-9 * self._length(x)
        for point in np.flatnonzero((distances > 1e-6 * self._length(x)) & ~is_placeholder):
            to_nearest = self._sparse_newton_step(x[:, point], u[:, point])
            is_solved = (
                self._length(self._linear_correction(x[:, point], u[:, point])) <= 1e-6 * distances[point]
            )  # as at a fold
            found[point] = is_solved or self._length(to_nearest) <= _NEARER * distances[point]
        return found

    def _by_newton(self, x: Array, u: Array) -> Array:
        """The solution of the algebraic equations by a damped Newton's method, or NaN where it does not converge."""
        x, corrections = newton(
            lambda x: self._linear_correction(x, u),
            lambda x, corrections: -self._newton_steps(x, u, corrections),
            x,
            self._is_solved,
            _NEWTON_STEPS,
            norm=self._length,
        )
        # Rounding can keep a residual from the last digits, but not from these.
        return np.where(self._length(corrections) <= 1e4 * _SOLVED * self._length(x), x, np.nan)

    def _newton_steps(self, x: Array, u: Array, corrections: Array) -> Array:
        if self._directions is None:
            return np.column_stack([self._sparse_newton_step(*columns) for columns in zip(x.T, u.T)])
        directions, covectors = self._directions
        # Far from a solution the corrections may be vast beside the state, and are no measure of a small step.
        step_sizes = 1e-7 * np.where(self._length(x) > 0, self._length(x), self._length(corrections)) + 1e-300
        changes = [
            covectors @ (corrections - self._linear_correction(x + step_sizes * each[:, None], u)) / step_sizes
            for each in directions.T
        ]
        jacobians = np.nan_to_num(np.transpose(changes, (2, 1, 0)))
        # At the equilibrium the Jacobian is I. Where its determinant has changed sign, x is on another branch.
        is_regular = np.linalg.det(jacobians) > 0
        jacobians[~is_regular] = np.eye(len(covectors))
        steps = directions @ np.linalg.solve(jacobians, (covectors @ corrections).T[..., None])[..., 0].T
        return np.where(is_regular, steps, np.nan)

    def _sparse_newton_step(self, x: Array, u: Array) -> Array:
        point = np.concatenate([x, u])
        try:
            local = self._pencil.with_jacobian(
                self._constraints.sparse_jacobian(point)[:, : len(x)] + self._pencil.pins
            )
        except SingularError:
            return np.full(len(x), np.nan)
        return local.correction(self._constraints(point))

    @cached_property
    def _directions(self) -> tuple[Array, Array] | None:
        """A basis of the corrections, and the rows that give coordinates in it; None if there are many."""
        pencil, scales = self._pencil, self._pencil.state_scales[:, None]
        if pencil.size > _FEW_STATES or pencil.is_constraint.sum() > _FEW_UNKNOWNS:
            return None
        corrections = pencil.correction(np.eye(pencil.size)[:, pencil.is_constraint]) / scales
        lengths = np.linalg.norm(corrections, axis=0)
        basis = scipy.linalg.orth(corrections[:, lengths > 0] / lengths[lengths > 0], 1e-9)
        return basis * scales, (basis / scales).T

    def _linear_correction(self, x: Array, u: Array) -> Array:
        """The change of x that would meet the constraints if they were linear."""
        return self._correction(self._constraints(np.concatenate([x, u])))

    def _length(self, x: Array) -> Array:
        return np.abs(x / column(self._scales, x)).max(axis=0)

    def _is_solved(self, x: Array, corrections: Array) -> Array:
        return self._length(corrections) <= _SOLVED * self._length(x)


def _as_matrix_if_small(linear_map: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    return linear_map(np.eye(size)).dot if size <= _SMALL else linear_map
