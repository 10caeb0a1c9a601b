"""Bounds on the states and limits on the input's rate, against linear programs and simulations that share no code."""

from functools import cache

import control as ct
import numpy as np
import pytest
import scipy.optimize
from compiled import Compiled

from pqr_control import basin, limit, load, optimal_response, pqr, refine, save, to_c

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("little_effort")]

# A stage of 40 kg, in µm and µm/s, with 3 mN of force that may change by 20 mN/s. It must not pass a stop at +15 µm.
PERIOD, STEPS, FORCE, RATE, SPEED, STOP = 0.05, 120, 3e-3, 2e-2, 50.0, 15.0
STAGE = ct.ss([[0, 1], [0, 0]], [[0], [1e6 / 40]], np.eye(2), 0)
HELD = STAGE.sample(PERIOD)
BOX, BOUNDS = np.array([70, SPEED]), ([None, -SPEED], [STOP, SPEED])


@cache
def refined_stage():
    ctrl = pqr(STAGE, np.diag([1e-2, 1e-4]), 1e4, degree=1, sample_time=PERIOD)
    return refine(limit(ctrl, -FORCE, FORCE, rate=RATE), STEPS * PERIOD, box=BOX, bounds=BOUNDS)


def can_be_saved(start, room):
    """Whether some inputs keep the stage within this share of its bounds, and bring it to rest."""
    powers = [np.linalg.matrix_power(HELD.A, k) for k in range(STEPS + 1)]
    free = np.array(powers[1:]) @ start
    forced = np.zeros((STEPS, 2, STEPS))
    for k in range(STEPS):
        forced[k, :, : k + 1] = FORCE * np.hstack([powers[k - j] @ HELD.B for j in range(k + 1)])
    changes = np.eye(STEPS) - np.eye(STEPS, k=-1)
    rows = np.vstack([forced[:, 0], forced[:, 1], -forced[:, 1], changes, -changes])
    most = [room * STOP - free[:, 0], room * SPEED - free[:, 1], room * SPEED + free[:, 1]]
    most.append(np.full(2 * STEPS, RATE * PERIOD / FORCE))
    return scipy.optimize.linprog(np.zeros(STEPS), rows, np.concatenate(most), forced[-1], -free[-1], (-1, 1)).success


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_c_keeps_the_bounds_and_the_rate_from_every_start_that_can(tmp_path, precision):
    save(refined_stage(), tmp_path / "stage.pqr")
    compiled = Compiled(to_c(load(tmp_path / "stage.pqr"), "law", sample_time=PERIOD, precision=precision), tmp_path)
    starts = np.random.default_rng(5).uniform(-BOX, [STOP, SPEED], (80, 2))
    savable = [start for start in starts if can_be_saved(start, 0.98)]
    assert 40 < len(savable) < len(starts)
    tenth = STAGE.sample(PERIOD / 10)
    for x in savable:
        state, last = compiled.zero_state(), 0
        for _ in range(STEPS):
            state, _, [u] = compiled.call("law_step", state, x, [0])
            assert abs(u) <= FORCE and abs(u - last) <= RATE * PERIOD * (1 + 1e-6)
            for _ in range(10):
                x, last = tenth.A @ x + tenth.B[:, 0] * u, u
                assert x[0] <= STOP and abs(x[1]) <= SPEED
        assert abs(x[0]) < 0.1


def test_the_series_alone_would_not():
    report = refined_stage().report
    assert report.converged.all() and report.mean_excess < 0.015
    series = limit(pqr(STAGE, np.diag([1e-2, 1e-4]), 1e4, degree=1, sample_time=PERIOD), -FORCE, FORCE, rate=RATE)
    assert "violated" in basin(series, STEPS * PERIOD, x0=report.starts[:2], bounds=BOUNDS).outcomes


def test_a_best_path_under_a_rate_limit_is_that_of_the_quadratic_program():
    steps, start, limited = 25, np.array([-3.0, 0.5]), 0.3
    A, B = np.array([[1, 0.4], [0, 0.9]]), np.array([[0.1], [0.5]])
    ctrl = limit(pqr(ct.ss(A, B, np.eye(2), 0, dt=1), 1, 0.1, degree=1), -0.8, 0.8, rate=limited)

    def cost(inputs):
        x, total = start, 0
        for u in inputs:
            x, total = A @ x + B[:, 0] * u, total + x @ x + 0.1 * u**2
        return total + x @ ctrl.S @ x

    changes = scipy.optimize.LinearConstraint(np.eye(steps) - np.eye(steps, k=-1), -limited, limited)
    found = scipy.optimize.minimize(
        cost, np.zeros(steps), bounds=steps * [(-0.8, 0.8)], constraints=changes, method="SLSQP", tol=1e-12
    )
    best = optimal_response(ctrl, np.arange(steps + 1), start)
    assert best.cost == pytest.approx(found.fun, rel=1e-5)
    np.testing.assert_allclose(best.inputs[0, :3], found.x[:3], atol=1e-3)
    assert found.x[:2] == pytest.approx([limited, 2 * limited])


def test_a_bound_is_kept_where_braking_would_be_the_wrong_move():
    """The side force of a hovering aircraft first moves it one way, and then tilts it to go the other."""
    A, B = [[0, 1, 0, 0], [0, 0, -9.8, 0], [0, 0, 0, 1], [0, 0, 0, 0]], [[0], [0.25], [0], [5]]
    ctrl = limit(pqr(A, B, np.diag([1, 1, 4, 0.2]), 0.1, degree=1, sample_time=0.1), -8, 8)
    bounds = [None, -1.2, None, None], [None, 1.2, None, None]
    refined = refine(ctrl, 8, box=[4, 0.5, 0.1, 0.2], bounds=bounds)
    assert basin(ctrl, 16, box=[4, 0.5, 0.1, 0.2], bounds=bounds, samples=200).converged.mean() < 0.7
    assert basin(refined, 16, samples=200, seed=3).converged.mean() > 0.97
