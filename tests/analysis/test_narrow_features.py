"""A feature of the plant is felt however narrow it is in the state or the input."""

import math

import control as ct
import numpy as np
import pytest
import scipy.special
from scipy.integrate import solve_ivp

from pqr_control import basin, closed_loop_response, from_nlsys, pqr

# Each has the area 1 in s, lies within a few units of s = 0, and is written as a user might.
BUMPS = {
    "branch": lambda s: 1.0 if 0 < s < 1 else 0.0,
    "distance": lambda s: 0.5 * (abs(s) < 1),
    "product": lambda s: 1.0 * (s * (s - 1) < 0),
    "parabola": lambda s: 1.0 * ((s + 1e4) ** 2 < 20_001 * (s + 1e4) - 10_000 * 10_001),
    "remainder": lambda s: 1.0 * (5e5 < (s + 5e5) % 1e6 < 5e5 + 1),
    "curved": lambda s: 1.0 * (0 < 1e5 * np.sin(s / 1e5) < 1),
    "triangle": lambda s: max(0, 1 - abs(s)),
    "table": lambda s: np.interp(s, [-1, 0, 1], [0, 1, 0]),
    "gaussian": lambda s: np.exp(-math.pi * s**2),
    "tanh": lambda s: (np.tanh(s) - np.tanh(s - 1)) / 2,
    "logistic": lambda s: scipy.special.expit(s) * scipy.special.expit(-s),
    "rational": lambda s: math.sqrt(2) / math.pi / (1 + s**4),
    "crest": lambda s: 1.0 * (np.cos(s / 2e4) > math.cos(0.5 / 2e4)),
}


@pytest.fixture(scope="module")
def ctrl():
    """For a cart whose position is in mm. From 1000 mm it never reaches 500 mm/s."""
    return pqr(ct.ss([[0, 1], [0, 0]], [[0], [1e3]], np.eye(2), 0), 1e-6, 1, degree=1)


def cart(force):
    return ct.nlsys(lambda t, x, u, params: [x[1], 1e3 * u[0] + force(x[0])], states=2, inputs=1)


def wall(shape, width=0.01):
    """A barrier at 400 mm, which takes 2000 mm/s to pass."""
    return cart(lambda x: 2e6 / width * BUMPS[shape]((x - 400) / width))


@pytest.mark.parametrize("shape", BUMPS)
def test_a_cart_does_not_pass_a_wall(ctrl, shape):
    run = closed_loop_response(ctrl, 2.5, [1000, 0], plant=wall(shape))
    assert 399.9 < run.states[0].min() < 402
    many = basin(ctrl, 2.5, x0=[[800, 900, 1000, 1100], np.zeros(4)], plant=wall(shape))
    assert (many.costs > 0.4**2 * 2.5).all() and not many.converged.any()
    assert many.costs[2] == pytest.approx(run.cost, rel=1e-4)


@pytest.mark.parametrize("shape", ["branch", "table", "gaussian"])
def test_a_wall_is_felt_under_a_hold(ctrl, shape):
    plant, times = wall(shape), 0.25 * np.arange(13)
    # The bounce is elastic, and between bounces the motion under a held force is a parabola.
    x, v, expected = 1000.0, 0.0, [1000.0]
    for _ in times[1:]:
        a, left = -1e3 * (ctrl.K @ [x, v])[0], 0.25
        while x + v * left + a * left**2 / 2 < 400.01:
            arrival = -math.sqrt(v**2 - 2 * a * (x - 400.01))
            x, v, left = 400.01, -arrival, left - (arrival - v) / a
        x, v = x + v * left + a * left**2 / 2, v + a * left
        expected.append(x)

    run = closed_loop_response(ctrl, times, [1000, 0], plant=plant, sample_time=0.25)
    np.testing.assert_allclose(run.states[0], expected, atol=0.05)
    system = ctrl.closed_loop(plant=plant, sample_time=0.25)
    np.testing.assert_allclose(ct.input_output_response(system, times, 0, [1000, 0]).states[0], expected, atol=0.05)
    many = basin(ctrl, 3, x0=[[1000, 900], [0, 0]], plant=plant, sample_time=0.25)
    # A batch's tolerance on the position is a hundredth of the depth to which the cart enters so hard a wall.
    assert many.costs[0] == pytest.approx(run.cost, rel=1e-2)


def test_a_wall_follows_the_parameters_of_a_sampled_system(ctrl):
    def update(t, x, u, params):
        return [x[1], 1e3 * u[0] + 2e8 * (0 < x[0] - params["wall"] < 0.01)]

    system = ctrl.closed_loop(plant=ct.nlsys(update, states=2, inputs=1, params={"wall": 400}), sample_time=0.25)
    for place in 400, 600:
        run = ct.input_output_response(system, 0.25 * np.arange(13), 0, [1000, 0], params={"wall": place})
        assert place < run.states[0].min() < place + 50


def test_a_notch_that_is_passed_changes_the_cost():
    """A stage in metres, far from its origin, crosses a detent 5 nm wide and a patch of drag."""

    def update(t, x, u, params):
        s = (x[0] - 0.250004) / 5e-9
        drag = 3e3 * x[1] * np.exp(-(((x[0] - 0.250007) / 5e-9) ** 2))
        return [x[1], 0.02 * (u[0] - 7) + 0.4 * s * np.exp(-(s**2)) - drag]

    plant = ct.nlsys(update, states=2, inputs=1)
    ctrl = pqr(from_nlsys(plant, xeq=[0.25, 0], ueq=[7], degree=1), np.diag([1e10, 1e6]), 4, degree=1).absolute()

    def loop(t, y):
        u = -ctrl.K @ y[:2]
        return [*update(t, [0.25 + y[0], y[1]], u + 7, {}), 1e10 * y[0] ** 2 + 1e6 * y[1] ** 2 + 4 * u[0] ** 2]

    expected = solve_ivp(loop, (0, 0.1), [1e-5, 0, 0], max_step=2.5e-5, rtol=1e-8, atol=[1e-15, 1e-13, 1e-12]).y[2, -1]
    smooth = ct.nlsys(lambda t, x, u, params: [x[1], 0.02 * (u[0] - 7)], states=2, inputs=1)
    assert expected > 1.01 * closed_loop_response(ctrl, 0.1, [0.25001, 0], plant=smooth).cost
    assert closed_loop_response(ctrl, 0.1, [0.25001, 0]).cost == pytest.approx(expected, rel=1e-6)
    assert basin(ctrl, 0.1, x0=[[0.25001, 0.25002], [0, 0]]).costs[0] == pytest.approx(expected, rel=1e-5)


def test_a_narrow_dead_band_in_the_input_stops_the_state():
    plant = ct.nlsys(lambda t, x, u, params: 0 * u if -0.4 < u[0] < -0.39999 else u, states=1, inputs=1)
    ctrl = pqr(ct.ss(0, 1, 1, 0), 1, 1, degree=1)  # u = −x
    assert closed_loop_response(ctrl, 20, [1], plant=plant).states[0, -1] == pytest.approx(0.4, abs=1e-4)
    assert basin(ctrl, 20, x0=[[1, 0.7, 0.3, -1]], plant=plant).converged.tolist() == [False, False, True, True]


def test_ever_faster_bounces_end_the_run(ctrl):
    with pytest.warns(UserWarning, match="stalled in 1 of 1"):
        run = closed_loop_response(ctrl, 100, [460, 0], plant=wall("branch", width=50))
    assert run.outcome == "unsettled"
    assert run.states[0, -1] == pytest.approx(450, abs=0.5)
