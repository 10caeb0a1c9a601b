"""Composition with a series: of sparse terms by `compose`, and of packed forms by `Composition`."""

import numpy as np
import scipy.sparse

from .._runtime import progress
from . import forms, monomials
from .arrays import Array, Series, chunks
from .monomials import count
from .products import add_products
from .terms import Group, Terms

# Terms are taken in chunks whose packed forms have at most this many entries.
_CHUNK_ENTRIES = 2**23


def compose(terms: Terms, inner: Series, degree: int, left: Array | None = None) -> Array:
    """One degree of left·terms(inner(z)). `inner` has a row for each variable, a linear part and no constant."""
    width = count(inner[1].shape[1], degree)
    total = np.zeros((terms.nrows if left is None else len(left), width))
    is_nonlinear = np.zeros(terms.nvariables, bool)
    for d, part in inner.items():
        if d > 1:
            is_nonlinear |= part.any(axis=1)
    for p, group in terms.of_degree(1, degree).groups.items():
        if p < degree:  # Only a higher part of `inner` can raise a term's degree.
            group = group.select(np.count_nonzero(is_nonlinear[group.indices], axis=1) > 0)
        for chunk in chunks(len(group.rows), max(_CHUNK_ENTRIES // width, 16)):
            rows, parts = _by_horner(Group(*(field[chunk] for field in group)), inner, degree)
            progress.advance((chunk.stop - chunk.start) / terms.nterms)
            if parts is None:
                continue
            if left is None:
                total[rows] += parts
            else:
                total += left[:, rows] @ parts
    return total


def _by_horner(group: Group, inner: Series, degree: int) -> tuple[Array, Array | None]:
    """The rows that these sorted terms are in, and their forms.

    The last factor goes in first. Terms that agree in their row and their other factors are then added up,
    so that each later, larger product is taken once for all of them.
    """
    r, remaining = inner[1].shape[1], np.column_stack([group.rows, group.indices])
    partial: Series = {0: group.coefficients[:, None]}
    for factors_left in range(group.indices.shape[1] - 1, -1, -1):
        variables, remaining = remaining[:, -1], remaining[:, :-1]
        is_first = np.concatenate([[True], (remaining[1:] != remaining[:-1]).any(axis=1)])
        bounds = np.append(np.flatnonzero(is_first), len(remaining))
        remaining = remaining[is_first]
        following: Series = {}
        for a, parts in partial.items():
            for b, part in inner.items():
                if a + b + factors_left > degree or (not factors_left and a + b < degree):
                    continue
                if a == 0:
                    shape = len(remaining), len(part)
                    following[b] = scipy.sparse.csr_array((parts[:, 0], variables, bounds), shape=shape) @ part
                    continue
                if a + b not in following:
                    following[a + b] = np.zeros((count(r, a + b), len(remaining))).T
                places = monomials.product_ranks(r, a, b)(slice(0, part.shape[1]))
                _add_products(following[a + b], parts, part[variables], places, bounds)
        partial = {a: np.ascontiguousarray(parts) for a, parts in following.items()}
    return remaining[:, 0], partial.get(degree)


def _add_products(out: Array, parts: Array, factors: Array, places: Array, bounds: Array) -> None:
    """Multiply each form by its factor, and add up the products between each two bounds."""
    summing = scipy.sparse.csr_array((np.ones(len(parts)), np.arange(len(parts)), bounds), shape=(len(out), len(parts)))
    for monomial, coefficients in enumerate(factors.T):
        if coefficients.any():
            summing.data[:] = coefficients
            out.T[places[:, monomial]] += (summing @ parts).T


class Composition:
    """The derivatives of some `order` of outer, at Tw + N(w), by Horner's rule for the Taylor series in N.

    N is `higher`, and may have rows for the leading variables alone. Both series are read only as a degree is
    asked for, so a recursion may go on adding to them.
    """

    def __init__(self, outer: Series, T: Array, higher: Series, order: int = 0) -> None:
        self._outer, self._T, self._higher, self._order = outer, T, higher, order
        self._stages: dict[tuple[int, int], Array | None] = {}

    def part(self, d: int) -> Array | None:
        """The part of degree d, with a row for each output and each derivative; None if it is zero."""
        return self._stage(self._order, d)

    def _stage(self, order: int, d: int) -> Array | None:
        """Degree d of the stage of Horner's rule that starts from the derivatives of this order."""
        n, total = len(self._T), None
        for b, part in self._higher.items():
            following = self._cached_stage(order + 1, d - b) if b <= d else None
            if following is None:
                continue
            # Split one differentiation off the others, for N to act on.
            by_output = following.reshape(-1, count(n, order + 1), following.shape[1])
            unfolded = by_output[:, monomials.times_variable(n, order)[: len(part)].T]
            unfolded = unfolded.reshape(-1, *unfolded.shape[2:])
            if total is None:
                total = np.zeros((len(unfolded), count(n, d)))
            add_products(total, unfolded, d - b, part / (order + 1 - self._order), b, n)
        if order + d in self._outer:
            derivatives = np.vstack([forms.derivatives(form, n, order + d, order) for form in self._outer[order + d]])
            at_linear_part = forms.substitute(derivatives, self._T, d)
            total = at_linear_part if total is None else total + at_linear_part
        return total

    def _cached_stage(self, order: int, d: int) -> Array | None:
        if (order, d) not in self._stages:
            self._stages[order, d] = self._stage(order, d)
        return self._stages[order, d]
