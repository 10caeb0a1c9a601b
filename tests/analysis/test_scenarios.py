"""Boxes, bounds, baselines, disturbances, delay and noise, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, scalar_cubic, tanks

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    level_set,
    limit,
    pqr,
)

INTEGRATOR = pqr(0, 1, 1, 1, degree=1)  # x' = u = −x
STEPPED = pqr(PolynomialSystem(1, 1, dt=0.5), 1, 1, degree=1)
MASS = pqr([[0, 1], [0, 0]], [0, 1], np.diag([4, 0]), 1, degree=1)  # From (0, 1), x = exp(−t)·sin t.
MASS_PEAK = np.exp(-np.pi / 4) / np.sqrt(2)


def test_a_box():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=2), 1, 1)
    result = basin(ctrl, 1, box=[2, 0.5], samples=2000)
    assert_close(np.abs(result.starts).max(axis=1), [2, 0.5], 1e-2)
    assert (np.linalg.norm(result.starts / [[2], [0.5]], axis=0) > 1).mean() == pytest.approx(1 - np.pi / 4, abs=0.03)
    assert basin(ctrl, 1, box=[2, 0], grid=3, plant=tanks()).starts.tolist() == [[2, 4, 6], [9, 9, 9]]
    assert result.radius is None and "box ±[2.  0.5]" in str(result)


@pytest.mark.parametrize(("margin", "outcome"), [(1 - 1e-3, "violated"), (1 + 1e-3, "converged")])
def test_a_bound_that_only_the_very_peak_crosses(margin, outcome):
    options = {"bounds": (None, [margin * MASS_PEAK, None])}
    response = closed_loop_response(MASS, [0, 20], [0, 1], **options)
    assert (response.outcome, response.cost) == (outcome, pytest.approx(2))
    result = basin(MASS, 20, x0=[[0, 0], [1, 0.5]], **options)
    assert result.outcomes.tolist() == result.baseline_outcomes.tolist() == [outcome, "converged"]
    assert compare_degrees(MASS, 20, [0, 1], **options).outcomes.tolist() == [outcome]
    assert "violated" in str(result) and "violated" not in str(basin(MASS, 1, x0=[0, 1]))


def test_bounds_are_in_the_coordinates_simulated():
    ctrl = pqr(from_nlsys(tanks(0.5), [4, 9], 0.6, degree=2), 1, 100)
    run = closed_loop_response(ctrl, 600, [8, 9], plant=tanks(0.5), bounds=(0, 9.1))
    assert run.outcome == "violated" and run.peak_states[1] == run.states[1].max() > 9.1
    assert closed_loop_response(ctrl, 600, [8, 9], plant=tanks(0.5), bounds=(0, 12)).outcome == "converged"
    with pytest.raises(ValueError, match=r"delta_upper is at 0.*deviations"):
        closed_loop_response(ctrl, 600, [4, 0], bounds=(1, 12))


def test_a_level_set_within_bounds():
    """The largest ellipse xᵀSx ≤ c with |x₀| ≤ b has c = b²/(S⁻¹)₀₀."""
    ctrl = pqr([[0, 1], [0, 0]], [0, 1], 1, 1, degree=1)
    region = level_set(ctrl, 10, bounds=([-0.5, None], [2, None]))
    assert region.limited_by == "the bounds" and region.level == pytest.approx(0.25 / np.linalg.inv(ctrl.S)[0, 0], 1e-4)


def test_peaks_settling_and_time_at_a_limit():
    assert_close(closed_loop_response(MASS, [0, 20], [0, 1]).peak_states, [MASS_PEAK, 1], 1e-5)
    # From 3, x falls at the limit for 2 s, and then as exp(−t) to 2% of 3.
    limited, settling_time = limit(INTEGRATOR, -1, 1), 2 - np.log(0.06)
    response, table = closed_loop_response(limited, 20, 3), compare_degrees(limited, 20, [[3, -3, 0.5]])
    assert (response.time_at_limit, response.settling_time) == pytest.approx((2, settling_time), rel=1e-4)
    assert_close(table.times_at_limit, [[2, 2, 0]], 2e-2)
    assert_close(table.settling_times, [[settling_time, settling_time, -np.log(0.02)]], 1e-4)
    assert "4.813" in str(response) and "4.813" in str(table) and "<td>4.813</td>" in response._repr_html_()
    assert closed_loop_response(limited, 1, 3).settling_time == np.inf
    stepped = closed_loop_response(limit(STEPPED, -1, 1), 20, 4)  # 4, 3, 2, 1, and then the gain of 0.618
    assert (stepped.time_at_limit, stepped.settling_time) == (1.5, 3)


def test_another_baseline_is_charged_the_same_cost():
    """Under u = −kx, x' = u costs (1 + k²)/(2k)·x₀²."""
    result = basin(INTEGRATOR, 30, x0=[[1, 2]], baseline=pqr(0, 1, 9, 1))
    assert_close(result.baseline_costs, np.array([1, 4]) * 10 / 6, 1e-6)
    assert result.baseline_converged.all() and "Against baseline (degree 3)" in str(result)
    with pytest.raises(AttributeError, match="baseline_costs"):
        _ = result.lqr_costs
    default = basin(scalar_cubic(3), 10, x0=[[0.5, 2]])
    assert np.array_equal(default.baseline_costs, default.lqr_costs)


def test_a_baseline_with_other_states():
    integrating = pqr(0, 1, 1, 1, integral_action=1)
    # Under u = −x, z = 1 − exp(−t) is charged as well, although that controller does not keep it.
    expected = 1 + 10 - 2 * (1 - np.exp(-10)) + 0.5
    result = basin(integrating, 10, x0=[[1, -1]], baseline=INTEGRATOR)
    assert_close(result.baseline_costs, [expected] * 2, 1e-6)
    loaded = basin(INTEGRATOR, 40, x0=[[1, -1]], baseline=integrating, disturbance=0.5)
    assert loaded.baseline_converged.all() and not loaded.converged.any()


def test_a_bound_on_an_integrator_holds_for_any_baseline():
    """Under u = −x, the integral of x rises to x₀."""
    integrating, bounds = pqr(0, 1, 1, 1, integral_action=1), ([-5, -5], [5, 1])
    result = basin(integrating, 20, x0=[[0.9, 1.1, -1.1]], baseline=INTEGRATOR, bounds=bounds)
    assert result.baseline_outcomes.tolist() == ["converged", "violated", "converged"]
    # The bound is on the integral of x, and not on this baseline's own state, which is 100 times that.
    scaled = pqr(0, 1, np.diag([1, 1e-4]), 1, integral_action=100)
    result = basin(integrating, 20, x0=[[1, 4]], baseline=scaled, bounds=bounds)
    assert result.baseline_outcomes.tolist() == result.outcomes.tolist() == ["converged", "violated"]


@pytest.mark.parametrize("kind", ["states", "inputs"])
def test_a_baseline_with_its_signals_in_another_order(kind):
    def design(labels):
        return pqr(ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, **{kind: labels}), 1, 1, degree=1)

    with pytest.raises(ValueError, match=rf"^baseline has its {kind} in the order \['b', 'a'\]"):
        basin(design(["a", "b"]), 1, box=1, baseline=design(["b", "a"]))


def test_three_forms_of_a_disturbance():
    """x' = −x + t from rest gives t − 1 + exp(−t)."""
    times = np.linspace(0, 3, 7)
    for ramp in lambda t: t, lambda t: [t], times, [times]:
        states = closed_loop_response(INTEGRATOR, times, 0, disturbance=ramp).states[0]
        assert_close(np.array(states), times - 1 + np.exp(-times), 1e-8)
    constant = closed_loop_response(INTEGRATOR, times, 0, disturbance=2)
    assert_close(np.array(constant.states[0]), 2 - 2 * np.exp(-times), 1e-8)
    assert_close(np.array(constant.inputs), -np.array(constant.states))
    kick = closed_loop_response(STEPPED, [0, 0.5, 1], 0, disturbance=[0, 3, 0])
    assert kick.states[0].tolist() == [0, 0, 3]


@pytest.mark.parametrize(("ctrl", "options"), [(INTEGRATOR, {"sample_time": 0.5}), (STEPPED, {})])
def test_delay_against_the_recurrence(ctrl, options):
    gain = ctrl.K.item() * (0.5 if options else 1)
    for delay in [0.5, 1] + [0.2, 0.7] * bool(options):
        whole, fraction = divmod(delay / 0.5, 1)
        x = [0] * 4 + [1.0]  # No command was sent before the start.
        for _ in range(8):
            x.append(x[-1] - gain * ((1 - fraction) * x[-1 - int(whole)] + fraction * x[-2 - int(whole)]))
        response = closed_loop_response(ctrl, np.linspace(0, 4, 9), 1, delay=delay, **options)
        assert_close(np.array(response.states[0]), x[4:], 1e-8)
        assert response.inputs[0, 0] == 0 and response.inputs[0, 2] != 0


def test_delay_up_to_its_margin():
    """x' = −x(t − τ) is stable below τ = π/2, and a hold adds half of its period to τ."""
    for delay, outcome in (1.3, "converged"), (1.6, "unsettled"):
        assert basin(INTEGRATOR, 120, x0=[[1, 2]], sample_time=0.1, delay=delay).outcomes.tolist() == [outcome] * 2


def test_noise_has_its_variance_and_its_seed():
    """With x[k+1] = x − g(x + e), the variance of x settles at σ²g/(2 − g)."""
    gain = STEPPED.K.item()
    first, again, other = (closed_loop_response(STEPPED, 4000, 1, noise=0.1, seed=seed) for seed in (1, 1, 2))
    assert first.states[0, 20:].var() == pytest.approx(0.01 * gain / (2 - gain), rel=0.06)
    assert first.cost == again.cost != other.cost and first.outcome == "converged"
    only_speed = closed_loop_response(MASS, [0, 0.1], [0, 0], sample_time=0.1, noise=[0, 1])
    both = closed_loop_response(MASS, [0, 0.1], [0, 0], sample_time=0.1, noise=1)
    assert 0 != only_speed.inputs[0, 0] != both.inputs[0, 0]


def test_the_settling_time_allows_for_noise():
    at_rest = closed_loop_response(MASS, 10, [0, 0], noise=0.01, sample_time=0.1)
    assert (at_rest.outcome, at_rest.settling_time) == ("converged", 0)
    # With x[k+1] = x − g(x + e), the band is five times σ·√(g/(2 − g)), and 2% of the start comes on top.
    gain = STEPPED.K.item()
    stepped = closed_loop_response(STEPPED, 50, 4, noise=0.1)
    is_outside = np.abs(stepped.states[0]) > 0.5 * np.sqrt(gain / (2 - gain)) + 0.08
    assert 0 < stepped.settling_time == stepped.time[is_outside][-1] + 0.5 < 3
    options = {"noise": 0.1, "sample_time": 0.1}
    seeds = basin(MASS, 20, x0=[[0, 0], [1, 1]], **options).seeds
    singles = [closed_loop_response(MASS, 20, [0, 1], seed=seed, **options).settling_time for seed in seeds]
    batch = compare_degrees(MASS, 20, [[0, 0], [1, 1]], **options).settling_times
    assert 0 < min(singles) < max(singles) < 3 and np.abs(batch - singles).max() < 0.1


def test_noise_does_not_excuse_a_run_that_is_stuck():
    bistable = PolynomialSystem(
        [[0, 0], [0, -2]], [1, 0], {2: np.outer([0, 3], np.eye(4)[3]), 3: -np.diag([0, 1]) @ np.eye(8)[[0, 7]]}
    )
    ctrl = pqr(bistable, np.diag([1, 0]), 1, degree=1)
    result = basin(ctrl, 15, x0=[[50, 50], [0.5, 1.5]], sample_time=0.1, noise=[3, 3])
    assert result.outcomes.tolist() == ["converged", "unsettled"]


@pytest.mark.parametrize("dt", [0, 0.1])
def test_everything_at_once_in_every_analysis(dt):
    plant = PolynomialSystem(
        np.eye(2) + dt * np.eye(2, k=1) if dt else np.eye(2, k=1),
        [0, dt or 1],
        {3: (dt or 1) * np.outer([0, -1], np.eye(8)[0])},
        dt=dt,
    )
    ctrl = limit(guard(pqr(plant, 1, 1, integral_action=[[0.1 if dt else 1, 0]]), max_gain=1), -2, 2)
    options = {"bounds": (-0.85, 0.85), "disturbance": lambda t: 0.2 * (t > 3), "delay": 0.1, "noise": 1e-3, "seed": 4}
    options |= {} if dt else {"sample_time": 0.2}
    result = basin(ctrl, 25, box=1, samples=6, baseline=ctrl.truncate(2), **options)
    singles = [
        closed_loop_response(ctrl, 25, start, **(options | {"seed": seed}))
        for start, seed in zip(result.starts.T, result.seeds, strict=True)
    ]
    assert result.outcomes.tolist() == [run.outcome for run in singles]
    assert set(result.outcomes) == {"converged", "violated"}
    assert_close(result.costs, [run.cost for run in singles], 1e-5)
    with ThreadPoolExecutor(2) as executor:
        table = compare_degrees(ctrl, 25, result.starts, degrees=[3, 2], executor=executor, **options)
    assert np.array_equal(table.costs, [result.costs, result.baseline_costs])


def test_the_labels_of_limits_and_bounds_are_inside_the_axes():
    ctrl, bounds = limit(MASS, -1.5, 0.5), ([-0.2, -1], [0.4, 1.1])
    response = closed_loop_response(ctrl, 10, [0, 1], bounds=bounds)
    for result, count in (response, 6), (basin(ctrl, 10, box=[0.1, 1], grid=2, bounds=bounds), 4):
        plot = result.plot()
        plot.figure.draw_without_rendering()
        labels = [text for axis in plot.axes.flat for text in axis.texts]
        assert len(labels) == count
        for label in labels:
            assert label.axes.bbox.count_contains(label.get_window_extent().corners()) == 4


def test_plots_mark_the_limits_the_bounds_and_the_cost():
    def marks(axis, kind):
        return sorted(line.get_ydata()[0] for line in axis.lines if line.get_gid() == kind)

    ctrl, options = limit(MASS, -1.5, 0.5), {"bounds": ([-0.2, None], [0.4, None])}
    response = closed_loop_response(ctrl, 10, [0, 1], **options)
    for plot in response.plot(), compare_degrees(ctrl, 10, [0, 1], **options).plot():
        assert marks(plot.axes[0, 0], "bound") == [-0.2, 0.4] and marks(plot.axes[-1, 0], "limit") == [-1.5, 0.5]
        texts = [text.get_text() for text in plot.figure.findobj(lambda artist: hasattr(artist, "get_text"))]
        assert any(f"{response.cost:.5g}" in text for text in texts)
    assert marks(basin(ctrl, 10, box=1, samples=9, **options).plot(states=[1, 0]).axes[0, 0], "bound") == [-0.2, 0.4]
    assert marks(level_set(ctrl, 1, samples=9, **options).plot(states=[1, 0]).axes[0, 0], "bound") == [-0.2, 0.4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": -1}, "box must hold half-widths"),
        ({"box": [1, 2, 3]}, "box has shape"),
        ({"box": [[-1, -1], [1, 1]]}, "not two corners"),
        ({"radius": 1}, "either x0, or a radius or a box"),
        ({"bounds": 3}, "bounds must be a pair"),
        ({"bounds": (1, -1)}, "bounds must have lower below upper"),
        ({"bounds": ([-1] * 3, 1)}, "lower side of bounds has shape"),
        ({"bounds": (np.nan, 1)}, "bounds has NaN"),
        ({"baseline": np.ones((1, 2))}, "baseline must be a controller"),
        ({"baseline": INTEGRATOR}, "baseline takes 1 states"),
        ({"baseline": pqr(PolynomialSystem(np.eye(2, k=1), [0, 1], dt=1), 1, 1)}, "timebase mismatch: baseline"),
        ({"disturbance": [1, 2]}, "disturbance has shape"),
        ({"disturbance": lambda t: [1, 2]}, r"disturbance\(.*has shape"),
        ({"disturbance": lambda t, x: 1}, "disturbance must be a function of t alone"),
        ({"disturbance": lambda t: np.nan}, r"disturbance\(.*NaN"),
        ({"disturbance": ct.tf(1, [1, 1])}, "disturbance must be a signal, not a TransferFunction"),
        ({"delay": 0.1}, "delay acts on samples"),
        ({"delay": -1, "sample_time": 0.1}, "delay must be positive"),
        ({"delay": 1e9, "sample_time": 0.1}, "delay=1e.09 is as long as timepts"),
        ({"noise": 0.1}, "noise acts on samples"),
        ({"noise": -1, "sample_time": 0.1}, "noise is a standard deviation"),
        ({"noise": [1, 2, 3], "sample_time": 0.1}, "noise has shape"),
        ({"seed": "one"}, "seed must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        basin(MASS, 5, **({"box": 1, "samples": 3} | options))


def test_a_delay_between_the_steps_of_a_discrete_plant():
    with pytest.raises(ValueError, match="delay must be a whole number"):
        closed_loop_response(STEPPED, 5, 1, delay=0.2)


def test_a_level_set_cannot_keep_a_bound_on_a_state_that_is_left_out():
    cruise = pqr([[0, 1], [0, 0]], [0, 1], 1, 1, state_indices=[1])  # It comes to rest at x[0] + x[1].
    assert closed_loop_response(cruise, 10, [0, 2], bounds=(None, [1, None])).outcome == "violated"
    with pytest.raises(ValueError, match=r"bound on x\[0\], which state_indices leaves out"):
        level_set(cruise, 3, bounds=(None, [1, None]))
    assert level_set(cruise, 3, bounds=(None, [None, 2])).level == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_a_level_set_is_refused_if_a_state_that_is_left_out_matters_far_away(side):
    def belt(t, x, u, params):  # In mm and mm/s. The drive runs away on a stretch that begins 50 m along.
        return [x[1], 1e3 * u[0] - x[1] + (params["slip"] * x[1] if 5e4 < side * x[0] < 6e4 else 0)]

    plant = ct.nlsys(belt, states=["distance", "speed"], inputs=1, params={"slip": 5})
    cruise = pqr(plant, 1e-6, 1, state_indices=["speed"])
    assert closed_loop_response(cruise, 1, [side * 5.1e4, side * 100]).states[1, -1] == pytest.approx(
        side * 100 * np.exp(5 - np.sqrt(2))
    )
    with pytest.raises(ValueError, match="depends on distance, which state_indices leaves out"):
        level_set(cruise, 1e3, samples=20)
    assert level_set(cruise, 1e3, samples=20, params={"slip": 0}).level == pytest.approx(np.sqrt(2) - 1, rel=1e-4)


def test_a_pair_for_each_of_two_states_is_not_misread_in_silence():
    plant = ct.nlsys(lambda t, x, u, params: [0.5 - x[0], 350 - x[1] + u[0]], states=["c", "T"], inputs=1)
    ctrl, by_state = pqr(from_nlsys(plant, [0.5, 350], degree=1), 1, 1, degree=1), [(0, 1), (300, 400)]
    with pytest.warns(UserWarning, match=r"puts c in \[0, 300\] and T in \[1, 400\]"):
        closed_loop_response(ctrl, 10, [0.5, 290], plant=plant, bounds=by_state)
    assert closed_loop_response(ctrl, 10, [0.5, 290], plant=plant, bounds=tuple(zip(*by_state))).outcome == "violated"


@pytest.mark.slow
def test_noise_does_not_excuse_a_fall_while_a_disturbance_still_changes():
    """The torque is too weak to lift the pendulum, and the noise is so large that its band reaches the bottom."""
    pendulum = ct.nlsys(lambda t, x, u, params: [x[1], np.sin(x[0]) - 0.3 * x[1] + u[0]], states=2, inputs=1)
    ctrl = limit(pqr(pendulum, 1, 1, degree=1), -0.3, 0.3)
    options = {"plant": pendulum, "sample_time": 0.2, "disturbance": lambda t: 0.1 * np.exp(-t / 2)}
    fallen = closed_loop_response(ctrl, 20, [2, 0], noise=3, **options)
    assert fallen.outcome == "unsettled" and abs(fallen.states[0, -1] - np.pi) < 0.5
    assert basin(ctrl, 20, x0=[[2, -2], [0, 0]], noise=3, **options).outcomes.tolist() == ["unsettled"] * 2
    assert basin(ctrl, 20, x0=[[2, 0.1], [0, 0]], noise=0.01, **options).outcomes.tolist() == ["unsettled", "converged"]


def test_a_level_set_keeps_its_bounds_between_samples():
    A, B, h, bound = np.array([[0, 1], [-100, 0]]), np.array([[0], [1]]), 0.25, 5
    ctrl = pqr(A, B, np.diag([100, 1]), 1e-3, sample_time=h, degree=1)
    # The speed at time t is c(t)·x, whose largest value on xᵀSx = 1 is the root of c S⁻¹ cᵀ.
    held = np.block([[A, B], [np.zeros((1, 3))]])
    rows = [scipy.linalg.expm(held * t)[1] @ np.vstack([np.eye(2), -ctrl.K]) for t in np.linspace(0, h, 500)]
    levels = [bound**2 / (row @ np.linalg.solve(ctrl.S, row)) for row in rows]
    assert min(levels) < 0.95 * levels[0]
    region = level_set(ctrl, 30, bounds=(-bound, bound), samples=100)
    assert region.limited_by == "the bounds" and region.level == pytest.approx(min(levels), rel=2e-3)
