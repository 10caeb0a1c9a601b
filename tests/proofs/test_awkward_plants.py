"""Plants whose traces, switches or roots could spoil a proof."""

import math

import control as ct
import numpy as np
import pytest
import scipy.special

from pqr_control import certify, level_set, pqr
from pqr_control._analysis import certificate
from pqr_control._proofs import scope
from pqr_control._runtime import deadline


def scalar(force, dt=0):
    """x' = x + force(x) + u, or its Euler step."""

    def update(t, x, u, params):
        rate = x[0] + force(x[0]) + u[0]
        return [x[0] + dt * rate if dt else rate]

    return ct.nlsys(update, states=1, inputs=1, dt=dt)


def lqr(dt=0):
    return pqr(scalar(lambda x: 0, dt), 1, 1, degree=1)


FORCES = {
    "a jump away from rest": lambda x: x**3 - (0.05 if x > 0.2 else 0),
    "expit": lambda x: x**3 + scipy.special.expit(x) - 0.5,
    "softplus": lambda x: x**3 + np.logaddexp(x, 0) - math.log(2),
    "a wrapped angle": lambda x: math.remainder(x, 2 * math.pi) ** 3,
    "sinc": lambda x: x**3 + x * (np.sinc(x) - 1) / 10,
    "erfc": lambda x: x**3 * math.erfc(x + 6) / math.erfc(6),
    "fmod": lambda x: np.fmod(x, 5) ** 3,
    "a fractional power": lambda x: abs(x) ** 2.5,
    "a root": lambda x: x * abs(x) ** 0.5,
}


@pytest.mark.parametrize(
    ("name", "dt"), [(name, dt) for name in FORCES for dt in (0, 0.1) if not (dt and "jump" in name)]
)
def test_it_proves_what_sampling_finds(name, dt):
    plant = scalar(FORCES[name], dt)
    proof, sampled = certify(lqr(dt), plant=plant), level_set(lqr(dt), 3, plant=plant)
    assert 0.99 * sampled.level < proof.level < sampled.level and proof.floor < 1e-20


# The trace of each rounds otherwise than a plain call does. For the gas, that depends on the processor.
SPRINGS = {
    "a gas": lambda x: 10 * (1 - 0.3**1.4 * (0.3 + x) ** -1.4),
    "a slanted spring": lambda x: 10 * (np.hypot(3 + x, 4) - 5),
    "a logarithm": lambda x: 20 * (np.log2(0.3 + x) - np.log2(0.3)),
}


@pytest.mark.parametrize("name", SPRINGS)
@pytest.mark.parametrize("weight", [1, 1e12])
def test_constants_that_cancel_at_rest(name, weight):
    plant = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - SPRINGS[name](x[0]) - x[1]], states=2, inputs=1)
    ctrl = pqr(plant, weight, weight, degree=3)
    proof, sampled = certify(ctrl, plant=plant), level_set(ctrl, 20, plant=plant)
    assert 0.9 * sampled.level < proof.level < sampled.level


def test_drag_on_the_speed_in_a_plane():
    """Under u = −kx, the speed of x' = x·|x| + u falls where |x| < k, and k is 1."""
    plant = ct.nlsys(lambda t, x, u, params: x * np.linalg.norm(x) + u, states=2, inputs=2)
    assert 0.99 < certify(pqr(np.zeros((2, 2)), np.eye(2), 1, 1, degree=1), plant=plant).level < 1


def test_a_root_of_a_root_keeps_its_domain():
    plant = scalar(lambda x: 0.01 * x * np.sqrt(np.sqrt(1 - x)))
    proof = certify(lqr(), plant=plant)
    assert proof.contains([0.98]) and not proof.contains([1.001])


def test_a_sum_of_truths_proves_nothing_false():
    def update(t, x, u, params):
        is_high = (x[0] > 0.95) + (x[1] > 0.95)  # This is 1 in the corner, and not 2.
        return -x + u + 0.7 * x * (x[0] * x[1]) * (x[0] + x[1]) - 0.2 * is_high * x

    ctrl, corner = pqr(-np.eye(2), np.eye(2), 1, 1, degree=1), np.array([1.05, 1.05])
    proof = certify(ctrl, plant=ct.nlsys(update, states=2, inputs=2))
    assert corner @ update(0, corner, ctrl(corner), {}) > 0
    assert proof.contains([0.9, 0.9]) and not proof.contains(corner)


@pytest.mark.parametrize("extra_cost", [None, [(1, [0] * 4, [])]])
def test_the_trace_is_checked_near_the_point_in_a_vast_set(extra_cost, monkeypatch):
    def in_a_band(x):
        return 9 * x * (type(x) is np.float64 and 1 < abs(x) < 10)

    ctrl = pqr(1, 1, 1, 1, degree=3, extra_cost=extra_cost)
    with pytest.raises(ValueError, match="trace differs from a call with numbers"):
        certify(ctrl, plant=scalar(in_a_band))

    checked = []
    monkeypatch.setattr(scope, "check_trace", lambda plant, points: checked.append(points[1]))
    proof = certify(ctrl, plant=scalar(lambda x: 0))
    last = np.hstack(checked[len(checked) // 2 :])
    assert proof.contains(last).all() and ctrl.value(last).max() > 0.9 * proof.level


def test_the_box_of_a_plot_is_for_the_plants_states():
    proof = certify(pqr(-np.eye(3), np.eye(3), 1, 1, degree=1))
    for box in [1, 2, 30], [30, 1]:
        axis = proof.plot(states=[2, 0], box=box, timepts=1).axes.flat[0]
        assert (axis.get_xlim()[1], axis.get_ylim()[1]) == pytest.approx((33, 1.1))  # with their margins


def test_a_fuse_is_refused_however_narrow_its_band():
    is_blown = False

    def force(x):
        nonlocal is_blown
        is_blown = is_blown or bool(0.5 < x < 0.500001)
        return x**3 + 9 * x * is_blown

    with pytest.raises(ValueError, match="changes 'is_blown'"):
        certify(lqr(), plant=scalar(force))


def handled(x):
    try:
        math.log(0.7 - x)
    except ValueError:
        return 9 * x
    return 0


@pytest.mark.parametrize("force", [lambda x: 0.0 * math.sqrt(0.7 - x), lambda x: 0 * np.arcsin(x / 0.7), handled])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_set_stays_in_the_domain_of_a_term_that_has_no_effect(force, dt):
    proof = certify(lqr(dt), plant=scalar(force, dt))
    assert proof.contains([0.69]) and not proof.contains([0.7001])


def test_the_timeout_covers_the_tracing(monkeypatch):
    calls = iter(range(10**6))
    monkeypatch.setattr(certificate, "_LEAST_WORK", 0)
    monkeypatch.setattr(deadline.time, "monotonic", lambda: next(calls))  # A second passes at each look at the clock.
    proof = certify(lqr(), plant=scalar(lambda x: sum(math.sin(k * x) - k * x for k in range(300))), timeout=100)
    assert (proof.level, proof.limited_by) == (0, "the timeout") and next(calls) < 200
