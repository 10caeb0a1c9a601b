"""A stand-in for a NumPy batch, which turns our own array code into a formula for one column.

So a piece of code is written once, in NumPy, and can also be compiled. It must not branch on a value, nor mix columns.
Whatever cannot be followed raises `TypeError`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array

from .._algebra.arrays import Array
from . import graph
from .elementwise import ELEMENTWISE
from .graph import Expression

_LARGEST_TABLE, _FEW_LEVELS = 2**23, 8


class SymbolicBatch(NDArrayOperatorsMixin):
    """An array of shape (rows, k), or with `ndim` 1 of shape (k,), for any k. Truth values are 1 and 0."""

    def __init__(self, column: Expression, ndim: int = 2) -> None:
        self.column, self.ndim = column, ndim

    @property
    def shape(self) -> tuple[int | None, ...]:
        return (self.column.size, None)[-self.ndim :]

    @property
    def real(self) -> "SymbolicBatch":
        return self

    def __len__(self) -> int:
        if self.ndim == 1:
            raise TypeError("a symbolic batch has no number of columns")
        return self.column.size

    def __getitem__(self, rows: Any) -> "SymbolicBatch":
        if rows is None and self.ndim == 1:
            return SymbolicBatch(self.column)
        places = self._places(rows)
        return SymbolicBatch(self.column[places], places.ndim + 1)

    def __setitem__(self, rows: Any, value: Any) -> None:
        places, new, order = np.atleast_1d(self._places(rows)), column_of(value), np.arange(len(self))
        order[places] = len(self) + np.arange(new.size)
        self.column = graph.concatenate([self.column, new])[order]

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("a symbolic batch has no values")

    __bool__ = __array__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        """`out` comes from ``a += b``, which then binds `a` to what is returned."""
        if method == "__call__" and ufunc is np.matmul and isinstance(operands[0], np.ndarray):
            matrix, batch = operands
            if np.iscomplexobj(matrix):
                return NotImplemented
            return SymbolicBatch(np.atleast_2d(matrix) @ batch.column, matrix.ndim)
        name = ufunc.__name__
        if method != "__call__" or (name not in _UFUNCS and name not in ELEMENTWISE):
            return NotImplemented
        if out is not None and out[0] is not operands[0]:
            return NotImplemented
        return _elementwise(_UFUNCS.get(name, partial(graph.apply, name)), *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented

    def copy(self) -> "SymbolicBatch":
        return SymbolicBatch(self.column, self.ndim)

    def sum(self, axis: int) -> "SymbolicBatch":
        return SymbolicBatch(graph.total(self._down(axis)), 1)

    def max(self, axis: int) -> "SymbolicBatch":
        return self._reduced("maximum", axis)

    def any(self, axis: int | None = None) -> "SymbolicBatch":
        return self._reduced("maximum", axis)

    def all(self, axis: int | None = None) -> "SymbolicBatch":
        return self._reduced("minimum", axis)

    def _reduced(self, name: str, axis: int | None) -> "SymbolicBatch":
        column = self._down(axis)
        return SymbolicBatch(reduce(partial(graph.apply, name), (column[row] for row in range(column.size))), 1)

    def _down(self, axis: int | None) -> Expression:
        if axis != 0 or self.ndim != 2:
            raise TypeError("a symbolic batch can be reduced only over its rows")
        return self.column

    def _places(self, rows: Any) -> Any:
        if isinstance(rows, tuple | SymbolicBatch) or rows is None:
            raise TypeError("a symbolic batch can be indexed only by rows")
        return np.arange(len(self))[rows]


def is_symbolic(*values: Any) -> bool:
    return SymbolicBatch in map(type, values)


def column_of(value: Any) -> Expression:
    """The formula of a symbolic batch, or the constant for a number or for one column that serves for all."""
    if isinstance(value, SymbolicBatch):
        return value.column
    array = np.asarray(value)
    if array.shape[-1:] not in ((), (1,)) or array.ndim > 2 or np.iscomplexobj(array):
        raise TypeError(f"an array of shape {array.shape} is not the same for every column of a symbolic batch")
    return graph.constant(array)


def expressed(formula: Callable[..., Expression], *batches: Any) -> Any:
    """A formula of symbolic batches, as another."""
    return SymbolicBatch(formula(*map(column_of, batches)))


def called(callee: graph.Callee, x: Any) -> Any:
    """The callee's value at a point, a batch or a symbolic batch."""
    return expressed(partial(graph.call, callee), x) if is_symbolic(x) else callee(x)


def zeros(rows: int, like: Any) -> Any:
    """So many rows of zeros, for the same point, batch or symbolic batch."""
    return SymbolicBatch(graph.constant(np.zeros(rows))) if is_symbolic(like) else np.zeros((rows, *like.shape[1:]))


def looked_up(table: Array, places: Any) -> Any:
    """The entries of a vector, or the columns of a matrix, at a place for each column of a batch."""
    if not is_symbolic(places):
        return table[places] if table.ndim == 1 else table.take(places, axis=1)
    if table.size > _LARGEST_TABLE:
        raise TypeError("the table is too large to copy")
    return SymbolicBatch(graph.lookup(table.T, places.column), table.ndim)


def weighted_sum(weights: Array, batches: Sequence[Any]) -> Any:
    """Σ weights[j]·batches[j], as one product."""
    stacked = np.concatenate(batches)
    if is_symbolic(stacked):
        return expressed(partial(graph.linear, csr_array(np.kron(weights, np.eye(len(batches[0]))))), stacked)
    return weights.dot(stacked.reshape(len(weights), -1)).reshape(batches[0].shape)


def _elementwise(formula: Callable[..., Expression], *operands: Any) -> SymbolicBatch:
    ndim = max(getattr(operand, "ndim", 0) for operand in operands)
    return SymbolicBatch(formula(*map(column_of, operands)), ndim)


def _is_equal(first: Expression, second: Any) -> Expression:
    return graph.apply("equal", first, second)


def _ignoring_nan(name: str, first: Expression, second: Expression) -> Expression:
    """As `np.fmin` or `np.fmax`, where the second is taken if `name` holds."""
    takes_second = first < second if name == "maximum" else second < first
    return graph.where(_is_equal(first, first), graph.where(takes_second, second, first), second)


def _nan_to_num(batch: SymbolicBatch, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> SymbolicBatch:
    x, largest = batch.column, np.finfo(float).max
    of_infinity = graph.where(x < 0, -largest if neginf is None else neginf, largest if posinf is None else posinf)
    replaced = graph.where(_is_equal(x, x), of_infinity, nan)
    return SymbolicBatch(graph.where(graph.apply("is_finite", x), x, replaced), batch.ndim)


def _stacked(parts: Sequence[Any], dtype: Any = float) -> SymbolicBatch:
    return SymbolicBatch(graph.concatenate(map(column_of, parts)))


def _split(batch: SymbolicBatch, edges: list[int]) -> list[SymbolicBatch]:
    return [batch[rows] for rows in np.split(np.arange(len(batch)), edges)]


def _count_below(levels: Array, batch: SymbolicBatch) -> SymbolicBatch:
    """As `np.searchsorted`, but for NaN. A few comparisons take less time than a search."""
    x = batch.column
    if len(levels) <= _FEW_LEVELS:
        return SymbolicBatch(
            sum((x > level for level in levels.tolist()), graph.constant(np.zeros(x.size))), batch.ndim
        )
    mirrored = np.pad(-levels[::-1], 1)
    not_below = graph.concatenate(graph.interval(mirrored, -x[row]) for row in range(x.size))
    return SymbolicBatch(len(levels) - not_below, batch.ndim)


def _interpolated(points: SymbolicBatch, grid: Any, values: Any) -> SymbolicBatch:
    x = graph.minimum(graph.maximum(points.column, grid[0]), grid[-1])
    lines = np.column_stack([grid[:-1], values[:-1], np.diff(values) / np.diff(grid)])
    line = graph.lookup(lines, graph.interval(grid, x))
    return SymbolicBatch(line[1] + line[2] * (x - line[0]), 1)


# Those that are not in `ELEMENTWISE` under NumPy's name, or that take a shorter way.
_UFUNCS: dict[str, Callable[..., Expression]] = {
    "absolute": abs,
    "power": lambda base, exponent: base ** (exponent.data.item() if graph.is_constant(exponent) else exponent),
    "greater": lambda first, second: second < first,
    "greater_equal": lambda first, second: second <= first,
    "not_equal": lambda first, second: 1 - _is_equal(first, second),
    "isfinite": partial(graph.apply, "is_finite"),
    "isnan": lambda x: 1 - _is_equal(x, x),
    "fmin": partial(_ignoring_nan, "minimum"),
    "fmax": partial(_ignoring_nan, "maximum"),
    "bitwise_and": lambda first, second: first * second,
    "bitwise_or": graph.maximum,
    "invert": lambda truth: 1 - truth,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_elementwise, graph.where),
    np.clip: lambda x, lower, upper: np.minimum(np.maximum(x, lower), upper),
    np.nan_to_num: _nan_to_num,
    np.concatenate: _stacked,
    np.vstack: _stacked,
    np.split: _split,
    np.atleast_1d: SymbolicBatch.copy,
    np.searchsorted: _count_below,
    np.interp: _interpolated,
}
