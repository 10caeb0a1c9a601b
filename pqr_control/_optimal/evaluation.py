"""The test of a refined law, on starts that its fit never saw."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.block import Place
from .._blocks.design import Design
from .._blocks.safety_filter import SafetyFilter
from .._laws.refined import RefinedLaw
from .._runtime import progress
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED
from .._simulation.runs import Results, run_many, typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .fallback import BestKnown, against_runs
from .paths import ends_near_equilibrium
from .problem import OptimalControlProblem
from .search import guarded_design, search

# The change of a path's cost from one mesh to the next. The error of the finer one is several times less.
_TOLERANCE = 3e-3
# A path need only come near the equilibrium in the time given, so the laws get longer to settle.
_LONGER = 2


class _Outcome(NamedTuple):
    """Arrays with a last axis over the starts of a check. A cost is infinite where there is none."""

    costs: Array  # with rows for the fitted law, the series, LQR and the law that was given
    path_costs: Array
    is_solved: Array


@dataclass(frozen=True, eq=False)
class Check:
    """Starts about one equilibrium, with the problem there. A tracker has a check for each of some set-points."""

    ocp: OptimalControlProblem
    whole: ClosedLoop  # the problem's loop with any wrappers that a path does not know of
    starts: Array
    set_point: Array  # which is empty without a tracker
    here: Callable[[Design], Design]  # from a design to the ordinary one about this equilibrium

    def costs(self, design: Design, executor: Executor | None) -> Array:
        """The design's cost from each start, inside all of its wrappers."""
        return self._costs([self.here(design)], executor)[0]

    def outcome(self, fitted: Design, given: Design, extra_guesses: int, executor: Executor | None) -> _Outcome:
        """The best paths, and the runs that they are compared with."""
        ocp, starts, given = self.ocp, self.starts, self.here(given)
        series = given.without(SafetyFilter).with_law(given.series)
        is_series = given.law is series.law
        designs = [self.here(fitted), series, series.lqr()] + [given] * (not is_series)
        plain = [each.keeping(lambda wrapper: wrapper.place != Place.COMMAND) for each in designs]
        with progress.stage(0.3):
            simulations, results = self._runs(ocp.loop, plain, executor)
        costs = _costs_of(results) if len(plain[1].wrappers) == len(series.wrappers) else self._costs(designs, executor)

        laws = [ocp.system.policy(each.as_designed()) for each in (guarded_design(given), plain[0])]
        with progress.stage(0.7):
            found = search(ocp, laws, starts, extra_guesses, _TOLERANCE, executor)
        best = against_runs(ocp, starts, found, simulations, results, _TOLERANCE, executor)
        path_costs = np.array([_path_cost(ocp, each) for each in best])
        costs = costs[[0, 1, 2, 1 if is_series else 3]]
        return _Outcome(costs, path_costs, np.array([each.is_solved for each in best]) & np.isfinite(path_costs))

    def _costs(self, designs: Sequence[Design], executor: Executor | None) -> Array:
        with progress.muted():
            return _costs_of(self._runs(self.whole, designs, executor)[1])

    def _runs(
        self, loop: ClosedLoop, designs: Sequence[Design], executor: Executor | None
    ) -> tuple[list[Simulation], list[Results]]:
        ocp = self.ocp
        times = np.array([ocp.begin, ocp.begin + _LONGER * (ocp.end - ocp.begin)])
        starts = initial_states.matching_starts(loop, self.starts, ocp.loop)
        first = Simulation.of(loop, times, Scenario(), typical_start(starts))
        if np.isfinite(ocp.bounds).any():
            first = replace(first, bounds=initial_states.matching_bounds(loop, ocp.bounds))
        simulations = [first.with_design(design) for design in designs]
        return simulations, run_many(simulations, [starts] * len(designs), executor, is_traced=True)


def evaluate(
    checks: Sequence[Check], given: Design, fitted: Design, extra_guesses: int, executor: Executor | None
) -> tuple[Design, dict[str, Array]]:
    """The design to keep, and its test results. That is the fitted one; or with the given law, if that did better."""
    outcomes = []
    for check in checks:
        with progress.stage(1 / len(checks)):
            outcomes.append(check.outcome(fitted, given, extra_guesses, executor))
    costs, path_costs, is_solved = (np.concatenate(field, axis=-1) for field in zip(*outcomes))
    given_costs = costs[3]

    def costs_of(design: Design) -> Array:
        return np.concatenate([check.costs(design, executor) for check in checks])

    kept, kept_costs = _with_filter_if_it_helps(fitted, costs[0], costs_of)
    is_worse = _is_worse(kept_costs, given_costs, np.minimum(path_costs, costs.min(axis=0)))
    if is_worse:
        kept = fitted.with_law(_as_refined(given))
        kept, kept_costs = _with_filter_if_it_helps(
            kept, costs_of(kept) if kept.find(SafetyFilter) else given_costs, costs_of
        )

    best_costs = np.min([path_costs, kept_costs, *costs], axis=0)  # A law's own run is a path too.
    can_be_saved = np.isfinite(best_costs)
    starts = np.hstack([(check.starts + check.ocp.loop.xeq[:, None])[: given.problem.size] for check in checks])
    test_results = {
        "starts": starts[:, can_be_saved],
        "starts_without_path": starts[:, ~can_be_saved],
        "best_costs": best_costs[can_be_saved],
        "is_solved": is_solved[can_be_saved].astype(float),
        "costs": np.array([kept_costs, *costs[1:3]])[:, can_be_saved],
        "is_unchanged": np.array([float(is_worse)]),
    }
    if len(checks[0].ocp.loop.carried_units):
        test_results["knew_parameters"] = np.ones(1)
    if given.block.nreferences:
        set_points = np.hstack([np.tile(check.set_point[:, None], check.starts.shape[1]) for check in checks])
        test_results["set_points"] = set_points[:, can_be_saved]
    return kept, test_results


def _with_filter_if_it_helps(design: Design, costs: Array, costs_of: Callable[[Design], Array]) -> tuple[Design, Array]:
    """The design and its costs; or those without its safety filter, if that loses starts which the law would save.

    Braking for one bound can be the wrong move for another, or for the plant's balance.
    """
    if design.find(SafetyFilter) is None or np.isfinite(costs).all():
        return design, costs
    unfiltered = design.without(SafetyFilter)
    its_costs = costs_of(unfiltered)
    return (unfiltered, its_costs) if np.isinf(its_costs).sum() < np.isinf(costs).sum() else (design, costs)


def _costs_of(results: Sequence[Results]) -> Array:
    return np.array([np.where(each.outcomes == CONVERGED, each.costs, np.inf) for each in results])


def _path_cost(ocp: OptimalControlProblem, best: BestKnown) -> float:
    """The cost of the solver's path; infinite if it does not reach the equilibrium, or lost to a run."""
    path = best.solution.path if best.is_solved or best.law is None else None
    return path.cost if path and ends_near_equilibrium(ocp, path) else np.inf


def _is_worse(costs: Array, given_costs: Array, best_costs: Array) -> bool:
    """Whether `costs` are worse than the given law's: by starts converged, and then by the mean excess."""
    lost, given_lost = np.isinf(costs).sum(), np.isinf(given_costs).sum()
    if lost != given_lost:
        return bool(lost > given_lost)
    both = np.isfinite(costs + given_costs) & (best_costs > 0)
    return bool(((costs[both] - given_costs[both]) / best_costs[both]).sum() > 0)


def _as_refined(design: Design) -> RefinedLaw:
    law = design.law
    return law if isinstance(law, RefinedLaw) else RefinedLaw(law, design.linear.K, design.degree, None)
