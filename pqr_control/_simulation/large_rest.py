"""The rest point of a large loop, from sparse solves alone."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._algebra.arrays import Array
from .._problem.plant import PolynomialSystem
from .._runtime.locks import cached_property
from .experiment import Experiment
from .rest import MARGINAL, Rest
from .sparse_slopes import SparseSlopes

# The share of its size to which a state is followed, less the margins that integrators add to a rounding error.
_RESOLUTION = 3e-8
# A shift that stands for zero, against the slowest decay. The open loop may well have a pole at zero itself.
_NEARLY_ZERO = 1e-5
_LOAD_STEPS = 40


def rest_of(experiment: Experiment) -> Rest:
    return LargeRest(experiment) if experiment.loop.is_large else Rest(experiment)


class LargeRest(Rest):
    """Its poles are known only if it is the loop that was designed.

    On another polynomial plant, a mode that grows is still found. Any other loop is judged by its runs alone.
    """

    @cached_property
    def is_unstable(self) -> bool:
        loop, system = self._loop, self._loop.plant.system
        has_slopes = isinstance(system, PolynomialSystem) and not (loop.sample_time or self.state.any())
        if system is loop.problem.model or not has_slopes:
            return False
        return self._sparse.growth_rate() > MARGINAL * loop.design.linear.slowest_decay

    @property
    def is_stable(self) -> bool:
        loop = self._loop
        is_as_designed = loop.plant.system is loop.problem.model and not (loop.sample_time or self.state.any())
        return is_as_designed and not self.is_time_varying

    @cached_property
    def poles(self) -> Array:
        return self._loop.design.linear.continuous_poles

    def transient_sizes(self, starts: Array) -> Array:
        return np.abs(starts)

    def __getstate__(self) -> dict[str, Any]:
        """Factors cannot be pickled, and are made again where they are needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_sparse", "_inverse")}

    @cached_property
    def _sparse(self) -> SparseSlopes:
        slopes = SparseSlopes(self._loop)
        slopes.gain = -self._loop.design.linear.K
        return slopes

    @cached_property
    def _inverse(self) -> Any:
        def solve(rates: Array) -> Array:
            return -self._sparse.solve(_NEARLY_ZERO * self._loop.design.linear.slowest_decay, self._sparse.mass @ rates)

        return LinearOperator((self._loop.size,) * 2, matvec=solve, matmat=solve, dtype=float)

    def _linearise(self) -> None:
        """Nothing is factored until it is needed."""

    def _response(self, rates: Array) -> Array:
        if not rates.any():
            return np.zeros(rates.shape)
        return np.abs(self._sparse.solve(np.sqrt(2) * self._slow_pace, self._sparse.mass @ rates))

    def _rounding(self) -> Array:
        return _RESOLUTION * self._experiment.sizes

    def _move_to_balance(self, imbalance: Array) -> None:
        if self._loop.size == self._loop.n:
            return  # Without integrators, a controller leaves an offset, and that is not rest.
        state = np.zeros((self._loop.size, 1))
        for _ in range(_LOAD_STEPS):
            step = self._inverse @ self._imbalance(state)
            state -= step
            if np.abs(step).max() <= _RESOLUTION * np.abs(state).max():
                self.state, self.holds_load = state[:, 0], True
                return
