"""Formulas restated with the same values, in forms that have better enclosures."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._algebra.series import MappedSeries, SeparateParts
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, is_constant
from .._expression.routine import Routine
from .._expression.steps import rebuild
from .intervals import Interval
from .networks import NetworkEnclosure
from .slopes import least_of_form

_CURVED = frozenset(["exp", "log", "sqrt", "power", "sin", "cos", "tan", "arctan", "tanh", "minimum", "maximum"])


@dataclass(frozen=True)
class Clamp:
    """A number clipped to [0, most], with 0 for NaN. So it has bounds even where nothing is known of the number."""

    most: float
    is_redundant: bool = False  # whether the number is in that range wherever it has a value
    nrows = nvariables = 1

    def __call__(self, x: Array) -> Array:
        return np.where(x > 0, np.minimum(x, self.most), 0)

    def jacobian(self, x: Array) -> Array:
        return ((x > 0) & (x < self.most)).astype(float)[None]


@dataclass(frozen=True)
class SharedError:
    """The identity, whose enclosure turns its error into a shared noise symbol: the η with the index `unknown`."""

    unknown: int
    nrows = nvariables = 1

    def __call__(self, x: Array) -> Array:
        return x

    def jacobian(self, x: Array) -> Array:
        return np.ones((1, *x.shape))


def with_shared_errors(function: Function, first: int, most: int) -> tuple[Function, int]:
    """The same function with up to `most` of `SharedError`, which are numbered from `first`, and how many it has.

    They go on the last nonlinear terms that several outputs use. The rate of a reaction, say, errs in the balances of
    mass and of heat alike, and the loop may forget that error far sooner than one in either alone.
    """
    steps, result = function.steps, function.steps[function.result]
    outputs: list[set[int]] = [set() for _ in steps]
    for piece in result.operands if result.operation == "concatenate" else ():
        outputs[piece].add(piece)
    chosen: list[int] = []
    for number in reversed(range(len(steps))):
        step = steps[number]
        nvarying = sum(steps[operand].operation != "constant" for operand in step.operands)
        is_nonlinear = step.operation in _CURVED or (step.operation in ("multiply", "divide") and nvarying == 2)
        if is_nonlinear and step.size == 1 and len(outputs[number]) > 1 and len(chosen) < most:
            chosen.append(number)
            outputs[number] = {number}
        for operand in step.operands:
            outputs[operand] |= outputs[number]

    variables = [graph.variable(size) for size in function.sizes]
    values = list(variables)
    for number, step in enumerate(steps[len(variables) :], start=len(variables)):
        value = rebuild(step, [values[operand] for operand in step.operands])
        values.append(graph.call(SharedError(first + chosen.index(number)), value) if number in chosen else value)
    return Function(variables, values[function.result]), len(chosen)


def for_boxes(function: Function) -> Function:
    """The same law, for Taylor models and slopes."""
    return _rewritten(function, lambda value: _as_series(_with_fade(value)))


def for_ellipsoids(function: Function) -> Function:
    """The same law, for affine forms. If it has a `NetworkEnclosure`, those must be of the second order."""
    return _rewritten(function, lambda value: _as_network(_as_complement(value)))


def _rewritten(function: Function, rule: Callable[[Expression], Expression]) -> Function:
    variables = [graph.variable(size) for size in function.sizes]
    values = list(variables)
    for step in function.steps[len(variables) :]:
        if isinstance(step.data, Routine):
            step = step._replace(data=replace(step.data, function=_rewritten(step.data.function, rule)))
        values.append(rule(_with_clamp(rebuild(step, [values[operand] for operand in step.operands]))))
    return Function(variables, values[function.result])


def _with_clamp(value: Expression) -> Expression:
    """A `Clamp` in the place of where(0 < a, minimum(a, most), 0)."""
    if value.operation != "where" or value.size != 1:
        return value
    condition, chosen, otherwise = value.operands
    if (condition.operation, chosen.operation) != ("less", "minimum") or not is_constant(otherwise, 0):
        return value
    (zero, tested), (number, most) = condition.operands, chosen.operands
    if is_constant(zero, 0) and tested is number and is_constant(most) and 0 <= most.data[0] < np.inf:
        return graph.call(Clamp(float(most.data[0])), number)
    return value


def _with_fade(value: Expression) -> Expression:
    """where(a < c, 1/(1 + a), 0) within a `Clamp`, if a is never negative. It then has bounds even where a is 0/0."""
    if value.operation != "where" or value.size != 1 or not is_constant(value.operands[2], 0):
        return value
    condition, chosen, _ = value.operands
    if (condition.operation, chosen.operation) != ("less", "divide") or chosen.operands[1].operation != "add":
        return value
    one, number = chosen.operands[1].operands
    is_fade = is_constant(chosen.operands[0], 1) and is_constant(one, 1) and number is condition.operands[0]
    return graph.call(Clamp(1.0, is_redundant=True), value) if is_fade and _is_never_negative(number) else value


def _is_never_negative(value: Expression) -> bool:
    """Whether it is made of sums, products and ratios of squares, of definite forms and of such constants."""
    if is_constant(value):
        return bool((value.data >= 0).all())
    terms = value.operands[0] if value.operation == "sum" else value
    if terms.operation == "multiply":
        first, second = terms.operands
        if first is second:
            return True
        if value.size == 1 and _is_dense_product(second) and second.operands[0] is first and second.size == first.size:
            is_used = second.data.any(axis=0) | second.data.any(axis=1)
            matrix = second.data[np.ix_(is_used, is_used)]
            if not (is_used.any() and (np.diag(matrix) > 0).all()):
                return False
            units = power_of_two(np.sqrt(np.diag(matrix)))
            return least_of_form(Interval(matrix / units / units[:, None])) > 0
    return value.operation in ("add", "multiply", "divide", "sum") and all(map(_is_never_negative, value.operands))


def _as_complement(value: Expression) -> Expression:
    """1 − c/(c + a) in the place of a/(c + a). The first has a in it once, so the errors of a large one die out."""
    if value.operation == "divide" and value.operands[1].operation == "add":
        number, total = value.operands
        if total.operands[1] is number and is_constant(total.operands[0]):
            return 1 - total.operands[0] / total
    return value


def _as_network(value: Expression) -> Expression:
    """A `NetworkEnclosure` in the place of M·tanh(Wx + b). If Wx is a network already, that gets one more layer."""
    if not (_is_dense_product(value) and value.operands[0].operation == "tanh"):
        return value
    [inner] = value.operands[0].operands
    biases = np.zeros(inner.size)
    if inner.operation == "add" and is_constant(inner.operands[1]) and inner.operands[0].size == inner.size:
        inner, biases = inner.operands[0], biases + inner.operands[1].data
    if isinstance(inner.data, NetworkEnclosure):
        return graph.call(
            NetworkEnclosure((*inner.data.layers, (inner.data.last, biases)), value.data), *inner.operands
        )
    if _is_dense_product(inner):
        return graph.call(NetworkEnclosure(((inner.data, biases),), value.data), *inner.operands)
    return value


def _is_dense_product(value: Expression) -> bool:
    return value.operation == "linear" and isinstance(value.data, np.ndarray)


def _as_series(value: Expression) -> Expression:
    """Forms in a linear map of a vector, as series of that vector."""
    if not (isinstance(value.data, SeparateParts) and _is_dense_product(value.operands[0])):
        return value
    to_z, [vector] = value.operands[0].data, value.operands[0].operands
    return graph.concatenate(
        graph.call(MappedSeries({}, {degree: part}, to_z, len(part)), vector)
        for degree, part in value.data.parts.items()
    )
