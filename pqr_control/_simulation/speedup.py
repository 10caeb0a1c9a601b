"""Whether an analysis may use the plant's trace in place of plain calls."""

from collections.abc import Sequence

import numpy as np

from .._algebra.arrays import Array
from .._problem.tracing import UntraceableError, trace_system
from .._runtime.notices import warn
from .loop import Loop
from .plants import CalledPlant, collected_complaints
from .traced import Points, TracedPlant

# How many plain calls check a trace, for each law or job.
CHECKED_POINTS = 100


def with_traced_plant(loops: Sequence[Loop], states: Sequence[Array], times: Array) -> list[Loop]:
    """Loops that share a plant, on its trace if that holds from these states of each, and over these times.

    Otherwise they come back as they are, with a warning.
    """
    plant = loops[0].plant
    if not isinstance(plant, CalledPlant) or plant.is_vectorized:
        return list(loops)
    begin = float(times[0])
    with np.errstate(all="ignore"), collected_complaints():
        try:
            trace = trace_system(plant.system, plant.params, np.concatenate([plant.xeq, plant.ueq]), begin)
            traced = TracedPlant(plant, trace)
            traced.check(Points.joined([_points_across(loop, its, times) for loop, its in zip(loops, states)]))
        except UntraceableError as error:
            reason = str(error)
        else:
            return [loop.with_plant(traced) for loop in loops]
        # If the plant is simply broken, its own error says more than a warning would.
        first = states[0][:, :CHECKED_POINTS]
        loops[0].rate(begin, first, loops[0].law(first))
    warn_of_plain_calls(reason)
    return list(loops)


def warn_of_plain_calls(reason: str) -> None:
    warn(f"plant could not be traced, so it is called one point at a time, which is much slower: {reason}")


def _points_across(loop: Loop, states: Array, times: Array) -> Points:
    """At these states and on the way from them to rest, with the law's inputs, at random times."""
    rng = np.random.default_rng(0)
    chosen = states[:, rng.integers(states.shape[1], size=CHECKED_POINTS)]
    states = np.hstack([states[:, : 10 * CHECKED_POINTS], chosen * rng.uniform(size=CHECKED_POINTS)])
    count = states.shape[1]
    t = rng.choice(times, count) if loop.dt else rng.uniform(times[0], times[-1], count)
    points = Points(t[None], *loop.in_plant_coordinates(states[: loop.n], loop.law(states), None))
    is_given = np.arange(count) < count - CHECKED_POINTS
    return Points.joined([points.columns(which).sample(CHECKED_POINTS // 2) for which in (is_given, ~is_given)])
