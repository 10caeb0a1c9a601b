"""The compiled loops, if the install could build them. Each has a NumPy counterpart, which serves otherwise.

They hold no lock, and trust these wrappers for the shapes of their arguments.
"""

import os
from collections.abc import Sequence
from importlib import import_module
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import for_each
from .arrays import Array, chunks
from .monomials import count, counts

# Set it to "numpy", before the import, to do without them.
VARIABLE = "PQR_CONTROL_KERNELS"
# The C has arrays of a fixed size for each degree. Beyond this, problems have too few states to gain.
HIGHEST_DEGREE = 20
# The product of forms counts its places in 32 bits.
LONGEST_PRODUCT = 2**32
# The most numbers that a vector may hold in a product of forms. The processor may allow fewer.
WIDEST_VECTOR = 8
# The columns of a table that `multiply_runs` takes in one pass.
TABLE_WIDTH = 8
# The most states, and the most inputs, of a compiled Riccati equation.
LARGEST_RICCATI = 10
# The most right-hand sides that share a pass over a triangular factor.
MOST_SIDES = 2
# The coefficients that a thread takes at a time in `multiply_runs`.
_TASK_ENTRIES = 2**18


def _load() -> Any:
    if os.environ.get(VARIABLE, "").lower() == "numpy":
        return None
    try:
        return import_module("._compiled", __package__)
    except ImportError:
        return None


_compiled = _load()


def kernels() -> str:
    """Which inner loops the solver uses.

    Returns
    -------
    str
        "compiled", if the install had a C compiler; or "numpy", which gives the same results more slowly. Setting the
        environment variable ``PQR_CONTROL_KERNELS=numpy`` before the import forces the second.

    See Also
    --------
    pqr : The solver.

    Examples
    --------
    >>> kernels() in ("compiled", "numpy")
    True
    """
    return "numpy" if _compiled is None else "compiled"


def can_take(degree: int, *arrays: Array) -> bool:
    return _compiled is not None and degree <= HIGHEST_DEGREE and all(array.dtype == np.float64 for array in arrays)


def differentiate_along(out: Array, form: Array, directions: Array, d: int, blocks: slice) -> None:
    """out[k] = the derivative of a form of degree d ≥ 2 along directions[k], in these blocks."""
    rows, n = directions.shape
    _require(d >= 2 and out.shape == (rows, count(n, d - 1)) and form.shape == (count(n, d),))
    _compiled.differentiate_along(out, form, directions, counts(n, d), rows, n, d, *blocks.indices(n)[:2])


def differentiate(out: Array, form: Array, d: int, variables: slice) -> None:
    """out[i] = the derivative of a form of degree d ≥ 2 in variable i, for each of these variables."""
    n = len(out)
    _require(d >= 2 and out.shape == (n, count(n, d - 1)) and form.shape == (count(n, d),))
    _compiled.differentiate(out, form, counts(n, d), n, d, *variables.indices(n)[:2])


def multiply_runs(forms: Array, lengths: Array, table: Array) -> Array:
    """[form, run, column]: the runs of these lengths in each form, times the table's leading rows."""
    _require(lengths.dtype == np.intp and lengths.sum() == forms.shape[1] and lengths.max() <= len(table))
    forms, starts = np.ascontiguousarray(forms), np.cumsum(lengths) - lengths
    out, padded = np.empty((len(forms), len(lengths), table.shape[1])), np.zeros((len(table), TABLE_WIDTH))
    products = np.empty((len(forms), len(lengths), TABLE_WIDTH))

    def multiply(task: tuple[int, slice]) -> None:
        row, runs = task
        _compiled.multiply_runs(products[row, runs], forms[row, starts[runs.start] :], padded, lengths[runs])

    tasks = list(product(range(len(forms)), chunks(len(lengths), len(lengths) * _TASK_ENTRIES // forms.shape[1])))
    for columns in chunks(table.shape[1], TABLE_WIDTH):
        width = columns.stop - columns.start
        padded[:, :width] = table[:, columns]
        for_each(multiply, tasks, forms.size)
        out[..., columns] = products[..., :width]
    return out


def scatter(out: Array, table: Array, values: Array) -> None:
    """out[f, table[i, j]] += values[f, i, j]."""
    _require(values.shape == (len(out), *table.shape) and table.dtype == np.intp)
    _compiled.scatter(out, table, values, *out.shape)


class Factor:
    """One side of a sum of products: the rows of some stacks of forms, which stay where they are in memory.

    A stack is [row, monomial], or [form, row, monomial] if it differs for each form of the result.
    """

    def __init__(self, stacks: Sequence[Array], n: int, degree: int) -> None:
        _require(degree > 0 and all(stack.shape[-1] == count(n, degree) for stack in stacks))
        self.n, self.degree = n, degree
        self.stacks = [np.ascontiguousarray(stack, float) for stack in stacks]  # This keeps the addresses valid.
        # The `Row`s of c/products.h: an address, and the step to the next form.
        self.rows = np.zeros((sum(stack.shape[-2] for stack in stacks), 2), np.uintp)
        first = 0
        for stack in self.stacks:
            height, length = stack.shape[-2:]
            rows = self.rows[first : first + height]
            rows[:, 0] = np.arange(height, dtype=np.uintp) * np.uintp(length * stack.itemsize) + stack.ctypes.data
            rows[:, 1] = height * length if stack.ndim == 3 else 0
            first += height


def add_products(out: Array, left: Factor, left_blocks: range, right: Factor, right_blocks: range) -> None:
    """out[f] += Σ_k left[f, k]·right[f, k], from those monomials of each whose largest variable is in its range."""
    n, d, used = left.n, left.degree + right.degree, max(left_blocks.stop, right_blocks.stop)
    _require(right.n == n >= used and len(left.rows) == len(right.rows) and out.shape[1:] == (count(n, d),))
    _require(all(stack.shape[:-2] in ((), out.shape[:1]) for stack in left.stacks + right.stacks))
    spans = [
        (factor.degree, count(blocks.start, factor.degree), count(blocks.stop, factor.degree))
        for factor, blocks in ((left, left_blocks), (right, right_blocks))
    ]
    _compiled.add_products(out, left.rows, right.rows, counts(n, d), out.shape, *spans, used, WIDEST_VECTOR)


class SchurLoop(NamedTuple):
    """The `Loop` of c/nway.h."""

    columns: Array
    doubled: Array
    widths: Array
    matrices: Array
    pair_numbers: Array
    degree: int
    is_discrete: bool
    is_coupled: bool

    def solve_block(self, form: Array, j: int) -> None:
        """Solve in place for the monomials whose largest variable is j, or in the pair that starts there."""
        n = len(self.widths)
        _require(form.shape == (count(n, self.degree),) and self.widths[j] > 0)
        _compiled.solve_block(form, *self[:5], counts(n, self.degree), n, self.degree, j, *self[6:])


class SmallRiccati:
    """The `LinearProblem` of c/riccati.h. R must be definite."""

    def __init__(self, A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> None:
        n, m = self._shape = B.shape
        _require(self.can_take(n, m) and A.shape == Q.shape == (n, n) and R.shape == (m, m) and N.shape == (n, m))
        self._problem = (*[np.ascontiguousarray(matrix, float) for matrix in (A, B, Q, R, N)], n, m, discrete)

    @staticmethod
    def can_take(n: int, m: int) -> bool:
        return _compiled is not None and max(n, m) <= LARGEST_RICCATI

    def scales(self) -> Array | None:
        """The state scales that balance the problem, or None unless the cost clearly sees every direction."""
        scale = np.empty(self._shape[0])
        return scale if _compiled.riccati_scales(self._problem, scale) else None

    def solve(self, scale: Array, thresholds: tuple[float, float, float]) -> tuple[Array, Array, Array, float]:
        """K, S, the closed loop in x / scale, and the relative error. If that is infinite, the others are not set."""
        n, m = self._shape
        _require(scale.shape == (n,) and scale.dtype == np.float64)
        K, S, closed = np.empty((m, n)), np.empty((n, n)), np.empty((n, n))
        return K, S, closed, _compiled.solve_riccati(self._problem, scale, thresholds, K, S, closed)


class Triangular(NamedTuple):
    """A sparse triangular matrix, as in c/triangular.h."""

    starts: Array
    rows: Array
    values: Array
    inverse_diagonal: Array
    is_lower: bool

    @classmethod
    def of(cls, matrix: Any, is_lower: bool) -> "Triangular":
        """From a matrix in compressed columns, of floats or of complex numbers."""
        starts, rows = (np.ascontiguousarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return cls(starts, rows, np.ascontiguousarray(matrix.data), 1 / matrix.diagonal(), is_lower)

    def solve(self, x: Array, is_transposed: bool) -> None:
        """Overwrite the columns of x with their solutions."""
        order, sides = x.shape
        _require(order == len(self.inverse_diagonal) and 0 < sides <= MOST_SIDES and x.dtype == self.values.dtype)
        _compiled.solve_triangular(x, *self, is_transposed, sides, np.iscomplexobj(x))


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError("the arguments of a compiled loop do not fit each other")
