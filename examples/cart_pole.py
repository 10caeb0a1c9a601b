"""A cart-pole, from an ordinary nlsys through design and simulation on the true plant to C."""

from pathlib import Path

import control as ct
import numpy as np

from pqr_control import compare_degrees, guard, limit, pqr, save, to_c


def cart_pole(t, x, u, params):
    cart, bob, length, gravity = (params[name] for name in ("cart", "bob", "length", "gravity"))
    _, angle, speed, spin = x
    coupling = bob * length * np.cos(angle)
    mass = np.array([[cart + bob, coupling], [coupling, bob * length**2]])
    forces = np.array([u[0] + bob * length * spin**2 * np.sin(angle), bob * gravity * length * np.sin(angle)])
    return np.concatenate([[speed, spin], np.linalg.solve(mass, forces)])


plant = ct.nlsys(
    cart_pole,
    states=["position", "angle", "speed", "spin"],
    inputs="force",
    params={"cart": 1.0, "bob": 0.2, "length": 0.5, "gravity": 9.81},
)
ctrl = pqr(plant, np.diag([1, 10, 1, 1]), 0.5, degree=5)
shipped = limit(guard(ctrl), -60, 60)

start = [0, 1.0, 0, 0]
print("The plain series:", compare_degrees(ctrl, 12, start, degrees=[1, 3, 5]), sep="\n")
table = compare_degrees(shipped, 12, start, degrees=[1, 3, 5], sample_time=0.02)
print("\nGuarded, limited to 60 N and sampled at 50 Hz:", table, sep="\n")
table.plot().figure.savefig("cart_pole.png")

save(shipped, "cart_pole.pqr")
Path("cart_pole.c").write_text(to_c(shipped, "balance"))
print("Wrote cart_pole.png, cart_pole.pqr and cart_pole.c")
