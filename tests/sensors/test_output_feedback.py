"""Observers, against python-control's LQG and against filters written out by hand."""

import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
from helpers import assert_close, tanks
from plants import MICROPLATE, REACTOR, microplate_design, pendulum, reactor_design

from pqr_control import (
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    hjb_residual,
    level_set,
    limit,
    load,
    optimal_response,
    output_feedback,
    pqr,
    refine,
    save,
    to_c,
)

GAINS = ["kalman", "constant"]


def swing_design(dt=0, **options):
    return pqr(pendulum(dt), 1, 1, degree=3, **options)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_plant_gets_lqg(seed, gain, dt):
    rng = np.random.default_rng(seed)
    A, B, C, root = (rng.standard_normal(shape) for shape in [(4, 4), (4, 2), (2, 4), (4, 4)])
    QN, RN = root @ root.T, np.array([[0.3, 0.1], [0.1, 2]])
    K = (ct.dlqr if dt else ct.lqr)(A, B, np.eye(4), np.eye(2))[0]
    L = (ct.dlqe if dt else ct.lqe)(A, np.eye(4), C, QN, RN)[0]
    compensator = output_feedback(pqr(ct.ss(A, B, np.eye(4), 0, dt), 1, 1, degree=1), C, QN, RN, gain=gain)
    linear = ct.linearize(compensator, 0, 0)
    assert compensator.dt == dt and compensator.nstates == (14 if gain == "kalman" else 4)
    assert_close(linear.A[:4, :4], A - B @ K - L @ C, 1e-8)
    assert_close(linear.B[:4], L, 1e-8)
    assert_close(linear.C[:, :4], -K, 1e-8)
    assert not linear.D.any() and np.abs(compensator.dynamics(0, np.zeros(compensator.nstates), [0, 0])).max() < 1e-8


def sensor(x):
    return [np.sin(x[0]) + 0.2 * x[0] ** 2 + 3]


def by_hand(x):
    """The pendulum's Jacobian, and the sensor's."""
    return np.array([[0, 1], [2 * np.cos(x[0]), -0.1]]), np.array([[np.cos(x[0]) + 0.4 * x[0], 0]])


@pytest.mark.parametrize("gain", GAINS)
def test_the_continuous_filter_sees_the_limited_input(gain):
    plant, ctrl, QN, RN = pendulum(), limit(swing_design(), -1.9, 1.9), np.diag([0.1, 2]), 0.01
    A, H = by_hand([0, 0])
    steady, P0, _ = ct.lqe(A, np.eye(2), H, QN, RN)

    def rate(t, z):
        x, estimate, P = z[:2], z[2:4], z[4:].reshape(2, 2)
        u, (A, H) = ctrl(estimate), by_hand(estimate)
        L = P @ H.T / RN if gain == "kalman" else steady
        correction = L @ np.subtract(sensor(x), sensor(estimate))
        spread = A @ P + P @ A.T + QN - L @ H @ P
        return [*plant.dynamics(t, x, u), *(plant.dynamics(t, estimate, u) + correction), *(spread.ravel())]

    times = np.linspace(0, 4, 9)
    expected = scipy.integrate.solve_ivp(
        rate, (0, 4), [0.6, 0, 0, 0, *P0.ravel()], t_eval=times, rtol=1e-10, atol=1e-12
    ).y
    compensator = output_feedback(ctrl, sensor, QN, RN, gain=gain, plant=plant)
    response = closed_loop_response(compensator, times, [0.6, 0], plant=plant)
    assert response.time_at_limit > 0.3
    assert_close(np.vstack([response.outputs, response.estimates]), expected[:4], 1e-7)


def test_the_discrete_kalman_filter():
    plant, ctrl, QN, RN = pendulum(0.1), limit(swing_design(0.1), -1.9, 1.9), np.diag([0.01, 0.2]), 0.1
    A, H = by_hand([0, 0])
    x, estimate, P = np.array([0.5, 0]), np.zeros(2), ct.dlqe(np.eye(2) + 0.1 * A, np.eye(2), H, QN, RN)[1]
    for _ in range(20):
        u, H = ctrl(estimate), by_hand(estimate)[1]
        L = P @ H.T / (H @ P @ H.T + RN)
        estimate, P = estimate + L @ np.subtract(sensor(x), sensor(estimate)), P - L @ H @ P
        A = np.eye(2) + 0.1 * by_hand(estimate)[0]
        x, estimate, P = plant.dynamics(0, x, u), plant.dynamics(0, estimate, u), A @ P @ A.T + QN
    response = closed_loop_response(output_feedback(ctrl, sensor, QN, RN, plant=plant), 2, [0.5, 0], plant=plant)
    assert_close(np.append(response.outputs[:, -1], response.estimates[:, -1]), np.append(x, estimate), 1e-9)


def test_a_sampled_observer_is_the_kalman_filter_of_the_sampled_plant():
    A, B, h = np.array([[0, 1], [2, -0.1]]), np.array([[0], [1]]), 0.2
    ctrl, QN, RN = pqr(A, B, 1, 1, sample_time=h), np.diag([0.1, 2]), 0.01
    sampled = ct.ss(A, B, [[1, 0]], 0).sample(h)
    noise = scipy.integrate.quad_vec(lambda t: scipy.linalg.expm(A * t) @ QN @ scipy.linalg.expm(A * t).T, 0, h)[0]
    P = ct.dlqe(sampled.A, np.eye(2), sampled.C, (noise + noise.T) / 2, RN / h)[1]
    gain = P[:, :1] / (P[0, 0] + RN / h)
    linear = ct.linearize(output_feedback(ctrl, [0], QN, RN, gain="constant"), 0, 0)
    closed = sampled.A - sampled.B @ ctrl.K
    assert linear.dt == h
    assert_close(linear.D, -ctrl.K @ gain, 1e-4)
    assert_close(linear.A, closed @ (np.eye(2) - gain @ sampled.C), 1e-4)


def test_fast_sampling_comes_near_continuous_time():
    compensator = output_feedback(guard(swing_design()), sensor, 1, 0.01, plant=pendulum())
    exact, *sampled = (
        closed_loop_response(compensator, 8, [0.6, 0], plant=pendulum(), sample_time=h).cost for h in (None, 0.04, 0.02)
    )
    assert abs(sampled[1] - exact) < 0.6 * abs(sampled[0] - exact) < 0.05 * exact


@pytest.mark.parametrize("outputs", [["angle"], "angle", [0], [[1, 0]], lambda x: x[0], np.array([0]), slice(1)])
def test_it_wires_by_label_to_the_plants_sensors(outputs):
    plant = pendulum(outfcn=lambda t, x, u, params: [x[1] ** 2, x[0]], outputs=["noise", "encoder"])
    compensator = output_feedback(pqr(from_nlsys(plant, 0, degree=3), 1, 1), outputs, 1, 0.01, plant=plant)
    assert (compensator.input_labels, compensator.output_labels) == (["encoder"], ["torque"])
    loop = ct.interconnect([plant, compensator], inplist=["torque"], outlist=["encoder", "noise"])
    times = np.linspace(0, 2, 5)
    wired = ct.input_output_response(loop, times, 0, [[0.5, 0], 0], solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-11})
    assert_close(
        np.array(wired.states), np.array(closed_loop_response(compensator, times, [0.5, 0], plant=plant).states), 1e-6
    )


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("sample_time", [None, 0.02])
def test_it_works_in_the_plants_own_coordinates(gain, sample_time):
    compensator = output_feedback(
        guard(reactor_design()), ["temperature"], np.diag([0.1, 400]), 4, gain=gain, plant=REACTOR
    )
    assert_close(compensator([350, *np.zeros(compensator.nstates)]), compensator.ueq)
    response = closed_loop_response(compensator, 6, [0.4, 355], plant=REACTOR, sample_time=sample_time)
    assert response.outcome == "converged"
    np.testing.assert_allclose(response.estimates[:, [0, -1]].T, [compensator.xeq] * 2, rtol=1e-4)


@pytest.mark.parametrize("gain", GAINS)
def test_micrometres_and_microseconds(gain):
    compensator = output_feedback(
        microplate_design(),
        lambda x: 8.854e-20 / (2e-6 - x[0]),
        np.diag([1e-10, 1e3]),
        1e-37,
        gain=gain,
        plant=MICROPLATE,
    )
    result = basin(compensator, 1e-4, box=[5e-8, 0.01], samples=6, plant=MICROPLATE)
    assert result.converged.all()


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_integrators_use_the_measurement_and_so_leave_no_offset(sample_time):
    ctrl = pqr(pendulum(), 1, 1, integral_action=[[1, 0]])
    compensator = output_feedback(ctrl, ["angle"], 1, 0.01, plant=pendulum())
    response = closed_loop_response(compensator, 40, [0, 0], plant=pendulum(), disturbance=0.3, sample_time=sample_time)
    assert response.outcome == "converged" and abs(response.states[0, -1]) < 1e-7 < 1e-3 < abs(
        response.estimates[0, -1]
    )


@pytest.mark.slow
def test_the_baseline_is_lqg_with_the_same_covariances():
    plant, ctrl, QN = pendulum(), limit(swing_design(), -3, 3), np.diag([0.1, 2])
    (A, H), B = by_hand([0, 0]), np.array([[0], [1]])
    L = ct.lqe(A, np.eye(2), H, QN, 0.01)[0]

    def rate(t, z):
        x, estimate = z[:2], z[2:4]
        u = np.clip(-ctrl.K @ estimate, -3, 3)
        change = A @ estimate + B @ u + L @ (np.subtract(sensor(x), 3) - H @ estimate)
        return [*plant.dynamics(t, x, u), *change, x @ x + u @ u]

    expected = scipy.integrate.solve_ivp(rate, (0, 15), [0.5, 0, 0, 0, 0], rtol=1e-9, atol=1e-12).y[-1, -1]
    compensator = output_feedback(ctrl, sensor, QN, 0.01, plant=plant)
    result = basin(compensator, 15, x0=[[0.5, 0.1], [0, 0]], plant=plant)
    table = compare_degrees(compensator, 15, [0.5, 0], plant=plant)
    assert "Against LQG" in str(result) and result.baseline_costs[0] == pytest.approx(expected, rel=1e-5)
    assert table.costs[-1] == pytest.approx(result.costs[0], rel=1e-5)
    np.testing.assert_allclose(table.savings, 1 - table.costs / expected, atol=1e-6)
    assert table.best.input_labels == compensator.input_labels and "covariance" not in str(table)
    table.plot()
    plt.close("all")


@pytest.mark.slow
def test_other_baselines_and_scenarios():
    plant, ctrl = pendulum(), limit(swing_design(), -3, 3)
    compensator, starts = output_feedback(ctrl, [0], 1, 0.01, plant=plant), [[0.5, 0.1], [0, 0]]
    knowing = basin(ctrl, 15, x0=starts, plant=plant, baseline=compensator)
    blind = basin(compensator, 15, x0=starts, plant=plant, baseline=ctrl, bounds=(-5, 5))
    np.testing.assert_allclose([knowing.costs, knowing.baseline_costs], [blind.baseline_costs, blind.costs], rtol=1e-5)
    best = basin(
        compensator, 15, x0=starts, plant=plant, baseline="optimal", sample_time=0.05, noise=[1e-3], delay=0.02
    )
    assert best.converged.all()
    assert best.baseline_costs[0] == pytest.approx(
        optimal_response(compensator, 15, [0.5, 0], plant=plant).cost, rel=1e-3
    )
    assert (best.baseline_costs <= knowing.costs * 1.001).all() and (knowing.costs < blind.costs).all()


def test_the_plot_has_each_estimate_beside_its_state():
    response = closed_loop_response(output_feedback(swing_design(), [0], 1, 0.01), 5, [0.5, 0])
    for axis, estimate in zip(np.ravel(response.plot().axes)[:2], response.estimates, strict=True):
        [line] = [line for line in axis.lines if line.get_label() == "estimate"]
        assert np.array_equal(line.get_ydata(), estimate)
    assert closed_loop_response(swing_design(), 1, [0.5, 0]).estimates is None
    plt.close("all")


def test_a_state_that_the_design_leaves_out_is_not_estimated():
    plant = ct.nlsys(lambda t, x, u, params: [x[1], x[1] ** 3 + u[0]], states=["angle", "speed"], inputs=1)
    ctrl = pqr(plant, 1, 1, state_indices=["speed"])
    response = closed_loop_response(output_feedback(ctrl, ["speed"], np.eye(2), 0.01), 20, [7, 0.3], plant=plant)
    assert response.outcome == "converged" and np.isnan(response.estimates[0]).all()
    with pytest.raises(ValueError, match="depend on angle, which state_indices leaves out"):
        output_feedback(ctrl, ["angle"], 1, 1)


def test_a_reading_that_is_not_finite_is_passed_over():
    compensator = output_feedback(swing_design(0.1), [0, 1], 1, 0.01, gain="constant", plant=pendulum(0.1))
    estimate = np.array([0.2, -0.1])
    assert_close(compensator.dynamics(0, estimate, [np.nan, np.inf]), compensator.dynamics(0, estimate, estimate))


@pytest.mark.parametrize(("gain", "sample_time"), [(gain, h) for gain in GAINS for h in (None, 0.2)])
def test_an_estimate_may_leave_the_plants_domain(gain, sample_time):
    ctrl = limit(pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1, degree=1).absolute(), 0, 1)
    compensator = output_feedback(ctrl, ["lower"], np.diag([1, 1e-4]), 1e-4, gain=gain, plant=tanks())
    response = closed_loop_response(
        compensator, np.append(np.arange(0, 2, 0.1), 200), [4, 7], plant=tanks(), sample_time=sample_time
    )
    assert response.outcome == "converged" and response.estimates[0].min() < 0 < response.outputs.min()


@pytest.mark.slow
def test_a_refined_law_goes_behind_an_observer_and_is_saved(tmp_path):
    plant = pendulum()
    refined = refine(limit(swing_design().truncate(1), -3, 3), 8, box=[0.8, 0.5], plant=plant)
    compensator = output_feedback(refined, sensor, 1, 0.01, plant=plant, params={"gravity": 2.0})
    save(compensator, tmp_path / "c.pqr")
    point = np.array([3.2, 0.5, -0.2, 0.1, 0.05, -0.1])
    assert_close(compensator(point), refined(point[1:3]))
    for twin in load(tmp_path / "c.pqr"), pickle.loads(pickle.dumps(compensator)):
        assert str(twin) == str(compensator)
        assert np.array_equal(twin.dynamics(0, point[1:], point[:1]), compensator.dynamics(0, point[1:], point[:1]))


def test_a_plant_that_cannot_be_traced_runs_but_is_not_written_out(tmp_path):
    traced = pendulum()
    opaque = ct.nlsys(lambda t, x, u, params: traced.dynamics(t, x.astype(float), u.astype(float)), states=2, inputs=1)
    with pytest.warns(UserWarning, match="plant could not be traced"):
        slow = output_feedback(swing_design(), [0], 1, 0.01, plant=opaque)
    quick, state = output_feedback(swing_design(), [0], 1, 0.01, plant=traced), [0.3, 0.1, 0.1, 0, 0.2]
    assert_close(slow.dynamics(0, state, [0.4]), quick.dynamics(0, state, [0.4]), 1e-7)
    assert closed_loop_response(slow, 12, [0.3, 0], plant=traced).outcome == "converged"
    for write in lambda: save(slow, tmp_path / "c.pqr"), lambda: to_c(slow, "c", sample_time=0.01):
        with pytest.raises(ValueError, match="plant could not be traced"):
            write()
    assert not list(tmp_path.iterdir())


def test_a_mode_that_no_sensor_sees_is_named():
    cart = ct.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0, states=["position", "speed"])
    with pytest.raises(ValueError, match=r"not detectable.* at 0 \(mostly in position\)"):
        output_feedback(pqr(cart, 1, 1), ["speed"], 1, 1)
    with pytest.raises(ValueError, match="QN puts no noise on the marginal mode"):
        output_feedback(pqr(cart, 1, 1), ["position"], 0, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": ["height"]}, "outputs holds 'height'"),
        ({"outputs": [1.0, 0.0]}, "a matrix needs two dimensions"),
        ({"outputs": [[1, 0, 0]]}, "outputs has shape"),
        ({"outputs": []}, "at least one"),
        ({"outputs": lambda t, x, u, params: x[0]}, "function of the state alone"),
        ({"outputs": lambda x: np.nan * x}, "value of outputs"),
        ({"QN": [1, 1]}, "QN has shape"),
        ({"QN": -1}, "QN must be positive semidefinite"),
        ({"RN": 0}, "RN must be positive definite"),
        ({"RN": np.eye(2)}, "RN has shape"),
        ({"gain": "ekf"}, "gain must be"),
        ({"plant": pendulum(0.1)}, "timebase"),
        ({"ctrl": np.eye(2)}, "ctrl must be a controller"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        output_feedback(**{"ctrl": swing_design(), "outputs": [0], "QN": 1, "RN": 1} | changes)


def test_a_plant_that_is_not_the_designs_is_warned_of():
    with pytest.warns(UserWarning, match="not in equilibrium.* spin changes by 0.5"):
        tilted = ct.nlsys(lambda t, x, u, params: [x[1], x[0] + u[0] + 0.5], states=["angle", "spin"], inputs=1)
        output_feedback(swing_design(), [0], 1, 1, plant=tilted)
    with pytest.warns(UserWarning, match="depends on time"):
        ageing = ct.nlsys(lambda t, x, u, params: [x[1], x[0] + u[0] * (1 + t)], states=2, inputs=1)
        output_feedback(swing_design(), [0], 1, 1, plant=ageing)


@pytest.mark.parametrize(
    "use", [lambda c: level_set(c, 1), lambda c: hjb_residual(c, [0, 0]), lambda c: refine(c, 5, box=1)]
)
def test_what_needs_the_whole_state_says_so(use):
    with pytest.raises(ValueError, match=r"combined with output_feedback.*whole state"):
        use(output_feedback(swing_design(), [0], 1, 1))
