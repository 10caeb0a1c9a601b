"""How far rounding can move the value of a formula, found by exaggerating it."""

import numpy as np

from .._algebra.arrays import Array
from . import graph
from .function import Function
from .graph import Expression
from .steps import rebuild

# Some hundreds of units in the last place, so that a few trials are sure to show more than true rounding does.
_ERROR = 1e-13
_TRIALS = 4
# These only pass on numbers that they were given.
_EXACT = {"constant", "take", "concatenate", "frozen", "lookup", "where", "minimum", "maximum", "negative", "abs"}


def rounding_allowance(function: Function, point: tuple[Array, ...]) -> Array:
    """For each entry of the value at one point. Where large terms cancel, it is much beside the value itself."""
    rng = np.random.default_rng(0)
    trials = np.array([_with_errors(function, rng)(*point) for _ in range(_TRIALS)])
    return np.nan_to_num(np.abs(trials - function(*point)), nan=0, posinf=0).max(axis=0)


def _with_errors(function: Function, rng: np.random.Generator) -> Function:
    variables = [graph.variable(size) for size in function.sizes]
    values = list(variables)
    for step in function.steps[len(variables) :]:
        value = rebuild(step, [values[operand] for operand in step.operands])
        values.append(value if step.operation in _EXACT else _perturbed(value, rng))
    return Function(variables, values[function.result])


def _perturbed(value: Expression, rng: np.random.Generator) -> Expression:
    # A whole number may be a count, an index or a truth, and those have no rounding.
    is_whole = graph.apply("equal", graph.apply("floor", value), value)
    return graph.where(is_whole, value, value * (1 + _ERROR * rng.uniform(-1, 1, value.size)))
