"""Outputs that are the plant's own, or that depend on the input: a cart on a spring, with an accelerometer in g."""

from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_ivp
from untraceable import opaque

import pqr_control as pc

G, STEP, START, QN, RN = 9.81, 0.02, [150, 0], np.diag([100, 0.1]), np.diag([1, 1e-4])


def cart(t, x, u, params):
    """The position is in millimetres. The inputs are a load and the force."""
    metres = x[0] / 1000
    return np.array([1000 * x[1], (u[0] + u[1] - 20 * metres - 300 * metres**3 - x[1]) / params["mass"]])


def sensors(t, x, u, params):
    return np.array([x[0] + 1e-6 * x[0] ** 3, cart(t, x, u, params)[1] / G, u[1] * x[0] / 1000 + u[1]])


def h(x, u):
    return sensors(0, x, u, {"mass": 2})[:2]


def plant(outputs=("gauge", "accel", "stress"), function=sensors):
    labels = {"states": ["position", "speed"], "inputs": ["load", "force"], "outputs": list(outputs)}
    return ct.nlsys(cart, function, params={"mass": 2}, **labels)


@cache
def design(system=None, **options):
    weights = np.diag([1e-3, 10] + [1e-2] * bool(options))
    return pc.pqr(pc.from_nlsys(system or plant(), [0, 0], degree=3), weights, 1, control_indices=[1], **options)


@cache
def observed(gain="constant"):
    return pc.output_feedback(design(), ["gauge", "accel"], QN, RN, gain=gain)


def test_it_is_lqg_with_feedthrough():
    linear = ct.ss([[0, 1], [-10, -0.5]], [[0], [0.5]], [[1, 0], [-1, -0.05]], [[0], [0.05]])
    law, z, y = pc.pqr(linear, 10, 1), np.array([0.3, -1]), np.array([0.2, 0.7])
    L, u = ct.lqe(linear.A, np.eye(2), linear.C, np.eye(2), np.eye(2))[0], -law.K @ z
    for outputs in ["y[0]", "y[1]"], lambda x, u: linear.C @ x + linear.D @ u:
        ctrl = pc.output_feedback(law, outputs, 1, 1, gain="constant")
        assert ctrl.input_labels == ["y[0]", "y[1]"]
        assert_close(ctrl.dynamics(0, z, y), linear.A @ z + linear.B @ u + L @ (y - linear.C @ z - linear.D @ u), 1e-9)


@pytest.mark.parametrize("gain", ["constant", "kalman"])
def test_a_run_is_that_of_the_interconnection_on_a_heavier_cart_under_a_load(gain):
    ctrl, times = observed(gain), np.linspace(0, 2, 21)

    def loop(t, point):
        x, z = np.split(point, [2])
        u = [0.7, *ctrl.output(t, z, [0, 0])]
        return [*cart(t, x, u, {"mass": 3}), *ctrl.dynamics(t, z, sensors(t, x, u, {"mass": 3})[:2])]

    expected = solve_ivp(loop, (0, 2), START + [0] * ctrl.nstates, t_eval=times, rtol=1e-8, atol=1e-9).y
    run = pc.closed_loop_response(ctrl, times, START, params={"mass": 3}, disturbance=[0.7, 0])
    assert_close(run.states[:4], expected[:4], 1e-5)


@pytest.mark.parametrize(("late", "precision"), [(0, "double"), (1, "double"), (0, "single")])
def test_a_sampled_run_is_that_of_the_c_read_under_the_previous_command(late, precision, tmp_path):
    pc.save(observed(), tmp_path / "cart.pqr")
    ctrl = pc.load(tmp_path / "cart.pqr")
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=STEP, precision=precision), tmp_path)
    state, x, applied, commands, path = compiled.zero_state(), np.array(START), [0.7, 0], [0] * late, []
    for _ in range(60):
        path.append(x)
        state, _, [u] = compiled.call("law_step", state, h(x, applied), [0])
        commands.append(u)
        applied = [0.7, commands.pop(0)]
        x = solve_ivp(cart, (0, STEP), x, args=(applied, {"mass": 2}), rtol=1e-10, atol=1e-10).y[:, -1]
    options = {"sample_time": STEP, "delay": late * STEP, "disturbance": [0.7, 0]}
    run = pc.closed_loop_response(ctrl, STEP * np.arange(60), START, **options)
    assert_close(run.states[:2], np.transpose(path), 1e-5)


def test_a_function_of_x_and_u_is_wired_to_the_outputs_that_equal_it():
    ctrl = pc.output_feedback(design(), h, QN, RN, gain="constant")
    assert ctrl.input_labels == observed().input_labels == ["gauge", "accel"]
    assert_close(ctrl.dynamics(0, [40, 0.2], [50, 0.1]), observed().dynamics(0, [40, 0.2], [50, 0.1]))
    assert pc.output_feedback(design(), ["accel", 1], 1, 1).input_labels == ["accel", "speed"]


@pytest.mark.parametrize("sample_time", [None, STEP])
def test_integrators_leave_no_offset_though_the_accelerometer_feels_the_load(sample_time):
    ctrl = pc.track(pc.output_feedback(design(integral_action=((1, 0),)), h, QN, RN, gain="constant"), ["gauge"])
    run = pc.closed_loop_response(ctrl, 15, [0, 0], r=101, disturbance=[0.7, 0], sample_time=sample_time)
    assert run.outcome == "converged" and run.states[0, -1] == pytest.approx(100, abs=1e-3)


def test_outputs_that_cannot_be_traced_are_called():
    system = plant(function=lambda t, x, u, params: sensors(t, [opaque(x[0]), x[1]], u, params))
    with pytest.warns(UserWarning, match="outputs could not be traced"):
        ctrl = pc.output_feedback(design(system), ["gauge", "accel"], QN, RN, gain="constant")
    assert_close(ctrl.dynamics(0, [40, 0.2], [50, 0.1]), observed().dynamics(0, [40, 0.2], [50, 0.1]), 1e-6)


@pytest.mark.parametrize("outputs", [["stress"], lambda x, u: u[1] * x[0] / 1000 + u[1]])
def test_a_tracker_holds_an_output_with_feedthrough(outputs, tmp_path):
    """At 100 mm the spring takes 2.3 N, and the stress is 2.53."""
    pc.save(pc.track(design(), outputs), tmp_path / "cart.pqr")
    ctrl = pc.load(tmp_path / "cart.pqr")
    assert_close(ctrl.at(2.53).xeq, [100, 0], 1e-8)
    assert pc.closed_loop_response(ctrl, 15, [0, 0], r=2.53).states[0, -1] == pytest.approx(100, abs=1e-3)
    compiled = Compiled(pc.to_c(ctrl, "law", precision="single"), tmp_path)
    assert compiled.call("law", [100, 0, 2.53], [0])[1] == pytest.approx(2.3, rel=1e-5)
    with pytest.raises(ValueError, match="an integrator acts on the state alone"):
        pc.track(design(integral_action=((1, 0),)), outputs)


def test_an_integrator_serves_the_output_beside_one_with_feedthrough():
    lags = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)

    def tracker(integrated):
        return pc.track(pc.pqr(lags, 1, 1, degree=1, integral_action=[integrated]), lambda x, u: [x[0], x[1] + u[1]])

    run = pc.closed_loop_response(tracker([1, 0]), 40, [0, 0], r=[1, 2], disturbance=[0.5, 0])
    assert_close(run.states[:2, -1], [1, 1], 1e-6)
    with pytest.raises(ValueError, match="cannot remove their offset"):
        tracker([0, 1])


def test_an_acceleration_follows_a_sinusoid():
    ctrl, times = pc.track(design(), ["accel"], exosystem=[[0, 1], [-25, 0]]), np.linspace(0, 12, 121)
    run = pc.closed_loop_response(ctrl, times, [0, 0], r=lambda t: [0.1 * np.sin(5 * t), 0.5 * np.cos(5 * t)])
    accel = h(run.states[:2], [0, run.inputs[0]])[1]
    assert np.abs(accel - 0.1 * np.sin(5 * times))[100:].max() < 1e-5


@pytest.mark.parametrize("call", [pc.track, lambda ctrl, outputs: pc.output_feedback(ctrl, outputs, 1, 1)])
def test_unknown_and_ambiguous_labels(call):
    with pytest.raises(ValueError, match=r"'acel'; expected one of the states .*position.*plant's outputs .*accel"):
        call(design(), ["acel"])
    for label in "position", "speed":  # One is bent, and one is another signal altogether.
        with pytest.raises(ValueError, match=f"'{label}', which is ambiguous"):
            call(design(plant(["position", "speed", "stress"])), [label])
    noisy = plant(["position"], lambda t, x, u, params: np.clip(x[0], -50, 50) + u[0])
    assert call(design(noisy), ["position"]).input_labels[0] == "position"
