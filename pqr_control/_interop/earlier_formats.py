"""Migrations of the controllers in files of formats 1 and 2, which had a fixed place for each feature."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._estimation.observer import Observer
from .._laws.law import Law, checked_law
from .._problem import arguments
from .._problem.formula import Formula
from .._problem.polynomial_system import with_source
from .._problem.savable import checked_flag, checked_part
from .._tracking.tracking import Tracking
from .archive import Archive
from .stored_source import source_from_formula


def from_version_1(archive: Archive, design: Design) -> Design:
    """The design of the bare series, with the guard, the coordinates and the limits that the file has."""
    header = archive.header["controller"]
    if header["max_gain"] is not None:
        design = design.guarded(arguments.positive_number(header["max_gain"], "max_gain"))
    if header["absolute"]:
        design = design.absolute()
    return design.limited(_limits(archive, "limits", design), antiwindup=False)


def from_version_2(
    archive: Archive, restore: Callable[[dict[str, Any], str], Any], design_with: Callable[[Law], Design]
) -> Design:
    """The design in the file. `restore` gives the part with a header and a path."""
    header = archive.header["controller"]

    # Limits and the shift to the plant's coordinates were stored as laws around the law itself.
    stored, path, around = header["law"], "law", list[str]()
    for kind in "limited", "shifted":
        if stored["kind"] == kind:
            stored, path, around = stored["parts"]["inner"], f"{path}/inner", [*around, kind]
    design = design_with(restore(stored, path))
    checked_law(design.law, design.problem)
    if "shifted" in around:
        design = design.absolute()
    if "limited" in around:
        archive.array("law/at_rest", "f", design.problem.m)  # It follows from the coordinates.
        antiwindup = checked_flag(header["antiwindup"], "antiwindup")
        design = design.limited(_limits(archive, "law/limits", design), antiwindup)

    plants = [part for part in design.law.parts() if isinstance(part, Formula)]  # that of an SDRE law
    if header["observer"] is not None:
        observer = checked_part(restore(header["observer"], "observer"), "observer", Observer)
        design = design.wrapped(OutputFeedback, observer)
        plants.append(observer.plant)
    if header["tracking"] is not None:
        tracking = checked_part(restore(header["tracking"], "tracking"), "tracking", Tracking)
        # In that format a tracker's guard never raises the gain.
        design = (design.guarded(max_gain=1.0) if design.is_guarded else design).tracked(tracking)
        plants.append(tracking.plant)
    return _with_plant(design, plants[-1]) if plants else design


def _limits(archive: Archive, name: str, design: Design) -> Array | None:
    return archive.array(name, "f", 2, design.problem.m, allow_infinite=True) if name in archive.unread else None


def _with_plant(design: Design, plant: Formula) -> Design:
    """Format 2 records a plant only where a part of the controller runs one."""
    problem = design.problem
    model = with_source(problem.model, source_from_formula(plant, problem.model, problem.controls))
    return design.with_problem(replace(problem, model=model))
