"""Compensated summation for the state of a step function, so that a small increment is not lost beside a large state.

Each such state is carried as a sum of two numbers: its rounded value, and the remainder. The remainder follows the
state through whatever only moves, scales or adds, and gathers the rounding error of each sum. All else takes the
rounded value alone, as it only works out an increment.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import graph
from .function import Function
from .graph import Expression
from .routine import Routine
from .steps import Step, rebuild


class _Sum(NamedTuple):
    rounded: Expression
    remainder: Expression | None = None

    @property
    def remainder_or_zeros(self) -> Expression:
        return graph.constant(np.zeros(self.rounded.size)) if self.remainder is None else self.remainder


def compensated(step: Function, count: int) -> Function:
    """The step function (state, inputs) ↦ [next state; outputs], with `count` further states at the end of the state.

    They are the remainders of the first `count`, and zeros are a valid start.
    """
    size = step.sizes[0]

    def formula(longer: Expression, inputs: Expression) -> Expression:
        state = _Sum(longer[:size], graph.concatenate([longer[size:], np.zeros(size - count)]))
        result = _evaluated(step, [state, _Sum(inputs)])
        rounded, remainder = _two_sum(result.rounded[:count], result.remainder_or_zeros[:count])
        return graph.concatenate([rounded, result.rounded[count:size], remainder, result.rounded[size:]])

    return Function.of(formula, size + count, step.sizes[1])


def _two_sum(first: Expression, second: Expression) -> tuple[Expression, Expression]:
    """The rounded sum and its exact error, by Knuth's formula."""
    total = first + second
    of_second = total - first
    return total, (first - (total - of_second)) + (second - of_second)


def _evaluated(function: Function, arguments: Sequence[_Sum]) -> _Sum:
    # Only steps from which a remainder can reach the result need one.
    needed = {function.result}
    for number in reversed(range(len(function.steps))):
        if number in needed and _passes_remainders(function, function.steps[number]):
            needed.update(function.steps[number].operands)

    values = list(arguments)
    for number, step in list(enumerate(function.steps))[len(arguments) :]:
        operands = [values[operand] for operand in step.operands]
        has_remainder = any(operand.remainder is not None for operand in operands)
        if has_remainder and number in needed and _passes_remainders(function, step):
            values.append(_with_remainder(step, operands))
        else:
            values.append(_Sum(rebuild(step, [operand.rounded for operand in operands])))
    return values[function.result]


def _passes_remainders(function: Function, step: Step) -> bool:
    is_constant = [function.steps[operand].operation == "constant" for operand in step.operands]
    match step.operation:
        case "multiply":
            return any(is_constant)
        case "divide":
            return is_constant[1]
        case "call":
            return isinstance(step.data, Routine)
    return step.operation in ("add", "subtract", "negative", "take", "concatenate", "where")


def _with_remainder(step: Step, operands: list[_Sum]) -> _Sum:
    if step.operation == "call":
        return _called(step.data, operands[0])
    rounded, remainders = [each.rounded for each in operands], [each.remainder_or_zeros for each in operands]
    match step.operation:
        case "add" | "subtract":
            total, error = _two_sum(rounded[0], rounded[1] if step.operation == "add" else -rounded[1])
            return _Sum(total, rebuild(step, remainders) + error)
        case "multiply" | "divide":  # by a constant, which is exact for the powers of two that scale a state
            remainders = [each.rounded if each.remainder is None else each.remainder for each in operands]
        case "where":
            remainders[0] = rounded[0]
    return _Sum(rebuild(step, rounded), rebuild(step, remainders) + np.zeros(step.size))


def _called(routine: Routine, argument: _Sum) -> _Sum:
    """A routine that takes and gives remainders too. A loop has them for what it carries from pass to pass."""
    size, rows = routine.nvariables, routine.nrows
    count = rows if routine.is_loop else size

    def formula(longer: Expression) -> Expression:
        rounded = graph.concatenate([longer[:count], longer[2 * count :]])
        remainder = graph.concatenate([longer[count : 2 * count], np.zeros(size - count)])
        result = _evaluated(routine.function, [_Sum(rounded, remainder)])
        return graph.concatenate([result.rounded, result.remainder_or_zeros])

    given = [argument.rounded[:count], argument.remainder_or_zeros[:count], argument.rounded[count:]]
    both = graph.call(replace(routine, function=Function.of(formula, size + count)), graph.concatenate(given))
    return _Sum(both[:rows], both[rows:])
