"""The warning for a series that is good only very near the point. Any other warning fails a test here."""

import math
import re

import control as ct
import numpy as np
import pytest

from pqr_control import PolynomialSystem, from_nlsys, pqr

FORCES = {
    "tanh": lambda v, width: np.tanh(v / width),
    "erf": lambda v, width: math.erf(v / width),
    "atan": lambda v, width: 2 / np.pi * np.arctan(v / width),
    "root": lambda v, width: v / np.sqrt(v**2 + width**2),
    "drag": lambda v, width: v * np.sqrt(v**2 + width**2),
}


def motor(force, width, unit=1.0, dt=0):
    """`unit` is the number that stands for 1 rad/s."""

    def update(t, x, u, params):
        speed = x[1] / unit
        rate = np.array([speed, unit * (2 * u[0] - 0.01 * speed - 0.5 * FORCES[force](speed, width))])
        return x + dt * rate if dt else rate

    return ct.nlsys(update, states=["angle", "speed"], inputs=1, dt=dt)


@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("width", [1e-2, 1e-4])
@pytest.mark.parametrize("force", FORCES)
def test_sharp_smoothing_is_named_with_its_reach(force, width, degree):
    with pytest.warns(UserWarning, match="very near.* in speed ") as caught:
        pqr(motor(force, width), 1, 1, degree=degree)
    reach = float(re.search(r"about (\S+)", str(caught[0].message))[1])
    # At degree 3, the viscous term hides the width of the drag.
    assert 0.5 * width < reach < (25 if (force, degree) == ("drag", 3) else 3) * width
    assert caught[0].filename == __file__


@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("dt", "sample_time"), [(0, None), (0, 0.01), (1e-3, None)])
def test_stiction_is_found_in_any_timebase_and_at_any_scale_of_cost(factor, dt, sample_time):
    with pytest.warns(UserWarning, match="very near"):
        pqr(motor("tanh", 1e-3, dt=dt), factor, factor, sample_time=sample_time)


def test_mass_matrix_is_divided_out():
    terms = [(1, 1, [1], []), (0, -500, [1], []), (0, 1.7e8, [1, 1, 1], []), (0, 1, [], [0])]
    with pytest.warns(UserWarning, match=r"x\[1\] .* 0.0017 "):
        pqr(PolynomialSystem.from_monomials(terms, 2, 1, mass=[[0, 2], [1, 0]]), 1, 1)


def test_lqr_has_no_terms_to_warn_of():
    assert pqr(from_nlsys(motor("tanh", 1e-3), 0, degree=3), 1, 1, degree=1).law.degree == 1


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e3, 1e8])
@pytest.mark.parametrize("force", FORCES)
def test_gentle_smoothing_is_quiet_in_any_units_or_at_any_scale_of_cost(force, scale):
    expected = pqr(motor(force, 1), 1, 1)([0.3, 0.2])
    assert pqr(motor(force, 1, scale), np.diag([1, scale**-2]), 1)([0.3, 0.2 * scale]) == pytest.approx(expected)
    assert pqr(motor(force, 1), scale, scale)([0.3, 0.2]) == pytest.approx(expected)


@pytest.mark.parametrize("Q", [1, 1e12])
def test_a_plant_that_is_merely_small_is_quiet(Q):
    """An overdamped electrostatic actuator with a gap of 2 µm, in metres."""

    def update(t, x, u, params):
        return [(4.5e-20 * u[0] ** 2 / (2e-6 - x[0]) ** 2 - 4 * x[0]) / 1e-3]

    model = from_nlsys(ct.nlsys(update, states=1, inputs=1), 5e-7, 10, degree=5)
    assert pqr(model, Q, Q * 1e-14, degree=5).law.degree == 5


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_state_with_next_to_no_weight_is_quiet(unit):
    """Its cost says nothing of its size, but what drives it does."""
    terms = [(0, -1, [0], []), (0, 1, [], [0]), (1, unit, [0], []), (1, -1, [1], []), (1, -(unit**-2), [1, 1, 1], [])]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 2, 1), np.diag([1, 1e-6 / unit**2]), 1)
    assert ctrl([1, unit]) == pytest.approx(1 - np.sqrt(2), rel=1e-4)
