"""How the plant's Jacobian at the equilibrium changes with time, and over which stretch of time to judge it."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .simulation import Simulation

# Fractions of a stretch of time, a golden ratio apart, so that no round frequency has the same phase at all of them.
_PROBE_FRACTIONS = np.arange(48) * (np.sqrt(5) - 1) / 2 % 1
# The step of a central difference, against the size of each state; and a generous bound on the rounding of a rate.
_DIFFERENCE, _ROUNDING = 1e-5, 100 * np.finfo(float).eps
# A window is this many spans long, or this many of the design's slowest time constants.
_SPANS, TIME_CONSTANTS = 4, 60
_FEWEST_STEPS = 300
# The mean error of a straight line over one step, against the range of what varies. A sine takes 18 steps a cycle.
_RESOLVED = 0.005


class Window(NamedTuple):
    """A stretch of time, with the steps in which to follow the loop over it."""

    begin: float
    end: float
    longest_step: float
    stops: Array

    def is_long(self, decay_rate: float) -> bool:
        """Whether the transient of a mode that decays at this rate is over well within it."""
        return (self.end - self.begin) * decay_rate > TIME_CONSTANTS / 2


def probe_times(simulation: Simulation, begin: float, end: float) -> Array:
    """Increasing times up to `end`: some spread over the stretch, and some between the simulation's stops in it."""
    stops = simulation.time_dependence.stops
    between = (stops[1:] + stops[:-1]) / 2
    between = between[(begin < between) & (between < end)][-len(_PROBE_FRACTIONS) :]
    times = np.unique(np.append(end - (end - begin) * _PROBE_FRACTIONS, between))
    if dt := float(simulation.loop.dt):
        return simulation.begin + dt * np.ceil((times - simulation.begin) / dt - 1e-6)
    return times


class Variation:
    """The plant's response to small changes of its state and input about one point, with the disturbance acting."""

    def __init__(self, simulation: Simulation, state: Array, u: Array, sizes: Array) -> None:
        self._simulation, self._loop, self._state, self._u = simulation, simulation.loop, state, u
        commands = self._loop.input_sizes(sizes)
        point = np.append(self._loop.magnitudes + np.abs(state), np.abs(self._loop.ueq + u))
        # The second term keeps a step above the rounding of a large operating point.
        self.steps = np.maximum(_DIFFERENCE * np.append(sizes, np.where(commands > 0, commands, 1)), 1e-8 * point)
        self._lift = self._loop.along_constraints()

    def response(self, times: Array, changes: Array) -> Array:
        """The Jacobian times small `changes` of [state; u], with a time for each column."""
        ahead, behind = self._rates(times, changes), self._rates(times, -changes)
        return (ahead - behind) / 2

    def jacobians(self, times: Array) -> Array:
        """[A B] for the tested states, with a first axis over the times. The controller's own rows are zero."""
        loop = self._loop
        columns = np.append(loop.tested_states, loop.size + np.arange(len(self._u)))
        jacobians = np.zeros((len(times), len(loop.tested_states), len(columns)))
        for place, column in enumerate(columns):
            if not loop.n <= column < loop.size:
                change = np.where(np.arange(len(self.steps)) == column, self.steps, 0)[:, None]
                jacobians[:, :, place] = self.response(times, change)[loop.tested_states].T / self.steps[column]
        return jacobians

    @cached_property
    def is_constant(self) -> bool:
        """Whether the Jacobian stays the same over the last quarter of the time, whatever the forcing does."""
        samples, noise = self._samples(self._past(1 / 4))
        return not (np.ptp(samples, axis=1) > noise).any()

    def window(self, most_steps: int) -> Window | None:
        """The stretch of time over which to follow the loop, or None if its poles at the final time are what counts."""
        simulation, period = self._simulation, self._loop.period
        if self.is_constant:
            return None
        length = max(_SPANS * simulation.span, TIME_CONSTANTS / self._loop.linear.slowest_decay)
        begin = simulation.begin + (period * np.ceil(simulation.span / period - 1e-9) if period else simulation.span)
        if self._goes_on_alike(begin, begin + length):
            try:
                stops = simulation.time_dependence.stops_between(begin, begin + length).times
                return self._resolved(Window(begin, begin + length, np.inf, stops), most_steps)
            except Exception:  # The user's functions need not work beyond the final time.
                pass
        samples, noise = self._samples(self._past(1 / 2))
        changes = np.diff(samples)
        if ((changes >= -noise[:, None]).all(axis=1) | (changes <= noise[:, None]).all(axis=1)).all():
            return None  # The plant drifts one way, and its latest form is the best guide.
        begin -= period * (simulation.span / 2 // period) if period else simulation.span / 2
        return self._resolved(Window(begin, simulation.end, np.inf, simulation.time_dependence.stops), most_steps)

    def _goes_on_alike(self, begin: float, end: float) -> bool:
        """Whether the Jacobian keeps near the range that it had during the run, as a periodic or fading one does."""
        past, noise = self._samples(self._past(1))
        try:
            future, _ = self._samples(probe_times(self._simulation, begin, end))
        except Exception:  # The user's functions need not work beyond the final time.
            return False
        middle, extent = (past.max(axis=1) + past.min(axis=1)) / 2, np.ptp(past, axis=1)
        return bool((np.abs(future - middle[:, None]) <= (extent + noise)[:, None]).all())

    def _resolved(self, window: Window, most_steps: int) -> Window:
        """The window with steps that follow the variation. It is cut short if that takes too many."""
        length, period = window.end - window.begin, self._loop.period
        step = period if self._loop.dt else self._resolving_step(window)
        end = window.begin + min(length, most_steps * min(step, period or step))
        if period:  # However fast the sampling, the window must be long enough to show the variation.
            end = max(end, min(window.begin + min(most_steps, _FEWEST_STEPS) * step, window.end))
            end = window.begin + period * np.ceil((end - window.begin) / period - 1e-6)
        return Window(window.begin, end, step, np.zeros(0) if self._loop.dt else window.stops)

    def _resolving_step(self, window: Window) -> float:
        # An uneven ratio, and two passes in a row, so that no vibration hides by taking whole cycles to a step.
        steps = (window.end - window.begin) / _FEWEST_STEPS / 2.13 ** np.arange(16)
        times = window.begin + (window.end - window.begin - steps[0]) * _PROBE_FRACTIONS
        first, noise = self._samples(times)
        allowed, has_passed = _RESOLVED * np.ptp(first, axis=1) + noise, False
        for step in steps:
            is_smooth = np.searchsorted(window.stops, times) == np.searchsorted(window.stops, times + step)
            middle, last = (self._samples(times + share * step)[0] for share in (0.5, 1))
            passes = not ((np.abs(middle - (first + last) / 2) * is_smooth).mean(axis=1) > allowed).any()
            if passes and has_passed:
                return float(2.13 * step)
            has_passed = passes
        return float(steps[-1])

    def _past(self, share: float) -> Array:
        """Times over this last share of the span."""
        simulation = self._simulation
        begin = max(simulation.last_time - share * simulation.span, simulation.begin)
        return probe_times(simulation, begin, simulation.last_time)

    def _samples(self, times: Array) -> tuple[Array, Array]:
        """The Jacobian times one change that has every entry in it, at each time; and the rounding of each row."""
        change = (self.steps * np.cos(1 + np.arange(len(self.steps))))[:, None]
        ahead, behind = (self._rates(times, sign * change)[self._loop.tested_states] for sign in (1, -1))
        samples = (ahead - behind) / 2
        return samples, (_ROUNDING * np.abs(ahead) + 1e-9 * np.abs(samples)).max(axis=1)

    def _rates(self, times: Array, changes: Array) -> Array:
        loop, count = self._loop, len(times)
        of_state, of_u = np.split(np.broadcast_to(changes, (len(changes), count)), [loop.size])
        states = self._state[:, None] + (of_state if self._lift is None else self._lift @ of_state)
        return self._simulation.rate(times, states, self._u[:, None] + of_u, np.zeros((loop.size - loop.n, count)))
