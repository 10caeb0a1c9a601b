"""LQR's gain as a formula, for matrices that are formulas themselves.

The Riccati equation is solved by doubling (Chu, Fan and Lin), which takes only products and linear solves. Where that
may have lost digits, Newton's method (Kleinman, Hewer) restores them, or shows that it cannot.
"""

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._runtime.locks import cached_property

_MOST_DOUBLINGS, _MOST_NEWTON_STEPS = 60, 8
# The doubled loop has died out below the first, and never will above the second. The error of S is about its square.
_DIED_OUT, _GROWN = 1e-9, 1e30
# The relative error of the gain that is aimed at, and the largest that is returned: in doubles, and in floats.
_IN_DOUBLES, _IN_FLOATS = (1e-10, 1e-6), (1e-4, 1e-2)


def optimal_gain(
    A: Matrix, B: Matrix, Q: Array, R: Array, characteristic_rate: float | None, is_single: bool
) -> Matrix:
    """K, or NaN if it is not found. `characteristic_rate` is that of the closed loop, or None in discrete time."""
    return _Riccati(Q, R, characteristic_rate, is_single).express_gain(A, B)


class _Riccati:
    def __init__(self, Q: Array, R: Array, characteristic_rate: float | None, is_single: bool) -> None:
        self._Q, self._R, self._characteristic_rate, self._n = Q, R, characteristic_rate, len(Q)
        self._aim, self._worst = _IN_FLOATS if is_single else _IN_DOUBLES
        self._epsilon = float(np.finfo(np.float32 if is_single else float).eps)

    def express_gain(self, A: Matrix, B: Matrix) -> Matrix:
        n, G = self._n, B @ np.linalg.inv(self._R) @ B.T
        S = self._solution(A, G, Matrix.of(self._Q))

        # Doubling inverts I + GS. In continuous time it also rounds the slow poles beside the fast ones.
        condition = _size(G @ S)
        if self._characteristic_rate is not None:
            condition = (condition + _size(A)) / self._characteristic_rate
        is_accurate = self._epsilon * condition < self._aim / 100
        start = graph.concatenate([is_accurate, 0, S.entries, A.entries, B.entries])
        newton = Routine(Function.of(self._express_newton_step, start.size), _MOST_NEWTON_STEPS, stops_early=True)
        reached = graph.call(newton, start)
        K = self._gain(A, B, Matrix(reached[2:], n, n))
        return Matrix(graph.where(reached[1] <= self._worst, K.entries, np.nan), K.rows, n)

    def _express_newton_step(self, argument: Expression) -> Expression:
        """The next [has stopped; the relative change of K; S], from the last one, A and B."""
        n = self._n
        S, A = _squares(argument[2:], n, 2)
        B = Matrix(argument[2 + 2 * n * n :], n, len(self._R))
        K = self._gain(A, B, S)
        closed = A - B @ K
        change = closed.T @ S @ closed - S if self._characteristic_rate is None else closed.T @ S + S @ closed
        residual = change + K.T @ self._R @ K + self._Q
        S = S + self._solution(closed, Matrix.of(np.zeros((n, n))), residual)
        S = (S + S.T) * 0.5

        weights = np.sqrt(np.diag(self._R))[:, None]  # so that the units of the inputs do not matter
        moved = _size((self._gain(A, B, S) - K) * weights)
        error = graph.where(moved, moved / _size(K * weights), 0)
        return graph.concatenate([1 - (error > self._aim), error, S.entries])

    def _gain(self, A: Matrix, B: Matrix, S: Matrix) -> Matrix:
        if self._characteristic_rate is None:
            return (B.T @ S @ B + self._R).solve(B.T @ S @ A)
        return np.linalg.inv(self._R) @ B.T @ S

    def _solution(self, A: Matrix, G: Matrix, Q: Matrix) -> Matrix:
        """The stabilising S of the Riccati equation, which is a Lyapunov equation if G is zero."""
        solved = graph.call(self._solver, graph.concatenate([A.entries, G.entries, Q.entries]))
        return Matrix(solved, self._n, self._n)

    @cached_property
    def _solver(self) -> Routine:
        def solution(entries: Expression) -> Expression:
            A, G, Q = _squares(entries, self._n, 3)
            return _stabilizing_solution(
                *((A, G, Q) if self._characteristic_rate is None else _as_discrete(A, G, Q, self._characteristic_rate))
            )

        return Routine(Function.of(solution, 3 * self._n**2))


def _as_discrete(A: Matrix, G: Matrix, Q: Matrix, characteristic_rate: float) -> tuple[Matrix, Matrix, Matrix]:
    """Cayley's transform keeps the solution. Its parameter lies beyond every pole of A, which it must not meet."""
    n, identity = A.rows, np.eye(A.rows)
    rate = characteristic_rate + graph.sqrt(graph.dot(A.entries, A.entries))
    A, G, Q = (Matrix(matrix.entries / rate, n, n) for matrix in (A, G, Q))
    resolvent = (A - identity).solve(identity)
    inverse = ((A - identity).T + Q @ resolvent @ G).solve(identity)
    return inverse.T * 2 + identity, resolvent @ G @ inverse * 2, inverse @ Q @ resolvent * 2


def _stabilizing_solution(A: Matrix, G: Matrix, Q: Matrix) -> Expression:
    """The entries of S = Q + AᵀS(I + GS)⁻¹A. Each pass doubles the horizon."""
    n = A.rows

    def doubled(carried: Expression) -> Expression:
        A, G, S = _squares(carried[1:], n, 3)
        inverse = (G @ S + np.eye(n)).solve(np.eye(n))
        closed = inverse @ A
        following = A @ closed, G + A @ inverse @ G @ A.T, S + A.T @ S @ closed
        size = _size(following[0])
        return graph.concatenate([1 - (size > _DIED_OUT) * (size < _GROWN), *(each.entries for each in following)])

    loop = Routine(Function.of(doubled, 1 + 3 * n * n), _MOST_DOUBLINGS, stops_early=True)
    left, _, S = _squares(graph.call(loop, graph.concatenate([0, A.entries, G.entries, Q.entries]))[1:], n, 3)
    return graph.where(_size(left) <= _DIED_OUT, S.entries, np.nan)


def _squares(entries: Expression, n: int, count: int) -> list[Matrix]:
    """The first `count` matrices of order n in a vector."""
    return [Matrix(entries[k * n * n : (k + 1) * n * n], n, n) for k in range(count)]


def _size(matrix: Matrix) -> Expression:
    return graph.total(abs(matrix.entries))
