"""Branch and bound, for the lowest level at which the proof fails.

A point is *in sight* at the level c if v ≤ c all the way to it from the origin. Suppose that every such point is short
of the outermost shell, and that v both rises along its ray and falls along the loop. Then those points are the whole
part of {v ≤ c} around the origin, it is compact, and v > 0 in it. A continuous step maps it to a connected set that
holds the origin and on which v ≤ c, and so cannot jump to another part.

Each box gets the level below which it has no point in sight that fails. The boxes with the lowest levels are halved
first, so that the least of them, which is what has been proved, rises all the time.
"""

import os
import time

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array, chunks
from .._runtime.progress import Tick
from . import basis
from .cells import Cells
from .core import Core
from .equations import Equations
from .failures import Failures
from .intervals import EPS
from .polynomials import Boxes
from .quadratics import Quadratic, lowest_where_failing
from .reasons import MEMORY, RADIUS, TIMEOUT, UNBOUNDED
from .taylor_models import TaylorModel

# The search ends at this share of a level that fails.
_GOAL = 0.995
# The outermost shell is this many times the size of the core.
_FARTHEST = 2.0**24
# Boxes are not halved below these shares of their distance. The first is for those on which the plant has no bound.
_SMALLEST_UNBOUNDED, _SMALLEST = 2.0**-11, 2.0**-26
_MOST_CELL_ENTRIES = 2 * 10**7
_BATCH_ENTRIES = 2**16
_FRACTIONS = np.geomspace(1 / 64, 1, 25)


class Search:
    def __init__(self, equations: Equations, core: Core, failures: Failures) -> None:
        self._equations, self._core, self._failures = equations, core, failures
        self._order = int(os.environ.get("ORD", _order_for(equations.n)))
        self._batch = int(np.clip(_BATCH_ENTRIES // basis.length(equations.n, self._order), 64, 2048))
        self._outermost = core.radius * _FARTHEST
        self._open = Cells.shells(equations.n, core.radius, self._outermost, core.level)
        self._closed_level = np.inf
        self.boxes = 0

    @property
    def level(self) -> float:
        """Every level below this one is proved."""
        return float(self._open.levels.min(initial=self._closed_level))

    def run(self, deadline: float, tick: Tick) -> str:
        """Returns what limits the level."""
        self._failures.survey(self._core.radius, self._outermost / 2)
        progress, is_first_round = 0.0, True
        while self._open.number:
            if self._open.centres.size > _MOST_CELL_ENTRIES:
                return MEMORY
            cells = self._take_lowest() if not is_first_round else self._take(np.ones(self._open.number, bool))
            is_first_round = False
            parts = [self._open]
            for batch in chunks(cells.number, self._batch):
                if time.monotonic() > deadline:
                    self._open = Cells.joined([*parts, cells.select(slice(batch.start, None))])
                    return TIMEOUT
                parts.append(self._bounded(cells.select(batch)))
                tick(0)
            self._open = Cells.joined(parts)
            self._close_finished()
            reached = max(progress, min(self.level / self._goal, 1))
            tick(reached - progress)
            progress = reached
        return self._failures.reason

    @property
    def _goal(self) -> float:
        return _GOAL * self._failures.ceiling

    def _take(self, is_taken: Array) -> Cells:
        taken, self._open = self._open.select(is_taken), self._open.select(~is_taken)
        return taken

    def _take_lowest(self) -> Cells:
        """Halves of the lowest boxes. A few boxes are halved again, as a small batch costs as much as a larger one."""
        count = min(max(self._batch // 2, self._open.number // 8), self._open.number)
        is_taken = np.zeros(self._open.number, bool)
        is_taken[np.argpartition(self._open.levels, count - 1)[:count]] = True
        cells = self._take(is_taken).halved()
        while cells.number < self._batch // 8:
            cells = cells.halved()
        return cells

    def _close_finished(self) -> None:
        is_stuck = self._open.relative_sizes < _SMALLEST
        self._failures.note(self._open.levels[is_stuck].min(initial=np.inf), UNBOUNDED)
        is_finished = is_stuck | (self._open.levels >= self._goal)
        self._closed_level = self._take(is_finished).levels.min(initial=self._closed_level)

    def _bounded(self, cells: Cells) -> Cells:
        """The same boxes, with their levels raised. v alone is cheap, and settles many of them."""
        self.boxes += cells.number
        value = self._equations.value
        below_value = Quadratic.below(self._boxes(cells.centres, cells.half_widths).enclose(value))
        levels = np.maximum(cells.levels, np.maximum(below_value.lowest().bound, self._lowest_on_the_way(cells)))
        cells = cells._replace(levels=levels, blame=cells.half_widths.copy())

        is_outermost = np.abs(cells.centres).max(axis=0) > self._outermost / 2
        if is_outermost.any():
            peaks = polynomial.polyval(_FRACTIONS, self._failures.profiles(cells.centres[:, is_outermost])).max(axis=1)
            self._failures.note(peaks[peaks > 0].min(initial=np.inf), RADIUS)
        inner = np.flatnonzero((levels < self._goal) & ~is_outermost)
        if len(inner):
            cells.levels[inner], cells.blame[:, inner] = self._tested(cells.select(inner), below_value.select(inner))
        return cells

    def _tested(self, cells: Cells, below_value: Quadratic) -> tuple[Array, Array]:
        """The level of each box by the two conditions of the proof, and the blame of its sides."""
        boxes = self._boxes(cells.centres, cells.half_widths)
        fall, rise = -self._equations.change(boxes), boxes.enclose(self._equations.rise)
        by_fall, by_rise = (self._lowest_failure(cells, below_value, margin) for margin in (fall, rise))
        levels = np.maximum(cells.levels, np.minimum(by_fall, by_rise))

        is_hopeless = ~np.isfinite(fall.error) & (cells.relative_sizes < _SMALLEST_UNBOUNDED)
        self._failures.note(levels[is_hopeless].min(initial=np.inf), UNBOUNDED)
        return levels, np.where(by_fall <= by_rise, _blame(fall, cells), _blame(rise, cells))

    def _lowest_failure(self, cells: Cells, below_value: Quadratic, margin: TaylorModel) -> Array:
        """A bound on v where `margin` may not be positive. The likeliest points are looked at for a failure."""
        below_margin = Quadratic.below(margin)
        least = below_margin.lowest()
        levels, doubtful = np.full(cells.number, np.inf), np.flatnonzero(~(least.bound > 0))
        if len(doubtful):
            found = lowest_where_failing(below_value.select(doubtful), below_margin.select(doubtful))
            levels[doubtful] = found.bound
            places = np.stack([found.place, least.place[:, doubtful]], axis=1)
            points = cells.centres[:, None, doubtful] + cells.half_widths[:, None, doubtful] * places
            self._failures.look_at(points.reshape(len(points), -1))
        return levels

    def _lowest_on_the_way(self, cells: Cells) -> Array:
        """A bound on v over each box shrunk towards the origin: a ridge there hides the box, where v may be low."""
        heights = np.nan_to_num(polynomial.polyval(_FRACTIONS, self._failures.profiles(cells.centres)), nan=-np.inf)
        has_passed = np.logical_or.accumulate(np.diff(heights, append=-np.inf) < 0, axis=1)
        fractions = _FRACTIONS[(has_passed | (heights > 4 * self._failures.ceiling)).argmax(axis=1)]
        levels, behind = np.full(cells.number, -np.inf), np.flatnonzero(fractions < 1)
        if len(behind):
            centres, half_widths = (fractions[behind] * field[:, behind] for field in cells[:2])
            boxes = self._boxes(centres, half_widths + 2 * EPS * (np.abs(centres) + half_widths))
            levels[behind] = Quadratic.below(boxes.enclose(self._equations.value)).lowest().bound
        return levels

    def _boxes(self, centres: Array, half_widths: Array) -> Boxes:
        return Boxes(centres, half_widths, self._equations.degree, self._order)


def _order_for(n: int) -> int:
    """A higher order needs fewer boxes, and costs more for each."""
    if n <= 4:
        return 4
    return 3 if n <= 8 else 2


def _blame(margin: TaylorModel, cells: Cells) -> Array:
    """The terms above the second degree are what a quadratic misses. The error is put down to the longest sides."""
    powers = basis.exponents(margin.n, margin.degree)
    degrees = powers.sum(axis=1)
    shares = powers.T * np.where(degrees > 2, 1.0, float(os.environ.get("QB", 0.02)) * (degrees == 2))
    blame = shares @ np.abs(margin.coefficients) + float(os.environ.get("EB", 1))*margin.error * cells.half_widths / cells.half_widths.max(axis=0)
    return np.where(np.isfinite(blame).all(axis=0), blame, cells.half_widths)
