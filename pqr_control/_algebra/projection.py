"""Sparse terms in x as packed forms in z, where x = basis·z."""

import numpy as np
import scipy.sparse

from .arrays import Array, Series, unique_rows
from .monomials import blocks, count, factorials
from .terms import Group, Terms

# The inputs that a term holds, sorted and with repeats: (0, 0, 1) is u₀²u₁.
Inputs = tuple[int, ...]


def project(terms: Terms, left: Array, basis: Array) -> dict[Inputs, Series]:
    """left·terms(basis·z, u), as the series in z that multiplies each monomial in u."""
    n = len(basis)
    projected: dict[Inputs, Series] = {}
    for degree, group in terms.groups.items():
        patterns, which = unique_rows(np.maximum(group.indices - n, -1))
        for number, pattern in enumerate(patterns):
            inputs = tuple(pattern[pattern >= 0].tolist())
            rows, indices, coefficients = group.select(which == number)
            in_states = Group(rows, indices[:, : degree - len(inputs)], coefficients)
            projected.setdefault(inputs, {})[degree - len(inputs)] = _project_group(in_states, left, basis)
    return projected


def _project_group(group: Group, left: Array, basis: Array) -> Array:
    """Differentiate along the basis, one order at a time, keeping only the monomials in x that remain.

    After k orders, derivatives[t, α] is the coefficient of remaining term t in ∂^α of the polynomial.
    """
    r, degree = basis.shape[1], group.indices.shape[1]
    if degree == 0:
        return left[:, group.rows] @ group.coefficients[:, None]
    keys, derivatives = np.column_stack([group.rows, group.indices]), group.coefficients[:, None]
    for order in range(1, degree + 1):
        positions = range(1, keys.shape[1])
        removed, source = keys[:, 1:].T.ravel(), np.tile(np.arange(len(keys)), len(positions))
        keys, target = unique_rows(np.vstack([np.delete(keys, k, axis=1) for k in positions]))
        by_target = np.argsort(target, kind="stable")
        removed, row_starts = removed[by_target], np.searchsorted(target[by_target], np.arange(len(keys) + 1))
        step = scipy.sparse.csr_array(
            (np.ones(len(removed)), source[by_target], row_starts), shape=(len(keys), len(derivatives))
        )
        mix = left[:, keys[:, 0]] if order == degree else None
        following = np.empty((len(keys if mix is None else mix), count(r, order)))
        for j, block, length in blocks(r, order):
            step.data = basis[removed, j]
            along = step @ derivatives[:, :length]
            following[:, block] = along if mix is None else mix @ along
        derivatives = following
    derivatives /= factorials(r, degree)
    return derivatives
