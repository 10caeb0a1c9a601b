"""The search for a refined law.

The correction first imitates optimal paths. That finds the right families of paths, but its errors add up along a
run. So it is then tuned on the cost of its own runs, with the paths kept as an anchor. Between rounds of tuning an
audit looks for starts from which it does badly, and their optimal paths join the others.

With many states, the paths leave most directions unexplored, and a law that imitates them can be unstable across
them. Then the fit is *steadied*: it starts again with LQR's gain asked for beside the paths, and learns from runs that
have not settled too.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import derivative
from .._expression.function import Function
from .._laws.law import Law
from .._laws.refined import RefinedLaw
from .._problem.region import Region
from .._runtime import progress
from .fitting import Correction
from .guesses import add_runs_of, detouring, with_guesses
from .mesh import OptimalPath
from .paths import best_paths, ends_near_rest, is_near_rest
from .penalty import BOUND_MARGIN, BoundPenalty
from .rollouts import Rollouts
from .task import Task
from .wishes import Wishes, wishes_beside, wishes_of_path, wishes_of_rollout, wishes_of_runs

# Shares of the cost. The series is left alone if it is within the first of the optimum, and the search stops when a
# round saves less than the second.
_ALREADY_GOOD, _WORTH_A_ROUND = 0.002, 0.002
# It also stops when the audit after each round is within this. Later rounds gain less, so they need more reason.
_GOOD_ENOUGH = (0.004, 0.005, 0.007)
# A run that costs this much more than the best path is in another family, or has nearly been lost.
_BADLY = 0.05
# The weight of a path from which the law did badly, and from which it was lost.
_IF_BAD, _IF_LOST = 3.0, 10.0
# Other runs are tried from this many starts, with this many detours each. One must save this share to count.
_STARTS_WITH_RIVALS, _RIVAL_DETOURS, _CLEARLY_BETTER = 160, 3, 0.03
_PATH_TOLERANCE = 0.01
_MOST_POINTS = 20_000
_TUNINGS_PER_ROUND = 3
# The weight of the points beside the paths in a steadied fit, at first. It halves with each round.
_STEADYING = 0.3


class Effort(NamedTuple):
    """How many of each thing."""

    first_paths: int
    further_paths: int
    audited_paths: int  # of each kind: random, lost and most promising
    runs: int
    watched_runs: int
    rounds: int
    test_starts: int


FULL_EFFORT = Effort(32, 136, 16, 500, 300, 4, 100)
# For a plant that must be called one point at a time.
LIGHT_EFFORT = Effort(12, 28, 4, 80, 50, 2, 24)


class _Caution(NamedTuple):
    most_promised: float  # by any one of the law's own runs
    anchor: float  # the weight of the paths against those runs


# Near the edge of a basin the runs' gradients mislead. So each step that fails moves on to trust the paths more.
_CAUTIONS = (_Caution(0.3, 0.2), _Caution(0.02, 1.0), _Caution(0.001, 5.0))


class _Audit(NamedTuple):
    excess: float  # the mean share by which a start costs more than its best path
    lost: int  # starts that can be saved, and were not


class Training:
    """`inner` is the law to correct, with no limits. Every random choice comes from `rng`."""

    def __init__(
        self,
        task: Task,
        inner: Law,
        region: Region,
        effort: Effort,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self._true_task, self._region = task, region
        self._task = replace(task, bounds=(1 - BOUND_MARGIN) * task.bounds)
        self._effort, self._rng, self._executor = effort, rng, executor
        self._plain = RefinedLaw(inner, task.loop.design.linear.K, task.loop.design.degree, None)
        self._plain_command = self._limited(self._plain)
        self._sizes = self._state_sizes()
        self._penalty: BoundPenalty | None = None
        self._paths: list[Wishes] = []
        self._hard_starts = np.zeros((task.size, 0))
        self._damping, self._caution = 1e-4, 0
        self._curvature: Array | None = None
        self._steadying = 0.0
        self._needs_horizons = False  # whether paths are found only by way of shorter ones
        self.detours = 3  # until it is known how many this plant needs

    def run(self) -> RefinedLaw:
        with progress.stage(0.1):
            audit = self._first_audit()
        if audit is None or (audit.excess < _ALREADY_GOOD and not audit.lost):
            return self._plain
        with progress.stage(0.15):
            further, _ = self._solve(self._plain_command, self._draw(self._effort.further_paths))
        self._add_paths(further, 1)

        width = 32 if self._task.size < 8 else 40
        self._correction = Correction(self._task, self._plain, self._sizes, Wishes.joined(self._paths), width)
        first_weights = self._correction.network.first_weights(self._rng)
        with progress.stage(0.1):
            self._imitate(first_weights)
        starts_of_paths = np.column_stack([path.states[:, 0] for path in self._paths])
        if np.isinf(self._costs_from(self._weights, starts_of_paths)).mean() > 0.5:
            self._steadying = _STEADYING
            with progress.muted():
                self._imitate(first_weights)
        with progress.stage(0.65):
            self._improve()
        return self._correction.law(self._weights)

    def _first_audit(self) -> _Audit | None:
        """Of the law with no correction; None if the solver fails from every start, although the law saves some.

        It also finds out whether detours are worth their time on this plant.
        """
        law, starts = self._plain_command, self._draw(self._effort.first_paths)
        paths, gains = self._solve(law, starts)
        if not any(paths):
            self._needs_horizons = True
            paths, gains = self._solve(law, starts)
        costs = [path.cost for path in paths if path is not None]
        if not costs and self._saves_any(law, starts):
            return None
        if not costs:
            raise ValueError(
                f"no path to rest was found from any of {len(paths)} starts in the region, by the solver or by the "
                "law. Allow more time with timepts, make the region smaller, or widen the limits and bounds."
            )
        share_helped = np.mean(gains > 0.01)
        self.detours = 0 if share_helped < 0.05 else 2 if share_helped < 0.3 else 4
        self._add_paths(paths, 1)
        if np.isfinite(self._task.bounds).any():
            self._penalty = BoundPenalty(self._task, self._sizes, float(np.median(costs)))

        excess = _excess(_costs_of(self._roll_out(law, starts)), paths)
        audit = _Audit(_mean_of_finite(excess), int(np.isinf(excess).sum()))
        if audit.excess < _ALREADY_GOOD and not audit.lost:  # Look harder before believing that.
            return self._audit(self._plain)
        return audit

    def _saves_any(self, law: Function, starts: Array) -> bool:
        """Whether some run comes as near to the equilibrium as a path must. Starting near it is not enough."""
        runs = self._roll_out(law, starts)
        arrived = np.flatnonzero(~runs.is_lost)
        return any(is_near_rest(self._task, starts[:, run], runs.final_states[:, run]) for run in arrived)

    def _imitate(self, weights: Array) -> None:
        """Less and less damping lets the fit first find its rough shape."""
        misfit, dampings = self._correction.misfit(self._anchor(_MOST_POINTS)), np.geomspace(1e-3, 1e-5, 6)
        for damping in dampings:
            weights = misfit.descend(weights, damping, 30, misfit.curvature(weights, self._rng))
            progress.advance(1 / len(dampings))
        self._weights = weights

    def _improve(self) -> None:
        """Rounds of tuning, with an audit between each and the next."""
        rounds, random_starts = self._effort.rounds, self._draw(self._effort.watched_runs)
        lost_before = np.inf
        for number in range(1, rounds + 1):
            # Each step is judged on the same starts, so that chance does not enter the comparison.
            watched = np.hstack([random_starts, self._hard_starts])
            first_costs = costs = self._costs_from(self._weights, watched)
            self._curvature = None
            for _ in range(_TUNINGS_PER_ROUND):
                costs = self._tune(watched, costs)
                progress.advance(1 / (rounds * _TUNINGS_PER_ROUND))
            if number == rounds:
                return
            audit = self._audit(self._correction.law(self._weights))
            has_stalled = number > 1 and _gain(first_costs, costs) < _WORTH_A_ROUND
            is_cheap = audit.excess < _GOOD_ENOUGH[number - 1] or has_stalled
            # The last few starts at the edge of a basin can take for ever, so they are chased only while that works.
            if is_cheap and (not audit.lost or (audit.lost >= lost_before and not self._steadying)):
                return
            lost_before, self._steadying = audit.lost, self._steadying / 2

    def _tune(self, watched: Array, costs: Array) -> Array:
        """One step of policy iteration, kept only if it lowers the costs from the watched starts. Returns those."""
        correction, caution = self._correction, _CAUTIONS[self._caution]
        law = self._limited(correction.law(self._weights))
        starts = np.hstack([self._draw(self._effort.runs), self._hard_starts])
        runs = self._roll_out(law, starts)
        better = self._better_runs(law, starts, runs)
        visits = runs.adjoint_samples(_slopes_of(law))
        # A run in the wrong family would hold the law there, so the run that beats it is imitated in its place.
        visits = visits.without(list(better))
        rivals = [wishes.scaled(_IF_BAD / min(starts.shape[1], _STARTS_WITH_RIVALS)) for _, wishes in better.values()]
        if self._steadying:  # Runs that are far from good promise much, and they are all there is to learn from.
            own, _ = wishes_of_runs(self._task, runs, visits, 4 * _CAUTIONS[0].most_promised, takes_unsettled=True)
        else:
            own, _ = wishes_of_runs(self._task, runs, visits, caution.most_promised)
        own = own.thinned(_MOST_POINTS, correction.importance(own), self._rng)
        misfit = correction.misfit(
            Wishes.joined([own, *rivals, self._anchor(_MOST_POINTS // 2).scaled(caution.anchor)])
        )
        if self._curvature is None:  # It is dear, and changes little within a round.
            self._curvature = misfit.curvature(self._weights, self._rng)
        change = misfit.descend(self._weights, self._damping, 20, self._curvature) - self._weights

        for length, stiffening in (1, 0.5), (0.4, 2):
            new_costs = self._costs_from(self._weights + length * change, watched)
            if _gain(costs, new_costs) > 0:
                self._weights = self._weights + length * change
                self._damping = float(np.clip(self._damping * stiffening, 1e-6, 1e-3))
                return new_costs
        self._caution, self._curvature = min(self._caution + 1, len(_CAUTIONS) - 1), None
        return costs

    def _audit(self, refined: Law) -> _Audit:
        """Solve from random starts, from those that the law loses, and from those where it promises most to gain."""
        law, starts, count = self._limited(refined), self._draw(self._effort.runs), self._effort.audited_paths
        runs = self._roll_out(law, starts)
        _, promised = wishes_of_runs(self._task, runs, runs.adjoint_samples(_slopes_of(law)), np.inf)
        most_promised = promised.max()
        for run, (saving, _) in self._better_runs(law, starts, runs).items():
            promised[run] = most_promised + saving  # A saving that was seen comes before any that is predicted.
        others = np.arange(count, starts.shape[1])
        promising = others[np.argsort(-promised[others])[:count]]
        lost = others[runs.is_lost[others]]
        if len(lost) > count:  # Those just outside the law's basin are the likeliest to be within the plant's.
            nearness = np.array([start.nearness for start in with_guesses(self._task, law, starts[:, lost], 0)])
            lost = lost[np.argsort(-nearness, kind="stable")[:count]]
        chosen = np.concatenate([np.arange(count), np.union1d(promising, lost)])

        with progress.muted():
            paths, _ = self._solve(law, starts[:, chosen], is_fitted=refined is not self._plain)
        excess = _excess(_costs_of(runs)[chosen], paths)
        is_lost, is_hard = np.isinf(excess), excess > _BADLY
        self._add_paths(paths, np.select([is_lost, is_hard], [_IF_LOST, _IF_BAD], 1))
        self._hard_starts = np.hstack([self._hard_starts, starts[:, chosen[is_hard]]])
        # The starts that were picked out are the worst of many, and count only as their share of those.
        of_picked = _mean_of_finite(excess[count:]) * (len(chosen) - count) / len(others)
        return _Audit(_mean_of_finite(excess[:count]) + of_picked, int(is_lost.sum()))

    def _better_runs(self, law: Function, starts: Array, runs: Rollouts) -> dict[int, tuple[float, Wishes]]:
        """By the number of each run that a detour or the uncorrected law beats: the share saved, and the better run.

        The gradient of a run's cost cannot show that another family of paths, such as one more swing, is cheaper.
        Only the last starts are tried, which include any hard ones.
        """
        if not self.detours:
            return {}
        tried = np.arange(starts.shape[1])[-_STARTS_WITH_RIVALS:]
        policy = detouring(self._task, law, np.repeat(np.arange(1, 1 + _RIVAL_DETOURS), len(tried)))
        rivals = [
            Rollouts(self._true_task, policy, np.tile(starts[:, tried], _RIVAL_DETOURS), self._sizes, self._penalty),
            self._roll_out(self._plain_command, starts[:, tried]),
        ]
        costs = np.concatenate([_costs_of(each) for each in rivals])
        cheapest = costs.reshape(-1, len(tried)).argmin(axis=0) * len(tried) + np.arange(len(tried))
        savings = 1 - costs[cheapest] / runs.costs[tried]
        trajectories = [trajectory for each in rivals for trajectory in each.trajectories()]
        return {
            int(run): (saving, wishes_of_rollout(self._task, trajectories[rival], costs[rival]))
            for run, rival, saving in zip(tried, cheapest, savings)
            if saving > _CLEARLY_BETTER
        }

    def _solve(self, law: Function, starts: Array, is_fitted: bool = False) -> tuple[list[OptimalPath | None], Array]:
        """The best path to rest from each start, if there is one; and of each path, the share that detours saved."""
        problems = with_guesses(self._task, law, starts, self.detours)
        if is_fitted and self.detours:  # The fit may have left the family of the uncorrected law by mistake.
            add_runs_of(self._task, self._plain_command, problems)
        if self._needs_horizons:
            problems = [problem._replace(tries_horizons="if needed") for problem in problems]
        found = best_paths(self._task, problems, _PATH_TOLERANCE, self._executor)
        paths = [each.path if each.path and ends_near_rest(self._task, each.path) else None for each in found]
        return paths, np.array([each.gain_of_detours for each, path in zip(found, paths) if path is not None])

    def _add_paths(self, paths: Sequence[OptimalPath | None], emphasis: Array | float) -> None:
        for path, factor in zip(paths, np.broadcast_to(emphasis, len(paths))):
            if path is not None and path.cost > 0:
                self._paths.append(wishes_of_path(self._task, path).scaled(factor))

    def _anchor(self, count: int) -> Wishes:
        """What the paths ask for, at about this many points."""
        wishes = Wishes.joined(self._paths).scaled(1 / len(self._paths))
        if not self._steadying:
            return wishes.thinned(count, self._correction.importance(wishes), self._rng)
        wishes = wishes.thinned(count // 2, self._correction.importance(wishes), self._rng)
        return Wishes.joined(
            [wishes, wishes_beside(self._task, wishes, self._sizes, self._rng).scaled(self._steadying)]
        )

    def _state_sizes(self) -> Array:
        """The region's widths; for a state that always starts at rest, how far the linear loop takes it."""
        task, widths = self._task, self._region.widths
        times = np.linspace(task.begin, task.end, 41)
        if task.period:
            times = task.begin + task.period * np.unique(np.round((times - task.begin) / task.period))
        peaks = np.abs(task.linear_paths(self._draw(20), times)).max(axis=(1, 2))
        by_cost = task.loop.state_scales * (widths / task.loop.state_scales)[task.loop.tested_states].max()
        return np.where(widths > 0, np.maximum(widths, 0.1 * peaks), np.maximum(peaks, 1e-3 * by_cost))

    def _draw(self, count: int) -> Array:
        """Starts for the fit. One beyond the bounds is drawn back to just within them."""
        lower, upper = 0.999 * self._task.bounds[:, :, None]
        return np.clip(self._region.sample_for_fit(count, self._rng), lower, upper)

    def _limited(self, law: Law) -> Function:
        return self._task.loop.design.with_law(law).command

    def _roll_out(self, law: Function, starts: Array) -> Rollouts:
        return Rollouts(self._true_task, lambda times, states, runs: law(states), starts, self._sizes, self._penalty)

    def _costs_from(self, weights: Array, starts: Array) -> Array:
        runs = self._roll_out(self._limited(self._correction.law(weights)), starts)
        return runs.costs if self._steadying else _costs_of(runs)


def _costs_of(runs: Rollouts) -> Array:
    return np.where(runs.is_lost, np.inf, runs.costs)


def _gain(before: Array, after: Array) -> float:
    """The mean share of the cost that is saved. A start that is won or lost counts as all of its cost."""
    return float(np.nan_to_num(np.clip(np.log(before / after), -1, 1)).mean())


def _slopes_of(law: Function) -> Function:
    return Function.of(lambda x: derivative.jacobian(law.express(x), x), *law.sizes)


def _excess(costs: Array, paths: Sequence[OptimalPath | None]) -> Array:
    """The share by which each run costs more than its path: infinite if it is lost, and NaN if there is no path."""
    return costs / np.array([np.nan if path is None else path.cost for path in paths]) - 1


def _mean_of_finite(excess: Array) -> float:
    finite = excess[np.isfinite(excess)]
    return float(np.maximum(finite, 0).mean()) if len(finite) else 0.0
