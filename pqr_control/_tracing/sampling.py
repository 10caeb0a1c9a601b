"""Taylor coefficients in many variables from plain calls of a function, each with an estimate of its error."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms
from . import breaks, chebyshev
from .chebyshev import AHEAD, BEHIND, WHOLE
from .line import Ladder, Line
from .user_code import is_users_module

# The range of lengths that is searched, in the units of any variable.
_SHORTEST, _LONGEST = 2.0**-46, 2.0**34
# Lines of the user's code that any call may run, however few it runs at the point.
_PATIENCE = 20_000
_UNKNOWN = 1e100


class Estimate(NamedTuple):
    """For each degree from one up, arrays over [monomial, output]."""

    coefficients: list[Array]
    errors: list[Array]

    def merged(self, other: "Estimate") -> "Estimate":
        """Each coefficient from the estimate that knows it better."""
        are_better = list(map(np.less, other.errors, self.errors))
        coefficients = list(map(np.where, are_better, other.coefficients, self.coefficients))
        return Estimate(coefficients, list(map(np.minimum, other.errors, self.errors)))

    def as_terms(self, n: int) -> tuple[Terms, Terms]:
        """The terms, and the same terms with their errors as coefficients."""
        return _as_terms(self.coefficients, n), _as_terms(self.errors, n)


class Sampler:
    """`function` takes a step from the point, and gives NaN outside its domain.

    `radii` are the lengths over which it is smooth in each variable.
    """

    def __init__(self, function: Callable[[Array], Array], point: Array, degree: int) -> None:
        self.function, self.point, self.degree = function, point, degree
        self.centre = function(np.zeros(len(point)))
        self.kinks: dict[int, tuple[Array, Array]] = {}  # by output, the first direction that met one and its jumps
        self.is_averaging, self._accepts_noise = False, True
        self._nudge = np.zeros(len(point))  # added to every step ahead, and taken from every step behind
        self._noise = np.zeros(len(self.centre))
        self._directions = np.eye(len(point))
        self._measure_axes()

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
        self._accepts_noise = False
        self._measure_axes()

    def _measure_axes(self) -> None:
        self._first_lengths = power_of_two(np.maximum(np.abs(self.point) / 2, 1.0))
        with self._impatiently():  # The first lengths are far out for a variable that is small.
            self.axes = list(map(self.line, self._directions, self._first_lengths))
        self._surveyed: set[int] = set()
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
            with self._impatiently():
                sides = [side.measure(self._first_lengths[j]) for side in self.ladder(direction).sides()]
            (ahead, radii_ahead), (behind, radii_behind) = map(self._search, (j, j), sides, (AHEAD, BEHIND))
            self.axes[j], radii = Line.between(ahead, behind), np.minimum(radii_ahead, radii_behind)
        else:
            self.axes[j], radii = self._search(j, self.axes[j], WHOLE)
            self._record_kinks(direction, self.axes[j])
        self.near_radii[j], self.radii[j], self.far_radii[j] = radii
        self._noise = np.max([line.noise for line in self.axes], axis=0)

    def _search(self, j: int, axis: Line, span: tuple[float, float]) -> tuple[Line, Array]:
        """A better line for an axis, and its near, usual and far radii."""
        direction, radius = self._directions[j], axis.lengths.min()
        is_smooth_throughout = radius == self._first_lengths[j]
        may_be_rounding = axis.noise.any() or (axis.pieces.any() and not axis.shows_its_scale)
        if (is_smooth_throughout or may_be_rounding) and axis.is_found.all() and not axis.jumps.any():
            start = radius if axis.shows_its_scale else self._first_lengths[j]
            longest = max(_LONGEST, 16 * radius)
            with self.far_out():
                axis, reached = replace(self.ladder(direction), span=span).look_farther(axis, start, longest)
            # A polynomial has no scale of its own, and is best fitted at a moderate one.
            if reached < longest or axis.noise.any():
                radius = axis.lengths.min()
        near_radius = replace(self.ladder(direction), span=span).look_closer(axis, radius)
        return axis, np.minimum([near_radius, radius, np.inf], axis.lengths.min())

    @contextmanager
    def far_out(self) -> Iterator[None]:
        """For calls far beyond any range that the function may have been written for."""
        kinks = dict(self.kinks)
        with self._impatiently():
            yield
        self.kinks = kinks

    @contextmanager
    def _impatiently(self) -> Iterator[None]:
        function = self.function
        self.function = _impatient(function, np.zeros(len(self.point)))
        try:
            yield
        finally:
            self.function = function

    def ladder(self, direction: Array, stops_outside: bool = True) -> Ladder:
        nudge = self._nudge if direction @ np.sign(self._nudge) >= 0 else -self._nudge

        def curve(places: Array) -> Array:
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
        return Ladder(
            curve,
            len(self.centre),
            self.degree,
            min(shortest, 1.0),
            resolution,
            self._noise,
            WHOLE,
            self._accepts_noise,
        )

    def line(self, direction: Array, length: float = 1.0) -> Line:
        if self.is_averaging:
            return self.ladder(direction).measure_sides(length)
        line = self.ladder(direction).measure(length)
        self._record_kinks(direction, line)
        return line

    def _record_kinks(self, direction: Array, line: Line) -> None:
        for row in np.flatnonzero(line.jumps.any(axis=0)).tolist():
            self.kinks.setdefault(row, (direction, line.jumps[:, row]))

    def tabulated_outputs(self, j: int, distance: float) -> Array:
        """Which outputs are made of many pieces along an axis, whose first break is about this far away."""
        with self._impatiently():
            curve = self.ladder(self._directions[j], stops_outside=False).curve
            return breaks.is_tabulated(curve, distance)

    def rounds_to_single(self) -> bool:
        """Whether some output ignores the last 29 bits of a variable, and not the first 24, as float32 does."""
        for direction, radius, coordinate in zip(self._directions, self.radii, self.point):
            curve = self.ladder(direction, stops_outside=False).curve
            places = radius * np.array([0.37, -0.53, 0.71])
            sizes = np.abs(coordinate + places)
            values, hardly_moved, moved = (curve(places + share * sizes) for share in (0, 2.0**-34, 2.0**-14))
            changes = np.abs(moved - values)
            # In float64, a smooth output would show 2⁻²⁰ of its change, if that is above its rounding.
            is_visible = changes > 2.0**-28 * np.abs(values)
            if (is_visible & (hardly_moved == values)).all(axis=0).any():
                return True
        return False

    @property
    def calls_to_expand(self) -> int:
        return monomials.count(len(self.point) + 1, self.degree) * (chebyshev.node_count(self.degree) + 11)

    def expand(self, radii: Array) -> Estimate:
        """The terms, from lines that reach about as far as `radii`, which may be negative."""
        n, estimate = len(self.point), Estimate([], [])
        for d in range(1, self.degree + 1):
            # A form is fixed by its values in the directions of its own exponents.
            variables = monomials.variables(n, d).T
            values, bounds = np.stack([self._form_at(indices, radii) for indices in variables], axis=1)
            solver = scipy.sparse.linalg.splu(_lattice_matrix(n, d))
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
            divisor = power_of_two(counts.max())
            line, stretch = self.line(counts / divisor * radii), divisor / d
        return line.coefficients[d] * stretch**d, line.errors[d] * abs(stretch) ** d


def power_of_two(length: Any) -> Any:
    """The least one that is not below `length`."""
    return 2.0 ** np.ceil(np.log2(length))


def _impatient(function: Callable[[Array], Array], usual_step: Array) -> Callable[[Array], Array]:
    """Make a call fail if it runs on and on, as a loop with an absolute tolerance can on huge numbers."""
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
    most_lines = _PATIENCE + 100 * lines_run
    return watched


def _as_terms(tables: list[Array], n: int) -> Terms:
    groups = []
    for d, table in enumerate(tables, start=1):
        places, rows = np.nonzero(table)
        groups.append(Group(rows, monomials.variables(n, d).T[places], table[places, rows]))
    return Terms(groups, tables[0].shape[1], n)


def _lattice_matrix(n: int, d: int) -> scipy.sparse.csc_array:
    """[α, β]: monomial β at the point α/d. It is zero unless α holds every variable of β."""
    variables, choices = monomials.variables(n, d), monomials.variables(d, d)
    size = variables.shape[1]
    shares = (variables[:, None] == variables[None]).sum(axis=0) / d
    rows = np.broadcast_to(np.arange(size), (choices.shape[1], size)).ravel()
    columns = monomials.rank(variables[choices], n).ravel()
    first = np.unique(rows * size + columns, return_index=True)[1]
    entries = shares[choices].prod(axis=0).ravel()
    return scipy.sparse.csc_array((entries[first], (rows[first], columns[first])))
