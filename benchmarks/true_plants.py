"""How long `basin` takes on the true plants of `tasks`, against a loop over `solve_ivp`."""

from time import process_time

import numpy as np
from scipy.integrate import solve_ivp
from tasks import TASKS

from pqr_control import basin

HEADER = "task | converged | s | sampled, s | ms a run | `solve_ivp`, ms | ratio | worst cost error"
STARTS, SAMPLE_TIME = 1000, 0.01
# The first starts are also run one at a time, with the batch's own method and relative tolerance.
LOOPED_STARTS, RTOL = 20, 1e-7


def timed(function, *args, **options):
    began = process_time()
    result = function(*args, **options)
    return result, process_time() - began


def looped_costs(task, ctrl, starts):
    """As a user would find them: the update function itself, with the cost as one more state."""

    def rate(t, point):
        x = point[:-1]
        u = ctrl(x)
        cost = np.dot(task.state_weights, (x - task.xeq) ** 2) + np.dot(task.input_weights, (u - task.ueq) ** 2)
        return [*task.update(t, x, u, {}), cost]

    return np.array([solve_ivp(rate, (0, task.horizon), [*x0, 0], rtol=RTOL, atol=1e-9).y[-1, -1] for x0 in starts.T])


def measure_task(task):
    ctrl, options = task.design(), {"box": task.box, "samples": STARTS, "plant": task.plant}
    found, seconds = timed(basin, ctrl, task.horizon, **options)
    _, sampled_seconds = timed(basin, ctrl, task.horizon, sample_time=SAMPLE_TIME, **options)
    # A run that diverges has no cost to compare, and `solve_ivp` may never end it.
    compared = np.flatnonzero(found.converged)[:LOOPED_STARTS]
    costs, looped_seconds = timed(looped_costs, task, ctrl, found.starts[:, compared])
    ours, theirs = 1e3 * seconds / (2 * STARTS), 1e3 * looped_seconds / len(compared)
    error = np.abs(found.costs[compared] / costs - 1).max()
    times = [f"{value:.2f}" for value in (seconds, sampled_seconds, ours)]
    return [found.converged.sum(), *times, f"{theirs:.0f}", f"{theirs / ours:.0f}", f"{error:.0e}"]


def measure_tasks():
    for name, task in TASKS.items():
        yield [name, *measure_task(task)]
