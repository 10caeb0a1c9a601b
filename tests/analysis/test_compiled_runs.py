"""Compiled batches against the same in NumPy, on a valve in SI units."""

import control as ct
import numpy as np
import pytest
from scipy import stats

import pqr_control as pc
from pqr_control._expression import compiler, graph, in_lanes
from pqr_control._simulation import driver
from pqr_control._simulation.markers import markers_of
from pqr_control._simulation.runs import run_many

needs_machine = pytest.mark.skipif(not in_lanes.HAS_MACHINE, reason="the install had no compiler")


def valve(t, x, u, params):
    """A spool, in m and m/s, that a magnet pulls off its centre."""
    pull = 900 * x[0] + 4e9 * x[0] ** 3 - 0.2 * np.tanh(x[1] / 0.05)
    return [x[1], (pull + 3 * u[0]) / params["mass"]]


PLANT = ct.nlsys(valve, states=["gap", "speed"], inputs="current", params={"mass": 0.02})
Q, R, BOX, HORIZON, PERIOD = np.diag([1e6, 2]), 0.5, [1.2e-3, 0.3], 0.16, 4e-4


def limited(**options):
    weights = np.diag([1e6, 2, 1e10]) if "integral_action" in options else Q
    return pc.limit(pc.pqr(PLANT, weights, R, degree=3, **options), -1.5, 1.5)


def observed(gain):
    return pc.output_feedback(limited(), ["gap"], np.diag([1e-8, 1]), 1e-10, gain=gain)


def discrete():
    system = ct.nlsys(
        lambda t, x, u, p: x + PERIOD * np.array(valve(t, x, u, PLANT.params)), states=2, inputs=1, dt=PERIOD
    )
    return pc.limit(pc.pqr(system, Q, R, degree=3), -1.5, 1.5)


LOOPS = {
    "guarded": (lambda: pc.limit(pc.guard(pc.pqr(PLANT, Q, R, degree=5)), -1.5, 1.5), {}),
    "bounded": (limited, {"bounds": ([None, -0.32], [None, 0.32])}),
    "discounted": (lambda: limited(discount=5), {}),
    "held": (limited, {"sample_time": PERIOD}),
    "delayed": (limited, {"sample_time": PERIOD, "delay": 1.5 * PERIOD}),
    "discrete": (discrete, {}),
    "a Kalman filter with noise": (lambda: observed("kalman"), {"sample_time": PERIOD, "noise": 1e-6}),
    "a constant gain": (lambda: observed("constant"), {}),
    "integrators and a step": (lambda: limited(integral_action=[[1, 0]]), {"disturbance": lambda t: 0.1 * (t > 0.02)}),
    "a table": (limited, {"disturbance": np.append(np.linspace(0.2, 0, 10) ** 2, np.zeros(31))}),
    "a moving set-point": (lambda: pc.track(limited(), ["gap"]), {"r": lambda t: 1e-4 * np.tanh(200 * t)}),
    "a drawn mass": (limited, {"params": {"mass": stats.uniform(0.015, 0.02)}}),
    "a horizon": (lambda: limited(horizon=0.1, Qf=Q / 100), {}),
}


def results_of(monkeypatch, ctrl, options):
    """All that the runs of a basin give, under the controller."""
    found = []

    def watched(*arguments, **keywords):
        found.extend(run_many(*arguments, **keywords))
        return found

    monkeypatch.setitem(pc.basin.__globals__, "run_many", watched)
    pc.basin(ctrl, np.linspace(0, HORIZON, 41), box=BOX, samples=70, **options)
    return found[0]


@needs_machine
@pytest.mark.parametrize("name", LOOPS)
def test_compiled_runs_are_those_of_numpy(monkeypatch, name):
    make, options = LOOPS[name]
    ctrl = make()
    with monkeypatch.context() as patch:
        patch.setattr(in_lanes, "HAS_MACHINE", False)
        plain = results_of(patch, ctrl, options)
    monkeypatch.setattr(compiler, "COLUMNS_PER_COMPILATION", 0)
    monkeypatch.setattr(driver._Recorder, "add_trial", lambda *_: pytest.fail("a step was not compiled"))
    compiled = results_of(monkeypatch, ctrl, options)

    assert (compiled.outcomes == plain.outcomes).all() and len(set(plain.outcomes)) > 1
    kept = np.isfinite(plain.settling_times)
    assert kept.any()
    assert compiled.costs[kept] == pytest.approx(plain.costs[kept], rel=1e-5)
    # These are read off the ends of steps, which rounding can move.
    assert compiled.peak_inputs[kept] == pytest.approx(plain.peak_inputs[kept], rel=1e-2)
    assert compiled.peak_states[:, kept] == pytest.approx(plain.peak_states[:, kept], rel=1e-2)
    assert compiled.settling_times[kept] == pytest.approx(plain.settling_times[kept], rel=1e-2)
    assert compiled.times_at_limit[kept] == pytest.approx(plain.times_at_limit[kept], abs=1e-4)


@needs_machine
def test_the_plants_own_error_is_heard_from_compiled_runs(monkeypatch):
    def tank(t, x, u, params):
        if x[0] < -1:
            raise ValueError("the tank is empty")
        return [x[0] ** 3 + u[0]]

    monkeypatch.setattr(compiler, "COLUMNS_PER_COMPILATION", 0)
    ctrl = pc.limit(pc.pqr(ct.nlsys(tank, states=1, inputs=1), 1, 1, degree=1), -0.2, 0.2)
    with pytest.warns(UserWarning, match="the tank is empty"):
        result = pc.basin(ctrl, 20, x0=[[-0.8, -0.3, 0.3]])
    assert result.outcomes.tolist() == ["diverged", "converged", "converged"]


@pytest.mark.parametrize("place", ["plant", "disturbance", "r"])
def test_the_users_code_decides_where_its_trace_has_no_value(place):
    """Python's max(0, NaN) is 0, and its trace is NaN. In the plant, only the last run goes there."""

    def outflow(depth):
        return max(0.0, np.sqrt(depth))

    ctrl, starts = pc.pqr(-1, 1, 1, 1, degree=1), np.append(np.linspace(0.1, 0.3, 999), 2)[None]
    options = {place: lambda t: 0.5 + outflow(1 - t) if place == "r" else outflow(1 - t)}
    if place == "plant":
        options[place] = ct.nlsys(
            lambda t, x, u, _: u - x - x**3 * outflow((x[0] - 1) * (x[0] - 0.5)), states=1, inputs=1
        )
    if place == "r":
        ctrl = pc.track(ctrl, [0])
    with np.errstate(invalid="ignore"):
        result = pc.basin(ctrl, 10, x0=starts, **options)
        alone = pc.closed_loop_response(ctrl, 10, 2, **options)
    assert result.converged.all() and result.costs[-1] == pytest.approx(alone.cost, rel=1e-5)


def test_a_trace_is_verified_all_along_the_runs():
    """The tracer cannot see the test of the speed, which the runs pass only in their first few steps."""

    def cart(t, x, u, params):
        if not x.dtype.hasobject and abs(x[1]) > 0.3:
            raise ValueError("overspeed")
        return [x[0] + 0.3 * x[1], x[1] + 0.3 * u[0]]

    ctrl = pc.pqr(ct.ss([[1, 0.3], [0, 1]], [[0], [0.3]], np.eye(2), 0, dt=0.3), 1, 1, degree=1)
    starts = np.array([np.linspace(0.9, 1, 1000), np.zeros(1000)])
    with pytest.warns(UserWarning) as warnings:
        result = pc.basin(ctrl, 30, x0=starts, plant=ct.nlsys(cart, states=2, inputs=1, dt=0.3))
    assert not result.converged.any() and "overspeed" in str(warnings[0].message)


@pytest.mark.parametrize(("depth", "has_markers"), [(0.3, False), (1e4, True)])
def test_only_a_divisor_that_varies_much_marks_a_narrow_feature(depth, has_markers):
    x = graph.variable(1)
    sine = graph.apply("sin", x)
    assert (markers_of(x, 1 / (1 + depth * (sine * sine)), x) is not None) == has_markers
