"""The Riccati equation, solved by slycot or SciPy and then checked.

Both libraries can return a wrong answer without a word. So the problem is balanced first, the answer
is refined by Newton's method, whose last step measures its error, and the poles are computed afresh.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError

from .._algebra.arrays import Array
from .._runtime.threads import serial_blas
from . import modes
from .scaling import riccati_scales, typical_rate

METHODS = ("slycot", "scipy")

# Relative errors in S: stop refining, warn, refuse.
_CONVERGED, _DOUBTFUL, _WRONG = 1e-9, 1e-6, 1e-2
_MAX_NEWTON_STEPS = 30
# Three libraries each bring a BLAS whose idle threads spin; that outweighs the gain on small matrices.
_THREADED_FROM = 400
# Warning filters belong to the whole process.
_filters_lock = threading.Lock()


class LinearDesign(NamedTuple):
    K: Array
    S: Array
    E: Array


class _Solution(NamedTuple):
    design: LinearDesign
    error: float


def solve_riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool, method: str, labels: Sequence[str]
) -> LinearDesign:
    """The gain, the stabilizing solution and the poles, or an error that says why there are none."""
    with serial_blas() if len(A) < _THREADED_FROM else nullcontext():
        # With u = R^(-½)·(w − cross·x), the problem in w has R = I and no cross weight.
        root = scipy.linalg.cholesky(R, lower=True)
        B_unit, cross = np.linalg.solve(root, B.T).T, np.linalg.solve(root, N.T)
        K, S, E = _solve_standard(A - B_unit @ cross, B_unit, Q - cross.T @ cross, Q, discrete, method, labels)
        return LinearDesign(np.linalg.solve(root.T, K + cross), S, E)


def _solve_standard(
    A: Array, B: Array, Q: Array, whole_Q: Array, discrete: bool, method: str, labels: Sequence[str]
) -> LinearDesign:
    best = None
    for attempt, (scale, solver) in enumerate(_attempts(A - discrete * np.eye(len(A)), B, whole_Q, method)):
        balanced = A * scale / scale[:, None], B / scale[:, None], Q * scale * scale[:, None]
        solution = _solve_and_refine(*balanced, discrete, solver)
        is_good = solution is not None and solution.error < _DOUBTFUL
        if attempt == 0 and not is_good:
            modes.check_stabilizable(*balanced[:2], discrete, labels)
        if attempt == 0:
            poles = solution.design.E if solution and is_good else np.linalg.eigvals(balanced[0])
            size = np.sqrt(np.abs(np.diag(whole_Q))) * scale
            modes.check_visible(balanced[0], balanced[2], poles, discrete, labels, size)
        if solution is not None and (best is None or solution.error < best.error):
            K, S, E = solution.design
            best = _Solution(LinearDesign(K / scale, S / scale / scale[:, None], E), solution.error)
        if is_good:
            break
    advice = (
        "(A, B) is nearly not stabilizable, or Q barely sees a marginal mode. "
        "Add an actuator, or weight more states in Q."
    )
    if best is None or best.error > _WRONG:
        raise ValueError(f"the Riccati equation has no stabilizing solution in double precision: {advice}")
    if best.error >= _DOUBTFUL:
        warnings.warn(f"the Riccati solution is only good to about {best.error:.0e}: {advice}", stacklevel=5)
    return best.design


def _attempts(A: Array, B: Array, Q: Array, method: str) -> Iterator[tuple[Array, str]]:
    balanced = riccati_scales(A, B, Q)
    # Where control is very dear, S is set by the unstable modes and not by Q.
    reach = np.linalg.norm(B / balanced[:, None]) / np.sqrt(typical_rate(A))
    for scale in (balanced, balanced * np.exp2(np.round(np.log2(reach or 1))), np.ones(len(A))):
        for solver in METHODS[METHODS.index(method) :]:
            yield scale, solver


def _solve_and_refine(A: Array, B: Array, Q: Array, discrete: bool, solver: str) -> _Solution | None:
    with _filters_lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if not Q.any() and modes.is_stable(np.linalg.eigvals(A), A, discrete):
                S, error = np.zeros_like(A), 0.0
            else:
                S, error = _refine(A, B, Q, _first_solution(A, B, Q, discrete, solver), discrete)
            K = _gain(A, B, S, discrete)
            poles = np.linalg.eigvals(A - B @ K).astype(complex)
        except (SlycotError, ArithmeticError, ValueError):
            return None
    if not modes.is_stable(poles, A - B @ K, discrete):
        return None
    return _Solution(LinearDesign(K, S, np.sort_complex(poles)), error)


def _first_solution(A: Array, B: Array, Q: Array, discrete: bool, solver: str) -> Array:
    (n, m), R = B.shape, np.eye(B.shape[1])
    if solver == "scipy":
        return (scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are)(A, B, Q, R)
    # slycot overwrites some of its arguments.
    A, B, Q = A.copy(), B.copy(), Q.copy()
    if discrete:
        return slycot.sg02ad("D", "B", "N", "U", "Z", "N", "S", "R", n, m, 0, A, np.eye(n), B, Q, R, 0 * B)[1]
    # The default workspace is too small for LAPACK's blocked algorithms.
    return slycot.sb02md(n, A, B @ B.T, Q, "C", ldwork=max(200 * n, 8192))[0]


def _gain(A: Array, B: Array, S: Array, discrete: bool) -> Array:
    return np.linalg.solve(np.eye(B.shape[1]) + B.T @ S @ B, B.T @ S @ A) if discrete else B.T @ S


def _refine(A: Array, B: Array, Q: Array, S: Array, discrete: bool) -> tuple[Array, float]:
    """Newton steps until they stop shrinking, and the relative size of the last."""
    S, error = (S + S.T) / 2, np.inf
    floor = np.linalg.norm(Q) / (np.linalg.norm(A) + np.linalg.norm(B) * np.sqrt(np.linalg.norm(Q)))
    for _ in range(_MAX_NEWTON_STEPS):
        K = _gain(A, B, S, discrete)
        closed = A - B @ K
        # Of the equivalent forms of each residual, these cancel least.
        residual = Q + (K.T @ K + closed.T @ S @ closed - S if discrete else A.T @ S + S @ A - K.T @ K)
        if not np.isfinite(residual).all():
            raise FloatingPointError
        step = solve_lyapunov(closed, residual, discrete)
        previous, error = error, float(np.linalg.norm(step) / (np.linalg.norm(S + step) + 1e-3 * floor))
        if error >= previous and error < _WRONG:
            break
        S = S + step
        if error < _CONVERGED:
            break
    return S, error if np.isfinite(error) else np.inf


def solve_lyapunov(A: Array, C: Array, discrete: bool) -> Array:
    """The symmetric X with AᵀX + XA + C = 0, or AᵀXA − X + C = 0."""
    workspace = 2 * len(A) ** 2 + 100 * len(A)
    _, _, X, shrink, *_ = slycot.sb03md57(A.copy(), C=-(C + C.T) / 2, dico="D" if discrete else "C", ldwork=workspace)
    return (X + X.T) / (2 * shrink)
