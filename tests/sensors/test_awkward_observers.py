"""Observers with nearly repeated poles, stiffness, awkward units and missing readings, against SciPy."""

import control as ct
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from compiled import Compiled
from helpers import assert_close

from pqr_control import closed_loop_response, output_feedback, pqr, to_c

GAINS = ["kalman", "constant"]


def noise_over(h, A, QN):
    def spread(t):
        step = scipy.linalg.expm(A * t)
        return step @ QN @ step.T

    noise = scipy.integrate.quad_vec(spread, 0, h, epsrel=1e-9, points=h * np.geomspace(1e-9, 0.1, 9))[0]
    return (noise + noise.T) / 2


def chain(*poles):
    return np.diag(poles) + 3 * np.eye(len(poles), k=1)


CHAINS = {
    "integrators": chain(0, 0, 0, 0),
    "slight friction": chain(0, -1e-7, 0, -1e-7, -1e-12),
    "nearly equal lags": chain(-1, -1 - 1e-9, -1 + 1e-9),
    "a weak spring": chain(0, 0, 0, 0) - 1e-13 * np.eye(4, k=-3),
    "a pole at 2/h": chain(0, 8),
    "a fast actuator": np.array([[0, 1, 0], [0, -1e-5, 1], [0, 0, -1e6]]),
}


@pytest.mark.parametrize("spread", [1, 1e6])
@pytest.mark.parametrize("name", CHAINS)
def test_a_sampled_observer_is_that_of_the_exactly_sampled_plant(name, spread):
    A, h, RN = CHAINS[name], 0.25, 0.02
    n, units = len(A), spread ** np.cos(2 * np.arange(len(A)))
    B, C = np.eye(n)[:, -1:] * max(-A[-1, -1], 1), np.eye(n)[:1]
    ctrl = pqr(A * units[:, None] / units, B * units[:, None], np.diag(units**-2), 1, degree=1, sample_time=h)
    compensator = output_feedback(ctrl, C / units, np.diag(units**2), RN, gain="constant")

    sampled, K = ct.ss(A, B, C, 0).sample(h), ctrl.K * units
    P = scipy.linalg.solve_discrete_are(sampled.A.T, C.T, noise_over(h, A, np.eye(n)), RN / h)
    gain, closed = P[:, :1] / (P[0, 0] + RN / h), sampled.A - sampled.B @ K
    linear = ct.linearize(compensator, 0, 0)
    assert_close(linear.D, -K @ gain, 2e-4)
    assert_close(linear.A * units / units[:, None], closed @ (np.eye(n) - gain @ C), 2e-4)


A, B = np.array([[-0.2, 1], [-1, 0.1]]), np.array([[0], [1]])
C, QN = np.array([[1, 0], [1, 0.5], [0, 1]]), np.diag([0.3, 1])
RN = np.array([[0.2, 0.15, -0.1], [0.15, 0.3, 0.05], [-0.1, 0.05, 0.4]])


@pytest.mark.parametrize("timebase", ["continuous", "discrete", "sampled"])
@pytest.mark.parametrize("gain", GAINS)
def test_a_missing_reading_leaves_the_filter_of_the_other_sensors(gain, timebase, tmp_path):
    h, units = 0.05, np.array([1e-6, 1, 1e5])
    plant = ct.ss(A, B, np.eye(2), 0)
    stepped = plant.sample(h)
    ctrl = pqr(
        stepped if timebase == "discrete" else plant, 1, 1, degree=1, sample_time=h if timebase == "sampled" else None
    )
    compensator = output_feedback(ctrl, units[:, None] * C, QN, RN * units * units[:, None], gain=gain)
    process, sensor = (noise_over(h, A, QN), RN / h) if timebase == "sampled" else (QN, RN)
    if timebase == "continuous":
        P = scipy.linalg.solve_continuous_are(A.T, C.T, process, sensor)
    else:
        P = scipy.linalg.solve_discrete_are(stepped.A.T, C.T, process, sensor)
        codes = [
            Compiled(to_c(compensator, name, precision=name[1:]), tmp_path, name) for name in ("fdouble", "fsingle")
        ]

    for read in [0, 1, 2], [0, 2], [1, 2], [1]:
        y, H, R = np.full(3, np.nan), C[read], sensor[np.ix_(read, read)]
        y[read] = np.array([0.7, -0.4, 1.1])[read]
        if timebase == "continuous":
            L = P @ H.T @ np.linalg.inv(R)
            estimate, change = L @ y[read], A @ P + P @ A.T + process - L @ H @ P
        else:
            L = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            estimate = (stepped.A - (timebase == "sampled") * stepped.B @ ctrl.K) @ L @ y[read]
            change = stepped.A @ (P - L @ H @ P) @ stepped.A.T + process - P
        change = (change / np.sqrt(np.outer(np.diag(P), np.diag(P))))[np.triu_indices(2)]
        expected, state = np.append(estimate, change)[: compensator.nstates], np.zeros(compensator.nstates)
        assert_close(compensator.dynamics(0, state, y * units), expected, 2e-5)
        if timebase != "continuous":
            for code, name in zip(codes, ["fdouble_step", "fsingle_step"]):
                assert_close(code.call(name, state, y * units, [0])[0], expected, 2e-5)


def test_an_integrator_turns_to_the_spare_sensor():
    compensator = output_feedback(pqr(A, B, 1, 1, integral_action=[[1, 0]]), [[1, 0], [2, 0]], 1, np.diag([1, 12]))
    state = np.append([0, 0.5], np.zeros(4))
    for y, expected in ([1, 4], 0.75 * 1 + 0.25 * 2), ([np.nan, 4], 2), ([1, np.inf], 1), ([np.nan, np.nan], 0.5):
        assert compensator.dynamics(0, state, y)[0] == pytest.approx(expected, rel=2e-4)


def test_an_integrator_uses_a_coarse_sensor_beside_a_fine_one():
    ctrl = pqr(A, B, 1, 1, integral_action=[[1, 0]])
    compensator = output_feedback(ctrl, [0, 1], 1, np.diag([1e12, 1e-8]), gain="constant")
    assert compensator.dynamics(0, [0, 0.5, 0], [2, 0])[0] == pytest.approx(2)


def test_a_loop_with_slight_friction_converges():
    A = chain(0, -1e-6, 0, -1e-6)
    compensator = output_feedback(pqr(A, np.eye(4)[:, 3:], 1, 1, degree=1), [0], 1, 0.01)
    assert closed_loop_response(compensator, 20, [1, 0, 0, 0], sample_time=0.1).outcome == "converged"
