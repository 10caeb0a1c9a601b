"""The linearisation of a large loop, followed in time on sparse factors."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from .._algebra.arrays import Array
from .._solvers.sparse.shifted import ShiftedLoop
from .growth import LinearisedLoop
from .simulation import Simulation
from .variation import Variation, Window

# A step is split until a further split changes it by less than this, where each mode has a size of about 1.
_ACCURATE, _MOST_SUBSTEPS = 1e-3, 64


def _pade_fractions() -> list[tuple[complex, complex]]:
    """Poles p and weights c, for which exp(z) ≈ Re Σ c/(p − z). The approximant is of order 7, and L-stable."""
    numerator = Polynomial([math.comb(3, j) / math.perm(7, j) for j in range(4)])
    denominator = Polynomial([(-1) ** j * math.comb(4, j) / math.perm(7, j) for j in range(5)])
    poles: list[complex] = denominator.roots().tolist()
    return [(p, complex(-2 * numerator(p) / denominator.deriv()(p))) for p in poles if p.imag > 0]


_FRACTIONS = _pade_fractions()


class SparseLoop(LinearisedLoop):
    """`open_loop` has the Jacobian at the final time. Its `variation`, if there is one, acts as a further force."""

    def __init__(
        self, simulation: Simulation, window: Window, variation: Variation | None, open_loop: ShiftedLoop, gain: Array
    ) -> None:
        super().__init__(simulation, window)
        self._shifted, self._pencil, self._variation = open_loop, open_loop.pencil, variation
        self._last_time = simulation.last_time
        self.gain, self.own_gain = gain, self._pencil.A[self._loop.n :].toarray()
        open_loop.set_gain(0 * gain if self._loop.period else -gain)
        self.scales = self._loop.state_scales
        noise = np.random.default_rng(0).standard_normal((self._loop.size, 1)) * self.scales[:, None]
        self.noise = self._pencil.projected(noise)
        self._substeps = self._count_substeps(float(np.diff(self._edges).max()))

    def advance(self, step: int, x: Array, u: Array) -> Array:
        begin, end = self._edges[step : step + 2]
        duration = float(f"{end - begin:.7g}")  # Steps that differ only by rounding share their factors.
        force = self._shifted.B @ u
        if self._variation is not None:  # by the midpoint rule
            time = (begin + end) / 2
            predicted = self._flow(x, force + self._varying_force(time, x, u), duration, self._substeps)
            force = force + self._varying_force(time, (x + predicted) / 2, u)
        following = self._flow(x, force, duration, self._substeps)
        if self._loop.period:
            following[self._loop.n :] = x[self._loop.n :]
        return following

    def _flow(self, x: Array, force: Array, duration: float, substeps: int) -> Array:
        """The solution of mass·ẋ = Ax + force after this long."""
        h = duration / substeps
        for _ in range(substeps):
            right_side = self._pencil.mass @ x / h
            parts = [c * self._shifted.solve(p / h, right_side + force / p, False) for p, c in _FRACTIONS]
            x = np.sum(parts, axis=0).real
        return self._pencil.differential_part(x) if self._pencil.has_constraints else x

    def _count_substeps(self, duration: float) -> int:
        duration = float(f"{duration:.7g}")
        substeps, coarse = 1, self._flow(self.noise, 0 * self.noise, duration, 1)
        while substeps < _MOST_SUBSTEPS:
            fine = self._flow(self.noise, 0 * self.noise, duration, 2 * substeps)
            if np.linalg.norm((fine - coarse)[:, 0] / self.scales) <= _ACCURATE:
                break
            substeps, coarse = 2 * substeps, fine
        return substeps

    def _varying_force(self, time: float, x: Array, u: Array) -> Array:
        assert self._variation is not None
        change = np.vstack([x, u if self._loop.period else self.gain @ x])
        size = np.abs(change[:, 0] / self._variation.steps).max() or 1.0
        now, at_end = self._variation.response(np.array([time, self._last_time]), change / size).T
        return self._pencil.mass @ (size * (now - at_end))[:, None]
