"""A proof about a design with integrators is about the integrators as they run."""

import control as ct
import numpy as np
import pytest

from pqr_control import certify, limit, load, pqr, save, track


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_level_is_where_v_stops_falling_with_antiwindup(dt):
    def update(t, x, u, params):
        return x + dt * (x + u) if dt else x + u

    plant = ct.nlsys(update, states=1, inputs=1, dt=dt)
    design = pqr(plant, 1, 1, degree=1, integral_action=[[dt or 1]])
    ctrl = limit(design, -1, 1, antiwindup=True)

    def change_of_v(state):
        x, s = state[:1], state[1:]
        moved = np.append(update(0, x, ctrl.output(0, s, x), {}), ctrl.dynamics(0, s, x))
        return moved @ ctrl.S @ moved - state @ ctrl.S @ state if dt else 2 * state @ ctrl.S @ moved

    def worst_on(level):
        angles = np.linspace(0, np.pi, 400)
        rays = np.linalg.solve(np.linalg.cholesky(ctrl.S).T, [np.cos(angles), np.sin(angles)])
        return max(map(change_of_v, np.sqrt(level) * rays.T))

    level = certify(ctrl, plant=plant).level
    assert worst_on(level) < 0 < worst_on(1.02 * level)
    assert level != pytest.approx(certify(limit(design, -1, 1, antiwindup=False), plant=plant).level, rel=0.03)


def test_a_tracker_is_proved_with_the_function_that_it_integrates():
    plant = ct.nlsys(lambda t, x, u, params: u - x, states=1, inputs=1)
    ctrl = track(pqr(plant, 1, 1, degree=1, integral_action=[[1]]), np.sin).at(0.5)
    proof = certify(ctrl)

    def rate_of_v(state):
        x, s = state[:1] + ctrl.xeq, state[1:]
        return 2 * state @ ctrl.S @ np.append(ctrl.output(0, s, x) - x, ctrl.dynamics(0, s, x))

    angles = np.linspace(0, 2 * np.pi, 400)
    rays = np.linalg.solve(np.linalg.cholesky(ctrl.S).T, [np.cos(angles), np.sin(angles)]).T
    assert (
        max(map(rate_of_v, np.sqrt(proof.level) * rays)) < 0 < max(map(rate_of_v, np.sqrt(1.03 * proof.level) * rays))
    )


def test_a_tracker_is_proved_with_its_own_antiwindup(tmp_path):
    """With two inputs, anti-windup shares the integrator's push by a gain, and LQR's gain changes with r."""

    def update(t, x, u, params):
        return 0.3 * x + (1 - 0.8 * x) * u[0] + u[1]

    design = pqr(ct.nlsys(update, states=1, inputs=2), 1, 1, degree=2, integral_action=[[1]])
    tracker, r = track(limit(design, [-1, -0.3], [1, 0.3]), [0]), 0.5
    proof, regulator = certify(tracker, r=r), tracker.at(r)
    save(regulator, tmp_path / "regulator.pqr")
    loaded = load(tmp_path / "regulator.pqr")

    points = np.reshape(np.meshgrid(np.linspace(0.9, 1.1, 21), np.linspace(-0.16, 0.04, 21)), (2, -1))
    inside = proof.contains(points)
    assert inside.any() and not inside.all()
    for x, z in points.T[inside]:
        rate = np.append(update(0, x, tracker([x, r, z]), {}), tracker.dynamics(0, [z], [x, r]))
        assert regulator.value.jacobian([x - r, z]) @ rate < 0
        assert loaded.dynamics(0, [z], [x]) == pytest.approx(rate[1:], abs=1e-12)


def test_an_output_that_is_not_integrated_cannot_stop_the_integrator():
    """The second output has no value in a hole that is too small to sample. With ż = 0 there, v would rise."""

    def outputs(x):
        return np.array([np.sinh(x[0]), x[1] + 1e-3 * np.sqrt(x[0] ** 2 + (x[1] - 0.12) ** 2 - 1e-10)])

    plant = ct.nlsys(lambda t, x, u, params: u - x, states=2, inputs=2)
    tracker, r = track(pqr(plant, 1, 1, degree=1, integral_action=[[1, 0]]), outputs), [0.4, 0.1]
    regulator, x, z = tracker.at(r), np.array([0, 0.12]), 0.6
    rate = np.append(tracker([*x, *r, z]) - x, tracker.dynamics(0, [z], [*x, *r]))
    assert certify(tracker, r=r).contains([*x, z])
    assert regulator.value.jacobian([*(x - regulator.xeq), z]) @ rate < 0
