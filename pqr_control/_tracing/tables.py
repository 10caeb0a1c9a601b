"""Tables as expressions: `np.interp`, and SciPy's interpolators."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .symbol import as_array, as_object_array, compute, plain, recording_in, require_finite

Curve = Callable[[Expression], Expression]

KINDS = (
    interpolate.PPoly,
    interpolate.BSpline,
    interpolate.UnivariateSpline,
    interpolate.interp1d,
    interpolate.RegularGridInterpolator,
)


class TableView:
    """One of `KINDS`, which can be called on symbols."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._table, name)
        if name in ("derivative", "antiderivative"):
            return lambda *args, **options: TableView(member(*args, **options))
        return member

    def __call__(self, points: Any, *args: Any, **options: Any) -> Any:
        table = self._table
        if recording_in(points) is None:
            return table(plain(points), *args, **options)
        values = self._on_symbols(points, *args, **options)
        raises_outside = getattr(table, "bounds_error", False) or getattr(table, "ext", None) == 2
        return require_finite(values) if raises_outside else values

    def _on_symbols(self, points: Any, *args: Any, **options: Any) -> Any:
        table = self._table
        if isinstance(table, interpolate.RegularGridInterpolator):
            return _on_grid(table, points, *args, **options)
        if isinstance(table, interpolate.interp1d):
            return _at_each(_interp1d(table), points, np.shape(table(table.x[0])))
        return _on_spline(table, points, *args, **options)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if recording_in([xp, fp, left, right, period]) is not None:
        raise TypeError("np.interp has a table that depends on the state")
    grid, values = np.asarray(xp, float), np.asarray(fp, float)
    if period is not None:
        order = np.argsort(grid % period)
        grid, values = (grid % period)[order], values[order]
        grid = np.concatenate([grid[-1:] - period, grid, grid[:1] + period])
        values = np.concatenate([values[-1:], values, values[:1]])
        x = as_array(x) % period
    if (np.diff(grid) < 0).any():
        raise TypeError("np.interp has points that do not increase")
    below, above = values[0] if left is None else left, values[-1] if right is None else right
    return _at_each(_filled(lines(grid, values), grid, below, above), x, ())


def _at_each(curve: Curve, points: Any, shape: tuple[int, ...]) -> Any:
    """The curve, whose values have this shape, at each of `points`."""
    points = as_array(points)
    values = [_evaluate(curve, point) for point in points.flat]
    return as_object_array(np.array(values, object).reshape(points.shape + shape)[()])


def _evaluate(formula: Curve, point: Any) -> Array:
    if recording_in(point) is not None:
        return compute(formula, point)
    return Function.of(formula, np.size(point))(np.asarray(point, float).ravel())


def pieces(breaks: Array, coefficients: Array, x: Expression) -> Expression:
    """Polynomials in the distance from each break. The axes are the power, highest first, the piece and the output."""
    coefficients = coefficients.reshape(*coefficients.shape[:2], -1)
    outputs = coefficients.shape[2]
    row = graph.lookup(np.column_stack([breaks[:-1], *coefficients]), graph.interval(breaks, x))
    distance, value = x - row[0], row[1 : 1 + outputs]
    for start in range(1 + outputs, row.size, outputs):
        value = value * distance + row[start : start + outputs]
    return value


def lines(grid: Array, values: Array) -> Curve:
    values = values.reshape(len(grid), -1)
    widths = np.diff(grid)[:, None]
    # A point that is given twice makes a jump, and no piece.
    slopes = np.diff(values, axis=0) / np.where(widths > 0, widths, np.inf)
    return partial(pieces, np.append(grid, np.inf), np.array([np.vstack([slopes, slopes[-1:]]), values]))


def _steps(breaks: Array, values: Array, closed_on_right: bool) -> Curve:
    """A constant before, between and after the breaks."""
    grid = np.concatenate([[-np.inf], breaks, [np.inf]])
    if closed_on_right:
        return lambda x: graph.lookup(values[::-1], graph.interval(-grid[::-1], -x))
    return lambda x: graph.lookup(values, graph.interval(grid, x))


def _filled(curve: Curve, grid: Array, below: Any, above: Any) -> Curve:
    return lambda x: where(x < grid[0], below, where(x > grid[-1], above, curve(x)))


def _interp1d(table: Any) -> Curve:
    grid, values = table.x.astype(float), np.moveaxis(table.y, table.axis, 0).astype(float)
    # SciPy has no public record of the kind.
    kind = table._kind
    if kind == "linear":
        curve = lines(grid, values)
    elif kind in ("nearest", "nearest-up"):
        curve = _steps(grid[:-1] / 2 + grid[1:] / 2, values, closed_on_right=kind == "nearest")
    elif kind == "previous":
        curve = _steps(grid, np.concatenate([np.nan * values[:1], values]), closed_on_right=False)
    elif kind == "next":
        curve = _steps(grid, np.concatenate([values, np.nan * values[:1]]), closed_on_right=True)
    elif table._spline.k == 0:
        curve = _steps(grid[1:], values, closed_on_right=False)
    else:
        spline = table._spline
        curve = partial(pieces, *taylor_pieces(spline, spline.t[spline.k : len(spline.t) - spline.k], spline.k))
    if isinstance(table.fill_value, str):  # "extrapolate"
        return curve
    if table.bounds_error:
        return _filled(curve, grid, np.nan, np.nan)
    return _filled(curve, grid, table(grid[0] - np.ptp(grid)), table(grid[-1] + np.ptp(grid)))


def taylor_pieces(spline: Any, knots: Array, degree: int) -> tuple[Array, Array]:
    breaks = np.unique(knots)
    return breaks, np.array([spline(breaks[:-1], k) / math.factorial(k) for k in range(degree, -1, -1)])


def _on_spline(spline: Any, points: Any, nu: int = 0) -> Any:
    if getattr(spline, "axis", 0) != 0 and np.ndim(points) > 0:
        raise TypeError("a spline along another axis than the first is called on an array")
    if isinstance(spline, interpolate.PPoly):
        if spline.x[0] > spline.x[-1]:
            raise TypeError("a spline has breaks that decrease")
        breaks, coefficients, beyond = spline.x, spline.c, spline.extrapolate
    elif isinstance(spline, interpolate.BSpline):
        breaks, coefficients = taylor_pieces(spline, spline.t[spline.k : len(spline.t) - spline.k], spline.k)
        beyond = spline.extrapolate
    else:
        degree = len(spline.get_coeffs()) - len(spline.get_knots()) + 1
        breaks, coefficients = taylor_pieces(spline, spline.get_knots(), degree)
        beyond = spline.ext == 0
    coefficients = interpolate.PPoly(coefficients, breaks).derivative(nu).c
    curve: Curve = partial(pieces, breaks, coefficients)
    if beyond == "periodic":
        points = breaks[0] + (as_array(points) - breaks[0]) % np.ptp(breaks)
    elif getattr(spline, "ext", None) in (1, 3):  # zeros, or the value at the end
        curve = _filled(curve, breaks, *spline([breaks[0] - np.ptp(breaks), breaks[-1] + np.ptp(breaks)], nu))
    elif not beyond:
        curve = _filled(curve, breaks, np.nan, np.nan)
    return _at_each(curve, points, coefficients.shape[2:])


def _on_grid(table: Any, points: Any, method: str | None = None) -> Any:
    method = method or table.method
    if method not in ("linear", "slinear", "nearest"):
        raise TypeError(f"RegularGridInterpolator's method {method!r} has no formula")
    count = len(table.grid)
    if isinstance(points, tuple):
        points = np.stack(np.broadcast_arrays(*(np.asarray(each, object) for each in points)), axis=-1)
    else:
        points = np.asarray(points, object)
        points = points.reshape(-1, count) if points.ndim == 1 else points
    formula = partial(multilinear, table, method == "nearest")
    values = [_evaluate(formula, point) for point in points.reshape(-1, count)]
    return as_object_array(np.array(values, object).reshape(points.shape[:-1] + table.values.shape[count:])[()])


def multilinear(table: Any, is_nearest: bool, point: Expression) -> Expression:
    """The corners of the cell that holds the point, each weighted by how near it is."""
    shape = [len(grid) for grid in table.grid]
    rows = np.asarray(table.values, float).reshape(math.prod(shape), -1)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first_corner, is_outside, shares = graph.constant(0), graph.constant(0), []
    for axis, grid in enumerate(table.grid):
        cell = graph.interval(grid, point[axis])
        edges = graph.lookup(np.column_stack([grid[:-1], np.diff(grid)]), cell)
        share = (point[axis] - edges[0]) / edges[1]
        shares.append(share > 0.5 if is_nearest else share)
        first_corner = first_corner + strides[axis] * cell
        is_outside = is_outside + (point[axis] < grid[0]) + (point[axis] > grid[-1])
    value = graph.constant(0)
    for corner in itertools.product([0, 1], repeat=len(shape)):
        term = graph.lookup(rows, first_corner + int(np.dot(corner, strides)))
        for is_upper, share in zip(corner, shares):
            term = term * (share if is_upper else 1 - share)
        value = value + term
    if table.bounds_error:
        return where(is_outside, np.nan, value)
    return value if table.fill_value is None else where(is_outside, table.fill_value, value)
