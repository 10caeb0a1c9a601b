"""Several steps of a batch in one compiled call, by the stepper's own code and that of the hold."""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .hold import EventState, after_events
from .simulation import Simulation
from .steppers.base import NO_FAILURE, Stepper, StepState
from .steppers.embedded import MOST_SHRINKAGE, interpolated
from .trajectory_piece import TrajectoryPiece
from .vector_field import LoopField

# The most numbers that one call may record.
MOST_RECORDED = 2**20


class WindowState(NamedTuple):
    """Where each run stands, part of the way through a window."""

    state: StepState
    events: EventState
    steps_left: Array  # A run that has ended has none.
    stiff_steps: Array
    failures: Array  # in its last step


class _Carried(NamedTuple):
    """The values that one compiled step passes to the next."""

    window: WindowState
    is_waiting: Array  # for the driver
    is_undefined: Array  # whether its last step met a point at which the loop has no value


def compiled_steps(
    simulation: Simulation, stepper: Stepper[LoopField], window: WindowState, reach: Array, subdivisions: int
) -> tuple[WindowState, TrajectoryPiece] | None:
    """Some steps of each run, with the points that they pass; or None if they are not compiled.

    A run waits where the driver has something to do: at the final time, a failure, or a state beyond its `reach`.
    """
    start, no = window.state, np.zeros(1)
    count = min(int(window.steps_left.max()), 1 + MOST_RECORDED // (start.x.size * subdivisions))
    carried = _Carried(window._replace(state=_as_carried(simulation, start)), is_waiting=no, is_undefined=no)
    passes = simulation.compiler.passes(_step, count, carried, simulation, stepper, reach, subdivisions, lead=1)
    if passes is None:
        return None
    (window, _, is_undefined), (inputs, *points) = passes
    # A program gives floats, where these are whole numbers.
    events = window.events._replace(
        segment=window.events.segment.astype(int), first_error=carried.window.events.first_error
    )
    window = window._replace(events=events)

    if simulation.calls_user_code and _trace_has_gap(simulation, stepper, window, np.flatnonzero(is_undefined)):
        simulation.compiler.abandon()
        return None

    assert start.u is not None
    times, states = _in_order(start.t, [t for t, _ in points]), _in_order(start.x[:-1], [x for _, x in points])
    piece = TrajectoryPiece(times, states, _in_order(start.u, [inputs] * subdivisions), slice(None, None, subdivisions))
    # A traced plant notes where it is called, so that its trace can be verified there. The program does not call it.
    simulation.loop.plant.note_use(lambda: piece.sample_of_plant_points(simulation))
    return window, piece


def _step(
    carried: _Carried, simulation: Simulation, stepper: Any, reach: Array, subdivisions: int
) -> tuple[_Carried, tuple[Any, ...]]:
    """One step of the runs that do not wait. It records the input, and then (t, x) at each fraction of the step."""
    state, events, steps_left, stiff_steps, failures = carried.window
    is_active = (carried.is_waiting == 0) & (steps_left > 0)

    # Every lane takes the step, and the others then keep what they had.
    field = LoopField.of(simulation, events)
    trial = stepper.step(field, state)
    start, end = trial.start, _chosen(is_active, trial.end, trial.start)
    failures = np.where(is_active, trial.failures, failures)
    is_undefined = np.where(is_active, trial.is_undefined, carried.is_undefined)

    # Stop for whatever the driver tests after a step.
    has_trouble = (failures != NO_FAILURE) | ~(np.abs(end.x[:-1]) < reach).all(axis=0)
    if simulation.calls_user_code:
        has_trouble = has_trouble | is_undefined
    has_arrived = end.t >= field.end
    is_waiting = has_trouble | has_arrived

    # A breakpoint before the final time needs no driver: take any sample, and go on into the next segment.
    last_segment = len(simulation.timeline.longest_steps) - 1
    if last_segment > 0:
        passes_breakpoint = is_active & has_arrived & ~has_trouble & (events.segment < last_segment)
        following = after_events(simulation, events._replace(segment=events.segment + 1), end.x[:-1])
        events, is_waiting = _chosen(passes_breakpoint, following, events), is_waiting & ~passes_breakpoint

    stiff_steps = stiff_steps + (is_active & trial.is_stiff)
    window = WindowState(_as_carried(simulation, end), events, steps_left - is_active, stiff_steps, failures)
    fractions = [part / subdivisions for part in range(1, subdivisions)]
    within = [(start.t + each * (end.t - start.t), interpolated(start, end, each)[:-1]) for each in fractions]
    return _Carried(window, is_waiting, is_undefined), (end.u, *within, (end.t, end.x[:-1]))


def _as_carried(simulation: Simulation, state: StepState) -> StepState:
    """The state without u and ẋ, if the field may jump between two steps. Each step then finds its own."""
    return StepState(state.t, state.x, state.h) if simulation.may_jump else state


def _chosen(holds: Array, if_true: Any, if_false: Any) -> Any:
    """A choice between two named tuples, run by run."""
    return if_true._make(None if old is None else np.where(holds, new, old) for new, old in zip(if_true, if_false))


def _trace_has_gap(simulation: Simulation, stepper: Stepper[LoopField], window: WindowState, runs: Array) -> bool:
    """Whether the last step of any of these runs, which met a NaN, meets none when the user's code is asked."""
    if not len(runs):
        return False
    as_it_was = window.state._replace(h=window.state.h / MOST_SHRINKAGE)
    stepper, field, start = of_columns((stepper, LoopField.of(simulation, window.events), as_it_was), runs)
    return not np.all(stepper.step(field, start).is_undefined)


def _in_order(start: Array, records: list[Array]) -> Array:
    """The start and the points after it, from the records of each fraction of a step.

    The first place of each record is blank, and the start is written there.
    """
    *rows, _, count = records[0].shape
    records[-1][..., 0, :] = start
    if len(records) == 1:
        return records[0]
    return np.stack(records, axis=-2).reshape(*rows, -1, count)[..., len(records) - 1 :, :]
