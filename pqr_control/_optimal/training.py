"""The training of a refined law.

The correction first imitates optimal paths. That finds the right families of paths, but its errors add up along a run.
So it is then tuned by policy iteration on its own runs, with the paths kept in the training set. Between rounds of
tuning, a validation looks for starts from which it does badly, and their optimal paths join the others.

With many states, the paths leave most directions unexplored, and a law that imitates them can be unstable across them.
The fit then starts again with LQR regularisation, which asks for LQR's gain beside the paths, and learns from runs that
have not settled too.

Bounds on the states are a penalty, a little inside the user's since no fit is exact. A safety filter catches what is
left. Where a filter would do harm, the fit tightens that bound further.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._laws.refined import RefinedLaw
from .._runtime import progress
from .filter_tuning import FilterPlant
from .fitting import Correction
from .problem import OptimalControlProblem
from .starts import TrainingStarts
from .training_data import (
    STARTS_WITH_RIVALS,
    WEIGHT_IF_COSTLY,
    TrainingData,
    costs_of,
    jacobian_of,
)
from .training_set import TrainingSet, improvement_targets, lqr_targets
from .validation import Validation, Validator

# Shares of the cost. The series is left alone if it is within the first of the optimum, and the search stops when a
# round saves less than the second.
_ALREADY_GOOD, _WORTH_A_ROUND = 0.002, 0.002
# It also stops when the validation after each round is within this. Later rounds gain less, so they need more reason.
_GOOD_ENOUGH = (0.004, 0.005, 0.007)
# With few states a round is cheap. So up to this many more follow the usual ones, while a start is lost or the
# excess is above this.
_FEW_STATES, _EXTRA_ROUNDS, _STILL_POOR = 7, 5, 0.015
# A tracker must do as well at every set-point, and its excess gathers at the ends of the range. So it must have less.
_OF_A_TRACKER = 0.3
_MOST_POINTS = 20_000
_TUNINGS_PER_ROUND = 3
# The weight of the LQR regularisation, at first. It halves with each round.
_FIRST_LQR_WEIGHT = 0.3


class Effort(NamedTuple):
    """The numbers of paths, runs and rounds in a refinement."""

    first_paths: int
    further_paths: int
    validation_paths: int  # of each kind: random, lost, and with the most to gain
    runs: int
    monitored_runs: int
    rounds: int
    test_starts: int


FULL_EFFORT = Effort(32, 136, 16, 500, 300, 4, 100)
# For a plant that must be called one point at a time.
LIGHT_EFFORT = Effort(12, 28, 4, 80, 50, 2, 24)


class _TrustRegion(NamedTuple):
    max_decrease: float  # that any one of the law's own runs may predict
    path_weight: float  # the weight of the paths against those runs


# Near the edge of a basin the runs' gradients mislead. So each step that fails shrinks the trust region.
_TRUST_REGIONS = (_TrustRegion(0.3, 0.2), _TrustRegion(0.02, 1.0), _TrustRegion(0.001, 5.0))


class Training:
    """The fit of a correction to a law that has none yet. Every random choice comes from `rng`.

    `plant` is the formula for a safety filter to carry, if the plant's states have bounds.
    """

    def __init__(
        self,
        ocp: OptimalControlProblem,
        plant: FilterPlant | None,
        uncorrected: RefinedLaw,
        starts: TrainingStarts,
        effort: Effort,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self._data = TrainingData(ocp, uncorrected, starts, rng, executor)
        self._validator = Validator(self._data, plant, effort.runs, effort.validation_paths)
        self._effort, self._rng = effort, rng
        self._damping, self._trust_level = 1e-4, 0
        self._gauss_newton: Array | None = None
        self._lqr_weight = 0.0
        self._strictness = 1.0 if uncorrected.set_points is None else _OF_A_TRACKER

    @property
    def extra_guesses(self) -> int:
        """The number of multistart guesses that this plant was found to need."""
        return self._data.extra_guesses

    def run(self) -> RefinedLaw:
        """The fitted law, which has no correction if the given one is nearly optimal or no optimal path is found."""
        with progress.stage(0.1):
            validation = self._validate_uncorrected()
        if validation is None or self._is_already_good(validation):
            return self._data.uncorrected
        with progress.stage(0.15):
            further, _ = self._data.solve(self._data.uncorrected_command, self._data.draw(self._effort.further_paths))
        self._data.add_paths(further, 1)
        with progress.stage(0.1):
            self._fit_to_paths()
        with progress.stage(0.65):
            self._improve()
        return self._correction.law(self._weights)

    def with_safety_filter(self, design: Design) -> Design:
        """The fitted design, with any safety filter that the validation finds helpful."""
        return self._validator.with_safety_filter(design)

    def _validate_uncorrected(self) -> Validation | None:
        count = self._effort.first_paths * (1 if self._data.uncorrected.set_points is None else 2)
        validation = self._validator.validate_uncorrected(count)
        if validation is not None and self._is_already_good(validation):  # Look harder before believing that.
            return self._validator.validate(self._data.uncorrected)
        return validation

    @property
    def _has_few_states(self) -> bool:
        return self._data.uncorrected.nvariables <= _FEW_STATES

    def _is_already_good(self, validation: Validation) -> bool:
        return validation.excess < self._strictness * _ALREADY_GOOD and not validation.lost

    def _fit_to_paths(self) -> None:
        """Make the network and imitate the paths; again with LQR regularisation, if it loses most of their starts."""
        width = 32 if self._has_few_states else 40
        self._correction = Correction(
            self._data.ocp, self._data.uncorrected, self._data.sizes, TrainingSet.joined(self._data.paths), width
        )
        first_weights = self._correction.network.first_weights(self._rng)
        self._imitate(first_weights)
        starts = np.column_stack([path.states[:, 0] for path in self._data.paths])
        if np.isinf(self._costs_from(self._weights, starts)).mean() > 0.5:
            self._lqr_weight = _FIRST_LQR_WEIGHT
            with progress.muted():
                self._imitate(first_weights)

    def _imitate(self, weights: Array) -> None:
        """Fit the network to the optimal paths, from these weights. The damping falls, so the rough shape is first."""
        loss, dampings = self._correction.loss(self._path_targets(_MOST_POINTS)), np.geomspace(1e-3, 1e-5, 6)
        for damping in dampings:
            weights = loss.descend(weights, damping, 30, loss.gauss_newton_matrix(weights, self._rng))
            progress.advance(1 / len(dampings))
        self._weights = weights

    def _improve(self) -> None:
        """Run rounds of policy iteration, with a validation between each and the next."""
        rounds, random_starts = self._effort.rounds, self._data.draw(self._effort.monitored_runs)
        lost_before, is_poor = np.inf, False
        extra_rounds = _EXTRA_ROUNDS if self._has_few_states and self._data.ocp.loop.plant.is_vectorized else 0
        for number in range(1, rounds + extra_rounds + 1):
            # Each step is judged on the same starts, so that chance does not enter the comparison.
            monitored = np.hstack([random_starts, self._data.hard_starts])
            first_costs = costs = self._costs_from(self._weights, monitored)
            self._gauss_newton = None
            for _ in range(_TUNINGS_PER_ROUND):
                costs = self._tune(monitored, costs)
                progress.advance((number <= rounds) / (rounds * _TUNINGS_PER_ROUND))
            if number >= rounds + extra_rounds * is_poor:
                return
            validation = self._validator.validate(self._correction.law(self._weights))
            has_stalled = number > 1 and _gain(first_costs, costs) < _WORTH_A_ROUND
            good_enough = self._strictness * _GOOD_ENOUGH[min(number, len(_GOOD_ENOUGH)) - 1]
            is_costly = validation.excess > self._strictness * _STILL_POOR
            is_cheap = validation.excess < good_enough or (has_stalled and not (is_costly and extra_rounds))
            # The last few starts at the edge of a basin can take for ever, so they are chased only while that works.
            has_hope = validation.lost < lost_before or self._lqr_weight > 0
            if validation.beyond_bounds and self._validator.widen_margins():
                self._trust_level, has_hope = 0, True
            if is_cheap and not (validation.lost and has_hope) and not validation.saved_by_filter:
                return
            is_poor = is_costly or validation.lost > 0
            lost_before, self._lqr_weight = validation.lost, self._lqr_weight / 2

    def _tune(self, monitored: Array, costs: Array) -> Array:
        """Take a step of policy iteration if it lowers the `costs` from the monitored starts, and return those."""
        trust_region = _TRUST_REGIONS[self._trust_level]
        of_runs = self._run_targets(trust_region.max_decrease)
        of_paths = self._path_targets(_MOST_POINTS // 2).scaled(trust_region.path_weight)
        loss = self._correction.loss(TrainingSet.joined([of_runs, of_paths]))
        if self._gauss_newton is None:  # It is costly, and changes little within a round.
            self._gauss_newton = loss.gauss_newton_matrix(self._weights, self._rng)
        change = loss.descend(self._weights, self._damping, 20, self._gauss_newton) - self._weights

        for length, stiffening in (1, 0.5), (0.4, 2):
            new_costs = self._costs_from(self._weights + length * change, monitored)
            if _gain(costs, new_costs) > 0:
                self._weights = self._weights + length * change
                self._damping = float(np.clip(self._damping * stiffening, 1e-6, 1e-3))
                return new_costs
        self._trust_level, self._gauss_newton = min(self._trust_level + 1, len(_TRUST_REGIONS) - 1), None
        return costs

    def _run_targets(self, max_decrease: float) -> TrainingSet:
        """Policy-improvement targets from the present law's runs, from fresh starts and from the hard ones."""
        law = self._data.limited(self._correction.law(self._weights))
        starts = np.hstack([self._data.draw(self._effort.runs), self._data.hard_starts])
        runs = self._data.roll_out(law, starts)
        # A run in the wrong family would hold the law there, so the run that beats it is imitated in its place.
        better = self._data.better_runs(law, starts, runs)
        samples = runs.adjoint_samples(jacobian_of(law)).without(list(better))
        if self._lqr_weight:  # Poor runs predict large decreases, and they are all there is to learn from.
            max_decrease = 4 * _TRUST_REGIONS[0].max_decrease
        own, _ = improvement_targets(self._data.ocp, runs, samples, max_decrease, takes_unsettled=self._lqr_weight > 0)
        own = own.thinned(_MOST_POINTS, self._correction.importance(own), self._rng)
        weight = WEIGHT_IF_COSTLY / min(starts.shape[1], STARTS_WITH_RIVALS)
        return TrainingSet.joined([own, *(examples.scaled(weight) for _, examples in better.values())])

    def _path_targets(self, count: int) -> TrainingSet:
        """About `count` targets from the optimal paths, with any LQR regularisation."""
        examples = TrainingSet.joined(self._data.paths).scaled(1 / len(self._data.paths))
        if not self._lqr_weight:
            return examples.thinned(count, self._correction.importance(examples), self._rng)
        examples = examples.thinned(count // 2, self._correction.importance(examples), self._rng)
        return TrainingSet.joined(
            [examples, lqr_targets(self._data.ocp, examples, self._data.sizes, self._rng).scaled(self._lqr_weight)]
        )

    def _costs_from(self, weights: Array, starts: Array) -> Array:
        runs = self._data.roll_out(self._data.limited(self._correction.law(weights)), starts)
        return runs.costs if self._lqr_weight else costs_of(runs)


def _gain(before: Array, after: Array) -> float:
    """The mean share of the cost that is saved. A start that is won or lost counts as all of its cost."""
    return float(np.nan_to_num(np.clip(np.log(before / after), -1, 1)).mean())
