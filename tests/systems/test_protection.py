import importlib.util
from pathlib import Path

import control as ct
import numpy as np
import pytest
from helpers import RandomProblem, assert_close, design, lorenz, scalar_cubic, tanks

from pqr_control import PolynomialSystem, basin, closed_loop_response, from_nlsys, guard, limit, models, pqr

spec = importlib.util.spec_from_file_location("guard_trials", Path(__file__).parents[2] / "benchmarks/guard_trials.py")
guard_trials = importlib.util.module_from_spec(spec)
spec.loader.exec_module(guard_trials)
TRIALS = guard_trials.trials()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("name", TRIALS)
def test_as_dependable_as_lqr(name, degree):
    trial = TRIALS[name]
    result = basin(guard(trial.design(degree)), trial.horizon, x0=trial.starts(100, seed=2), settling=0.05)
    both = result.converged & result.lqr_converged
    assert both.sum() >= 0.99 * result.lqr_converged.sum() > 10
    assert np.median(result.costs[both] / result.lqr_costs[both]) <= (0.95 if name in ("Lorenz", "ring of 4") else 1.01)


@pytest.mark.parametrize("degree", [3, 5])
def test_keeps_what_the_series_wins(degree):
    trial = TRIALS["repelling cubic"]
    ctrl, starts = trial.design(degree), trial.starts(100, seed=2)
    plain, guarded = (basin(law, trial.horizon, x0=starts) for law in (ctrl, guard(ctrl)))
    won = plain.converged & ~plain.lqr_converged
    assert guarded.converged[won].sum() >= 0.9 * won.sum() > 40


def test_settles_the_ring_that_blows_up():
    problem = models.van_der_pol_ring(8, range(4))
    assert closed_loop_response(guard(design(problem, 3)), 50, problem.x0).outcome == "converged"


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
@pytest.mark.parametrize("name", ["Lorenz", "ring of 4", "singular S", "discrete cubic", "integral action", "F-8"])
def test_keeps_the_taylor_terms(name, degree):
    ctrl = TRIALS[name].design(degree)
    guarded, n = guard(ctrl), len(ctrl.S)
    for ray in np.cos(np.arange(n)), np.eye(n)[-1]:
        points = np.outer(ray, [0.008, 0.004]) * TRIALS[name].radius
        far, near = np.abs(guarded(points) - ctrl(points)).max(axis=0)
        assert near <= far / 2 ** (degree + 0.6) + 1e-15 * np.abs(ctrl(points)).max()


def test_singular_S():
    assert guard(TRIALS["singular S"].design(3))([0, 1e-3])[0] == pytest.approx(-np.sqrt(0.5) * 1e-6, rel=1e-4)


@pytest.mark.parametrize("name", ["Lorenz", "singular S", "discrete cubic", "F-8"])
def test_units_do_not_matter(name):
    trial, rng = TRIALS[name], np.random.default_rng(0)
    plant, n = trial.system, trial.system.nstates
    scale = 10 ** rng.uniform(-3, 3, n)
    terms = [
        (
            row,
            c * scale[row] / np.append(scale, 1)[indices].prod(),
            [j for j in indices if j < n],
            [0] * indices.count(n),
        )
        for row, c, indices in plant._terms.to_list()
    ]
    Q = (trial.Q * np.eye(n) if np.isscalar(trial.Q) else trial.Q) / np.outer(scale, scale)
    scaled = pqr(PolynomialSystem.from_monomials(terms, n, 1, dt=plant.dt), Q, trial.R, degree=5)
    x = trial.starts(50, seed=0)
    assert_close(guard(scaled)(scale[:, None] * x), guard(trial.design(5))(x), 1e-8)


def test_continuous_with_an_exact_jacobian():
    guarded, rng = guard(lorenz(5)), np.random.default_rng(0)
    assert not guarded([0, 0, 0]).any()
    assert np.array_equal(ct.linearize(guarded, [], 0).D, -guarded.K)
    line = np.linspace([-100, 30, 50], [100, -20, -70], 20_001).T
    assert np.abs(np.diff(guarded(line))).max() < 2e-3 * np.abs(guarded(line)).max()
    for x in 40 * rng.standard_normal((40, 3, 1)):
        differences = (guarded(x + 1e-5 * np.eye(3)) - guarded(x - 1e-5 * np.eye(3))) / 2e-5
        assert_close(ct.linearize(guarded, [], x).D, differences, 1e-6)


@pytest.mark.parametrize(("options", "gain"), [({}, 11), ({"N": 0.3}, 1), ({"dt": 1}, 1), ({"max_gain": 2}, 2)])
def test_the_gain_is_raised_only_where_lqr_has_the_margin(options, gain):
    plant = PolynomialSystem(0.5, 1, {3: 1}, dt=options.get("dt", 0))
    guarded = guard(pqr(plant, 1, 1, options.get("N")), max_gain=options.get("max_gain", 11))
    assert guarded([1e4])[0] == pytest.approx(-gain * 1e4 * guarded.K.item(), rel=1e-6)


def test_limits_apply_after_the_guard():
    ctrl, x = RandomProblem.draw(0, 2, 2).design(3), np.random.default_rng(0).standard_normal((2, 50))
    lower, upper = np.array([[-0.1], [-np.inf]]), 0.2
    for both in limit(guard(ctrl), lower, upper), guard(limit(ctrl, lower, upper)):
        assert np.array_equal(both(x), np.clip(guard(ctrl)(x), lower, upper))
        assert np.array_equal(both.unguarded.truncate(2)(x), np.clip(ctrl.truncate(2)(x), lower, upper))
        assert not hasattr(both, "law")
    assert ct.linearize(limit(scalar_cubic(3), -1, 1), [], 2).D == 0


@pytest.mark.parametrize(
    ("member", "source"), [("law", "pqr"), ("unguarded", "guard"), ("report", "refine"), ("at", "track or schedule")]
)
def test_a_member_of_another_kind_says_where_it_is(member, source):
    ctrl = limit(scalar_cubic(3), -1, 1)
    with pytest.raises(AttributeError, match=f"has no {member}: .*that {source} returns"):
        getattr(ctrl, member)
    with pytest.raises(AttributeError, match="'Controller' object has no attribute 'gain'"):
        _ = ctrl.gain


def test_limits_are_in_the_coordinates_of_the_output():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1)
    for limited in limit(ctrl.absolute(), 0, 1), limit(ctrl, -0.6, 0.4):
        assert_close(limited.absolute()([[1, 7], [9, 9]]), [[1, 0]])
        assert closed_loop_response(limited, 100, [7, 9], plant=tanks()).inputs.min() == 0


def test_bad_arguments():
    with pytest.raises(ValueError, match="must lie between"):
        limit(scalar_cubic(1), 1, 2)
    with pytest.raises(ct.ControlDimension, match="lower has shape"):
        limit(scalar_cubic(1), [-1, -1], 1)
    with pytest.raises(ValueError, match="at least 1"):
        guard(scalar_cubic(1), max_gain=0.5)
    with pytest.raises(ct.ControlArgument, match="controller from pqr"):
        guard(np.eye(2))


def test_none_is_no_limit():
    ctrl = pqr(np.zeros((2, 2)), np.eye(2), 1, 1)
    assert limit(ctrl, None, [2, None]).limits.tolist() == [[-np.inf, -np.inf], [2, np.inf]]
    assert_close(limit(ctrl, np.array([None, -1]), None)([[5, -5], [5, -5]]), [[-5, 5], [-1, 5]])
