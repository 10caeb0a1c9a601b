"""The equilibrium that each run of a batch should reach. It is the same for all, unless their parameters differ."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._algebra.arrays import Array
from .._algebra.differences import finite_difference
from .._algebra.newton import newton
from .._runtime.locks import cached_property
from .dense_equilibrium import DenseEquilibrium
from .equilibrium import Equilibrium, chord_distances
from .loop_jacobians import LoopJacobians
from .poles import decay_rate, has_unstable_pole, least_damping
from .sampled_map import SampledMap, sampled_map

# The step of a central difference, against the size of each signal.
_STEP = 1e-6
# The parameters are brought in from their nominal values by stages, so that the equilibrium keeps to its branch.
_STAGES, _ITERATIONS = 4, 6
# Shares of each state's size: the Newton step at which it stops, and the largest with which it has found its root.
_TOLERANCE, _ACCEPTED = 1e-12, 1e-6


def targets_of(equilibrium: Equilibrium, starts: Array) -> "Targets":
    if isinstance(equilibrium, DenseEquilibrium) and len(equilibrium.simulation.loop.carried_units):
        return PerRunTargets(equilibrium, starts)
    return Targets(equilibrium, starts)


class Targets:
    """One equilibrium for all runs. Arrays have a last axis over the runs, and methods take the numbers of some."""

    def __init__(self, equilibrium: Equilibrium, starts: Array) -> None:
        self._equilibrium, self._shape = equilibrium, starts.shape
        self.states = self._for_each_run(equilibrium.state)
        self.references = self._for_each_run(
            0 * equilibrium.state
        )  # the equilibria that a scheduled controller regulates to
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
        """The distances of `Equilibrium.newton_steps`, with a column for each of the runs."""
        return self._equilibrium.newton_steps(states)

    def _for_each_run(self, vector: Array) -> Array:
        return np.broadcast_to(vector[:, None], self._shape)


class PerRunTargets(Targets):
    """An equilibrium for each run's parameters, with its linearisation. All are found at once, by differences."""

    _equilibrium: DenseEquilibrium

    def __init__(self, equilibrium: DenseEquilibrium, starts: Array) -> None:
        super().__init__(equilibrium, starts)
        self._loop = loop = equilibrium.simulation.loop.without_rate_limits()
        self._simulation = simulation = equilibrium.simulation
        self._tested, self._lift = loop.tested_states, loop.along_constraints()
        self._sizes = np.minimum(np.maximum(simulation.sizes, equilibrium.forced_sizes), loop.state_scales)
        self._sizes = np.maximum(self._sizes, 1e-3 * (loop.magnitudes + np.abs(equilibrium.state)))

        self.references = loop.reference_states(starts)
        self.states = self.states + self.references
        self.states[loop.carried] = self.references[loop.carried] = starts[loop.carried]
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
            for run in np.flatnonzero(self._sampled_maps.is_stable()):
                spread = SampledMap(transitions[run], from_noise[run], period).spread(noise)
                levels[self._tested, run] = spread[: len(self._tested)]
        return levels

    def is_unstable(self, runs: Array) -> Array:
        if not self._equilibrium.has_constant_jacobian:  # Poles say nothing, so each run's loop is followed over time.
            return np.array([DenseEquilibrium(self._simulation, self.states[:, run]).is_unstable for run in runs], bool)
        return has_unstable_pole(self._poles[runs], self._equilibrium.marginal_rate)

    def is_stable(self, runs: Array) -> Array:
        equilibrium = self._equilibrium
        return (decay_rate(self._poles[runs]) > equilibrium.marginal_rate) & (not equilibrium.is_time_varying)

    def slowest_decay(self, runs: Array) -> Array:
        return np.where(self.is_stable(runs), decay_rate(self._poles[runs]), self._loop.linear.slowest_decay)

    def least_damping(self, runs: Array) -> Array:
        return least_damping(self._poles[runs])

    def newton_steps(self, states: Array, runs: Array) -> tuple[Array, Array]:
        inverses = self._inverses[runs]
        return chord_distances(self._loop, self.states[:, runs], states, lambda x: _times(inverses, self._imbalance(x)))

    def _balance(self, places: Array) -> None:
        """Move these of the tested states to their equilibrium. A run that has none keeps the values that it has."""
        loop, rows, nominal = self._loop, self._tested[places], self._equilibrium.state[:, None]
        change, sizes = self.states - nominal, self._sizes[:, None]

        # The residual is the Newton step itself, which is about the error in the state, whatever the units.
        def residual(states: Array) -> Array:
            inverses = _inverses(self._closed_jacobians(states)[:, places[:, None], places], self._sizes[rows])
            steps = np.zeros(states.shape)
            steps[rows] = _times(inverses, self._imbalance(states)[places])
            return steps

        def error(states: Array, steps: Array) -> Array:
            return np.abs(steps[rows] / (sizes + np.abs(states))[rows]).max(axis=0)

        states = nominal
        for _ in range(_STAGES):
            guess = states + change / _STAGES
            states, steps = newton(residual, lambda _, r: r, guess, lambda x, r: error(x, r) <= _TOLERANCE, _ITERATIONS)
        is_found = error(states, steps) <= _ACCEPTED
        if self._lift is not None and loop.constraints is not None:
            states = self._lifted(states)
            states[: loop.n] = loop.constraints.consistent(np.nan_to_num(states[: loop.n]))
        states[loop.carried] = self.states[loop.carried]
        self.states = np.where(is_found, states, self.states)

    def _lifted(self, states: Array) -> Array:
        """The states with those filled in that the constraints fix, to first order."""
        if self._lift is None:
            return states
        references = self._loop.reference_states(states)
        return references + self._lift @ (states - references)

    def _rate(self, states: Array, u: Array) -> Array:
        t = np.full(states.shape[1], self._simulation.last_time)
        disturbance = self._simulation.disturbance_for(t[:1], states)
        return self._loop.rate(t, self._lifted(states), u, None, disturbance)[self._tested]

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

    def of_rows(values: Array) -> Array:
        moved = points.copy()
        moved[rows] = values
        return function(moved)

    jacobians = finite_difference(of_rows, points[rows], np.where(steps > 0, steps, _STEP))
    return np.nan_to_num(np.moveaxis(jacobians, -1, 0), posinf=0, neginf=0)


def _inverses(matrices: Array, sizes: Array) -> Array:
    """The inverse of each matrix, or if one is singular the least-squares ones, with the states in units of `sizes`."""
    ratios = sizes / sizes[:, None]
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices * ratios) / ratios
    return np.linalg.pinv(matrices * ratios) / ratios


def _times(matrices: Array, columns: Array) -> Array:
    return np.einsum("kij,jk->ik", matrices, columns)
