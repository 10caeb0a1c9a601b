"""The arguments of pqr."""

import control as ct
import numpy as np
import pytest
from helpers import assert_close, tanks

from pqr_control import PolynomialSystem, power_cost, pqr

A, B, N2 = np.array([[0.0, 1], [1, 0]]), np.array([[0.0], [1]]), np.array([[0.0, 0, 0, 0], [1, 2, 0, 0]])


def test_calling_forms_agree():
    plant, N = PolynomialSystem(A, B, {2: N2}), [0.1, 0.2]
    expected = pqr(plant, 1, 2, N).law.kron(3)
    written = ct.nlsys(lambda t, x, u, params: A @ x + B @ u + N2 @ np.kron(x, x), states=2, inputs=1)
    for ctrl in pqr(A, B, 1, 2, N, nonlinear=[N2]), pqr(sys=plant, R=2, Q=1, N=N), pqr(written, 1, 2, N=N):
        assert_close(ctrl.law.kron(3), expected)


def test_arguments_are_neither_changed_nor_aliased():
    given = [A.copy(), B.copy(), np.eye(3), np.eye(1), np.full((3, 1), 0.1)]
    options = {"integral_action": np.array([[1.0, 0]]), "reduce": np.eye(3, 2)}
    arrays = [*given, *options.values()]
    before, ctrl = [array.copy() for array in arrays], pqr(*given, nonlinear={2: N2}, **options)
    assert all(map(np.array_equal, arrays, before))
    expected = ctrl.closed_loop().dynamics(0, [1, 2, 3], [0])
    for array in arrays:
        array[:] = np.nan
    assert np.array_equal(ctrl.closed_loop().dynamics(0, [1, 2, 3], [0]), expected)
    with pytest.raises(ValueError, match="read-only"):
        ctrl.K[0, 0] = 1


def test_power_cost():
    """x' = u with the cost x² + 3x⁴ + u² has the law −x·√(1 + 3x²)."""
    ctrl = pqr(0, 1, 1, 1, degree=5, extra_cost=power_cost(4, states=[3]))
    assert_close([ctrl.law.kron(d).item() for d in (1, 3, 5)], [-1, -3 / 2, 9 / 8])


@pytest.mark.parametrize(
    ("args", "options", "error", "message"),
    [
        ((A, B, 1), {}, ct.ControlArgument, "R missing"),
        ((A, B, 1, 1, None, 3), {}, ct.ControlArgument, "degree="),
        ((A, B, 1, 1), {"dt": 0.1}, ct.ControlArgument, "belong to a PolynomialSystem"),
        ((A, B, 1, 1, N2), {}, ct.ControlDimension, "nonlinear="),
        ((A, B, 1, 1, {2: N2}), {}, ct.ControlDimension, "nonlinear="),
        ((A, B, 1, 1, [None, np.ones((2, 8))]), {}, ct.ControlDimension, "nonlinear="),
        ((A, B, np.eye(3), 1), {}, ct.ControlDimension, r"Q has shape \(3, 3\); expected 2 × 2"),
        ((A, B, [[1, 0], [0]], 1), {}, ct.ControlDimension, "Q has rows of different lengths"),
        ((A, B, np.nan, 1), {}, ValueError, "Q has NaN"),
        ((A, B, 1, 1j), {}, ct.ControlArgument, "R has complex"),
        ((A, B, "1", 1), {}, ct.ControlArgument, "Q must be an array of real numbers"),
        ((A, B, 1, 1), {"degree": 0}, ValueError, "degree must be"),
        ((A, B, 1, 1), {"degree": 2.5}, ct.ControlArgument, "degree must be"),
        ((A, B, 1, 1), {"degree": True}, ct.ControlArgument, "degree must be"),
        ((A, B, 1, 1), {"method": "qz"}, ct.ControlArgument, "method must be"),
        ((A, B, 1, 1), {"extra_cost": [(1, [0], [])]}, ValueError, r"\(1, \[0\], \[\]\).*degree 1"),
        ((A, B, 1, 1), {"extra_cost": [(1, [0], [0])]}, ValueError, "quadratic; put it in Q, R or N"),
        ((A, B, 1, 1), {"extra_cost": [(1, [0, 0, 2], [])]}, ct.ControlDimension, "state index 2"),
        ((A, B, 1, 1), {"extra_cost": [(0, 1, [0, 0, 0], [])]}, ct.ControlArgument, "list of monomials"),
        ((A, B, np.eye(2), 1), {"integral_action": [1, 0]}, ct.ControlDimension, "integral_action included"),
        ((A, B, 1, 1), {"integral_action": [1, 0, 0]}, ct.ControlDimension, "integral_action has shape"),
        ((A, B, 1, 1), {"integral_action": np.eye(2)}, ValueError, "not stabilizable"),
        ((PolynomialSystem(A, B), 1, 1), {"nonlinear": [N2]}, ct.ControlArgument, "goes with A and B"),
        ((ct.tf(1, [1, 1]), 1, 1), {}, ct.ControlArgument, "state-space form"),
        ((tanks(), 1, 1), {}, ValueError, "not defined on both sides"),
    ],
)
def test_bad_arguments(args, options, error, message):
    with pytest.raises(error, match=message):
        pqr(*args, **options)
