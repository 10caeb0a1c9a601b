"""Every pair of features works, or is refused by name and listed in the manual.

A covering array stands for all the pairs: a few dozen controllers that between them have every two features, in every
order that matters, and that put every feature through every use.
"""

import random
from functools import cache
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np
import pytest
from features import HORIZON, NEEDS, OPTIONS, STEP, WRAPPERS, Case
from uses import COST, USES, WITHOUT_HOLD

import pqr_control as pc
from pqr_control._problem import refusals

# The features' names here, where they are not simply those of the table without the marks of code.
PHRASES = {
    "a discrete plant": "dt",
    "a singular mass matrix": "singular mass",
    "the sparse solver": "sparse",
    'method="sparse"': "sparse",
    "pqr(sample_time=)": "sample_time",
    "sample_time=": "sample_time=",
    "horizon=` or `follow": "timed",
    "params=": "params=",
}
# Arguments of pqr that sdre does not have.
NOT_OF_SDRE = [
    *("extra_cost", "integral_action", "control_indices", "state_indices", "sample_time", "gamma", "discount"),
    *("reduce", "rate_weight"),
]
# How errors speak of a feature, where that is not by its name.
IN_ERRORS = {"dt": "discrete"}
# What else a feature or a use calls on.
INCLUDES = NEEDS | {"exosystem": ["track"]} | {use: ["basin"] for use in USES if use[-1] == "=" and use != "precision="}
INCLUDES["certify over a box"] = ["certify"]
MOST_WRAPPERS, DRAWS = 4, 40


def named(phrase):
    return PHRASES.get(phrase.strip("`"), phrase.strip("`="))


# Each as (what is refused, the obstacle).
TABLE = {
    (named(refused), named(trait.value)) for row in refusals.REFUSALS for refused in row.refused for trait in row.traits
} | {("sdre", option) for option in NOT_OF_SDRE}
# A law that reads the time goes with few uses, so it is tried with each feature in turn, and not in the array.
REFUSALS = {pair for pair in TABLE if not {*pair} & {"horizon", "follow", "timed"}}


@cache
def obstacles(first, second):
    """What the manual says is in the way of `second`, for a controller that has `first`."""
    had = [first, *INCLUDES.get(first, [])]
    asked = [second, *INCLUDES.get(second, [])] + ["track"] * (second == "at")
    options = [each for each in asked if each in OPTIONS]  # These come first, whenever they are asked for.
    orders = {*product(asked, had), *product(had, options)}
    return {obstacle for _, obstacle in orders & REFUSALS}


def is_allowed(features):
    return not any(obstacles(*pair) for pair in combinations(features, 2))


def can_run(features, use):
    return is_allowed((*features, use)) and not (use in WITHOUT_HOLD and Case(features).needs_hold)


def in_order(features):
    """The options as they are listed, and then the wrappers as they came."""
    return (*(each for each in OPTIONS if each in features), *(each for each in features if each in WRAPPERS))


def grown(features, rng, uses=()):
    """A random controller that has these features and many others, and that can be put to these uses."""
    for feature in rng.sample(OPTIONS + WRAPPERS, len(OPTIONS + WRAPPERS)):
        place = rng.randrange(len(features) + 1)
        larger = in_order((*features[:place], feature, *features[place:]))
        is_small = sum(each in WRAPPERS for each in larger) <= MOST_WRAPPERS
        # Refining takes seconds, so it comes in only where a pair asks for it.
        if feature not in (*features, "refine") and rng.random() < 0.7 and is_small and is_allowed((*larger, *uses)):
            features = larger
    return features


def covering_array():
    """Trials (features, use), chosen greedily."""
    rng, controllers = random.Random(0), []
    pairs = [*combinations(OPTIONS, 2), *product(OPTIONS, WRAPPERS), *permutations(WRAPPERS, 2)]
    wanted = dict.fromkeys(pair for pair in pairs if is_allowed(pair))
    while wanted:
        drawn = [grown(next(iter(wanted)), rng) for _ in range(DRAWS)]
        controllers.append(max(drawn, key=lambda features: sum(pair in wanted for pair in combinations(features, 2))))
        for pair in combinations(controllers[-1], 2):
            wanted.pop(pair, None)

    # Each controller is saved and then run, which tries its pairs. The other uses go where they cover most.
    trials = [(features, "save") for features in controllers]
    for use in USES:
        left = [feature for feature in OPTIONS + WRAPPERS if not obstacles(feature, use)] * (use != "save")
        while left:
            usable = [each for each in controllers if left[0] in each and can_run(each, use)]
            if not usable:
                drawn = [grown((left[0],), rng, [use]) for _ in range(DRAWS)]
                usable = [each for each in drawn if can_run(each, use)]
            best = max(usable, key=lambda features: sum(each in features for each in left) - 9 * ("refine" in features))
            trials.append((best, use))
            left = [feature for feature in left if feature not in best]
    return sorted(trials)


def as_parameter(features, use):
    # One worker gets all the uses of a controller, so that it is designed only once.
    marks = [pytest.mark.xdist_group(str(Case(features)))]
    is_quick = "refine" not in features and use in ("closed_loop_response", "closed_loop", "to_c", "linearize")
    return pytest.param(features, use, id=f"{Case(features)}: {use}", marks=marks + [pytest.mark.slow] * (not is_quick))


@pytest.mark.parametrize(("features", "use"), [as_parameter(*trial) for trial in covering_array()])
def test_it_works(features, use, tmp_path):
    USES[use](Case(features), tmp_path)


@pytest.mark.parametrize("use", WITHOUT_HOLD)
def test_a_rate_limit_needs_samples_or_a_weight(use, tmp_path):
    with pytest.raises(ValueError, match=r"limits the rate .* this loop is continuous"):
        USES[use](Case(("rate",)), tmp_path)


def test_the_manual_has_the_table_of_refusals():
    manual = (Path(__file__).parents[1] / "docs" / "reference" / "combinations.md").read_text(encoding="utf-8")
    assert refusals.as_markdown() in manual, "run docs/generate.py"


def test_the_table_lists_only_features_that_are_tried():
    assert len(REFUSALS) > 50
    assert {name for pair in REFUSALS for name in pair} <= {*OPTIONS, *WRAPPERS, *USES}


@pytest.mark.parametrize(
    ("refused", "obstacle"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair[1] == "refine")) for pair in sorted(REFUSALS)],
)
def test_it_is_refused(refused, obstacle, tmp_path):
    with pytest.raises((ValueError, TypeError), match=IN_ERRORS.get(obstacle, obstacle)):
        if refused in USES:
            USES[refused](Case((obstacle,)), tmp_path)
        else:
            _ = Case((obstacle, refused)).ctrl


def staying_at_rest(ctrl, origin=(0, 0)):
    """It follows a path that never leaves the operating point, for half of the run."""
    times = STEP * np.arange(round(HORIZON / 2 / STEP) + 1)
    x, u = (np.outer(np.zeros(len(like)) + at, np.ones(len(times))) for at, like in zip(origin, (ctrl.xeq, ctrl.ueq)))
    return pc.follow(ctrl, (times, x, u))


@pytest.mark.slow
@pytest.mark.parametrize("feature", OPTIONS + WRAPPERS)
@pytest.mark.parametrize("timed", ["horizon", "follow"])
def test_a_timed_law_is_refused_or_tends_to_the_steady_one(timed, feature):
    case = Case((feature,))

    def designed():
        if timed == "horizon":
            return Case((feature,), horizon=10 * HORIZON).ctrl
        return staying_at_rest(case.ctrl, case.origin)

    has = [feature, *INCLUDES.get(feature, [])] + ["track"] * (feature == "at" and timed == "horizon")
    in_the_way = {(timed, each) for each in has} | {(each, "timed") for each in has if timed == "horizon"}
    if in_the_way & TABLE:
        with pytest.raises(ValueError, match="cannot be combined"):
            designed()
    elif (timed, feature) in {("horizon", "sdre"), ("follow", "track"), ("follow", "exosystem")}:
        with pytest.raises((ValueError, TypeError), match=r"horizon|one operating point"):
            designed()
    else:
        run = pc.closed_loop_response(designed(), HORIZON, case.start(), **case.options)
        assert run.cost == pytest.approx(case.cost, rel=COST)


@pytest.mark.parametrize("refused", sorted(refused for refused, obstacle in TABLE if obstacle == "timed"))
def test_it_is_refused_for_a_timed_law(refused, tmp_path):
    case = Case((), with_law=staying_at_rest)
    with pytest.raises(ValueError, match="cannot be combined with horizon= or follow"):
        if refused in USES:
            USES[refused](case, tmp_path)
        elif refused == "follow":
            staying_at_rest(case.ctrl)
        else:
            case.wrapped(case.ctrl, refused)
