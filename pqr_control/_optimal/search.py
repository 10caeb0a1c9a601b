"""From a loop and some starts to their best paths, on the plant's trace where that can be trusted."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._expression.function import Function
from .._laws.refined import RefinedLaw
from .._problem.plant import Plant
from .._simulation.closed_loop import ClosedLoop
from .._simulation.runs import typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.speedup import CHECKED_POINTS, verified, with_traced_plant
from .._tracing.user_function import Points, collected_domain_errors, join_points, sample_points
from .guesses import Start, add_runs_of, with_guesses
from .mesh import OptimalPath, decision_points
from .paths import Found, best_paths
from .task import Task


def traced_task(loop: ClosedLoop, times: Array, bounds: Array | None, starts: Array) -> Task:
    """The loop's task, on the trace of its plant if that holds from these starts."""
    [quick] = with_traced_plant([loop], [starts], times)
    task = Task.of(quick, times, bounds, starts)
    if task.period or not quick.plant.may_depend_on_time:
        return task
    with np.errstate(all="ignore"), collected_domain_errors():
        simulation = Simulation.of(quick, times, Scenario(), typical_start(starts))
        stops = np.concatenate([simulation.time_dependence.stops, simulation.time_dependence.changes.ends])
    return replace(task, stops=np.unique(stops))


def steady_design(design: Design) -> Design:
    """The design, with a guard unless it is safe far out already."""
    if isinstance(design.core, RefinedLaw) or design.is_guarded:
        return design
    return design.guarded(max_gain=1)


def search(
    task: Task,
    laws: Sequence[Function],
    starts: Array,
    detours: int,
    tolerance: float,
    executor: Executor | None,
    is_thorough: bool = False,
) -> list[Found]:
    """The guesses are the runs of all the laws, and detours from those of the first.

    Shorter horizons are tried where those lead to no path; or if it `is_thorough`, wherever the first law is lost.
    A thorough search also gives the best path where none reaches the equilibrium.
    """
    with np.errstate(all="ignore"), collected_domain_errors():
        problems = with_guesses(task, laws[0], starts, detours)
        for law in laws[1:]:
            add_runs_of(task, law, problems)
    problems = [
        problem._replace(
            tries_horizons="always" if is_thorough and problem.nearness < 1 else "if needed",
            must_arrive=not is_thorough,
        )
        for problem in problems
    ]
    return checked_paths(task, problems, tolerance, executor)


def checked_paths(task: Task, problems: Sequence[Start], tolerance: float, executor: Executor | None) -> list[Found]:
    """The best paths, solved again with plain calls of the plant if its trace turns out to be wrong along them."""
    found = best_paths(task, problems, tolerance, executor)

    def on_plain_calls(plant: Plant) -> list[Found]:
        starts = np.column_stack([problem.state for problem in problems])
        plain = Task.of(task.loop.with_plant(plant), np.array([task.begin, task.end]), task.bounds, starts)
        return best_paths(replace(plain, stops=task.stops), problems, tolerance, executor)

    # An optimal path may go where no law does, and so where the trace has not been checked.
    visited = [_points_of(task, each.path) for each in found if each.path is not None]
    checked = [sample_points(join_points(visited), CHECKED_POINTS)] if visited else []
    return verified(found, task.loop.plant, checked, on_plain_calls)


def _points_of(task: Task, path: OptimalPath) -> Points:
    times, states = decision_points(task, path.mesh, path.start, path.states)
    return times[None], *task.loop.in_plant_coordinates(states[: task.loop.n], path.inputs, None)
