"""What the fit is asked for: inputs at states, from optimal paths and from the law's own runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .mesh import OptimalPath, snapped_to_limits
from .rollouts import AdjointSamples, Rollouts
from .task import Task

_FAR_TOO_MUCH = 5
# How far beside a path the fit is steadied, against the path's distance from rest.
_BESIDE = 0.3


class Wishes(NamedTuple):
    """Arrays with a last axis over the points.

    A weight is the time that a point stands for, over the cost of its run. An error e in the input then raises
    that cost by the share weight·eᵀRe. An input at a limit asks only that the limit be reached.
    """

    states: Array
    inputs: Array
    weights: Array

    @classmethod
    def joined(cls, parts: "Sequence[Wishes]") -> "Wishes":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    def scaled(self, factor: float) -> "Wishes":
        return self._replace(weights=factor * self.weights)

    def thinned(self, count: int, importance: Array, rng: np.random.Generator) -> "Wishes":
        """About `count` of them, drawn by importance, with weights that make up for the others."""
        if len(importance) <= count:
            return self
        chances = np.minimum(count * importance / (importance.sum() or 1), 1)
        is_drawn = rng.random(len(chances)) < chances
        return Wishes(self.states[:, is_drawn], self.inputs[:, is_drawn], self.weights[is_drawn] / chances[is_drawn])


def wishes_of_path(task: Task, path: OptimalPath) -> Wishes:
    states, inputs, durations = path.samples()
    return Wishes(states, snapped_to_limits(inputs, task.limits), durations / path.cost)


def wishes_of_rollout(task: Task, trajectory: tuple[Array, Array, Array], cost: float) -> Wishes:
    times, states, inputs = trajectory
    return Wishes(states[:, :-1], inputs[:, :-1], np.diff(times) / (task.period or 1) / cost)


def wishes_beside(task: Task, wishes: Wishes, sizes: Array, rng: np.random.Generator) -> Wishes:
    """At random states beside these, what LQR's gain would add to their inputs."""
    distances = np.sqrt(((wishes.states / sizes[:, None])[task.loop.tested_states] ** 2).mean(axis=0))
    offsets = _BESIDE * distances * sizes[:, None] * rng.standard_normal(wishes.states.shape)
    inputs = np.clip(wishes.inputs - task.loop.design.linear.K @ offsets, *task.limits[:, :, None])
    return Wishes(wishes.states + offsets, inputs, wishes.weights)


def wishes_of_runs(
    task: Task, runs: Rollouts, visits: AdjointSamples, most_promised: float, takes_unsettled: bool = False
) -> tuple[Wishes, Array]:
    """The inputs that the runs' own costates call for, as in policy iteration, averaged over the runs.

    Also the share of its cost that each run promises to save by them. The gradient of a run near the edge of a basin
    is huge, and holds only for tiny changes. So one that promises more than `most_promised` asks for less, and one
    that promises far more is left out.
    """
    curvature = task.input_curvature
    with np.errstate(all="ignore"):
        weights = visits.durations / runs.costs[visits.runs]
        changes = -visits.gradients / (2 * curvature[:, None] * visits.durations)
        wanted = visits.inputs + changes
        out_of_reach = wanted - np.clip(wanted, *task.limits[:, :, None])
        savings = curvature @ (changes**2 - out_of_reach**2)
        if task.has_antiwindup:
            changes, savings = _changes_by_hamiltonian(task, visits, wanted - out_of_reach)
        promised = np.bincount(visits.runs, weights * savings, len(runs.costs))
    is_useful = (~runs.has_escaped if takes_unsettled else runs.has_arrived) & np.isfinite(promised) & (runs.costs > 0)
    promised = np.where(is_useful, promised, 0)
    is_useful &= promised < _FAR_TOO_MUCH * most_promised
    caution = np.maximum(promised / most_promised, 1)[visits.runs] ** -0.5
    inputs = np.clip(visits.inputs + caution * changes, *task.limits[:, :, None])
    wishes = Wishes(visits.states, inputs, weights / max(is_useful.sum(), 1))
    return Wishes(*(field[..., is_useful[visits.runs]] for field in wishes)), promised


def _changes_by_hamiltonian(task: Task, samples: AdjointSamples, stepped: Array) -> tuple[Array, Array]:
    """The change of each input to the best of its `stepped` value and its limits, and the fall of the Hamiltonian.

    With anti-windup an input at its limit also stops the integrators, which the gradient beside it does not show.
    """

    def hamiltonian(inputs: Array) -> Array:
        values = task.motion(samples.times[None], samples.states, inputs)
        second_order = task.value_curvature @ (inputs - samples.inputs) ** 2
        return (samples.costates * values[:-1]).sum(axis=0) + values[-1] + second_order

    best = samples.inputs
    present = least = hamiltonian(best)
    for row, limits in enumerate(task.limits.T):
        for candidate in stepped[row], *limits[np.isfinite(limits)]:
            trial = best.copy()
            trial[row] = candidate
            values = hamiltonian(trial)
            best, least = np.where(values < least, trial, best), np.fmin(values, least)
    return best - samples.inputs, present - least
