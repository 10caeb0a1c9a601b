"""What keeps a law's own runs off the bounds while it is tuned."""

import numpy as np

from .._algebra.arrays import Array
from .task import Task

# The fit's own bounds are nearer to rest than the user's by this share, since no fit is exact.
BOUND_MARGIN = 0.02


class BoundPenalty:
    """A cost rate that starts at the task's bounds, and a margin farther out is about that of a typical run."""

    def __init__(self, task: Task, sizes: Array, typical_cost: float) -> None:
        self._lower, self._upper = task.bounds[:, :, None]
        self._least_margins = 0.1 * BOUND_MARGIN * sizes[:, None]
        pace = np.median(np.abs(task.loop.design.linear.continuous_poles))
        self._weight = typical_cost * (min(pace * task.period, 1) if task.period else pace)

    def __call__(self, states: Array) -> tuple[Array, Array]:
        """Its value and its gradient."""
        nearest = np.clip(states, self._lower, self._upper)
        margins = np.maximum(BOUND_MARGIN * np.abs(nearest), self._least_margins)
        beyond = (states - nearest) / margins
        return self._weight * (beyond**2).sum(axis=0), 2 * self._weight * beyond / margins
