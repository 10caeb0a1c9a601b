"""The test of a refined law, on starts that its fit never saw."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._laws.guarded import GuardedLaw
from .._laws.law import Law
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


def evaluate(
    ocp: OptimalControlProblem,
    whole: ClosedLoop,
    fitted: RefinedLaw,
    starts: Array,
    bounds: Array | None,
    extra_guesses: int,
    executor: Executor | None,
) -> RefinedLaw:
    """The fitted law with its test results; or the law that was given, if that did better.

    `whole` is the problem's loop with any wrappers that the design does not know of. The costs are those on it.
    """
    given = ocp.loop.design
    refined, series = given.with_law(fitted), series_within(given)
    laws = [fitted, series, given.lqr().law] + [given.law] * (given.law is not series)
    with progress.stage(0.3):
        simulations, results = _run_each(ocp, ocp.loop, laws, starts, bounds, executor)
    of_whole = results
    if len(whole.design.wrappers) > len(whole.design.as_designed().wrappers):
        with progress.stage(0):
            _, of_whole = _run_each(ocp, whole.with_plant(ocp.loop.plant), laws, starts, bounds, executor)
    costs = np.array([np.where(each.outcomes == CONVERGED, each.costs, np.inf) for each in of_whole])
    given_costs = costs[1 if given.law is series else 3]

    with progress.stage(0.7):
        found = search(
            ocp, [guarded_design(given).command, refined.command], starts, extra_guesses, _TOLERANCE, executor
        )
    best = against_runs(ocp, starts, found, simulations, results, _TOLERANCE, executor)
    path_costs = np.array([_path_cost(ocp, each) for each in best])
    is_solved = np.array([each.is_solved for each in best]) & np.isfinite(path_costs)
    best_costs = np.minimum(path_costs, costs.min(axis=0))  # A law's own run is a path too.
    can_be_saved = np.isfinite(best_costs)

    is_worse = _is_worse(costs[0], given_costs, best_costs)
    if is_worse:
        fitted, costs[0] = _as_refined(given), given_costs
    in_plant = starts + ocp.loop.xeq[:, None]
    test_results = {
        "starts": in_plant[:, can_be_saved],
        "starts_without_path": in_plant[:, ~can_be_saved],
        "best_costs": best_costs[can_be_saved],
        "is_solved": is_solved[can_be_saved].astype(float),
        "costs": costs[:3, can_be_saved],
        "limits": ocp.limits,
        "is_unchanged": np.array([float(is_worse)]),
    }
    return replace(fitted, test_results=test_results)


def series_within(design: Design) -> Law:
    """The law at the heart of a design, with no correction and no guard."""
    law = design.core
    while isinstance(law, RefinedLaw | GuardedLaw):
        law = law.inner
    return law


def _run_each(
    ocp: OptimalControlProblem,
    loop: ClosedLoop,
    laws: list[Law],
    starts: Array,
    bounds: Array | None,
    executor: Executor | None,
) -> tuple[list[Simulation], list[Results]]:
    """The runs of the loop under each law. `starts` and `bounds` are deviations of the states that the design sees."""
    times = np.array([ocp.begin, ocp.begin + _LONGER * (ocp.end - ocp.begin)])
    starts = initial_states.matching_starts(loop, starts, ocp.loop)
    first = Simulation.of(loop, times, Scenario(), typical_start(starts))
    first = replace(first, bounds=None if bounds is None else initial_states.matching_bounds(loop, bounds))
    simulations = [first.with_design(loop.design.with_law(law)) for law in laws]
    return simulations, run_many(simulations, [starts] * len(laws), executor, is_traced=True)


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
