"""Every feature, with every other, through every use."""

import pickle
from functools import cache

import numpy as np
import pytest
from helpers import RandomProblem, assert_close, run_in_c

from pqr_control import PolynomialSystem, basin, closed_loop_response, compare_degrees, guard, limit, load, pqr, save

FEATURES = ["mass matrix", "input terms", "integral action", "reduced", "guarded", "limited"]
CASES = [*((feature,) for feature in FEATURES), tuple(FEATURES)]
HORIZON = 60


@cache
def build(dt, features, degree=3):
    problem = RandomProblem.draw(7, 3, 2, dt)
    if "input terms" not in features:
        problem.terms = [term for term in problem.terms if not term[3] or len(term[2] + term[3]) == 1]
    if "mass matrix" not in features:
        problem.mass = np.eye(3)
    plant = PolynomialSystem.from_monomials(
        problem.terms, 3, 2, mass=problem.mass if "mass matrix" in features else None, dt=dt
    )
    C = np.array([[1.0, 0, 0]]) if "integral action" in features else np.zeros((0, 3))
    ctrl = pqr(
        plant, 1, 1, degree=degree, integral_action=C if len(C) else None, reduce=2 if "reduced" in features else None
    )
    ctrl = guard(ctrl) if "guarded" in features else ctrl
    ctrl = limit(ctrl, -0.04, [0.05, np.inf]) if "limited" in features else ctrl
    return problem, C, ctrl


def points(ctrl, size=0.3):
    return size * np.random.default_rng(0).standard_normal((len(ctrl.S), 12))


def simulate(dt, features, folder):
    problem, C, ctrl = build(dt, features)
    times = np.arange(3.0) if dt else np.array([0, 1e-5, 2e-5])
    states = np.array(closed_loop_response(ctrl, times, [0.1, -0.05, 0.05]).states)
    x, z = np.split(states[:, 1], [3])
    rate = np.concatenate([problem.rate(x, ctrl(states[:, 1])), C @ x + dt * z])
    assert_close(states[:, 2] if dt else (states[:, 2] - states[:, 0]) / 2e-5, rate, 1e-6)


def truncate(dt, features, folder):
    ctrl, lower = build(dt, features)[2], build(dt, features, 2)[2]
    assert type(ctrl.truncate(2)) is type(ctrl)
    assert_close(ctrl.truncate(2)(points(ctrl)), lower(points(ctrl)))


def compare(dt, features, folder):
    ctrl = build(dt, features)[2]
    table = compare_degrees(ctrl, HORIZON, [0.01, -0.005, 0.005])
    assert (table.outcomes == "converged").all()
    np.testing.assert_allclose(table.costs, table.values, rtol=0.05)


def find_basin(dt, features, folder):
    ctrl = build(dt, features)[2]
    result = basin(ctrl, HORIZON, radius=0.02, samples=8)
    assert result.converged.all()
    assert result.costs[0] == pytest.approx(closed_loop_response(ctrl, HORIZON, result.starts[:, 0]).cost, rel=1e-5)


def assert_same(twin, ctrl):
    assert (type(twin), str(twin)) == (type(ctrl), str(ctrl))
    x = points(ctrl)
    assert np.array_equal(twin(x), ctrl(x)) and np.array_equal(twin.value(x), ctrl.value(x))
    assert np.array_equal(twin(x[:, 0]), ctrl(x[:, 0])) and np.array_equal(twin.E, ctrl.E)
    assert closed_loop_response(twin, 2, x[:, 0] / 9).cost == closed_loop_response(ctrl, 2, x[:, 0] / 9).cost


def pickling(dt, features, folder):
    ctrl = build(dt, features)[2]
    assert_same(pickle.loads(pickle.dumps(ctrl)), ctrl)


def saving(dt, features, folder):
    ctrl = build(dt, features)[2]
    save(ctrl, folder / "ctrl.pqr")
    assert_same(load(folder / "ctrl.pqr"), ctrl)


def export(dt, features, folder):
    _, C, ctrl = build(dt, features)
    x = np.hstack([points(ctrl, size) for size in (0.01, 1)])
    inputs, updates = run_in_c(ctrl, x, folder)
    assert_close(inputs, ctrl(x), 1e-12)
    np.testing.assert_allclose(updates, C @ x[:3] + dt * x[3:], rtol=1e-12)


@pytest.mark.parametrize("use", [simulate, truncate, compare, find_basin, pickling, saving, export])
@pytest.mark.parametrize("features", CASES, ids=[*FEATURES, "all"])
@pytest.mark.parametrize("dt", [0, 1], ids=["continuous", "discrete"])
def test_grid(dt, features, use, tmp_path):
    use(dt, features, tmp_path)
