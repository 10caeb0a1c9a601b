"""Expansions at a kink, against means worked out by hand."""

import math

import control as ct
import numpy as np
import pytest
from untraceable import opaque

from pqr_control import from_nlsys


def carriage(force, convert):
    def update(t, x, u, params):
        p, v, push = map(convert, (*x, *u))
        return [v, force(p, v, push) + push]

    return ct.nlsys(update, states=["p", "v"], inputs="push")


ROUTES = pytest.mark.parametrize("convert", [lambda x: x, opaque], ids=["exact", "fitted"])
MEANS = {
    "sign": (lambda p, v, u: -0.3 * np.sign(v) - v, lambda p, v, u: -v),
    "copysign": (lambda p, v, u: -math.copysign(2 + p * p + u, v) - p, lambda p, v, u: -p),
    "if": (lambda p, v, u: 1 + 3 * v if v < 0 else v * v - 1, lambda p, v, u: 1.5 * v + v * v / 2),
    "max": (lambda p, v, u: max(p, 0) + max(u, 0) ** 2, lambda p, v, u: p / 2 + u * u / 2),
    "oblique": (lambda p, v, u: max(p, v) + math.copysign(1 + p, p - v), lambda p, v, u: (p + v) / 2),
    "several": (lambda p, v, u: abs(p) + min(v, 0) + np.sign(v) + u * abs(u), lambda p, v, u: v / 2),
    "product": (lambda p, v, u: max(p, 0) * max(v, 0) + abs(u) * np.sign(v), lambda p, v, u: p * v / 4),
    "norm": (lambda p, v, u: p - math.hypot(p, v), lambda p, v, u: p),
}


@ROUTES
@pytest.mark.parametrize("name", MEANS)
def test_the_mean_of_the_sides(name, convert):
    force, mean = MEANS[name]
    with pytest.raises(ValueError, match=r'equation of v has a kink.*kinks="average"'):
        from_nlsys(carriage(force, convert), 0, degree=3)
    with pytest.warns(UserWarning, match=r"^the equation of v has a kink.*mean of the two sides"):
        model = from_nlsys(carriage(force, convert), 0, degree=3, kinks="average")
    for p, v, u in np.random.default_rng(0).uniform(-1, 1, (4, 3)):
        assert model.dynamics(0, [p, v], [u]) == pytest.approx([v, mean(p, v, u) + u], abs=1e-6)


DIFFERENTIABLE = {
    "drag": (lambda p, v, u: -v * abs(v) - np.sin(p), lambda p, v, u: p**3 / 6 - p),
    "drag by cases": (lambda p, v, u: p - (v * v if v > 0 else -3 * v * v), lambda p, v, u: p + v * v),
    "drag in a plane": (lambda p, v, u: p - v * math.hypot(p, v), lambda p, v, u: p),
    "even in a norm": (lambda p, v, u: math.expm1(math.hypot(p, v)) * v, lambda p, v, u: v * (p * p + v * v) / 2),
    "cubic": (lambda p, v, u: abs(p) ** 3 + p * v, lambda p, v, u: p * v),
}


@ROUTES
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_a_kink_that_leaves_the_jacobian_alone_is_averaged_by_default(name, convert):
    force, mean = DIFFERENTIABLE[name]
    with pytest.warns(UserWarning, match=r"^the equation of v has a kink.*mean of the two sides"):
        model = from_nlsys(carriage(force, convert), 0, degree=3)
    for p, v, u in np.random.default_rng(0).uniform(-1, 1, (4, 3)):
        assert model.dynamics(0, [p, v], [u]) == pytest.approx([v, mean(p, v, u) + u], abs=1e-6)


def test_drag_at_a_speed_that_is_zero_to_rounding_is_averaged():
    with pytest.warns(UserWarning, match="has a kink"):
        model = from_nlsys(carriage(lambda p, v, u: -v * abs(v) - p, float), [0, 3e-17], degree=2)
    assert not model.kron(2).any()


def test_a_fractional_power_drops_out():
    with pytest.warns(UserWarning, match="term of degree 1.5"):
        model = from_nlsys(carriage(lambda p, v, u: np.sin(p) - 5 * max(p, 0) ** 1.5, float), 0, degree=3)
    assert [model.kron(d)[1, 0] for d in (1, 2, 3)] == pytest.approx([1, 0, -1 / 6], abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.5, 1.852])
def test_a_fit_of_a_fractional_power_keeps_the_jacobian(power):
    with pytest.warns(UserWarning, match="no terms above degree 1"):
        model = from_nlsys(carriage(lambda p, v, u: np.sin(p) - 2 * v - max(p, 0) ** power, opaque), 0, degree=3)
    assert model.dynamics(0, [2, 3], [5]) == pytest.approx([3, 1], abs=1e-5)


@pytest.mark.slow
def test_a_fit_keeps_the_degrees_below_a_fractional_power():
    with pytest.warns(UserWarning, match="no terms above degree 2"):
        model = from_nlsys(carriage(lambda p, v, u: p + p * p + abs(p) ** 2.5, opaque), 0, degree=3)
    assert [model.kron(d)[1, 0] for d in (1, 2)] == pytest.approx([1, 1], abs=1e-3)


def test_a_fit_passes_over_a_fractional_power_of_a_product_above_its_degree():
    model = from_nlsys(carriage(lambda p, v, u: 3 * p + abs(p * v) ** 0.8, opaque), 0, degree=1)
    assert model.A[1] == pytest.approx([3, 0])


@pytest.mark.parametrize(
    "force", [lambda p, v, u: np.cbrt(p) ** 6, lambda p, v, u: np.sqrt(p**4), lambda p, v, u: np.sqrt(p * p) ** 2]
)
def test_roots_that_combine_into_a_polynomial_are_kept(force):
    assert from_nlsys(carriage(force, float), 0, degree=3).kron(2)[1, 0] == pytest.approx(1)


@ROUTES
@pytest.mark.parametrize(("size", "rest"), [(1e-7, 0), (1e7, 0), (1, 300)])
def test_any_units(size, rest, convert):
    def force(p, v, u):
        z = (p - rest) / size
        return max(np.tanh(z), 0) + np.sign(z)

    with pytest.warns(UserWarning, match="has a kink"):
        model = from_nlsys(carriage(force, convert), [rest, 0], degree=3, kinks="average")
    assert [model.kron(d)[1, 0] * size**d for d in (1, 2, 3)] == pytest.approx([1 / 2, 0, -1 / 6], abs=1e-6)


@ROUTES
def test_every_equation_with_a_kink_is_named(convert):
    def update(t, x, u, params):
        return [abs(convert(x[0])), x[0] * abs(convert(x[1])) + u[0]]

    with pytest.warns(UserWarning, match="equation of a has a kink.*equation of b has a kink"):
        from_nlsys(ct.nlsys(update, states=["a", "b"], inputs=1), 0, degree=2, kinks="average")


@ROUTES
def test_the_mean_must_be_at_rest(convert):
    plant = carriage(lambda p, v, u: 4.0 if v > 0 else 0.0, convert)
    with pytest.raises(ValueError, match="v changes by 2 "), pytest.warns(UserWarning, match="has a kink"):
        from_nlsys(plant, 0, degree=2, kinks="average")


@ROUTES
def test_a_smooth_plant_gets_no_warning(convert):
    model = from_nlsys(carriage(lambda p, v, u: abs(p) ** 2, convert), 0, degree=2, kinks="average")
    assert model.kron(2)[1, 0] == pytest.approx(1)


@pytest.mark.parametrize("kinks", ["mean", True, None, ["average"]])
def test_bad_values(kinks):
    with pytest.raises(ValueError, match='kinks must be "refuse" or "average"'):
        from_nlsys(ct.ss(1, 1, 1, 0), 0, degree=1, kinks=kinks)
