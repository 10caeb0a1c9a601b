"""The set that both `level_set` and `certify` return, and the regions that analyses sample."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from pqr_control._algebra.bisection import bisect, narrow
from pqr_control._algebra.series import MappedSeries
from pqr_control._algebra.sublevel_set import SublevelSet, highest_on_the_way
from pqr_control._problem.region import Box, Cloud, Ellipsoid


def test_the_highest_value_against_a_fine_grid():
    profiles = np.random.default_rng(0).normal(size=(8, 300))
    profiles[:2], profiles[2] = 0, np.abs(profiles[2])
    profiles[2, :20] = 0  # as along a state that has no weight
    on_grid = np.polynomial.polynomial.polyval(np.linspace(1e-6, 1, 20_001), profiles).max(axis=1)
    assert np.maximum(highest_on_the_way(profiles), 0) == pytest.approx(np.maximum(on_grid, 0), abs=1e-7)


def test_no_ridge_is_too_thin():
    """v′ = x(x − 1)(x − 1.001), so v dips by a billionth of itself just beyond 1."""
    v = Polynomial.fromroots([0, 1, 1.001]).integ()
    value = MappedSeries({d: v.coef[None, [d]] for d in (2, 3, 4)}, {}, np.eye(1), 1)
    points = np.array([[0, 0.5, 0.9999, 1.0005, 1.3, -0.3, -5, np.nan]])
    assert SublevelSet(value, v(2)).contains(points).tolist() == [True] * 3 + [False] * 2 + [True] + [False] * 2
    assert not SublevelSet(value, 0).contains(points).any()


def test_many_parts_find_the_first_of_several_failures():
    edges = np.array([0.2, 0.33])
    good, bad = narrow(lambda s: (s < edges) | (s > 0.45), np.zeros(2), np.ones(2), 8)
    good, bad = bisect(lambda s: s < edges, good, bad, 30)
    assert (good < edges).all() and (edges <= bad).all() and (bad - good < 1e-9).all()


WIDTHS = np.array([2.0, 0, 0.5])


@pytest.mark.parametrize("region", [Box(WIDTHS), Ellipsoid(WIDTHS), Cloud(np.outer(WIDTHS, [1, -0.5]))])
def test_a_region_holds_its_samples(region):
    points = region.sample(500, np.random.default_rng(0))
    assert region.contains(points).all() and not region.contains(1.2 * points).all()
    assert not region.contains(points + np.array([[0], [1e-9], [0]])).any()
    assert np.abs(points).max(axis=1) == pytest.approx(WIDTHS, rel=0.06)
