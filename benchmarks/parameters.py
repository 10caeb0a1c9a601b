"""What random parameters cost a basin, and how long a schedule takes to make."""

from time import perf_counter

import control as ct
import numpy as np
from scipy import stats

from pqr_control import basin, guard, limit, pqr, schedule

HEADER = "loop | runs | s, fixed parameters | s, three drawn at random"
SCHEDULE_HEADER = "ranges | s | worst error of u, against 30 separate designs"

Q, R, BOX = np.diag([1, 4, 0.2, 0.2]), 0.05, np.array([0.5, 0.4, 0.5, 1])
DRAWN = {"cart": stats.uniform(0.7, 0.8), "bob": stats.lognorm(0.3, scale=0.3), "length": stats.norm(0.5, 0.05)}


def cart_pole(t, state, force, params):
    cart, bob, length = params["cart"], params["bob"], params["length"]
    _, angle, speed, spin = state
    swing = bob * np.sin(angle) * (length * spin**2 - 9.81 * np.cos(angle))
    acceleration = (force[0] + swing) / (cart + bob * np.sin(angle) ** 2)
    return [speed, spin, acceleration, (9.81 * np.sin(angle) - acceleration * np.cos(angle)) / length]


PLANT = ct.nlsys(cart_pole, states=4, inputs=1, params={"cart": 1.0, "bob": 0.3, "length": 0.5})


def timed(call, *arguments, **options):
    start = perf_counter()
    return call(*arguments, **options), round(perf_counter() - start, 1)


def measure_sign_off():
    """Each run is made twice: under the controller, and under LQR."""
    ctrl = limit(guard(pqr(PLANT, Q, R)), -20, 20)
    for name, runs, hold in ("continuous", 30_000, None), ("sampled at 50 Hz", 30_000, 0.02):
        options = {"box": BOX, "samples": runs, "sample_time": hold}
        yield [name, f"{runs:,}", *(timed(basin, ctrl, 10, params=params, **options)[1] for params in (None, DRAWN))]


def measure_schedules():
    rng, ranges = np.random.default_rng(0), {"cart": (0.2, 10), "length": (0.25, 1), "bob": (0.1, 0.5)}
    states = BOX[:, None] * rng.uniform(-1, 1, (4, 50))
    for count in 1, 2, 3:
        chosen = dict(list(ranges.items())[:count])
        ctrl, seconds = timed(schedule, pqr(PLANT, Q, R), chosen)
        errors = []
        for row in np.exp(rng.uniform(*np.log(list(chosen.values())).T, (30, count))):
            own = pqr(PLANT, Q, R, params=dict(zip(chosen, row)))(states)
            errors.append(np.abs(ctrl(np.vstack([states, np.outer(row, np.ones(50))])) - own).max() / np.abs(own).max())
        name, (low, high) = list(chosen.items())[-1]
        yield [f"{'and ' * (count > 1)}{name} from {low} to {high}", seconds, f"{max(errors):.0e}"]
