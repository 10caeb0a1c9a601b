"""Between the controller and the plant in a sampled loop: noise, a delay, and the hold."""

import numpy as np

from .._algebra.arrays import Array
from .._runtime.memory import require_room
from .experiment import Experiment
from .timeline import NO_EVENT


class Hold:
    """For each run of a batch, the input `u` that the plant now feels, and the `own_rate` of the other states.

    Until the first command arrives, the input is at rest.
    """

    def __init__(self, experiment: Experiment, count: int) -> None:
        self._experiment = experiment
        loop = experiment.loop
        self.own_rate = np.zeros((loop.size - loop.n, count))
        self.u = np.zeros((len(loop.ueq), count))
        # The commands that are on their way, in a ring: a row for each run at each place in it.
        self._length = length = int(experiment.delay / loop.period) + 2
        require_room(length * self.u.nbytes, f"a delay of {length - 2} samples", "Shorten delay=")
        self._commands = np.zeros((length * count, len(self.u)))

    def take(self, numbers: Array, states: Array, runs: Array) -> None:
        """Read these runs' states, as the samples with these numbers."""
        loop, errors = self._experiment.loop, self._experiment.errors
        commands, own_rate = loop.sample(states, None if errors is None else errors[:, numbers])
        self.own_rate[:, self._columns(runs)] = own_rate
        self._commands[self._slots(numbers, runs)] = commands.T

    def apply(self, numbers: Array, runs: Array) -> None:
        """Let the commands of these samples reach the plant."""
        self.u[:, self._columns(runs)] = self._commands.take(self._slots(numbers, runs), axis=0).T

    def fill(self, states: Array) -> None:
        """Act as if the loop had long been at these states, one for each run."""
        self.u[:] = self._experiment.loop.law(states)
        self._commands[:] = np.tile(self.u.T, (self._length, 1))

    def pass_instants(self, instants: Array, states: Array, runs: Array) -> None:
        """Do whatever the timeline has for each run at its instant."""
        timeline = self._experiment.timeline
        taken, applied = timeline.sample_taken[instants], timeline.sample_applied[instants]
        is_taking, is_applying = taken != NO_EVENT, applied != NO_EVENT
        if is_taking.any():
            self.take(taken[is_taking], states.compress(is_taking, axis=1), runs[is_taking])
        self.apply(applied[is_applying], runs[is_applying])

    def _slots(self, numbers: Array, runs: Array) -> Array:
        return numbers % self._length * self.u.shape[1] + runs

    def _columns(self, runs: Array) -> Array | slice:
        """Runs come in rising order, so all of them are a slice, which is far quicker to assign to."""
        return slice(None) if len(runs) == self.u.shape[1] else runs


def start_hold(experiment: Experiment, starts: Array) -> Hold:
    hold = Hold(experiment, starts.shape[1])
    if experiment.is_sequel:  # The commands that were on their way are lost, and these are near them.
        hold.fill(starts)
    return hold
