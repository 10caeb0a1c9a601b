"""An estimate, moved until it agrees with the readings. Integrators take that, since a load biases the estimate."""

import numpy as np

from .._algebra.arrays import Array
from .._expression.graph import Expression
from .._problem.formula import Formula
from .._solvers.scaling import power_of_two
from .observer import Observer
from .readings import express_imputed

# Sensors whose Jacobians are parallel to within this angle measure the same thing.
_REDUNDANT = 1e-9
# Added to the diagonal of HHᵀ, whose entries are near 1. Redundant sensors make it singular, and so do saturated ones.
_DAMPING = 1e-4


class SensorInversion:
    """The least move is taken, with each state in units of its amplitude. `H` is the sensors' Jacobian as tuned."""

    def __init__(self, sensors: Formula, observer: Observer, H: Array, amplitudes: Array) -> None:
        self._sensors, self._observer, self._H = sensors, observer, H
        self._scales = amplitudes[observer.estimated]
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

    def _express_move(self, innovation: Expression, y: Expression) -> Expression:
        return self._step @ express_imputed(innovation / self._y_scales, y, self._gram)
