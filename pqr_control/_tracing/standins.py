"""A copy of a user's function that traced numbers can pass through.

`math.sin`, `np.zeros(n)` and `np.linalg.solve` all insist on floats. The copy shares the function's code,
but finds stand-ins for those in its globals, closure and arguments. It also shares the function's containers
and objects, so call it inside a `KeptState`.
"""

import builtins
import math
from collections.abc import Callable, Collection
from functools import partial, reduce
from operator import methodcaller
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

from .._algebra.arrays import Array
from .number import ELEMENTARY, Traced
from .user_code import is_cached_function, is_users, names_in

# Methods of `Traced` that stand in for the library functions of the same name.
_METHODS = (
    *("sqrt", "log2", "log10", "fabs", "radians", "degrees", "deg2rad", "rad2deg"),
    *("arctan2", "hypot", "copysign", "logaddexp"),
)


def tolerant_copy(function: Any) -> Any:
    """A version of a function, or of its `params`, that works on any `Traced` number."""
    return Copier().adapt(function)


class Copier:
    """Makes the copies. A subclass may bring stand-ins of its own, for one kind of number."""

    def __init__(self) -> None:
        self.builtins = vars(builtins)  # as the copies see them
        self._copies: dict[int, FunctionType] = {}

    def standin_for(self, value: Any) -> Any:
        """What replaces a library's function or object, or None."""
        return _SparseView(value) if scipy.sparse.issparse(value) else _STANDINS.get(id(value))

    def adapt(self, value: Any) -> Any:
        standin = self.standin_for(value)
        if standin is not None:
            return standin
        if type(value) is dict:
            return {key: self._adapt_entry(entry) for key, entry in value.items()}
        if isinstance(value, ModuleType) or is_users_object(value):
            return _View(value, self)
        if isinstance(value, partial):
            return partial(self.adapt(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.adapt(value.__func__), self.adapt(value.__self__))
        if is_cached_function(value):
            return self.adapt(value.__wrapped__)
        if isinstance(value, FunctionType) and is_users(value):
            return self._copies.get(id(value)) or self._copy(value)
        return value

    def _adapt_entry(self, entry: Any) -> Any:
        """Containers are left alone, since they may hold themselves."""
        return self.adapt(entry) if callable(entry) or scipy.sparse.issparse(entry) else entry

    def _copy(self, function: FunctionType) -> FunctionType:
        namespace = function.__globals__ | {"__builtins__": self.builtins}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, namespace, function.__name__, None, cells)
        self._copies[id(function)] = copy  # Before its parts, which may lead back to it.
        vars(copy).update(vars(function))
        copy.__defaults__ = tuple(map(self.adapt, function.__defaults__ or ()))
        copy.__kwdefaults__ = self.adapt(function.__kwdefaults__)
        for cell, original in zip(cells, function.__closure__ or ()):
            cell.cell_contents = self.adapt(original.cell_contents)
        for name in names_in(function.__code__) & namespace.keys():
            namespace[name] = self.adapt(namespace[name])
        return copy


class _View:
    """A module or one of the user's objects, whose attributes are adapted as they are read.

    What is assigned to it stays in the view.
    """

    def __init__(self, original: Any, copier: Copier) -> None:
        self.__original, self.__copier = original, copier

    def __getattr__(self, name: str) -> Any:
        return self.__copier.adapt(getattr(self.__original, name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__copier.adapt(self.__original.__call__)(*args, **kwargs)


class _SparseView:
    """A sparse matrix that can multiply a vector of objects."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, vector: Any) -> Array:
        entries, product = self._matrix.tocoo(), np.zeros(self.shape[0], object)
        np.add.at(product, entries.row, entries.data * np.asarray(vector)[entries.col])
        return product

    def __neg__(self) -> "_SparseView":
        return _SparseView(-self._matrix)

    def __rmul__(self, factor: float) -> "_SparseView":
        return _SparseView(factor * self._matrix)

    dot = __mul__ = __matmul__


def is_users_object(value: Any) -> bool:
    if isinstance(value, Collection | Traced):
        return False
    members = (member for base in type(value).__mro__ for member in vars(base).values())
    return is_users(type(value)) and any(isinstance(member, FunctionType) for member in members)


def _first_traced(*values: Any) -> Traced | None:
    for array in map(np.asarray, values):
        if array.dtype == object:
            for entry in array.flat:
                if isinstance(entry, Traced):
                    return entry
    return None


def _plain(value: Any) -> Any:
    """An array of objects that are all floats, as floats."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.astype(float)
    return value


def _unless_plain(original: Callable[..., Any], for_traced: Callable[..., Any]) -> Callable[..., Any]:
    def standin(*args: Any, **kwargs: Any) -> Any:
        if _first_traced(*args) is None:
            return original(*map(_plain, args), **kwargs)
        return for_traced(*args, **kwargs)

    return standin


def _elementwise(name: str) -> Callable[..., Any]:
    """The function of this name, on arrays in which traced numbers and constants are mixed."""

    def on_arrays(*arrays: Any) -> Any:
        traced: Any = _first_traced(*arrays)

        def on_entries(first: Any, *rest: Any) -> Any:
            method = methodcaller("apply", name) if name in ELEMENTARY else methodcaller(name, *rest)
            return method(traced.lift(first))

        return np.frompyfunc(on_entries, len(arrays), 1)(*arrays)

    return on_arrays


def _roomy(original: Callable[..., Array]) -> Callable[..., Array]:
    """A maker of arrays whose entries may later be set to traced numbers."""

    def make(*args: Any, **kwargs: Any) -> Array:
        if _first_traced(*args[:1]) is not None:
            args = tuple(arg for arg in args if arg is not float and arg is not np.float64)
            kwargs.pop("dtype", None)
        array = original(*args, **kwargs)
        return array.astype(object) if array.dtype == np.float64 else array

    return make


def solve_traced(matrix: Any, right: Any) -> Array:
    """Gauss–Jordan elimination, pivoting on the values at the point."""
    n, right = len(matrix), np.asarray(right, object)
    rows = np.column_stack([np.asarray(matrix, object), right])
    for k in range(n):
        sizes = [abs(entry.value if isinstance(entry, Traced) else entry) for entry in rows[k:, k]]
        pivot = k + int(np.argmax(sizes))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] = rows[k, k:] * (1 / rows[k, k])
        others = np.arange(n) != k
        rows[others, k:] -= np.outer(rows[others, k], rows[k, k:])
    return rows[:, n:].reshape(right.shape)


def _standins() -> dict[int, Callable[..., Any]]:
    """Each stand-in, by the id of the function that it stands for."""
    for_traced: dict[Any, Callable[..., Any]] = {math.pow: pow}
    for name in (*ELEMENTARY, *_METHODS):
        for library, its_name in ((np, name), (scipy.special, name), (math, name.replace("arc", "a"))):
            if hasattr(library, its_name):
                for_traced[getattr(library, its_name)] = _elementwise(name)
    for_traced[math.hypot] = lambda *sides: reduce(_elementwise("hypot"), sides)
    for linalg in (np.linalg, scipy.linalg):
        for_traced[linalg.solve] = solve_traced
        for_traced[linalg.inv] = lambda matrix: solve_traced(matrix, np.eye(len(matrix)))
    table = {id(original): _unless_plain(original, standin) for original, standin in for_traced.items()}
    makers = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity, np.array, np.asarray)
    return table | {id(maker): _roomy(maker) for maker in makers}


_STANDINS = _standins()
