"""What can be proved. Anything that is not listed here is refused by name, whenever it was added to the package."""

import dataclasses
from typing import Any

import numpy as np

from .._blocks.design import Design
from .._expression.function import Function
from .._laws.series import SeriesLaw
from .._problem.integrators import Integrators, OutputIntegrators
from .._problem.true_plant import Plant
from .._tracing.user_function import Points, UntraceableError
from . import basis
from .formulas import why_not_enclosable

_DESIGN_FIELDS = {"block", "value", "degree", "variables"}
_PROBLEM_FIELDS = {"model", "own_states", "cost", "controls", "kept", "region", "bounds"}
# What to call the fields that are known to be beyond a proof. Any other goes by its own name.
_FEATURES = {"sample_time": "sample_time=, whose step is an integral and not a formula"}
_OTHER_LAWS = {
    "guarded": ". Pass ctrl.unguarded, and use that controller",
    "refined": ". Pass the series that it was refined from, and use that controller",
}

MOST_STATES, MOST_DEGREE = 24, 15
# The entries of the matrix that moves v to the centre of a box.
_MOST_SHIFT_ENTRIES = 250_000


def refusal(what: str) -> ValueError:
    return ValueError(f"certify cannot prove anything about {what}. For a sampled region, use level_set or basin.")


def check_design(design: Design) -> None:
    design.require_state_feedback("certify")
    design.require_ordinary("certify")
    design.require_plain_cost("certify")  # With gamma or discount, v need not fall.
    _check_fields(design, _DESIGN_FIELDS)
    _check_fields(design.problem, _PROBLEM_FIELDS)
    if type(design.problem.own_states) not in (Integrators, OutputIntegrators):
        raise refusal(f"a controller whose states are {design.problem.own_states.noun}")

    law = design.law
    if len(design.as_designed().wrappers) < len(design.wrappers):
        raise refusal("a controller that reshapes its command")
    if type(law) is not SeriesLaw:
        raise refusal(f"the {law.kind} law{_OTHER_LAWS.get(law.kind, '')}")
    _check_size(design)


def provable_plant(plant: Plant) -> Plant:
    """A polynomial plant as it is, or the user's function as a trace, which is yet to be checked over the set."""
    # If the plant is simply broken, its own error says more than ours would.
    plant.rate(0, plant.xeq, plant.ueq)
    try:
        plant = plant.traced((np.zeros((1, 1)), plant.xeq[:, None], plant.ueq[:, None]), most_gaps=1)
    except UntraceableError as error:
        raise refusal(f"a plant that cannot be traced: {error}") from None
    if plant.trace is None:
        return plant
    if plant.trace.depends_on(0):
        raise refusal("a plant that depends on time")
    check_operations(plant.trace, "a plant")
    return plant


def check_operations(function: Function, owner: str) -> None:
    """Refuse a formula with an operation that has no enclosure."""
    if obstacle := why_not_enclosable(function):
        raise refusal(f"{owner} that uses {obstacle}")


def check_trace(plant: Plant, points: Points) -> None:
    try:
        plant.verify(points, most_gaps=1)
    except UntraceableError as error:
        raise refusal(f"a plant that cannot be traced: {error}") from None


def _check_fields(record: Any, known: set[str]) -> None:
    """Every field that is not known must be unused."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        is_unused = value is None or (isinstance(value, int | float) and not value)
        if field.name not in known and not is_unused:
            raise refusal(f"a design with {_FEATURES.get(field.name, field.name)}")


def _check_size(design: Design) -> None:
    states = len(design.problem.seen)
    if (
        design.problem.size > MOST_STATES
        or design.degree > MOST_DEGREE
        or basis.length(2 * states, design.degree + 1) > _MOST_SHIFT_ENTRIES
    ):
        raise refusal(f"a design as large as {design.problem.size} states at degree {design.degree}")
