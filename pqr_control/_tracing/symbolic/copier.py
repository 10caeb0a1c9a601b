"""A copy of a user's function that symbols can pass through. See `standins` for the idea."""

import builtins
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse

from ..standins import Copier, is_users_object
from . import tables
from .functions import OTHER_FUNCTIONS, REPLACED
from .symbol import as_array, plain, product, recording_in, roomy

_REPLACED = {id(original): standin for original, standin in REPLACED.items()}
_OTHER_FUNCTIONS = {id(original): standin for original, standin in OTHER_FUNCTIONS.items()}
# Their arrays are often filled in afterwards.
_MAKERS = {
    id(getattr(np, name))
    for name in "array asarray asanyarray ascontiguousarray copy diag empty eye full identity ones zeros".split()
    + "empty_like full_like ones_like zeros_like concatenate hstack vstack block".split()
}
# A larger array or list is taken for data, which the function only reads.
_LARGEST_WORKSPACE = 10_000


class SymbolCopier(Copier):
    """With `copies_arrays`, the arrays that the function keeps are replaced too, in case it writes to them."""

    def __init__(self, copies_arrays: bool = False) -> None:
        super().__init__()
        self._copies_arrays = copies_arrays
        self._adapted: dict[int, tuple[Any, Any]] = {}
        replaced = {name: _REPLACED[id(value)] for name, value in vars(builtins).items() if id(value) in _REPLACED}
        self.builtins = vars(builtins) | replaced | {"__import__": self._import}

    def adapt(self, value: Any) -> Any:
        if id(value) not in self._adapted:
            self._adapted[id(value)] = value, value  # for a container that holds itself
            self._adapted[id(value)] = value, self._adapt_anew(value)
        return self._adapted[id(value)][1]

    def standin_for(self, value: Any) -> Any:
        if id(value) in _REPLACED:
            return _REPLACED[id(value)]
        if isinstance(value, tables.KINDS):
            return tables.TableView(value)
        if scipy.sparse.issparse(value):
            return _SparseView(value)
        if id(value) in _OTHER_FUNCTIONS or _is_numerical_function(value):
            return _LibraryFunction(value)
        if self._copies_arrays and isinstance(value, np.ndarray) and value.size <= _LARGEST_WORKSPACE:
            return roomy(value)
        return None

    def _adapt_anew(self, value: Any) -> Any:
        if type(value) is dict:
            entries = {key: self.adapt(entry) for key, entry in value.items()}
            return value if all(entries[key] is value[key] for key in value) else entries
        is_short_list = type(value) in (list, tuple) and len(value) <= _LARGEST_WORKSPACE
        if is_short_list and any(callable(entry) or is_users_object(entry) for entry in value):
            return type(value)(map(self.adapt, value))
        return super().adapt(value)

    def _import(self, *args: Any, **options: Any) -> Any:
        return self.adapt(__import__(*args, **options))


class _LibraryFunction:
    """It gets floats where there is no symbol, and arrays in place of lists of symbols."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)  # such as np.add.reduce

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self._function
        if recording_in([args, options]) is None and "out" not in options:
            result = function(*plain(args), **{name: plain(value) for name, value in options.items()})
            if isinstance(result, tables.KINDS):
                return tables.TableView(result)
            return roomy(result) if id(function) in _MAKERS else result
        if id(function) in _OTHER_FUNCTIONS:
            return _OTHER_FUNCTIONS[id(function)](*args, **options)
        if id(function) in _MAKERS:
            args = tuple(object if _is_double(arg) else arg for arg in args)
            if _is_double(options.get("dtype")):
                options["dtype"] = object
            return roomy(function(*args, **options))
        return roomy(function(*map(_list_as_array, args), **options))


class _SparseView:
    """A sparse matrix that can multiply symbols."""

    __array_ufunc__ = None

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __getattr__(self, name: str) -> Any:
        return _viewed(getattr(self._matrix, name))

    def __matmul__(self, other: Any) -> Any:
        if recording_in(other) is None:
            return _viewed(self._matrix @ _unviewed(other))
        return product(self._matrix, other)

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ as_array(other).T).T

    def __mul__(self, other: Any) -> Any:
        if recording_in(other) is None:
            return _viewed(self._matrix * _unviewed(other))
        if scipy.sparse.isspmatrix(self._matrix) and np.ndim(other) > 0:
            return self @ other
        return self._matrix.toarray() * other

    def __rmul__(self, other: Any) -> Any:
        return self * other if np.ndim(other) == 0 else NotImplemented

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def __add__(self, other: Any) -> Any:
        return _viewed(self._matrix + _unviewed(other))

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __neg__(self) -> Any:
        return self * -1.0

    def unviewed(self) -> Any:
        return self._matrix

    dot = __matmul__


def _viewed(value: Any) -> Any:
    return _SparseView(value) if scipy.sparse.issparse(value) else value


def _unviewed(value: Any) -> Any:
    return value.unviewed() if isinstance(value, _SparseView) else plain(value)


def _is_numerical_function(value: Any) -> bool:
    """Whether it is a function of NumPy or SciPy, or makes a table."""
    if isinstance(value, type):
        return issubclass(value, tables.KINDS)
    if isinstance(value, FunctionType | BuiltinFunctionType | type(np.where)):
        return str(value.__module__).partition(".")[0] in ("numpy", "scipy")
    return isinstance(value, np.ufunc)


def _is_double(value: Any) -> bool:
    if isinstance(value, str):
        return value in ("float", "float64", "d")
    return isinstance(value, type | np.dtype) and np.dtype(value) == np.float64


def _list_as_array(value: Any) -> Any:
    """NumPy hands a call to an array among its arguments, but does not look into lists."""
    if not isinstance(value, list | tuple) or recording_in(value) is None:
        return value
    is_rectangular = len({np.shape(entry) for entry in value}) == 1
    return as_array(value) if is_rectangular else value
