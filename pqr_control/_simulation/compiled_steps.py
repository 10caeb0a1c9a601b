"""Several steps of a batch in one compiled call, by the stepper's own code and that of the hold."""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .hold import Position, after_events
from .simulation import Simulation
from .steppers.base import NO_FAILURE, NOT_FINITE, Stepper, StepState
from .steppers.embedded import MOST_SHRINKAGE, interpolated
from .stretch import Stretch
from .vector_field import LoopField

# The most numbers that one call may record.
MOST_RECORDED = 2**21


class Progress(NamedTuple):
    """Where each run stands after some steps."""

    state: StepState
    position: Position
    steps_left: Array  # of its window. A run that has ended has none.
    stiff_steps: Array
    failures: Array  # in its last step


def compiled_steps(
    simulation: Simulation, stepper: Stepper[LoopField], progress: Progress, reach: Array, subdivisions: int
) -> tuple[Progress, Stretch] | None:
    """Some steps of each run, with the points that they pass; or None if they are not compiled.

    A run waits where the driver has something to do: at its end, a failure, or a state beyond its `reach`. The delay
    line is the driver's too, so with one a call takes a single step.
    """
    state, is_waiting = progress.state, np.zeros(1)
    most = 1 if simulation.delay else 1 + MOST_RECORDED // (state.x.size * subdivisions)
    count, carried = min(int(progress.steps_left.max()), most), (_as_carried(simulation, progress), is_waiting)
    passes = simulation.compiler.passes(_step, count, carried, simulation, stepper, reach, subdivisions, lead=1)
    if passes is None:
        return None
    (progress, _), (inputs, *points) = passes
    progress = progress._replace(position=progress.position._replace(segment=progress.position.segment.astype(int)))
    if simulation.loop.plant.trace is not None:
        _account_for_trace(simulation, stepper, progress)
    assert state.u is not None
    times, states = _in_order(state.t, [t for t, _ in points]), _in_order(state.x[:-1], [x for _, x in points])
    return progress, Stretch(
        times, states, _in_order(state.u, [inputs] * subdivisions), slice(None, None, subdivisions)
    )


def _step(
    carried: tuple[Progress, Array], simulation: Simulation, stepper: Any, reach: Array, subdivisions: int
) -> tuple[tuple[Progress, Array], tuple[Any, ...]]:
    """One step of the runs that do not wait. It records the input, and then (t, x) along the step."""
    (state, position, steps_left, stiff_steps, failures), is_waiting = carried
    field, goes = LoopField.of(simulation, position), (is_waiting == 0) & (steps_left > 0)
    trial = stepper.step(field, state)
    start, end = trial.start, _chosen(goes, trial.end, trial.start)
    failures = np.where(goes, trial.failures, failures)

    has_trouble = (failures != NO_FAILURE) | ~(np.abs(end.x[:-1]) < reach).all(axis=0)
    is_waiting = has_trouble | (has_arrived := end.t >= field.end)
    if (last := len(simulation.timeline.longest_steps) - 1) and not simulation.delay:
        moves_on = goes & has_arrived & ~has_trouble & (position.segment < last)
        following = after_events(simulation, position._replace(segment=position.segment + 1), end.x[:-1])
        position, is_waiting = _chosen(moves_on, following, position), is_waiting & ~moves_on

    progress = Progress(end, position, steps_left - goes, stiff_steps + (goes & trial.is_stiff), failures)
    fractions = [part / subdivisions for part in range(1, subdivisions)]
    within = [(start.t + each * (end.t - start.t), interpolated(start, end, each)[:-1]) for each in fractions]
    return (_as_carried(simulation, progress), is_waiting), (end.u, *within, (end.t, end.x[:-1]))


def _as_carried(simulation: Simulation, progress: Progress) -> Progress:
    """Where the field may jump between any two steps, each finds its first u and ẋ for itself."""
    return progress._replace(state=StepState(*progress.state[:3])) if simulation.may_jump else progress


def _chosen(holds: Array, if_true: Any, if_false: Any) -> Any:
    """A choice between two named tuples, run by run."""
    return if_true._make(None if old is None else np.where(holds, new, old) for new, old in zip(if_true, if_false))


def _account_for_trace(simulation: Simulation, stepper: Stepper[LoopField], progress: Progress) -> None:
    """Have `LoopField.evaluate` see where the runs are, and any step that has failed, since the program hides both."""
    state, field = progress.state, LoopField.of(simulation, progress.position)
    if simulation.may_jump:  # Otherwise it is called as each window begins.
        field.evaluate(state.t, state.x)
    if len(undefined := np.flatnonzero(progress.failures == NOT_FINITE)):
        of_those, *arguments = of_columns((stepper, field, state._replace(h=state.h / MOST_SHRINKAGE)), undefined)
        of_those.step(*arguments)


def _in_order(start: Array, records: list[Array]) -> Array:
    """The start and the points after it, from the records of each fraction of a step, whose first place is blank."""
    *rows, _, count = records[0].shape
    records[-1][..., 0, :] = start
    if len(records) == 1:
        return records[0]
    return np.stack(records, axis=-2).reshape(*rows, -1, count)[..., len(records) - 1 :, :]
