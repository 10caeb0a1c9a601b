"""The targets of the fit: inputs at states, from optimal paths and from the law's own runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .mesh import OptimalPath, snapped_to_limits
from .problem import OptimalControlProblem
from .rollouts import AdjointSamples, Rollouts

_OUTLIER_RATIO = 5
# The offset of the LQR regularisation from a path, as a share of the path's distance from the equilibrium.
_LQR_OFFSET = 0.3


class TrainingSet(NamedTuple):
    """States, target inputs and weights, with a last axis over the points.

    A weight is the time that a point stands for, over the cost of its run. An error e in the input then raises that
    cost by the share weight·eᵀRe. A target at a limit asks only that the limit be reached.
    """

    states: Array
    inputs: Array
    weights: Array

    @classmethod
    def joined(cls, parts: "Sequence[TrainingSet]") -> "TrainingSet":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    def scaled(self, factor: float) -> "TrainingSet":
        return self._replace(weights=factor * self.weights)

    def thinned(self, count: int, importance: Array, rng: np.random.Generator) -> "TrainingSet":
        """About `count` of the points, drawn by importance, with weights that make up for the others."""
        if len(importance) <= count:
            return self
        chances = np.minimum(count * importance / (importance.sum() or 1), 1)
        is_drawn = rng.random(len(chances)) < chances
        return TrainingSet(
            self.states[:, is_drawn], self.inputs[:, is_drawn], self.weights[is_drawn] / chances[is_drawn]
        )


def targets_of_path(ocp: OptimalControlProblem, path: OptimalPath) -> TrainingSet:
    states, inputs, durations = path.samples()
    return TrainingSet(states, snapped_to_limits(inputs, ocp.system.limits(states)), durations / path.cost)


def targets_of_rollout(ocp: OptimalControlProblem, trajectory: tuple[Array, Array, Array], cost: float) -> TrainingSet:
    times, states, inputs = trajectory
    return TrainingSet(states[:, :-1], inputs[:, :-1], np.diff(times) / (ocp.period or 1) / cost)


def lqr_targets(
    ocp: OptimalControlProblem, examples: TrainingSet, sizes: Array, rng: np.random.Generator
) -> TrainingSet:
    """The LQR regularisation: targets u − K·δ at states x + δ, for random offsets δ from these examples."""
    distances = np.sqrt(
        ((ocp.system.errors(examples.states) / sizes[:, None])[ocp.loop.tested_states] ** 2).mean(axis=0)
    )
    offsets = _LQR_OFFSET * distances * sizes[:, None] * rng.standard_normal(examples.states.shape)
    offsets[ocp.system.nmoving :] = 0
    states = examples.states + offsets
    inputs = np.clip(examples.inputs - ocp.system.gain @ offsets, *ocp.system.limits(states))
    return TrainingSet(states, inputs, examples.weights)


def improvement_targets(
    ocp: OptimalControlProblem,
    runs: Rollouts,
    samples: AdjointSamples,
    max_decrease: float,
    takes_unsettled: bool = False,
) -> tuple[TrainingSet, Array]:
    """The policy-improvement targets of some runs, and the predicted decrease of each run's cost, as a share of it.

    The gradient of a run near the edge of a basin is huge, and holds only for tiny changes. So the step of a run that
    predicts more than `max_decrease` is shortened, and a run that predicts far more is left out. One that has left the
    bounds is kept, since it predicts so much only for its penalty.
    """
    hessian, limits = ocp.input_hessian, ocp.system.limits(samples.states)
    with np.errstate(all="ignore"):
        weights = samples.durations / runs.costs[samples.runs]
        changes = -samples.gradients / (2 * hessian[:, None] * samples.durations)
        wanted = samples.inputs + changes
        out_of_reach = wanted - np.clip(wanted, *limits)
        savings = hessian @ (changes**2 - out_of_reach**2)
        if ocp.has_antiwindup:
            changes, savings = _changes_by_hamiltonian(ocp, samples, wanted - out_of_reach)
        predicted_decrease = np.bincount(samples.runs, weights * savings, len(runs.costs))
    is_useful = (
        (~runs.has_escaped if takes_unsettled else runs.has_arrived)
        & np.isfinite(predicted_decrease)
        & (runs.costs > 0)
    )
    predicted_decrease = np.where(is_useful, predicted_decrease, 0)
    is_useful &= (predicted_decrease < _OUTLIER_RATIO * max_decrease) | runs.has_left_bounds
    shrinkage = np.maximum(predicted_decrease / max_decrease, 1)[samples.runs] ** -0.5
    inputs = np.clip(samples.inputs + shrinkage * changes, *limits)
    examples = TrainingSet(samples.states, inputs, weights / max(is_useful.sum(), 1))
    return TrainingSet(*(field[..., is_useful[samples.runs]] for field in examples)), predicted_decrease


def _changes_by_hamiltonian(ocp: OptimalControlProblem, samples: AdjointSamples, stepped: Array) -> tuple[Array, Array]:
    """The change of each input to the best of its `stepped` value and its limits, and the fall of the Hamiltonian.

    With anti-windup an input at its limit also stops the integrators, which the gradient beside it does not show.
    """

    def hamiltonian(inputs: Array) -> Array:
        values = ocp.dynamics(samples.times[None], samples.states, inputs)
        second_order = ocp.value_hessian @ (inputs - samples.inputs) ** 2
        return (samples.costates * values[:-1]).sum(axis=0) + values[-1] + second_order

    best = samples.inputs
    present = least = hamiltonian(best)
    for row, limits in enumerate(ocp.system.limits(samples.states).swapaxes(0, 1)):
        for candidate in stepped[row], *limits[np.isfinite(limits).all(axis=1)]:
            trial = best.copy()
            trial[row] = candidate
            values = hamiltonian(trial)
            best, least = np.where(values < least, trial, best), np.fmin(values, least)
    return best - samples.inputs, present - least
