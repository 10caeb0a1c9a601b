"""A function evaluated one step at a time, to see its inner values, or what single precision makes of them."""

from collections.abc import Sequence

import numpy as np

from .._algebra.arrays import Array
from .function import Function
from .on_arrays import kernel
from .routine import Routine

SINGLE = np.finfo(np.float32)


@np.errstate(all="ignore")
def step_values(function: Function, arguments: Sequence[Array], in_single: bool = False) -> list[Array]:
    """A batch for each step, from a batch for each argument. With `in_single`, each is rounded as a C float is."""
    width = arguments[0].shape[1]
    values: list[Array] = []
    for number, step in enumerate(function.steps):
        operands = [values[operand] for operand in step.operands]
        if step.operation == "variable":
            value = arguments[number]
        elif step.operation == "constant":
            value = (within_single_range(step.data) if in_single else step.data)[:, None]
        elif in_single and isinstance(step.data, Routine):
            value = _routine_in_single(step.data, operands[0])
        else:
            value = kernel(step)(*operands)
        value = np.broadcast_to(value, (step.size, width))
        values.append(value.astype(np.float32).astype(float) if in_single else value)
    return values


def in_single_precision(function: Function, arguments: Sequence[Array]) -> Array:
    return step_values(function, arguments, in_single=True)[function.result]


def within_single_range(values: Array) -> Array:
    """A constant that is too large or too small for a float stands for "huge" or "tiny", and still does at the edge."""
    clipped = np.sign(values) * np.clip(np.abs(values), float(SINGLE.tiny), float(SINGLE.max))
    return np.where(np.isfinite(values), clipped, values)


def _routine_in_single(routine: Routine, argument: Array) -> Array:
    if not routine.is_loop:
        return in_single_precision(routine.function, [argument])
    argument = argument.copy()
    for _ in range(routine.repeats):
        going = argument[0] == 0 if routine.stops_early else np.ones(argument.shape[1], bool)
        if going.any():
            argument[: routine.nrows, going] = in_single_precision(routine.function, [argument[:, going]])
    return argument[: routine.nrows]
