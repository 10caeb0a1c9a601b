"""Whether a step has passed over a feature of the plant that is narrow in the state or the input.

Error control sees the rate only at a few points of a step. Here the plant's formula is probed along the chord of the
step, wherever its markers point. A feature is hidden if the rate there strays farther than the two ends foretell.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array, chunks
from .._expression import graph
from .._expression.function import Function
from .markers import Crossings, Markers, joined, markers_of

# Places along a step are fractions of it. This is the least that is told apart.
_FINEST = 1e-8
# The width of a bump is not known, and it may be zero at its centre. So it is probed at all these distances.
_AROUND_CENTRE = np.outer([-1, 1], 8.0 ** -np.arange(1, 9)).ravel()
# Two places just within each end, which give the rate and its slope there, clear of any jump in time.
_ENDS = np.array([_FINEST, 2 * _FINEST, 1 - 2 * _FINEST, 1 - _FINEST])
# One round finds the crossings of a linear marker. Each further one about squares the error of the others.
_MOST_ROUNDS = 4
# Steps are probed so many at a time that their points would have this many numbers, with one at every level.
_MOST_NUMBERS = 2**21
# The least share of the time by which a step can be cut, and still be taken by every solver.
_CLOCK_MARGIN = 1e-13


@dataclass(frozen=True)
class NarrowFeatures:
    """A plant's rate and its markers, as functions of the stacked point [t; x; u] in the plant's own coordinates."""

    rate: Function
    markers: Markers

    @classmethod
    def of(cls, trace: Function | None, fixed_time: float | None = None) -> "NarrowFeatures | None":
        """The features of a trace of (t, x, u), or None if it can have none. The plant may see a `fixed_time`."""
        if trace is None:
            return None
        _, n, m = trace.sizes
        point = graph.variable(1 + n + m)
        moving = graph.stop_gradient(point[1:])  # a node of its own, which indexing does not see through
        rate = trace.express(point[0] if fixed_time is None else graph.constant(fixed_time), moving[:n], moving[n:])
        markers = markers_of(point, rate, moving)
        return None if markers is None else cls(Function([point], rate), markers)

    def first_hidden(self, starts: Array, ends: Array, tolerances: Array) -> Array:
        """For each step, about the time at which it is within the first feature that it hides, or else infinity.

        The arguments have a column for each step, and `tolerances` has a row for each state.
        """
        times = np.full(starts.shape[1], np.inf)
        for part in chunks(len(times), 1 + _MOST_NUMBERS // (len(starts) * (1 + self.markers.level_count))):
            if (probes := self._probes(starts[:, part], ends[:, part])) is None:
                continue
            steps, places = part.start + probes[0], probes[1]
            begin, end = starts[0, steps], ends[0, steps]
            probe_times = begin + places * (end - begin)
            is_resolved = np.minimum(probe_times - begin, end - probe_times) > _CLOCK_MARGIN * np.abs(end)
            is_hidden = is_resolved & self._is_unforeseen(starts, ends, tolerances, steps, places)
            np.minimum.at(times, steps[is_hidden], probe_times[is_hidden])
        return times

    def _is_unforeseen(self, starts: Array, ends: Array, tolerances: Array, steps: Array, places: Array) -> Array:
        """For each probe, whether the rate there is far enough from what the ends of its step foretell to matter."""
        probed, of_probe = np.unique(steps, return_inverse=True)
        rates = self.rate(_on_chords(starts, ends, steps, places))
        at_ends = self.rate(_on_chords(starts, ends, np.tile(probed, 4), _ENDS.repeat(len(probed))))
        first, second, last_but_one, last = np.split(at_ends, 4, axis=1)

        # Take the rate's departure from the straight line between its ends. After a bend, a kink or a jump, which
        # error control does detect, that is never more than its own slope at one of the ends.
        change = last - first
        slopes = np.abs([(second - first) / _FINEST - change, (last - last_but_one) / _FINEST - change]).max(axis=0)
        allowed = 2 * slopes + tolerances[:, probed] / (ends[0, probed] - starts[0, probed])
        departures = np.abs(rates - first[:, of_probe] - places * change[:, of_probe])
        return (departures > allowed[:, of_probe]).any(axis=0)

    def _probes(self, starts: Array, ends: Array) -> tuple[Array, Array] | None:
        """The step and the place of each probe: midway between neighbouring crossings, and about each centre."""
        markers, count = self.markers, starts.shape[1]
        values = markers.values(np.concatenate([starts, ends], axis=1))
        first, last = values[:, :count], values[:, count:]
        crossings = markers.crossings(first, last)
        if markers.may_turn:
            crossings = joined([crossings, markers.turns(first, markers.values((starts + ends) / 2), last)])
        if crossings is None:
            return None
        # One edge alone hides nothing, since the two ends see its two sides.
        is_kept = crossings.is_centre | (np.bincount(crossings.lines)[crossings.lines] > 1)
        if not is_kept.any():
            return None
        crossings = Crossings(*(field[is_kept] for field in crossings))

        probed = np.unique(crossings.lines)
        steps, places = probed.repeat(2), np.tile([0.0, 1.0], len(probed))
        for _ in range(_MOST_ROUNDS):
            steps, places = _with_crossings(steps, places, crossings)
            # A marker that is not linear crosses elsewhere than was thought, and one may have crossed and come back.
            values = markers.values(_on_chords(starts, ends, steps, places))
            cells = np.flatnonzero((steps[1:] == steps[:-1]) & (np.diff(places) > _FINEST))
            if (found := markers.crossings(values.take(cells, axis=1), values.take(cells + 1, axis=1))) is None:
                break
            left, right = places[cells[found.lines]], places[cells[found.lines] + 1]
            exact = left + found.shares * (right - left)
            is_new = np.minimum(exact - left, right - exact) > _FINEST
            if not is_new.any():
                break
            crossings = Crossings(steps[cells[found.lines[is_new]]], exact[is_new], found.is_centre[is_new])

        cells = np.flatnonzero((steps[1:] == steps[:-1]) & (np.diff(places) > _FINEST))
        return steps[cells], (places[cells] + places[cells + 1]) / 2


def _with_crossings(steps: Array, places: Array, crossings: Crossings) -> tuple[Array, Array]:
    """A mesh over some steps, in order, with these crossings of them added, and the places around each centre."""
    lines, shares, is_centre = crossings
    around = np.clip(shares[is_centre, None] + _AROUND_CENTRE, 0, 1)
    steps = np.concatenate([steps, lines, lines[is_centre].repeat(len(_AROUND_CENTRE))])
    places = np.concatenate([places, shares, around.ravel()])
    order = np.argsort(2 * steps + places)
    return steps[order], places[order]


def _on_chords(starts: Array, ends: Array, steps: Array, places: Array) -> Array:
    first = starts.take(steps, axis=1)
    return first + places * (ends.take(steps, axis=1) - first)
