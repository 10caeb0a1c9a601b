"""The Riccati equation by doubling: compiled for small problems, and in NumPy for large ones."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close

import pqr_control
from pqr_control._algebra import kernels
from pqr_control._solvers import riccati
from pqr_control._solvers.newton import LinearProblem

needs_kernels = pytest.mark.skipif(pqr_control.kernels() != "compiled", reason="needs the compiled loops")


def draw(seed, n, m, discrete, unweighted=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    root = rng.standard_normal((3 * (n + m), n + m)) * (np.arange(n + m) >= unweighted)
    weight = root.T @ root / len(root)
    A = 0.9 * A if discrete else A - 0.8 * np.eye(n)
    return LinearProblem(A, rng.standard_normal((n, m)), weight[:n, :n], weight[n:, n:], weight[:n, n:], discrete)


def solve(problem):
    return riccati.solve_riccati(problem, riccati.AUTOMATIC, [f"x{i}" for i in range(len(problem.A))])


def by_scipy(problem):
    solver = scipy.linalg.solve_discrete_are if problem.discrete else scipy.linalg.solve_continuous_are
    return solver(*problem[:4], s=problem.N)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("unweighted", [0, 1])
@pytest.mark.parametrize(
    ("n", "m"), [*(pytest.param(*size, marks=needs_kernels) for size in [(2, 1), (3, 5), (10, 2), (10, 10)]), (70, 3)]
)
def test_doubling_alone_solves_a_problem_in_any_units(n, m, unweighted, discrete, monkeypatch):
    monkeypatch.setattr(riccati, "_attempts", None)
    for seed in range(5):
        problem = draw(seed, n, m, discrete, unweighted)
        states, inputs = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, n + m), [n])
        found, S = solve(problem.scaled(states, inputs)), by_scipy(problem)
        assert_close(found.S / states / states[:, None], S, 1e-11)
        assert_close(found.K * inputs[:, None] / states, problem.gain(S), 1e-11)


@needs_kernels
@pytest.mark.parametrize("discrete", [False, True])
def test_the_compiled_steps_agree_with_numpy(discrete, monkeypatch):
    for seed in range(40):
        problem = draw(seed, 1 + seed % 10, 1 + seed % 3, discrete)
        compiled = riccati._solve_compiled(problem, riccati.AUTOMATIC)
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "_compiled", None)
            plain = solve(problem)
        assert np.array_equal(compiled.state_scales, plain.state_scales)
        for name in "K", "S", "E":
            assert_close(getattr(compiled, name), getattr(plain, name), 1e-12)


@needs_kernels
@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_a_barely_controllable_plant_is_solved_to_rounding_or_passed_on(gap):
    # With Q = 0 the optimum mirrors both poles, and S is the inverse of a Cauchy matrix. So small a Q changes no digit.
    a, b = 1.0, 1.0 + gap
    problem = LinearProblem(np.diag([a, b]), np.ones((2, 1)), 1e-20 * np.eye(2), np.eye(1), np.zeros((2, 1)), False)
    S = 2 * (a + b) / (a - b) ** 2 * np.array([[a * (a + b), -2 * a * b], [-2 * a * b, b * (a + b)]])
    if (found := riccati._solve_compiled(problem, riccati.AUTOMATIC)) is not None:
        assert_close(found.S, S, 1e-12)
    assert_close(solve(problem).S, S, 1e-9)


@pytest.mark.parametrize("n", [3, 70])
def test_an_unstable_mode_that_costs_nothing_is_left_to_slycot(n):
    A, Q = np.diag([2.0] + [-1.0] * (n - 1)), np.diag([0.0] + [1.0] * (n - 1))
    problem = LinearProblem(A, np.ones((n, 1)), Q, np.eye(1), np.zeros((n, 1)), False)
    assert_close(solve(problem).S, by_scipy(problem))
