"""One step of a differential equation from a batch of ellipsoids, with truncation and rounding enclosed.

1. Guess an a priori enclosure, which is to hold the runs during the step.
2. Enclose the rate on it as b + A·d + Nη, where d is the distance from its middle and |η| ≤ 1.
3. Find for how long the solutions of that linear inclusion stay strictly inside that enclosure. Until then every
   true run is one of them, since it could not be the first to leave.
4. Advance the ellipsoid along the inclusion for that long, by the series of the matrix exponential.

The rate need not be smooth or continuous. Its enclosure is convex, so it holds Filippov's solutions too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .ellipsoids import ROUNDING, THINNEST, Ellipsoids, diagonal, inner, lengths, product, times

# The series of the exponential is summed to this power, and is used while the step times the norm of A is below this.
_ORDER, _LARGEST_NORM = 6, 2.5
# Steps are multiples of this share of the unit of time, so that those within a hold add up exactly.
_TICK = 2.0**-40
# The rest are matters of speed alone. An a priori enclosure has room for this many times the last error, and for this
# share of the set and its move. The third number is `least` in `Ellipsoids.widened`.
_ERROR_ROOM, _SPARE_ROOM, _THIN = 1.5, 0.007, 0.1
# Runs are shifted in time by up to this share of a step, where the rate varies by less than the second share.
_SHIFT, _STRAIGHT = 0.25, 0.1


class LinearInclusion(NamedTuple):
    """A function that is value + matrix·d + noise·η, for some |η| ≤ 1, at each point centre + d of an ellipsoid."""

    value: Array
    matrix: Array
    noise: Array  # indexed by state, unknown and ellipsoid

    @property
    def error(self) -> Array:
        return np.abs(self.noise).sum(axis=1)


class Prediction(NamedTuple):
    """Guesses at the rate at the centres, at its Jacobian and at its error, for the next a priori enclosure."""

    rate: Array
    matrix: Array
    error: Array


class EnclosedStep(NamedTuple):
    ends: Ellipsoids  # NaN where no step could be taken
    lengths: Array  # the times that were covered
    low: Array  # bounds on the states during the step
    high: Array
    transition: Array  # the state transition matrices
    prediction: Prediction
    # These guide the choice of the next length.
    growth: Array  # what the errors added to the radius
    sweep: Array  # how far the a priori enclosure had to reach beyond the ellipsoid, for the length that was tried
    excess: Array  # how far the one that was tried did reach beyond it
    norm: Array  # of A, times the length that was tried


def step(
    rate: Callable[[Ellipsoids], LinearInclusion],
    starts: Ellipsoids,
    prediction: Prediction,
    tried: Array,
    metric: Array,
    keeps_time: bool,
) -> EnclosedStep:
    """A step of at most the lengths that are `tried`. `metric` says how to weigh the states' errors.

    Unless it `keeps_time`, the runs from one ellipsoid may go for different times, which keeps the set short.
    """
    half_move, margin = _guess_enclosure(starts, prediction, tried)
    middles = starts.centres + half_move
    a_priori = Ellipsoids(middles, starts.shapes).widened(half_move[:, None], margin, metric, _THIN)
    found = rate(a_priori)

    # The rate at the first centre. Its rounding, and that of the products with the step's length, count as noise.
    A, extents = found.matrix, a_priori.extents
    at_start = found.value - times(A, middles - starts.centres)
    rounding = ROUNDING * (np.abs(found.value) + times(np.abs(A), extents + np.abs(half_move)))
    majorant = _Majorant.of(np.abs(A) * tried, extents)
    share, deviation = _share_within_enclosure(
        starts, A * tried, at_start * tried, (found.error + rounding) * tried, half_move, margin, majorant
    )
    length = np.floor(share * tried / _TICK) * _TICK
    covered = length
    if not keeps_time:
        max_shift = _largest_time_shift(starts, at_start, deviation / tried, length, metric)
        length = length - max_shift

    # The majorant was made for a step that is no shorter, and so still holds.
    H, move, noise = A * length, at_start * length, found.noise * length
    mean = _mean_exponential(H)
    transition = product(H, mean)
    diagonal(transition)[:] += 1
    carried = starts.mapped(transition, starts.centres + times(mean, move))
    # η varies during the step. Its mean moves the state along fixed segments, and the rest is bounded by a box, since
    # the integral of |sᵏ − 1/(k + 1)| over [0, 1] is below 0.26 for every k.
    box = majorant.mean_exponential(0.26 * np.abs(product(H, noise)).sum(axis=1) + rounding * length)
    box += majorant.tail(np.abs(move) + times(np.abs(H), starts.extents) + np.abs(noise).sum(axis=1))
    box += ROUNDING * (np.abs(starts.centres) + starts.extents)
    ends = carried.widened(product(mean, noise), box, metric)
    growth = ends.radii(metric) - carried.radii(metric)
    at_end = found.value + times(A, ends.centres - middles)
    if not keeps_time:
        error = found.error + rounding + ROUNDING * times(np.abs(A), np.abs(ends.centres - middles))
        ends, transition = _reparametrised(
            ends, transition, Prediction(at_end, A, error), 0.999 * max_shift, majorant, metric
        )

    reach = (starts.extents + np.abs(half_move) + margin) * (1 + ROUNDING) + ROUNDING * np.abs(middles)
    return EnclosedStep(
        ends,
        covered,
        middles - reach,
        middles + reach,
        transition,
        Prediction(at_end, A, found.error),
        growth=growth,
        sweep=lengths(metric, at_start * tried) / 2 + lengths(metric, deviation),
        excess=a_priori.radii(metric) - starts.radii(metric),
        norm=majorant.norm,
    )


def _time_offset(sets: Ellipsoids, rate: Array, metric: Array) -> tuple[Array, Array]:
    """Weights k, for which k·d is about the time by which a run is ahead of the centre, and a bound on k·d."""
    weights = metric @ rate
    weights = np.nan_to_num(weights / inner(weights, rate), posinf=0, neginf=0)
    return weights, _spread(weights[None], sets)[0]


def _largest_time_shift(starts: Ellipsoids, rate: Array, variation: Array, length: Array, metric: Array) -> Array:
    """The largest time by which a run's step may differ from the centre's. It is zero near an equilibrium."""
    # Where the rate varies much over the set, a shift would only add error.
    is_straight = lengths(metric, variation) < _STRAIGHT * lengths(metric, rate)
    return np.fmin(_time_offset(starts, rate, metric)[1], _SHIFT * length) * is_straight


def _reparametrised(
    sets: Ellipsoids, transition: Array, at_centres: Prediction, max_shift: Array, majorant: "_Majorant", metric: Array
) -> tuple[Ellipsoids, Array]:
    """The sets with each run shifted in time by −k·d, and the transition matrices that include the shift.

    A set that speeds up is stretched along the flow, though its runs stay as near each other as before. This undoes
    the stretch. The runs must be within the a priori enclosure for `max_shift` before and after now.
    """
    rate, A, error = at_centres
    weights, offset = _time_offset(sets, rate, metric)
    weights *= np.minimum(max_shift / offset, 1)
    time = np.minimum(max_shift, offset) * (1 + 1e-6)
    matrices = -rate[:, None] * weights
    diagonal(matrices)[:] += 1
    acceleration = np.abs(times(A, rate)) + ROUNDING * times(np.abs(A), np.abs(rate))
    box = time * majorant.mean_exponential(_spread(A, sets) + error + time / 2 * acceleration)
    box += ROUNDING * (sets.extents + np.abs(rate) * inner(np.abs(weights), sets.extents))
    return sets.mapped(matrices, sets.centres).widened(matrices[:, :0], box, metric), product(matrices, transition)


def _guess_enclosure(starts: Ellipsoids, prediction: Prediction, length: Array) -> tuple[Array, Array]:
    """Half of the centres' move, and a margin. The enclosure is the ellipsoid swept along the move, plus that box."""
    H, move = prediction.matrix * length, prediction.rate * length
    acceleration = times(H, move)
    margin = _spread(H, starts) + _ERROR_ROOM * length * prediction.error + np.abs(times(H, acceleration)) / 6
    margin += times(np.abs(H), margin)
    margin = 1.1 * margin + 0.16 * np.abs(acceleration) + _SPARE_ROOM * (starts.extents + np.abs(move))
    return (move + acceleration / 2) / 2, margin + 8 * ROUNDING * np.abs(starts.centres)


def _share_within_enclosure(
    starts: Ellipsoids, H: Array, move: Array, error: Array, half_move: Array, margin: Array, majorant: "_Majorant"
) -> tuple[Array, Array]:
    """The share of the step for which runs stay in the a priori enclosure, and a deviation bound for the whole step.

    With H = hA, a run from centre + d has moved by Σ sᵏ⁺¹Hᵏ(move + Hd)/(k + 1)! and the effect of the error, after the
    share s of the step. Its distance from 2s·half_move is at most s·deviation + s(1 − s)·|H·move|/2.
    """
    acceleration = times(H, move)
    deviation = majorant.mean_exponential(_spread(H, starts) + error + np.abs(times(H, acceleration)) / 6)
    deviation += np.abs(move + acceleration / 2 - 2 * half_move) + ROUNDING * majorant.mean_exponential(np.abs(move))
    room, acceleration = 0.999 * margin - ROUNDING * np.abs(starts.centres), np.abs(acceleration)
    shares = np.maximum((room - acceleration / 8) / deviation, room / (deviation + acceleration / 2))
    share = np.clip(shares.min(axis=0), 0, 1)
    return np.where(majorant.norm <= _LARGEST_NORM, share, np.nan), deviation


def _spread(matrices: Array, sets: Ellipsoids) -> Array:
    """A bound on each entry of matrices·d."""
    squares = np.einsum("ikb,ikb->ib", product(matrices, sets.shapes), matrices)
    return np.sqrt(squares + ROUNDING * np.square(times(np.abs(matrices), sets.extents))) + THINNEST


def _mean_exponential(H: Array) -> Array:
    """Σ Hᵏ/(k + 1)! up to `_ORDER`, by Horner's rule. The whole series is the mean of exp(sH) over s in [0, 1]."""
    total = H / math.factorial(_ORDER + 1)
    for k in range(_ORDER, 1, -1):
        diagonal(total)[:] += 1 / math.factorial(k)
        total = product(H, total)
    diagonal(total)[:] += 1
    return total


class _Majorant(NamedTuple):
    """A matrix M ≥ |H|, and positive weights with M·weights ≤ norm·weights. They bound series in H in any units."""

    matrix: Array
    weights: Array
    norm: Array

    @classmethod
    def of(cls, matrix: Array, sizes: Array) -> "_Majorant":
        weights = sizes
        for _ in range(3):  # The power method brings the norm down towards the spectral radius.
            weights = sizes + 2 * times(matrix, weights)
        return cls(matrix, weights, (times(matrix, weights) / weights).max(axis=0) * (1 + ROUNDING))

    def mean_exponential(self, sizes: Array) -> Array:
        """A bound on Σ Mᵏ·sizes/(k + 1)!. From the fourth term on, the series is below a geometric one."""
        once = times(self.matrix, sizes)
        twice = times(self.matrix, once)
        rest = self._cover(twice) * (self.norm / 24 / (1 - self.norm / 5))
        return (sizes + once / 2 + twice / 6 + rest) * (1 + ROUNDING)

    def tail(self, sizes: Array) -> Array:
        """A bound on the terms of that series beyond `_ORDER`, and on the rounding of those up to it."""
        square = self.norm * self.norm
        first = square * square * square * self.norm / math.factorial(_ORDER + 2)
        return self._cover(sizes) * (first / (1 - self.norm / (_ORDER + 3)) + 8 * ROUNDING)

    def _cover(self, sizes: Array) -> Array:
        """The least multiple of the weights that is above the sizes."""
        return (sizes / self.weights).max(axis=0) * self.weights
