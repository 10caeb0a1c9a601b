"""Planted solutions, checked on full Kronecker storage."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close

from pqr_control._algebra import forms, monomials
from pqr_control._runtime import threads
from pqr_control._solvers import sweep
from pqr_control._solvers.nway import LyapunovSolver, real_schur, schur_solver, solve_stein

SPIN = np.array([[-0.5, 0.6], [-0.3, -0.5]])
MATRICES = {
    "scalar": np.array([[-0.5]]),
    "real": np.diag([-0.9, -0.5, -0.2]) + np.eye(3, k=1),
    "complex": scipy.linalg.block_diag(SPIN, -0.3, 0.7 * SPIN) + np.eye(5, k=2),
    "repeated": -0.5 * np.eye(4),
    "defective": -0.5 * np.eye(5) + 0.5 * np.eye(5, k=1),
    "defective complex": np.kron(np.eye(2), SPIN) + 0.5 * np.eye(4, k=2),
    "nearly defective pair": np.array([[-0.5, 1], [-1e-14, -0.5]]),
    "many panels": np.random.default_rng(0).standard_normal((11, 11)) / 12 - 0.5 * np.eye(11),
}


def planted(name, d, discrete):
    rng, n = np.random.default_rng(1), len(MATRICES[name])
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = rotation @ MATRICES[name] @ rotation.T
    T, U = real_schur(A)
    assert_close(U @ T @ U.T, A, 1e-13)
    v = rng.standard_normal(monomials.count(n, d))
    tensor = forms.to_kronecker(v, n, d).reshape((n,) * d)

    def along(tensor, axis):
        return np.moveaxis(np.tensordot(tensor, T, (axis, 0)), -1, axis)

    if discrete:
        image = tensor
        for axis in range(d):
            image = along(image, axis)
        image = image - tensor
    else:
        image = sum(along(tensor, axis) for axis in range(d))
    return T, v, np.bincount(monomials.kronecker_ranks(n, d), -image.ravel())


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("name", MATRICES)
def test_lyapunov(name, d):
    T, v, r = planted(name, d, discrete=False)
    assert_close(LyapunovSolver(T)(r, d), v, 1e-11)


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("name", MATRICES)
def test_stein(name, d):
    T, v, r = planted(name, d, discrete=True)
    assert_close(solve_stein(T, r, d), v, 1e-10)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("name", MATRICES)
def test_the_solver_in_use(name, d, discrete):
    T, v, r = planted(name, d, discrete)
    assert_close(schur_solver(T, discrete)(r, d), v, 1e-11)


def test_sharing_between_threads(monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_SHARED_JOB", 0)
    monkeypatch.setattr(threads, "_SMALLEST_SHARED_TASK", 0)
    monkeypatch.setattr(sweep, "_CHUNK", 37)
    T, v, r = planted("many panels", 5, discrete=False)
    with threads.own_threads():
        assert_close(LyapunovSolver(T)(r, 5), v, 1e-11)
