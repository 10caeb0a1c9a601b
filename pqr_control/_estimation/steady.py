"""The Kalman filter of the linearised plant, in its steady state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._solvers import modes
from .._solvers.newton import LinearProblem
from .._solvers.riccati import AUTOMATIC, solve_riccati

# Over a step with ‖A‖·step ≤ 1/4, this many terms of a Taylor series reach the rounding.
_TAYLOR_TERMS = 16


class SteadyFilter(NamedTuple):
    """In discrete time, the covariance is that before a measurement, and the gain corrects that same estimate."""

    covariance: Array
    gain: Array


def steady_filter(A: Array, H: Array, QN: Array, RN: Array, discrete: bool, labels: Sequence[str]) -> SteadyFilter:
    """The filter is the regulator of the transposed plant, so the same checked solver serves."""
    try:
        dual = solve_riccati(LinearProblem(A.T, H.T, QN, RN, np.zeros(H.T.shape), discrete), AUTOMATIC, labels)
    except modes.UncontrollableModeError as error:
        raise ValueError(
            f"the plant is not detectable: outputs cannot see the mode {error.mode}. Add or move a sensor; or, if "
            "nothing depends on that state, leave it out of the design with state_indices."
        ) from None
    except modes.UnobservableModeError as error:
        raise ValueError(
            f"QN puts no noise on the marginal mode {error.mode}, so the observer would never correct it. "
            "Give its states a positive entry in QN."
        ) from None
    except ValueError:
        raise ValueError(
            "the observer's Riccati equation has no stabilizing solution in double precision: outputs barely see an "
            "unstable mode, or QN and RN are too many decades apart. Add a sensor, or raise RN."
        ) from None
    P = dual.S
    gain = np.linalg.solve(H @ P @ H.T + RN, H @ P).T if discrete else dual.K.T
    return SteadyFilter(P, gain)


def discretized(A: Array, QN: Array, period: float) -> tuple[Array, Array]:
    """exp(A·period), and the covariance ∫exp(At)·QN·exp(Aᵀt)dt that noise of the intensity QN builds up.

    Taylor series give both over a short step, which is then doubled. That takes only sums and products, so its rounding
    does not depend on the units of the states. Van Loan's formula loses the small entries, and overflows if A is stiff.
    """
    doublings = 2 + int(np.ceil(np.log2(np.linalg.norm(modes.balance(A)[0], 1) * period + 1)))
    step, identity = period / 2**doublings, np.eye(len(A))
    # The transition matrix is held less I, beside which a slow mode would round away.
    change = change_term = A * step
    noise = noise_term = QN * step
    for k in range(2, _TAYLOR_TERMS + 1):
        change_term, spread = A @ change_term * (step / k), A @ noise_term * (step / k)
        noise_term = spread + spread.T
        change, noise = change + change_term, noise + noise_term
    for _ in range(doublings):
        noise = noise + (identity + change) @ noise @ (identity + change).T
        change = 2 * change + change @ change
    return identity + change, (noise + noise.T) / 2
