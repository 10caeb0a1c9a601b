"""Whether an analysis may use the plant's trace in place of plain calls."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .._algebra.arrays import Array
from .._problem.plant import Plant
from .._runtime.notices import warn
from .._tracing.user_function import Points, UntraceableError, collected_domain_errors, join_points, sample_points
from .closed_loop import ClosedLoop

# How many plain calls check a trace, for each law or job.
CHECKED_POINTS = 100

Result = TypeVar("Result")


def with_traced_plant(loops: Sequence[ClosedLoop], states: Sequence[Array], times: Array) -> list[ClosedLoop]:
    """Loops that share a plant, on its trace if that holds from these states of each, and over these times.

    Otherwise they come back as they are, with a warning.
    """
    if loops[0].plant.takes_batches:
        return list(loops)
    begin = float(times[0])
    with np.errstate(all="ignore"), collected_domain_errors():
        points = join_points([_points_across(loop, its, times) for loop, its in zip(loops, states)])
        try:
            traced = loops[0].plant.traced(points, begin)
        except UntraceableError as error:
            reason = str(error)
        else:
            return [loop.with_plant(traced) for loop in loops]
        # If the plant is simply broken, its own error says more than a warning would.
        first = states[0][:, :CHECKED_POINTS]
        loops[0].rate(begin, first, loops[0].law(first))
    if not loops[0].plant.variables or _has_no_trace_at_all(loops[0].plant):  # Else a parameter has been named.
        _warn_of_plain_calls(reason)
    return list(loops)


def verified(result: Result, plant: Plant, visited: Sequence[Points], redo: Callable[[Plant], Result]) -> Result:
    """A result from the plant's trace, if plain calls confirm it where it was used; otherwise `redo` with none."""
    if plant.trace is None or not visited:
        return result
    try:
        plant.verify(join_points(visited), most_gaps=1)  # Gaps do no harm, since plain calls filled them.
    except UntraceableError as error:
        _warn_of_plain_calls(str(error))
        return redo(plant.untraced())
    return result


def _has_no_trace_at_all(plant: Plant) -> bool:
    try:
        plant.with_variables([]).traced_at_operating_point()
    except UntraceableError:
        return True
    return False


def _warn_of_plain_calls(reason: str) -> None:
    warn(f"plant could not be traced, so it is called one point at a time, which is much slower: {reason}")


def _points_across(loop: ClosedLoop, states: Array, times: Array) -> Points:
    """Points (t, x, u) at these states and between them and the equilibrium, under the law, at random times."""
    rng = np.random.default_rng(0)
    chosen = states[:, rng.integers(states.shape[1], size=CHECKED_POINTS)]
    states = np.hstack([states[:, : 10 * CHECKED_POINTS], chosen * rng.uniform(size=CHECKED_POINTS)])
    states[loop.carried, -CHECKED_POINTS:] = chosen[loop.carried]
    count = states.shape[1]
    t = rng.choice(times, count) if loop.dt else rng.uniform(times[0], times[-1], count)
    points = t[None], *loop.in_plant_coordinates(states, loop.law(states), None)
    given, on_the_way = zip(*(np.hsplit(rows, [count - CHECKED_POINTS]) for rows in points))
    return join_points([sample_points(each, CHECKED_POINTS // 2) for each in (given, on_the_way)])
