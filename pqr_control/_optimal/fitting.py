"""The correction's scaling, its loss on a training set, and the minimisation of that loss."""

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
from .._laws.refined import Gate, RefinedLaw, Weights
from .._runtime.locks import cached_property
from .._runtime.threads import for_each
from .network import Network
from .problem import OptimalControlProblem
from .training_set import TrainingSet

# The gate is half open at this share of the region, and half shut at this many times the reach of the paths.
_OPENS_AT, _SHUTS_AT = 0.1, 1.6
# A least-squares fit stops just short of a limit, where anti-windup does not act yet. Its target is this share beyond.
_BEYOND_LIMIT = 0.2
# The law is made periodic in an angle whose paths go this share of half a turn.
_NEARLY_ROUND = 0.9
_POINTS_PER_WEIGHT = 2
_POINTS_AT_ONCE = 2048


class Correction:
    """The family of laws that correct `uncorrected`, scaled for `examples` in a region of these `sizes`."""

    def __init__(
        self, ocp: OptimalControlProblem, uncorrected: RefinedLaw, sizes: Array, examples: TrainingSet, width: int
    ) -> None:
        self._ocp, system, size = ocp, ocp.system, uncorrected.nvariables
        is_tested, sizes = np.isin(np.arange(size), ocp.loop.tested_states), sizes[:size]
        reach = np.maximum(np.abs(system.errors(examples.states)[:size]).max(axis=1), sizes)
        goes_round = (ocp.loop.periods[:size] > 0) & (reach > _NEARLY_ROUND * np.pi)
        self._uncorrected = replace(uncorrected, angles=np.flatnonzero(goes_round))
        power = max(math.ceil((uncorrected.degree + 1) / 2), 2)
        self.gate = Gate(is_tested / (_OPENS_AT * sizes), is_tested / (_SHUTS_AT * reach), power)
        self._parts = Function.of(self._express_parts, ocp.size)

        openings, _, features = self._split(self._parts(examples.states))
        self.network = Network(len(features), width, ocp.m)
        # Runs that cost little have large weights, and must not set the scales alone.
        shares = examples.weights * openings[0] ** 2 * np.sqrt(np.abs(ocp.cost_to_go(examples.states)[0]))
        shares = shares / shares.sum()
        outputs = system.law_outputs(examples.states, examples.inputs)
        feature_sizes, is_wanted = np.ones(len(features)), np.ones(len(features), bool)
        feature_sizes[: size + ocp.m], is_wanted[:size] = np.append(sizes, np.abs(outputs).max(axis=1)), is_tested
        self._whitening = _whitening(features, shares, feature_sizes, is_wanted)
        # An output of 1 costs the same in each input, and about what the examples' inputs do.
        hessian = ocp.input_hessian / system.law_per_input**2
        self._output_cost = float(hessian @ outputs**2 @ shares) / ocp.m or 1.0
        self._output_sizes = np.sqrt(self._output_cost / hessian)

    def law(self, weights: Array) -> RefinedLaw:
        """The law with these weights, into which the scaling is folded."""
        first, second, last = (matrix.copy() for matrix in self.network.matrices(weights))
        count = len(self._whitening)
        first[:, :-1] = first[:, :-1] @ self._whitening
        last[:, -1 - count : -1] = last[:, -1 - count : -1] @ self._whitening
        return replace(
            self._uncorrected, correction=(self.gate, Weights(first, second, last * self._output_sizes[:, None]))
        )

    def importance(self, examples: TrainingSet) -> Array:
        """The importance of each point to the fit. Errors grow with the distance, about as √(xᵀSx)."""
        return self._gate(examples.states)[0] * np.sqrt(
            examples.weights * np.abs(self._ocp.cost_to_go(examples.states)[0])
        )

    def loss(self, examples: TrainingSet) -> "Loss":
        openings, bases, features = self._split(self._parts(examples.states))
        sizes = self._output_sizes[:, None]
        lower, upper = self._ocp.system.limits(examples.states)
        # The command is clipped only on the side where that is what is wanted. On the other, it must come back.
        at_lower, at_upper = examples.inputs <= lower, examples.inputs >= upper
        margins = (_BEYOND_LIMIT if self._ocp.has_antiwindup else 0) * np.abs(examples.inputs)
        targets = np.select(
            [at_lower, at_upper], [examples.inputs - margins, examples.inputs + margins], examples.inputs
        )
        targets = self._ocp.system.law_outputs(examples.states, targets)
        floors, ceilings = np.where(at_lower, targets, -np.inf), np.where(at_upper, targets, np.inf)
        features = np.vstack([self._whitening @ features, np.ones(features.shape[1])])
        in_units = ((command - bases) / sizes for command in (targets, floors, ceilings))
        columns = (features, openings, *in_units, self._output_cost * examples.weights[None])
        return Loss(self.network, *(np.ascontiguousarray(rows.T, np.float32) for rows in columns))

    @cached_property
    def _gate(self) -> Function:
        return Function.of(lambda state: self.gate.express(self._ocp.system.express_errors(state)), self._ocp.size)

    def _express_parts(self, state: Expression) -> Expression:
        x, reference = self._ocp.system.express_errors(state), self._ocp.system.express_reference(state)
        base, features = self._uncorrected.express_base_and_features(x, reference)
        return graph.concatenate([self.gate.express(x), base, features])

    def _split(self, parts: Array) -> list[Array]:
        return np.split(np.nan_to_num(parts, posinf=0, neginf=0), [1, 1 + self._ocp.m])


def _whitening(features: Array, shares: Array, sizes: Array, is_wanted: Array) -> Array:
    """The matrix that makes the wanted features uncorrelated and of size 1, as far as they vary at all."""
    spread = np.sqrt(features**2 @ shares)
    is_used = is_wanted & (spread > 1e-9 * sizes)
    to_unit = np.where(is_used, 1 / np.where(is_used, spread, 1), 0)
    unit = features * to_unit[:, None]
    variances, axes = np.linalg.eigh((unit * shares) @ unit.T)
    return (axes / np.sqrt(np.abs(variances) + 0.05)) @ axes.T * to_unit


class Loss(NamedTuple):
    """The weighted squared error of a network, which is about the relative rise in cost. Each point is a row."""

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
            part = Loss(self.network, *(field[parts[number]] for field in self[1:]))
            results[number, 0], results[number, 1:] = part.loss_at_once(weights)

        for_each(add_part, range(len(parts)), len(self.features) * len(weights))
        totals = results.sum(axis=0)
        return float(totals[0]), totals[1:]

    def loss_at_once(self, weights: Array) -> tuple[float, Array]:
        activations = self.network.run(weights, self.features)
        commands = self.openings * activations.outputs
        clipped = np.clip(commands, self.floors, self.ceilings)
        errors = clipped - self.targets
        cotangents = 2 * self.weights * self.openings * errors * (clipped == commands)
        return float((self.weights * errors**2).sum(dtype=float)), self.network.gradient(
            weights, activations, cotangents
        )

    def gauss_newton_matrix(self, weights: Array, rng: np.random.Generator) -> Array:
        """Half of the Gauss–Newton matrix, estimated from a sample of the points."""
        strengths = (self.weights * self.openings**2)[:, 0].astype(float)
        count = _POINTS_PER_WEIGHT * self.network.size
        # By the root, so that costly runs, whose weights are small, are seen too.
        chances = np.minimum(count * np.sqrt(strengths) / np.sqrt(strengths).sum(), 1)
        drawn = np.flatnonzero(rng.random(len(chances)) < chances)
        commands = self.openings[drawn] * self.network.run(weights, self.features[drawn]).outputs
        is_clipped = (commands < self.floors[drawn]) | (commands > self.ceilings[drawn])
        # Random signs let one row stand for all of a point's outputs.
        cotangents = rng.choice([-1.0, 1.0], commands.shape) * np.where(is_clipped, 0.3, 1)
        cotangents *= np.sqrt(strengths[drawn] / chances[drawn])[:, None]
        return self.network.gram(weights, self.features[drawn], cotangents.astype(np.float32))

    def descend(self, weights: Array, damping: float, iterations: int, gauss_newton_matrix: Array) -> Array:
        """Weights that lower loss + damping·|change|², by L-BFGS with the Gauss–Newton matrix as preconditioner."""
        gauss_newton_matrix = gauss_newton_matrix.copy()
        diagonal = np.diag_indices(len(weights))
        # Single precision resolves no less than this.
        gauss_newton_matrix[diagonal] += max(damping, 3e-6 * float(np.trace(gauss_newton_matrix)) / 10)
        root = scipy.linalg.cholesky(gauss_newton_matrix.T, lower=True, overwrite_a=True, check_finite=False)
        scale = np.sqrt(max(self(weights)[0], 1e-12))

        def change_for(coordinates: Array) -> Array:
            return scale * scipy.linalg.blas.strsv(root, coordinates.astype(np.float32), lower=1, trans=1).astype(float)

        def objective(coordinates: Array) -> tuple[float, Array]:
            change = change_for(coordinates)
            loss, gradient = self(weights + change)
            in_coordinates = scipy.linalg.blas.strsv(
                root, (gradient + 2 * damping * change).astype(np.float32), lower=1
            )
            return (loss + damping * change @ change) / scale**2, in_coordinates.astype(float) / scale

        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5}
        found = scipy.optimize.minimize(objective, np.zeros(len(weights)), jac=True, method="L-BFGS-B", options=options)
        return weights + change_for(found.x)
