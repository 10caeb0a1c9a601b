"""An aircraft's pitch, scheduled on its airspeed, and signed off over its mass and its centre of gravity.

The model is the short-period motion of a light aircraft, with a lift that levels off towards the stall. The airspeed is
measured. The loading is not, so an integrator takes up the change of trim.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from pqr_control import basin, from_nlsys, guard, limit, pqr, schedule

AREA, CHORD, DENSITY, GRAVITY = 17.1, 1.74, 1.225, 9.81  # m², m, kg/m³, m/s²
NOMINAL = {"airspeed": 55.0, "mass": 1250.0, "aft": 0.0}  # m/s; kg; and the centre of gravity, in chords


def aircraft(t, x, u, params):
    attack, pitch_rate, climb = x
    speed, mass = params["airspeed"], params["mass"]
    pressure = DENSITY * speed**2 / 2 * AREA
    lift = 1.7 * np.tanh((0.25 + 4.4 * attack) / 1.7)
    moment = 0.03 - 0.68 * attack + params["aft"] * lift - 10 * pitch_rate * CHORD / (2 * speed) - 0.92 * u[0]
    turning = (pressure * lift / mass - GRAVITY * np.cos(climb)) / speed
    return [pitch_rate - turning, pressure * CHORD * moment / (3.25 * mass), turning]


plant = ct.nlsys(aircraft, states=["attack", "pitch_rate", "climb"], inputs="elevator", params=NOMINAL)
level = ct.find_operating_point(plant, [0.05, 0, 0], 0, [0, 0, 0], output_indices=[2])
model = from_nlsys(plant, level, degree=3)
fixed = pqr(model, np.diag([1, 1, 30, 30]), 10, degree=3, integral_action=[[0, 0, 1]])
fixed = limit(guard(fixed).absolute(), -0.35, 0.35, rate=1.5)

# The angle of attack and the elevator must change with the speed, so only the climb angle stays put.
ctrl = schedule(fixed, {"airspeed": (32, 90)}, outputs=["climb"])
for speed in 32, 55, 90:
    frozen = ctrl.at({"airspeed": speed})
    print(f"At {speed} m/s it trims at {np.degrees(frozen.xeq[0]):.1f}°, with the gain {frozen.K.round(2)}")

loading = {"airspeed": stats.uniform(32, 58), "mass": stats.norm(1250, 120), "aft": stats.uniform(-0.05, 0.15)}
result = basin(ctrl, 30, box=[0.1, 0.2, 0.2], samples=2000, params=loading, sample_time=0.05, delay=0.05)
print(result)
result.plot()
plt.savefig("aircraft_schedule.png")
print("Wrote aircraft_schedule.png")
