"""Newton's method for the Riccati equation, in coordinates z in which S is about the identity.

A mode that the inputs barely reach costs many decades more than the others, and A − BK is then far from normal.
No scaling of the states mends that, since the mode is a mix of them. In z the loop is a contraction, so its
Lyapunov equations and its poles are well conditioned.
"""

import numpy as np

from .._algebra.arrays import Array, power_of_two
from . import alignment, newton
from .newton import LinearProblem, Refined
from .precise import Precise

_EPSILON = np.finfo(float).eps


def refine(problem: LinearProblem, K: Array, S: Array, scale: Array) -> tuple[Refined, Array | None]:
    """The refined solution, and the closed-loop poles, which are None unless they are stable.

    `scale` holds the state scales that balance the problem.
    """
    costs = np.abs(np.diag(S)) * scale**2
    states = scale * power_of_two((costs + _EPSILON * costs.max()) ** -0.5)
    inputs = power_of_two(np.abs(np.diag(problem.input_hessian(S))) ** -0.5)
    problem, K, S = problem.scaled(states, inputs), K * states / inputs[:, None], S * states * states[:, None]
    to_x, to_z = _coordinates(S)

    # The change of coordinates must not round the data, so both halves of each matrix are kept.
    A, B = to_z @ (Precise.of(problem.A) @ to_x), to_z @ Precise.of(problem.B)
    Q, N = to_x.T @ (Precise.of(problem.Q) @ to_x), to_x.T @ Precise.of(problem.N)
    rounded = problem._replace(A=A.high, B=B.high, Q=Q.high, N=N.high)
    remainder = problem._replace(A=A.low, B=B.low, Q=Q.low, R=0 * problem.R, N=N.low)
    found = newton.refine(rounded, (Precise.of(K) @ to_x).high, (to_x.T @ (Precise.of(S) @ to_x)).high, remainder)

    K, S = (Precise.of(found.K) @ to_z).high, (to_z.T @ (Precise.of(found.S) @ to_z)).high
    # These are the poles under the gain that the user gets, with its rounding.
    poles = alignment.stable_poles(rounded.A, rounded.B, (Precise.of(K) @ to_x).high, problem.discrete)
    return Refined(K * inputs[:, None] / states, (S + S.T) / 2 / states / states[:, None], found.error), poles


def _coordinates(S: Array) -> tuple[Precise, Precise]:
    """The matrix of x = to_x·z, and its inverse."""
    eigenvalues, axes = np.linalg.eigh(S)
    lengths = np.sqrt(np.maximum(eigenvalues, _EPSILON * eigenvalues.max()))
    to_x, to_z = Precise.of(axes / lengths), Precise.of((axes * lengths).T)
    for _ in range(2):  # Each Newton–Schulz step squares the error of the inverse.
        to_z += (Precise.of(np.eye(len(S))) + -(to_z @ to_x)) @ to_z
    return to_x, to_z
