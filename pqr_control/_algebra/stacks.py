"""Passes over a whole stack of forms, [row, monomial]. Each does little arithmetic, so a large one is shared out."""

import numpy as np

from .._runtime.threads import for_each
from .arrays import Array, chunks

# The entries that a thread takes at a time: as many as the system maps at once for a large array.
_CHUNK = 2**18


def zeros(rows: int, length: int) -> Array:
    """A stack to add to.

    NumPy's own zeros are mapped lazily. Adding to them reads each page and then writes it, which faults twice.
    """
    if rows * length <= _CHUNK:
        return np.zeros((rows, length))
    out = np.empty(rows * length)
    for_each(lambda part: out[part].fill(0), chunks(out.size, _CHUNK), out.size)
    return out.reshape(rows, length)


def combine(matrix: Array, stack: Array, *, overwrite: bool = False) -> Array:
    """matrix·stack. With `overwrite`, the matrix is square and the result may take the stack's memory."""
    if stack.size <= _CHUNK:
        return matrix @ stack
    out = stack if overwrite else np.empty((len(matrix), stack.shape[1]))

    def fill(columns: slice) -> None:
        out[:, columns] = matrix @ stack[:, columns]

    # A fraction of a chunk keeps each product in the cache.
    for_each(fill, chunks(stack.shape[1], _CHUNK // (4 * max(matrix.shape))), stack.size)
    return out


def is_zero(stack: Array) -> bool:
    """Whether every coefficient is zero. Unlike NumPy's `any`, it stops early."""
    return not any(stack[:, columns].any() for columns in chunks(stack.shape[1], _CHUNK // 16))


def is_finite(stack: Array) -> bool:
    if stack.size <= _CHUNK:
        return bool(np.isfinite(stack).all())
    verdicts: list[np.bool_] = []
    parts = chunks(stack.shape[1], _CHUNK // len(stack))
    for_each(lambda columns: verdicts.append(np.isfinite(stack[:, columns]).all()), parts, stack.size)
    return all(verdicts)
