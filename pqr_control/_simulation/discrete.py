"""Runs of a discrete-time loop: one, or a batch."""

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .hold import start_hold
from .path import Path
from .record import BLEW_UP, Record

_WINDOW = 32


def iterate(record: Record, path: Path | None = None) -> None:
    """Make every run of the record. A `path` follows the only one."""
    stepper = _Stepper(record, path)
    runs = np.arange(len(record.costs))
    for first in range(0, stepper.total + 1, _WINDOW):
        runs = stepper.advance(runs, range(first, min(first + _WINDOW, stepper.total + 1)))
        progress.advance(min(_WINDOW, stepper.total + 1 - first) / (stepper.total + 1))
        if not len(runs):
            break


class _Stepper:
    def __init__(self, record: Record, path: Path | None) -> None:
        self._record, self._path, self._experiment = record, path, record.experiment
        self._dt = record.experiment.loop.period
        self._late_by = round(record.experiment.delay / self._dt)
        self._hold = start_hold(record.experiment, record.starts)
        self.total = round(record.experiment.span / self._dt)

    def advance(self, runs: Array, numbers: range) -> Array:
        """Take these steps, and return the runs that go on. A run that blows up stays at its last finite state."""
        record = self._record
        states, is_alive = record.finals[:, runs], np.ones(len(runs), bool)
        times, history = [np.full(len(runs), self._time(numbers[0]))], [states]
        inputs: list[Array] = []
        for number in numbers:
            u = self._input(number, states, runs)
            if not inputs:
                inputs.append(u)
            # At the final time the input is still worked out, to be reported, but no step follows.
            following, is_moving = states, is_alive & (number < self.total)
            if is_moving.any():
                following = self._experiment.rate(self._time(number), states, u, self._hold.own_rate[:, runs])
                record.costs[runs] += np.where(is_moving, self._experiment.cost(self._time(number), states, u), 0)
                is_alive &= ~record.has_escaped(following, runs)
                is_moving &= np.isfinite(following).all(axis=0)
            if self._path is not None:
                self._follow(self._path, number, states, u, following, is_moving[0], is_alive[0])
            inputs.append(np.where(is_moving | is_alive, u, inputs[-1]))
            times.append(np.where(is_moving, self._time(number + 1), times[-1]))
            states = np.where(is_moving, following, states)
            history.append(states)
            if not is_alive.any():
                break
        record.add(np.array(times), np.stack(history, axis=1), np.stack(inputs, axis=1), runs)
        record.finals[:, runs] = states
        record.endings[runs[~is_alive]] = BLEW_UP
        return runs[is_alive]

    def _time(self, number: int) -> float:
        return self._experiment.begin + self._dt * number

    def _input(self, number: int, states: Array, runs: Array) -> Array:
        numbers = np.full(len(runs), number)
        self._hold.take(numbers, states, runs)
        self._hold.apply(numbers - self._late_by, runs)
        return self._hold.u[:, runs]

    def _follow(
        self, path: Path, number: int, state: Array, u: Array, following: Array, has_moved: bool, is_alive: bool
    ) -> None:
        if not has_moved:
            path.end_at(self._time(number), state[:, 0], u[:, 0])
            return
        path.add_until(self._time(number + 1), lambda due: state, u[:, 0])
        if not is_alive:
            path.end_at(self._time(number + 1), following[:, 0], self._experiment.loop.law(following[:, 0]))
