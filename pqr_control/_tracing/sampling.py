"""Taylor coefficients in many variables from plain calls of a function, each with an estimate of its error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms
from . import chebyshev
from .line import Ladder, Line
from .user_code import is_users_module

# The range of lengths that is searched, in the units of any variable.
_SHORTEST, _LONGEST = 2.0**-46, 2.0**34
# A saturation has two breaks. With more, the function is taken for a table.
_TABLE_BREAKS = 3
# Lines of Python that one call may run, far from the point.
_PATIENCE = 10**6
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
        self.nudge = np.zeros(len(point))  # added to every step ahead, and taken from every step behind
        self._noise = np.zeros(len(self.centre))
        self._directions = np.eye(len(point))
        self.measure_axes()

    def measure_axes(self) -> None:
        self._first_lengths = power_of_two(np.maximum(np.abs(self.point) / 2, 1.0))
        self.axes = list(map(self.line, self._directions, self._first_lengths))
        self.radii = np.array([axis.lengths.min() for axis in self.axes])
        self.near_radii, self.far_radii = self.radii.copy(), self.radii.copy()
        self._noise = np.max([axis.noise for axis in self.axes], axis=0)

    def survey(self) -> None:
        """Search each axis for terms that show only much nearer to the point, or much farther from it."""
        for j, axis in enumerate(self.axes):
            ladder = self.ladder(self._directions[j])
            self.near_radii[j] = ladder.look_closer(axis)
            if self.radii[j] == self._first_lengths[j] and axis.is_found.all() and not axis.jumps.any():
                was_noisy = axis.noise.any()
                with self.far_out():
                    self.far_radii[j], is_limit = ladder.look_farther(axis, max(_LONGEST, 16 * self.radii[j]))
                if is_limit or was_noisy:
                    self.radii[j] = self.far_radii[j]
        self._noise = np.max([axis.noise for axis in self.axes], axis=0)

    @contextmanager
    def far_out(self) -> Iterator[None]:
        """For calls far beyond any range that the function may have been written for."""
        function, kinks = self.function, dict(self.kinks)
        self.function = _impatient(function, len(self.centre))
        try:
            yield
        finally:
            self.function, self.kinks = function, kinks

    def ladder(self, direction: Array) -> Ladder:
        def curve(places: Array) -> Array:
            steps = np.outer(places, direction) + np.outer(np.sign(places), self.nudge)
            values = np.full((len(places), len(self.centre)), np.nan)
            for k, step in enumerate(steps):
                values[k] = self.function(step)
            return values

        moves = direction != 0
        resolution = float((np.spacing(np.abs(self.point[moves])) / np.abs(direction[moves])).max())
        shortest = max(resolution / chebyshev.GRID, _SHORTEST / np.abs(direction).max())
        return Ladder(curve, len(self.centre), self.degree, min(shortest, 1.0), resolution, self._noise)

    def line(self, direction: Array, length: float = 1.0) -> Line:
        line = self.ladder(direction).measure(length)
        for row in np.flatnonzero(line.jumps.any(axis=0)).tolist():
            self.kinks.setdefault(row, (direction, line.jumps[:, row]))
        return line

    def tabulated_outputs(self, j: int, distance: float) -> Array:
        """Which outputs are made of many pieces along an axis, whose first break is about this far away."""
        return chebyshev.count_breaks(self.ladder(self._directions[j]).curve, distance) >= _TABLE_BREAKS

    @property
    def calls_to_expand(self) -> int:
        return monomials.count(len(self.point) + 1, self.degree) * (chebyshev.node_count(self.degree) + 11)

    def expand(self, radii: Array) -> Estimate:
        """The terms, from lines that reach about as far as `radii`, which may be negative."""
        n, estimate = len(self.point), Estimate([], [])
        for d in range(1, self.degree + 1):
            # A form is fixed by its values in the directions of its own exponents.
            variables = monomials.variables(n, d).T
            values, bounds = np.moveaxis([self._form_at(indices, radii) for indices in variables], 1, 0)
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


def _impatient(function: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    """Once a call runs on and on, as a loop with an absolute tolerance can on huge numbers, give only NaN."""
    lines_left = _PATIENCE

    def count_line(frame: Any, event: str, argument: Any) -> Any:
        nonlocal lines_left
        if event == "call" and not is_users_module(frame.f_globals.get("__name__")):
            return None
        lines_left -= 1
        if lines_left < 0:
            raise TimeoutError  # The function takes any error for the edge of its domain.
        return count_line

    def watched(step: Array) -> Array:
        nonlocal lines_left
        if lines_left < 0:
            return np.full(size, np.nan)
        lines_left, tracer = _PATIENCE, sys.gettrace()
        sys.settrace(count_line)
        try:
            return function(step)
        finally:
            sys.settrace(tracer)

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
