"""Every feature, with every other and without it, through every use."""

from itertools import combinations

import pytest
from grid import FEATURES, REFUSED, USES, Case, covering_cases

CASES = [Case(features) for features in covering_cases()]


def test_every_pair_is_covered():
    for first, second in combinations(FEATURES, 2):
        seen = {(first in case, second in case) for case in CASES}
        assert seen >= {(True, False), (False, True), (False, False)}
        assert ((True, True) in seen) != ({first, second} in REFUSED)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_grid(case, use, tmp_path):
    use(case, tmp_path)
