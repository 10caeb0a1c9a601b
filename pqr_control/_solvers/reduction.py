"""The few coordinates in which a large problem gets its higher terms."""

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from . import modes


def costliest_directions(
    S: Array, running_cost: Array, amplitudes: Array, poles: Array, discrete: bool, r: int
) -> Array:
    """The r directions whose cost to go is largest, against what each state costs at an instant.

    These are the leading eigenvectors of S in units that make the running cost of every state equal,
    so they do not depend on the user's units. The second term stands in for states that cost nothing.
    """
    size = np.sqrt(np.abs(running_cost) + modes.stability_margins(poles, discrete).min() / amplitudes**2)
    leading = scipy.linalg.eigh(S / size / size[:, None], subset_by_index=[len(S) - r, len(S) - 1])[1]
    return leading / size[:, None]


def projection(A: Array, S: Array, basis: Array, discrete: bool) -> tuple[Array, Array]:
    """An orthonormal V with the basis's span, and the W that projects onto it orthogonally in S.

    VᵀSV is then a Lyapunov function of the reduced loop W·A·V, so that loop is stable if Q is definite.
    """
    lengths = np.linalg.norm(basis, axis=0)
    V, strengths, _ = np.linalg.svd(basis / np.where(lengths > 0, lengths, 1), full_matrices=False)
    if (rank := int((strengths > 1e-10 * strengths[0]).sum())) < len(strengths):
        raise ValueError(
            f"reduce is rank-deficient: its {len(strengths)} columns span only {rank} directions. "
            "Drop the dependent columns, or pass a number of states."
        )
    # The shift decides directions that S does not see.
    weighted = V.T @ S + 1e-12 * (np.abs(S).max() or 1.0) * V.T
    W = np.linalg.solve(weighted @ V, weighted)
    W = np.linalg.solve(W @ V, W)
    reduced = W @ A @ V
    poles = np.linalg.eigvals(reduced)
    if not modes.is_stable(poles, A, discrete):
        worst = poles[modes.stability_margins(poles, discrete).argmin()]
        raise ValueError(
            f"reduce gives an unstable reduced loop, with a pole at {worst:.4g}. "
            "Keep more states, choose another basis, or make Q positive definite."
        )
    return V, W
