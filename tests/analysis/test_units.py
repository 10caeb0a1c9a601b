"""The verdict and the cost of a run that is driven from rest, in any units and at any strength."""

import math

import control as ct
import numpy as np
import pytest
from helpers import assert_close

from pqr_control import PolynomialSystem, basin, closed_loop_response, pqr


def assert_converges_from_rest(ctrl, times, cost, **options):
    single = closed_loop_response(ctrl, times, 0, **options)
    batch = basin(ctrl, times, x0=np.zeros((len(single.states), 2)), **options)
    assert [single.outcome, *batch.outcomes] == ["converged"] * 3
    assert single.cost / cost == pytest.approx(1, rel=1e-6)
    second = cost if batch.seeds is None else closed_loop_response(ctrl, times, 0, seed=batch.seeds[1], **options).cost
    assert_close(batch.costs / [cost, second], [1, 1], 1e-4)


def pulse_cost(height, width):
    """Of x' = u + d under u = −x, with Q = R = 1."""
    return 2 * height**2 * (width + math.expm1(-width))


def test_a_pressure_in_pascals():
    ctrl = pqr(-1, 1e10, 1e-12, 1e8, degree=1)
    response = closed_loop_response(ctrl, 20, [0], disturbance=lambda t: 5e-4 * (t < 1))
    assert response.outcome == "converged"
    assert response.peak_states[0] == pytest.approx(-5e6 / math.sqrt(2) * math.expm1(-math.sqrt(2)), rel=1e-6)


@pytest.mark.parametrize(("unit", "height"), [(1, 1e-12), (1, 1e9), (1e-9, 1), (1e9, 1), (1e9, 1e-12)])
@pytest.mark.parametrize("is_in_plant", [False, True])
def test_a_pulse(unit, height, is_in_plant):
    def pulse(t):
        return height * (t > 2) * (t < 3)

    plant = ct.nlsys(lambda t, x, u, params: (u + pulse(t)) / unit, states=1, inputs=1)
    options = {"plant": plant} if is_in_plant else {"disturbance": pulse}
    assert_converges_from_rest(pqr(0, 1 / unit, unit**2, 1, degree=1), 20, pulse_cost(height, 1), **options)


@pytest.mark.parametrize("height", [1e-6, 1])
def test_a_pulse_so_late_that_the_clock_is_coarse(height):
    times = [0, *np.linspace(99_999, 100_030, 100), 200_000]
    options = {"disturbance": lambda t: height * (t > 100_000) * (t < 100_001)}
    assert_converges_from_rest(pqr(0, 1, 1, 1, degree=1), times, pulse_cost(height, 1), **options)


@pytest.mark.parametrize("height", [1e-12, 1e9])
def test_a_kick_in_discrete_time(height):
    """It leaves x at its height, from where the cost is x² times the golden ratio."""
    ctrl, cost = pqr(PolynomialSystem(1, 1, dt=1), 1, 1, degree=1), height**2 * (1 + math.sqrt(5)) / 2
    for kick in lambda t: height * (t == 3), height * (np.arange(41) == 3):
        assert_converges_from_rest(ctrl, 40, cost, disturbance=kick)


@pytest.mark.parametrize("level", [1e-12, 1e9])
def test_noise(level):
    ctrl = pqr(0, 1, 1, 1, degree=1)
    ordinary = closed_loop_response(ctrl, 10, 0, sample_time=0.5, noise=1)
    assert_converges_from_rest(ctrl, 10, level**2 * ordinary.cost, sample_time=0.5, noise=level)


def test_a_large_state_that_the_cost_does_not_see():
    """With x = exp(−t), y' = 1e9·x − y peaks at 1e9/e."""
    ctrl = pqr([[0, 0], [1e9, -1]], [1, 0], np.diag([1, 0]), 1, degree=1)
    response = closed_loop_response(ctrl, 30, [1, 0])
    assert response.outcome == "converged" and response.peak_states[1] == pytest.approx(1e9 / math.e, rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_unstable_loop_still_diverges(unit):
    ctrl, plant = pqr(0, 1 / unit, unit**2, 1, degree=1), PolynomialSystem(2, 1 / unit)
    assert closed_loop_response(ctrl, 20, 0, plant=plant, disturbance=lambda t: 1.0 * (t < 1)).outcome == "diverged"
