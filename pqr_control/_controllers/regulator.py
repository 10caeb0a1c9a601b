"""The ordinary controller that an analysis takes in place of a tracker or a scheduled one."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._problem.plant import Plant
from .._problem.plant_choice import chosen_plant
from .._problem.refusals import Trait, refuse
from .._tracking.schedule import Schedule
from .controller import Controller, design_of
from .kinds import ScheduledController, TrackingController


def regulator_of(ctrl: Controller, r: Any, caller: str, plant: Any = None, params: Any = None) -> Controller:
    """The controller to analyse: a tracker at the set-point r, a scheduled one at the plant's values, or any other."""
    check_set_point(ctrl, r, caller)
    refuse(caller, design_of(ctrl).traits & {Trait.TIMED})
    tracking = design_of(ctrl).law.tracking
    if not isinstance(ctrl, TrackingController) or tracking is None:
        return ctrl
    if r is not None and (callable(r) or np.size(r) > tracking.ntracked):
        raise ValueError(f"{caller} is about one equilibrium, so r must be one constant set-point")
    if not isinstance(ctrl, ScheduledController) or tracking.schedule is None:
        return ctrl.at(r)
    chosen = chosen_plant(plant, params, design_of(ctrl).problem, is_absolute=True)
    return ctrl.at(tracking.schedule.as_params(measured_parameters(tracking.schedule, chosen)), r)


def measured_parameters(schedule: Schedule, plant: Plant) -> Array:
    """The values that a scheduled controller measures on this plant. For a parameter that it lacks, the nominal."""
    values = [plant.value_of(name) for name in schedule.names]
    named = zip(schedule.names, values, schedule.nominal)
    return np.concatenate(
        [arguments.real_vector(own if value is None else value, f"params[{name!r}]", 1) for name, value, own in named]
    )


def check_set_point(ctrl: Controller, r: Any, caller: str) -> None:
    tracking = design_of(ctrl).law.tracking
    is_tracker = tracking is not None and tracking.ntracked > 0
    if is_tracker and r is None:
        raise ValueError(f"{caller} needs the set-point, since ctrl is from track(). Pass r=, or ctrl.at(r).")
    if r is not None and not is_tracker:
        raise ValueError("r is the set-point of a controller from track(), and ctrl has none")
