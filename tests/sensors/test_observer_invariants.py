"""Observers of a satellite with a unit quaternion, which sees only the vector part or two stars."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_ivp

import pqr_control as pc

INERTIA, LEVEL, Q = np.array([86.0, 85.0, 114.0]), np.eye(7)[0], np.diag([1, 1, 1, 1, 20, 20, 20])
START, QN, RN = np.array([0.8, 0.36, 0, -0.48, 0.01, -0.02, 0]), np.diag([1e-4] * 4 + [1e-5] * 3), 1e-4
L = np.vstack([np.zeros(3), 2 * np.eye(3), 2 * np.eye(3)])


def satellite(t, x, torque, params=None):
    scalar, vector, spin = x[0], x[1:4], x[4:]
    turning = [-vector @ spin / 2, *(scalar * spin + np.cross(vector, spin)) / 2]
    return np.array([*turning, *(torque - np.cross(spin, INERTIA * spin)) / INERTIA])


def stars(x):
    return np.ravel([star + 2 * np.cross(x[1:4], np.cross(x[1:4], star) - x[0] * star) for star in np.eye(3)[:2]])


@cache
def design(invariants=lambda x: x[:4] @ x[:4]):
    model = pc.from_nlsys(ct.nlsys(satellite, states=7, inputs=3), LEVEL, degree=2, invariants=invariants)
    return pc.pqr(model, Q, 0.02, degree=2)


@cache
def observed(gain):
    if gain == "given":
        return pc.output_feedback(design(), [1, 2, 3], gain=L)
    return pc.output_feedback(design(), [1, 2, 3], QN, RN, gain=gain)


def test_the_gain_is_that_of_the_free_states():
    A, C = np.eye(6, k=3) / 2, np.eye(3, 6)
    gain, ctrl = ct.lqe(A, np.eye(6), C, QN[1:, 1:], RN * np.eye(3))[0], observed("constant")
    assert_close(np.transpose([ctrl.dynamics(0, np.zeros(7), y) for y in np.eye(3)]), [np.zeros(3), *gain], 1e-9)


@pytest.mark.parametrize("sample_time", [None, 0.5])
@pytest.mark.parametrize("gain", [pytest.param("kalman", marks=pytest.mark.slow), "constant", "given"])
def test_the_estimate_stays_on_the_sphere_and_finds_the_state(gain, sample_time):
    run = pc.closed_loop_response(observed(gain), np.linspace(0, 150, 301), START, sample_time=sample_time)
    assert run.outcome == "converged"
    assert np.abs(np.linalg.norm(run.estimates[:4], axis=0) - 1).max() < (1e-12 if sample_time else 1e-5)
    assert np.abs(run.estimates - run.states[:7])[:, 180:].max() < 1e-5  # The slowest pole is at −0.16.


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "precision"), [("kalman", "single"), ("constant", "double")])
def test_a_tracker_from_a_file_slews_in_c(gain, precision, tmp_path):
    pc.save(pc.track(pc.output_feedback(design(), stars, QN, RN, gain=gain), [1, 2, 3]), tmp_path / "slew.pqr")
    ctrl, r, x = pc.load(tmp_path / "slew.pqr"), [0.3, 0, 0.2], START
    assert pc.closed_loop_response(ctrl, 150, START, r=r).outcome == "converged"
    assert pc.basin(ctrl, 150, box=[0.1] * 4 + [0.01] * 3, r=r, samples=3, sample_time=0.5).converged.all()

    compiled, rng = (
        Compiled(pc.to_c(ctrl, "law", sample_time=0.5, precision=precision), tmp_path),
        np.random.default_rng(0),
    )
    state = compiled.call("law_init", compiled.zero_state(), [*stars(x), *r])[0]
    assert_close(state[:4] + LEVEL[:4], START[:4], 1e-5)
    for _ in range(300):
        state, _, u = compiled.call("law_step", state, [*stars(x) + rng.normal(0, 1e-3, 6), *r], np.zeros(3))
        x = solve_ivp(satellite, (0, 0.5), x, args=(u,), rtol=1e-9, atol=1e-11, first_step=0.5).y[:, -1]
        assert abs(np.linalg.norm(state[:4] + LEVEL[:4]) - 1) < 1e-6
    assert x[1:4] == pytest.approx(r, abs=2e-3)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_hinge_on_a_circle_with_an_invariant_that_is_no_polynomial(dt):
    """Its state is [cos θ, sin θ, θ̇] for a radius of 30."""

    def hinge(t, x, u, params):
        if not dt:
            return [-x[1] * x[2], x[0] * x[2], x[1] / 30 + u[0]]
        cos, sin = np.cos(dt * x[2]), np.sin(dt * x[2])
        return [cos * x[0] - sin * x[1], sin * x[0] + cos * x[1], x[2] + dt * (x[1] / 30 + u[0])]

    plant = ct.nlsys(hinge, states=3, inputs=1, dt=dt)
    model = pc.from_nlsys(plant, [30, 0, 0], degree=3, invariants=lambda x: np.hypot(x[0], x[1]))
    ctrl = pc.output_feedback(pc.pqr(model, np.diag([0.01, 0.01, 1]), 1), [1], np.diag([9, 9, 1]), 1)
    run = pc.closed_loop_response(pickle.loads(pickle.dumps(ctrl)), 20, [24, 18, 0])
    assert run.outcome == "converged" and np.abs(np.hypot(*run.estimates[:2]) - 30).max() < 1e-3
    run = pc.closed_loop_response(pc.track(ctrl, [1]), 20, [24, 18, 0], r=-10)
    assert run.outcome == "converged" and run.states[1, -1] == pytest.approx(-10, abs=1e-3)
