"""The features that do not combine, and why. The calls refuse by this table, and the manual prints it."""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple


class Trait(Enum):
    """A property of a problem or of a controller. The value is the manual's name for what brings it about."""

    DISCRETE = "a discrete plant"
    ALGEBRAIC = "a singular mass matrix"
    INVARIANTS = "`invariants=`"
    LOW_RANK = "the sparse route"
    LEAVES_OUT_STATES = "`state_indices=`"
    HELD = "`pqr(sample_time=)`"
    GAME = "`gamma=`"
    DISCOUNTED = "`discount=`"
    WEIGHS_RATE = "`rate_weight=`"
    REDUCED = "`reduce=`"
    IMPLICIT_LAW = "`sdre`"
    FITTED_LAW = "`refine`"
    GUARDED = "`guard`"
    ESTIMATES_STATE = "`output_feedback`"
    MOVING_SET_POINT = "`exosystem=`"
    SCHEDULED = "`schedule`"
    TIMED = "`horizon=` or `follow`"


class Refusal(NamedTuple):
    refused: tuple[str, ...]  # calls, or arguments that end in "="
    traits: tuple[Trait, ...]
    reason: str


_CONSTRAINED = Trait.ALGEBRAIC, Trait.INVARIANTS
_NOT_PLAIN = Trait.GAME, Trait.DISCOUNTED

REFUSALS = (
    Refusal(("pqr(sample_time=)", "sample_time="), (Trait.DISCRETE,), "It already runs at its `dt`."),
    Refusal(
        ("gamma=", "discount="),
        (Trait.HELD, *_CONSTRAINED),
        "Design in continuous time and in the free states, and pass `sample_time` to the analyses.",
    ),
    Refusal(
        ("dt=", "invariants=", "state_indices=", "closed_loop"),
        (Trait.ALGEBRAIC,),
        "Eliminate the algebraic equations first. For a sampled loop, design with `sample_time`. To simulate, "
        "use `closed_loop_response`.",
    ),
    Refusal(
        ("params=",),
        (Trait.ALGEBRAIC,),
        "Such a plant is a polynomial, whose coefficients are fixed. Eliminate the algebraic equations first.",
    ),
    Refusal(
        ("rate_weight=",),
        (Trait.ALGEBRAIC, Trait.GAME),
        "Write the input into the plant as a state, with its rate as the new input.",
    ),
    Refusal(("state_indices=",), (Trait.INVARIANTS,), "Leave those states out of the plant."),
    Refusal(
        ('method="sparse"',),
        (Trait.DISCRETE, Trait.INVARIANTS, Trait.LEAVES_OUT_STATES, Trait.HELD, *_NOT_PLAIN, Trait.WEIGHS_RATE),
        "The sparse route solves only the plain, continuous Riccati equation. Design without that, and pass "
        '`sample_time` to the analyses; or take `method="slycot"`, whose work grows as the cube of the states.',
    ),
    Refusal(
        ("sdre", "refine", "optimal_response", "level_set", "certify", "terminal_cost"),
        _CONSTRAINED,
        "It needs states that are free to move in every direction. Write the plant in its free states alone.",
    ),
    Refusal(
        ("output_feedback", "track", "schedule"),
        (Trait.ALGEBRAIC,),
        "The controller runs the plant, which must be a formula. Eliminate the algebraic equations first.",
    ),
    Refusal(
        ("refine", "optimal_response", "output_feedback", "track", "schedule", "level_set", "certify", "terminal_cost"),
        (Trait.LOW_RANK,),
        "It needs S in full, and that route has no dense S.",
    ),
    Refusal(
        ("refine", "optimal_response", "track", "schedule", "certify"),
        _NOT_PLAIN,
        "It rests on the plain cost, whose cost to go falls along every optimal run.",
    ),
    Refusal(
        ("refine", "track", "schedule", "certify"),
        (Trait.IMPLICIT_LAW,),
        "That law is no series, and solves an equation at each call. Pass the controller that `pqr` gives.",
    ),
    Refusal(
        ("refine", "level_set", "hjb_residual", "certify"),
        (Trait.ESTIMATES_STATE,),
        "It is for feedback of the whole state, so pass the controller that went into that. `basin` takes either, and "
        "its `failure_bound` bounds the chance of a failure.",
    ),
    Refusal(
        ("refine",),
        (Trait.MOVING_SET_POINT,),
        "Its best paths end at an equilibrium. Track with no exosystem, or pass `ctrl.at(r)`.",
    ),
    Refusal(
        ("guard",),
        (Trait.FITTED_LAW,),
        "It would undo the correction, and a refined law falls back on a guard by itself.",
    ),
    Refusal(
        ("track",),
        (Trait.FITTED_LAW,),
        "That law was fitted about one equilibrium. Track first and refine after: "
        "`refine(track(ctrl, outputs), timepts, box=…, setpoints=(low, high))`, with the `ctrl` that was refined.",
    ),
    Refusal(
        ("track", "schedule"),
        (Trait.REDUCED,),
        "It solves the series again, in all of the states. Pass the whole series that `pqr` gives.",
    ),
    Refusal(
        ("schedule",),
        (Trait.FITTED_LAW,),
        "That law was fitted for one value of each parameter. Schedule first, and refine after.",
    ),
    Refusal(
        ("horizon=", "follow"),
        (Trait.ALGEBRAIC, Trait.LOW_RANK, Trait.REDUCED, *_NOT_PLAIN),
        "The series is solved backwards in time in all of the states, and for the plain cost.",
    ),
    Refusal(
        ("follow",),
        (Trait.IMPLICIT_LAW, Trait.FITTED_LAW, Trait.SCHEDULED, Trait.TIMED),
        "It solves the series again along the path. Pass the controller that `pqr` gives for an infinite horizon.",
    ),
    Refusal(
        ("follow",),
        (Trait.WEIGHS_RATE,),
        "The input must keep moving to follow the path. Use `limit(rate=)` alone.",
    ),
    Refusal(
        ("refine", "optimal_response", "track", "schedule", "level_set", "hjb_residual", "certify", "terminal_cost"),
        (Trait.TIMED,),
        "It is for a law that does not change with time. Pass the one for an infinite horizon, or use `basin`.",
    ),
    Refusal(("schedule",), (Trait.SCHEDULED,), "Name all of the parameters in one call."),
    Refusal(("schedule",), (Trait.MOVING_SET_POINT,), "A schedule is for set-points that stand still."),
    Refusal(("exosystem=",), (Trait.SCHEDULED,), "Track with `ctrl.at(…)`, or with no exosystem."),
    Refusal(
        ("exosystem=",),
        (Trait.HELD,),
        "No held input follows r exactly. Design without `sample_time`, and give it to `to_c`.",
    ),
    Refusal(
        ("exosystem=",),
        (Trait.WEIGHS_RATE,),
        "The input must keep moving to follow r, so its rate would cost for ever. Use `limit(rate=)` alone.",
    ),
)


def why_refused(asked: str, traits: Collection[Trait]) -> str | None:
    """An error message, if the call or argument `asked` does not combine with one of these traits."""
    for refusal in REFUSALS:
        for trait in refusal.traits:
            if asked in refusal.refused and trait in traits:
                return f"{asked} cannot be combined with {trait.value}. {refusal.reason}".replace("`", "")
    return None


def refuse(asked: str, traits: Collection[Trait]) -> None:
    if message := why_refused(asked, traits):
        raise ValueError(message)


def as_markdown() -> str:
    rows = ["| refused | with | why, or what to do |", "| --- | --- | --- |"]
    for refused, traits, reason in REFUSALS:
        cells = ", ".join(f"`{name}`" for name in refused), ", ".join(trait.value for trait in traits), reason
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows) + "\n"
