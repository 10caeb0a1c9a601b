"""The sparse solver on plants with a flow, whose many lightly damped poles are its hard case."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close

from pqr_control import PolynomialSystem, pqr
from pqr_control._solvers.sparse import shifted


def channel(along=32, across=6):
    """A, B and Q of w_t = 0.005·Δw − U(y)·w_x + 0.1·w, periodic over a length of 2. Its slowest wave is near ±3.4j."""
    x, y = 2 * np.arange(along) / along, (np.arange(across) + 0.5) / across
    ahead, step = np.roll(np.eye(along), 1, axis=1), np.diff(np.eye(across), axis=0) * across
    slope, curvature = (ahead - ahead.T) * along / 4, (ahead + ahead.T - 2 * np.eye(along)) * along**2 / 4
    diffusion = np.kron(np.eye(across), curvature) - np.kron(step.T @ step, np.eye(along))
    A = 0.005 * diffusion - np.kron(np.diag(0.95 + 0.8 * y * (1 - y)), slope) + 0.1 * np.eye(along * across)
    heaters = [np.exp(-np.add.outer((y - b) ** 2, (x - a) ** 2) / 0.03).ravel() for a, b in [(0.5, 0.3), (1.3, 0.6)]]
    return A, np.transpose(heaters), 2 * np.eye(len(A)) / len(A)


def sparse_design(A, B, Q, R, **options):
    return pqr(PolynomialSystem(sp.csr_array(A), B, **options), sp.csr_array(Q), R, degree=1, method="sparse")


@pytest.mark.parametrize("R", [1e-2, 1e-8])
def test_a_periodic_channel(R):
    A, B, Q = channel()
    ctrl, (K, _, E) = sparse_design(A, B, Q, R), ct.lqr(A, B, Q, R * np.eye(2))
    assert_close(ctrl.K, K, 1e-7)
    assert ctrl.E.real.max() == pytest.approx(E.real.max(), rel=1e-4)


def test_a_channel_in_awkward_units():
    """Its time is in microseconds, its heaters in units 1e9 apart, and its two halves in units 1e6 apart."""
    A, B, Q = channel()
    states, inputs = np.repeat([1e-3, 1e3], len(A) // 2), np.array([1e-4, 1e5])
    ctrl = sparse_design(A / states, B / inputs, Q / states**2, np.diag(0.01 / inputs**2), mass=np.diag(1e6 / states))
    assert_close(ctrl.K * states / inputs[:, None], ct.lqr(A, B, Q, 0.01 * np.eye(2))[0], 1e-7)


def test_a_channel_with_room_for_few_factors(monkeypatch):
    monkeypatch.setattr(shifted, "_KEPT_BYTES", 1e3)
    A, B, Q = channel()
    assert_close(sparse_design(A, B, Q, 0.01).K, ct.lqr(A, B, Q, 0.01 * np.eye(2))[0], 1e-7)
