"""The back end for batches: each step is one call of NumPy.

A value has the shape (size, k), or (size, 1) if it is the same for the whole batch. The kernels also take
points, of shape (size,), for the back end that leaves its larger steps to them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from .._algebra.arrays import Array
from .elementwise import ELEMENTWISE
from .steps import Step

Kernel = Callable[..., Array]


class BatchProgram:
    def __init__(self, steps: Sequence[Step], result: int) -> None:
        self._result = result
        self._constants: list[Array | None] = [None] * len(steps)
        last_use = {operand: number for number, step in enumerate(steps) for operand in step.operands}
        self._calls: list[tuple[int, Kernel, tuple[int, ...], list[int]]] = []
        for number, step in enumerate(steps):
            if step.operation == "constant":
                self._constants[number] = step.data[:, None]
            elif step.operation != "variable":
                spent = [operand for operand in step.operands if last_use[operand] == number]
                self._calls.append((number, kernel(step), step.operands, spent))

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Array) -> Array:
        values = self._constants.copy()
        values[: len(arguments)] = arguments
        for number, compute, operands, spent in self._calls:
            values[number] = compute(*[values[operand] for operand in operands])
            for operand in spent:  # Freed memory is used again while it is still in the cache.
                values[operand] = None
        result = values[self._result]
        assert result is not None
        return result


def kernel(step: Step) -> Kernel:
    if step.operation in ELEMENTWISE:
        return ELEMENTWISE[step.operation].on_arrays
    match step.operation:
        case "take":
            run = as_slice(step.data)
            return itemgetter(step.data if run is None else run)
        case "concatenate":
            return partial(_concatenate, step.size)
        case "sum":
            return partial(np.add.reduce, axis=0, keepdims=True)
        case "linear":
            return step.data.dot
        case "matmul":
            return partial(_matmul, *step.data)
        case "solve":
            return partial(_solve, *step.data)
        case "interval":
            return partial(_interval, step.data[1:-1])
        case "lookup":
            return partial(_lookup, step.data.T)
        case "call":
            return step.data
    raise NotImplementedError(f"{step.operation} has no kernel")


def as_slice(indices: Array) -> slice | None:
    """The slice that these indices are, if they are one."""
    return slice(int(indices[0]), int(indices[-1]) + 1) if (np.diff(indices) == 1).all() else None


def _concatenate(size: int, *pieces: Array) -> Array:
    batch = next((piece.shape[1:] for piece in pieces if piece.shape[1:] != (1,)), (1,))
    joined, start = np.empty((size, *batch)), 0
    for piece in pieces:
        joined[start : start + len(piece)] = piece
        start += len(piece)
    return joined


def _matmul(rows: int, inner: int, columns: int, left: Array, right: Array) -> Array:
    if left.ndim == 1:
        return left.reshape(rows, inner).dot(right.reshape(inner, columns)).ravel()
    left, right = left.reshape(rows, inner, left.shape[1]), right.reshape(inner, columns, right.shape[1])
    product = np.einsum("ij...,jk...->ik...", left, right)
    return product.reshape(rows * columns, product.shape[2])


def _solve(order: int, columns: int, matrix: Array, right: Array) -> Array:
    # LAPACK wants the batch first.
    matrices = matrix.T.reshape(*matrix.shape[1:], order, order)
    rights = right.T.reshape(*right.shape[1:], order, columns)
    try:
        solutions = np.linalg.solve(matrices, rights)
    except np.linalg.LinAlgError:  # One singular matrix must not stop the others.
        is_regular = np.asarray(np.linalg.slogdet(matrices).sign != 0)[..., None, None]
        solutions = np.linalg.solve(np.where(is_regular, matrices, np.eye(order)), rights)
        solutions = np.where(is_regular, solutions, np.nan)
    return solutions.reshape(*solutions.shape[:-2], order * columns).T


def _interval(inner_points: Array, point: Array) -> Array:
    return np.searchsorted(inner_points, point, side="right").astype(float)


def _lookup(columns: Array, index: Array) -> Array:
    return columns.take(index[0].astype(np.intp), axis=1, mode="clip")
