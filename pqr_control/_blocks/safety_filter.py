"""A predictive safety filter, which keeps the plant's states within bounds with no solver.

Its backup policy brakes: the input moves to the end of its range that slows the state, as fast as its rate allows. For
each bound the filter predicts the state's peak, if the command were held for one step and the backup policy then took
over. While that peak is within the bound, the command passes. If not, it moves towards the backup input now, just far
enough to put the peak on the bound. So the set of states from which the backup policy keeps a bound is invariant.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._algebra.piecewise import hermite
from .._estimation.prediction import rodas3_step
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem import arguments
from .._problem.formula import Formula, checked_formula
from .._problem.polynomial_system import true_state_labels
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .block import Block, Place
from .saturation import clipped, within_reach
from .signals import Signals
from .wrapper import Wrapper

# A prediction's steps grow by this factor, so that each is short beside the time before it. It takes at most so many
# after the hold, or on a discrete plant, whose steps cannot grow, the second number.
_GROWTH, _MOST_STEPS, _MOST_DISCRETE_STEPS = 1.6, 60, 200
_MOST_WITHIN_HOLD = 16
# This share of the predicted rise is added to a peak. It shrinks as the peak nears, and so absorbs the error.
_PEAK_MARGIN = 0.02
# Braking fades out where it takes back less than this share of the overshoot, so that the command has no jump.
_USELESS = 1e-3
_FAR = 1e30  # below any peak, in single precision too
# The places of the scalars that lead the state of a prediction, after whether it is done; and their count.
_NUMBER, _PEAK, _SLOPE, _NSCALARS = 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class SafetyFilter(Wrapper, kind="safety_filter"):
    """Blends the command towards a backup input when a predicted state would cross its bound.

    Arrays are in the true plant's coordinates, and those of two rows have the lower side first.
    """

    plant: Formula  # from [x; u] to ẋ, or to the next x
    bounds: Array  # 2 × n, perhaps infinite
    effects: Array  # n × m: the sign of each input's quickest effect on each state, or 0 for one that does not brake it
    authority: Array  # 2 × m: the range of the backup input, where it has no limit
    longest_step: float  # of a prediction
    lag: float  # what stands for a hold in continuous time
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # scheduled ones, which follow u in `plant`

    place = Place.SAFETY

    @property
    def filtered_states(self) -> Array:
        """For each of the plant's states, whether it has a bound that the filter brakes for."""
        return np.logical_and(np.isfinite(self.bounds).any(axis=0), self.effects.any(axis=1))

    def output(self, z: Expression, signals: Signals) -> Expression:
        command = self.inner.output(z, signals)
        for side, state in zip(*np.nonzero(np.isfinite(self.bounds) & self.effects.any(axis=1))):
            command = self._express_filtered(command, signals, int(state), 2 * int(side) - 1)
        return command

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    def frozen(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    def linear_counterpart(self) -> Block:
        return self.inner

    def notes(self, outputs: list[str]) -> list[str]:
        labels = np.array(true_state_labels(self.problem.model))[self.filtered_states]
        return self.inner.notes(outputs) + [f"with a safety filter for {', '.join(labels)}"] * bool(len(labels))

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        n, m, parameters = problem.n, problem.m, checked_array(data["parameters"], "parameters", None)
        return cls(
            data["inner"],
            checked_formula(data["plant"], "plant", n + m + len(parameters), n),
            checked_array(data["bounds"], "bounds", 2, n, allow_infinite=True),
            checked_array(data["effects"], "effects", n, m),
            checked_array(data["authority"], "authority", 2, m),
            arguments.positive_number(data["longest_step"], "longest_step"),
            arguments.positive_number(data["lag"], "lag"),
            parameters,
        )

    def _express_filtered(self, command: Expression, signals: Signals, state: int, sign: int) -> Expression:
        """The nearest command on the way to the backup input that keeps sign·x[state] within its bound."""
        direction = -sign * self.effects[state]
        lowest, highest = self._backup_range
        backup = where(direction > 0, graph.maximum(command, highest), graph.minimum(command, lowest))
        backup = where(direction != 0, backup, command)
        reachable = within_reach(self, backup, signals)
        bound = sign * (self.bounds[(sign + 1) // 2, state] - self.problem.origin.xeq[state]) / self._scales[state]
        prediction = self._prediction(state, sign)

        def peak(first: Expression, is_skipped: Any) -> Expression:
            x, first = signals.measured / self._scales, first - self.command_offset
            # In continuous time, an input that is a state is only on its way to the command.
            now = first if self.period or signals.applied is None else signals.applied.value
            start = [is_skipped, 0, -_FAR, 0, x, now, first, backup - self.command_offset]
            start.append(self.express_parameters(signals, len(self.parameters)) + self.parameters)
            highest = graph.stop_gradient(graph.call(prediction, graph.concatenate(start))[_PEAK])
            return highest + _PEAK_MARGIN * graph.maximum(highest - sign * x[state], 0)

        as_commanded = peak(command, 0)
        violates_bound = as_commanded > bound  # and false for NaN
        reduction = (as_commanded - peak(reachable, 1 - violates_bound)) / (as_commanded - bound)
        share = graph.minimum(1 / graph.maximum(reduction, 1), reduction / _USELESS)
        filtered = where(violates_bound * (reduction > 0), command + share * (reachable - command), command)
        return filtered if self.limits is None else clipped(filtered, self.limits)  # against rounding

    def _prediction(self, state: int, sign: int) -> Routine:
        """The loop that follows one side of one state until it has turned back."""
        if (state, sign) not in self._predictions:
            size = _NSCALARS + self.problem.n + 3 * self.problem.m + len(self.parameters)
            one_step = Function.of(partial(self._express_step, state, sign), size)
            self._predictions[state, sign] = Routine(one_step, len(self._schedule), stops_early=True)
        return self._predictions[state, sign]

    def _express_step(self, state: int, sign: int, argument: Expression) -> Expression:
        """On [is done; step's number; peak; last slope; x; u now; u as commanded; backup input; parameters]."""
        n, m = self.problem.n, self.problem.m
        number, peak, last_slope = argument[_NUMBER], argument[_PEAK], argument[_SLOPE]
        x, first = argument[_NSCALARS : _NSCALARS + n], _NSCALARS + n
        now, commanded, backup = (argument[first + k * m : first + (k + 1) * m] for k in range(3))
        parameters = argument[first + 3 * m :]
        row = graph.lookup(self._schedule, number)
        length, is_braking, at_start, at_end = (row[k] for k in range(4))

        def input_at(time: Expression) -> Expression:
            rates = np.full(m, np.inf) if self.rate_limits is None else self.rate_limits
            travel = time * np.where(np.isfinite(rates), rates, 0)
            slewed = graph.minimum(graph.maximum(backup, commanded - travel), commanded + travel)
            return where(is_braking, where(np.isfinite(rates), slewed, backup), now + time * (commanded - now))

        first_input, last_input = input_at(at_start), input_at(at_end)
        following = self._express_advance(x, first_input, last_input, parameters, length)
        before, after = sign * x[state], sign * following[state]
        peak = graph.maximum(peak, after)
        if not self.problem.model.dt:
            ends = (x, first_input), (following, last_input)
            rise, fall = (sign * length * self._express_plant(*end, parameters)[state] for end in ends)
            # With no hold, a maximum within the first step would make the command jump as it passes, and chatter.
            has_maximum = (rise > 0) * (fall < 0) * (1 if self.period else is_braking)
            peak = where(has_maximum, graph.maximum(peak, _interior_maximum(before, after, rise, fall)), peak)

        slope, is_at_backup = (after - before) / length, graph.total(abs(backup - last_input)) <= 0
        has_turned = is_braking * (slope < 0) * graph.maximum(slope <= last_slope, is_at_backup)
        is_done = 1 - (1 - has_turned) * graph.all_finite(following)
        return graph.concatenate([is_done, number + 1, peak, slope, following])

    def _express_advance(
        self, x: Expression, first: Expression, last: Expression, parameters: Expression, length: Expression
    ) -> Expression:
        """The state after one step, in which the input moves evenly from `first` to `last`."""
        problem, n = self.problem, self.problem.n
        if problem.model.dt:
            return self._express_plant(x, first, parameters) - problem.origin.xeq / self._scales
        # The share of the step that has passed is one more state, so that the method keeps its order.
        point = graph.concatenate([x * self._scales, first]) + problem.operating_point
        jacobian = self.plant.express_jacobian(graph.concatenate([point, parameters]), np.arange(point.size))
        jacobian = jacobian.or_zeros() * (1 / self._scales[:, None])
        in_share = Matrix(jacobian[:, n:].times(last - first), 1, n)
        columns = Matrix.stacked((jacobian[:, :n] * self._scales).T, in_share)

        def rate_at(moved: Expression) -> Expression:
            u = first + moved[n] * (last - first)
            return graph.concatenate([self._express_plant(moved[:n], u, parameters), 1 / length])

        start = graph.concatenate([x, 0])
        whole = Matrix.stacked(columns.T, np.zeros((1, n + 1)))
        return rodas3_step(start, rate_at(start), whole, rate_at, length)[0][:n]

    def _express_plant(self, x: Expression, u: Expression, parameters: Expression) -> Expression:
        """The plant's right-hand side. x and u are deviations. x and the result are in units of its scales."""
        point = graph.concatenate([x * self._scales, u]) + self.problem.operating_point
        return self.plant.express(graph.concatenate([point, parameters])) / self._scales

    @cached_property
    def _schedule(self) -> Array:
        """A row for each step of a prediction: its length, whether the input is braking, and a time for each end.

        Those times are for how long the input has slewed; or before it brakes, the share of the hold that has passed.
        """
        hold, is_discrete = self.period or self.lag, bool(self.problem.model.dt)
        count = 1 if is_discrete else min(int(np.ceil(hold / self.longest_step)), _MOST_WITHIN_HOLD)
        within_hold = [[hold / count, 0, k / count, (k + 1) / count] for k in range(count)]
        if is_discrete or count > 1:
            stairs = 1 + np.arange(_MOST_DISCRETE_STEPS if is_discrete else _MOST_STEPS) // count
            return np.array(within_hold + [[hold / count, 1, hold * stair, hold * stair] for stair in stairs])
        holds = np.minimum(_GROWTH ** np.arange(1, _MOST_STEPS + 1), self.longest_step / hold)
        if self.period:
            # The input is a staircase. Over whole holds, the line of least squares moves the plant as that does.
            holds = np.floor(holds)
            middles, spans = np.cumsum(holds) - (holds - 1) / 2, holds - 1 / holds
        else:
            middles, spans = np.cumsum(holds) - holds / 2, holds
        braking = np.column_stack([holds, np.ones(len(holds)) / hold, middles - spans / 2, middles + spans / 2])
        return np.vstack([within_hold, hold * braking])

    @property
    def _backup_range(self) -> Array:
        """The least and the greatest backup input."""
        authority = self.authority - self.problem.operating_input + self.command_offset
        return authority if self.limits is None else np.where(np.isfinite(self.limits), self.limits, authority)

    @cached_property
    def _scales(self) -> Array:
        return power_of_two(self.linear.state_scales[: self.problem.n])

    @cached_property
    def _predictions(self) -> dict[tuple[int, int], Routine]:
        return {}


def _interior_maximum(before: Expression, after: Expression, rise: Expression, fall: Expression) -> Expression:
    """The top of the cubic with these values and these slopes, per step, at the ends of a step."""
    s = rise / (rise - fall)
    s = where(s > 0, graph.minimum(s, 1), 0)  # It is so at any maximum. This tells a proof, which may not see that.
    return hermite(before, after - before, rise, fall, s)
