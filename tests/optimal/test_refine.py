"""Refined laws, against optima that are known or found by other means."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import control as ct
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
from helpers import assert_close, run_in_c, scalar_cubic

from pqr_control import (
    PolynomialSystem,
    RefinedController,
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    limit,
    load,
    models,
    power_cost,
    pqr,
    refine,
    save,
    to_c,
    to_casadi,
)
from pqr_control._optimal import training
from pqr_control._synthesis import refine as refine_module

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("little_effort")]

# A pendulum of 2 g on 3 cm, held at 30° from upright by a motor of 0.9 mN·m, with its speed in degrees a second.
DEGREES, INERTIA, WEIGHT = 180 / np.pi, 1.8e-6, 5.9e-4
XEQ, HOLDING = np.array([np.pi / 6, 0]), -WEIGHT / 2
PENDULUM = ct.nlsys(
    lambda t, x, u, params: [x[1] / DEGREES, DEGREES * (WEIGHT * np.sin(x[0]) + u[0]) / INERTIA],
    states=["angle", "speed"],
    inputs="torque",
)
BOX, HORIZON = np.array([3, 1200]), 1.0


def series():
    model = from_nlsys(PENDULUM, XEQ, HOLDING, degree=3)
    return limit(pqr(model, np.diag([1, 1e-6]), 1e8, name="hold").absolute(), -9e-4, 9e-4)


@cache
def refined_pendulum():
    return refine(series(), HORIZON, box=BOX, plant=PENDULUM)


def test_the_closed_form_from_a_law_that_diverges():
    refined, x = refine(scalar_cubic(1), 10, box=3), np.array([0.5, 1.5, -2.2, 3])
    best = [scipy.integrate.quad(lambda s: 2 * s**3 + 2 * s * np.sqrt(1 + s**4), 0, abs(end))[0] for end in x]
    np.testing.assert_allclose(basin(refined, 20, x0=[x]).costs, best, rtol=5e-3)
    report = refined.report
    truth = [
        scipy.integrate.quad(lambda s: 2 * s**3 + 2 * s * np.sqrt(1 + s**4), 0, abs(x))[0] for x in report.starts[0]
    ]
    np.testing.assert_allclose(report.best_costs, truth, rtol=1e-3)
    assert report.converged.all() and report.mean_excess < 5e-3


def test_discrete_time_and_an_extra_cost_against_dynamic_programming():
    def step(x, u):
        return x + 0.2 * np.sin(2 * x) + 0.3 * u

    grid, inputs, value = np.linspace(-4, 4, 801), np.linspace(-1.5, 1.5, 601), np.zeros(801)
    for _ in range(60):
        ahead = scipy.interpolate.CubicSpline(grid, value)(np.clip(step(grid[:, None], inputs), -4, 4))
        value = (grid[:, None] ** 2 + inputs**2 + 2 * inputs**4 + ahead).min(axis=1)
    plant = ct.nlsys(lambda t, x, u, params: step(x, u), states=1, inputs=1, dt=0.1)
    ctrl = limit(pqr(plant, 1, 1, extra_cost=power_cost(4, inputs=[2])), -1.5, 1.5)
    refined = refine(ctrl, 4, radius=3, plant=plant)
    starts = [[-2.9, -1.7, 0.8, 2.2]]
    result = basin(refined, 6, x0=starts, plant=plant, baseline=guard(ctrl))
    best = np.interp(starts[0], grid, value)
    assert refined.dt == 0.1 and (result.baseline_costs / best).max() > 1.1
    np.testing.assert_allclose(result.costs, best, rtol=0.01)


def test_the_report_agrees_with_fresh_starts():
    refined = refined_pendulum()
    fresh = basin(refined, 2 * HORIZON, box=BOX, samples=100, seed=5, plant=PENDULUM, baseline="optimal")
    plain = basin(series(), 2 * HORIZON, x0=fresh.starts, plant=PENDULUM)
    assert fresh.converged.all() and refined.report.converged.all()
    assert np.mean(fresh.costs / fresh.baseline_costs) < 1.01 < np.mean(plain.lqr_costs / fresh.baseline_costs) - 0.02
    assert refined.report.mean_excess < 0.01
    again = basin(refined, 2 * HORIZON, x0=refined.report.starts, plant=PENDULUM)
    assert_close(again.costs / refined.report.best_costs - 1, refined.report.excess, 1e-3)


def test_the_report_prints_and_plots():
    report = refined_pendulum().report
    for words in "series of degree 3", "LQR", "30 of 30", "sampled", "may not be the true optimum":
        assert words in str(report) and words in report._repr_html_()
    assert len(report.plot().lines[0, 0][0].get_xdata()) == 30
    assert "OUT OF DATE" not in str(report) and "OUT OF DATE" in str(limit(refined_pendulum(), -5e-4, 9e-4).report)


def test_it_keeps_the_names_the_equilibrium_and_the_taylor_terms():
    refined, given = refined_pendulum(), series()
    assert type(refined) is RefinedController and "refined" in str(refined) and not hasattr(refined, "law")
    assert (refined.name, refined.input_labels, refined.output_labels) == ("hold", ["angle", "speed"], ["torque"])
    assert refined(XEQ).item() == HOLDING and np.array_equal(refined.limits, given.limits)
    for ray in BOX * [[1, 1], [1, -1], [0, 1]]:
        far, near = (abs(refined(XEQ + size * ray) - given(XEQ + size * ray)).item() for size in (4e-3, 2e-3))
        assert 0 < near <= far / 2**3.8


def test_it_is_within_its_limits_and_the_guarded_series_far_out():
    refined, points = refined_pendulum(), np.random.default_rng(0).standard_normal((2, 400)) * BOX[:, None]
    for size in 1, 3, 1e3, 1e100, 1e300:
        assert (np.abs(refined(size * points)) <= 9e-4).all()
    free, steady = limit(refined, -np.inf, np.inf), limit(guard(series(), max_gain=1), -np.inf, np.inf)
    for size in 1e3, 1e30:
        np.testing.assert_allclose(free(size * points), steady(size * points), rtol=1e-9)


def test_files_pickles_c_and_casadi(tmp_path):
    refined = refined_pendulum()
    points = XEQ[:, None] + np.random.default_rng(0).standard_normal((2, 60)) * BOX[:, None] * np.geomspace(1e-3, 9, 60)
    save(refined, tmp_path / "refined.pqr")
    for twin in load(tmp_path / "refined.pqr"), pickle.loads(pickle.dumps(refined)):
        assert type(twin) is RefinedController and np.array_equal(twin(points), refined(points))
        assert (str(twin), str(twin.report)) == (str(refined), str(refined.report))
    assert_close(run_in_c(refined, points, tmp_path)[0], refined(points), 1e-12)
    assert_close(np.transpose([refined(point) for point in points.T]), refined(points), 1e-12)
    assert_close(to_casadi(refined)(points).full(), refined(points), 1e-12)
    assert "#include" not in to_c(refined, "law")

    script = "import sys; sys.modules['casadi'] = None; from pqr_control import load; load(sys.argv[1])([1, 2])"
    subprocess.run([sys.executable, "-c", script, tmp_path / "refined.pqr"], check=True)


def test_it_works_with_the_other_calls():
    refined = refined_pendulum()
    test = basin(refined, HORIZON, x0=refined.report.starts, baseline=series())
    x0 = test.starts[:, (test.costs / test.baseline_costs).argmin()]
    table = compare_degrees(refined, HORIZON, x0, plant=PENDULUM)
    assert table.costs.argmin() == 2 and type(table.best) is RefinedController
    assert np.array_equal(refined.truncate(1)(x0), series().truncate(1)(x0))
    wired = ct.interconnect([PENDULUM, refined], inplist=["torque"], outlist=["angle"])
    assert ct.input_output_response(wired, np.linspace(0, HORIZON), 0, x0).outputs[-1] == pytest.approx(XEQ[0], 1e-2)
    assert_close(ct.linearize(refined, [], XEQ).D, -refined.K)
    with pytest.raises(ValueError, match=r"guard cannot be combined with refine\. A refined law"):
        guard(refined)


def test_the_seed_decides_and_the_executor_does_not(monkeypatch):
    monkeypatch.setattr(refine_module, "FULL_EFFORT", training.Effort(8, 8, 2, 30, 20, 1, 4))

    def commands(**options):
        return refine(scalar_cubic(1), 8, box=0.9, **options)([[0.3, 0.8]])

    with ThreadPoolExecutor(3) as executor:
        first = commands(seed=1, executor=executor)
    assert np.array_equal(first, commands(seed=1)) and not np.array_equal(first, commands(seed=2))


def test_starts_that_cannot_be_saved_are_listed():
    report = refine(limit(scalar_cubic(3), -8, 8), 10, box=3).report
    assert np.abs(report.starts).max() < 2 < np.abs(report.starts_without_path).min() + 0.05
    assert report.converged.all() and "No path to the equilibrium was found from" in str(report)


def test_bounds():
    """LQR runs the mass in at a speed of 1.3 from 4, and must now keep to 0.7."""
    ctrl, bounds = pqr([[0, 1], [0, 0]], [0, 1], 1, 1, degree=1), ([None, -0.7], [None, 0.7])
    refined = refine(ctrl, 15, box=[4, 0.5], bounds=bounds)
    result = basin(refined, 20, box=[4, 0.5], samples=200, seed=3, bounds=bounds)
    assert result.converged.mean() > 0.98 and result.lqr_converged.mean() < 0.6
    assert refined.report.mean_excess < 0.03


def test_a_sampled_design_with_integrators_and_some_signals_left_out(monkeypatch):
    # Anti-windup is on, and makes each path several times as costly to find.
    monkeypatch.setattr(refine_module, "FULL_EFFORT", training.Effort(12, 24, 4, 150, 100, 2, 20))

    def update(t, x, u, params):
        return [x[1], np.sin(1.5 * x[0]) + u[1] - u[0], x[1]]

    plant = ct.nlsys(update, states=3, inputs=2)
    options = {"control_indices": [1], "state_indices": [0, 1], "sample_time": 0.4, "integral_action": [0.3, 0]}
    ctrl = limit(pqr(plant, 1, 8, degree=1, **options), -2.5, 2.5)
    starts = np.random.default_rng(0).uniform(-1, 1, (3, 20)) * [[2.5], [1], [9]]
    refined = refine(ctrl, 20, x0=starts, plant=plant)
    result = basin(refined, 40, x0=starts, plant=plant)
    assert (refined.dt, refined.nstates) == (0.4, 1) and result.converged.all()
    assert np.mean(result.costs / result.lqr_costs) < 0.97 and refined.report.mean_excess < 0.02
    assert refined([1, 1, 0, 0]) == refined([1, 1, 500, 0])


def test_a_plant_that_cannot_be_traced():
    plant = ct.nlsys(lambda t, x, u, params: np.frombuffer(x.tobytes()) ** 3 + u, states=1, inputs=1)
    with pytest.warns(UserWarning, match="could not be traced") as caught:
        refined = refine(scalar_cubic(1), 10, box=1.5, plant=plant)
    assert len(caught) == 1 and refined.report.converged.all() and refined.report.mean_excess < 0.02


def test_a_fit_that_does_worse_is_not_returned(monkeypatch):
    monkeypatch.setattr(training.Training, "run", lambda self: self._data.uncorrected)
    given, x = scalar_cubic(5), [[0.3, 1.1]]  # This series beats its own guard.
    kept = refine(given, 10, box=1.2)
    assert np.array_equal(kept(x), given(x)) and "that law was kept" in str(kept.report)
    costs = [closed_loop_response(given, 20, start).cost for start in kept.report.starts[0, :2]]
    assert_close(kept.report.best_costs[:2] * (1 + kept.report.excess[:2]), costs, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of box, radius and x0"),
        ({"box": 1, "radius": 1}, "exactly one of box, radius and x0"),
        ({"box": [1, 1]}, "box has shape"),
        ({"x0": [[0, 0]]}, "must reach away from the operating point"),
        ({"box": 1e4, "bounds": (-1, 1)}, "outside bounds"),
        ({"box": 1, "seed": -1}, "seed must be"),
        ({"box": 1, "executor": 4}, "executor must be"),
        ({"box": 1, "timepts": 1e-3}, "no path to the equilibrium was found.*timepts"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        refine(scalar_cubic(1), **({"timepts": 10} | options))


def test_absurd_sizes_are_refused_with_advice():
    with pytest.raises(ValueError, match=r"at most 40 states.*compare_degrees"):
        refine(pqr(models.allen_cahn(64).system, 1, 1, degree=1), 10, box=1)
    with pytest.raises(ValueError, match="timepts spans more than 5000 steps"):
        refine(pqr(PolynomialSystem(1, 1e-4, dt=1e-4), 1, 1), 10, box=1)
