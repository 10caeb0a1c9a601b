"""Feedback along paths from each source, against time-varying LQR and against paths that are solved afresh."""

from functools import cache

import control as ct
import control.flatsys
import control.optimal
import matplotlib.pyplot as plt
import numpy as np
import pytest
from compiled import Compiled
from helpers import assert_close
from scipy import stats
from scipy.integrate import solve_bvp, solve_ivp

import pqr_control as pc

TOP = np.array([np.pi, 0])


def pendulum(t, x, u, params):
    """It hangs at 0, and its speed is in degrees a second."""
    return [np.radians(x[1]), np.degrees((u[0] - params["weight"] * np.sin(x[0])) / 0.05)]


PLANT = ct.nlsys(pendulum, states=["angle", "speed"], inputs="torque", params={"weight": 0.5})
Q, R = np.diag([10, 1e-4]), 4.0


def design(**options):
    return pc.pqr(pc.from_nlsys(PLANT, TOP, 0, degree=3), Q, R, **options).absolute()


def smooth_path(times, end=np.pi):
    """From the bottom to an angle in two seconds, with the torque that it takes."""
    s = times / 2
    angle, speed = end * s**3 * (10 - 15 * s + 6 * s**2), end * 15 * s**2 * (1 - s) ** 2
    return (
        times,
        np.array([angle, np.degrees(speed)]),
        0.05 * end * 15 * s * (1 - s) * (1 - 2 * s) + 0.5 * np.sin(angle),
    )


PATH = smooth_path(np.linspace(0, 2, 101))


@cache
def follower():
    return pc.follow(design(), PATH)


def test_degree_one_is_time_varying_lqr():
    B = np.array([[0], [np.degrees(20)]])

    def rate(t, entries):
        S = entries.reshape(2, 2)
        A = np.array([[0, np.pi / 180], [-np.degrees(10) * np.cos(smooth_path(t)[1][0]), 0]])
        return -(Q + A.T @ S + S @ A - S @ B @ B.T @ S / R).ravel()

    S = solve_ivp(rate, (2, 0), design().S.ravel(), dense_output=True, rtol=1e-10, atol=1e-14).sol
    for t in 0, 0.613, 1.37:
        _, x, u = smooth_path(t)
        np.testing.assert_allclose(-follower().linearize([], x, t=t).D, B.T @ S(t).reshape(2, 2) / R, rtol=2e-4)
        assert follower()(x, t=t) == pytest.approx(u, abs=2e-4)


def test_the_error_of_degree_d_falls_as_the_power_d_plus_one():
    """The maximum principle, for the cost of the errors from a path that ends level."""
    ctrl, b = pc.follow(design(), smooth_path(np.linspace(0, 2, 101), np.pi / 2), Qf=Q), np.degrees(20)

    def first_input(error):
        def rate(t, z):
            angle = smooth_path(t, np.pi / 2)[1][0]
            gravity = -b / 2 * (np.sin(angle + z[0]) - np.sin(angle))
            adjoint = [-20 * z[0] + b / 2 * np.cos(angle + z[0]) * z[3], -2e-4 * z[1] - np.radians(z[2])]
            return np.array([np.radians(z[1]), gravity - b**2 * z[3] / (2 * R), *adjoint])

        def ends(first, last):
            return np.append(first[:2] - error, last[2:] - 2 * Q @ last[:2])

        return (
            -b
            * solve_bvp(rate, ends, np.linspace(0.8, 2, 200), np.zeros((4, 200)), tol=1e-8, max_nodes=9000).y[3, 0]
            / (2 * R)
        )

    errors, (_, x, u) = np.outer([0.4, 0.2], [1, 60]), smooth_path(0.8, np.pi / 2)
    best = [u + first_input(error) for error in errors]
    for degree in 1, 2, 3:
        misses = np.abs(ctrl.truncate(degree)((x + errors).T, t=0.8)[0] - best)
        assert np.log2(misses[0] / misses[1]) == pytest.approx(degree + 1, abs=0.4)


@pytest.mark.parametrize("wrap", [lambda ctrl: ctrl, pc.guard], ids=["plain", "guarded"])
def test_it_hands_over_with_no_bump(wrap):
    ctrl, points = wrap(follower()), TOP[:, None] + np.random.default_rng(0).uniform(-1, 1, (2, 9)) * [[1], [200]]
    assert_close(ctrl(points, t=2), wrap(design())(points), 1e-12)
    assert_close(ctrl(points, t=2 - 1e-7), ctrl(points, t=2), 1e-5)
    assert_close(pc.follow(wrap(design()), PATH)(points, t=1), ctrl(points, t=1), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sample_time": 0.05}])
def test_an_optimal_path_that_rides_the_limit(options):
    ctrl = pc.limit(pc.guard(design(angles=["angle"], **options)), -0.35, 0.35)
    best = pc.optimal_response(ctrl, 5, [0, 0])
    swing = pc.follow(ctrl, best)
    run = pc.closed_loop_response(swing, 5, [0, 0])
    assert best.time_at_limit > 0.5 and run.outcome == "converged" and run.cost < 1e-3 * best.cost
    assert np.abs(run.inputs).max() <= 0.35
    assert pc.basin(swing, 7, box=[0.02, 2], samples=20).converged.all()
    again = pc.optimal_response(ctrl, 5, [0, 0], guess=(best.time, -best.states, -best.inputs))
    assert again.cost <= best.cost * (1 + 1e-3)


@pytest.mark.slow
def test_a_guess_leads_to_its_own_family():
    """Two wells of the cost are either side of a ridge, and the law's own run takes the dearer."""
    plant = ct.nlsys(lambda t, x, u, p: [u[0] * (1 + 8 * np.exp(-((x[1] - 3) ** 2))), u[1]], states=2, inputs=2)
    ctrl, times = pc.pqr(plant, np.diag([1, 0.01]), np.diag([4, 0.01]), degree=1), np.linspace(0, 4, 41)
    detour = np.array([6 * np.clip(1 - times / 2, 0, 1), 3 * np.sin(np.pi * times / 4) ** 0.25])
    guided = pc.optimal_response(ctrl, 15, [6, 0], guess=(times, detour, np.zeros((2, 41))))
    assert guided.success and guided.states[1].max() > 2 and guided.cost < 0.3 * ctrl.value([6, 0])


def test_a_coarse_result_of_control_optimal():
    times, (_, states, inputs) = np.linspace(0, 2, 14), smooth_path(np.linspace(0, 2, 14))
    cost = control.optimal.quadratic_cost(PLANT, np.zeros((2, 2)), 1)
    at_top = control.optimal.state_range_constraint(PLANT, TOP, TOP)
    found = control.optimal.solve_ocp(
        PLANT,
        times,
        [0, 0],
        cost,
        terminal_constraints=at_top,
        initial_guess=(states, inputs[None]),
        print_summary=False,
    )
    assert pc.closed_loop_response(pc.follow(design(), found), 4, [0.05, 0]).outcome == "converged"


def test_a_lane_change_of_a_flat_system():
    def car(t, x, u, params):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 3]

    def forward(x, u, params=None):
        (north, east, turning), speed = car(0, x, u, None), u[0]
        return [np.array([x[0], north, -east * turning]), np.array([x[1], east, speed * np.cos(x[2]) * turning])]

    def reverse(flag, params=None):
        (_, north, to_north), (_, east, to_east) = flag
        speed = np.hypot(north, east)
        return np.array([flag[0][0], flag[1][0], np.arctan2(east, north)]), np.array(
            [speed, np.arctan(3 * (north * to_east - east * to_north) / speed**3)]
        )

    flat = control.flatsys.flatsys(forward, reverse, car, states=3, inputs=2)
    trajectory, times = (
        control.flatsys.point_to_point(flat, 4, [0, 0, 0], [20, 0], [80, 3.5, 0], [20, 0]),
        np.linspace(0, 4, 41),
    )
    model = pc.from_nlsys(ct.nlsys(car, states=3, inputs=2), [0, 0, 0], [20, 0], degree=2)
    ctrl = pc.pqr(model, 1, np.diag([1, 300]), degree=2, state_indices=[1, 2]).absolute()
    lane = pc.follow(ctrl, (times, *trajectory.eval(times)))
    run = pc.closed_loop_response(lane, 4, [0, -0.5, 0.05])
    assert run.outcome == "converged" and abs(run.states[1, -1] - 3.5) < 1e-3
    assert pc.closed_loop_response(lane, 0.2, [0, -0.5, 0.05]).outcome == "unsettled"
    assert pc.closed_loop_response(lane, 9, [0, -0.5, 0.05]).states[1, -1] == pytest.approx(3.5)
    with pytest.raises(TypeError, match="Sample a flat trajectory"):
        pc.follow(ctrl, trajectory)


@pytest.mark.slow
def test_a_discrete_plant_and_a_stiff_one():
    stepping = ct.nlsys(lambda t, x, u, params: x + 0.1 * (u - np.sin(x)), states=1, inputs=1, dt=0.1)
    run = ct.input_output_response(stepping, 1 + 0.1 * np.arange(30), np.cos(np.arange(30) / 4), 2)
    ctrl = pc.follow(pc.pqr(stepping, 9, 1), run)
    assert_close(pc.closed_loop_response(ctrl, run.time, [2]).states, run.x, 1e-12)

    stiff = ct.nlsys(lambda t, x, u, params: [x[1] - x[0] ** 3, 1e6 * (u[0] - x[1])], states=2, inputs=1)
    times = np.linspace(0, 3, 40)
    run = ct.input_output_response(
        stiff, times, np.sin(times), [1, 0], solve_ivp_method="LSODA", solve_ivp_kwargs={"rtol": 1e-5}
    )
    followed = pc.closed_loop_response(pc.follow(pc.pqr(stiff, np.diag([9, 0]), 1), run), times, [1.3, 0])
    assert followed.outcome == "converged" and abs(followed.states[0, -1] - run.states[0, -1]) < 2e-3


def test_behind_an_observer_in_c_and_from_a_file(tmp_path):
    ctrl = pc.output_feedback(pc.limit(pc.guard(follower()), -1, 1, rate=20), ["angle"], np.diag([1e-4, 1e3]), 1e-5)
    pc.save(ctrl, tmp_path / "swing.pqr")
    times = 0.02 * np.arange(176)
    run = pc.closed_loop_response(pc.load(tmp_path / "swing.pqr"), times, [0.1, 0], sample_time=0.02)
    assert run.outcome == "converged"
    for precision, tolerance in ("double", 1e-7), ("single", 2e-3):
        compiled = Compiled(pc.to_c(ctrl, "law", sample_time=0.02, precision=precision), tmp_path, precision)
        state, commands = compiled.call("law_init", compiled.zero_state(), [0])[0], []
        for angle in run.states[0]:
            state, _, [u] = compiled.call("law_step", state, [angle], [0])
            commands.append(u)
        assert_close(commands, run.inputs[0], tolerance)


def test_the_analyses_start_about_the_path_and_draw_it():
    result = pc.basin(follower(), 4, box=[0.3, 30], samples=12, params={"weight": stats.uniform(0.45, 0.1)})
    assert result.converged.all() and np.abs(result.starts[0]).max() <= 0.3
    alone = pc.closed_loop_response(follower(), 4, result.starts[:, 3], params={"weight": result.params["weight"][3]})
    assert alone.cost == pytest.approx(result.costs[3], rel=1e-5)
    assert "path" in [line.get_label() for line in result.plot(states=[0, 1]).axes[0, 0].lines]
    [drawn] = [line for line in np.ravel(alone.plot().axes)[0].lines if line.get_label() == "path"]
    assert_close(drawn.get_ydata(), smooth_path(np.minimum(alone.time, 2))[1][0], 1e-5)
    plt.close("all")
    compared = pc.compare_degrees(follower(), 4, [0.5, 0])
    assert compared.costs[2] < compared.costs[0] and compared.outcomes.tolist() == 3 * ["converged"]


def test_a_path_that_stops_just_short_is_not_redirected():
    ctrl = pc.follow(design(), smooth_path(np.linspace(0, 2, 51), 0.99 * np.pi))
    run = pc.closed_loop_response(ctrl, 6, [0, 0])
    assert run.outcome == "converged" and run.states[0, -1] == pytest.approx(0.99 * np.pi)


@pytest.mark.parametrize(
    ("ctrl", "path", "message"),
    [
        (design, (PATH[0], PATH[1], 0.9 * PATH[2]), r"cannot follow path: at t = \S+, speed changes by \S+ per unit"),
        (design, (PATH[0] * 1.2, *PATH[1:]), "cannot follow path"),
        (lambda: pc.limit(design(), -0.5, 0.5), PATH, r"torque is beyond its limit by 0\.\d"),
        (lambda: pc.limit(design(), -1, 1, rate=0.5), PATH, "beyond its rate limit"),
        (lambda: pc.pqr(pc.from_nlsys(PLANT, TOP, 0, degree=3), Q, R), PATH, r"pass ctrl\.absolute\(\)"),
        (design, PATH[:2], "must be a response"),
        (design, (PATH[0][::-1], *PATH[1:]), "rising"),
        (design, (PATH[0], PATH[1][:1], PATH[2]), "expected 2 rows"),
        (design, (PATH[0], PATH[1] * np.nan, PATH[2]), "states of path"),
        (lambda: pc.track(design(), [0]), PATH, "one operating point"),
        (follower, PATH, "cannot be combined"),
    ],
)
def test_bad_input(ctrl, path, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.follow(ctrl(), path)


def test_arrays_may_have_a_row_for_each_time():
    rows = pc.follow(design(degree=1), (PATH[0].tolist(), PATH[1].T, PATH[2][:, None]))
    assert_close(rows([1, 50], t=0.7), follower().truncate(1)([1, 50], t=0.7), 1e-4)


def test_a_failed_integration_is_not_taken_for_the_plants_move(monkeypatch):
    """Friction holds the block still, so the path is right. The integrator stalls as the speed chatters about zero."""
    monkeypatch.setattr("pqr_control._synthesis.path_fitting._MOST_STEPS", 500)  # It would stall after any number.
    block = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - np.sign(x[1]) * (abs(x[0]) > 0.1)], states=2, inputs=1)
    t = np.linspace(0, 1, 11)
    with pytest.raises(ValueError, match="could not be integrated between the samples"):
        pc.follow(pc.pqr(block, 1, 1, degree=1), (t, [1 + 0 * t, 0 * t], 0.5 + 0 * t))
