"""A whole controller as formulas: its law, and the observer, set-point and anti-windup around that.

Its own states are first those that the design sees, and then an observer's. What is measured is a deviation from rest.
The command is in the design's coordinates.
"""

from copy import copy

import numpy as np

from .._algebra.arrays import Array
from .._estimation.filters import ContinuousFilter, DiscreteFilter, Filter, SampledFilter
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.integrators import OutputIntegrators
from .._problem.plant import true_state_labels
from .._tracking.set_point import point_sizes
from .._tracking.tracking import Aim
from .antiwindup import express_unwound
from .design import Design
from .guarded import GuardedLaw
from .limited import LimitedLaw
from .set_point_guard import express_guarded_tracking


class Feedback:
    """With a `sample_time`, a continuous design's states move in steps of that length.

    Its `design` is the one given, as it runs under that hold and with that `delay`.
    Each formula takes the `aim` of a design that tracks.
    """

    def __init__(self, design: Design, sample_time: float | None = None, delay: float = 0.0) -> None:
        self._design, self._problem = design, design.problem
        self._sample_time = sample_time or design.problem.sample_time
        self._seen = self._problem.own_states.size
        self.filter, self._delay = self._make_filter(), delay
        self._design = design.under_hold(self._sample_time, delay, self._observer_correction)

    @property
    def design(self) -> Design:
        return self._design

    @property
    def size(self) -> int:
        """The number of its own states."""
        return self._seen + (self._design.observer.size if self._design.observer else 0)

    @property
    def nmeasured(self) -> int:
        return self._design.observer.sensors.size if self._design.observer else self._problem.n

    def with_design(self, design: Design) -> "Feedback":
        """The same for another law behind the same observer, whose filter need not be worked out again."""
        twin = copy(self)
        twin._design = design.under_hold(self._sample_time, self._delay, self._observer_correction)
        return twin

    def express_sensed(self, x: Expression) -> Expression:
        """What is measured when the plant's deviation is x."""
        observer = self._design.observer
        if observer is None:
            return x
        return observer.sensors.express(x + self._problem.origin.xeq) - observer.y_at_rest

    def express_command(self, measured: Expression, own: Expression, aim: Aim | None = None) -> Expression:
        design = self._design
        state = graph.concatenate([self._express_error(measured, own, aim), own[: self._seen]])
        if aim is None:
            command = design.in_deviations().without(LimitedLaw).law.express(state)
        else:
            command = aim.input + self._express_tracking_law(state, aim)
        command = command + design.output_at_rest
        limited = design.layer(LimitedLaw)
        return command if limited is None else limited.express_clipped(command, state)

    def express_update(
        self, measured: Expression, own: Expression, u: Expression, aim: Aim | None = None
    ) -> Expression:
        """The rate of its states; or if they move in steps, their next values."""
        seen, update = own[: self._seen], self._express_seen_rate(measured, own, u, aim)
        if self._sample_time or self._problem.is_discrete:
            update = seen + (self._sample_time or 1.0) * update
        if self.filter is None:
            return update
        of_filter = self.filter.express_update(measured, own[self._seen :], u - self._design.output_at_rest)
        return graph.concatenate([update, of_filter])

    def express_mean_rate(self, measured: Expression, own: Expression, u: Expression) -> Expression:
        """The steady rate that takes its states to their next values in one sample."""
        assert self._sample_time is not None
        change = (self.express_update(measured, own, u) - own)[self._seen :]
        return graph.concatenate([self._express_seen_rate(measured, own, u, None), change / self._sample_time])

    def _make_filter(self) -> Filter | None:
        design, observer = self._design, self._design.observer
        if observer is None:
            return None
        arguments = observer, true_state_labels(self._problem.model), design.linear.amplitudes[: observer.n]
        if self._sample_time is not None:
            input_sizes = point_sizes(self._problem, design.linear)[observer.n :]
            return SampledFilter(*arguments, self._sample_time, input_sizes)
        return DiscreteFilter(*arguments) if self._problem.is_discrete else ContinuousFilter(*arguments)

    def _observer_correction(self) -> Array | None:
        """The Jacobian, at the equilibrium, of the estimate that the law takes in the plant's state at that sample."""
        if self.filter is None:
            return None
        n, own = self._problem.n, graph.constant(np.zeros(self.size))
        return Function.of(lambda x: self._express_error(self.express_sensed(x), own, None), n).jacobian(np.zeros(n))

    def _express_error(self, measured: Expression, own: Expression, aim: Aim | None) -> Expression:
        """How far the plant's state, or its estimate, is from where it should be."""
        x = measured if self.filter is None else self.filter.express_estimate(measured, own[self._seen :])
        return x if aim is None else x - aim.state

    def _express_tracking_law(self, state: Expression, aim: Aim) -> Expression:
        tracking, guard = self._design.tracking, self._design.layer(GuardedLaw)
        assert tracking is not None
        if guard is None or self._design.degree == 1:
            return tracking.express_law(state, aim)
        return express_guarded_tracking(guard, tracking, state, aim, self._observer_correction)

    def _express_seen_rate(self, measured: Expression, own: Expression, u: Expression, aim: Aim | None) -> Expression:
        """The rate of the states that the design sees; on a discrete plant, their change over a step."""
        if not self._seen:
            return graph.constant([])
        tracking, problem = self._design.tracking, self._problem
        integrators = problem.own_states if tracking is None else tracking.integrators(problem)
        error = self._express_error(measured, own, aim)
        if self.filter is not None:  # An estimate is biased under a load, and a measurement is not.
            from_aim = measured if aim is None else measured - self.express_sensed(aim.state)
            error = self.filter.inversion.express_first_order(error, from_aim)
        if isinstance(integrators, OutputIntegrators):
            x = self._express_error(measured, own, None)
            miss = integrators.express_outputs(x if self.filter is None else self.filter.inversion.express(x, measured))
            rate = integrators.express_from_errors(error, miss if aim is None else miss - aim.set_point[: miss.size])
        else:
            rate = integrators.express_rate(error, own[: self._seen])
        # One bad reading must not spoil the states for ever, so they wait for a good one.
        rate = self._express_unwound(rate, u, aim)
        return graph.where(graph.all_finite(error) * graph.all_finite(rate), rate, 0)

    def express_integrator_rate(self, error: Expression, integrators: Expression, u: Expression) -> Expression:
        """The integrators' rate for this error in the plant's state, less what anti-windup takes off under u."""
        return self._express_unwound(self._problem.own_states.express_rate(error, integrators), u, None)

    def _express_unwound(self, rate: Expression, u: Expression, aim: Aim | None) -> Expression:
        design, limits = self._design, self._design.in_deviations().limits
        if not design.antiwindup or limits is None:
            return rate
        u = u - design.output_at_rest
        if aim is not None:
            u = _as_from_operating_point(u, aim.input, limits)
        weights = 1 / (np.abs(design.linear.K) @ design.linear.amplitudes + np.finfo(float).tiny)
        return express_unwound(rate, u, limits, -design.linear.K[:, self._problem.n :], weights)


def _as_from_operating_point(u: Expression, equilibrium: Expression, limits: Array) -> Expression:
    """The input that is the same share of the way to a limit from the operating point as u is from `equilibrium`.

    Anti-windup fades in over the last part of that way, which for a tracker starts at the set-point's own input.
    """
    lower, upper = np.where(np.isfinite(limits), limits, 0)
    limit = graph.where(u > equilibrium, upper, lower)
    is_between = (u - equilibrium) * (limit - u) > 0
    return graph.where(is_between * limit, (u - equilibrium) / (limit - equilibrium) * limit, u)
