"""A first gain that makes the whole loop stable, or the mode that rules one out."""

import numpy as np
import scipy.linalg

from ..._algebra.arrays import Array
from ..._runtime.progress import Tick
from ..elimination import ImplicitProblem
from .decay import Decay, NotStableError, rounding_rate
from .shifted import ShiftedLoop

# A mode's share in noise is standard normal, so this is about the chance that one which is not stable goes unseen.
# The design's last check makes that far smaller.
_DECAYED = 1e-2
_MOST_MOVES = 100
_UNREACHED, _UNSEEN = 1e-8, 1e-14


def stabilise(loop: ShiftedLoop, problem: ImplicitProblem, tick: Tick) -> None:
    """Add to the loop's gain until it is stable. Each addition moves one pole or pair, and leaves the others."""
    input_rates = problem.pencil.rates(problem.input_forces)
    for _ in range(_MOST_MOVES):
        try:
            for _step in Decay(loop, loop.noise(1, adjoint=True), _DECAYED, adjoint=True):
                tick(0.002)
            return
        except NotStableError as mode:
            pole, reading = mode.pole, mode.momentum
        _check_reach(loop, input_rates, pole, reading)
        margin = _least_margin(loop, pole)
        if pole.real < margin:
            _check_visible(loop, problem, pole)
        loop.set_gain(loop.K + _mirroring_gain(pole, reading, input_rates, problem.input_weight, margin))
    raise ValueError(
        f"the plant has more than {_MOST_MOVES} unstable poles, which is too many for the sparse route. Check the "
        "signs of A and mass."
    )


def _least_margin(loop: ShiftedLoop, pole: complex) -> float:
    """How far left a pole on the axis is put at first: slow for the plant, but well clear of rounding."""
    return max(1e-3 * abs(pole), 1e5 * rounding_rate(loop))


def _check_reach(loop: ShiftedLoop, input_rates: Array, pole: complex, reading: Array) -> None:
    lengths = np.linalg.norm(input_rates * loop.column_scales[:, None], axis=0) * loop.norm(reading[:, None], True)
    if not (np.abs(reading @ input_rates) > _UNREACHED * lengths).any():
        raise ValueError(
            f"(A, B) is not stabilizable: no input reaches the mode at {_as_text(loop, pole)}, which is largest in "
            f"state {np.abs(reading / loop.column_scales).argmax()}. Add an actuator or move one. A pole that is "
            "repeated needs an input for each of its modes."
        )


def _check_visible(loop: ShiftedLoop, problem: ImplicitProblem, pole: complex) -> None:
    """The optimal gain would leave a mode on the axis that the cost does not see."""
    rounding = rounding_rate(loop)
    if abs(pole.real) > 100 * rounding or problem.cross_weight.any():
        return
    # Inverse iteration on the open loop, from several starts in case the pole is multiple.
    near = 1e3 * rounding + (1j * pole.imag if abs(pole.imag) > 1e3 * rounding else 0)
    momenta = loop.noise(4, adjoint=False)
    for _ in range(4):
        states = loop.factor(near).solve(momenta / loop.norm(momenta, False))
        momenta = loop.momentum(states, False)
    scales = loop.column_scales[:, None]
    modes = scipy.linalg.orth(states * scales, 1e-4) / scales
    least = np.linalg.eigvalsh(modes.conj().T @ (problem.Q @ modes))[0]
    if least <= _UNSEEN * (problem.Q.diagonal() @ np.abs(modes) ** 2).max() + _UNSEEN**1.5 * _top(problem, scales):
        raise ValueError(
            f"the cost does not see the marginal mode at {_as_text(loop, pole)}, so no optimal feedback stabilizes it. "
            "Give its states a positive weight in Q."
        )


def _top(problem: ImplicitProblem, scales: Array) -> float:
    """The largest weight of a scaled state."""
    return float((problem.Q.diagonal() / scales[:, 0] ** 2).max())


def _mirroring_gain(pole: complex, reading: Array, input_rates: Array, R: Array, margin: float) -> Array:
    """The cheapest gain on this mode's own coordinates that takes it left of the margin."""
    if abs(pole.imag) <= 1e-8 * abs(pole):
        readings, A = (reading / reading[np.abs(reading).argmax()]).real[None], np.array([[pole.real]])
    else:
        readings = np.array([reading.real, reading.imag])
        A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    B = readings @ input_rates
    # With Q = 0, the inverse of the Riccati solution solves a Lyapunov equation.
    pushes = np.linalg.solve(R, B.T)
    inverse = scipy.linalg.solve_continuous_lyapunov(A + margin * np.eye(len(A)), B @ pushes)
    return pushes @ np.linalg.solve(inverse, readings)


def _as_text(loop: ShiftedLoop, pole: complex) -> str:
    real, imaginary = (part if abs(part) > 100 * rounding_rate(loop) else 0.0 for part in (pole.real, abs(pole.imag)))
    return f"{real:.4g} ± {imaginary:.4g}j" if imaginary else f"{real:.4g}"
