"""The sparse solver, against the dense one, on plants small enough for both."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import assert_close

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    guard,
    level_set,
    limit,
    load,
    pqr,
    save,
    to_c,
)


def rod(n, drift=0.0, growth=3.0, heaters=(0.2, 0.55), **options):
    """w_t = 0.1·w_xx − drift·w_x + growth·w − w³ + w²/2 on a ring, with a mass matrix; its weight; and a start."""
    x, ahead = np.arange(n) / n, sp.csr_array((np.ones(n), (range(n), np.roll(range(n), -1))))
    mass = (4 * sp.eye_array(n) + ahead + ahead.T) / (6 * n)
    A = 0.1 * n * (ahead + ahead.T - 2 * sp.eye_array(n)) - drift * (ahead - ahead.T) / 2 + growth * mass
    B = mass @ np.exp(8 * np.cos(2 * np.pi * (x[:, None] - heaters)) - 8)
    nodes = np.arange(n)
    higher = {d: (nodes, np.repeat(nodes[:, None], d, axis=1), np.full(n, c / n)) for d, c in [(2, 0.5), (3, -1)]}
    return PolynomialSystem(A, B, higher, mass=mass, **options), mass, 0.4 + 0.3 * np.sin(2 * np.pi * x)


def dense_gain(plant, Q, R=0.01, N=None):
    A, B = (np.linalg.solve(plant.mass, matrix) for matrix in (plant.A, plant.B))
    return ct.lqr(A, B, Q.toarray(), R * np.eye(plant.ninputs), *([] if N is None else [N]))[0]


@pytest.mark.parametrize("drift", [0, 2])
@pytest.mark.parametrize("weight", ["full", "one node", "none"])
def test_the_gain_is_that_of_the_full_order(weight, drift):
    plant, mass, _ = rod(120, drift, growth=5)  # Three poles are unstable.
    Q = {"full": mass, "one node": sp.csr_array(([1.0], ([7], [7])), shape=mass.shape), "none": 0 * mass}[weight]
    assert_close(pqr(plant, Q, 0.01, reduce=4, method="sparse").K, dense_gain(plant, Q), 1e-6)


def test_a_cross_weight_integrators_and_some_inputs():
    plant, mass, _ = rod(80, heaters=(0.2, 0.5, 0.7))
    Q, N = sp.block_diag([mass, [[2.0]]]), np.pad(0.02 * plant.B[:, :2], [(0, 1), (0, 0)])
    options = {"integral_action": np.eye(80)[[5]], "control_indices": [2, 0], "reduce": 6}
    sparse, dense = (pqr(plant, Q, 0.01, N, method=method, **options) for method in ("sparse", "slycot"))
    assert_close(sparse.K, dense.K, 1e-6)
    assert_close(sparse.E[-3:], dense.E[-3:], 1e-5)


def test_the_higher_terms_in_a_given_basis_are_the_dense_solvers():
    plant, mass, start = rod(100)
    waves = 2 * np.pi * np.outer(np.arange(100) / 100, [1, 2])
    basis = np.column_stack([np.ones(100), np.cos(waves), np.sin(waves)])
    sparse, dense = (pqr(plant, mass, 0.01, reduce=basis, method=method) for method in ("sparse", "slycot"))
    assert_close(sparse.law.part(3)(start), dense.law.part(3)(start), 1e-5)
    assert sparse.value(start) == pytest.approx(dense.value(start), rel=1e-5)
    assert start @ (sparse.S @ start) == pytest.approx(start @ dense.S @ start, rel=1e-5)


def diffusion(n, insulated=False):
    """Of a rod, with a heater on its first half."""
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    A[[0, -1], [0, -1]] += insulated
    return 0.05 * n**2 * A, 1.0 * (np.arange(n) < n // 2)


def beside_a_rod(block, n=60, weight=1.0):
    """A, B and Q. The heater drives the last of the further states too."""
    A, heater = diffusion(n)
    weights = np.append(np.full(n, 1 / n), np.full(len(block), weight))
    return scipy.linalg.block_diag(A, block), np.append(heater, np.eye(len(block))[-1])[:, None], np.diag(weights)


def sparse_design(A, B, Q, R=1, N=None):
    return pqr(PolynomialSystem(sp.csr_array(A), B), sp.csr_array(Q), R, N, degree=1, method="sparse")


def assert_is_lqr(A, B, Q, R=1, N=None):
    ctrl, (K, _, E) = sparse_design(A, B, Q, R, N), ct.lqr(A, B, Q, R, *([] if N is None else [N]))
    assert_close(ctrl.K, K, 1e-7)
    assert ctrl.E.real.max() == pytest.approx(E.real.max(), rel=1e-3)


@pytest.mark.parametrize("R", [1e-7, 1e-13])
def test_cheap_control(R):
    """The gain on the slow modes is then a small part of a path's size, and most of its cost."""
    A, _ = diffusion(60, insulated=True)
    B, Q = 60 * np.eye(60)[:, [20]], np.eye(60) / 60
    K = sparse_design(A, B, Q, R).K
    assert K.sum() == pytest.approx(R**-0.5, rel=1e-7)  # The Riccati equation, along the uniform temperature.
    assert_close(K, pqr(A, B, Q, R, degree=1).K, 1e-7)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
@pytest.mark.parametrize(("block", "weight"), [([[0.4]], 1), ([[0.4]], 0), ([[0.0]], 1), ([[0.1, 2], [-2, 0.1]], 1)])
def test_states_that_share_only_the_input_may_be_in_any_units(block, weight, unit):
    A, B, Q = beside_a_rod(block, 30, weight)
    units = np.append(np.ones(30), np.full(len(block), unit))
    ctrl = sparse_design(A, B * units[:, None], Q / units**2)
    assert_close(ctrl.K * units, ct.lqr(A, B, Q, 1)[0], 1e-7)


def with_algebraic_states():
    """Every third node stores no heat, and the heater acts on some of those."""
    A, heater = diffusion(30)
    return PolynomialSystem(A + np.eye(30), heater, mass=np.diag(1.0 * (np.arange(30) % 3 > 0))), np.eye(30), 0.1


def free_to_drift():
    springs = diffusion(10, insulated=True)[0] / 5
    return PolynomialSystem(np.block([[0 * springs, np.eye(10)], [springs, springs / 2]]), np.eye(20)[10]), 1, 1


COSTS_TO_GO = {
    "more states than the rank": lambda: ((rod(150, drift=1)[0], 1 / 150, 0.01), {}),
    "integrator and cross weight": lambda: (
        (rod(40)[0], 1, 1, np.full((41, 2), 0.05)),
        {"integral_action": np.eye(40)[[5]]},
    ),
    "algebraic states": lambda: (with_algebraic_states(), {}),
    "double pole at zero": lambda: (free_to_drift(), {}),
}


@pytest.mark.parametrize("case", COSTS_TO_GO)
def test_the_value_is_the_cost_to_go_from_any_start(case):
    given, options = COSTS_TO_GO[case]()
    ctrl, S = pqr(*given, degree=1, method="sparse", **options), pqr(*given, degree=1, **options).S
    starts = np.random.default_rng(0).standard_normal((len(S), 3)) * [1e-6, 1, 1e6]
    starts[:, 1] = (-1.0) ** np.arange(len(S))  # No input stirs this one.
    np.testing.assert_allclose(ctrl.value(starts), (starts * (S @ starts)).sum(axis=0), rtol=1e-7)
    assert_close(ctrl.S @ starts[:, 0], S @ starts[:, 0], 1e-7)
    assert_close(pickle.loads(pickle.dumps(ctrl)).value.jacobian(starts[:, 2]), 2 * S @ starts[:, 2], 1e-7)
    assert ctrl.value(0 * starts[:, 0]) == 0


def test_a_cross_weight_on_one_node():
    A, heater = diffusion(100)
    N = np.eye(100)[:, [33]]
    assert_is_lqr(A + np.eye(100), heater[:, None], np.eye(100) / 100 + N @ N.T, 2, N)


@pytest.mark.parametrize("masses", [3, 10, 30])
def test_a_structure_that_is_free_to_drift(masses):
    springs = diffusion(masses, insulated=True)[0] / (0.05 * masses**2)
    A = np.block([[0 * springs, np.eye(masses)], [springs, springs / 2]])
    assert_is_lqr(A, np.eye(2 * masses)[:, [masses]], np.eye(2 * masses))


@pytest.mark.parametrize("n", [30, 40, 60, 80])
def test_an_insulated_rod_with_an_integrator(n):
    A, heater = diffusion(n, insulated=True)
    A = np.block([[A, np.zeros((n, 1))], [np.full((1, n), 1 / n), 0]])
    assert_is_lqr(A, np.append(heater, 0)[:, None], np.diag(np.append(np.full(n, 1 / n), 1)))


@pytest.mark.parametrize("order", [2, 3])
def test_a_chain_of_integrators(order):
    assert_is_lqr(np.eye(order, k=1), np.eye(order)[:, -1:], np.eye(order))


@pytest.mark.parametrize("block", [[[0.0]], [[0, 2.0], [-2, 0]], [[0, 1.0], [0, 0]]])
@pytest.mark.parametrize("cross", [0, 0.01])
def test_a_marginal_mode_with_no_weight(block, cross):
    A, B, Q = beside_a_rod(block, weight=0)
    with pytest.raises(ValueError, match="does not see the marginal mode"):
        sparse_design(A, B, Q, 1, cross * np.eye(len(A))[:, [3]])


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_slow_state_beside_many_in_any_units(unit):
    """It ends at 82% of its start."""
    A, B, Q = beside_a_rod([[-0.01]], 410, unit**-2)
    B[-1] = 0
    ctrl, start = sparse_design(A, B, Q), np.append(0.5 * np.sin(np.linspace(0, np.pi, 410)), unit)
    assert ctrl.E[-1] == pytest.approx(-0.01, rel=1e-4)
    assert closed_loop_response(ctrl, 20, start).outcome == "unsettled"


def test_the_cost_of_one_lightly_damped_mode_among_many():
    A, B, Q = beside_a_rod([[-0.02, 10], [-10, -0.02]], 410)
    B[-1] = 0
    start = np.append(np.sin(np.linspace(0, np.pi, 410)), [1, 0])
    ctrl = sparse_design(A, B, Q)
    of_the_rod = closed_loop_response(ctrl, 10, start * (np.arange(412) < 410)).cost
    assert closed_loop_response(ctrl, 10, start).cost - of_the_rod == pytest.approx(-np.expm1(-0.4) / 0.04, rel=1e-3)


@pytest.mark.parametrize(("rate", "outcome"), [(0.05, "unsettled"), (-0.5, "converged")])
def test_a_mode_of_the_true_plant_that_the_start_barely_stirs(rate, outcome):
    A, B, Q = beside_a_rod([[-1.0]], 410)
    B[-1] = 0
    ctrl, start = sparse_design(A, B, Q), np.append(0.5 * np.sin(np.linspace(0, np.pi, 410)), 1e-9)
    A[-1, -1] = rate
    assert closed_loop_response(ctrl, 20, start, plant=PolynomialSystem(sp.csr_array(A), B)).outcome == outcome


def test_modes_that_rule_a_design_out():
    with pytest.raises(ValueError, match=r"not stabilizable: no input reaches the mode at 1\.05"):
        plant, mass, _ = rod(100, growth=5, heaters=(0.2,))  # One heater cannot reach both of a double pole's modes.
        pqr(plant, mass, 1, reduce=4, method="sparse")
    with pytest.raises(ValueError, match="does not see the marginal mode at 0"):
        plant, mass, _ = rod(100, growth=0)
        pqr(plant, 0 * mass, 1, reduce=4, method="sparse")


@cache
def large(**options):
    """Just large enough to be simulated on sparse factors; and the same law, on dense matrices."""
    plant, mass, start = rod(410, drift=0.5)
    Q = sp.block_diag([mass, [[1.0]]]) if options else mass
    sums = {"integral_action": np.full((1, 410), 1 / 410)} if options else {}
    return pqr(plant, Q, 0.01, reduce=6, method="sparse", **sums), start


def reference(ctrl, start, times, push=lambda t: 0, hold=None):
    """By SciPy, on the equations as written out."""
    plant, mass, _ = rod(410, drift=0.5)
    inverse = np.linalg.inv(mass.toarray())
    A, B = inverse @ plant.A, inverse @ plant.B

    def rate(t, point, held):
        x = point[:-1]
        u = ctrl(x) if held is None else held
        return np.append(A @ x + B @ (u + push(t)) + inverse @ (x**2 / 2 - x**3) / 410, x @ mass @ x + 0.01 * u @ u)

    point, slopes = np.append(start, 0), scipy.linalg.block_diag(A - (0 if hold else B @ ctrl.K), 0)
    for begin, end in pairwise(times):
        held = ctrl(point[:-1]) if hold else None
        point = scipy.integrate.solve_ivp(
            rate, (begin, end), point, "BDF", args=(held,), jac=slopes, rtol=1e-8, atol=1e-10
        ).y[:, -1]
    return point[:-1], point[-1]


@pytest.mark.parametrize("case", ["plain", "limited", "held", "pulse"])
def test_a_simulation_on_sparse_factors(case):
    ctrl, start = large()
    ctrl, times = limit(guard(ctrl), -5, 5) if case == "limited" else ctrl, np.linspace(0, 0.4, 5)
    options = {"held": {"sample_time": 0.1}, "pulse": {"disturbance": lambda t: 9.0 * (0.2 < t < 0.3)}}.get(case, {})
    run = closed_loop_response(ctrl, times, start, **options)
    state, cost = reference(ctrl, start, times, options.get("disturbance", lambda t: 0), options.get("sample_time"))
    assert_close(np.array(run.states[:, -1]), state, 1e-4)
    assert run.cost == pytest.approx(cost, rel=2e-5) and (run.time_at_limit > 0) == (case == "limited")


def test_verdicts_on_sparse_factors():
    ctrl, start = large()
    table = compare_degrees(ctrl, 6, start, degrees=[1, 3])
    assert (table.outcomes == "converged").all() and table.savings[1] > 0
    assert table.values[1] == pytest.approx(table.costs[1], rel=0.02)
    assert closed_loop_response(ctrl, 0.2, start).outcome == "unsettled"
    assert closed_loop_response(limit(ctrl, -0.1, 0.1), 12, start).outcome == "unsettled"  # at another equilibrium
    assert closed_loop_response(ctrl, 6, start, bounds=(None, 0.65)).outcome == "violated"
    assert closed_loop_response(ctrl, 12, start, disturbance=0.5).outcome == "unsettled"
    assert closed_loop_response(large(integrating=True)[0], 25, start, disturbance=0.5).outcome == "converged"
    with ThreadPoolExecutor(2) as pool:
        result = basin(ctrl, 6, x0=np.column_stack([start, -start / 2]), executor=pool)
    assert result.converged.all() and result.costs[0] == pytest.approx(table.costs[1], rel=1e-5)


def chain(cells):
    """Two flows side by side, whose speeds a pressure keeps equal in each cell; and the one flow that they make."""
    plant, mass, start = rod(cells)
    A, eye, nodes = sp.csr_array(plant.A), sp.eye_array(cells), np.arange(cells)
    whole = sp.block_array([[A, None, eye], [None, A, -eye], [eye, -eye, None]])
    cubic = {3: (nodes, np.repeat(nodes[:, None], 3, axis=1), np.full(cells, -1 / cells))}
    inertia = sp.block_diag([mass, mass, 0 * eye])
    both = PolynomialSystem(whole, np.pad(plant.B, [(0, 2 * cells), (0, 0)]), cubic, mass=inertia)
    return both, inertia, PolynomialSystem(2 * A, plant.B, cubic, mass=2 * mass), 2 * mass, start


def test_index_two_on_sparse_factors():
    both, inertia, one, weight, start = chain(140)
    waves = np.cos(2 * np.pi * np.outer(np.arange(140) / 140, range(3)))
    ours = pqr(both, inertia, 0.01, reduce=np.vstack([waves, waves, 0 * waves]), method="sparse")
    theirs = pqr(one, weight, 0.01, reduce=waves)
    whole_start = np.concatenate([start, start, 0 * start])
    assert_close(ours(whole_start), theirs(start), 1e-6)
    run, expected = (
        closed_loop_response(ours, [0, 0.3, 8], whole_start),
        closed_loop_response(theirs, [0, 0.3, 8], start),
    )
    assert run.outcome == "converged" and run.cost == pytest.approx(expected.cost, rel=2e-5)
    x, u = np.array(expected.states[:, 1]), np.array(expected.inputs[:, 1])
    assert_close(np.array(run.states[280:, 1]), (x**3 / 140 - one.B @ u) / 2, 1e-4)


@pytest.mark.slow
def test_index_one_on_sparse_factors():
    plant, mass, start = rod(210)
    eye, nodes = sp.eye_array(210), np.arange(210)
    # Each node feels a heat y, with y + y³ = w + the first input.
    whole = sp.block_array([[sp.csr_array(plant.A), -mass], [eye, -eye]])
    B = np.vstack([plant.B, np.outer(np.ones(210), [0.1, 0])])
    cubic = {3: (nodes + 210, np.repeat(nodes[:, None], 3, axis=1) + 210, -np.ones(210))}
    descriptor = PolynomialSystem(whole, B, cubic, mass=sp.block_diag([mass, 0 * eye]))
    Q, x0 = sp.block_diag([mass, 0 * eye]), np.append(start, 0 * start)
    sparse, dense = (pqr(descriptor, Q, 0.01, degree=1, method=method) for method in ("sparse", "slycot"))
    assert_close(sparse.K, dense.K, 1e-6)
    run = closed_loop_response(sparse, np.linspace(0, 0.3, 301), x0)
    w, y, u = np.array(run.states[:210]), np.array(run.states[210:]), np.array(run.inputs)
    assert_close(y + y**3, w + 0.1 * u[0], 1e-9)
    assert_close(
        mass @ (w[:, 101] - w[:, 99]) / 0.002, plant.A @ w[:, 100] - mass @ y[:, 100] + plant.B @ u[:, 100], 1e-3
    )


@pytest.mark.slow
def test_no_dense_square_matrix_exists_at_any_point(tmp_path):
    n = 6000
    tracemalloc.start()
    try:
        plant, mass, start = rod(n)
        ctrl = limit(guard(pqr(plant, mass, 0.01, reduce=5)), -50, 50)
        save(ctrl, tmp_path / "c.pqr")
        twins = load(tmp_path / "c.pqr"), pickle.loads(pickle.dumps(ctrl))
        table = compare_degrees(twins[0], 6, start, degrees=[3])
        printed = [str(each) for each in (plant, ctrl, ctrl.value, table, table.responses[0])]
        source = to_c(ctrl, "law")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 8 * n**2 and max(map(len, printed)) < 5000 and "law(" in source
    assert table.outcomes[0] == "converged" and all(np.array_equal(twin(start), ctrl(start)) for twin in twins)
    assert twins[0].value(start) == ctrl.value(start)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pqr(rod(4000, dt=0.1)[0], 1, 1, reduce=3), "cannot be combined with a discrete plant"),
        (lambda: pqr(rod(4000)[0], 1, 1, reduce=3, sample_time=0.1), r"cannot be combined with pqr\(sample_time="),
        (lambda: pqr(rod(50)[0], 1, 1, method="sparse"), "give their number as reduce="),
        (
            lambda: pqr(
                rod(50)[0],
                sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(50, 50)) - sp.eye_array(50),
                1,
                reduce=3,
                method="sparse",
            ),
            "semidefinite",
        ),
        (lambda: level_set(large()[0], 1), "sparse solver"),
        (lambda: closed_loop_response(large()[0], 1, 0.1, sample_time=0.1, noise=0.1), "noise cannot be simulated"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
