"""Integrators at an actuator's limits."""

import numpy as np
import pytest
from helpers import assert_close, run_in_c

from pqr_control import PolynomialSystem, closed_loop_response, limit, load, pqr, save


def lag(dt=0, **options):
    plant = PolynomialSystem(1 - dt if dt else -1, dt or 1, dt=dt)
    return pqr(plant, np.diag([1, 9 * (dt or 1) ** 2]), 1, integral_action=[[1]], **options)


@pytest.mark.parametrize(("dt", "sample_time"), [(0, None), (0, 0.05), (0.05, None)])
def test_it_cuts_the_overshoot(dt, sample_time):
    wound, unwound = (
        closed_loop_response(limit(lag(dt), -0.5, 0.5, antiwindup=flag), 40, [10], sample_time=sample_time)
        for flag in (False, True)
    )
    assert unwound.outcome == "converged" and unwound.time_at_limit < 0.3 * wound.time_at_limit
    assert -unwound.states[0].min() < 0.3 * -wound.states[0].min()


def test_only_a_push_further_into_the_limit_is_stopped():
    ctrl = limit(lag(), -0.5, 0.5, antiwindup=True)
    for z, x, rate in [(0, 0.1, 0.1), (5, 0.1, 0), (5, -0.1, -0.1), (-5, -0.1, 0), (-5, 0.1, 0.1)]:
        assert ctrl.dynamics(0, [z], [x])[0] == pytest.approx(rate, abs=1e-15)


def test_an_input_within_its_limits_keeps_its_integrator():
    two = pqr(-np.eye(2), np.diag([1e-6, 1e6]), np.eye(4), np.diag([1e-12, 1e12]), integral_action=np.eye(2))
    ctrl = limit(two, [-1, -np.inf], [1, np.inf], antiwindup=True)
    assert_close(ctrl.dynamics(0, [5, 5], [0.1, 0.2]), np.array([0, 0.2]), 1e-9)


def test_a_load_beyond_the_limits_is_not_taken_for_rest():
    ctrl = limit(lag(), -0.5, 0.5, antiwindup=True)
    within, beyond = (closed_loop_response(ctrl, 40, [0], disturbance=load) for load in (0.45, 0.6))
    assert (within.outcome, beyond.outcome) == ("converged", "unsettled") and abs(beyond.states[1, -1]) < 0.2


@pytest.mark.parametrize("dt", [0, 0.05])
def test_files_and_c_have_it(dt, tmp_path):
    ctrl, points = limit(lag(dt), -0.5, 0.5, antiwindup=True), np.random.default_rng(0).uniform(-0.3, 0.3, (2, 300))
    points[1] /= dt or 1
    expected = np.transpose([ctrl.dynamics(0, point[1:], point[:1]) for point in points.T])
    save(ctrl, tmp_path / "c.pqr")
    assert_close(run_in_c(load(tmp_path / "c.pqr"), points, tmp_path)[1], expected, 1e-13)
    assert "anti-windup" in str(ctrl) and "anti-windup" not in str(limit(ctrl, -1, 1, antiwindup=False))


def test_it_must_be_true_or_false():
    with pytest.raises(TypeError, match="antiwindup"):
        limit(lag(), -1, 1, antiwindup="yes")


def test_it_is_on_by_default():
    assert limit(lag(), -0.5, 0.5).dynamics(0, [0], [10]) == 0
    assert limit(lag(), -0.5, 0.5, antiwindup=False).dynamics(0, [0], [10]) == 10
