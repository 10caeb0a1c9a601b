"""The compiled loops against the NumPy solver, which is their oracle."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close

import pqr_control
from pqr_control import PolynomialSystem, pqr
from pqr_control._algebra import forms, kernels, products
from pqr_control._algebra.monomials import count, variables
from pqr_control._algebra.products import add_products
from pqr_control._runtime import threads
from pqr_control._solvers import coordinates, rays
from pqr_control._solvers.nway import real_schur, schur_solver

needs_kernels = pytest.mark.skipif(pqr_control.kernels() != "compiled", reason="needs the compiled loops")


def both_ways(monkeypatch, work):
    compiled = work()
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "_compiled", None)
        return compiled, work()


def loop_matrix(rng, kind, n):
    A = rng.standard_normal((n, n))
    shapes = {"general": A, "normal": A - A.T + np.eye(n), "symmetric": A + A.T, "chain": np.eye(n, k=1) + np.eye(n)}
    return shapes[kind] / np.linalg.norm(shapes[kind], 2)


@needs_kernels
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", ["general", "normal", "symmetric", "chain"])
def test_the_equations(kind, discrete, monkeypatch):
    rng = np.random.default_rng(0)
    for _ in range(25):
        n, d = rng.integers(1, 9), rng.integers(2, 7)
        A = loop_matrix(rng, kind, n)
        T, r = real_schur(0.8 * A if discrete else A - 1.2 * np.eye(n))[0], rng.standard_normal(count(n, d))
        assert_close(*both_ways(monkeypatch, lambda T=T, r=r, d=d: schur_solver(T, discrete)(r.copy(), d)), 1e-12)


@pytest.mark.parametrize(
    ("n", "a", "b", "stack"), [(3, 2, 2, 1), (9, 3, 3, 1), (20, 2, 2, 1), (7, 2, 5, 3), (8, 4, 3, 2)]
)
def test_products_and_derivatives_at_a_point(n, a, b, stack):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((stack, 2, count(n, a))), rng.standard_normal((2, count(n, b)))
    z, direction, out = rng.standard_normal(n), rng.standard_normal((n, 1)), np.zeros((stack, count(n, a + b)))

    def at(form, d, point=z):
        return form @ point[variables(n, d)].prod(axis=0)

    with threads.own_threads():
        add_products(out, left, a, right, b, n)
    assert_close(at(out, a + b), at(left, a) @ at(right, b), 1e-11)
    slope = at(out[0], a + b, z + 1e-30j * direction[:, 0]).imag * 1e30
    assert at(forms.gradient(out[0], n, a + b, direction)[0], a + b - 1) == pytest.approx(slope, rel=1e-10)


@needs_kernels
@pytest.mark.parametrize("widest", [2, 4, 8])
@pytest.mark.parametrize("shared_from", [0, np.inf])
def test_products_with_each_width_of_vector(widest, shared_from, monkeypatch):
    monkeypatch.setattr(kernels, "WIDEST_VECTOR", widest)
    monkeypatch.setattr(products, "_SMALL_PRODUCT", 0)
    monkeypatch.setattr(products, "_SHARED_PRODUCT", shared_from)
    rng = np.random.default_rng(0)
    shapes = [(*rng.integers(1, [10, 5, 5]).tolist(), 3) for _ in range(40)]
    for n, a, b, depth in [*shapes, (2, 9, 11, 2), (70, 1, 2, 5), (21, 2, 2, 400)]:
        stack = rng.integers(1, 4)
        lefts = [rng.standard_normal((stack, rows, count(n, a))) for rows in (depth, 1)]
        rights = [rng.standard_normal((count(n, b), rows)).T for rows in (depth, 1)]
        start = rng.standard_normal((stack, count(n, a + b)))

        def summed(start=start, factors=(lefts, a, rights, b, n)):
            out = start.copy()
            products.add_sum_of_products(out, *factors)
            return out

        assert_close(*both_ways(monkeypatch, summed), 1e-12)


@needs_kernels
@pytest.mark.parametrize(("n", "d"), [(1, 2), (1, 5), (2, 20), (7, 2), (6, 3), (9, 6), (50, 4)])
def test_gradients(n, d, monkeypatch):
    rng = np.random.default_rng(0)
    form = rng.standard_normal(count(n, d))
    for directions in None, rng.standard_normal((n, 3)):
        assert_close(*both_ways(monkeypatch, lambda along=directions: forms.gradient(form, n, d, along)), 1e-12)


@pytest.mark.parametrize(("n", "degrees"), [(1, [2, 3]), (4, [2, 3, 4, 7]), (9, [3, 6]), (60, [2, 4])])
def test_forms_along_rays(n, degrees, monkeypatch):
    rng, highest = np.random.default_rng(0), max(degrees) + 1
    series = {d: rng.standard_normal((2, count(n, d))) for d in degrees}
    signal = rng.standard_normal((2, n, 3)) + 1j * rng.standard_normal((2, n, 3))
    signal = np.pad(signal, [(0, highest), (0, 0), (0, 0)])  # A result has no more orders than its signal.
    found, plain = both_ways(monkeypatch, lambda: rays.of_forms(series, 2, signal, highest))
    assert_close(found, plain, 1e-12)

    # The coefficients of a polynomial in t are the Fourier transform of its values at the roots of unity.
    points = 2 * highest
    states = (t * signal[0] + t**2 * signal[1] for t in np.exp(2j * np.pi * np.arange(points) / points))
    values = [sum(part @ z[variables(n, d)].prod(axis=0) for d, part in series.items()) for z in states]
    assert_close(found, np.fft.fft(values, axis=0)[: highest + 1] / points, 1e-12)


def plant(seed, kind, dt):
    rng, n = np.random.default_rng(seed), 9
    A = loop_matrix(rng, kind, n)
    B = rng.standard_normal((n, 2)) * (1e-2 if kind == "normal" else 1)
    return PolynomialSystem(0.7 * A if dt else A - 1.2 * np.eye(n), B, {2: rng.standard_normal((n, n * n)) / n}, dt=dt)


@needs_kernels
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("kind", ["general", "normal", "chain"])
@pytest.mark.parametrize("seed", range(3))
def test_whole_designs(seed, kind, dt, monkeypatch):
    x = np.random.default_rng(0).standard_normal((9, 20))
    compiled, plain = both_ways(monkeypatch, lambda: pqr(plant(seed, kind, dt), 1, 1, degree=4))
    for degree in 2, 3, 4:
        assert_close(compiled.law.part(degree)(x), plain.law.part(degree)(x), 1e-12)
        assert_close(compiled.value.part(degree + 1)(x), plain.value.part(degree + 1)(x), 1e-12)


def test_only_a_well_conditioned_loop_is_decoupled():
    def as_loop(A):
        T, U = real_schur(A)
        return coordinates.TransformedLoop(T, U.T, U, U.T)

    A = loop_matrix(np.random.default_rng(0), "normal", 6) - 2 * np.eye(6) + 0.01 * np.eye(6, k=2)
    modal = coordinates.decoupled(as_loop(A), 5)
    assert np.count_nonzero(modal.T) <= 12 < np.count_nonzero(as_loop(A).T)
    assert_close(modal.to_x @ modal.T @ modal.to_z, A, 1e-13)
    for close in scipy.linalg.block_diag([[-1, 1], [0, -1]], -2), np.array([[-1, 1], [0, -1.01]]):
        loop = as_loop(close)
        assert coordinates.decoupled(loop, 5) is loop


@needs_kernels
def test_a_shortcut_that_goes_wrong_is_caught_by_the_residual(monkeypatch):
    x, system = np.full(9, 0.1), plant(0, "general", 0)
    expected = pqr(system, 1, 1, degree=4)(x)
    monkeypatch.setattr(coordinates, "decoupled", lambda loop, degree: loop._replace(T=np.diag(np.diag(loop.T))))
    assert_close(pqr(system, 1, 1, degree=4)(x), expected, 1e-10)


def test_the_environment_can_force_numpy():
    script = "import pqr_control; print(pqr_control.kernels())"
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {kernels.VARIABLE: "numpy"}, capture_output=True
    )
    assert done.stdout.strip() == b"numpy"
