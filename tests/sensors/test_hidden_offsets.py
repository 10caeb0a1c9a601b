"""Integrators that balance a load have converged only if the true outputs are at their references."""

import control as ct
import numpy as np
import pytest
from scipy import stats

import pqr_control as pc


def lags(unit=1.0):
    def update(t, x, u, params):
        return [-x[0] + (x[1] + params["load"]) * unit, -x[1] + u[0]]

    def sensors(t, x, u, params):
        return [x[0] + params["bias"], x[1]]

    return ct.nlsys(update, sensors, states=2, inputs=1, outputs=["first", "second"], params={"load": 0.0, "bias": 0.0})


def design(unit=1.0):
    return pc.pqr(lags(unit), np.diag([unit**-2, 1, unit**-2]), 1, degree=1, integral_action=[[1, 0]])


def outcomes(ctrl, name, value, unit=1.0, **options):
    """Those of one run, and of batches with the value fixed and drawn."""
    start = [0.1 * unit, 0.1]
    found = {pc.closed_loop_response(ctrl, 40, start, params={name: value}, **options).outcome}
    found.update(pc.basin(ctrl, 40, box=start, samples=2, params={name: value}, **options).outcomes)
    drawn = {name: stats.uniform(value, 1e-9 * value)}
    return found.union(pc.basin(ctrl, 40, box=start, samples=2, params=drawn, **options).outcomes)


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize(
    ("sensor", "load", "outcome"), [(1, 0.5, "unsettled"), (1, 1e-4, "converged"), (0, 0.5, "converged")]
)
def test_a_load_on_the_integrated_state(unit, sensor, load, outcome):
    ctrl = pc.output_feedback(design(unit), [sensor], np.diag([unit**2, 1]), 1e-2 * [unit**2, 1][sensor])
    assert outcomes(ctrl, "load", load, unit) == {outcome}


def test_a_bias_of_the_integrated_sensor():
    ctrl = pc.output_feedback(design(), ["first"], np.eye(2), 1e-2)
    assert outcomes(ctrl, "bias", 0.5) == {"unsettled"}


@pytest.mark.filterwarnings("ignore:no integrator of ctrl acts on outputs")
@pytest.mark.parametrize("tracked", [0, 1])  # With 1, the integrator holds a signal that is not tracked.
@pytest.mark.parametrize(("sensor", "outcome"), [(0, "converged"), (1, "unsettled")])
def test_a_tracker(tracked, sensor, outcome):
    ctrl = pc.output_feedback(pc.track(design(), [tracked]), [sensor], np.eye(2), 1e-2)
    assert outcomes(ctrl, "load", 0.5, r=0.3) == {outcome}
    assert pc.closed_loop_response(ctrl.at(0.3), 40, [0, 0], params={"load": 0.5}).outcome == outcome
