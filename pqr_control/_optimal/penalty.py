"""The penalty that keeps a law's runs within the state bounds while it is tuned."""

import numpy as np

from .._algebra.arrays import Array
from .problem import OptimalControlProblem


class BoundPenalty:
    """A running cost that is zero within the bounds, and about that of a typical run at one margin beyond them."""

    def __init__(self, ocp: OptimalControlProblem, sizes: Array, typical_cost: float) -> None:
        self._ocp = ocp
        self._least_margins = 0.1 * ocp.margin * sizes[:, None]
        characteristic_rate = np.median(np.abs(ocp.loop.linear.continuous_poles))
        self._weight = typical_cost * (min(characteristic_rate * ocp.period, 1) if ocp.period else characteristic_rate)

    def __call__(self, states: Array) -> tuple[Array, Array]:
        """The penalty and its gradient at each state."""
        nearest = np.clip(states, *self._ocp.bounds_at(states))
        margins = np.maximum(self._ocp.margin * np.abs(nearest), self._least_margins)
        beyond = (states - nearest) / margins
        return self._weight * (beyond**2).sum(axis=0), 2 * self._weight * beyond / margins
