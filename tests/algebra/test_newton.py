"""Newton's method and finite differences, against closed forms."""

import numpy as np
import pytest

from pqr_control._algebra.differences import finite_difference
from pqr_control._algebra.newton import continuation, newton


def is_small(x, residual):
    return np.abs(residual).max(axis=0) < 1e-13


def test_damping_finds_the_zero_that_full_steps_leave():
    """Full steps on arctan converge only from within 1.39."""
    starts = np.array([[0.5, 3.0, -20.0]])
    arguments = np.arctan, lambda x, residual: residual * (1 + x**2), starts, is_small, 6
    assert is_small(*newton(*arguments)).tolist() == [True, False, False]
    assert is_small(*newton(*arguments[:-1], 60, norm=lambda residual: np.abs(residual[0]))).all()


def test_a_column_that_is_not_finite_leaves_the_others_alone():
    squares = np.array([[4, np.nan, 9]])
    x, _ = newton(lambda x: x**2 - squares, lambda x, residual: residual / (2 * x), np.ones((1, 3)), is_small, 20)
    assert x[0] == pytest.approx([2, 1, 3])


@pytest.mark.parametrize(("load", "expected"), [(0.99, np.arcsin(0.99)), (1.01, None)])
def test_continuation_keeps_to_its_branch_and_fails_past_a_fold(load, expected):
    def solve(guess, remaining):
        def residual(x):
            return np.sin(x) - (1 - remaining) * load

        x, left = newton(residual, lambda x, left: left / np.cos(x), guess, is_small, 20)
        return x if is_small(x, left) else None

    found = continuation(solve, np.zeros(1), 8)
    assert found is None if expected is None else found[0] == pytest.approx(expected)


@pytest.mark.parametrize("x", [np.array([0.3, 2.0]), np.array([[0.3, -1.0, 0.0], [2.0, 0.5, 1.0]])])
def test_differences_at_a_point_and_on_a_batch(x):
    def function(x):
        return np.array([x[0] * x[1], np.sin(x[0]), x[1] ** 3])

    exact = np.array([[x[1], x[0]], [np.cos(x[0]), 0 * x[0]], [0 * x[0], 3 * x[1] ** 2]])
    assert finite_difference(function, x, np.array([1e-5, 1e-6])) == pytest.approx(exact, abs=1e-8)
