"""How near `certify` comes to the sampled level, how long it takes, and how much of the basin its set is."""

from time import perf_counter

import numpy as np
from tasks import TASKS, Task

from pqr_control import basin, certify, level_set, models, pqr

HEADER = "plant | states | degree | proved level | of the sampled level | s | share of the converging starts"
STARTS, TIMEOUT = 2000, 15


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
