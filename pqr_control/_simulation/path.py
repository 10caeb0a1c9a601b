"""The states and inputs of one run, at the times asked for."""

from collections.abc import Callable

import numpy as np

from .._algebra.arrays import Array


class Path:
    """It is filled step by step. `held` is the input over a step, where there is a hold."""

    def __init__(self, times: Array) -> None:
        self._asked = times
        self._slack = 1e-12 * (times[-1] - times[0])
        self.clear()

    def clear(self) -> None:
        """Before the run is made again."""
        self._reached = 0
        self._times: list[Array] = []
        self._states: list[Array] = []
        self._held: list[Array] = []

    def add_until(self, time: float, states_at: Callable[[Array], Array], held: Array | None) -> None:
        """Keep the times that come before this one. Those at it wait for the input that starts there."""
        if self._reached < len(self._asked) and self._asked[self._reached] < time - self._slack:
            due = self._asked[self._reached : np.searchsorted(self._asked, time - self._slack)]
            self._keep(due, states_at(due), held)
            self._reached += len(due)

    def end_at(self, time: float, state: Array, held: Array | None) -> None:
        """Keep the run's last point, which lies between two of the times if it ended early."""
        if self._reached < len(self._asked) and self._asked[self._reached] <= time + self._slack:
            time = self._asked[self._reached]
        self._keep(np.array([time]), state[:, None], held)

    def arrays(self) -> tuple[Array, Array, Array | None]:
        """The times, the states, and the held inputs if there are any."""
        return np.concatenate(self._times), np.hstack(self._states), np.hstack(self._held) if self._held else None

    def _keep(self, times: Array, states: Array, held: Array | None) -> None:
        self._times.append(times)
        self._states.append(states)
        if held is not None:
            self._held.append(np.repeat(held[:, None], len(times), axis=1))
