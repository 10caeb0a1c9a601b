"""Sums of products of packed forms.

Each coefficient of one factor meets each of the other, so the sum is a matrix product whose entries are then added at
the places of their monomials. A term lands in the block of its largest variable, so threads that take different
blocks never meet. The compiled loop is in c/products.h.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._runtime import progress
from .._runtime.threads import for_each
from . import kernels, monomials
from .arrays import Array, chunks
from .monomials import block_starts, count

# In entries: a temporary that stays in the cache, and a product whose table of places is worth keeping.
_PRODUCT_TILE = 2**18
_SMALL_PRODUCT = 2**15
# The compiled loop is at full speed once it has this many monomials of each factor.
_PANEL = 24
# The shares of a product that make a task: less is not worth a call, and more would leave other threads idle.
_LEAST_SHARE, _AMPLE_SHARE = 1 / 64, 1 / 6
# A product with fewer entries than this is one task.
_SHARED_PRODUCT = 2**18


def add_products(out: Array, left: Array, a: int, right: Array, b: int, n: int) -> None:
    """out[i] += Σ_j left[i, j]·right[j], where `left` has degree a and `right` degree b."""
    add_sum_of_products(out, [left], a, [right], b, n)


def add_sum_of_products(out: Array, lefts: Sequence[Array], a: int, rights: Sequence[Array], b: int, n: int) -> None:
    """`add_products` for several pairs of factors, in one pass over `out`."""
    is_small = len(out) * count(n, a) * count(n, b) <= _SMALL_PRODUCT
    is_compiled = kernels.can_take(a + b, out, *lefts, *rights)
    if a and b and is_compiled and not is_small and out.shape[1] < kernels.LONGEST_PRODUCT:
        _add_compiled(out, lefts, a, rights, b, n)
        return
    left, right = (np.concatenate(side, axis=-2) if len(side) > 1 else side[0] for side in (lefts, rights))
    if a == 0:
        out += left[..., 0] @ right
    elif b == 0:
        out += right[:, 0] @ left
    elif not is_small:
        _add_in_tiles(out, left, a, right, b, n)
    elif is_compiled:
        kernels.scatter(out, monomials.all_product_ranks(n, a, b), left.swapaxes(1, 2) @ right)
    else:
        _scatter(out, 0, monomials.all_product_ranks(n, a, b), left.swapaxes(1, 2) @ right)


def _add_compiled(out: Array, lefts: Sequence[Array], a: int, rights: Sequence[Array], b: int, n: int) -> None:
    left, right = kernels.Factor(lefts, n, a), kernels.Factor(rights, n, b)
    if a == b:  # Then αβ and βα have the same place, and one pass can add both.
        both = kernels.Factor(left.stacks + right.stacks, n, a), kernels.Factor(right.stacks + left.stacks, n, a)

    def add_blocks(blocks: range) -> None:
        """Add the terms whose largest variable is one of these. It comes from one factor, the other, or both."""
        earlier = range(blocks.start)
        if a == b:
            kernels.add_products(out, both[0], blocks, both[1], earlier)
            kernels.add_products(out, left, blocks, right, blocks)
        else:
            kernels.add_products(out, left, blocks, right, range(blocks.stop))
            kernels.add_products(out, left, earlier, right, blocks)
        progress.advance(_share(blocks, a, b, n))

    entries = len(out) * count(n, a) * count(n, b)
    for_each(add_blocks, _tasks(a, b, n) if entries >= _SHARED_PRODUCT else [range(n)], entries)


def _tasks(a: int, b: int, n: int) -> Iterator[range]:
    """The blocks of a product in ranges, from the last and largest, so that the threads finish together."""
    stop = n
    for start in reversed(range(n)):
        share = _share(range(start, stop), a, b, n)
        fills_panel = count(stop, min(a, b)) - count(start, min(a, b)) >= _PANEL
        if start == 0 or share >= (_LEAST_SHARE if fills_panel else _AMPLE_SHARE):
            yield range(start, stop)
            stop = start


def _share(blocks: range, a: int, b: int, n: int) -> float:
    """The share of a product's terms that land in these blocks."""
    before, through, whole = (count(j, a) * count(j, b) for j in (blocks.start, blocks.stop, n))
    return (through - before) / whole


def _add_in_tiles(out: Array, left: Array, a: int, right: Array, b: int, n: int) -> None:
    """The product in NumPy, with tables of places."""
    if a == b and len(out) == 1:
        # Swapping the factors makes the two kinds of term below alike, so one scatter serves for both.
        lead, other = np.hstack([left, right[None]]), np.hstack([right[None], left])
        _add_led_products(out, lead, a, other, b, n, with_ties=True, halves_ties=True)
        return
    # Each term's largest variable comes from one factor or the other. A tie counts for the left.
    with progress.stage(a / (a + b)):
        _add_led_products(out, left, a, right[None], b, n, with_ties=True)
    with progress.stage(b / (a + b)):
        _add_led_products(out, right[None], b, left, a, n, with_ties=False)


def _add_led_products(
    out: Array,
    lead: Array,
    a: int,
    other: Array,
    b: int,
    n: int,
    *,
    with_ties: bool,
    halves_ties: bool = False,
) -> None:
    """Add the terms whose largest variable comes from `lead`; with ties, `other` may hold it too.

    Such terms of block j of `lead` land in block j of `out`. So one table, a degree lower, places them
    for every j, the scatter stays in the cache, and threads never meet.
    """
    lead_starts = block_starts(n, a).tolist()
    out_starts = block_starts(n, a + b).tolist()
    other_starts = block_starts(n, b).tolist()
    # Block j of `lead` meets the blocks of `other` before j, and with ties block j as well.
    other_ends = other_starts[1:] if with_ties else other_starts

    def add_block(rows: slice, columns: slice, table: Array, j: int) -> None:
        left = lead[..., lead_starts[j] : lead_starts[j + 1]][..., rows]
        right = other[..., : other_ends[j]][..., columns]
        if not left.size or not right.size:
            return
        if halves_ties:
            is_tie = np.arange(columns.start, columns.start + right.shape[-1]) >= other_starts[j]
            right = right * np.where(is_tie, 0.5, 1)
        _scatter(out, out_starts[j], table, left.swapaxes(1, 2) @ right)

    largest_first = range(n - 1, -1, -1)  # Threads then finish together.
    whole_table = count(n, a - 1) * count(n, b)
    tiles = _product_tiles(n, a - 1, b, _PRODUCT_TILE // len(out))
    upcoming = [next(tiles, None)]
    while (tile := upcoming.pop()) is not None:
        # One thread makes the next tile while the others use this one.
        tasks: list[Callable[[], None]] = [
            lambda: upcoming.append(next(tiles, None)),
            *(partial(add_block, *tile, j) for j in largest_first),
        ]
        for_each(lambda task: task(), tasks, tile[2].size * len(out) * n // (a + b))
        progress.advance(tile[2].size / whole_table)


def _scatter(out: Array, offset: int, table: Array, products: Array) -> None:
    """Add each form's products at the places in a corner of the table, counted from an offset."""
    places = table[: products.shape[1], : products.shape[2]]
    if len(out) > 1:
        places = places + np.arange(len(out))[:, None, None] * out.shape[1]
    np.add.at(out.reshape(-1)[offset:], places.ravel(), products.ravel())


def _product_tiles(n: int, a: int, b: int, size: int) -> Iterator[tuple[slice, slice, Array]]:
    """The table of `product_ranks` in tiles of about `size`, cut along its longer side: rows, columns and tile."""
    low, high = sorted((a, b))
    short_side = slice(0, count(n, low))
    tile_of = monomials.product_ranks(n, low, high)
    for part in chunks(count(n, high), size // short_side.stop):
        if a <= b:
            yield short_side, part, tile_of(part)
        else:
            yield part, short_side, np.ascontiguousarray(tile_of(part).T)
