"""The compiled loops, if the install could build them. Each has a NumPy counterpart, which serves otherwise.

They hold no lock, and trust these wrappers for the shapes of their arguments.
"""

import os
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .monomials import count, counts

# Set it to "numpy", before the import, to do without them.
VARIABLE = "PQR_CONTROL_KERNELS"
# The C has arrays of a fixed size for each degree. Beyond this, problems have too few states to gain.
HIGHEST_DEGREE = 20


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


def add_derivative(out: Array, form: Array, direction: Array, d: int) -> None:
    """out += the derivative of a form of degree d along a direction."""
    n = len(direction)
    _require(out.shape == (count(n, d - 1),) and form.shape == (count(n, d),))
    _compiled.add_derivative(out, np.ascontiguousarray(form), np.ascontiguousarray(direction), counts(n, d), n, d)


def scatter(out: Array, offset: int, table: Array, values: Array) -> None:
    """out[f, offset + table[i, j]] += values[f, i, j], for the corner of the table that `values` covers."""
    nforms, rows, columns = values.shape
    _require(len(out) == nforms and table.dtype == np.intp and rows <= len(table) and columns <= table.shape[1])
    _compiled.scatter(out, table, values, nforms, out.shape[1], offset, rows, columns, table.shape[1])


class SchurLoop(NamedTuple):
    """The `ClosedLoop` of c/nway.h."""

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


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError("the arguments of a compiled loop do not fit each other")
