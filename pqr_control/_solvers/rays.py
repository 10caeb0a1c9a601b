"""Polynomials along rays t·x, as truncated power series in t.

Such a series is an array [order, row, ray]. A signal that vanishes at the origin is kept divided by t,
so that its order 0 is its linear part.
"""

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series, chunks
from .._algebra.terms import Terms
from .._runtime.threads import for_each

_TERMS_AT_ONCE = 2**12


def multiply(left: Array, right: Array) -> Array:
    """The product of two series, to as many orders as `left` has."""
    product = left * right[0]
    for order in range(1, min(len(left), len(right))):
        product[order:] += left[:-order] * right[order]
    return product


def of_terms(terms: Terms, signal: Array, highest: int) -> Array:
    """Sparse terms of a signal, by power of t from 0 to `highest`."""
    total = np.zeros((highest + 1, terms.nrows, signal.shape[2]), signal.dtype)
    for degree, group in terms.groups.items():
        needed = signal[: highest + 1 - degree]
        for part in chunks(len(group.rows), _TERMS_AT_ONCE):
            rows, indices, coefficients = (field[part] for field in group)
            product = needed[:, indices[:, 0]] * coefficients[:, None]
            for variables in indices.T[1:]:
                product = multiply(product, needed[:, variables])
            firsts = np.flatnonzero(np.diff(rows, prepend=-1))  # The terms are sorted by row.
            total[degree : degree + len(needed), rows[firsts]] += np.add.reduceat(product, firsts, axis=1)
    return total


def of_forms(series: Series, rows: int, signal: Array, highest: int) -> Array:
    """Packed forms of degree two and up of a signal, by power of t from 0 to `highest`."""
    n, rays = signal.shape[1:]
    total = np.zeros((highest + 1, rows, rays), signal.dtype)
    lower = signal  # the monomials of one degree less
    for d in range(2, max(series, default=0) + 1):
        lower = np.ascontiguousarray(lower[: highest + 1 - d])
        if d in series:
            total[d : d + len(lower)] += multiply(_by_block(series[d], lower, n, d), signal[:, None]).sum(axis=2)
        if d < max(series):
            lower = _raise_degree(lower[: highest - d], signal, d)
    return total


def _by_block(part: Array, lower: Array, n: int, d: int) -> Array:
    """[order, row, j, ray]: the factor of variable j in block j, which is a prefix of the lower monomials."""
    pairs = lower.view(float)  # Complex numbers go as pairs of reals.
    factors = np.empty((len(lower), len(part), n, pairs.shape[2]))

    def fill(block: tuple[int, slice, int]) -> None:
        j, place, length = block
        factors[:, :, j] = part[:, place] @ pairs[:, :length]

    for_each(fill, monomials.blocks(n, d), part.size)
    return factors.view(lower.dtype)


def _raise_degree(lower: Array, signal: Array, d: int) -> Array:
    """The monomials of degree d, from those of degree d − 1."""
    n, rays = signal.shape[1:]
    raised = np.empty((len(lower), monomials.count(n, d), rays), signal.dtype)

    def fill(block: tuple[int, slice, int]) -> None:
        j, place, length = block
        raised[:, place] = multiply(lower[:, :length], signal[:, j, None])

    for_each(fill, monomials.blocks(n, d), raised.size)
    return raised
