"""MuJoCo models as plants, against equations that are written by hand and against `mj_step`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from compiled import Compiled

from pqr_control import (
    PolynomialController,
    basin,
    certify,
    closed_loop_response,
    from_mujoco,
    from_nlsys,
    limit,
    optimal_response,
    output_feedback,
    pqr,
    to_c,
    track,
)

mujoco = pytest.importorskip("mujoco")

G = 9.81


def mjcf(bodies, actuators="", more=""):
    text = f"<mujoco>{more}<worldbody>{bodies}</worldbody><actuator>{actuators}</actuator></mujoco>"
    return mujoco.MjModel.from_xml_string(text)


def pendulum(joint="", actuator='<motor joint="pin"/>', more=""):
    """It is level at pin = 0, where it takes a torque of 2 kg × g × 0.5 m to hold."""
    inertial = '<inertial pos="0.5 0 0" mass="2" diaginertia="0.1 0.1 0.1"/>'
    return mjcf(f'<body><joint name="pin" axis="0 -1 0" {joint}/>{inertial}</body>', actuator, more)


def assert_same_series(model, update, degree):
    """Each degree agrees to 1e-5 of its largest coefficient, with the exact series of the equations."""
    twin = ct.nlsys(update, states=model.nstates, inputs=model.ninputs)
    exact = from_nlsys(twin, model.xeq, model.ueq, degree=degree)
    points = np.random.default_rng(0).uniform(-1, 1, (5, model.nstates + model.ninputs))
    for x, u in zip(*np.hsplit(points, [model.nstates])):
        np.testing.assert_allclose(model.plant.dynamics(0, x, u), twin.dynamics(0, x, u), rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(model.dynamics(0, x, u), exact.dynamics(0, x, u), rtol=1e-5, atol=1e-9)
    for ours, theirs in [(model.A, exact.A), (model.B, exact.B)]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    ours, theirs = (pqr(each, 1, 1, degree=degree).law for each in (model, exact))
    np.testing.assert_allclose(ours(points.T[: model.nstates]), theirs(points.T[: model.nstates]), rtol=1e-5)


def test_a_cart_pole_from_mjcf_matches_its_equations(tmp_path):
    (tmp_path / "pole.xml").write_text(
        """<mujoco><body><joint name="tilt" axis="0 1 0" damping="0.02" armature="0.003"/>
        <inertial pos="0 0 0.4" mass="0.3" diaginertia="0.01 0.01 0.001"/></body></mujoco>"""
    )
    (tmp_path / "cart.xml").write_text(
        """<mujoco model="cart"><worldbody><body><joint name="rail" type="slide" axis="1 0 0" range="-2 2"/>
        <inertial pos="0 0 0" mass="1.2" diaginertia="1 1 1"/><include file="pole.xml"/></body></worldbody>
        <actuator><motor name="rail" joint="rail" gear="25"/></actuator></mujoco>"""
    )

    def update(t, x, u, params):
        coupling = 0.3 * 0.4 * np.cos(x[1])
        inertia = [[1.5, coupling], [coupling, 0.3 * 0.4**2 + 0.013]]
        forces = [25 * u[0] + 0.12 * x[3] ** 2 * np.sin(x[1]), 0.12 * G * np.sin(x[1]) - 0.02 * x[3]]
        return [x[2], x[3], *np.linalg.solve(inertia, forces)]

    model = from_mujoco(tmp_path / "cart.xml", degree=5)
    assert (model.state_labels, model.input_labels) == (["rail", "tilt", "rail_dot", "tilt_dot"], ["rail_ctrl"])
    assert_same_series(model, update, 5)


def link(name, parent, offset, mass, centre, inertia):
    return f"""<link name="{name}_link"><inertial><origin xyz="{centre} 0 0"/><mass value="{mass}"/>
    <inertia ixx="{inertia}" iyy="{inertia}" izz="{inertia}" ixy="0" ixz="0" iyz="0"/></inertial></link>
    <joint name="{name}" type="revolute"><parent link="{parent}"/><child link="{name}_link"/><axis xyz="0 -1 0"/>
    <origin xyz="{offset} 0 0"/><dynamics damping="0.1"/>
    <limit lower="-2" upper="2" effort="30" velocity="9"/></joint>"""


def arm_update(t, x, u, params):
    c, s = 0.5 * 0.2 * np.cos(x[1]), 0.5 * 0.2 * np.sin(x[1])
    inertia = [[0.04 + 2 * 0.25**2 + 0.055 + 0.25 + 2 * c, 0.055 + c], [0.055 + c, 0.055]]
    coriolis = np.array([-s * x[3] * (2 * x[2] + x[3]), s * x[2] ** 2])
    gravity = G * (np.array([1, 0]) * np.cos(x[0]) + 0.2 * np.cos(x[0] + x[1]))
    return [x[2], x[3], *np.linalg.solve(inertia, u - coriolis - gravity - 0.1 * x[2:])]


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    path = tmp_path_factory.mktemp("arm") / "arm.urdf"
    links = link("shoulder", "base", 0, 2, 0.25, 0.04) + link("elbow", "shoulder_link", 0.5, 1, 0.2, 0.015)
    path.write_text(f'<robot name="arm"><link name="base"/>{links}</robot>')
    return from_mujoco(str(path), [0.8, 0.5], degree=3)


def test_an_arm_from_urdf_matches_its_equations(arm):
    assert arm.plant.input_labels == ["shoulder_torque", "elbow_torque"]
    np.testing.assert_allclose(arm.ueq, G * (np.array([np.cos(0.8), 0]) + 0.2 * np.cos(1.3)), rtol=1e-12)
    np.testing.assert_array_equal(arm.plant.input_range, [[-30, -30], [30, 30]])
    assert_same_series(arm, arm_update, 3)


def test_the_plant_inside_another_update_function_has_the_same_series():
    inertial = '<inertial pos="0.3 0 0" mass="1" diaginertia="0.02 0.02 0.02"/>'
    joint = f'<joint axis="0 -1 0"/>{inertial}'
    model = from_mujoco(mjcf(f'<body>{joint}<body pos="0.5 0 0">{joint}</body></body>'), [0.8, 0.5], degree=3)
    outer = ct.nlsys(lambda t, x, u, params: model.plant.dynamics(t, x, u), states=4, inputs=2)
    found = from_nlsys(outer, model.xeq, model.ueq, degree=3)
    np.testing.assert_allclose(found.dynamics(0, np.ones(4), [1, 1]), model.dynamics(0, np.ones(4), [1, 1]), rtol=1e-6)


def test_the_analyses_agree_with_those_of_the_equations(arm):
    ctrl, twin = pqr(arm, 10, 0.1).absolute(), ct.nlsys(arm_update, states=4, inputs=2)
    starts = arm.xeq[:, None] + np.random.default_rng(0).uniform(-0.5, 0.5, (4, 12))
    ours, theirs = (basin(ctrl, 6, x0=starts, plant=plant) for plant in (None, twin))
    assert ours.converged.all()
    np.testing.assert_allclose(ours.costs, theirs.costs, rtol=1e-5)
    with pytest.warns(UserWarning, match="cannot be saved or written in C"):
        tracker = track(ctrl, ["shoulder", "elbow"])
    end = closed_loop_response(tracker, 16, arm.xeq, r=[0.2, 1]).states[:2, -1]
    np.testing.assert_allclose(end, [0.2, 1], atol=1e-5)
    with pytest.raises(ValueError, match="simulator, and has no formula"):
        certify(ctrl)
    with pytest.raises(ValueError, match=r"simulator has no params.*plant=from_mujoco\(changed, …\)\.plant"):
        basin(ctrl, 6, x0=starts, params={"mass": 2})


@pytest.mark.slow
def test_the_best_path_is_that_of_the_equations(arm):
    pytest.importorskip("casadi")
    ctrl, twin = pqr(arm, 10, 0.1).absolute(), ct.nlsys(arm_update, states=4, inputs=2)
    ours, theirs = (optimal_response(ctrl, 5, [-0.2, 1.2, 0, 0], plant=plant) for plant in (None, twin))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)


QUADROTOR = (
    '<geom name="floor" type="plane" size="5 5 1"/><body name="drone" pos="0 0 1"><freejoint/>'
    '<geom name="hull" type="box" size="0.15 0.12 0.03" mass="0.8"/>'
    + "".join(
        f'<site name="s{i}" pos="{x} {y} 0"/>' for i, (x, y) in enumerate([(0.2, 0), (0, 0.2), (-0.2, 0), (0, -0.2)])
    )
    + "</body>",
    "".join(
        f'<motor name="rotor{i}" site="s{i}" gear="0 0 1 0 0 {0.02 * (-1) ** i}" ctrlrange="0 5"/>' for i in range(4)
    ),
)


@pytest.mark.slow
def test_a_quadrotor_hovers_in_mj_step_under_its_c(tmp_path):
    simulator, pose = mjcf(*QUADROTOR), [1, -1, 2, np.cos(1), 0, 0, np.sin(1)]
    model = from_mujoco(simulator, pose, degree=3)
    np.testing.assert_allclose(model.ueq, 0.8 * G / 4, rtol=1e-10)
    law = Compiled(to_c(pqr(model, 1, 1).absolute(), "law"), tmp_path)
    data, commands = mujoco.MjData(simulator), []
    model.plant.set_state(data, model.xeq + np.array([0.5, -0.4, 0.5, 0.4, -0.3, 0.5, 0, 0, 0, 1, 0, 0]))
    for _ in range(1500):
        data.ctrl[:] = law.call("law", model.plant.state_of(data), np.zeros(4))[1]
        commands.append(data.ctrl.copy())
        mujoco.mj_step(simulator, data, 5)
    np.testing.assert_allclose(data.qpos, pose, atol=1e-4)
    assert np.min(commands) == 0 and np.max(commands) <= 5


ROTATING = (
    """<body pos="0 0 9"><freejoint name="base"/><geom type="box" size="0.3 0.2 0.1"/><site name="s"/>
    <body pos="0.5 0 0"><joint name="hip" type="ball" damping="0.3"/>
    <geom type="box" size="0.1 0.05 0.2" pos="0.2 0 0"/>
    <body pos="0.5 0 0"><joint name="knee" stiffness="2"/><geom size="0.1" pos="0.1 0 0"/></body></body></body>""",
    """<general name="lag" joint="knee" dyntype="filter" dynprm="0.05" gainprm="3"/><motor joint="hip" gear="0 2 0"/>
    <intvelocity name="servo" joint="knee" kp="5" actrange="-0.05 0.05"/>""",
    '<option gravity="0 0 0" integrator="RK4" timestep="1e-5"><flag contact="disable"/></option>',
)


def test_free_and_ball_joints_and_activations_move_as_in_mj_step():
    simulator = mjcf(*ROTATING)
    plant = from_mujoco(simulator, [0, 0, 9, 1, 2, 3, 4, 2, -1, 0, 1, 0], degree=1).plant
    assert plant.state_labels[5:11] == ["base_rz", "hip_rx", "hip_ry", "hip_rz", "knee", "base_vx"]
    assert plant.state_labels[-2:] == ["lag_act", "servo_act"]
    start, u, data = np.random.default_rng(0).uniform(-1, 1, 22), [0.5, -1, 0.4], mujoco.MjData(simulator)
    start[-1], data.ctrl = 0, u
    plant.set_state(data, start)
    np.testing.assert_allclose(plant.state_of(data), start, atol=1e-14)
    mujoco.mj_step(simulator, data, 30_000)
    tolerances = {"rtol": 1e-9, "atol": 1e-9}
    run = ct.input_output_response(plant, [0, 0.3], np.transpose([u, u]), start, solve_ivp_kwargs=tolerances)
    assert data.act[1] == 0.05  # It has met its limit.
    np.testing.assert_allclose(run.states[:, -1], plant.state_of(data), atol=1e-5)


@pytest.mark.parametrize(
    ("actuator", "ueq", "act"),
    [
        ('<motor joint="pin" gear="-1e4"/>', [-G / 1e4], []),
        ('<motor joint="pin" gear="1e-4"/>', [G * 1e4], []),
        ('<position joint="pin" kp="50" kv="1" forcerange="-11 11"/>', [G / 50], []),
        ('<general joint="pin" dyntype="filterexact" dynprm="0.1" gainprm="4"/>', [G / 4], [G / 4]),
        ('<intvelocity joint="pin" kp="20" actrange="-1 1"/>', [0], [G / 20]),
        ('<motor joint="pin"/><motor joint="pin" gear="2"/>', [G / 5, 2 * G / 5], []),
        ('<motor joint="pin" ctrlrange="-1 1"/><motor joint="pin"/>', [1, G - 1], []),
    ],
)
def test_the_input_that_holds_a_pose(actuator, ueq, act):
    model = from_mujoco(pendulum(actuator=actuator), degree=1)
    np.testing.assert_allclose(model.ueq, ueq, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(model.xeq, [0, 0, *act], rtol=1e-9)
    np.testing.assert_allclose(from_mujoco(pendulum(actuator=actuator), ueq=ueq, degree=1).xeq, model.xeq, rtol=1e-9)


def test_a_mechanism_of_milligrams_and_millimetres():
    inertial = '<inertial pos="1e-3 0 0" mass="2e-6" diaginertia="1e-12 1e-12 1e-12"/>'
    simulator = mjcf(f'<body><joint name="pin" axis="0 -1 0"/>{inertial}</body>', '<motor joint="pin"/>')
    model = from_mujoco(simulator, [1], degree=3)
    np.testing.assert_allclose(model.ueq, 2e-9 * G * np.cos(1), rtol=1e-10)
    found = model.B[1, 0], model.A[1, 0], model.kron(3)[1, 0]
    np.testing.assert_allclose(found, np.array([1, 2e-9 * G * np.sin(1), -2e-9 * G * np.sin(1) / 6]) / 3e-12, rtol=1e-5)


def test_the_series_of_a_free_body_is_that_of_newton_and_euler():
    model = from_mujoco(mjcf(*QUADROTOR), [300, -200, 50, 1, 0, 0, 0], degree=3)
    inertia = 0.8 / 3 * np.array([0.12**2 + 0.03**2, 0.15**2 + 0.03**2, 0.15**2 + 0.12**2])
    mixer = np.array([[0, 0.2, 0, -0.2], [-0.2, 0, 0.2, 0], [0.02, -0.02, 0.02, -0.02]])

    def to_degree_3(t, x, u, params):
        phi, omega, up = x[3:6], x[9:], np.array([0, 0, 1.0])
        turning = omega + np.cross(phi, omega) / 2 + np.cross(phi, np.cross(phi, omega)) / 12
        thrust = up + (1 - phi @ phi / 6) * np.cross(phi, up) + np.cross(phi, np.cross(phi, up)) / 2
        spinning = (mixer @ u - np.cross(omega, inertia * omega)) / inertia
        return np.concatenate([x[6:9], turning, thrust * u.sum() / 0.8 - G * up, spinning])

    exact = from_nlsys(ct.nlsys(to_degree_3, states=12, inputs=4), model.xeq, model.ueq, degree=3)
    for point in np.random.default_rng(0).uniform(-1, 1, (5, 16)):
        found, expected = (each.dynamics(0, point[:12], point[12:]) for each in (model, exact))
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_joints_that_an_equality_couples_have_the_jacobian_of_the_simulator():
    geom = '<geom size="0.1" pos="0.4 0 0"/>'
    bodies = f'<body><joint name="a" axis="0 1 0"/>{geom}<body pos="1 0 0"><joint name="b"/>{geom}</body></body>'
    simulator = mjcf(bodies, '<motor joint="a"/>', '<equality><joint joint1="a" joint2="b"/></equality>')
    model = from_mujoco(simulator, degree=3)
    differences = model.plant.linearize(model.xeq, model.ueq, eps=1e-8)
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([differences.A, differences.B]), 1e-5, 1e-5)


def test_drag_in_a_fluid_is_averaged_with_a_warning():
    with pytest.warns(UserWarning, match="mean of the two sides"):
        in_water = from_mujoco(pendulum(more='<option density="1000"/>'), [1], degree=3)
    in_vacuum = from_mujoco(pendulum(), [1], degree=3)
    np.testing.assert_allclose(in_water.dynamics(0, [0.5, 1], [1]), in_vacuum.dynamics(0, [0.5, 1], [1]), rtol=1e-6)


def test_a_muscle_has_no_jacobian_unless_its_kink_is_averaged():
    simulator = pendulum(actuator='<muscle joint="pin" gear="-1" force="30" lengthrange="-1 1" ctrlrange="0 1"/>')
    with pytest.raises(ValueError, match=r'actuator0_act.*kinks="average"'):
        from_mujoco(simulator, degree=2)
    with pytest.warns(UserWarning, match="mean of the two sides"):
        model = from_mujoco(simulator, degree=2, kinks="average")
    data = mujoco.MjData(simulator)
    model.plant.set_state(data, model.xeq)
    data.ctrl[:] = model.ueq
    mujoco.mj_step(simulator, data, 100)
    np.testing.assert_allclose(model.plant.state_of(data), model.xeq, atol=1e-9)


def test_ctrlrange_limits_the_plant_and_the_controller():
    model = from_mujoco(pendulum(actuator='<motor joint="pin" gear="4" ctrlrange="-1 3"/>'), degree=3)
    np.testing.assert_allclose(model.plant.dynamics(0, [0, 0], [50]), [0, (12 - G) / 0.6])
    ctrl = pqr(model, 100, 1, degree=1)
    assert isinstance(ctrl, PolynomialController) and ctrl.law([1, 0]) == pytest.approx(-10)
    np.testing.assert_allclose(ctrl.absolute()([[1, -1], [0, 0]]), [[-1, 3]], rtol=1e-15)
    np.testing.assert_allclose(limit(ctrl.absolute(), 0, 2.5)([[1, -1], [0, 0]]), [[0, 2.5]])


def test_joint_limits_act_on_the_plant_and_not_on_the_series():
    limited, free = (from_mujoco(pendulum(joint), degree=3) for joint in ('range="-1 1"', ""))  # in degrees
    np.testing.assert_array_equal(limited.kron(2), free.kron(2))
    assert limited.plant.dynamics(0, [0.1, 0], [G])[1] < -10 < free.plant.dynamics(0, [0.1, 0], [G])[1]


def test_dry_friction_is_named_and_stays_in_the_plant():
    with pytest.warns(UserWarning, match=r"dry friction \(frictionloss\) of the joint 'pin'"):
        model = from_mujoco(pendulum('frictionloss="0.3"'), degree=3)
    np.testing.assert_array_equal(model.A, from_mujoco(pendulum(), degree=3).A)
    np.testing.assert_allclose(model.plant.dynamics(0, [0, 2], [G]), [2, -0.3 / 0.6])
    with pytest.warns(UserWarning, match="dry friction"):
        ctrl = pqr(model, 100, 1, degree=4)
    assert abs(closed_loop_response(ctrl, 15, [0.5, 0]).states[0, -1]) < 0.3 / ctrl.K[0, 0]


def test_an_observer_for_c_runs_on_the_expansion_and_is_checked_in_mj_step(tmp_path):
    simulator = pendulum(more='<option timestep="0.002"/>')
    model = from_mujoco(simulator, [1], degree=3)
    ctrl = pqr(model, 10, 1, sample_time=0.01)
    with pytest.warns(UserWarning, match="pass that as plant="):
        on_simulator = output_feedback(ctrl, ["pin"], 1, 1e-3)
    with pytest.raises(ValueError, match="as plant= to output_feedback or track"):
        to_c(on_simulator, "law")
    compensator, data = output_feedback(ctrl, ["pin"], 1, 1e-3, plant=model), mujoco.MjData(simulator)
    assert compensator.plant.name == model.plant.name

    def step(t, x, u, params):
        model.plant.set_state(data, x)
        data.ctrl[:] = u
        mujoco.mj_step(simulator, data, 5)
        return model.plant.state_of(data)

    run = closed_loop_response(compensator, 6, [1.3, 0], plant=ct.nlsys(step, states=2, inputs=1, dt=0.01))
    assert run.outcome == "converged"
    law, angles = Compiled(to_c(compensator, "law"), tmp_path), []
    state = law.zero_state()
    model.plant.set_state(data, [1.3, 0])
    for _ in run.time:
        angles.append(data.qpos[0])
        state, _, data.ctrl[:] = law.call("law_step", state, data.qpos, [0])
        mujoco.mj_step(simulator, data, 5)
    np.testing.assert_allclose(run.states[0], angles, atol=1e-9)


def test_the_plant_is_a_copy_that_threads_and_processes_can_share():
    simulator = pendulum()
    plant = from_mujoco(simulator, degree=1).plant
    simulator.opt.gravity[:] = 0
    angles = np.linspace(0, 3, 2000)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda angle: plant.dynamics(0, [angle, 0], [0])[1], angles))
    np.testing.assert_allclose(found, -G * np.cos(angles) / 0.6, atol=1e-12)
    assert pickle.loads(pickle.dumps(plant)).dynamics(0, [0, 0], [0])[1] == found[0]


def test_a_wild_input_is_outside_the_domain_and_leaves_no_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = from_mujoco(pendulum(), degree=1).plant
    assert np.isnan([plant.dynamics(0, [0, 0], [u]) for u in (1e11, np.nan)]).all()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: pendulum(actuator='<motor name="m" joint="pin" ctrlrange="-2 2"/>'), {}, r"m must be 9.81.*\[-2, 2\]"),
        (lambda: pendulum(actuator='<position name="m" joint="pin" forcerange="-2 2"/>'), {}, "m must.*forcerange"),
        (lambda: pendulum('actuatorfrcrange="-2 2"'), {}, "'pin' needs a force of 9.81"),
        (lambda: pendulum('actuatorfrcrange="-2 2"', ""), {}, "pin_torque must be 9.81, and its effort limit"),
        (lambda: pendulum(actuator='<intvelocity joint="pin" actrange="-1 1"/>'), {}, "_act must be 9.81.*actrange"),
        (pendulum, {"ueq": 3}, "ueq does not hold the pose.*-6.81 is left on pin"),
        (lambda: pendulum('range="10 20"'), {}, "joint 'pin' is beyond its range"),
        (lambda: mjcf(*QUADROTOR), {"qpos": [0, 0, 0.02, 1, 0, 0, 0]}, "contact of 'floor' with 'hull'"),
        (lambda: mjcf(*QUADROTOR), {"qpos": [0, 0, 1, 1, 0.1, 0, 0]}, "cannot be held by any input.*drone_y"),
        (lambda: mjcf(*QUADROTOR), {"qpos": np.zeros(7)}, r"qpos\[3:7\] is a quaternion"),
        (lambda: mjcf(*QUADROTOR), {"qpos": np.zeros(6)}, "qpos has shape.*expected 7"),
        (lambda: mjcf(QUADROTOR[0]), {}, "no actuators"),
        (lambda: mjcf('<geom size="1"/>'), {}, "no joints"),
        (lambda: "missing.xml", {}, "no MJCF or URDF file at 'missing.xml'"),
        (lambda: "<mujoco/>", {}, "XML text"),
        (lambda: mujoco.MjData(pendulum()), {}, "not a MjData"),
    ],
)
def test_bad_models_are_refused_with_the_cause(make, options, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        from_mujoco(make(), degree=1, **options)


def test_a_file_that_does_not_parse_is_named(tmp_path):
    (tmp_path / "bad.xml").write_text("<mujoco><worldbody><bodie/></worldbody></mujoco>")
    with pytest.raises(ValueError, match=r"(?s)cannot load.*bad.xml.*bodie"):
        from_mujoco(tmp_path / "bad.xml", degree=1)


def test_pqr_points_to_from_mujoco():
    with pytest.raises(TypeError, match="from_mujoco"):
        pqr(pendulum(), 1, 1)
