"""The equilibrium that each run of a batch should reach. It is the same for all, unless their parameters differ."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .closed_loop import LoopJacobians
from .dense_equilibrium import DenseEquilibrium
from .equilibrium import APPROACH_ITERATIONS, Equilibrium
from .sampled_map import SampledMap, sampled_map

# The step of a central difference, against the size of each signal.
_STEP = 1e-6
# The parameters are brought in from their nominal values by stages, so that the equilibrium keeps to its branch.
_STAGES, _ITERATIONS = 4, 6
# Shares of each state's size: the Newton step at which it stops, and the largest with which it has found its root.
_AIMED, _ACCEPTED = 1e-12, 1e-6


def targets_of(equilibrium: Equilibrium, starts: Array) -> "Targets":
    if isinstance(equilibrium, DenseEquilibrium) and len(equilibrium.simulation.loop.carried_units):
        return OwnTargets(equilibrium, starts)
    return Targets(equilibrium, starts)


class Targets:
    """One equilibrium for all runs. Arrays have a last axis over the runs, and methods take the numbers of some."""

    def __init__(self, equilibrium: Equilibrium, starts: Array) -> None:
        self._equilibrium, self._shape = equilibrium, starts.shape
        self.states = self._for_each_run(equilibrium.state)
        self.aims = self._for_each_run(0 * equilibrium.state)  # the equilibria that the controller knows of
        self.forced_sizes = self._for_each_run(equilibrium.forced_sizes)
        self.holds_load = np.full(starts.shape[1], equilibrium.holds_load)

    @property
    def noise_levels(self) -> Array:
        return self._for_each_run(self._equilibrium.noise_levels)

    def is_unstable(self, runs: Array) -> Array:
        return np.full(len(runs), self._equilibrium.is_unstable)

    def is_stable(self, runs: Array) -> Array:
        return np.full(len(runs), self._equilibrium.is_stable)

    def slowest_decay(self, runs: Array) -> Array:
        return np.full(len(runs), self._equilibrium.slowest_decay)

    def least_damping(self, runs: Array) -> Array:
        return np.full(len(runs), self._equilibrium.least_damping)

    def newton_steps(self, states: Array, runs: Array) -> tuple[Array, Array]:
        """As for `Equilibrium`, with a column for each of the runs."""
        return self._equilibrium.newton_steps(states)

    def _for_each_run(self, vector: Array) -> Array:
        return np.broadcast_to(vector[:, None], self._shape)


class OwnTargets(Targets):
    """An equilibrium for each run's parameters, by the rules of `Equilibrium`, but for all of the runs at once."""

    _equilibrium: DenseEquilibrium

    def __init__(self, equilibrium: DenseEquilibrium, starts: Array) -> None:
        super().__init__(equilibrium, starts)
        self._simulation = simulation = equilibrium.simulation
        self._loop = loop = simulation.loop.without_rate_limits()
        self._tested, self._lift = loop.tested_states, loop.along_constraints()
        self._sizes = np.minimum(np.maximum(simulation.sizes, equilibrium.forced_sizes), loop.state_scales)
        self._sizes = np.maximum(self._sizes, 1e-3 * (loop.magnitudes + np.abs(equilibrium.state)))

        self.aims = loop.aimed_states(starts)
        self.states = self.states + self.aims
        self.states[loop.carried] = self.aims[loop.carried] = starts[loop.carried]
        load = self._imbalance(self.states)
        # Without integrators, a controller leaves an offset, which does not count as the equilibrium.
        if loop.problem.controller_states.size:
            self._balance(np.arange(len(self._tested)))
        elif loop.design.schedule is not None and loop.has_observer:  # Its covariance settles elsewhere.
            self._balance(np.flatnonzero(self._tested >= loop.n))

        self._jacobians = self._closed_jacobians(self.states)
        self._inverses = _inverses(self._jacobians, self._sizes[self._tested])
        moved = np.zeros(starts.shape)
        moved[self._tested] = np.nan_to_num(np.abs(_times(self._inverses, load)), posinf=0)
        self.forced_sizes = np.maximum(self.forced_sizes, np.minimum(moved, loop.state_scales[:, None]))
        has_moved = (moved > _ACCEPTED * self._sizes[:, None]).any(axis=0)
        self.holds_load = self.holds_load | (has_moved & bool(loop.problem.controller_states.size))

    @cached_property
    def noise_levels(self) -> Array:
        levels, noise = np.zeros(self._shape), self._simulation.noise
        if noise is not None:
            transitions, from_noise, period = self._sampled_maps
            for run in np.flatnonzero(self._poles.real.max(axis=1) * period < -1e-12):
                spread = SampledMap(transitions[run], from_noise[run], period).spread(noise)
                levels[self._tested, run] = spread[: len(self._tested)]
        return levels

    def is_unstable(self, runs: Array) -> Array:
        if not self._equilibrium.has_constant_jacobian:  # Poles say nothing, so each run's loop is followed over time.
            return np.array([DenseEquilibrium(self._simulation, self.states[:, run]).is_unstable for run in runs], bool)
        poles = self._poles[runs]
        return (poles.real - 1e-9 * np.abs(poles)).max(axis=1) > self._equilibrium.marginal_rate

    def is_stable(self, runs: Array) -> Array:
        decays = -self._poles[runs].real.max(axis=1)
        return (decays > self._equilibrium.marginal_rate) & (not self._equilibrium.is_time_varying)

    def slowest_decay(self, runs: Array) -> Array:
        return np.where(self.is_stable(runs), -self._poles[runs].real.max(axis=1), self._loop.linear.slowest_decay)

    def least_damping(self, runs: Array) -> Array:
        return (-self._poles[runs].real / np.abs(self._poles[runs])).min(axis=1)

    def newton_steps(self, states: Array, runs: Array) -> tuple[Array, Array]:
        targets, distances = self.states[:, runs], []
        states = targets + self._loop.wrapped(states - targets)
        for _ in range(APPROACH_ITERATIONS):
            states[self._tested] -= _times(self._inverses[runs], self._imbalance(states))
            distances.append(np.abs(states - targets))
        return distances[0], distances[-1]

    def _balance(self, places: Array) -> None:
        """Move these of the tested states to where they stand still. A run with no such point keeps the one it has."""
        loop, rows, nominal = self._loop, self._tested[places], self._equilibrium.state[:, None]
        change, sizes = self.states - nominal, self._sizes[rows, None]
        states = np.array(np.broadcast_to(nominal, self._shape))
        for _ in range(_STAGES):
            states += change / _STAGES
            for _ in range(_ITERATIONS):
                inverses = _inverses(self._closed_jacobians(states)[:, places[:, None], places], sizes[:, 0])
                steps = _times(inverses, self._imbalance(states)[places])
                states[rows] -= steps
                errors = np.abs(steps / (sizes + np.abs(states[rows]))).max(axis=0)
                if not (errors > _AIMED).any():
                    break
        if self._lift is not None and loop.constraints is not None:
            states = self._lifted(states)
            states[: loop.n] = loop.constraints.consistent(np.nan_to_num(states[: loop.n]))
        states[loop.carried] = self.states[loop.carried]
        self.states = np.where(errors <= _ACCEPTED, states, self.states)

    def _lifted(self, states: Array) -> Array:
        """The states with those filled in that the constraints fix, to first order."""
        if self._lift is None:
            return states
        aims = self._loop.aimed_states(states)
        return aims + self._lift @ (states - aims)

    def _rate(self, states: Array, u: Array, controller_rate: Array | None = None) -> Array:
        t = np.full(states.shape[1], self._simulation.last_time)
        disturbance = self._simulation.disturbance_for(t[:1], states)
        return self._loop.rate(t, self._lifted(states), u, controller_rate, disturbance)[self._tested]

    def _law(self, states: Array) -> Array:
        return self._loop.law(self._lifted(states))

    def _imbalance(self, states: Array) -> Array:
        rate = self._rate(states, self._law(states))
        return rate - states[self._tested] if self._loop.dt else rate

    def _in_states(self, function: Callable[[Array], Array], states: Array) -> Array:
        """The derivative of a function of a batch in the tested states, as [run, row, state]."""
        return _differences(function, states, self._tested, _STEP * self._sizes[self._tested])

    def _closed_jacobians(self, states: Array) -> Array:
        return self._in_states(self._imbalance, states)

    @cached_property
    def _poles(self) -> Array:
        """The poles of each run's linearised loop with its hold and delay, as continuous ones, in a row."""
        if not self._loop.period:
            return np.linalg.eigvals(self._jacobians)
        return self._sampled_maps.continuous_poles()

    @cached_property
    def _sampled_maps(self) -> SampledMap:
        return sampled_map(self._loop, *self._open_loops(), *self._equilibrium.sensitivities, self._simulation.delay)

    def _open_loops(self) -> tuple[LoopJacobians, Array]:
        """The Jacobians of the open loop and of the law, with a first axis over the runs."""
        loop, states, u, tested = self._loop, self.states, self._law(self.states), self._tested
        (size, count), m = self._shape, len(u)
        in_states, in_u, gains = np.zeros((count, size, size)), np.zeros((count, size, m)), np.zeros((count, m, size))
        in_states[:, tested[:, None], tested] = self._in_states(lambda moved: self._rate(moved, u), states)
        steps = _STEP * np.maximum(loop.input_sizes(self._sizes), 1e-3 * np.abs(loop.ueq))
        in_u[:, tested] = _differences(lambda moved: self._rate(states, moved), u, np.arange(m), steps)
        gains[..., tested] = self._in_states(self._law, states)
        of_plant = (np.arange(size) < loop.n)[:, None]
        in_inputs = (in_u * of_plant) @ np.eye(len(loop.plant.ueq))[loop.problem.controls]
        return LoopJacobians(in_states * of_plant, in_inputs, in_states * ~of_plant, in_u * ~of_plant), gains


def _differences(function: Callable[[Array], Array], points: Array, rows: Array, steps: Array) -> Array:
    """Central differences in these rows of a batch, as [column of the batch, row of the result, row of the points]."""
    slopes = []
    for row, step in zip(rows, np.where(steps > 0, steps, _STEP)):
        change = step * (np.arange(len(points)) == row)[:, None]
        slopes.append((function(points + change) - function(points - change)).T / (2 * step))
    return np.nan_to_num(np.stack(slopes, axis=-1), posinf=0, neginf=0)


def _inverses(matrices: Array, sizes: Array) -> Array:
    """The inverse of each, or if one is singular the least-squares ones, with the states in units of `sizes`."""
    ratios = sizes / sizes[:, None]
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices * ratios) / ratios
    return np.linalg.pinv(matrices * ratios) / ratios


def _times(matrices: Array, columns: Array) -> Array:
    return np.einsum("kij,jk->ik", matrices, columns)
