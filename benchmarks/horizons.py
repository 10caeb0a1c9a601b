"""The time and the memory of designs that change with time, on a quadrotor of twelve states at degree 3."""

import tracemalloc
from time import perf_counter

import control as ct
import numpy as np
from tasks import TASKS, quadrotor

from pqr_control import closed_loop_response, follow, from_nlsys, pqr

HEADER = "design | steps | s | MB"

TASK, PERIOD = TASKS["quadrotor"], 0.01
Q, R = np.diag(TASK.state_weights), np.diag(TASK.input_weights)
STEPPING = ct.nlsys(
    lambda t, x, u, params: x + PERIOD * np.array(quadrotor(t, x, u, params)), states=12, inputs=4, dt=PERIOD
)


def designs(steps):
    """Each path is a run of the quadrotor's own controller, from a start well off its place."""
    continuous, discrete = (from_nlsys(plant, 0, TASK.ueq, degree=3) for plant in (TASK.plant, STEPPING))
    yield "`horizon=`, sampled", lambda: pqr(continuous, Q, R, sample_time=PERIOD, horizon=steps * PERIOD)
    for name, model, options in (
        ("discrete", discrete, {}),
        ("continuous", continuous, {}),
        ("sampled", continuous, {"sample_time": PERIOD}),
    ):
        if steps == 500 or name == "discrete":
            ctrl = pqr(model, Q, R, **options)
            path = closed_loop_response(ctrl, PERIOD * np.arange(steps + 1), 0.3 * np.array(TASK.box))
            yield f"`follow`, {name}", lambda ctrl=ctrl, path=path: follow(ctrl, path)


def measure_horizons():
    """Tracing the memory slows a design down, so that is measured in a second one, and only for the first two kinds."""
    for steps in 500, 1000:
        for number, (name, design) in enumerate(designs(steps)):
            start = perf_counter()
            design()
            seconds, peak = round(perf_counter() - start, 1), "-"
            if steps == 500 and number < 2:
                tracemalloc.start()
                design()
                peak = round(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.stop()
            yield [name, steps, seconds, peak]
