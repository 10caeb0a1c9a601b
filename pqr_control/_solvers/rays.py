"""Polynomials along rays t·x, as truncated power series in t.

Such a series is an array [order, row, ray]. A signal that vanishes at the origin is kept divided by t,
so that its order 0 is its linear part.
"""

import numpy as np

from .._algebra import kernels, monomials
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
    total = of_forms(terms.dense_parts, terms.nrows, signal, highest)
    for degree, group in terms.groups.items():
        if degree in terms.dense_parts:
            continue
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
    """Packed forms of degree two and up of a signal, by power of t from 0 to `highest`.

    Each monomial is split into its smaller and its larger variables. Those that share the larger ones lie in one run,
    in which the smaller ones are a prefix of their own degree. So only monomials of lower degrees are listed.
    """
    n, rays = signal.shape[1:]
    total = np.zeros((highest + 1, rows, rays), signal.dtype)
    listed = {1: signal}
    for d, part in sorted(series.items()):
        # An even split lists the fewest, but has more runs than a loop in Python could take.
        larger = d // 2 if kernels.can_take(d, part) else 1
        smaller, orders = d - larger, min(highest + 1 - d, len(signal))
        if orders < 1:
            break
        for e in range(max(listed) + 1, smaller + 1):
            listed[e] = _raise_degree(listed[e - 1][:orders], signal, e)
        lengths = monomials.block_starts(n, smaller)[monomials.variables(n, larger)[0] + 1]
        factors = _multiply_runs(part, lengths, listed[smaller][:orders], d)
        for order in range(orders):
            kept = factors[:, :, : orders - order]
            total[d + order : d + orders] += np.einsum("ijkl,jl->kil", kept, listed[larger][order])
    return total


def _multiply_runs(part: Array, lengths: Array, smaller: Array, d: int) -> Array:
    """[row, run, order, ray]: the coefficients of each run, times the monomials in its smaller variables."""
    orders, length, rays = smaller.shape
    # Complex numbers go as pairs of reals.
    table = np.ascontiguousarray(smaller.swapaxes(0, 1)).reshape(length, -1).view(float)
    if kernels.can_take(d, part):
        factors = kernels.multiply_runs(part, lengths, table)
    else:
        factors, ends = np.empty((len(part), len(lengths), table.shape[1])), np.cumsum(lengths)

        def fill(run: int) -> None:
            factors[:, run] = part[:, ends[run] - lengths[run] : ends[run]] @ table[: lengths[run]]

        for_each(fill, range(len(lengths)), part.size)
    return factors.view(smaller.dtype).reshape(len(part), len(lengths), orders, rays)


def _raise_degree(lower: Array, signal: Array, d: int) -> Array:
    """The monomials of degree d, from those of degree d − 1."""
    n, rays = signal.shape[1:]
    raised = np.empty((len(lower), monomials.count(n, d), rays), signal.dtype)

    def fill(block: tuple[int, slice, int]) -> None:
        j, place, length = block
        raised[:, place] = multiply(lower[:, :length], signal[:, j, None])

    for_each(fill, monomials.blocks(n, d), raised.size)
    return raised
