"""The analyses on a tracker, against runs that are written out here. The plant is an arm, in degrees and N·mm."""

from bisect import bisect
from functools import cache
from itertools import pairwise

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pqr_control as pc

WEIGHT, INERTIA, HOME = 2400.0, 1.5, 40.0
Q, R = np.diag([1, 0.01, 5]), 1e-4
TIMES = np.linspace(0, 6, 61)


def holding(angle):
    return WEIGHT * np.sin(np.radians(angle))


def arm(t, x, u, params=None):
    return np.array([x[1], (u[0] - holding(x[0]) - 2 * x[1]) / INERTIA])


@cache
def tracker(has_observer=False, dt=0):
    plant = ct.nlsys(lambda t, x, u, p: x + dt * arm(t, x, u) if dt else arm(t, x, u), states=2, inputs=1, dt=dt)
    model = pc.from_nlsys(plant, [HOME, 0], holding(HOME), degree=3)
    ctrl = pc.pqr(model, Q * [1, 1, dt**2 or 1], R, degree=3, integral_action=[[1, 0]])
    ctrl = pc.limit(ctrl.absolute(), -2300, 2300)
    return pc.track(pc.output_feedback(ctrl, [0], np.diag([1, 1e3]), 0.01) if has_observer else ctrl, [0])


def written_out(ctrl, r, start, breaks):
    """The last state, and the cost of the errors from the equilibrium of r(t)."""

    def rate(t, point, inside):
        x, z, now = point[:2], point[2:-1], r(np.clip(t, *inside))
        inputs = np.append(x[: ctrl.ninputs - 1], now)
        u, errors = ctrl.output(t, z, inputs), np.array([x[0] - now, x[1], z[0]])
        return [*arm(t, x, u), *ctrl.dynamics(t, z, inputs), errors @ Q @ errors + R * (u[0] - holding(now)) ** 2]

    point = np.concatenate([start, np.zeros(ctrl.nstates + 1)])
    for begin, end in pairwise(breaks):
        inside = begin + 1e-9, end - 1e-9
        point = solve_ivp(rate, [begin, end], point, args=(inside,), rtol=1e-8, atol=1e-9).y[:, -1]
    return point[:-1], point[-1]


@pytest.mark.parametrize("has_observer", [False, True])
def test_a_step_in_each_form(has_observer):
    """An observer's estimate starts where the tracker's does, at the design's operating point."""
    ctrl = tracker(has_observer)
    end, cost = written_out(ctrl, lambda t: 60, [HOME, 0], [0, 6])
    for r in 60, lambda t: 60, np.full(len(TIMES), 60):
        run = pc.closed_loop_response(ctrl, TIMES, [HOME, 0], r=r)
        assert run.outcome == "converged" and run.cost == pytest.approx(cost, rel=1e-5)
        assert_allclose(run.states[:, -1], end, atol=1e-4)


@pytest.mark.parametrize("has_observer", [False, True])
def test_a_short_pulse_is_felt_from_the_equilibrium(has_observer):
    def pulse(t):
        return 45 if 2.001 < t < 2.011 else HOME

    ctrl = tracker(has_observer)
    _, cost = written_out(ctrl, pulse, [HOME, 0], [0, 2.001, 2.011, 9])
    run = pc.closed_loop_response(ctrl, [0, 9], [HOME, 0], r=pulse)
    assert run.outcome == "converged" and run.cost == pytest.approx(cost, rel=1e-4)
    assert pc.basin(ctrl, 9, x0=np.c_[[HOME, 0], [41, 0]], r=pulse).costs[0] == pytest.approx(cost, rel=1e-3)


def test_a_ramp_in_a_table_at_each_degree():
    ramp = np.interp(TIMES, [0, 1, 2], [HOME, HOME, 10])
    table = pc.compare_degrees(tracker(), TIMES, [HOME, 0], r=ramp, degrees=[1, 3])
    for degree, found in zip([1, 3], table.costs):
        _, cost = written_out(tracker().truncate(degree), lambda t: np.interp(t, TIMES, ramp), [HOME, 0], [0, 1, 2, 6])
        assert found == pytest.approx(cost, rel=1e-5)
    assert isinstance(table.best, pc.TrackingController)
    assert np.isnan(table.values).all() and "nan" not in str(table)


@pytest.mark.parametrize("r", [60, lambda t: 60 if t < 1 else 25])
@pytest.mark.parametrize(("dt", "options"), [(0, {}), (0, {"sample_time": 0.02}), (0.02, {})])
def test_the_estimate_is_in_the_plants_coordinates(r, dt, options):
    run = pc.closed_loop_response(tracker(True, dt), TIMES[:21], [HOME, 0], r=r, **options)
    assert_allclose(run.estimates[:, 0], [HOME, 0], atol=1e-9)
    assert_allclose(run.estimates[0], run.states[0], atol=0.05)


@pytest.mark.parametrize("first", [HOME, 55])
@pytest.mark.parametrize(("dt", "options"), [(0, {"sample_time": 0.02}), (0.02, {})])
def test_a_delayed_loop_knows_nothing_of_a_later_set_point(first, dt, options):
    times = 0.02 * np.arange(26)
    run = pc.closed_loop_response(
        tracker(False, dt), times, [first, 0], r=np.where(times < 0.29, first, 20), delay=0.04, **options
    )
    assert_allclose(run.inputs[0, :15], holding(first))
    assert_allclose(run.states[0, :15], first)


@pytest.mark.parametrize(
    "r",
    [
        lambda t: 85 if 2.001 < t < 2.003 else HOME,
        lambda t: HOME + 45 * np.exp(-(((t - 2.013) / 1e-3) ** 2)),
        lambda t: HOME + 45 * (bisect([2.001, 2.003], float(str(t))) == 1),  # It cannot be traced.
    ],
)
def test_a_short_pulse_beyond_the_limits_is_refused(r):
    with pytest.raises(ValueError, match="beyond the limits"):
        pc.closed_loop_response(tracker(), [0, 6], [HOME, 0], r=r)


@pytest.mark.parametrize(("has_observer", "dt"), [(False, 0), (False, 0.02), (True, 0)])
def test_a_run_that_only_rounding_moves_has_settled_from_the_start(has_observer, dt):
    for r in 47.3, 61.7:
        ctrl = tracker(has_observer, dt).at(r)
        for start in r, np.nextafter(r, 90):
            assert pc.closed_loop_response(ctrl, 3, [start, 0]).settling_time == 0
    assert pc.closed_loop_response(ctrl, 6, [r + 1e-6, 0]).settling_time > 0.1


def test_r_must_be_a_whole_state_of_the_exosystem_that_moves_with_it():
    follower = pc.track(tracker().truncate(1), [0], exosystem=[[0, 1], [0, 0]])
    for r, message in (50, "all 2 states"), (lambda t: HOME + t, "all 2 states"), ([50, 1], "moves under the exo"):
        with pytest.raises(ValueError, match=message):
            pc.closed_loop_response(follower, 6, [HOME, 0], r=r)
    assert pc.closed_loop_response(follower, 6, [HOME, 0], r=[50, 0]).outcome == "converged"


@pytest.mark.parametrize(("dt", "options"), [(0, {"sample_time": 0.02}), (0.02, {})])
def test_in_steps_it_is_the_closed_loop(dt, options):
    ctrl, times = tracker(True, dt), 0.02 * np.arange(61)
    r = np.where(times < 0.5, 50, 30)
    start = np.pad([HOME, 0], (0, ctrl.nstates))
    expected = ct.input_output_response(ctrl.closed_loop(**options), times, [r, 0 * r], start)
    run = pc.closed_loop_response(ctrl, times, [HOME, 0], r=r, **options)
    assert_allclose(run.states, expected.states, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_an_exosystem_is_charged_only_for_its_errors():
    def wave(t):
        return [HOME + 5 * np.sin(2 * t), 10 * np.cos(2 * t), HOME]

    follower = pc.track(tracker(), [0], exosystem=[[0, 1, 0], [-4, 0, 4], [0, 0, 0]])
    run = pc.closed_loop_response(follower, TIMES, [HOME, 10], r=wave)
    assert_allclose(run.states[0], HOME + 5 * np.sin(2 * TIMES), atol=1e-3)
    assert run.cost < 1e-6 and run.outcome == "unsettled"


@pytest.mark.slow
def test_a_box_is_about_the_equilibrium_of_the_set_point():
    ours, theirs = (
        pc.basin(tracker(True), 6, box=20, samples=6, r=65),
        pc.basin(tracker(True).at(65), 6, box=20, samples=6),
    )
    assert ours.converged.all()
    assert_allclose([ours.costs, ours.baseline_costs], [theirs.costs, theirs.baseline_costs], rtol=1e-4)


@pytest.mark.parametrize("outputs", [[0], lambda x: x[0] + (x[0] - HOME) ** 2 / 200])
@pytest.mark.parametrize("dt", [0, 0.02])
def test_a_baseline_without_integrators_is_charged_for_its_errors_from_the_present_set_point(dt, outputs):
    ours = pc.track(tracker(False, dt), outputs)
    model = pc.from_nlsys(ours.plant, [HOME, 0], holding(HOME), degree=3)
    plain = pc.track(pc.pqr(model, Q[:2, :2], R), outputs)
    times = (dt or 0.002) * np.arange(int(2 / (dt or 0.002)) + 1)

    def r(t):
        return HOME if t < 0.999 else 50

    alone = pc.closed_loop_response(plain, times, [HOME, 0], r=r)
    errors = (outputs(alone.x) if callable(outputs) else alone.x[0]) - np.array([r(t) for t in times])
    integral = np.cumsum(errors)[:-2] * times[1]
    expected = alone.cost + Q[2, 2] * (integral**2).sum() * (1 if dt else times[1])
    found = pc.basin(ours, times, x0=[HOME, 0], r=r, baseline=plain).baseline_costs
    assert found == pytest.approx(expected, rel=1e-9 if dt else 1e-2)


@pytest.mark.parametrize("r", [60, lambda t: HOME if t < 0.5 else 60])
def test_a_baselines_estimate_starts_as_in_a_run_of_its_own(r):
    alone = pc.closed_loop_response(tracker(True, 0.02), 2, [HOME, 0], r=r)
    found = pc.basin(tracker(False, 0.02), 2, x0=[HOME, 0], r=r, baseline=tracker(True, 0.02)).baseline_costs
    assert found == pytest.approx(alone.cost, rel=1e-9)


def test_the_other_analyses_are_about_that_equilibrium():
    ctrl, x = tracker(), [61, 0]
    assert pc.optimal_response(ctrl, 6, x, r=60).cost == pytest.approx(ctrl.at(60).value([1, 0, 0]), rel=5e-3)
    assert pc.terminal_cost(ctrl, r=60)([60, 0, 0]) == 0 and abs(pc.hjb_residual(ctrl, x, r=60)) < 1e-2
    for region in pc.level_set(ctrl, [3, 30, 1], r=60), pc.certify(ctrl, r=60, timeout=0.5):
        assert region.contains([60.01, 0]) and not region.contains([-HOME, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.basin(tracker(), 6, box=1), "needs the set-point"),
        (lambda: pc.basin(tracker().at(50), 6, box=1, r=50), "ctrl has none"),
        (lambda: pc.closed_loop_response(tracker(), 6, [HOME, 0], r=lambda t: HOME + 8 * t), "beyond the limits"),
        (lambda: pc.closed_loop_response(tracker(), 6, [HOME, 0], r=[50, 60]), r"r has shape \(2,\)"),
        (lambda: pc.closed_loop_response(tracker(), 6, [HOME, 0], r=lambda t: [1, 2]), r"r\(0\)"),
        (lambda: pc.closed_loop_response(tracker(), 6, [HOME, 0], r=50, sample_time=1), "unstable at the set-point"),
        (lambda: pc.basin(tracker(), 6, box=1, r=np.cos, baseline="optimal"), "baseline must be a tracker"),
        (lambda: pc.basin(tracker().at(50), 6, box=1, baseline=tracker()), r"pass baseline.at\(r\)"),
        (lambda: pc.certify(tracker(), r=np.cos), "one constant set-point"),
    ],
)
def test_bad_set_points(call, message):
    with pytest.raises(ValueError, match=message):
        call()
