"""A formula, evaluated on Taylor numbers, so that it can be expanded about any point without its author's code."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression.elementwise import ELEMENTWISE
from .._expression.function import Function
from .._expression.steps import Step
from .jet import Jet
from .standins import solve_traced

# The operations that are not a method of `Jet` by the same name.
_ON_ENTRIES: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "abs": abs,
    "minimum": min,
    "maximum": max,
    "less": lambda first, second: float(first < second),
    "less_equal": lambda first, second: float(first <= second),
    "equal": lambda first, second: float(first == second),
    "is_finite": lambda entry: float(np.isfinite(entry.value)),
    "floor": lambda entry: float(round((entry - entry % 1).value)),
}


def on_jets(function: Function, variables: Array) -> Array:
    """The result of a function of one argument. Only the branches that are taken are evaluated."""
    values: dict[int, Array] = {0: variables}
    waiting = [function.result]
    while waiting:
        number = waiting[-1]
        step = function.steps[number]
        missing = [operand for operand in _needed(step, values) if operand not in values]
        if missing and number not in values:
            waiting += missing
            continue
        waiting.pop()
        if number not in values:
            values[number] = _evaluate(step, [values.get(operand) for operand in step.operands])
    return values[function.result]


def terms_on_jets(terms: Terms, variables: Sequence[Any]) -> Array:
    """Monomials that begin alike share that part of their product."""
    products: dict[tuple[int, ...], Any] = {(): 1.0}

    def product(factors: tuple[int, ...]) -> Any:
        if factors not in products:
            products[factors] = product(factors[:-1]) * variables[factors[-1]]
        return products[factors]

    totals = np.zeros(terms.nrows, object)
    for row, coefficient, factors in terms.to_list():
        totals[row] = totals[row] + coefficient * product(tuple(factors))
    return totals


def _needed(step: Step, values: dict[int, Array]) -> Sequence[int]:
    """A branch that is not taken may fail, or have a kink, without harm."""
    if step.operation != "where":
        return step.operands
    condition, if_true, if_false = step.operands
    if condition not in values:
        return [condition]
    return [if_true if entry else if_false for entry in values[condition]]


def _evaluate(step: Step, operands: list[Any]) -> Array:
    first: Any = operands[0] if operands else None
    if step.operation in ELEMENTWISE:
        columns = np.broadcast_arrays(*(np.array(operand, object) for operand in operands), np.empty(step.size))[:-1]
        return np.array([_on_entries(step.operation, entries) for entries in zip(*columns)], object)
    match step.operation:
        case "constant":
            return step.data.astype(object)
        case "take":
            return first[step.data]
        case "concatenate":
            return np.concatenate(operands)
        case "sum":
            return first.sum(keepdims=True)
        case "linear":
            return terms_on_jets(Terms.from_matrix(scipy.sparse.coo_array(step.data)), first)
        case "matmul":
            rows, inner, columns = step.data
            return (first.reshape(rows, inner) @ operands[1].reshape(inner, columns)).ravel()
        case "solve":
            order, columns = step.data
            return solve_traced(first.reshape(order, order), operands[1].reshape(order, columns)).ravel()
        case "interval":
            return np.array([float(_count_not_above(step.data[1:-1], first[0]))], object)
        case "lookup":
            return step.data[int(np.clip(first[0], 0, len(step.data) - 1))].astype(object)
        case "call" if isinstance(step.data, Terms):
            return terms_on_jets(step.data, first)
    raise TypeError(f"{step.operation} takes only floats")


def _on_entries(name: str, entries: tuple[Any, ...]) -> Any:
    if name == "where":
        condition, if_true, if_false = entries
        return if_true if condition else if_false
    jet = next((entry for entry in entries if isinstance(entry, Jet)), None)
    if jet is None:
        return float(ELEMENTWISE[name].on_arrays(*(np.array(entry, float) for entry in entries)))
    if name in _ON_ENTRIES:
        return _ON_ENTRIES[name](*entries)
    return getattr(jet.lift(entries[0]), name)(*entries[1:])


def _count_not_above(grid: Array, point: Any) -> int:
    """The neighbours of the point are compared with it, so that a Taylor number sees a tie."""
    place = int(np.searchsorted(grid, point.value if isinstance(point, Jet) else point))
    before = max(place - 1, 0)
    return before + sum(point >= float(mark) for mark in grid[before : place + 1])
