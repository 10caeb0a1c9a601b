"""The check of the operating point judges each equation by its own terms, in any units."""

import control as ct
import numpy as np
import pytest
from scipy import stats

import pqr_control as pc

EPSILON_AREA = 8.854e-19
PLATE_STATE = np.array([1.5e-6, 0, np.sqrt(2 * EPSILON_AREA * 1.5e-6)])
PLATE_VOLTS = PLATE_STATE[2] * 1.5e-6 / EPSILON_AREA
PLATE_UNITS = [np.ones(3), np.array([1e-6, 1e-3, 1e-12])]


def plate(units):
    """An electrostatic plate, with its position, speed and charge in these units."""

    def update(t, x, u, params):
        position, speed, charge = x * units
        force = charge**2 / (2 * EPSILON_AREA) - params["k"] * position - 2e-4 * speed
        return np.array([speed, force / 1e-7, (u[0] - charge * (3e-6 - position) / EPSILON_AREA) / 2e8]) / units

    return ct.nlsys(update, states=3, inputs=1, params={"k": 1.0})


def capacitor(farads, dt=0):
    def update(t, x, u, params):
        current = (u[0] + params["offset"] - x[0] / farads) * farads
        return [x[0] + dt * current if dt else current]

    return ct.nlsys(update, states=1, inputs=1, dt=dt, params={"offset": 0.0})


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("farads", [1e-18, 1e-12, 1, 1e9])
def test_a_wrong_input_is_refused(farads, dt):
    pc.from_nlsys(capacitor(farads, dt), [farads], 1.000001, degree=1)
    for charge, volts in (farads, 3), (farads, 0), (farads, 1.001), (0, 1):
        with pytest.raises(ValueError, match="not an equilibrium"):
            pc.from_nlsys(capacitor(farads, dt), [charge], volts, degree=1)


@pytest.mark.parametrize("units", PLATE_UNITS)
def test_six_digits_and_a_speed_of_nearly_zero_pass(units):
    rounded = [float(f"{each:.6g}") for each in (PLATE_STATE + np.array([0, 1e-17, 0])) / units]
    pc.from_nlsys(plate(units), rounded, float(f"{PLATE_VOLTS:.6g}"), degree=1)
    for speed, volts in (0, 2), (0, 1e4), (1e-9, PLATE_VOLTS):
        with pytest.raises(ValueError, match="not an equilibrium"):
            pc.from_nlsys(plate(units), (PLATE_STATE + np.array([0, speed, 0])) / units, volts, degree=1)


def test_sympy_refuses_a_wrong_input():
    sympy = pytest.importorskip("sympy")
    x, u = sympy.symbols("x u")
    with pytest.raises(ValueError, match="not an equilibrium"):
        pc.from_sympy([(u - x / 1e-12) / 1e9], [x], [u], xeq=[1e-12], ueq=[3], degree=1)


def cart_pole(t, x, u, params):
    push = (u[0] + 0.2 * np.sin(x[1]) * (x[3] ** 2 - 9.81 * np.cos(x[1]))) / (1 + 0.2 * np.sin(x[1]) ** 2)
    return [x[2], x[3], push, 9.81 * np.sin(x[1]) - push * np.cos(x[1])]


def drone(t, x, u, params):
    return [*x[3:], -u[0] * np.sin(x[2]), u[0] * np.cos(x[2]) - 9.81, u[1]]


@pytest.mark.parametrize("place", [0, 1, 300])
@pytest.mark.parametrize(("update", "n", "inputs"), [(cart_pole, 4, [0]), (drone, 6, [9, 0])])
def test_what_a_root_finder_leaves_of_zero_passes(update, n, inputs, place):
    plant, rng = ct.nlsys(update, states=n, inputs=len(inputs)), np.random.default_rng(0)
    for _ in range(10):
        guess = 0.2 * rng.standard_normal(n), inputs + 0.2 * rng.standard_normal(len(inputs))
        point = ct.find_operating_point(plant, *guess, np.full(n, place), output_indices=list(range(len(inputs))))
        if point.states is not None:
            pc.from_nlsys(plant, point, degree=1)
    pc.from_nlsys(ct.nlsys(cart_pole, states=4, inputs=1), [place, 0, 1e-17, 0], degree=1)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_plant_in_deviations_is_judged_by_its_curvature(unit):
    def plant(error):
        return ct.nlsys(lambda t, x, u, params: u + unit * (error - np.sin(x / unit)), states=1, inputs=1)

    pc.from_nlsys(plant(1e-9), 0, degree=3)
    with pytest.raises(ValueError, match="not an equilibrium"):
        pc.from_nlsys(plant(0.1), 0, degree=3)


def test_constants_that_cancel_to_rounding_pass():
    pc.from_nlsys(ct.nlsys(lambda t, x, u, params: 0.1 + 0.2 - 0.3 + u - x, states=1, inputs=1), 0, degree=1)


@pytest.mark.parametrize("farads", [1e-12, 1])
@pytest.mark.parametrize("is_weight_scaled", [False, True])
def test_another_plant_is_judged_alike(farads, is_weight_scaled):
    model = pc.from_nlsys(capacitor(farads), [farads], 1, degree=1)
    ctrl = pc.pqr(model, farads**-2 if is_weight_scaled else 1, 1, degree=1).absolute()
    with pytest.raises(ValueError, match="not in equilibrium"):
        pc.closed_loop_response(ctrl, 20, [farads], plant=ct.ss(-1, 3 * farads, 1, 0))
    with pytest.raises(ValueError, match="not in equilibrium"):
        pc.certify(ctrl, params={"offset": 0.5})
    with pytest.warns(UserWarning, match="not in equilibrium"):
        pc.output_feedback(ctrl, [0], farads**2, farads**2, params={"offset": 0.5})
    # With no integrator, the offset is left.
    assert pc.closed_loop_response(ctrl, 20, [2 * farads], params={"offset": 0.5}).outcome == "unsettled"


@pytest.mark.parametrize("units", PLATE_UNITS)
def test_fixed_and_drawn_parameters_are_judged_alike(units):
    model = pc.from_nlsys(plate(units), PLATE_STATE / units, PLATE_VOLTS, degree=3)
    sizes = np.array([0.3e-6, 2e-3, 0.5e-12, 0.3e-9]) / units[[0, 1, 2, 0]]
    ctrl = pc.pqr(model, np.diag(sizes**-2), 1, integral_action=[[1, 0, 0]]).absolute()
    for k in 0.9, stats.uniform(0.9, 1e-9):
        assert pc.basin(ctrl, 0.04, box=0.1 * sizes[:3], samples=3, params={"k": k}).converged.all()
