"""The paper's method on full n^d storage: the baseline that the packed solver is timed against.

It is vectorized, takes one Schur form for all degrees, and ends its recursion in LAPACK's Sylvester solver.
"""

import numpy as np
import scipy.linalg


def design(system, Q, R, degree, solve=None):
    """The value function's Kronecker coefficients, by degree, for a plant with quadratic terms.

    `solve(T, right)` solves the triangular equation in place. The default is Bartels–Stewart.
    """
    n = system.nstates
    inverse_mass = np.eye(n) if system.mass is None else np.linalg.inv(system.mass)
    A, B, N2 = (inverse_mass @ matrix for matrix in (system.A, system.B, system.kron(2)))
    S = scipy.linalg.solve_continuous_are(A, B, Q, R)
    T, U = scipy.linalg.schur(A - B @ np.linalg.solve(R, B.T @ S))
    if np.diag(T, -1).any():
        T, U = scipy.linalg.rsf2csf(T, U)
    value, gradient, law = {2: S.ravel()}, 2 * S, {}
    for d in range(3, degree + 2):
        right = -(gradient.T @ N2).ravel()
        for a in range(2, d - 1):
            right += (law[a].T @ (R @ law[d - a])).ravel()
        right = _each_index(right, U, d).reshape((n,) * d)
        (solve or _solve_triangular)(T, right)
        value[d] = _each_index(right, U.conj().T, d).real
        tensor = value[d].reshape((n,) * d)
        gradient = sum(np.moveaxis(tensor, axis, 0) for axis in range(d)).reshape(n, -1)
        law[d - 1] = -0.5 * np.linalg.solve(R, B.T) @ gradient
    return value


def evaluate(coefficients, x):
    while coefficients.size > 1:
        coefficients = coefficients.reshape(-1, len(x)) @ x
    return coefficients.item()


def _each_index(tensor, matrix, d):
    for _ in range(d):
        tensor = tensor.reshape(len(matrix), -1).T @ matrix
    return tensor.ravel()


def _solve_triangular(T, right, shift=0):
    if right.ndim == 2:
        (sylvester,) = scipy.linalg.get_lapack_funcs(["trsyl"], [T])
        solution, scale, _ = sylvester((T + shift * np.eye(len(T))).conj(), T, right, trana="C")
        right[:] = solution / scale
        return
    rows = right.reshape(len(T), -1)
    for i in range(len(T)):
        rows[i] -= T[:i, i] @ rows[:i]
        _solve_triangular(T, right[i], shift + T[i, i])
