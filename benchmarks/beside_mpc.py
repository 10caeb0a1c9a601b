"""A refined law in C beside MPC by IPOPT, on an arm with a bound on its speed and limits on its torque and its rate.

The MPC and the simulation share no code with the package. It needs a C compiler.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import casadi
import control as ct
import numpy as np

from pqr_control import from_nlsys, limit, pqr, refine, to_c

HEADER = "controller | starts | broke the speed | broke the rate | mean cost of 100 | worst ratio | µs a step"

INERTIA, WEIGHT, FRICTION = 0.5, 9.6, 0.15  # kg·m², N·m, N·m·s
TORQUE, RATE, SPEED = 12.0, 60.0, 2.5  # N·m, N·m/s, rad/s
TARGET, BOX = np.array([2.2, 0.0]), np.array([1.5, SPEED])
HOLDING = WEIGHT * np.sin(TARGET[0])
Q, R = np.array([20, 0.5]), 0.02
PERIOD, SAMPLES, LOOK_AHEAD = 0.02, 150, 50
STARTS, COMPARED = 2000, 100

EVERY_RUN = """
void step_all(int count, double *states, const double *y, double *u) {
    for (int run = 0; run < count; run++) law_step(states + run * law_nstates, y + 2 * run, u + run);
}
"""


def arm(t, x, u, params):
    sin = casadi.sin if isinstance(x[0], casadi.SX) else np.sin
    return [x[1], (u[0] - WEIGHT * sin(x[0]) - FRICTION * x[1]) / INERTIA]


def held(point, torque, substeps):
    """[angle, speed, cost] after each Runge–Kutta step of one sample, in numbers or in symbols."""

    def rate(point):
        cost = Q[0] * (point[0] - TARGET[0]) ** 2 + Q[1] * point[1] ** 2 + R * (torque - HOLDING) ** 2
        return [*arm(0, point, [torque], None), cost]

    def moved(slope, time):
        return [value + time * change for value, change in zip(point, slope)]

    h = PERIOD / substeps
    for _ in range(substeps):
        first = rate(point)
        second = rate(moved(first, h / 2))
        third = rate(moved(second, h / 2))
        fourth = rate(moved(third, h))
        point = moved([a + 2 * b + 2 * c + d for a, b, c, d in zip(first, second, third, fourth)], h / 6)
        yield point


def simulated(controller, starts):
    """From each start: the cost, the highest speed, also between samples, and the highest rate of the torque."""
    point, torque = [*starts, np.zeros(starts.shape[1])], np.full(starts.shape[1], HOLDING)
    speed, rate = np.abs(starts[1]), 0
    for _ in range(SAMPLES):
        previous, torque = torque, controller(np.array(point[:2]), torque)
        rate = np.maximum(rate, np.abs(torque - previous) / PERIOD)
        *within, point = held(point, torque, 10)
        speed = np.max([speed, *(np.abs(each[1]) for each in (*within, point))], axis=0)
    if np.abs(point[0] - TARGET[0]).max() > 1e-2 or np.abs(torque).max() > TORQUE * (1 + 1e-7):
        raise RuntimeError("a run did not arrive")
    return point[2], speed, rate


class InC:
    """The exported step function, for a batch of runs."""

    def __init__(self, ctrl, count):
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(folder, "law.c"), Path(folder, "law.so")
            source.write_text(to_c(ctrl, "law", sample_time=PERIOD) + EVERY_RUN)
            subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
            self._library = ctypes.CDLL(str(library))
        self._library.step_all.argtypes = [ctypes.c_int, *3 * [np.ctypeslib.ndpointer(float, flags="C")]]
        self._states = np.zeros((count, ctypes.c_int.in_dll(self._library, "law_nstates").value))
        self.seconds = []

    def __call__(self, states, torques):
        readings, commands, began = states.T.copy(), np.empty(len(torques)), perf_counter()
        self._library.step_all(len(commands), self._states, readings, commands)
        self.seconds.append((perf_counter() - began) / len(commands))
        return commands


class MPC:
    """Multiple shooting over a second, with LQR's terminal cost. Each solve starts from the last one, shifted."""

    def __init__(self, S):
        states, torques = casadi.SX.sym("x", 2, LOOK_AHEAD), casadi.SX.sym("u", LOOK_AHEAD)
        now = casadi.SX.sym("now", 3)
        state, previous, cost, constraints = now[:2], now[2], 0, []
        for k in range(LOOK_AHEAD):
            middle, end = held([state[0], state[1], 0], torques[k], 2)
            constraints += [casadi.vertcat(*end[:2]) - states[:, k], torques[k] - previous, middle[1]]
            state, previous, cost = states[:, k], torques[k], cost + end[2]
        problem = {
            "x": casadi.vec(casadi.vertcat(states, torques.T)),
            "p": now,
            "f": cost + casadi.bilin(S, state - TARGET, state - TARGET),
            "g": casadi.vertcat(*constraints),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-4, "bound_relax_factor": 0}
        self._solver = casadi.nlpsol("mpc", "ipopt", problem, {"print_time": False, "ipopt": options})
        # It sees the speed only twice in a sample, so it keeps a little inside the bound.
        variables = np.tile([np.inf, 0.9995 * SPEED, TORQUE], LOOK_AHEAD)
        rows = np.tile([0, 0, RATE * PERIOD, 0.9995 * SPEED], LOOK_AHEAD)
        self._bounds = {"lbx": -variables, "ubx": variables, "lbg": -rows, "ubg": rows}
        self._plans, self.seconds = {}, []

    def plan(self, state, torque, guess=None):
        """The states and torques of each step, or None if it finds no way to keep the bound."""
        guess = np.tile([*state, torque], LOOK_AHEAD) if guess is None else guess
        found = self._solver(x0=guess, p=[*state, torque], **self._bounds)
        return found["x"].full().ravel() if self._solver.stats()["success"] else None

    def __call__(self, states, torques):
        commands, began = np.empty(len(torques)), perf_counter()
        for run, (state, torque) in enumerate(zip(states.T, torques)):
            plan = self.plan(state, torque, self._plans.get(run))
            commands[run], self._plans[run] = plan[2], np.append(plan[3:], plan[-3:])
        self.seconds.append((perf_counter() - began) / len(commands))
        return commands


def savable_starts(mpc, count, seed):
    """Random starts in the box from which the MPC has a plan."""
    rng, starts = np.random.default_rng(seed), []
    while len(starts) < count:
        start = TARGET + BOX * rng.uniform(-1, 1, 2)
        if mpc.plan(start, HOLDING) is not None:
            starts.append(start)
    return np.transpose(starts)


def refined_law(seed=0):
    model = from_nlsys(ct.nlsys(arm, states=["angle", "speed"], inputs="torque"), TARGET, HOLDING, degree=3)
    ctrl = limit(pqr(model, np.diag(Q), R, sample_time=PERIOD).absolute(), -TORQUE, TORQUE, rate=RATE)
    return refine(ctrl, PERIOD * SAMPLES, box=BOX, bounds=([None, -SPEED], [None, SPEED]), seed=seed)


def measure_beside_mpc():
    refined = refined_law()
    mpc, in_c = MPC(refined.S), InC(refined, STARTS)
    starts = savable_starts(mpc, STARTS, seed=1)
    runs = {
        "MPC by IPOPT": (mpc, simulated(mpc, starts[:, :COMPARED])),
        "refined, in C": (in_c, simulated(in_c, starts)),
    }
    of_mpc = runs["MPC by IPOPT"][1][0]
    for name, (controller, (costs, speeds, rates)) in runs.items():
        broken = (speeds > SPEED).sum(), (rates > RATE * (1 + 1e-7)).sum()
        mean, worst = costs[:COMPARED].mean(), (costs[:COMPARED] / of_mpc).max()
        yield [name, len(costs), *broken, f"{mean:.4f}", f"{worst:.3f}", f"{1e6 * np.mean(controller.seconds):,.1f}"]
