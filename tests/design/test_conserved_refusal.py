"""A plant that conserves a quantity is refused with the advice to name it, and other plants are not."""

import control as ct
import numpy as np
import pytest
from untraceable import opaque

import pqr_control as pc

INERTIA = np.array([8.6e-4, 8.5e-4, 1.14e-3])
ATTITUDES = [np.array([1, 0, 0, 0]), np.array([2, -4, 5, 6]) / 9]


def satellite(x, torque):
    scalar, vector, spin = x[0], x[1:4], x[4:]
    turning = [-vector @ spin / 2, *(scalar * spin + np.cross(vector, spin)) / 2]
    return np.array([*turning, *(torque - np.cross(spin, INERTIA * spin)) / INERTIA])


def plant(dt=0, offset=0, read=np.array):
    def update(t, x, u, params):
        rates = satellite(read(x) + offset, u)
        return x + dt * rates if dt else rates

    return ct.nlsys(update, states=7, inputs=3, dt=dt)


@pytest.mark.parametrize("attitude", ATTITUDES)
@pytest.mark.parametrize("weight_on_scalar", [0, 1])
@pytest.mark.parametrize(("dt", "options"), [(0, {}), (0, {"sample_time": 0.01}), (0.01, {}), (0, {"rate_weight": 1})])
def test_a_quaternion(attitude, weight_on_scalar, dt, options):
    xeq, Q = np.pad(attitude, (0, 3)), np.diag([weight_on_scalar, 1, 1, 1, 1, 1, 1])
    for system in plant(dt, offset=xeq), pc.from_nlsys(plant(dt), xeq, degree=1):
        with pytest.raises(ValueError, match=r"not stabilizable.*from_nlsys\(.*invariants=lambda x: x\[:4\] @ x\[:4\]"):
            pc.pqr(system, Q, 1e4, degree=1, **options)
    pc.pqr(pc.from_nlsys(plant(dt), xeq, degree=1, invariants=lambda x: x[:4] @ x[:4]), Q, 1e4, degree=1, **options)


@pytest.mark.filterwarnings("ignore:.*(traced|fitted)")
@pytest.mark.parametrize("attitude", ATTITUDES)
@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_plant_whose_slopes_are_fitted(attitude, dt):
    model = pc.from_nlsys(plant(dt, read=lambda x: np.array([*map(opaque, x)])), np.pad(attitude, (0, 3)), degree=1)
    with pytest.raises(ValueError, match="invariants="):
        pc.pqr(model, 1, 1e4, degree=1)


@pytest.mark.parametrize(
    ("A", "B", "Q", "options"),
    [
        ([[1, 0], [0, 0]], [0, 1], 1, {}),
        ([[0, 1, 0], [-1, 0, 0], [0, 0, 0]], [0, 0, 1], 1, {}),
        ([[0, 1e-12], [0, 0]], [0, 1], np.diag([0, 1]), {}),
        ([[0, 1], [0, 0]], [0, 1], 1, {"integral_action": [[0, 1]]}),
    ],
)
def test_other_hidden_modes_get_other_advice(A, B, Q, options):
    with pytest.raises(ValueError, match=r"not stabilizable|does not see") as refusal:
        pc.pqr(A, np.c_[B], Q, 1, **options)
    assert "invariants" not in str(refusal.value)
