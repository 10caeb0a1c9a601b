"""Derivatives and substitutions of packed forms.

A form of degree d in n variables is its coefficients in the order of `monomials`. Functions take a
stack of forms, with the monomials along the last axis.

A coefficient times α! is a partial derivative, which is an entry of a symmetric tensor. In those terms,
differentiating only picks entries, and a substitution is a matrix product along each index.
"""

from math import factorial

import numpy as np

from .._runtime.threads import for_each
from . import kernels, monomials
from .arrays import Array, chunks
from .monomials import block_starts, blocks, count, factorials

# Sizes of temporaries, in entries: the first stays in the cache, the second bounds memory.
_GATHER_TILE = 2**17
SUBSTITUTION_STAGE = 2**21


def gradient(forms: Array, n: int, d: int, directions: Array | None = None) -> Array:
    """Derivatives along each variable, or each column of `directions`, as a new axis before the last."""
    if forms.ndim == 1 and d > 1 and kernels.can_take(d, forms, forms if directions is None else directions):
        return _compiled_gradient(np.ascontiguousarray(forms), n, d, directions)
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


def _compiled_gradient(form: Array, n: int, d: int, directions: Array | None) -> Array:
    length = count(n, d - 1)
    if directions is None:
        out = np.empty((n, length))
        for_each(lambda rows: kernels.differentiate(out, form, d, rows), chunks(n, _GATHER_TILE // length), out.size)
        return out
    along, rows = np.empty((directions.shape[1], length)), np.ascontiguousarray(directions.T)
    work = d * form.size * len(rows)
    largest_first = reversed(chunks(n, n * _GATHER_TILE // (work + 1)))
    for_each(lambda blocks: kernels.differentiate_along(along, form, rows, d, blocks), largest_first, work / d)
    return along


def derivatives(form: Array, n: int, d: int, order: int) -> Array:
    """Every partial derivative of the given order of one form, a row for each monomial of that degree."""
    remaining = d - order
    every_column = slice(0, count(n, remaining))
    table = monomials.product_ranks(n, order, remaining)(every_column)
    tensor = form * factorials(n, d)
    return tensor[table] / factorials(n, remaining)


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
