"""Array code on batches, which is compiled once it has been used enough to repay that.

The code is called on symbolic batches, and the formula that comes out runs on the machine of in_lanes.py. Where there
is no machine, or the code has no formula, it is called as it is.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._algebra.arrays import Array
from . import graph, in_lanes
from .function import Function
from .graph import Expression
from .routine import Routine
from .symbolic_batch import SymbolicBatch, column_of, is_symbolic

Result = TypeVar("Result")

# Code is compiled once it has been asked for this many columns, so small jobs never are.
COLUMNS_PER_COMPILATION = 15_000
# NumPy's fixed cost counts as further columns. Compiling saves little of it in one call, and most of it over passes.
_COLUMNS_PER_CALL, _COLUMNS_PER_PASS = 25, 200
# With fewer columns most lanes would be idle, where NumPy can take a whole stretch at once.
_FEWEST_FOR_A_STRETCH = 16


class PerColumn:
    """Marks a dataclass whose arrays all have a last axis over the batch. Its other fields must be hashable."""


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """A copy of nested tuples and `PerColumn` objects, with the function applied to each array in them."""
    if isinstance(value, np.ndarray | SymbolicBatch):
        return function(value)
    if isinstance(value, tuple):
        parts = [mapped(function, part) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if isinstance(value, PerColumn):
        dataclass: Any = value
        return replace(dataclass, **{name: mapped(function, part) for name, part in vars(value).items()})
    return value


def of_columns(value: Any, columns: Array) -> Any:
    """A copy as from `mapped`, with only these columns of each array."""
    return mapped(lambda array: array.take(columns, axis=-1), value)


def _layout(value: Any, arrays: list[Any]) -> Any:
    """A key that is equal for arguments which need the same formula. Their arrays are appended to the list."""
    if isinstance(value, np.ndarray | SymbolicBatch):
        arrays.append(value)
        return value.ndim, _row_count(value)
    if isinstance(value, tuple | PerColumn):
        parts = value if isinstance(value, tuple) else vars(value).values()
        return (type(value), *[_layout(part, arrays) for part in parts])
    return value


class _Traced(NamedTuple):
    routine: Routine  # from the arguments' columns, stacked, to those of the results
    results: Any  # as the code returned them


class Compiler:
    """Keeps the programs of some functions, whose arguments and results may be nested as for `mapped`.

    A function is known by its identity, and may depend on nothing that changes but its arguments.
    """

    def __init__(self) -> None:
        self._formulas: dict[Hashable, _Traced | None] = {}
        self._programs: dict[Hashable, in_lanes.Program | None] = {}
        self._columns: Counter[Hashable] = Counter()  # that each function has been asked for so far
        self.is_abandoned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, ()

    @property
    def is_available(self) -> bool:
        return in_lanes.HAS_MACHINE and not self.is_abandoned

    def abandon(self) -> None:
        """Call every function as it is from now on, since a formula has proved to differ from its code."""
        self.is_abandoned = True

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The function's result. If it is compiled, truth values come as 1 and 0."""
        result = self.compiled_call(function, *arguments)
        return function(*arguments) if result is None else result

    def compiled_call(self, function: Callable[..., Result], *arguments: Any) -> Result | None:
        """The function's result from its program, or None if it has none.

        Within another function's formula, it becomes a subroutine.
        """
        if not self.is_available:
            return None
        arrays: list[Any] = []
        key = function, _layout(arguments, arrays)
        if is_symbolic(*arrays):
            if (traced := self._traced(key, function, arguments)) is None:
                raise TypeError(f"{function} has no formula")
            stacked = graph.call(traced.routine, graph.concatenate(map(column_of, arrays)))
            return _filled(traced.results, SymbolicBatch(stacked))
        width = _width(arrays)
        if (program := self._program(key, function, arguments, arrays, 0, width + _COLUMNS_PER_CALL)) is None:
            return None
        _, records = program(arrays, width)
        return _filled(self._results(key), records[:, 0])

    def passes(
        self, function: Callable[..., Any], count: int, carried: Any, *others: Any, lead: int = 0
    ) -> tuple[Any, Any] | None:
        """Several passes of ``carried, records = function(carried, *others)``; or None if that is not compiled.

        An array of shape (rows, count, k) among the `others` gives each pass its own batch. Returns the last `carried`,
        and the records with such an axis for the passes, after `lead` blank places.
        """
        if not self.is_available:
            return None
        arrays: list[Any] = []
        of_carried = _layout(carried, arrays)
        ncarried, key = len(arrays), (function, of_carried, _layout(others, arrays))
        width = _width(arrays)
        work = width * count + _COLUMNS_PER_PASS
        if (program := self._program(key, function, (carried, *others), arrays, ncarried, work)) is None:
            return None
        last, records = program(arrays, width, count, lead)
        return _filled(carried, last), _filled(self._results(key)[1], records)

    def largest(
        self, function: Callable[..., tuple[Any, Any]], so_far: Any, fixed: Any, *stretch: Array
    ) -> tuple[Any, Any]:
        """Apply ``values, records = function(fixed, *point)`` at each point of a stretch, with arrays (rows, T, k).

        Returns the largest of the values and of those `so_far`, with NaN left out; and the records, as for `passes`.
        """
        _, count, width = stretch[0].shape
        is_wide = width >= _FEWEST_FOR_A_STRETCH
        if is_wide and (compiled := self.passes(_keep_largest, count, so_far, function, fixed, *stretch)):
            return compiled
        tiled = mapped(lambda array: np.tile(array, count), fixed)
        results = function(tiled, *(array.reshape(len(array), -1) for array in stretch))
        values, records = mapped(lambda array: array.reshape(*array.shape[:-1], count, width), results)
        return tuple(np.fmax(old, np.fmax.reduce(new, axis=-2)) for old, new in zip(so_far, values)), records

    def at_each_point(self, function: Callable[..., Any], fixed: Any, *stretch: Array) -> Any:
        """The records of ``function(fixed, *point)``, as for `largest`, where there are no values to keep."""
        _, records = self.largest(_only_records, (), (function, fixed), *stretch)
        return records

    def _program(
        self, key: Hashable, function: Callable[..., Any], arguments: Any, arrays: list[Array], ncarried: int, work: int
    ) -> in_lanes.Program | None:
        if key not in self._programs:
            self._columns[key] += work
            if self._columns[key] < COLUMNS_PER_COMPILATION:
                return None
            self._programs[key] = None
            if (traced := self._traced(key, function, arguments)) is not None:
                variables = [graph.variable(_row_count(array)) for array in arrays]
                formula = Function(variables, traced.routine.function.express(graph.concatenate(variables)))
                varying = [number for number, array in enumerate(arrays) if array.ndim == 3]
                try:
                    self._programs[key] = in_lanes.Program.of(formula, ncarried, varying)
                except TypeError:  # It calls Python, or is too large.
                    self._formulas[key] = None
        return self._programs[key]

    def _traced(self, key: Hashable, function: Callable[..., Any], arguments: Any) -> _Traced | None:
        if key not in self._formulas:
            try:
                self._formulas[key] = _trace(function, arguments)
            except (TypeError, AttributeError):  # It needs more of an array than a symbolic batch has.
                self._formulas[key] = None
        return self._formulas[key]

    def _results(self, key: Hashable) -> Any:
        traced = self._formulas[key]
        assert traced is not None
        return traced.results


def _keep_largest(so_far: Any, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    values, records = function(*arguments)
    return tuple(np.where(new > old, new, old) for old, new in zip(so_far, values)), records


def _only_records(function_and_fixed: tuple[Any, Any], *point: Any) -> tuple[tuple[()], Any]:
    function, fixed = function_and_fixed
    return (), function(fixed, *point)


def _trace(function: Callable[..., Any], arguments: Any) -> _Traced:
    arrays: list[Any] = []
    _layout(arguments, arrays)
    stacked = graph.variable(sum(_row_count(array) for array in arrays))
    results, outputs = function(*_filled(arguments, SymbolicBatch(stacked))), list[Any]()
    _layout(results, outputs)
    column: Expression = graph.concatenate(map(column_of, outputs))
    return _Traced(Routine(Function([stacked], column)), results)


def _filled(template: Any, rows: Any) -> Any:
    """The template with its arrays replaced, in order, by as many of these rows as each has."""
    start = 0

    def following(array: Any) -> Any:
        nonlocal start
        first, start = start, start + _row_count(array)
        return rows[first:start] if array.ndim > 1 else rows[first]

    return mapped(following, template)


def _row_count(array: Any) -> int:
    """A vector over the batch counts as one row."""
    return len(array) if array.ndim > 1 else 1


def _width(arrays: Sequence[Array]) -> int:
    widths = {array.shape[-1] for array in arrays} - {1}
    return widths.pop() if widths else 1
