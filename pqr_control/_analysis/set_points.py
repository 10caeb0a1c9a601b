"""The argument `r` of the analyses that make runs."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._controllers.controller import Controller, TrackingController, check_set_point, loop_of
from .._simulation.scenario import Scenario
from .._simulation.set_point import SetPoint
from .._simulation.timeline import time_points


def with_set_point(
    ctrl: Controller, r: Any, scenario: Scenario, timepts: ArrayLike, caller: str
) -> tuple[Controller, Scenario]:
    """The controller to run, and the scenario with the set-point if that controller is still a tracker."""
    check_set_point(ctrl, r, caller)
    if not isinstance(ctrl, TrackingController):
        return ctrl, replace(scenario, set_point=None)
    loop = loop_of(ctrl, replace(scenario, set_point=None))
    set_point = SetPoint.of(loop.as_written().design, r, time_points(timepts, float(loop.dt)), float(loop.dt))
    # That is the same loop, with a law that is cheaper to work out, unless some state must move to the set-point's.
    if set_point.stands_still and not loop.has_observer and not len(loop.input_states):
        return ctrl.at(set_point.final), replace(scenario, set_point=None)
    return ctrl, replace(scenario, set_point=set_point)
