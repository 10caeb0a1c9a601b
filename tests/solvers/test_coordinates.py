"""The controller does not depend on the coordinates, the units or the scale of the cost."""

import numpy as np
import pytest
from helpers import RandomProblem, assert_close, kron_power
from hypothesis import given
from hypothesis import strategies as st

from pqr_control import PolynomialSystem, pqr

seeds, timebases = st.integers(0, 10**6), st.sampled_from([0, 1])


def in_units(terms, scale):
    return [(row, c * scale[row] / scale[states].prod(), states, inputs) for row, c, states, inputs in terms]


@given(seeds, timebases, st.floats(-12, 9))
def test_change_of_coordinates_and_scale_of_cost(seed, dt, exponent):
    rng, problem = np.random.default_rng(seed), RandomProblem.draw(seed, 3, 2, dt, general=False)
    plant, (Q, R, _), factor = problem.system, problem.weights, 10**exponent
    M = np.linalg.qr(rng.standard_normal((3, 3)))[0] * rng.uniform(0.5, 2, 3) * 10 ** rng.uniform(-4, 4, 3)
    higher = {d: plant.kron(d) @ kron_power(M, d) for d in (2, 3, 4)}
    moved = pqr(
        PolynomialSystem(plant.A @ M, plant.B, higher, mass=M, dt=dt), factor * M.T @ Q @ M, factor * R, degree=4
    )
    ctrl, x = problem.design(4), rng.standard_normal((3, 9))
    for d in range(1, 5):
        assert_close(moved.law.part(d)(np.linalg.solve(M, x)), ctrl.law.part(d)(x), 1e-8)
        assert_close(moved.value.part(d + 1)(np.linalg.solve(M, x)) / factor, ctrl.value.part(d + 1)(x), 1e-8)


@given(seeds, timebases)
def test_units_of_a_weakly_coupled_plant(seed, dt):
    """x₁ is barely driven and appears only in a mixed term, so only the cost tells its size."""
    terms = [(0, -0.33, [0], []), (0, -0.99, [1], []), (0, 0.39, [2], []), (1, -0.18, [1], []), (2, 0.15, [0], [])]
    terms += [(2, -0.86, [2], []), (1, -0.09, [], [0]), (0, 2.34, [], [1]), (1, 1.05, [0, 1, 2], [])]
    rng = np.random.default_rng(seed)
    scale, x = 10 ** rng.uniform(-4, 4, 3), rng.standard_normal((3, 9))
    plain, scaled = (
        pqr(PolynomialSystem.from_monomials(in_units(terms, s), 3, 2, dt=dt), np.diag(s**-2), 1, degree=5)
        for s in (np.ones(3), scale)
    )
    assert_close(scaled.law.part(5)(scale[:, None] * x), plain.law.part(5)(x), 1e-8)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("weight", [1e-10, 1e-16])
def test_a_tiny_weight_is_nearly_no_weight(dt, weight):
    """x₁ costs almost nothing, but drives x₀ through its square: scaling by the cost would lose every digit."""
    plant = PolynomialSystem([[0.5, 0], [1, -0.3]], [1, 0], {2: [[0, 0, 0, 1], [0, 0, 0, 0]]}, dt=dt)
    tiny, none = (pqr(plant, np.diag([1, w]), 1, degree=5) for w in (weight, 0))
    for d in range(1, 6):
        assert_close(tiny.law.kron(d), none.law.kron(d), 1e-7)


def test_rounding_in_the_gain_is_not_taken_for_a_coupling():
    terms = [
        (0, -0.14, [0], []),
        (1, -0.09, [1], []),
        (0, 0.42, [], [0]),
        (1, -1.81, [], [0]),
        (0, -0.48, [0, 1, 1], []),
    ]
    plant = PolynomialSystem.from_monomials(terms, 2, 1, dt=1)
    reference = pqr(plant, np.diag([1, 0]), 1, degree=5).law.kron(5)
    for factor in 10.0 ** np.arange(-9, 10):
        assert_close(pqr(plant, np.diag([factor, 0]), factor, degree=5).law.kron(5), reference, 1e-8)


def test_a_tiny_weight_among_equal_poles():
    """Schur vectors would mix the states under any scaling that suits the tiny weight."""
    A = [[-0.42, 0, 0, 0.4], [-0.87, -0.42, 0, 0], [0, 0, -0.42, 0.21], [0, 0, 0.48, -1.13]]
    plant = PolynomialSystem(A, [0, 0, -1.21, 0], {2: np.ones((4, 16))}, dt=1)
    tiny, none = (pqr(plant, np.diag([1, weight, 1, 1]), 1, degree=5) for weight in (1e-12, 0))
    assert_close(tiny.law.kron(5), none.law.kron(5), 1e-8)
