"""Expansions in extreme units, and of tables, solvers and guarded formulas, against known series."""

import bisect
import math
import threading
import warnings

import control as ct
import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, special
from scipy.spatial.transform import Rotation
from untraceable import opaque

from pqr_control import from_nlsys


def series_of(force, size=1.0, rest=0.0, convert=opaque, degree=3):
    """The Taylor coefficients of `force`, found from a plant whose state is `rest` + `size` × its argument."""
    balance = force(0.0)

    def update(t, x, u, params):
        return [x[1], force((convert(x[0]) - rest) / size) - balance - x[1] + u[0]]

    model = from_nlsys(ct.nlsys(update, states=["p", "v"], inputs=1), [rest, 0], degree=degree)
    return [model.kron(d)[1, 0] * size**d for d in range(1, degree + 1)]


def as_given(x):
    return x


SHAPES = {
    "saturation": (np.arctan, [1, 0, -1 / 3]),
    "hardening spring": (lambda z: z + 2 * z**3, [1, 0, 2]),
    "spring and saturation": (lambda z: z**3 + np.tanh(z), [1, 0, 2 / 3]),
    "ripple": (lambda z: 3 * z + np.cos(z), [3, -1 / 2, 0]),
    "bump": (lambda z: z + z * np.exp(-z * z), [2, 0, -1]),
    "pole": (lambda z: 1 / (1 - z), [1, 1, 1]),
}


@pytest.mark.parametrize("convert", [opaque, as_given])
@pytest.mark.parametrize(("size", "rest"), [(1e-9, 0), (1e-6, 3e-4), (1, 1e9), (1e9, 0), (1e7, 2e8)])
@pytest.mark.parametrize("shape", SHAPES)
def test_any_units(shape, size, rest, convert):
    force, expected = SHAPES[shape]
    assert series_of(force, size, rest, convert) == pytest.approx(expected, abs=1e-6)


RIPPLES = {
    "on a hardening spring": (lambda z: np.sin(z) + z**3, [1, 0, 5 / 6]),
    "on a steeper one": (lambda z: np.sin(z) + z**5, [1, 0, -1 / 6]),
    "cogging": (lambda z: z + 1e-3 * np.sin(1e3 * z) + z**3, [2, 0, 1 - 1e6 / 6]),
}


@pytest.mark.parametrize("size", [3e-8, 3e-7, 3e-5, 3e-4])
@pytest.mark.parametrize("shape", RIPPLES)
def test_a_smooth_ripple_is_not_taken_for_noise(shape, size):
    force, expected = RIPPLES[shape]
    assert series_of(force, size, convert=as_given) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("a", "b"), [(1e9, 1e9), (1e-9, 1e9), (1e-9, 1e-9), (1, 1e-8), (1e8, 1)])
def test_products_of_a_state_and_an_input_in_any_units(a, b):
    def update(t, x, u, params):
        z, w = opaque(x[0]) / a, opaque(u[0]) / b
        return [w - z + 2 * z * w + 3 * z * w * w]

    model = from_nlsys(ct.nlsys(update, states=1, inputs=1), 0, degree=3)
    assert model.dynamics(0, [2 * a], [5 * b]) == pytest.approx([173], rel=1e-6)


@pytest.mark.parametrize("size", [3e-8, 3e-5])
def test_a_product_that_shows_only_near_the_point(size):
    def update(t, x, u, params):
        z, w = opaque(x[0]) / size, opaque(u[0]) / size
        return [z + z**3 + np.tanh(z) * w + w]

    model = from_nlsys(ct.nlsys(update, states=1, inputs=1), 0, degree=3)
    assert model.dynamics(0, [2 * size], [5 * size]) == pytest.approx([25], rel=1e-6)


def look_up(grid, values):
    def table(z):
        k = min(max(bisect.bisect(grid, z), 1), len(grid) - 1)
        return values[k - 1] + (z - grid[k - 1]) * (values[k] - values[k - 1]) / (grid[k] - grid[k - 1])

    return table


TABLES = {
    "interp": lambda grid, values: lambda z: np.interp(z, grid, values),
    "interp1d": interpolate.interp1d,
    "pchip": interpolate.PchipInterpolator,
    "by hand": look_up,
}


@pytest.mark.parametrize("at", [0, 0.0123])
@pytest.mark.parametrize("knots", [13, 61, 601, 60001])
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_its_curvature_or_says_why_not(kind, knots, at):
    grid = np.linspace(-3, 3, knots)
    table = TABLES[kind](grid, np.exp(grid))
    try:
        found = series_of(lambda z: table(z + at), convert=as_given)
    except (UserWarning, ValueError) as error:
        assert "table" in str(error) or (at == 0 and "kink" in str(error))
    else:
        assert found == pytest.approx(math.exp(at) / np.array([1, 2, 6]), abs=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1, 1e5])
def test_a_fine_table_is_expanded_as_the_curve_that_it_samples(size):
    grid = np.linspace(-3, 3, 1501)
    with pytest.warns(UserWarning, match="equation of v .* may be off .* table"):
        found = series_of(lambda z: np.interp(z, grid, np.arctan(grid)), size)
    assert found == pytest.approx([1, 0, -1 / 3], abs=3e-3)


def iterate(z):
    y = 0.0
    while abs(z - 0.5 * np.sin(y) - y) > 1e-12:
        y = z - 0.5 * np.sin(y)
    return y


LAMBERT = [1, -1, 3 / 2]  # y·exp(y) = z
SMOOTH = {
    "brentq": (lambda z: optimize.brentq(lambda y: y * math.exp(y) - z, -1, 5), LAMBERT),
    "fsolve": (lambda z: optimize.fsolve(lambda y: y * np.exp(y) - z, 0.3)[0], LAMBERT),
    "newton": (lambda z: optimize.newton(lambda y: y * math.exp(y) - z, 0.3), LAMBERT),
    "lambertw": (special.lambertw, LAMBERT),
    "fixed point": (iterate, [2 / 3, 0, 4 / 243]),
    "quad": (lambda z: integrate.quad(lambda y: 1 / (2 + y), 0, z)[0], [1 / 2, -1 / 8, 1 / 24]),
    "bessel": (special.j0, [0, -1 / 4, 0]),
    "sharp erf": (lambda z: special.erf(500 * z) / 500**3, np.array([500**-2, 0, -1 / 3]) * 2 / math.sqrt(math.pi)),
    "sinc": (np.sinc, [0, -(math.pi**2) / 6, 0]),
    "logaddexp": (lambda z: np.logaddexp(z, 0), [1 / 2, 1 / 8, 0]),
    "expit": (special.expit, [1 / 4, 0, -1 / 48]),
    "safe log cosh": (lambda z: abs(z) + np.log1p(np.exp(-2 * abs(z))), [0, 1 / 2, 0]),
    "guarded at zero": (lambda z: z / np.expm1(z) if z else 1.0, [-1 / 2, 1 / 12, 0]),
    "guarded near zero": (lambda z: z / (np.exp(z) - 1) if abs(z) > 1e-7 else 1.0, [-1 / 2, 1 / 12, 0]),
    "guarded by a series": (lambda z: np.sin(z) / z if abs(z) > 1e-4 else 1 - z * z / 6, [0, -1 / 6, 0]),
    "wrapped angle": (lambda z: (z + math.pi) % (2 * math.pi) - math.pi, [1, 0, 0]),
    "saturated sine": (lambda z: np.clip(np.sin(z), -0.3, 0.8), [1, 0, -1 / 6]),
    "complex type": (lambda z: (2 + 0j) * z - z * z, [2, -1, 0]),
}


@pytest.mark.parametrize("convert", [opaque, as_given])
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_get_no_warning(name, convert, capfd):
    force, expected = SMOOTH[name]
    assert series_of(force, convert=convert) == pytest.approx(expected, abs=1e-6)
    assert capfd.readouterr().err == ""


def test_a_loop_that_never_ends_far_away_is_abandoned():
    def root(z):
        y = 0.0
        while abs(y + y**3 - z) > 1e-13:  # Out of reach once z is in the thousands.
            y -= (y + y**3 - z) / (1 + 3 * y * y)
        return y

    assert series_of(root, 1e-5) == pytest.approx([1, 0, -1], abs=1e-6)


@pytest.mark.parametrize("convert", [opaque, as_given])
@pytest.mark.parametrize("size", [1e-8, 1, 1e4])
@pytest.mark.parametrize("force", [lambda z: np.sin(z) + 1e-4 * abs(z), np.sign])
def test_kinks_in_any_units_are_refused(force, size, convert):
    with pytest.raises(ValueError, match="equation of v has a kink"):
        series_of(force, size, convert=convert)


def test_another_thread_keeps_its_warnings():
    worker = threading.Thread(target=warnings.warn, args=["from elsewhere"])

    def force(z):
        if abs(z) > 0.5:  # Only the samples come here.
            if worker.ident is None:
                worker.start()
            worker.join()
        return z

    with pytest.warns(UserWarning, match="from elsewhere"):
        series_of(force, degree=1)


@pytest.mark.parametrize("degree", [3, 9])
@pytest.mark.parametrize(("size", "rest"), [(1, 0), (20, 350), (1e-6, 0)])
def test_single_precision_is_named(size, rest, degree):
    with pytest.raises((UserWarning, ValueError), match=r"float32.*jax_enable_x64"):
        series_of(lambda z: float(np.exp(np.float32(z))), size, rest, np.float32, degree)


def test_a_table_is_not_taken_for_single_precision():
    grid = np.linspace(-3, 3, 1501)
    with pytest.warns(UserWarning) as caught:
        series_of(lambda z: np.interp(z, grid, np.sin(grid)))
    assert "float32" not in str(caught[0].message)


def test_a_coarse_table_gives_the_slope_of_its_cell():
    speeds = np.arange(0, 6001, 500)
    with pytest.warns(UserWarning, match="made of pieces in p, like a table"):
        found = series_of(lambda z: np.interp(2200 + z, speeds, np.sqrt(speeds)), rest=2200)
    assert found == pytest.approx([(50 - math.sqrt(2000)) / 500, 0, 0], abs=1e-14)


def test_a_kink_above_the_degree_gets_no_warning():
    assert series_of(lambda z: -z - z * abs(z), degree=1) == pytest.approx([-1])


def beyond(z, gap):
    return np.sign(z) * max(abs(z) - gap, 0)


BREAKS = {
    "end stops": (lambda z: 3 * np.sin(z) - 200 * beyond(z, 0.6), [3, 0, -1 / 2]),
    "end stops about a trim": (lambda z: np.exp(z) - 70 * beyond(z, 0.4), [1, 1 / 2, 1 / 6]),
    "tabulated end stops": (lambda z: z + np.interp(z, [-900, -0.3, 0.3, 900], [5e4, 0, 0, -5e4]), [1, 0, 0]),
    "weak stops on a stiff spring": (lambda z: z + z**3 + 1e-3 * beyond(z, 0.5), [1, 0, 1]),
    "cut-out": (lambda z: 2 * z if abs(z) < 7 else 0, [2, 0, 0]),
    "threshold": (lambda z: z + (3 * z if abs(z) > 0.7 else 0), [1, 0, 0]),
    "sawtooth": (lambda z: 2 * z + (z + 1) % 2 - 1, [3, 0, 0]),
    "triangle wave": (lambda z: 2 * z + np.arcsin(np.sin(z)), [3, 0, 0]),
    "wrap on a cubic": (lambda z: z**3 + (z + math.pi) % (2 * math.pi), [1, 0, 1]),
}


@pytest.mark.filterwarnings("ignore:.*(another branch only|made of pieces)")
@pytest.mark.parametrize("convert", [opaque, as_given])
@pytest.mark.parametrize("size", [pytest.param(1e-6, marks=pytest.mark.slow), 1, 1e6])
@pytest.mark.parametrize("name", BREAKS)
def test_what_lies_beyond_a_break_does_not_change_the_expansion(name, size, convert):
    force, expected = BREAKS[name]
    assert series_of(force, size, convert=convert) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("convert", [opaque, as_given])
def test_a_narrow_dead_zone_is_expanded_with_a_warning(convert):
    with pytest.warns(UserWarning, match="another branch only"):
        assert series_of(lambda z: z + 9 * beyond(z, 2e-5), convert=convert, degree=1) == pytest.approx([1])


@pytest.mark.parametrize("convert", [opaque, as_given])
def test_a_fine_quantiser_is_expanded_as_the_line_that_it_follows(convert):
    with pytest.warns(UserWarning, match="may be off") as caught:
        assert series_of(lambda z: 1e-6 * np.round(z / 1e-6), convert=convert) == pytest.approx([1, 0, 0], abs=1e-6)
    assert "float32" not in str(caught[0].message)


def test_an_equation_that_cancels_to_rounding_along_an_axis_is_smooth():
    def update(t, x, u, params):
        speed, course, heading = map(opaque, x[:3])
        east, north = speed * np.sin(course), speed * np.cos(course)
        lift = Rotation.from_euler("z", heading).apply([0, 0, 4e3 + opaque(u[0])])[2] - 4e3
        return [25 - speed, heading - course, lift, east * np.cos(heading) - north * np.sin(heading)]

    model = from_nlsys(ct.nlsys(update, states=4, inputs=1), [25, 0.7, 0.7, 0], degree=2)
    assert np.allclose(model.A[2:], [[0, 0, 0, 0], [0, 25, -25, 0]], atol=1e-8)
    assert model.dynamics(0, [1, 0.5, 0, 0], [2])[2:] == pytest.approx([2, 13])
