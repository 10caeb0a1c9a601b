"""Sparse terms in x as packed forms in z, where x = basis·z."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._runtime.threads import for_each
from . import forms, monomials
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
        if degree in terms.dense_parts:
            # The inputs are substituted for themselves.
            whole_basis = scipy.linalg.block_diag(basis, np.eye(terms.nvariables - n))
            in_z = left @ forms.substitute(terms.dense_parts[degree], whole_basis, degree)
            for inputs, series in by_inputs({degree: in_z}, basis.shape[1], terms.nvariables - n).items():
                projected.setdefault(inputs, {}).update(series)
            continue
        # A term's pattern is its inputs, with −1 for each state. Indices are sorted, so the states come first.
        patterns, pattern_of_term = unique_rows(np.maximum(group.indices - n, -1))
        for number, pattern in enumerate(patterns):
            inputs = tuple(pattern[pattern >= 0].tolist())
            state_degree = degree - len(inputs)
            rows, indices, coefficients = group.select(pattern_of_term == number)
            in_states = Group(rows, indices[:, :state_degree], coefficients)
            projected.setdefault(inputs, {})[state_degree] = _project_group(in_states, left, basis)
    return projected


def by_inputs(series: Series, r: int, m: int) -> dict[Inputs, Series]:
    """Forms in [z; u], or in z alone, as the series in z that multiplies each monomial in u."""
    split: dict[Inputs, Series] = {}
    for d, part in series.items():
        variables = monomials.variables(r + m, d)[:, : part.shape[1]].astype(np.intp)
        patterns, pattern_of_monomial = unique_rows(np.maximum(variables.T - r, -1))
        for number, pattern in enumerate(patterns):
            inputs, chosen = tuple(pattern[pattern >= 0].tolist()), pattern_of_monomial == number
            # Monomials are ordered by their last variables, so those with like inputs are in the order of z's own.
            if part[:, chosen].any():
                split.setdefault(inputs, {})[d - len(inputs)] = part[:, chosen]
    return split


def _project_group(group: Group, left: Array, basis: Array) -> Array:
    """Differentiate along the basis, one order at a time, keeping only the monomials in x that remain.

    After k orders, derivatives[t, α] is the coefficient of remaining term t in ∂^α of the polynomial.
    """
    r, degree = basis.shape[1], group.indices.shape[1]
    if degree == 0:
        return left[:, group.rows] @ group.coefficients[:, None]
    remaining = np.column_stack([group.rows, group.indices])
    derivatives = group.coefficients[:, None]
    for order in range(1, degree + 1):
        remaining, step, removed = _remove_one_factor(remaining)
        # In the end a term is just its row. Applying `left` block by block saves holding all the rows.
        is_last = order == degree
        mix = left[:, remaining[:, 0]] if is_last else None
        height = len(left) if is_last else len(remaining)
        following = np.empty((height, count(r, order)))
        fill = partial(_fill_block, following, derivatives, step, removed, basis, mix)
        for_each(fill, reversed(list(blocks(r, order))), following.size)
        derivatives = following
    derivatives /= factorials(r, degree)
    return derivatives


def _fill_block(
    out: Array, lower: Array, step: Any, removed: Array, basis: Array, mix: Array | None, block: tuple[int, slice, int]
) -> None:
    j, place, length = block
    # By the chain rule, ∂/∂z_j turns each factor that `step` removes into its entry of the basis.
    weighted = copy(step)
    weighted.data = basis[removed, j]
    along = weighted @ lower[:, :length]
    out[:, place] = along if mix is None else mix @ along


def _remove_one_factor(terms: Array) -> tuple[Array, Any, Array]:
    """One step of the product rule, for terms that are each a row number followed by variables.

    Returns the distinct shorter terms; a sparse matrix from the terms to those, with an entry for each factor removed;
    and the variable that each entry removed.
    """
    positions = range(1, terms.shape[1])
    shorter, target = unique_rows(np.vstack([np.delete(terms, k, axis=1) for k in positions]))
    source = np.tile(np.arange(len(terms)), len(positions))
    removed = terms[:, 1:].T.ravel()

    # Built directly in compressed rows, so that the entries are neither merged nor reordered.
    by_target = np.argsort(target, kind="stable")
    row_starts = np.searchsorted(target[by_target], np.arange(len(shorter) + 1))
    step = scipy.sparse.csr_array(
        (np.ones(len(removed)), source[by_target], row_starts), shape=(len(shorter), len(terms))
    )
    return shorter, step, removed[by_target]
