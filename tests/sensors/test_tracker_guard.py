"""A tracker's guard raises the gain as the guard of a design does, at every set-point."""

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

from pqr_control import closed_loop_response, from_nlsys, guard, load, pqr, save, to_c, track


def softening(units=(1, 1)):
    """A spring that pushes outwards, ever harder."""

    def update(t, x, u, params):
        position, speed = x / np.array(units)
        return np.array([speed, u[0] + position**3 + 0.5 * speed**3]) * units

    return ct.nlsys(update, states=2, inputs=1)


def design(position=0.0, units=(1, 1), **options):
    model = from_nlsys(softening(units), [position * units[0], 0], -(position**3), degree=3)
    return guard(pqr(model, np.diag(np.array(units) ** -2.0), 1, degree=5), **options).absolute()


POINTS = np.random.default_rng(0).uniform(-2, 2, (2, 40))


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e4)])
def test_at_its_own_set_point_it_is_the_guard_of_the_design(units):
    ctrl, x = design(0.2, units), POINTS * np.array(units)[:, None]
    tracker, r = track(ctrl, [0]), 0.2 * units[0]
    assert np.abs(ctrl(x) - guard(ctrl, max_gain=1)(x)).max() > 5
    assert_close(tracker(np.insert(x, 2, r, axis=0)), ctrl(x), 1e-8)
    assert_close(tracker.at(r)(x), ctrl(x), 1e-8)


@pytest.mark.parametrize("r", [-0.3, 0.4])
def test_elsewhere_it_saves_a_start_that_needs_the_extra_gain(r):
    plant, start = softening(), [r + np.sign(r) * 1.3, np.sign(r)]
    ours, weak = (track(design(**options), [0]).at(r) for options in ({}, {"max_gain": 1}))
    runs = [closed_loop_response(ctrl, 15, start, plant=plant) for ctrl in (ours, design(r), weak)]
    assert [run.outcome for run in runs] == ["converged", "converged", "diverged"]
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=0.2)


@pytest.mark.parametrize("sample_time", [0.001, 0.07])
def test_one_set_point_is_the_same_feedback_in_a_file_and_in_c(sample_time, tmp_path):
    tracker, with_r = track(design(), [0]), np.insert(POINTS, 2, 0.5, axis=0)
    save(tracker.at(0.5), tmp_path / "fixed.pqr")
    fixed = load(tmp_path / "fixed.pqr")
    assert_close(fixed(POINTS), tracker(with_r), 1e-9)
    assert "guarded," in str(fixed)

    moving_c, fixed_c = (
        Compiled(to_c(ctrl, name, sample_time=sample_time), tmp_path, name).run(name, points, 1)
        for ctrl, name, points in [(tracker, "moving", with_r), (fixed, "fixed", POINTS)]
    )
    assert_close(moving_c, fixed_c, 1e-9)
    assert np.allclose(moving_c, tracker(with_r)) == (sample_time == 0.001)


def test_under_a_hold_the_extra_gain_falls_as_the_gain_rises(tmp_path):
    """With a sample of delay, ẋ = u is stable while the gain is below 1/h. The guard keeps to half of that."""
    tracker, h = track(guard(pqr(0, 1, 1, 1, nonlinear={3: [[1]]}, degree=5)), [0]), 0.05
    code = Compiled(to_c(tracker, "law", sample_time=h), tmp_path)
    for r in 0, 0.6:
        gain = -code.run("law", np.array([[1e3], [r]]), 1)[0, 0] / 1e3
        assert 0.4 / h < gain <= 0.5 / h
