"""Derivatives, products and substitutions of packed forms.

A form of degree d in n variables is its coefficients in the order of `monomials`. Functions take a
stack of forms, with the monomials along the last axis.

A coefficient times α! is a partial derivative, which is an entry of a symmetric tensor. In those terms,
differentiating only picks entries, and a substitution is a matrix product along each index.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import factorial

import numpy as np

from .._runtime import progress
from .._runtime.threads import for_each
from . import kernels, monomials
from .arrays import Array, chunks
from .monomials import block_starts, blocks, count, factorials

# Sizes of temporaries, in entries: the first three stay in the cache, the last bounds memory.
_PRODUCT_TILE = 2**18
_SMALL_PRODUCT = 2**15
_GATHER_TILE = 2**17
SUBSTITUTION_STAGE = 2**21


def gradient(forms: Array, n: int, d: int, directions: Array | None = None) -> Array:
    """Derivatives along each variable, or each column of `directions`, as a new axis before the last."""
    if directions is not None and forms.ndim == 1 and kernels.can_take(d, forms, directions):
        along = np.zeros((directions.shape[1], count(n, d - 1)))
        for_each(
            lambda j: kernels.add_derivative(along[j], forms, directions[:, j], d), range(len(along)), d * forms.size
        )
        return along
    tensor = forms * factorials(n, d)
    if d == 1:
        gradients = tensor if directions is None else tensor @ directions
        return gradients[..., None]
    width = n if directions is None else directions.shape[1]
    out = np.empty((*forms.shape[:-1], width, count(n, d - 1)))
    table_block = monomials.times_variable_blocks(n, d - 1)
    weights = factorials(n, d - 1)

    def fill(j: int) -> None:
        place, table = table_block(j)
        block = tensor.take(table, axis=-1)
        if directions is not None:
            block = directions.T @ block
        np.divide(block, weights[place], out=out[..., place])

    for_each(fill, range(n), d * forms.size)
    return out


def derivatives(form: Array, n: int, d: int, order: int) -> Array:
    """Every partial derivative of the given order of one form, a row for each monomial of that degree."""
    remaining = d - order
    every_column = slice(0, count(n, remaining))
    table = monomials.product_ranks(n, order, remaining)(every_column)
    tensor = form * factorials(n, d)
    return tensor[table] / factorials(n, remaining)


def add_products(out: Array, left: Array, a: int, right: Array, b: int, n: int) -> None:
    """out[i] += Σ_j left[i, j]·right[j], where `left` has degree a and `right` degree b."""
    if a == 0:
        out += left[..., 0] @ right
    elif b == 0:
        out += right[:, 0] @ left
    elif len(out) * left.shape[-1] * right.shape[-1] <= _SMALL_PRODUCT:
        _scatter(out, 0, monomials.all_product_ranks(n, a, b), left.swapaxes(1, 2) @ right, a + b)
    elif a == b and len(out) == 1:
        # Swapping the factors makes the two kinds of term below alike, so one scatter serves for both.
        _add_led_products(
            out,
            np.hstack([left, right[None]]),
            a,
            np.hstack([right[None], left]),
            b,
            n,
            with_ties=True,
            halves_ties=True,
        )
    else:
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
        _scatter(out, out_starts[j], table, left.swapaxes(1, 2) @ right, a + b)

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


def _scatter(out: Array, offset: int, table: Array, products: Array, degree: int) -> None:
    """Add each form's products at the places in a corner of the table, counted from an offset."""
    if kernels.can_take(degree, out, products):
        kernels.scatter(out, offset, table, products)
        return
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


def substitute(forms: Array, matrix: Array, d: int) -> Array:
    """The forms y ↦ form(matrix·y), for a two-dimensional stack."""
    n, r = matrix.shape
    out = _substitute_derivatives(forms * factorials(n, d), matrix, d)
    out /= factorials(r, d)
    return out


def _substitute_derivatives(stack: Array, matrix: Array, d: int) -> Array:
    """Substitute in symmetric tensors, depth first until the stages are small enough to hold whole."""
    n, r = matrix.shape
    stage = max(count(r, k) * count(n, d - k) for k in range(d + 1))
    room = SUBSTITUTION_STAGE if len(stack) == 1 else max(_GATHER_TILE, min(stage, SUBSTITUTION_STAGE))
    if d < 2 or stage * len(stack) <= room:
        return _substitute_by_stages(stack, matrix, d)
    out = np.empty((len(stack), count(r, d)))
    if len(stack) > 1:  # Take a few tensors at a time, which stay in the cache and can go to any thread.

        def fill_rows(rows: slice) -> None:
            out[rows] = _substitute_derivatives(stack[rows], matrix, d)

        for_each(fill_rows, chunks(len(stack), room // stage), stage * len(stack))
        return out

    # One tensor is too large. Substitute in one index, which leaves a tensor of degree d − 1 for each y_j.
    along = np.empty((r, count(n, d - 1)))
    for place, table in map(monomials.times_variable_blocks(n, d - 1), range(n)):
        along[:, place] = matrix.T @ stack[0].take(table)

    def fill_block(block: tuple[int, slice, int]) -> None:
        j, place, _ = block  # Block j holds no variable beyond y_j.
        out[:, place] = _substitute_derivatives(along[j : j + 1], matrix[:, : j + 1], d - 1)

    for_each(fill_block, reversed(list(blocks(r, d))), stage)
    return out


def _substitute_by_stages(stack: Array, matrix: Array, d: int) -> Array:
    """Substitute one index at a time. After k stages the layout is [d − k old indices, k new ones, stack]."""
    n, r = matrix.shape
    tensor = np.ascontiguousarray(stack.T)[:, None, :]
    for k in range(d):
        # The table splits one old index off the others, for the matrix to act on.
        table = monomials.times_variable(n, d - k - 1)
        starts = block_starts(r, k + 1)
        following = np.empty((table.shape[1], count(r, k + 1), len(stack)))
        new_blocks = blocks(r, k) if k else [(0, slice(0, 1), 1)]  # At first there is only the monomial 1.
        # A new index may follow only indices that are no larger, so block j needs columns j and up.
        for j, block, length in new_blocks:
            targets = starts[j:r, None] + np.arange(block.start, block.stop)
            rows_per_tile = _GATHER_TILE // (n * length * len(stack))
            for rows in chunks(table.shape[1], rows_per_tile):
                gathered = tensor[table[:, rows], block]
                moved = matrix[:, j:].T @ gathered.reshape(n, -1)
                following[rows, targets] = moved.reshape(r - j, *gathered.shape[1:]).swapaxes(0, 1)
        tensor = following
    return np.ascontiguousarray(tensor[0].T)


def from_matrix(matrix: Array) -> Array:
    """The form xᵀ·matrix·x of a symmetric matrix."""
    columns, rows = monomials.variables(len(matrix), 2)
    return 2 * matrix[rows, columns] / factorials(len(matrix), 2)


def to_kronecker(forms: Array, n: int, d: int) -> Array:
    """The symmetric coefficients of x ⊗ … ⊗ x."""
    # A monomial's coefficient is shared among the d!/α! orders of its factors.
    shares = factorials(n, d) / float(factorial(d))
    return (forms * shares).take(monomials.kronecker_ranks(n, d), axis=-1)
