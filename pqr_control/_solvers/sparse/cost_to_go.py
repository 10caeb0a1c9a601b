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
from ..standard_form import DescriptorForm
from .adi import AdiStep, LowRankADI
from .shifted import ShiftedLoop

# Each initial state's response is stored at every step, so only this many go together.
_STARTS_AT_ONCE = 2
_COLUMNS_AT_ONCE = 64


class Directions(NamedTuple):
    """Columns of states, and S times each."""

    states: Array
    costates: Array

    def mixed(self, matrix: Array) -> "Directions":
        return Directions(self.states @ matrix, self.costates @ matrix)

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
    gramian_factor = [Directions(starts[:, :0], starts[:, :0])]
    for part in chunks(starts.shape[1], _STARTS_AT_ONCE):
        forces = loop.times_mass(starts[:, part], False)
        # Each response must decay against its own size.
        sizes = np.array([loop.norm(force[:, None], False) or 1.0 for force in forces.T])
        iteration, steps = LowRankADI(loop, forces / sizes, tolerance), []
        for step in iteration:
            steps.append(step._replace(states=step.states * sizes))
            progress.advance(0.001)
        for costates[:, part], found in _backwards(loop, problem, steps):
            gramian_factor += [found] if most else []
            if sum(each.states.shape[1] for each in gramian_factor) > most + _COLUMNS_AT_ONCE:
                gramian_factor = [joined(gramian_factor).dominant(most, 1e-15)]
            progress.advance(0.001)
    return Responses(Directions(starts, costates), joined(gramian_factor).dominant(most, 1e-15), iteration)


def _backwards(loop: ShiftedLoop, problem: DescriptorForm, steps: list[AdiStep]) -> Iterator[tuple[Array, Directions]]:
    """From the last step to the first: S times the state before it, and its own directions. It empties `steps`."""
    costates = np.zeros(steps[-1].states.shape) if steps else np.zeros(0)
    while steps:
        shift, states = steps.pop()
        inputs = -loop.K @ states
        by_inputs = problem.R @ inputs + problem.N.T @ states
        running = problem.Q @ states + problem.N @ inputs - loop.K.T @ by_inputs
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
