"""Expansions of plants as people write them, against SymPy's derivatives."""

import math
from itertools import combinations_with_replacement
from math import copysign, cos, sin

import control as ct
import numpy as np
import pytest
import scipy.sparse
import sympy
from helpers import RandomProblem, assert_close, tanks
from untraceable import opaque

from pqr_control import PolynomialSystem, from_nlsys, pqr

EXACT, FITTED = 1e-13, 1e-6


def assert_expands(plant, equations, xeq, ueq, tolerance, degree=3, **options):
    """`equations` gives the same right-hand side on SymPy symbols."""
    model, n = from_nlsys(plant, xeq, ueq, degree=degree, **options), plant.nstates
    symbols = sympy.symbols(f"w:{n + plant.ninputs}")
    point = dict(zip(symbols, [*model.xeq, *model.ueq]))
    found = {(row, tuple(variables)): c for row, c, variables in model._terms.to_list()}
    for row, expression in enumerate(equations(symbols[:n], symbols[n:])):
        derivatives = {(): sympy.sympify(expression)}
        for d in range(1, degree + 1):
            for key in combinations_with_replacement(range(len(symbols)), d):
                derivatives[key] = derivatives[key[:-1]].diff(symbols[key[-1]])
                expected = float(derivatives[key].xreplace(point)) / math.prod(
                    math.factorial(key.count(j)) for j in set(key)
                )
                assert found.get((row, key), 0) == pytest.approx(expected, rel=tolerance, abs=1e-14), (row, key)


def on_floats(plant):
    """The same plant, closed to anything but floats."""

    def update(t, x, u, params):
        return plant.dynamics(t, list(map(opaque, x)), list(map(opaque, u)), params)

    return ct.nlsys(update, states=plant.nstates, inputs=plant.ninputs, dt=plant.dt)


def vtol(t, x, u, params):
    mass, inertia, arm, drag = (
        params.get(name, default) for name, default in [("m", 4.0), ("J", 0.0475), ("r", 0.25), ("c", 0.05)]
    )
    _, _, angle, vx, vy, spin = x
    side, thrust = u
    rate = np.zeros(6)
    rate[:3] = vx, vy, spin
    rate[3] = (side * cos(angle) - thrust * sin(angle) - drag * vx) / mass
    rate[4] = (side * sin(angle) + thrust * cos(angle) - drag * vy) / mass - 9.8
    rate[5] = arm * side / inertia
    return rate


def vtol_equations(x, u):
    s, c = sympy.sin(x[2]), sympy.cos(x[2])
    return [*x[3:], (u[0] * c - u[1] * s - x[3] / 20) / 4, (u[0] * s + u[1] * c - x[4] / 20) / 4, u[0] / 0.19]


def steering(t, x, u, params):
    wheel = np.clip(u[0], -0.5, 0.5)
    slip = np.arctan2(1.5 * np.tan(wheel), 3.0)
    return np.array([10 * np.sin(x[1] + slip), 10 / 1.5 * np.sin(slip)])


def steering_equations(x, u):
    slip = sympy.atan(sympy.tan(u[0]) / 2)
    return [10 * sympy.sin(x[1] + slip), sympy.sin(slip) / 0.15]


def predator_prey(t, x, u, params):
    hares, lynxes = x
    eaten = 3.2 * hares * lynxes / (50 + hares)
    return [(1.6 + u[0]) * hares * (1 - hares / 125) - eaten, 0.6 * eaten - 0.56 * lynxes]


def torque(speed):
    return np.clip(190 * (1 - 0.4 * (speed / 420 - 1) ** 2), 0, None)


def cruise(t, x, u, params):
    def sign(value):
        return copysign(1, value)

    speed, throttle = x[0], np.clip(u[0], 0, 1)
    resistance = 15680 * (math.sin(u[1]) + 0.01 * sign(speed)) + 0.5 * abs(speed) * speed
    return (12 * torque(12 * speed) * throttle - resistance) / 1600


def cruise_equations(x, u):
    return [(2280 * (1 - 0.4 * (x[0] / 35 - 1) ** 2) * u[0] - 15680 * sympy.sin(u[1]) - x[0] ** 2 / 2) / 1600]


def cart_pole(t, x, u, params):
    mass = np.array([[1.2, 0.1 * np.cos(x[0])], [0.1 * np.cos(x[0]), 0.05]])
    return np.hstack([x[2], np.linalg.solve(mass, [u[0] + 0.1 * x[2] ** 2 * np.sin(x[0]), np.sin(x[0])])])


def cart_pole_equations(x, u):
    mass = sympy.Matrix([[1.2, sympy.cos(x[0]) / 10], [sympy.cos(x[0]) / 10, 0.05]])
    return [x[2], *mass.LUsolve(sympy.Matrix([u[0] + x[2] ** 2 * sympy.sin(x[0]) / 10, sympy.sin(x[0])]))]


PLANTS = {
    "vtol": (vtol, vtol_equations, [0] * 6, [0, 39.2]),
    "steering": (steering, steering_equations, [0, 0], [0]),
    "predator-prey": (predator_prey, lambda x, u: predator_prey(0, x, u, {}), [20, 30], [0]),
    "cruise": (cruise, cruise_equations, [20], [0.3, 0.02]),
    "cart-pole": (cart_pole, cart_pole_equations, [0, 0, 0], [0]),
}


@pytest.mark.parametrize(("wrap", "tolerance"), [(lambda plant: plant, EXACT), (on_floats, FITTED)])
@pytest.mark.parametrize("name", PLANTS)
def test_textbook_plants(name, wrap, tolerance):
    update, equations, x0, u0 = PLANTS[name]
    plant = ct.nlsys(update, states=len(x0), inputs=len(u0))
    point = ct.find_operating_point(plant, x0, u0) if name in ("cruise", "predator-prey") else (x0, u0)
    assert_expands(wrap(plant), equations, point, None, tolerance)


@pytest.mark.parametrize(
    ("name", "at"),
    [(name, 0.3) for name in "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log sqrt erf".split()]
    + [("tanh", -400)],
)
def test_elementary_functions(name, at):
    def update(t, x, u, params):
        return getattr(math, name)(x[0]) + 2 ** x[0] * x[0] ** -2 + u[0]

    def equations(x, u):
        return [getattr(sympy, name)(x[0]) + 2 ** x[0] / x[0] ** 2 + u[0]]

    assert_expands(ct.nlsys(update, states=1, inputs=1), equations, at, -update(0, [at], [0], {}), 1e-12, degree=6)


@pytest.mark.parametrize(
    ("equations", "xeq", "ueq"),
    [
        (lambda f, x, u: [u[0] - 0.3 * f.sqrt(x[0])], [1e-4], 0.003),
        (lambda f, x, u: [f.tanh(1000 * x[0]) + u[0]], [0], 0),
        (lambda f, x, u: [1e4 * f.sin(x[0] / 1e4) + u[0]], [0], 0),
        (lambda f, x, u: [f.sin(x[0] - 1e-5) + (u[0] + 9.8) * f.cos(x[0] - 1e-5) - 9.8], [1e-5], 0),
        (lambda f, x, u: [x[0] * f.exp(-((x[0] / 1e-3) ** 2)) + u[0]], [0], 0),
        (lambda f, x, u: [1 - x[0] - x[0] * f.exp(25 - 8750 / x[1]), u[0] - x[1]], [0.5, 350], 350),
    ],
)
def test_fits_find_the_scale_of_each_variable(equations, xeq, ueq):
    plant = on_floats(ct.nlsys(lambda t, x, u, params: equations(math, x, u), states=len(xeq), inputs=1))
    assert_expands(plant, lambda x, u: equations(sympy, x, u), xeq, ueq, FITTED)


def test_interconnected_systems_and_params():
    pendulum = ct.nlsys(
        lambda t, x, u, params: [x[1], params["g"] * math.sin(x[0]) + u[0]],
        states=2,
        inputs="torque",
        outputs=["a", "w"],
        params={"g": 1},
    )
    motor = ct.ss(-2, 2, 1, 0, inputs="volts", outputs="current")
    iron = ct.nlsys(None, lambda t, x, u, params: np.tanh(u), inputs="current", outputs="torque")
    plant = ct.interconnect([pendulum, motor, iron], inputs="volts", outputs=["a", "w"])

    def equations(x, u):
        return [x[1], 7 * sympy.sin(x[0]) + sympy.tanh(x[2]), 2 * u[0] - 2 * x[2]]

    assert_expands(plant, equations, 0, 0, EXACT, degree=5, params={"g": 7})


def test_discrete_time():
    def equations(x, u):
        return [x[0] + (u[0] - 0.3 * sympy.sqrt(x[0])) / 2, x[1] + (0.3 * sympy.sqrt(x[0]) - sympy.sqrt(x[1]) / 5) / 2]

    assert_expands(tanks(0.5), equations, [4, 9], 0.6, EXACT)
    assert from_nlsys(tanks(0.5), [4, 9], 0.6, degree=1).dt == 0.5


def test_polynomial_plants():
    plant = RandomProblem.draw(0, 2, 1).system
    assert_close(from_nlsys(plant, 0, degree=2).kron(2), plant.kron(2))
    shifted = from_nlsys(PolynomialSystem(1, 1, {3: -1}, mass=2), 1, degree=3)
    assert [shifted.kron(d).item() for d in (1, 2, 3)] == [-1, -1.5, -0.5]


def scalar(function):
    return ct.nlsys(lambda t, x, u, params: [x[1], function(x[0]) + u[0]], states=["p", "v"], inputs=1)


def test_a_trace_that_takes_another_branch_is_caught():
    model = from_nlsys(scalar(lambda p: math.sin(p) if type(p) is np.float64 else p), 0, degree=3)
    assert model.kron(3)[1, 0] == pytest.approx(-1 / 6)


@pytest.mark.parametrize("wrap", [lambda plant: plant, on_floats])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (abs, "coefficient of .* jumps by 2 "),
        (lambda p: p + 1e-6 * abs(p), "jumps by 2e-06"),
        (lambda p: np.clip(p, 0, 1), "jumps by 1 "),
        (np.sign, "value jumps by 2 "),
        (np.cbrt, "not smooth"),
        (np.sqrt, "not defined on both sides"),
        (lambda p: p + 0.01, "not an equilibrium: (v|x.1.) changes by 0.01 "),
    ],
)
def test_points_without_an_expansion(function, message, wrap):
    with pytest.raises(ValueError, match=message) as caught:
        from_nlsys(wrap(scalar(function)), 0, degree=3)
    assert " v " in str(caught.value) or " x[1] " in str(caught.value)


@pytest.mark.parametrize("wrap", [lambda plant: plant, on_floats])
def test_kinks_that_do_not_touch_the_expansion(wrap):
    model = from_nlsys(wrap(scalar(lambda p: abs(p) ** 2 + np.clip(p, -0.01, 0.01))), 0, degree=3)
    assert [model.kron(d)[1, 0] for d in (1, 2, 3)] == pytest.approx([1, 1, 0], abs=1e-9)


def test_a_time_varying_plant_warns():
    with pytest.warns(UserWarning, match="depends on time"):
        from_nlsys(ct.nlsys(lambda t, x, u, params: np.cos(t) * x + u, states=1, inputs=1), 0, degree=2)


class Rod:
    def __init__(self, n):
        self.diffusion = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n)).tocsr()

    def reaction(self, x):
        return np.array([math.sin(entry) for entry in x])

    def __call__(self, t, x, u, params):
        return 3 * self.diffusion @ x + self.reaction(x) + params["B"].dot(u)


def test_sparse_matrices_and_methods_stay_exact():
    rod, n = Rod(100), 100  # A fit would need millions of calls, and would warn.
    plant = ct.nlsys(rod, states=n, inputs=1, params={"B": scipy.sparse.csr_array(np.eye(n, 1))})
    x = np.linspace(-1, 1, n)
    assert_close(from_nlsys(plant, 0, degree=3).dynamics(0, x, [0]), 3 * rod.diffusion @ x + x - x**3 / 6, EXACT)


@pytest.mark.parametrize("wrap", [lambda plant: plant, on_floats])
def test_a_wide_guard_is_passed_over_with_a_warning(wrap):
    with pytest.warns(UserWarning, match="within about 0.001 of the point in .* guard"):
        model = from_nlsys(wrap(scalar(lambda p: (1 - np.cos(p)) / p if abs(p) > 1e-3 else 0)), 0, degree=3)
    assert [model.kron(d)[1, 0] for d in (1, 2, 3)] == pytest.approx([1 / 2, 0, -1 / 24], abs=1e-8)


@pytest.mark.parametrize("load", [lambda t: t > 500, lambda t: 0.5 < t < 0.51], ids=["late step", "pulse"])
def test_a_brief_or_late_dependence_on_time_warns(load):
    with pytest.warns(UserWarning, match="depends on time"):
        from_nlsys(ct.nlsys(lambda t, x, u, params: u - x + load(t), states=1, inputs=1), 0, degree=1)


def test_expanding_again_keeps_the_operating_point():
    again = from_nlsys(from_nlsys(tanks(), [4, 9], 0.6, degree=5), 0, degree=3)
    assert pqr(again, 1, 1).absolute()([4, 9]) == 0.6 and again.input_labels == ["delta_flow"]


@pytest.mark.parametrize("hertz", [50, 100, 400, 1000])
def test_a_dependence_on_time_at_a_round_frequency_warns(hertz):
    plant = ct.nlsys(lambda t, x, u, params: u + np.cos(2 * np.pi * hertz * t) * x, states=1, inputs=1)
    with pytest.warns(UserWarning, match="depends on time"):
        from_nlsys(plant, 0, degree=1)
