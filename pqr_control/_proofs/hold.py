"""The motion of a continuous plant from one sample to the next, for any kind of enclosure.

With the input held, the displacement y from the sampled state obeys ẏ = f₀ + J(t)·y, where f₀ is the rate at the sample
and J(t) is a matrix of slopes. So y(t) = M(t)·f₀, and bounds on J give bounds on M. That is exact for a linear plant,
and vanishes with f₀ at the equilibrium, as the proof near it needs.
"""

import math
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression.function import Function
from . import enclosures, formulas
from .enclosures import Enclosure
from .intervals import UNKNOWN, Interval, padded
from .slopes import Slopes

# The hold is halved until its length times the norm of J is below this. The series then needs so many powers.
_SHORT, _POWERS, _MOST_HALVINGS = 1 / 8, 5, 24
# The reach of the displacement is guessed this many times, each with this much to spare.
_GUESSES, _SPARE = 4, 1.2


class Displacements(NamedTuple):
    at_end: list[Enclosure]
    on_the_way: list[Enclosure]  # at any time within the hold


class HeldPlant:
    """`rate` gives the rates of the states `rows`, from the loop's state and u. `scales` are their typical sizes."""

    def __init__(self, rate: Function, rows: Array, scales: Array, hold: float) -> None:
        self._rate, self._rows, self._hold, self._units = rate, rows.tolist(), hold, power_of_two(scales)

    def displacements(self, state: list[Enclosure], u: list[Enclosure], rates: list[Enclosure]) -> Displacements:
        """Enclosures of x(t) − x(0) at the end of the hold and throughout it, from the `rates` at the sample.

        They are unknown where the plant may be discontinuous within the hold.
        """
        count = max(np.size(entry.bounds.low) for entry in state)
        speeds = np.array([rate.bounds.magnitude + np.zeros(count) for rate in rates]).T / self._units
        reach = np.full(speeds.shape, 1e-100)
        for guess in range(_GUESSES):
            at_end, on_the_way = _integrals(self._slopes(state, u, reach), self._hold)
            needed = padded(on_the_way.magnitude @ speeds[:, :, None])[:, :, 0]
            # A run that would stay strictly within the reach for which J was bounded cannot be the first to leave it.
            is_within = (needed < reach).all(axis=1)
            if (is_within | np.isnan(needed).any(axis=1)).all() or guess == _GUESSES - 1:
                break
            reach = np.where(is_within[:, None], reach, _SPARE ** (1 + guess) * needed + 1e-100)

        def times_rates(matrices: Interval) -> list[Enclosure]:
            matrices = matrices.only_if(is_within[:, None, None]) * (self._units[:, None] / self._units)
            places = range(len(rates))
            return [enclosures.total([rates[j] * matrices[:, i, j] for j in places]) for i in places]

        return Displacements(times_rates(at_end), times_rates(on_the_way))

    def _slopes(self, state: list[Enclosure], u: list[Enclosure], reach: Array) -> Interval:
        """[box, i, j]: J for displacements within the reach, with both in `_units`."""
        count, n = reach.shape
        ones, widths = np.ones(count), (reach * self._units).T
        moved: list[Enclosure] = [UNKNOWN] * len(state)
        for j, row in enumerate(self._rows):
            moved[row] = Slopes(ones, state[row].bounds + 0 * ones, Interval(np.eye(n)[j][:, None] * widths))
        rates = formulas.enclose_differences(self._rate, [moved, [entry.bounds for entry in u]])
        zero = moved[self._rows[0]].constant(enclosures.ZERO)
        rows = [(zero + rate).slopes.only_if(rate.bounds.is_finite) for rate in rates]
        slopes = Interval(*(np.transpose([getattr(row, end) for row in rows], (2, 0, 1)) for end in ("low", "high")))
        return slopes / reach[:, None, :] * (1 / self._units[:, None])


def _integrals(J: Interval, hold: float) -> tuple[Interval, Interval]:
    """Bounds on M(hold), and on M(t) for all t up to then, where Ṁ = I + J(t)·M and M(0) = 0."""
    norms = padded(J.magnitude.sum(axis=2).max(axis=1)) * hold
    is_usable = norms <= _SHORT * 2.0**_MOST_HALVINGS
    halvings = math.ceil(math.log2(max(norms[is_usable].max(initial=0) / _SHORT, 1)))
    h = hold / 2**halvings

    # In the Peano–Baker series of the transition matrix, term k is a mean of products of k values of hJ, over k!.
    identity = np.eye(J.low.shape[1])
    tail = padded(2 * (norms / 2**halvings) ** (_POWERS + 1) / math.factorial(_POWERS + 1))[:, None, None]
    transition = mean = partial_mean = Interval(-tail, tail) + identity
    H, term = J * h, Interval(identity)
    for k in range(1, _POWERS + 1):
        term = H if k == 1 else term @ H / k
        of_mean = term / (k + 1)
        transition, mean, partial_mean = transition + term, mean + of_mean, partial_mean + of_mean.hull(Interval(0))
    at_end, on_the_way = mean * h, partial_mean * Interval(0, h)

    for _ in range(halvings):
        on_the_way = on_the_way.hull(at_end + transition @ on_the_way)
        at_end, transition = at_end + transition @ at_end, transition @ transition
    return at_end.only_if(is_usable[:, None, None]), on_the_way.only_if(is_usable[:, None, None])
