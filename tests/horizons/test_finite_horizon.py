"""Finite horizons, against the Riccati equations and the maximum principle."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from compiled import Compiled
from helpers import assert_close
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import minimize

import pqr_control as pc

# The states are in mm and km/h, as far as the scaling goes.
UNITS = np.diag([1e3, 1 / 3.6])
Q, R, QF, T = np.diag([2.0, 0.5]), 0.3, np.array([[3.0, 1], [1, 2]]), 3.0


def A(t):
    return np.array([[0, 1], [np.sin(2 * t), -0.2 * t]])


def B(t):
    return np.array([[0], [1 + 0.5 * np.cos(3 * t)]])


def changing(rate, **options):
    """The plant ẋ = rate(t, x, u), in awkward units."""
    update = lambda t, x, u, params: UNITS @ rate(t, np.linalg.inv(UNITS) @ x, u)  # noqa: E731
    return ct.nlsys(update, states=2, inputs=1, **options)


def design(plant, **options):
    inverse = np.linalg.inv(UNITS)
    return pc.pqr(plant, inverse @ Q @ inverse, R, Qf=inverse @ QF @ inverse, **{"horizon": T, "degree": 1} | options)


def gain(ctrl, t):
    return -np.array([ctrl.output(t, [], column) for column in UNITS.T]).T


def riccati(A, B, Q=Q, Qf=QF):
    def rate(left, entries):
        S, t = entries.reshape(len(Q), -1), T - left
        return (Q + A(t).T @ S + S @ A(t) - S @ B(t) @ B(t).T @ S / R).ravel()

    solution = solve_ivp(rate, (0, T), Qf.ravel(), "LSODA", dense_output=True, rtol=1e-12, atol=1e-18).sol
    return lambda t: solution(T - t).reshape(len(Q), -1)


def test_degree_one_is_the_riccati_differential_equation():
    ctrl, S = design(changing(lambda t, x, u: A(t) @ x + B(t) @ u)), riccati(A, B)
    for t in [*np.random.default_rng(0).uniform(0, T, 20), 0, T]:
        assert_close(gain(ctrl, t), B(t).T @ S(t) / R, 1e-6)
    assert_close(UNITS @ ctrl.S @ UNITS, S(0), 1e-6)
    assert_close(gain(ctrl, 2 * T), B(T).T @ QF / R, 1e-9)  # The last law stays.
    assert ctrl.E.size == 0
    start = np.array([1.0, -0.5])
    run = pc.closed_loop_response(ctrl, T, UNITS @ start)
    end = np.linalg.solve(UNITS, run.states[:, -1])
    assert run.cost + end @ QF @ end == pytest.approx(start @ S(0) @ start, rel=1e-6)


@pytest.mark.slow
def test_a_plant_that_jumps():
    def jumping(t):
        return A(0.3) + (t > 1.234) * np.eye(2)

    ctrl, S = design(changing(lambda t, x, u: jumping(t) @ x + B(0) @ u)), riccati(jumping, lambda t: B(0))
    for t in 0, 1.2, 1.3:
        assert_close(gain(ctrl, t), B(0).T @ S(t) / R, 1e-6)


@pytest.mark.parametrize("is_held", [False, True])
def test_degree_one_is_the_riccati_difference_equation(is_held):
    h = 0.15

    def step(t):
        """[Φ Γ], and the weight of [x; u] over the step."""
        if not is_held:
            return np.hstack([np.eye(2) + h * A(t), h * B(t)]), scipy.linalg.block_diag(Q, R)

        def rate(now, entries):
            flow = entries[:9].reshape(3, 3)
            return np.append(
                np.block([[A(now), B(now)], [np.zeros(3)]]) @ flow, flow.T @ scipy.linalg.block_diag(Q, R) @ flow
            )

        end = solve_ivp(rate, (t, t + h), np.append(np.eye(3), np.zeros(9)), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return end[:6].reshape(2, 3), end[9:].reshape(3, 3)

    if is_held:
        ctrl = design(changing(lambda t, x, u: A(t) @ x + B(t) @ u), sample_time=h)
    else:
        ctrl = design(changing(lambda t, x, u: x + h * (A(t) @ x + B(t) @ u), dt=h))
    S = QF
    for t in h * np.arange(20)[::-1]:
        F, weight = step(t)
        whole = weight + F.T @ S @ F
        K = whole[2:, :2] / whole[2, 2]
        S = whole[:2, :2] - whole[:2, 2:] @ K
        assert_close(gain(ctrl, t), K, 1e-6)


def softening(t, x):
    return np.array([x[1], np.sin(2 * t) * np.sin(x[0]) + (0.5 + 0.2 * t) * x[0] ** 2 - 0.3 * x[0] * x[1]])


def first_input_by_the_maximum_principle(start):
    def rate(t, z):
        x, costate, b = z[:2], z[2:], 1 + 0.5 * np.cos(3 * t)
        in_x = np.sin(2 * t) * np.cos(x[0]) + (1 + 0.4 * t) * x[0] - 0.3 * x[1], -0.3 * x[0]
        adjoint = [-2 * Q[0, 0] * x[0] - in_x[0] * costate[1], -2 * Q[1, 1] * x[1] - costate[0] - in_x[1] * costate[1]]
        return np.vstack([softening(t, x) + np.outer([0, -1], b**2 * costate[1] / (2 * R)), adjoint])

    def ends(first, last):
        return np.append(first[:2] - start, last[2:] - 2 * QF @ last[:2])

    found = solve_bvp(rate, ends, np.linspace(0, T, 200), np.zeros((4, 200)), tol=1e-9, max_nodes=20_000)
    return -1.5 * found.y[3, 0] / (2 * R)


def first_input_by_minimising(start, h):
    def cost(inputs):
        x, total = start.astype(complex), 0
        for k, u in enumerate(inputs):
            x, total = x + h * (softening(k * h, x) + B(k * h)[:, 0] * u), total + x @ Q @ x + R * u**2
        return total + x @ QF @ x

    count = round(T / h)
    gradient = lambda inputs: np.array([cost(inputs + 1e-30j * unit).imag for unit in np.eye(count)]) * 1e30  # noqa: E731
    rough = minimize(lambda inputs: cost(inputs).real, np.zeros(count), jac=gradient).x
    return scipy.optimize.fsolve(gradient, rough, xtol=1e-11)[0]


@pytest.mark.parametrize("h", [0, 0.25])
def test_the_error_of_degree_d_falls_as_the_power_d_plus_one(h):
    def rate(t, x, u):
        return softening(t, x) + B(t) @ u

    plant = changing(lambda t, x, u: x + h * rate(t, x, u), dt=h) if h else changing(rate)
    ctrl, starts = design(plant, degree=3), np.outer([0.1, 0.05], [1, 0.6])
    best = [first_input_by_minimising(each, h) if h else first_input_by_the_maximum_principle(each) for each in starts]
    for degree in 1, 2, 3:
        errors = np.abs(ctrl.truncate(degree)(UNITS @ starts.T)[0] - best)
        assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


def pendulum(t, x, u):
    return np.array([x[1], np.sin(x[0]) + 0.3 * x[0] ** 2 + u[0] * np.cos(x[0])])


POINTS = UNITS @ np.random.default_rng(0).uniform(-1, 1, (2, 8))


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.25}, {"rate_weight": 0.1}, {"integral_action": [[1e-3, 0]]}])
def test_a_long_horizon_gives_the_steady_law_which_then_takes_over(options):
    weights = np.diag([2e-6, 5, 1][: 2 + ("integral_action" in options)])
    steady = pc.pqr(changing(pendulum), weights, R, degree=3, **options)
    ctrl = pc.pqr(changing(pendulum), weights, R, degree=3, horizon=30, **options)
    points = np.vstack([POINTS, np.full((steady.nstates, 8), 0.2)])
    assert_close(ctrl(points), steady(points), 1e-6)
    assert_close(ctrl.value(points), steady.value(points), 1e-6)
    assert_close(ctrl(points, t=30.5), steady(points), 1e-12)
    assert np.array_equal(ctrl.E, steady.E)
    assert ctrl.dynamics(29.75, points[2:, 0], POINTS[:, 0]).shape == (steady.nstates,)


@pytest.mark.slow
def test_a_stiff_plant_takes_few_knots():
    def stiff(t):
        return np.array([[0, 1], [1, -1e6 * (1 + 0.5 * np.sin(t))]])

    plant = changing(lambda t, x, u: stiff(t) @ x + [0, 1e6 * (u[0] + x[0] ** 2)])
    ctrl, S = design(plant, degree=2), riccati(stiff, lambda t: np.array([[0], [1e6]]))
    for t in 0, 1.7, 2.9:
        assert_close(gain(ctrl.truncate(1), t), 1e6 * S(t)[1:] / R, 1e-6)
    assert len(ctrl._design.law.timetable.law.knots) < 2500


def test_a_plant_with_no_steady_design():
    """The second state is unstable and out of reach, and only the end has a weight."""
    ctrl = pc.pqr(np.diag([0.0, 1]), [[1], [0]], 0, 1, degree=1, horizon=2, Qf=1)
    assert_close(ctrl.S, np.diag([1 / 3, np.exp(4)]), 1e-6)
    assert pc.closed_loop_response(ctrl, 2, [3, 0]).states[0, -1] == pytest.approx(1, rel=1e-6)
    assert pc.closed_loop_response(ctrl, 2, [3, 0]).outcome == "unsettled"


def test_it_runs_in_python_control_in_c_and_from_a_file(tmp_path):
    plant = changing(pendulum)
    ctrl = pc.limit(pc.guard(design(plant, degree=3, horizon=1.0)), -4, 4)
    start, times = UNITS @ [0.6, 0], np.linspace(0, 2, 41)
    run = pc.closed_loop_response(ctrl, times, start)
    tight = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-12}}
    assert_close(
        ct.input_output_response(ct.feedback(plant, ctrl, sign=1), times, 0, start, **tight).states, run.states, 1e-5
    )
    assert_close(ct.input_output_response(ctrl.closed_loop(), times, 0, start, **tight).states, run.states, 1e-5)
    pc.save(ctrl, tmp_path / "law.pqr")
    assert np.array_equal(pc.load(tmp_path / "law.pqr")(POINTS, t=0.4), ctrl(POINTS, t=0.4))
    assert float(pc.to_casadi(ctrl)([*start, 0.4])) == pytest.approx(ctrl(start, t=0.4)[0])

    held = pc.closed_loop_response(ctrl, times, start, sample_time=0.05)
    for precision, tolerance in ("double", 1e-10), ("single", 1e-5):
        compiled = Compiled(pc.to_c(ctrl, "law", sample_time=0.05, precision=precision), tmp_path, precision)
        state, commands = compiled.zero_state(), []
        for x in held.states.T:
            state, _, [u] = compiled.call("law_step", state, x, [0])
            commands.append(u)
        assert_close(commands, held.inputs[0], tolerance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.pqr(0, 1, 1, 1, Qf=1), "needs horizon="),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=-1), "horizon"),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=1, Qf=-1), "Qf must be positive semidefinite"),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=1, Qf=np.eye(2)), "Qf"),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=1, sample_time=0.3), "whole number of steps"),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=1e7, sample_time=1), "the most is 1,000,000"),
        (lambda: pc.pqr(-np.eye(40), np.eye(40), 1, 1, degree=4, horizon=1e5, sample_time=1), "Lower the degree"),
        (lambda: pc.pqr(0, 1, 1, 1, horizon=1, discount=1), "cannot be combined"),
        (lambda: design(changing(lambda t, x, u: pendulum(t, x, u) + t)), r"leaves its operating point.*follow"),
        (lambda: pc.to_c(pc.pqr(0, 1, 1, 1, horizon=1), "law"), "needs the sample_time"),
        (lambda: pc.level_set(pc.pqr(0, 1, 1, 1, horizon=1), 1), "cannot be combined"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()
