"""The features that do not combine, and why. The calls refuse by this table, and the manual prints it."""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple


class Trait(Enum):
    """A property of a problem or of a controller. The value is the manual's name for what brings it about."""

    DISCRETE = "a discrete plant"
    ALGEBRAIC = "a singular mass matrix"
    INVARIANTS = "`invariants=`"
    LOW_RANK = "the sparse solver"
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
    Refusal(
        ("pqr(sample_time=)", "sample_time="),
        (Trait.DISCRETE,),
        "A discrete plant already runs at its `dt`, so leave `sample_time` out.",
    ),
    Refusal(
        ("gamma=", "discount="),
        (Trait.HELD, *_CONSTRAINED),
        "Design in continuous time, on a plant with no constraints among its states, and pass `sample_time` to the "
        "analyses.",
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
        "The sparse solver handles only the standard continuous-time Riccati equation. Design without that feature (a "
        '`sample_time` can go to the analyses instead), or pass `method="slycot"`, whose work grows as the cube of '
        "the states.",
    ),
    Refusal(
        ("sdre", "refine", "optimal_response", "level_set", "certify", "terminal_cost"),
        _CONSTRAINED,
        "The call needs states that are independent of each other. Eliminate the constraints, and write the plant in "
        "the states that remain.",
    ),
    Refusal(
        ("output_feedback", "track", "schedule"),
        (Trait.ALGEBRAIC,),
        "The controller would contain a model of the plant, which must be an ordinary differential equation. "
        "Eliminate the algebraic equations first.",
    ),
    Refusal(
        ("refine", "optimal_response", "output_feedback", "track", "schedule", "level_set", "certify", "terminal_cost"),
        (Trait.LOW_RANK,),
        'The call needs S as a dense matrix, which the sparse solver never forms. Design with `method="slycot"`, or '
        "on a smaller model.",
    ),
    Refusal(
        ("refine", "optimal_response", "track", "schedule", "certify"),
        _NOT_PLAIN,
        "The call needs a value function that falls along every optimal run. Design without `gamma` and `discount`.",
    ),
    Refusal(
        ("refine", "track", "schedule", "certify"),
        (Trait.IMPLICIT_LAW,),
        "The call needs a Taylor series, and an SDRE law solves a Riccati equation at each state instead. Pass the "
        "controller that `pqr` gives.",
    ),
    Refusal(
        ("refine", "level_set", "hjb_residual", "certify"),
        (Trait.ESTIMATES_STATE,),
        "The call is for feedback of the whole state, so make it before adding the observer. To test the loop with "
        "its observer, use `basin` and its `failure_bound`.",
    ),
    Refusal(
        ("refine",),
        (Trait.MOVING_SET_POINT,),
        "`refine` fits to optimal paths that end at an equilibrium. Track with no exosystem, or pass `ctrl.at(r)`.",
    ),
    Refusal(
        ("guard",),
        (Trait.FITTED_LAW,),
        "A refined law has its own guard, and another would undo the fitted correction. Leave `guard` out.",
    ),
    Refusal(
        ("track",),
        (Trait.FITTED_LAW,),
        "A refined law is fitted about one equilibrium. Track first and refine after: `refine(track(ctrl, outputs), "
        "timepts, box=…, setpoints=(low, high))`, with the `ctrl` that was refined.",
    ),
    Refusal(
        ("track", "schedule"),
        (Trait.REDUCED,),
        "The call solves the series again, in all of the states. Design without `reduce`.",
    ),
    Refusal(
        ("schedule",),
        (Trait.FITTED_LAW,),
        "A refined law is fitted for one value of each parameter. Schedule first, and refine after.",
    ),
    Refusal(
        ("horizon=", "follow"),
        (Trait.ALGEBRAIC, Trait.LOW_RANK, Trait.REDUCED, *_NOT_PLAIN),
        "The series is solved backwards in time with dense matrices, in all of the states, and for the standard cost. "
        "Design without that feature.",
    ),
    Refusal(
        ("follow",),
        (Trait.IMPLICIT_LAW, Trait.FITTED_LAW, Trait.SCHEDULED, Trait.TIMED),
        "`follow` solves the series again along the path. Pass the controller that `pqr` gives for an infinite "
        "horizon.",
    ),
    Refusal(
        ("follow",),
        (Trait.WEIGHS_RATE,),
        "The input must keep moving to follow the path. Use `limit(rate=)` alone.",
    ),
    Refusal(
        ("refine", "optimal_response", "track", "schedule", "level_set", "hjb_residual", "certify", "terminal_cost"),
        (Trait.TIMED,),
        "The call is for a law that does not change with time. Pass the controller for an infinite horizon, or use "
        "`basin`.",
    ),
    Refusal(("schedule",), (Trait.SCHEDULED,), "Name all of the parameters in one call."),
    Refusal(
        ("schedule",), (Trait.MOVING_SET_POINT,), "A schedule is for constant set-points. Track with no exosystem."
    ),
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
