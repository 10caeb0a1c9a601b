"""A first gain that makes the whole loop stable, or the mode that rules one out."""

import numpy as np
import scipy.linalg

from ..._algebra.arrays import Array
from ..._runtime import progress
from ..standard_form import DescriptorForm
from .adi import LowRankADI, NotStableError, rounding_rate
from .shifted import ShiftedLoop

# A mode's share in noise is standard normal, so this is about the chance that one which is not stable goes unseen.
# The design's last check makes that far smaller.
_DECAYED = 1e-2
_MOST_MOVES = 100
_UNCONTROLLABLE, _UNOBSERVABLE = 1e-8, 1e-14
# Rounding splits a triple pole at zero by up to this share of the fastest rate: the cube root of its own size.
_SPLIT_BY_ROUNDING = 4e-5
# A pole within this share of the bandwidth is taken for one at zero, and is moved this many times as far.
_NEAR_ZERO, _CLEAR_OF_ZERO = 1e-3, 100


def stabilise(loop: ShiftedLoop, problem: DescriptorForm) -> None:
    """Add to the loop's gain until it is stable. Each addition moves one pole or pair, and leaves the others."""
    input_rates = problem.pencil.rates(problem.input_forces)
    is_strict = True
    for _ in range(_MOST_MOVES):
        try:
            for _step in LowRankADI(loop, loop.noise(1, adjoint=True), _DECAYED, adjoint=True, is_strict=is_strict):
                progress.advance(0.002)
            return
        except NotStableError as mode:
            pole, covector = mode.pole, mode.vector
        if not _is_controllable(loop, input_rates, covector):
            if pole.real > -rounding_rate(loop):
                raise _uncontrollable_error(loop, pole, covector)
            is_strict, loop.least_shift = False, 0.0  # It is stable, however slow, and must stay as it is.
            continue
        if abs(pole) < _SPLIT_BY_ROUNDING * loop.fast_rate and not loop.least_shift:
            loop.least_shift = _NEAR_ZERO * _bandwidth(loop, problem)
        margin = _least_margin(loop, pole)
        if abs(pole) < loop.least_shift:
            pole, margin = complex(pole.real), max(margin, _CLEAR_OF_ZERO * loop.least_shift)
        if _is_on_axis(loop, pole):
            _check_observable(loop, problem, pole)
        loop.set_gain(loop.K + _mirroring_gain(pole, covector, input_rates, problem.input_weight, margin))
    raise ValueError(
        f"the plant has more than {_MOST_MOVES} unstable poles, which is too many for the sparse solver. Check the "
        "signs of A and mass."
    )


def _least_margin(loop: ShiftedLoop, pole: complex) -> float:
    """The distance to which a pole on the axis is first moved: slow for the plant, but well clear of rounding."""
    return max(1e-3 * abs(pole), 1e5 * rounding_rate(loop))


def _is_on_axis(loop: ShiftedLoop, pole: complex) -> bool:
    """Whether a pole is imaginary to within rounding, which moves one half of a double pole far to the right."""
    rounding = rounding_rate(loop)
    return -100 * rounding <= pole.real <= max(1e4 * rounding, _NEAR_ZERO * loop.least_shift)


def _bandwidth(loop: ShiftedLoop, problem: DescriptorForm) -> float:
    """About the rate below which an input moves the states by more than it costs, or 0 if there is none.

    The optimal loop moves its poles about that far. Left much nearer to zero, a double pole would make the cost to go
    so large that Newton's method could not recover.
    """
    pencil, to_inputs = problem.pencil, np.linalg.inv(np.linalg.cholesky(problem.input_weight)).T
    forces = pencil.mass @ pencil.rates(problem.input_forces) @ to_inputs
    rate = float(loop.fast_rate)
    while rate > 1e5 * rounding_rate(loop):
        states = loop.factor(rate).solve(forces)
        if np.sum(states * (problem.Q @ states)) >= 1:
            return rate
        rate /= 30
    return 0.0


def _is_controllable(loop: ShiftedLoop, input_rates: Array, covector: Array) -> bool:
    lengths = np.linalg.norm(input_rates * loop.column_scales[:, None], axis=0) * loop.norm(covector[:, None], True)
    return bool((np.abs(covector @ input_rates) > _UNCONTROLLABLE * lengths).any())


def _uncontrollable_error(loop: ShiftedLoop, pole: complex, covector: Array) -> ValueError:
    return ValueError(
        f"(A, B) is not stabilizable: no input reaches the mode at {_as_text(loop, pole)}, which is largest in "
        f"state {np.abs(covector / loop.column_scales).argmax()}. Add an actuator or move one. A pole that is "
        "repeated needs an input for each of its modes."
    )


def _check_observable(loop: ShiftedLoop, problem: DescriptorForm, pole: complex) -> None:
    """Refuse a mode on the axis that the cost does not see, since the optimal gain would leave it there."""
    rounding = rounding_rate(loop)
    # Inverse iteration on the open loop, from several vectors in case the pole is multiple.
    near = 1e3 * rounding + (1j * pole.imag if abs(pole.imag) > 1e3 * rounding else 0)
    forces = loop.noise(4, adjoint=False)
    for _ in range(4):
        states = loop.factor(near).solve(forces / loop.norm(forces, False))
        forces = loop.times_mass(states, False)
    scales = loop.column_scales[:, None]
    modes = scipy.linalg.orth(states * scales, 1e-4) / scales
    least = np.linalg.eigvalsh(modes.conj().T @ (problem.Q @ modes))[0]
    if least <= _UNOBSERVABLE * (
        problem.Q.diagonal() @ np.abs(modes) ** 2
    ).max() + _UNOBSERVABLE**1.5 * _largest_weight(problem, scales):
        raise ValueError(
            f"the cost does not see the marginal mode at {_as_text(loop, pole)}, so no optimal feedback stabilizes it. "
            "Give its states a positive weight in Q."
        )


def _largest_weight(problem: DescriptorForm, scales: Array) -> float:
    """The largest weight of a scaled state."""
    return float((problem.Q.diagonal() / scales[:, 0] ** 2).max())


def _mirroring_gain(pole: complex, covector: Array, input_rates: Array, R: Array, margin: float) -> Array:
    """The cheapest gain on this mode's own coordinates that takes it left of the margin."""
    if abs(pole.imag) <= 1e-8 * abs(pole):
        covectors, A = (covector / covector[np.abs(covector).argmax()]).real[None], np.array([[pole.real]])
    else:
        covectors = np.array([covector.real, covector.imag])
        A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    B = covectors @ input_rates
    # With Q = 0, the inverse of the Riccati solution solves a Lyapunov equation.
    weighted_B = np.linalg.solve(R, B.T)
    inverse = scipy.linalg.solve_continuous_lyapunov(A + margin * np.eye(len(A)), B @ weighted_B)
    return weighted_B @ np.linalg.solve(inverse, covectors)


def _as_text(loop: ShiftedLoop, pole: complex) -> str:
    real, imaginary = (part if abs(part) > 100 * rounding_rate(loop) else 0.0 for part in (pole.real, abs(pole.imag)))
    return f"{real:.4g} ± {imaginary:.4g}j" if imaginary else f"{real:.4g}"
