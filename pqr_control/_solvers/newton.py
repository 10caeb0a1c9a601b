"""Newton's method for the Riccati equation: it refines a solution, and its last step measures the error.

In an ill-conditioned problem, the rounding of the residual hides the error or passes for it. So the
residual is taken in extra precision, and from the data as given.
"""

from typing import NamedTuple

import numpy as np
import slycot

from .._algebra import forms, monomials
from .._algebra.arrays import Array
from . import alignment, entrywise
from .modes import balance
from .precise import Precise

# Relative errors: stop refining, and too large for a step that grows to be mere rounding.
CONVERGED, _FAR = 1e-11, 1e-2
_MAX_STEPS, _SAMPLED_STEPS = 50, 5
# An entry of S or K is judged against itself down to this share of the largest.
NEGLIGIBLE = 1e-8
_SINGULAR = 1e-14


class LinearProblem(NamedTuple):
    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    discrete: bool

    def select(self, states: Array) -> "LinearProblem":
        """The problem in the states that this mask selects."""
        block = np.ix_(states, states)
        return self._replace(A=self.A[block], B=self.B[states], Q=self.Q[block], N=self.N[states])

    def scaled(self, states: Array, inputs: Array) -> "LinearProblem":
        """The same problem in x / states and u / inputs."""
        rows = states[:, None]
        return LinearProblem(
            self.A * states / rows,
            self.B * inputs / rows,
            self.Q * states * rows,
            self.R * inputs * inputs[:, None],
            self.N * inputs * rows,
            self.discrete,
        )

    def input_hessian(self, S: Array) -> Array:
        """R, plus BᵀSB in discrete time: half the Hessian of the Hamiltonian in u."""
        if self.discrete:
            return self.R + self.B.T @ S @ self.B
        return self.R

    def gain(self, S: Array) -> Array:
        gradient = self.B.T @ S
        if self.discrete:
            gradient = gradient @ self.A
        return np.linalg.solve(self.input_hessian(S), gradient + self.N.T)


class Refined(NamedTuple):
    K: Array
    S: Array
    error: float


class FreeInputError(Exception):
    """R + BᵀSB is singular."""


def refine(problem: LinearProblem, K: Array, S: Array, remainder: LinearProblem | None = None) -> Refined:
    """Take Newton steps from a stabilizing gain and its cost, until they are negligible or stop shrinking.

    `remainder` holds the rounding error of each matrix of the problem.
    """
    data, precise_S, steps = _stacked(problem), Precise.of((S + S.T) / 2), [np.inf]
    precise_data = Precise.of(data) if remainder is None else Precise(data, _stacked(remainder))
    for _ in range(_MAX_STEPS):
        # A start that needs more steps is a sign of ill-conditioning, which also magnifies the residual's rounding.
        splits = 2 if steps[-1] < 10 * _FAR else 1
        residual, gradient = _residuals(precise_data, K, precise_S, problem.discrete, splits)
        if not np.isfinite(residual).all():
            raise FloatingPointError
        S_step = _step(problem, K, residual)
        precise_S += Precise.of(S_step)
        S = precise_S.rounded()

        # The gradient is updated, and not formed anew from a rounded S: BᵀS can be far smaller than B and S.
        gradient_change = problem.B.T @ S_step
        gradient += gradient_change @ (problem.A - problem.B @ K) if problem.discrete else gradient_change
        K_step = np.linalg.solve(_checked_input_hessian(problem, S), gradient)
        K = K + K_step

        previous, error = steps[-1], _relative_size(problem, K, S, K_step, S_step)
        steps.append(error)
        if error < CONVERGED:  # The step was taken, so what remains is about the next one.
            return Refined(K, S, error * max(error / previous, 1e-3))
        if previous <= error < _FAR:
            return Refined(K, S, error)
    # Steps that never settle are mostly rounding, and any one of them may be small by chance.
    error = float(np.max(steps[-_SAMPLED_STEPS:]))
    return Refined(K, S, error if np.isfinite(error) else np.inf)


def _step(problem: LinearProblem, K: Array, residual: Array) -> Array:
    """The change of S that cancels the residual."""
    if not alignment.is_high_gain(problem.A, problem.B, K):
        return solve_lyapunov(problem.A - problem.B @ K, residual, problem.discrete)
    T, _, to_x, to_z = alignment.aligned_loop(problem.A, problem.B, K)
    step = to_z.T @ _solve_graded(T, to_x.T @ residual @ to_x, problem.discrete) @ to_z
    return (step + step.T) / 2


def _solve_graded(T: Array, C: Array, discrete: bool) -> Array:
    """`solve_lyapunov` for poles that span many decades. A Schur solver takes the slow ones for zero."""
    n = len(T)
    if monomials.count(n, 2) > entrywise.DENSE_MONOMIALS:
        return solve_lyapunov(T, C, discrete)
    form = entrywise.EntrywiseSolver(T, discrete)(forms.from_matrix((C + C.T) / 2), 2)
    return forms.gradient(form, n, 2) / 2


def _stacked(problem: LinearProblem) -> Array:
    """[Q N; Nᵀ R; A B], which maps [x; u] to half the gradient of the cost, and then to ẋ."""
    A, B, Q, R, N, _ = problem
    return np.vstack([np.hstack([Q, N]), np.hstack([N.T, R]), np.hstack([A, B])])


def _residuals(data: Precise, K: Array, S: Precise, discrete: bool, splits: int) -> tuple[Array, Array]:
    """The residual of the Bellman equation under u = −Kx, and half its gradient in u. Both vanish at the solution."""
    n = K.shape[1]
    signals = Precise.of(np.vstack([np.eye(n), -K]))  # [x; u], as a map of x
    plant, products = data[-n:], data.times(signals, splits)
    cost_gradient, closed = products[:-n], products[-n:]

    if discrete:
        gradient = cost_gradient + plant.T.times(S.times(closed, splits), splits)
        residual = signals.T.times(gradient, splits) + -S
    else:
        gradient = cost_gradient + plant.T.times(S, splits)
        residual = signals.T.times(gradient, splits) + S.times(closed, splits)
    return residual.rounded(), gradient[n:].rounded()


def _checked_input_hessian(problem: LinearProblem, S: Array) -> Array:
    input_hessian = problem.input_hessian(S)
    is_game = (np.diag(problem.R) < 0).any()
    if problem.discrete and not is_game and not is_definite(problem.R):
        uncancelled = np.diag(problem.R + np.abs(problem.B.T) @ np.abs(S) @ np.abs(problem.B))
        if not is_definite(input_hessian, uncancelled):
            raise FreeInputError
    return input_hessian


def is_definite(matrix: Array, diagonal: Array | None = None) -> bool:
    """Whether a matrix is positive definite by more than the rounding of its own diagonal, or of this one."""
    diagonal = np.diag(matrix) if diagonal is None else diagonal
    if (diagonal <= 0).any():
        return False
    size = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / size / size[:, None])[0] > _SINGULAR)


def _relative_size(problem: LinearProblem, K: Array, S: Array, K_step: Array, S_step: Array) -> float:
    """The size of a step, in units in which each state costs the same."""
    A, B, Q = np.linalg.norm(problem.A), np.linalg.norm(problem.B), np.linalg.norm(problem.Q)
    # S can vanish, where the cross weight lets the input cancel the whole cost.
    expected = Q / (A + B * np.sqrt(Q) + problem.discrete) if Q else 0.0
    costs = np.abs(np.diag(S))
    size = np.sqrt(costs + NEGLIGIBLE * max(costs.max(), expected))
    S_error = np.abs(S_step / size / size[:, None]).max()

    # A row of K can vanish too, and is then judged against the terms that cancel in it.
    uncancelled = np.abs(problem.B.T) @ size / np.abs(np.diag(problem.input_hessian(S)))
    gains = np.abs(K / size).max(axis=1) + NEGLIGIBLE * uncancelled
    K_error = np.abs(K_step / size).max(axis=1) / np.where(gains > 0, gains, 1)
    return float(max(S_error, K_error.max()))


def solve_lyapunov(A: Array, C: Array, discrete: bool) -> Array:
    """The symmetric X with AᵀX + XA + C = 0, or AᵀXA − X + C = 0."""
    A, scale = balance(A)
    units = scale * scale[:, None]
    workspace = 2 * len(A) ** 2 + 100 * len(A)
    _, _, X, shrink, *_ = slycot.sb03md57(A, C=-units * (C + C.T) / 2, dico="D" if discrete else "C", ldwork=workspace)
    return (X + X.T) / (2 * shrink * units)
