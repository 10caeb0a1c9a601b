"""The functions and objects of NumPy, SciPy, `math` and CasADi, in forms that symbols can pass through."""

from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse

from . import casadi_call, tables
from .functions import OTHER_FUNCTIONS, REPLACED
from .products import product
from .symbol import SymbolArray, as_array, as_object_array, plain, recording_in

_REPLACED = {id(original): override for original, override in REPLACED.items()}
_OTHER_FUNCTIONS = {id(original): override for original, override in OTHER_FUNCTIONS.items()}
# Their arrays are often filled in afterwards.
_MAKERS = {
    id(getattr(np, name))
    for name in "array asarray asanyarray ascontiguousarray copy diag empty eye full identity ones zeros".split()
    + "empty_like full_like ones_like zeros_like concatenate hstack vstack block".split()
}


def override_for(value: Any) -> Any:
    """The override for a library's function or object, or None."""
    if id(value) in _REPLACED:
        return _REPLACED[id(value)]
    if isinstance(value, tables.KINDS):
        return tables.TableView(value)
    if scipy.sparse.issparse(value):
        return _SparseView(value)
    if id(value) in _OTHER_FUNCTIONS or _is_numerical_function(value):
        return _LibraryFunction(value)
    return casadi_call.override_for(value)


class _LibraryFunction:
    """A library's function that gets floats where there is no symbol, and arrays in place of lists of symbols."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)  # such as np.add.reduce

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self._function
        if recording_in([args, options]) is None and "out" not in options:
            return self._on_floats(args, options)
        if id(function) in _OTHER_FUNCTIONS:
            return _OTHER_FUNCTIONS[id(function)](*args, **options)
        return self._on_objects(args, options)

    def _on_floats(self, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        floats = plain(args)
        result = self._function(*floats, **{name: plain(value) for name, value in options.items()})
        is_a_view = False
        for given, passed in zip(args, floats):
            if not isinstance(given, np.ndarray):
                continue
            # The function may write to its argument, or return a view of it. A copy must not hide either.
            is_shared = isinstance(result, np.ndarray) and np.may_share_memory(result, passed)
            if isinstance(given, SymbolArray):
                if not np.array_equal(plain(given), passed, equal_nan=True):
                    given[...] = passed
                elif is_shared:
                    return self._on_objects(args, options)
            is_a_view |= is_shared
        if isinstance(result, tables.KINDS):
            return tables.TableView(result)
        return as_object_array(result) if id(self._function) in _MAKERS and not is_a_view else result

    def _on_objects(self, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        function = self._function
        if id(function) in _MAKERS:
            args = tuple(object if _is_double(arg) else arg for arg in args)
            if _is_double(options.get("dtype")):
                options["dtype"] = object
            return as_object_array(function(*args, **options))
        return as_object_array(function(*map(_list_as_array, args), **options))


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
    """A list of symbols as an array, since NumPy hands a call to an array but does not look into lists."""
    if not isinstance(value, list | tuple) or recording_in(value) is None:
        return value
    is_rectangular = len({np.shape(entry) for entry in value}) == 1
    return as_array(value) if is_rectangular else value
