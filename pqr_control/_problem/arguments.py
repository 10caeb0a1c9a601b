"""Turn what users pass into plain arrays and terms, or say what is wrong with it."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Number, Real
from typing import Any

import numpy as np
import scipy.sparse
from control import ControlArgument, ControlDimension

from .._algebra import polynomial
from .._algebra.arrays import Array
from .._algebra.monomials import MAX_DEGREE
from .._algebra.terms import Group, Terms, kronecker_group
from .._runtime.scalars import plain_number


def real_array(value: Any, name: str, *, allow_infinite: bool = False) -> Array:
    """A dense copy, in floats."""
    try:
        array = np.array(value.toarray() if scipy.sparse.issparse(value) else value)
    except ValueError:
        raise ControlDimension(f"{name} has rows of different lengths; pass a rectangular array") from None
    if array.dtype.kind == "O":  # Fractions, say, or a mix of types.
        entries = [plain_number(entry) for entry in array.flat]
        if all(isinstance(entry, Number) for entry in entries):
            array = np.array(entries, complex).reshape(array.shape)
    if array.dtype.kind == "c":
        if array.imag.any():
            raise ControlArgument(f"{name} has complex entries; expected real ones. Use a real form of the model.")
        array = array.real.copy()
    try:
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and any(x is None for x in array.flat)):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise ControlArgument(f"{name} must be an array of real numbers, not {_brief(value)}") from None
    if np.count_nonzero(np.isnan(array) if allow_infinite else ~np.isfinite(array)):
        raise ValueError(f"{name} has NaN or infinite entries; expected finite numbers. Check how it was computed.")
    return array


def real_matrix(value: Any, name: str, rows: int | None, columns: int | None, meaning: str) -> Any:
    """A matrix, kept sparse if it came so. A vector is a row, or a column where only that fits."""
    if scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = scipy.sparse.coo_array(value)
        matrix = scipy.sparse.coo_array((real_array(matrix.data, name), (matrix.row, matrix.col)), matrix.shape)
    else:
        matrix = real_array(value, name)
    given = matrix.shape
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if rows not in (None, 1) or (rows is None and columns == 1) else (1, -1))
    if matrix.ndim > 2 or 0 in matrix.shape or any(w not in (None, s) for w, s in zip((rows, columns), matrix.shape)):
        expected = " × ".join("k" if size is None else str(size) for size in (rows, columns))
        raise ControlDimension(f"{name} has shape {given}; expected {expected}, {meaning}")
    return matrix


def dense_matrix(value: Any, name: str, rows: int | None, columns: int | None, meaning: str) -> Array:
    matrix = real_matrix(value, name, rows, columns, meaning)
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def real_vector(value: Any, name: str, length: int, *, allow_infinite: bool = False) -> Array:
    """A vector; a single number stands for all of its entries."""
    vector = real_array(value, name, allow_infinite=allow_infinite)
    if vector.ndim == 0:
        return np.full(length, float(vector))
    if vector.size != length or (length and max(vector.shape) != length):
        raise ControlDimension(f"{name} has shape {vector.shape}; expected {length} entries")
    return vector.ravel()


def delay(value: Any) -> float:
    """A delay as a float. None is no delay."""
    return 0.0 if value is None or (isinstance(value, Real) and value == 0) else positive_number(value, "delay")


def positive_number(value: Any, name: str) -> float:
    value = plain_number(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ControlArgument(f"{name} must be a positive number, not {_brief(value)}")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def positive_integer(value: Any, name: str) -> int:
    if not _is_integer(value):
        raise ControlArgument(f"{name} must be a positive integer, not {_brief(value)}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be an integer from 0 up, or a NumPy Generator, not {_brief(seed)}") from None


def as_degree(degree: Any, lowest: int = 1, name: str = "degree") -> int:
    try:
        return polynomial.as_degree(degree, lowest, name)
    except TypeError as error:
        raise ControlArgument(str(error)) from None


def timebase(dt: Any) -> Any:
    dt = plain_number(dt)
    if dt is None or isinstance(dt, bool):
        return None if dt is None else (True if dt else 0)
    if not isinstance(dt, Real) or not 0 <= float(dt) < np.inf:
        raise ValueError(f"dt must be 0 for continuous time, or True or a positive sampling time, not {dt!r}")
    return float(dt) or 0


def kronecker_terms(nonlinear: Any, n: int) -> list[Group]:
    if nonlinear is None:
        return []
    usage = "nonlinear must be {d: N_d} or [N2, N3, …], not a bare matrix; for a quadratic term pass {2: N2}"
    if isinstance(nonlinear, list | tuple):
        if n > 1 and any(_is_flat(matrix) for matrix in nonlinear):
            raise ControlArgument(usage)
        nonlinear = dict(enumerate(nonlinear, start=2))
    if not isinstance(nonlinear, Mapping):
        raise ControlArgument(usage)
    groups = []
    for key, matrix in nonlinear.items():
        d = as_degree(key, 2, "a degree in nonlinear (linear terms go in A, and a constant is not allowed)")
        if _is_bulk(matrix, n):
            groups.append(_bulk_group(matrix, n, d))
        elif matrix is not None:
            matrix = real_matrix(matrix, f"nonlinear[{d}]", n, n**d, f"the n × n^{d} coefficients of x ⊗ … ⊗ x")
            groups.append(kronecker_group(matrix, [n] * d, [0] * d))
    return groups


def _is_bulk(value: Any, n: int) -> bool:
    """Whether it is (rows, indices, coefficients), and not a matrix of three rows."""
    if not isinstance(value, list | tuple) or len(value) != 3:
        return False
    return not _is_flat(value[1]) or (isinstance(value, tuple) and (n != 3 or np.size(value[1]) == 0))


def _bulk_group(arrays: Sequence[Any], n: int, d: int) -> Group:
    name = f"nonlinear[{d}]"
    rows = _state_numbers(arrays[0], f"the rows of {name}", n)
    indices = _state_numbers(arrays[1], f"the indices of {name}", n)
    coefficients = real_array(arrays[2], f"the array of coefficients of {name}")
    if not indices.size and not rows.size:
        indices = indices.reshape(0, d)
    if rows.ndim != 1 or indices.shape != (len(rows), d) or coefficients.shape != rows.shape:
        raise ControlDimension(
            f"{name} has arrays of the shapes {rows.shape}, {indices.shape} and {coefficients.shape}; expected "
            f"(rows, indices, coefficients) of the shapes (t,), (t, {d}) and (t,), for t terms"
        )
    return Group(rows, indices, coefficients)


def _state_numbers(value: Any, name: str, n: int) -> Array:
    is_integer_array = isinstance(value, np.ndarray) and value.dtype.kind in "iu"
    numbers = value if is_integer_array else real_array(value, name)
    if not is_integer_array and (numbers != np.round(numbers)).any():
        raise ControlArgument(f"{name} must be integers; the order is (rows, indices, coefficients)")
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < n:
        wrong = numbers.min() if numbers.min() < 0 else numbers.max()
        raise ControlDimension(f"{name} hold {int(wrong)}, which is out of range; states run from 0 to {n - 1}")
    return numbers.astype(np.intp, copy=False)


def dynamics_terms(terms: Any, n: int, m: int) -> Terms:
    shape = "(row, coefficient, state_indices, input_indices)"

    def checked(term: Any) -> tuple[int, float, list[int]]:
        row, *monomial = _fields(term, 4, "terms", shape)
        return _check_indices([row], n, "row", term, "terms")[0], *_monomial(monomial, n, m, term, "terms")

    dynamics = Terms.from_list(map(checked, _as_list(terms, "terms", shape)), n, n + m)
    for row, coefficient, _ in dynamics.of_degree(0, 0).to_list():
        raise ValueError(
            f"the term {(row, coefficient, [], [])} is a constant, so the origin is not an equilibrium. Write the "
            "model in deviations from an equilibrium, as from_nlsys(sys, xeq, ueq) does."
        )
    return dynamics


def cost_terms(terms: Any, n: int, m: int) -> Terms:
    shape = "(coefficient, state_indices, input_indices)"
    listed = []
    for term in _as_list([] if terms is None else terms, "extra_cost", shape):
        coefficient, variables = _monomial(_fields(term, 3, "extra_cost", shape), n, m, term, "extra_cost")
        if len(variables) == 2:
            raise ValueError(f"the term {term!r} in extra_cost is quadratic; put it in Q, R or N")
        if len(variables) < 2:
            raise ValueError(
                f"the term {term!r} in extra_cost has degree {len(variables)}, but the cost must have a "
                "minimum of zero at the origin. Drop it, or move the origin to the point that you want."
            )
        listed.append((0, coefficient, variables))
    return Terms.from_list(listed, 1, n + m)


def _as_list(terms: Any, name: str, shape: str) -> Iterable[Any]:
    if isinstance(terms, str | Mapping) or not isinstance(terms, Iterable):
        raise ControlArgument(f"{name} must be a list of monomials {shape}, not {_brief(terms)}")
    return terms


def _fields(term: Any, length: int, name: str, shape: str) -> Sequence[Any]:
    if not isinstance(term, list | tuple) or len(term) != length:
        raise ControlArgument(f"{name} must be a list of monomials {shape}, but it holds {_brief(term)}")
    return term


def _monomial(fields: Sequence[Any], n: int, m: int, term: Any, name: str) -> tuple[float, list[int]]:
    coefficient, states, inputs = fields
    coefficient = plain_number(coefficient)
    if not isinstance(coefficient, Real):
        raise ControlArgument(f"the coefficient of the term {term!r} in {name} must be a real number")
    if not abs(float(coefficient)) < np.inf:
        raise ValueError(f"the coefficient of the term {term!r} in {name} must be finite")
    variables = _check_indices(states, n, "state", term, name)
    variables += [n + j for j in _check_indices(inputs, m, "input", term, name)]
    if len(variables) > MAX_DEGREE:
        raise ValueError(f"a term in {name} has degree {len(variables)}; the highest allowed is {MAX_DEGREE}")
    return float(coefficient), variables


def _check_indices(indices: Any, size: int, kind: str, term: Any, name: str) -> list[int]:
    listed: list[Any] = list(indices) if isinstance(indices, Iterable) else [None]
    for index in listed:
        if not _is_integer(index):
            expected = "an integer row" if kind == "row" else f"a list of integer {kind} indices"
            raise ControlArgument(f"the term {term!r} in {name} needs {expected}")
        if not 0 <= index < size:
            raise ControlDimension(
                f"the term {term!r} in {name} has {kind} index {index}, which is out of range; "
                f"indices run from 0 to {size - 1}"
            )
    return [int(index) for index in listed]


def _is_integer(value: Any) -> bool:
    return type(value) is int or type(plain_number(value)) is int


def _is_flat(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(plain_number(entry), Number) for entry in value)
    return isinstance(plain_number(value), Number) or getattr(value, "ndim", 2) < 2


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 else f"a {type(value).__name__}"
