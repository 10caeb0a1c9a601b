"""Refined trackers, against paths that are solved for each set-point's own design; and a swing-up from either side."""

from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

from pqr_control import basin, closed_loop_response, from_nlsys, limit, load, pqr, refine, save, to_c, track

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("little_effort")]

# A pendulum of 2 g on 3 cm, at an angle from upright, with its speed in degrees a second and a motor of 0.9 mN·m.
DEGREES, INERTIA, WEIGHT, MOTOR = 180 / np.pi, 1.8e-6, 5.9e-4, 9e-4
PENDULUM = ct.nlsys(
    lambda t, x, u, params: [x[1] / DEGREES, DEGREES * (WEIGHT * np.sin(x[0]) + u[0]) / INERTIA],
    states=["angle", "speed"],
    inputs="torque",
)
BOX, HORIZON, RANGE = [1.5, 900], 1.0, (-0.3, 1.7)


def design(angle, motor=MOTOR, **options):
    model = from_nlsys(PENDULUM, [angle, 0], -WEIGHT * np.sin(angle), degree=3)
    return limit(pqr(model, np.diag([1, 1e-6]), 2e6, **options).absolute(), -motor, motor)


@cache
def refined_tracker():
    return refine(track(design(0.5), ["angle"]), HORIZON, box=BOX, setpoints=RANGE)


@pytest.mark.parametrize("r", [RANGE[0], np.mean(RANGE), RANGE[1]])
def test_it_is_near_the_optimum_all_over_its_range(r):
    starts = [[r], [0]] + np.random.default_rng(1).uniform(-1, 1, (2, 20)) * np.array(BOX)[:, None]
    best = basin(design(r), 2 * HORIZON, x0=starts, baseline="optimal").baseline_costs
    runs = basin(refined_tracker(), 2 * HORIZON, x0=starts, r=r)
    assert runs.converged.all() and -1e-3 < np.mean(runs.costs / best) - 1 < 0.005
    assert_close(basin(refined_tracker().at(r), 2 * HORIZON, x0=starts).costs, runs.costs, 1e-5)
    assert refined_tracker()([r, 0, r]) == pytest.approx(-WEIGHT * np.sin(r), rel=1e-9)


def test_the_series_is_further_off():
    report = refined_tracker().report
    series = basin(track(design(0.5), ["angle"]).at(1.7), 2, box=BOX, samples=40, baseline=refined_tracker().at(1.7))
    assert report.mean_excess < 0.003 and np.mean(series.costs / series.baseline_costs) > 1.01


def test_its_file_and_its_c_are_the_same_law(tmp_path):
    tracker = refined_tracker()
    points = np.random.default_rng(0).uniform([-1, -900, RANGE[0]], [2, 900, RANGE[1]], (30, 3)).T
    save(tracker, tmp_path / "tracker.pqr")
    assert np.array_equal(load(tmp_path / "tracker.pqr")(points), tracker(points))
    assert_close(Compiled(to_c(tracker, "law"), tmp_path).run("law", points, 1), tracker(points), 1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: refine(track(design(0.1, 4e-4), [0]), 1, box=BOX, setpoints=(0, 1.5)), "cannot hold.*beyond"),
        (lambda: refine(track(design(0.5), [0]), 1, box=BOX), "needs the range of its set-points"),
        (lambda: refine(design(0.5), 1, box=BOX, setpoints=RANGE), r"refine\(track\(ctrl"),
        (lambda: refine(track(design(0.5), [0]), 1, box=BOX, setpoints=(1, 0)), "is above"),
        (
            lambda: refine(track(design(0.5), [0]), 1, box=BOX, setpoints=RANGE, bounds=(None, [1.5, None])),
            "cannot be held within bounds",
        ),
        (lambda: track(refined_tracker().at(0.5), [0]), r"refine\(track\("),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_swing_up_works_from_both_sides_and_on_any_turn():
    """The motor cannot lift the pendulum directly."""
    refined = refine(design(0, 0.7 * WEIGHT, angles=["angle"]), 2, box=[np.pi, 600])
    costs = {}
    for angle in np.pi, 3.0, -3.0, 2.5, -2.5, 2.5 + 4 * np.pi:
        run = closed_loop_response(refined, 4, [angle, 0])
        assert run.outcome == "converged"
        costs[angle] = run.cost
    assert costs[2.5 + 4 * np.pi] == pytest.approx(costs[2.5], rel=1e-6)
    assert costs[-2.5] == pytest.approx(costs[2.5], rel=0.1)
