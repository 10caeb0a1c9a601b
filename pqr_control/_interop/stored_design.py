"""A design in a file, whose law and states are parts that are each tagged with their kind.

Version 1 of the format had fixed places instead: for a series, its guard, shift and limits, and integrators.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.series import MappedSeries
from .._algebra.terms import Terms
from .._estimation.observer import Observer
from .._laws.design import Design
from .._laws.guarded import GuardedLaw
from .._laws.law import Law
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.cost import Cost
from .._problem.formula import Formula
from .._problem.linear import LinearSolution
from .._problem.low_rank import LowRankMatrix, LowRankSolution
from .._problem.plant import PolynomialSystem, dynamics_of, with_source
from .._problem.problem import ControlProblem
from .._problem.region import Region
from .._problem.savable import Savable, UnknownKindError
from .._problem.states import ControllerStates
from .._tracking.tracking import Tracking
from .archive import Archive, stored_labels
from .stored_source import source_from_formula
from .stored_system import restore_terms, store_terms, stored_degrees

# The one kind of states that version 1 holds, in a member of the same name.
_FIRST_STATES = "integrators"
# The member that marks a design by the sparse route.
_LOW_RANK = "S_root"


def store_design(design: Design, arrays: dict[str, Array]) -> dict[str, Any]:
    """Add its arrays, and return its header."""
    problem, cost = design.problem, design.problem.cost
    if design.linear.is_low_rank:
        store_terms(Terms.from_matrix(cost.Q), "Q", arrays)
    else:
        arrays["Q"] = cost.Q
    arrays.update(R=cost.R, N=cost.N, **design.linear.to_data(), map=design.value.to_z)
    store_terms(cost.extra, "extra_cost", arrays)
    _store_series(design.value.mapped, "value", arrays)
    header: dict[str, Any] = {"degree": design.degree, "variables": list(design.variables)}
    header["controls"], header["kept"] = problem.controls.tolist(), problem.kept.tolist()
    header |= {"sample_time": problem.sample_time, "gamma": problem.gamma, "discount": problem.discount}
    if design.worst is not None:
        _store_series(design.worst.direct | design.worst.mapped, "worst", arrays)
    header["own_states"] = _store_part(problem.own_states, "own_states", arrays)
    header["law"] = _store_part(design.law, "law", arrays)
    header["antiwindup"] = design.antiwindup
    for name, part in ("observer", design.observer), ("tracking", design.tracking):
        header[name] = None if part is None else _store_part(part, name, arrays)
    header["region"] = None if problem.region is None else _store_part(problem.region, "region", arrays)
    if problem.bounds is not None:
        arrays["bounds"] = problem.bounds
    return header


def restore_design(archive: Archive, model: PolynomialSystem) -> Design:
    header, is_version_1 = archive.header["controller"], archive.header["version"] == 1
    problem = _restore_problem(archive, model, is_version_1)
    linear = _restore_linear(archive, problem)
    degree = arguments.as_degree(header["degree"])
    to_z = archive.array("map", "f", None, problem.size)
    value = linear.value_series(_restore_series(archive, "value", range(3, degree + 2), 1, len(to_z)), to_z)
    variables = tuple(stored_labels(header, "variables", problem.size))

    if is_version_1:
        higher = _restore_series(archive, "law", range(2, degree + 1), problem.m, len(to_z))
        plain = Design(problem, linear, SeriesLaw(linear.feedback_series(higher, to_z)), value, degree, variables)
        return _wrap_as_in_version_1(plain, archive)

    def make_law(kind: str, data: dict[str, Any]) -> Law | Formula:
        return Formula.from_data(data) if kind == Formula.kind else Law.of_kind(kind).from_data(data, problem, linear)

    law = _restore_part(archive, header["law"], "law", make_law)
    if (law.nvariables, law.function.size) != (problem.size, problem.m):
        raise ValueError("its law does not fit its plant")
    worst, others = None, len(problem.other_inputs)
    if problem.gamma is not None:
        higher = _restore_series(archive, "worst", range(2, degree + 1), others, len(to_z))
        worst = MappedSeries({1: archive.array("worst/1", "f", others, problem.size)}, higher, to_z, others)
    design = _with_parts_around_law(Design(problem, linear, law, value, degree, variables, worst=worst), archive)
    return design if archive.header["version"] > 2 else _with_plant_of_version_2(design)


def _with_plant_of_version_2(design: Design) -> Design:
    """That format records a plant only where a part of the controller runs one."""
    plants = [part.plant for part in (design.tracking, design.observer) if part] + design.core.formulas
    if not plants:
        return design
    if design.tracking is not None and design.layer(GuardedLaw) is not None:
        design = design.guarded(max_gain=1.0)  # In that format a tracker's guard never raises the gain.
    problem = design.problem
    model = with_source(problem.model, source_from_formula(plants[0], problem.model, problem.controls))
    return replace(design, problem=replace(problem, model=model))


def _with_parts_around_law(design: Design, archive: Archive) -> Design:
    header = archive.header["controller"]
    makers: dict[str, Callable[[dict[str, Any]], Any]] = {
        Formula.kind: Formula.from_data,
        Observer.kind: lambda data: Observer.from_data(data, design.problem),
        Tracking.kind: lambda data: Tracking.from_data(data, design.problem, design.degree),
    }

    def make(kind: str, data: dict[str, Any]) -> Any:
        if kind not in makers:
            raise UnknownKindError(kind)
        return makers[kind](data)

    def restored(name: str) -> Any:
        if header[name] is None:
            return None
        if header[name]["kind"] != name:
            raise UnknownKindError(header[name]["kind"])
        return _restore_part(archive, header[name], name, make)

    if not isinstance(header["antiwindup"], bool):
        raise ValueError("antiwindup must be true or false")
    return replace(
        design, antiwindup=header["antiwindup"], observer=restored("observer"), tracking=restored("tracking")
    )


def _wrap_as_in_version_1(design: Design, archive: Archive) -> Design:
    header = archive.header["controller"]
    if header["max_gain"] is not None:
        design = design.guarded(arguments.positive_number(header["max_gain"], "max_gain"))
    if header["absolute"]:
        design = design.absolute()
    if "limits" in archive.unread:
        design = design.limited(archive.array("limits", "f", 2, design.problem.m, allow_infinite=True))
    return design


def _restore_problem(archive: Archive, model: PolynomialSystem, is_version_1: bool) -> ControlProblem:
    header = archive.header["controller"]

    def make_states(kind: str, data: dict[str, Any]) -> ControllerStates:
        return ControllerStates.of_kind(kind).from_data(data, model)

    if is_version_1:
        own_states = make_states(_FIRST_STATES, {_FIRST_STATES: archive.array(_FIRST_STATES, "f", None, None)})
        return ControlProblem.of_whole_plant(
            model, own_states, _restore_cost(archive, model, own_states, model.ninputs)
        )

    own_states = _restore_part(archive, header["own_states"], "own_states", make_states)
    controls, kept = _indices(header, "controls", model.ninputs), _indices(header, "kept", model.nstates)
    problem = ControlProblem(
        model, own_states, _restore_cost(archive, model, own_states, len(controls)), controls, kept, None
    )
    if header["gamma"] is not None:
        problem = replace(problem, gamma=arguments.positive_number(header["gamma"], "gamma"))
    if header["discount"]:
        problem = replace(problem, discount=arguments.positive_number(header["discount"], "discount"))
    if header.get("region") is not None:
        region = _restore_part(archive, header["region"], "region", partial(_make_region, problem.size))
        problem = replace(problem, region=region)
    if "bounds" in archive.unread:
        problem = replace(problem, bounds=archive.array("bounds", "f", 2, problem.size, allow_infinite=True))
    if header["sample_time"] is None:
        return problem
    if model.dt:
        raise ValueError("it has a sample_time, but its plant is discrete")
    return replace(problem, sample_time=arguments.positive_number(header["sample_time"], "sample_time"))


def _make_region(size: int, kind: str, data: dict[str, Any]) -> Region:
    return Region.of_kind(kind).from_data(data, size)


def _indices(header: dict[str, Any], key: str, limit: int) -> Array:
    indices = header[key]
    if not indices or len(set(indices)) < len(indices) or not all(type(i) is int and 0 <= i < limit for i in indices):
        raise ValueError(f"{key} must list distinct indices below {limit}")
    return np.array(indices)


def _restore_cost(archive: Archive, model: PolynomialSystem, own_states: ControllerStates, m: int) -> Cost:
    size = model.nstates + own_states.size
    if _LOW_RANK in archive.unread:
        Q = restore_terms(archive, "Q", 1, size, size).sparse_linear_part()
    else:
        Q = archive.array("Q", "f", size, size)
    R, N = archive.array("R", "f", m, m), archive.array("N", "f", size, m)
    return Cost(Q, R, N, restore_terms(archive, "extra_cost", 3, 1, size + m))


def _restore_linear(archive: Archive, problem: ControlProblem) -> LinearSolution:
    size, period = problem.size, float(problem.dt or 0)
    K, amplitudes = archive.array("K", "f", problem.m, size), archive.array("amplitudes", "f", size)
    if _LOW_RANK in archive.unread:
        S = LowRankMatrix(archive.array(_LOW_RANK, "f", None, size))
        return LowRankSolution(K, S, archive.array("E", "c", None), amplitudes, period)
    count = None if dynamics_of(problem.model).has_constraints else len(problem.seen)
    return LinearSolution(K, archive.array("S", "f", size, size), archive.array("E", "c", count), amplitudes, period)


def _store_series(series: Series, name: str, arrays: dict[str, Array]) -> None:
    for degree, part in series.items():
        arrays[f"{name}/{degree}"] = part


def _restore_series(archive: Archive, name: str, allowed: range, rows: int, nvariables: int) -> Series:
    """Any other degree stays unread, which is an error."""
    degrees = [d for d in stored_degrees(archive, name, 1) if d in allowed and nvariables]
    return {d: archive.array(f"{name}/{d}", "f", rows, count(nvariables, d)) for d in degrees}


def _store_part(part: Savable, path: str, arrays: dict[str, Array]) -> dict[str, Any]:
    stored: dict[str, Any] = {"kind": part.kind, "settings": {}, "arrays": [], "parts": {}}
    for name, value in part.to_data().items():
        if isinstance(value, Savable):
            stored["parts"][name] = _store_part(value, f"{path}/{name}", arrays)
        elif isinstance(value, np.ndarray):
            arrays[f"{path}/{name}"] = value
            stored["arrays"].append(name)
        else:
            stored["settings"][name] = value
    return stored


def _restore_part(
    archive: Archive, stored: dict[str, Any], path: str, make: Callable[[str, dict[str, Any]], Any]
) -> Any:
    data = dict(stored["settings"])
    for name in stored["arrays"]:
        data[name] = archive.any_array(f"{path}/{name}")
    for name, inner in stored["parts"].items():
        data[name] = _restore_part(archive, inner, f"{path}/{name}", make)
    return make(stored["kind"], data)
