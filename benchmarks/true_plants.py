"""How long `basin` takes on the true plants of `tasks`, against a loop over `solve_ivp`, and against NumPy alone."""

from time import perf_counter
from unittest.mock import patch

import numpy as np
from scipy.integrate import solve_ivp
from sensors import behind_observer
from tasks import TASKS
from threadpoolctl import threadpool_limits

from pqr_control import basin

HEADER = "task | converged | µs a run | on one core | `solve_ivp`, µs | ratio | worst cost error"
SAMPLED_HEADER = "cart-pole | µs a run | on one core | in NumPy | ratio | outcomes that differ | worst cost difference"
STARTS, SAMPLE_TIME = 10_000, 0.01
# The first starts are also run one at a time: for the time at the batch's own tolerance, and for the cost at a finer.
LOOPED_STARTS, RTOL, FINE_RTOL = 20, 1e-7, 1e-11


def timed(function, *args, **options):
    began = perf_counter()
    result = function(*args, **options)
    return result, 1e6 * (perf_counter() - began)


def per_run(ctrl, task, **options):
    """A basin, and its microseconds for each run, which it makes under the law and under LQR."""
    found, microseconds = timed(basin, ctrl, task.horizon, plant=task.plant, **options)
    return found, microseconds / (2 * len(found.costs))


def on_one_core(ctrl, task, **options):
    with threadpool_limits(1):
        return per_run(ctrl, task, **options)[1]


def looped_costs(task, ctrl, starts, rtol):
    """As a user would find them: the update function itself, with the cost as one more state."""

    def rate(t, point):
        x = point[:-1]
        u = ctrl(x)
        cost = np.dot(task.state_weights, (x - task.xeq) ** 2) + np.dot(task.input_weights, (u - task.ueq) ** 2)
        return [*task.update(t, x, u, {}), cost]

    return np.array(
        [solve_ivp(rate, (0, task.horizon), [*x0, 0], rtol=rtol, atol=rtol / 100).y[-1, -1] for x0 in starts.T]
    )


def measure_task(task):
    ctrl, options = task.design(), {"box": task.box, "samples": STARTS}
    found, ours = per_run(ctrl, task, **options)
    # A run that diverges has no cost to compare, and `solve_ivp` may never end it.
    compared = np.flatnonzero(found.converged)[:LOOPED_STARTS]
    theirs = timed(looped_costs, task, ctrl, found.starts[:, compared], RTOL)[1] / len(compared)
    error = np.abs(found.costs[compared] / looped_costs(task, ctrl, found.starts[:, compared], FINE_RTOL) - 1).max()
    figures = ours, on_one_core(ctrl, task, **options), theirs, theirs / ours
    return [found.converged.sum(), *(f"{figure:,.0f}" for figure in figures), f"{error:.0e}"]


def measure_tasks():
    for name, task in TASKS.items():
        yield [name, *measure_task(task)]


def measure_sampled():
    """NumPy alone is so slow that it takes a tenth of the starts, which is one whole job of its size."""
    task = TASKS["cart-pole"]
    laws = {"held at 100 Hz": task.design(), "behind a Kalman filter": behind_observer("cart-pole", "kalman")}
    for name, ctrl in laws.items():
        options = {"box": task.box, "samples": STARTS, "sample_time": SAMPLE_TIME}
        found, ours = per_run(ctrl, task, **options)
        with patch("pqr_control._expression.in_lanes.HAS_MACHINE", False):
            plain, in_numpy = per_run(ctrl, task, x0=found.starts[:4, : STARTS // 10], sample_time=SAMPLE_TIME)
        differing = (found.outcomes[: STARTS // 10] != plain.outcomes).sum()
        error = np.abs(found.costs[: STARTS // 10][plain.converged] / plain.costs[plain.converged] - 1).max()
        figures = ours, on_one_core(ctrl, task, **options), in_numpy, in_numpy / ours
        yield [name, *(f"{figure:,.0f}" for figure in figures), differing, f"{error:.0e}"]
