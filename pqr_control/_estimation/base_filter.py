"""The base of every observer's equations: its steady gain, its states and its innovation.

The states are x̂ − xeq, and then for the extended Kalman filter the upper triangle of P − P∞, with each entry divided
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
from .._runtime.locks import cached_property
from .given_gain import require_stable
from .inversion import SensorInversion
from .observer import KALMAN, Observer
from .projection import Tangent, projection_onto
from .steady import SteadyFilter, steady_filter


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
    """An observer's equations, in deviations. `u_sensed` is the input under which the reading y was taken."""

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
        """The typical size of each of the filter's states."""
        return np.concatenate([self._deviations, np.ones(self._observer.size - self._count)])

    @property
    def magnitudes(self) -> Array:
        """The magnitude of each state's operating value, which sets the rounding of its deviation."""
        observer = self._observer
        from_readings = np.abs(self.inversion.right_inverse) @ np.abs(self._yeq)
        of_states = np.abs(observer.equilibrium[: observer.n]) + from_readings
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
        """The initial states: the equilibrium x of the input u, moved to agree with y, and the steady covariance."""
        estimate = self.inversion.express(x, y, u, is_far=True)
        estimate = graph.where(graph.all_finite(estimate), estimate, x)[self._observer.estimated]
        return graph.concatenate([estimate, np.zeros(self._observer.size - self._count)])

    def express_estimate(self, y: Expression, states: Expression, u_sensed: Expression) -> Expression:
        """x̂, with zeros for the states that are not estimated."""
        return self._among_all(states[: self._count])

    @abstractmethod
    def express_update(self, y: Expression, states: Expression, u: Expression, u_sensed: Expression) -> Expression:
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
        A = checked_finite(self._plant.jacobian(point)[np.ix_(estimated, estimated)])
        H = checked_finite(self._sensors.jacobian(point)[:, estimated])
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

    def _compared(self, y: Expression, estimate: Expression, u_sensed: Expression) -> tuple[Expression, Matrix]:
        """The innovation, and the sensors' Jacobian. Both are zero for a sensor whose reading is not finite."""
        observer, sensors, is_read = self._observer, self._sensors, graph.apply("is_finite", y)
        point = graph.concatenate([self._true_state(estimate), u_sensed + observer.equilibrium[observer.n :]])
        argument, at_equilibrium = sensors.argument(point), sensors.argument_at(observer.equilibrium)
        expected, jacobian = _continued(sensors.formula, argument, at_equilibrium, observer.estimated, self._edge)
        innovation = sensors.express_short_way(y - (expected - self._yeq)) / self._y_sizes
        return graph.where(is_read, innovation, 0), (jacobian * (self._sizes / self._y_sizes[:, None])).in_rows(is_read)


def checked_finite(jacobian: Array) -> Array:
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
