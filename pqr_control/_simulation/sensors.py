"""The sensors of the plant that is simulated."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._estimation.sensors import Sensors
from .._expression import graph
from .._expression.graph import Expression
from .._problem.formula import Formula
from .._problem.outputs import (
    depend_on,
    depend_on_variables,
    has_own_outputs,
    in_rows,
    plant_outputs,
    sizes_with_all_inputs,
    variable_sizes,
)
from .._problem.plant import Plant
from .._problem.scales import signal_scales
from .._runtime.notices import silenced
from .._solvers.solution import LQRSolution


def true_sensors(believed: Sensors | None, plant: Plant, linear: LQRSolution) -> Sensors | None:
    """An observer's sensors, in which those that it names as outputs of its plant are this plant's, if it has them.

    So an accelerometer on a heavier plant reads that plant's acceleration, as it would in an interconnection.
    """
    if believed is None or not any(believed.plant_outputs):
        return believed
    system, problem = plant.as_nlsys(), believed.problem
    own = system.output_labels if has_own_outputs(system) else []
    named = {row: label for row, label in enumerate(believed.plant_outputs) if label is not None and label in own}
    if not named and not believed.parameters:
        return believed
    scales, variables = signal_scales(problem, linear), dict(zip(plant.variables, plant.variable_values.tolist()))
    sizes = np.append(sizes_with_all_inputs(problem, scales), variable_sizes(plant.variable_values))
    formula = Formula.built_on([believed.formula], partial(_express_believed, believed, plant), sizes)
    if named:
        with silenced():  # The design has warned of any output that depends on time.
            outputs = plant_outputs(system, list(named.values()), problem, scales, variables)
        formula = in_rows(list(named), outputs, formula, sizes)

    point = np.concatenate([problem.origin.xeq, problem.origin.ueq, plant.variable_values])
    feedthrough, first = depend_on(formula, point, sizes, problem.n + problem.controls), len(point) - len(variables)
    if variables and not depend_on_variables(formula, point, sizes, first).any():
        return true_sensors(believed, plant.with_variables([]), linear)
    return replace(believed, formula=formula, feedthrough=feedthrough, parameters=variables)


def _express_believed(believed: Sensors, plant: Plant, point: Expression) -> Expression:
    """The observer's model of the sensors, at [x; u] and then the plant's variables."""
    first = point.size - len(plant.variables)
    values: list[Any] = []
    for name, nominal in believed.parameters.items():
        if name in plant.variables:
            values.append(point[first + plant.variables.index(name)])
        else:
            values.append(nominal if plant.value_of(name) is None else plant.value_of(name))
    return believed.formula.express(graph.concatenate([point[: believed.formula.nvariables - len(values)], *values]))
