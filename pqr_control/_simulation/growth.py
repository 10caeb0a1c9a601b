"""The growth rate of a small deviation from the equilibrium, where no eigenvalues can tell it.

That is so if the Jacobian changes with time, and for a sampled loop that is too large for dense matrices. The
linearised loop is then followed for a long time, which gives its largest Lyapunov exponent.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.linear_hold import zoh_matrices
from .loop_jacobians import LoopJacobians
from .simulation import Simulation
from .timeline import NO_CHANGES, NO_EVENT, build_timeline
from .variation import Variation, Window

# The Jacobians of this many entries in all are worked out at once.
_BATCH_ENTRIES = 2**18


class Growth(NamedTuple):
    """The size of a deviation over time."""

    times: Array
    log_norms: Array
    last: Array  # the deviation at the last time, with a norm of 1

    @property
    def rate(self) -> float:
        """The mean slope of `log_norms` under a smooth window, which takes out the swings within each period."""
        middles = (self.times[1:] + self.times[:-1]) / 2
        weights = np.sin(np.pi * (middles - self.times[0]) / np.ptp(self.times)) ** 4
        return float(weights @ np.diff(self.log_norms) / (weights @ np.diff(self.times)))


class LinearisedLoop(ABC):
    """The loop near its equilibrium, with its hold and delay, in steps over a window of time.

    At a sample, the command is `gain`·x, and the controller's states, which come last, get the rate `own_gain`·x.
    """

    gain: Array
    own_gain: Array

    def __init__(self, simulation: Simulation, window: Window) -> None:
        self._loop = simulation.loop
        timeline = build_timeline(
            window.begin, window.end, self._loop.period, simulation.delay, NO_CHANGES, window.stops, window.longest_step
        )
        # Each segment of the timeline is split into equal steps.
        counts = np.ceil(np.diff(timeline.instants) / window.longest_step - 1e-6).astype(int).clip(1)
        firsts = np.append(0, np.cumsum(counts))
        self._edges = np.interp(np.arange(firsts[-1] + 1), firsts, timeline.instants)
        self._taken, self._applied = np.full((2, firsts[-1] + 1), NO_EVENT)
        self._taken[firsts], self._applied[firsts] = timeline.sample_taken, timeline.sample_applied

    @abstractmethod
    def advance(self, step: int, x: Array, u: Array) -> Array:
        """The deviations after this step. Under a hold, u is held, and the controller's states stay as they are."""

    def follow(self, x: Array, scales: Array, log_limits: tuple[float, float] = (-np.inf, np.inf)) -> Growth:
        """The growth of these columns in units of `scales`, until the logarithm of their norm is beyond the limits."""
        u, controller_rate = np.zeros((len(self.gain), x.shape[1])), np.zeros((len(self.own_gain), x.shape[1]))
        own = slice(len(x) - len(controller_rate), None)
        on_their_way: dict[int, tuple[Array, float]] = {}  # each command, and the logarithm of its unit
        log_norms = [0.0]
        for step, duration in enumerate(np.diff(self._edges)):
            if self._taken[step] != NO_EVENT:
                on_their_way[self._taken[step]], controller_rate = (self.gain @ x, log_norms[-1]), self.own_gain @ x
            if self._applied[step] != NO_EVENT:
                command, log_unit = on_their_way.pop(self._applied[step])
                u = command * np.exp(log_unit - log_norms[-1])
            x = self.advance(step, x, u)
            x[own] += controller_rate if self._loop.dt else duration * controller_rate
            # The deviation is scaled back at each step, so that it neither overflows nor underflows.
            norm = float(np.clip(np.linalg.norm(x / scales[:, None]), 1e-100, None))
            x, u, controller_rate = x / norm, u / norm, controller_rate / norm
            log_norms.append(log_norms[-1] + np.log(norm))
            if not log_limits[0] < log_norms[-1] < log_limits[1]:
                break
        return Growth(self._edges[: len(log_norms)], np.array(log_norms), x)


class DenseLoop(LinearisedLoop):
    """The tested states of a loop whose Jacobian changes with time. It is frozen at the middle of each step."""

    def __init__(
        self,
        simulation: Simulation,
        window: Window,
        variation: Variation,
        open_loop: LoopJacobians,
        law_jacobian: Array,
    ) -> None:
        """`open_loop` and `law_jacobian` are the Jacobians at the final time."""
        super().__init__(simulation, window)
        loop, tested_states = self._loop, self._loop.tested_states
        self._variation = variation
        self.gain = law_jacobian[:, tested_states]
        of_own = (open_loop.in_measured + open_loop.in_command @ law_jacobian)[np.ix_(tested_states, tested_states)]
        self.own_gain = of_own[tested_states >= loop.n]
        self._at_end = np.hstack([open_loop.in_state[:, tested_states], open_loop.in_input[:, loop.problem.controls]])[
            tested_states
        ]
        self._differences_at_end = variation.jacobians(np.array([simulation.last_time]))
        self._batch = max(_BATCH_ENTRIES // self._at_end.size, 1)
        self._maps: Any = None  # [x; u] to the next x, for a batch of steps

    def advance(self, step: int, x: Array, u: Array) -> Array:
        if step % self._batch == 0:
            self._maps = self._step_maps(self._edges[step : step + self._batch + 1])
        return self._maps[step % self._batch] @ np.vstack([x, u])

    def _step_maps(self, edges: Array) -> Array:
        times = edges[:-1] if self._loop.dt else (edges[:-1] + edges[1:]) / 2
        jacobians = self._at_end + (self._variation.jacobians(times) - self._differences_at_end)
        if self._loop.dt:
            return jacobians
        size = self.gain.shape[1]
        if not self._loop.period:
            jacobians[:, :, :size] += jacobians[:, :, size:] @ self.gain
            jacobians[:, size - len(self.own_gain) :, :size] += self.own_gain
        return zoh_matrices(jacobians * np.diff(edges)[:, None, None])
