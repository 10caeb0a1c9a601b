"""A satellite that slews through 100°, written with a unit quaternion, whose norm no torque can change.

LQR on a quaternion is all but optimal, and the comparison says so: degree 3 saves under 1%.
"""

import control as ct
import numpy as np

from pqr_control import compare_degrees, from_nlsys, guard, limit, pqr

INERTIA, MOST_TORQUE = np.array([86.0, 85.0, 114.0]), 2.0  # kg·m², N·m


def satellite(t, x, torque, params):
    scalar, vector, spin = x[0], x[1:4], x[4:]
    turning = [-vector @ spin / 2, *(scalar * spin + np.cross(vector, spin)) / 2]
    return [*turning, *(torque - np.cross(spin, INERTIA * spin)) / INERTIA]


plant = ct.nlsys(satellite, states="q0 q1 q2 q3 wx wy wz".split(), inputs=["Tx", "Ty", "Tz"])
model = from_nlsys(plant, xeq=[1, 0, 0, 0, 0, 0, 0], degree=3, invariants=lambda x: x[:4] @ x[:4])
ctrl = pqr(model, np.diag([0, 1, 1, 1, 20, 20, 20]), 0.02, degree=3)
shipped = limit(guard(ctrl).absolute(), -MOST_TORQUE, MOST_TORQUE)

half_angle, axis = np.radians(50), np.array([2, -1, 2]) / 3
start = [np.cos(half_angle), *np.sin(half_angle) * axis, 0.05, 0.08, -0.06]
table = compare_degrees(shipped, 150, start, degrees=[1, 3])
print(table)
table.plot().figure.savefig("satellite.png")
print("Wrote satellite.png")
