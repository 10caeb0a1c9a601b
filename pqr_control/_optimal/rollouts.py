"""Quick, rough runs of a law from many starts, with the gradient of their cost.

They guide a search, and give no outcome. A run stops near the equilibrium, and is charged xᵀSx for what would follow.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .._simulation.steppers.base import NOT_FINITE, Stepper, StepState, Trial
from .._simulation.steppers.discrete_map import DiscreteMap
from .._simulation.steppers.embedded import ErrorControl
from .._simulation.steppers.runge_kutta import BOGACKI_SHAMPINE, RungeKutta
from .._simulation.vector_field import VectorField
from .problem import OptimalControlProblem

# From times (k,), states (size, k) and the runs' numbers, to inputs within their limits.
Policy = Callable[[Array, Array, Array], Array]
# From states, to the value and the gradient of a term that is added to the running cost.
Penalty = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 2e-3
# The most steps of a run: in general, and where a limit on the input's rate brings a fast lag into the loop.
_MOST_STEPS, _MOST_STEPS_WITH_LAG = 400, 1200
# A run has arrived when this share of its cost is left, and each state is within this share of its size.
_COST_LEFT, _NEAR = 1e-3, 0.1
_ESCAPED = 100
_MIDDLE = np.array([0.5])
# Jacobians take many small operations, so they are worked out for several steps at once.
_JACOBIANS_AT_ONCE = 1500


class _AcceptedStep(NamedTuple):
    """One accepted step of some runs."""

    runs: Array
    times: Array
    lengths: Array  # or 1, in discrete time
    states: Array  # at its start
    inputs: Array
    middles: Array  # the states that stand for it


class AdjointSamples(NamedTuple):
    """The adjoint method's results at every step of some runs, with a last axis over them all."""

    runs: Array
    times: Array
    states: Array
    inputs: Array
    costates: Array
    durations: Array  # the time, or the steps, that each stands for
    gradients: Array  # of its run's cost, in the input there

    def without(self, runs: list[int]) -> "AdjointSamples":
        is_kept = ~np.isin(self.runs, runs)
        return AdjointSamples(*(field[..., is_kept] for field in self))


@dataclass
class _PolicyField(VectorField):
    """The dynamics and the running cost under a policy, for the `runs` that go on."""

    ocp: OptimalControlProblem
    policy: Policy
    penalty: Penalty | None
    runs: Array
    end: Array
    longest_step = np.array(np.inf)

    def evaluate(self, t: Array, x: Array) -> tuple[Array, Array]:
        states = x[:-1]
        inputs = self.policy(t, states, self.runs)
        values = self.ocp.dynamics(t[None], states, inputs)
        if self.penalty is not None:
            values[-1] += self.penalty(states)[0]
        if self.ocp.period:  # The dynamics are the change over a step.
            values[:-1] += states
        return values, inputs


@dataclass
class _RoughControl(ErrorControl):
    """Loose tolerances, against the `sizes` of the states and the cost that is still to go."""

    ocp: OptimalControlProblem
    sizes: Array
    shortest_step: float
    safety, most_growth = 0.85, 3.0

    def tolerance(self, x: Array) -> Array:
        floors = np.vstack([self.sizes, self.ocp.cost_to_go(x[:-1])])
        return _TOLERANCE * (np.abs(x) + _NEAR * floors) + 1e-300


class Rollouts:
    """A batch of runs of a policy from these starts. `sizes` are typical of the states."""

    def __init__(
        self,
        ocp: OptimalControlProblem,
        policy: Policy,
        starts: Array,
        sizes: Array,
        penalty: Penalty | None = None,
        stops_at_bounds: bool = False,
    ) -> None:
        self._ocp, self._policy, self._penalty, self._stops_at_bounds = ocp, policy, penalty, stops_at_bounds
        count = starts.shape[1]
        self._sizes = np.broadcast_to(sizes.reshape(ocp.size, -1), starts.shape)
        self._steps: list[_AcceptedStep] = []
        self._points = np.vstack([starts, np.zeros(count)])
        self._times = np.full(count, ocp.begin)
        self._peak_norms = np.zeros(count)
        self.has_arrived = np.zeros(count, bool)
        self.has_escaped = np.zeros(count, bool)
        self.has_left_bounds = np.zeros(count, bool)
        with np.errstate(all="ignore"):
            self._run()
            self.costs = np.where(self.has_escaped, np.inf, self._points[-1] + ocp.cost_to_go(self._points[:-1])[0])

    @property
    def is_lost(self) -> Array:
        return ~self.has_arrived | self.has_left_bounds

    @property
    def running_costs(self) -> Array:
        """The cost of each run up to the time that it stopped."""
        return self._points[-1]

    @property
    def final_states(self) -> Array:
        return self._points[:-1]

    def trajectories(self) -> list[tuple[Array, Array, Array]]:
        """The times, states and inputs of each run, at the start of each step and at its end."""
        count = len(self.costs)
        last = self._points[:-1]
        with np.errstate(all="ignore"):
            last_inputs = self._policy(self._times, last, np.arange(count))
        runs = np.concatenate([*(step.runs for step in self._steps), np.arange(count)])
        order = np.argsort(runs, kind="stable")
        ends = np.cumsum(np.bincount(runs))[:-1]
        times = np.concatenate([*(step.times for step in self._steps), self._times])[order]
        states = np.hstack([*(step.states for step in self._steps), last])[:, order]
        inputs = np.hstack([*(step.inputs for step in self._steps), last_inputs])[:, order]
        return list(zip(np.split(times, ends), np.split(states, ends, axis=1), np.split(inputs, ends, axis=1)))

    def adjoint_samples(self, law_jacobian: Callable[[Array], Array]) -> AdjointSamples:
        """The gradient of the cost in the input of each step. `law_jacobian` gives that of the policy, row by row."""
        size = self._ocp.size
        finals = np.where(self.has_escaped, 0, self._points[:-1])
        costates = self._ocp.cost_to_go.jacobian(finals)[0]
        found = []
        with np.errstate(all="ignore"):
            for step, inputs, jacobians in self._steps_backward(law_jacobian):

                def pulled_back(costate: Array, jacobians: Array = jacobians) -> Array:
                    return np.einsum("ijk,ik->jk", jacobians[:-1], costate) + jacobians[-1]

                ahead = mean = costates[:, step.runs]
                if not self._ocp.period:  # The costate's mean over the step, by Horner's rule to the method's order.
                    for order in 4, 3, 2:
                        mean = ahead + pulled_back(mean)[:size] / order
                in_state, in_input = np.split(pulled_back(mean), [size])
                costates[:, step.runs] = ahead + in_state
                found.append(AdjointSamples(step.runs, step.times, step.middles, inputs, mean, step.lengths, in_input))
        return AdjointSamples(*(np.concatenate(field, axis=-1) for field in zip(*found)))

    def _steps_backward(self, law_jacobian: Callable[[Array], Array]) -> Iterator[tuple[_AcceptedStep, Array, Array]]:
        """Each step, with the input in its middle and the Jacobian there times its length."""
        waiting = list(self._steps)
        while waiting:
            steps = [waiting.pop()]
            while waiting and sum(len(step.runs) for step in steps) < _JACOBIANS_AT_ONCE:
                steps.append(waiting.pop())
            joined = _AcceptedStep(*(np.concatenate(field, axis=-1) for field in zip(*steps)))
            times = joined.times if self._ocp.period else joined.times + joined.lengths / 2
            inputs = self._policy(times, joined.middles, joined.runs)
            jacobians = self._jacobians(times, joined.middles, inputs, law_jacobian) * joined.lengths
            ends = np.cumsum([len(step.runs) for step in steps[:-1]], dtype=int)
            yield from zip(steps, np.split(inputs, ends, axis=-1), np.split(jacobians, ends, axis=-1))

    def _jacobians(self, times: Array, states: Array, inputs: Array, law_jacobian: Callable[[Array], Array]) -> Array:
        """The Jacobian of the dynamics in the state, with the loop closed, and then in u."""
        ocp = self._ocp
        jacobians = ocp.dynamics_jacobian(times[None], np.vstack([states, inputs])).reshape(
            ocp.size + 1, -1, len(times)
        )
        gains = law_jacobian(states).reshape(ocp.m, ocp.size, -1)
        jacobians[:, : ocp.size] += np.einsum("imk,mjk->ijk", jacobians[:, ocp.size :], gains)
        if self._penalty is not None:
            jacobians[-1, : ocp.size] += self._penalty(states)[1]
        return jacobians

    def _run(self) -> None:
        ocp, runs = self._ocp, np.arange(len(self._times))
        first_step = ocp.period or 0.1 / ocp.loop.linear.fastest_rate
        shortest = 0 if ocp.period else 1e-9 * min(ocp.end - ocp.begin, 1e3 * ocp.time_constant)
        state = StepState(self._times.copy(), self._points.copy(), np.full(len(runs), first_step))
        most_steps = _MOST_STEPS_WITH_LAG if ocp.system.chooses_rate else _MOST_STEPS
        for _ in range(ocp.step_count if ocp.period else most_steps):
            end = state.t + ocp.period if ocp.period else np.array(ocp.end)
            control = _RoughControl(ocp, self._sizes[:, runs], shortest)
            stepper: Stepper[VectorField] = DiscreteMap() if ocp.period else RungeKutta(BOGACKI_SHAMPINE, control)
            trial = stepper.step(_PolicyField(ocp, self._policy, self._penalty, runs, end), state)
            self._keep(trial, runs)
            goes_on = self._review(runs) & (trial.end.h > shortest)
            if not goes_on.any():
                break
            runs, state = runs[goes_on], trial.end if goes_on.all() else of_columns(trial.end, np.flatnonzero(goes_on))

    def _keep(self, trial: Trial, runs: Array) -> None:
        """Move the runs on, and keep their accepted steps for the backward pass."""
        start, end = trial.start, trial.end
        assert start.u is not None
        self._times[runs], self._points[:, runs] = end.t, end.x
        lengths = np.ones(len(runs)) if self._ocp.period else end.t - start.t
        if self._ocp.period and trial.failures is not None:
            self.has_escaped[runs] |= trial.failures == NOT_FINITE
        step = _AcceptedStep(runs, start.t, lengths, start.x[:-1], start.u, trial.dense(_MIDDLE)[:-1, 0])
        if lengths.all():
            self._steps.append(step)
        elif lengths.any():  # A step that was rejected has no length.
            self._steps.append(_AcceptedStep(*(field[..., lengths > 0] for field in step)))

    def _review(self, runs: Array) -> Array:
        """Note how each run stands, and return which go on."""
        ocp, tested_states = self._ocp, self._ocp.loop.tested_states
        states, spent = self._points[:-1, runs], self._points[-1, runs]
        distance = np.abs(ocp.system.errors(states) / self._sizes[:, runs])[tested_states].max(axis=0)
        is_at_end = self._times[runs] >= ocp.end - 1e-9 * (ocp.end - ocp.begin)
        is_cheap = ocp.cost_to_go(states)[0] <= _COST_LEFT * spent
        self.has_escaped[runs] |= ~(distance < _ESCAPED)
        has_arrived = (distance < _NEAR) & (is_cheap | is_at_end)
        if ocp.has_integrators:
            # An integrator may unwind for far longer. At the final time only the plant counts, as for an optimal path.
            norms = ocp.loop.squared_norm(states)
            self._peak_norms[runs] = np.maximum(self._peak_norms[runs], norms)
            has_arrived |= is_at_end & (norms <= _NEAR**2 * self._peak_norms[runs])
        self.has_arrived[runs] = has_arrived & ~self.has_escaped[runs]
        if np.isfinite(ocp.bounds).any():
            lower, upper = ocp.bounds_at(states)
            self.has_left_bounds[runs] |= ((states < lower) | (states > upper)).any(axis=0)
        is_stopped = self.has_left_bounds[runs] & self._stops_at_bounds
        return ~(self.has_escaped[runs] | self.has_arrived[runs] | is_at_end | is_stopped)
