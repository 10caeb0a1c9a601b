"""Branch and bound, for the lowest level at which the proof fails.

Let Ω(c) be the *star-shaped component* at the level c: the points with v ≤ c all the way to them from the origin.
Suppose that Ω(c) stops short of the outermost shell, and that in it v both rises along each ray and falls along the
loop. Then Ω(c) is the whole part of {v ≤ c} around the origin, it is compact, and v > 0 in it. A continuous step maps
it to a connected set that holds the origin and on which v ≤ c, and so cannot jump to another part.

Each box gets the level c below which no point that it shares with Ω(c) fails. The boxes with the lowest levels are
halved first, so that the least of them, which is what has been proved, rises all the time. In the outermost shell every
point of Ω(c) counts as a failure, and more shells are added for as long as that is what limits the level.
"""

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array, chunks
from .._runtime import progress
from .._runtime.deadline import OutOfTime, check_deadline, time_limit
from . import basis
from .cells import Cells
from .equations import Equations
from .falsifier import Falsifier
from .intervals import EPS
from .local import LocalCertificate
from .polynomials import Boxes
from .quadratics import Quadratic, lowest_where_failing
from .reasons import INTERRUPT, MEMORY, NO_BOUND, RADIUS, TIMEOUT
from .taylor_models import TaylorModel

# The search ends at this share of a level that fails.
_GOAL = 0.995
# The outermost shell is at most this many times the size of the local certificate's cube.
_FARTHEST = 2.0**24
# Boxes are not halved below these shares of their distance. The first is for those on which the plant has no bound.
_SMALLEST_UNBOUNDED, _SMALLEST = 2.0**-11, 2.0**-26
_MOST_CELL_ENTRIES = 2 * 10**7
_BATCH_ENTRIES = 2**16
# The bound on v that keeps a box out of Ω is taken no higher up than this many times the ceiling.
_AMPLE = 2
# The first maximum of v on a ray is sought on a grid of so many steps, and then on finer ones.
_RAY_STEPS, _RAY_GRIDS = 40, 2


class BranchAndBound:
    def __init__(self, equations: Equations, local: LocalCertificate, falsifier: Falsifier) -> None:
        self._equations, self._local, self._falsifier = equations, local, falsifier
        self._order = _order_for(equations.n)
        self._batch = int(np.clip(_BATCH_ENTRIES // basis.length(equations.n, self._order), 64, 2048))
        self._outermost, self._farthest = 2 * local.radius, _FARTHEST * local.radius
        self._open = Cells.shell(equations.n, local.radius, local.level)
        self._closed_level = np.inf

    @property
    def level(self) -> float:
        """The least level of any box. Every level below it is proved."""
        return float(self._open.levels.min(initial=self._closed_level))

    def run(self, deadline: float) -> str:
        """Refine until the goal or the deadline is reached. Returns the reason that limits the level."""
        reported, settled = 0.0, (self._open, self._closed_level)
        try:
            with time_limit(deadline):
                self._falsifier.survey(self._local.radius, self._farthest / 2)
            while not self.is_finished:
                if self._open.centres.size > _MOST_CELL_ENTRIES:
                    return MEMORY
                if not self.refine(deadline):
                    return TIMEOUT
                settled = self._open, self._closed_level
                reached = max(reported, min(self.level / self._goal, 1))
                progress.advance(reached - reported)
                reported = reached
        except (KeyboardInterrupt, OutOfTime) as stop:  # Within a round, some boxes are in neither list.
            self._open, self._closed_level = settled
            return TIMEOUT if isinstance(stop, OutOfTime) else INTERRUPT
        return self._falsifier.reason

    def refine(self, deadline: float) -> bool:
        """Halve the lowest boxes and bound the halves. Returns False if the deadline cut that short."""
        with time_limit(deadline):
            self._add_shells()
        cells = self._take_lowest()
        parts = [self._open]
        for batch in chunks(cells.number, self._batch):
            try:
                with time_limit(deadline):
                    check_deadline()
                    parts.append(self._bounded(cells.select(batch)))
            except OutOfTime:
                self._open = Cells.joined([*parts, cells.select(slice(batch.start, None))])
                return False
            progress.advance(0)
        self._open = Cells.joined(parts)
        self._close_finished()
        return True

    @property
    def is_finished(self) -> bool:
        return not self._open.number

    @property
    def _goal(self) -> float:
        return _GOAL * self._falsifier.ceiling

    def _add_shells(self) -> None:
        """Move the outermost shell outwards, until it seems to be outside Ω at the goal."""
        centres = self._open.centres[:, self._is_outermost(self._open)]
        while centres.size:
            # These points are a little inside the shell, so that it does not end up grazing the set.
            inside = 0.45 * self._outermost * centres / np.abs(centres).max(axis=0)
            heights = self._first_maxima(inside)[1]
            if not (heights < self._goal).any():
                return
            self._falsifier.look_at(inside)
            if self._outermost >= self._farthest:
                self._falsifier.note(heights.min(), RADIUS)
                return
            # Below the level proved so far, Ω does not reach beyond the old shell.
            shell = Cells.shell(self._equations.n, self._outermost, self.level)
            self._open, self._outermost = Cells.joined([self._open, shell]), 2 * self._outermost

    def _is_outermost(self, cells: Cells) -> Array:
        return np.abs(cells.centres).max(axis=0) > self._outermost / 2

    def _first_maxima(self, points: Array) -> tuple[Array, Array]:
        nearest = self._local.radius / (2 * np.abs(points).max(axis=0))
        return _first_maxima(self._equations.value.ray_profiles(points), nearest, _AMPLE * self._falsifier.ceiling)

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
        self._falsifier.note(self._open.levels[is_stuck].min(initial=np.inf), NO_BOUND)
        is_finished = is_stuck | (self._open.levels >= self._goal)
        self._closed_level = self._take(is_finished).levels.min(initial=self._closed_level)

    def _bounded(self, cells: Cells) -> Cells:
        """The same boxes, with their levels raised. v alone is cheap, and settles many of them."""
        fractions, heights = self._first_maxima(cells.centres)
        is_shrunk = fractions < 1
        value = self._value_on_the_way(cells, fractions)
        below_value = Quadratic.below(value)
        cells = cells._replace(
            levels=np.maximum(cells.levels, below_value.lowest().bound), split_scores=_split_scores(value, cells)
        )

        # Nearer in, v is lower but far easier to bound. That gives a search that is cut short something to show.
        weak = np.flatnonzero(is_shrunk & (cells.levels < self._goal / 16))
        if len(weak):
            nearer = Quadratic.below(self._value_on_the_way(cells.select(weak), fractions[weak] / 3))
            cells.levels[weak] = np.maximum(cells.levels[weak], nearer.lowest().bound)

        # Just behind a ridge that is too low to keep a box out of Ω, there is a failure.
        just_behind = cells.centres * np.minimum(1.03 * fractions, 1)
        self._falsifier.look_at(just_behind[:, is_shrunk & (heights < self._goal)])

        inner = np.flatnonzero((cells.levels < self._goal) & ~is_shrunk & ~self._is_outermost(cells))
        if len(inner):
            checked = self.check_conditions(cells.select(inner), below_value.select(inner))
            cells.levels[inner], cells.split_scores[:, inner] = checked
        return cells

    def _value_on_the_way(self, cells: Cells, fractions: Array) -> TaylorModel:
        """v on each box shrunk towards the origin. Below the least of it, no point of the box is in Ω."""
        centres, half_widths = fractions * cells.centres, fractions * cells.half_widths
        # A box that is not shrunk must stay the very same, since `check_conditions` joins its v to other models on it.
        rounding = np.where(fractions < 1, 2 * EPS * (np.abs(centres) + half_widths), 0)
        return self._boxes(centres, half_widths + rounding).enclose(self._equations.value)

    def check_conditions(self, cells: Cells, below_value: Quadratic) -> tuple[Array, Array]:
        """The level of each box by the conditions of the proof, and the split scores of its sides."""
        boxes = self._boxes(cells.centres, cells.half_widths)
        fall, rise = -self._equations.change(boxes), boxes.enclose(self._equations.rise)
        margins = [fall, rise, *self._equations.margins(boxes)]
        by_margin = np.array([self._lowest_failure(cells, below_value, margin) for margin in margins])
        levels = np.maximum(cells.levels, by_margin.min(axis=0))

        is_hopeless = ~np.isfinite(fall.error) & (cells.relative_sizes < _SMALLEST_UNBOUNDED)
        self._falsifier.note(levels[is_hopeless].min(initial=np.inf), NO_BOUND)
        scores = np.array([_split_scores(margin, cells) for margin in margins])
        return levels, scores[by_margin.argmin(axis=0), :, np.arange(cells.number)].T

    def _lowest_failure(self, cells: Cells, below_value: Quadratic, margin: TaylorModel) -> Array:
        """A bound on v where `margin` may not be positive. The likeliest points are looked at for a failure."""
        below_margin = Quadratic.below(margin)
        least = below_margin.lowest()
        levels, undecided = np.full(cells.number, np.inf), np.flatnonzero(~(least.bound > 0))
        if len(undecided):
            found = lowest_where_failing(below_value.select(undecided), below_margin.select(undecided))
            levels[undecided] = found.bound
            places = np.stack([found.place, least.place[:, undecided]], axis=1)
            points = cells.centres[:, None, undecided] + cells.half_widths[:, None, undecided] * places
            self._falsifier.look_at(points.reshape(len(points), -1))
        return levels

    def _boxes(self, centres: Array, half_widths: Array) -> Boxes:
        return Boxes(centres, half_widths, self._equations.degree, self._order)


def _first_maxima(profiles: Array, nearest: Array, ample: float) -> tuple[Array, Array]:
    """A guess at the first s in [nearest, 1] where each column's polynomial peaks or is `ample`, and its value."""
    columns, steps = np.arange(len(nearest)), np.linspace(1, 0, _RAY_STEPS)[:, None]
    low, high = np.log(nearest), np.zeros(len(nearest))
    for _ in range(_RAY_GRIDS):
        logarithms = high + (low - high) * steps
        fractions = np.exp(logarithms)
        heights = polynomial.polyval(fractions, profiles, tensor=False)
        is_last = ~(np.diff(heights, axis=0, append=-np.inf) > 0)
        first = (is_last | (heights > ample)).argmax(axis=0)
        low = logarithms[np.maximum(first - 1, 0), columns]
        high = logarithms[np.minimum(first + 1, _RAY_STEPS - 1), columns]
    return np.minimum(fractions[first, columns], 1), heights[first, columns]


def _order_for(n: int) -> int:
    """The order of the Taylor models. A higher one needs fewer boxes, and costs more for each."""
    if n <= 4:
        return 4
    return 3 if n <= 8 else 2


def _split_scores(margin: TaylorModel, cells: Cells) -> Array:
    """Each side's share of the terms that a quadratic misses. The model's error is put down to the longest sides."""
    powers = basis.exponents(margin.n, margin.degree)
    degrees = powers.sum(axis=1)
    shares = powers.T * np.where(degrees > 2, 1.0, 0.02 * (degrees == 2))
    split_scores = shares @ np.abs(margin.coefficients) + margin.error * cells.half_widths / cells.half_widths.max(
        axis=0
    )
    return np.where(np.isfinite(split_scores).all(axis=0), split_scores, cells.half_widths)
