"""The cells that wait for a proof, in the order of the volume that each is likely to gain for its work.

All of this is guesswork. A poor order proves less in the time, and nothing false.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._algebra.arrays import Array
from .survey import Survey

# A cell is ranked by this many of the nearest sampled runs.
_NEIGHBOURS = 4
# The chance that all of a cell converges is the share of those that do, to this power, plus a little.
_POWER, _LEAST_CHANCE = 4, 0.005
# A cell is put back by this share of the halvings that it seems to lack. Its enclosure is taken to need to last at most
# this many times as long as its parent's did.
_SHORTFALL_WEIGHT, _MOST_SHORTFALL = 0.6, 50


class Waiting(NamedTuple):
    cells: Array
    neighbours: Array
    base_ranks: Array  # −log₂ of the share of the box that a proof would add
    parent_horizons: Array  # the time for which the enclosure of the cell's parent stayed small
    ranks: Array  # The lowest goes first.

    def select(self, which: Array) -> "Waiting":
        return Waiting(*(field[..., which] for field in self))


class CellQueue:
    """A priority queue of cells. `places` are the survey's starts in the coordinates of the cells."""

    def __init__(self, survey: Survey, places: Array) -> None:
        self._survey, self._nearest, self._n = survey, KDTree(places.T), len(places)
        self._times = survey.times_to(lambda points: np.zeros(points.shape[1], bool))
        self._waiting = Waiting(np.zeros(0, np.int64), np.zeros((_NEIGHBOURS, 0), np.int32), *np.zeros((3, 0)))

    def __len__(self) -> int:
        return len(self._waiting.cells)

    def add(self, cells: Array, centres: Array, gains: Array, parent_horizons: Array) -> None:
        """`gains` are the shares of the box that the cells would add."""
        neighbours = self._nearest.query(centres.T, _NEIGHBOURS, eps=0.5)[1].T.astype(np.int32)
        chances = self._survey.may_converge[neighbours].mean(axis=0) ** _POWER + _LEAST_CHANCE
        added = self._ranked(Waiting(cells, neighbours, -np.log2(gains * chances), parent_horizons, gains))
        self._waiting = Waiting(*(np.concatenate(pair, axis=-1) for pair in zip(self._waiting, added)))

    def take(self, count: int) -> Array:
        """The first cells, which leave the queue."""
        is_taken = np.ones(len(self), bool)
        if count < len(self):
            is_taken[np.argpartition(self._waiting.ranks, count)[count:]] = False
        taken, self._waiting = self._waiting.cells[is_taken], self._waiting.select(np.flatnonzero(~is_taken))
        return taken

    def review(self, is_proved: Callable[[Array], Array]) -> None:
        """Bring forward the cells that the proved set has come nearer to."""
        self._times = self._survey.times_to(is_proved)
        self._waiting = self._ranked(self._waiting)

    def _ranked(self, waiting: Waiting) -> Waiting:
        # Errors grow with the square of the radius, so an enclosure that is to last twice as long must start half as
        # wide in every state.
        times = self._times[waiting.neighbours]
        is_known = np.isfinite(times)
        needed = np.where(is_known, times, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        needed[~is_known.any(axis=0)] = self._times[np.isfinite(self._times)].max(initial=0)
        shortfall = np.log2(1 + needed / (waiting.parent_horizons + needed / _MOST_SHORTFALL + 1e-300))
        return waiting._replace(ranks=waiting.base_ranks + _SHORTFALL_WEIGHT * self._n * shortfall)
