"""A pulse is felt however short it is, and whatever times are asked for."""

import math

import control as ct
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import assert_close

from pqr_control import basin, closed_loop_response, pqr

pytestmark = pytest.mark.filterwarnings("ignore:plant could not be traced")

GRID = np.linspace(0, 1, 100_001)
ONE_SPIKE = 1e5 * (np.arange(len(GRID)) == 61_803)

# Each has the area 1, in a time s that runs from 0 to 1, and lies at s = 0.61803.
PULSES = {
    "branch": lambda s: 1e7 if 0.61803 < s < 0.6180301 else 0,
    "steps": lambda s: 1e5 * (np.heaviside(s - 0.61803, 1) - np.heaviside(s - 0.61804, 1)),
    "remainder": lambda s: 1e5 * ((s + 0.38197) % 1 < 1e-5),
    "triangle": lambda s: 1e6 * max(0, 1 - 1e6 * abs(s - 0.61803)),
    "table": lambda s: np.interp(s, GRID, ONE_SPIKE),
    "gaussian": lambda s: 1e6 / math.sqrt(math.pi) * math.exp(-((1e6 * (s - 0.61803)) ** 2)),
    "tanh": lambda s: 5e4 * (np.tanh(1e6 * (s - 0.61803)) - np.tanh(1e6 * (s - 0.61804))),
    "logistic": lambda s: 1e6 * scipy.special.expit(1e6 * (s - 0.61803)) * scipy.special.expit(1e6 * (0.61803 - s)),
    "rational": lambda s: 1e6 * math.sqrt(2) / math.pi / (1 + (1e6 * (s - 0.61803)) ** 4),
    "crest": lambda s: 1e5 * math.sqrt(math.pi) * np.exp(-1e10 * math.pi**2 * np.sin(s - 0.61803) ** 2),
}


def costs_of(ctrl, end, starts, **options):
    """The costs of a single run from the last start, and of the batch."""
    return closed_loop_response(ctrl, [0, end], starts[-1], **options).cost, basin(
        ctrl, [0, end], x0=[starts], **options
    ).costs


@pytest.mark.parametrize(("shape", "unit"), list(zip(PULSES, [1, 1e-6, 1e6, 1, 1e3] * 2)))
@pytest.mark.parametrize("place", ["plant", "disturbance"])
def test_an_impulse_of_any_shape(shape, unit, place):
    """Under u = −x/unit, an impulse that takes x from 0 to 1 costs `unit`."""
    ctrl, end = pqr(0, 1, 1, unit**2, degree=1), 30 * unit

    def push(t):
        return PULSES[shape](t / end) / end

    plant = ct.nlsys(lambda t, x, u, params: u + push(t), states=1, inputs=1)
    single, batch = costs_of(ctrl, end, [1, 0], **{place: plant if place == "plant" else push})
    assert_close(np.append(batch, single) / unit, [2, 1, 1], 4e-4)


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.25}, {"sample_time": 0.25, "delay": 0.1}])
def test_a_pulse_that_acts_only_far_out(options):
    """The second state feels no input, and decays as exp(−t/10) but for the pulse, which doubles it."""

    def update(t, x, u, params):
        gain = 1e4 * math.log(2) if x[1] > 50 and 2.5 <= t < 2.5001 else 0
        return [u[0], (gain - 0.1) * x[1]]

    ctrl = pqr(np.diag([0, -0.1]), [1, 0], 1, 1, degree=1)
    options = options | {"plant": ct.nlsys(update, states=2, inputs=1)}
    assert closed_loop_response(ctrl, 5, [0, 100], **options).states[1, -1] == pytest.approx(200 / math.exp(0.5), 1e-7)
    found = basin(ctrl, 5, x0=[[0, 0, 0], [1, 2, 100]], bounds=(None, 150), **options)
    assert found.outcomes.tolist() == ["unsettled", "unsettled", "violated"]


def test_a_bump_that_comes_when_the_position_says_so():
    plant = ct.nlsys(
        lambda t, x, u, params: [u[0], 1e4 * np.exp(-((1e4 * (t - 21.7 + x[0])) ** 2)) - x[1]], states=2, inputs=1
    )
    ctrl = pqr(np.diag([0, -1]), [1, 0], 1, 1, degree=1)
    single = closed_loop_response(ctrl, 40, [1, 0], plant=plant).cost
    assert_close(
        np.append(basin(ctrl, 40, x0=[[1, -1], [0, 0]], plant=plant).costs, single), [1 + math.pi / 2] * 3, 1e-3
    )


def test_a_train_of_pulses():
    ctrl = pqr(0, 1, 1, 1, degree=1)
    single, batch = costs_of(ctrl, 100, [0, 0], disturbance=lambda t: 1e5 * (t % 20 < 1e-5))
    assert_close(np.append(batch, single), [5] * 3, 1e-4)


@pytest.mark.parametrize(
    "pulse", [lambda t: 1e5 * (17.3 < t < 17.30001), lambda t: 500.0 * (17.3 < float(str(t)) < 17.302)]
)
def test_a_pulse_in_a_plant_that_has_no_formula(pulse):
    def update(t, x, u, params):
        return [scipy.optimize.brentq(lambda rate: rate - u[0], -1e3, 1e3, xtol=1e-15) + pulse(t)]

    run = closed_loop_response(pqr(0, 1, 1, 1, degree=1), 30, 0, plant=ct.nlsys(update, states=1, inputs=1))
    assert run.cost == pytest.approx(1, rel=1e-3)


def test_a_doublet():
    """A falling ramp has no area, and is zero at its middle, by when it has taken x to 2."""

    def doublet(t):
        return 4 * (20.5 - t) * 2**20 if abs(t - 20.5) < 2**-10 else 0

    assert closed_loop_response(pqr(0, 1, 1, 1), 40, 0, disturbance=doublet).peak_states[0] == pytest.approx(
        2, rel=2e-3
    )


def test_a_pulse_within_one_sample_of_the_closed_loop():
    plant = ct.nlsys(lambda t, x, u, p: u + 1e6 * (0 < t - p["at"] < 1e-6), states=1, inputs=1, params={"at": 3.37})
    loop = pqr(0, 1, 1, 1, degree=1).closed_loop(plant, sample_time=0.5)
    assert [loop.dynamics(t, [2], [0])[0] for t in (2.5, 3)] == pytest.approx([1, 2])
    assert loop.dynamics(2.5, [2], [0], {"at": 2.61})[0] == pytest.approx(2)
