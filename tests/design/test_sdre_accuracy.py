"""SDRE's mean Jacobian and gain, where a fixed rule of quadrature or plain doubling would be wrong."""

import decimal

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

from pqr_control import PolynomialSystem, sdre, to_c

# These are about the Taylor series of the plant, which the law does not use.
pytestmark = pytest.mark.filterwarnings("ignore:.*made of pieces", "ignore:.*takes another branch")

KNOTS = np.linspace(-4, 4, 24)
FORCES = {
    "ripple": lambda x: 3 * np.sin(37 * x),
    "end stop": lambda x: x + 40 * max(abs(x) - 0.8, 0),
    "detent": lambda x: x + (6 if x > 0.9 else 0),
    "narrow step": lambda x: np.tanh(3e3 * (x - 0.61)) + 1,
    "cancelling": lambda x: 5 * (1 - np.cos(x)),
    "table": lambda x: np.interp(x, KNOTS, np.sin(KNOTS)),
}
POINTS = np.array([[1e-7, 0.5, 0.95, -2.2, 3.1], [0, 1, -1, 0.3, 2]])


def on_a_spring(force, unit=1.0):
    """A unit mass, whose position and speed are measured in these units."""
    plant = ct.nlsys(lambda t, x, u, params: [x[1], unit * (u[0] - force(x[0] / unit))], states=2, inputs=1)
    return sdre(plant, unit**-2, 1)


def frozen_lqr(force, x):
    return -ct.lqr([[0, 1], [-force(x[0]) / x[0], 0]], [[0], [1]], np.eye(2), 1)[0] @ x


@pytest.mark.parametrize("unit", [1e-6, 1e5])
@pytest.mark.parametrize("name", FORCES)
def test_the_frozen_spring_is_the_secant(name, unit):
    ctrl, expected = on_a_spring(FORCES[name], unit), np.transpose([frozen_lqr(FORCES[name], x) for x in POINTS.T])
    np.testing.assert_allclose(ctrl(unit * POINTS), expected, rtol=1e-7)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 1e-3)])
@pytest.mark.parametrize("name", ["ripple", "detent"])
def test_in_c(name, precision, tolerance, tmp_path):
    source = to_c(on_a_spring(FORCES[name], 1e-3), "law", precision=precision)
    expected = np.transpose([frozen_lqr(FORCES[name], x) for x in POINTS.T])
    np.testing.assert_allclose(Compiled(source, tmp_path).run("law", 1e-3 * POINTS, 1), expected, rtol=tolerance)


def test_a_jump_counts_along_the_normal_of_its_surface():
    def rate(t, x, u, params):
        return [x[1], u[0] - 2 * (x[0] > 1) - 5 * (x[1] > 1) - 7 * (x[0] - 3 * x[1] > 4)]

    ctrl = sdre(ct.nlsys(rate, states=2, inputs=1), 1, 1)
    for x, row in ([2, 2], [-1, -2.5]), ([0.5, -2], [-7 / 6.5, 21 / 6.5]):
        assert_close(ctrl(x), -ct.lqr([[0, 1], row], [[0], [1]], np.eye(2), 1)[0] @ x, 1e-8)


def test_it_says_where_there_is_no_mean():
    with pytest.raises(ValueError, match=r"no gain at x = \[2.3 0. \].* no mean Jacobian"):
        on_a_spring(lambda x: x / (1 - x))([2.3, 0])


def gain_by_recursion(A, B):
    """The discrete gain for unit weights and one input, by the Riccati recursion in 120 digits."""
    with decimal.localcontext(prec=120):
        A, B, Q = (np.vectorize(decimal.Decimal, [object])(each) for each in (A, B, np.eye(len(A))))
        S = Q
        for _ in range(150):
            K = B.T @ S @ A / (B.T @ S @ B + 1)
            S = Q + K.T @ K + (A - B @ K).T @ S @ (A - B @ K)
    return K.astype(float)


def test_a_discrete_gain_is_right_or_refused():
    A, B, C = np.random.default_rng(4).normal(size=(3, 3, 3))
    cubes = (np.repeat(np.arange(3), 3), np.tile(np.arange(3), 3)[:, None].repeat(3, axis=1), C.ravel())
    ctrl, answered = sdre(PolynomialSystem(A / 2, B[:, :1], {3: cubes}, dt=1), 1, 1), []
    for size in 3, 8, 20, 60, 200:
        x = size * np.array([1, 0.9, 0.7])
        try:
            u = ctrl(x)
        except ValueError as error:
            assert "sdre has no gain" in str(error)
            continue
        assert_close(u, -gain_by_recursion(A / 2 + C * x**2, B[:, :1]) @ x, 1e-5)
        answered.append(size)
    assert answered[:2] == [3, 8]


@pytest.mark.parametrize("x", [10, 100, 1000])
def test_a_slow_pole_beside_a_fast_one(x):
    """ẍ = x³ − 3x²ẋ + u freezes at ẋ = 0 to ẍ = ax − aẋ + u with a = x², whose first gain is a + √(a² + 1)."""
    plant = PolynomialSystem.from_monomials(
        [(0, 1, [1], []), (1, 1, [0, 0, 0], []), (1, -3, [0, 0, 1], []), (1, 1, [], [0])], 2, 1
    )
    assert_close(sdre(plant, 1, 1)([x, 0]), [-x * (x**2 + np.sqrt(x**4 + 1.0))], 1e-10)
