"""Expressions, and the operations that build them.

An expression stands for a vector of a fixed size. A scalar is a vector of size 1, and spreads to any size in
an elementwise operation. A matrix is a vector that holds it row by row.
"""

from collections.abc import Container, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .elementwise import ELEMENTWISE

# Whole powers up to this are written as products, which are quick and need no maths library.
_LARGEST_PRODUCT = 1000


class Callee(Protocol):
    """A function that evaluates and differentiates itself, at a point (n,) or a batch (n, k)."""

    @property
    def nrows(self) -> int: ...

    @property
    def nvariables(self) -> int: ...

    def __call__(self, x: Array, /) -> Array: ...

    def jacobian(self, x: Array, /) -> Array: ...


class Expression:
    """One operation on other expressions. `data` is whatever else the operation needs, such as a matrix.

    Arithmetic, ``<``, ``<=``, indexing and ``matrix @ expression`` work as on arrays.
    """

    __slots__ = ("data", "operands", "operation", "size")
    __array_ufunc__ = None  # so that an array on the left leaves the operation to us

    def __init__(self, operation: str, operands: Sequence["Expression"], size: int, data: Any = None) -> None:
        self.operation = operation
        self.operands = tuple(operands)
        self.size = size
        self.data = data

    def __len__(self) -> int:
        return self.size

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value; choose between two results with where()")

    def __add__(self, other: Any) -> "Expression":
        return apply("add", self, other)

    def __radd__(self, other: Any) -> "Expression":
        return apply("add", other, self)

    def __sub__(self, other: Any) -> "Expression":
        return apply("subtract", self, other)

    def __rsub__(self, other: Any) -> "Expression":
        return apply("subtract", other, self)

    def __mul__(self, other: Any) -> "Expression":
        return apply("multiply", self, other)

    def __rmul__(self, other: Any) -> "Expression":
        return apply("multiply", other, self)

    def __truediv__(self, other: Any) -> "Expression":
        return apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Expression":
        return apply("divide", other, self)

    def __neg__(self) -> "Expression":
        return apply("negative", self)

    def __abs__(self) -> "Expression":
        return apply("abs", self)

    def __lt__(self, other: Any) -> "Expression":
        return apply("less", self, other)

    def __le__(self, other: Any) -> "Expression":
        return apply("less_equal", self, other)

    def __gt__(self, other: Any) -> "Expression":
        return apply("less", other, self)

    def __ge__(self, other: Any) -> "Expression":
        return apply("less_equal", other, self)

    def __pow__(self, exponent: Any) -> "Expression":
        if isinstance(exponent, int | float) and float(exponent).is_integer() and abs(exponent) <= _LARGEST_PRODUCT:
            return _whole_power(self, int(exponent))
        return apply("power", self, exponent)

    def __rmatmul__(self, matrix: Any) -> "Expression":
        return linear(matrix, self)

    def __getitem__(self, which: Any) -> "Expression":
        return take(self, np.atleast_1d(np.arange(self.size)[which]))


def variable(size: int) -> Expression:
    return Expression("variable", (), size)


def constant(values: Any) -> Expression:
    """Numbers as an expression. An expression is passed through."""
    if isinstance(values, Expression):
        return values
    vector = np.array(values, float).ravel()
    return Expression("constant", (), len(vector), vector)


def is_constant(expression: Expression, value: float | None = None) -> bool:
    """Whether the expression is a constant, or one whose every entry is `value`."""
    return expression.operation == "constant" and (value is None or bool((expression.data == value).all()))


def apply(name: str, *given: Any) -> Expression:
    """One of the operations in `ELEMENTWISE`."""
    operands = [constant(operand) for operand in given]
    sizes = {operand.size for operand in operands} - {1}
    if len(sizes) > 1:
        raise ValueError(f"{name} has operands of the sizes {sorted(sizes)}")
    size = sizes.pop() if sizes else 1
    if all(map(is_constant, operands)):
        with np.errstate(all="ignore"):
            return constant(ELEMENTWISE[name].on_arrays(*(operand.data for operand in operands)))
    unchanged = _unchanged_operand(name, operands)
    if unchanged is not None and unchanged.size == size:
        return unchanged
    return Expression(name, operands, size)


def where(condition: Any, if_true: Any, if_false: Any) -> Expression:
    """A choice for each entry. What is not chosen may be NaN, and reaches neither the value nor a derivative."""
    return apply("where", condition, if_true, if_false)


def minimum(first: Any, second: Any) -> Expression:
    return apply("minimum", first, second)


def maximum(first: Any, second: Any) -> Expression:
    return apply("maximum", first, second)


def sqrt(square: Any) -> Expression:
    return apply("sqrt", square)


def stop_gradient(value: Expression) -> Expression:
    """The same value with a derivative of zero. Nothing that it is made of is differentiated for its sake.

    Its operation has the name "frozen", as in saved files.
    """
    if value.operation in ("constant", "frozen"):
        return value
    return Expression("frozen", [value], value.size)


def total(vector: Expression) -> Expression:
    """The sum of the entries."""
    return vector if vector.size == 1 else Expression("sum", [vector], 1)


def dot(first: Expression, second: Any) -> Expression:
    return total(first * second)


def all_finite(vector: Expression) -> Expression:
    # Zero times an entry is NaN unless the entry is finite, and a sum of zeros cannot overflow.
    return apply("is_finite", dot(vector, 0.0))


def take(vector: Expression, indices: Array) -> Expression:
    if len(indices) and not 0 <= indices.min() <= indices.max() < vector.size:
        raise ValueError(f"an index is outside a vector of size {vector.size}")
    if np.array_equal(indices, np.arange(vector.size)):
        return vector
    if is_constant(vector):
        return constant(vector.data[indices])
    if not len(indices):
        return constant([])
    if vector.operation == "take":
        return take(vector.operands[0], vector.data[indices])
    if vector.operation == "concatenate":
        start = 0
        for piece in vector.operands:
            if start <= indices.min() and indices.max() < start + piece.size:
                return take(piece, indices - start)
            start += piece.size
    return Expression("take", [vector], len(indices), indices)


def concatenate(given: Iterable[Any]) -> Expression:
    pieces = [piece for piece in map(constant, given) if piece.size]
    if all(map(is_constant, pieces)):
        return constant(np.concatenate([[], *(piece.data for piece in pieces)]))
    if len(pieces) == 1:
        return pieces[0]
    return Expression("concatenate", pieces, sum(piece.size for piece in pieces))


def linear(matrix: Any, vector: Expression) -> Expression:
    """A constant matrix, dense or sparse, times a vector."""
    matrix = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
    if matrix.ndim != 2 or matrix.shape[1] != vector.size:
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply a vector of size {vector.size}")
    if is_constant(vector):
        return constant(matrix @ vector.data)
    if not matrix.shape[0]:
        return constant([])
    return Expression("linear", [vector], matrix.shape[0], matrix)


def matmul(left: Expression, right: Expression, rows: int) -> Expression:
    """The product of two matrices that both vary; `left` has this many rows."""
    inner = left.size // rows
    if left.size % rows or right.size % inner:
        raise ValueError(f"matrices of {left.size} and {right.size} entries have no product with {rows} rows")
    columns = right.size // inner
    return Expression("matmul", [left, right], rows * columns, (rows, inner, columns))


def solve(matrix: Expression, right: Expression) -> Expression:
    """matrix⁻¹·right, by elimination with pivoting. It is not finite where the square `matrix` is singular."""
    order = round(matrix.size**0.5)
    if order**2 != matrix.size or right.size % order:
        raise ValueError(f"a matrix of {matrix.size} entries cannot be solved for {right.size}")
    return Expression("solve", [matrix, right], right.size, (order, right.size // order))


def interval(grid: Array, point: Expression) -> Expression:
    """The number, from 0, of the grid's interval that holds a scalar. The two end intervals have no outer edge."""
    if point.size != 1 or len(grid) < 2:
        raise ValueError("an interval needs a scalar, and a grid of two points or more")
    return Expression("interval", [point], 1, np.asarray(grid, float))


def lookup(table: Array, index: Expression) -> Expression:
    """The row of a constant table that a scalar names. An index beyond either end gives the row at that end."""
    if index.size != 1 or not len(table):
        raise ValueError("a lookup needs a scalar index, and a table with rows")
    rows = np.asarray(table, float).reshape(len(table), -1)
    return Expression("lookup", [index], rows.shape[1], rows)


def call(callee: Callee, argument: Expression) -> Expression:
    if argument.size != callee.nvariables:
        raise ValueError(f"a function of {callee.nvariables} variables cannot take {argument.size}")
    return Expression("call", [argument], callee.nrows, callee)


def in_order(result: Expression, opaque: Container[str] = ()) -> list[Expression]:
    """Everything that `result` is made of, each after its operands. It does not recurse, as graphs run deep.

    It does not look beneath the operations that are `opaque`.
    """
    ordered: list[Expression] = []
    seen: set[int] = set()
    stack = [(result, False)]
    while stack:
        expression, operands_are_done = stack.pop()
        if operands_are_done:
            ordered.append(expression)
        elif id(expression) not in seen:
            seen.add(id(expression))
            stack.append((expression, True))
            if expression.operation not in opaque:
                stack.extend((operand, False) for operand in reversed(expression.operands))
    return ordered


def _whole_power(base: Expression, exponent: int) -> Expression:
    if exponent < 0:
        return 1 / _whole_power(base, -exponent)
    if exponent == 0:
        return constant(np.ones(base.size))
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _unchanged_operand(name: str, operands: list[Expression]) -> Expression | None:
    """The operand that an operation merely passes on. Zero times x is kept, since x may be NaN."""
    first, last = operands[0], operands[-1]
    if name in ("add", "subtract") and is_constant(last, 0):
        return first
    if name in ("multiply", "divide") and is_constant(last, 1):
        return first
    if (name == "add" and is_constant(first, 0)) or (name == "multiply" and is_constant(first, 1)):
        return last
    if name == "where" and (operands[1] is last or is_constant(first, 0)):
        return last
    if name == "where" and is_constant(first, 1):
        return operands[1]
    return None
