"""Estimates of the rounding error in the value of a formula."""

import numpy as np

from .._algebra.arrays import Array
from . import graph
from .function import Function
from .graph import Expression
from .on_arrays import kernel
from .steps import rebuild
from .stepwise import step_values

# Some hundreds of units in the last place, so that a few trials are sure to show more than true rounding does.
_ERROR = 1e-13
_TRIALS = 4
# Operations that only pass on numbers that they were given.
_EXACT = {"constant", "take", "concatenate", "frozen", "lookup", "where", "minimum", "maximum", "negative", "abs"}
_PIECEWISE_CONSTANT = {"less", "less_equal", "equal", "is_finite", "floor", "interval", "lookup"}
_NUDGE = 1e-8


def rounding_allowance(function: Function, point: tuple[Array, ...]) -> Array:
    """A generous bound on the rounding of each entry at one point, found by exaggerating every error."""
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


@np.errstate(all="ignore")
def rounding_sizes(function: Function, point: Array) -> Array:
    """A first-order bound on the rounding error of each entry of the value, in units of the machine epsilon.

    The bound is large beside the value where terms cancel, as in 1 − cos x near 0.
    """
    values, rng = step_values(function, [point[:, None]]), np.random.default_rng(0)
    errors: list[Array] = []
    for step, value in zip(function.steps, values):
        error = np.zeros(value.shape) if step.operation in _PIECEWISE_CONSTANT else np.abs(value)
        if step.operation not in _PIECEWISE_CONSTANT:
            for place, operand in enumerate(step.operands):
                # Each operand's error is passed on by a difference. Uneven weights keep its entries from cancelling.
                nudged = [values[each] for each in step.operands]
                nudged[place] = nudged[place] + _NUDGE * errors[operand] * rng.uniform(0.5, 1.5, errors[operand].shape)
                error = error + np.abs(kernel(step)(*nudged) - value) / _NUDGE
        errors.append(np.nan_to_num(error, posinf=0))
    return errors[function.result][:, 0]
