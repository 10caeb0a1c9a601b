"""The analyses on a two-link arm in MuJoCo, beside the same arm as equations in NumPy."""

from time import perf_counter, process_time

import control as ct
import numpy as np

from pqr_control import basin, from_mujoco, from_nlsys, limit, optimal_response, pqr, refine

HEADER = "task | MuJoCo, s | its processor time, s | NumPy, s | its processor time, s | MuJoCo's result | NumPy's"
ARM = """<mujoco><default><joint axis="0 -1 0" damping="0.1"/><motor ctrlrange="-20 20"/></default><worldbody>
<body><joint name="shoulder"/><inertial pos="0.25 0 0" mass="2" diaginertia="0.04 0.04 0.04"/>
<body pos="0.5 0 0"><joint name="elbow"/><inertial pos="0.2 0 0" mass="1" diaginertia="0.015 0.015 0.015"/>
</body></body></worldbody><actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator></mujoco>"""
POSE, BOX = [0.8, 0.5], [1, 1, 2, 2]


def arm_update(t, x, u, params):
    c, s = 0.1 * np.cos(x[1]), 0.1 * np.sin(x[1])
    inertia = [[0.47 + 2 * c, 0.055 + c], [0.055 + c, 0.055]]
    coriolis = np.array([-s * x[3] * (2 * x[2] + x[3]), s * x[2] ** 2])
    gravity = 9.81 * (np.array([1, 0]) * np.cos(x[0]) + 0.2 * np.cos(x[0] + x[1]))
    return [x[2], x[3], *np.linalg.solve(inertia, u - coriolis - gravity - 0.1 * x[2:])]


def timed(task, ctrl):
    wall, processor = perf_counter(), process_time()
    result = task(ctrl)
    return perf_counter() - wall, process_time() - processor, result


def converged(ctrl):
    found = basin(ctrl, 5, box=BOX, samples=200)
    return f"{found.converged.sum()} converge, at a mean cost of {found.costs[found.converged].mean():.4f}"


TASKS = {
    "`basin`, 200 starts": converged,
    "`optimal_response`, one path": lambda ctrl: f"cost {optimal_response(ctrl, 5, [-0.5, 1.5, 0, 0]).cost:.4f}",
    "`refine`, and then `basin`": lambda ctrl: converged(refine(ctrl, 5, box=BOX)),
}


def measure_simulators():
    import mujoco

    model = from_mujoco(mujoco.MjModel.from_xml_string(ARM), POSE, degree=3)
    twin = from_nlsys(ct.nlsys(arm_update, states=4, inputs=2), model.xeq, model.ueq, degree=3)
    controllers = [limit(pqr(each, np.diag([10, 10, 1, 1]), 0.1).absolute(), -20, 20) for each in (model, twin)]
    for name, task in TASKS.items():
        simulated, written = (timed(task, ctrl) for ctrl in controllers)
        yield [name, *simulated[:2], *written[:2], simulated[2], written[2]]
