"""The equilibrium of a loop, by dense linear algebra."""

import numpy as np
import scipy.integrate
import scipy.linalg

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .._runtime.notices import silenced
from .equilibrium import Equilibrium, LoadSearch
from .growth import DenseLoop
from .loop_jacobians import LoopJacobians
from .poles import decay_rate, has_unstable_pole
from .sampled_map import SampledMap, sampled_map
from .variation import Window

_EPSILON = np.finfo(float).eps
# The steps over which a changing Jacobian is followed: the fewest and the most, and the most entries of all of them.
_STEP_LIMITS, _MOST_WORK = (600, 8000), 1e7


class DenseEquilibrium(Equilibrium):
    _search = LoadSearch(stages=8, least_move=1e-3, tolerance=1e-12, accepted_error=1e-6)

    @cached_property
    def poles(self) -> Array:
        loop, simulation = self._loop, self._simulation
        is_as_designed = loop.plant.system is loop.problem.model and loop.sample_time == loop.problem.sample_time
        has_design_gain = np.array_equal(self._law_jacobian[:, : loop.problem.size], -loop.linear.K)
        has_design_gain = has_design_gain and loop.has_only_design_states
        if is_as_designed and has_design_gain and not (simulation.delay or self.state.any()):
            return loop.linear.continuous_poles
        if self._sampled_map is None:
            return np.linalg.eigvals(self._jacobian)
        return self._sampled_map.continuous_poles()

    @property
    def is_stable(self) -> bool:
        return not self.is_time_varying and bool(decay_rate(self.poles) > self.marginal_rate)

    @cached_property
    def noise_levels(self) -> Array:
        levels, noise = np.zeros(self._loop.size), self._simulation.noise
        if noise is not None and self._sampled_map is not None and self._sampled_map.is_stable():
            levels[self._tested_states] = self._sampled_map.spread(noise)[: len(self._tested_states)]
        return levels

    def transient_sizes(self, starts: Array) -> Array:
        return self._response(self._slow_rate * starts)

    def _has_unstable_pole(self) -> bool:
        return bool(has_unstable_pole(self.poles, self.marginal_rate))

    def _grows_over(self, window: Window) -> bool:
        scales = self._loop.state_scales[self._tested_states]
        linearised = DenseLoop(self._simulation, window, self._variation, self._open_loop, self._law_jacobian)
        growth = linearised.follow(np.diag(scales), scales)
        if not np.isfinite(growth.log_norms[-1]):
            return True
        # Over a short window the norm can grow in a transient, which leaves the eigenvalues of the transition below 1.
        radius = np.abs(np.linalg.eigvals(growth.last / scales[:, None])).max()
        is_lasting = window.is_long(self._loop.linear.slowest_decay) or radius > np.exp(-growth.log_norms[-1])
        return growth.rate > self.marginal_rate and bool(is_lasting)

    @property
    def _most_window_steps(self) -> int:
        size = len(self._tested_states)
        calls_per_step = 0 if self._loop.plant.is_vectorized else 2 * (size + len(self._u))
        return int(np.clip(_MOST_WORK / max(100 * calls_per_step, size**2), *_STEP_LIMITS))

    def _forced_sizes(self, times: Array, forcing: Array) -> Array:
        return self._response(forcing * self._duty(times, forcing)).max(axis=1)

    def _response(self, rates: Array) -> Array:
        """The rough distance that each state moves, if these are added to ẋ while the slowest mode lasts."""
        sizes = np.zeros(rates.shape)
        sizes[self._tested_states] = np.abs(self._resolvent @ rates[self._tested_states])
        return np.nan_to_num(sizes, posinf=0)

    def _duty(self, times: Array, forcing: Array) -> Array:
        """The duty ratio of each row: its largest mean over the slowest time constant, against its peak."""
        if self._loop.dt or len(times) <= 2:
            return np.ones((len(forcing), 1))
        impulses = scipy.integrate.cumulative_trapezoid(np.abs(forcing), times, initial=0)
        earlier = np.array([np.interp(times - 1 / self._slow_rate, times, row) for row in impulses])
        means = (impulses - earlier).max(axis=1) * self._slow_rate
        return np.nan_to_num(means / np.abs(forcing).max(axis=1))[:, None]

    @cached_property
    def _resolvent(self) -> Array:
        # Off both axes, where neither a resonance nor a real unstable pole can make it large.
        frequency = self._slow_rate * np.exp(1j)
        return _balanced_inverse(frequency * np.eye(len(self._jacobian)) - self._jacobian)

    def _linearise(self) -> None:
        super()._linearise()
        self._free = self._loop.without_limits()
        self._open_loop, self._law_jacobian, self._jacobian = self._jacobians_at(self.state)
        self._inverse = _balanced_inverse(self._jacobian)

    def _jacobians_at(self, state: Array) -> tuple[LoopJacobians, Array, Array]:
        """The Jacobians of the open loop, of the law, and of `_imbalance`, along any constraints."""
        loop, simulation = self._loop, self._simulation
        open_loop = loop.jacobians(
            simulation.last_time, state, loop.law(state), simulation.sizes, self._final_disturbance
        )
        gain = np.where(self._is_stuck(state)[:, None], 0, self._free.law_jacobian(state))
        if self._lift is not None:
            open_loop = open_loop._replace(
                in_state=open_loop.in_state @ self._lift, in_measured=open_loop.in_measured @ self._lift
            )
            gain = gain @ self._lift
        closed = loop.closed_jacobian(open_loop, gain)[np.ix_(self._tested_states, self._tested_states)]
        return open_loop, gain, np.nan_to_num(closed - np.eye(len(closed)) if loop.dt else closed, posinf=0, neginf=0)

    def _is_stuck(self, state: Array) -> Array:
        """Whether the command of each input is beyond its limit. One that is exactly on it can still move one way."""
        return ~np.isclose(self._free.law(state), self._loop.law(state), rtol=1e-9, atol=0)

    def _newton_step(self, state: Array, errors: Array) -> Array:
        *_, jacobian = self._jacobians_at(state if self._lift is None else self._lift @ state)
        return _balanced_inverse(jacobian) @ (self._jacobian @ errors)

    def _move_to_balance(self, load: Array) -> None:
        loop = self._loop
        of_plant = np.hstack([self._open_loop.in_state[: loop.n, : loop.n], self._open_loop.in_input[: loop.n]])
        # The residual of a root finder is an error in the operating point, and not a load.
        is_shifted = loop.problem.origin.is_shifted if loop.has_observer else loop.plant.is_shifted
        is_inexact = is_shifted | (loop.magnitudes[self._tested_states] > 0)
        leftover = np.where(~loop.is_load(load, self._jacobian, np.nan_to_num(of_plant)) & is_inexact, load, 0)
        if self._simulation.disturbance is not None:
            leftover = np.where(
                self._open_loop.in_input[self._tested_states] @ self._final_disturbance != 0, 0, leftover
            )
        self.state[self._tested_states] = -self._inverse @ leftover
        if not np.array_equal(leftover, load):
            super()._move_to_balance(load)

    def _rounding(self) -> Array:
        # The plant rounds in its own coordinates, and not in the deviations.
        loop = self._loop
        _, inputs = loop.in_plant_coordinates(self.state[: loop.n], self._u, None)
        of_states = _EPSILON * (loop.magnitudes + np.abs(self.state))
        of_rates = np.abs(self._open_loop.in_state + self._open_loop.in_measured) @ of_states
        of_rates += np.abs(self._open_loop.in_input) @ (_EPSILON * np.abs(inputs))
        of_rates += np.abs(self._open_loop.in_command) @ (_EPSILON * np.abs(self._u + loop.problem.operating_input))
        # An error in a rate acts both while it is steady, and as it comes and goes at the loop's typical frequency.
        rate = np.median(np.abs(loop.linear.continuous_poles)) * (float(loop.dt) or 1)
        passing = _balanced_inverse(self._jacobian - rate * np.eye(len(self._jacobian)))
        of_states[self._tested_states] += (np.abs(self._inverse) + np.abs(passing)) @ of_rates[self._tested_states]
        return np.nan_to_num(of_states, posinf=0)

    @cached_property
    def _sampled_map(self) -> SampledMap | None:
        if not self._loop.period:
            return None
        return sampled_map(self._loop, self._open_loop, self._law_jacobian, *self.sensitivities, self._simulation.delay)

    @cached_property
    def sensitivities(self) -> tuple[tuple[Array, Array], tuple[Array, Array] | None]:
        """The derivatives of a sample in the noise, and in a delayed input that feeds through to the sensors."""
        law_in_errors, rate_in_errors = np.zeros((len(self._u), 0)), np.zeros((self._loop.size, 0))
        if self._simulation.noise is not None:
            law_in_errors, rate_in_errors = self._free.noise_jacobians(self.state, self._u)
            law_in_errors[self._is_stuck(self.state)] = 0
        in_errors = law_in_errors, rate_in_errors
        in_applied = None
        if self._simulation.delay and self._loop.sample_time and self._loop.has_feedthrough:
            in_applied = self._free.feedthrough_jacobians(self.state, self._u)
            in_applied[0][self._is_stuck(self.state)] = 0
        return in_errors, in_applied


def _balanced_inverse(matrix: Array) -> Array:
    """The inverse, or for a singular matrix the least-squares one in units that balance it."""
    with silenced():
        balanced, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(balanced)
    return inverse * scale[:, None] / scale
