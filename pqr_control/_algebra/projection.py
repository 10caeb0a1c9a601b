"""Sparse terms in x as packed forms in z, where x = basis·z."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._runtime.threads import for_each
from . import forms, monomials
from .arrays import Array, Series, unique_rows
from .monomials import count, factorials
from .terms import Group, Terms

# The inputs that a term holds, sorted and with repeats: (0, 0, 1) is u₀²u₁.
Inputs = tuple[int, ...]

# From this many coefficients, it is worth a second pass not to hold a form for every state.
_LARGE_STACK = 2**20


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


def split_for_dotting(terms: Terms, degree: int, r: int) -> tuple[Terms, Group | None]:
    """Dynamics of at most this degree, as the terms for `project` and any for `project_dotted`, in r coordinates.

    The second are those of that very degree with no input, if they are sparse and their forms would be large.
    """
    if degree not in terms.groups or terms.is_dense(degree) or r * count(r, degree) < _LARGE_STACK:
        return terms, None
    group = terms.groups[degree]
    has_input = group.indices[:, -1] >= terms.nrows  # Indices are sorted, so the inputs come last.
    if has_input.all():
        return terms, None
    with_inputs = Terms([group.select(has_input)], terms.nrows, terms.nvariables)
    return terms.of_degree(0, degree - 1) + with_inputs, group.select(~has_input)


def project_dotted(group: Group, left: Array, basis: Array) -> Array:
    """The one form zᵀ·left·terms(basis·z), for terms of degree two or more in x alone.

    It is built a block at a time, so the forms of all the rows, which are several times larger, are never held.
    """
    r, degree = basis.shape[1], group.indices.shape[1]
    rows, block_of = _derivative_blocks(group, basis, degree)
    mix, weights = left[:, rows[:, 0]], factorials(r, degree)
    within_block, starts = monomials.times_variable(r, degree - 1), monomials.block_starts(r, degree + 1)
    out = np.empty(starts[-1])

    def times_earlier(j: int, place: slice) -> None:
        """Times z_i with i ≤ j, the monomials of block j stay in block j."""
        products = mix[: j + 1] @ block_of(j) / weights[place]
        out[starts[j] : starts[j + 1]] = np.bincount(
            within_block[: j + 1, : products.shape[1]].ravel(), products.ravel()
        )

    def times_later(j: int, place: slice) -> None:
        """Times z_i with i > j, they go to block i, each at its own place."""
        products = mix[j + 1 :] @ block_of(j) / weights[place]
        out[starts[j + 1 : r, None] + np.arange(place.start, place.stop)] += products

    # Within each pass, no two blocks write to the same place.
    for add in times_earlier, times_later:
        _for_each_block(add, r, degree, r * len(weights))
    return out[None]


def _project_group(group: Group, left: Array, basis: Array) -> Array:
    r, degree = basis.shape[1], group.indices.shape[1]
    if degree == 0:
        return left[:, group.rows] @ group.coefficients[:, None]
    # In the end a term is just its row. Applying `left` block by block saves holding all the rows.
    rows, block_of = _derivative_blocks(group, basis, degree)
    mix, weights = left[:, rows[:, 0]], factorials(r, degree)
    out = np.empty((len(left), len(weights)))

    def fill(j: int, place: slice) -> None:
        np.divide(mix @ block_of(j), weights[place], out=out[:, place])

    _for_each_block(fill, r, degree, out.size)
    return out


def _derivative_blocks(group: Group, basis: Array, order: int) -> tuple[Array, Callable[[int], Array]]:
    """The derivatives of some order along the basis, which keep only the monomials in x that remain.

    Returns the remaining terms, and a function from a block's variable to its part of [t, α]: the
    coefficient of remaining term t in ∂^α of the polynomial.
    """
    r = basis.shape[1]
    if order == 1:
        remaining, lower = np.column_stack([group.rows, group.indices]), group.coefficients[:, None]
    else:
        remaining, lower_block = _derivative_blocks(group, basis, order - 1)
        lower = np.empty((len(remaining), count(r, order - 1)))

        def fill(j: int, place: slice) -> None:
            lower[:, place] = lower_block(j)

        _for_each_block(fill, r, order - 1, lower.size)
    remaining, step, removed = _remove_one_factor(remaining)

    def block_of(j: int) -> Array:
        # By the chain rule, ∂/∂z_j turns each factor that `step` removes into its entry of the basis.
        weighted = copy(step)
        weighted.data = basis[removed, j]
        return weighted @ lower[:, : count(j + 1, order - 1)]

    return remaining, block_of


def _for_each_block(task: Callable[[int, slice], None], r: int, d: int, entries: int) -> None:
    """Run a task on each block's variable and place. The largest come first, so that the threads finish together."""
    starts = monomials.block_starts(r, d).tolist()
    for_each(lambda j: task(j, slice(starts[j], starts[j + 1])), reversed(range(r)), entries)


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
