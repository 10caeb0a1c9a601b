"""A cart-pole swung up along its best path, by generated C that counts the time itself. It needs `cc`."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from pqr_control import basin, follow, guard, limit, optimal_response, pqr, to_c

PERIOD, HANGING = 0.02, np.array([0, np.pi, 0, 0])


def cart_pole(t, x, u, params):
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    _, angle, speed, spin = x
    swing = bob * np.sin(angle) * (length * spin**2 - gravity * np.cos(angle))
    acceleration = (u[0] + swing) / (cart + bob * np.sin(angle) ** 2)
    return [speed, spin, acceleration, (gravity * np.sin(angle) - acceleration * np.cos(angle)) / length]


plant = ct.nlsys(cart_pole, states=["position", "angle", "speed", "spin"], inputs="force")
ctrl = guard(pqr(plant, np.diag([4, 4, 0.2, 0.2]), 0.05, degree=3, angles=["angle"]))
# The path keeps to 12 N of the 20 that the motor has, which leaves the rest to the feedback.
path = optimal_response(limit(ctrl, -12, 12), np.linspace(0, 4, 201), HANGING)
swing_up = follow(limit(ctrl, -20, 20), path)

results = [
    basin(swing_up.truncate(degree), 7, box=[1, 1, 2, 3], samples=300, sample_time=PERIOD) for degree in (1, 2, 3)
]
held_by_all = np.all([result.converged for result in results], axis=0)
for degree, result in enumerate(results, start=1):
    cost = result.costs[held_by_all].mean()
    print(f"Degree {degree} holds {result.converged.sum()} of 300 starts, at a mean cost of {cost:.2f}")

Path("swing_up.c").write_text(to_c(swing_up, "swing_up", sample_time=PERIOD, precision="single"))
with tempfile.TemporaryDirectory() as folder:
    flags = "-std=c99 -O2 -Wall -Wextra -Wdouble-promotion -Werror -shared -fPIC".split()
    subprocess.run(["cc", *flags, "swing_up.c", "-o", f"{folder}/swing_up.so", "-lm"], check=True)
    library = ctypes.CDLL(f"{folder}/swing_up.so")
library.swing_up_step.argtypes = 3 * [np.ctypeslib.ndpointer(np.float32)]

# What a microcontroller would keep: the state, which here is only the count of steps, and the command.
state = np.zeros(ctypes.c_int.in_dll(library, "swing_up_nstates").value, np.float32)
force, x, log, times = np.zeros(1, np.float32), HANGING + np.array([0.4, -0.4, 0, 0]), [], PERIOD * np.arange(300)
for _ in times:
    library.swing_up_step(state, x.astype(np.float32), force)
    log.append([*x, *force])
    x = solve_ivp(cart_pole, (0, PERIOD), x, args=(force.astype(float), None), rtol=1e-8).y[:, -1]
print(f"In the end the pole is {abs(np.sin(x[1])):.4f} rad from upright, at a height of {np.cos(x[1]):.2f}")

figure, axes = plt.subplots(5, sharex=True, figsize=(7, 8), layout="constrained")
labels = "position (m)", "angle (rad)", "speed (m/s)", "spin (rad/s)", "force (N)"
for axis, label, run, planned in zip(axes, labels, np.transpose(log), [*path.states, *path.inputs]):
    axis.plot(times, run, label="in C")
    axis.plot(path.time, planned, "k:", label="path")
    axis.set_ylabel(label)
axes[0].legend()
axes[-1].set_xlabel("Time (s)")
figure.savefig("swing_up_in_c.png")
print("Wrote swing_up.c and swing_up_in_c.png")
