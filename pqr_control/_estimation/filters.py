"""An observer's equations: in continuous time, on a discrete plant, and on samples of a continuous one.

Its states are x̂ − xeq, and then for the extended Kalman filter the upper triangle of P − P∞, with each entry divided
by the steady standard deviations. Within, states and measurements are in units near their standard deviations,
so that single precision holds them whatever the plant's units.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.formula import Formula
from .._problem.polynomial_system import true_state_labels
from .._problem.scales import signal_scales
from .._runtime.locks import cached_property
from .inversion import SensorInversion
from .observer import KALMAN, Observer
from .prediction import Predictor, count_substeps, transition
from .readings import express_imputed, express_read_covariance, is_correlated
from .steady import SteadyFilter, discretized, steady_filter


class Linearised(NamedTuple):
    """The filter's problem at one point. With samples, A is the transition from one to the next."""

    A: Array
    H: Array
    QN: Array
    RN: Array


class Filter(ABC):
    """Arguments are deviations from the operating point."""

    is_stepped: bool
    _edge = 0.0  # see `_continued`

    def __init__(self, observer: Observer) -> None:
        labels, state_scales = true_state_labels(observer.problem.model), observer.linear.state_scales[: observer.n]
        self._observer, self._count = observer, len(observer.estimated)
        self._plant, self._sensors = observer.models()
        self._is_kalman = observer.gain == KALMAN
        self._placed = np.eye(observer.n)[:, observer.estimated]
        self._yeq = observer.yeq

        tuned, names = self._linearised(observer.tuned_at), [labels[state] for state in observer.estimated]
        self._at_equilibrium = self._linearised(observer.equilibrium)._replace(QN=tuned.QN)
        self._steady: SteadyFilter = steady_filter(
            *(self._at_equilibrium if self._is_kalman else tuned), self.is_stepped, names
        )
        self._deviations = _filled(np.sqrt(np.abs(np.diag(self._steady.covariance))), state_scales[observer.estimated])
        self._sizes, self._y_sizes = power_of_two(self._deviations), power_of_two(np.sqrt(np.diag(tuned.RN)))

        sizes, y_sizes = self._sizes[:, None], self._y_sizes[:, None]
        self._QN, self._RN = tuned.QN / sizes / sizes.T, tuned.RN / y_sizes / y_sizes.T
        self._steady_P = self._steady.covariance / sizes / sizes.T
        self._gain = self._steady.gain / sizes * y_sizes.T
        self._H = tuned.H
        self.inversion = SensorInversion(self._sensors, observer, tuned.H, state_scales)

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
        """The poles of the estimation error at the equilibrium."""
        A, H, gain = self._at_equilibrium.A, self._at_equilibrium.H, self._steady.gain
        error = A - A @ gain @ H if self.is_stepped else A - gain @ H
        return np.sort_complex(np.linalg.eigvals(error * self._sizes / self._sizes[:, None]))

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

    def express_estimate(self, y: Expression, states: Expression) -> Expression:
        """x̂, with zeros for the states that are not estimated."""
        return self._among_all(states[: self._count])

    @abstractmethod
    def express_update(self, y: Expression, states: Expression, u: Expression) -> Expression:
        """The rate of its states, or their next values."""

    def express_error_parts(self, deviation: Expression) -> tuple[Matrix, Matrix]:
        """A and LH at a deviation [x; u], for the constant gain L, in the filter's units."""
        estimate = deviation[self._observer.estimated] / self._sizes
        _, A = self._dynamics(estimate, deviation[self._observer.n :])
        _, H = self._compared(graph.constant(0 * self._yeq), estimate)
        return A, self._gain @ H

    def _linearised(self, point: Array) -> Linearised:
        estimated = self._observer.estimated
        A = self._plant.jacobian(point)[np.ix_(estimated, estimated)]
        H = self._sensors.jacobian(point[: self._observer.n])[:, estimated]
        return Linearised(_checked_finite(A), _checked_finite(H), self._observer.QN, self._observer.RN)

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

    def _compared(self, y: Expression, estimate: Expression) -> tuple[Expression, Matrix]:
        """The innovation, and the sensors' Jacobian. Both are zero for a sensor whose reading is not finite."""
        x, is_read = self._true_state(estimate), graph.apply("is_finite", y)
        expected, jacobian = _continued(
            self._sensors, x, self._observer.equilibrium[: x.size], self._observer.estimated, self._edge
        )
        innovation = (y - (expected - self._yeq)) / self._y_sizes
        return graph.where(is_read, innovation, 0), (jacobian * (self._sizes / self._y_sizes[:, None])).in_rows(is_read)


class ContinuousFilter(Filter):
    """x̂' = f(x̂, u) + L(y − h(x̂)), where L = PHᵀRN⁻¹ and P' = AP + PAᵀ + QN − LHP, or L is constant."""

    is_stepped = False
    _edge = 1e-3

    def express_update(self, y: Expression, states: Expression, u: Expression) -> Expression:
        estimate, P = self._unpacked(states)
        rate, A = self._dynamics(estimate, u)
        innovation, H = self._compared(y, estimate)
        if P is None:
            return self._packed(rate + self._gain @ express_imputed(innovation, y, self._RN), None)
        seen, spread = H @ P, A @ P
        if is_correlated(self._RN):
            gain = express_read_covariance(self._RN, y).solve(seen).T
        else:
            gain = seen.T @ np.linalg.inv(self._RN)
        return self._packed(rate + gain.times(innovation), spread + spread.T + self._QN - gain @ seen)


class DiscreteFilter(Filter):
    """Correct by y, then predict. The law takes the estimate from before y, as in LQG built from ``dlqe``."""

    is_stepped = True

    def express_update(self, y: Expression, states: Expression, u: Expression) -> Expression:
        estimate, P = self._corrected(y, states)
        following, A = self._predicted(estimate, u)
        if P is not None:
            assert A is not None
            P = A @ P @ A.T + (self._QN - self._steady_P)
        updated = self._packed(following, P)
        # An estimate that has overflowed starts afresh and is not lost for ever.
        return graph.where(graph.all_finite(updated), updated, 0)

    def _corrected(self, y: Expression, states: Expression) -> tuple[Expression, Matrix | None]:
        estimate, P = self._unpacked(states)
        innovation, H = self._compared(y, estimate)
        if P is None:
            return estimate + self._gain @ express_imputed(innovation, y, self._innovation_covariance), None
        seen = H @ P
        gain = (seen @ H.T + express_read_covariance(self._RN, y)).solve(seen).T
        # Joseph's form keeps the covariance positive under rounding.
        left = np.eye(self._count) - gain @ H
        return estimate + gain.times(innovation), left @ P @ left.T + gain @ self._RN @ gain.T

    @property
    def _innovation_covariance(self) -> Array:
        """HP∞Hᵀ + RN, in the filter's units."""
        H = self._H * self._sizes / self._y_sizes[:, None]
        return H @ self._steady_P @ H.T + self._RN

    def _predicted(self, estimate: Expression, u: Expression) -> tuple[Expression, Matrix | None]:
        return self._dynamics(estimate, u)

    @property
    def _update_at_equilibrium(self) -> Array | float:
        return self._observer.equilibrium[self._observer.estimated]


class SampledFilter(DiscreteFilter):
    """QN and RN are intensities, as in continuous time. The law takes the estimate once y has corrected it."""

    def __init__(self, observer: Observer, period: float) -> None:
        estimated, m = observer.estimated, observer.problem.m
        state_scales, input_sizes = np.split(signal_scales(observer.problem, observer.linear), [observer.n])
        self._period, self._scales = period, state_scales[estimated]
        jacobian = observer.plant.jacobian(observer.tuned_at)[estimated]
        A, B = _checked_finite(jacobian[:, estimated]), np.nan_to_num(jacobian[:, observer.n :], posinf=0, neginf=0)

        # The law needs an accurate prediction on the design's scales, for the held input as well as for the state.
        held = np.block([[A, B], [np.zeros((m, len(A) + m))]])
        self._substeps = count_substeps(held, period, np.append(self._scales, input_sizes))
        super().__init__(observer)
        # The gain needs one on the scales of the estimation error, which are known only now.
        if (substeps := count_substeps(A, period, self._deviations)) > self._substeps:
            self._substeps = substeps
            super().__init__(observer)
        self._predictor = Predictor(self._dynamics, self._count, m, period, self._substeps, self._is_kalman)

    def express_estimate(self, y: Expression, states: Expression) -> Expression:
        return self._among_all(self._corrected(y, states)[0] * self._sizes)

    def _linearised(self, point: Array) -> Linearised:
        A, H, QN, RN = super()._linearised(point)
        step = transition(A, self._period, self._substeps, self._scales)
        return Linearised(step, H, discretized(A, QN, self._period)[1], RN / self._period)

    def _predicted(self, estimate: Expression, u: Expression) -> tuple[Expression, Matrix | None]:
        return self._predictor.express(estimate, u)

    @property
    def _update_at_equilibrium(self) -> Array | float:
        return 0.0


def filter_of(observer: Observer, sample_time: float | None) -> Filter:
    """The observer's equations: on samples if there is a `sample_time`, and otherwise in the plant's own timebase."""
    if sample_time not in observer.filters:
        unsampled = DiscreteFilter if observer.problem.model.dt else ContinuousFilter
        observer.filters[sample_time] = SampledFilter(observer, sample_time) if sample_time else unsampled(observer)
    return observer.filters[sample_time]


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
