"""The optimal gain of a sparse plant, by the Newton–Kleinman iteration K ← R⁻¹(BᵀS + Nᵀ), which needs S only along B.

Far from the solution that is slow, so there the Riccati equation of a balanced truncation of the loop corrects it. Two
rough passes then usually find the gain, and a fine one confirms it. Only a fine one can end the iteration.
"""

from contextlib import suppress

import numpy as np

from ..._algebra.arrays import Array
from ..._runtime import notices
from ..elimination import linear_in
from ..riccati import AUTOMATIC, solve_riccati
from ..standard_form import DescriptorForm
from .adi import NotStableError
from .cost_to_go import Directions, Responses, adi_responses, coordinates_along, on_differential_states
from .shifted import NoConvergenceError, ShiftedLoop
from .stabilise import stabilise

# The most states of a balanced truncation.
RANK = 60
# Directions that cost less than this share of the most expensive are lost in the error of the responses.
RESOLVED = 1e-12

_MOST_ITERATIONS, _ROUGH_PASSES, _NOISY_STARTS = 60, 2, 2
# Newton's method squares the error, so a step this small leaves about 1e-9. From the second, it is slow to converge.
_CONVERGED, _FAR = 3e-5, 1e-2
# Tolerances of the ADI iteration: in a rough pass, in a fine one, and at the least.
_ROUGH, _FINE, _FINEST = 1e-3, 1e-7, 1e-17
# Near the solution each pass lowers the tolerance by this factor, and so does any after this many fine ones.
_FURTHER, _PATIENCE = 100, 3
# An input's gain is judged against itself down to this share of the largest.
_NEGLIGIBLE = 1e-4


def newton_kleinman(loop: ShiftedLoop, problem: DescriptorForm, most: int) -> tuple[Responses, Responses]:
    """Bring the loop's gain to the optimum. Returns its impulse responses, and its responses from random states."""
    newton = _NewtonStep(loop, problem, most)
    is_finer = _approach_roughly(loop, problem, newton) <= _CONVERGED
    tolerance, may_use_galerkin, fallback = _FINE / _FURTHER if is_finer else _FINE, True, None
    for passes in range(1, _MOST_ITERATIONS + 1):
        try:
            K, responses = newton.take(tolerance)
            change = newton.change_to(K)
            if change <= _CONVERGED and is_finer:
                loop.set_gain(K)
                # This is also the check that the whole loop is stable.
                noise = problem.pencil.rates(loop.noise(_NOISY_STARTS, adjoint=False))
                return responses, adi_responses(loop, problem, noise, _FINE, most)
        except (NotStableError, NoConvergenceError) as error:
            if fallback is not None:
                loop.set_gain(fallback)
                may_use_galerkin, fallback = False, None
            elif isinstance(error, NotStableError):
                stabilise(loop, problem)
            else:
                raise
            continue
        correction = None
        if may_use_galerkin and change > _FAR:
            correction = _galerkin_correction(problem, K, responses.gramian_factor, tolerance)
        loop.set_gain(K if correction is None else K + correction)
        fallback = None if correction is None else K
        # An ADI residual may be small and yet expensive, as a slow mode is under cheap control. With a lower
        # tolerance each time, the next change of the gain measures that error too.
        is_near = change <= _FAR or (correction is not None and newton.change_to(K) <= _CONVERGED)
        is_finer = is_near or passes >= _PATIENCE
        if is_finer:
            tolerance = max(tolerance / _FURTHER, _FINEST)
    raise ValueError(
        "the Riccati equation has no stabilizing solution that the sparse solver can find: (A, B) is nearly not "
        "stabilizable, Q barely sees a marginal mode, or control is very cheap. Add an actuator, weight more states in "
        "Q, or raise R."
    )


class _NewtonStep:
    """The step from the gain that the loop has at the time. Its Gramian factors have at most `most` columns."""

    def __init__(self, loop: ShiftedLoop, problem: DescriptorForm, most: int) -> None:
        self._loop, self._problem, self._most = loop, problem, most
        # The inputs are scaled so that each costs 1.
        self._to_inputs = np.linalg.inv(np.linalg.cholesky(problem.input_weight)).T
        self._starts = problem.pencil.rates(problem.input_forces) @ self._to_inputs
        self._cross = problem.pencil.through_multipliers(problem.cross_weight) @ self._to_inputs

    def take(self, tolerance: float) -> tuple[Array, Responses]:
        """The next gain, and the impulse responses that it comes from."""
        responses = adi_responses(self._loop, self._problem, self._starts, tolerance, self._most)
        costates = on_differential_states(self._problem, responses.starts.costates + self._cross)
        return self._to_inputs @ costates.T, responses

    def change_to(self, K: Array) -> float:
        """The largest relative change in any input's gain, from the loop's to K."""
        new, old = (np.linalg.solve(self._to_inputs, gain) / self._loop.column_scales for gain in (K, self._loop.K))
        sizes = np.maximum(np.linalg.norm(new, axis=1), np.linalg.norm(old, axis=1))
        return float((np.linalg.norm(new - old, axis=1) / (sizes + _NEGLIGIBLE * (sizes.max() or 1.0))).max())


def _approach_roughly(loop: ShiftedLoop, problem: DescriptorForm, newton: _NewtonStep) -> float:
    """Bring the loop's gain near the optimum by rough passes, and return an estimate of its relative error.

    Under cheap control they may lead it astray. It is then left as it was, and the estimate is infinite.
    """
    first_gain = loop.K
    with suppress(NotStableError, NoConvergenceError):
        for _ in range(_ROUGH_PASSES):
            K, responses = newton.take(_ROUGH)
            if (change := newton.change_to(K)) <= _FAR:
                loop.set_gain(K)
                return change**2
            if (correction := _galerkin_correction(problem, K, responses.gramian_factor, _ROUGH)) is None:
                break
            # The correction is about the error of Newton's gain, and the corrected gain is better still.
            loop.set_gain(K + correction)
            if (error := newton.change_to(K)) <= _FAR:
                return error
    loop.set_gain(first_gain)
    return np.inf


def _galerkin_correction(
    problem: DescriptorForm, K: Array, gramian_factor: Directions, tolerance: float
) -> Array | None:
    """The change that makes K the optimal gain of the loop's balanced truncation, if that has one.

    K stays as it is in the directions that the truncation leaves out.
    """
    coordinates = coordinates_along(problem, gramian_factor.dominant(RANK, max(tolerance**2, RESOLVED)))
    if not len(coordinates.to_z):
        return None
    try:
        with notices.silenced():
            small = solve_riccati(linear_in(problem, coordinates), AUTOMATIC, ["z"] * len(coordinates.to_z))
    except ValueError:
        return None
    return (small.K - K @ coordinates.to_x) @ coordinates.to_z
