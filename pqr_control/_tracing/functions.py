"""Overrides for the functions of NumPy, SciPy, `math` and Python that would branch, or insist on floats.

Each is called only when a symbol is among its arguments.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from .._expression import graph
from . import tables
from .formulas import FORMULAS
from .products import product
from .symbol import (
    ARRAY_FUNCTIONS,
    LOOKS_AT_TYPE,
    Symbol,
    as_array,
    as_python,
    compute,
    elementwise,
    gather,
    plain,
    recording_in,
    require_finite,
)

# Expansion by minors takes 2ⁿ steps.
_LARGEST_DETERMINANT = 8
# The functions of `math` that raise: outside a domain, and from an argument on.
_HAVE_A_DOMAIN = {"sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "pow", "fmod", "remainder"}
_OVERFLOWS_AT = {"exp": 709.78, "expm1": 709.78, "exp2": 1023.99, "sinh": 710.47, "cosh": 710.47}


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(np.asarray(condition).astype(bool))
    return elementwise("where", condition, *choices)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = elementwise("where", condition, choice, default)
    return default


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(as_array(a) - b) <= atol + rtol * abs(as_array(b))


def _math_isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)


def _dot(left: Any, right: Any) -> Any:
    if np.ndim(left) == 0 or np.ndim(right) == 0:
        return elementwise("multiply", left, right)
    if max(np.ndim(left), np.ndim(right)) > 2:
        return as_array(np.dot(np.asarray(left, object), np.asarray(right, object)))
    return product(left, right)


def _solve(matrix: Any, right: Any) -> Any:
    matrix, right = as_array(matrix), as_array(right)
    if matrix.shape != (len(right), len(right)):
        raise TypeError(f"solve has no formula for the shapes {matrix.shape} and {right.shape}")
    if recording_in(matrix) is None:
        return product(np.linalg.inv(plain(matrix)), right)
    return require_finite(compute(graph.solve, matrix, right).reshape(right.shape))


def _scipy_solve(
    a: Any,
    b: Any,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
) -> Any:
    """`scipy.linalg.solve`, which reads only the entries that `assume_a` says it needs."""
    matrix = np.asarray(a, object)
    row, column = np.indices(matrix.shape)
    bands = {
        "diagonal": row == column,
        "tridiagonal": abs(row - column) <= 1,
        "upper triangular": row <= column,
        "lower triangular": row >= column,
    }
    is_definite = assume_a in ("pos", "positive definite")
    if is_definite or assume_a in ("sym", "symmetric", "her", "hermitian"):
        matrix = np.where(row >= column if lower else row <= column, matrix, matrix.T)
    elif assume_a in bands:
        matrix = np.where(bands[assume_a], matrix, 0.0)
    elif assume_a not in (None, "gen", "general", "banded"):
        raise TypeError(f"solve has no formula with assume_a={assume_a!r}")
    if is_definite:
        _require_positive_definite(as_array(matrix))
    return _solve(matrix.T if transposed else matrix, b)


def _require_positive_definite(matrix: Any) -> None:
    """Note that a Cholesky factorisation raises unless every pivot of the elimination is positive."""
    while matrix.size:
        pivot = matrix[0, 0]
        if isinstance(pivot, Symbol):
            is_positive = pivot.expression > 0
            pivot.recording.require(pivot.recording.unique(is_positive), is_positive)
        elif not pivot > 0:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / pivot) if len(matrix) > 1 else matrix[1:, 1:]


def _inverse(matrix: Any) -> Any:
    return _solve(matrix, np.eye(len(matrix)))


def _determinant(matrix: Any) -> Any:
    rows = np.asarray(matrix, object)
    if rows.shape != (len(rows), len(rows)) or len(rows) > _LARGEST_DETERMINANT:
        raise TypeError(f"det has no formula for the shape {rows.shape}")

    @cache
    def minor(columns: tuple[int, ...]) -> Any:
        """The determinant of these columns, and as many of the last rows."""
        if not columns:
            return 1.0
        row = rows[-len(columns)]
        return sum((-1) ** k * row[j] * minor(columns[:k] + columns[k + 1 :]) for k, j in enumerate(columns))

    return minor(tuple(range(len(rows))))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x)
    if ord in (None, "fro"):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    if (x.ndim > 1 and not isinstance(axis, int)) or not ord > 0:
        raise TypeError(f"the norm of order {ord} has no formula")
    if ord == np.inf:
        return abs(x).max(axis, keepdims=keepdims)
    return (abs(x) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)


def _round(x: Any, decimals: int = 0) -> Any:
    return elementwise("rint", as_array(x) * 10.0**decimals) / 10.0**decimals


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    x, largest = as_array(x), np.finfo(float).max
    replacements = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], replacements, x)


def _extreme(builtin: Callable[..., Any], name: str) -> Callable[..., Any]:
    def override(*args: Any, **options: Any) -> Any:
        entries = list(args[0]) if len(args) == 1 else list(args)
        if "key" in options or recording_in(entries) is None or any(isinstance(each, list | tuple) for each in entries):
            return builtin(entries, **options)
        result = reduce(partial(elementwise, name), entries)
        is_numpys = all(not each.is_python if isinstance(each, Symbol) else hasattr(each, "dtype") for each in entries)
        return result if is_numpys else as_python(result)

    return override


def _of_math(name: str, formula: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `math`, which gives a Python float, and raises where NumPy's would give inf or NaN."""

    def override(*args: Any, **options: Any) -> Any:
        result = as_python(formula(*args, **options))
        if isinstance(result, Symbol) and name in _OVERFLOWS_AT:
            x = gather(args[0])
            size = abs(x) if name in ("sinh", "cosh") else x
            result.recording.require(result.expression, size <= _OVERFLOWS_AT[name], overflows=True)
        return require_finite(result) if name in _HAVE_A_DOMAIN else result

    return override


def _is_instance(value: Any, kinds: Any) -> bool:
    if not isinstance(value, Symbol):
        return isinstance(value, kinds)
    samples = [np.True_, True] if value.is_truth else [np.float64(1), 1.0]
    answers = {isinstance(sample, kinds) for sample in samples[: 1 + value.is_python]}
    if len(answers) > 1:
        value.recording.note_mismatch(f"{value.recording.place} {LOOKS_AT_TYPE}")
    return answers.pop()


class _NumberType(type):
    """An override for `float` or `int`, which still serves as a dtype and in `isinstance`."""

    dtype: np.dtype[Any]
    original: type

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if recording_in(args) is None:
            return cls.original(*plain(args), **options)
        number = as_array(args[0]).item()
        result = elementwise("trunc" if cls.dtype.kind == "i" else "positive", number)
        return result if cls.original is np.float64 else as_python(result)

    def __instancecheck__(cls, value: Any) -> bool:
        return _is_instance(value, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)


def _number_type(original: type) -> type:
    return _NumberType(original.__name__, (), {"dtype": np.dtype(original), "original": original})


ARRAY_FUNCTIONS.update(
    {
        np.where: _where,
        np.select: _select,
        np.isclose: _isclose,
        np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)),
        np.dot: _dot,
        np.matmul: product,
        np.interp: tables.interp,
        np.sinc: partial(elementwise, "sinc"),
        np.round: _round,
        np.around: _round,
        np.nan_to_num: _nan_to_num,
        np.linalg.solve: _solve,
        np.linalg.inv: _inverse,
        np.linalg.det: _determinant,
        np.linalg.norm: _norm,
    }
)

_MATH: dict[str, Callable[..., Any]] = {
    **{name: partial(elementwise, name) for name in FORMULAS.keys() & vars(math).keys()},
    **{f"a{name}": partial(elementwise, f"arc{name}") for name in "sin cos tan tan2 sinh cosh tanh".split()},
    "pow": partial(elementwise, "power"),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *sides: _norm(sides),
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "isclose": _math_isclose,
    "fsum": sum,
}

# Functions that, unlike NumPy's, do not hand the call to their arguments.
OTHER_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _of_math(name, formula) for name, formula in _MATH.items()},
    np.isscalar: lambda value: isinstance(value, Symbol),
    scipy.linalg.solve: _scipy_solve,
    scipy.linalg.inv: _inverse,
    scipy.linalg.det: _determinant,
    scipy.linalg.norm: _norm,
}

# Functions and types that are replaced whatever their arguments.
REPLACED: dict[Any, Any] = {
    isinstance: _is_instance,
    min: _extreme(min, "minimum"),
    max: _extreme(max, "maximum"),
    **{kind: _number_type(kind) for kind in (float, int, np.float64)},
}
