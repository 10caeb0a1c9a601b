"""Every pair of features works, or is refused by name and listed in the manual."""

from itertools import combinations, permutations, product
from pathlib import Path

import pytest
from pairs import NEEDS, OPTIONS, USES, WRAPPERS, Case, export, respond, save_and_pickle

# The manual's words, where they are not simply the name as code.
PHRASES = {
    "a discrete plant": "dt",
    "a singular mass matrix": "singular mass",
    "the sparse route": "sparse",
    "`pqr(sample_time=)`": "sample_time",
    "`sample_time=`": "sample_time=",
}
# How errors speak of a feature, where that is not by its name.
IN_ERRORS = {"dt": "discrete", "singular mass": "singular mass|mass is singular"}
# What else a feature or a use calls on.
INCLUDES = (
    NEEDS | {"exosystem": ["track"]} | {use: ["basin"] for use in USES if use.endswith("=") and use != "precision="}
)


def listed_refusals():
    """Each as (what is refused, the obstacle)."""
    manual = (Path(__file__).parents[1] / "docs" / "trust.md").read_text(encoding="utf-8")
    table = manual.partition("| refused | with | why, or what to do |\n")[2].partition("\n\n")[0]
    refusals = set()
    for row in table.splitlines()[1:]:
        cells = [
            [PHRASES.get(each, each.strip("`=")) for each in cell.split(", ")] for cell in row[2:].split(" | ")[:2]
        ]
        refusals |= set(product(*cells))
    return refusals


REFUSALS = listed_refusals()


def obstacles(first, second):
    """What the manual says is in the way of `second`, for a controller that has `first`."""
    had = [first, *INCLUDES.get(first, [])]
    asked = [second, *INCLUDES.get(second, [])] + ["track"] * (second == "at")
    options = [each for each in asked if each in OPTIONS]  # These come first, whenever they are asked for.
    orders = {*product(asked, had), *product(had, options)}
    return {obstacle for _, obstacle in orders & REFUSALS}


def check(first, second, attempt):
    in_the_way = obstacles(first, second)
    if not in_the_way:
        attempt()
        return
    with pytest.raises((ValueError, TypeError), match="|".join(IN_ERRORS.get(each, each) for each in in_the_way)):
        attempt()


def test_the_manual_lists_only_features_that_are_tried():
    assert len(REFUSALS) > 50
    assert {name for pair in REFUSALS for name in pair} <= {*OPTIONS, *WRAPPERS, *USES}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"), [*combinations(OPTIONS, 2), *product(OPTIONS, WRAPPERS), *permutations(WRAPPERS, 2)]
)
def test_two_features(first, second, tmp_path):
    def attempt():
        case = Case((first, second))
        if not case.set_point.size:  # The export runs a tracker's loop.
            respond(case, tmp_path)
        save_and_pickle(case, tmp_path)
        export(case, tmp_path)

    check(first, second, attempt)


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "use"), list(product(OPTIONS + WRAPPERS, USES)))
def test_a_feature_in_a_use(feature, use, tmp_path):
    check(feature, use, lambda: USES[use](Case((feature,)), tmp_path))
