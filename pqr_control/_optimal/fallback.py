"""Best paths against the runs of the laws at hand.

A law's run is a path too. So where it beats what the solver found, or the solver found nothing, that is no optimum.
The solver then starts again from the run, and if that does not help, the run stands in and is marked as such.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._runtime.notices import silenced
from .._simulation.outcomes import CONVERGED, UNSETTLED
from .._simulation.run_statistics import FINISHED
from .._simulation.runs import Results, run_one
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._tracing.user_function import collected_domain_errors
from .guesses import Guess, guess_from_run, typical_sizes, with_guesses
from .mesh import first_mesh
from .paths import DOUBTFUL_COST, Solution, is_near_equilibrium
from .problem import OptimalControlProblem
from .rollouts import Rollouts
from .search import checked_paths

_POINTS_OF_RUN = 4000
_CLEARLY_MORE = 1.05


class BestKnown(NamedTuple):
    """The best result from one start: the solver's path, or a law's run."""

    solution: Solution  # the solver's
    law: int | None  # the number of the law whose run is better than that, if there is one
    is_solved: bool  # whether the solver found a local optimum, which no run beats by more than its error


def may_compete(ocp: OptimalControlProblem, law: Function, starts: Array, found: Sequence[Solution]) -> bool:
    """Whether the law's runs are worth making. A rough run can show that one costs more than the path."""
    costs = np.array([each.path.cost if each.path and not any(each.rank(ocp)[:2]) else np.inf for each in found])
    with np.errstate(all="ignore"), collected_domain_errors():
        sizes = typical_sizes(ocp, starts)
        runs = Rollouts(ocp, lambda times, states, runs: law(states), starts, sizes)
    return not (runs.running_costs > _CLEARLY_MORE * costs).all()


def against_runs(
    ocp: OptimalControlProblem,
    starts: Array,
    found: Sequence[Solution],
    simulations: Sequence[Simulation],
    results: Sequence[Results],
    tolerance: float,
    executor: Executor | None,
) -> list[BestKnown]:
    """The best of the solver's path and the laws' runs, from each start.

    `results` are those of the `simulations` from these starts, which may last longer than the problem.
    """
    ocp, found = ocp.until(simulations[0].end if simulations else ocp.end), list(found)
    slack = 1 + max(tolerance, DOUBTFUL_COST)
    laws = [_best_law(results, start) for start in range(len(found))]
    converged = [law is not None and results[law].outcomes[start] == CONVERGED for start, law in enumerate(laws)]

    def is_beaten(start: int, arrives: bool, cost: float) -> bool:
        return found[start].rank(ocp) > (not arrives, False, slack * cost)

    # A run that seems to win is made again in full. What follows its end is charged too, as it is to a path.
    runs: dict[int, tuple[Guess, bool, float]] = {}
    for start, law in enumerate(laws):
        if law is not None and is_beaten(start, converged[start], results[law].costs[start]):
            guess, final = _run_in_full(ocp, simulations[law], starts[:, start])
            arrives = is_near_equilibrium(ocp, starts[:, start], final)
            runs[start] = guess, arrives, results[law].costs[start] + ocp.cost_to_go(final)[0]

    if again := [start for start, (_, arrives, cost) in runs.items() if is_beaten(start, arrives, cost)]:
        guesses = [runs[start][0] for start in again]
        for start, other in zip(again, _solve_from(ocp, starts[:, again], guesses, tolerance, executor)):
            found[start] = min(found[start], other, key=lambda each: each.rank(ocp))

    best = []
    for start, (each, law) in enumerate(zip(found, laws)):
        has_lost = start in runs and is_beaten(start, *runs[start][1:])
        # Where the law is all but optimal, its run may be the cheaper by the mesh's error.
        is_cheaper = law is not None and each.path is not None and results[law].costs[start] < each.path.running_cost
        takes_run = has_lost or (is_cheaper and converged[start])
        best.append(BestKnown(each, law if takes_run else None, each.is_solved and not has_lost))
    return best


def _solve_from(
    ocp: OptimalControlProblem, starts: Array, guesses: list[Guess], tolerance: float, executor: Executor | None
) -> list[Solution]:
    """The solution from each start with its one guess, whether or not that reaches the equilibrium."""
    with np.errstate(all="ignore"), collected_domain_errors():
        requests = with_guesses(ocp, ocp.system.policy(ocp.loop.design.lqr()), starts, 0)
    requests = [request._replace(guesses=[guess], must_arrive=False) for request, guess in zip(requests, guesses)]
    return checked_paths(ocp, requests, tolerance, executor)


def _best_law(results: Sequence[Results], start: int) -> int | None:
    """The number of the cheapest law that converged; or else of the cheapest that ran to the end within the bounds."""
    ranks = [
        (each.outcomes[start] != CONVERGED, each.costs[start], law)
        for law, each in enumerate(results)
        if each.outcomes[start] in (CONVERGED, UNSETTLED) and each.statuses[start] == FINISHED
    ]
    return min(ranks)[2] if ranks else None


def _run_in_full(ocp: OptimalControlProblem, simulation: Simulation, start: Array) -> tuple[Guess, Array]:
    """The law's run as a guess, and its last state."""
    loop = simulation.loop
    with silenced():  # Any trouble with this run has been met before.
        run = run_one(Simulation.of(loop, first_mesh(ocp, _POINTS_OF_RUN), Scenario(), start), start)
    states = run.states - loop.xeq[:, None]
    inputs = ocp.system.policy(loop.design)(states) if ocp.system.chooses_rate else run.inputs - loop.ueq[:, None]
    return guess_from_run(ocp, run.times, states, inputs), states[:, -1].copy()
