"""Taylor coefficients in many variables from plain calls of a function, each with an estimate of its error."""

import math
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from cachetools import LRUCache

from .._algebra import monomials
from .._algebra.arrays import Array, power_of_two
from .._algebra.terms import Terms
from .._tracing.authorship import is_users_module
from . import breaks, chebyshev, pieces
from .chebyshev import WHOLE
from .line import SIGNIFICANT, Line, LineFitter

# The range of lengths that is searched, in the units of any variable.
_SHORTEST, _LONGEST = 2.0**-46, 2.0**34
# Lines of the user's code that any call may run, however few it runs at the point.
_LINE_BUDGET = 20_000
_UNKNOWN = 1e100
_KEPT_FITS = 1024
# Where no piece is smooth to rounding, one about this wide is taken to be lost in a solver's tolerance.
_SOLVERS_STEP = 2.0**-28
# Terms that cancel may leave this share of an output's linear terms behind.
_CANCELLATION = 1e-11


class FittedTerms(NamedTuple):
    """Coefficients and their errors: an array over [monomial, output] for each degree from one up."""

    coefficients: list[Array]
    errors: list[Array]

    def without(self, outputs: Array) -> "FittedTerms":
        """This estimate, with infinite errors for these outputs."""
        return self._replace(errors=[np.where(outputs, np.inf, errors) for errors in self.errors])

    def merged(self, other: "FittedTerms") -> "FittedTerms":
        """Each coefficient from the estimate that knows it better."""
        are_better = list(map(np.less, other.errors, self.errors))
        coefficients = list(map(np.where, are_better, other.coefficients, self.coefficients))
        return FittedTerms(coefficients, list(map(np.minimum, other.errors, self.errors)))

    def as_terms(self, n: int) -> tuple[Terms, Terms]:
        """The terms, and the same terms with their errors as coefficients."""
        return _as_terms(self.coefficients, n), _as_terms(self.errors, n)


class Sampler:
    """Fits along lines through a point. `function` takes a step from the point, and gives NaN outside its domain.

    `radii` are the lengths over which it is smooth in each variable.
    """

    def __init__(self, function: Callable[[Array], Array], point: Array, degree: int) -> None:
        self.function, self.point, self.degree = function, point, degree
        self.centre = function(np.zeros(len(point)))
        self.kinks: dict[int, tuple[Array, Array]] = {}  # by output, the lowest kink's direction and jumps
        self.is_averaging = False
        self._loudest_noise: float | None = None
        self._nudge = np.zeros(len(point))  # added to every step ahead, and taken from every step behind
        self._noise = np.zeros(len(self.centre))
        self._floor = np.zeros(len(self.centre))
        self._recent_samples: LRUCache[Hashable, Array] = LRUCache(_KEPT_FITS)
        self._directions = np.eye(len(point))
        self._measure_axes()

    def of_rows(self, rows: Array, degree: int) -> "Sampler":
        """A new sampler for some of the outputs."""
        function = self.function
        return Sampler(lambda step: function(step)[rows], self.point, degree)

    def average_sides(self, orthant: Array) -> Array:
        """From now on measure the mean of the two sides of each line. Give the mean value at the point.

        A line that runs along a kink is nudged off it, into `orthant` ahead and into the opposite one behind.
        """
        least_steps = np.maximum(4 * np.spacing(np.abs(self.point)), 2.0**-100)
        self._nudge = orthant * least_steps * np.random.default_rng(0).uniform(1, 3, len(orthant))
        self.is_averaging = True
        self._measure_axes()
        return (self.function(self._nudge) + self.function(-self._nudge)) / 2

    def keep_to_one_piece(self) -> None:
        """From now on, take the cells of a table for the function's shape, and not for noise."""
        self._loudest_noise = 0.0
        self._measure_axes()

    def _measure_axes(self) -> None:
        self._first_lengths = power_of_two(np.maximum(np.abs(self.point) / 2, 1.0), round_up=True)
        with self.far_out():  # The first lengths are far out for a variable that is small.
            self.axes = list(map(self.line, self._directions, self._first_lengths))
            # An output that does not depend on a variable may still show the rounding of its other terms along it.
            jacobian = np.abs([axis.coefficients[1] * axis.is_found for axis in self.axes])
            reaches = np.abs(self.point) + [min(axis.lengths.min(), 1.0) for axis in self.axes]
            self._floor = _CANCELLATION * (reaches @ jacobian)
            for j, axis in enumerate(self.axes):
                if not axis.is_found.all() or axis.pieces.any() or axis.jumps.any():
                    self.axes[j] = self.line(self._directions[j], self._first_lengths[j])
        self._surveyed: set[int] = set()
        self.guards: dict[int, float] = {}  # by variable, the width of a branch at the point that the fit passes over
        self.radii = np.array([axis.lengths.min() for axis in self.axes])
        self.near_radii, self.far_radii = self.radii.copy(), self.radii.copy()
        self._noise = np.max([axis.noise for axis in self.axes], axis=0)

    def survey(self, j: int) -> None:
        """Search an axis for terms that show only much nearer to the point, or much farther from it."""
        if j in self._surveyed:
            return
        self._surveyed.add(j)
        direction = self._directions[j]
        if self.is_averaging:
            (ahead, radii_ahead), (behind, radii_behind) = (
                self._search(j, side) for side in self.fitter(direction).sides()
            )
            self.axes[j], radii = Line.between(ahead, behind), np.minimum(radii_ahead, radii_behind)
        else:
            self.axes[j], radii = self._search(j, self.fitter(direction), self.axes[j])
            self._record_kinks(direction, self.axes[j])
        self.near_radii[j], self.radii[j], self.far_radii[j] = radii
        self._noise = np.max([line.noise for line in self.axes], axis=0)

    def judge_pieces(self, j: int, widths: Array, outputs: Array) -> pieces.PieceChoice:
        """Whether these outputs should follow the line that was fitted on an axis, or pieces of these widths."""
        with self.far_out():
            return pieces.judge(self.fitter(self._directions[j]), self.axes[j], widths, outputs, self.point[j])

    def _search(self, j: int, fitter: LineFitter, first: Line | None = None) -> tuple[Line, Array]:
        """The best line for an axis, and its near, usual and far radii. `first` is the line at the first length."""
        start = self._first_lengths[j]
        with self.far_out():
            search = _search_within(fitter, first or fitter.measure(start), start, max(_LONGEST, 16 * start))
            piece = pieces.smooth_piece(fitter, start)
            search = self._keep_to_piece(j, fitter, search, piece)
            # Where the smooth piece is only a step of rounding or of a solver, the branch at the point lies around it.
            piece.lengths[~piece.is_found] = _SOLVERS_STEP * start
            is_passed_over = (search.axis.lengths >= 64 * piece.lengths) & (piece.lengths < start)
            if is_passed_over.any():
                search = self._keep_to_piece(
                    j, fitter, search, pieces.piece_around(fitter, start, piece, is_passed_over)
                )
        return search.axis, search.radii

    def _keep_to_piece(self, j: int, fitter: LineFitter, search: "_AxisFit", piece: Line) -> "_AxisFit":
        """Search again within a shorter reach, for as long as the line wrongly loses this piece round the point."""
        start, was_lost = self._first_lengths[j], np.zeros(len(self.centre), bool)
        if pieces.contradicts(piece, search.axis).any() or search.axis.noise.any():
            pieces.widen(piece, fitter, start, search.reach)
        while True:
            is_lost = pieces.contradicts(piece, search.axis) & (search.reach > piece.lengths)
            choice = pieces.judge(fitter, search.axis, piece.lengths, is_lost, self.point[j])
            is_lost &= ~choice.follows_curve
            if not is_lost.any():
                break
            was_lost |= is_lost
            reach = np.maximum(np.minimum(search.axis.lengths, search.reach) / 8, piece.lengths)[is_lost].min()
            search = _search_within(fitter, fitter.measure(min(start, reach)), min(start, reach), reach)
        # A clean fit may agree with the piece only because its own errors are large.
        search.axis.sharpen(piece, search.axis.agrees_with(piece) & search.axis.is_found & (search.axis.noise == 0))
        if choice.is_wide_guard.any():
            self.guards[j] = piece.lengths[choice.is_wide_guard].max()
        ends_in_a_break = was_lost & (search.axis.pieces == 0) & search.axis.is_found
        search.axis.pieces[ends_in_a_break] = search.axis.lengths[ends_in_a_break]
        return search

    @contextmanager
    def far_out(self) -> Iterator[None]:
        """A context for calls far beyond the function's intended range. They get a budget, and no kink is recorded."""
        kinks = dict(self.kinks)
        with self._on_a_budget():
            yield
        self.kinks = kinks

    @contextmanager
    def _on_a_budget(self) -> Iterator[None]:
        function = self.function
        self.function = _with_line_budget(function, np.zeros(len(self.point)))
        try:
            yield
        finally:
            self.function = function

    def fitter(self, direction: Array, stops_outside: bool = True) -> LineFitter:
        nudge = self._nudge if direction @ np.sign(self._nudge) >= 0 else -self._nudge

        def curve(places: Array) -> Array:
            # The search of an axis comes back to the same lengths many times.
            key = direction.tobytes(), nudge.tobytes(), places.tobytes(), stops_outside
            if key not in self._recent_samples:
                self._recent_samples[key] = sample(places)
            return self._recent_samples[key]

        def sample(places: Array) -> Array:
            steps = np.outer(places, direction) + np.outer(np.sign(places), nudge)
            values = np.full((len(places), len(self.centre)), np.nan)
            for k, step in enumerate(steps):
                values[k] = self.function(step)
                if stops_outside and math.isnan(values[k, 0]):
                    break
            return values

        moves = direction != 0
        resolution = float((np.spacing(np.abs(self.point[moves])) / np.abs(direction[moves])).max())
        shortest = max(resolution / chebyshev.GRID, _SHORTEST / np.abs(direction).max())
        return LineFitter(
            curve,
            len(self.centre),
            self.degree,
            min(shortest, 1.0),
            resolution,
            self._noise,
            WHOLE,
            self._loudest_noise,
            self._floor,
        )

    def line(self, direction: Array, length: float = 1.0) -> Line:
        if self.is_averaging:
            return self.fitter(direction).measure_sides(length)
        line = self.fitter(direction).measure(length)
        self._record_kinks(direction, line)
        return line

    def _record_kinks(self, direction: Array, line: Line) -> None:
        for row in np.flatnonzero(line.jumps.any(axis=0)).tolist():
            jumps = line.jumps[:, row]
            if row not in self.kinks or np.flatnonzero(jumps)[0] < np.flatnonzero(self.kinks[row][1])[0]:
                self.kinks[row] = direction, jumps

    def slope_beside_roots(self, direction: Array) -> Array:
        """Each output's derivative along a line on which it has powers such as |s|^1.5, or NaN if it has none.

        With s = ±t⁴ such a power is smooth, or nearly so, and the derivative is the coefficient of t⁴.
        """
        along = self.fitter(direction)

        def curve(places: Array) -> Array:
            return along.curve(np.sign(places) * places**4)

        fitter = LineFitter(curve, along.size, 4, along.shortest**0.25, along.resolution**0.25, loudest_noise=0.0)
        with self._on_a_budget():
            ahead, behind = (side.measure(1.0) for side in fitter.sides())
        slope, is_differentiable = (ahead.coefficients[4] - behind.coefficients[4]) / 2, True
        for side, sign in ((ahead, 1), (behind, -1)):
            expected = np.outer([1, 0, 0, 0, 0], self.centre) + np.outer([0, 0, 0, 0, sign], slope)
            errors = ahead.errors + behind.errors
            is_differentiable &= side.is_found & (np.abs(side.coefficients - expected) <= 100 * errors).all(axis=0)
        slope[np.abs(slope) <= SIGNIFICANT * errors[4]] = 0
        return np.where(is_differentiable, slope, np.nan)

    def tabulated_outputs(self, j: int, distance: float) -> Array:
        """A mask of the outputs that are made of many pieces along an axis, given the distance to the first break."""
        with self._on_a_budget():
            curve = self.fitter(self._directions[j], stops_outside=False).curve
            return breaks.is_tabulated(curve, distance)

    def rounds_to_single(self) -> bool:
        """Whether the function rounds a variable, or an output, to float32."""
        with self._on_a_budget():
            return any(self._gives_singles(j) or self._takes_singles(j) for j in range(len(self.point)))

    def _gives_singles(self, j: int) -> bool:
        """Whether an output that varies along an axis has only float32 values, and uses most of their digits."""
        values = self.fitter(self._directions[j], stops_outside=False).curve(self.radii[j] * np.sin(np.arange(1, 9)))
        digits = np.frexp(values)[0]
        uses_digits = (digits * 2**16 % 1 != 0).sum(axis=0) > len(values) / 2
        return bool(((digits * 2**24 % 1 == 0).all(axis=0) & uses_digits & (np.ptp(values, axis=0) > 0)).any())

    def _takes_singles(self, j: int) -> bool:
        """Whether the function steps just halfway between two float32 numbers, as no table or solver does."""

        def at(coordinate: float) -> Array:
            return self.function((float(coordinate) - self.point[j]) * self._directions[j])

        low, high = (float(np.float32(self.point[j] + share * self.radii[j])) for share in (0.37, 0.71))
        for row in np.flatnonzero(np.abs(at(high) - at(low)) > 0)[:8]:
            below, above = low, high
            while below < (middle := float(np.float32((below + above) / 2))) < above:
                below, above = (middle, above) if at(middle)[row] == at(below)[row] else (below, middle)
            nearly_half = 0.4999 * (above - below)
            if at(below + nearly_half)[row] == at(below)[row] and at(above - nearly_half)[row] == at(above)[row]:
                return True
        return False

    def expand(self, radii: Array) -> FittedTerms:
        """The terms, from lines that reach about as far as `radii`, which may be negative."""
        n, estimate = len(self.point), FittedTerms([], [])
        for d in range(1, self.degree + 1):
            # A form is fixed by its values in the directions of its own exponents.
            variables = monomials.variables(n, d).T
            values, bounds = np.stack([self._form_at(indices, radii) for indices in variables], axis=1)
            solver = scipy.sparse.linalg.splu(lattice_matrix(n, d))
            found = solver.solve(values)
            # The errors of the lines, with a few draws of signs, show how the solve spreads them.
            draws = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(variables), 1))
            spread = np.max([np.abs(solver.solve(np.minimum(bounds, _UNKNOWN) * signs)) for signs in draws], axis=0)
            spread = np.maximum(spread, 1e-15 * np.abs(found))
            units = radii[variables].prod(axis=1)[:, None]
            coefficients, errors = found / units, spread / np.abs(units)
            for place in np.flatnonzero(variables[:, 0] == variables[:, -1]):  # Free of the solve's rounding.
                axis = self.axes[variables[place, 0]]
                coefficients[place], errors[place] = axis.coefficients[d], np.minimum(axis.errors[d], _UNKNOWN)
            is_significant = np.abs(coefficients) > 3 * errors
            estimate.coefficients.append(np.where(is_significant, coefficients, 0.0))
            estimate.errors.append(np.where(is_significant, errors, np.maximum(errors, np.abs(coefficients))))
        return estimate

    def _form_at(self, indices: Array, radii: Array) -> tuple[Array, Array]:
        """The value and error of the terms of one degree, in the direction of these variables' mean."""
        d = len(indices)
        if indices[0] == indices[-1]:
            line, stretch = self.axes[indices[0]], radii[indices[0]]
        else:
            counts = np.bincount(indices, minlength=len(radii))
            divisor = power_of_two(counts.max(), round_up=True)
            line, stretch = self.line(counts / divisor * radii), divisor / d
        return line.coefficients[d] * stretch**d, line.errors[d] * abs(stretch) ** d


class _AxisFit(NamedTuple):
    axis: Line
    radii: Array  # near, usual and far
    reach: float


def _search_within(fitter: LineFitter, axis: Line, length: float, reach: float) -> _AxisFit:
    """Improve a line that was measured from this length down, with fits that are no longer than `reach`."""
    radius = axis.lengths.min()
    may_be_rounding = axis.noise.any() or (axis.pieces.any() and not axis.shows_its_scale)
    if (radius == length or may_be_rounding) and axis.is_found.all() and not axis.jumps.any():
        axis, reached = fitter.look_farther(axis, radius if axis.shows_its_scale else length, reach)
        # A polynomial has no scale of its own, and is best fitted at a moderate one.
        # That holds too if it stops just short of the end, as code does that takes 1e10 for a fault.
        if reached < max(reach, _LONGEST) / 32 or axis.noise.any():
            radius = axis.lengths.min()
    near_radius = fitter.look_closer(axis, radius)
    return _AxisFit(axis, np.minimum([near_radius, radius, np.inf], axis.lengths.min()), reach)


def calls_to_fit(nvariables: int, degree: int) -> int:
    return monomials.count(nvariables + 1, degree) * (chebyshev.node_count(degree) + 11)


def _with_line_budget(function: Callable[[Array], Array], usual_step: Array) -> Callable[[Array], Array]:
    """The function, made to fail if it runs on and on, as a loop with an absolute tolerance can on huge numbers."""
    lines_run, most_lines = 0, math.inf

    def count_line(frame: Any, event: str, argument: Any) -> Any:
        nonlocal lines_run
        if event == "call" and not is_users_module(frame.f_globals.get("__name__")):
            return None
        lines_run += 1
        if lines_run > most_lines:
            raise TimeoutError  # The function takes any error for the edge of its domain.
        return count_line

    def watched(step: Array) -> Array:
        nonlocal lines_run
        lines_run, tracer = 0, sys.gettrace()
        sys.settrace(count_line)
        try:
            return function(step)
        finally:
            sys.settrace(tracer)

    watched(usual_step)
    most_lines = _LINE_BUDGET + 100 * lines_run
    return watched


def _as_terms(tables: list[Array], n: int) -> Terms:
    return Terms.from_packed({d: table.T for d, table in enumerate(tables, start=1)}, tables[0].shape[1], n)


def lattice_matrix(n: int, d: int) -> scipy.sparse.csc_array:
    """[α, β]: monomial β at the point α/d. It is zero unless α holds every variable of β."""
    variables, choices = monomials.variables(n, d), monomials.variables(d, d)
    size = variables.shape[1]
    shares = (variables[:, None] == variables[None]).sum(axis=0) / d
    rows = np.broadcast_to(np.arange(size), (choices.shape[1], size)).ravel()
    columns = monomials.rank(variables[choices], n).ravel()
    first = np.unique(rows * size + columns, return_index=True)[1]
    entries = shares[choices].prod(axis=0).ravel()
    return scipy.sparse.csc_array((entries[first], (rows[first], columns[first])))
