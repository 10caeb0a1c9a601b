"""The cost to go S of a stable loop, along its responses from a few initial states.

An ADI step splits the cost exactly: into that of the step's states, and the cost to go of the residual that is left. So
a pass back through the steps gives S times each of their states, at full order and whatever the rank of Q. Those states
are also a factor of the responses' Gramian, which makes a balanced truncation cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._algebra.arrays import Array, chunks
from ..._runtime import progress
from ..elimination import Coordinates
from ..standard_form import DescriptorForm
from .adi import AdiStep, LowRankADI
from .shifted import ShiftedLoop, times

# Each initial state's response is stored at every step, so only this many go together.
_STARTS_AT_ONCE = 2
_COLUMNS_AT_ONCE = 64


class Directions(NamedTuple):
    """Columns of states, and S times each."""

    states: Array
    costates: Array

    def mixed(self, matrix: Array) -> "Directions":
        return Directions((matrix.T @ self.states.T).T, (matrix.T @ self.costates.T).T)  # with contiguous columns

    def dominant(self, most: int, least_share: float) -> "Directions":
        """Combinations that are orthogonal in S, by falling cost. Any below a share of the first are dropped."""
        costs, axes = np.linalg.eigh(self.projected_S)
        count = min(int((costs > least_share * costs.max(initial=0)).sum()), most)
        return self.mixed(axes[:, ::-1][:, :count])

    @property
    def projected_S(self) -> Array:
        products = self.states.T @ self.costates
        return (products + products.T) / 2

    @property
    def costs(self) -> Array:
        return np.einsum("ij,ij->j", self.states, self.costates)


def joined(parts: list[Directions]) -> Directions:
    return Directions(*(np.hstack(field) for field in zip(*parts)))


def on_differential_states(problem: DescriptorForm, covectors: Array) -> Array:
    """The covectors that agree with these on the constraints, and that ignore the algebraic part of a state."""
    pencil = problem.pencil
    return pencil.mass.T @ pencil.on_forces(covectors) if pencil.has_constraints else covectors


def scaled(directions: Directions, costs: Array) -> Directions:
    """The directions, each divided by the root of its entry of `costs`."""
    sizes = np.sqrt(np.where(costs > 0, costs, np.inf))
    return Directions(directions.states / sizes, directions.costates / sizes)


def normalised(directions: Directions) -> Directions:
    return scaled(directions, directions.costs)


def coordinates_along(problem: DescriptorForm, orthogonal: Directions) -> Coordinates:
    """The projection on these directions that is orthogonal in S, with coordinates in which S is the identity."""
    states, costates = normalised(orthogonal)
    if not states.size:
        return Coordinates(states, costates.T)
    to_x, to_z = problem.pencil.projected(states), on_differential_states(problem, costates).T
    return Coordinates(np.linalg.solve((to_z @ to_x).T, to_x.T).T, to_z)


class _Compressor:
    """Takes in the columns of a Gramian factor, and keeps the `most` dominant combinations, in fixed memory."""

    def __init__(self, n: int, most: int) -> None:
        self._most, self._count = most, 0
        self._room = Directions(*(np.empty((n, most + _COLUMNS_AT_ONCE), order="F") for _ in range(2)))

    def add(self, directions: Directions) -> None:
        if self._count + directions.states.shape[1] > self._most + _COLUMNS_AT_ONCE:
            kept, self._count = self.dominant(), 0
            self.add(kept)
        first, self._count = self._count, self._count + directions.states.shape[1]
        for room, columns in zip(self._room, directions):
            room[:, first : self._count] = columns

    def dominant(self) -> Directions:
        return Directions(*(room[:, : self._count] for room in self._room)).dominant(self._most, 1e-15)


class Responses(NamedTuple):
    """The initial states with their costates, and a low-rank factor of the Gramian of the responses from them."""

    starts: Directions
    gramian_factor: Directions
    last_iteration: LowRankADI


def adi_responses(loop: ShiftedLoop, problem: DescriptorForm, starts: Array, tolerance: float, most: int) -> Responses:
    """The responses from `starts`, which meet the constraints, with a Gramian factor of at most `most` columns.

    Errors in S are about the square of the tolerance.
    """
    costates = np.zeros(starts.shape)
    gramian_factor = _Compressor(len(starts), most)
    for part in chunks(starts.shape[1], _STARTS_AT_ONCE):
        forces = loop.times_mass(starts[:, part], False)
        # Each response must decay against its own size.
        sizes = np.array([loop.norm(force[:, None], False) or 1.0 for force in forces.T])
        iteration, steps = LowRankADI(loop, forces / sizes, tolerance), []
        for step in iteration:
            steps.append(step._replace(states=step.states * sizes))
            progress.advance(0.001)
        for costates[:, part], found in _backwards(loop, problem, steps):
            if most:
                gramian_factor.add(found)
            progress.advance(0.001)
    return Responses(Directions(starts, costates), gramian_factor.dominant(), iteration)


def _backwards(loop: ShiftedLoop, problem: DescriptorForm, steps: list[AdiStep]) -> Iterator[tuple[Array, Directions]]:
    """From the last step to the first: S times the state before it, and its own directions. It empties `steps`."""
    costates = np.zeros(steps[-1].states.shape, order="F") if steps else np.zeros(0)
    # Under u = −Kx, the running cost has the weight Q − NK − KᵀNᵀ + KᵀRK, which is Q + outerᵀ·inner.
    outer, inner = np.vstack([loop.K, problem.N.T]), np.vstack([problem.R @ loop.K - problem.N.T, -loop.K])
    while steps:
        shift, states = steps.pop()
        running = times(problem.Q, states) + ((inner @ states).T @ outer).T
        own_costates = loop.times_mass(loop.solve(shift, running - costates, adjoint=True), adjoint=True)
        found = Directions(_real_factor(shift, states), _real_factor(shift, own_costates))
        costates = costates + np.sqrt((4 if shift.imag else 2) * shift.real) * found.costates[:, : states.shape[1]]
        yield costates, found


def _real_factor(shift: complex, solution: Array) -> Array:
    """The columns that a step adds to a factor of the Gramian. A complex one stands for two."""
    if not shift.imag:
        return np.sqrt(2 * shift.real) * solution
    ratio = shift.real / shift.imag
    return (
        2 * np.sqrt(shift.real) * np.hstack([solution.real + ratio * solution.imag, np.hypot(1, ratio) * solution.imag])
    )
