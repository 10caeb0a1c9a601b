"""How far LQR's gain may be raised once the loop is sampled.

In continuous time LQR tolerates any higher gain. Behind a zero-order hold it does not: ẋ = u under u = −gKx, held for
h, is unstable from gKh = 2 on, and from gKh = 1 on if each command comes a sample late.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.linear_hold import zoh_matrices
from .._problem.problem import ControlProblem
from .._solvers.solution import LQRSolution

# The raised gain keeps this gain margin, which is the customary 6 dB.
_MARGIN = 2.0
# Gains are tried this many to a doubling.
_GAINS_PER_OCTAVE = 4
# The most samples of delay that are followed one by one. Beyond, a longer sample stands for several.
_LONGEST_DELAY = 50


class Sampling(NamedTuple):
    """The zero-order hold that a controller runs behind."""

    period: float
    delay: float  # from a reading to its command's effect
    correction: Array | None = None  # an observer's gain times its sensors' Jacobian


@np.errstate(all="ignore")
def tolerated_gain(problem: ControlProblem, linear: LQRSolution, wanted: float, sampling: Sampling) -> float:
    """The largest factor on K, from 1 to `wanted`, that leaves the sampled linear model a gain margin of 6 dB.

    It always allows for one sample of delay, which is the time that a processor has for its answer. So the factor is
    the same for any delay up to that.
    """
    sample_time, delay, correction = sampling
    period = max(sample_time, delay / _LONGEST_DELAY)
    lags = sorted({0, 1, math.ceil(delay / period - 1e-9)})
    A, B, K = _sampled_model(problem, linear, period, correction)

    octaves, stable_to = 0.0, 1.0
    while stable_to < _MARGIN * wanted and all(_is_stable(A, B, 2**octaves * K, lag) for lag in lags):
        stable_to, octaves = 2**octaves, octaves + 1 / _GAINS_PER_OCTAVE
    return min(max(stable_to / _MARGIN, 1.0), wanted)


def _sampled_model(
    problem: ControlProblem, linear: LQRSolution, period: float, correction: Array | None
) -> tuple[Array, tuple[Array, Array], Array]:
    """The transition matrix, the input matrices of the delayed and of the newest command, and the gain.

    The state is the design's, divided by its scales, and then an observer's prediction.
    """
    sizes, n = linear.state_scales[problem.augmented_states], len(problem.design_states)
    A, B = problem.equations.linear_part()
    K = linear.K[:, problem.augmented_states] * sizes
    input_sizes = np.abs(K).sum(axis=1, keepdims=True) + ~K.any(axis=1, keepdims=True)
    A, B, K = A * sizes / sizes[:, None], B * input_sizes.T / sizes[:, None], K / input_sizes

    # The plant moves under the held input, and the integrators add up their samples.
    flow = zoh_matrices(np.hstack([A[:n, :n], B[:n]]) * period)
    A, B = np.eye(len(A)) + period * A, np.zeros_like(B)
    A[:n, :n], B[:n] = np.hsplit(flow, [n])
    if correction is None:
        return A, (B, 0 * B), K

    # The law takes the corrected estimate. The observer predicts with the newest command, as it knows of no delay.
    LH = correction[np.ix_(problem.design_states, problem.design_states)] * sizes[:n] / sizes[:n, None]
    own = len(A) - n
    estimate = np.hstack([LH, np.zeros((n, own)), np.eye(n) - LH])
    gain = K[:, :n] @ estimate + np.pad(K[:, n:], [(0, 0), (n, n)])
    transition = np.vstack([np.pad(A, [(0, 0), (0, n)]), A[:n, :n] @ estimate])
    return transition, (np.pad(B, [(0, n), (0, 0)]), np.pad(B[:n], [(len(A), 0), (0, 0)])), gain


def _is_stable(A: Array, B: tuple[Array, Array], K: Array, lag: int) -> bool:
    """Whether u = −Kx stabilises the loop if it reaches the plant `lag` samples late."""
    (of_delayed, of_newest), m = B, len(K)
    # Each block of m rows gives a command from [state; commands on their way], the newest first.
    commands = scipy.linalg.block_diag(-K, np.eye(lag * m))
    following = np.pad(A, [(0, 0), (0, lag * m)]) + of_newest @ commands[:m] + of_delayed @ commands[-m:]
    closed = np.vstack([following, commands[:-m]])
    return bool(np.isfinite(closed).all() and np.abs(np.linalg.eigvals(closed)).max() < 1)
