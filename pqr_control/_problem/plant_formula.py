"""A plant frozen at one time, as a function of a design's signals.

The argument is [x; u; p] in the true coordinates, where u is what the controller sets and p the plant's variables. The
plant's other inputs keep their operating values. The result is ẋ, or the next x.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._tracing.user_function import collected_domain_errors
from .formula import Formula
from .outputs import variable_sizes
from .plant import Plant
from .problem import ControlProblem


def frozen_formula(plant: Plant, problem: ControlProblem, t: float, sizes: Array, obstacle: str | None) -> Formula:
    """The formula of a traced or polynomial plant; or its plain calls, if there was an `obstacle` to tracing.

    `sizes` are typical of [x; u].
    """
    sizes = np.append(sizes, variable_sizes(plant.variable_values))
    if obstacle is not None:
        return Formula.of_calls(partial(plain_rate, plant, problem, t), problem.n, sizes, obstacle)
    assert plant.is_vectorized
    express = partial(plant.express, graph.constant(t), scales=np.ones(problem.n + len(plant.ueq)))
    return Formula(Function.of(partial(_in_true_coordinates, express, plant, problem), len(sizes)))


def plain_rate(plant: Plant, problem: ControlProblem, t: float, point: Array) -> Array:
    """The result of a call of the plant itself at one point, which is NaN outside its domain."""
    with collected_domain_errors(), np.errstate(all="ignore"):
        return _in_true_coordinates(partial(plant.rate, t), plant, problem, point)


def _in_true_coordinates(update: Callable[[Any, Any], Any], plant: Plant, problem: ControlProblem, point: Any) -> Any:
    """The value of `update`, which takes x and all inputs in the plant's own coordinates: on numbers or on formulas."""
    offset = plant.xeq - problem.origin.xeq  # A model works in deviations.
    value = update(point[: problem.n] + offset, _all_inputs(plant, problem, point[problem.n :]))
    return value - offset if problem.model.dt else value


def _all_inputs(plant: Plant, problem: ControlProblem, u: Any) -> Any:
    """The plant's inputs in its own coordinates, from [u; p]."""
    places = np.append(problem.controls, np.arange(plant.system.ninputs, len(plant.ueq)))
    placed = np.eye(len(plant.ueq))[:, places]
    if not np.array_equal(places, np.arange(len(plant.ueq))):
        u = placed @ u
    return u + (plant.ueq - placed @ np.append(problem.operating_input, plant.variable_values))
