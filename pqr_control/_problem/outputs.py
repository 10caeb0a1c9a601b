"""Output functions as formulas: the user's h, and the plant's own outputs.

Each is in the true plant's coordinates. Its argument is x, or [x; u] with all of the plant's inputs in their order.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.notices import warn
from .._tracing.user_code import Code
from .._tracing.user_function import UntraceableError, UserFunction, collected_domain_errors
from .formula import Formula
from .problem import ControlProblem
from .system_update import SystemOutput

# A formula is probed for feedthrough with the inputs moved by these multiples of their sizes.
_PROBES = np.repeat(np.geomspace(1e-6, 1e6, 25), 4)


def has_own_outputs(system: Any) -> bool:
    """Whether a system has an output function, as against giving its state."""
    return isinstance(system, control.StateSpace) or getattr(system, "outfcn", None) is not None


def plant_outputs(
    system: Any, labels: Sequence[str], problem: ControlProblem, scales: Array, variables: Mapping[str, float] = {}
) -> Formula:
    """From [x; u] to the system's outputs with these labels, at t = 0. `scales` are those of `signal_scales`.

    The parameters in `variables`, which gives a typical value of each, follow u.
    """
    rows = [system.output_labels.index(label) for label in labels]
    if isinstance(system, control.StateSpace):
        matrix = np.hstack([system.C, system.D])[rows]
        return Formula(Function.of(lambda point: matrix @ point, matrix.shape[1]))
    code = SystemOutput(system, None, rows, variables=tuple(variables))
    return code_formula(code, len(rows), "outputs", problem, scales, list(variables.values()))


def code_formula(
    code: Code, size: int, name: str, problem: ControlProblem, scales: Array, variables: Sequence[float] = ()
) -> Formula:
    """The formula of code whose arguments are among t, x and u. If it cannot be traced, the formula calls it.

    `variables` are typical values of any parameters that follow the inputs in u.
    """
    n, names = problem.n, code.argument_names
    of_states, of_inputs = np.split(sizes_with_all_inputs(problem, scales), [n])
    nominal = {"t": np.zeros(1), "x": problem.origin.xeq, "u": np.append(problem.origin.ueq, variables)}
    of_inputs = np.append(of_inputs, variable_sizes(variables))
    spreads = {"t": np.zeros(1), "x": of_states, "u": of_inputs}
    function = UserFunction(code, size, tuple(nominal[each] for each in names))
    sizes = np.append(of_states, of_inputs) if "u" in names else of_states
    try:
        with collected_domain_errors():
            trace = function.formula(tuple(spreads[each] for each in names))
    except UntraceableError as error:
        return Formula.of_calls(partial(_plain_call, function, n), size, sizes, f"{name} could not be traced: {error}")
    if "t" in names and trace.depends_on(0) and _changes_with_time(function, trace):
        warn(f"{name} depend on time; the controller and the analyses take them as they are at t = 0")

    def formula(point: Expression) -> Expression:
        arguments = {"t": graph.constant(0), "x": point[:n], "u": point[n:]}
        return trace.express(*(arguments[each] for each in names))

    return Formula(Function.of(formula, len(sizes)))


def depends_on_inputs(formula: Formula, problem: ControlProblem, scales: Array, inputs: Array) -> Array:
    """For each output, whether it changes with one of these inputs of the plant."""
    if formula.nvariables == problem.n:
        return np.zeros(formula.size, bool)
    centre, sizes = np.append(problem.origin.xeq, problem.origin.ueq), sizes_with_all_inputs(problem, scales)
    return depend_on(formula, centre, sizes, problem.n + inputs)


def depend_on(formula: Formula, centre: Array, sizes: Array, inputs: Array) -> Array:
    """For each output, whether it changes with these entries of the argument, which has `sizes` about `centre`."""
    rng = np.random.default_rng(0)
    # The states move by several amounts too, since an input may be multiplied by one.
    spans = np.resize([1e-3, 1e-2, 1e-1, 1], len(_PROBES))
    points = centre[:, None] + sizes[:, None] * spans * rng.standard_normal((len(centre), len(_PROBES)))
    moved = points.copy()
    moved[inputs] += sizes[inputs, None] * _PROBES * rng.standard_normal((len(inputs), len(_PROBES)))
    with np.errstate(invalid="ignore"):
        before = formula(points)
        return (np.abs(formula(moved) - before) > 1e-12 * np.abs(before)).any(axis=1)  # and false outside its domain


def depend_on_variables(formula: Formula, centre: Array, sizes: Array, first: int) -> Array:
    """For each output, whether it changes with any parameter. Those start at the entry `first` of the argument."""
    # A parameter's value is no guide to its size if it is a bias, whose median is a rounding error away from zero.
    variables = np.arange(first, len(centre))
    in_units_of_one = np.append(sizes[:first], np.full(len(variables), 1e-3))
    return depend_on(formula, centre, sizes, variables) | depend_on(formula, centre, in_units_of_one, variables)


def variable_sizes(values: Any) -> Array:
    """Small changes of parameters that have these values."""
    return 1e-3 * np.where(np.equal(values, 0), 1, np.abs(values))


def at_operating_inputs(formula: Formula, problem: ControlProblem) -> Formula:
    """The function of x alone that it is while every input has its operating value."""
    return formula if formula.nvariables == problem.n else formula.with_last(problem.origin.ueq)


def with_all_inputs(point: Expression, problem: ControlProblem) -> Expression:
    """[x; u] with the inputs that the controller does not set put in, at their operating values."""
    n, others = problem.n, problem.other_inputs
    order = np.argsort(np.concatenate([np.arange(n), n + problem.controls, n + others]))
    return graph.concatenate([point, problem.origin.ueq[others]])[order]


def in_rows(rows: Sequence[int], part: Formula, rest: Formula, sizes: Array) -> Formula:
    """The outputs of `rest`, with those of `part` in place of these rows. `part` takes [x; u], of these `sizes`."""
    places = np.arange(rest.size)
    places[list(rows)] = rest.size + np.arange(len(rows))

    def formula(point: Expression) -> Expression:
        return graph.concatenate([rest.express(point[: rest.nvariables]), part.express(point[: part.nvariables])])[
            places
        ]

    return Formula.built_on([part, rest], formula, sizes)


def sizes_with_all_inputs(problem: ControlProblem, scales: Array) -> Array:
    """Typical sizes of x and of all the plant's inputs, from those of x and of the inputs that the controller sets."""
    sizes = np.append(scales[: problem.n], 0.1 * np.abs(problem.origin.ueq) + 1)
    sizes[problem.n + problem.controls] = scales[problem.n :]
    return sizes


def _changes_with_time(function: UserFunction, trace: Function) -> bool:
    """Whether code of (t, x, u) does so near its operating point. A trace may carry a t that it does not use."""
    rng, times = np.random.default_rng(0), np.unique(_PROBES)[None]
    x, u = (
        each[:, None] + 1e-2 * (np.abs(each[:, None]) + 1) * rng.random((len(each), 1)) for each in function.nominal[1:]
    )
    with np.errstate(invalid="ignore"):
        return bool((np.abs(trace(times, x, u) - trace(0 * times, x, u)) > 0).any())


def _plain_call(function: UserFunction, n: int, point: Array) -> Array:
    arguments = {"t": np.zeros(1), "x": point[:n], "u": point[n:]}
    with collected_domain_errors(), np.errstate(all="ignore"):  # An estimate may stray outside the domain.
        return function(*(arguments[name] for name in function.code.argument_names))
