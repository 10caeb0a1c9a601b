"""A quadrotor that recovers from a tumble, with rotors that can only push, and only so hard."""

import control as ct
import numpy as np

from pqr_control import basin, compare_degrees, from_nlsys, guard, limit, pqr

MASS, GRAVITY, INERTIA = 0.65, 9.81, np.array([7.5e-3, 7.5e-3, 1.3e-2])  # kg, m/s², kg·m²
ARM, DRAG, MOST_THRUST = 0.23, 0.024, 4.0  # m; a rotor's torque over its thrust, in m; N
MIXER = np.array([[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG, -DRAG, DRAG, -DRAG]])


def quadrotor(t, x, thrusts, params):
    velocity, (roll, pitch, yaw), spin = x[3:6], x[6:9], x[9:]
    forward, sideways = np.cos(roll) * np.sin(pitch), -np.sin(roll)
    axis = [
        forward * np.cos(yaw) - sideways * np.sin(yaw),
        forward * np.sin(yaw) + sideways * np.cos(yaw),
        np.cos(roll) * np.cos(pitch),
    ]
    acceleration = thrusts.sum() / MASS * np.array(axis) - [0, 0, GRAVITY]
    yaw_rate = (spin[1] * np.sin(roll) + spin[2] * np.cos(roll)) / np.cos(pitch)
    turning = [spin[0] + yaw_rate * np.sin(pitch), spin[1] * np.cos(roll) - spin[2] * np.sin(roll), yaw_rate]
    return [*velocity, *acceleration, *turning, *(MIXER @ thrusts - np.cross(spin, INERTIA * spin)) / INERTIA]


states = "x y z vx vy vz roll pitch yaw p q r".split()
plant = ct.nlsys(quadrotor, states=states, inputs=["front", "left", "rear", "right"])
hover = from_nlsys(plant, xeq=0, ueq=MASS * GRAVITY / 4, degree=3)
ctrl = pqr(hover, np.diag(np.repeat([4, 1, 4, 0.1], 3)), 1, degree=3)
shipped = limit(guard(ctrl).absolute(), 0, MOST_THRUST)

print(basin(shipped, 12, box=[*6 * [1.5], 0.8, 0.8, 1.5, 2, 2, 2], samples=100))
table = compare_degrees(shipped, 8, [1.5, -1, 0, 1, 0, -1, 0.7, 0.7, 1.4, 2, 0, 0], degrees=[1, 3])
print(table)
table.plot().figure.savefig("quadrotor.png")
print("Wrote quadrotor.png")
