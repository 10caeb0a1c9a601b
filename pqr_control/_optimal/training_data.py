"""The starts, optimal paths and runs from which a refined law is trained and validated."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._expression import derivative
from .._expression.function import Function
from .._laws.law import Law
from .._laws.refined import RefinedLaw
from .guesses import add_runs_of, multistart_policy, with_guesses
from .mesh import OptimalPath
from .paths import best_paths, ends_near_equilibrium, is_near_equilibrium
from .penalty import BoundPenalty
from .problem import OptimalControlProblem
from .rollouts import Rollouts
from .starts import TrainingStarts
from .training_set import TrainingSet, targets_of_path, targets_of_rollout

# The weight of a path from which the law did badly, and from which it was lost.
WEIGHT_IF_COSTLY, WEIGHT_IF_LOST = 3.0, 10.0
# Other runs are tried from this many starts, with this many multistart guesses each. One must save this share to count.
STARTS_WITH_RIVALS, _MULTISTART_RUNS, _CLEARLY_BETTER = 160, 3, 0.03
_PATH_TOLERANCE = 0.01
# The share by which the fit tightens the bounds at first.
FIRST_MARGIN = 0.01


class TrainingData:
    """The problem, and the optimal paths and hard starts that have been found for it so far.

    `ocp` has tightened bounds, since no fit is exact. Runs are judged by those of `true_ocp`.
    """

    def __init__(
        self,
        ocp: OptimalControlProblem,
        uncorrected: RefinedLaw,
        starts: TrainingStarts,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self.true_ocp, self.ocp = ocp, replace(ocp, margin=FIRST_MARGIN)
        self.starts, self._rng, self._executor = starts, rng, executor
        self.uncorrected, self.uncorrected_command = uncorrected, self.limited(uncorrected)
        self.sizes = self._state_sizes()
        self._penalty: BoundPenalty | None = None
        self.typical_cost = 0.0
        self.paths: list[TrainingSet] = []
        self.hard_starts = np.zeros((ocp.size, 0))
        self.needs_horizons = False  # whether paths are found only by way of shorter ones
        self.extra_guesses = 3  # until it is known how many this plant needs

    def set_margin(self, margin: Array | float) -> None:
        self.ocp = replace(self.ocp, margin=margin)
        self._penalty = BoundPenalty(self.ocp, self.sizes, self.typical_cost)

    def saves_any(self, law: Function, starts: Array) -> bool:
        """Whether some run comes as near to the equilibrium as a path must. Starting near it is not enough."""
        runs = self.roll_out(law, starts)
        arrived = np.flatnonzero(~runs.is_lost)
        return any(is_near_equilibrium(self.ocp, starts[:, run], runs.final_states[:, run]) for run in arrived)

    def better_runs(self, law: Function, starts: Array, runs: Rollouts) -> dict[int, tuple[float, TrainingSet]]:
        """The share saved and the targets of a better run, by the number of each run for which one is found.

        The gradient of a run's cost cannot show that another family of paths, such as one more swing, is cheaper. So
        multistart guesses and the uncorrected law are tried from the last starts, which include any hard ones.
        """
        if not self.extra_guesses:
            return {}
        tried = np.arange(starts.shape[1])[-STARTS_WITH_RIVALS:]
        policy = multistart_policy(self.ocp, law, np.repeat(np.arange(1, 1 + _MULTISTART_RUNS), len(tried)))
        rivals = [
            Rollouts(self.true_ocp, policy, np.tile(starts[:, tried], _MULTISTART_RUNS), self.sizes, self._penalty),
            self.roll_out(self.uncorrected_command, starts[:, tried]),
        ]
        costs = np.concatenate([costs_of(each) for each in rivals])
        cheapest = costs.reshape(-1, len(tried)).argmin(axis=0) * len(tried) + np.arange(len(tried))
        savings = 1 - costs[cheapest] / runs.costs[tried]
        trajectories = [trajectory for each in rivals for trajectory in each.trajectories()]
        return {
            int(run): (saving, targets_of_rollout(self.ocp, trajectories[rival], costs[rival]))
            for run, rival, saving in zip(tried, cheapest, savings)
            if saving > _CLEARLY_BETTER
        }

    def solve(self, law: Function, starts: Array, is_fitted: bool = False) -> tuple[list[OptimalPath | None], Array]:
        """The best path to the equilibrium from each start, or None; and the `multistart_gain` of each that exists."""
        requests = with_guesses(self.ocp, law, starts, self.extra_guesses)
        if is_fitted and self.extra_guesses:  # The fit may have left the family of the uncorrected law by mistake.
            add_runs_of(self.ocp, self.uncorrected_command, requests)
        if self.needs_horizons:
            requests = [request._replace(tries_horizons="if needed") for request in requests]
        found = best_paths(self.ocp, requests, _PATH_TOLERANCE, self._executor)
        paths = [each.path if each.path and ends_near_equilibrium(self.ocp, each.path) else None for each in found]
        return paths, np.array([each.multistart_gain for each, path in zip(found, paths) if path is not None])

    def add_paths(self, paths: Sequence[OptimalPath | None], emphasis: Array | float) -> None:
        for path, factor in zip(paths, np.broadcast_to(emphasis, len(paths))):
            if path is not None and path.cost > 0:
                self.paths.append(targets_of_path(self.ocp, path).scaled(factor))

    def draw(self, count: int) -> Array:
        """Starts for the fit. One beyond the bounds is drawn back to just within them."""
        starts = self.starts.sample(count, self._rng)
        return np.clip(starts, *0.999 * self.ocp.system.with_input_range(self.ocp.bounds_at(starts), starts))

    def limited(self, law: Law) -> Function:
        """The policy of a law, within the design's limits."""
        return self.ocp.system.policy(self.ocp.loop.design.with_law(law))

    def roll_out(self, law: Function, starts: Array) -> Rollouts:
        return Rollouts(self.true_ocp, lambda times, states, runs: law(states), starts, self.sizes, self._penalty)

    def _state_sizes(self) -> Array:
        """The region's widths; for a state that always starts at zero, its peak in the linear loop."""
        ocp, widths = self.ocp, self.starts.widths
        times = np.linspace(ocp.begin, ocp.end, 41)
        if ocp.period:
            times = ocp.begin + ocp.period * np.unique(np.round((times - ocp.begin) / ocp.period))
        peaks = np.abs(ocp.linear_paths(self.draw(20), times)).max(axis=(1, 2))
        by_cost = ocp.system.state_scales * (widths / ocp.system.state_scales)[ocp.loop.tested_states].max()
        return np.where(widths > 0, np.maximum(widths, 0.1 * peaks), np.maximum(peaks, 1e-3 * by_cost))


def costs_of(runs: Rollouts) -> Array:
    """The cost of each run, which is infinite if it is lost."""
    return np.where(runs.is_lost, np.inf, runs.costs)


def jacobian_of(law: Function) -> Function:
    return Function.of(lambda x: derivative.jacobian(law.express(x), x), *law.sizes)
