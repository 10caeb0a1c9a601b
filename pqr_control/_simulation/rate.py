"""What is integrated for a batch of runs: the loop's rate, and below it the running cost."""

import numpy as np

from .._algebra.arrays import Array
from .experiment import Experiment
from .hold import Hold


class LoopRate:
    """For these runs of the hold, if there is one. A call leaves the input that it used in `u`."""

    u: Array

    def __init__(self, experiment: Experiment, hold: Hold | None, runs: Array) -> None:
        self._experiment, self._loop, self._hold, self._runs = experiment, experiment.loop, hold, runs
        self._own_rate: Array | None = None
        self.interior: tuple[Array, Array] | None = None  # of each run's segment of the timeline
        self.read_hold()

    def read_hold(self) -> None:
        """Take up what the hold now has."""
        if self._hold is not None:
            self.u = self._hold.u.take(self._runs, axis=1)
            self._own_rate = self._hold.own_rate.take(self._runs, axis=1)

    def __call__(self, t: Array, points: Array) -> Array:
        if self.interior is not None:
            t = np.minimum(np.maximum(t, self.interior[0]), self.interior[1])
        if points.shape[1] == 1:
            return self._of_lone_run(float(t[0]), points[:-1, 0])[:, None]
        states, rate = points[:-1], np.empty(points.shape)
        if self._hold is None:
            self.u = self._loop.law(states)
        rate[:-1] = self._experiment.rate(t, states, self.u, self._own_rate)
        rate[-1] = self._experiment.cost(t, states, self.u)
        return rate

    def _of_lone_run(self, t: float, state: Array) -> Array:
        """Formulas are several times as quick at a point as on a batch of one."""
        if self._hold is None:
            self.u = self._loop.law(state)[:, None]
        u, rate = self.u[:, 0], np.empty(len(state) + 1)
        rate[:-1] = self._experiment.rate(t, state, u, None if self._own_rate is None else self._own_rate[:, 0])
        rate[-1] = self._experiment.cost(t, state, u)
        return rate
