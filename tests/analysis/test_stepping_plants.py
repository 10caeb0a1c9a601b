"""A discrete plant that takes one step for each sample of a continuous design, against the plant that it steps."""

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pqr_control import (
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    hjb_residual,
    level_set,
    limit,
    optimal_response,
    output_feedback,
    pqr,
    track,
)

PERIOD, TIMES = 0.02, np.arange(0, 301) * 0.02
XEQ, UEQ = np.array([0.4, 0]), -4 * np.sin(0.4)


def rate(t, x, u, params=None):
    return np.array([x[1], 4 * np.sin(x[0]) + u[0]])


def step(t, x, u, params):
    h = PERIOD / 2
    for _ in range(2):
        a = rate(t, x, u)
        b = rate(t, x + h / 2 * a, u)
        c = rate(t, x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(t, x + h * c, u))
    return x


MODEL = from_nlsys(ct.nlsys(rate, states=2, inputs=1), XEQ, UEQ, degree=3)
STEPPING = ct.nlsys(step, states=2, inputs=1, dt=PERIOD)


def held(**options):
    return pqr(MODEL, 1, 1, sample_time=PERIOD, **options).absolute()


CASES = {
    "plain": lambda: (held(), {}),
    "sampled afterwards": lambda: (pqr(MODEL, 1, 1).absolute(), {"sample_time": PERIOD}),
    "integrator under a load": lambda: (held(integral_action=[[1, 0]]), {"disturbance": 0.3}),
    "rate weight": lambda: (held(rate_weight=0.05), {}),
    "limits and a delay": lambda: (limit(held(), -4, 4, rate=60), {"delay": PERIOD}),
    "observer": lambda: (output_feedback(held(), [0], 1, 0.01), {}),
    "tracker": lambda: (track(held(), [0]), {"r": 0.2}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_is_that_of_the_continuous_plant(case):
    ctrl, options = CASES[case]()
    stepped, exact = (closed_loop_response(ctrl, TIMES, [0.6, 0], plant=p, **options) for p in (STEPPING, None))
    np.testing.assert_allclose(stepped.states, exact.states, atol=1e-6)
    assert stepped.outcome == exact.outcome
    assert stepped.cost == pytest.approx(exact.cost, rel=1e-3)  # The trapezoid rule is of second order.


def test_basin_charges_a_baseline_for_states_that_only_the_cost_has():
    options = {"x0": [[0.7, 0.1], [0, 0.2]], "baseline": held(degree=1)}
    stepped, exact = (basin(held(integral_action=[[1, 0]]), TIMES, plant=p, **options) for p in (STEPPING, None))
    np.testing.assert_allclose(stepped.costs, exact.costs, rtol=1e-3)
    np.testing.assert_allclose(stepped.baseline_costs, exact.baseline_costs, rtol=1e-3)


def test_degrees_compare_as_on_the_continuous_plant():
    stepped, exact = (compare_degrees(held(), TIMES, [0.9, 0], plant=p) for p in (STEPPING, None))
    np.testing.assert_allclose(stepped.costs, exact.costs, rtol=1e-3)


def test_a_baseline_under_another_hold_is_refused():
    with pytest.raises(ValueError, match="one step for each sample"):
        basin(held(), TIMES, box=0.1, plant=STEPPING, baseline=pqr(MODEL, 1, 1, sample_time=0.04).absolute())


def test_the_closed_loop_as_a_system_takes_one_step():
    ctrl, x = held(), np.array([0.6, 0.1])
    expected = solve_ivp(rate, [0, PERIOD], x, args=(ctrl(x),), rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(ctrl.closed_loop(STEPPING).dynamics(0, x, [0]), expected, atol=1e-8)


def test_what_needs_the_motion_between_samples_is_refused():
    ctrl = held()
    for call in (
        lambda: optimal_response(ctrl, TIMES, [0.6, 0], plant=STEPPING),
        lambda: level_set(ctrl, radius=1, plant=STEPPING),
        lambda: hjb_residual(ctrl, [0.6, 0], plant=STEPPING),
    ):
        with pytest.raises(ValueError, match="cannot take a discrete plant"):
            call()
    with pytest.raises(ValueError, match="timebase mismatch"):
        output_feedback(ctrl, [0], 1, 1, plant=STEPPING)
    with pytest.raises(ValueError, match=r"dt=0.04, and the controller is sampled every 0.02"):
        closed_loop_response(ctrl, TIMES, [0.6, 0], plant=ct.nlsys(step, states=2, inputs=1, dt=0.04))
