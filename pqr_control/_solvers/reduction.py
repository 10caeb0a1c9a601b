"""The few coordinates in which a large problem gets its higher terms."""

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from . import modes
from .newton import is_definite, solve_lyapunov
from .solution import LQRSolution
from .standard_form import StandardForm

# A direction that costs less than this share of the most expensive is taken to be free.
_UNSEEN = 1e-12


def dominant_directions(problem: StandardForm, lqr: LQRSolution, r: int) -> Array:
    """A basis of r directions, by balanced truncation of the closed loop's Gramian against S.

    The loop is excited by the inputs and, equally, by initial states in which every state has the same running cost.
    Neither depends on the user's units. The leading eigenvectors of S alone would leave out the directions that the
    inputs act on, which are cheap, and through which every higher term of u comes.
    """
    K, S, poles, state_scales, n = lqr.K, lqr.S, lqr.E, lqr.state_scales, problem.n
    running = np.diag(problem.Q) + (K * (problem.R @ K - 2 * problem.N.T)).sum(axis=0)
    # The second term gives a size to states that have no running cost.
    size = (np.abs(running) + modes.stability_margins(poles, problem.discrete).min() / state_scales**2) ** -0.5
    B, S = problem.B / size[:, None], S * size * size[:, None]
    closed = (problem.A - problem.B @ K) * size / size[:, None]
    input_weight = problem.R if is_definite(problem.R) else problem.linear.input_hessian(lqr.S)

    # Each source of excitation is scaled to a cost of 1.
    excitation = np.zeros((n, n))
    for source in (np.eye(n), B @ np.linalg.solve(input_weight, B.T)):
        excitation += source / (abs((source * S).sum()) or 1)

    # The leading eigenvectors of P·S, through a square root of the Gramian P.
    eigenvalues, axes = np.linalg.eigh(solve_lyapunov(closed.T, excitation, problem.discrete))
    root = axes * np.sqrt(np.maximum(eigenvalues, 1e-16 * eigenvalues[-1]))
    costs, leading = scipy.linalg.eigh(root.T @ S @ root, subset_by_index=[n - r, n - 1])
    if costs[0] <= _UNSEEN * costs[-1]:
        leading = _with_most_excited(root.T @ S @ root, root * (size / state_scales)[:, None], r)
    return size[:, None] * root @ leading


def _with_most_excited(cost: Array, to_states: Array, r: int) -> Array:
    """The directions that cost anything, made up to r by the free ones that move the states most."""
    costs, axes = np.linalg.eigh(cost)
    is_seen = costs > _UNSEEN * costs[-1]
    free = axes[:, ~is_seen]
    most_excited = np.linalg.svd(to_states @ free, full_matrices=False)[2].T
    return np.hstack([axes[:, is_seen][:, ::-1], free @ most_excited])[:, :r]


def projection(problem: StandardForm, lqr: LQRSolution, basis: Array) -> tuple[Array, Array]:
    """A V with the basis's span, and the W with W·V = I for which V·W is the projection that is orthogonal in S.

    VᵀSV is then a Lyapunov function of the reduced loop W·(A − BK)·V, so that loop is stable if Q is definite.
    """
    # In states that are scaled by their cost, what S does not see is not a matter of units.
    scales, rows = lqr.state_scales, lqr.state_scales[:, None]
    closed, S, basis = (problem.A - problem.B @ lqr.K) * scales / rows, lqr.S * scales * rows, basis / rows
    lengths = np.linalg.norm(basis, axis=0)
    basis = basis / np.where(lengths > 0, lengths, 1)
    _, singular_values, mixes = np.linalg.svd(basis, full_matrices=False)
    if (rank := int((singular_values > 1e-10 * singular_values[0]).sum())) < len(singular_values):
        raise ValueError(
            f"reduce is rank-deficient: its {len(singular_values)} columns span only {rank} directions. "
            "Drop the dependent columns, or pass a number of states."
        )
    # A state with a tiny weight has a tiny row here. Mixing the columns keeps its digits, as the SVD's own would not.
    V = basis @ (mixes.T / singular_values)
    # Along a direction that S does not see, the projection is the plain orthogonal one.
    costs, axes = np.linalg.eigh(V.T @ S @ V)
    V = V @ axes
    is_seen = costs > _UNSEEN * np.abs(S).max()
    W = V.T.copy()
    W[is_seen] = W[is_seen] @ S / costs[is_seen, None]
    W = np.linalg.solve(W @ V, W)  # so that W·V = I to rounding

    poles = np.linalg.eigvals(W @ closed @ V)
    if not modes.is_stable(poles, closed, problem.discrete):
        worst = poles[modes.stability_margins(poles, problem.discrete).argmin()]
        raise ValueError(
            f"reduce gives an unstable reduced loop, with a pole at {worst:.4g}. "
            "Keep more states, choose another basis, or make Q positive definite."
        )
    return V * rows, W / scales
