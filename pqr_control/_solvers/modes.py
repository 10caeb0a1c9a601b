"""Find the mode that leaves a Riccati equation without a stabilizing solution."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array

_EPSILON = np.finfo(float).eps
# A defective pole is computed this far from where it is, relative to the matrix.
_BLUR = 1e-2
_MOST_CANDIDATES = 40


def stability_margins(poles: Array, discrete: bool) -> Array:
    return 1 - np.abs(poles) if discrete else -poles.real


def is_stable(poles: Array, A: Array, discrete: bool) -> bool:
    """Whether the poles of A are stable by more than their rounding."""
    size = float(np.linalg.norm(A, 1))
    return bool(stability_margins(poles, discrete).min() > 50 * _EPSILON * (max(size, 1) if discrete else size))


def check_stabilizable(A: Array, B: Array, discrete: bool, labels: Sequence[str]) -> None:
    lengths = np.linalg.norm(B, axis=0)
    unreached = scipy.linalg.null_space((B / np.where(lengths > 0, lengths, 1)).T)
    if found := _hidden_mode(A.T, unreached, np.linalg.eigvals(A), discrete, marginal_only=False):
        raise ValueError(
            f"(A, B) is not stabilizable: no input reaches the mode {_describe(*found, labels)}. "
            "Add or move an actuator so that B acts on it. With integral_action, the inputs must be able "
            "to set each integrated output on its own."
        )


def check_visible(A: Array, Q: Array, poles: Array, discrete: bool, labels: Sequence[str], size: Array) -> None:
    """Refuse a marginal mode near one of `poles` that Q does not see; `size` is Q's scale by state."""
    size = np.where(size > 0, size, 1)
    strengths, directions = np.linalg.eigh(Q / size / size[:, None])
    unseen = np.linalg.qr(directions[:, strengths < 10 * len(Q) * _EPSILON] / size[:, None])[0]
    if found := _hidden_mode(A, unseen, poles, discrete, marginal_only=True):
        raise ValueError(
            f"the cost does not see the marginal mode {_describe(*found, labels)}, so no optimal feedback "
            "stabilizes it. Give its states a positive weight in Q."
        )


def _hidden_mode(
    A: Array, subspace: Array, poles: Array, discrete: bool, marginal_only: bool
) -> tuple[complex, Array] | None:
    """The Hautus test: a pole of A that is not stable, and whose eigenvector is within the subspace."""
    if not subspace.size:
        return None
    size, image = np.linalg.norm(A, 1) or 1.0, A @ subspace
    poles = poles[poles.imag >= 0]
    margins = stability_margins(poles, discrete)
    margins = np.abs(margins) if marginal_only else margins
    nearest = np.argsort(margins)[: max(min(_MOST_CANDIDATES, 10**7 // len(A) ** 3), 2)]
    for pole in poles[nearest[margins[nearest] < _BLUR * size]]:
        previous = np.inf
        while True:  # Rayleigh quotients sharpen a blurred pole; each must halve the misfit.
            if marginal_only or stability_margins(pole, discrete) > 0:
                pole = np.exp(1j * np.angle(pole)) if discrete else 1j * pole.imag
            shift = pole if pole.imag else pole.real
            _, misfits, vectors = np.linalg.svd(image - shift * subspace, full_matrices=False)
            vector = subspace @ vectors[-1].conj()
            if misfits[-1] < 100 * _EPSILON * np.sqrt(len(A)) * size:
                return complex(*(x * (abs(x) > 1e-12 * size) for x in (pole.real, pole.imag))), vector
            if misfits[-1] > previous / 2:
                break
            previous, pole = misfits[-1], vector.conj() @ A @ vector
    return None


def _describe(pole: complex, vector: Array, labels: Sequence[str]) -> str:
    weights = np.abs(vector)
    states = [labels[j] for j in np.argsort(-weights)[:4] if weights[j] > 0.2 * weights.max()]
    place = f"{pole.real + 0:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
    return f"at {place} (mostly in {', '.join(states)})"
