"""Exported trackers on an arm under gravity: how they start, and what they do with a set-point that they refuse."""

import ctypes
from functools import cache

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close

import pqr_control as pc

# It hangs at 0, with its speed in degrees a second. Its motor cannot hold it between the angles in GAP.
INERTIA, WEIGHT, MOST, STEP, DEGREE = 0.8, 16.0, 12.0, 0.005, np.pi / 180
GAP = np.arcsin(MOST / WEIGHT), np.pi - np.arcsin(MOST / WEIGHT)
RAISED, LEVEL = 2.5, 1.5
PRECISIONS = {"double": 1e-9, "single": 1e-4}
KINDS = ["plain", "integrators", "rate", "integrators, rate"]


def arm(t, x, u, params=None):
    return np.array([x[1] * DEGREE, (u[0] - WEIGHT * np.sin(x[0]) - 0.5 * x[1] * DEGREE) / INERTIA / DEGREE])


@cache
def tracker(kind, exosystem=None):
    plant, weights = ct.nlsys(arm, states=["angle", "speed"], inputs="torque"), [4000, 0.03]
    options = {"integral_action": [[1, 0]]} if "integrators" in kind else {}
    ctrl = pc.pqr(plant, np.diag(weights + [20_000] * len(options)), 1, degree=1, **options)
    ctrl = pc.limit(ctrl, -MOST, MOST, rate=2000 if "rate" in kind else None)
    if "observer" in kind:
        ctrl = pc.output_feedback(ctrl, ["angle"], np.diag([1e-3, 1e3]), 1e-5)
    return pc.track(ctrl, ["angle"], exosystem=exosystem)


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    @cache
    def built(kind, precision, exosystem=None, sample_time=STEP):
        source = pc.to_c(tracker(kind, exosystem), "law", sample_time=sample_time, precision=precision)
        return Compiled(source, tmp_path_factory.mktemp("c"))

    return built


def readings(kind, x, r):
    return np.append(x[: 1 if "observer" in kind else 2], r)


def started(compiled, y):
    return compiled.call("law_init", compiled.zero_state() + np.nan, y)[0]


def run(compiled, kind, angle, set_points, state=None):
    """The angles and the torques, from rest at `angle`. The plant takes steps of the midpoint rule."""
    x, log = np.array([angle, 0.0]), []
    state = started(compiled, readings(kind, x, set_points[0])) if state is None else state
    for r in set_points:
        state, _, u = compiled.call("law_step", state, readings(kind, x, r), [np.nan])
        log.append([x[0], u[0]])
        x = x + STEP * arm(0, x + STEP / 2 * arm(0, x, u), u)
    assert np.isfinite(state).all()
    return np.transpose(log)


def each_build(test):
    cases = [
        pytest.param(kind, precision, marks=[pytest.mark.slow] * (kind not in (KINDS[0], KINDS[-1])))
        for kind in KINDS
        for precision in PRECISIONS
    ]
    return pytest.mark.parametrize(("kind", "precision"), cases)(test)


@each_build
def test_it_starts_at_its_set_point_with_no_bump(kind, precision, build):
    torques = run(build(kind, precision), kind, RAISED, [RAISED] * 100)[1]
    assert_close(torques, np.full(100, WEIGHT * np.sin(RAISED)), 10 * PRECISIONS[precision])


@np.errstate(over="ignore")
@each_build
def test_init_writes_every_entry_and_only_finite_ones(kind, precision, build):
    compiled, bad = build(kind, precision), [np.nan, np.inf, -1e308, 3e38, 1e20, 0.3]
    for angle in bad:
        for r in bad:
            y = readings(kind, [angle, 0], r)
            state = started(compiled, y)
            assert np.isfinite(state).all() and np.array_equal(state, compiled.call("law_init", state * 0 + 7, y)[0])
    # After a first reading that is lost, it still gets there.
    state = started(compiled, readings(kind, [np.nan, np.nan], 0.3))
    assert run(compiled, kind, 0.1, [0.3] * 900, state)[0, -1] == pytest.approx(0.3, abs=1e-3)


@each_build
def test_the_step_keeps_the_last_set_point_that_it_followed(kind, precision, build):
    compiled, refused = build(kind, precision), [LEVEL, np.nan, 2.2, np.inf, -LEVEL, LEVEL, LEVEL, 1e30]
    wanted = [RAISED] * 10 + [2.7] * 30 + [2.7] * 160 + [2.6] * 700
    given = wanted[:40] + refused * 20 + wanted[200:]
    actual = run(compiled, kind, RAISED, given)
    assert np.array_equal(actual, run(compiled, kind, RAISED, wanted))
    assert actual[0, -1] == pytest.approx(2.6, abs=1e-3)


@each_build
def test_zeros_are_a_memory_of_the_operating_point(kind, precision, build):
    compiled = build(kind, precision)
    runs = [run(compiled, kind, 0.2, [r] * 50, compiled.zero_state()) for r in (0, LEVEL, np.nan)]
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])


@each_build
def test_a_first_set_point_that_is_refused_gives_the_nearest(kind, precision, build):
    for start, r, nearest in (2.38, 2.2, 1.02 * GAP[1]), (0.7, 1.2, 0.98 * GAP[0]), (0.3, np.nan, 0):
        assert run(build(kind, precision), kind, start, [r] * 900)[0, -1] == pytest.approx(nearest, abs=4e-3)


@pytest.mark.parametrize("form", [*PRECISIONS, "casadi"])
def test_a_law_with_no_states_takes_the_nearest(form, build):
    function = pc.to_casadi(tracker("plain")) if form == "casadi" else None

    def command(x):
        return float(function(x)) if function else build("plain", form).call("law", x, [0])[1][0]

    gain = tracker("plain").K[0, 0]
    below, above = 0.98 * GAP[0], 1.02 * GAP[1]
    for r, aim in (0.5, 0.5), (0.85, below), (1.55, below), (1.59, above), (-2.29, -above), (np.nan, 0), (np.inf, 0):
        # At the angle that it aims at, it gives the torque that holds the arm there.
        assert command([aim, 0, r]) == pytest.approx(WEIGHT * np.sin(aim), abs=2e-3 * abs(aim) * gain + 1e-12)
    with pytest.raises(ValueError, match="beyond the limits"):
        tracker("plain")([0, 0, LEVEL])


@pytest.mark.parametrize("precision", PRECISIONS)
def test_integrators_that_the_caller_keeps_go_to_the_nearest(precision, build):
    rate = build("integrators", precision, sample_time=None).call("law_update", [0.86, 0, 1.2, 0], [0])[1]
    assert rate == pytest.approx(0.86 - 0.98 * GAP[0], abs=1e-3)


@np.errstate(over="ignore")
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_nearest_is_found_from_any_distance(unit, precision, tmp_path):
    """Under ẋ = u − x/unit and |u| ≤ 2, the farthest set-point is 2·unit."""
    ctrl = pc.track(pc.limit(pc.pqr(-1 / unit, 1, unit**-2, 1, degree=1), -2, 2), [0])
    compiled = Compiled(pc.to_c(ctrl, "law", precision=precision), tmp_path)
    for r in *(unit * np.array([2.001, 3, 1e3, 1e12])), 3e38, *[1e308] * (precision == "double"):
        for sign in 1, -1:
            assert compiled.call("law", [sign * 1.96 * unit, sign * r], [0])[1] == pytest.approx(sign * 1.96, rel=2e-3)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_ramp_stops_at_the_last_set_point_that_was_followed(precision, build):
    times = STEP * np.arange(1200)
    ramp = np.c_[0.2 * times, 0.2 + 0 * times]
    angles = run(build("plain", precision, ((0, 1), (0, 0))), "plain", 0, ramp)[0]
    assert angles[600] == pytest.approx(0.6, abs=1e-3)
    assert angles[-1] == pytest.approx(ramp[ramp[:, 0] < GAP[0], 0].max(), abs=3e-4)


def test_a_sinusoid_rests_at_its_last_good_mean(build):
    times = STEP * np.arange(800)
    r = np.c_[0.3 + 0.05 * np.sin(3 * times), 0.15 * np.cos(3 * times), 0.3 + 0 * times]
    r[400:600] += [1.2, 0, 1.2]
    r[600:, 1] = np.nan
    angles = run(build("plain", "double", ((0, 1, 0), (-9, 0, 9), (0, 0, 0))), "plain", 0.3, r)[0]
    assert angles[399] == pytest.approx(r[399, 0], abs=1e-3) and angles[-1] == pytest.approx(0.3, abs=1e-5)


def test_a_set_point_is_solved_only_when_it_changes(tmp_path):
    """The law itself calls no cosine, and the Jacobian in Newton's method does."""
    counter = "#include <math.h>\nint cosines;\nstatic double counted(double x) { ++cosines; return cos(x); }\n"
    source = pc.to_c(tracker("plain"), "law", sample_time=STEP).replace("cos(", "counted(")
    compiled = Compiled(counter + source, tmp_path)
    state, count, counts = compiled.zero_state(), ctypes.c_int.in_dll(compiled.library, "cosines"), []
    for r in 0.3, 0.3, np.nan, 0.3, LEVEL, LEVEL, 0.3:
        count.value = 0
        state = compiled.call("law_step", state, [0, 0, r], [0])[0]
        counts.append(count.value > 0)
    assert counts == [True, False, False, False, True, False, True]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("integral_action", [None, [[1]]])
def test_init_of_a_regulator(integral_action, precision, tmp_path):
    ctrl = pc.pqr(0, 1, 1, 1, integral_action=integral_action)
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=0.1, precision=precision), tmp_path)
    size = len(compiled.zero_state())
    assert compiled.call("law_init", np.full(size + 1, 7), [0.4])[0].tolist() == [0] * size + [7]
