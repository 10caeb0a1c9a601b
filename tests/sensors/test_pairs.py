"""Observers, set-points and anti-windup, with every feature of the grid and every pair of them."""

import numpy as np
import pytest
from compiled import Compiled
from grid import HOLD, HORIZON, Case, covering_cases
from helpers import assert_close

from pqr_control import basin, closed_loop_response, limit, load, output_feedback, save, to_c, track

CASES = [Case(features) for features in covering_cases()]


def unwound(ctrl):
    return ctrl if ctrl.limits is None else limit(ctrl, *ctrl.limits, antiwindup=True)


def reloaded(ctrl, folder):
    save(ctrl, folder / "ctrl.pqr")
    return load(folder / "ctrl.pqr")


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_behind_an_observer(case, tmp_path):
    ctrl = reloaded(unwound(output_feedback(case.controller(), [0, 1], 1, 0.1)), tmp_path)
    assert basin(ctrl, HORIZON, radius=0.002, samples=3, **case.options).converged.all()

    h = case.problem.dt or HOLD
    options = {} if case.problem.dt else {"sample_time": h}
    response = closed_loop_response(ctrl, h * np.arange(4), [0.01, -0.005, 0.005], **options)
    compiled, state = Compiled(to_c(ctrl, "law", sample_time=h), tmp_path), np.zeros(ctrl.nstates)
    for x, expected in zip(np.array(response.outputs).T[:3], np.array(response.inputs).T):
        state, _, u = compiled.call("law_step", state, x[:2] + case.xeq[:2], [0, 0])
        np.testing.assert_allclose(u - case.ueq, expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_following_set_points(case, tmp_path):
    if "reduced" in case:
        with pytest.raises(ValueError, match="reduce="):
            track(case.controller(), [0])
        case = Case(case.features - {"reduced"})
    tracker, r = reloaded(unwound(track(case.controller(), [0])), tmp_path), case.xeq[0] + 0.002
    ctrl = tracker.at(r)
    assert ctrl.xeq[0] == pytest.approx(r, abs=1e-12)
    assert_close(case.plant.dynamics(0, ctrl.xeq, ctrl.ueq) + 1, case.problem.dt * ctrl.xeq + 1, 1e-12)
    assert basin(ctrl, HORIZON, radius=0.002, samples=3, **case.options).converged.all()

    points = case.points(0.02)
    in_c = Compiled(to_c(tracker, "law"), tmp_path).run("law", np.insert(points, 3, r, axis=0), 2)
    assert_close(in_c - case.ueq[:, None], ctrl(points) - case.ueq[:, None], 1e-7)
