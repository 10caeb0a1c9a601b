"""An observer's equations in continuous time."""

import numpy as np

from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .base_filter import Filter
from .projection import Projection
from .readings import express_imputed, express_read_covariance, is_correlated


class ContinuousFilter(Filter):
    """x̂' = f(x̂, u) + L(y − h(x̂, u)), where L = PHᵀRN⁻¹ and P' = AP + PAᵀ + QN − LHP, or L is constant.

    With invariants, H, QN and the correction are projected on the tangent space, and x̂ and P are drawn back to it.
    """

    is_stepped = False
    _edge = 1e-3

    def express_update(self, y: Expression, states: Expression, u: Expression, u_sensed: Expression) -> Expression:
        projection, (estimate, P) = self._projection, self._unpacked(states)
        rate, A = self._dynamics(estimate, u)
        innovation, H = self._compared(y, estimate, u_sensed)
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
