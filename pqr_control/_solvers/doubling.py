"""A first guess at the Riccati solution, by the structure-preserving doubling algorithm.

In discrete time, three matrices describe the optimum over a horizon: the loop A, the reach G of the input, and the cost
Q. Joining two such horizons doubles their length, so Q tends to S quadratically while A vanishes. A continuous problem
becomes a discrete one by a Cayley transform.

It takes only products and inverses, so it is faster than a Schur form of the Hamiltonian matrix. But it needs the cost
to see every unstable mode, and fails otherwise.
"""

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._runtime.threads import for_each
from .newton import LinearProblem

# What is left of the cost goes as the square of the loop, so it is then below rounding.
_VANISHED = 1e-9
_MOST_DOUBLINGS = 30
_POWER_STEPS = 6


def solve_by_doubling(normalised: LinearProblem) -> Array:
    """The stabilizing S of a balanced problem with R = I and N = 0. Raises ArithmeticError if it does not converge."""
    A, G, Q = normalised.A, normalised.B @ normalised.B.T, normalised.Q
    if not normalised.discrete:
        A, G, Q = _cayley_transform(A, G, Q)
    for _ in range(_MOST_DOUBLINGS):
        A, G, Q = _doubled(A, G, Q)
        if np.abs(A).max() < _VANISHED:
            return Q
    raise ArithmeticError("the doubling did not converge")


def _doubled(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The three matrices for twice the horizon."""
    coupling, doubled = scipy.linalg.inv(np.eye(len(A)) + G @ Q), np.empty((3, *A.shape))

    def loop_and_cost() -> None:
        closed = coupling @ A
        doubled[0], doubled[2] = A @ closed, _symmetrised(Q + A.T @ (Q @ closed))

    def reach() -> None:
        doubled[1] = _symmetrised(G + A @ (coupling @ G) @ A.T)

    for_each(lambda task: task(), [loop_and_cost, reach], 7 * A.size)
    return doubled[0], doubled[1], doubled[2]


def _cayley_transform(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """A discrete problem with the same S. Each pole p of the optimal loop becomes (p + shift) / (p − shift)."""
    identity, shift = np.eye(len(A)), _middle_rate(np.block([[A, -G], [-Q, -A.T]]))
    shifted = A - shift * identity
    inverse = scipy.linalg.inv(shifted)
    weighted = Q @ inverse
    W = 2 * shift * scipy.linalg.inv(shifted.T + weighted @ G)
    return identity + W.T, _symmetrised(inverse @ G @ W), _symmetrised(W @ weighted)


def _middle_rate(hamiltonian: Array) -> float:
    """About the geometric mean of the fastest and the slowest pole, by power iteration. Both then converge alike."""
    factors = scipy.linalg.lu_factor(hamiltonian)
    fast = slow = np.random.default_rng(0).standard_normal(len(hamiltonian))
    growth = np.empty((_POWER_STEPS, 2))
    for step in growth:
        fast, slow = hamiltonian @ fast, scipy.linalg.lu_solve(factors, slow, check_finite=False)
        step[:] = np.linalg.norm(fast), np.linalg.norm(slow)
        fast, slow = fast / step[0], slow / step[1]
    # The poles come in pairs ±p, so the growth settles only over two steps.
    fastest, reciprocal_of_slowest = np.sqrt(growth[-1] * growth[-2])
    return float(np.sqrt(fastest / reciprocal_of_slowest))


def _symmetrised(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
