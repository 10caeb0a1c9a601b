"""The training of a refined law.

The correction first imitates optimal paths. That finds the right families of paths, but its errors add up along a run.
So it is then tuned by policy iteration on its own runs, with the paths kept in the training set. Between rounds of
tuning, a validation looks for starts from which it does badly, and their optimal paths join the others.

With many states, the paths leave most directions unexplored, and a law that imitates them can be unstable across them.
The fit then starts again with LQR regularisation, which asks for LQR's gain beside the paths, and learns from runs that
have not settled too.

Bounds on the states are a penalty, a little inside the user's since no fit is exact. A safety filter catches what is
left. Where a filter would do harm, the fit draws that bound further in.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._expression import derivative
from .._expression.function import Function
from .._laws.law import Law
from .._laws.refined import RefinedLaw
from .._runtime import progress
from .braking import Braking, FilterPlant
from .fitting import Correction
from .guesses import add_runs_of, multistart_policy, with_guesses
from .mesh import OptimalPath
from .paths import best_paths, ends_near_equilibrium, is_near_equilibrium
from .penalty import BoundPenalty
from .problem import OptimalControlProblem
from .rollouts import Rollouts
from .starts import TrainingStarts
from .training_set import TrainingSet, improvement_targets, lqr_targets, targets_of_path, targets_of_rollout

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
# A run that costs this much more than the best path is in another family, or has nearly been lost.
_LARGE_EXCESS = 0.05
# The weight of a path from which the law did badly, and from which it was lost.
_WEIGHT_IF_COSTLY, _WEIGHT_IF_LOST = 3.0, 10.0
# Other runs are tried from this many starts, with this many multistart guesses each. One must save this share to count.
_STARTS_WITH_RIVALS, _MULTISTART_RUNS, _CLEARLY_BETTER = 160, 3, 0.03
_PATH_TOLERANCE = 0.01
_MOST_POINTS = 20_000
_TUNINGS_PER_ROUND = 3
# The weight of the LQR regularisation, at first. It halves with each round.
_FIRST_LQR_WEIGHT = 0.3
# The share by which the fit draws in the bounds: at first, and at the most.
_FIRST_MARGIN, _WIDEST_MARGIN = 0.01, 0.08
_STARTS_FOR_FILTER = 150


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


class _Validation(NamedTuple):
    excess: float  # the mean share by which a start costs more than its best path
    lost: int  # starts that can be saved, and were not
    beyond_bounds: int = 0  # those of them that left the bounds, with no filter that could help
    braked: int = 0  # starts that only the filter saved, which it does at a cost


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
        self._true_ocp, self._plant, self._starts = ocp, plant, starts
        self._ocp = replace(ocp, margin=_FIRST_MARGIN)
        self._filtered_states: list[int] | None = None
        self._effort, self._rng, self._executor = effort, rng, executor
        self._uncorrected = uncorrected
        self._uncorrected_command = self._limited(self._uncorrected)
        self._sizes = self._state_sizes()
        self._penalty: BoundPenalty | None = None
        self._typical_cost = 0.0
        self._paths: list[TrainingSet] = []
        self._hard_starts = np.zeros((ocp.size, 0))
        self._damping, self._trust_level = 1e-4, 0
        self._gauss_newton: Array | None = None
        self._lqr_weight = 0.0
        self._needs_horizons = False  # whether paths are found only by way of shorter ones
        self._strictness = 1.0 if uncorrected.set_points is None else _OF_A_TRACKER
        self.extra_guesses = 3  # until it is known how many this plant needs

    def run(self) -> RefinedLaw:
        """The fitted law, which has no correction if the given one is nearly optimal or no optimal path is found."""
        with progress.stage(0.1):
            validation = self._validate_uncorrected()
        if validation is None or self._is_already_good(validation):
            return self._uncorrected
        with progress.stage(0.15):
            further, _ = self._solve(self._uncorrected_command, self._draw(self._effort.further_paths))
        self._add_paths(further, 1)
        with progress.stage(0.1):
            self._fit_to_paths()
        with progress.stage(0.65):
            self._improve()
        return self._correction.law(self._weights)

    def with_safety_filter(self, design: Design) -> Design:
        """The design, whose law is the fitted one, behind a filter for each bound that is the better for one."""
        if self._plant is None or not self._paths:
            return design
        return self._braking.filtered(design, self._states_to_filter(design.law))

    @property
    def _braking(self) -> Braking:
        assert self._plant is not None
        return Braking(
            self._true_ocp, self._plant, self._starts.parameters, TrainingSet.joined(self._paths), self._sizes
        )

    def _states_to_filter(self, law: Law) -> list[int]:
        starts = np.hstack([self._draw(_STARTS_FOR_FILTER), self._hard_starts])
        return self._braking.helpful_states(self._ocp.loop.design.with_law(law), starts)

    def _is_lost_behind_filter(self, law: Law, starts: Array) -> Array:
        if self._filtered_states is None:
            self._filtered_states = self._states_to_filter(law)
        return self._braking.is_lost(self._ocp.loop.design.with_law(law), self._filtered_states, starts)

    def _widen_margins(self) -> bool:
        """Draw in the bounds that have no filter, and return whether any moved. For the others that would only cost."""
        margins, has_no_filter = self._ocp.margin, np.zeros((self._ocp.size, 1), bool)
        has_no_filter[: self._ocp.loop.size, 0] = np.isfinite(self._ocp.bounds).any(axis=0)
        has_no_filter[self._filtered_states or []] = False
        self._set_margin(np.minimum(np.where(has_no_filter, 2 * margins, margins), _WIDEST_MARGIN))
        return bool(np.any(self._ocp.margin > margins))

    def _set_margin(self, margin: Array | float) -> None:
        self._ocp = replace(self._ocp, margin=margin)
        self._penalty = BoundPenalty(self._ocp, self._sizes, self._typical_cost)

    def _validate_uncorrected(self) -> _Validation | None:
        """The validation of the uncorrected law; None if it saves some start but the solver fails from all.

        Its paths begin the training set, and show how many multistart guesses are worth their time on this plant.
        """
        count = self._effort.first_paths * (1 if self._uncorrected.set_points is None else 2)
        law, starts = self._uncorrected_command, self._draw(count)
        paths, gains = self._solve(law, starts)
        if not any(paths):
            self._needs_horizons = True
            paths, gains = self._solve(law, starts)
        costs = [path.cost for path in paths if path is not None]
        if not costs and self._saves_any(law, starts):
            return None
        if not costs:
            raise ValueError(
                f"no path to the equilibrium was found from any of {len(paths)} starts in the region, by the solver "
                "or by the law. Allow more time with timepts, make the region smaller, or widen the limits and bounds."
            )
        share_helped = np.mean(gains > 0.01)
        self.extra_guesses = 0 if share_helped == 0 else 2 if share_helped < 0.3 else 4
        self._add_paths(paths, 1)
        if np.isfinite(self._ocp.bounds).any():
            self._typical_cost = float(np.median(costs))
            self._set_margin(_FIRST_MARGIN)

        excess = _excess(_costs_of(self._roll_out(law, starts)), paths)
        validation = _Validation(_mean_of_finite(excess), int(np.isinf(excess).sum()))
        if self._is_already_good(validation):  # Look harder before believing that.
            return self._validate(self._uncorrected)
        return validation

    @property
    def _has_few_states(self) -> bool:
        return self._uncorrected.nvariables <= _FEW_STATES

    def _is_already_good(self, validation: _Validation) -> bool:
        return validation.excess < self._strictness * _ALREADY_GOOD and not validation.lost

    def _saves_any(self, law: Function, starts: Array) -> bool:
        """Whether some run comes as near to the equilibrium as a path must. Starting near it is not enough."""
        runs = self._roll_out(law, starts)
        arrived = np.flatnonzero(~runs.is_lost)
        return any(is_near_equilibrium(self._ocp, starts[:, run], runs.final_states[:, run]) for run in arrived)

    def _fit_to_paths(self) -> None:
        """Make the network and imitate the paths; again with LQR regularisation, if it loses most of their starts."""
        width = 32 if self._has_few_states else 40
        self._correction = Correction(self._ocp, self._uncorrected, self._sizes, TrainingSet.joined(self._paths), width)
        first_weights = self._correction.network.first_weights(self._rng)
        self._imitate(first_weights)
        starts = np.column_stack([path.states[:, 0] for path in self._paths])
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
        rounds, random_starts = self._effort.rounds, self._draw(self._effort.monitored_runs)
        lost_before, is_poor = np.inf, False
        extra_rounds = _EXTRA_ROUNDS if self._has_few_states and self._ocp.loop.plant.is_vectorized else 0
        for number in range(1, rounds + extra_rounds + 1):
            # Each step is judged on the same starts, so that chance does not enter the comparison.
            monitored = np.hstack([random_starts, self._hard_starts])
            first_costs = costs = self._costs_from(self._weights, monitored)
            self._gauss_newton = None
            for _ in range(_TUNINGS_PER_ROUND):
                costs = self._tune(monitored, costs)
                progress.advance((number <= rounds) / (rounds * _TUNINGS_PER_ROUND))
            if number >= rounds + extra_rounds * is_poor:
                return
            validation = self._validate(self._correction.law(self._weights))
            has_stalled = number > 1 and _gain(first_costs, costs) < _WORTH_A_ROUND
            good_enough = self._strictness * _GOOD_ENOUGH[min(number, len(_GOOD_ENOUGH)) - 1]
            is_costly = validation.excess > self._strictness * _STILL_POOR
            is_cheap = validation.excess < good_enough or (has_stalled and not (is_costly and extra_rounds))
            # The last few starts at the edge of a basin can take for ever, so they are chased only while that works.
            has_hope = validation.lost < lost_before or self._lqr_weight > 0
            if validation.beyond_bounds and self._widen_margins():
                self._trust_level, has_hope = 0, True
            if is_cheap and not (validation.lost and has_hope) and not validation.braked:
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

    def _validate(self, refined: Law) -> _Validation:
        """Compare a law with optimal paths, and add those to the training set.

        They are solved from random starts, from starts that the law loses, and from those with the most to gain.
        """
        law, starts, count = self._limited(refined), self._draw(self._effort.runs), self._effort.validation_paths
        runs = self._roll_out(law, starts)
        chosen = np.concatenate([np.arange(count), self._worst_runs(law, starts, runs)])

        with progress.muted():
            paths, _ = self._solve(law, starts[:, chosen], is_fitted=refined is not self._uncorrected)
        excess = _excess(_costs_of(runs)[chosen], paths)
        is_lost, is_hard = np.isinf(excess), excess > _LARGE_EXCESS
        self._add_paths(paths, np.select([is_lost, is_hard], [_WEIGHT_IF_LOST, _WEIGHT_IF_COSTLY], 1))
        self._hard_starts = np.hstack([self._hard_starts, starts[:, chosen[is_hard]]])
        # The starts that were picked out are the worst of many, and count only as their share of those.
        of_picked = _mean_of_finite(excess[count:]) * (len(chosen) - count) / (starts.shape[1] - count)
        has_left = is_lost & runs.has_left_bounds[chosen]
        if has_left.any() and self._plant is not None and refined is not self._uncorrected:
            is_lost[has_left] = self._is_lost_behind_filter(refined, starts[:, chosen[has_left]])
        mean_excess = _mean_of_finite(excess[:count]) + of_picked
        return _Validation(
            mean_excess, int(is_lost.sum()), int((is_lost & has_left).sum()), int((has_left & ~is_lost).sum())
        )

    def _worst_runs(self, law: Function, starts: Array, runs: Rollouts) -> Array:
        """The numbers of some runs that are lost, and of those with the most to gain, other than the first few."""
        count = self._effort.validation_paths
        _, gains = improvement_targets(self._ocp, runs, runs.adjoint_samples(_jacobian_of(law)), np.inf)
        largest = gains.max()
        for run, (saving, _) in self._better_runs(law, starts, runs).items():
            gains[run] = largest + saving  # A saving that was seen comes before any that is predicted.
        others = np.arange(count, starts.shape[1])
        lost = others[runs.is_lost[others]]
        if len(lost) > count:  # Those just outside the law's basin are the likeliest to be within the plant's.
            fractions = np.array([each.arriving_fraction for each in with_guesses(self._ocp, law, starts[:, lost], 0)])
            lost = lost[np.argsort(-fractions, kind="stable")[:count]]
        return np.union1d(others[np.argsort(-gains[others])[:count]], lost)

    def _better_runs(self, law: Function, starts: Array, runs: Rollouts) -> dict[int, tuple[float, TrainingSet]]:
        """The share saved and the targets of a better run, by the number of each run for which one is found.

        The gradient of a run's cost cannot show that another family of paths, such as one more swing, is cheaper. So
        multistart guesses and the uncorrected law are tried from the last starts, which include any hard ones.
        """
        if not self.extra_guesses:
            return {}
        tried = np.arange(starts.shape[1])[-_STARTS_WITH_RIVALS:]
        policy = multistart_policy(self._ocp, law, np.repeat(np.arange(1, 1 + _MULTISTART_RUNS), len(tried)))
        rivals = [
            Rollouts(self._true_ocp, policy, np.tile(starts[:, tried], _MULTISTART_RUNS), self._sizes, self._penalty),
            self._roll_out(self._uncorrected_command, starts[:, tried]),
        ]
        costs = np.concatenate([_costs_of(each) for each in rivals])
        cheapest = costs.reshape(-1, len(tried)).argmin(axis=0) * len(tried) + np.arange(len(tried))
        savings = 1 - costs[cheapest] / runs.costs[tried]
        trajectories = [trajectory for each in rivals for trajectory in each.trajectories()]
        return {
            int(run): (saving, targets_of_rollout(self._ocp, trajectories[rival], costs[rival]))
            for run, rival, saving in zip(tried, cheapest, savings)
            if saving > _CLEARLY_BETTER
        }

    def _solve(self, law: Function, starts: Array, is_fitted: bool = False) -> tuple[list[OptimalPath | None], Array]:
        """The best path to the equilibrium from each start, or None; and the `multistart_gain` of each that exists."""
        requests = with_guesses(self._ocp, law, starts, self.extra_guesses)
        if is_fitted and self.extra_guesses:  # The fit may have left the family of the uncorrected law by mistake.
            add_runs_of(self._ocp, self._uncorrected_command, requests)
        if self._needs_horizons:
            requests = [request._replace(tries_horizons="if needed") for request in requests]
        found = best_paths(self._ocp, requests, _PATH_TOLERANCE, self._executor)
        paths = [each.path if each.path and ends_near_equilibrium(self._ocp, each.path) else None for each in found]
        return paths, np.array([each.multistart_gain for each, path in zip(found, paths) if path is not None])

    def _add_paths(self, paths: Sequence[OptimalPath | None], emphasis: Array | float) -> None:
        for path, factor in zip(paths, np.broadcast_to(emphasis, len(paths))):
            if path is not None and path.cost > 0:
                self._paths.append(targets_of_path(self._ocp, path).scaled(factor))

    def _run_targets(self, max_decrease: float) -> TrainingSet:
        """Policy-improvement targets from the present law's runs, from fresh starts and from the hard ones."""
        law = self._limited(self._correction.law(self._weights))
        starts = np.hstack([self._draw(self._effort.runs), self._hard_starts])
        runs = self._roll_out(law, starts)
        # A run in the wrong family would hold the law there, so the run that beats it is imitated in its place.
        better = self._better_runs(law, starts, runs)
        samples = runs.adjoint_samples(_jacobian_of(law)).without(list(better))
        if self._lqr_weight:  # Poor runs predict large decreases, and they are all there is to learn from.
            max_decrease = 4 * _TRUST_REGIONS[0].max_decrease
        own, _ = improvement_targets(self._ocp, runs, samples, max_decrease, takes_unsettled=self._lqr_weight > 0)
        own = own.thinned(_MOST_POINTS, self._correction.importance(own), self._rng)
        weight = _WEIGHT_IF_COSTLY / min(starts.shape[1], _STARTS_WITH_RIVALS)
        return TrainingSet.joined([own, *(examples.scaled(weight) for _, examples in better.values())])

    def _path_targets(self, count: int) -> TrainingSet:
        """About `count` targets from the optimal paths, with any LQR regularisation."""
        examples = TrainingSet.joined(self._paths).scaled(1 / len(self._paths))
        if not self._lqr_weight:
            return examples.thinned(count, self._correction.importance(examples), self._rng)
        examples = examples.thinned(count // 2, self._correction.importance(examples), self._rng)
        return TrainingSet.joined(
            [examples, lqr_targets(self._ocp, examples, self._sizes, self._rng).scaled(self._lqr_weight)]
        )

    def _state_sizes(self) -> Array:
        """The region's widths; for a state that always starts at zero, its peak in the linear loop."""
        ocp, widths = self._ocp, self._starts.widths
        times = np.linspace(ocp.begin, ocp.end, 41)
        if ocp.period:
            times = ocp.begin + ocp.period * np.unique(np.round((times - ocp.begin) / ocp.period))
        peaks = np.abs(ocp.linear_paths(self._draw(20), times)).max(axis=(1, 2))
        by_cost = ocp.system.state_scales * (widths / ocp.system.state_scales)[ocp.loop.tested_states].max()
        return np.where(widths > 0, np.maximum(widths, 0.1 * peaks), np.maximum(peaks, 1e-3 * by_cost))

    def _draw(self, count: int) -> Array:
        """Starts for the fit. One beyond the bounds is drawn back to just within them."""
        starts = self._starts.sample(count, self._rng)
        return np.clip(starts, *0.999 * self._ocp.system.with_input_range(self._ocp.bounds_at(starts), starts))

    def _limited(self, law: Law) -> Function:
        return self._ocp.system.policy(self._ocp.loop.design.with_law(law))

    def _roll_out(self, law: Function, starts: Array) -> Rollouts:
        return Rollouts(self._true_ocp, lambda times, states, runs: law(states), starts, self._sizes, self._penalty)

    def _costs_from(self, weights: Array, starts: Array) -> Array:
        runs = self._roll_out(self._limited(self._correction.law(weights)), starts)
        return runs.costs if self._lqr_weight else _costs_of(runs)


def _costs_of(runs: Rollouts) -> Array:
    return np.where(runs.is_lost, np.inf, runs.costs)


def _gain(before: Array, after: Array) -> float:
    """The mean share of the cost that is saved. A start that is won or lost counts as all of its cost."""
    return float(np.nan_to_num(np.clip(np.log(before / after), -1, 1)).mean())


def _jacobian_of(law: Function) -> Function:
    return Function.of(lambda x: derivative.jacobian(law.express(x), x), *law.sizes)


def _excess(costs: Array, paths: Sequence[OptimalPath | None]) -> Array:
    """The share by which each run costs more than its path: infinite if it is lost, and NaN if there is no path."""
    return costs / np.array([np.nan if path is None else path.cost for path in paths]) - 1


def _mean_of_finite(excess: Array) -> float:
    finite = excess[np.isfinite(excess)]
    return float(np.maximum(finite, 0).mean()) if len(finite) else 0.0
