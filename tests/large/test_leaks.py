"""A quantity that is passed as an invariant is accepted just if the plant conserves it, in any units."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

from pqr_control import from_nlsys

# Of three states and an input.
UNITS = [[1, 1, 1, 1], [1e-6, 1e6, 1, 1], [1e6, 1e-3, 1e-6, 1e3], [1, 1, 1e6, 1e-6], [1e3, 1, 1e-6, 1e6]]
LEAKS = {
    "linear": lambda x, u: 0.01 * x[1],
    "by the input": lambda x, u: 0.01 * u,
    "by the valve": lambda x, u: 0.01 * x[2],
    "square": lambda x, u: 0.01 * x[1] ** 2,
    "product": lambda x, u: 0.01 * x[1] * u,
    "cube": lambda x, u: 0.01 * x[2] ** 3,
}


def model(rate, xeq, invariant, units, dt=0, is_opaque=False):
    """The expansion in other units. `rate` gives the next state if there is a `dt`."""
    states, of_input = np.array(units[:-1], float), units[-1]

    def update(t, x, u, params):
        if is_opaque:  # Compiled code forces a fit to samples.
            x, u = (scipy.linalg.blas.dcopy(each, np.zeros(len(each))) for each in (x, u))
        return states * np.array(rate(x / states, u[0] / of_input))

    plant = ct.nlsys(update, states=len(states), inputs=1, dt=dt)
    return from_nlsys(plant, states * xeq, degree=4, invariants=lambda x: invariant(x / states))


def tanks(units, leak=lambda x, u: 0, dt=0, **options):
    """Two tanks exchange liquid through a fast valve."""

    def rate(x, u):
        flow = np.sin(x[0] - x[1]) + x[2] + u * (1 + x[0])
        rates = np.array([-flow, flow - leak(x, u), 1e3 * (u - x[2])])
        return x + dt * rates if dt else rates

    return model(rate, np.zeros(3), lambda x: x[0] + x[1], units, dt, **options)


def rotor(units, leak=0.0, dt=0, **options):
    """An angle as its cosine and sine, and a speed. A discrete one takes a step of Runge and Kutta."""

    def rate(x, u):
        return np.array([-x[1] * x[2] - leak * x[2] ** 2, x[0] * x[2], u - x[2]])

    def step(x, u):
        k = [rate(x, u)]
        for share in 0.5, 0.5, 1:
            k.append(rate(x + share * dt * k[-1], u))
        return x + dt * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6

    xeq = np.array([np.cos(np.pi), np.sin(np.pi), 0])
    return model(step if dt else rate, xeq, lambda x: x[0] ** 2 + x[1] ** 2, units, dt, **options)


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_a_total_that_leaks(units):
    with pytest.raises(ValueError, match="not conserved"):
        tanks(units, LEAKS["linear"])


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize("dt", [0, 1e-4])
def test_every_kind_of_leak(units, dt):
    tanks(units, dt=dt)
    for leak in LEAKS.values():
        with pytest.raises(ValueError, match="not conserved"):
            tanks(units, leak, dt)


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_a_circle(units):
    rotor(units)
    with pytest.raises(ValueError, match="not conserved"):
        rotor(units, leak=0.01)


def test_the_error_of_an_integration_step_is_no_leak():
    rotor(UNITS[0], dt=0.05)
    with pytest.raises(ValueError, match="not conserved"):
        rotor(UNITS[0], leak=0.1, dt=0.05)


@pytest.mark.parametrize("plant", [tanks, rotor])
@pytest.mark.parametrize("dt", [0, 0.01])
def test_the_error_of_a_fit_is_no_leak(plant, dt):
    plant([1, 1e3, 1e-2, 1], dt=dt, is_opaque=True)
