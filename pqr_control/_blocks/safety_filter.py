"""A predictive safety filter, which keeps the plant's states within bounds with no solver.

For each bound it predicts the state's peak, if the command were held for one step and the input then braked as hard as
its range and its rate allow. While that peak is within the bound, there is still time, and the command passes. If not,
it moves towards braking now, just far enough to put the peak on the bound. So a state from which braking keeps a bound
is followed by another such state.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._estimation.prediction import rodas3_step
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.routine import Routine
from .._problem import arguments
from .._problem.formula import Formula, checked_formula
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .block import Block, Place, Signals, Wrapper
from .saturation import clipped, within_reach

# A prediction's steps grow by this factor, so that each is short beside the time before it. It takes at most so many
# after the hold, or on a discrete plant, whose steps cannot grow, the second number.
_GROWTH, _MOST_STEPS, _MOST_DISCRETE_STEPS = 1.3, 40, 200
_FAR = 1e30  # below any peak, in single precision too
# The steps within a hold, where a peak can hide between samples, are this share of the longest; but at most so many.
_WITHIN_HOLD, _MOST_WITHIN_HOLD = 0.25, 16


@dataclass(frozen=True, eq=False)
class SafetyFilter(Wrapper, kind="safety_filter"):
    """Its arrays are in the true plant's coordinates. Those of two rows have the lower side first."""

    plant: Formula  # from [x; u] to ẋ, or to the next x
    bounds: Array  # 2 × n, perhaps infinite
    effects: Array  # n × m: the sign of each input's quickest effect on each state, or 0 for one that does not brake it
    authority: Array  # 2 × m: the hardest braking of an input that has no limit
    longest_step: float  # of a prediction
    lag: float  # what stands for a hold in continuous time

    place = Place.SAFETY

    def output(self, z: Expression, signals: Signals) -> Expression:
        command = self.inner.output(z, signals)
        for side, state in zip(*np.nonzero(np.isfinite(self.bounds) & self.effects.any(axis=1))):
            command = self._express_filtered(command, signals, int(state), 2 * int(side) - 1)
        return command

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    def linear_counterpart(self) -> Block:
        return self.inner

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), "with a safety filter for its bounds"]

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        n, m = problem.n, problem.m
        return cls(
            data["inner"],
            checked_formula(data["plant"], "plant", n + m, n),
            checked_array(data["bounds"], "bounds", 2, n, allow_infinite=True),
            checked_array(data["effects"], "effects", n, m),
            checked_array(data["authority"], "authority", 2, m),
            arguments.positive_number(data["longest_step"], "longest_step"),
            arguments.positive_number(data["lag"], "lag"),
        )

    def _express_filtered(self, command: Expression, signals: Signals, state: int, sign: int) -> Expression:
        """The nearest command on the way to braking that keeps sign·x[state] within its bound."""
        direction = -sign * self.effects[state]
        lowest, highest = self._hardest
        hardest = where(direction > 0, graph.maximum(command, highest), graph.minimum(command, lowest))
        hardest = where(direction != 0, hardest, command)
        braking = within_reach(self, hardest, signals)
        bound = sign * (self.bounds[(sign + 1) // 2, state] - self.problem.origin.xeq[state]) / self._scales[state]
        prediction = self._prediction(state, sign)

        def peak(first: Expression, is_skipped: Any) -> Expression:
            x, offset = signals.measured / self._scales, self.command_offset
            # In continuous time, an input that is a state is only on its way to the command.
            now = first - offset if self.period or signals.applied is None else signals.applied.value
            start = [is_skipped, 0, -_FAR, 0, x, (now + first - offset) / 2, first - offset, hardest - offset]
            return graph.stop_gradient(graph.call(prediction, graph.concatenate(start))[2])

        as_commanded = peak(command, 0)
        is_late = as_commanded > bound  # and false for NaN
        gained = as_commanded - peak(braking, 1 - is_late)
        share = graph.minimum((as_commanded - bound) / gained, 1)
        filtered = where(is_late * (gained > 0), command + share * (braking - command), command)
        return filtered if self.limits is None else clipped(filtered, self.limits)  # against rounding

    def _prediction(self, state: int, sign: int) -> Routine:
        """The loop that follows one side of one state until it has turned back."""
        if (state, sign) not in self._predictions:
            size = 4 + self.problem.n + 3 * self.problem.m
            one_step = Function.of(partial(self._express_step, state, sign), size)
            self._predictions[state, sign] = Routine(one_step, len(self._schedule), stops_early=True)
        return self._predictions[state, sign]

    def _express_step(self, state: int, sign: int, argument: Expression) -> Expression:
        """On [is done; step's number; peak; last slope; x], then the input: in the hold, after it, and braking."""
        n, m = self.problem.n, self.problem.m
        number, peak, last_slope, x = argument[1], argument[2], argument[3], argument[4 : 4 + n]
        held, commanded, hardest = (argument[4 + n + k * m : 4 + n + (k + 1) * m] for k in range(3))
        row = graph.lookup(self._schedule, number)
        length, last_length, braked_for, is_smooth = (row[k] for k in range(4))

        rates = np.full(m, np.inf) if self.rate_limits is None else self.rate_limits
        travel, wanted = braked_for * np.where(np.isfinite(rates), rates, 0), hardest - commanded
        move = where(np.isfinite(rates), graph.minimum(graph.maximum(wanted, -travel), travel), wanted)
        following = self._express_advance(x, where(braked_for > 0, commanded + move, held), length)

        before, after = sign * x[state], sign * following[state]
        slope = (after - before) / length
        # Where the state has just turned, its peak is near that of the parabola through the last three points.
        bend = (last_slope - slope) / (last_length + length)
        tilt = last_slope - bend * last_length
        between = where(is_smooth * (last_slope > 0) * (slope < 0), before + tilt * tilt / (4 * bend), after)
        peak = graph.maximum(peak, graph.maximum(after, between))
        is_at_hardest = graph.total(abs(wanted - move)) <= 0
        goes_on = 1 - (braked_for > 0) * (slope < 0) * graph.maximum(slope <= last_slope, is_at_hardest)
        is_done = 1 - goes_on * graph.all_finite(following)
        return graph.concatenate([is_done, number + 1, peak, slope, following])

    def _express_advance(self, x: Expression, u: Expression, length: Expression) -> Expression:
        """The state after one step. Both are deviations, and x is in units of its scales."""
        problem, scales = self.problem, self._scales

        def point_at(x: Expression) -> Expression:
            return graph.concatenate([x * scales, u]) + problem.operating_point

        def rate_at(x: Expression) -> Expression:
            return self.plant.express(point_at(x)) / scales

        if problem.model.dt:
            return rate_at(x) - problem.origin.xeq / scales
        jacobian = self.plant.express_jacobian(point_at(x), np.arange(problem.n)).or_zeros()
        return rodas3_step(x, rate_at(x), jacobian * (scales / scales[:, None]), rate_at, length)[0]

    @cached_property
    def _schedule(self) -> Array:
        """A row for each step of a prediction: its length, that of the one before, for how long the input has been
        braking on average, and whether the input is free of a jump between the two steps."""
        hold = self.period or self.lag
        if self.problem.model.dt:
            lengths, count = np.full(_MOST_DISCRETE_STEPS, hold), 1
        else:
            count = min(int(np.ceil(hold / (_WITHIN_HOLD * self.longest_step))), _MOST_WITHIN_HOLD)
            later = np.minimum(hold / count * _GROWTH ** np.arange(1, _MOST_STEPS + 1), self.longest_step)
            lengths = np.append(np.full(count, hold / count), np.maximum(later, hold / count))
        ends = np.cumsum(lengths)
        if self.period:  # The input is a staircase, whose integral is known exactly.
            stairs = np.floor(ends / hold + 1e-9)
            braked_for = np.diff(hold * stairs * (ends - hold * (stairs + 1) / 2), prepend=0) / lengths
        else:
            braked_for = ends - lengths / 2 - hold
        braked_for[:count] = 0
        is_smooth = ~np.isin(np.arange(len(lengths)), [0, count]) & (not self.problem.model.dt)
        return np.column_stack([lengths, np.roll(lengths, 1), braked_for, is_smooth])

    @property
    def _hardest(self) -> Array:
        """The least and the greatest command to brake with."""
        authority = self.authority - self.problem.operating_input + self.command_offset
        return authority if self.limits is None else np.where(np.isfinite(self.limits), self.limits, authority)

    @cached_property
    def _scales(self) -> Array:
        return power_of_two(self.linear.state_scales[: self.problem.n])

    @cached_property
    def _predictions(self) -> dict[tuple[int, int], Routine]:
        return {}
