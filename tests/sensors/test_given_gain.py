"""An observer gain of the user's own."""

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

import pqr_control as pc

# A motor, in milliradians, radians a second and amperes.
A = np.array([[0, 1000, 0], [0, -0.5, 40], [0, -2, -30.0]])
B, C = np.array([[0], [0], [20.0]]), np.array([[1.0, 0, 0]])
Q, POLES = np.diag([1e-4, 0.01, 0.1]), np.array([-60, -50 + 30j, -50 - 30j])
L = ct.place(A.T, C.T, POLES).T


def motor(A=A, B=B, dt=0):
    return pc.pqr(ct.ss(A, B, np.eye(3), 0, dt), Q, 1, degree=1)


def c_poles(ctrl, period, folder):
    """The poles of the motor under the compiled step."""
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=period), folder)
    held, columns = ct.c2d(ct.ss(A, B, C, 0), period), []
    for x, z in (np.split(start, [3]) for start in np.eye(6)):
        z, _, u = compiled.call("law_step", z, C @ x, [0])
        columns.append([*held.A @ x + held.B @ u, *z])
    return np.linalg.eigvals(columns)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_it_is_the_textbook_observer(dt, tmp_path):
    plant = ct.c2d(ct.ss(A, B, C, 0), dt) if dt else ct.ss(A, B, C, 0)
    gain = ct.place(plant.A.T, C.T, np.exp(dt * POLES)).T if dt else L
    law = motor(plant.A, plant.B, dt)
    ctrl, z, y = pc.output_feedback(law, C, gain=gain), np.array([30, -1, 0.2]), np.array([12.0])
    pc.save(ctrl, tmp_path / "motor.pqr")
    expected = (plant.A - plant.B @ law.K - gain @ C) @ z + gain @ y
    for each in ctrl, pc.load(tmp_path / "motor.pqr"):
        assert_close(each.dynamics(0, z, y), expected, 1e-12)
        assert_close(each.output(0, z, y), -law.K @ z, 1e-12)
    if dt:
        assert_close(Compiled(pc.to_c(ctrl, "law"), tmp_path).call("law_step", z, y, [0])[0], expected, 1e-12)
    assert pc.basin(ctrl, 3, box=[100, 1, 1], samples=4).converged.all()


@pytest.mark.parametrize("period", [0.001, 0.04])
def test_on_samples_the_error_keeps_its_poles(period, tmp_path):
    """At the longer period, Euler's step of the continuous observer is unstable."""
    poles = c_poles(pc.output_feedback(motor(), C, gain=L), period, tmp_path)
    assert np.abs(poles[:, None] - np.exp(period * POLES)).min(axis=0).max() < 1e-3 * period / 0.04


def test_a_stiff_plant_on_samples():
    stiff = A * [[1], [1], [1e4]]
    gain = ct.lqe(stiff, np.eye(3), C, np.diag([1, 100, 1]), 1)[0]
    ctrl = pc.output_feedback(motor(stiff, 1e4 * B), C, gain=gain)
    assert pc.closed_loop_response(ctrl, 3, [100, 0, 0], sample_time=0.01).outcome == "converged"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gain": L.T}, ValueError, "a row for each state and a column for each output"),
        ({"gain": -L}, ValueError, "estimation error unstable: A − LC has a pole at"),
        ({"gain": 0 * L}, ValueError, "estimation error unstable"),
        ({"gain": L * np.nan}, ValueError, "finite"),
        ({"gain": L, "QN": 1, "RN": 1}, ValueError, "not both"),
        ({"gain": ct.lqe(A, np.eye(3), C, np.eye(3), 1)}, TypeError, "L alone"),
        ({"QN": 1}, TypeError, "needs both QN and RN"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        pc.output_feedback(motor(), C, **options)
