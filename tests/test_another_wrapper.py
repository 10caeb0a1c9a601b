"""The filter of `command_filter`, put to every use with no edit to the package.

The plant is a magnet that holds a ball, in millimetres and amperes. The reference is its loop, written out here.
"""

import pickle
from dataclasses import dataclass
from functools import cache
from unittest import mock

import control as ct
import numpy as np
import pytest
from command_filter import filtered
from compiled import Compiled
from features import LITTLE_EFFORT
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pqr_control as pc
from pqr_control._blocks.wrapper import Wrapper
from pqr_control._controllers.controller import wrapped
from pqr_control._expression import graph

LAG, GAP, CURRENT, MOST_CURRENT = 0.004, 12.0, 0.8, 1.3
XEQ, Q, R = np.array([GAP, 0]), np.diag([1, 1e-3, 50]), 40
START = np.array([GAP + 1.5, 0])


def ball(t, x, u, params=None):
    return np.array([x[1], 9810 * (1 - (u[0] * GAP / (CURRENT * x[0])) ** 2)])


@cache
def series():
    model = pc.from_nlsys(ct.nlsys(ball, states=2, inputs=1), XEQ, CURRENT, degree=3)
    return pc.pqr(model, Q, R, degree=3, integral_action=[[1, 0]])


def limited():
    return pc.limit(series().absolute(), 0, MOST_CURRENT, antiwindup=False)


def reference_run(law, start, end, lag=LAG):
    """The states [gap, speed, integral, filter] and the cost, under a law of the deviations."""

    def rate(t, point):
        deviation, w = point[:3] - [GAP, 0, 0], point[3]
        u = np.clip(CURRENT + w, 0, MOST_CURRENT)
        cost = deviation @ Q @ deviation + R * (u - CURRENT) ** 2
        return [*ball(t, point, [u]), deviation[0], (law(deviation)[0] - w) / lag, cost]

    return solve_ivp(rate, [0, end], np.pad(start, (0, 5 - len(start))), rtol=1e-10, atol=1e-12).y


def test_it_is_simulated():
    ctrl, run = filtered(limited(), LAG), reference_run(series(), START, 2)
    response = pc.closed_loop_response(ctrl, 2, START)
    assert response.cost == pytest.approx(run[-1, -1], rel=1e-5) and response.outcome == "converged"
    assert response.cost > 1.05 * pc.closed_loop_response(limited(), 2, START).cost
    assert pc.basin(ctrl, 2, x0=np.c_[START, XEQ - 0.5]).costs[0] == pytest.approx(run[-1, -1], rel=1e-4)
    assert ctrl.state_labels == ["z[0]", "w[0]"] and "command filter" in str(ctrl)


def test_a_slow_filter_is_found_unstable_everywhere():
    ctrl = filtered(limited(), 0.1)
    assert np.linalg.eigvals(ctrl.closed_loop().jacobian(0, [GAP, 0, 0, 0])).real.max() > 0
    assert pc.closed_loop_response(ctrl, 0.05, XEQ + 1e-3).outcome != "converged"
    assert pc.certify(ctrl, timeout=5).level == 0
    with pytest.raises(ValueError, match="unstable"):
        pc.to_c(ctrl, "ball", sample_time=1e-3)


def test_it_is_proved():
    proof = pc.certify(filtered(limited(), LAG), timeout=2)
    directions = np.random.default_rng(0).standard_normal((4, 4)) * [1, 30, 0.1, 0.1]
    assert proof.level > 0
    for direction in directions:
        points = (np.pad(XEQ, (0, 2)) + np.geomspace(10, 1e-4, 200)[:, None] * direction).T
        edge = points[:, proof.contains(points).argmax()]
        run = reference_run(series(), edge, 3)[:4]
        assert proof.contains(run[:, 1:]).all() and abs(run[0, -1] - GAP) < 1e-6


@pytest.mark.slow
def test_it_is_refined():
    with mock.patch("pqr_control._synthesis.refine.FULL_EFFORT", LITTLE_EFFORT):
        refined = pc.refine(filtered(limited(), LAG), 1.5, box=[2, 30])
    assert refined.state_labels == ["z[0]", "w[0]"]
    # The report's costs are those with the filter in the loop, and no run beats the best path, which has none.
    report = refined.report

    def law(deviation):
        return refined.dynamics(0, [deviation[2], 0], deviation[:2] + XEQ)[1:] * LAG

    cost = reference_run(law, report.starts[:3, 0], 3)[-1, -1]
    assert report.excess[0] == pytest.approx(cost / report.best_costs[0] - 1, abs=1e-3)
    assert (report.excess > 0).all()


def test_it_is_saved(tmp_path):
    ctrl = filtered(limited(), LAG)
    pc.save(ctrl, tmp_path / "ball.pqr")
    for twin in pc.load(tmp_path / "ball.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert str(twin) == str(ctrl)
        assert_allclose(twin.dynamics(0, [0.1, 0.2], START), [1.5, (series()([1.5, 0, 0.1])[0] - 0.2) / LAG])


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 1e-5)])
def test_it_is_exported(precision, tolerance, tmp_path):
    ctrl, step = filtered(limited(), LAG), 1e-3
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=step, precision=precision), tmp_path)
    in_casadi = pc.to_casadi(ctrl, sample_time=step)
    state, integral, w = compiled.zero_state(), 0.0, 0.0
    for x in np.linspace(START, XEQ, 8):
        expected = min(CURRENT + w, MOST_CURRENT)
        u_of_casadi, next_of_casadi = in_casadi([*x, integral, w])
        state, _, u = compiled.call("law_step", state, x, np.zeros(1))
        integral, w = integral + step * (x[0] - GAP), w + step * (series()([*(x - XEQ), integral])[0] - w) / LAG
        assert_allclose([u[0], *state[:2]], [expected, integral, w], rtol=tolerance)
        assert_allclose([float(u_of_casadi), *next_of_casadi.full().ravel()], [expected, integral, w], rtol=1e-12)


def test_it_takes_its_place_inside_an_observer_and_a_tracker():
    def around(ctrl):
        return pc.track(pc.output_feedback(ctrl, [0], np.diag([1, 1e6]), 1e-4), [0])

    first, last = around(filtered(limited(), LAG)), filtered(around(limited()), LAG)
    assert first.state_labels == last.state_labels and first.state_labels[:3] == ["z[0]", "w[0]", "x_hat[0]"]
    runs = [pc.closed_loop_response(ctrl, 2, XEQ, r=GAP + 1) for ctrl in (first, last)]
    assert runs[0].outcome == "converged" and runs[0].cost == pytest.approx(runs[1].cost, rel=1e-9)
    assert runs[0].states[0, -1] == pytest.approx(GAP + 1, rel=1e-6)


@dataclass(frozen=True, eq=False)
class SensorRange(Wrapper, kind="sensor_range"):
    """The law reads no more than 1."""

    def inner_signals(self, z, signals):
        return signals._replace(measured=graph.minimum(signals.measured, 1))

    def to_data(self):
        return {"inner": self.inner}

    @classmethod
    def from_data(cls, data, problem, linear):
        return cls(data["inner"])


def test_a_wrapper_is_not_taken_to_act_alike_at_every_set_point():
    tracker = pc.track(wrapped(pc.pqr([[0]], [[1]], 1, 1, degree=1), SensorRange), [0])
    assert tracker([2, 2]) == pytest.approx(1)  # It drives the plant past the set-point, which it never sees.
    with pytest.raises(ValueError, match="sensor_range does not say how it acts at one set-point"):
        pc.certify(tracker, r=2)
