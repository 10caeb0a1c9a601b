"""Labels for a controller's signals. python-control joins signals by label, so a wrong one closes a wrong loop."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._controllers.controller import Controller, chosen_name, controller_for, design_of
from .._expression.function import Function
from .._problem.formula import Formula
from .._problem.outputs import at_operating_inputs
from .._problem.polynomial_system import PolynomialSystem, origin_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._runtime.notices import silenced, warn
from .._tracing.state_snapshot import StateSnapshot

# An output is probed for feedthrough at these times, and with the inputs moved by these multiples of their sizes.
_PROBES = np.geomspace(1e-6, 1e6, 61)
# An output within this share of a signal's range is that signal, as a slightly different sensor would give it.
_NEAR = 0.1


def wired_labels(
    signals: Formula, defaults: list[str], design: Design, plant: Any, named: Sequence[str | None] = ()
) -> list[str]:
    """For each function of x, or of x and the plant's inputs, the label of the output that equals it, or its default.

    No label is that of an output which is another signal, or which differs from the function in time or in u.
    A function that was `named` as one of the outputs keeps that label.
    """
    problem = design.problem
    # Small enough to stay in any domain, and large enough to tell x from sin(x).
    sizes = np.minimum(design.linear.state_scales[: problem.n], np.abs(problem.origin.xeq) + 1)
    points = problem.origin.xeq + 1e-2 * sizes * np.random.default_rng(0).uniform(-1, 1, (3, problem.n))
    with StateSnapshot(plant), silenced(), np.errstate(all="ignore"):
        theirs = np.array([_output(plant, 0, x, problem.origin.ueq) for x in points])
        has_other_parts = _differ_in_time_or_input(signals, plant, design, points)
    outputs = np.array(plant.output_labels, object)

    labels: list[str] = []
    for ours, default, has_other_part in zip(
        at_operating_inputs(signals, problem)(points.T), defaults, has_other_parts
    ):
        if named and (label := named[len(labels)]) is not None:
            labels.append(label)
            continue
        taken = [*labels, *filter(None, named)]
        is_equal = np.isclose(theirs, ours[:, None], rtol=1e-12, atol=1e-9 * np.ptp(ours)).all(axis=0)
        if free := [label for label in outputs[is_equal & ~has_other_part] if label not in taken]:
            labels.append(default if default in free else free[0])
            continue
        # An output that is named after a state is that state's sensor, even if it is a coarse one.
        is_near = (np.abs(theirs - ours[:, None]) <= _NEAR * np.ptp(ours)).all(axis=0)
        may_share = (is_near | (default in plant.state_labels)) & ~has_other_part
        labels.append(_unused_label(default, [*outputs[~may_share], *taken]))
        is_its_sensor = is_equal | ((outputs == default) & (default in plant.state_labels))
        if mistaken := list(outputs[has_other_part & is_its_sensor]):
            warn(
                f"the plant's output {mistaken[0]} also depends on the input or on time, in a way that the controller "
                f"does not know of. So its input is labelled {labels[-1]}, and is not wired to that output. To read "
                "that output, give output_feedback its label or a function h(x, u)."
            )
    return labels


def _unused_label(label: str, taken: list[str]) -> str:
    while label in taken:
        label = f"measured_{label}"
    return label


def reference_labels(count: int, taken: list[str]) -> list[str]:
    prefix = "r"
    while any(f"{prefix}[{i}]" in taken for i in range(count)):
        prefix = "ref" if prefix == "r" else prefix + "_"
    return [f"{prefix}[{i}]" for i in range(count)]


def _differ_in_time_or_input(signals: Formula, plant: Any, design: Design, points: Array) -> Array:
    """[signal, output]: whether the two change differently with the time, or with an input that the controller sets.

    The plant's other inputs do not count, since a sensor's noise is often one of them.
    """
    problem, rng = design.problem, np.random.default_rng(0)
    ueq, controls, others = problem.origin.ueq, problem.controls, problem.other_inputs
    sizes = signal_scales(problem, design.linear)[problem.n :]
    differ = np.zeros((signals.size, plant.noutputs), bool)
    for number, probe in enumerate(_PROBES):
        x, u = points[number % len(points)], ueq.copy()
        u[others] += (number % 2) * rng.standard_normal(len(others))
        moved = u.copy()
        moved[controls] += probe * sizes * rng.standard_normal(len(controls))
        ours, theirs = signals(np.append(x, u)[: signals.nvariables]), _output(plant, 0, x, u)
        for t, inputs in (probe, u), (0, moved), (probe, moved):
            change = (signals(np.append(x, inputs)[: signals.nvariables]) - ours)[:, None]
            error = np.abs(_output(plant, t, x, inputs) - theirs - change)
            allowed = 1e-12 * np.abs(theirs) + 1e-9 * np.abs(change)
            differ |= error > allowed  # and false outside a domain
    return differ


def _output(plant: Any, t: float, x: Array, u: Array) -> Array:
    with suppress(Exception):  # A probe may be far outside the plant's domain, or beyond the end of a recorded signal.
        return np.array(plant.output(t, x.copy(), u.copy()), float).reshape(plant.noutputs)
    return np.full(plant.noutputs, np.nan)


def state_labels(problem: ControlProblem, plant: Any) -> list[str]:
    """The labels of the true plant's states."""
    system = problem.model if plant is None else plant
    return true_state_labels(system) if isinstance(system, PolynomialSystem) else list(system.state_labels)


def is_in_true_coordinates(plant: Any) -> bool:
    """Whether a `plant` was given, with signals that a controller in the true coordinates can be wired to."""
    return plant is not None and not (isinstance(plant, PolynomialSystem) and origin_of(plant).is_shifted)


def command_labels(ctrl: Controller, plant: Any) -> list[str]:
    if not is_in_true_coordinates(plant):
        return ctrl.output_labels
    return [plant.input_labels[j] for j in design_of(ctrl).problem.controls]


def tracker_for(ctrl: Controller, design: Design, plant: Any) -> Controller:
    """The controller of a design that has gained set-points or a schedule, wired to the signals of `plant`."""
    problem, tracking = design.problem, design.law.tracking
    assert tracking is not None
    measured, taken = ctrl.input_labels[: design.block.nmeasured], []
    if is_in_true_coordinates(plant):
        taken = plant.output_labels
        if design.block.reads_state:
            whole_state = Formula(Function.of(lambda x: x, problem.n))
            measured = wired_labels(whole_state, state_labels(problem, plant), design, plant)
    inputs = measured + reference_labels(tracking.ntracked, measured + taken)
    outputs = command_labels(ctrl, plant)
    for name in () if tracking.schedule is None else tracking.schedule.names:
        label = name.replace(".", "_")
        while label in inputs + outputs:
            label += "_"
        inputs.append(label)
    return controller_for(design, name=chosen_name(ctrl), inputs=inputs, outputs=outputs, states=ctrl.state_labels)
