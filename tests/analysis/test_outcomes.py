"""Runs whose true ending is known, and which a careless rule would misjudge."""

import math

import control as ct
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.optimize
from helpers import assert_close, scalar_cubic
from threadpoolctl import threadpool_info, threadpool_limits

from pqr_control import PolynomialSystem, basin, closed_loop_response, from_nlsys, level_set, limit, models, pqr

# Whether a plant can be traced is not the point here.
pytestmark = pytest.mark.filterwarnings("ignore:plant could not be traced")


def outcomes(ctrl, end, starts, **options):
    """Of a batch, once single runs are seen to agree with it."""
    together = basin(ctrl, end, x0=np.transpose(starts), **options).outcomes.tolist()
    assert [closed_loop_response(ctrl, end, start, **options).outcome for start in starts] == together
    return together


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_an_unweighted_state_that_latches(unit, dt):
    """The latch y' = −y(y − 1)(y − 2) returns to 0 only from below 1."""
    gain = dt or 1
    terms = [(0, gain, [], [0]), (1, -2 * gain, [1], []), (1, 3 * gain / unit, [1, 1], [])]
    terms += [(1, -gain / unit**2, [1, 1, 1], []), *[(i, 1, [i], []) for i in range(2) if dt]]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 2, 1, dt=dt), np.diag([1, 0]), 1, degree=1)
    starts = [[1e4, 0.9 * unit], [1e4, 1.1 * unit], [1e4, 2 * unit], [1e4, 4 * unit]]
    assert outcomes(ctrl, 10, starts) == ["converged"] + ["unsettled"] * 3


def test_an_unweighted_cycle_around_a_stable_point():
    """r' = −r(r² − 1)(r² − 4)/4 has a stable cycle at r = 2."""

    def update(t, x, u, params):
        square = x[1] ** 2 + x[2] ** 2
        growth = -(square - 1) * (square - 4) / 4
        return [u[0], growth * x[1] + 3 * x[2], growth * x[2] - 3 * x[1]]

    plant = ct.nlsys(update, states=3, inputs=1)
    ctrl = pqr(from_nlsys(plant, 0, degree=1), np.diag([1, 0, 0]), 1, degree=1)
    assert outcomes(ctrl, 12, [[500, 0.5, 0], [500, 1.5, 0]], plant=plant) == ["converged", "unsettled"]


@pytest.mark.parametrize("seed", [1e-4, 1e-14, 0])
def test_a_rest_point_that_the_true_plant_makes_unstable(seed):
    ctrl = pqr(np.zeros((2, 2)), np.eye(2), 1, 1, degree=1)  # u = −x
    leaky = PolynomialSystem(np.diag([0, 1.01]), np.eye(2))
    assert outcomes(ctrl, 20, [[5, seed], [-9, seed]], plant=leaky) == ["unsettled"] * 2


def test_a_hold_that_makes_a_quiet_mode_unstable():
    """Under a hold of h, x' = u with u = −kx is unstable from kh = 2 on."""
    ctrl = pqr(np.zeros((2, 2)), np.eye(2), np.diag([1, 400]), 1, degree=1)
    for hold, expected in (0.099, "converged"), (0.101, "unsettled"):
        assert outcomes(ctrl, 12, [[1, 1e-9], [2, 1e-9]], sample_time=hold) == [expected] * 2


def test_a_winding_integrator_is_not_at_rest():
    ctrl = limit(pqr(-1, 1, 1, 1, integral_action=1), -1, 1)
    assert outcomes(ctrl, 20, [[50], [60]], disturbance=1.01) == ["unsettled"] * 2
    assert outcomes(ctrl, 200, [[0.5], [0]], disturbance=0.9) == ["converged"] * 2


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.1}])
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.slow
def test_a_load_that_moves_the_other_states(degree, options):
    """A spring in series with a mass under its weight: the mass is brought back, and the spring stays stretched."""

    def update(t, x, u, params):
        stretch = x[2] - x[0]
        return [x[1], stretch + 0.3 * stretch**3 - x[1] - params["weight"], u[0] - x[2]]

    plant = ct.nlsys(update, states=3, inputs=1, params={"weight": 0})
    ctrl = pqr(plant, 1, 1, integral_action=[1, 0, 0], degree=degree)
    options = options | {"plant": plant, "params": {"weight": 0.4}}
    assert outcomes(ctrl, 60, [[0, 0, 0], [1e-7, 0, 0], [0.2, 0, 0]], **options) == ["converged"] * 3
    stretch = scipy.optimize.brentq(lambda s: s + 0.3 * s**3 - 0.4, 0, 1)
    assert_close(closed_loop_response(ctrl, 60, 0, **options).states[:3, -1], [0, 0, stretch], 1e-6)
    assert outcomes(ctrl, 2, [[0, 0, 0], [0.2, 0, 0]], **options) == ["unsettled"] * 2


def test_a_load_with_no_integrator_leaves_an_offset():
    assert outcomes(scalar_cubic(1), 30, [[0.5], [0]], disturbance=1e-3) == ["unsettled"] * 2


def test_a_limit_at_the_rest_point_itself():
    assert outcomes(limit(pqr(1, 1, 1, 1), -np.inf, 0), 20, [[1], [-1]]) == ["converged", "diverged"]


def boiler_and_mirror(damping):
    """A temperature of 2e8 mK, and a mirror that moves by nanometres and never feels it."""

    def update(t, x, u, params):
        return [(2e8 - x[0]) / 2 + u[0], x[2], u[1] - 25 * x[1] - damping * x[2]]

    return ct.nlsys(update, states=3, inputs=2)


@pytest.mark.slow
def test_a_large_operating_point_blinds_nothing():
    ctrl = pqr(from_nlsys(boiler_and_mirror(0.5), [2e8, 0, 0], degree=1), 1, 1, degree=1)
    S = scipy.linalg.solve_continuous_are([[0, 1], [-25, -0.5]], [[0], [1]], np.eye(2), 1)
    starts = [[2e8, 3e-9, 0], [2e8, 0, 1e-8]]
    expected = [9e-18 * S[0, 0], 1e-16 * S[1, 1]]
    assert_close(basin(ctrl, 50, x0=np.transpose(starts), plant=boiler_and_mirror(0.5)).costs, expected, 1e-4)
    assert closed_loop_response(ctrl, 50, starts[0], plant=boiler_and_mirror(0.5)).cost / expected[0] == pytest.approx(
        1
    )
    assert outcomes(ctrl, 50, starts, plant=boiler_and_mirror(0.5)) == ["converged"] * 2
    assert outcomes(ctrl, 50, starts, plant=boiler_and_mirror(-0.7)) == ["unsettled"] * 2


@pytest.mark.parametrize(
    "times", [np.linspace(0, 200, 10_001), np.concatenate([[0, 50], np.linspace(69, 71, 101), [200]])]
)
def test_a_pulse_that_the_times_resolve(times):
    """Under u = −x, a pulse of height h and width w costs 2h²(w − 1 + exp(−w))."""

    def pulse(t):
        return 30.0 if 70.013 <= t < 70.053 else 0.0

    ctrl, expected = pqr(0, 1, 1, 1, degree=1), 2 * 900 * (0.04 + math.expm1(-0.04))
    in_plant = ct.nlsys(lambda t, x, u, params: u + pulse(t), states=1, inputs=1)
    for options in {"plant": in_plant}, {"disturbance": pulse}:
        assert closed_loop_response(ctrl, times, 0, **options).cost == pytest.approx(expected, rel=1e-6)
        assert_close(basin(ctrl, times, x0=[[0, 1]], **options).costs, expected + np.array([0, 1]), 1e-4)


@pytest.mark.parametrize("error", [ValueError("math domain error"), ZeroDivisionError("no mass"), IndexError("gear")])
def test_a_plant_that_fails_at_rest_too_raises(error):
    def update(t, x, u, params):
        if t > params["from"]:
            raise error
        return u

    for moment in -1, 3:
        plant = ct.nlsys(update, states=1, inputs=1, params={"from": moment})
        for study in closed_loop_response, lambda *args, **options: basin(*args[:2], x0=[[1, 2]], **options):
            with pytest.raises(type(error), match=str(error)):
                study(scalar_cubic(1), 10, 1, plant=plant)


def test_a_slip_in_a_branch_raises():
    plant = ct.nlsys(lambda t, x, u, params: u + params["gian"] if x[0] > 2 else u, states=1, inputs=1)
    with pytest.raises(KeyError, match="gian"):
        basin(scalar_cubic(1), 10, x0=[[1, 3]], plant=plant)


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (scipy.interpolate.interp1d([-2, 2], [-1, 1]), "above the interpolation range"),
        (lambda x: [0.0, 0.0][int(abs(x))], "IndexError"),
        (lambda x: math.sqrt(2 - x) - math.sqrt(2), "ValueError"),
    ],
)
def test_a_state_that_the_plant_rejects_ends_only_its_own_run_and_is_reported(force, message):
    plant = ct.nlsys(lambda t, x, u, params: [u[0] - 0.1 * force(x[0])], states=1, inputs=1)
    with pytest.warns(UserWarning, match=message):
        assert outcomes(scalar_cubic(1), 15, [[1], [2.5]], plant=plant) == ["converged", "diverged"]


def test_the_plant_keeps_its_blas_threads():
    seen = set()

    def update(t, x, u, params):
        if isinstance(t, float) and 0.4 < t < 0.6:
            seen.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return np.array(u, float).astype(np.float64) + float(str(x[0]))

    with threadpool_limits(2):
        expected = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        basin(pqr(1, 1, 1, 1), [0, 500], x0=[[1, 2]], plant=ct.nlsys(update, states=1, inputs=1))
    assert seen == expected


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda ctrl: basin(ctrl, 1, radius=1, samples=10**11), "samples"),
        (lambda ctrl: level_set(ctrl, 1, samples=10**11), "samples"),
        (lambda ctrl: basin(ctrl, 1, box=1, grid=10**9), "grid"),
        (lambda ctrl: basin(ctrl, 1, radius=1, sample_time=1e-13), "sample_time"),
        (lambda ctrl: closed_loop_response(ctrl, 1e15, 1, sample_time=1), "sample_time"),
        (lambda ctrl: closed_loop_response(pqr(PolynomialSystem(1, 1, dt=1e-12), 1, 1), 9, 1), "timepts"),
        (lambda ctrl: basin(pqr(PolynomialSystem(1, 1, dt=1), 1, 1), [0, 1e13], radius=1), "timepts"),
    ],
)
def test_absurd_sizes_are_refused_by_name(call, name):
    with pytest.raises(ValueError, match=name):
        call(scalar_cubic(1))


@pytest.mark.parametrize(
    ("problem", "radius", "level"), [(models.van_der_pol_ring(3), 5, 28.826), (models.f8(), 2, 0.02367)]
)
@pytest.mark.parametrize("seed", [0, 1])
def test_level_sets_against_dense_sampling(problem, radius, level, seed):
    ctrl = pqr(problem.system, problem.Q, problem.R, degree=1)
    assert level_set(ctrl, radius, seed=seed).level == pytest.approx(level, rel=5e-4)


@pytest.mark.parametrize("n", [6, 12, 24])
def test_a_level_set_with_one_narrow_weak_direction(n):
    """With y = a·x, x' = u + a·y³ under u = −x has v̇ = 2(y⁴ − |x|²), which first vanishes at x = a, where v = 1."""
    a = np.linalg.qr(np.random.default_rng(n).standard_normal((n, 1)))[0][:, 0]
    plant = ct.nlsys(lambda t, x, u, params: u + a * (a @ x) ** 3, states=n, inputs=n)
    region = level_set(pqr(from_nlsys(plant, 0, degree=3), 1, 1, degree=1), 4)
    assert region.level == pytest.approx(1, rel=1e-4) and abs(region.point @ a) == pytest.approx(1, rel=1e-3)


def test_a_vibration_with_whole_cycles_in_every_round_time():
    """The mean of the stiffness is that of the design, though it is unstable if frozen at the final time."""
    ctrl = pqr(0, 1, 1, 1, degree=1)
    plant = ct.nlsys(lambda t, x, u, params: u + 2 * np.cos(10 * np.pi * t) * x, states=1, inputs=1)
    assert closed_loop_response(ctrl, 200, [1], plant=plant).outcome == "converged"


def test_a_periodic_discrete_plant_that_ends_on_an_unstable_step():
    ctrl = pqr(PolynomialSystem(0.9, 0.1, dt=1), 1, 1, degree=1)
    plant = ct.nlsys(lambda t, x, u, params: (1.2 if t % 10 in (2, 9) else 0.7) * x + 0.1 * u, states=1, inputs=1, dt=1)
    assert outcomes(ctrl, 1000, [[1], [-2]], plant=plant) == ["converged"] * 2


@pytest.mark.parametrize("begin", [28.8, 30.5, 31.5, 33])
def test_a_late_pulse_that_has_died_away(begin):
    ctrl = pqr(0, 1, 1, 1, degree=1)
    assert outcomes(ctrl, 40, [[0], [1]], disturbance=lambda t: 1.0 * (begin < t < begin + 0.5)) == ["converged"] * 2


def test_a_late_step_that_leaves_an_offset():
    ctrl = pqr(0, 1, 1, 1, degree=1)
    assert outcomes(ctrl, 40, [[1], [2]], disturbance=lambda t: 0.005 * (t > 33)) == ["unsettled"] * 2


def test_a_level_set_that_no_step_leaves():
    """The truncated v is negative at 3, where the plant throws a state from beyond 0.2."""
    ctrl = pqr(PolynomialSystem(0.9, 1, {3: -1}, dt=1), 1, 1, degree=3)
    assert ctrl.value([3]) < 0
    plant = ct.nlsys(lambda t, x, u, params: [3 if x[0] > 0.2 else 0.9 * x[0] + u[0]], states=1, inputs=1, dt=1)
    assert level_set(ctrl, 0.4, plant=plant).level == pytest.approx(ctrl.value([0.2]), rel=1e-4)


@pytest.mark.parametrize("read", [lambda x: x, lambda x: float(str(x))])
def test_a_level_set_refuses_a_plant_that_changes(read):
    plant = ct.nlsys(lambda t, x, u, params: [u[0] + 2 * (t > 5) * read(x[0])], states=1, inputs=1)
    with pytest.raises(ValueError, match="level_set cannot take a plant that depends on time"):
        level_set(pqr(0, 1, 1, 1), 1, plant=plant)
