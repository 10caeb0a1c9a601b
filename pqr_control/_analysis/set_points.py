"""The argument `r` of the analyses that make runs."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.kinds import TrackingController
from .._controllers.regulator import check_set_point, measured_parameters
from .._problem.parameters import as_params
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.set_point import SetPoint
from .._simulation.signals import as_signal
from .._simulation.timeline import time_points


def with_set_point(
    ctrl: Controller, r: Any, scenario: Scenario, timepts: ArrayLike, caller: str, drawn: Collection[str] = ()
) -> tuple[Controller, Scenario]:
    """The controller to run, and the scenario with the set-point if that controller is still a tracker.

    A scheduled controller measures the plant's parameters. Those that will be `drawn` for each run stay nominal here.
    """
    check_set_point(ctrl, r, caller)
    if design_of(ctrl).block.reads_time:
        loop = loop_of(ctrl, replace(scenario, set_point=None))
        clock = SetPoint.of_time(loop.as_written().design, time_points(timepts, float(loop.dt)))
        return ctrl, replace(scenario, set_point=clock)
    if not isinstance(ctrl, TrackingController):
        return ctrl, replace(scenario, set_point=None)
    schedule, varying = design_of(ctrl).schedule, {}
    if schedule is not None:
        varying = {name: value for name, value in schedule.as_params(schedule.nominal).items() if name in drawn}
        scenario = replace(scenario, params={**as_params(scenario.params), **varying})
    loop = loop_of(ctrl, replace(scenario, set_point=None))
    times = time_points(timepts, float(loop.dt))
    if schedule is not None:
        r = _followed_by(
            r, measured_parameters(schedule, loop.plant), times, loop.block.nreferences - len(schedule.names)
        )
    set_point = SetPoint.of(loop.as_written().design, r, times, float(loop.dt))
    # That is the same loop, with a law that is cheaper to work out, unless some state must move to the set-point's.
    if set_point.stands_still and not (loop.has_observer or len(loop.input_states) or varying):
        return TrackingController.at(ctrl, set_point.final), replace(scenario, set_point=None)
    return ctrl, replace(scenario, set_point=set_point)


def path_of(loop: ClosedLoop, times: Array) -> Array | None:
    """The plant's states and then its inputs along any path that the loop follows, as the user sees them."""
    if (timetable := loop.design.law.timetable) is None or not timetable.has_path:
        return None
    return loop.path_at(times) + np.append(loop.xeq[: loop.n], loop.ueq)[:, None]


def _followed_by(r: Any, values: Array, times: Array, count: int) -> Any:
    """The argument r, of `count` entries, with these constants after it."""
    if r is None:
        return values
    signal = as_signal(r, times, count, "r", "entries of the set-point")
    if signal.is_function:
        return partial(_at_time, r, values, count)
    if signal.is_constant:
        return np.append(signal(times[:1]), values)
    return np.vstack([signal(times), np.outer(values, np.ones(len(times)))])


def _at_time(r: Callable[[float], Any], values: Array, count: int, t: float) -> list[Any]:
    return [*np.broadcast_to(np.ravel(r(t)), count), *values]
