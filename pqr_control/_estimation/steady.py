"""The Kalman filter of the linearised plant, in its steady state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._solvers import modes
from .._solvers.newton import LinearProblem
from .._solvers.riccati import METHODS, solve_riccati


class SteadyFilter(NamedTuple):
    """In discrete time, the covariance is that before a measurement, and the gain corrects that same estimate."""

    covariance: Array
    gain: Array
    poles: Array


def steady_filter(A: Array, H: Array, QN: Array, RN: Array, discrete: bool, labels: Sequence[str]) -> SteadyFilter:
    """It is the regulator of the transposed plant, so the same checked solver serves."""
    try:
        transposed_gain, P, poles = solve_riccati(
            LinearProblem(A.T, H.T, QN, RN, np.zeros(H.T.shape), discrete), METHODS[0], labels
        ).design
    except modes.UnreachedModeError as error:
        raise ValueError(
            f"the plant is not detectable: outputs cannot see the mode {error.mode}. Add or move a sensor; or, if "
            "nothing depends on that state, leave it out of the design with state_indices."
        ) from None
    except modes.UnweightedModeError as error:
        raise ValueError(
            f"QN puts no noise on the marginal mode {error.mode}, so the observer would never correct it. "
            "Give its states a positive entry in QN."
        ) from None
    except ValueError:
        raise ValueError(
            "the observer's Riccati equation has no stabilizing solution in double precision: outputs barely see an "
            "unstable mode, or QN and RN are too many decades apart. Add a sensor, or raise RN."
        ) from None
    gain = np.linalg.solve(H @ P @ H.T + RN, H @ P).T if discrete else transposed_gain.T
    return SteadyFilter(P, gain, poles)


def noise_over(period: float, A: Array, QN: Array) -> Array:
    """The covariance that noise of the intensity QN builds up."""
    balanced, scale = modes.balance(A)
    units, order = np.outer(scale, scale), len(A)
    # Van Loan's formula overflows on a stiff plant, so it takes a short step, which is then doubled.
    doublings = max(int(np.ceil(np.log2(np.linalg.norm(balanced, 1) * period + 1))), 0)
    step, strength = period / 2**doublings, np.abs(QN / units).max() or 1.0
    joint = np.block([[-balanced * step, QN / units / strength], [np.zeros((order, order)), balanced.T * step]])
    flow = scipy.linalg.expm(joint)
    transition = flow[order:, order:].T
    noise = transition @ flow[:order, order:] * strength * step
    for _ in range(doublings):
        noise = noise + transition @ noise @ transition.T
        transition = transition @ transition
    return (noise + noise.T) / 2 * units
