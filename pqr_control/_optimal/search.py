"""From a loop and some starts to their best paths, on the plant's trace where that can be trusted."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._expression.function import Function
from .._laws.refined import RefinedLaw
from .._problem.paths import SampledPath
from .._problem.plant import Plant
from .._simulation.closed_loop import ClosedLoop
from .._simulation.runs import typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.speedup import CHECKED_POINTS, verified, with_traced_plant
from .._tracing.user_function import Points, collected_domain_errors, join_points, sample_points
from .guesses import PathRequest, add_runs_of, guess_from_path, with_guesses
from .mesh import OptimalPath, decision_points
from .open_loop import OpenLoop
from .paths import Solution, best_paths
from .problem import OptimalControlProblem


def traced_problem(loop: ClosedLoop, times: Array, bounds: Array | None, starts: Array) -> OptimalControlProblem:
    """The loop's optimal control problem, on the trace of its plant if that holds from these starts."""
    in_loop = OpenLoop(loop).loop_states(starts)
    [quick] = with_traced_plant([loop], [in_loop], times)
    ocp = OptimalControlProblem.of(quick, times, bounds, starts)
    if ocp.period or not quick.plant.may_depend_on_time:
        return ocp
    with np.errstate(all="ignore"), collected_domain_errors():
        simulation = Simulation.of(quick, times, Scenario(), typical_start(in_loop))
        stops = np.concatenate([simulation.time_dependence.stops, simulation.time_dependence.changes.ends])
    return replace(ocp, stops=np.unique(stops))


def guarded_design(design: Design) -> Design:
    """The design, with a guard unless it is safe far out already."""
    if isinstance(design.core, RefinedLaw) or design.is_guarded:
        return design
    return design.guarded(max_gain=1)


def search(
    ocp: OptimalControlProblem,
    laws: Sequence[Function],
    starts: Array,
    extra_guesses: int,
    tolerance: float,
    executor: Executor | None,
    is_thorough: bool = False,
    guess: SampledPath | None = None,
) -> list[Solution]:
    """The solution from each start, with the runs of all the laws as guesses, and multistart guesses from the first.

    Shorter horizons are tried where those lead to no path; or if it `is_thorough`, wherever the first law is lost. A
    thorough search also gives the best path where none reaches the equilibrium. A `guess` is in deviations.
    """
    with np.errstate(all="ignore"), collected_domain_errors():
        requests = with_guesses(ocp, laws[0], starts, extra_guesses)
        for law in laws[1:]:
            add_runs_of(ocp, law, requests)
    if guess is not None:  # It comes first, since only the first few are tried on a plant with kinks.
        requests = [each._replace(guesses=[guess_from_path(ocp, guess), *each.guesses]) for each in requests]
    requests = [
        request._replace(
            tries_horizons="always" if is_thorough and request.arriving_fraction < 1 else "if needed",
            must_arrive=not is_thorough,
        )
        for request in requests
    ]
    return checked_paths(ocp, requests, tolerance, executor)


def checked_paths(
    ocp: OptimalControlProblem, requests: Sequence[PathRequest], tolerance: float, executor: Executor | None
) -> list[Solution]:
    """The best paths, solved again with plain calls of the plant if its trace turns out to be wrong along them."""
    found = best_paths(ocp, requests, tolerance, executor)

    def on_plain_calls(plant: Plant) -> list[Solution]:
        starts = np.column_stack([request.state for request in requests])
        plain = OptimalControlProblem.of(ocp.loop.with_plant(plant), np.array([ocp.begin, ocp.end]), ocp.bounds, starts)
        return best_paths(replace(plain, margin=ocp.margin, stops=ocp.stops), requests, tolerance, executor)

    # An optimal path may go where no law does, and so where the trace has not been checked.
    visited = [_points_of(ocp, each.path) for each in found if each.path is not None]
    checked = [sample_points(join_points(visited), CHECKED_POINTS)] if visited else []
    return verified(found, ocp.loop.plant, checked, on_plain_calls)


def _points_of(ocp: OptimalControlProblem, path: OptimalPath) -> Points:
    times, states = decision_points(ocp, path.mesh, path.start, path.states)
    x, u = ocp.system.loop_states(states), ocp.system.plant_inputs(states, path.inputs)
    return times[None], *ocp.loop.in_plant_coordinates(x, u, None)
