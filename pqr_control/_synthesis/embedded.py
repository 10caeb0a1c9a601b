"""The user's plant and outputs, as formulas that a controller can carry within itself."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._controllers.controller import Controller, design_of
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem import arguments
from .._problem.formula import Formula
from .._problem.formula_system import FormulaSystem
from .._problem.plant import Plant
from .._problem.plant_choice import chosen_plant, for_plant
from .._problem.polynomial_system import DEVIATION_PREFIX, PolynomialSystem, origin_of, source_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._problem.signals import signal_indices
from .._runtime.notices import warn
from .._tracing.user_code import VectorFunction
from .._tracing.user_function import UntraceableError, UserFunction, collected_domain_errors, points_around
from .._tracking.set_point import drift_at_operating_point


class CarriedPlant(NamedTuple):
    design: Design
    formula: Formula
    system: Any  # the nlsys to whose signals the controller is wired, with its params; None if there is only the model


def carried_plant(design: Design, given: Any, params: Any) -> CarriedPlant:
    """The plant that an observer or a tracker runs, from its arguments `plant` and `params`."""
    source, estimator = source_of(design.problem.model), design.find(OutputFeedback)
    part = design.law.tracking if estimator is None else estimator.observer
    own = None if source is None else source.plant
    # A trace from a file has no outputs of its own, so the model's labels serve.
    own_system = None if own is None or isinstance(own.system, FormulaSystem) else own.as_nlsys()
    if part is not None and given is None and not params:  # An observer and a tracker run the same plant.
        return CarriedPlant(design, part.plant, own_system)

    plant = chosen_plant(given, params, design.problem, is_absolute=True)
    formula = plant_formula(design, plant)
    if own is None and given is not None:  # The design knew only a polynomial, and has now been told of its plant.
        design = design.with_problem(for_plant(design.problem, plant))
    return CarriedPlant(design, formula, plant.as_nlsys() if given is not None or own_system else None)


def plant_formula(design: Design, plant: Plant) -> Formula:
    """From [x; u] to ẋ, or to the next x. Code that cannot be traced is called as it is, with a warning.

    The formula is in the true coordinates, and its u is what the controller sets.
    """
    problem, n = design.problem, design.problem.n
    scales, all_scales = signal_scales(problem, design.linear), np.zeros(n + len(plant.ueq))
    all_scales[np.append(np.arange(n), n + problem.controls)] = scales
    try:
        plant = plant.traced_everywhere(all_scales)
    except UntraceableError as error:
        return _by_plain_calls("plant", partial(_plain_rate, plant, problem), n, scales, error)
    if plant.may_depend_on_time:
        warn("plant depends on time; the controller runs it as it is at t = 0")

    def rate(point: Expression) -> Expression:
        offset = plant.xeq - problem.origin.xeq  # A model works in deviations.
        value = plant.express(graph.constant(0), point[:n] + offset, _all_inputs(plant, problem, point[n:]), all_scales)
        return value - offset if problem.model.dt else value

    return Formula(Function.of(rate, len(scales)))


def outputs_formula(outputs: Any, design: Design, plant: Any) -> tuple[Formula, list[int] | None]:
    """From x to the outputs; and if they are simply states, which."""
    problem, n = design.problem, design.problem.n
    if isinstance(outputs, control.InputOutputSystem):
        raise control.ControlArgument("outputs must be a list of states, a matrix or a function h(x), not a system")
    if callable(outputs):
        return _function_formula(outputs, problem.origin.xeq, design.linear.state_scales[:n]), None
    if _is_matrix(outputs):
        C = arguments.dense_matrix(
            outputs, "outputs", None, n, "with a row for each output and a column for each state"
        )
        return Formula(Function.of(lambda x: C @ x, n)), None
    states = _listed_states(outputs, state_labels(problem, plant), list(problem.origin.outputs))
    return Formula(Function.of(lambda x: x[states], n)), states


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


def warn_unless_at_equilibrium(dynamics: Formula, problem: ControlProblem, labels: list[str], consequence: str) -> None:
    """Warn if the carried plant drifts at the design's operating point, with what follows from that."""
    if (drift := drift_at_operating_point(dynamics, problem)).any():
        state = int(np.flatnonzero(drift)[0])
        warn(
            f"plant is not in equilibrium at the operating point: {labels[state]} changes by {drift[state]:.4g} "
            f"there. {consequence} Pass the plant and params of the design, or design for these."
        )


def check_sees_only_kept_states(outputs: Formula, design: Design, labels: list[str]) -> None:
    problem = design.problem
    dropped = np.setdiff1d(np.arange(problem.n), problem.design_states)
    [points] = points_around((problem.origin.xeq,), (design.linear.state_scales[: problem.n],))
    at_points = outputs(points)
    for state in dropped:
        moved = points.copy()
        moved[state] = problem.origin.xeq[state]
        if not np.allclose(outputs(moved), at_points, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"outputs depend on {labels[state]}, which state_indices leaves out of the design. "
                "Keep it in the design, or leave it out of outputs."
            )


def _plain_rate(plant: Plant, problem: ControlProblem, point: Array) -> Array:
    with collected_domain_errors(), np.errstate(all="ignore"):  # An estimate may stray outside the plant's domain.
        return plant.rate(0.0, point[: problem.n], _all_inputs(plant, problem, point[problem.n :]))


def _all_inputs(plant: Plant, problem: ControlProblem, u: Any) -> Any:
    """The plant's inputs in its own coordinates, from those that the controller sets: as a point or a formula."""
    placed = np.eye(len(plant.ueq))[:, problem.controls]
    if not np.array_equal(problem.controls, np.arange(len(plant.ueq))):
        u = placed @ u
    return u + (plant.ueq - placed @ problem.operating_input)


def _plain_outputs(outputs: UserFunction, x: Array) -> Array:
    with collected_domain_errors(), np.errstate(all="ignore"):
        return outputs(x)


def _function_formula(function: Callable[[Array], Any], xeq: Array, sizes: Array) -> Formula:
    try:
        at_equilibrium = function(xeq.copy())
    except TypeError as error:
        raise control.ControlArgument(f"outputs must be a function of the state alone, h(x): {error}") from error
    size = arguments.real_array(at_equilibrium, "the value of outputs at the operating point").size
    if not size:
        raise ValueError("outputs must give at least one value")
    outputs = UserFunction(VectorFunction(function, size), size, (xeq,))
    try:
        trace = outputs.formula((sizes,))
    except UntraceableError as error:
        return _by_plain_calls("outputs", partial(_plain_outputs, outputs), size, sizes, error)
    return Formula(Function.of(trace.express, len(xeq)))


def _by_plain_calls(name: str, calls: Callable[[Array], Array], size: int, sizes: Array, error: Exception) -> Formula:
    warn(
        f"{name} could not be traced, so the controller calls it one point at a time, which is slow, and cannot be "
        f"saved or written in C: {error}"
    )
    return Formula.of_calls(calls, size, sizes, f"{name} could not be traced: {error}")


def _is_matrix(outputs: Any) -> bool:
    if scipy.sparse.issparse(outputs) or getattr(outputs, "ndim", 0) >= 2:
        return True
    return isinstance(outputs, list | tuple) and any(np.ndim(entry) > 0 for entry in outputs)


def _listed_states(outputs: Any, labels: list[str], other_labels: list[str]) -> list[int]:
    """A state may be named as itself, or as the output that carries it."""
    if isinstance(outputs, np.ndarray):
        outputs = outputs.tolist()
    if isinstance(outputs, set | frozenset) and len(outputs) > 1:
        raise control.ControlArgument("outputs gives the order of the signals, and a set has no order; pass a list")
    items = [outputs] if isinstance(outputs, str) else outputs
    if isinstance(items, list | tuple):
        if any(isinstance(item, float) for item in items):
            raise ValueError(f"outputs lists states by index or label, not {outputs}; a matrix needs two dimensions")
        items = list(map(partial(_as_state, labels, other_labels), items))
    return signal_indices(items, labels, "outputs")


def _as_state(labels: list[str], other_labels: list[str], item: Any) -> Any:
    if not isinstance(item, str) or item in labels:
        return item
    name = item.removeprefix(DEVIATION_PREFIX)
    return other_labels.index(name) if name in other_labels and name not in labels else name
