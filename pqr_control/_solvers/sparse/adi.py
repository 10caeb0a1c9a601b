"""The low-rank ADI iteration, which shrinks a residual factor until it is negligible.

With 𝒜 for the loop, a step with the shift p multiplies the residual by (𝒜 + p̄)/(𝒜 − p). That shrinks every stable
mode, and most those near −p̄. It shrinks no other. So if a random residual decays, the loop is stable, wherever its
poles are and however multiple; and otherwise the residual converges to the mode that is at fault.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._algebra.arrays import Array
from .shifted import NoConvergenceError, ShiftedLoop

_MOST_STEPS, _MOST_FACTORISATIONS = 2000, 400
# How many of the latest columns tell which modes are left.
_WINDOW = 24
# New factors cost some tens of solves. They must be this many times as effective as the old, which must be this poor.
_WORTH_FACTORING, _POOR_DECAY = 3, 0.25
# The same for factors that push out some that are in use, which must then be made again.
_WORTH_REPLACING, _VERY_POOR_DECAY = 6, 0.1
# A step with a complex shift, which stands for its conjugate too, costs about this many with a real one.
_COMPLEX_COST = 2.0
# A shift exactly opposite a pole of the loop may well be on a pole of the plant.
_OFFSET = 1.05


class AdiStep(NamedTuple):
    shift: complex
    states: Array  # the solution of the step's last solve


class RitzPairs(NamedTuple):
    """Ritz pairs, with the residual of each as a rate."""

    poles: Array
    residuals: Array
    basis: Array  # orthonormal, of the sketches that they came from
    vectors: Array  # in that basis, of unit length
    mixes: Array  # the same as combinations of the columns that they came from


class NotStableError(Exception):
    def __init__(self, pole: complex, vector: Array) -> None:
        self.pole, self.vector = pole, vector


def rounding_rate(loop: ShiftedLoop) -> float:
    """The distance from the imaginary axis within which a pole cannot be told from one on it."""
    return 200 * np.finfo(float).eps * loop.fast_rate


class LowRankADI:
    """An iterable of ADI steps from the residual factor `start`, until its norm is below `target`.

    A mode that will not decay raises `NotStableError`. With `is_strict`, so does a stable mode that is far slower than
    the loop's least shift.
    """

    def __init__(
        self, loop: ShiftedLoop, start: Array, target: float, adjoint: bool = False, is_strict: bool = False
    ) -> None:
        self._too_slow = loop.least_shift / 10 if is_strict else 0.0
        self._loop, self._residual, self._target, self._adjoint = loop, np.asfortranarray(start), target, adjoint
        self._window: deque[Array] = deque(maxlen=_WINDOW)
        # For every real column so far: the sketch of mass times it, and of the loop times that.
        self._sketches: list[Array] = []
        self._images: list[Array] = []
        self._residual_sketch = loop.sketch(start, adjoint)
        self._used: set[complex] = set()

    def __iter__(self) -> Iterator[AdiStep]:
        for _ in range(_MOST_STEPS):
            size = self._loop.norm(self._residual, self._adjoint)
            if size <= self._target:
                return
            if not size < 1e100 or self._loop.factorisations > _MOST_FACTORISATIONS:
                break
            yield self._step(self._next_shift())
        raise NoConvergenceError

    def ritz_pairs(self, columns: int) -> RitzPairs:
        """The Ritz pairs of the loop, in the span of this many of the latest columns."""
        sketches, images = np.array(self._sketches[-columns:]).T, np.array(self._images[-columns:]).T
        lengths = np.linalg.norm(sketches, axis=0)
        lengths[lengths == 0] = 1
        basis, singular_values, axes = np.linalg.svd(sketches / lengths, full_matrices=False)
        is_kept = singular_values > 1e-9 * singular_values[0]
        if not is_kept.any():  # The solves have lost every digit.
            raise NoConvergenceError
        basis, to_basis = basis[:, is_kept], axes[is_kept].T / singular_values[is_kept] / lengths[:, None]
        images = images @ to_basis
        projected = basis.T @ images
        poles, vectors = np.linalg.eig(projected)
        residuals = np.linalg.norm(np.linalg.qr(images - basis @ projected, mode="r") @ vectors, axis=0)
        return RitzPairs(poles.astype(complex), residuals, basis, vectors, to_basis @ vectors)

    def _step(self, shift: complex) -> AdiStep:
        loop, adjoint = self._loop, self._adjoint
        states = loop.solve(shift, self._residual, adjoint)
        moved = loop.times_mass(states, adjoint)
        sketch = loop.sketch(moved, adjoint)
        image = shift * sketch - self._residual_sketch
        for part in (np.real, np.imag) if shift.imag else (np.real,):
            self._window.extend(part(moved).T)
            self._sketches.extend(part(sketch).T)
            self._images.extend(part(image).T)
        if shift.imag:
            # The step with the conjugate shift follows from this one, and leaves the residual real.
            ratio = shift.real / shift.imag
            self._residual = self._residual - 4 * shift.real * (moved.real + ratio * moved.imag)
            states = states.conj() + 2 * ratio * states.imag
        else:
            self._residual = self._residual - 2 * shift * moved
        self._residual_sketch = loop.sketch(self._residual, adjoint)
        self._used.add(shift)
        return AdiStep(shift, states)

    def _next_shift(self) -> complex:
        """The shift that shrinks the remaining modes most, for the work that it takes."""
        loop, known = self._loop, self._loop.shifts
        if len(self._sketches) < 2:
            return min(known, key=abs) if known else float(loop.fast_rate)
        ritz_pairs = self.ritz_pairs(_WINDOW)
        self._check_stability(ritz_pairs)
        residual = ritz_pairs.basis.T @ self._residual_sketch
        shares = np.linalg.lstsq(ritz_pairs.vectors, residual, rcond=1e-8)[0]
        weights = np.linalg.norm(shares, axis=1)

        # A pole that seems unstable is mirrored. If it is real, the shift that suits its mirror brings it out.
        damping = np.maximum(np.abs(ritz_pairs.poles.real), 100 * rounding_rate(loop))
        damping = np.maximum(damping, np.minimum(ritz_pairs.residuals, np.abs(ritz_pairs.poles)) / 4)
        poles = -damping + 1j * ritz_pairs.poles.imag
        fresh = [_shift_for(pole) if abs(pole) >= loop.least_shift else loop.least_shift for pole in poles]
        old, new = _decay_rates(known, poles, weights), _decay_rates(fresh, poles, weights)
        has_room = loop.has_room_beside(self._used)
        gain, poor = (_WORTH_FACTORING, _POOR_DECAY) if has_room else (_WORTH_REPLACING, _VERY_POOR_DECAY)
        if old.max() < poor and new.max() > gain * old.max():
            return fresh[new.argmax()]
        return known[old.argmax()]

    def _check_stability(self, ritz_pairs: RitzPairs) -> None:
        rounding = rounding_rate(self._loop)
        is_resolved = ritz_pairs.residuals <= 1e-10 * np.abs(ritz_pairs.poles) + rounding
        is_at_fault = is_resolved & ((ritz_pairs.poles.real > -rounding) | (np.abs(ritz_pairs.poles) < self._too_slow))
        if is_at_fault.any():
            worst = np.where(is_at_fault, ritz_pairs.poles.real, -np.inf).argmax()
            raise NotStableError(
                complex(ritz_pairs.poles[worst]), np.array(self._window).T @ ritz_pairs.mixes[:, worst]
            )


def _shift_for(pole: complex) -> complex:
    if abs(pole.imag) < -0.5 * pole.real:
        return float(_OFFSET * abs(pole))
    return complex(-_OFFSET * pole.real, abs(pole.imag))


def _decay_rates(shifts: list[complex], poles: Array, weights: Array) -> Array:
    """For each shift, the logarithm of the factor by which it shrinks these modes, over its cost.

    It is the factor on the sum of their sizes. That on their norm would see only the largest few, though all must go.
    """
    p = np.array(shifts, complex)[:, None]
    is_complex = p.imag != 0
    factors = np.abs((poles + p.conj()) / (poles - p))
    factors = factors * np.where(is_complex, np.abs((poles + p) / (poles - p.conj())), 1)
    left = (factors @ weights + 1e-300) / (weights.sum() + 1e-300)
    return -np.log(left) / np.where(is_complex[:, 0], _COMPLEX_COST, 1)
