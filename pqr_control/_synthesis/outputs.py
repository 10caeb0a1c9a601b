"""The argument `outputs` of `output_feedback` and `track`, in each of its forms."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.sparse

from .._algebra.formula import abridged
from .._blocks.design import Design
from .._expression.function import Function
from .._problem import arguments
from .._problem.angles import whole_turns
from .._problem.formula import Formula
from .._problem.outputs import (
    at_operating_inputs,
    code_formula,
    depends_on_inputs,
    has_own_outputs,
    in_rows,
    plant_outputs,
    sizes_with_all_inputs,
)
from .._problem.plant import declared_params
from .._problem.polynomial_system import DEVIATION_PREFIX
from .._problem.scales import signal_scales
from .._problem.signals import signal_indices
from .._runtime.notices import silenced
from .._tracing.state_snapshot import StateSnapshot
from .._tracing.user_code import VectorFunction
from .._tracing.user_function import points_around

_FORMS = "a function of the state alone, h(x), or of the state and the input, h(x, u)"


class Outputs(NamedTuple):
    formula: Formula  # of x, or of x and all of the plant's inputs if it depends on any
    states: list[int | None]  # for each output, the state that it was listed as
    labels: list[str | None]  # or the plant's own output


def read_outputs(given: Any, design: Design, plant: Any, state_labels: list[str]) -> Outputs:
    """`plant` is the system whose outputs may be named, or None."""
    problem, n = design.problem, design.problem.n
    if isinstance(given, control.InputOutputSystem):
        raise control.ControlArgument("outputs must be a list of signals, a matrix or a function, not a system")
    if callable(given):
        outputs = _unnamed(_function_formula(given, design))
    elif _is_matrix(given):
        C = arguments.dense_matrix(given, "outputs", None, n, "with a row for each output and a column for each state")
        outputs = _unnamed(Formula(Function.of(lambda x: C @ x, n)))
    else:
        outputs = _listed(given, design, plant, state_labels)
    scales, all_inputs = signal_scales(problem, design.linear), np.arange(problem.model.ninputs)
    if depends_on_inputs(outputs.formula, problem, scales, all_inputs).any():
        return outputs
    return outputs._replace(formula=at_operating_inputs(outputs.formula, problem))


def _unnamed(formula: Formula) -> Outputs:
    return Outputs(formula, [None] * formula.size, [None] * formula.size)


def _function_formula(function: Callable[..., Any], design: Design) -> Formula:
    problem, names = design.problem, ("x", "u") if _count_required_arguments(function) == 2 else ("x",)
    try:
        at_equilibrium = function(*[problem.origin.xeq.copy(), problem.origin.ueq.copy()][: len(names)])
    except TypeError as error:
        raise control.ControlArgument(f"outputs must be {_FORMS}: {error}") from error
    size = arguments.real_array(at_equilibrium, "the value of outputs at the operating point").size
    if not size:
        raise ValueError("outputs must give at least one value")
    code = VectorFunction(function, size, names)
    return code_formula(code, size, "outputs", problem, signal_scales(problem, design.linear))


def _count_required_arguments(function: Callable[..., Any]) -> int:
    """The positional arguments with no default. One that has a default is a setting, and never u."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return 1
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(each.kind in positional and each.default is each.empty for each in parameters)


def _is_matrix(given: Any) -> bool:
    if scipy.sparse.issparse(given) or getattr(given, "ndim", 0) >= 2:
        return True
    return isinstance(given, list | tuple) and any(np.ndim(entry) > 0 for entry in given)


def _listed(given: Any, design: Design, plant: Any, state_labels: list[str]) -> Outputs:
    """States by index or label, and the plant's own outputs by label."""
    problem, n = design.problem, design.problem.n
    own = list(plant.output_labels) if has_own_outputs(plant) else []
    items, sensors = _items(given), {}
    if isinstance(items, list | tuple):
        named_as, items = items, [_as_signal(item, design, plant, state_labels, own) for item in items]
        # A sensor that is ideal only at the design's parameters keeps its label, so that a run feels its bias.
        for label, state in zip(named_as, items):
            if isinstance(label, str) and label in own and not isinstance(state, _Own):
                sensors[state] = label if _is_ideal_only_at_own_params(label, state, design, plant) else None
        # Only here is an index beyond the states one of the plant's outputs, so the user's are checked first.
        places = [[n + own.index(each.label)] if isinstance(each, _Own) else None for each in items]
        chosen = [i for each, at in zip(items, places) for i in at or signal_indices([each], state_labels, "outputs")]
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"outputs must list distinct signals, and at least one, not {given!r}")
    else:
        chosen = signal_indices(items, state_labels, "outputs")

    formula = Formula(Function.of(lambda x: x[np.minimum(chosen, n - 1)], n))
    if rows := [row for row, signal in enumerate(chosen) if signal >= n]:
        scales = signal_scales(problem, design.linear)
        named = plant_outputs(plant, [own[chosen[row] - n] for row in rows], problem, scales)
        formula = in_rows(rows, named, formula, sizes_with_all_inputs(problem, scales))
    return Outputs(
        formula, [i if i < n else None for i in chosen], [sensors.get(i) if i < n else own[i - n] for i in chosen]
    )


class _Own(NamedTuple):
    """One of the plant's own outputs."""

    label: str


def _items(given: Any) -> Any:
    items = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(items, set | frozenset) and len(items) > 1:
        raise control.ControlArgument("outputs gives the order of the signals, and a set has no order; pass a list")
    if isinstance(items, list | tuple) and any(isinstance(item, float) for item in items):
        raise ValueError(f"outputs lists states by index or label, not {items}; a matrix needs two dimensions")
    return [items] if isinstance(items, str) else items


def _as_signal(item: Any, design: Design, plant: Any, states: list[str], own: list[str]) -> Any:
    """A label as a state's index, or as one of the plant's `own` outputs. The model's outputs name its states too."""
    if not isinstance(item, str):
        return item
    name, of_model = item.removeprefix(DEVIATION_PREFIX), list(design.problem.origin.outputs)
    known = [(item, states), (name, states), (name, of_model)]
    state = next((labels.index(label) for label, labels in known if label in labels), None)
    if item in own and state is None:
        return _Own(item)
    if item in own and state is not None and not _stands_for_state(item, state, design, plant):
        raise ValueError(
            f"outputs holds {item!r}, which is ambiguous: it labels state {state} and also an output of the plant that "
            f"is another signal. Give the index {state} for the state, or rename the output."
        )
    if state is None:
        others = f", one of the plant's outputs {abridged(own)}" if own else ""
        hint = (
            ""
            if plant is not None
            else ". To name the outputs of a plant that ctrl was not designed for, pass it as plant="
        )
        raise ValueError(
            f"outputs holds {item!r}; expected one of the states {abridged(states)}{others}, or an index below "
            f"{len(states)}{hint}"
        )
    return state


def _is_ideal_only_at_own_params(label: str, state: int, design: Design, plant: Any) -> bool:
    """Whether the plant's output equals that state, and stops doing so when one of its parameters changes."""
    problem, row = design.problem, plant.output_labels.index(label)
    x = problem.origin.xeq + 1e-2 * signal_scales(problem, design.linear)[: problem.n]

    def is_ideal(params: dict[str, float]) -> bool:
        error = np.ravel(plant.output(0, x.copy(), problem.origin.ueq.copy(), params))[[row]] - x[state]
        error = error - whole_turns(error, problem.periods[[state]])
        return bool(abs(error[0]) <= 1e-12 * (abs(x[state]) + problem.periods[state]))

    with StateSnapshot(plant), silenced(), np.errstate(all="ignore"):
        if not is_ideal({}):
            return False
        for name, value in declared_params(plant).items():
            with suppress(Exception):  # Not every parameter can take any value.
                if isinstance(value, Real) and not is_ideal({name: 1.01 * float(value) or 1.0}):
                    return True
    return False


def _stands_for_state(label: str, state: int, design: Design, plant: Any) -> bool:
    """Whether the plant's output is that state near the operating point, or a coarse or a noisy reading of it."""
    problem, scales = design.problem, signal_scales(design.problem, design.linear)
    # Further out, a sensor may wrap or saturate.
    moves = 1e-2 * scales[: problem.n, None] * np.random.default_rng(0).uniform(-1, 1, (problem.n, 15))
    points = np.append(problem.origin.xeq, problem.origin.ueq)[:, None] + np.pad(
        moves, [(0, problem.model.ninputs), (0, 0)]
    )
    with StateSnapshot(plant), silenced(), np.errstate(all="ignore"):
        output = plant_outputs(plant, [label], problem, scales)
        values = output(points)
        if not np.array_equal(output(points), values, equal_nan=True):
            return True
        if depends_on_inputs(output, problem, scales, problem.controls).any():
            return False
        errors = values - points[state]
        errors = errors - whole_turns(errors, problem.periods[[state]])
        is_equal = not (np.abs(errors) > 1e-12 * (np.abs(points[state]) + problem.periods[state])).any()
        is_coarse = np.median(np.abs(np.nan_to_num(output.jacobian(points)[0][: problem.n])).max(axis=0)) == 0
    return is_equal or bool(is_coarse)


def check_sees_only_kept_states(outputs: Formula, design: Design, labels: list[str]) -> None:
    problem = design.problem
    dropped = np.setdiff1d(np.arange(problem.n), problem.design_states)
    [points] = points_around((problem.origin.xeq,), (design.linear.state_scales[: problem.n],))
    if outputs.nvariables > problem.n:  # An input may multiply a state, so it is moved too.
        sizes = sizes_with_all_inputs(problem, signal_scales(problem, design.linear))
        [points] = points_around((np.append(problem.origin.xeq, problem.origin.ueq),), (sizes,))
    at_points = outputs(points)
    for state in dropped:
        moved = points.copy()
        moved[state] = problem.origin.xeq[state]
        if not np.allclose(outputs(moved), at_points, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"outputs depend on {labels[state]}, which state_indices leaves out of the design. "
                "Keep it in the design, or leave it out of outputs."
            )
