"""Fitting the correction to inputs that are wanted at some states."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .._algebra.arrays import Array, chunks
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.refined import Gate, RefinedLaw, Weights, express_features
from .._runtime.locks import cached_property
from .._runtime.threads import for_each
from .network import Network
from .task import Task
from .wishes import Wishes

# The gate is half open at this share of the region, and half shut at this many times the reach of the paths.
_OPENS_AT, _SHUTS_AT = 0.1, 1.6
# A least-squares fit stops just short of a limit, where anti-windup does not act yet. So it aims this share beyond.
_BEYOND_LIMIT = 0.2
_POINTS_PER_WEIGHT = 2
_POINTS_AT_ONCE = 2048


class Correction:
    """The family of laws that correct `plain`, with its scales taken from `examples` in a region of these `sizes`."""

    def __init__(self, task: Task, plain: RefinedLaw, sizes: Array, examples: Wishes, width: int) -> None:
        self._task, design = task, task.loop.design
        self._plain = plain
        is_judged = np.isin(np.arange(task.size), task.loop.tested_states)
        reach = np.maximum(np.abs(examples.states).max(axis=1), sizes)
        power = max(math.ceil((design.degree + 1) / 2), 2)
        self.gate = Gate(is_judged / (_OPENS_AT * sizes), is_judged / (_SHUTS_AT * reach), power)
        self._parts = Function.of(self._express_parts, task.size)
        self.network = Network(task.size + task.m, width, task.m)

        openings, _, features = self._split(self._parts(examples.states))
        # Runs that cost little have large weights, and must not set the scales alone.
        shares = examples.weights * openings[0] ** 2 * np.sqrt(np.abs(task.cost_to_go(examples.states)[0]))
        shares = shares / shares.sum()
        # Features are made uncorrelated and of size 1, as far as they vary at all.
        spread = np.sqrt(features**2 @ shares)
        is_used = np.append(is_judged, np.ones(task.m, bool)) & (
            spread > 1e-9 * np.append(sizes, np.abs(examples.inputs).max(axis=1))
        )
        to_unit = np.where(is_used, 1 / np.where(is_used, spread, 1), 0)
        unit = features * to_unit[:, None]
        variances, axes = np.linalg.eigh((unit * shares) @ unit.T)
        self._whitening = (axes / np.sqrt(np.abs(variances) + 0.05)) @ axes.T * to_unit
        # An output of 1 costs the same in each input, and about what the examples' inputs do.
        self._output_cost = float(task.input_curvature @ examples.inputs**2 @ shares) / task.m or 1.0
        self._output_sizes = np.sqrt(self._output_cost / task.input_curvature)

    def law(self, weights: Array) -> RefinedLaw:
        """With the scales folded into the weights."""
        first, second, last = (matrix.copy() for matrix in self.network.matrices(weights))
        count = len(self._whitening)
        first[:, :-1] = first[:, :-1] @ self._whitening
        last[:, -1 - count : -1] = last[:, -1 - count : -1] @ self._whitening
        return replace(self._plain, correction=(self.gate, Weights(first, second, last * self._output_sizes[:, None])))

    def importance(self, wishes: Wishes) -> Array:
        """How much each matters to the fit. Errors are larger far out, in about the measure of the cost to go."""
        return self._gate(wishes.states)[0] * np.sqrt(wishes.weights * np.abs(self._task.cost_to_go(wishes.states)[0]))

    def misfit(self, wishes: Wishes) -> "Misfit":
        openings, bases, features = self._split(self._parts(wishes.states))
        sizes = self._output_sizes[:, None]
        lower, upper = self._task.limits[:, :, None]
        # The command is clipped only on the side where that is what is wanted. On the other, it must come back.
        at_lower, at_upper = wishes.inputs <= lower, wishes.inputs >= upper
        margins = (_BEYOND_LIMIT if self._task.has_antiwindup else 0) * np.abs(wishes.inputs)
        targets = np.select([at_lower, at_upper], [wishes.inputs - margins, wishes.inputs + margins], wishes.inputs)
        floors, ceilings = np.where(at_lower, targets, -np.inf), np.where(at_upper, targets, np.inf)
        features = np.vstack([self._whitening @ features, np.ones(features.shape[1])])
        in_units = ((command - bases) / sizes for command in (targets, floors, ceilings))
        columns = (features, openings, *in_units, self._output_cost * wishes.weights[None])
        return Misfit(self.network, *(np.ascontiguousarray(rows.T, np.float32) for rows in columns))

    @cached_property
    def _gate(self) -> Function:
        return Function.of(self.gate.express, self._task.size)

    def _express_parts(self, x: Expression) -> Expression:
        base = self._plain.express(x)
        return graph.concatenate([self.gate.express(x), base, express_features(x, base, self._plain.K)])

    def _split(self, parts: Array) -> list[Array]:
        return np.split(np.nan_to_num(parts, posinf=0, neginf=0), [1, 1 + self._task.m])


class Misfit(NamedTuple):
    """The loss of a network against wishes: about the share by which it raises the cost. A row for each point."""

    network: Network
    features: Array
    openings: Array
    targets: Array
    floors: Array
    ceilings: Array
    weights: Array

    def __call__(self, weights: Array) -> tuple[float, Array]:
        """The loss and its gradient."""
        parts = chunks(len(self.features), _POINTS_AT_ONCE)
        results = np.empty((len(parts), 1 + len(weights)))

        def add_part(number: int) -> None:
            part = Misfit(self.network, *(field[parts[number]] for field in self[1:]))
            results[number, 0], results[number, 1:] = part.loss_at_once(weights)

        for_each(add_part, range(len(parts)), len(self.features) * len(weights))
        totals = results.sum(axis=0)
        return float(totals[0]), totals[1:]

    def loss_at_once(self, weights: Array) -> tuple[float, Array]:
        activity = self.network.run(weights, self.features)
        commands = self.openings * activity.outputs
        clipped = np.clip(commands, self.floors, self.ceilings)
        errors = clipped - self.targets
        pulls = 2 * self.weights * self.openings * errors * (clipped == commands)
        return float((self.weights * errors**2).sum(dtype=float)), self.network.gradient(weights, activity, pulls)

    def curvature(self, weights: Array, rng: np.random.Generator) -> Array:
        """Half of the Gauss–Newton matrix, estimated from a sample of the points."""
        strengths = (self.weights * self.openings**2)[:, 0].astype(float)
        count = _POINTS_PER_WEIGHT * self.network.size
        # By the root, so that dear runs, whose weights are small, are seen too.
        chances = np.minimum(count * np.sqrt(strengths) / np.sqrt(strengths).sum(), 1)
        drawn = np.flatnonzero(rng.random(len(chances)) < chances)
        commands = self.openings[drawn] * self.network.run(weights, self.features[drawn]).outputs
        is_clipped = (commands < self.floors[drawn]) | (commands > self.ceilings[drawn])
        # Random signs let one row stand for all of a point's outputs.
        pulls = rng.choice([-1.0, 1.0], commands.shape) * np.where(is_clipped, 0.3, 1)
        pulls *= np.sqrt(strengths[drawn] / chances[drawn])[:, None]
        return self.network.gram(weights, self.features[drawn], pulls.astype(np.float32))

    def descend(self, weights: Array, damping: float, iterations: int, curvature: Array) -> Array:
        """Lower loss + damping·|change|² by L-BFGS, in coordinates in which this `curvature` is the identity."""
        curvature = curvature.copy()
        diagonal = np.diag_indices(len(weights))
        # Single precision resolves no less than this.
        curvature[diagonal] += max(damping, 3e-6 * float(np.trace(curvature)) / 10)
        root = scipy.linalg.cholesky(curvature.T, lower=True, overwrite_a=True, check_finite=False)
        scale = np.sqrt(max(self(weights)[0], 1e-12))

        def change_for(coordinates: Array) -> Array:
            return scale * scipy.linalg.blas.strsv(root, coordinates.astype(np.float32), lower=1, trans=1).astype(float)

        def objective(coordinates: Array) -> tuple[float, Array]:
            change = change_for(coordinates)
            loss, gradient = self(weights + change)
            slope = scipy.linalg.blas.strsv(root, (gradient + 2 * damping * change).astype(np.float32), lower=1)
            return (loss + damping * change @ change) / scale**2, slope.astype(float) / scale

        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5}
        found = scipy.optimize.minimize(objective, np.zeros(len(weights)), jac=True, method="L-BFGS-B", options=options)
        return weights + change_for(found.x)
