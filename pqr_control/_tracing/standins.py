"""A copy of a user's function that jets can pass through.

`math.sin`, `np.zeros(n)` and `np.linalg.solve` all insist on floats. The copy shares the function's code,
but finds stand-ins for those in its globals and closure. The original is never touched.
"""

import math
import sysconfig
from collections.abc import Callable, Collection
from functools import partial, reduce
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._algebra.arrays import Array
from .jet import Jet

_LIBRARY_FOLDERS = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def tolerant_copy(function: Any) -> Any:
    return _Copier().adapt(function)


class _Copier:
    def __init__(self) -> None:
        self._copies: dict[int, FunctionType] = {}

    def adapt(self, value: Any) -> Any:
        if id(value) in _STANDINS:
            return _STANDINS[id(value)]
        if scipy.sparse.issparse(value):
            return _SparseView(value)
        if type(value) is dict:
            return {key: _SparseView(entry) if scipy.sparse.issparse(entry) else entry for key, entry in value.items()}
        if isinstance(value, ModuleType) or _is_users_object(value):
            return _View(value, self)
        if isinstance(value, partial):
            return partial(self.adapt(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.adapt(value.__func__), self.adapt(value.__self__))
        if _is_users_function(value):
            return self._copies.get(id(value)) or self._copy(value)
        return value

    def _copy(self, function: FunctionType) -> FunctionType:
        namespace = dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, cells)
        copy.__kwdefaults__, self._copies[id(function)] = function.__kwdefaults__, copy
        for cell, original in zip(cells, function.__closure__ or ()):
            cell.cell_contents = self.adapt(original.cell_contents)
        for name in _names(function.__code__) & namespace.keys():
            namespace[name] = self.adapt(namespace[name])
        return copy


class _View:
    """A module or one of the user's objects, whose attributes are adapted as they are read."""

    def __init__(self, original: Any, copier: _Copier) -> None:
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


def _is_users_object(value: Any) -> bool:
    methods = (member for member in vars(type(value)).values() if isinstance(member, FunctionType))
    return not isinstance(value, Collection) and any(map(_is_users_function, methods)) and not isinstance(value, Jet)


def _is_users_function(value: Any) -> bool:
    is_function = isinstance(value, FunctionType)
    return is_function and not value.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if hasattr(inner, "co_names")))


def _first_jet(*values: Any) -> Jet | None:
    arrays = (np.asarray(value) for value in values)
    return next((x for array in arrays if array.dtype == object for x in array.flat if isinstance(x, Jet)), None)


def _plain(value: Any) -> Any:
    """An array of objects that are all floats, as floats."""
    return value.astype(float) if isinstance(value, np.ndarray) and value.dtype == object else value


def _unless_plain(original: Callable[..., Any], for_jets: Callable[..., Any]) -> Callable[..., Any]:
    def standin(*args: Any, **kwargs: Any) -> Any:
        return original(*map(_plain, args), **kwargs) if _first_jet(*args) is None else for_jets(*args, **kwargs)

    return standin


def _elementwise(method: Callable[..., Jet]) -> Callable[..., Any]:
    def apply(first: Any, *rest: Any) -> Any:
        zero = _first_jet(first, *rest) * 0.0  # type: ignore[operator]
        return np.frompyfunc(lambda x, *others: method(zero + x, *others), 1 + len(rest), 1)(first, *rest)

    return apply


def _roomy(original: Callable[..., Array]) -> Callable[..., Array]:
    """A maker of arrays whose entries may later be set to jets."""

    def make(*args: Any, **kwargs: Any) -> Array:
        if _first_jet(*args[:1]) is not None:
            args = tuple(arg for arg in args if arg is not float and arg is not np.float64)
            kwargs.pop("dtype", None)
        array = original(*args, **kwargs)
        return array.astype(object) if array.dtype == np.float64 else array

    return make


def _solve(matrix: Any, right: Any) -> Array:
    """Gauss–Jordan elimination, pivoting on the values at the point."""
    n, right = len(matrix), np.asarray(right, object)
    rows = np.column_stack([np.asarray(matrix, object), right])
    for k in range(n):
        pivot = k + int(np.argmax([abs(entry.value if isinstance(entry, Jet) else entry) for entry in rows[k:, k]]))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] = rows[k, k:] * (1 / rows[k, k])
        others = np.arange(n) != k
        rows[others, k:] -= np.outer(rows[others, k], rows[k, k:])
    return rows[:, n:].reshape(right.shape)


def _standins() -> dict[int, Callable[..., Any]]:
    for_jets: dict[Any, Callable[..., Any]] = {math.pow: pow}
    for name in dir(Jet):
        if not name.startswith("_") and callable(method := getattr(Jet, name)):
            for original in (getattr(np, name, None), getattr(math, name.replace("arc", "a"), None)):
                if original is not None:
                    for_jets[original] = _elementwise(method)
    for_jets[math.hypot] = lambda *sides: reduce(_elementwise(Jet.hypot), sides)
    for_jets[math.copysign] = lambda size, sign: abs(size) if sign >= 0 else -abs(size)
    for linalg in (np.linalg, scipy.linalg):
        for_jets[linalg.solve] = _solve
        for_jets[linalg.inv] = lambda matrix: _solve(matrix, np.eye(len(matrix)))
    table = {id(original): _unless_plain(original, standin) for original, standin in for_jets.items()}
    makers = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity, np.array, np.asarray)
    return table | {id(maker): _roomy(maker) for maker in makers}


_STANDINS = _standins()
