"""Singular mass matrices and invariants, against the same plants with their constraints eliminated by hand."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import assert_close, run_in_c

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    from_nlsys,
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
    terminal_cost,
    track,
)

# p' = v,  v' = p + y − p·y,  0 = v + u − y − y³.
TERMS = [(0, 1, [1], []), (1, 1, [0], []), (1, 1, [2], []), (1, -1, [0, 2], [])]
TERMS += [(2, 1, [1], []), (2, 1, [], [0]), (2, -1, [2], []), (2, -1, [2, 2, 2], [])]
INDEX_ONE = PolynomialSystem.from_monomials(TERMS, 3, 1, mass=np.diag([1, 1, 0]), states=["p", "v", "y"])


def algebraic(x, u):
    """The real root of y + y³ = v + u."""
    return 2 / 3**0.5 * np.sinh(np.arcsinh(1.5 * 3**0.5 * (x[1] + u[0])) / 3)


BY_HAND = ct.nlsys(lambda t, x, u, params: [x[1], x[0] + algebraic(x, u) * (1 - x[0])], states=2, inputs=1)
POINTS = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 8))


def pair(**options):
    return pqr(INDEX_ONE, np.diag([1, 2, 0]), 1, degree=5, **options), pqr(
        BY_HAND, np.diag([1, 2]), 1, degree=5, **options
    )


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.1}])
def test_index_one_with_the_input_in_a_nonlinear_constraint(options):
    ours, theirs = pair(**options)
    assert_close(ours(POINTS), theirs(POINTS[:2]), 1e-9)
    assert_close(ours.value(POINTS), theirs.value(POINTS[:2]), 1e-9)
    assert_close(ours.E, theirs.E, 1e-9)


def test_a_weight_on_an_algebraic_state():
    # y² = w² − 2w⁴ + …, where w = v + u.
    quartic = [(-2 * count, [1] * k, [0] * (4 - k)) for k, count in enumerate([1, 4, 6, 4, 1])]
    theirs = pqr(BY_HAND, np.diag([1, 3]), 2, [[0], [1]], extra_cost=quartic)
    ours = pqr(INDEX_ONE, np.diag([1, 2, 1]), 1)
    assert_close(ours(POINTS), theirs(POINTS[:2]), 1e-9)
    times = np.linspace(0, 3, 3001)
    run = closed_loop_response(ours, times, [0.3, 0.1, 0], disturbance=0.2)
    assert run.cost == pytest.approx(np.trapezoid([1, 2, 1] @ run.states**2 + run.inputs[0] ** 2, times), rel=1e-5)
    assert_close(np.array(run.states[2]), algebraic(run.states, run.inputs + 0.2), 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_any_order_mix_and_units_of_the_equations(seed):
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(3), 10 ** rng.uniform(-5, 5, 3)
    mix = (np.eye(3) + 0.4 * rng.standard_normal((3, 3))) * 10 ** rng.uniform(-5, 5, (3, 1))
    terms = [
        (i, mix[i, row] * c / units[js].prod(), order[js].tolist(), ks) for row, c, js, ks in TERMS for i in range(3)
    ]
    mass, Q, x = np.zeros((3, 3)), np.zeros(3), np.zeros(POINTS.shape)
    mass[:, order], Q[order], x[order] = mix * [1, 1, 0] / units, [1, 2, 0] / units**2, POINTS * units[:, None]
    ours, theirs = pqr(PolynomialSystem.from_monomials(terms, 3, 1, mass=mass), np.diag(Q), 1, degree=5), pair()[1]
    assert_close(ours(x), theirs(POINTS[:2]), 1e-7)
    run = closed_loop_response(ours, 20, x[:, 0])
    assert run.outcome == "converged"
    assert run.cost == pytest.approx(closed_loop_response(theirs, 20, POINTS[:2, 0], plant=BY_HAND).cost, rel=1e-6)


@pytest.mark.parametrize("scenario", [{}, {"sample_time": 0.1, "delay": 0.03}, {"sample_time": 0.05, "noise": 1e-4}])
@pytest.mark.slow
def test_index_one_runs_as_the_eliminated_plant_does(scenario):
    ours, theirs = (limit(ctrl.truncate(1), -6, 6) for ctrl in pair())
    starts = np.array([[0.3, -0.9, 0.2], [0.1, -0.5, -1.5], [7, 7, 7]])
    found, expected = (
        basin(ours, 25, x0=starts, **scenario),
        basin(theirs, 25, x0=starts[:2], plant=BY_HAND, **scenario),
    )
    assert found.converged.all() and expected.converged.all()
    np.testing.assert_allclose(found.costs, expected.costs, rtol=1e-3 if "noise" in scenario else 1e-6)


def test_bounds_and_integrators_see_the_algebraic_state():
    ctrl = pair()[0]
    run = closed_loop_response(ctrl, np.linspace(0, 20, 4001), [0.3, 0.1, 0], bounds=([None, None, -0.4], None))
    assert run.outcome == "violated" and run.peak_states[2] == pytest.approx(run.states[2].min(), rel=1e-6)
    plant = PolynomialSystem([[-1, 1], [1, -2]], [0, 1], {3: ([1], [[1, 1, 1]], [-1])}, mass=np.diag([1, 0]))
    integrating = pqr(plant, 1, 1, integral_action=[[0, 1]])
    loaded = closed_loop_response(integrating, 60, [0, 0], disturbance=0.3)
    assert loaded.outcome == "converged" and loaded.inputs[0, -1] == pytest.approx(-0.3)
    with pytest.raises(ValueError, match="integral_action on an algebraic state"):
        closed_loop_response(integrating, 1, [0, 0], sample_time=0.1)


def test_a_run_that_loses_its_algebraic_solution_has_diverged():
    fold = PolynomialSystem([[1, 0], [1, -1]], [1, 0], {2: ([1], [[1, 1]], [1])}, mass=np.diag([1, 0]))
    ctrl = limit(pqr(fold, np.diag([1, 0]), 1), -0.1, 0.1)
    assert basin(ctrl, 20, x0=[[0.05, 0.2], [0, 0]]).outcomes.tolist() == ["converged", "diverged"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_start_on_another_branch_is_refused(unit):
    """0 = x − y + y² has the roots (1 ± √(1 − 4x))/2, of which the lower passes through the origin."""
    square = {2: ([1], [[1, 1]], [unit**-2])}
    fold = PolynomialSystem([[-1, 0], [1, -1 / unit]], [1, 0], square, mass=np.diag([1, 0]))
    ctrl = pqr(fold, np.diag([1, 0]), 1)
    for y in 0, 0.2, 0.5, 3:  # The lower root, and mere guesses.
        assert closed_loop_response(ctrl, 1, [0.16, y * unit]).states[1, 0] == pytest.approx(0.2 * unit)
    for start in [0.16, 0.8 * unit], [0.1, 0.8873 * unit], [0, unit]:
        with pytest.raises(ValueError, match="x0 solves the algebraic equations on another branch"):
            closed_loop_response(ctrl, 1, start)
    with pytest.raises(ValueError, match="another branch"):
        basin(ctrl, 1, x0=[[0.16, 0.16], [0.2 * unit, 0.8 * unit]])


def stokes(seed, is_pinned=True):
    """Six velocities and their pressures; and the plant on a basis of the velocities that are free of divergence."""
    rng = np.random.default_rng(seed)
    root, A, B, N = (rng.standard_normal(shape) for shape in [(6, 6), (6, 6), (6, 2), (6, 36)])
    M, G = np.eye(6) + root @ root.T / 6, rng.standard_normal((6, 2))
    basis = scipy.linalg.null_space(G.T)
    by_hand = PolynomialSystem(
        basis.T @ A @ basis, basis.T @ B, {2: basis.T @ N @ np.kron(basis, basis)}, mass=basis.T @ M @ basis
    )
    if not is_pinned:
        G = np.column_stack([G, -G.sum(axis=1)])
    p, (rows, first, second) = G.shape[1], np.indices((6, 6, 6)).reshape(3, -1)
    bulk = rows, np.column_stack([first, second]), N.ravel()
    whole = np.block([[A, G], [G.T, np.zeros((p, p))]])
    return PolynomialSystem(whole, np.pad(B, [(0, p), (0, 0)]), {2: bulk}, mass=np.pad(M, (0, p))), by_hand, basis


@pytest.mark.parametrize("is_pinned", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_index_two(seed, is_pinned):
    plant, by_hand, basis = stokes(seed, is_pinned)
    n = plant.nstates
    ours, theirs = pqr(plant, np.diag(np.arange(n) < 6), 1), pqr(by_hand, 1, 1)
    z = 0.003 * np.random.default_rng(0).standard_normal((4, 5))
    x = np.vstack([basis @ z, np.ones((n - 6, 5))])
    assert_close(ours(x), theirs(z), 1e-8)
    run, expected = closed_loop_response(ours, 40, x[:, 0]), closed_loop_response(theirs, 40, z[:, 0])
    assert run.outcome == "converged" and run.cost == pytest.approx(expected.cost, rel=1e-7)
    # The pressures are those that keep the acceleration free of divergence.
    state, u = np.array(run.states[:, 3]), np.array(run.inputs[:, 3])
    force = plant.A @ state + plant.B @ u + plant.kron(2) @ np.kron(state, state)
    assert_close(force[:6], plant.mass[:6, :6] @ basis @ by_hand.dynamics(0, basis.T @ state[:6], u), 1e-8)


def test_a_start_that_must_jump_says_so():
    plant, _, basis = stokes(0)
    ctrl = pqr(plant, plant.mass, 1, degree=1)
    with pytest.warns(UserWarning, match="x0 does not meet the plant's constraints"):
        run = closed_loop_response(ctrl, 1, np.append(np.full(6, 0.01), [0, 0]))
    M = plant.mass[:6, :6]
    assert_close(
        np.array(run.states[:6, 0]), basis @ np.linalg.solve(basis.T @ M @ basis, basis.T @ M @ np.full(6, 0.01))
    )
    assert basin(ctrl, 40, box=1e-3, samples=5).converged.all()


@pytest.mark.parametrize(
    ("A", "B", "mass", "options", "message"),
    [
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 1, 0], [1, 1, 0], {}, "higher index"),
        ([[0, 1, 0], [1, 1, 0], [2, 2, 0]], [1, 0, 0], [1, 0, 0], {}, "singular pencil"),
        ([[0, 0, 1], [0, -1, 1], [1, 0, 0]], [0, 1, 1], [1, 1, 0], {}, "not of the Stokes kind: an input"),
        ([[0.5, 1], [1, -1]], [1, 0], [1, 0], {"dt": 0.1}, "dt= cannot be combined with a singular mass matrix"),
    ],
)
def test_plants_that_are_refused(A, B, mass, options, message):
    with pytest.raises(ValueError, match=message):
        PolynomialSystem(A, B, mass=np.diag(mass), **options)


INERTIA = np.array([40.0, 55, 70])


def tumble(t, x, u, params):
    scalar, vector, spin = x[0], x[1:4], x[4:]
    return [
        -vector @ spin / 2,
        *(scalar * spin + np.cross(vector, spin)) / 2,
        *(u - np.cross(spin, INERTIA * spin)) / INERTIA,
    ]


def on_the_sphere(x):
    return np.concatenate([[np.sqrt(1 - (x[:3] ** 2).sum(axis=0))], x])


def satellites(dt=0):
    """As its user would write it, and in the vector part of its quaternion alone."""

    def update(t, x, u, params):
        if not dt:
            return tumble(t, x, u, params)
        moved = x + dt * np.array(tumble(t, x, u, params))
        return [*moved[:4] * np.sqrt((x[:4] @ x[:4]) / (moved[:4] @ moved[:4])), *moved[4:]]

    by_hand = ct.nlsys(lambda t, x, u, params: update(t, on_the_sphere(x), u, params)[1:], states=6, inputs=3, dt=dt)
    return ct.nlsys(update, states=7, inputs=3, dt=dt), by_hand


def attitude_design(plant, **options):
    model = from_nlsys(plant, np.eye(7)[0], degree=3, invariants=lambda x: x[:4] @ x[:4])
    return pqr(model, np.diag([0, 1, 1, 1, 5, 5, 5]), 0.01, **options).absolute()


@pytest.mark.parametrize("dt", [0, 0.5])
def test_a_satellite_with_a_unit_quaternion(dt):
    plant, by_hand = satellites(dt)
    ours, theirs = attitude_design(plant), pqr(by_hand, np.diag([1, 1, 1, 5, 5, 5]), 0.01)
    x = np.random.default_rng(0).uniform(-1, 1, (6, 6)) * np.repeat([0.35, 0.05], 3)[:, None]
    assert_close(ours(on_the_sphere(x)), theirs(x), 1e-8)
    found, expected = basin(ours, 80, x0=on_the_sphere(x), plant=plant), basin(theirs, 80, x0=x, plant=by_hand)
    assert found.converged.all()
    np.testing.assert_allclose(found.costs, expected.costs, rtol=1e-5)
    drawn = basin(guard(ours), 80, box=[0, 0.4, 0.4, 0.4, 0.05, 0.05, 0.05], samples=5, plant=plant)
    assert drawn.converged.all()
    assert_close(np.linalg.norm(drawn.starts[:4], axis=0), np.ones(5))
    with pytest.warns(UserWarning, match="has been moved onto them"):
        assert closed_loop_response(ours, 80, [1, 0.3, 0, 0, 0, 0, 0], plant=plant).outcome == "converged"


def test_the_other_end_of_a_circle_is_not_rest():
    plant = ct.nlsys(lambda t, x, u, params: [-x[1] * x[2], x[0] * x[2], x[1] - x[2] + u[0]], states=3, inputs=1)
    model = from_nlsys(plant, [1, 0, 0], degree=3, invariants=lambda x: x[0] ** 2 + x[1] ** 2)
    ctrl, angles = limit(pqr(model, 1, 1, degree=1), -0.3, 0.3), np.array([0.1, 2.5])
    result = basin(ctrl, 60, x0=[np.cos(angles), np.sin(angles), [0, 0]], plant=plant)
    assert result.outcomes.tolist() == ["converged", "unsettled"]


def test_a_conserved_total_with_a_load_and_a_hold():
    def exchange(t, x, u, params):
        flow = x[0] ** 2 - x[1] + u[0]
        return [-flow, flow]

    plant = ct.nlsys(exchange, states=2, inputs=1)
    ctrl = pqr(from_nlsys(plant, [1, 1], degree=3, invariants=sum), 1, 1, integral_action=[[1, 0]])
    run = closed_loop_response(ctrl, 60, [1.2, 0.8], plant=plant, disturbance=0.1, sample_time=0.1)
    assert run.outcome == "converged" and run.states[0, -1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("invariants", "message"),
    [
        (lambda x: x[:3] @ x[:3], "not conserved"),
        (lambda x: (x[:4] @ x[:4] - 1) ** 2, "independent gradients"),
        ([1], "a function"),
    ],
)
def test_invariants_that_are_refused(invariants, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_nlsys(satellites()[0], np.eye(7)[0], degree=3, invariants=invariants)


@pytest.mark.parametrize("make", [lambda: pair()[0], lambda: attitude_design(satellites()[0])])
def test_files_c_and_what_is_refused(make, tmp_path):
    ctrl = limit(guard(make()), -9, 9)
    x = ctrl.xeq[:, None] + np.random.default_rng(0).uniform(-0.2, 0.2, (ctrl.ninputs, 5))
    start = ctrl.xeq + 0.01 * np.eye(ctrl.ninputs)[-2]
    save(ctrl, tmp_path / "c.pqr")
    for twin in load(tmp_path / "c.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert np.array_equal(twin(x), ctrl(x)) and str(twin) == str(ctrl)
        assert closed_loop_response(twin, 5, start).cost == closed_loop_response(ctrl, 5, start).cost
    assert_close(run_in_c(ctrl, x, tmp_path)[0], ctrl(x), 1e-12)
    assert abs(hjb_residual(ctrl, start)) < 1e-7
    uses = [
        lambda: level_set(ctrl, 1),
        lambda: refine(ctrl, 1, box=1),
        lambda: optimal_response(ctrl, 1, start),
        lambda: terminal_cost(ctrl),
    ]
    if getattr(ctrl.plant, "mass", None) is not None:
        uses += [lambda: output_feedback(ctrl, [1], 1, 1), lambda: track(ctrl, [1])]
    for use in uses:
        with pytest.raises(ValueError, match=r"cannot be combined with (a singular mass|invariants)"):
            use()


@pytest.mark.parametrize(("power", "start"), [(3, 1e4), (7, 20)])
def test_a_steep_constraint_is_solved_far_out(power, start):
    """x' = u − y with 0 = x − y − yᵖ, which has one y for every x."""
    plant = PolynomialSystem([[0, -1], [1, -1]], [1, 0], {power: ([1], [[1] * power], [-1])}, mass=np.diag([1, 0]))
    run = closed_loop_response(pqr(plant, 1, 1, degree=1), 40, [start, 0])
    assert run.outcome == "converged" and run.states[1, 0] + run.states[1, 0] ** power == pytest.approx(start)


def pendulum_on_a_circle(units, angle, leak=0.0):
    """In (cos, sin, spin), held at this angle from upright."""
    units = np.array(units, float)

    def update(t, x, u, params):
        cos, sin, spin = x / units
        return units * np.array([-sin * spin + leak * sin**3, cos * spin, sin + u[0]])

    plant, xeq = ct.nlsys(update, states=3, inputs=1), units * [np.cos(angle), np.sin(angle), 0]
    return from_nlsys(plant, xeq, -np.sin(angle), degree=3, invariants=lambda x: np.sum((x / units)[:2] ** 2))


@pytest.mark.parametrize("units", [[100, 1, 1], [1e-5, 1e5, 1], [1e5, 1e-5, 1e3]])
def test_invariants_do_not_depend_on_units(units):
    units, start = np.array(units), np.array([np.cos(-0.15) - np.cos(0.05), np.sin(-0.15) - np.sin(0.05), 0.1])
    expected = pqr(pendulum_on_a_circle([1, 1, 1], 0.05), 1, 1)(start)
    ctrl = pqr(pendulum_on_a_circle(units, 0.05), np.diag(units**-2.0), 1)
    assert_close(ctrl(units * start), expected, 1e-8)
    with pytest.warns(UserWarning, match="has been moved"):
        closed_loop_response(ctrl, 1, units * (start + np.array([0.01, 0, 0])))
    with pytest.raises(ValueError, match="not conserved"):
        pendulum_on_a_circle(units, 0, leak=0.5)
