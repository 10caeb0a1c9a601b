"""States whose errors are taken the short way round."""

import control as ct
import numpy as np
import pytest
import sympy
from compiled import Compiled
from helpers import assert_close

import pqr_control as pc

TURN = 2 * np.pi
# An arm of 4 g on 9 cm, held level, with its speed in turns a minute.
RPM, INERTIA, WEIGHT = 60 / TURN, 3.2e-5, 3.5e-3
XEQ, Q, R = np.array([np.pi / 2, 0]), np.diag([1, 1e-4]), 2e4


def arm(t, x, u, params):
    return np.array([x[1] / RPM, RPM * (u[0] - WEIGHT * np.sin(x[0])) / INERTIA])


def design(dt=0, **options):
    update = (lambda t, x, u, params: x + dt * arm(t, x, u, params)) if dt else arm
    plant = ct.nlsys(update, states=["angle", "speed"], inputs="torque", dt=dt)
    weight = np.diag([1, 1e-4, 20]) if "integral_action" in options else Q
    return pc.pqr(pc.from_nlsys(plant, XEQ, WEIGHT, degree=3), weight, R, angles=["angle"], **options).absolute()


@pytest.mark.parametrize("options", [{}, {"dt": 0.005}, {"sample_time": 0.01}, {"integral_action": [[1, 0]]}])
@pytest.mark.parametrize("turns", [1, -3])
def test_whole_turns_change_nothing(options, turns):
    ctrl, shift = design(**options), np.array([turns * TURN, 0])
    near, far = (pc.closed_loop_response(ctrl, 3, np.add(XEQ, [0.05, 0]) + each) for each in (0, shift))
    assert far.outcome == "converged"
    assert far.cost == pytest.approx(near.cost, 1e-8) and far.settling_time == pytest.approx(near.settling_time, 1e-4)
    assert_close(far.states[:2] - shift[:, None], near.states[:2], 1e-7)
    assert_close(far.peak_states[:2] - shift, near.peak_states[:2], 1e-5)
    assert pc.hjb_residual(ctrl, np.add(XEQ, [0.3, 0]) + shift) == pytest.approx(
        pc.hjb_residual(ctrl, np.add(XEQ, [0.3, 0])), 1e-3
    )


def test_a_run_that_ends_a_turn_away_has_converged():
    ctrl = pc.limit(pc.guard(design()), -0.01, 0.01)
    starts = (np.add(XEQ, [[2.5, 400], [-2.5, -400], [TURN, 0]])).T
    for start, turns in zip(starts.T, (1, -1, 1)):
        response = pc.closed_loop_response(ctrl, 3, start)
        assert response.outcome == "converged" and response.states[0, -1] == pytest.approx(XEQ[0] + turns * TURN)
    assert pc.basin(ctrl, 3, x0=starts).converged.all()


def test_the_cost_is_that_of_the_short_way():
    response = pc.closed_loop_response(pc.guard(design()), np.linspace(0, 2, 20_001), np.add(XEQ, [2.5, 400]))
    errors = np.array([np.angle(np.exp(1j * (response.states[0] - XEQ[0]))), response.states[1]])
    running = np.diag(Q) @ errors**2 + R * (response.inputs[0] - WEIGHT) ** 2
    assert response.cost == pytest.approx(np.mean((running[1:] + running[:-1]) / 2) * 2, rel=1e-3)


def test_files_c_casadi_and_the_terminal_cost(tmp_path):
    pc.save(design(), tmp_path / "arm.pqr")
    ctrl, errors = pc.load(tmp_path / "arm.pqr"), np.array([[0.4, -3, 3], [10, 0, -50]])
    points, wanted = XEQ[:, None] + errors + np.outer([TURN, 0], [1, 5, -2]), design()(XEQ[:, None] + errors)
    assert_close(ctrl(points), wanted, 1e-12)
    assert_close(Compiled(pc.to_c(ctrl, "law"), tmp_path).run("law", points, 1), wanted, 1e-12)
    assert_close(pc.to_casadi(ctrl)(points).full(), wanted, 1e-12)
    assert_close(pc.terminal_cost(ctrl)(points), pc.terminal_cost(ctrl)(XEQ[:, None] + errors), 1e-12)


def test_a_level_set_repeats_and_a_proof_is_of_one_turn():
    ctrl, near = design(), np.add(XEQ, [0.05, 0])
    sampled, proved = pc.level_set(ctrl, [1, 100]), pc.certify(ctrl)
    assert (
        sampled.contains(near)
        and sampled.contains(np.add(near, [TURN, 0]))
        and not sampled.contains(np.add(near, [3, 0]))
    )
    assert proved.contains(near) and not proved.contains(np.add(near, [TURN, 0]))


def test_a_plant_that_is_not_periodic_is_refused():
    def plant(torque):
        return ct.nlsys(lambda t, x, u, params: [x[1], torque(x[0]) + u[0]], states=["tilt", "spin"], inputs=1)

    for torque in lambda a: np.sin(a) - 1e-4 * a, lambda a: np.sin(a / 2), lambda a: np.sin(a) - 50 * max(a - 4, 0):
        with pytest.raises(ValueError, match=r"angles has tilt, but .* is not periodic in it"):
            pc.pqr(plant(torque), 1, 1, angles="tilt")
    with pytest.raises(ValueError, match="repeats after 360, so write that state in radians"):
        pc.pqr(plant(lambda a: np.sin(np.pi / 180 * a)), 1, 1, angles=[0])
    with pytest.raises(ValueError, match="angles has spin"):
        pc.pqr(plant(np.sin), 1, 1, angles=["tilt", "spin"])
    with pytest.raises(ValueError, match="angles"):
        pc.pqr(plant(np.sin), 1, 1, angles=["roll"])
    assert pc.pqr(plant(np.sin), 1, 1, angles=0).law is not None


def sprung_pendulum():
    def update(t, x, u, params):
        return [x[1], 2 * np.sin(x[0]) - params["spring"] * x[0] - 0.2 * x[1] + u[0]]

    return ct.nlsys(update, states=["tilt", "spin"], inputs=1, params={"spring": 0.0})


def test_on_a_plant_that_does_not_repeat_a_turn_away_is_another_state():
    plant, wound = sprung_pendulum(), {"spring": 0.1}
    ctrl, times = pc.pqr(plant, 1, 1, degree=1, angles="tilt"), np.linspace(0, 20, 201)
    response = pc.closed_loop_response(ctrl, times, [TURN, 0], params=wound)
    joined = ct.feedback(plant, ctrl, sign=1)
    by_hand = ct.input_output_response(joined, times, 0, [TURN, 0], params=wound, solve_ivp_kwargs={"rtol": 1e-9})
    assert response.outcome == "unsettled"
    assert_close(response.states, by_hand.states, 1e-5)
    assert pc.basin(ctrl, 20, x0=[[0.1, TURN], [0, 0]], params=wound).converged.tolist() == [True, False]
    assert pc.level_set(ctrl, 1, params=wound).contains([[0.1, TURN], [0, 0]]).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"angles has tilt, but .* is not periodic in it"):
        pc.track(ctrl, ["tilt"], params=wound)


def test_a_baseline_with_no_angles_unwinds():
    plain, start = pc.pqr(sprung_pendulum(), 1, 1, degree=1), [TURN + 0.1, 0]
    result = pc.basin(pc.pqr(sprung_pendulum(), 1, 1, degree=1, angles="tilt"), 20, x0=start, baseline=plain)
    run = pc.closed_loop_response(plain, np.linspace(0, 20, 40_001), start)
    running = np.angle(np.exp(1j * run.states[0])) ** 2 + run.states[1] ** 2 + run.inputs[0] ** 2
    assert result.baseline_costs[0] == pytest.approx(np.mean((running[1:] + running[:-1]) / 2) * 20, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 1])
def test_level_sets_and_proofs_end_at_half_a_turn(dt):
    wheel = ct.nlsys(lambda t, x, u, params: dt * x + u, states=1, inputs=1, dt=dt)
    ctrl = pc.pqr(wheel, 1, 1, angles=0)
    at_half_a_turn = ctrl.S[0, 0] * np.pi**2
    assert pc.level_set(ctrl, 20).level == pytest.approx(at_half_a_turn, rel=1e-5)
    assert 0.99 * at_half_a_turn < pc.certify(ctrl).level < at_half_a_turn


def test_the_residual_of_a_step_across_half_a_turn_is_that_of_the_short_way():
    plant = ct.nlsys(lambda t, x, u, params: [x[0] + x[1], x[1] + u[0]], states=2, inputs=1, dt=1)
    ctrl, x = pc.pqr(plant, 1, 1, angles=0), np.array([3.0, 1.0])
    u = -ctrl.K[0] @ x
    following = np.array([4 - TURN, 1 + u])
    assert pc.hjb_residual(ctrl, x) == pytest.approx(following @ ctrl.S @ following - x @ ctrl.S @ x + x @ x + u * u)


def test_a_model_that_holds_no_plant_is_taken_at_its_word():
    tilt, torque, u = sympy.symbols("tilt torque u")
    model = pc.from_sympy([torque, sympy.sin(tilt) + u - torque], [tilt, torque], [u], mass=np.diag([1, 0]), degree=3)
    ctrl = pc.pqr(model, np.diag([1, 0]), 1, angles="tilt")
    assert model.plant is None
    assert_close(ctrl([0.1 + TURN, 0]), ctrl.law([0.1, 0]))
