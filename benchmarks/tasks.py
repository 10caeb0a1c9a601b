"""Eight plants in their own units, each with a cost, actuator limits, and the box of starts that matters."""

from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np

from pqr_control import from_nlsys, guard, limit, pqr


class Task(NamedTuple):
    update: Callable
    state_weights: list
    input_weights: list
    box: list
    horizon: float
    limits: tuple | None = None
    xeq: list | float = 0
    ueq: list | float = 0

    @property
    def plant(self):
        return ct.nlsys(self.update, states=len(self.state_weights), inputs=len(self.input_weights))

    def design(self, degree=None, guarded=False, **options):
        """A limited controller in the plant's coordinates: of degree 5, or 3 from ten states on."""
        degree = degree or (5 if len(self.box) < 10 else 3)
        model = from_nlsys(self.plant, self.xeq, self.ueq, degree=degree)
        ctrl = pqr(model, np.diag(self.state_weights), np.diag(self.input_weights), degree=degree, **options)
        ctrl = (guard(ctrl) if guarded else ctrl).absolute()
        return limit(ctrl, *self.limits) if self.limits else ctrl


def lorenz(t, state, force, params):
    x, y, z = state
    return [10 * (y - x) + force[0], 28 * x - y - x * z, x * y - 8 * z / 3]


def ring(t, state, force, params):
    """Van der Pol oscillators, each joined to its two neighbours. The first few are forced."""
    position, speed = state[::2], state[1::2]
    push = np.roll(position, 1) + np.roll(position, -1) - 3 * position + speed * (1 - position**2)
    push[: len(force)] += force
    return np.column_stack([speed, push]).ravel()


def f8(t, state, tail, params):
    attack, pitch, rate = state
    lift = np.polyval([3.846, 0.47, -0.877, 0], attack) - 0.019 * pitch**2
    moment = np.polyval([-3.564, -0.47, -4.208, 0], attack) - 0.396 * rate
    return [
        lift + rate * (1 - 0.088 * attack - attack**2) + tail[0] * (0.28 * attack**2 - 0.215),
        rate,
        moment + tail[0] * (6.265 * attack**2 - 20.967),
    ]


def van_der_pol(t, state, force, params):
    position, speed = state
    return [speed, 1.5 * force[0] - position - 2 * speed * (position**2 - 1)]


def arm(t, state, torque, params):
    angle, speed = state
    return [speed, (torque[0] - 9.6 * np.sin(angle) - 0.15 * speed) / 0.5]


def cart_pole(t, state, force, params):
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    _, angle, speed, spin = state
    swing = bob * np.sin(angle) * (length * spin**2 - gravity * np.cos(angle))
    acceleration = (force[0] + swing) / (cart + bob * np.sin(angle) ** 2)
    return [speed, spin, acceleration, (gravity * np.sin(angle) - acceleration * np.cos(angle)) / length]


def rate_constant(temperature):
    return 7.2e10 * np.exp(-8750 / temperature)


def reactor(t, state, coolant, params):
    """A stirred tank with an exothermic reaction, in mol/L, kelvin and minutes."""
    concentration, temperature = state
    consumed = rate_constant(temperature) * concentration
    heating = (50_000 * consumed + 500 * (coolant[0] - temperature)) / 239
    return [1 - concentration - consumed, 350 - temperature + heating]


def vtol(t, state, force, params):
    mass, inertia, arm, drag, gravity = 4.0, 0.0475, 0.25, 0.05, 9.8
    angle, velocity = state[2], state[3:5]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    acceleration = (turn @ force - drag * velocity) / mass - [0, gravity]
    return [*state[3:], *acceleration, arm * force[0] / inertia]


def quadrotor(t, state, thrust, params):
    """Position, velocity, roll, pitch and yaw, and the body's rates; for each rotor, its thrust over the mass."""
    (roll, pitch, yaw), (p, q, r) = state[6:9], state[9:]
    forward, sideways = np.cos(roll) * np.sin(pitch), -np.sin(roll)
    north, east = forward * np.cos(yaw) - sideways * np.sin(yaw), forward * np.sin(yaw) + sideways * np.cos(yaw)
    acceleration = thrust.sum() * np.array([north, east, np.cos(roll) * np.cos(pitch)]) - [0, 0, 9.81]
    yaw_rate = (q * np.sin(roll) + r * np.cos(roll)) / np.cos(pitch)
    turning = [p + yaw_rate * np.sin(pitch), q * np.cos(roll) - r * np.sin(roll), yaw_rate]
    mixer = np.array([[0, 20, 0, -20], [-20, 0, 20, 0], [1.2, -1.2, 1.2, -1.2]])
    return [*state[3:6], *acceleration, *turning, *(mixer @ thrust + [-0.8 * q * r, 0.8 * p * r, 0])]


_UNREACTED = 1 / (1 + rate_constant(350))
_REACTOR_REST = {"xeq": [_UNREACTED, 350], "ueq": 350 - 100 * (1 - _UNREACTED)}

TASKS = {
    "Lorenz": Task(lorenz, [1, 1, 1], [1], [20, 20, 20], 4),
    "ring": Task(ring, 8 * [1], [1, 1], 8 * [1], 15),
    "F-8": Task(f8, 3 * [0.25], [1], [0.7, 0.4, 0.6], 20, (-0.44, 0.44)),
    "van der Pol": Task(van_der_pol, [0.25, 0.5], [2], [3, 4], 30, (-1, 1)),
    "cart-pole": Task(cart_pole, [1, 4, 0.2, 0.2], [0.05], [1, 1, 1, 2], 8, (-20, 20)),
    "reactor": Task(reactor, [100, 0.04], [0.01], [0.3, 20], 5, (275, 325), **_REACTOR_REST),
    "VTOL": Task(vtol, [1, 1, 4, 1, 1, 0.2], [0.1, 0.02], [3, 3, 1.5, 3, 3, 3], 10, ([-8, 0], [8, 70]), ueq=[0, 39.2]),
    "quadrotor": Task(
        quadrotor,
        np.repeat([4, 1, 4, 0.1], 3),
        4 * [0.5],
        [*6 * [1.5], 0.8, 0.8, 1.5, 2, 2, 2],
        6,
        (0, 5),
        ueq=9.81 / 4,
    ),
}
