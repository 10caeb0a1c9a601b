"""Quick, rough runs of a law from many starts, with the gradient of their cost.

They guide a search, and give no verdict. A run stops once it is nearly at rest, and is charged xᵀSx for the rest.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .task import Task

# From times (k,), states (size, k) and the runs' numbers, to inputs within their limits.
Policy = Callable[[Array, Array, Array], Array]

_TOLERANCE = 2e-3
_MOST_STEPS = 400
# A run is at rest when this share of its cost is left, and each state is within this share of its size.
_COST_LEFT, _NEAR = 1e-3, 0.1
_ESCAPED = 100
# Jacobians take many small operations, so they are worked out for several steps at once.
_SLOPES_AT_ONCE = 1500

# Bogacki and Shampine's pair: each stage is this far into the step, along the rate of the stage before.
_ADVANCES = (1 / 2, 3 / 4)
_WEIGHTS, _ERROR_WEIGHTS = np.array([2 / 9, 1 / 3, 4 / 9]), np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])


class _Step(NamedTuple):
    """One accepted step of some runs."""

    runs: Array
    times: Array
    lengths: Array  # or 1, in a task with steps
    states: Array  # at its start
    inputs: Array
    middles: Array  # the states that stand for it


class Visits(NamedTuple):
    """Every step of some runs, with a last axis over them all."""

    runs: Array
    states: Array
    inputs: Array
    durations: Array  # the time, or the steps, that each stands for
    gradients: Array  # of its run's cost, in the input there


class Rollouts:
    """`sizes` are typical of the states. `penalty` adds to the cost, and gives its value and gradient at states."""

    def __init__(
        self,
        task: Task,
        policy: Policy,
        starts: Array,
        sizes: Array,
        penalty: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> None:
        self._task, self._policy, self._penalty = task, policy, penalty
        count = starts.shape[1]
        self._sizes = np.broadcast_to(sizes.reshape(task.size, -1), starts.shape)
        self._steps: list[_Step] = []
        self._points = np.vstack([starts, np.zeros(count)])
        self._times = np.full(count, task.begin)
        self.has_arrived = np.zeros(count, bool)
        self.has_escaped = np.zeros(count, bool)
        self.has_left_bounds = np.zeros(count, bool)
        self.is_cut_short = np.zeros(count, bool)  # by the number of steps, as a stiff run is
        with np.errstate(all="ignore"):
            self._run()
            self.costs = np.where(self.has_escaped, np.inf, self._points[-1] + task.cost_to_go(self._points[:-1])[0])

    @property
    def is_lost(self) -> Array:
        return ~self.has_arrived | self.has_left_bounds

    @property
    def running_costs(self) -> Array:
        """What each run has cost by the time that it stopped."""
        return self._points[-1]

    def paths(self) -> list[tuple[Array, Array, Array]]:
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

    def visits(self, law_slopes: Callable[[Array], Array]) -> Visits:
        """By passing the costate back along each run. `law_slopes` gives the policy's Jacobian, row by row."""
        size = self._task.size
        finals = np.where(self.has_escaped, 0, self._points[:-1])
        costates = self._task.cost_to_go.jacobian(finals)[0]
        found = []
        with np.errstate(all="ignore"):
            for step, inputs, slopes in self._steps_backward(law_slopes):

                def pulled_back(costate: Array, slopes: Array = slopes) -> Array:
                    return np.einsum("ijk,ik->jk", slopes[:-1], costate) + slopes[-1]

                ahead = mean = costates[:, step.runs]
                if not self._task.period:  # The costate's mean over the step, by Horner's rule to the method's order.
                    for order in 4, 3, 2:
                        mean = ahead + pulled_back(mean)[:size] / order
                in_state, in_input = np.split(pulled_back(mean), [size])
                costates[:, step.runs] = ahead + in_state
                found.append(Visits(step.runs, step.middles, inputs, step.lengths, in_input))
        return Visits(*(np.concatenate(field, axis=-1) for field in zip(*found)))

    def _steps_backward(self, law_slopes: Callable[[Array], Array]) -> Iterator[tuple[_Step, Array, Array]]:
        """Each step, with the input in its middle and the slopes there times its length."""
        waiting = list(self._steps)
        while waiting:
            steps = [waiting.pop()]
            while waiting and sum(len(step.runs) for step in steps) < _SLOPES_AT_ONCE:
                steps.append(waiting.pop())
            joined = _Step(*(np.concatenate(field, axis=-1) for field in zip(*steps)))
            times = joined.times if self._task.period else joined.times + joined.lengths / 2
            inputs = self._policy(times, joined.middles, joined.runs)
            slopes = self._slopes(times, joined.middles, inputs, law_slopes) * joined.lengths
            ends = np.cumsum([len(step.runs) for step in steps[:-1]], dtype=int)
            yield from zip(steps, np.split(inputs, ends, axis=-1), np.split(slopes, ends, axis=-1))

    def _slopes(self, times: Array, states: Array, inputs: Array, law_slopes: Callable[[Array], Array]) -> Array:
        """The derivative of the motion in the state, with the loop closed, and then in u."""
        task = self._task
        slopes = task.motion_slopes(times[None], np.vstack([states, inputs])).reshape(task.size + 1, -1, len(times))
        gains = law_slopes(states).reshape(task.m, task.size, -1)
        slopes[:, : task.size] += np.einsum("imk,mjk->ijk", slopes[:, task.size :], gains)
        if self._penalty is not None:
            slopes[-1, : task.size] += self._penalty(states)[1]
        return slopes

    def _run(self) -> None:
        task, runs = self._task, np.arange(len(self._times))
        rates, inputs = self._rate(self._times, self._points, runs)
        lengths = np.full(len(runs), 1.0 if task.period else 0.1 / task.loop.linear.fastest_rate)
        shortest = 1e-9 * min(task.end - task.begin, 1e3 * task.time_constant)
        for _ in range(task.step_count if task.period else _MOST_STEPS):
            rates, inputs, lengths = self._step(runs, rates, inputs, lengths)
            goes_on = self._review(runs) & (lengths > shortest)
            runs, rates, inputs, lengths = runs[goes_on], rates[:, goes_on], inputs[:, goes_on], lengths[goes_on]
            if not len(runs):
                break
        self.is_cut_short[runs] = True

    def _step(self, runs: Array, rates: Array, inputs: Array, lengths: Array) -> tuple[Array, Array, Array]:
        """Returns the rates and inputs where the runs then are, and the next lengths."""
        task, times, points = self._task, self._times[runs], self._points[:, runs]
        if task.period:
            later, reached, middles = times + task.period, points + rates, points
            new_rates, new_inputs = self._rate(later, reached, runs)
            is_accepted, next_lengths = np.ones(len(runs), bool), lengths
        else:
            lengths = np.minimum(lengths, task.end - times)
            stages = [rates]
            for advance in _ADVANCES:
                stages.append(self._rate(times + advance * lengths, points + advance * lengths * stages[-1], runs)[0])
            later, reached = times + lengths, points + lengths * np.tensordot(_WEIGHTS, stages, 1)
            new_rates, new_inputs = self._rate(later, reached, runs)
            middles = (points + reached) / 2 + lengths * (rates - new_rates) / 8
            error = self._relative_error(lengths * np.tensordot(_ERROR_WEIGHTS, [*stages, new_rates], 1), points, runs)
            is_accepted, next_lengths = error <= 1, lengths * np.clip(0.85 * error ** (-1 / 3), 0.2, 3)

        if is_accepted.any():
            step = _Step(runs, times, lengths, points[:-1], inputs, middles[:-1])
            self._steps.append(_Step(*(field[..., is_accepted] for field in step)))
        moved = runs[is_accepted]
        self._times[moved], self._points[:, moved] = later[is_accepted], reached[:, is_accepted]
        return np.where(is_accepted, new_rates, rates), np.where(is_accepted, new_inputs, inputs), next_lengths

    def _relative_error(self, errors: Array, points: Array, runs: Array) -> Array:
        floors = np.vstack([self._sizes[:, runs], self._task.cost_to_go(points[:-1])])
        scales = _TOLERANCE * (np.abs(points) + _NEAR * floors) + 1e-300
        return np.nan_to_num(np.abs(errors / scales).max(axis=0), nan=np.inf)

    def _review(self, runs: Array) -> Array:
        """Note how each run stands, and return which go on."""
        task, judged = self._task, self._task.loop.judged
        states, spent = self._points[:-1, runs], self._points[-1, runs]
        distance = np.abs(states / self._sizes[:, runs])[judged].max(axis=0)
        is_at_end = self._times[runs] >= task.end - 1e-9 * (task.end - task.begin)
        is_cheap = task.cost_to_go(states)[0] <= _COST_LEFT * spent
        self.has_escaped[runs] = ~(distance < _ESCAPED)
        self.has_arrived[runs] = (distance < _NEAR) & (is_cheap | is_at_end)
        self.has_left_bounds[runs] |= ((states < task.bounds[0, :, None]) | (states > task.bounds[1, :, None])).any(
            axis=0
        )
        return ~(self.has_escaped[runs] | self.has_arrived[runs] | is_at_end)

    def _rate(self, times: Array, points: Array, runs: Array) -> tuple[Array, Array]:
        inputs = self._policy(times, points[:-1], runs)
        rates = self._task.motion(times[None], points[:-1], inputs)
        if self._penalty is not None:
            rates[-1] += self._penalty(points[:-1])[0]
        return rates, inputs
