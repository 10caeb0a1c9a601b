"""What stands in for the functions of NumPy, SciPy, `math` and Python that would branch, or insist on floats.

Each is called only when a symbol is among its arguments.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from ..._expression import graph
from . import tables
from .formulas import FORMULAS
from .symbol import ARRAY_FUNCTIONS, Symbol, as_array, compute, elementwise, plain, product, recording_in

# Expansion by minors takes 2ⁿ steps.
_LARGEST_DETERMINANT = 8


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


def _solve(matrix: Any, right: Any, **hints: Any) -> Any:
    if hints.keys() - {"assume_a", "check_finite", "overwrite_a", "overwrite_b"}:
        raise TypeError(f"solve has no formula with the options {list(hints)}")
    matrix, right = as_array(matrix), as_array(right)
    if matrix.shape != (len(right), len(right)):
        raise TypeError(f"solve has no formula for the shapes {matrix.shape} and {right.shape}")
    if recording_in(matrix) is None:
        return product(np.linalg.inv(plain(matrix)), right)
    return compute(graph.solve, matrix, right).reshape(right.shape)


def _inverse(matrix: Any) -> Any:
    return _solve(matrix, np.eye(len(matrix)))


def _determinant(matrix: Any) -> Any:
    rows = np.asarray(matrix, object)
    if rows.shape != (len(rows), len(rows)) or len(rows) > _LARGEST_DETERMINANT:
        raise TypeError(f"det has no formula for the shape {rows.shape}")

    @cache
    def minor(columns: tuple[int, ...]) -> Any:
        """That of these columns, and as many of the last rows."""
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


def _nan_to_num(x: Any, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    x, largest = as_array(x), np.finfo(float).max
    replacements = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], replacements, x)


def _extreme(builtin: Callable[..., Any], name: str) -> Callable[..., Any]:
    def standin(*args: Any, **options: Any) -> Any:
        entries = list(args[0]) if len(args) == 1 else list(args)
        if "key" in options or recording_in(entries) is None or any(isinstance(each, list | tuple) for each in entries):
            return builtin(entries, **options)
        return reduce(partial(elementwise, name), entries)

    return standin


class _NumberType(type):
    """A stand-in for `float` or `int`, which still serves as a dtype and in `isinstance`."""

    dtype: np.dtype[Any]
    original: type

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if recording_in(args) is None:
            return cls.original(*plain(args), **options)
        number = as_array(args[0]).item()
        return elementwise("trunc" if cls.dtype.kind == "i" else "positive", number)

    def __instancecheck__(cls, value: Any) -> bool:
        if isinstance(value, Symbol):
            return cls.dtype.kind == "f" and not value.is_truth
        return isinstance(value, cls.original)


def _number_type(original: type) -> type:
    return _NumberType(original.__name__, (), {"dtype": np.dtype(original), "original": original})


ARRAY_FUNCTIONS.update(
    {
        np.where: _where,
        np.select: _select,
        np.isclose: _isclose,
        np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)),
        np.dot: _dot,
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

# Those that do not hand the call to their arguments, as NumPy's do.
OTHER_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): partial(elementwise, name) for name in FORMULAS.keys() & vars(math).keys()},
    **{
        getattr(math, f"a{name}"): partial(elementwise, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    math.pow: partial(elementwise, "power"),
    math.log: lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    math.hypot: lambda *sides: _norm(sides),
    math.remainder: lambda a, b: a - b * np.rint(a / b),
    math.isclose: _math_isclose,
    math.fsum: sum,
    np.isscalar: lambda value: isinstance(value, Symbol),
    scipy.linalg.solve: _solve,
    scipy.linalg.inv: _inverse,
    scipy.linalg.det: _determinant,
    scipy.linalg.norm: _norm,
}

# These are replaced whatever their arguments.
REPLACED: dict[Any, Any] = {
    min: _extreme(min, "minimum"),
    max: _extreme(max, "maximum"),
    **{kind: _number_type(kind) for kind in (float, int, np.float64)},
}
