"""An expression as a flat list of steps, which is what the back ends read and what pickles."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import graph
from .derivative import JacobianOf
from .elementwise import ELEMENTWISE
from .graph import Expression


class Step(NamedTuple):
    """An `Expression` whose operands are the numbers of earlier steps."""

    operation: str
    operands: tuple[int, ...]
    size: int
    data: Any


def flatten(variables: Sequence[Expression], result: Expression) -> tuple[list[Step], int]:
    """The steps, with the variables first and nothing computed twice, and the number of the result."""
    steps = [Step("variable", (), variable.size, None) for variable in variables]
    numbers = {id(variable): number for number, variable in enumerate(variables)}
    known: dict[Hashable, int] = {}
    for expression in graph.in_order(result):
        if id(expression) in numbers:
            continue
        if expression.operation == "variable":
            raise ValueError("the expression depends on a variable that is not among the arguments")
        operands = tuple(numbers[id(operand)] for operand in expression.operands)
        key = (expression.operation, operands, _identity(expression.data))
        if key not in known:
            known[key] = len(steps)
            steps.append(Step(expression.operation, operands, expression.size, expression.data))
        numbers[id(expression)] = known[key]
    return steps, numbers[id(result)]


def rebuild(step: Step, operands: Sequence[Expression]) -> Expression:
    """A step's operation on other operands. It goes through `graph`, which checks sizes and simplifies."""
    if step.operation in ELEMENTWISE:
        return graph.apply(step.operation, *operands)
    match step.operation:
        case "constant":
            return graph.constant(step.data)
        case "take":
            return graph.take(operands[0], step.data)
        case "concatenate":
            return graph.concatenate(operands)
        case "sum":
            return graph.total(*operands)
        case "frozen":
            return graph.stop_gradient(*operands)
        case "linear":
            return graph.linear(step.data, *operands)
        case "matmul":
            return graph.matmul(operands[0], operands[1], step.data[0])
        case "solve":
            return graph.solve(*operands)
        case "interval":
            return graph.interval(step.data, *operands)
        case "lookup":
            return graph.lookup(step.data, *operands)
        case "call":
            return graph.call(step.data, *operands)
    raise ValueError(f"{step.operation!r} is not an operation")


def _identity(data: Any) -> Hashable:
    """A key that is equal for equal data. Vectors are compared by content, and larger things by identity."""
    if isinstance(data, np.ndarray) and data.ndim == 1:
        return data.tobytes()
    if isinstance(data, JacobianOf):
        return "jacobian", _identity(data.callee)
    return data if data is None or isinstance(data, tuple) else id(data)
