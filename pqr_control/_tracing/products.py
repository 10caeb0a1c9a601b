"""Products of matrices and vectors that hold symbols."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._expression import graph
from .formulas import zero_unless_failed
from .symbol import Symbol, as_array, as_object_array, compute, plain


def product(left: Any, right: Any) -> Any:
    """``left @ right``, where `left` may be sparse."""
    right = plain(as_array(right))
    if not scipy.sparse.issparse(left):
        left = plain(as_array(left))
    if left.ndim == 1 and right.ndim == 2 and right.dtype != object:
        left, right = right.T, left
    if left.ndim == 2 and right.ndim == 1 and left.dtype != object and right.dtype == object:
        if left.shape[1] != len(right):
            raise ValueError(f"a matrix of shape {left.shape} cannot multiply a vector of size {len(right)}")
        result = _matrix_times(left, right)
        if scipy.sparse.issparse(left):
            return result
        # The zeros of a dense matrix are multiplied too, so an entry that fails spoils every row.
        may_fail = [isinstance(entry, Symbol) and entry.recording.may_fail(entry.expression) for entry in right]
        is_skipped = (left == 0).any(axis=0) & may_fail
        if not is_skipped.any():
            return result
        return result + compute(lambda entries: zero_unless_failed(graph.total(entries)), right[is_skipped])[0]
    if scipy.sparse.issparse(left):
        left = left.toarray()
    return as_object_array(np.asarray(left, object) @ np.asarray(right, object))


def _matrix_times(matrix: Any, vector: Any) -> Any:
    # A matrix that only routes signals is written out, so that each output shows what it depends on.
    if ((matrix != 0).sum(axis=1) > 2).any():
        return compute(partial(graph.linear, matrix.astype(float)), vector)
    entries, sums = scipy.sparse.coo_array(matrix), np.zeros(matrix.shape[0], object)
    np.add.at(sums, entries.row, entries.data.astype(object) * np.asarray(vector)[entries.col])
    return as_object_array(sums)
