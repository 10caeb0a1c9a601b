"""Best paths at kinks, over long times and when the solver fails, against optima that are found by other means."""

import control as ct
import numpy as np
import pytest
import scipy.integrate
from helpers import scalar_cubic

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    guard,
    limit,
    load,
    optimal_response,
    pqr,
    refine,
    save,
)
from pqr_control._optimal import solver, training
from pqr_control._synthesis import refine as refine_module

INTEGRATOR = pqr(0, 1, 1, 1, degree=1)


def plant_of(update, states=1, dt=0):
    return ct.nlsys(lambda t, x, u, params: update(x, u[0]), states=states, inputs=1, dt=dt)


@pytest.fixture
def little_effort(monkeypatch):
    monkeypatch.setattr(refine_module, "FULL_EFFORT", training.Effort(8, 8, 2, 40, 30, 1, 8))


@pytest.fixture
def failing_solver(monkeypatch):
    monkeypatch.setattr(solver.TrajectorySolver, "solve", lambda *args, **options: None)


SATURATIONS = {
    "clip": lambda u, most: np.clip(u, -most, most),
    "min and max": lambda u, most: max(-most, min(u, most)),
    "abs": lambda u, most: (abs(u + most) - abs(u - most)) / 2,
    "if": lambda u, most: u if abs(u) < most else most * np.sign(u),
    "table": lambda u, most: np.interp(u / most, [-50, -1, 1, 50], [-most, -most, most, most]),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "unit"), list(zip(SATURATIONS, [1, 1e-6, 1e6, 1e-3, 1e3])))
def test_a_path_along_a_saturation_in_the_plant(name, unit):
    """x' = sat(u) runs at its limit from 3 down to 1, and then as LQR. A larger u only costs more."""
    plant = plant_of(lambda x, u: SATURATIONS[name](u, unit) / unit)
    best = optimal_response(pqr(0, 1 / unit, 1, unit**-2, degree=1), 15, 3, plant=plant)
    assert best.success and best.outcome == "converged"
    assert best.cost == pytest.approx(26 / 3 + 2 + 1, rel=3e-4)


@pytest.mark.slow
def test_a_dead_zone_against_dynamic_programming():
    """No small change of an input of zero has any effect, so only a jump leaves the dead zone."""

    def step(x, u):
        return 0.95 * x + 0.5 * (u - np.clip(u, -0.8, 0.8))

    grid, inputs, value = np.linspace(-3, 3, 1201), np.linspace(-3, 3, 601), np.zeros(1201)
    for _ in range(100):
        value = (grid[:, None] ** 2 + inputs**2 + np.interp(step(grid[:, None], inputs), grid, value)).min(axis=1)
    ctrl = pqr(PolynomialSystem(0.95, 0.5, dt=1), 1, 1, degree=1)
    best = optimal_response(ctrl, 100, 0.9, plant=plant_of(step, dt=1))
    assert best.success and best.cost == pytest.approx(np.interp(0.9, grid, value), rel=2e-3)


def test_contact_against_the_closed_form():
    """For x' = f(x) + u, the slope of the cost to go is 2(f + √(f² + x²))."""

    def spring(x):
        return -4 * max(x - 0.3, 0) ** 1.5

    optimum = scipy.integrate.quad(lambda x: 2 * (spring(x) + np.hypot(spring(x), x)), 0, 2, points=[0.3])[0]
    best = optimal_response(INTEGRATOR, 12, 2, plant=plant_of(lambda x, u: spring(x[0]) + u))
    assert best.success and best.cost == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the solver found no optimum")
def test_a_kink_cannot_be_cheated_just_beyond_the_edge_of_the_basin():
    plant = plant_of(lambda x, u: x + np.clip(u, -1, 1))
    within, beyond = (optimal_response(pqr(1, 1, 1, 1, degree=1), 14, x0, plant=plant) for x0 in (0.99, 1.002))
    # The input is at its limit down to where LQR's is, and costs 1 + x² for each unit of time until then.
    gain = 1 + np.sqrt(2)
    optimum = scipy.integrate.quad(lambda x: (1 + x**2) / (1 - x), 1 / gain, 0.99)[0] + 1 / gain
    assert within.success and within.cost == pytest.approx(optimum, rel=1e-3) and beyond.outcome != "converged"


@pytest.mark.slow
def test_more_time_never_gives_a_worse_swing_up():
    """The torque is a quarter of what would lift the pendulum, so it must swing several times."""
    plant = plant_of(lambda x, u: [x[1], 4 * np.sin(x[0]) - 0.05 * x[1] + u], 2)
    ctrl = limit(pqr(plant, np.diag([4, 1]), 1, degree=1), -1, 1)
    short, long = (optimal_response(ctrl, time, [2.9, 0]) for time in (14, 400))
    assert short.outcome == long.outcome == "converged" and short.success and long.success
    assert long.cost <= 1.001 * short.cost


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_very_long_time(dt):
    ctrl = pqr(PolynomialSystem(1.1, 0.3, dt=dt), 1, 1, degree=1)
    best = optimal_response(ctrl, 3000 if dt else 1e7, 2)
    assert best.success and best.cost == pytest.approx(4 * ctrl.S.item(), rel=2e-5)
    assert abs(best.states[0, -1]) < 1e-9


@pytest.mark.slow
def test_a_short_pulse_in_the_plant_is_on_the_path():
    """A kick of 1 at t = 10, which is known beforehand, is best split evenly: from −1/2 to 1/2, at 1/4 each."""
    plant = ct.nlsys(lambda t, x, u, params: u + (1000 if 10 <= t < 10.001 else 0), states=1, inputs=1)
    best = optimal_response(INTEGRATOR, 25, 1, plant=plant)
    assert best.success and best.cost == pytest.approx(1.5, rel=1e-3)


def test_an_options_file_for_ipopt_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    best = optimal_response(limit(INTEGRATOR, -1, 1), 20, 3)
    assert best.success and best.cost == pytest.approx(35 / 3, rel=2e-5)


@pytest.mark.usefixtures("failing_solver")
def test_a_failed_solve_gives_the_best_run_and_says_so():
    ctrl = scalar_cubic(5)
    costs = [closed_loop_response(law, 10, 0.9).cost for law in (ctrl, guard(ctrl), ctrl.truncate(1))]
    with pytest.warns(UserWarning, match="found no optimum from 1 of 1"):
        best = optimal_response(ctrl, 10, 0.9)
    assert best.cost == pytest.approx(min(costs)) and best.outcome == "converged"
    assert not best.success and "no optimum" in best.message and "best path" not in str(best)
    with pytest.warns(UserWarning, match="found no optimum from 2 of 2"):
        result = basin(ctrl, 10, x0=[[0.9, -0.5]], baseline="optimal")
    assert result.baseline_converged.all() and (result.baseline_costs <= (1 + 1e-6) * result.costs).all()


@pytest.mark.usefixtures("failing_solver")
def test_a_start_with_no_path_is_not_called_hopeless():
    best = optimal_response(scalar_cubic(1), 10, 3)
    assert (best.cost, best.success) == (np.inf, False) and "does not prove" in best.message


@pytest.mark.slow
@pytest.mark.usefixtures("failing_solver", "little_effort")
def test_a_report_gives_no_excess_over_what_is_no_optimum(tmp_path):
    save(refine(scalar_cubic(1), 10, box=0.8), tmp_path / "law.pqr")
    report = load(tmp_path / "law.pqr").report
    assert report.converged.all() and not report.solved.any() and np.isnan(report.mean_excess)
    assert "8 of 8" in str(report) and "NO OPTIMUM from 8" in str(report) and "%" not in str(report)
    report.plot()


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_a_report_on_a_plant_that_saturates():
    report = refine(INTEGRATOR, 12, box=4, plant=plant_of(lambda x, u: np.clip(u, -1, 1))).report
    x = np.abs(report.starts[0])
    assert report.solved.all() and report.converged.all()
    np.testing.assert_allclose(report.best_costs, np.where(x > 1, (x**3 - 1) / 3 + x, x**2), rtol=3e-3)


def with_antiwindup(**options):
    return limit(pqr(-0.5, 1, 1, 1, integral_action=1, degree=1, **options), -0.4, 0.4, antiwindup=True)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sample_time": 0.5}])
def test_a_best_path_has_the_anti_windup_of_its_loop(options):
    """The integrator stops at the limit, which makes even LQR cheaper than any path on which it does not."""
    ctrl = with_antiwindup(**options)
    best, run = optimal_response(ctrl, 25, 3), closed_loop_response(ctrl, 25, 3)
    wound_up = optimal_response(limit(ctrl, -0.4, 0.4, antiwindup=False), 25, 3)
    assert best.success and best.cost <= run.cost < 0.5 * wound_up.cost


@pytest.mark.slow
def test_a_refined_law_keeps_its_anti_windup(monkeypatch):
    monkeypatch.setattr(refine_module, "FULL_EFFORT", training.Effort(4, 4, 2, 40, 30, 1, 4))
    refined = refine(with_antiwindup(), 20, box=3)
    report, again = refined.report, basin(refined, 40, x0=refined.report.starts)
    assert report.solved.all() and (report.excess >= 0).all()
    np.testing.assert_allclose(again.costs, report.best_costs * (1 + report.excess), rtol=1e-4)
    assert np.abs(closed_loop_response(refined, 1, 3).states[1]).max() < 1e-9
