"""A cart-pole swung in from 0.6 rad on two noisy sensors at 100 Hz, by generated single-precision C. It needs `cc`."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from pqr_control import guard, limit, output_feedback, pqr, to_c

PERIOD, NOISE = 0.01, np.array([1e-3, 2e-3])  # s; and the sensors' errors, in m and rad


def cart_pole(t, x, u, params):
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    _, angle, speed, spin = x
    swing = bob * np.sin(angle) * (length * spin**2 - gravity * np.cos(angle))
    acceleration = (u[0] + swing) / (cart + bob * np.sin(angle) ** 2)
    return [speed, spin, acceleration, (gravity * np.sin(angle) - acceleration * np.cos(angle)) / length]


plant = ct.nlsys(cart_pole, states=["position", "angle", "speed", "spin"], inputs="force")
ctrl = limit(guard(pqr(plant, np.diag([1, 4, 0.2, 0.2]), 0.05, degree=5)), -20, 20)
QN, RN = np.diag([1e-2, 1e-2, 0.1, 0.1]), np.diag(NOISE**2 * PERIOD)
compensator = output_feedback(ctrl, ["position", "angle"], QN, RN)
Path("balance.c").write_text(to_c(compensator, "balance", sample_time=PERIOD, precision="single"))

with tempfile.TemporaryDirectory() as folder:
    flags = "-std=c99 -O2 -Wall -Wextra -Wdouble-promotion -Werror -shared -fPIC".split()
    subprocess.run(["cc", *flags, "balance.c", "-o", f"{folder}/balance.so", "-lm"], check=True)
    library = ctypes.CDLL(f"{folder}/balance.so")
library.balance_init.argtypes = 2 * [np.ctypeslib.ndpointer(np.float32)]
library.balance_step.argtypes = 3 * [np.ctypeslib.ndpointer(np.float32)]

# What a microcontroller would keep: the state and the command.
state = np.zeros(ctypes.c_int.in_dll(library, "balance_nstates").value, np.float32)
force = np.zeros(1, np.float32)
x, rng, log = np.array([0, 0.6, 0, 0]), np.random.default_rng(0), []
times = PERIOD * np.arange(600)
library.balance_init(state, x[:2].astype(np.float32))
for _ in times:
    reading, estimate = x[:2] + NOISE * rng.standard_normal(2), state[:4].copy()
    library.balance_step(state, reading.astype(np.float32), force)
    log.append([*x, *estimate, *force])
    x = solve_ivp(cart_pole, (0, PERIOD), x, args=(force.astype(float), None), rtol=1e-8).y[:, -1]

states, estimates, forces = np.split(np.transpose(log), [4, 8])
print(f"In the last second the angle is within {np.abs(states[1, -100:]).max():.3f} rad")
figure, axes = plt.subplots(5, sharex=True, figsize=(7, 8), layout="constrained")
for axis, label, true, estimated in zip(
    axes, ["position (m)", "angle (rad)", "speed (m/s)", "spin (rad/s)"], states, estimates
):
    axis.plot(times, true, label="true")
    axis.plot(times, estimated, "--", label="estimated")
    axis.set_ylabel(label)
axes[0].legend()
axes[4].step(times, forces[0], where="post")
axes[4].set(xlabel="Time (s)", ylabel="force (N)")
figure.savefig("cart_pole_in_c.png")
print("Wrote balance.c and cart_pole_in_c.png")
