"""Optimal paths under a hold, on an arm whose motor current is two thousand times as fast as the sampling."""

from unittest import mock

import control as ct
import numpy as np
import pytest
from features import LITTLE_EFFORT
from scipy.integrate import solve_ivp

import pqr_control as pc

STEP, Q, R = 0.02, np.diag([10, 0.1, 0.1]), 0.1


def arm(t, x, u, params):
    resistance = 2 + params["heating"] * x[2] ** 2
    voltage = u[0] - resistance * x[2] - 0.05 * x[1]
    return [x[1], 32.7 * np.sin(x[0]) - 0.1 * x[1] + 40 * x[2], voltage / params.get("inductance", 2e-5)]


def design(heating=0.0, **params):
    plant = ct.nlsys(arm, states=3, inputs=1, params={"heating": heating, **params})
    model = pc.from_nlsys(plant, [0, 0, 0], 0, degree=3)
    return pc.limit(pc.pqr(model, Q, R, degree=3, sample_time=STEP), -3, 3)


@pytest.mark.parametrize("heating", [0, 0.05])
def test_the_cost_of_a_path_is_that_of_its_inputs(heating):
    times, start = STEP * np.arange(16), np.array([0.6, 0, 0])
    best = pc.optimal_response(design(heating), times, start)

    def rate(t, point, u):
        return [*arm(t, point, u, {"heating": heating}), point[:3] @ Q @ point[:3] + R * u[0] ** 2]

    point = np.append(start, 0)
    for u in np.reshape(best.inputs, (-1, 1))[:-1]:
        point = solve_ivp(rate, [0, STEP], point, "LSODA", args=(u,), rtol=1e-9, atol=1e-12).y[:, -1]
    assert best.cost == pytest.approx(point[3], rel=3e-4) and np.min(best.inputs) == -3


def test_near_the_equilibrium_it_is_the_value_series():
    ctrl = design()
    assert pc.optimal_response(ctrl, 1.2, [0.1, 0, 0]).cost == pytest.approx(ctrl.value([0.1, 0, 0]), rel=2e-4)


def test_a_fast_mode_that_changes_greatly_is_refused():
    with pytest.raises(ValueError, match="whose rate changes too much"):
        pc.optimal_response(design(heating=20), 1, [0.6, 0, 0])


@pytest.mark.slow
def test_it_is_refined():
    """A current that is 40 times as fast as the sampling still needs the exponential method, and simulates sooner."""
    with mock.patch("pqr_control._synthesis.refine.FULL_EFFORT", LITTLE_EFFORT):
        report = pc.refine(design(inductance=1e-3), 1.2, box=[0.9, 2, 0.5]).report
    assert report.solved.all() and report.converged.all() and report.mean_excess < 0.01
