"""The constraints on the state of a descriptor system, or of a plant with invariants."""

from abc import ABC, abstractmethod

import numpy as np

from .._algebra.arrays import Array
from .._problem.dynamics import Dynamics
from .._problem.invariants import Invariants
from .._problem.plant import Plant
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .._solvers.elimination import free_states

# A start that moves by less than this share of itself was consistent, as far as its digits went.
_UNMOVED = 1e-6


class Constraints(ABC):
    """States are batches of the plant's deviations."""

    @abstractmethod
    def consistent(self, x: Array) -> Array:
        """The states to carry in a run that starts from these."""

    @abstractmethod
    def largest_move(self, given: Array, consistent: Array) -> int | None:
        """The state that moved most to become consistent, unless only algebraic ones did."""

    def check_branch(self, x: Array, u: Array, name: str) -> None:  # noqa: B027
        """Refuse the argument `name` if a state in it meets the constraints, but on a branch that no run follows."""

    @property
    @abstractmethod
    def tangent(self) -> tuple[Array, Array]:
        """Some states that are free, and a dense matrix that takes a small change of those to the change of all."""


class OfDescriptor(Constraints):
    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics

    def consistent(self, x: Array) -> Array:
        return self._dynamics.pencil.projected(x)

    def largest_move(self, given: Array, consistent: Array) -> int | None:
        # A direction that the mass matrix does not see is algebraic, whether or not it lies along the states.
        pencil = self._dynamics.pencil
        change, sizes = np.abs(pencil.mass @ (consistent - given)), abs(pencil.mass) @ np.abs(given)
        row_sizes = (abs(pencil.mass) @ pencil.state_scales)[:, None] + np.finfo(float).tiny
        if ((change / row_sizes).max(axis=0) <= _UNMOVED * (sizes / row_sizes).max(axis=0)).all():
            return None
        moves = np.abs(consistent - given).max(axis=1) / pencil.state_scales
        return int((moves * pencil.is_differentiated).argmax())

    def check_branch(self, x: Array, u: Array, name: str) -> None:
        # The user may have solved for the algebraic states with the controller's input, or with none.
        if any(self._dynamics.descriptor.is_on_another_branch(x, inputs).any() for inputs in (u, 0 * u)):
            raise ValueError(
                f"{name} solves the algebraic equations on another branch than the operating point's, and only that "
                "one can be followed. Set the algebraic states to zero to start on it, or expand the plant about an "
                "equilibrium on the other branch."
            )

    @cached_property
    def tangent(self) -> tuple[Array, Array]:
        free, coordinates = free_states(self._dynamics.pencil)
        return free, coordinates.to_x


class OfInvariants(Constraints):
    def __init__(self, invariants: Invariants, xeq: Array) -> None:
        self._invariants, self._xeq = invariants, xeq

    def consistent(self, x: Array) -> Array:
        return np.column_stack([self._invariants.nearest(point) for point in x.T])

    def largest_move(self, given: Array, consistent: Array) -> int | None:
        sizes = self._invariants.sizes
        moves = np.abs(consistent - given).max(axis=1) / sizes
        is_tied = self._invariants.normals.any(axis=0) | (moves > 0)
        size = (np.abs(given + self._xeq[:, None]) / sizes[:, None])[is_tied].max()
        return int(moves.argmax()) if moves.max() > _UNMOVED * size else None

    @cached_property
    def tangent(self) -> tuple[Array, Array]:
        n = len(self._xeq)
        free = np.setdiff1d(np.arange(n), self._invariants.dependent)
        return free, (np.eye(n) + self._invariants.pull_jacobian)[:, free]


def constraints_of(plant: Plant, problem: ControlProblem) -> Constraints | None:
    if plant.is_descriptor:
        return OfDescriptor(dynamics_of(plant.system))
    invariants = dynamics_of(problem.model).invariants
    return None if invariants is None else OfInvariants(invariants, problem.origin.xeq)
