"""The user's plant and outputs, as formulas that a controller can carry within itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._controllers.controller import Controller, design_of
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.design import Design
from .._problem import arguments
from .._problem.formula import Formula
from .._problem.plant import DEVIATION_PREFIX, PolynomialSystem, origin_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.signals import signal_indices
from .._problem.tracing import UntraceableError, kept_state, trace_function, trace_system
from .._runtime.notices import silenced, warn
from .._simulation.plants import CalledPlant, SimulatedPlant, collected_complaints, simulated_plant
from .._simulation.traced import Points, TracedPlant, is_within_rounding
from .._tracking.set_point import point_sizes

# Where the controller will be used is not known, so a trace is checked at all these multiples of the sizes.
_CHECKED_SPANS = np.repeat(np.geomspace(1e-3, 1e2, 6), 16)
_UNEXPLORED = "it has branches that could not be followed, as an inner solver does"


@dataclass(frozen=True)
class TruePlant:
    """A plant as a function of [x; u] in the true coordinates, where u is what the controller sets."""

    simulated: SimulatedPlant
    problem: ControlProblem

    def __call__(self, point: Array) -> Array:
        n = self.problem.n
        with collected_complaints(), np.errstate(all="ignore"):  # An estimate may stray outside the plant's domain.
            return self.simulated.rate(0.0, point[:n], self.all_inputs(point[n:]))

    def express(self, point: Expression) -> Expression:
        problem, plant = self.problem, self.simulated
        offset = plant.xeq - problem.origin.xeq  # A model works in deviations.
        rate = plant.express(graph.constant(0), point[: problem.n] + offset, self.all_inputs(point[problem.n :]))
        return rate - offset if problem.model.dt else rate

    def all_inputs(self, u: Any) -> Any:
        """From a point, a formula, or the columns of a batch."""
        problem, at_rest = self.problem, self.simulated.ueq
        placed = np.eye(len(at_rest))[:, problem.controls]
        offset = at_rest - placed @ problem.rest_input
        if not np.array_equal(problem.controls, np.arange(len(at_rest))):
            u = placed @ u
        return u + (offset[:, None] if isinstance(u, np.ndarray) and u.ndim == 2 else offset)


def plant_formula(design: Design, plant: Any, params: Any) -> Formula:
    """From [x; u] to ẋ, or to the next x. Code that cannot be traced is called as it is, with a warning."""
    problem = design.problem
    true_plant = TruePlant(simulated_plant(plant, params, problem.model), problem)
    sizes = point_sizes(problem, design.linear)
    if isinstance(true_plant.simulated, CalledPlant):
        true_plant(problem.rest_point)  # If the plant is simply broken, its own error says most.
        try:
            true_plant = TruePlant(_traced(true_plant.simulated, true_plant, sizes), problem)
        except UntraceableError as error:
            return _by_plain_calls("plant", true_plant, problem.n, sizes, error)
    return Formula(Function.of(true_plant.express, len(sizes)))


def outputs_formula(outputs: Any, design: Design, plant: Any) -> tuple[Formula, list[int] | None]:
    """From x to the outputs; and if they are simply states, which."""
    problem, n = design.problem, design.problem.n
    if isinstance(outputs, control.InputOutputSystem):
        raise control.ControlArgument("outputs must be a list of states, a matrix or a function h(x), not a system")
    if callable(outputs):
        return _function_formula(outputs, problem.origin.xeq, design.linear.amplitudes[:n]), None
    if _is_matrix(outputs):
        C = arguments.dense_matrix(
            outputs, "outputs", None, n, "with a row for each output and a column for each state"
        )
        return Formula(Function.of(lambda x: C @ x, n)), None
    states = _listed_states(outputs, state_labels(problem, plant), list(problem.origin.outputs))
    return Formula(Function.of(lambda x: x[states], n)), states


def state_labels(problem: ControlProblem, plant: Any) -> list[str]:
    """Those of the true plant."""
    system = problem.model if plant is None else plant
    return true_state_labels(system) if isinstance(system, PolynomialSystem) else list(system.state_labels)


def is_in_true_coordinates(plant: Any) -> bool:
    """Whether a `plant` was given, with signals that a controller in the true coordinates can be wired to."""
    return plant is not None and not (isinstance(plant, PolynomialSystem) and origin_of(plant).is_shifted)


def command_labels(ctrl: Controller, plant: Any) -> list[str]:
    if not is_in_true_coordinates(plant):
        return ctrl.output_labels
    return [plant.input_labels[j] for j in design_of(ctrl).problem.controls]


def wired_labels(signals: Formula, defaults: list[str], design: Design, plant: Any, params: Any) -> list[str]:
    """Each signal takes the label of the plant's output that equals it, if there is one."""
    if not is_in_true_coordinates(plant):
        return defaults
    problem = design.problem
    # Small enough to stay in any domain, and large enough to tell x from sin(x).
    sizes = np.minimum(design.linear.amplitudes[: problem.n], np.abs(problem.origin.xeq) + 1)
    points = problem.origin.xeq + 1e-2 * sizes * np.random.default_rng(0).uniform(-1, 1, (3, problem.n))
    try:
        with kept_state(plant, params), silenced(), np.errstate(all="ignore"):
            theirs = np.array([np.ravel(plant.output(0, x.copy(), problem.origin.ueq.copy(), params)) for x in points])
    except (ArithmeticError, ValueError):
        return defaults
    labels: list[str] = []
    for ours in signals(points.T):
        is_equal = np.isclose(theirs, ours[:, None], rtol=1e-12, atol=1e-9 * np.ptp(ours)).all(axis=0)
        free = [label for label, equal in zip(plant.output_labels, is_equal) if equal and label not in labels]
        labels.append(free[0] if free else defaults[len(labels)])
    return labels if len(set(labels)) == len(labels) else defaults


def check_sees_only_kept_states(outputs: Formula, design: Design, labels: list[str]) -> None:
    problem = design.problem
    dropped = np.setdiff1d(np.arange(problem.n), problem.kept)
    points = _points_around(problem.origin.xeq, design.linear.amplitudes[: problem.n])
    at_points = outputs(points)
    for state in dropped:
        moved = points.copy()
        moved[state] = problem.origin.xeq[state]
        if not np.allclose(outputs(moved), at_points, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"outputs depend on {labels[state]}, which state_indices leaves out of the design. "
                "Keep it in the design, or leave it out of outputs."
            )


def _traced(plant: CalledPlant, true_plant: TruePlant, sizes: Array) -> TracedPlant:
    trace = trace_system(plant.system, plant.params, np.concatenate([plant.xeq, plant.ueq]))
    if not trace.is_complete:
        raise UntraceableError(_UNEXPLORED)
    traced, n = TracedPlant(plant, trace), len(plant.xeq)
    points = _points_around(true_plant.problem.rest_point, sizes)
    traced.check(Points(np.zeros((1, points.shape[1])), points[:n], true_plant.all_inputs(points[n:])))
    if trace.depends_on(0):
        warn("plant depends on time; the controller runs it as it is at t = 0")
    return traced


@dataclass(frozen=True)
class _PlainOutputs:
    """The user's h(x), which is NaN outside its domain."""

    function: Callable[[Array], Any]
    size: int

    def __call__(self, x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.array(self.function(x.copy()), float).reshape(self.size)
        except (ArithmeticError, ValueError):
            return np.full(self.size, np.nan)


def _function_formula(function: Callable[[Array], Any], xeq: Array, sizes: Array) -> Formula:
    try:
        at_rest = function(xeq.copy())
    except TypeError as error:
        raise control.ControlArgument(f"outputs must be a function of the state alone, h(x): {error}") from error
    size = arguments.real_array(at_rest, "the value of outputs at the operating point").size
    if not size:
        raise ValueError("outputs must give at least one value")
    plain = _PlainOutputs(function, size)
    try:
        trace = trace_function(function, xeq, size)
        if not trace.is_complete:
            raise UntraceableError(_UNEXPLORED)
        for x in _points_around(xeq, sizes).T:
            traced = trace(x)
            if np.isfinite(traced).all() and not is_within_rounding(trace, (x,), traced, plain(x), sizes):
                raise UntraceableError("its trace differs from a plain call. It may be random, or keep state")
    except UntraceableError as error:
        return _by_plain_calls("outputs", plain, size, sizes, error)
    return Formula(Function.of(trace.express, len(xeq)))


def _by_plain_calls(name: str, calls: Callable[[Array], Array], size: int, sizes: Array, error: Exception) -> Formula:
    warn(
        f"{name} could not be traced, so the controller calls it one point at a time, which is slow, and cannot be "
        f"saved or written in C: {error}"
    )
    return Formula.of_calls(calls, size, sizes, f"{name} could not be traced: {error}")


def _points_around(centre: Array, sizes: Array) -> Array:
    offsets = np.random.default_rng(0).standard_normal((len(centre), len(_CHECKED_SPANS)))
    return centre[:, None] + sizes[:, None] * offsets * _CHECKED_SPANS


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
