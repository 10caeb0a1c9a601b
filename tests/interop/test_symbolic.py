import numpy as np
import pytest
import sympy
from helpers import assert_close, lorenz, tanks

from pqr_control import cost_from_sympy, from_nlsys, from_sympy, models, pqr, to_sympy

x, y, z, u, a = sympy.symbols("x y z u a")


def test_polynomials_with_parameters():
    rhs = sympy.Matrix([a * (y - x) + u, x * (28 - z) - y, x * y - 8 * z**1.0 / 3 + 0 * x**2.0])
    for params in {a: 10}, {"a": 2 * sympy.Symbol("b"), "b": 5}:
        plant = from_sympy(rhs, [x, y, z], [u], params=params)
        assert all(np.array_equal(plant.kron(d), models.lorenz().system.kron(d)) for d in (1, 2))
    assert plant.state_labels == ["x", "y", "z"]
    assert from_sympy(x**2.0 + u, x, u).kron(2).item() == 1


def test_operating_points():
    rhs = [u - 0.3 * sympy.sqrt(x), 0.3 * sympy.sqrt(x) - sympy.sqrt(y) / 5]
    plant = from_sympy(rhs, [x, y], [u], degree=4, xeq=[4, 9], ueq=0.6)
    assert_close(plant.kron(4), from_nlsys(tanks(), [4, 9], 0.6, degree=4).kron(4), 1e-13)
    assert plant.input_labels == ["delta_u"]
    logistic = from_sympy([6 * x * (1 - x) + u], [x], [u], xeq=2 / 3, dt=True, mass=sympy.Matrix([[a]]), params={a: 2})
    assert logistic.dynamics(0, [0.1], [0])[0] == pytest.approx(-0.13)


def test_functions_of_time_and_special_functions():
    angle = sympy.Function("theta")(sympy.Symbol("t"))
    rhs = sympy.besselj(1, angle) + sympy.Piecewise((angle**2, angle < 1), (1, True)) + u
    plant = from_sympy([rhs], [angle], [u], degree=3)
    assert plant.state_labels == ["theta"]
    assert_close([plant.kron(d).item() for d in (1, 2, 3)], [1 / 2, 1, -1 / 16], 1e-8)


def test_cost():
    cost = cost_from_sympy(
        2 * (sympy.cosh(x) - 1) + (y + u) ** 2 + a * u**2 * (1 + y), [x, y], [u], degree=3, params={a: 3}
    )
    assert [cost[name].tolist() for name in "QRN"] == [[[1, 0], [0, 1]], [[4]], [[0], [1]]]
    assert cost["extra_cost"] == [(3, [1], [0, 0]), (pytest.approx(1 / 12), [0] * 4, [])]
    shifted = cost_from_sympy((x - 0.1) ** 2 + 3 * (x - 0.1) ** 4 + u**2, [x], [u], xeq=0.1)
    assert pqr(0, 1, **shifted).law.kron(3).item() == pytest.approx(-1.5)


def test_back_to_sympy():
    ctrl, point = lorenz(4), [1.5, -2, 3]
    assert_close(np.array(to_sympy(ctrl.law, [x, y, z]).subs(zip([x, y, z], point)), float)[0], ctrl(point))
    value = to_sympy(ctrl.value)
    assert float(value.subs(zip(sympy.symbols("x[0] x[1] x[2]"), point))) == pytest.approx(ctrl.value(point))


time = sympy.Symbol("t")
travel, push = sympy.Function("travel")(time), sympy.Function("push")(time)


def test_kinks_are_treated_as_in_from_nlsys():
    with pytest.warns(UserWarning, match="has a kink"):
        drag = from_sympy([sympy.sin(x) - x * abs(x) + u], [x], [u], degree=3)
    assert [drag.kron(d).item() for d in (1, 2, 3)] == pytest.approx([1, 0, -1 / 6], abs=1e-15)
    with pytest.warns(UserWarning, match="has a kink"):
        friction = from_sympy([sympy.Max(x, 0) - sympy.sign(x) + u], [x], [u], degree=1, kinks="average")
    assert friction.A.item() == 0.5


def test_a_branch_far_from_the_point_leaves_the_expansion_exact():
    force = sympy.Piecewise((sympy.sinc(x) - 1, abs(x) < 2), (-50 * x, True))
    assert from_sympy([force + u], [x], [u], degree=8).kron(8).item() == pytest.approx(1 / 362880, rel=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_sympy([a * x + u], [x], [u]), r"depends on \['a'\]"),
        (lambda: from_sympy([sympy.sin(x) + u], [x], [u]), "pass degree="),
        (lambda: from_sympy([x + u + 1], [x], [u]), "x changes by 1 "),
        (lambda: from_sympy([abs(x) + u], [x], [u], degree=2), 'kink.*kinks="average"'),
        (lambda: cost_from_sympy(x * abs(x) + 2 * x**2 + u**2, [x], [u], degree=2), "kink.*second derivative"),
        (lambda: from_sympy([push.diff(time) - travel], [travel], [push]), "derivatives .'push_dot'"),
        (lambda: from_sympy([push - travel.diff(time)], [travel], [push]), "derivatives .'travel_dot'"),
        (lambda: from_sympy([1 / x + u], [x], [u], degree=2), "infinite"),
        (lambda: from_sympy([sympy.I * x + u], [x], [u]), "complex"),
        (lambda: from_sympy([x, y], {x, y}, [u]), "order"),
        (lambda: from_sympy([x], [x, y], [u]), "rhs has 1 entries"),
        (lambda: from_sympy(["x + u"], [x], [u]), "not strings"),
        (lambda: from_sympy([x + u], [x], [u], mass=sympy.Matrix([[1 + x]])), "constant"),
        (lambda: cost_from_sympy(x**2 + x + u**2, [x], [u]), "linear term"),
        (lambda: cost_from_sympy(x**2 + 1 + u**2, [x], [u]), "constant"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_derivatives_as_states():
    angle = sympy.Function("q")(sympy.Symbol("t"))
    plant = from_sympy([angle.diff(), u - angle.diff() ** 3], [angle, angle.diff()], [u])
    assert plant.state_labels == ["q", "q_dot"] and plant.dynamics(0, [5, 2], [1]).tolist() == [2, -7]


def test_small_terms_are_kept():
    ctrl = pqr(from_sympy([x**3 + u, a + 1e-14 * y**3], [x, y], [u, a]), 1, 1, extra_cost=[(1, [0, 1, 1, 1], [])])
    law = to_sympy(ctrl.law, [x, y])
    assert_close(np.array(law.subs({x: 0, y: 1e7}), float)[:, 0], ctrl([0, 1e7]), 1e-12)
