"""Between the controller and the plant in a sampled loop: noise, a delay, and the zero-order hold."""

import numpy as np

from .._algebra.arrays import Array
from .._runtime.memory import require_room
from .simulation import Simulation
from .timeline import NO_EVENT


class ZeroOrderHold:
    """For each run of a batch, the input `u` that the plant now feels, and the `controller_rate` of the other states.

    Until the first command arrives, the input is that of the operating point, or of a tracker's first set-point.
    """

    def __init__(self, simulation: Simulation, starts: Array) -> None:
        self._simulation = simulation
        loop, count = simulation.loop, starts.shape[1]
        self.controller_rate = np.zeros((loop.size - loop.n, count))
        if simulation.is_extension:  # The delay buffer is not carried over. Fill it with u at the current state.
            self.u = np.array(loop.law(starts))
        else:
            self.u = simulation.loop_at(simulation.begin).reference_inputs(starts)
        # The delay buffer is a ring, with a row for each run at each place in it.
        self._length = length = int(simulation.delay / loop.period) + 2
        require_room(length * self.u.nbytes, f"a delay of {length - 2} samples", "Shorten delay=")
        self._commands = np.tile(self.u.T, (length, 1))

    def update(self, instants: Array, states: Array, runs: Array) -> None:
        """Take the samples and apply the commands that the timeline has for these runs, at their instants."""
        is_discrete = bool(self._simulation.loop.dt)
        if is_discrete:  # Its sensors feel the input of the same step. Those of a continuous plant are read before.
            self._apply(instants, runs)
        taken = self._simulation.timeline.sample_taken[instants]
        if (is_taking := taken != NO_EVENT).all():
            self._sample(instants, states, runs)
        else:
            self._sample(instants[is_taking], states.compress(is_taking, axis=1), runs[is_taking])
        if not is_discrete:
            self._apply(instants, runs)

    def _apply(self, instants: Array, runs: Array) -> None:
        if self._simulation.delay:
            applied = self._simulation.timeline.sample_applied[instants]
            applied, runs = applied[applied != NO_EVENT], runs[applied != NO_EVENT]
            self.u[:, self._columns(runs)] = self._commands.take(self._slots(applied, runs), axis=0).T

    def _sample(self, instants: Array, states: Array, runs: Array) -> None:
        if not len(runs):
            return
        timeline, errors, columns = self._simulation.timeline, self._simulation.errors, self._columns(runs)
        loop, numbers = self._simulation.loop_at(timeline.instants[instants]), timeline.sample_taken[instants]
        # Formulas are several times as quick at a point as on a batch of one.
        which = 0 if len(runs) == 1 else slice(None)
        errors, disturbance, applied = None if errors is None else errors[:, numbers[which]], None, None
        if loop.feels_inputs:
            disturbance = self._simulation.disturbance_for(timeline.instants[instants][which], states[:, which])
            applied = self.u[:, runs[which]] if self._simulation.delay else None
        commands, controller_rate = loop.sample(states[:, which], errors, disturbance, applied)
        self.controller_rate[:, columns] = controller_rate.reshape(-1, len(runs))
        if self._simulation.delay:
            self._commands[self._slots(numbers, runs)] = commands.T
        else:
            self.u[:, columns] = commands.reshape(-1, len(runs))

    def _slots(self, numbers: Array, runs: Array) -> Array:
        return numbers % self._length * self.u.shape[1] + runs

    def _columns(self, runs: Array) -> Array | slice:
        """Runs come in rising order, so all of them are a slice, which is far quicker to assign to."""
        return slice(None) if len(runs) == self.u.shape[1] else runs
