"""An estimate, moved until it agrees with the readings. Integrators take that, since a load biases the estimate."""

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression import graph
from .._expression.affine import is_affine
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem.formula import Formula
from .observer import Observer
from .readings import express_imputed

# Sensors whose Jacobians are parallel to within this angle measure the same thing.
_REDUNDANT = 1e-9
# Added to the diagonal of HHᵀ, whose entries are near 1. Redundant sensors make it singular, and so do saturated ones.
_DAMPING = 1e-4
_ITERATIONS = 8
# A residual may grow by this share of the readings, which is their rounding in single precision.
_ROUNDING = 1e-6


class SensorInversion:
    """The least move is taken, with each state in units of its scale. `H` is the sensors' Jacobian as tuned."""

    def __init__(self, sensors: Formula, observer: Observer, H: Array, state_scales: Array) -> None:
        self._sensors, self._observer, self._H = sensors, observer, H
        self._scales = state_scales[observer.estimated]
        self._placed = np.eye(observer.n)[:, observer.estimated] * self._scales
        lengths = np.linalg.norm(H * self._scales, axis=1)
        self._y_scales = power_of_two(np.where(lengths > 0, lengths, np.sqrt(np.diag(observer.RN))))
        scaled = H * self._scales / self._y_scales[:, None]
        self._gram = scaled @ scaled.T + _DAMPING * np.eye(len(H))

        # Where sensors are redundant, their noise decides how much each counts.
        left, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
        reachable = left[:, strengths > _REDUNDANT * strengths[0]]
        averaging = np.eye(len(H))
        if reachable.shape[1] < len(H):
            noise = observer.RN / self._y_scales / self._y_scales[:, None]
            parity = np.linalg.svd(reachable)[0][:, reachable.shape[1] :]
            averaging -= noise @ parity @ np.linalg.pinv(parity.T @ noise @ parity, hermitian=True) @ parity.T
        self._step = self._placed @ np.linalg.pinv(scaled, _REDUNDANT) @ averaging

    @property
    def right_inverse(self) -> Array:
        """The matrix that takes a change of the readings to the move of the state."""
        return self._step / self._y_scales

    def express_first_order(self, estimate: Expression, y: Expression) -> Expression:
        """The estimate, moved to agree with y to first order. Both are deviations from any one equilibrium."""
        return estimate + self._express_move(y - self._H @ estimate[self._observer.estimated], y)

    def express(self, estimate: Expression, y: Expression) -> Expression:
        """The estimate, moved until the sensors would read y. Both are deviations from the observer's equilibrium."""
        if is_affine(self._sensors.function):
            return self.express_first_order(estimate, y)
        iterations = Routine(Function.of(self._express_iteration, 1 + estimate.size + y.size), _ITERATIONS)
        return graph.call(iterations, graph.concatenate([1, estimate, y]))[1:]

    def _express_iteration(self, argument: Expression) -> Expression:
        """A step of the Gauss–Newton method, on [step length; estimate; y]. One that does not help is shortened."""
        observer, n = self._observer, self._observer.n
        length, x, y = argument[0], argument[1 : 1 + n], argument[1 + n :]
        is_read, xeq, identity = graph.apply("is_finite", y), observer.equilibrium[:n], np.eye(y.size)

        def residual_at(x: Expression) -> Expression:
            expected = self._sensors.express(x + xeq) - observer.yeq
            return graph.where(is_read, (y - expected) / self._y_scales, 0)

        jacobian = self._sensors.express_jacobian(x + xeq, observer.estimated) * (
            self._scales / self._y_scales[:, None]
        )
        H = Matrix(graph.stop_gradient(jacobian.entries), jacobian.rows, jacobian.columns).in_rows(is_read)
        gram, residual = H @ H.T * (1 + _DAMPING * identity) + _DAMPING**2 * identity, residual_at(x)
        moved = x + length * (self._placed @ H.T.times(graph.solve(gram.entries, residual)))

        readings = graph.where(is_read, abs(y) + np.abs(observer.yeq), 0) / self._y_scales
        helps = _norm(residual_at(moved)) <= _norm(residual) + _ROUNDING * _norm(readings)  # and false for NaN
        length = graph.where(helps, graph.minimum(2 * length, 1), length / 4)
        return graph.concatenate([length, graph.where(helps, moved, x)])

    def _express_move(self, innovation: Expression, y: Expression) -> Expression:
        return self._step @ express_imputed(innovation / self._y_scales, y, self._gram)


def _norm(vector: Expression) -> Expression:
    return graph.sqrt(graph.dot(vector, vector))
