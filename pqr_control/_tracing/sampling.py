"""Taylor coefficients from plain calls of a function, each with a bound on its error.

Along a line through the point, a smooth function's Chebyshev coefficients fall to rounding once the
line is short enough. The fit's derivatives at the middle are then the Taylor coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import chebyshev

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms

_EPSILON = np.finfo(float).eps
_TAIL = 4
# Coefficients this small against the function's variation are as good as rounding.
_RESOLVED = 1e-13
_SHRINKS, _GROWTHS = 28, 10
# A narrow feature can hide between the two middle nodes, so the fit is tested there too.
_PROBES = np.array([0, 1e-5, -3e-4, 3e-3, -2e-2])


class Line(NamedTuple):
    """Arrays over [degree, output], for the parameter s of point + s·direction."""

    coefficients: Array
    errors: Array
    is_smooth: Array  # over outputs
    length: float  # the range of s that was fitted


class Sampler:
    """`function` takes a step from the point, and gives NaN outside its domain."""

    def __init__(self, function: Callable[[Array], Array], point: Array, degree: int) -> None:
        self.function, self.point, self.degree = function, point, degree
        self.centre = function(np.zeros(len(point)))
        size = 2 * degree + 14  # even, so that no node is the point itself
        self._nodes = chebyshev.chebpts1(size)
        self._fit = np.linalg.inv(chebyshev.chebvander(self._nodes, size - 1))
        powers = [np.pad(chebyshev.cheb2poly(row), (0, size))[: degree + 1] for row in np.eye(size)]
        self._at_probes = chebyshev.chebvander(_PROBES, size - 1)
        self._to_taylor = np.transpose(powers)

        self.rounding = self._measure_rounding()
        self.axes = [self._axis(j) for j in range(len(point))]
        self.radii = np.array([line.length for line in self.axes])

    def line(self, direction: Array, length: float = 1.0, shrinks: int = _SHRINKS) -> Line:
        """The longest smooth line, or else the one with the least error."""
        best = None
        for _ in range(shrinks):
            line = self._fit_line(direction, length)
            if line is not None and line.is_smooth.all():
                return line
            if line is not None and (best is None or line.is_smooth.sum() > best.is_smooth.sum()):
                best = line
            length /= 2.5
        shape = (self.degree + 1, len(self.centre))
        return best or Line(np.zeros(shape), np.full(shape, np.inf), np.zeros(shape[1], bool), length)

    @property
    def calls_to_expand(self) -> int:
        return monomials.count(len(self.point) + 1, self.degree) * (len(self._nodes) + len(_PROBES))

    def expand(self) -> tuple[Terms, Terms]:
        """The terms of degree one and up, and the same terms with their errors as coefficients."""
        n = len(self.point)
        values: list[Group] = []
        errors: list[Group] = []
        for d in range(1, self.degree + 1):
            # A form is fixed by its values in the directions of its own exponents.
            variables = monomials.variables(n, d).T
            lines = [self._lattice_line(indices) for indices in variables]
            solver = scipy.sparse.linalg.splu(_lattice_matrix(n, d))
            found = solver.solve(np.array([line.coefficients[d] for line in lines]))
            bounds = np.array([np.where(line.is_smooth, line.errors[d], np.inf) for line in lines])
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(lines), 1))
            spread = np.max([np.abs(solver.solve(np.nan_to_num(bounds, posinf=1e100) * s)) for s in signs], axis=0)
            units = self.radii[variables].prod(axis=1)[:, None]
            for groups, table in ((values, np.where(np.abs(found) > spread, found, 0)), (errors, spread)):
                places, rows = np.nonzero(table)
                groups.append(Group(rows, variables[places], (table / units)[places, rows]))
        return Terms(values, len(self.centre), n), Terms(errors, len(self.centre), n)

    def _lattice_line(self, indices: Array) -> Line:
        if indices[0] == indices[-1]:
            line = self.axes[indices[0]]
            powers = line.length ** np.arange(self.degree + 1)[:, None]
            return line._replace(coefficients=line.coefficients * powers, errors=line.errors * powers)
        return self.line(np.bincount(indices, minlength=len(self.point)) / len(indices) * self.radii, shrinks=12)

    def _measure_rounding(self) -> Array:
        """Estimate each output's rounding error, which near an equilibrium far exceeds eps times its value."""
        rng, scale = np.random.default_rng(0), np.where(self.point != 0, np.abs(self.point), 1.0)
        rounding = _EPSILON * np.abs(self.centre)
        for _ in range(2):
            # Off to one side, where a kink at the point itself is not in the way.
            direction = 1e-7 * scale * rng.uniform(0.5, 1, len(scale))
            series = self._fit @ np.array([self.function((2 + s) * direction) for s in self._nodes])
            noise = np.nan_to_num(np.abs(series[len(series) // 2 :]).max(axis=0))
            rounding = np.maximum(rounding, noise)
        return rounding

    def _axis(self, j: int) -> Line:
        direction = np.zeros(len(self.point))
        direction[j] = 1
        line = self.line(direction, max(abs(self.point[j]) / 2, 1.0))
        for _ in range(_GROWTHS):
            # Curvature that is barely visible is measured better from farther away.
            powers = line.length ** np.arange(self.degree + 1)[:, None]
            sizes, errors = np.abs(line.coefficients * powers)[1:], (line.errors * powers)[1:]
            is_faint = (sizes > errors) & (sizes < 1e8 * errors)
            if not is_faint.any() or not line.is_smooth.all():
                break
            longer = self._fit_line(direction, 2.5 * line.length)
            if longer is None or not longer.is_smooth.all():
                break
            line = longer
        return line

    def _fit_line(self, direction: Array, length: float) -> Line | None:
        samples = np.empty((len(self._nodes) + len(_PROBES), len(self.centre)))
        for row, node in zip(samples, [*self._nodes, *_PROBES]):
            row[:] = self.function(node * length * direction) - self.centre
            if not np.isfinite(row).all():
                return None
        series = self._fit @ samples[: len(self._nodes)]
        variation, tail = np.abs(series).max(axis=0), np.abs(series[-_TAIL:]).max(axis=0)
        rounding = self.rounding + _EPSILON * variation
        miss = np.abs(self._at_probes @ series - samples[len(self._nodes) :]).max(axis=0)
        allowed = _RESOLVED * variation + 4 * rounding
        is_smooth = (tail <= allowed) & (miss <= 10 * allowed)
        # What is left past the last significant coefficient is noise, which derivatives would magnify.
        noise = np.maximum(tail, rounding)
        is_kept = np.cumsum((np.abs(series) > 2 * noise)[::-1], axis=0)[::-1] > 0
        counted = np.arange(len(series))[:, None] < np.maximum(is_kept.sum(axis=0), self.degree) + 2
        powers = length ** np.arange(self.degree + 1)[:, None]
        errors = np.abs(self._to_taylor) @ counted * 2 * noise
        return Line(self._to_taylor @ (series * is_kept) / powers, errors / powers, is_smooth, length)


def _lattice_matrix(n: int, d: int) -> scipy.sparse.csc_array:
    """[α, β]: monomial β at the point α/d. It is zero unless α holds every variable of β."""
    variables, choices = monomials.variables(n, d), monomials.variables(d, d)
    shares = (variables[:, None] == variables[None]).sum(axis=0) / d
    rows = np.broadcast_to(np.arange(variables.shape[1]), (choices.shape[1], variables.shape[1])).ravel()
    columns = monomials.rank(variables[choices], n).ravel()
    first = np.unique(rows * variables.shape[1] + columns, return_index=True)[1]
    entries = shares[choices].prod(axis=0).ravel()
    return scipy.sparse.csc_array((entries[first], (rows[first], columns[first])))
