"""An observer's equations on a discrete plant, and on samples of a continuous one."""

from itertools import product

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.angles import TURN
from .._problem.scales import signal_scales
from .base_filter import Filter, Linearised, checked_finite
from .given_gain import require_stable, sampled_gain
from .observer import Observer
from .prediction import Predictor, count_substeps, transition
from .readings import express_imputed, express_read_covariance
from .steady import discretized

# The leading digits of 2π, whose small multiples are exact in single precision.
_ROUGH_TURN = 6.28125


class DiscreteFilter(Filter):
    """Correct by y, then predict. The law takes the estimate from before y, as in LQG built from ``dlqe``."""

    is_stepped = True

    def express_update(self, y: Expression, states: Expression, u: Expression, u_sensed: Expression) -> Expression:
        estimate, P = self._stepped(y, states, u, u_sensed)
        updated = self._packed(estimate, P)
        if len(self._observer.problem.angles):
            periods = np.pad(self._observer.problem.periods[self._observer.estimated], (0, updated.size - self._count))
            updated = _within_a_turn(updated, periods > 0)
        # An estimate that has overflowed starts afresh and is not lost for ever.
        return graph.where(graph.all_finite(updated), updated, 0)

    def _stepped(
        self, y: Expression, states: Expression, u: Expression, u_sensed: Expression
    ) -> tuple[Expression, Matrix | None]:
        """The next estimate, and P − P∞."""
        estimate, P = self._corrected(y, states, u_sensed)
        following, A = self._predicted(estimate, u)
        following = self._projection.nearest(following)
        if P is None:
            return following, None
        assert A is not None
        P = A @ self._projection.covariance(estimate, P) @ A.T + self._QN
        return following, self._projection.covariance(following, P) - self._steady_P

    def _corrected(self, y: Expression, states: Expression, u_sensed: Expression) -> tuple[Expression, Matrix | None]:
        projection, (estimate, P) = self._projection, self._unpacked(states)
        innovation, H = self._compared(y, estimate, u_sensed)
        if P is None:
            correction = self._gain @ express_imputed(innovation, y, self._innovation_covariance)
            return projection.nearest(estimate + projection.move(estimate, correction)), None
        P = projection.covariance(estimate, P)  # It starts as that of the operating point, wherever the estimate is.
        seen = H @ P
        gain = (seen @ H.T + express_read_covariance(self._RN, y)).solve(seen).T
        # Joseph's form keeps the covariance positive under rounding.
        left = np.eye(self._count) - gain @ H
        return projection.nearest(estimate + gain.times(innovation)), left @ P @ left.T + gain @ self._RN @ gain.T

    @property
    def _innovation_covariance(self) -> Array:
        """HP∞Hᵀ + RN, in the filter's units."""
        H = self._H * self._sizes / self._y_sizes[:, None]
        return H @ self._steady_P @ H.T + self._RN

    def _predicted(self, estimate: Expression, u: Expression) -> tuple[Expression, Matrix | None]:
        return self._dynamics(estimate, u)

    def _error_matrix(self, problem: Linearised, gain: Array) -> Array:
        A, H = problem.on_tangent
        return A - A @ problem.tangent.coordinates @ gain @ H

    @property
    def _transverse_rate(self) -> float:
        return 0.0

    @property
    def _update_at_equilibrium(self) -> Array | float:
        return self._observer.equilibrium[self._observer.estimated]


class PredictorFilter(DiscreteFilter):
    """x̂⁺ = f(x̂, u) + L(y − h(x̂, u)), for a given gain on a discrete plant, whose A need not have an inverse."""

    def express_error_parts(self, deviation: Expression) -> tuple[Matrix, Matrix]:
        """A − LH, and zero, since nothing is corrected before the step."""
        A, correction = super().express_error_parts(deviation)
        return A - correction, Matrix.of(np.zeros((self._count, self._count)))

    def _stepped(
        self, y: Expression, states: Expression, u: Expression, u_sensed: Expression
    ) -> tuple[Expression, Matrix | None]:
        estimate, _ = self._unpacked(states)
        following, correction = self._dynamics(estimate, u)[0], self._gain @ self._compared(y, estimate, u_sensed)[0]
        return self._projection.nearest(following + self._projection.move(following, correction)), None

    def _error_matrix(self, problem: Linearised, gain: Array) -> Array:
        return Filter._error_matrix(self, problem, gain)


class SampledFilter(DiscreteFilter):
    """QN and RN are intensities, as in continuous time. The law takes the estimate once y has corrected it."""

    def __init__(self, observer: Observer, period: float) -> None:
        estimated, m = observer.estimated, observer.problem.m
        state_scales, input_sizes = np.split(signal_scales(observer.problem, observer.linear), [observer.n])
        self._period, self._scales = period, state_scales[estimated]
        # With a schedule, the steps must be short enough at each corner of its range too.
        corners = product(*observer.parameter_range.T) if len(observer.parameters) else []
        points = [observer.tuned_at, *(np.append(observer.tuned_at[: observer.n + m], each) for each in corners)]
        jacobians = [observer.plant.jacobian(point)[estimated] for point in points]
        As = [checked_finite(jacobian[:, estimated]) for jacobian in jacobians]
        Bs = [np.nan_to_num(jacobian[:, observer.n :][:, :m], posinf=0, neginf=0) for jacobian in jacobians]

        # The law needs an accurate prediction on the design's scales, for the held input as well as for the state.
        held = [np.block([[A, B], [np.zeros((m, len(A) + m))]]) for A, B in zip(As, Bs)]
        self._substeps = max(count_substeps(each, period, np.append(self._scales, input_sizes)) for each in held)
        super().__init__(observer)
        # The gain needs one on the scales of the estimation error, which are known only now.
        if (substeps := max(count_substeps(A, period, self._deviations) for A in As)) > self._substeps:
            self._substeps = substeps
            super().__init__(observer)
        ninputs = m + len(observer.parameters)
        self._predictor = Predictor(self._dynamics, self._count, ninputs, period, self._substeps, self._is_kalman)

    def express_estimate(self, y: Expression, states: Expression, u_sensed: Expression) -> Expression:
        return self._among_all(self._corrected(y, states, u_sensed)[0] * self._sizes)

    def _linearised(self, point: Array) -> Linearised:
        A, H, QN, RN, tangent = super()._linearised(point)
        step = transition(A, self._period, self._substeps, self._scales)
        # The noise keeps its part across the surface, which is along it at another point.
        noise = discretized(tangent.projector @ A @ tangent.projector, QN, self._period)[1]
        return Linearised(step, H, noise, RN / self._period, tangent)

    def _given_gain(self, L: Array, problem: Linearised) -> Array:
        continuous, tangent = super()._linearised(self._observer.tuned_at), problem.tangent
        error = Filter._error_matrix(self, continuous, L)
        require_stable(error, is_discrete=False)
        (A, H), scales = continuous.on_tangent, self._scales[tangent.free, None]
        gain = scales * sampled_gain(
            A * scales.T / scales, H * scales.T, tangent.coordinates @ L / scales, self._period
        )
        # Its part across the surface acts only at other points. That is summed over a sample as the fastest pole is.
        rate = np.abs(np.linalg.eigvals(error)).max()
        gain = tangent.basis @ gain - np.expm1(-rate * self._period) / rate * (L - tangent.projector @ L)
        require_stable(self._error_matrix(problem, gain), True, self._period)
        return gain

    @property
    def _transverse_rate(self) -> float:
        return 1 / self._period

    def _predicted(self, estimate: Expression, u: Expression) -> tuple[Expression, Matrix | None]:
        return self._predictor.express(estimate, u)

    @property
    def _update_at_equilibrium(self) -> Array | float:
        return 0.0


def _within_a_turn(states: Expression, is_angle: Array) -> Expression:
    """The states, less the whole turns of any angle that has gone beyond one.

    They are taken off in two parts, so that a compensated sum loses nothing to the rounding of 2π.
    """
    turns = graph.where((abs(states) > TURN) * is_angle, graph.apply("floor", states / TURN + 0.5), 0)
    return states - _ROUGH_TURN * turns - (TURN - _ROUGH_TURN) * turns
