"""Where a run is on its timeline, and the zero-order hold and the delay that act at the instants of that."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import mapped
from .._expression.symbolic_batch import is_symbolic, looked_up
from .._runtime.memory import require_room
from .simulation import Simulation
from .timeline import NO_EVENT, Timeline


class EventState(NamedTuple):
    """For each run of a batch, the last breakpoint that it reached, and the state of any hold and delay."""

    segment: Array
    held: Array | None = None  # the input that the plant feels
    controller_rate: Array | None = None  # the derivative of the other states
    delay_line: Array | None = None  # the latest commands, one below the other, with the newest first
    first_error: Array | None = None  # the column of `Simulation.errors` at which the run's own begin

    @classmethod
    def before_first_sample(cls, simulation: Simulation, starts: Array, numbers: Array) -> "EventState":
        """Until a command arrives, the input is that of the operating point, or of a tracker's first set-point."""
        loop, count = simulation.loop, starts.shape[1]
        if not loop.period:
            return cls(np.zeros(count, int))
        if simulation.is_extension:  # The delay line is not carried over. Fill it with u at the current state.
            held = np.array(loop.law(starts))
        else:
            held = simulation.loop_at(simulation.begin).reference_inputs(starts)
        delay_line = None
        if simulation.delay:
            length = int(simulation.delay / loop.period) + 2
            require_room(3 * length * held.nbytes, f"a delay of {length - 2} samples", "Shorten delay=")
            delay_line = np.tile(held, (length, 1))
        first_error = None if simulation.noise is None else numbers * simulation.sample_count
        return cls(np.zeros(count, int), held, np.zeros((loop.size - loop.n, count)), delay_line, first_error)


def after_events(simulation: Simulation, events: EventState, states: Array) -> EventState:
    """Take the samples and apply the commands that the timeline has where each run's segment begins."""
    (segment, held, controller_rate, delay_line, first_error), timeline = events, simulation.timeline
    if held is None or controller_rate is None:
        return events
    # The sensors of a discrete plant feel the input of the same step. Those of a continuous one are read before.
    if delay_line is not None and simulation.loop.dt:
        held = _after_arrivals(timeline, segment, delay_line, held, unsent=1)

    samples = looked_up(timeline.sample_taken, segment)
    is_sampled = samples != NO_EVENT
    if is_symbolic(is_sampled) or is_sampled.any():
        errors = None
        if first_error is not None:
            assert simulation.errors is not None
            errors = looked_up(simulation.errors, first_error + samples)
        signals = states, errors, None if delay_line is None else held
        commands, new_rate = _response(simulation, looked_up(timeline.instants, segment), signals)
        controller_rate = np.where(is_sampled, new_rate, controller_rate)
        if delay_line is None:
            held = np.where(is_sampled, commands, held)
        else:
            delay_line = np.where(is_sampled, np.concatenate([commands, delay_line[: -len(held)]]), delay_line)

    if delay_line is not None and not simulation.loop.dt:
        held = _after_arrivals(timeline, segment, delay_line, held, unsent=0)
    return EventState(segment, held, controller_rate, delay_line, first_error)


def _after_arrivals(timeline: Timeline, segment: Array, delay_line: Array, held: Array, unsent: int) -> Array:
    """The input once any command has arrived. `unsent` counts this instant's sample, if it is not in the line yet."""
    ages, m = looked_up(timeline.ages, segment), len(held)
    for age in timeline.distinct_ages:
        held = np.where(ages == age, delay_line[(age - unsent) * m :][:m], held)
    return held


def _response(simulation: Simulation, times: Array, signals: tuple[Array | None, ...]) -> tuple[Array, Array]:
    """The commands and the controller's rate, for a batch of samples."""
    if times.shape != (1,):
        return simulation.compiler.call(_respond, simulation, times, *signals)
    # Formulas are several times as quick at a point as on a batch of one.
    commands, rate = _respond(simulation, times, *mapped(lambda batch: batch[:, 0], signals))
    return commands[:, None], rate[:, None]


def _respond(
    simulation: Simulation, times: Array, states: Array, errors: Array | None, applied: Array | None
) -> tuple[Array, Array]:
    disturbance = simulation.disturbance_for(times, states) if simulation.loop.has_input_feedthrough else None
    return simulation.loop_at(times).sample(states, errors, disturbance, applied)
