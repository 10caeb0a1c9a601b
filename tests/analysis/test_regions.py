"""Residuals, level sets and basins. For x' = x³ + u, all of them are known in closed form."""

import math
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.ndimage
from helpers import RandomProblem, assert_close, lorenz, scalar_cubic, tanks

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    hjb_residual,
    level_set,
    limit,
    pqr,
)

EDGES = {1: 1.0, 3: 3.0, 5: 3.0, 7: 3.0, 9: (2 + 12**0.5) ** 0.25}


@pytest.mark.parametrize(("degree", "edge"), EDGES.items())
def test_closed_form_basins(degree, edge):
    ctrl = scalar_cubic(degree)
    region = level_set(ctrl, 3)
    assert abs(region.point[0]) == pytest.approx(edge, rel=1e-6)
    assert region.level == pytest.approx(ctrl.value(edge), rel=1e-6)
    assert region.limited_by == ("the search radius" if edge == 3 else "v̇ < 0")
    # At degree 9, v is negative again at 2.9, outside the component that counts.
    assert region.contains([[0, -0.999 * edge, 1.001 * edge, 2.9]]).tolist() == [True, True, False, edge == 3]
    starts = basin(ctrl, 30, radius=3, grid=200)
    assert np.array_equal(starts.converged, np.abs(starts.starts[0]) <= edge)
    assert np.array_equal(starts.lqr_converged, np.abs(starts.starts[0]) < 1)
    assert starts.nearest_failure == (np.inf if edge == 3 else pytest.approx(edge, abs=0.031))
    assert "sampled, not proved" in str(region) and "sampled, not proved" in starts._repr_html_()


def test_the_innermost_failure_does_not_depend_on_units():
    """Under LQR, each copy of x' = x³ + u is lost from 1 on. The second is in millimetres."""
    terms = [(0, 1, [0] * 3, []), (0, 1, [], [0]), (1, 1e-6, [1] * 3, []), (1, 1e3, [], [1])]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 2, 2), np.diag([1, 1e-6]), 1, degree=1)
    assert "innermost failure of degree 1 is 40% of the way out" in str(basin(ctrl, 20, box=[1.2, 3e3], grid=11))
    assert "innermost" not in str(basin(ctrl, 20, box=2, grid=3)) + str(basin(ctrl, 20, box=[0.5, 500], grid=3))


def test_residuals():
    assert hjb_residual(scalar_cubic(1), 0.5) == pytest.approx(2 * 0.5**4)
    assert_close(hjb_residual(scalar_cubic(3), [[0.5, 2]]), np.array([0.5, 2]) ** 6)
    assert hjb_residual(scalar_cubic(1), 0.5, sample_time=1e-4) == pytest.approx(2 * 0.5**4, rel=1e-3)
    discrete = RandomProblem.draw(0, 2, 1, dt=0.5).design(3)
    far, near = hjb_residual(discrete, np.outer([1, 0.5], [0.01, 0.005]))
    assert np.log2(far / near) == pytest.approx(5, abs=0.2)


def test_a_level_set_in_many_dimensions():
    """For six copies of x' = x³ + u under LQR, v̇ first vanishes on the axes, at v = 1."""
    terms = [term for i in range(6) for term in ((i, 1, [i] * 3, []), (i, 1, [], [i]))]
    region = level_set(pqr(PolynomialSystem.from_monomials(terms, 6, 6), 1, 1, degree=1), 5)
    assert region.level == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.05}])
def test_everything_in_a_level_set_converges(options):
    ctrl = limit(pqr([[0, 1], [1, 0]], [0, 1], 1, 1, nonlinear={3: np.outer([0, 1], np.eye(8)[0])}), -6, 6)
    region, starts = level_set(ctrl, 3, samples=100, **options), basin(ctrl, 8, radius=3, samples=250, **options)
    inside = region.contains(starts.starts)
    assert inside.sum() > 20 and starts.converged[inside].all() and not starts.converged.all()


def test_on_the_true_plant_in_its_own_coordinates():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 10)
    assert abs(hjb_residual(ctrl, [4.1, 9], plant=tanks())) < 1e-6
    region = level_set(ctrl, [3, 3], plant=tanks(), samples=30)
    assert region.contains([4.5, 9]) and not region.contains([0, 0])
    starts = basin(ctrl, 200, radius=1, samples=5, plant=tanks())
    assert starts.converged.all() and np.abs(starts.starts - [[4], [9]]).max() < 1


@pytest.mark.parametrize(
    ("ctrl", "horizon", "radius", "options"),
    [
        (lorenz(5), 4, 110, {}),
        (limit(guard(lorenz(3)), -150, 150), 1.5, 90, {"sample_time": 0.05}),
        (RandomProblem.draw(0, 2, 1, dt=0.5).design(3), 20, 3, {}),
        # Too stiff for the batch, which hands every start on.
        (pqr([[-1e6, 1], [0, 0]], [0, 1], 1, 1, nonlinear={3: np.eye(8)[[0, 7]] * [[0], [1]]}, degree=1), 9, 2, {}),
    ],
)
def test_a_batch_agrees_with_single_runs(ctrl, horizon, radius, options):
    starts = basin(ctrl, horizon, radius=radius, samples=16, **options)
    singles = [closed_loop_response(ctrl, horizon, x0, **options) for x0 in starts.starts.T]
    assert starts.outcomes.tolist() == [run.outcome for run in singles]
    assert len(set(starts.outcomes)) > 1
    np.testing.assert_allclose(starts.costs, [run.cost for run in singles], rtol=1e-5)


def test_seeds():
    first, again, other = (basin(scalar_cubic(1), 10, radius=2, samples=9, seed=seed).starts for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def studies(executor):
    ctrl = guard(scalar_cubic(9))
    return (
        basin(ctrl, 10, radius=9, samples=300, executor=executor).costs,
        compare_degrees(ctrl, 10, [np.linspace(0.1, 2, 9)], degrees=[3], executor=executor).costs,
        level_set(lorenz(2), 60, samples=600, executor=executor).level,
    )


def test_threads_as_the_executor():
    with ThreadPoolExecutor(2) as executor:
        assert all(map(np.array_equal, studies(executor), studies(None)))


@pytest.mark.slow
def test_a_dask_cluster_as_the_executor():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert all(map(np.array_equal, studies(client.get_executor()), studies(None)))
        with pytest.raises(TypeError, match="get_executor"):
            studies(client)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, ct.ControlArgument),
        ({"radius": 1, "x0": [1, 1, 1]}, ct.ControlArgument),
        ({"radius": 1, "grid": 3, "samples": 3}, ct.ControlArgument),
        ({"radius": -1}, ValueError),
        ({"radius": 1, "grid": 1000}, ValueError),
        ({"radius": 1, "states": ["nowhere"]}, ValueError),
    ],
)
def test_bad_arguments(options, error):
    with pytest.raises(error, match=r"radius|states"):
        basin(lorenz(1), 1, **options)


def test_one_large_coordinate_does_not_hide_the_others():
    plant = ct.nlsys(lambda t, x, u, params: [1e5 - x[0], x[1] ** 3 + u[0]], states=2, inputs=1)
    ctrl = pqr(from_nlsys(plant, [1e5, 0], degree=3), 1, 1, degree=1)
    assert level_set(ctrl, [5, 3], plant=plant, samples=20).level == pytest.approx(1, rel=1e-3)
    assert closed_loop_response(ctrl, 0.1, [1e5, 0.04], plant=plant).outcome == "unsettled"


def test_points_behind_a_ridge_of_v_are_outside():
    ctrl = pqr([[0, 1], [1, -0.1]], [0, 1], 1, 1, nonlinear={3: np.outer([0, -1], np.eye(8)[0])})
    region, axis = level_set(ctrl, 2.5), np.linspace(-2.5, 2.5, 201)
    inside = region.contains(np.reshape(np.meshgrid(axis, axis), (2, -1)))
    assert scipy.ndimage.label(inside.reshape(201, 201))[1] == 1


def test_a_level_set_does_not_warn_of_the_plant_beyond_its_first_failure():
    """For x' = x³ + u under LQR, v̇ vanishes at 1. The plant has no rate from 1.3 on."""
    plant = ct.nlsys(lambda t, x, u, params: x**3 + u + 1e-9 * x * math.sqrt(1.69 - x[0] ** 2), states=1, inputs=1)
    assert level_set(scalar_cubic(1), 2, plant=plant).level == pytest.approx(1, rel=1e-5)
