"""The back end for batches: each step is one call of NumPy.

A value has the shape (size, k), or (size, 1) if it is the same for the whole batch. The kernels also take
points, of shape (size,), for the back end that leaves its larger steps to them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from .._algebra.arrays import Array
from .elementwise import ELEMENTWISE
from .steps import Step

Kernel = Callable[..., Array]


def batch_program(steps: Sequence[Step], result: int) -> Kernel:
    """A function of arrays (size, k). It is written out as source, since a loop over the steps doubles their cost."""
    namespace: dict[str, Any] = {}
    last_use = {operand: number for number, step in enumerate(steps) for operand in step.operands}
    arguments, lines = [], []
    for number, step in enumerate(steps):
        if step.operation == "variable":
            arguments.append(f"v{number}")
        elif step.operation == "constant":
            namespace[f"v{number}"] = step.data[:, None]
            namespace[f"scalar{number}"] = step.data[:1].reshape(()) if step.size == 1 else step.data[:, None]
        else:
            namespace[f"kernel{number}"] = kernel(step)
            varying = {operand for operand in step.operands if steps[operand].operation != "constant"}
            # NumPy is quicker with a true scalar than with an array that it must broadcast.
            prefix = "scalar" if step.operation in ELEMENTWISE else "v"
            operands = [f"v{operand}" if operand in varying else f"{prefix}{operand}" for operand in step.operands]
            lines.append(f"v{number} = kernel{number}({', '.join(operands)})")
            # Freed memory is used again while it is still in the cache.
            lines += [f"del v{operand}" for operand in sorted(varying) if last_use[operand] == number]
    exec("\n    ".join([f"def evaluate({', '.join(arguments)}):", *lines, f"return v{result}"]), namespace)
    return np.errstate(all="ignore")(namespace["evaluate"])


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
        case "frozen":
            return np.positive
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
    shapes = {piece.shape[1:] for piece in pieces}
    if len(shapes) == 1:
        return np.concatenate(pieces)
    [batch] = shapes - {(1,)}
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
    if matrix.ndim == 1:  # NumPy's checks would take longer than a small solve.
        _, _, solution, zero_pivot = dgesv(matrix.reshape(order, order), right.reshape(order, columns))
        return np.full(order * columns, np.nan) if zero_pivot else solution.ravel()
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
    rows = np.fmin(np.fmax(index[0], 0), columns.shape[1] - 1)  # A NaN gives the first row, as in C.
    return columns.take(rows.astype(np.intp), axis=1)
