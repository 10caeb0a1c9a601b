import numpy as np
import pytest
import scipy.sparse
from helpers import RandomProblem, assert_close, design

from pqr_control import PolynomialSystem, compare_degrees, models, pqr


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("integrators", [None, [1, 0, 0]])
def test_all_directions_give_the_full_design(dt, integrators):
    problem, n = RandomProblem.draw(2, 3, 2, dt), 3 + bool(integrators)
    options = {"degree": 4, "extra_cost": problem.extra, "integral_action": integrators}
    full = pqr(problem.system, 1, 1, np.full((n, 2), 0.1), **options)
    for reduce in n, np.random.default_rng(0).standard_normal((n, n)):
        reduced = pqr(problem.system, 1, 1, np.full((n, 2), 0.1), reduce=reduce, **options)
        for d in range(1, 5):
            assert_close(reduced.law.kron(d), full.law.kron(d), 1e-9)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_a_tiny_weight_acts_as_none_on_a_basis(unit):
    """The first state leads to no other cost, but its square drives the second."""
    A, B = np.array([[-2, 0, 0], [0, 0.5, 1], [0, 0, -1]]), np.array([0, 0, 1.0])
    basis, x = np.array([[1, 0.2], [-0.4, 1], [0.7, 0.6]]), np.array([0.3, -0.2, 0.5])

    def cubic_part(weight, unit):
        units = np.array([unit, 1, 1])
        plant = PolynomialSystem(A * units[:, None] / units, B, {2: ([1], [[0, 0]], [unit**-2])})
        ctrl = pqr(plant, np.diag([weight / unit**2, 1, 1]), 1, reduce=basis * units[:, None])
        return ctrl.law.part(3)(units * x)

    for weight in 1e-16, 1e-20, 1e-23:
        assert_close(cubic_part(weight, unit)[0] / cubic_part(0, 1.0)[0], 1, 1e-9)


def test_all_directions_with_a_singular_S():
    plant = PolynomialSystem([[1, 0], [0, -1]], [1, 0], {2: [[0, 0, 0, 1], [0, 0, 0, 0]]})
    for reduce in 2, [[1, 1], [1, -2]]:
        assert pqr(plant, np.diag([1, 0]), 1, reduce=reduce).law.part(2)([0, 1])[0] == pytest.approx(-np.sqrt(0.5))


@pytest.mark.parametrize("dt", [0, 1])
def test_a_basis_that_holds_all_the_nonlinearity_is_exact(dt):
    small = RandomProblem.draw(5, 2, 1, dt, general=False)
    extra = [(2, -0.5, [2], []), (2, 1, [], [1])]
    Q, R = np.eye(3), np.eye(2)
    Q[:2, :2], R[:1, :1] = small.weights[:2]
    reduced = pqr(
        PolynomialSystem.from_monomials(small.terms + extra, 3, 2, dt=dt), Q, R, degree=4, reduce=np.eye(3, 2)
    )
    x = np.random.default_rng(0).standard_normal((3, 5))
    assert_close(reduced(x)[:1], small.design(4)(x[:2]), 1e-9)


@pytest.mark.parametrize("problem", [models.allen_cahn(64), models.burgers(64, published=True)])
def test_ten_coordinates_keep_the_saving(problem):
    full, reduced = design(problem, 3), design(problem, 3, reduce=10)
    savings = [compare_degrees(ctrl, problem.horizon, problem.x0, degrees=[3]).savings[0] for ctrl in (full, reduced)]
    assert savings[1] >= 0.95 * savings[0] > 0.004
    assert np.array_equal(full.K, reduced.K)


def test_the_choice_of_coordinates_does_not_depend_on_units():
    problem, rng = models.burgers(10), np.random.default_rng(0)
    plant, D = problem.system, np.diag(10 ** rng.uniform(-3, 3, 10))
    scaled = PolynomialSystem(
        plant.A @ D, plant.B, [plant.kron(2) @ np.kron(D, D)], mass=scipy.sparse.csr_array(plant.mass @ D)
    )
    x = rng.standard_normal((10, 5))
    expected = design(problem, 3, reduce=4).law.part(3)(D @ x)
    assert_close(pqr(scaled, D @ problem.Q @ D, problem.R, reduce=4).law.part(3)(x), expected, 1e-7)


@pytest.mark.parametrize("dt", [0, 1])
def test_any_basis_gives_a_stable_loop_under_a_definite_cost(dt):
    problem, rng = RandomProblem.draw(1, 4, 1, dt, density=0.2), np.random.default_rng(0)
    for _ in range(20):
        assert problem.design(2, reduce=rng.standard_normal((4, 2))).law.degree == 2


@pytest.mark.parametrize(
    ("reduce", "error", "message"),
    [
        ([[1, 2], [1, 2]], ValueError, "rank-deficient"),
        ([0, 1], ValueError, "unstable reduced loop"),
        (3, ValueError, "only 2 states"),
        (0, ValueError, "at least 1"),
        (1.5, TypeError, "integer"),
        (np.ones((3, 1)), ValueError, "reduce has shape"),
    ],
)
def test_bad_reduction(reduce, error, message):
    # Q sees x₀ alone, and K is zero to rounding, so the direction x₁ neither costs nor decays.
    plant = PolynomialSystem([[-1, 1], [-1, 0]], [1e-9, 0], {2: np.ones((2, 4))})
    with pytest.raises(error, match=message):
        pqr(plant, np.diag([1, 0]), 1, reduce=reduce)
