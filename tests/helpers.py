"""Problems, and references that share no code with the package."""

import ctypes
import shutil
import subprocess
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import control as ct
import numpy as np
import pytest
import scipy.linalg

from pqr_control import PolynomialSystem, models, pqr, to_c


def assert_close(actual, expected, tolerance=1e-10):
    """Agreement relative to the largest expected entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def kron_power(x, d):
    return reduce(np.kron, [x] * d, np.ones(1))


def design(problem, degree, **options):
    return pqr(problem.system, problem.Q, problem.R, degree=degree, **options)


def lorenz(degree):
    return design(models.lorenz(), degree)


def scalar_cubic(degree):
    """x' = x³ + u with Q = R = 1, whose optimal law is −x³ − x·√(1 + x⁴)."""
    return pqr(0, 1, 1, 1, nonlinear={3: 1}, degree=degree)


def tanks(dt=0):
    """Two tanks in series, which rest at levels (4, 9) under the flow 0.6."""

    def update(t, x, u, params):
        between = params["valve"] * np.sqrt(x[0])
        rate = np.array([u[0] - between, between - 0.2 * np.sqrt(x[1])])
        return x + dt * rate if dt else rate

    return ct.nlsys(update, states=["upper", "lower"], inputs="flow", params={"valve": 0.3}, dt=dt, name="tanks")


def monomials_of(n, m, degrees):
    for degree in degrees:
        for variables in combinations_with_replacement(range(n + m), degree):
            yield [j for j in variables if j < n], [j - n for j in variables if j >= n]


@dataclass
class RandomProblem:
    n: int
    m: int
    terms: list
    extra: list
    weight: np.ndarray
    mass: np.ndarray
    dt: float

    @classmethod
    def draw(cls, seed, n, m, dt=0, general=True, density=0.6):
        """With `general`, it has every kind of term, a cross weight and an unsymmetric mass matrix."""
        rng = np.random.default_rng(seed)
        while True:  # Keep to problems whose own conditioning does not hide an error.
            mass = np.eye(n) + general * 0.3 * rng.standard_normal((n, n))
            A, B = 0.7 * rng.standard_normal((n, n)), rng.standard_normal((n, m))
            root = np.eye(n + m) + 0.25 * rng.standard_normal((n + m, n + m))
            weight = root.T @ root
            if not general:
                weight[:n, n:] = weight[n:, :n] = 0
            folded = np.linalg.solve(mass, A), np.linalg.solve(mass, B)
            solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
            S = solve(*folded, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
            if max(map(np.linalg.cond, (S, mass, weight))) < 30 and np.abs(S).max() < 30:
                break
        terms = [(i, A[i, j], [j], []) for i, j in np.ndindex(n, n)] + [
            (i, B[i, j], [], [j]) for i, j in np.ndindex(n, m)
        ]
        for states, inputs in monomials_of(n, m * general, (2, 3, 4)):
            terms += [(i, 0.3 * rng.standard_normal(), states, inputs) for i in range(n) if rng.random() < density]
        extra = [
            (0.3 * rng.standard_normal(), *powers)
            for powers in monomials_of(n, m, (3, 4))
            if general and rng.random() < density
        ]
        return cls(n, m, terms, extra, weight, mass, dt)

    @property
    def system(self):
        return PolynomialSystem.from_monomials(self.terms, self.n, self.m, mass=self.mass, dt=self.dt)

    @property
    def weights(self):
        n = self.n
        return self.weight[:n, :n], self.weight[n:, n:], self.weight[:n, n:]

    def design(self, degree, **options):
        return pqr(self.system, *self.weights, degree=degree, extra_cost=self.extra, **options)

    def rate(self, x, u):
        force = np.zeros(x.shape, np.result_type(x, u))
        for row, coefficient, states, inputs in self.terms:
            force[row] += coefficient * x[states].prod(axis=0) * u[inputs].prod(axis=0)
        return np.linalg.solve(self.mass, force)

    def cost(self, x, u):
        point = np.concatenate([x, u])
        extra = sum(c * x[states].prod(axis=0) * u[inputs].prod(axis=0) for c, states, inputs in self.extra)
        return (point * (self.weight @ point)).sum(axis=0) + extra


def run_in_c(ctrl, points, folder, name="law"):
    """Compile strictly, and return u at each point and the integrators' update."""
    compiler = shutil.which("cc") or shutil.which("gcc") or pytest.skip("needs a C compiler")
    source, library = folder / f"{name}.c", folder / f"{name}.so"
    source.write_text(to_c(ctrl, name), encoding="utf-8")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, source, "-o", library], check=True)
    compiled, pointer = ctypes.CDLL(str(library)), ctypes.POINTER(ctypes.c_double)
    inputs, updates = np.zeros((points.shape[1], ctrl.noutputs)), np.zeros((points.shape[1], ctrl.nstates))
    for x, u, z in zip(np.ascontiguousarray(points.T, float), inputs, updates):
        compiled[name](x.ctypes.data_as(pointer), u.ctypes.data_as(pointer))
        if ctrl.nstates:
            compiled[f"{name}_update"](x.ctypes.data_as(pointer), z.ctypes.data_as(pointer))
    return inputs.T, updates.T
