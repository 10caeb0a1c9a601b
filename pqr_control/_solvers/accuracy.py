"""How wrong the higher terms are, degree by degree, at a few points in the user's own x.

There are two measures. Residuals are cheap, but only suggest an error. The gap between two solutions
whose rounding differs is an error, but takes a second solve.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, Series
from . import modes, rays
from .problem import ProblemData
from .riccati import LinearDesign

# A part that cancels to less than this share of the size that the plant's terms suggest is judged against that.
_CANCELLED = 1e-6
# An imaginary step so small that it gives derivatives exactly.
_STEP = 1e-40


class HigherTerms(NamedTuple):
    """The parts of the feedback and the value function above LQR's, in z = to_z·x."""

    law: Series
    value: Series
    to_z: Array


class Probes:
    """Random points at which the states have about the given sizes, and the plant's terms begin to matter."""

    def __init__(self, problem: ProblemData, linear: LinearDesign, degree: int, sizes: Array, count: int) -> None:
        self.problem, self.linear, self.top = problem, linear, degree + 1
        self.curvature = problem.linear.curvature(linear.S)
        self.inputs = np.abs(np.diag(self.curvature))[:, None] ** -0.5
        self.weight = np.block([[problem.Q, problem.N], [problem.N.T, problem.R]])

        x = sizes[:, None] * np.random.default_rng(0).standard_normal((len(sizes), count))
        self.x = x / self._nonlinearity(x)
        costate = np.abs(linear.S) @ np.abs(self.x)
        pushes = np.abs(linear.K) @ np.abs(self.x) / self.inputs + self.inputs * (np.abs(problem.B.T) @ costate)
        self._least_law = _CANCELLED * pushes.max()
        self._least_value = _CANCELLED * (np.abs(self.x) * costate).sum(axis=0).max()

    def _nonlinearity(self, x: Array) -> float:
        """The factor by which the Bellman equation would grow from each degree to the next, if nothing cancelled."""
        problem, x = self.problem, np.abs(x)
        point = np.vstack([x, np.abs(self.linear.K) @ x])
        costate = np.abs(self.linear.S) @ x
        linear_rate = np.abs(np.hstack([problem.A, problem.B])) @ point
        rates = rays.of_terms(problem.dynamics.abs(), point[None], self.top - 1)[2:]
        if problem.inverse_mass is not None:
            rates = np.abs(problem.inverse_mass) @ rates
        costs = rays.of_terms(problem.cost.abs(), point[None], self.top)[3:, 0]

        quadratic = (costate * linear_rate).sum() + (point * (np.abs(self.weight) @ point)).sum()
        higher = (costate * rates).sum(axis=(1, 2)) + costs.sum(axis=1)
        growth = (higher / (quadratic or 1)) ** (1 / np.arange(1, len(higher) + 1))
        return float(growth.max()) or 1.0

    def gap(self, first: HigherTerms, second: HigherTerms) -> float:
        """The largest relative difference between like parts of two solutions."""
        law, value = self._parts(first)
        other_law, other_value = self._parts(second)
        law_gap = _ratio((law - other_law) / self.inputs, law / self.inputs, self._least_law)
        return max(law_gap, _ratio(value - other_value, value, self._least_value))

    def residual(self, terms: HigherTerms) -> float:
        """The relative errors that the residuals of the two conditions of optimality suggest."""
        law, value = self._parts(terms)
        bellman, stationarity = self._conditions(terms, law, value)
        # An error in v_d decays at least this fast, and its rate of change is the residual.
        margin = modes.stability_margins(self.linear.E, self.problem.discrete).min()
        value_error = _ratio(bellman[3:, None] / margin, value[3:], self._least_value)
        return max(value_error, _ratio(stationarity[3:, None], law[2:-1] / self.inputs, self._least_law))

    def _parts(self, terms: HigherTerms) -> tuple[Array, Array]:
        """The higher parts of the law and of the value function, as [degree, row, point]."""
        z = (terms.to_z @ self.x)[None]
        return rays.of_forms(terms.law, len(self.inputs), z, self.top), rays.of_forms(terms.value, 1, z, self.top)

    def _conditions(self, terms: HigherTerms, law: Array, value: Array) -> tuple[Array, Array]:
        """The Hamiltonian and its slope along a random change of u, by degree, from the plant's own terms."""
        problem, (n, count) = self.problem, self.x.shape
        change = self.inputs * np.random.default_rng(1).standard_normal((len(self.inputs), count))
        point = np.zeros((self.top - 1, len(self.weight), count), complex)
        point[:, n:] = law[1:-1]
        point[0] = np.vstack([self.x, -self.linear.K @ self.x + 1j * _STEP * change])

        rate = rays.of_terms(problem.dynamics, point, self.top - 1)[1:]
        if problem.inverse_mass is not None:
            rate = problem.inverse_mass @ rate
        rate += np.hstack([problem.A, problem.B]) @ point
        cost = rays.of_terms(problem.cost, point, self.top)[:, 0]
        cost[2:] += rays.multiply(point, self.weight @ point).sum(axis=1)

        if problem.discrete:
            hamiltonian = problem.step_weight * self._value(terms, rate) + cost
            return hamiltonian.real - value[:, 0], hamiltonian.imag / _STEP
        x = point[:, :n].real
        moved = np.concatenate([x + 1j * _STEP * rate.real, x + 1j * rate.imag], axis=2)
        along_rate, along_change = np.split(self._value(terms, moved).imag / _STEP, 2, axis=1)
        return along_rate + cost.real - problem.discount * value[:, 0], along_change + cost.imag / _STEP

    def _value(self, terms: HigherTerms, state: Array) -> Array:
        """The whole value function of a series of states, by degree."""
        value = rays.of_forms(terms.value, 1, terms.to_z @ state, self.top)[:, 0]
        value[2:] += rays.multiply(state, self.linear.S @ state).sum(axis=1)
        return value


def _ratio(errors: Array, parts: Array, least: float) -> float:
    """The largest error over all degrees, each relative to its part at the point where that is largest."""
    errors, sizes = np.abs(errors).max(axis=(1, 2)), np.maximum(np.abs(parts).max(axis=(1, 2)), least)
    ratios = np.divide(errors, sizes, out=np.zeros_like(errors), where=errors != 0)
    return float(np.nan_to_num(ratios, nan=np.inf).max())
