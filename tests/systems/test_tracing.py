"""Traced numbers pass through a user's code, wherever it is installed, and never stay behind in it."""

import functools
import gc
import math
import sysconfig
import types
from contextlib import suppress

import control as ct
import numpy as np
import pytest
import scipy.special

from pqr_control import from_nlsys
from pqr_control._tracing.symbol import Symbol

last_guess = 0.0
NINTH_OF_SINE = math.pi**8 / math.factorial(9)  # in sin(πz)/π


def refine(guess, z):
    """Solve y + sinh(y) = z."""
    for _ in range(8):
        guess = guess - (guess + np.sinh(guess) - z) / (1 + np.cosh(guess))
    return guess


def in_params(z, params):
    params["memory"][0] = refine(params["memory"][0], z)
    return params["memory"][0]


def in_global(z, params):
    global last_guess
    last_guess = refine(last_guess, z)
    return last_guess


def in_default(z, params, memory={"guess": 0.0}):  # noqa: B006
    memory["guess"] = refine(memory["guess"], z)
    return memory["guess"]


def in_closure():
    guess = 0.0

    def solve(z, params):
        nonlocal guess
        guess = refine(guess, z)
        return guess

    return solve


@functools.cache
def workspace():
    return types.SimpleNamespace(guess=0.0)


def in_cache(z, params):
    workspace().guess = refine(workspace().guess, z)
    return workspace().guess


class Solver:
    __slots__ = ("__dict__", "slot")
    shared = 0.0

    def __init__(self):
        self.slot, self.history, self.buffer = 0.0, [0.0], np.zeros(1)

    def in_attribute(self, z, params):
        self.guess = refine(getattr(self, "guess", 0.0), z)
        return self.guess

    def in_slot(self, z, params):
        self.slot = refine(self.slot, z)
        return self.slot

    def in_class(self, z, params):
        Solver.shared = refine(Solver.shared, z)
        return Solver.shared

    def in_history(self, z, params):
        self.history.append(refine(self.history[-1], z))
        return self.history[-1]

    def in_buffer(self, z, params):
        self.buffer[0] = refine(self.buffer[0], z)
        return self.buffer[0]


KEEPERS = [in_params, in_global, in_default, in_closure(), in_cache]
KEEPERS += [getattr(Solver(), name) for name in vars(Solver) if name.startswith("in_")]


def traced_values_alive():
    gc.collect()
    return {id(alive): alive for alive in gc.get_objects() if Symbol in type(alive).__mro__}


@pytest.mark.slow
@pytest.mark.parametrize("friction", [0, 1])
@pytest.mark.parametrize("solve", KEEPERS, ids=lambda solve: solve.__name__)
def test_a_plant_that_keeps_a_guess_is_left_working(solve, friction):
    def update(t, x, u, params):
        return [u[0] - solve(x[0], params) - friction * abs(x[0])]

    plant, cubic = ct.nlsys(update, states=1, inputs=1, params={"memory": [0.0]}), None
    plant.dynamics(0, [0.0], [0.0])
    left_by_other_tests = traced_values_alive()
    with suppress(ValueError):
        cubic = from_nlsys(plant, 0, degree=3).kron(3).item()
    assert cubic == (None if friction else pytest.approx(1 / 96))
    assert plant.dynamics(0, [1 + math.sinh(1)], [0]) == pytest.approx([-1 - friction * (1 + math.sinh(1))])
    assert traced_values_alive().keys() <= left_by_other_tests.keys()


def test_an_installed_helper_is_as_exact_as_a_script():
    source = "from math import asinh\nimport functools\n@functools.lru_cache\ndef flux(i, f=asinh):\n    return f(i)"
    magnetics = types.ModuleType("magnetics")
    exec(compile(source, sysconfig.get_path("purelib") + "/magnetics.py", "exec"), vars(magnetics))
    model = from_nlsys(ct.nlsys(lambda t, x, u, params: magnetics.flux(x[0]) + u, states=1, inputs=1), 0, degree=9)
    assert model.kron(9).item() == pytest.approx(35 / 1152, rel=1e-14)


@pytest.mark.parametrize(
    ("call", "ninth"),
    [
        (lambda z: scipy.special.erfc(z) - 1, -2 / math.sqrt(math.pi) / 216),
        (lambda z: scipy.special.expit(z) - 0.5, 31 / 1451520),
        (lambda z: z * np.sinc(z), NINTH_OF_SINE),
        (lambda z: np.cbrt(z - 1) + 1, scipy.special.binom(1 / 3, 9)),
        (lambda z: (z + 1e-3) * np.sinc(z + 1e-3) - 1e-3 * np.sinc(1e-3), NINTH_OF_SINE * math.cos(math.pi * 1e-3)),
        (lambda z: z * np.logaddexp(0, z), -17 / 645120),
    ],
)
def test_special_functions_are_exact(call, ninth):
    model = from_nlsys(ct.nlsys(lambda t, x, u, params: call(x) + u, states=1, inputs=1), 0, degree=9)
    assert model.kron(9).item() == pytest.approx(ninth, rel=1e-12)
