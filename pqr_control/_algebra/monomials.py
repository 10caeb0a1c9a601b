"""The colexicographic order of monomials, and its index tables.

A monomial of degree d is its sorted variables i₁ ≤ … ≤ i_d. Those whose largest variable is j form
*block j*: x_j times each monomial of degree d − 1 in the first j + 1 variables, which are a prefix of
their own degree. Every table here is built block by block from the table one degree lower.

With three variables, degree 2 is x₀² | x₀x₁, x₁² | x₀x₂, x₁x₂, x₂², where bars part the blocks.
Throughout, n is the number of variables, d is the degree, and α and β are places in this order.
"""

from collections.abc import Callable, Iterator
from math import comb

import numpy as np
from cachetools import LRUCache, cached

from .._runtime.locks import ForkSafeLock
from .._runtime.threads import for_each
from .arrays import Array, read_only

# Factorials of a higher degree leave too little of the floating-point range.
MAX_DEGREE = 100
CACHE_BYTES = 2**25

_ENTRY_OVERHEAD = 512
_tables: LRUCache = LRUCache(CACHE_BYTES, getsizeof=lambda table: table.nbytes + _ENTRY_OVERHEAD)
_tables_lock = ForkSafeLock(delays_fork=True)


def _table(build: Callable[..., Array]) -> Callable[..., Array]:
    """Keep a function's tables, read-only, in the cache that all threads share."""

    @cached(_tables, key=lambda *sizes: (build.__name__, *sizes), lock=_tables_lock)
    def lookup(*sizes: int) -> Array:
        return read_only(build(*sizes))

    return lookup


def count(n: int, d: int) -> int:
    """The number of monomials of degree d in n variables."""
    return comb(n + d - 1, d) if d else 1


@_table
def block_starts(n: int, d: int) -> Array:
    """The place at which each block begins, and at [n] that at which the last one ends; d ≥ 1."""
    return np.array([count(j, d) for j in range(n + 1)], np.intp)


@_table
def counts(n: int, d: int) -> Array:
    """[variables, degree]: `count`, up to these."""
    return np.array([[count(j, e) for e in range(d + 1)] for j in range(n + 1)], np.intp)


def blocks(n: int, d: int) -> Iterator[tuple[int, slice, int]]:
    """Each block's variable, place and length."""
    starts = block_starts(n, d).tolist()
    for j in range(n):
        yield j, slice(starts[j], starts[j + 1]), starts[j + 1] - starts[j]


def rank(indices: Array, n: int) -> Array:
    """The places of monomials, given as sorted variables along the first axis."""
    total = np.zeros(indices.shape[1:], np.intp)
    for position, index in enumerate(indices, start=1):
        total += block_starts(n, position)[index]
    return total


@_table
def variables(n: int, d: int) -> Array:
    """[k, α]: the k-th smallest variable of monomial α."""
    table = np.empty((d, count(n, d)), np.int32)
    if d == 0:
        return table
    lower = variables(n, d - 1)
    for j, block, length in blocks(n, d):
        table[:-1, block] = lower[:, :length]
        table[-1, block] = j
    return table


@_table
def factorials(n: int, d: int) -> Array:
    """α!, the product of the factorials of the powers: a coefficient times α! is a derivative."""
    table = np.ones(count(n, d))
    if d < 2:
        return table
    lower, powers = factorials(n, d - 1), _largest_power(n, d - 1)
    for (_, block, length), (_, repeated, _) in zip(blocks(n, d), blocks(n, d - 1)):
        table[block] = lower[:length]
        # The monomials of the lower block j hold x_j already, so its power rises from p to p + 1.
        table[block][repeated] *= powers[repeated] + 1
    return table


@_table
def _largest_power(n: int, d: int) -> Array:
    """[α]: the power of the largest variable of monomial α."""
    table = np.ones(count(n, d), np.int8)
    if d < 2:
        return table
    lower = _largest_power(n, d - 1)
    for (_, block, _), (_, repeated, _) in zip(blocks(n, d), blocks(n, d - 1)):
        table[block][repeated] += lower[repeated]
    return table


def times_variable_blocks(n: int, d: int) -> Callable[[int], tuple[slice, Array]]:
    """A function from j to the place of block j and its columns of `times_variable`; d ≥ 1."""
    lower = times_variable(n, d - 1)
    starts, higher_starts = block_starts(n, d), block_starts(n, d + 1)

    def block(j: int) -> tuple[slice, Array]:
        start, stop = starts[j], starts[j + 1]
        table = np.empty((n, stop - start), np.intp)
        # Times a smaller variable, x_j is still the largest: the product is in block j.
        np.add(lower[:j, : stop - start], higher_starts[j], out=table[:j])
        # Times x_k with k ≥ j, the product is in block k, at the monomial's own place.
        np.add(higher_starts[j:n, None], np.arange(start, stop), out=table[j:])
        return slice(start, stop), table

    return block


@_table
def times_variable(n: int, d: int) -> Array:
    """[j, α]: the place of x_j times monomial α."""
    if d == 0:
        return np.arange(n)[:, None]
    table = np.empty((n, count(n, d)), np.intp)
    block_of = times_variable_blocks(n, d)

    def fill(j: int) -> None:
        place, block = block_of(j)
        table[:, place] = block

    for_each(fill, range(n), table.size)
    return table


@_table
def without_variable(n: int, d: int) -> Array:
    """[k, α]: the place of monomial α without its k-th variable."""
    table = np.zeros((d, count(n, d)), np.intp)
    if d < 2:
        return table
    lower, lower_starts = without_variable(n, d - 1), block_starts(n, d - 1)
    for j, block, length in blocks(n, d):
        # Without any but its last factor it stays in block j. Without the last, it is what x_j multiplied.
        np.add(lower[:, :length], lower_starts[j], out=table[:-1, block])
        table[-1, block] = np.arange(length)
    return table


def product_ranks(n: int, a: int, b: int) -> Callable[[slice], Array]:
    """A function that gives some columns of [α, β]: the place of α (degree a) times β (degree b)."""
    # Step k raises the degree of α from k to k + 1.
    steps = [(times_variable(n, b + k), list(blocks(n, k + 1)), count(n, k + 1)) for k in range(a)]

    def columns(span: slice) -> Array:
        table = np.arange(span.start, span.stop)[None, :]
        for times, row_blocks, height in steps:
            lower = table
            table = np.empty((height, lower.shape[1]), np.intp)
            for j, block, length in row_blocks:
                # Nothing is out of range: "clip" only spares NumPy a buffer.
                times[j].take(lower[:length], out=table[block], mode="clip")
        return table

    return columns


@_table
def all_product_ranks(n: int, a: int, b: int) -> Array:
    """The whole of `product_ranks`, for a small problem."""
    return product_ranks(n, a, b)(slice(0, count(n, b)))


def kronecker_ranks(n: int, d: int) -> Array:
    """The place of the monomial that each entry of x ⊗ … ⊗ x holds."""
    ranks = np.zeros(1, np.intp)
    for k in range(d):
        ranks = times_variable(n, k).take(ranks, axis=1).ravel()
    return ranks
