"""What a law that changes with time does after its end, and under a hold, against closed forms and its own C."""

import ctypes

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

import pqr_control as pc

CART = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
T = np.linspace(0, 1, 21)
# The first ends at rest while it still brakes at 6, and the second at a speed of 2.
STOPPING, SPEEDING = (T, [3 * T**2 - 2 * T**3, 6 * T - 6 * T**2], 6 - 12 * T), (T, [T**2, 2 * T], 2 + 0 * T)


def statuses(ctrl, folder, period, steps, precision="double"):
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=period, precision=precision), folder, precision)
    state, found = compiled.zero_state(), []
    for _ in range(steps):
        state = compiled.call("law_step", state, np.zeros(ctrl.ninputs), [0])[0].astype(compiled.dtype)
        found.append(compiled.library.law_status(ctypes.c_void_p(state.ctypes.data)))
    return found


def growing(**options):
    return ct.nlsys(lambda t, x, u, params: (1 + np.minimum(t, 2)) * x + u, states=1, inputs=1, **options)


@pytest.mark.parametrize("sample_time", [None, 0.05, 0.07])
def test_a_path_that_brakes_until_its_end_is_held_there(sample_time):
    ctrl = pc.follow(pc.pqr(CART, 1, 1, degree=1), STOPPING)
    run = pc.closed_loop_response(ctrl, 28, [0.1, 0], sample_time=sample_time)
    assert run.outcome == "converged"
    assert_close(run.states[:, -1], [1, 0], 1e-6)


@pytest.mark.parametrize("Qf", [0, np.diag([0, 0.1])])
def test_a_last_law_that_would_let_it_fall_gives_way(Qf):
    pendulum = ct.nlsys(lambda t, x, u, params: [x[1], np.sin(x[0]) + u[0]], states=2, inputs=1)
    path = T, np.array(STOPPING[1]), STOPPING[2] - np.sin(STOPPING[1][0])
    ctrl = pc.follow(pc.pqr(pendulum, 1, 1, degree=2), path, Qf=Qf)
    assert_close(-ctrl.linearize([], [1, 0], t=3).D, ct.lqr([[0, 1], [np.cos(1), 0]], CART.B, np.eye(2), 1)[0], 1e-6)
    assert_close(pc.closed_loop_response(ctrl, 30, [0.1, 0]).states[:, -1], [1, 0], 1e-6)


def test_a_path_that_ends_in_motion_says_when_it_is_past_its_end(tmp_path):
    pc.save(pc.follow(pc.pqr(CART, np.diag([1e4, 1]), 1, degree=1), SPEEDING), tmp_path / "law.pqr")
    ctrl = pc.load(tmp_path / "law.pqr")
    assert "must be stopped" in str(ctrl)
    assert pc.closed_loop_response(ctrl, 1, [20, 0]).outcome == "converged"
    with pytest.warns(UserWarning, match="past the end of ctrl, at t = 1"):
        run = pc.closed_loop_response(ctrl, 5, [20, 0])
    assert run.outcome == "unsettled" and run.states[0, -1] > 1.1
    with pytest.warns(UserWarning, match="past the end"):
        assert not pc.basin(ctrl, 5, box=20, samples=4).converged.any()
    for precision in "double", "single":
        assert statuses(ctrl, tmp_path, 0.05, 30, precision) == 20 * [0] + 10 * [2]


@pytest.mark.parametrize(("ctrl", "afterwards"), [(growing(), 1), (ct.ss(1, 1, 1, 0), 0)])
def test_the_status_of_a_horizon(ctrl, afterwards, tmp_path):
    assert statuses(pc.pqr(ctrl, 1, 1, degree=1, horizon=1), tmp_path, 0.1, 15) == 10 * [0] + 5 * [afterwards]


def test_with_no_terminal_weight_the_law_of_the_plant_at_the_end_takes_over():
    ctrl = pc.pqr(growing(), 1, 1, degree=1, horizon=2)
    assert ctrl([1], t=2 - 1e-6) == pytest.approx(0, abs=1e-5)
    assert ctrl([1], t=2.5) == pytest.approx(-3 - np.hypot(3, 1))
    assert pc.closed_loop_response(ctrl, 8, [1]).outcome == "converged"
    stepping = pc.pqr(growing(dt=1), 1, 1, degree=1, horizon=4)
    assert stepping([1], t=9) == pytest.approx(-ct.dlqr(3, 1, 1, 1)[0].item())


def test_a_plant_that_no_law_can_hold():
    ctrl = pc.pqr(np.diag([0.0, 1]), [[1], [0]], 1, 1, degree=1, horizon=8, Qf=1)
    with pytest.warns(UserWarning, match="past the end"):
        assert pc.closed_loop_response(ctrl, 9, [1, 0]).outcome == "unsettled"


def test_to_c_tests_the_last_law_under_the_hold():
    """With ẋ = 3x + u and a gain of 50, a sample multiplies x by less than −1 if it lasts over 0.04005."""
    ctrl = pc.pqr(growing(), 1, 1, degree=1, horizon=2, Qf=50)
    assert "law_step" in pc.to_c(ctrl, "law", sample_time=0.0395)
    with pytest.raises(ValueError, match=r"every 0\.0405, .* unstable from its end at t = 2 on\. Sample faster"):
        pc.to_c(ctrl, "law", sample_time=0.0405)
    sampled = pc.pqr(growing(), 1, 1, degree=1, horizon=2, Qf=50, sample_time=0.04)
    assert "law_step" in pc.to_c(sampled, "law", delay=0.005)
    with pytest.raises(ValueError, match=r"with a delay of 0\.12, .* unstable"):
        pc.to_c(sampled, "law", delay=0.12)


def test_to_c_tests_the_way_there_too():
    """The input is 30 times as strong at x = 3 as at the operating point, and so is the loop's pole."""
    plant = ct.nlsys(lambda t, x, u, params: (1 + 29 * (x / 3) ** 2) * u, states=1, inputs=1)
    times = np.linspace(0, 4, 81)
    x, rate = 1.5 * (1 + np.cos(np.pi * times / 4)), -1.5 * np.pi / 4 * np.sin(np.pi * times / 4)
    ctrl = pc.follow(pc.pqr(plant, 9, 1, degree=1), (times, x, rate / (1 + 29 * (x / 3) ** 2)))
    assert "law_step" in pc.to_c(ctrl, "law", sample_time=0.02)
    with pytest.raises(ValueError, match="unstable on its way"):
        pc.to_c(ctrl, "law", sample_time=0.05)
