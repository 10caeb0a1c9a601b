"""CasADi's `interpolant` tables and B-splines as expressions.

CasADi has no call that gives a table's grid or knots back. They are read from the function's serialised form, in which
a debugging option puts a name before each field. Plain calls check the result, as they do every trace.
"""

import itertools
import math
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression, where
from . import tables
from .recording import Recording

Entries = list[Expression]
# From the nonzeros of each input to those of each output.
Translation = Callable[[Recording, list[Entries]], list[Entries]]


class _Fields:
    """The named fields of a serialised function."""

    def __init__(self, function: Any) -> None:
        # Each byte is written as two letters from "a" on, with the low half first.
        letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._bytes, self._name = (letters[::2] + 16 * letters[1::2]).tobytes(), function.name()

    def vector(self, field: str, kind: str) -> Array:
        """A vector of integers ("J") or of doubles ("d"). Each entry follows the letter of its kind."""
        key = field.encode() + b"VJ"
        if (start := self._bytes.find(key)) >= 0:
            [count] = struct.unpack_from("<q", self._bytes, start + len(key))
            layout = np.dtype([("kind", "S1"), ("value", "<f8" if kind == "d" else "<i8")])
            entries = np.frombuffer(self._bytes, layout, count, start + len(key) + 8)
            if (entries["kind"] == kind.encode()).all():
                return entries["value"].copy()
        raise TypeError(f"this version of CasADi stores the table {self._name!r} in a form that cannot be read")

    def axes(self, field: str, offsets: str) -> list[Array]:
        """A vector for each axis, from the field that holds them end to end."""
        return np.split(self.vector(field, "d"), self.vector(offsets, "J")[1:-1])


def linear_table(function: Any) -> Translation:
    """A linear interpolant, which goes on in a straight line beyond its grid."""
    if function.name_in() not in (["x"], ["x", "c"]):
        raise TypeError(f"CasADi's table {function.name()!r} has a grid that is a variable, and so has no formula")
    fields = _Fields(function)
    grids = fields.axes("Interpolant::grid", "Interpolant::offset")
    own_values = fields.vector("Interpolant::values", "d")

    def at_point(values: Array, recording: Recording, point: Entries) -> Expression:
        if len(grids) == 1:
            return tables.lines(grids[0], values)(point[0])
        table = interpolate.RegularGridInterpolator(grids, values, bounds_error=False, fill_value=None)
        return tables.multilinear(table, False, recording.unique(graph.concatenate(point)))

    return partial(_at_each_point, at_point, list(map(len, grids)), own_values)


def spline(function: Any) -> Translation:
    """A function whose one node is a B-spline, which is zero beyond its knots."""
    fields = _Fields(function)
    knots = fields.axes("BSplineCommon::knots", "BSplineCommon::offset")
    degrees = fields.vector("BSplineCommon::degree", "J").tolist()
    if not all(t[0] == t[k] and t[-1] == t[-1 - k] for t, k in zip(knots, degrees)):
        raise TypeError("CasADi's B-spline has a formula only if its first and last knots are repeated")
    own_values = fields.vector("BSpline::coeffs", "d") if function.n_in() == 1 else np.zeros(0)
    shape = [len(t) - k - 1 for t, k in zip(knots, degrees)]
    return partial(_at_each_point, partial(_on_spline, function, knots, degrees), shape, own_values)


def _at_each_point(
    at_point: Callable[[Array, Recording, Entries], Expression],
    shape: list[int],
    own_values: Array,
    recording: Recording,
    arguments: list[Entries],
) -> list[Entries]:
    """The table at the points in the first argument. Its values are its own, or else the second argument."""
    given = graph.concatenate(arguments[1]) if len(arguments) > 1 else graph.constant(own_values)
    if not graph.is_constant(given):
        raise TypeError("CasADi's table has values that are variables, and so has no formula")
    # CasADi's order has the outputs fastest, and then the first axis. Ours has the outputs last.
    values = np.moveaxis(given.data.reshape(-1, *shape, order="F"), 0, -1)
    results = []
    for start in range(0, len(arguments[0]), len(shape)):
        vector = recording.unique(at_point(values, recording, arguments[0][start : start + len(shape)]))
        results += [recording.unique(vector[place]) for place in range(vector.size)]
    return [results]


def _on_spline(
    function: Any, knots: list[Array], degrees: list[int], coefficients: Array, recording: Recording, point: Entries
) -> Expression:
    if len(point) == 1:
        curve = interpolate.BSpline(knots[0], coefficients, degrees[0])
        breaks, powers = tables.taylor_pieces(curve, knots[0], degrees[0])
        # An equilibrium often lies on a knot, where only CasADi's own value cancels to the last digit.
        powers[-1] = function(breaks[None, :-1], *[coefficients.ravel()] * (function.n_in() - 1)).full().T
        value = tables.pieces(breaks, powers, point[0])
    else:
        value = _tensor_product(knots, degrees, coefficients, recording, point)
    for t, x in zip(knots, point):
        value = where(x < t[0], 0, where(x > t[-1], 0, value))
    return value


def _tensor_product(
    knots: list[Array], degrees: list[int], coefficients: Array, recording: Recording, point: Entries
) -> Expression:
    """The sum of the coefficients around the point's cell, each times one basis function from every axis."""
    shape = coefficients.shape[:-1]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first_row, bases = graph.constant(0), []
    for t, k, x, count, stride in zip(knots, degrees, point, shape, strides):
        # In each cell only k + 1 basis functions are not zero, and they follow one another.
        breaks, of_all = tables.taylor_pieces(interpolate.BSpline(t, np.eye(count), k), t, k)
        firsts = np.searchsorted(t, breaks[:-1], side="right") - k - 1
        of_cell = np.take_along_axis(of_all, (firsts[:, None] + np.arange(k + 1))[None], axis=2)
        bases.append(recording.unique(tables.pieces(breaks, of_cell, x)))
        first_row = recording.unique(first_row + graph.lookup(stride * firsts, graph.interval(breaks, x)))
    rows, value = coefficients.reshape(math.prod(shape), -1), graph.constant(0)
    for corner in itertools.product(*(range(k + 1) for k in degrees)):
        term = graph.lookup(rows, first_row + int(np.dot(corner, strides)))
        for basis, place in zip(bases, corner):
            term = term * basis[place]
        value = recording.unique(value + term)
    return value
