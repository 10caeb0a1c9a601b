"""The states and inputs of one run, at the times asked for."""

import numpy as np

from .._algebra.arrays import Array
from .steppers.base import Trial


class Trajectory:
    """The driver fills it step by step. Inputs are kept only under a hold, since otherwise the law gives them."""

    def __init__(self, times: Array) -> None:
        self._asked = times
        self._slack = 1e-12 * (times[-1] - times[0])
        self.clear()

    def clear(self) -> None:
        self._reached = 0
        self._times: list[Array] = []
        self._states: list[Array] = []
        self._held: list[Array] = []

    def add(self, trial: Trial, held: Array | None) -> None:
        """Keep the times within a step. One at its end waits for the input that starts there."""
        begin, end = trial.start.t.item(), trial.end.t.item()
        due = self._asked[self._reached : self._asked.searchsorted(end - self._slack)]
        if not len(due):
            return
        x = trial.start.x  # known exactly, unlike the rest of the step
        if len(due) > 1 or due[0] > begin:
            x = np.where(due <= begin, x, trial.dense((due - begin) / (end - begin))[..., 0])
        self._keep(due, x[:-1], held)
        self._reached += len(due)

    def end_at(self, time: float, state: Array, held: Array | None) -> None:
        """Keep the run's last point, which lies between two of the times if it ended early."""
        if self._reached < len(self._asked) and self._asked[self._reached] <= time + self._slack:
            time = self._asked[self._reached]
        self._keep(np.array([time]), state, held)

    def arrays(self) -> tuple[Array, Array, Array | None]:
        """The times, the states, and the held inputs if there are any."""
        return np.concatenate(self._times), np.hstack(self._states), np.hstack(self._held) if self._held else None

    def _keep(self, times: Array, states: Array, held: Array | None) -> None:
        self._times.append(times)
        self._states.append(states)
        if held is not None:
            self._held.append(held.repeat(len(times), axis=1))
