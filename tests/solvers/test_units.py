"""In any units the law is right, or pqr says that it is not."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import RandomProblem, assert_close, design
from random_units import Problem, draw, exact_law_parts, largest_error, law_parts

from pqr_control import PolynomialSystem, models, pqr
from pqr_control._solvers import accuracy, entrywise, higher


def points(n):
    return np.random.default_rng(0).standard_normal((n, 6))


@pytest.mark.parametrize("tiny_weights", [False, True])
@pytest.mark.parametrize(
    ("count", "states", "degrees"), [(40, (2, 6), (2, 5)), (10, (10, 13), (3, 3))], ids=["small", "large"]
)
def test_random_units_give_the_same_law(count, states, degrees, tiny_weights):
    for seed in range(count):
        problem, units = draw(seed, states, degrees, tiny_weights)
        plain, scaled = (law_parts(problem, scale, points(problem.n)) for scale in (np.ones_like(units), units))
        assert largest_error(scaled, plain) < 1e-6, seed


@pytest.mark.parametrize("dense_monomials", [entrywise.DENSE_MONOMIALS, 0], ids=["as small", "as large"])
def test_tiny_weights_in_random_units_against_80_digits(monkeypatch, dense_monomials):
    monkeypatch.setattr(entrywise, "DENSE_MONOMIALS", dense_monomials)
    for seed in range(15):
        problem, units = draw(seed, (2, 3), (2, 3), tiny_weights=True)
        x = points(problem.n)
        assert largest_error(law_parts(problem, units, x), exact_law_parts(problem, x)) < 1e-8, seed


def test_random_units_give_the_same_reduced_law():
    for seed in range(40):
        problem, units = draw(seed, (3, 8), (2, 4))
        plain, scaled = (law_parts(problem, s, points(problem.n), reduce=2) for s in (np.ones_like(units), units))
        assert largest_error(scaled, plain) < 1e-6, seed


def test_a_reduction_where_the_guesses_at_the_scales_are_far_apart(monkeypatch):
    # The cautious estimate of the error is near 1e-6 here, so the processor's rounding would decide whether pqr warns.
    # The error itself is far smaller.
    monkeypatch.setattr(higher, "DOUBTFUL", 1e-4)
    problem, units = draw(29, (10, 13), (3, 3), tiny_weights=True)
    plain, scaled = (law_parts(problem, s, points(problem.n), reduce=4) for s in (np.ones_like(units), units))
    assert largest_error(scaled, plain) < 1e-8


@pytest.mark.parametrize("dt", [0, 1])
def test_units_with_a_mass_matrix_and_integrators(dt):
    problem, rng = RandomProblem.draw(3, 3, 2, dt), np.random.default_rng(1)
    rows, states, inputs, summed = np.split(10 ** rng.uniform(-8, 8, 9), [3, 6, 8])
    terms = [(i, c * rows[i] / states[x].prod() / inputs[u].prod(), x, u) for i, c, x, u in problem.terms]
    plant = PolynomialSystem.from_monomials(terms, 3, 2, mass=problem.mass * rows[:, None] / states, dt=dt)
    C, weights, units = np.array([[1.0, 0, 2]]), np.array([1, 0, 1e-12, 1]), np.concatenate([states, summed])

    plain = pqr(problem.system, np.diag(weights), 1, degree=4, integral_action=C)
    scaled = pqr(plant, np.diag(weights / units**2), np.diag(inputs**-2), degree=4, integral_action=summed * C / states)
    for d in range(1, 5):
        part = scaled.law.part(d)(units[:, None] * points(4)) / inputs[:, None]
        assert_close(part, plain.law.part(d)(points(4)), 1e-8)


def test_a_valve_whose_pressure_costs_little():
    """Flow in m³/s, stroke in m and pressure in Pa. At the sizes that the cost suggests, the flow's terms swamp all."""
    terms = [(0, -2, (0,)), (0, -3e-3, (1,)), (0, 2e-11, (2,)), (1, -0.7, (1,)), (1, 3e-8, (2,)), (2, 2e9, (3,))]
    terms += [(2, -2e17, (0, 0)), (2, -3e14, (0, 1))]
    problem = Problem(3, 1, terms, np.diag([1, 1, 1e-10, 1e8]), dt=0, degree=4)
    x = np.array([[3e-7], [2e-4], [2e4]]) * points(3)
    exact = exact_law_parts(problem, x, start=[[0, 0, 1e-9]])
    assert largest_error(law_parts(problem, np.ones(4), x), exact) < 1e-10


def test_cheap_control_keeps_the_slow_dynamics():
    """BK is 1e10 times A here, and A − BK keeps only six digits of A."""
    terms = [(0, -1, (0,)), (0, 0.7, (1,)), (1, 0.3, (0,)), (0, 0.9, (2,)), (1, 1.3, (2,)), (0, 0.5, (0, 1))]
    problem = Problem(2, 1, terms, np.diag([1, 2, 1e-20]), dt=0, degree=3)
    exact = exact_law_parts(problem, points(2), start=problem.design().K)
    assert largest_error(law_parts(problem, np.ones(3), points(2)), exact) < 1e-6


def test_cheap_control_with_weights_far_apart():
    """The higher terms need coordinates in which the input drives only one state."""
    linear = np.array([[-0.3, 0.3, -1.3, -1.3], [0.1, 0.9, 0.4, 0.1], [1.7, 0.9, -1.1, -0.4]])
    terms = [(i, linear[i, j], (j,)) for i, j in np.ndindex(3, 4)]
    problem = Problem(3, 1, [*terms, (0, 0.5, (0, 1))], np.diag([1e-7, 1e-4, 1, 1e-16]), dt=0, degree=3)
    exact = exact_law_parts(problem, points(3), start=problem.design().K)
    assert largest_error(law_parts(problem, np.ones(4), points(3)), exact) < 1e-6


def test_an_ill_conditioned_mass_matrix_warns_of_the_digits_that_it_costs():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((3, 3)))[0] for _ in range(2))
    mass, (A, B, N) = left @ np.diag([1, 1e-2, 1e-11]) @ right, np.hsplit(rng.standard_normal((3, 14)), [3, 5])
    with pytest.warns(UserWarning, match="higher terms are only good to about"):
        ctrl = pqr(PolynomialSystem(mass @ A, mass @ B, {2: mass @ N}, mass=mass), 1, 1e-9)
    exact = pqr(A, B, 1, 1e-9, nonlinear={2: N}).law.kron(3)
    assert np.abs(ctrl.law.kron(3) - exact).max() > 1e-7 * np.abs(exact).max()


def test_a_plant_that_is_barely_controllable():
    """One input can barely tell the three poles apart. The higher terms need coordinates in which S = I."""
    terms = [(i, 1 + 0.01 * i, (i,)) for i in range(3)] + [(i, b, (3,)) for i, b in enumerate([0.3, -1.2, -1])]
    problem = Problem(3, 1, [*terms, (0, 0.5, (0, 1))], np.eye(4), dt=0, degree=3)
    exact = exact_law_parts(problem, points(3), start=problem.design().K)
    assert largest_error(law_parts(problem, np.ones(4), points(3)), exact) < 1e-6


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("polynomial", "degree"), [("law", 2), ("law", 4), ("value", 3), ("value", 5)])
def test_the_residuals_see_an_error_in_any_part(monkeypatch, dt, polynomial, degree):
    residuals, residual = [], accuracy.Probes.residual

    def with_and_without_an_error(probes, terms):
        parts = getattr(terms, polynomial)
        spoiled = terms._replace(**{polynomial: parts | {degree: parts[degree] * (1 + 1e-6)}})
        residuals.append((residual(probes, terms), residual(probes, spoiled)))
        return 0.0

    monkeypatch.setattr(entrywise, "DENSE_MONOMIALS", 0)
    monkeypatch.setattr(accuracy.Probes, "residual", with_and_without_an_error)
    RandomProblem.draw(0, 3, 2, dt).design(4)
    right, wrong = np.max(residuals, axis=0)
    assert right < 1e-11 and 1e-7 < wrong < 1e-3


def test_a_well_scaled_large_problem_is_solved_once(monkeypatch):
    solves, run = [], higher.run_recursion
    monkeypatch.setattr(higher, "run_recursion", lambda *args: solves.append(None) or run(*args))
    for problem in models.burgers(16), models.van_der_pol_ring(8, range(4)), models.lorenz():
        design(problem, 3)
    assert len(solves) == 3


def test_terms_that_cancel_exactly_do_not_warn():
    """The quadratic terms conserve xᵀSx, so LQR is optimal and the higher terms are mere rounding."""
    terms = [(i, -0.3, [i], []) for i in range(3)] + [(i, 1, [], [i]) for i in range(3)]
    terms += [(0, 0.1, [1, 2], []), (1, 0.2, [0, 2], []), (2, -0.3, [0, 1], [])]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 3, 3), 1, 1e-7, degree=4)
    assert_close(ctrl(points(3)), -ctrl.K @ points(3), 1e-13)


def test_a_doubtful_law_warns_and_a_wrong_one_is_refused(monkeypatch):
    rng, solve = np.random.default_rng(0), entrywise.EntrywiseSolver.__call__

    def spoil(error):
        def noisy(solver, r, *args):
            solver.noise = error
            return solve(solver, r, *args) * (1 + error * rng.standard_normal(len(r)))

        monkeypatch.setattr(entrywise.EntrywiseSolver, "__call__", noisy)

    problem = replace(draw(0, (3, 3))[0], degree=3)
    spoil(1e-5)
    with pytest.warns(UserWarning, match="higher terms are only good to about .e-0[345]") as caught:
        problem.design()
    assert caught[0].filename.endswith("random_units.py")
    spoil(1.0)
    with pytest.raises(ValueError, match="higher terms cannot be computed"):
        problem.design()
