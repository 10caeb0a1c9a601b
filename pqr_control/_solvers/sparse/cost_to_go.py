"""The cost to go S of a stable loop, along the paths from a few starts.

A step of `Decay` splits the cost exactly: into that of the step's states, and the cost to go of the momenta
that are left. So a pass back through the steps gives S times each of their states, at full order and whatever the
rank of Q. Those states are also a factor of the paths' Gramian, which makes a balanced truncation cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._algebra.arrays import Array, chunks
from ..._runtime import progress
from ..standard_form import DescriptorForm
from .decay import Decay, Step
from .shifted import ShiftedLoop

# Each start is stored at every step, so only this many go together.
_STARTS_AT_ONCE = 2
_COLUMNS_AT_ONCE = 64


class Directions(NamedTuple):
    """Columns of states, and S times each."""

    states: Array
    slopes: Array

    def mixed(self, matrix: Array) -> "Directions":
        return Directions(self.states @ matrix, self.slopes @ matrix)

    def dearest(self, most: int, least_share: float) -> "Directions":
        """Combinations that are orthogonal in S, by falling cost. Any below a share of the first are dropped."""
        costs, axes = np.linalg.eigh(self.curvature)
        count = min(int((costs > least_share * costs.max(initial=0)).sum()), most)
        return self.mixed(axes[:, ::-1][:, :count])

    @property
    def curvature(self) -> Array:
        products = self.states.T @ self.slopes
        return (products + products.T) / 2

    @property
    def costs(self) -> Array:
        return np.einsum("ij,ij->j", self.states, self.slopes)


def joined(parts: list[Directions]) -> Directions:
    return Directions(*(np.hstack(field) for field in zip(*parts)))


class Paths(NamedTuple):
    starts: Directions
    visited: Directions  # scaled by how much the paths visit them
    last_decay: Decay


def follow(loop: ShiftedLoop, problem: DescriptorForm, starts: Array, tolerance: float, most: int) -> Paths:
    """`starts` are states that meet the constraints. Errors in S are about the square of the tolerance."""
    slopes = np.zeros(starts.shape)
    visited = [Directions(starts[:, :0], starts[:, :0])]
    for part in chunks(starts.shape[1], _STARTS_AT_ONCE):
        momenta = loop.momentum(starts[:, part], False)
        # Each start must decay against its own size.
        sizes = np.array([loop.norm(momentum[:, None], False) or 1.0 for momentum in momenta.T])
        decay, steps = Decay(loop, momenta / sizes, tolerance), []
        for step in decay:
            steps.append(step._replace(states=step.states * sizes))
            progress.advance(0.001)
        for slopes[:, part], found in _backwards(loop, problem, steps):
            visited += [found] if most else []
            if sum(each.states.shape[1] for each in visited) > most + _COLUMNS_AT_ONCE:
                visited = [joined(visited).dearest(most, 1e-15)]
            progress.advance(0.001)
    return Paths(Directions(starts, slopes), joined(visited).dearest(most, 1e-15), decay)


def _backwards(loop: ShiftedLoop, problem: DescriptorForm, steps: list[Step]) -> Iterator[tuple[Array, Directions]]:
    """From the last step to the first: S times the state before it, and its own directions. It empties `steps`."""
    slopes = np.zeros(steps[-1].states.shape) if steps else np.zeros(0)
    while steps:
        shift, states = steps.pop()
        inputs = -loop.K @ states
        by_inputs = problem.R @ inputs + problem.N.T @ states
        running = problem.Q @ states + problem.N @ inputs - loop.K.T @ by_inputs
        own_slopes = loop.momentum(loop.solve(shift, running - slopes, adjoint=True), adjoint=True)
        found = Directions(_real_factor(shift, states), _real_factor(shift, own_slopes))
        slopes = slopes + np.sqrt((4 if shift.imag else 2) * shift.real) * found.slopes[:, : states.shape[1]]
        yield slopes, found


def _real_factor(shift: complex, solution: Array) -> Array:
    """The columns that a step adds to a factor of the Gramian. A complex one stands for two."""
    if not shift.imag:
        return np.sqrt(2 * shift.real) * solution
    ratio = shift.real / shift.imag
    return (
        2 * np.sqrt(shift.real) * np.hstack([solution.real + ratio * solution.imag, np.hypot(1, ratio) * solution.imag])
    )
