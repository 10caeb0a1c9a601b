"""The user's plant, outputs and invariants, as formulas that a controller can carry within itself."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._controllers.controller import Controller, chosen_name, controller_for, design_of
from .._estimation.observer import Observer
from .._expression.function import Function
from .._problem.angles import unwrapped
from .._problem.formula import Formula
from .._problem.formula_system import FormulaSystem
from .._problem.outputs import (
    at_operating_inputs,
    depend_on_variables,
    depends_on_inputs,
    has_own_outputs,
    plant_outputs,
    sizes_with_all_inputs,
    variable_sizes,
    with_all_inputs,
)
from .._problem.parameters import with_checked_params
from .._problem.plant import Plant
from .._problem.plant_choice import chosen_plant, for_plant
from .._problem.plant_formula import frozen_formula
from .._problem.polynomial_system import PolynomialSystem, origin_of, source_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._problem.surface import Surface
from .._runtime.notices import silenced, warn
from .._simulation.sensors import true_sensors
from .._tracing.state_snapshot import StateSnapshot
from .._tracing.user_function import UntraceableError, points_around
from .._tracking.schedule import Schedule
from .._tracking.set_point import drift_at_operating_point
from . import wiring
from .outputs import read_outputs


class CarriedPlant(NamedTuple):
    design: Design
    formula: Formula
    system: Any  # the nlsys to whose signals the controller is wired, with its params; None if there is only the model


def carried_plant(design: Design, given: Any, params: Any) -> CarriedPlant:
    """The plant that an observer or a tracker runs, from its arguments `plant` and `params`."""
    estimator, schedule, tracking = design.find(OutputFeedback), design.schedule, design.law.tracking
    if given is None and not params and (estimator is not None or tracking is not None):
        # An observer and a tracker run the same plant.
        if tracking is not None and (estimator is None or schedule is not None):
            return CarriedPlant(design, tracking.plant, own_system(design))
        assert estimator is not None
        return CarriedPlant(
            design, estimator.observer.plant.with_last(estimator.observer.parameters), own_system(design)
        )

    source = source_of(design.problem.model)
    plant = chosen_plant(given, params, design.problem, is_absolute=True)
    formula = plant_formula(design, plant if schedule is None else with_scheduled_variables(plant, schedule))
    if (source is None or source.plant is None) and given is not None:
        # The design knew only a polynomial, and has now been told of its plant.
        design = design.with_problem(for_plant(design.problem, plant))
    return CarriedPlant(design, formula, plant.as_nlsys() if given is not None or own_system(design) else None)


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
    """The observer that is told the schedule's parameters. They are the variables of `plant`, and of its `formula`."""
    sensors = true_sensors(observer.sensors, plant, observer.linear)
    assert sensors is not None
    point = np.append(observer.problem.operating_point, schedule.nominal)
    ends: dict[str, Any] = {"parameters": schedule.nominal, "parameter_range": schedule.range}
    return replace(observer, plant=formula, sensors=replace(sensors, problem=observer.problem), tuned_at=point, **ends)


def tracker_for(ctrl: Controller, design: Design, plant: Any) -> Controller:
    """The controller of a design that has gained set-points or a schedule, wired to the signals of `plant`."""
    problem, tracking = design.problem, design.law.tracking
    assert tracking is not None
    measured, taken = ctrl.input_labels[: design.block.nmeasured], []
    if is_in_true_coordinates(plant):
        taken = plant.output_labels
        if design.block.reads_state:
            whole_state = Formula(Function.of(lambda x: x, problem.n))
            measured = wiring.wired_labels(whole_state, state_labels(problem, plant), design, plant)
    inputs = measured + wiring.reference_labels(tracking.ntracked, measured + taken)
    outputs = command_labels(ctrl, plant)
    for name in () if tracking.schedule is None else tracking.schedule.names:
        label = name.replace(".", "_")
        while label in inputs + outputs:
            label += "_"
        inputs.append(label)
    return controller_for(design, name=chosen_name(ctrl), inputs=inputs, outputs=outputs, states=ctrl.state_labels)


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


def tracked_outputs(outputs: Any, design: Design, plant: Any, scheduled: Mapping[str, float] = {}) -> Formula:
    """The outputs that a tracker is to hold: a formula of x, or of [x; u] if they depend on the inputs that it sets.

    `scheduled` has the nominal values of any parameters that the controller is scheduled on.
    """
    problem, scales = design.problem, signal_scales(design.problem, design.linear)
    labels = state_labels(problem, plant)
    formula, _, named = read_outputs(outputs, design, plant, labels)
    for label in outputs_that_read(scheduled, design, plant):
        if label in named:
            raise ValueError(
                f"the plant's output {label!r} depends on a parameter of the schedule, and what a schedule holds must "
                "be the same function of the state and the input for every value. Name states, or another output."
            )
    warn_if_untraced(formula)
    check_sees_only_kept_states(formula, design, labels)
    if not depends_on_inputs(formula, problem, scales, problem.controls).any():
        return unwrapped(
            at_operating_inputs(formula, problem), problem.origin.xeq, problem.periods, scales[: problem.n]
        )
    return Formula.built_on([formula], lambda point: formula.express(with_all_inputs(point, problem)), scales)


def outputs_that_read(params: Mapping[str, float], design: Design, plant: Any) -> dict[str, Formula]:
    """The plant's own outputs that change with these parameters: each as a formula of [x; u], at these values."""
    if not params or not has_own_outputs(plant):
        return {}
    problem, values = design.problem, np.array([*params.values()])
    scales, point = signal_scales(problem, design.linear), np.append(problem.origin.xeq, problem.origin.ueq)
    sizes, found = np.append(sizes_with_all_inputs(problem, scales), variable_sizes(values)), {}
    with StateSnapshot(plant), silenced():
        for label in plant.output_labels:
            output = plant_outputs(plant, [label], problem, scales, params)
            if depend_on_variables(output, np.append(point, values), sizes, len(point)).any():
                found[label] = output.with_last(values)
    return found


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


def state_labels(problem: ControlProblem, plant: Any) -> list[str]:
    """The labels of the true plant's states."""
    system = problem.model if plant is None else plant
    return true_state_labels(system) if isinstance(system, PolynomialSystem) else list(system.state_labels)


def is_in_true_coordinates(plant: Any) -> bool:
    """Whether a `plant` was given, with signals that a controller in the true coordinates can be wired to."""
    return plant is not None and not (isinstance(plant, PolynomialSystem) and origin_of(plant).is_shifted)


def command_labels(ctrl: Controller, plant: Any) -> list[str]:
    if not is_in_true_coordinates(plant):
        return ctrl.output_labels
    return [plant.input_labels[j] for j in design_of(ctrl).problem.controls]


def warn_unless_at_equilibrium(dynamics: Formula, problem: ControlProblem, labels: list[str], consequence: str) -> None:
    """Warn if the carried plant drifts at the design's operating point, with what follows from that."""
    if (drift := drift_at_operating_point(dynamics, problem)).any():
        state = int(np.flatnonzero(drift)[0])
        warn(
            f"plant is not in equilibrium at the operating point: {labels[state]} changes by {drift[state]:.4g} "
            f"there. {consequence} Pass the plant and params of the design, or design for these."
        )


def check_sees_only_kept_states(outputs: Formula, design: Design, labels: list[str]) -> None:
    problem = design.problem
    dropped = np.setdiff1d(np.arange(problem.n), problem.design_states)
    [points] = points_around((problem.origin.xeq,), (design.linear.state_scales[: problem.n],))
    if outputs.nvariables > problem.n:  # An input may multiply a state, so it is moved too.
        sizes = sizes_with_all_inputs(problem, signal_scales(problem, design.linear))
        [points] = points_around((np.append(problem.origin.xeq, problem.origin.ueq),), (sizes,))
    at_points = outputs(points)
    for state in dropped:
        moved = points.copy()
        moved[state] = problem.origin.xeq[state]
        if not np.allclose(outputs(moved), at_points, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"outputs depend on {labels[state]}, which state_indices leaves out of the design. "
                "Keep it in the design, or leave it out of outputs."
            )
