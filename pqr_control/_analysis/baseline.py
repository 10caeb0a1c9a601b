"""The loop that `basin` compares a controller with: LQR or LQG, another controller, or the best paths."""

from dataclasses import replace
from typing import Any, cast

import control
import numpy as np

from .._controllers.controller import Controller, design_of
from .._controllers.kinds import TrackingController
from .._optimal.paths import require_casadi
from .._problem.draws import Distributions
from .._problem.plant_choice import about_point_of, check_signal_order
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import UNBOUNDED, Scenario
from .._tracking.timetable import Timetable
from .optimal import open_loop_design

OPTIMAL = "the best path found"
_LQR, _LQG, _LINEAR_GAME = "LQR", "LQG", "linear H∞"
LINEAR_BASELINES = _LQR, _LQG, _LINEAR_GAME


def baseline_scenario(scenario: Scenario, is_optimal: bool) -> Scenario:
    """The scenario for the baseline's runs. Bounds are left out, since it may have other states."""
    return replace(scenario, bounds=UNBOUNDED, noise=None if is_optimal else scenario.noise)


def baseline_loop(
    baseline: Any, ctrl: Controller, loop: ClosedLoop, scenario: Scenario, distributions: Distributions
) -> tuple[ClosedLoop, str]:
    """The baseline's loop and name. For the best paths, the loop gives their cost, limits and guesses."""
    # While the set-point stands still, a tracker is matched against what suits that equilibrium.
    set_point = loop.set_point
    is_moving = set_point is not None and not set_point.stands_still
    measures_drawn = loop.design.schedule is not None and bool(
        set(loop.design.schedule.names) & set(distributions.names)
    )
    ours_there = loop.design if set_point is None or is_moving or measures_drawn else set_point.regulator
    if loop.block.reads_time and baseline is not None:
        theirs_timed = None if isinstance(baseline, str) else design_of(baseline, "baseline").law.timetable
        if theirs_timed is None or not theirs_timed.has_path_of(cast(Timetable, loop.design.law.timetable)):
            raise ValueError("ctrl changes with time, so baseline must follow the same path over the same horizon")
    elif baseline is not None and not isinstance(baseline, str) and design_of(baseline, "baseline").block.reads_time:
        raise ValueError("baseline changes with time and ctrl does not, so their costs cannot be compared")
    elif is_moving and baseline is not None and not isinstance(baseline, TrackingController):
        raise ValueError("r moves, so baseline must be a tracker too")
    if baseline is None:
        name = _LINEAR_GAME if loop.problem.gamma else _LQR if loop.block.reads_state else _LQG
        return ClosedLoop(ours_there.lqr(), scenario, ctrl.state_labels), name
    if isinstance(baseline, str):
        if baseline != "optimal":
            raise ValueError(f'baseline must be a controller or "optimal", not {baseline!r}')
        if scenario.disturbance is not None:
            raise ValueError(
                'baseline="optimal" cannot take a disturbance, which an open-loop path would know beforehand'
            )
        if distributions:
            raise ValueError(
                'baseline="optimal" takes no distribution in params. The report of refine makes that comparison.'
            )
        require_casadi()
        return ClosedLoop(open_loop_design(ours_there), scenario, ctrl.state_labels), OPTIMAL
    design = design_of(baseline, "baseline")
    ours, theirs = loop.problem, scenario.about_equilibrium(design).problem
    if (theirs.n, theirs.model.ninputs) != (ours.n, ours.model.ninputs) or theirs.m != ours.m:
        raise control.ControlDimension(
            f"baseline takes {theirs.n} states and sets {theirs.m} of {theirs.model.ninputs} inputs; "
            f"ctrl takes {ours.n} and sets {ours.m} of {ours.model.ninputs}"
        )
    check_signal_order(theirs.model, "baseline", ours.model)
    check_signal_order(theirs.model, "baseline", loop.plant.system)
    if not np.array_equal(theirs.controls, ours.controls):
        raise ValueError("baseline must set the same inputs as ctrl, in the same order, to be charged the same cost")
    points = [np.concatenate([problem.origin.xeq, problem.origin.ueq]) for problem in (ours, theirs)]
    if not np.allclose(points[0], points[1], rtol=1e-6, atol=1e-12):
        raise ValueError(f"baseline has the operating point {points[1]}, and ctrl has {points[0]}; they must agree")
    if bool(theirs.model.dt) != bool(ours.model.dt) or float(theirs.model.dt or 0) != float(ours.model.dt or 0):
        raise ValueError(
            f"timebase mismatch: baseline is for a plant with dt={theirs.model.dt}, ctrl for {ours.model.dt}"
        )
    # Both run on one plant, and under one hold unless the baseline was designed for another.
    plant = about_point_of(theirs.model, loop.plant)
    scenario = replace(scenario, plant=plant, sample_time=theirs.sample_time or loop.sample_time)
    rival = ClosedLoop(design, scenario, baseline.state_labels, scored_by=ours)
    if np.size(scenario.noise) > 1 and rival.nmeasured != loop.nmeasured:
        raise ValueError(
            "noise has a level for each signal that ctrl measures, and baseline measures others. Give both the same "
            "sensors, or pass one number as noise."
        )
    return rival, f"baseline ({design.title})"
