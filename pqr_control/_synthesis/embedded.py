"""The user's plant and its invariants, as formulas that are embedded in a controller."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._estimation.observer import Observer
from .._problem.formula import Formula
from .._problem.formula_system import FormulaSystem
from .._problem.parameters import with_checked_params
from .._problem.plant import Plant
from .._problem.plant_choice import chosen_plant, for_plant
from .._problem.plant_formula import frozen_formula
from .._problem.polynomial_system import source_of
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._problem.surface import Surface
from .._runtime.notices import warn
from .._simulation.sensors import true_sensors
from .._tracing.user_function import UntraceableError
from .._tracking.schedule import Schedule
from .._tracking.set_point import drift_at_operating_point


class EmbeddedPlant(NamedTuple):
    design: Design
    formula: Formula
    system: Any  # the nlsys to whose signals the controller is wired, with its params; None if there is only the model


def embedded_plant(design: Design, given: Any, params: Any) -> EmbeddedPlant:
    """The plant that an observer or a tracker runs, from its arguments `plant` and `params`."""
    estimator, schedule, tracking = design.find(OutputFeedback), design.schedule, design.law.tracking
    if given is None and not params and (estimator is not None or tracking is not None):
        # An observer and a tracker run the same plant.
        if tracking is not None and (estimator is None or schedule is not None):
            return EmbeddedPlant(design, tracking.plant, own_system(design))
        assert estimator is not None
        return EmbeddedPlant(
            design, estimator.observer.plant.with_last(estimator.observer.parameters), own_system(design)
        )

    source = source_of(design.problem.model)
    plant = chosen_plant(given, params, design.problem, is_absolute=True)
    formula = plant_formula(design, plant if schedule is None else with_scheduled_variables(plant, schedule))
    if (source is None or source.plant is None) and given is not None:
        # The design knew only a polynomial, and has now been told of its plant.
        design = design.with_problem(for_plant(design.problem, plant))
    return EmbeddedPlant(design, formula, plant.as_nlsys() if given is not None or own_system(design) else None)


def own_system(design: Design) -> Any:
    """The design's plant with its params, or None if there is only the model."""
    source = source_of(design.problem.model)
    # A trace from a file has no outputs of its own, so the model's labels serve.
    if source is None or source.plant is None or isinstance(source.plant.system, FormulaSystem):
        return None
    return source.plant.as_nlsys()


def with_scheduled_variables(plant: Plant, schedule: Schedule) -> Plant:
    return with_checked_params(plant, schedule.as_params(schedule.nominal)).with_variables(schedule.names)


def scheduled_observer(observer: Observer, formula: Formula, schedule: Schedule, plant: Plant) -> Observer:
    """The observer that measures the schedule's parameters. They are the variables of `plant`, and of its `formula`."""
    sensors = true_sensors(observer.sensors, plant, observer.linear)
    assert sensors is not None
    point = np.append(observer.problem.operating_point, schedule.nominal)
    ends: dict[str, Any] = {"parameters": schedule.nominal, "parameter_range": schedule.range}
    return replace(observer, plant=formula, sensors=replace(sensors, problem=observer.problem), tuned_at=point, **ends)


def plant_formula(design: Design, plant: Plant) -> Formula:
    """The plant's `frozen_formula` at t = 0, traced everywhere. Code with no trace is called, with a warning."""
    problem, n, obstacle = design.problem, design.problem.n, None
    # The inputs that the controller does not set never move, so the trace need hold only at their operating values.
    scales, all_scales = signal_scales(problem, design.linear), np.zeros(n + len(plant.ueq))
    all_scales[np.append(np.arange(n), n + problem.controls)] = scales
    try:
        plant = plant.traced_everywhere(all_scales)
    except UntraceableError as error:
        obstacle = f"plant could not be traced: {error}"
    if obstacle is None and plant.may_depend_on_time:
        warn("plant depends on time; the controller runs it as it is at t = 0")
    formula = frozen_formula(plant, problem, 0.0, scales, obstacle)
    warn_if_untraced(formula)
    return formula


def invariant_surface(design: Design) -> Surface | None:
    """The surface of any invariants, for an observer. Code that cannot be traced is called as it is, with a warning."""
    surface = Surface.of(design.problem, signal_scales(design.problem, design.linear), "output_feedback")
    if surface is not None:
        warn_if_untraced(surface.formula)
    return surface


def warn_if_untraced(formula: Formula) -> None:
    if formula.obstacle is not None:
        name, _, reason = formula.obstacle.partition(" could not be traced: ")
        warn(
            f"{name} could not be traced, so the controller calls it one point at a time, which is slow, and cannot be "
            f"saved or written in C: {reason}"
        )


def warn_unless_at_equilibrium(dynamics: Formula, problem: ControlProblem, labels: list[str], consequence: str) -> None:
    """Warn if the embedded plant drifts at the design's operating point, with what follows from that."""
    if (drift := drift_at_operating_point(dynamics, problem)).any():
        state = int(np.flatnonzero(drift)[0])
        warn(
            f"plant is not in equilibrium at the operating point: {labels[state]} changes by {drift[state]:.4g} "
            f"there. {consequence} Pass the plant and params of the design, or design for these."
        )
