"""The loops that can be proved: those that are one formula, all of whose operations have enclosures."""

from dataclasses import replace

import numpy as np

from .._blocks.design import Design
from .._expression.function import Function
from .._problem.plant import Plant
from .._tracing.user_function import Points, UntraceableError
from . import basis
from .formulas import why_not_enclosable

MOST_STATES, MOST_DEGREE = 24, 15
# The entries of the matrix that moves v to the centre of a box.
_MOST_SHIFT_ENTRIES = 250_000


def refusal(what: str) -> ValueError:
    return ValueError(f"certify cannot prove anything about {what}. For a sampled region, use level_set or basin.")


def check_size(design: Design) -> None:
    size = design.problem.n + design.block.nstates
    tested_states = len(design.problem.design_states) + design.block.nstates
    is_too_large = size > MOST_STATES or design.degree > MOST_DEGREE
    if is_too_large or basis.length(2 * tested_states, design.degree + 1) > _MOST_SHIFT_ENTRIES:
        raise refusal(f"a design as large as {size} states at degree {design.degree}")


def provable_plant(plant: Plant) -> Plant:
    """A polynomial plant as it is, or the user's function as a trace, which is yet to be checked over the set."""
    # If the plant is simply broken, its own error says more than ours would.
    plant.rate(0, plant.xeq, plant.ueq)
    try:
        plant = plant.traced((np.zeros((1, 1)), plant.xeq[:, None], plant.ueq[:, None]), most_gaps=1)
    except UntraceableError as error:
        raise refusal(f"a plant that cannot be traced: {error}") from None
    if plant.trace is None:
        return replace(plant, solves_mass=True)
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
