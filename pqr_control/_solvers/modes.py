"""Find the mode that leaves a Riccati equation without a stabilizing solution."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .._algebra.arrays import Array

_EPSILON = np.finfo(float).eps
# A defective pole is computed this far from where it is, relative to the matrix.
_BLUR = 1e-2
_NEARLY_MARGINAL = 1e-7
_MOST_CANDIDATES = 40
_CONSERVED = 1e-10


class HiddenModeError(ValueError):
    """A mode rules out a stabilizing solution. `mode` describes it, for a caller that words its own message."""

    def __init__(self, message: str, mode: str = "") -> None:
        super().__init__(message)
        self.mode = mode


class UncontrollableModeError(HiddenModeError):
    """No input reaches a mode that is not stable."""


class UnobservableModeError(HiddenModeError):
    """The cost does not see a marginal mode."""


def stability_margins(poles: Array, discrete: bool) -> Array:
    return 1 - np.abs(poles) if discrete else -poles.real


def balance(A: Array) -> tuple[Array, Array]:
    """The matrix A for x / scale, with rows and columns of like size; and that scale."""
    balanced, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=True, permute=False)
    return balanced, scale


def sorted_poles(A: Array) -> Array:
    """The eigenvalues of a small, finite matrix, or NaN if LAPACK fails. NumPy's checks would take most of the time."""
    poles = np.empty(len(A), complex)
    poles.real, poles.imag, _, _, failure = scipy.linalg.lapack.dgeev(A, compute_vl=False, compute_vr=False)
    poles.sort()
    return poles * np.nan if failure else poles


def is_stable(poles: Array, A: Array, discrete: bool) -> bool:
    """Whether the poles of A are stable by more than their rounding."""
    size = float(scipy.linalg.lapack.dlange("1", balance(A)[0]))
    return bool(stability_margins(poles, discrete).min() > 50 * _EPSILON * (max(size, 1) if discrete else size))


def relevant_states(A: Array, is_weighted: Array, discrete: bool) -> Array:
    """A mask of the states that have a weight or must be stabilized, and of those that drive them."""
    relevant = _with_drivers(A, is_weighted)
    if relevant.all():
        return relevant
    group = connected_components(A != 0, connection="strong")[1]
    for number in np.unique(group[~relevant]):
        states = group == number
        block = balance(A[np.ix_(states, states)])[0]
        # A marginal pole may be computed as a stable one, so the Riccati solver is left to judge those near.
        if stability_margins(np.linalg.eigvals(block), discrete).min() <= _NEARLY_MARGINAL * np.linalg.norm(block, 1):
            relevant = relevant | states
    return _with_drivers(A, relevant)


def _with_drivers(A: Array, states: Array) -> Array:
    found, newest = states.copy(), states
    while newest.any() and not found.all():
        newest = A[newest].any(axis=0) & ~found
        found |= newest
    return found


def check_stabilizable(A: Array, B: Array, discrete: bool, labels: Sequence[str]) -> None:
    """Refuse an uncontrollable mode that is not stable."""
    lengths = np.linalg.norm(B, axis=0)
    uncontrollable = scipy.linalg.null_space((B / np.where(lengths > 0, lengths, 1)).T)
    if found := _hidden_mode(A.T, uncontrollable, discrete, marginal_only=False):
        mode = _describe(*found, labels)
        raise UncontrollableModeError(
            f"(A, B) is not stabilizable: no input reaches the mode {mode}. "
            "Add or move an actuator so that B acts on it. With integral_action, the inputs must be able "
            "to set each integrated output on its own.",
            mode,
        )


def check_nothing_conserved(A: Array, B: Array, discrete: bool, labels: Sequence[str]) -> None:
    """Refuse a combination of the states that neither the plant nor an input changes, to first order."""
    change = np.hstack([A - np.eye(len(A)) * discrete, B])
    if discrete:
        change[:, : len(A)] *= np.abs(change[:, : len(A)]) > 100 * _EPSILON * np.abs(A)
    for axis in 0, 1:  # so that the units do not matter
        largest = np.abs(change).max(axis=axis, keepdims=True)
        change = change / np.where(largest > 0, largest, 1)
    conserved = scipy.linalg.null_space(change.T, _CONSERVED)
    if conserved.size:
        mode = _describe(complex(discrete), conserved[:, 0], labels)
        raise UncontrollableModeError(
            f"(A, B) is not stabilizable: no input reaches the mode {mode}. If the plant conserves a quantity, such as "
            "a total mass or the norm of a quaternion, name it with invariants=, and pass that model to pqr. For a "
            "quaternion in the first four states, that is from_nlsys(plant, xeq, ueq, degree=3, invariants=lambda x: "
            "x[:4] @ x[:4]), where xeq holds a unit quaternion. Otherwise add or move an actuator so that B acts on "
            "it.",
            mode,
        )


def check_observable(A: Array, Q: Array, discrete: bool, labels: Sequence[str], size: Array) -> None:
    """Refuse a marginal mode that is unobservable through Q. `size` is Q's scale for each state."""
    size = np.where(size > 0, size, 1)
    eigenvalues, directions = np.linalg.eigh(Q / size / size[:, None])
    is_unobservable = eigenvalues < 10 * len(Q) * _EPSILON
    if not is_unobservable.any():
        return
    unobservable = np.linalg.qr(directions[:, is_unobservable] / size[:, None])[0]
    if found := _hidden_mode(A, unobservable, discrete, marginal_only=True):
        mode = _describe(*found, labels)
        raise UnobservableModeError(
            f"the cost does not see the marginal mode {mode}, so no optimal feedback "
            "stabilizes it. Give its states a positive weight in Q.",
            mode,
        )


def _hidden_mode(A: Array, subspace: Array, discrete: bool, marginal_only: bool) -> tuple[complex, Array] | None:
    """The Hautus test: a pole of A that is not stable, and whose eigenvector is within the subspace."""
    if not subspace.size:
        return None
    size = np.linalg.norm(A, 1) or 1.0
    poles = np.linalg.eigvals(A)
    poles = poles[poles.imag >= 0]
    margins = stability_margins(poles, discrete)
    if marginal_only:
        margins = np.abs(margins)
    # Each candidate costs a few singular value decompositions.
    affordable = max(min(_MOST_CANDIDATES, 10**7 // len(A) ** 3), 2)
    nearest = np.argsort(margins)[:affordable]
    for pole in poles[nearest[margins[nearest] < _BLUR * size]]:
        if found := _mode_near(pole, A, subspace, discrete, marginal_only):
            return found
    return None


def _mode_near(
    pole: complex, A: Array, subspace: Array, discrete: bool, marginal_only: bool
) -> tuple[complex, Array] | None:
    """The hidden pole near this one and its eigenvector, if any, by Rayleigh quotient iteration."""
    size, image, previous = np.linalg.norm(A, 1) or 1.0, A @ subspace, np.inf
    while True:
        if marginal_only or stability_margins(np.array(pole), discrete) > 0:
            pole = np.exp(1j * np.angle(pole)) if discrete else 1j * pole.imag
        shift = pole if pole.imag else pole.real
        _, residuals, vectors = np.linalg.svd(image - shift * subspace, full_matrices=False)
        vector = subspace @ vectors[-1].conj()
        if residuals[-1] < 100 * _EPSILON * np.sqrt(len(A)) * size:
            real, imaginary = (part if abs(part) > 1e-12 * size else 0.0 for part in (pole.real, pole.imag))
            return complex(real, imaginary), vector
        if residuals[-1] > previous / 2:
            return None
        previous, pole = residuals[-1], vector.conj() @ A @ vector


def _describe(pole: complex, vector: Array, labels: Sequence[str]) -> str:
    weights = np.abs(vector)
    states = [labels[j] for j in np.argsort(-weights)[:4] if weights[j] > 0.2 * weights.max()]
    place = f"{pole.real + 0:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
    return f"at {place} (mostly in {', '.join(states)})"
