"""How near `certify` comes to the sampled level, how long it takes, and how much of the basin it proves."""

from time import perf_counter

import numpy as np
from tasks import TASKS, Task

from pqr_control import basin, certify, level_set, models, pqr, refine

HEADER = "plant | states | degree | proved level | of the sampled level | s | share of the converging starts"
STARTS, TIMEOUT = 2000, 15
BOX_HEADER = "plant | states | law | s | volume | published | share of the sampled basin"
BOX_TIMEOUT = 30


def pendulum(t, state, torque, params):
    angle, spin = state
    return [spin, 2 * np.sin(angle) - 0.1 * spin + torque[0]]


def cases():
    """Each is a name, a controller, its true plant, a box of starts, and a horizon."""
    polynomial = [
        ("Lorenz", models.lorenz(), (1, 3, 5), TASKS["Lorenz"].box),
        ("F-8", models.f8(), (1, 3, 5), TASKS["F-8"].box),
        ("ring of three", models.van_der_pol_ring(3), (1,), 6 * [1]),
    ]
    for name, problem, degrees, box in polynomial:
        for degree in degrees:
            yield name, pqr(problem.system, problem.Q, problem.R, degree=degree), None, box, problem.horizon
    true = [
        ("pendulum", Task(pendulum, [1, 1], [1], [2, 2], 20, (-1, 1)), (3,)),
        ("reactor", TASKS["reactor"], (5,)),
        ("cart-pole", TASKS["cart-pole"], (1, 3, 5)),
    ]
    for name, task, degrees in true:
        for degree in degrees:
            yield f"{name}, true and limited", task.design(degree), task.plant, task.box, task.horizon


def measure_proofs():
    for name, ctrl, plant, box, horizon in cases():
        start = perf_counter()
        proof = certify(ctrl, plant=plant, timeout=TIMEOUT)
        seconds = perf_counter() - start

        sampled = level_set(ctrl, 20 * np.array(box), plant=plant)
        starts = (ctrl.xeq + box * np.random.default_rng(0).uniform(-1, 1, (STARTS, len(box)))).T
        converged = basin(ctrl, horizon, x0=starts, plant=plant).converged
        share = f"{proof.contains(starts).sum()} of {converged.sum()}"
        ratio = f"{proof.level / sampled.level:.3f}"
        yield [name, len(box), ctrl.degree, f"{proof.level:.5g}", ratio, f"{seconds:.1f}", share]


def oscillator(t, state, force, params):
    position, speed = state
    return [speed, force[0] - position + speed * (1 - position**2)]


def free_mass(t, state, force, params):
    return [state[1], force[0]]


def weak_pendulum(t, state, torque, params):
    """0.15 kg on a rod of 0.5 m, whose weight can exert nearly all of the largest torque."""
    angle, spin = state
    return [spin, 19.62 * np.sin(angle) + (torque[0] - 0.1 * spin) / 0.0375]


def road(t, state, steering, params):
    """A vehicle's offset from a circular road, and the error in its heading."""
    heading = state[1]
    return [2 * np.sin(heading), 2 * steering[0] + np.cos(heading) / (np.sin(heading) - 5)]


def long_pole(t, state, force, params):
    _, angle, speed, spin = state
    sine, cosine = np.sin(angle), np.cos(angle)
    acceleration = (force[0] + 0.1 * sine * (spin**2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    return [speed, spin, acceleration, 9.81 * sine - cosine * acceleration]


# The plants, limits, boxes and proved volumes of Li, Zhong, Hu and Zhang (NeurIPS 2025, arXiv:2506.01356, Table 1).
PUBLISHED = {
    "oscillator": (Task(oscillator, [1, 1], [1], [4.8, 10.8], 60, (-1, 1)), 57.6),
    "double integrator": (Task(free_mass, [1, 1], [1], [26.4, 9.6], 200, (-1, 1)), 302.5),
    "weak pendulum": (Task(weak_pendulum, [1, 1], [1], [19.2, 64.8], 30, (-0.75, 0.75)), 1169.2),
    "path tracking": (Task(road, [1, 1], [1], [10, 10], 40, (-0.5, 0.5), ueq=0.1), 73.8),
    "long pole": (Task(long_pole, 4 * [1], [1], [3.6, 2.4, 12, 12], 30, (-30, 30)), 306.1),
}


def box_cases():
    """Each is a name, a task, the name of a law, that law, and any published volume."""
    for name, (task, volume) in PUBLISHED.items():
        yield name, task, "LQR", task.design(1), str(volume)
    yield "Lorenz", TASKS["Lorenz"], "series", TASKS["Lorenz"].design(), ""
    for name in "reactor", "cart-pole":
        yield name, TASKS[name], "guarded", TASKS[name].design(guarded=True), ""
    for name in "van der Pol", "F-8":
        task = TASKS[name]
        yield name, task, "refined", refine(task.design(), task.horizon, box=task.box), ""


def measure_boxes():
    for name, task, law, ctrl, published in box_cases():
        start = perf_counter()
        proof = certify(ctrl, box=task.box, timeout=BOX_TIMEOUT)
        seconds = perf_counter() - start
        yield [name, len(task.box), law, f"{seconds:.0f}", f"{proof.volume:.4g}", published, f"{proof.basin_share:.1%}"]
