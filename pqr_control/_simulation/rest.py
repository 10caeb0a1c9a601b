"""Where the loop should come to rest, and what its linearisation there says."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize

from .._algebra.arrays import Array
from .._problem.equilibrium import rest_tolerance
from .._runtime.locks import cached_property
from .._runtime.notices import silenced
from .._tracing.user_function import collected_complaints
from .experiment import Experiment
from .growth import DenseLoop
from .sampled_map import SampledMap, sampled_map
from .variation import TIME_CONSTANTS, Variation, Window, probe_times

_EPSILON = np.finfo(float).eps
_LOAD_STEPS = 8
_NEWTON_STEPS = 8
# Growth slower than this share of the design's slowest decay may be only the error of a difference.
_MARGINAL = 1e-4
# The steps over which a changing Jacobian is followed: the fewest and the most, and the most entries of all of them.
_STEP_LIMITS, _MOST_WORK = (600, 8000), 1e7
# A loop that has stood unchanged for this many of its time constants, and of its samples, has stopped changing.
_QUIET_TIME_CONSTANTS, _QUIET_SAMPLES = 3, 8


class Rest:
    """The loop's own rest point, under the plant and the disturbance as they are at the final time.

    It is the operating point, unless that was only found to a few digits, or the controller's states move
    to hold a load. Arrays are over all of the loop's states, and are zero for those that are not judged.
    """

    def __init__(self, experiment: Experiment) -> None:
        # Anti-windup lets a loop stand still at a limit, with an offset. That is not rest.
        experiment = experiment.with_loop(experiment.loop.without_antiwindup())
        self._experiment, self._loop = experiment, experiment.loop
        self._judged, self._lift = self._loop.judged, self._loop.along_constraints()
        self.state = np.zeros(self._loop.size)
        self.holds_load = False
        # Probing may stray outside the plant's domain, which is no news.
        with np.errstate(all="ignore"), collected_complaints():
            self._linearise()
            imbalance = self._imbalance(self.state[:, None])[:, 0]
            if imbalance.any() and np.isfinite(imbalance).all():
                self._move_to_balance(imbalance)
            self.rounding = self._rounding()
            times, forcing = experiment.forcing()
            # How far a load or a disturbance moves each state.
            self.forced_sizes = self._response(forcing * self._duty(times, forcing)).max(axis=1)
            self.clock_rounding = self._clock_rounding(forcing)
            self._has_changed_lately = self._changes_in_last(experiment.span / 4)
            self.is_time_varying = self._has_changed_lately and self._changes_in_last(self._quiet_time)

    @cached_property
    def poles(self) -> Array:
        """Those of the linearised loop with its hold and delay, as continuous ones."""
        loop, experiment = self._loop, self._experiment
        is_as_designed = loop.plant.system is loop.problem.model and loop.sample_time == loop.problem.sample_time
        has_design_gain = np.array_equal(self._law_slopes[:, : loop.problem.size], -loop.linear.K)
        has_design_gain = has_design_gain and loop.has_only_design_states
        if is_as_designed and has_design_gain and not (experiment.delay or self.state.any()):
            return loop.linear.continuous_poles
        if self._sampled_map is None:
            return np.linalg.eigvals(self._jacobian)
        return self._sampled_map.continuous_poles()

    @cached_property
    def is_unstable(self) -> bool:
        """Whether a small deviation surely grows: by the poles, or over time if the Jacobian keeps changing."""
        loop, size = self._loop, len(self._judged)
        calls_per_step = 0 if loop.plant.is_vectorized else 2 * (size + len(self._u))
        most_steps = int(np.clip(_MOST_WORK / max(100 * calls_per_step, size**2), *_STEP_LIMITS))
        with np.errstate(all="ignore"), collected_complaints(), silenced():
            window = self._window(most_steps)
            if window is None:
                return bool((self.poles.real > self._marginal_rate + 1e-9 * np.abs(self.poles)).any())
            scales = loop.amplitudes[self._judged]
            linearised = DenseLoop(self._experiment, window, self._variation, self._slopes, self._law_slopes)
            growth = linearised.follow(np.diag(scales), scales)
        if not np.isfinite(growth.log_norms[-1]):
            return True
        # Over a short window the norm can grow in a transient, which leaves the eigenvalues of the transition below 1.
        is_long = (window.end - window.begin) * loop.linear.slowest_decay > TIME_CONSTANTS / 2
        radius = np.abs(np.linalg.eigvals(growth.last / scales[:, None])).max()
        return growth.rate > self._marginal_rate and bool(is_long or radius > np.exp(-growth.log_norms[-1]))

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether at most the forcing changes near the final time."""
        with np.errstate(all="ignore"), collected_complaints():
            return not self._has_changed_lately or self._variation.is_constant

    @property
    def is_stable(self) -> bool:
        """Whether it surely is."""
        decay = -self.poles.real.max()
        return not self.is_time_varying and decay > self._marginal_rate

    @property
    def slowest_decay(self) -> float:
        return float(-self.poles.real.max()) if self.is_stable else self._loop.linear.slowest_decay

    @property
    def least_damping(self) -> float:
        """Of a stable loop: its least damping ratio."""
        return float((-self.poles.real / np.abs(self.poles)).min())

    @cached_property
    def noise_levels(self) -> Array:
        """The standard deviation at which the noise keeps each state."""
        levels, noise = np.zeros(self._loop.size), self._experiment.noise
        if noise is not None and self._sampled_map is not None and self._sampled_map.is_stable():
            levels[self._judged] = self._sampled_map.spread(noise)[: len(self._judged)]
        return levels

    def transient_sizes(self, starts: Array) -> Array:
        """About how far the linearised loop takes each state, from each of these starts."""
        return self._response(self._slow_pace * starts)

    def newton_steps(self, states: Array) -> tuple[Array, Array]:
        """How far from rest Newton's method takes these states, in one step and in several.

        One step reaches rest if the loop is linear there. No number of steps leaves another equilibrium.
        """
        states, distances = states.copy(), []
        with np.errstate(all="ignore"), collected_complaints():
            for _ in range(_NEWTON_STEPS):
                states[self._judged] -= self._inverse @ self._imbalance(states)
                distances.append(np.abs(states - self.state[:, None]))
        return distances[0], distances[-1]

    @property
    def _marginal_rate(self) -> float:
        return _MARGINAL * self._loop.linear.slowest_decay

    @cached_property
    def _variation(self) -> Variation:
        return Variation(self._experiment, self.state, self._u, np.maximum(self._experiment.sizes, self.forced_sizes))

    def _window(self, most_steps: int) -> Window | None:
        """The time over which to follow the linearised loop, or None if its poles at the final time decide."""
        if self._experiment.is_one_step or self.has_constant_jacobian:
            return None
        return self._variation.window(most_steps)

    def _response(self, rates: Array) -> Array:
        """About how far each state moves if these are added to the rates for as long as the slowest mode lasts."""
        sizes = np.zeros(rates.shape)
        sizes[self._judged] = np.abs(self._resolvent @ rates[self._judged])
        return np.nan_to_num(sizes, posinf=0)

    def _duty(self, times: Array, forcing: Array) -> Array:
        """For each row, the share of its peak that the forcing keeps up for as long as the slowest mode lasts."""
        if self._loop.dt or self._loop.is_large or len(times) <= 2:
            return np.ones((len(forcing), 1))
        impulses = scipy.integrate.cumulative_trapezoid(np.abs(forcing), times, initial=0)
        earlier = np.array([np.interp(times - 1 / self._slow_pace, times, row) for row in impulses])
        means = (impulses - earlier).max(axis=1) * self._slow_pace
        return np.nan_to_num(means / np.abs(forcing).max(axis=1))[:, None]

    @cached_property
    def _resolvent(self) -> Array:
        # Off both axes, where neither a resonance nor a real unstable pole can make it large.
        frequency = self._slow_pace * np.exp(1j)
        return _balanced_inverse(frequency * np.eye(len(self._jacobian)) - self._jacobian)

    @property
    def _slow_pace(self) -> float:
        """The design's slowest decay, unless the time is too short to see it. In discrete time, that over a step."""
        pace = max(self._loop.linear.slowest_decay, 1 / self._experiment.span)
        return min(pace * self._loop.period, 1) if self._loop.dt else pace

    def _imbalance(self, states: Array) -> Array:
        """The rate, or the change over a step, of the judged states, with nothing held."""
        if self._lift is not None:
            states = self._lift @ states
        rate = self._experiment.rate(self._experiment.last_time, states, self._loop.law(states))
        return (rate - states if self._loop.dt else rate)[self._judged]

    def _linearise(self) -> None:
        loop, experiment, t = self._loop, self._experiment, self._experiment.last_time
        self._u = loop.law(self.state)
        self._slopes = loop.slopes(t, self.state, self._u, experiment.sizes, experiment.push(t))
        # An input that rests exactly on its limit can still move one way, so only one beyond it counts as stuck.
        self._free = loop.without_limits()
        self._is_stuck = ~np.isclose(self._free.law(self.state), self._u, rtol=1e-9, atol=0)
        self._law_slopes = np.where(self._is_stuck[:, None], 0, self._free.law_jacobian(self.state))
        if self._lift is not None:
            in_state, in_measured = self._slopes.in_state @ self._lift, self._slopes.in_measured @ self._lift
            self._slopes = self._slopes._replace(in_state=in_state, in_measured=in_measured)
            self._law_slopes = self._law_slopes @ self._lift

        closed = loop.closed_slopes(self._slopes, self._law_slopes)[np.ix_(self._judged, self._judged)]
        self._jacobian = np.nan_to_num(closed - np.eye(len(closed)) if loop.dt else closed, posinf=0, neginf=0)
        self._inverse = _balanced_inverse(self._jacobian)

    def _move_to_balance(self, imbalance: Array) -> None:
        loop = self._loop
        slopes = np.hstack([self._jacobian, self._slopes.in_input[self._judged]])
        allowed = rest_tolerance(slopes, np.concatenate([loop.magnitudes[self._judged], loop.plant.ueq]))
        # What a root finder leaves of a drift is an error in the operating point, and not a load.
        is_shifted = loop.problem.origin.is_shifted if loop.has_observer else loop.plant.is_shifted
        is_inexact = is_shifted | (loop.magnitudes[self._judged] > 0)
        leftover = np.where((np.abs(imbalance) <= allowed) & is_inexact, imbalance, 0)
        if self._experiment.disturbance is not None:
            leftover = np.where(self._slopes.in_input[self._judged] @ self._push != 0, 0, leftover)
        self.state[self._judged] = -self._inverse @ leftover
        if np.array_equal(leftover, imbalance) or loop.problem.size == loop.n:
            return  # Without integrators, a controller leaves an offset, and that is not rest.
        balanced = self._follow_load(imbalance)
        if balanced is not None:
            self.state[self._judged], self.holds_load = balanced, True
            if self._lift is not None:
                self.state = loop.consistent(self._lift @ self.state)
            self._linearise()

    @property
    def _push(self) -> Array | None:
        return self._experiment.push(self._experiment.last_time)

    def _follow_load(self, load: Array) -> Array | None:
        """The rest point as the load is brought in by steps, so that it is the one that belongs to the design."""
        predicted = self._inverse @ load
        amplitudes, is_sized = self._loop.amplitudes[self._judged], np.isin(self._judged, self._loop.sized)
        in_amplitudes = np.abs(predicted / amplitudes)[is_sized].max()
        scale = np.abs(predicted) + 1e-3 * np.where(is_sized, amplitudes * in_amplitudes, 1)
        if not scale.all():
            return None

        def newton_step(scaled: Array, withheld: float) -> Array:
            state = np.zeros((self._loop.size, 1))
            state[self._judged, 0] = scaled * scale
            return self._inverse @ (self._imbalance(state)[:, 0] - withheld * load) / scale

        scaled = np.zeros(len(load))
        for withheld in np.linspace(1, 0, _LOAD_STEPS + 1)[1:]:
            guess = scaled - newton_step(scaled, withheld)
            scaled = scipy.optimize.root(newton_step, guess, args=(withheld,), tol=1e-13).x
            if not np.abs(newton_step(scaled, withheld)).max() < 1e-6:
                return None
        return scaled * scale

    def _rounding(self) -> Array:
        """How well each state can be known. The plant rounds in its own coordinates, and not in the deviations."""
        loop = self._loop
        _, inputs = loop.in_plant_coordinates(self.state[: loop.n], self._u, None)
        of_states = _EPSILON * (loop.magnitudes + np.abs(self.state))
        of_rates = np.abs(self._slopes.in_state + self._slopes.in_measured) @ of_states
        of_rates += np.abs(self._slopes.in_input) @ (_EPSILON * np.abs(inputs))
        of_rates += np.abs(self._slopes.in_command) @ (_EPSILON * np.abs(self._u + loop.problem.rest_input))
        # An error in a rate acts both while it is steady, and as it comes and goes at the loop's own pace.
        pace = np.median(np.abs(loop.linear.continuous_poles)) * (float(loop.dt) or 1)
        passing = _balanced_inverse(self._jacobian - pace * np.eye(len(self._jacobian)))
        of_states[self._judged] += (np.abs(self._inverse) + np.abs(passing)) @ of_rates[self._judged]
        return np.nan_to_num(of_states, posinf=0)

    def _clock_rounding(self, forcing: Array) -> Array:
        """How well each state can be known after a jump in the forcing, which no step places better than the clock."""
        if self._loop.dt:
            return np.zeros(self._loop.size)
        latest = max(abs(self._experiment.begin), abs(self._experiment.end))
        return _EPSILON * latest * np.ptp(forcing, axis=1)

    @property
    def _quiet_time(self) -> float:
        """How long the loop must have stood unchanged, for its last form to be taken as the one that stays."""
        by_poles = _QUIET_TIME_CONSTANTS / self._loop.linear.slowest_decay
        return min(max(by_poles, _QUIET_SAMPLES * self._loop.period), self._experiment.span / 4)

    def _changes_in_last(self, duration: float) -> bool:
        """Whether the plant or the disturbance changes within this long of the final time."""
        experiment = self._experiment
        if not self._loop.plant.may_depend_on_time and experiment.disturbance is None:
            return False
        times = probe_times(
            experiment, experiment.last_time - duration, experiment.last_time, experiment.time_dependence.stops
        )
        states = np.repeat(experiment.time_dependence.probe_state[:, None], len(times), axis=1)
        rates = experiment.rate(times, states, self._loop.law(states))
        return not np.allclose(rates, rates[:, :1], rtol=1e-9, atol=0, equal_nan=True)

    @cached_property
    def _sampled_map(self) -> SampledMap | None:
        if not self._loop.period:
            return None
        law_in_errors, rate_in_errors = np.zeros((len(self._u), 0)), np.zeros((self._loop.size, 0))
        if self._experiment.noise is not None:
            law_in_errors, rate_in_errors = self._free.noise_slopes(self.state, self._u)
            law_in_errors[self._is_stuck] = 0
        in_errors = law_in_errors, rate_in_errors
        return sampled_map(self._loop, self._slopes, self._law_slopes, in_errors, self._experiment.delay)


def _balanced_inverse(matrix: Array) -> Array:
    """The inverse, or for a singular matrix the least-squares one in units that balance it."""
    with silenced():
        balanced, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(balanced)
    return inverse * scale[:, None] / scale
