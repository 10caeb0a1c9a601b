"""H∞ and discounted designs: against closed forms, SciPy's Riccati solvers, and the equations that define them."""

import re

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from helpers import RandomProblem, assert_close, run_in_c

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    guard,
    hjb_residual,
    level_set,
    limit,
    load,
    optimal_response,
    output_feedback,
    pqr,
    refine,
    save,
    track,
)

X = np.linspace(-0.1, 0.1, 5)[None]


def test_a_game_with_one_state():
    """x' = x³ + u + w/2 has v' = 2x(x² + √(x⁴ + c))/c, where c = 1 − 1/(4γ²)."""
    ctrl, c = pqr(0, [[1, 0.5]], 1, 1, nonlinear={3: 1}, degree=13, control_indices=[0], gamma=0.8), 1 - 0.25 / 0.64
    slope = 2 * X * (X**2 + np.sqrt(X**4 + c)) / c
    assert ctrl.noutputs == 1 and pytest.approx(-(c**-0.5)) == ctrl.E
    assert_close(ctrl(X), -slope / 2, 1e-12)
    assert_close(ctrl.worst_disturbance(X), 0.5 * slope / (2 * 0.64), 1e-12)
    assert pqr(0, 1, 1, 1).worst_disturbance is None


def test_a_discount_with_one_state():
    """x' = x² + u has v = s·x² + 2s/(3s + ρ)·x³ + …, where s² + ρs = 1."""
    ctrl, s = pqr(0, 1, 1, 1, nonlinear={2: 1}, degree=2, discount=1.5), 0.5
    assert_close(ctrl.value(X), (s * X**2 + 2 * s / (3 * s + 1.5) * X**3)[0], 1e-13)
    assert pytest.approx(-s) == ctrl.E


def design(problem, degree=3, discount=None, gamma=None, **options):
    Q, R, N = problem.weights
    if gamma is None:
        return pqr(problem.system, Q, R, N, degree=degree, extra_cost=problem.extra, discount=discount, **options)
    return pqr(
        problem.system,
        Q,
        R[1:, 1:],
        N[:, 1:],
        degree=degree,
        control_indices=[1],
        gamma=gamma,
        discount=discount,
        **options,
    )


OBJECTIVES = [{"discount": 0.1}, {"gamma": 1.5}, {"gamma": 1.5, "discount": 0.1}]


def least_gamma(problem):
    with pytest.raises(ValueError, match="is too small") as refusal:
        design(problem, gamma=1e-3)
    return float(re.search(r"above (\S+)\. ", str(refusal.value))[1])


def posed(seed, n, dt, objective):
    """A problem, with the objective's gamma as a multiple of the least."""
    problem = RandomProblem.draw(seed, n, 2, dt)
    return problem, objective | ({"gamma": objective["gamma"] * least_gamma(problem)} if "gamma" in objective else {})


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_degree_one_is_the_equivalent_riccati_equation(objective, dt):
    problem, objective = posed(1, 3, dt, objective)
    A, B = (np.linalg.solve(problem.mass, matrix) for matrix in (problem.system.A, problem.system.B))
    (Q, R, N), rho = problem.weights, objective.get("discount", 0)
    if "gamma" in objective:
        R, N = np.diag([-(objective["gamma"] ** 2), R[1, 1]]), N * [0, 1]
    if dt:
        expected = scipy.linalg.solve_discrete_are(A * np.exp(-rho * dt / 2), B * np.exp(-rho * dt / 2), Q, R, s=N)
    else:
        expected = scipy.linalg.solve_continuous_are(A - rho / 2 * np.eye(3), B, Q, R, s=N)
    ctrl = design(problem, **objective)
    assert_close(ctrl.S, expected, 1e-9)
    assert_close(ctrl.E, np.sort_complex(np.linalg.eigvals(A - B[:, -ctrl.noutputs :] @ ctrl.K)), 1e-8)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize(("n", "degree"), [(2, 4), (3, 3), (6, 5)])
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_the_equation_holds_to_the_right_order(objective, n, degree, dt):
    problem, objective = posed(2, 3, dt, objective)
    if n != 3:
        rng = np.random.default_rng(n)
        A, B = rng.standard_normal((n, n)) / (3 * n**0.5) - (not dt) * np.eye(n), rng.standard_normal((n, 2))
        terms = [(i, A[i, j], [j], []) for i, j in np.ndindex(n, n)] + [
            (i, B[i, j], [], [j]) for i, j in np.ndindex(n, 2)
        ]
        terms += [(i, 1.0, [i, i - 1 if i else n - 1], []) for i in range(n)] + [
            (0, 0.5, [1], [0]),
            (1, 0.5, [], [0, 1]),
        ]
        problem = RandomProblem(n, 2, terms, [], np.eye(n + 2), np.eye(n), dt)
        objective |= {"gamma": 3 * least_gamma(problem)} if "gamma" in objective else {}
    ctrl, rho, gamma = design(problem, degree, **objective), objective.get("discount", 0), objective.get("gamma")

    def residual(x):
        u = ctrl(x) if gamma is None else np.append(ctrl.worst_disturbance(x), ctrl(x))
        played = u * [0, 1] if gamma else u
        cost = (
            problem.cost(x, u)
            if gamma is None
            else np.append(x, played) @ problem.weight @ np.append(x, played) - (gamma * u[0]) ** 2
        )
        if dt:
            return np.exp(-rho * dt) * ctrl.value(problem.rate(x, u)) - ctrl.value(x) + cost
        return np.ravel(ctrl.value.jacobian(x)) @ problem.rate(x, u) - rho * ctrl.value(x) + cost

    direction = np.cos(np.arange(n) + 1.0)
    sizes = 0.3 * 0.5 ** np.arange(20)
    residuals = np.array([abs(residual(size * direction)) for size in sizes])
    last = np.flatnonzero(residuals > 1e-11 * sizes**2 * np.abs(ctrl.S).max())[-1]  # Below this is rounding.
    assert np.log2(residuals[last - 1] / residuals[last]) == pytest.approx(degree + 2, abs=0.4)
    point = sizes[last - 2] * direction
    assert hjb_residual(ctrl, point) == pytest.approx(residual(point), rel=1e-3)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_the_least_gamma_is_the_gain_of_the_best_linear_loop(seed, dt):
    problem = RandomProblem.draw(seed, 3, 2, dt, general=False)
    least = least_gamma(problem)
    with pytest.raises(ValueError, match="too small"):
        design(problem, 1, gamma=0.999 * least)
    ctrl, (Q, R, _) = design(problem, 1, gamma=1.002 * least), problem.weights
    A, B = problem.system.A, problem.system.B
    frequencies = np.exp(1j * np.linspace(0, np.pi, 2000)) if dt else 1j * np.append(0, np.geomspace(1e-3, 1e4, 2000))
    x = np.linalg.solve(frequencies[:, None, None] * np.eye(3) - A + B[:, 1:] @ ctrl.K, B[:, :1])
    gains = np.sqrt((x.conj().swapaxes(1, 2) @ (Q + R[1, 1] * ctrl.K.T @ ctrl.K) @ x).real)
    assert 0.998 * least < gains.max() <= 1.002 * least


def test_a_game_in_awkward_units():
    problem, units = RandomProblem.draw(0, 3, 2, general=False), np.array([1e-7, 1e5, 1])
    terms = [
        (i, c * units[i] / units[js].prod() * (1e-6 if ks == [0] else 1), js, ks) for i, c, js, ks in problem.terms
    ]
    gamma, (Q, R, _) = 2 * least_gamma(problem), problem.weights
    ours = pqr(
        PolynomialSystem.from_monomials(terms, 3, 2),
        Q / units / units[:, None],
        R[1, 1],
        control_indices=[1],
        gamma=1e-6 * gamma,
    )
    assert_close(ours(0.1 * units), design(problem, gamma=gamma)(np.full(3, 0.1)), 1e-8)


DUFFING = PolynomialSystem([[0, 1], [1, -0.2]], [[0, 0], [1, 1]], {3: ([1], [[0, 0, 0]], [-1])}, inputs=["u", "w"])


def test_the_game_costs_its_value_and_the_law_rejects_more():
    robust, plain = (pqr(DUFFING, 1, 1, degree=7, control_indices=["u"], gamma=gamma) for gamma in (1.5, None))

    def rate(t, z):
        x, u, w = z[:2], robust(z[:2]), robust.worst_disturbance(z[:2])
        return [*DUFFING.dynamics(t, x, [*u, *w]), x @ x + u @ u - 1.5**2 * w @ w]

    times = np.linspace(0, 25, 1001)
    run = scipy.integrate.solve_ivp(rate, (0, 25), [0.2, 0.1, 0], t_eval=times, rtol=1e-10, atol=1e-12)
    assert run.y[-1, -1] == pytest.approx(robust.value([0.2, 0.1]), rel=1e-5)
    pushes = np.vstack([0 * times, robust.worst_disturbance(run.y[:2])])
    assert closed_loop_response(robust, times, [0.2, 0.1], disturbance=pushes).cost == pytest.approx(
        run.y[-1, -1], rel=1e-5
    )

    def gain(ctrl, frequency):
        w = 0.1 * np.cos(frequency * times)
        run = closed_loop_response(ctrl, times[::4], [0, 0], disturbance=np.vstack([0 * w, w])[:, ::4])
        return np.sqrt(((run.states**2).sum() + (run.inputs**2).sum()) / (w[::4] ** 2).sum())

    assert max(gain(robust, w) for w in (0, 1)) < 1.5 < max(gain(plain, w) for w in (0, 1))


@pytest.mark.parametrize("dt", [0, 0.5])
def test_reported_costs_are_discounted(dt):
    ctrl, start = design(RandomProblem.draw(3, 3, 2, dt), 5, discount=0.3), np.array([0.01, -0.005, 0.005])
    expected = ctrl.value(start)
    assert closed_loop_response(ctrl, [10, 60], start).cost == pytest.approx(expected, rel=1e-6)
    assert basin(ctrl, 50, x0=np.column_stack([start, start])).costs[0] == pytest.approx(expected, rel=1e-5)
    assert compare_degrees(ctrl, 50, start).costs[-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@pytest.mark.parametrize("options", [{}, {"reduce": 2}, {"integral_action": [[1, 0]]}], ids=str)
def test_with_the_other_features(objective, options, tmp_path):
    objective = objective | ({"gamma": 4} if "gamma" in objective else {})
    ctrl = limit(guard(pqr(DUFFING, 1, 1, control_indices=["u"], **objective, **options)), -3, 3)
    save(ctrl, tmp_path / "c.pqr")
    twin, x = load(tmp_path / "c.pqr"), np.random.default_rng(0).uniform(-1, 1, (2 + ctrl.nstates, 9))
    assert str(twin) == str(ctrl) and next(iter(objective)) in str(ctrl)
    assert np.array_equal(hjb_residual(twin, x), hjb_residual(ctrl, x))
    assert_close(run_in_c(twin, x, tmp_path)[0], ctrl(x), 1e-12)
    assert (
        basin(twin, 40, box=0.3, samples=4, sample_time=0.05).converged.all()
        and level_set(twin, 0.2, samples=16).level > 0
    )
    assert closed_loop_response(output_feedback(twin, [0], 1, 0.01), 40, [0.2, 0]).outcome == "converged"
    for use in lambda: refine(twin, 5, box=1), lambda: optimal_response(twin, 5, [1, 0]), lambda: track(twin, [0]):
        with pytest.raises(ValueError, match=r"cannot be combined with (gamma|discount)"):
            use()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 2}, "gamma needs a disturbance"),
        ({"gamma": -1, "control_indices": [0]}, "gamma must be positive"),
        ({"gamma": 0.5, "control_indices": [0]}, r"only for gamma above 1\. "),
        ({"discount": -0.1}, "discount must be positive"),
        ({"discount": 10}, "the discounted optimum leaves the loop unstable"),
        ({"discount": 0.1, "sample_time": 0.1}, r"discount= cannot be combined with pqr\(sample_time="),
        ({"discount": 0.1, "method": "sparse", "reduce": 1}, "cannot be combined with discount="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pqr(DUFFING, 1, 1, **options)


@pytest.mark.parametrize("discount", [1e-3, 0.3, 1])
def test_a_discount_that_underflows_hides_no_unstable_pole(discount):
    with pytest.raises(ValueError, match="unstable, with a pole at 2"):
        pqr(PolynomialSystem(2, 1, dt=36_000), 1, 1, discount=discount)
    assert pytest.approx([0.5]) == pqr(PolynomialSystem(0.5, 1, dt=36_000), 1, 1, discount=discount).E


def test_a_vast_discount_leaves_a_stable_plant_alone():
    assert pytest.approx([-1]) == pqr(-1, 1, 1, 1, discount=1e10).E


@pytest.mark.parametrize("discount", [1e-8, 1e-6, 1])
def test_a_discount_hides_no_marginal_mode(discount):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A = turn @ np.diag([0, -1]) @ turn.T
    with pytest.raises(ValueError, match="not stabilizable"):
        pqr(A, turn @ [0, 1], 1, 1, discount=discount)
    with pytest.raises(ValueError, match="does not see the marginal mode"):
        pqr(A, turn @ [1, 1], turn @ np.diag([0, 1]) @ turn.T, 1, discount=discount)


def test_the_least_gamma_under_a_discount_is_accepted():
    """For x' = −x + u + w with ρ = 1, the worst loop has its pole at 0 where γ² = 1/3."""
    plant, options = PolynomialSystem(-1, [[1, 1]], {3: 1}), {"control_indices": [0], "discount": 1}
    with pytest.raises(ValueError, match=r"only for gamma above 0\.577"):
        pqr(plant, 1, 1, gamma=0.57, **options)
    assert pqr(plant, 1, 1, gamma=0.578, **options).E.real.max() < 0


def test_a_game_with_only_higher_terms_in_its_cost():
    """With no quadratic weight, the cost to go of x' = −x under the cost x⁴ starts as x⁴/4."""
    ctrl = pqr(PolynomialSystem(-1, [[1, 1]]), 0, 1, control_indices=[0], gamma=10, extra_cost=[(1, [0] * 4, [])])
    assert ctrl.value([0.5]) == pytest.approx(0.5**4 / 4)
    with pytest.raises(ValueError, match="no square in double precision"):
        pqr(PolynomialSystem(-1, [[1, 1]]), 1, 1, control_indices=[0], gamma=1e200)
