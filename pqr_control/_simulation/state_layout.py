"""Where each kind of state lies in the state vector of a loop, and its scale."""

import numpy as np

from .._algebra.arrays import Array
from .._blocks.block import Block
from .._blocks.input_state import InputState
from .._expression.symbolic_batch import zeros
from .._problem.angles import whole_turns


class StateLayout:
    """The state is the plant's n states, then the controller's: first those that its design sees.

    When a run is charged the cost of another problem, any states that only that cost needs follow. Last come any that
    are `carried`: the parameters of each run, and then what those change in a scheduled controller's solved set-point.
    """

    carried_units: Array

    def __init__(self, block: Block, ncost_states: int, tested: Array, scales: Array, periods: Array) -> None:
        """`tested` are those of the plant's states that must converge. `scales` and `periods` cover all of them."""
        self.n = n = len(scales)
        self._states = states = block.states
        self._own = slice(n, n + block.nstates)
        self.size = self._own.stop + ncost_states

        self.estimates = n + np.flatnonzero(states.estimated >= 0)  # the places of an observer's estimate
        self._pure_numbers = slice(n + int(states.has_units.sum()), self._own.stop)  # and of its covariance
        # The places of the applied inputs, if the controller keeps those as states.
        self.input_states = n + np.flatnonzero(np.array(block.owners, str) == InputState.kind)
        # The states that must converge, which include all of the controller's.
        self.tested_states = np.concatenate([tested, np.arange(n, self._own.stop)])
        self.dimensional_states = self.tested_states[self.tested_states < self._pure_numbers.start]

        self.periods = np.pad(np.asarray(periods, float), (0, self.size - n))  # 2π for an angle or its estimate, else 0
        self.periods[self.estimates] = block.problem.periods[states.estimated[self.estimates - n]]
        self._has_angles = bool(self.periods.any())
        self.state_scales = np.concatenate([scales, states.scales, np.ones(ncost_states)])

    @property
    def carried(self) -> slice:
        return slice(self.size - len(self.carried_units), self.size)

    def wrapped(self, states: Array) -> Array:
        """Deviations of the leading states, with each angle within half a turn of zero."""
        return states - whole_turns(states, self.periods) if self._has_angles else states

    def states_at(self, points: Array) -> Array:
        """The loop's state while the plant is at a deviation [x; u], and the controller knows that."""
        states, (x, u) = zeros(self.size, like=points), np.split(points, [self.n])
        states[: self.n], states[self.estimates] = x, x[self._states.estimated[self.estimates - self.n]]
        states[self.input_states] = u[: len(self.input_states)]
        return states

    def typical_sizes(self, starts: Array) -> Array:
        """The size that each state has near each start (size, k), for absolute tolerances.

        It is the lesser of two guesses: that all states have like numbers, and that all have like costs.
        """
        state_scales = self.state_scales[:, None]
        dimensional_states = np.abs(self.wrapped(starts)[self.dimensional_states])
        by_number = dimensional_states.max(axis=0)
        by_cost = state_scales * (dimensional_states / state_scales[self.dimensional_states]).max(axis=0)
        # At the equilibrium, only a disturbance can move the state, and nothing tells how far.
        sizes = np.where(by_number > 0, np.minimum(by_number, by_cost), np.minimum(state_scales, 1))
        sizes[self._pure_numbers] = sizes[self.carried] = 1
        return sizes
