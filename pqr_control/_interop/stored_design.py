"""A design in a file: its problem, its linear solution, its value series, and its block as a tree of parts."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.series import MappedSeries
from .._algebra.terms import Terms
from .._blocks.block import Block
from .._blocks.design import Design
from .._laws.law import Law
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.cost import Cost
from .._problem.integrators import Integrators
from .._problem.low_rank import CostToGo
from .._problem.polynomial_system import PolynomialSystem, dynamics_of
from .._problem.problem import ControlProblem
from .._problem.savable import checked_part
from .._problem.states import ControllerStates
from .._solvers.solution import LowRankSolution, LQRSolution
from .archive import Archive, stored_labels
from .earlier_formats import from_version_1, from_version_2
from .stored_parts import restore_part, store_part
from .stored_system import restore_terms, store_terms, stored_degrees

# The member that marks a design by the sparse solver.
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
    header["controls"], header["kept"] = problem.controls.tolist(), problem.design_states.tolist()
    header |= {"sample_time": problem.sample_time, "gamma": problem.gamma, "discount": problem.discount}
    if problem.rate_weight is not None:
        arrays["rate_weight"] = problem.rate_weight
    if len(problem.angles):
        header["angles"] = problem.angles.tolist()
    if design.worst is not None:
        _store_series(design.worst.direct | design.worst.mapped, "worst", arrays)
    header["own_states"] = store_part(problem.controller_states, "own_states", arrays)
    header["block"] = store_part(design.block, "block", arrays)
    header["region"] = None if problem.region is None else store_part(problem.region, "region", arrays)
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

    worst, others = None, len(problem.other_inputs)
    if problem.gamma is not None:
        higher = _restore_series(archive, "worst", range(2, degree + 1), others, len(to_z))
        worst = MappedSeries({1: archive.array("worst/1", "f", others, problem.size)}, higher, to_z, others)

    def with_law(law: Law) -> Design:
        return Design.of(problem, linear, law, value, degree, variables, worst)

    def part(stored: dict[str, Any], path: str) -> Any:
        return restore_part(archive, stored, path, model, problem, linear)

    if is_version_1:
        higher = _restore_series(archive, "law", range(2, degree + 1), problem.m, len(to_z))
        return from_version_1(archive, with_law(SeriesLaw(linear.feedback_series(higher, to_z))))
    if archive.header["version"] == 2:
        return from_version_2(archive, part, with_law)
    return Design(checked_part(part(header["block"], "block"), "block", Block), value, degree, variables, worst)


def _restore_problem(archive: Archive, model: PolynomialSystem, is_version_1: bool) -> ControlProblem:
    header = archive.header["controller"]

    if is_version_1:
        controller_states = Integrators(archive.array("integrators", "f", None, model.nstates))
        return ControlProblem.of_whole_plant(
            model, controller_states, _restore_cost(archive, model, controller_states, model.ninputs)
        )

    controller_states = restore_part(archive, header["own_states"], "own_states", model)
    controls, kept = _indices(header, "controls", model.ninputs), _indices(header, "kept", model.nstates)
    problem = ControlProblem(
        model, controller_states, _restore_cost(archive, model, controller_states, len(controls)), controls, kept, None
    )
    if header["gamma"] is not None:
        problem = replace(problem, gamma=arguments.positive_number(header["gamma"], "gamma"))
    if header["discount"]:
        problem = replace(problem, discount=arguments.positive_number(header["discount"], "discount"))
    if "rate_weight" in archive.unread:
        problem = replace(problem, rate_weight=archive.array("rate_weight", "f", problem.m, problem.m))
    if "angles" in header:
        problem = replace(problem, angles=_indices(header, "angles", model.nstates))
    if header.get("region") is not None:
        region = restore_part(archive, header["region"], "region", model, problem)
        problem = replace(problem, region=region)
    if "bounds" in archive.unread:
        problem = replace(problem, bounds=archive.array("bounds", "f", 2, problem.size, allow_infinite=True))
    if header["sample_time"] is None:
        return problem
    if model.dt:
        raise ValueError("it has a sample_time, but its plant is discrete")
    return replace(problem, sample_time=arguments.positive_number(header["sample_time"], "sample_time"))


def _indices(header: dict[str, Any], key: str, limit: int) -> Array:
    indices = header[key]
    if not indices or len(set(indices)) < len(indices) or not all(type(i) is int and 0 <= i < limit for i in indices):
        raise ValueError(f"{key} must list distinct indices below {limit}")
    return np.array(indices)


def _restore_cost(archive: Archive, model: PolynomialSystem, controller_states: ControllerStates, m: int) -> Cost:
    size = model.nstates + controller_states.size
    if _LOW_RANK in archive.unread:
        Q = restore_terms(archive, "Q", 1, size, size).sparse_linear_part()
    else:
        Q = archive.array("Q", "f", size, size)
    R, N = archive.array("R", "f", m, m), archive.array("N", "f", size, m)
    return Cost(Q, R, N, restore_terms(archive, "extra_cost", 3, 1, size + m))


def _restore_linear(archive: Archive, problem: ControlProblem) -> LQRSolution:
    size, period = problem.size, float(problem.dt or 0)
    K, state_scales = archive.array("K", "f", problem.m, size), archive.array("amplitudes", "f", size)
    if _LOW_RANK in archive.unread:
        poles = archive.array("E", "c", None)
        S = CostToGo(archive.array(_LOW_RANK, "f", None, size), problem, K, poles)
        return LowRankSolution(K, S, poles, state_scales, period)
    count = None if dynamics_of(problem.model).has_constraints else len(problem.augmented_states)
    return LQRSolution(K, archive.array("S", "f", size, size), archive.array("E", "c", count), state_scales, period)


def _store_series(series: Series, name: str, arrays: dict[str, Array]) -> None:
    for degree, part in series.items():
        arrays[f"{name}/{degree}"] = part


def _restore_series(archive: Archive, name: str, allowed: range, rows: int, nvariables: int) -> Series:
    """Any other degree stays unread, which is an error."""
    degrees = [d for d in stored_degrees(archive, name, 1) if d in allowed and nvariables]
    return {d: archive.array(f"{name}/{d}", "f", rows, count(nvariables, d)) for d in degrees}
