"""The variables of a MAT-file, and the kinds of value that SciPy gives for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._runtime import notices
from .._runtime.optional import require

Variables = dict[str, Any]


def read_variables(path: Any) -> Variables:
    """Every variable, and every field of a struct under a name such as ``options.E``."""
    with open(path, "rb") as file:
        try:
            is_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
            contents = _load_version_7_3(path) if is_hdf5 else scipy.io.loadmat(file, spmatrix=False)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # Neither reader has one error for a damaged file.
            raise ValueError(
                f"{path} is not a readable MAT-file ({error}), and Octave's own formats are not read. Load it in "
                "MATLAB or Octave, and write it again with save('-v7', 'plant.mat', ...)."
            ) from error
    variables: Variables = {}
    for name, value in contents.items():
        if not name.startswith("__"):
            variables.update(_with_fields(name, value))
    return variables


def _load_version_7_3(path: Any) -> Variables:
    """The variables as SciPy would give them for version 7. SciPy does not read this version, and mat-io does."""
    matio = require("matio", "matlab", "mat-io")
    with notices.silenced():  # It warns of objects that it cannot decode, and those are never part of a plant.
        contents = matio.load_from_mat(path, raw_data=True, spmatrix=False)
    contents.pop("__globals__", None)
    return {name: _as_in_scipy(value, matio.utils.matclass) for name, value in contents.items()}


def _as_in_scipy(value: Any, classes: Any) -> Any:
    """The same value in SciPy's types, where `classes` is the module of mat-io's own."""
    if scipy.sparse.issparse(value):
        value.check_format()  # An index beyond the matrix would crash the interpreter later.
        return value
    if isinstance(value, classes.MatlabCanonicalEmpty | classes.EmptyMatStruct):
        return np.empty((0, 0))
    if type(value) not in (np.ndarray, classes.MatlabObject):  # A function handle, a string, a table or the like.
        return scipy.io.matlab.MatlabOpaque(np.zeros(1, object))
    if value.dtype.hasobject:
        for entries in [value[field] for field in value.dtype.names] if value.dtype.names else [value]:
            for place in np.ndindex(entries.shape):
                entries[place] = _as_in_scipy(entries[place], classes)
    return value


def _with_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    has_fields = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    if has_fields and not is_opaque(value):
        for field in value.dtype.names:
            yield from _with_fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, value


def is_numeric(value: Any) -> bool:
    """Whether it is an array of numbers, of any class: floating, integer or logical, dense or sparse."""
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return is_array and value.dtype.kind in "biufc"


def is_cell(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == object


def is_opaque(value: Any) -> bool:
    """Whether it is a function handle or an object that only MATLAB can look into."""
    return isinstance(value, scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque)


def is_empty(value: Any) -> bool:
    return 0 in np.shape(value)


def is_scalar(value: Any) -> bool:
    return is_numeric(value) and value.shape == (1, 1)


def cells(value: Any) -> list[Any]:
    """The entries of a cell array. Any other value is its own only entry."""
    return list(value.ravel(order="F")) if is_cell(value) else [value]


def matrices(value: Any) -> list[Any]:
    """The `cells` that hold numbers."""
    return [entry for entry in cells(value) if is_numeric(entry) and not is_empty(entry)]


def dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def are_equal(first: Any, second: Any) -> bool:
    """Whether two numeric arrays hold the same numbers, however they are stored."""
    if first.shape != second.shape:
        return False
    if scipy.sparse.issparse(first) or scipy.sparse.issparse(second):
        return (scipy.sparse.csc_array(first) != scipy.sparse.csc_array(second)).nnz == 0
    return np.array_equal(first, second)
