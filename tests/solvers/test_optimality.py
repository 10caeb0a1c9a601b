"""The recursion against the equations that define it, and against other ways to solve them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import RandomProblem, assert_close, kron_power, scalar_cubic
from hypothesis import given
from hypothesis import strategies as st

from pqr_control import PolynomialSystem, closed_loop_response, pqr

ROUNDING = 1e-11
seeds, timebases = st.integers(0, 10**6), st.sampled_from([0, 0.1])


def complex_series(polynomial, degree):
    """The polynomial and its derivative in a direction, from its Kronecker coefficients, for complex points."""
    parts = {d: np.atleast_2d(polynomial.kron(d)) for d in range(1, degree + 1)}

    def evaluate(x):
        return sum(part @ np.transpose([kron_power(point, d) for point in x.T]) for d, part in parts.items())

    def slope(x, direction):
        pairs = list(zip(x.T, direction.T))
        return sum(
            d * part @ np.transpose([np.kron(w, kron_power(p, d - 1)) for p, w in pairs]) for d, part in parts.items()
        )

    return evaluate, slope


def residuals_along_a_ray(problem, ctrl, seed):
    """The Taylor coefficients in s of H and ∂H/∂u at s·x, by Cauchy's integral, against the size of the cost."""
    rng = np.random.default_rng(seed)
    ray, push = rng.standard_normal(problem.n), rng.standard_normal((problem.m, 1))
    size = ctrl.value.part(2)(ray)
    radius = 0.1 / max([1, *(abs(ctrl.value.part(d)(ray) / size) ** (1 / (d - 2)) for d in range(3, ctrl.degree + 2))])
    x = np.outer(ray, radius / max(1, np.abs(ray).max()) * np.exp(2j * np.pi * np.arange(64) / 64))
    value, slope = complex_series(ctrl.value, ctrl.degree + 1)
    u = complex_series(ctrl.law, ctrl.degree)[0](x)

    def hamiltonian(u):
        rate = problem.rate(x, u)
        return (value(rate) - value(x) if problem.dt else slope(x, rate))[0] + problem.cost(x, u)

    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    stationarity = np.mean([hamiltonian(u + 0.1 * radius * turn * push) / turn for turn in turns], axis=0)
    return np.abs(np.fft.fft([hamiltonian(u), stationarity])) / 64 / np.abs(problem.cost(x, u)).max()


@pytest.mark.parametrize(
    ("dt", "general"), [(0, False), *(pytest.param(dt, True, marks=pytest.mark.slow) for dt in (0, 0.1))]
)
@given(seeds, st.integers(1, 3), st.integers(1, 2), st.integers(1, 4), st.sampled_from([0.1, 0.7]))
def test_both_conditions_vanish_to_the_expected_order(dt, general, seed, n, m, degree, density):
    problem = RandomProblem.draw(seed, n, m, dt, general, density)
    bellman, stationarity = residuals_along_a_ray(problem, problem.design(degree), seed)
    assert bellman[: degree + 2].max() < ROUNDING
    assert stationarity[: degree + 1].max() < ROUNDING


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_next_order_does_not_vanish(dt):
    problem = RandomProblem.draw(0, 2, 2, dt)
    bellman, stationarity = residuals_along_a_ray(problem, problem.design(4), 0)
    assert min(bellman[6], stationarity[5]) > 100 * ROUNDING


@pytest.mark.parametrize("A", [np.zeros((3, 3)), np.eye(3, k=1), np.diag([0, 1.2, 0.5]) + np.eye(3, k=1)])
def test_singular_and_deadbeat_discrete_plants(A):
    problem = RandomProblem.draw(1, 3, 1, dt=1)
    higher = [term for term in problem.terms if len(term[2] + term[3]) > 1]
    problem.terms = [*higher, (2, 1.0, [], [0]), *((i, A[i, j], [j], []) for i, j in np.ndindex(3, 3))]
    problem.mass, problem.weight = np.eye(3), np.eye(4)
    ctrl = problem.design(5)
    assert A.diagonal().any() or np.abs(ctrl.E).max() < 1e-4
    bellman, stationarity = residuals_along_a_ray(problem, ctrl, 0)
    assert max(bellman[:7].max(), stationarity[:6].max()) < ROUNDING


def test_closed_form():
    coefficients = [scalar_cubic(13).law.kron(d).item() for d in range(1, 14)]
    assert_close(coefficients, [-1, 0, -1, 0, -1 / 2, 0, 0, 0, 1 / 8, 0, 0, 0, -1 / 16], 1e-14)


@given(seeds, st.integers(1, 3))
def test_against_assembled_kronecker_systems(seed, n):
    rng, problem = np.random.default_rng(seed), RandomProblem.draw(seed, n, 2, general=False)
    A, B, (Q, R, _) = problem.system.A, problem.system.B, problem.weights
    N = {p: 0.3 * rng.standard_normal((n, n**p)) for p in (2, 3)}
    ctrl = pqr(A, B, Q, R, nonlinear=N, degree=4)

    def kronecker_sum(X, d):
        return sum(np.kron(np.kron(np.eye(n**i), X), np.eye(n ** (d - 1 - i))) for i in range(d))

    S = scipy.linalg.solve_continuous_are(A, B, Q, R)
    v, k, x = {2: S.ravel()}, {1: -np.linalg.solve(R, B.T @ S)}, rng.standard_normal(n)
    for d in range(3, 6):
        right = sum(v[d + 1 - p] @ kronecker_sum(N[p], d + 1 - p) for p in N if p < d)
        for a in range(2, d - 1):
            right = right + v[d + 1 - a] @ kronecker_sum(B @ k[a], d + 1 - a) + (k[a].T @ R @ k[d - a]).ravel()
        v[d] = np.linalg.solve(kronecker_sum(A + B @ k[1], d).T, -right)
        gradient = sum(np.moveaxis(v[d].reshape((n,) * d), axis, 0) for axis in range(d)).reshape(n, -1)
        k[d - 1] = -0.5 * np.linalg.solve(R, B.T @ gradient)
        assert_close(ctrl.value.part(d)(x), v[d] @ kron_power(x, d), 1e-8)
        assert_close(ctrl.law.part(d - 1)(x), k[d - 1] @ kron_power(x, d - 1), 1e-8)


@given(seeds, timebases)
@pytest.mark.slow
def test_a_mass_matrix_is_the_same_as_multiplying_through(seed, dt):
    problem = RandomProblem.draw(seed, 3, 2, dt)
    inverse, with_mass = np.linalg.inv(problem.mass), problem.design(3)
    problem.terms = [(i, inverse[i, row] * c, *rest) for row, c, *rest in problem.terms for i in range(3)]
    problem.mass = None
    for d in 1, 2, 3:
        assert_close(with_mass.law.kron(d), problem.design(3).law.kron(d), 1e-9)


def optimal_discrete_cost(problem, ctrl, x0, steps=25):
    def total(inputs):
        x, cost = np.tile(x0[:, None], inputs.shape[1]).astype(inputs.dtype), 0
        for u in inputs[:, None]:
            x, cost = problem.rate(x, u), cost + problem.cost(x, u)
        return cost + (x * (ctrl.S @ x)).sum(axis=0)

    def gradient(inputs):
        return total(inputs[:, None] + 1e-30j * np.eye(steps)).imag * 1e30

    guess = closed_loop_response(ctrl.truncate(1), (steps - 1) * problem.dt, x0).inputs[0]
    return total(scipy.optimize.root(gradient, np.array(guess), tol=1e-14).x[:, None])[0]


def optimal_continuous_cost(problem, ctrl, x0, horizon=10):
    """Direct collocation: minimise over the states and inputs at Radau points, by Newton's method."""
    n, count = problem.n, 36
    radau = np.polynomial.legendre.Legendre.basis(count) - np.polynomial.legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], radau.roots().real])
    legendre = np.polynomial.legendre
    derivative = (
        legendre.legval(nodes[1:], legendre.legder(np.linalg.inv(legendre.legvander(nodes, count)))).T * 2 / horizon
    )
    weights = np.linalg.inv(legendre.legvander(nodes[1:], count - 1))[0] * horizon

    def unpack(unknowns):
        x, u, multipliers = np.split(unknowns.reshape(2 * n + 1, count), [n, n + 1])
        return x, u, multipliers

    def conditions(unknowns):
        x, u, multipliers = unpack(unknowns)
        point, slopes = np.vstack([x, u]), []
        for step in 1e-30j * np.eye(n + 1):
            moved = np.split(point + step[:, None], [n])
            slopes.append(
                (weights * problem.cost(*moved) + (multipliers * problem.rate(*moved)).sum(axis=0)).imag * 1e30
            )
        slopes = np.array(slopes)
        slopes[:n] -= multipliers @ derivative[:, 1:]
        slopes[:n, -1] += 2 * ctrl.S @ x[:, -1]
        return np.vstack([slopes, problem.rate(x, u) - np.column_stack([x0, x]) @ derivative.T]).ravel()

    x, u, _ = unpack(scipy.optimize.root(conditions, np.zeros((2 * n + 1) * count), tol=1e-14).x)
    return weights @ problem.cost(x, u) + x[:, -1] @ ctrl.S @ x[:, -1]


@pytest.mark.parametrize(("dt", "optimal_cost"), [(0, optimal_continuous_cost), (1, optimal_discrete_cost)])
@pytest.mark.slow
def test_against_direct_trajectory_optimisation(dt, optimal_cost):
    """The value series misses the optimum by O(s^(d+2)), and the feedback's cost by O(s^(2d+2))."""
    problem = RandomProblem.draw(4, 2, 1, dt)
    ctrl, starts = problem.design(3), np.outer([0.04, 0.02], [1, -0.5])
    best = np.array([optimal_cost(problem, ctrl, x0) for x0 in starts])
    for degree in 1, 2, 3:
        gaps = ctrl.truncate(degree).value(starts.T) - best
        assert np.log2(gaps[0] / gaps[1]) == pytest.approx(degree + 2, abs=0.3)
    for degree in 1, 2:
        gaps = [closed_loop_response(ctrl.truncate(degree), 60, x0).cost for x0 in starts] - best
        assert gaps.min() > 0
        assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2 * degree + 2, abs=0.4)


def test_overflow_is_an_error():
    with pytest.raises(ValueError, match="overflow"):
        pqr(PolynomialSystem(1, 1, {2: 1e80}), 1, 1, degree=6)
