"""Analyses on the trace of a user's plant, and their fall-back on plain calls."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from pqr_control import basin, closed_loop_response, compare_degrees, hjb_residual, level_set, limit, pqr

CTRL = pqr([[0, 1], [2, -0.1]], [0, 1], np.eye(2), 1, degree=1)
STARTS = np.random.default_rng(0).uniform(-1, 1, (2, 6))
FALL_BACK = "could not be traced"


def arm(t, x, u, params):
    """A pendulum with an end stop, a weak motor and a knock."""
    torque = min(max(u[0], -3), 3) + 0.5 * (1 < t < 1.5)
    if x[0] > 0.5:
        torque -= params["stop"] * (x[0] - 0.5)
    return [x[1], 2 * math.sin(x[0]) - 0.1 * x[1] + torque]


def stepped_arm(t, x, u, params):
    return x + 0.1 * np.array(arm(t, x, u, params))


def plant_of(update, dt=0):
    return ct.nlsys(update, states=2, inputs=1, params={"stop": 5.0}, dt=dt)


def with_force(force):
    return plant_of(lambda t, x, u, params: [x[1], 2 * x[0] - 0.1 * x[1] + u[0] + force(t, x)])


def cost_by_scipy(ctrl, plant, start, end, params=None, push=lambda t: 0):
    def rate(t, point):
        x, u = point[:-1], ctrl(point[:-1])
        return [*plant.dynamics(t, x, u + push(t), params), x @ x + u @ u]

    return solve_ivp(rate, (0, end), [*start, 0], rtol=1e-10, atol=1e-12, max_step=0.1).y[-1, -1]


def test_each_start_takes_its_own_branches():
    plant, params = plant_of(arm), {"stop": 9.0}
    found = basin(CTRL, 6, x0=STARTS, plant=plant, params=params)
    np.testing.assert_allclose(found.costs, [cost_by_scipy(CTRL, plant, x, 6, params) for x in STARTS.T], rtol=1e-5)


def test_plain_calls_do_not_grow_with_the_starts():
    calls = []

    def update(t, x, u, params):
        counter.send(1)
        return arm(t, x, u, params)

    def count():  # A generator is out of reach when the plant's state is put back.
        while True:
            calls.append((yield))

    counter = count()
    next(counter)
    basin(CTRL, 6, box=[1, 1], samples=500, plant=plant_of(update))
    assert 0 < len(calls) < 1000


def test_discrete_time():
    ctrl = pqr(ct.ss([[1, 0.1], [0.2, 0.99]], [[0], [0.1]], np.eye(2), 0, 0.1), np.eye(2), 1, degree=1)
    plant = plant_of(stepped_arm, 0.1)
    singles = [closed_loop_response(ctrl, 6, x, plant=plant).cost for x in STARTS.T]
    np.testing.assert_allclose(basin(ctrl, 6, x0=STARTS, plant=plant).costs, singles, rtol=1e-12)


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.slow
def test_executors(kind):
    times = np.linspace(0, 2, 11)
    options = {"x0": STARTS, "plant": plant_of(arm), "sample_time": 0.1, "disturbance": math.sin}
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        with distributed.Client(processes=False, protocol="inproc", dashboard_address=None, n_workers=1) as client:
            found = basin(CTRL, times, executor=client.get_executor(), **options)
    else:
        with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, get_context("spawn")) as executor:
            found = basin(CTRL, times, executor=executor, **options)
    np.testing.assert_array_equal(found.costs, basin(CTRL, times, **options).costs)


def by_type(t, x):
    return -(x[0] ** 3) if type(x[0]) is np.float64 else 0


def by_solver(t, x):
    return brentq(lambda force: force + force**3 + x[0], -50, 50, xtol=1e-14)


def by_iteration(t, x):
    force = 0.0
    while abs(force + force**3 + x[0]) > 1e-13:
        force -= (force + force**3 + x[0]) / (1 + 3 * force**2)
    return force


@pytest.mark.parametrize(
    ("force", "reason"), [(by_type, "differs from a call"), (by_solver, "line"), (by_iteration, "solver")]
)
def test_one_warning_and_the_right_costs(force, reason):
    plant = with_force(force)
    with pytest.warns(UserWarning, match=f"{FALL_BACK}.*{reason}") as caught:
        found = basin(CTRL, 2, x0=STARTS[:, :2], plant=plant)
    assert len(caught) == 1
    np.testing.assert_allclose(found.costs, [cost_by_scipy(CTRL, plant, x, 2) for x in STARTS.T[:2]], rtol=1e-5)
    assert closed_loop_response(CTRL, 2, STARTS[:, 0], plant=plant).cost == pytest.approx(found.costs[0], rel=1e-5)


def test_a_difference_that_only_the_runs_reach():
    plant = with_force(lambda t, x: -5 * (x[1] + 0.1) if type(x[1]) is np.float64 and x[1] < -0.1 else 0)
    starts = np.array([[1.0, 0.8], [0, 0]])
    with pytest.warns(UserWarning, match=FALL_BACK) as caught:
        found = basin(CTRL, 3, x0=starts, plant=plant)
    assert len(caught) == 1
    np.testing.assert_allclose(found.costs, [cost_by_scipy(CTRL, plant, x, 3) for x in starts.T], rtol=1e-5)


def test_random_plants_and_kept_state_are_noticed():
    rng, memory = np.random.default_rng(0), [0.0]

    def lagging(t, x):
        before, memory[0] = memory[0], x[0]
        return before

    for force in lambda t, x: rng.normal(), lagging:
        with pytest.warns(UserWarning, match="differs from a call with numbers"):
            hjb_residual(CTRL, STARTS, plant=with_force(force))


def test_a_bug_on_a_branch_comes_out():
    plant = with_force(lambda t, x: {}["missing"] if x[0] > 0.5 else 0)
    with pytest.raises(KeyError, match="missing"):
        basin(CTRL, 2, x0=[[0.1, 1], [0, 0]], plant=plant)


def test_a_domain_error_is_reported_as_with_plain_calls():
    with pytest.warns(UserWarning, match="outside its domain. ValueError"):
        found = basin(CTRL, 9, x0=[[0.1, -2], [0, 0]], plant=with_force(lambda t, x: math.sqrt(1 + x[0]) - 1))
    assert found.outcomes.tolist() == ["converged", "diverged"]


def test_the_other_analyses():
    plant = plant_of(arm)
    singles = [hjb_residual(CTRL, x, plant=plant) for x in STARTS.T]
    np.testing.assert_allclose(hjb_residual(CTRL, STARTS, plant=plant), singles, rtol=1e-10)
    costs = compare_degrees(CTRL, 3, STARTS, plant=plant).costs[0]
    np.testing.assert_allclose(costs, [cost_by_scipy(CTRL, plant, x, 3) for x in STARTS.T], rtol=1e-5)
    traced = level_set(CTRL, 2, samples=50, plant=with_force(lambda t, x: x[0] ** 3))
    with pytest.warns(UserWarning, match=FALL_BACK):
        called = level_set(CTRL, 2, samples=50, plant=with_force(lambda t, x: -by_type(t, x)))
    assert traced.level == pytest.approx(called.level, rel=1e-3)


@pytest.mark.parametrize("push", [lambda t: math.sin(t) if t > 1 else 0, lambda t: 1 / math.gamma(1 + t)])
def test_disturbances_with_a_trace_and_without(push):
    plant = with_force(lambda t, x: 0)
    found = basin(CTRL, np.linspace(0, 3, 31), x0=STARTS[:, :2], plant=plant, disturbance=push)
    expected = [cost_by_scipy(CTRL, plant, x, 3, push=push) for x in STARTS.T[:2]]
    np.testing.assert_allclose(found.costs, expected, rtol=1e-5)


def test_the_closed_loop_has_an_exact_jacobian():
    plant, gain = plant_of(arm), CTRL(np.eye(2))[0]
    loop, x = CTRL.closed_loop(plant), np.array([0.6, -0.5])

    def by_hand(stop):
        return [[0, 1], np.array([2 * math.cos(0.6) - stop, -0.1]) + gain]

    np.testing.assert_allclose(loop.jacobian(0, x), by_hand(5), rtol=1e-14)
    np.testing.assert_allclose(loop.linearize(x, 0, params={"stop": 7}).A, by_hand(7), rtol=1e-14)
    plant.params["stop"] = 1
    np.testing.assert_allclose(loop.jacobian(0, x), by_hand(1), rtol=1e-14)


def test_a_solver_that_starts_at_its_answer_keeps_its_slope():
    slopes = CTRL.closed_loop(with_force(by_iteration)).jacobian(0, np.zeros(2))
    assert slopes[1, 0] == pytest.approx(1 + CTRL([1, 0])[0], rel=1e-5)


def test_a_run_that_only_seems_to_blow_up_keeps_its_accuracy():
    """A very sharp kick takes it far out in tiny steps."""
    plant = with_force(lambda t, x: 3e6 * math.exp(-1e5 * t))
    found = basin(CTRL, 20, x0=0.1 * STARTS[:, :4], plant=plant)
    np.testing.assert_allclose(found.costs, [cost_by_scipy(CTRL, plant, 0.1 * x, 20) for x in STARTS.T[:4]], rtol=1e-6)


def test_a_large_stiff_plant():
    def rod(t, x, u, params):
        return 2000 * np.diff(x, 2, prepend=0, append=0) + np.sin(x) + u[0]

    plant, starts = ct.nlsys(rod, states=45, inputs=1), np.random.default_rng(0).uniform(0, 2, (45, 4))
    ctrl = pqr(plant.linearize(0, 0), np.eye(45), 1, degree=1)
    singles = [closed_loop_response(ctrl, 2, x, plant=plant).cost for x in starts.T]
    np.testing.assert_allclose(basin(ctrl, 2, x0=starts, plant=plant).costs, singles, rtol=1e-5)


def test_corners_at_limits_cost_no_accuracy():
    ctrl, plant = limit(CTRL, -2.5, 2.5), with_force(lambda t, x: 0)
    found = basin(ctrl, 5, x0=STARTS, plant=plant)
    np.testing.assert_allclose(found.costs, [cost_by_scipy(ctrl, plant, x, 5) for x in STARTS.T], rtol=2e-6)
