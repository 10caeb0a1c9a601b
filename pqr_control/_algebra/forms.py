"""Derivatives, products and substitutions of packed forms.

A form of degree d in n variables is its coefficients in the order of `monomials`. Functions take a
stack of forms, with the monomials along the last axis.
"""

from collections.abc import Iterator
from functools import partial
from math import factorial

import numpy as np

from .._runtime.progress import Tick, ignore, share
from .._runtime.threads import for_each
from . import monomials
from .arrays import Array, chunks
from .monomials import block_starts, blocks, count, factorials

# Sizes of temporaries, in entries: the first two stay in the cache, the last bounds memory.
_PRODUCT_TILE = 2**18
_GATHER_TILE = 2**17
SUBSTITUTION_STAGE = 2**21


def gradient(forms: Array, n: int, d: int, directions: Array | None = None) -> Array:
    """Derivatives along each variable, or each column of `directions`, as a new axis before the last."""
    derivatives = forms * factorials(n, d)
    if d == 1:
        return (derivatives if directions is None else derivatives @ directions)[..., None]
    width = n if directions is None else directions.shape[1]
    out = np.empty((*forms.shape[:-1], width, count(n, d - 1)))
    table_block, weights = monomials.times_variable_blocks(n, d - 1), factorials(n, d - 1)

    def fill(j: int) -> None:
        place, table = table_block(j)
        block = derivatives.take(table, axis=-1)
        np.divide(block if directions is None else directions.T @ block, weights[place], out=out[..., place])

    for_each(fill, range(n), d * forms.size)
    return out


def derivatives(form: Array, n: int, d: int, order: int) -> Array:
    """Every partial derivative of the given order of one form, a row for each monomial of that degree."""
    table = monomials.product_ranks(n, order, d - order)(slice(0, count(n, d - order)))
    return (form * factorials(n, d))[table] / factorials(n, d - order)


def add_products(out: Array, left: Array, a: int, right: Array, b: int, n: int, tick: Tick = ignore) -> None:
    """out[i] += Σ_j left[i, j]·right[j], where `left` has degree a and `right` degree b."""
    if a == 0:
        out += left[..., 0] @ right
    elif b == 0:
        out += right[:, 0] @ left
    else:
        _add_led_products(out, left, a, right[None], b, n, 1, share(tick, a / (a + b)))
        _add_led_products(out, right[None], b, left, a, n, 0, share(tick, b / (a + b)))


def _add_led_products(out: Array, lead: Array, a: int, other: Array, b: int, n: int, ties: int, tick: Tick) -> None:
    """Add the terms whose largest variable comes from `lead`; with ties = 1, `other` may hold it too.

    Such terms of block j of `lead` land in block j of `out`. So one table, a degree lower, places them
    for every j, the scatter stays in the cache, and threads never meet.
    """
    lead_starts, out_starts = block_starts(n, a).tolist(), block_starts(n, a + b).tolist()
    other_ends = block_starts(n, b)[ties:].tolist()
    offsets = np.arange(len(out))[:, None, None] * out.shape[1]
    flat = out.reshape(-1)

    def add_block(rows: slice, columns: slice, table: Array, j: int) -> None:
        left = lead[..., lead_starts[j] : lead_starts[j + 1]][..., rows]
        right = other[..., : other_ends[j]][..., columns]
        if left.size and right.size:
            where = table[: left.shape[-1], : right.shape[-1]]
            where = where if len(out) == 1 else where + offsets
            np.add.at(flat[out_starts[j] :], where.ravel(), (left.swapaxes(1, 2) @ right).ravel())

    for rows, columns, table in _product_tiles(n, a - 1, b, _PRODUCT_TILE // len(out)):
        for_each(partial(add_block, rows, columns, table), range(n - 1, -1, -1), table.size * len(out) * n // (a + b))
        tick(table.size / (count(n, a - 1) * count(n, b)))


def _product_tiles(n: int, a: int, b: int, size: int) -> Iterator[tuple[slice, slice, Array]]:
    low, high = sorted((a, b))
    whole, table = slice(0, count(n, low)), monomials.product_ranks(n, low, high)
    for part in chunks(count(n, high), size // whole.stop):
        yield (whole, part, table(part)) if a <= b else (part, whole, np.ascontiguousarray(table(part).T))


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
    if d < 2 or stage * len(stack) <= SUBSTITUTION_STAGE:
        return _substitute_by_stages(stack, matrix, d)
    out = np.empty((len(stack), count(r, d)))
    if len(stack) > 1:

        def fill_rows(rows: slice) -> None:
            out[rows] = _substitute_derivatives(stack[rows], matrix, d)

        for_each(fill_rows, chunks(len(stack), SUBSTITUTION_STAGE // stage), stage * len(stack))
        return out
    along = np.empty((r, count(n, d - 1)))
    for place, table in map(monomials.times_variable_blocks(n, d - 1), range(n)):
        along[:, place] = matrix.T @ stack[0].take(table)

    def fill_block(block: tuple[int, slice, int]) -> None:
        j, place, _ = block
        out[:, place] = _substitute_derivatives(along[j : j + 1], matrix[:, : j + 1], d - 1)

    for_each(fill_block, reversed(list(blocks(r, d))), stage)
    return out


def _substitute_by_stages(stack: Array, matrix: Array, d: int) -> Array:
    """After k stages the tensor is symmetric in k new indices and in d − k old ones: [old, new, stack]."""
    n, r = matrix.shape
    tensor = np.ascontiguousarray(stack.T)[:, None, :]
    for k in range(d):
        table, starts = monomials.times_variable(n, d - k - 1), block_starts(r, k + 1)
        following = np.empty((table.shape[1], count(r, k + 1), len(stack)))
        # A new index may follow only indices that are no larger, so block j needs columns j and up.
        for j, block, length in blocks(r, k) if k else [(0, slice(0, 1), 1)]:
            targets = starts[j:r, None] + np.arange(block.start, block.stop)
            for rows in chunks(table.shape[1], _GATHER_TILE // (n * length * len(stack))):
                gathered = tensor[table[:, rows], block]
                moved = (matrix[:, j:].T @ gathered.reshape(n, -1)).reshape(r - j, *gathered.shape[1:])
                following[rows, targets] = moved.swapaxes(0, 1)
        tensor = following
    return np.ascontiguousarray(tensor[0].T)


def from_matrix(matrix: Array) -> Array:
    """The form xᵀ·matrix·x of a symmetric matrix."""
    return 2 * matrix[np.tril_indices(len(matrix))] / factorials(len(matrix), 2)


def to_kronecker(forms: Array, n: int, d: int) -> Array:
    """The symmetric coefficients of x ⊗ … ⊗ x."""
    return (forms * (factorials(n, d) / float(factorial(d)))).take(monomials.kronecker_ranks(n, d), axis=-1)
