"""An observer's equations: in continuous time, on a discrete plant, and on samples of a continuous one.

Its states are x̂ − xeq, and then for the extended Kalman filter the upper triangle of P − P∞, with each entry divided
by the steady standard deviations. Within, states and measurements are in units near their standard deviations,
so that single precision holds them whatever the plant's units.
"""

from abc import ABC, abstractmethod
from itertools import product
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.angles import TURN
from .._problem.formula import Formula
from .._problem.polynomial_system import true_state_labels
from .._problem.scales import signal_scales
from .._runtime.locks import cached_property
from .given_gain import require_stable, sampled_gain
from .inversion import SensorInversion
from .observer import KALMAN, Observer
from .prediction import Predictor, count_substeps, transition
from .projection import Projection, Tangent, projection_onto
from .readings import express_imputed, express_read_covariance, is_correlated
from .steady import SteadyFilter, discretized, steady_filter

# The leading digits of 2π, whose small multiples are exact in single precision.
_ROUGH_TURN = 6.28125


class Linearised(NamedTuple):
    """The filter's problem at one point. With samples, A is the transition from one to the next."""

    A: Array
    H: Array
    QN: Array
    RN: Array
    tangent: Tangent

    @property
    def on_tangent(self) -> tuple[Array, Array]:
        """A and H in the free states."""
        return self.tangent.coordinates @ self.A @ self.tangent.basis, self.H @ self.tangent.basis


class Filter(ABC):
    """Arguments are deviations from the operating point. `felt` is the input that the reading y was taken under."""

    is_stepped: bool
    _edge = 0.0  # see `_continued`

    def __init__(self, observer: Observer) -> None:
        self._observer, self._count = observer, len(observer.estimated)
        self._plant, self._sensors, self._surface = observer.models()
        self._is_kalman = observer.gain == KALMAN
        self._placed = np.eye(observer.n)[:, observer.estimated]
        self._yeq, self._scales = observer.yeq, observer.linear.state_scales[observer.estimated]

        tuned = self._linearised(observer.tuned_at)
        self._at_equilibrium = self._linearised(observer.equilibrium)._replace(QN=tuned.QN)
        if observer.L is None:
            self._steady = self._kalman_filter(self._at_equilibrium if self._is_kalman else tuned)
        else:
            self._steady = SteadyFilter(0 * tuned.QN, self._given_gain(observer.L, tuned))
        self._deviations = _filled(np.sqrt(np.abs(np.diag(self._steady.covariance))), self._scales)
        self._sizes, self._y_sizes = power_of_two(self._deviations), power_of_two(np.sqrt(np.diag(tuned.RN)))

        sizes, y_sizes = self._sizes[:, None], self._y_sizes[:, None]
        self._QN, self._RN = tuned.QN / sizes / sizes.T, tuned.RN / y_sizes / y_sizes.T
        self._steady_P = self._steady.covariance / sizes / sizes.T
        self._gain = self._steady.gain / sizes * y_sizes.T
        self._H = tuned.H
        self._projection = projection_onto(self._surface, observer.equilibrium[: observer.n], self._sizes)
        self.inversion = SensorInversion(observer, self._sensors, self._surface, tuned.H, tuned.RN)

    @property
    def state_sizes(self) -> Array:
        """Typical of its own states."""
        return np.concatenate([self._deviations, np.ones(self._observer.size - self._count)])

    @property
    def magnitudes(self) -> Array:
        """For each of its states, the size of the numbers from which it is the difference. They set its rounding."""
        observer = self._observer
        of_states = np.abs(observer.equilibrium[: observer.n]) + np.abs(self.inversion.right_inverse) @ np.abs(
            self._yeq
        )
        return np.concatenate([of_states[observer.estimated], np.ones(observer.size - self._count)])

    @property
    def poles(self) -> Array:
        """The poles of the estimation error at the equilibrium, along any surface."""
        sizes = self._sizes[self._at_equilibrium.tangent.free]
        error = self._error_matrix(self._at_equilibrium, self._steady.gain)
        return np.sort_complex(np.linalg.eigvals(error * sizes / sizes[:, None]))

    @property
    def correction(self) -> Array:
        """LH at the operating point, over all of the plant's states."""
        return self._placed @ self._steady.gain @ self._at_equilibrium.H @ self._placed.T

    def states_at(self, other: "Filter") -> Array:
        """The steady states of this filter at the equilibrium of `other`, which is the same filter about another."""
        observer = self._observer
        estimate = (other._observer.equilibrium - observer.equilibrium)[observer.estimated]
        if not self._is_kalman:
            return estimate
        change = (other._steady.covariance - self._steady.covariance) / np.outer(self._deviations, self._deviations)
        return np.append(estimate, change[np.triu_indices(self._count)])

    def express_start(self, y: Expression, x: Expression, u: Expression) -> Expression:
        """Its first states: the equilibrium x of the input u, moved to agree with y, and the steady covariance."""
        estimate = self.inversion.express(x, y, u, is_far=True)
        estimate = graph.where(graph.all_finite(estimate), estimate, x)[self._observer.estimated]
        return graph.concatenate([estimate, np.zeros(self._observer.size - self._count)])

    def express_estimate(self, y: Expression, states: Expression, felt: Expression) -> Expression:
        """x̂, with zeros for the states that are not estimated."""
        return self._among_all(states[: self._count])

    @abstractmethod
    def express_update(self, y: Expression, states: Expression, u: Expression, felt: Expression) -> Expression:
        """The rate of its states, or their next values."""

    def express_error_parts(self, deviation: Expression) -> tuple[Matrix, Matrix]:
        """A and LH at a deviation [x; u], for the constant gain L, in the filter's units."""
        estimate, u = deviation[self._observer.estimated] / self._sizes, deviation[self._observer.n :]
        _, A = self._dynamics(estimate, u)
        _, H = self._compared(graph.constant(0 * self._yeq), estimate, u)
        if self._surface is None:
            return A, self._gain @ H
        # Across the surface the error is drawn back, whatever the gain.
        along = self._projection.jacobian(estimate, Matrix.of(np.eye(self._count)))
        return along @ A @ along - (np.eye(self._count) - along) * self._transverse_rate, along @ self._gain @ H @ along

    @property
    @abstractmethod
    def _transverse_rate(self) -> float:
        """The rate at which an error across the surface decays. A discrete plant's is gone in one step, and has 0."""

    def _linearised(self, point: Array) -> Linearised:
        observer, estimated = self._observer, self._observer.estimated
        A = _checked_finite(self._plant.jacobian(point)[np.ix_(estimated, estimated)])
        H = _checked_finite(self._sensors.jacobian(point)[:, estimated])
        QN, RN = observer.QN, observer.RN
        if QN is None or RN is None:  # A given gain knows of no noise, so each sensor counts by its typical reading.
            typical = np.linalg.norm(H * self._scales, axis=1)
            QN, RN = 0 * A, np.diag(np.where(typical > 0, typical, 1) ** 2)
        return Linearised(A, H, QN, RN, Tangent.at(self._surface, point[estimated]))

    def _kalman_filter(self, problem: Linearised) -> SteadyFilter:
        """The steady filter of the free states, in terms of all."""
        free, basis, coordinates = problem.tangent
        labels = true_state_labels(self._observer.problem.model)
        names = [labels[state] for state in self._observer.estimated[free]]
        QN = coordinates @ problem.QN @ coordinates.T
        P, gain = steady_filter(*problem.on_tangent, (QN + QN.T) / 2, problem.RN, self.is_stepped, names)
        return SteadyFilter(basis @ P @ basis.T, basis @ gain)

    def _given_gain(self, L: Array, problem: Linearised) -> Array:
        """The gain that it applies for the user's L, which is refused unless the error dies out."""
        require_stable(self._error_matrix(problem, L), self.is_stepped)
        return L

    def _error_matrix(self, problem: Linearised, gain: Array) -> Array:
        """The dynamics of the error in the free states."""
        A, H = problem.on_tangent
        return A - problem.tangent.coordinates @ gain @ H

    def _among_all(self, estimate: Expression) -> Expression:
        return estimate if self._count == self._observer.n else self._placed @ estimate

    def _unpacked(self, states: Expression) -> tuple[Expression, Matrix | None]:
        """The estimate and the covariance, in the filter's own units."""
        estimate = states[: self._count] / self._sizes
        if not self._is_kalman:
            return estimate, None
        return estimate, Matrix.symmetric(states[self._count :] * self._covariance_units, self._count) + self._steady_P

    def _packed(self, estimate: Expression, covariance: Matrix | None) -> Expression:
        """The inverse of `_unpacked`, for a covariance that is already a difference."""
        if covariance is None:
            return estimate * self._sizes
        return graph.concatenate([estimate * self._sizes, covariance.triangle / self._covariance_units])

    @cached_property
    def _covariance_units(self) -> Array:
        ratios = self._deviations / self._sizes
        return np.outer(ratios, ratios)[np.triu_indices(self._count)]

    def _true_state(self, estimate: Expression) -> Expression:
        return self._among_all(estimate * self._sizes) + self._observer.equilibrium[: self._observer.n]

    def _dynamics(self, estimate: Expression, u: Expression) -> tuple[Expression, Matrix]:
        """The plant's update in the filter's units, and its derivative in the estimate."""
        observer, estimated = self._observer, self._observer.estimated
        point = graph.concatenate([self._true_state(estimate), u + observer.equilibrium[observer.n :]])
        rate, jacobian = _continued(self._plant, point, observer.equilibrium, estimated, self._edge)
        rate = rate[estimated] - self._update_at_equilibrium
        return rate / self._sizes, jacobian[estimated] * (self._sizes / self._sizes[:, None])

    @property
    def _update_at_equilibrium(self) -> Array | float:
        return 0.0

    def _compared(self, y: Expression, estimate: Expression, felt: Expression) -> tuple[Expression, Matrix]:
        """The innovation, and the sensors' Jacobian. Both are zero for a sensor whose reading is not finite."""
        observer, sensors, is_read = self._observer, self._sensors, graph.apply("is_finite", y)
        point = graph.concatenate([self._true_state(estimate), felt + observer.equilibrium[observer.n :]])
        argument, at_equilibrium = sensors.argument(point), sensors.argument_at(observer.equilibrium)
        expected, jacobian = _continued(sensors.formula, argument, at_equilibrium, observer.estimated, self._edge)
        innovation = sensors.express_short_way(y - (expected - self._yeq)) / self._y_sizes
        return graph.where(is_read, innovation, 0), (jacobian * (self._sizes / self._y_sizes[:, None])).in_rows(is_read)


class ContinuousFilter(Filter):
    """x̂' = f(x̂, u) + L(y − h(x̂, u)), where L = PHᵀRN⁻¹ and P' = AP + PAᵀ + QN − LHP, or L is constant.

    With invariants, H, QN and the correction are projected on the tangent space, and x̂ and P are drawn back to it.
    """

    is_stepped = False
    _edge = 1e-3

    def express_update(self, y: Expression, states: Expression, u: Expression, felt: Expression) -> Expression:
        projection, (estimate, P) = self._projection, self._unpacked(states)
        rate, A = self._dynamics(estimate, u)
        innovation, H = self._compared(y, estimate, felt)
        if isinstance(projection, Projection):
            rate = rate + self._transverse_rate * projection.newton_step(estimate)
        if P is None:
            correction = self._gain @ express_imputed(innovation, y, self._RN)
            return self._packed(rate + projection.move(estimate, correction), None)
        seen, spread = projection.jacobian(estimate, H) @ P, A @ P
        if is_correlated(self._RN):
            gain = express_read_covariance(self._RN, y).solve(seen).T
        else:
            gain = seen.T @ np.linalg.inv(self._RN)
        of_P = spread + spread.T + projection.covariance(estimate, Matrix.of(self._QN)) - gain @ seen
        if isinstance(projection, Projection):
            of_P = of_P + (projection.covariance(estimate, P) - P) * (2 * self._transverse_rate)
        return self._packed(rate + projection.move(estimate, gain.times(innovation)), of_P)

    @property
    def _transverse_rate(self) -> float:
        """Quicker than the error along the surface, and than any mode of the plant that grows."""
        growth = np.linalg.eigvals(self._at_equilibrium.A).real.max()
        return float(np.abs(self.poles).max() + max(growth, 0))


class DiscreteFilter(Filter):
    """Correct by y, then predict. The law takes the estimate from before y, as in LQG built from ``dlqe``."""

    is_stepped = True

    def express_update(self, y: Expression, states: Expression, u: Expression, felt: Expression) -> Expression:
        estimate, P = self._stepped(y, states, u, felt)
        updated = self._packed(estimate, P)
        if len(self._observer.problem.angles):
            periods = np.pad(self._observer.problem.periods[self._observer.estimated], (0, updated.size - self._count))
            updated = _within_a_turn(updated, periods > 0)
        # An estimate that has overflowed starts afresh and is not lost for ever.
        return graph.where(graph.all_finite(updated), updated, 0)

    def _stepped(
        self, y: Expression, states: Expression, u: Expression, felt: Expression
    ) -> tuple[Expression, Matrix | None]:
        """The next estimate, and P − P∞."""
        estimate, P = self._corrected(y, states, felt)
        following, A = self._predicted(estimate, u)
        following = self._projection.nearest(following)
        if P is None:
            return following, None
        assert A is not None
        P = A @ self._projection.covariance(estimate, P) @ A.T + self._QN
        return following, self._projection.covariance(following, P) - self._steady_P

    def _corrected(self, y: Expression, states: Expression, felt: Expression) -> tuple[Expression, Matrix | None]:
        projection, (estimate, P) = self._projection, self._unpacked(states)
        innovation, H = self._compared(y, estimate, felt)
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
        self, y: Expression, states: Expression, u: Expression, felt: Expression
    ) -> tuple[Expression, Matrix | None]:
        estimate, _ = self._unpacked(states)
        following, correction = self._dynamics(estimate, u)[0], self._gain @ self._compared(y, estimate, felt)[0]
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
        As = [_checked_finite(jacobian[:, estimated]) for jacobian in jacobians]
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

    def express_estimate(self, y: Expression, states: Expression, felt: Expression) -> Expression:
        return self._among_all(self._corrected(y, states, felt)[0] * self._sizes)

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


def filter_of(observer: Observer, sample_time: float | None) -> Filter:
    """The observer's equations: on samples if there is a `sample_time`, and otherwise in the plant's own timebase."""
    if sample_time not in observer.filters:
        discrete = DiscreteFilter if observer.L is None else PredictorFilter
        unsampled = discrete if observer.problem.model.dt else ContinuousFilter
        observer.filters[sample_time] = SampledFilter(observer, sample_time) if sample_time else unsampled(observer)
    return observer.filters[sample_time]


def _within_a_turn(states: Expression, is_angle: Array) -> Expression:
    """The states, less the whole turns of any angle that has gone beyond one.

    They are taken off in two parts, so that a compensated sum loses nothing to the rounding of 2π.
    """
    turns = graph.where((abs(states) > TURN) * is_angle, graph.apply("floor", states / TURN + 0.5), 0)
    return states - _ROUGH_TURN * turns - (TURN - _ROUGH_TURN) * turns


def _checked_finite(jacobian: Array) -> Array:
    if not np.isfinite(jacobian).all():
        raise ValueError("the plant and outputs must have finite Jacobians at the operating point")
    return jacobian


def _continued(
    formula: Formula, point: Expression, equilibrium: Array, columns: Array, edge: float
) -> tuple[Expression, Matrix]:
    """A formula and its Jacobian. Where an estimate has left its domain, the equilibrium's linearisation stands in.

    For the Jacobian it does so in the last share `edge` of the way out, too. That of a root grows without bound there,
    and would trap a continuous covariance.
    """
    value, jacobian = formula.express(point), formula.express_jacobian(point, columns)
    at_equilibrium = np.nan_to_num(formula.jacobian(equilibrium), posinf=0, neginf=0)
    is_known = graph.apply("is_finite", value)
    value = graph.where(is_known, value, at_equilibrium @ (point - equilibrium) + formula(equilibrium))
    if edge:
        further = point + edge * np.isin(np.arange(point.size), columns) * (point - equilibrium)
        is_known = is_known * graph.apply("is_finite", formula.express(further))
    return value, jacobian.or_zeros().in_rows(is_known) + Matrix.of(at_equilibrium[:, columns]).in_rows(1 - is_known)


def _filled(deviations: Array, state_scales: Array) -> Array:
    """A state that no noise reaches has no deviation of its own, and gets one that costs as much as the others'."""
    in_scales = (deviations / state_scales).max() or 1.0
    return np.where(deviations > 1e-9 * in_scales * state_scales, deviations, in_scales * state_scales)
