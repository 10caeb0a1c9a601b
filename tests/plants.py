"""Plants as users write them, for the tests of observers, set-points and C."""

import math
from functools import cache

import control as ct
import numpy as np

from pqr_control import from_nlsys, limit, pqr


def _swing(t, x, u, params):
    return [x[1], params["gravity"] * math.sin(x[0]) - 0.1 * x[1] + u[0]]


def pendulum(dt=0, **signals):
    """Upright at the origin."""

    def step(t, x, u, params):
        return x + dt * np.array(_swing(t, x, u, params))

    labels = {"states": ["angle", "spin"], "inputs": "torque"} | signals
    return ct.nlsys(step if dt else _swing, labels.pop("outfcn", None), dt=dt, params={"gravity": 2.0}, **labels)


def _react(t, x, u, params):
    consumed = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - consumed, 350 - x[1] + (50_000 * consumed + 500 * (u[0] - x[1])) / 239]


REACTOR = ct.nlsys(_react, states=["concentration", "temperature"], inputs="coolant")


def reactor_at_rest(temperature):
    """In closed form."""
    unreacted = 1 / (1 + 7.2e10 * np.exp(-8750 / temperature))
    coolant = temperature - (239 * (350 - temperature) + 50_000 * (1 - unreacted)) / 500
    return np.array([unreacted, temperature]), coolant


@cache
def reactor_design(temperature=350):
    model = from_nlsys(REACTOR, *reactor_at_rest(temperature), degree=5)
    return limit(pqr(model, np.diag([100, 0.04]), 0.01, degree=5).absolute(), 275, 325)


def _attract(t, x, u, params):
    """A plate on a spring, pulled by a voltage across a gap of 2 µm. Its mass is 4 ng."""
    pull = 8.854e-12 * 1e-8 * u[0] ** 2 / (2 * (2e-6 - x[0]) ** 2)
    return [x[1], (pull - 0.8 * x[0] - 2e-7 * x[1]) / 4e-12]


MICROPLATE = ct.nlsys(_attract, states=["deflection", "speed"], inputs="voltage")


def microplate_voltage(deflection):
    return np.sqrt(0.8 * deflection * 2 * (2e-6 - deflection) ** 2 / 8.854e-20)


@cache
def microplate_design(cost_factor=1.0, degree=5):
    """Beyond a third of the gap, where it is unstable."""
    model = from_nlsys(MICROPLATE, [1e-6, 0], microplate_voltage(1e-6), degree=degree)
    return pqr(model, cost_factor * np.diag([1e14, 1e2]), cost_factor, degree=degree).absolute()
