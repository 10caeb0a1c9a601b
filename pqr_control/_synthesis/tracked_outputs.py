"""The outputs that a tracker or a schedule holds, as formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._blocks.design import Design
from .._problem.angles import unwrapped
from .._problem.formula import Formula
from .._problem.outputs import (
    at_operating_inputs,
    depend_on_variables,
    depends_on_inputs,
    has_own_outputs,
    plant_outputs,
    sizes_with_all_inputs,
    variable_sizes,
    with_all_inputs,
)
from .._problem.scales import signal_scales
from .._runtime.notices import silenced
from .._tracing.state_snapshot import StateSnapshot
from .embedded import warn_if_untraced
from .outputs import check_sees_only_kept_states, read_outputs
from .wiring import state_labels


def tracked_outputs(outputs: Any, design: Design, plant: Any, scheduled: Mapping[str, float] = {}) -> Formula:
    """The outputs that a tracker is to hold: a formula of x, or of [x; u] if they depend on the inputs that it sets.

    `scheduled` has the nominal values of any parameters that the controller is scheduled on.
    """
    problem, scales = design.problem, signal_scales(design.problem, design.linear)
    labels = state_labels(problem, plant)
    formula, _, named = read_outputs(outputs, design, plant, labels)
    for label in outputs_that_read(scheduled, design, plant):
        if label in named:
            raise ValueError(
                f"the plant's output {label!r} depends on a parameter of the schedule, and what a schedule keeps "
                "constant must be the same function of the state and the input for every value. Name states, or "
                "another output."
            )
    warn_if_untraced(formula)
    check_sees_only_kept_states(formula, design, labels)
    if not depends_on_inputs(formula, problem, scales, problem.controls).any():
        return unwrapped(
            at_operating_inputs(formula, problem), problem.origin.xeq, problem.periods, scales[: problem.n]
        )
    return Formula.built_on([formula], lambda point: formula.express(with_all_inputs(point, problem)), scales)


def outputs_that_read(params: Mapping[str, float], design: Design, plant: Any) -> dict[str, Formula]:
    """The plant's own outputs that change with these parameters: each as a formula of [x; u], at these values."""
    if not params or not has_own_outputs(plant):
        return {}
    problem, values = design.problem, np.array([*params.values()])
    scales, point = signal_scales(problem, design.linear), np.append(problem.origin.xeq, problem.origin.ueq)
    sizes, found = np.append(sizes_with_all_inputs(problem, scales), variable_sizes(values)), {}
    with StateSnapshot(plant), silenced():
        for label in plant.output_labels:
            output = plant_outputs(plant, [label], problem, scales, params)
            if depend_on_variables(output, np.append(point, values), sizes, len(point)).any():
                found[label] = output.with_last(values)
    return found
