"""A mode that grows rules out convergence, though the start barely stirs it."""

from functools import cache

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from pqr_control import PolynomialSystem, basin, closed_loop_response, guard, pqr

pytestmark = pytest.mark.filterwarnings("ignore:plant could not be traced")


def verdicts(ctrl, end, start, **options):
    """Of a single run and of a batch."""
    together = basin(ctrl, [0, end], x0=np.outer(start, [1, -1]), **options).outcomes
    return {closed_loop_response(ctrl, [0, end], start, **options).outcome, *together}


def expected(grows):
    return {"unsettled" if grows else "converged"}


def pole_that_moves(pole, unit=1.0, dt=0):
    """A design whose second state is stable and out of reach, and a plant in which that state has the pole(t)."""
    A, B = (np.diag([1, 0.5]), [dt, 0]) if dt else (np.diag([0, -1 / unit]), [1 / unit, 0])

    def update(t, x, u, params):
        return [x[0] + dt * u[0], np.exp(dt * pole(t)) * x[1]] if dt else [u[0] / unit, pole(t / unit) / unit * x[1]]

    return pqr(PolynomialSystem(A, B, dt=dt), 1, 1, degree=1), ct.nlsys(update, states=2, inputs=1, dt=dt)


VARIATIONS = {
    "fading": lambda t: -np.exp(-t / 4),
    "fading waves": lambda t: np.exp(-t / 4) * np.cos(3 * t),
    "slow waves": lambda t: 0.7 * np.sin(0.6 * t),
    "fast waves": lambda t: 9 * np.cos(20 * np.pi * t),
    "square": lambda t: 1.0 if t % 2 < 0.5 else -1 / 3,
    "late step": lambda t: -1.0 * (t < 17),
    "impulses": lambda t: 1e3 * (t % 1 > 0.999) - 1,
}


@pytest.mark.parametrize(("variation", "unit"), list(zip(VARIATIONS, [1, 1e-6, 1e6] * 3)))
@pytest.mark.parametrize("mean", [0.02, -0.02])
def test_the_mean_of_a_moving_pole_decides(variation, unit, mean):
    ctrl, plant = pole_that_moves(lambda t: mean + VARIATIONS[variation](t), unit)
    run = closed_loop_response(ctrl, [0, 20 * unit], [1, 0], plant=plant)
    assert {run.outcome} == expected(mean > 0)


@pytest.mark.parametrize("options", [{"dt": 0.1}, {"dt": 0.1, "delay": 0.2}, {"sample_time": 0.3, "delay": 0.1}, {}])
@pytest.mark.parametrize("mean", [0.02, -0.02])
def test_a_periodic_pole_in_every_timebase(options, mean):
    options = dict(options)
    ctrl, plant = pole_that_moves(lambda t: mean + np.sin(2 * t), dt=options.pop("dt", 0))
    assert verdicts(ctrl, 20, [1, 0], plant=plant, **options) == expected(mean > 0)


@pytest.mark.parametrize("pole", [0.02, -0.02])
@pytest.mark.parametrize("options", [{}, {"sample_time": 0.2}])
def test_a_fading_disturbance_hides_nothing(pole, options):
    ctrl, plant = pole_that_moves(lambda t: pole)
    assert verdicts(ctrl, 12, [1, 0], plant=plant, disturbance=lambda t: np.exp(-t), **options) == expected(pole > 0)


@pytest.mark.parametrize(("slope", "grows"), [(0.055, True), (0.045, False)])
def test_a_plant_that_drifts_is_judged_as_it_ends(slope, grows):
    ctrl, plant = pole_that_moves(lambda t: slope * t - 1)
    assert verdicts(ctrl, 20, [1, 0], plant=plant) == expected(grows)


def test_a_plant_that_is_known_only_up_to_the_final_time():
    record = 0.1 + np.sin(np.arange(201) / 2)
    ctrl, plant = pole_that_moves(lambda t: record[int(10 * t)])
    assert closed_loop_response(ctrl, [0, 20], [1, 0], plant=plant).outcome == "unsettled"


@pytest.mark.parametrize("frequency", [2, 2.6])
@pytest.mark.slow
def test_parametric_resonance_against_floquet_multipliers(frequency):
    """The frozen poles of Mathieu's equation are stable at all times."""

    def update(t, x, u, params):
        return [u[0], x[2], -(1 + 0.5 * np.cos(frequency * t)) * x[1] - 0.1 * x[2]]

    def rate(t, y):
        return update(t, [0, *y], [0], None)[1:]

    monodromy = [solve_ivp(rate, (0, 2 * np.pi / frequency), y, rtol=1e-8).y[:, -1] for y in np.eye(2)]
    grows = np.abs(np.linalg.eigvals(monodromy)).max() > 1
    assert grows == (frequency == 2)
    ctrl = pqr(scipy.linalg.block_diag(0, [[0, 1], [-1, -0.1]]), [1, 0, 0], 1, 1, degree=1)
    assert verdicts(ctrl, 15, [1, 0, 0], plant=ct.nlsys(update, states=3, inputs=1)) == expected(grows)


def test_another_equilibrium_is_not_hidden_by_a_fading_disturbance():
    """y' = −y(y − 1)(y − 2)/10 falls from 4 towards 2."""
    terms = [(0, 1, [], [0]), (1, -0.2, [1], []), (1, 0.3, [1, 1], []), (1, -0.1, [1, 1, 1], [])]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 2, 1), np.diag([1e4, 0]), 1, degree=1)
    found = basin(ctrl, 1, x0=[[1e4, 1e4], [9, 0.5]], disturbance=lambda t: np.exp(-t))
    assert found.outcomes[0] == "unsettled"


@pytest.mark.parametrize(("hold", "grows"), [(0.09, False), (0.11, True)])
def test_a_hold_on_a_plant_with_an_algebraic_equation(hold, grows):
    """x' = y with 0 = u − y, under u = −20x, is unstable from a hold of 0.1 on."""
    ctrl = pqr(PolynomialSystem([[0, 1], [0, -1]], [0, 1], mass=np.diag([1, 0])), np.diag([400, 0]), 1, degree=1)
    assert {closed_loop_response(ctrl, 1, [0, 0], sample_time=hold).outcome} == expected(grows)


N = 402
ROD = 0.05 * N**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) - sp.eye_array(N)
HEATER = 1.0 * (np.arange(N) < N // 2)
WARM = np.sin(np.pi * np.arange(N) / N)


def rod_and(block, inputs=((0,),), higher=None, mass=None):
    """A rod with its heater, and beside it some states with an input of their own."""
    B = scipy.linalg.block_diag(HEATER[:, None], inputs)
    mass = None if mass is None else sp.diags_array(np.append(np.ones(N), mass))
    return PolynomialSystem(sp.block_diag([ROD, np.array(block, float)], "csr"), B, higher, mass=mass)


def design(plant, weights, **options):
    Q = sp.diags_array(np.append(np.full(N, 1 / N), weights))
    return pqr(plant, Q, 1, degree=1, method="sparse", **options)


@cache
def rod_and_a_lag():
    return design(rod_and([[-1]]), 1)


def large_verdict(ctrl, end=6, **options):
    return {closed_loop_response(ctrl, [0, end], np.pad(WARM, (0, ctrl.K.shape[1] - N)), **options).outcome}


@pytest.mark.parametrize("is_algebraic", [False, True])
@pytest.mark.parametrize(
    ("hold", "delay", "grows"), [(0.48, 0, False), (0.52, 0, True), (0.24, 0.24, False), (0.26, 0.26, True)]
)
def test_a_large_loop_under_a_hold(hold, delay, grows, is_algebraic):
    """x' = u under u = −4x is unstable from a hold of 0.5 on, and from 0.25 if the command is a sample late."""
    if is_algebraic:
        ctrl = design(rod_and([[0, 1], [0, -1]], [[0], [1]], mass=[1, 0]), [16, 0])
    else:
        ctrl = design(rod_and([[0]], [[1]]), 16)
    start = np.zeros(ctrl.K.shape[1])
    assert {closed_loop_response(ctrl, [0, 1], start, sample_time=hold, delay=delay).outcome} == expected(grows)


@pytest.mark.parametrize("pole", [0.01, -0.3])
@pytest.mark.parametrize("kind", ["held", "function", "held function", "periodic"])
@pytest.mark.slow
def test_a_large_loop_with_a_mode_out_of_reach(pole, kind):
    def update(t, x, u, params):
        return np.append(ROD @ x[:N] + HEATER * u[0], (pole + (kind == "periodic") * np.cos(2 * t)) * np.sin(x[N]))

    plant = rod_and([[pole]]) if kind == "held" else ct.nlsys(update, states=N + 1, inputs=2)
    sample_time = 0.25 if "held" in kind else None
    assert large_verdict(rod_and_a_lag(), plant=plant, sample_time=sample_time) == expected(pole > 0)


@pytest.mark.parametrize(("load", "grows"), [(0.9, False), (1.1, True)])
@pytest.mark.parametrize("is_guarded", [False, True])
@pytest.mark.slow
def test_a_large_loop_that_a_load_makes_unstable(load, grows, is_guarded):
    """The load moves p to its own value, and the integrator takes up the effect of that. But q' = (p − 1)q."""
    block, product = [[-1, 1, 0], [0, -1, 0], [0, 0, -1]], {2: ([N + 2], [[N + 1, N + 2]], [1.0])}
    inputs = [[1, 0], [0, 1], [0, 0]]
    integrated = np.eye(N + 3)[[N]]
    plant = rod_and(block, inputs, product)
    Q = sp.diags_array(np.append(np.full(N, 1 / N), [1, 0, 1, 9]))
    ctrl = pqr(plant, Q, 1, degree=3, reduce=3, method="sparse", control_indices=[0, 1], integral_action=integrated)
    assert large_verdict(guard(ctrl) if is_guarded else ctrl, 25, disturbance=[0, 0, load]) == expected(grows)
