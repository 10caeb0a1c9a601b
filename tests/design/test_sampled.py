"""Designs for an input that is held."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import RandomProblem, assert_close
from scipy.integrate import solve_ivp

from pqr_control import PolynomialSystem, closed_loop_response, from_nlsys, guard, models, pqr


def van_loan(field, weight, h):
    """The step of ẇ = field·w, and the integral of wᵀ·weight·w along it."""
    p = len(field)
    both = scipy.linalg.expm(h * np.block([[-field.T, weight], [np.zeros((p, p)), field]]))
    return both[p:, p:], both[p:, p:].T @ both[:p, p:]


def discrete_lqr(step, weight, n):
    A, B, weight = step[:n, :n], step[:n, n:], (weight + weight.T) / 2
    S = scipy.linalg.solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
    return np.linalg.solve(weight[n:, n:] + B.T @ S @ B, B.T @ S @ A + weight[n:, :n]), S


@pytest.mark.parametrize("h", [1e-3, 0.3, 2.0])
def test_linear_plant_gets_the_discrete_lqr_of_the_integrated_cost(h):
    problem = RandomProblem.draw(3, 4, 2)
    A, B = problem.system.A, problem.system.B
    field = np.vstack([np.linalg.solve(problem.mass, np.hstack([A, B])), np.zeros((2, 6))])
    K, S = discrete_lqr(*van_loan(field, problem.weight, h), 4)
    ctrl = pqr(PolynomialSystem(A, B, mass=problem.mass), *problem.weights, sample_time=h)
    assert ctrl.dt == h and ctrl.law.degree == 1
    assert_close(ctrl.K, K, 1e-9)
    assert_close(ctrl.S, S, 1e-9)


def test_integrators_ramp_between_samples():
    h, (x, s, u, held) = 0.4, range(4)
    field = np.zeros((4, 4))
    field[x, x], field[x, u], field[s, held] = 0.5, 2, 3
    step, weight = van_loan(field, np.diag([1.0, 5, 0.2, 0]), h)
    at_sample = np.eye(3)[[x, s, u, x]]
    K, _ = discrete_lqr(step @ at_sample, at_sample.T @ weight @ at_sample, 2)
    ctrl = pqr(0.5, 2, np.diag([1, 5]), 0.2, integral_action=[[3]], sample_time=h)
    assert_close(ctrl.K, K)
    assert ctrl.dynamics(0, [7], [2]) == pytest.approx(7 + h * 3 * 2)


def held_step(problem, C, h, state, u):
    """By an integrator: the next [x; s], and the cost of the step, in which s has unit weight."""
    n = problem.n

    def rate(t, w):
        x, s = w[:n], w[n:-1]
        return [*problem.rate(x, u), *C @ state[:n], problem.cost(x, u) + s @ s]

    end = solve_ivp(rate, (0, h), [*state, 0], "DOP853", rtol=1e-13, atol=1e-20).y[:, -1]
    return end[:-1], end[-1]


@pytest.mark.parametrize(("degree", "q"), [(2, 0), (3, 0), (3, 1), (5, 0)])
def test_bellman_equation_holds_to_its_order(degree, q):
    problem, h, C = RandomProblem.draw(7, 3, 2), 0.4, np.eye(q, 3)
    Q, R, N = problem.weights
    ctrl = pqr(
        problem.system,
        scipy.linalg.block_diag(Q, np.eye(q)),
        R,
        np.pad(N, [(0, q), (0, 0)]),
        degree=degree,
        extra_cost=problem.extra,
        integral_action=C if q else None,
        sample_time=h,
    )

    def to_go(state, u):
        following, cost = held_step(problem, C, h, state, u)
        return cost + ctrl.value(following)

    def errors(size):
        state = size * np.array([0.6, -0.7, 0.4, 0.5])[: 3 + q]
        u, nudges = ctrl(state), 1e-3 * size * np.eye(2)
        # A difference of fourth order, whose own error is below the slope sought.
        slopes = [
            np.dot([1, -8, 8, -1], [to_go(state, u + k * nudge) for k in (-2, -1, 1, 2)]) / size for nudge in nudges
        ]
        return np.array([abs(to_go(state, u) - ctrl.value(state)), np.linalg.norm(slopes)])

    size = 0.01 if degree == 5 else 0.004
    np.testing.assert_allclose(np.log2(errors(size) / errors(size / 2)), [degree + 2, degree + 1], atol=0.3)


def pendulum():
    return ct.nlsys(lambda t, x, u, params: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]], states=2, inputs=1)


@pytest.mark.parametrize(("h", "outcome"), [(0.15, "converged"), (0.3, "unsettled")])
def test_it_beats_the_continuous_design_under_a_slow_hold(h, outcome):
    plant, weights, start = pendulum(), (np.diag([10, 1]), 0.1), [0.8, 0]
    sampled = closed_loop_response(pqr(plant, *weights, degree=5, sample_time=h), 12, start, plant=plant)
    continuous = closed_loop_response(pqr(plant, *weights, degree=5), 12, start, plant=plant, sample_time=h)
    assert (sampled.outcome, continuous.outcome) == ("converged", outcome)
    assert sampled.cost < 0.95 * continuous.cost


def test_a_fast_rate_gives_the_continuous_design_and_its_guard():
    model, x = from_nlsys(pendulum(), 0, degree=5), np.array([[0.5, 3, -6], [0.2, 1, 14]])
    sampled, continuous = (
        pqr(model, np.diag([1, 0]), 1, degree=5, sample_time=1e-6),
        pqr(model, np.diag([1, 0]), 1, degree=5),
    )
    np.testing.assert_allclose(sampled(x), continuous(x), rtol=1e-3)
    np.testing.assert_allclose(guard(sampled)(x), guard(continuous, max_gain=1)(x), rtol=1e-3)


def test_a_stiff_actuator_is_as_good_as_none():
    terms = [(0, 1, [0], []), (0, 1, [0, 0], []), (0, 1, [1], []), (1, -1e7, [1], []), (1, 1e7, [], [0])]
    stiff = pqr(PolynomialSystem.from_monomials(terms, 2, 1), np.diag([1, 0]), 1, sample_time=0.2)
    direct = pqr(1, 1, 1, 1, nonlinear={2: 1}, sample_time=0.2)
    assert_close(stiff([0.4, 0.3]), direct([0.4]), 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    problem = RandomProblem.draw(seed, 3, 2, general=False)
    units = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, 5)
    of_x, of_u = units[:3], units[3:]
    terms = [(i, c * of_x[i] / of_x[x].prod() / of_u[u].prod(), x, u) for i, c, x, u in problem.terms]
    weight = problem.weight / units / units[:, None]
    rescaled = pqr(PolynomialSystem.from_monomials(terms, 3, 2), weight[:3, :3], weight[3:, 3:], sample_time=0.3)
    x = np.array([0.3, -0.2, 0.25])
    assert_close(rescaled(of_x * x) / of_u, problem.design(3, sample_time=0.3)(x), 1e-9)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, True, "0.1", [0.1]])
def test_bad_sample_time(bad):
    with pytest.raises((ValueError, TypeError), match="sample_time must be"):
        pqr(0, 1, 1, 1, sample_time=bad)


def test_refusals():
    with pytest.raises(ValueError, match=r"sample_time=\) cannot be combined with a discrete plant"):
        pqr(PolynomialSystem(1, 1, dt=0.1), 1, 1, sample_time=0.1)
    with pytest.raises(ValueError, match=r"sample_time=50\.0 is too long"):
        pqr(1, 1, 1, 1, sample_time=50)
    with pytest.raises(MemoryError, match=r"sample_time.*Lower degree="):
        pqr(models.allen_cahn(400).system, 1, 1, reduce=4, sample_time=0.1)
    with pytest.raises(ValueError, match=r"designed for 0\.1"):
        closed_loop_response(pqr(0, 1, 1, 1, sample_time=0.1), 1, [1], sample_time=0.2)


@pytest.mark.parametrize("turns", [0.5, 1])
def test_an_oscillation_that_the_samples_hide_is_refused(turns):
    with pytest.raises(ValueError, match="sample_time"):
        pqr([[0, 1], [-1, 0]], [0, 1], 1, 1, sample_time=2 * np.pi * turns)
