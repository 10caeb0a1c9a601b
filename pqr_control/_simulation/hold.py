"""Where a run is on its timeline, and the zero-order hold and the delay that act at the instants of that."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import mapped
from .._expression.symbolic_batch import is_symbolic, looked_up
from .._runtime.memory import require_room
from .simulation import Simulation
from .timeline import NO_EVENT


class Position(NamedTuple):
    """For each run of a batch, the last breakpoint that it reached, and what any hold has had since."""

    segment: Array
    held: Array | None = None  # the input that the plant feels
    controller_rate: Array | None = None  # the derivative of the other states

    @classmethod
    def before_first_sample(cls, simulation: Simulation, starts: Array) -> "Position":
        """Until a command arrives, the input is that of the operating point, or of a tracker's first set-point."""
        loop, count = simulation.loop, starts.shape[1]
        if not loop.period:
            return cls(np.zeros(count, int))
        if simulation.is_extension:  # The delay buffer is not carried over. Fill it with u at the current state.
            held = np.array(loop.law(starts))
        else:
            held = simulation.loop_at(simulation.begin).reference_inputs(starts)
        return cls(np.zeros(count, int), held, np.zeros((loop.size - loop.n, count)))


class DelayLine(NamedTuple):
    """The commands of some runs that are on their way to the plant."""

    ring: Array  # [place, run of the whole batch, input]
    runs: Array

    @classmethod
    def filled_with(cls, simulation: Simulation, held: Array) -> "DelayLine":
        length = int(simulation.delay / simulation.loop.period) + 2
        require_room(length * held.nbytes, f"a delay of {length - 2} samples", "Shorten delay=")
        return cls(np.tile(held.T, (length, 1, 1)), np.arange(held.shape[1]))

    def send(self, samples: Array, commands: Array) -> None:
        is_sent = samples != NO_EVENT
        self.ring[samples[is_sent] % len(self.ring), self.runs[is_sent]] = commands.T[is_sent]

    def receive(self, samples: Array, held: Array) -> Array:
        return np.where(samples != NO_EVENT, self.ring[samples % len(self.ring), self.runs].T, held)


def after_events(simulation: Simulation, position: Position, states: Array, line: DelayLine | None = None) -> Position:
    """Take the samples and apply the commands that the timeline has where each run's segment begins."""
    (segment, held, controller_rate), timeline = position, simulation.timeline
    if held is None or controller_rate is None:
        return position
    # The sensors of a discrete plant feel the input of the same step. Those of a continuous one are read before.
    if line is not None and simulation.loop.dt:
        held = line.receive(timeline.sample_applied[segment], held)

    samples = looked_up(timeline.sample_taken, segment)
    is_sampled = samples != NO_EVENT
    if is_symbolic(is_sampled) or is_sampled.any():
        errors = None if simulation.errors is None else looked_up(simulation.errors, samples)
        signals = states, errors, None if line is None else held
        commands, new_rate = _response(simulation, looked_up(timeline.instants, segment), signals)
        controller_rate = np.where(is_sampled, new_rate, controller_rate)
        if line is None:
            held = np.where(is_sampled, commands, held)
        else:
            line.send(samples, commands)

    if line is not None and not simulation.loop.dt:
        held = line.receive(timeline.sample_applied[segment], held)
    return Position(segment, held, controller_rate)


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
