"""An estimate, moved until it agrees with the readings. Integrators take that, since a load biases the estimate."""

from functools import partial

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression import graph
from .._expression.affine import is_affine
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem.surface import Surface
from .observer import Observer
from .projection import Tangent, projection_onto
from .readings import express_imputed
from .sensors import Sensors

# Sensors whose Jacobians are parallel to within this angle measure the same thing.
_REDUNDANT = 1e-9
# A slope this small beside the other sensors', each against its noise, is rounding, as that of cos θ at π.
_NO_SLOPE = 1e-12
# Added to the diagonal of HHᵀ, whose entries are near 1. Redundant sensors make it singular, and so do saturated ones.
_DAMPING = 1e-4
# Iterations from an estimate, and from an equilibrium that may be far from the state.
_ITERATIONS, _FIRST_ITERATIONS = 8, 32
# A residual may grow by this share of the readings, which is their rounding in single precision.
_ROUNDING = 1e-6


class SensorInversion:
    """The least move is taken, along any surface, and with each state in units of its scale.

    `H` is the sensors' Jacobian as tuned, and RN their noise. Arguments are deviations, and u is the input that the
    readings were taken under.
    """

    def __init__(self, observer: Observer, sensors: Sensors, surface: Surface | None, H: Array, RN: Array) -> None:
        n, estimated = observer.n, observer.estimated
        self._sensors, self._observer, self._H = sensors, observer, H
        self._projection = projection_onto(surface, observer.equilibrium[:n], np.ones(n))
        self._is_affine = surface is None and is_affine(sensors.formula.function)
        self._scales = observer.linear.state_scales[estimated]
        self._placed = np.eye(n)[:, estimated] * self._scales
        projector = Tangent.at(surface, observer.tuned_at[estimated]).projector
        lengths = np.linalg.norm(H @ projector * self._scales, axis=1)
        deviations = np.sqrt(np.diag(RN))
        has_slope = lengths / deviations > _NO_SLOPE * (lengths / deviations).max()
        self._y_scales = power_of_two(np.where(has_slope, lengths, deviations))
        scaled = H @ projector * self._scales / self._y_scales[:, None]
        self._is_used = _are_needed(scaled, sensors.feedthrough)
        scaled = scaled * self._is_used[:, None]
        self._gram = scaled @ scaled.T + _DAMPING * np.eye(len(H))

        # Where sensors are redundant, their noise decides how much each counts.
        left, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
        reachable = left[:, strengths > _REDUNDANT * strengths[0]]
        averaging = np.eye(len(H))
        self._start_scales: Array | None = None
        if reachable.shape[1] < len(H):
            noise = RN / self._y_scales / self._y_scales[:, None]
            noise = np.where(np.equal.outer(self._is_used, self._is_used), noise, 0)
            parity = np.linalg.svd(reachable)[0][:, reachable.shape[1] :]
            averaging -= noise @ parity @ np.linalg.pinv(parity.T @ noise @ parity, hermitian=True) @ parity.T
            # The cosine of a resolver has no slope here, but far away it must count as its sine does.
            as_noisy = deviations * np.median((self._y_scales / deviations)[has_slope | ~has_slope.any()])
            is_spare = np.abs(parity).max(axis=1) > _REDUNDANT
            self._start_scales = power_of_two(np.maximum(self._y_scales * has_slope, as_noisy * is_spare))
        directions = np.eye(n)[:, estimated] @ projector * self._scales
        self._step = directions @ np.linalg.pinv(scaled, _REDUNDANT) @ averaging

    @property
    def right_inverse(self) -> Array:
        """The matrix that takes a change of the readings to the move of the state."""
        return self._step / self._y_scales

    def express_first_order(self, estimate: Expression, y: Expression) -> Expression:
        """The estimate, moved to agree with y to first order. Both are deviations from any one equilibrium."""
        wrapped = self._observer.problem.express_wrapped(estimate)[self._observer.estimated]
        return estimate + self._express_move(self._sensors.express_short_way(y - self._H @ wrapped), y)

    def express(self, estimate: Expression, y: Expression, u: Expression, is_far: bool = False) -> Expression:
        """The estimate, moved until the sensors would read y. Both are deviations from the observer's equilibrium."""
        if self._is_affine:
            return estimate + self._express_move(self._express_innovation(estimate, y, u), y)
        argument = graph.concatenate([1, estimate, y, u])
        iteration = Function.of(partial(self._express_iteration, is_far), argument.size)
        return graph.call(Routine(iteration, _FIRST_ITERATIONS if is_far else _ITERATIONS), argument)[1:]

    def _express_innovation(self, x: Expression, y: Expression, u: Expression) -> Expression:
        expected = self._sensors.express(graph.concatenate([x, u]) + self._observer.equilibrium) - self._observer.yeq
        return self._sensors.express_short_way(y - expected)

    def _express_iteration(self, is_far: bool, argument: Expression) -> Expression:
        """A step of the Gauss–Newton method, on [step length; estimate; y; u]. One that does not help is shortened."""
        observer, n, p = self._observer, self._observer.n, self._sensors.size
        length, x, y, u = argument[0], argument[1 : 1 + n], argument[1 + n : 1 + n + p], argument[1 + n + p :]
        is_read, identity = graph.apply("is_finite", y) * self._is_used, np.eye(p)

        start_scales = self._start_scales if is_far else None
        y_scales = self._y_scales if start_scales is None else start_scales

        def residual_at(x: Expression) -> Expression:
            return graph.where(is_read, self._express_innovation(x, y, u) / y_scales, 0)

        jacobian = self._sensors.express_jacobian(graph.concatenate([x, u]) + observer.equilibrium, observer.estimated)
        jacobian = self._projection.jacobian(x, jacobian) * (self._scales / y_scales[:, None])
        H = Matrix(graph.stop_gradient(jacobian.entries), jacobian.rows, jacobian.columns).in_rows(is_read)
        gram, residual = H @ H.T * (1 + _DAMPING * identity) + _DAMPING**2 * identity, residual_at(x)
        if start_scales is not None:  # Far away, redundant sensors disagree. Only equal damping then leads downhill.
            gram = H @ H.T + _DAMPING * identity
        move = self._placed @ H.T.times(graph.solve(gram.entries, residual))
        moved = self._projection.nearest(x + length * self._projection.move(x, move))

        readings = graph.where(is_read, abs(y) + np.abs(observer.yeq), 0) / y_scales
        helps = _norm(residual_at(moved)) <= _norm(residual) + _ROUNDING * _norm(readings)  # and false for NaN
        length = graph.where(helps, graph.minimum(2 * length, 1), length / 4)
        return graph.concatenate([length, graph.where(helps, moved, x)])

    def _express_move(self, innovation: Expression, y: Expression) -> Expression:
        return self._step @ express_imputed(innovation / self._y_scales, y, self._gram)


def _are_needed(H: Array, has_feedthrough: Array) -> Array:
    """For each sensor, whether it counts. A load biases one with feedthrough, so that only fills in for the others."""
    is_used = ~has_feedthrough
    for sensor in np.flatnonzero(has_feedthrough):
        others = H[is_used].T
        left_over = H[sensor] - others @ np.linalg.lstsq(others, H[sensor], _REDUNDANT)[0]
        is_used[sensor] = np.linalg.norm(left_over) > _REDUNDANT
    return is_used


def _norm(vector: Expression) -> Expression:
    return graph.sqrt(graph.dot(vector, vector))
