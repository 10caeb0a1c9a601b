"""A gain that the user chose: whether it is stable, and its counterpart on samples."""

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array

# The step from which a sample is doubled up is short beside every mode by this many halvings, so Euler's is exact.
_HALVINGS = 30
# A mode that decays by more than exp(−this) in a sample needs no correction, and could not be given one.
_DIES_IN_A_SAMPLE = 10
# A pole is taken to be on the boundary if it is within this share of the largest, which is its rounding.
_MARGINAL = 1e-13


def require_stable(error: Array, is_discrete: bool, sample_time: float | None = None) -> None:
    """Refuse the gain that leaves the estimation error this matrix, unless it is stable."""
    poles = np.linalg.eigvals(error)
    growth = np.abs(poles) - 1 if is_discrete else poles.real
    if growth.max() < -_MARGINAL * np.abs(poles).max():
        return
    pole = poles[growth.argmax()]
    text = f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
    if sample_time:
        raise ValueError(
            f"sampled every {sample_time:g}, gain leaves the estimation error unstable, with a pole at {text}. "
            "Sample faster."
        )
    raise ValueError(
        f"gain leaves the estimation error unstable: A − LC has a pole at {text}. L is added as L(y − h(x̂)), as from "
        f"control.{'dlqe' if is_discrete else 'lqe'} or control.place(A.T, C.T, poles).T."
    )


def sampled_gain(A: Array, H: Array, L: Array, period: float) -> Array:
    """The gain M, of the correction at a sample, for which exp(Ah)(I − MH) has the poles of exp((A − LH)h).

    M/h tends to L with h. Modes of A that die within a sample are left to do so, in place of the fastest poles.
    """
    triangle, vectors, count = scipy.linalg.schur(A, sort=lambda real, imaginary: real * period > -_DIES_IN_A_SAMPLE)
    if count == len(A):
        return _matched(A, H, L, period)
    if count == 0:
        return 0 * L
    # The left invariant subspace of the slowest poles gives the gain that places them among the slow modes alone.
    error, left = scipy.linalg.schur((A - L @ H).T, "complex")
    is_slow = np.isin(np.arange(len(A)), np.argsort(-np.diag(error).real)[:count])
    left = scipy.linalg.lapack.ztrsen(is_slow, error, left, job="N")[1][:, :count].T
    slow = vectors[:, :count]
    return slow @ _matched(triangle[:count, :count], H @ slow, np.linalg.lstsq(left @ slow, left @ L)[0].real, period)


def _matched(A: Array, H: Array, L: Array, period: float) -> Array:
    """`sampled_gain` where exp(Ah) can be inverted.

    Over a step s, let the plant move by Φ = I + sA and the error by F = Φ − sLH. If FT + TΦ = 2I, then T⁻¹F²T is
    Φ² − 2sT⁻¹LH. So T⁻¹L is the gain for twice the step. This needs no eigenvectors, so poles may be repeated.
    """
    speed = max(np.linalg.norm(A, 1), np.linalg.norm(A - L @ H, 1))
    doublings, identity = _HALVINGS + int(np.ceil(np.log2(speed * period + 1))), np.eye(len(A))
    for step in period / 2.0 ** np.arange(doublings, 0, -1):
        T = scipy.linalg.solve_sylvester(identity + step * (A - L @ H), identity + step * A, 2 * identity)
        A, L = A + step / 2 * A @ A, np.linalg.solve(T, L)
    return np.linalg.solve(identity + period * A, period * L)
