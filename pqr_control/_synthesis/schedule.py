"""`schedule`: check the arguments, and make one controller for a range of measured parameters."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import control
import numpy as np

from .._algebra.arrays import Array
from .._blocks.block import Block
from .._blocks.design import Design
from .._blocks.feedforward import Feedforward
from .._blocks.output_feedback import OutputFeedback
from .._blocks.reference_generator import ReferenceGenerator
from .._controllers.controller import Controller, design_of
from .._controllers.kinds import ScheduledController
from .._expression.function import Function
from .._laws.guarded import GuardedLaw
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.formula import Formula
from .._problem.outputs import with_all_inputs
from .._problem.parameters import check_variables, with_checked_params
from .._problem.plant import Plant
from .._problem.plant_choice import own_plant
from .._problem.polynomial_system import source_of, with_source
from .._problem.refusals import refuse
from .._problem.scales import signal_scales
from .._runtime import progress
from .._tracing.user_function import points_around
from .._tracking.schedule import Schedule
from .._tracking.solving import solve_tracking
from .._tracking.tracking import Tracking
from . import embedded, wiring
from .frozen_designs import FrozenDesigns
from .scheduled_series import scheduled_tracking
from .tracked_outputs import outputs_that_read, tracked_outputs

# The number of designs grows as a power of this.
_MOST_PARAMETERS = 3


def schedule(ctrl: Controller, ranges: Mapping[str, Any], *, outputs: Any = None) -> ScheduledController:
    """Make one controller for a range of measured parameters, which become its further inputs.

    The design of `ctrl` is made again for each value of them. The equilibrium, the input that holds it and every
    degree of the law move with the parameters. It is the design for frozen values: if they change quickly, check that
    with `Controller.closed_loop`.

    Parameters
    ----------
    ctrl : Controller
        A series for a plant with ``params``. It may have a guard, limits, integrators, an observer and a set-point.
        The limits do not move with the equilibrium.
    ranges : dict
        For each of up to three parameters, its name and its range ``(low, high)``.
    outputs : list, array_like or callable, optional
        The signals that stay constant as the parameters move, in any form that `track` takes. The default is all of the
        states. If that leaves a choice, the cheapest equilibrium is taken. A tracker keeps its outputs at their
        set-points.

    Returns
    -------
    ScheduledController
        From [x; p] to u, in the true plant's coordinates and under its labels; a tracker's r comes before p. Outside
        the ranges it raises ValueError. The analyses tell it the values in their ``params``.

    Raises
    ------
    ValueError
        If, within the ranges, the equilibrium folds or the plant stops being stabilizable. The message says where.

    See Also
    --------
    ScheduledController.at : An ordinary controller for some values.
    basin : Draw parameters at random, whether they are measured or not.

    Notes
    -----
    The equilibrium is solved on the true plant. The coefficients of the law are interpolated between designs at
    Chebyshev nodes, whose number is doubled until the law is within about 2e-5 of separate designs between them.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> plant = control.nlsys(lambda t, x, u, params: u / params["mass"], states=1, inputs=1, params={"mass": 1})
    >>> scheduled = schedule(pqr(plant, 1, 1), {"mass": (0.5, 25)})
    >>> scheduled.input_labels, scheduled.at({"mass": 20}).E.round(4)
    (['x[0]', 'mass'], array([-0.05+0.j]))
    """
    refuse("schedule", design_of(ctrl).traits)
    ctrl = ctrl.absolute()
    design, (names, ends) = design_of(ctrl), _checked_ranges(ranges)
    if not isinstance(design.core, SeriesLaw):
        raise ValueError(
            f"schedule needs a series, which the {design.core.kind} law is not. Pass the controller that pqr gave."
        )
    tracker = design.law.tracking
    if tracker is not None and outputs is not None:
        raise ValueError(
            "ctrl is from track(), so the schedule keeps its tracked outputs at their set-points. Leave outputs out."
        )
    plant, start = _plant_with_variables(design, names, ends)
    system = embedded.own_system(design)
    own_values = dict(zip(names, start.tolist()))
    held = None if outputs is None else tracked_outputs(outputs, design, system, own_values)
    if tracker is not None:
        _check_tracks_no_moving_output(design, tracker, outputs_that_read(own_values, design, system))
    _check_embeds_own_plant(design, plant)

    with progress.bar("schedule"):
        template = Schedule(names, ends, start, np.zeros((1, len(names)), int))
        nominal = np.clip(start, *ends)
        if (nominal != start).any() or any(own_plant(design.problem.model).value_of(name) is None for name in names):
            # The C falls back on the operating point, which must therefore be within the ranges.
            design, tracker = _moved(design, FrozenDesigns(design, plant, template, held, tracker), nominal)
        design = scheduled(design, replace(template, nominal=nominal), held, tracker)
    return cast(ScheduledController, wiring.tracker_for(ctrl, design, system))


def scheduled(design: Design, template: Schedule, held: Formula | None, tracker: Tracking | None) -> Design:
    """The design with this schedule, whose nominal values are those of its operating point."""
    plant = (
        own_plant(design.problem.model).with_params(template.as_params(template.nominal)).with_variables(template.names)
    )
    tracking = scheduled_tracking(design, FrozenDesigns(design, plant, template, held, tracker))
    problem, source = design.problem, source_of(design.problem.model)
    assert source is not None
    problem = replace(problem, model=with_source(problem.model, replace(source, variables=template.names)))
    design = design.with_problem(problem).tracked(tracking)
    if (estimator := design.find(OutputFeedback)) is not None:
        observer = embedded.scheduled_observer(estimator.observer, tracking.plant, tracking.schedule, plant)
        design = design.wrapped(OutputFeedback, observer)
    design.require_schedule_is_held()
    return design


def _checked_ranges(ranges: Any) -> tuple[tuple[str, ...], Array]:
    if not isinstance(ranges, Mapping) or not ranges or not all(isinstance(name, str) for name in ranges):
        raise control.ControlArgument(f'ranges must be a dict such as {{"mass": (low, high)}}, not {ranges!r}')
    if len(ranges) > _MOST_PARAMETERS:
        raise ValueError(
            f"schedule is for at most {_MOST_PARAMETERS} parameters, not {len(ranges)}. Schedule on those that matter "
            "most, and draw the others at random in refine and basin."
        )
    ends = []
    for name, given in ranges.items():
        pair = arguments.real_array(given, f"the range of {name}").ravel()
        if len(pair) != 2 or not pair[0] < pair[1]:
            raise ValueError(f"the range of {name} must be a pair (low, high) with low below high, not {given!r}")
        ends.append(pair)
    return tuple(ranges), np.transpose(ends)


def _plant_with_variables(design: Design, names: tuple[str, ...], ends: Array) -> tuple[Plant, Array]:
    """The design's plant, and its values of these parameters. The middle of a range stands in for one that it lacks."""
    plant, start = own_plant(design.problem.model), []
    for name, middle in zip(names, ends.mean(axis=0).tolist()):
        value = middle if plant.value_of(name) is None else plant.value_of(name)
        if not isinstance(value, Real) and not (isinstance(value, np.ndarray) and value.ndim == 0):
            raise ValueError(f"a schedule is on single numbers, and the parameter {name!r} is {value!r}")
        start.append(float(value))
    if plant.polynomial is not None:
        raise ValueError(
            "schedule needs a plant that has params, and a polynomial or linear model has none. Design on an nlsys "
            "that reads them."
        )
    plant = with_checked_params(plant, dict(zip(names, start)))
    check_variables(plant, names, ends.T)
    return plant.with_variables(names), np.array(start)


def _check_embeds_own_plant(design: Design, plant: Plant) -> None:
    """An observer or a tracker is given the design's plant, with its variables, in place of the one that it runs."""
    estimator = design.find(OutputFeedback)
    formulas = [] if design.law.tracking is None else [design.law.tracking.plant]
    if estimator is not None:
        formulas.append(estimator.observer.plant.with_last(estimator.observer.parameters))
    for formula in formulas:
        problem = design.problem
        [points] = points_around((problem.operating_point,), (1e-2 * signal_scales(problem, design.linear),))
        own = embedded.plant_formula(design, plant.with_variables([]))
        if not np.allclose(formula(points[:, :32]), own(points[:, :32]), rtol=1e-9, atol=0, equal_nan=True):
            raise ValueError(
                "the observer or the tracker of ctrl runs another plant than the design's. Schedule first, and add "
                "the observer after that."
            )


def _check_tracks_no_moving_output(design: Design, tracker: Tracking, moving: Mapping[str, Formula]) -> None:
    """A tracker keeps the formula of an output and not its label, so the output is recognised by its values."""
    problem = design.problem
    [points] = points_around((problem.operating_point,), (1e-2 * signal_scales(problem, design.linear),))
    points, formula = points[:, :32], tracker.with_feedthrough or tracker.outputs
    tracked = formula(points[: formula.nvariables])
    arguments = Function.of(lambda point: with_all_inputs(point, problem), len(points))(points)
    for label, output in moving.items():
        if np.isclose(tracked, output(arguments), rtol=1e-9, atol=0, equal_nan=True).all(axis=1).any():
            raise ValueError(
                f"ctrl tracks the plant's output {label!r}, which depends on a parameter of the schedule, and would "
                "miss its set-point at other values. To track a state instead, schedule first and track after."
            )


def _moved(design: Design, frozen: FrozenDesigns, values: Array) -> tuple[Design, Tracking | None]:
    """The same design made again for other values, inside the same wrappers; and any tracker's solution there."""
    moved, tracker = frozen.at(values, design.degree), design.law.tracking
    if isinstance(design.law, GuardedLaw):
        moved = moved.guarded(design.law.max_gain)
    block: Block = moved.block.feedback
    for wrapper in design.without(ReferenceGenerator).wrappers:
        block = wrapper.at_set_point(block)
    if tracker is not None:
        plant, outputs = frozen.template.plant.with_last(values), tracker.with_feedthrough or tracker.outputs
        tracker = solve_tracking(moved.problem, moved.linear, design.degree, plant, outputs, None)
    return replace(moved, block=block).wrapped(Feedforward, moved.problem.origin.is_shifted), tracker
