"""A robot arm from its equations to single-precision C, which then runs the loop. It needs `cc`.

The motor's torque and the rate of that are limited, the speed has a bound, and the only sensor is an encoder that wraps
at the top. The last set-point is a mistake, and the C refuses it.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from pqr_control import from_nlsys, limit, output_feedback, pqr, refine, to_c, track

TORQUE, RATE, SPEED = 9.0, 60.0, 1.5  # N·m, N·m/s, rad/s
PERIOD, COUNT = 0.02, 2 * np.pi / 2**14  # s; and the encoder's resolution


def arm(t, x, u, params):
    """The angle is π at the top. To hold the arm level takes 9.6 N·m, which is more than the motor has."""
    return [x[1], (u[0] - 9.6 * np.sin(x[0]) - 0.15 * x[1]) / 0.5]


def encoder(x):
    return (x[0] + np.pi) % (2 * np.pi) - np.pi


plant = ct.nlsys(arm, states=["angle", "speed"], inputs="torque")
model = from_nlsys(plant, [np.pi, 0], 0, degree=3)
ctrl = pqr(model, np.diag([20, 0.5]), 0.02, angles=["angle"], sample_time=PERIOD).absolute()
ctrl = track(limit(ctrl, -TORQUE, TORQUE, rate=RATE), ["angle"])
# The filter that keeps the bound acts on the estimate, so the bound leaves 2% for the error of that.
bounds = [None, -0.98 * SPEED], [None, 0.98 * SPEED]
ctrl = refine(ctrl, 2, box=[0.8, 1], setpoints=(np.pi - 0.4, np.pi + 0.4), bounds=bounds)
print(ctrl.report)
compensator = output_feedback(ctrl, encoder, np.diag([1e-6, 1e-2]), COUNT**2 / 12 * PERIOD)
Path("arm.c").write_text(to_c(compensator, "arm", precision="single"))

with tempfile.TemporaryDirectory() as folder:
    flags = "-std=c99 -O2 -Wall -Wextra -Wdouble-promotion -Werror -shared -fPIC".split()
    subprocess.run(["cc", *flags, "arm.c", "-o", f"{folder}/arm.so", "-lm"], check=True)
    library = ctypes.CDLL(f"{folder}/arm.so")
floats = np.ctypeslib.ndpointer(np.float32)
library.arm_init.argtypes, library.arm_step.argtypes, library.arm_status.argtypes = 2 * [floats], 3 * [floats], [floats]

# What a microcontroller would keep: the state and the command. −2.75 is just past the top, where the encoder wraps.
state, torque = np.zeros(ctypes.c_int.in_dll(library, "arm_nstates").value, np.float32), np.zeros(1, np.float32)
set_points = np.repeat([2.75, -2.75, np.pi, np.pi / 2], [25, 75, 75, 50])
x, log = np.array([2.75, 0]), []
library.arm_init(state, np.float32([encoder(x), set_points[0]]))
for r in set_points:
    reading = COUNT * np.round(encoder(x) / COUNT)
    library.arm_step(state, np.float32([reading, r]), torque)
    log.append([*x, *torque, reading, library.arm_status(np.float32([r]))])
    x = solve_ivp(arm, (0, PERIOD), x, args=(torque.astype(float), None), rtol=1e-8).y[:, -1]

angles, speeds, torques, readings, statuses = np.transpose(log)
print(f"At power-up the torque is {torques[0]:.2f} N·m, where {9.6 * np.sin(2.75):.2f} holds the arm")
print(f"The highest speed is {np.abs(speeds).max():.2f} rad/s")
print(f"The highest rate of the torque is {np.abs(np.diff(torques)).max() / PERIOD:.1f} N·m/s")
print(f"The last set-point has the status {statuses[-1]:.0f}, and the arm stays at {angles[-1]:.3f} rad")

times = PERIOD * np.arange(len(log))
figure, axes = plt.subplots(4, sharex=True, figsize=(7, 7), layout="constrained")
axes[0].plot(times, angles, label="arm")
axes[0].step(times, set_points % (2 * np.pi), "--", where="post", label="set-point")
axes[0].legend()
axes[1].plot(times, readings, ".", markersize=3)
axes[2].plot(times, speeds)
axes[3].step(times, torques, where="post")
for axis, label in zip(axes, ["angle (rad)", "encoder (rad)", "speed (rad/s)", "torque (N·m)"]):
    axis.set_ylabel(label)
for axis, most in (axes[2], SPEED), (axes[3], TORQUE):
    axis.hlines([-most, most], times[0], times[-1], "grey", ":")
axes[3].set_xlabel("Time (s)")
figure.savefig("arm_in_c.png")
print("Wrote arm.c and arm_in_c.png")
