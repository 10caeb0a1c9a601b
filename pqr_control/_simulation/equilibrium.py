"""The equilibrium that a run should reach, and what the loop's linearisation there says about runs near it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.newton import continuation, newton
from .._runtime.locks import cached_property
from .._runtime.notices import silenced
from .._tracing.user_function import collected_domain_errors
from . import initial_states
from .closed_loop import ClosedLoop
from .poles import decay_rate, least_damping
from .simulation import Simulation
from .variation import Variation, Window, probe_times

# Newton's iterations: in each stage of the search for the equilibrium under a load, and from the end of a run.
_SEARCH_ITERATIONS, _APPROACH_ITERATIONS = 40, 8
# Growth slower than this share of the design's slowest decay may be only the error of a difference.
_MARGINAL = 1e-4
# A loop that has stood unchanged for this many of its time constants, and of its samples, has stopped changing.
_QUIET_TIME_CONSTANTS, _QUIET_SAMPLES = 3, 8


class LoadSearch(NamedTuple):
    """The settings of the search for the equilibrium under a load. Errors are relative to each state's own move."""

    stages: int
    least_move: float  # The move of a state counts as at least this share of the largest.
    tolerance: float
    accepted_error: float


class Equilibrium(ABC):
    """The loop's own equilibrium, under the plant and the disturbance as they are at the final time.

    It is the operating point, unless that was only found to a few digits, or the controller's states move to hold a
    load. Arrays are over all of the loop's states, and are zero for those that are not tested. A subclass does the
    linear algebra, on dense matrices or on sparse factors.
    """

    _search: LoadSearch
    _inverse: Any  # multiplies by the inverse of the Jacobian of `_imbalance`

    def __init__(self, simulation: Simulation, state: Array | None = None) -> None:
        """`state` is the equilibrium, if that is known."""
        # Anti-windup lets a loop stand still at a limit, with an offset. That does not count as the equilibrium.
        load = simulation.disturbance_at(simulation.last_time) if simulation.loop.has_input_feedthrough else None
        simulation = replace(simulation, loop=simulation.loop.without_antiwindup().under_load(load).after_its_path())
        # A limit on the rate moves no equilibrium, and would only hold up the search for one.
        self._loop = simulation.loop.without_rate_limits()
        self._simulation = simulation if self._loop is simulation.loop else replace(simulation, loop=self._loop)
        self._tested_states, self._lift = self._loop.tested_states, self._loop.along_constraints()
        self.state = np.zeros(self._loop.size) if state is None else state
        self.holds_load = False
        # Probing may stray outside the plant's domain, which deserves no warning.
        with np.errstate(all="ignore"), collected_domain_errors():
            self._linearise()
            imbalance = self._imbalance(self.state)
            if state is None and imbalance.any() and np.isfinite(imbalance).all():
                self._move_to_balance(imbalance)
            self._loop, self._simulation = simulation.loop, simulation
            self.rounding = self._rounding()
            times, forcing = simulation.forcing()
            # How far a load or a disturbance moves each state.
            self.forced_sizes = self._forced_sizes(times, forcing)
            # How well each state can be known after a jump in the forcing, which no step places better than the clock.
            clock_error = 0 if self._loop.dt else np.finfo(float).eps * max(abs(simulation.begin), abs(simulation.end))
            self.clock_rounding = clock_error * np.ptp(forcing, axis=1)
            self._has_changed_lately = self._changes_in_last(simulation.span / 4)
            self.is_time_varying = self._has_changed_lately and self._changes_in_last(self._quiet_time)

    @property
    def simulation(self) -> Simulation:
        """The simulation whose equilibrium this is, with no anti-windup."""
        return self._simulation

    @property
    @abstractmethod
    def poles(self) -> Array:
        """The poles of the linearised loop with its hold and delay, as continuous ones."""

    @property
    @abstractmethod
    def is_stable(self) -> bool:
        """Whether the equilibrium is surely stable. A loop may be neither that nor `is_unstable`."""

    @cached_property
    def is_unstable(self) -> bool:
        """Whether a small deviation surely grows: by the poles, or over time if the Jacobian keeps changing."""
        with np.errstate(all="ignore"), collected_domain_errors(), silenced():
            is_constant = self._simulation.is_one_step or self.has_constant_jacobian
            window = None if is_constant else self._variation.window(self._most_window_steps)
            return self._has_unstable_pole() if window is None else self._grows_over(window)

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether at most the forcing changes near the final time."""
        with np.errstate(all="ignore"), collected_domain_errors():
            return not self._has_changed_lately or self._variation.is_constant

    @property
    def slowest_decay(self) -> float:
        """The decay rate of the slowest pole: this loop's if it is stable, and otherwise the design's."""
        return float(decay_rate(self.poles)) if self.is_stable else self._loop.linear.slowest_decay

    @property
    def least_damping(self) -> float:
        """The least damping ratio of a stable loop."""
        return float(least_damping(self.poles))

    @property
    def noise_levels(self) -> Array:
        """The standard deviation at which the noise keeps each state. Only a dense loop can have noise."""
        return np.zeros(self._loop.size)

    def transient_sizes(self, starts: Array) -> Array:
        """The rough size of each state's transient, from each of these starts."""
        return np.abs(starts)

    def newton_steps(self, states: Array) -> tuple[Array, Array]:
        """The distances from the equilibrium at which Newton's method leaves these states, after one step and several.

        One step reaches it if the loop is linear there. No number of steps leaves another equilibrium.
        """
        with np.errstate(all="ignore"), collected_domain_errors():
            return chord_distances(
                self._loop, self.state[:, None], states, lambda x: self._inverse @ self._imbalance(x)
            )

    def _linearise(self) -> None:
        """Work out what depends on `state`."""
        self._u = self._loop.law(self.state)

    @abstractmethod
    def _rounding(self) -> Array:
        """The rounding error of each state."""

    @abstractmethod
    def _forced_sizes(self, times: Array, forcing: Array) -> Array:
        """The rough distance that each state moves, if `forcing` is added to the derivatives at these times."""

    @abstractmethod
    def _has_unstable_pole(self) -> bool:
        """Whether the loop surely has a growing mode, as it is at the final time."""

    @abstractmethod
    def _grows_over(self, window: Window) -> bool:
        """Whether a small deviation surely grows under the changing Jacobian."""

    @property
    @abstractmethod
    def _most_window_steps(self) -> int:
        """The most steps that `_grows_over` can afford."""

    def _imbalance(self, states: Array) -> Array:
        """The derivative, or the change over a step, of the tested states, with nothing held."""
        if self._lift is not None:
            states = self._lift @ states
        rate = self._simulation.rate(self._simulation.last_time, states, self._loop.law(states))
        return (rate - states if self._loop.dt else rate)[self._tested_states]

    def _move_to_balance(self, load: Array) -> None:
        """Move `state` to where the integrators hold the load, if there is such a point."""
        if not self._loop.problem.controller_states.size:
            return  # Without integrators, a controller leaves an offset, which does not count as the equilibrium.
        if (balanced := self._follow_load(load)) is not None:
            self.state = (
                balanced if self._lift is None else initial_states.consistent(self._loop, self._lift @ balanced)
            )
            self.holds_load = True
            self._linearise()

    def _follow_load(self, load: Array) -> Array | None:
        """The equilibrium as the load is brought in by stages, so that it is the one that belongs to the design."""
        loop, predicted = self._loop, self._inverse @ load
        stages, least_move, tolerance, accepted = self._search
        state_scales, is_sized = (
            loop.state_scales[self._tested_states],
            np.isin(self._tested_states, loop.dimensional_states),
        )
        in_scales = np.abs(predicted / state_scales)[is_sized].max()
        scales = np.abs(predicted) + least_move * np.where(is_sized, state_scales * in_scales, 1)
        if not scales.all():
            return None

        # A residual is multiplied by `_inverse`, which makes it about the error in the state, whatever the units.
        def norm(errors: Array) -> Array:
            return np.abs(errors / scales).max(axis=0)

        def step(state: Array, errors: Array) -> Array:
            change = np.zeros(loop.size)
            change[self._tested_states] = self._newton_step(state, errors)
            return change

        def solve(guess: Array, withheld: float) -> Array | None:
            def residual(state: Array) -> Array:
                return self._inverse @ (self._imbalance(state) - withheld * load)

            state, errors = newton(residual, step, guess, lambda _, r: norm(r) <= tolerance, _SEARCH_ITERATIONS, norm)
            return state if norm(errors) <= accepted else None

        return continuation(solve, np.zeros(loop.size), stages)

    def _newton_step(self, state: Array, errors: Array) -> Array:
        """The step from this state, where `_inverse` takes the imbalance to `errors`. This is the chord method."""
        return errors

    @property
    def marginal_rate(self) -> float:
        """The rate within which a pole counts as neither stable nor unstable."""
        return _MARGINAL * self._loop.linear.slowest_decay

    @cached_property
    def _variation(self) -> Variation:
        sizes = np.maximum(self._simulation.sizes, self.forced_sizes)
        return Variation(self._simulation, self.state, self._u, sizes)

    @property
    def _final_disturbance(self) -> Array | None:
        return self._simulation.disturbance_at(self._simulation.last_time)

    @property
    def _slow_rate(self) -> float:
        """The design's slowest decay rate, unless the span is too short to see it. In discrete time, that per step."""
        rate = max(self._loop.linear.slowest_decay, 1 / self._simulation.span)
        return min(rate * self._loop.period, 1) if self._loop.dt else rate

    @property
    def _quiet_time(self) -> float:
        """The time for which the loop must have stood unchanged, for its last form to be taken as lasting."""
        by_poles = _QUIET_TIME_CONSTANTS / self._loop.linear.slowest_decay
        return min(max(by_poles, _QUIET_SAMPLES * self._loop.period), self._simulation.span / 4)

    def _changes_in_last(self, duration: float) -> bool:
        """Whether the plant or a signal changes within this long of the final time."""
        simulation = self._simulation
        if not self._loop.plant.may_depend_on_time and not simulation.time_dependence.signals:
            return False
        times = probe_times(simulation, simulation.last_time - duration, simulation.last_time)
        states = np.repeat(simulation.time_dependence.probe_state[:, None], len(times), axis=1)
        rates = simulation.rate(times, states, simulation.loop_at(times).law(states))
        return not np.allclose(rates, rates[:, :1], rtol=1e-9, atol=0, equal_nan=True)


def chord_distances(
    loop: ClosedLoop, equilibria: Array, states: Array, step: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The distances from the equilibria after one `step` of the chord method, and after several."""
    states, distances = equilibria + loop.wrapped(states - equilibria), []
    for _ in range(_APPROACH_ITERATIONS):
        states[loop.tested_states] -= step(states)
        distances.append(np.abs(states - equilibria))
    return distances[0], distances[-1]
