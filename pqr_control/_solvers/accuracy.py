"""Estimates of the error in the higher terms, degree by degree, at a few points in the user's own x.

There are two. The residuals of the optimality conditions are cheap, but only suggest an error. The gap between two
solutions whose rounding differs measures it, but takes a second solve.
"""

import numpy as np

from .._algebra.arrays import Array
from . import modes, rays
from .solution import LQRSolution, SeriesSolution
from .standard_form import StandardForm

# A part that cancels to less than this share of the size that the plant's terms suggest is judged against that.
_CANCELLED = 1e-6
# An imaginary step so small that it gives derivatives exactly.
_STEP = 1e-40


class Probes:
    """Random points at which the states have about the given sizes, and the plant's terms begin to matter."""

    def __init__(self, problem: StandardForm, lqr: LQRSolution, degree: int, sizes: Array, count: int) -> None:
        self.problem, self.lqr, self.top = problem, lqr, degree + 1
        self.input_hessian = problem.linear.input_hessian(lqr.S)
        self.inputs = np.abs(np.diag(self.input_hessian))[:, None] ** -0.5
        self.weight = problem.weight

        x = sizes[:, None] * np.random.default_rng(0).standard_normal((len(sizes), count))
        self.x = x / self._nonlinearity(x)
        costate = np.abs(lqr.S) @ np.abs(self.x)
        input_sizes = np.abs(lqr.K) @ np.abs(self.x) / self.inputs + self.inputs * (np.abs(problem.B.T) @ costate)
        self._least_law = _CANCELLED * input_sizes.max()
        self._least_value = _CANCELLED * (np.abs(self.x) * costate).sum(axis=0).max()

    def _nonlinearity(self, x: Array) -> float:
        """The factor by which the Bellman equation would grow from each degree to the next, if nothing cancelled."""
        problem, x = self.problem, np.abs(x)
        point = np.vstack([x, np.abs(self.lqr.K) @ x])
        costate = np.abs(self.lqr.S) @ x
        linear_rate = np.abs(problem.jacobian) @ point
        rates = rays.of_terms(problem.nonlinear.abs(), point[None], self.top - 1)[2:]
        if problem.mass is not None:
            rates = np.abs(problem.mass.inverse) @ rates
        costs = rays.of_terms(problem.extra_cost.abs(), point[None], self.top)[3:, 0]

        quadratic = (costate * linear_rate).sum() + (point * (np.abs(self.weight) @ point)).sum()
        higher = (costate * rates).sum(axis=(1, 2)) + costs.sum(axis=1)
        growth = (higher / (quadratic or 1)) ** (1 / np.arange(1, len(higher) + 1))
        return float(growth.max()) or 1.0

    def gap(self, first: SeriesSolution, second: SeriesSolution) -> float:
        """The largest relative difference between like parts of two solutions."""
        law, value = self._parts(first)
        other_law, other_value = self._parts(second)
        law_gap = _ratio((law - other_law) / self.inputs, law / self.inputs, self._least_law)
        return max(law_gap, _ratio(value - other_value, value, self._least_value))

    def residual(self, solution: SeriesSolution) -> float:
        """The relative errors that the residuals of the two conditions of optimality suggest."""
        law, value = self._parts(solution)
        bellman, stationarity = self._conditions(solution, law, value)
        # An error in v_d decays at least this fast, and its rate of change is the residual.
        margin = modes.stability_margins(self.lqr.E, self.problem.discrete).min()
        value_error = _ratio(bellman[3:, None] / margin, value[3:], self._least_value)
        return max(value_error, _ratio(stationarity[3:, None], law[2:-1] / self.inputs, self._least_law))

    def _parts(self, solution: SeriesSolution) -> tuple[Array, Array]:
        """The higher parts of the law and of the value function, as [degree, row, point]."""
        z = (solution.to_z @ self.x)[None]
        return rays.of_forms(solution.law, len(self.inputs), z, self.top), rays.of_forms(solution.value, 1, z, self.top)

    def _conditions(self, solution: SeriesSolution, law: Array, value: Array) -> tuple[Array, Array]:
        """The Hamiltonian and its derivative along a random change of u, by degree, from the plant's own terms."""
        problem, (n, count) = self.problem, self.x.shape
        change = self.inputs * np.random.default_rng(1).standard_normal((len(self.inputs), count))
        point = np.zeros((self.top - 1, len(self.weight), count), complex)
        point[:, n:] = law[1:-1]
        point[0] = np.vstack([self.x, -self.lqr.K @ self.x + 1j * _STEP * change])

        rate = rays.of_terms(problem.nonlinear, point, self.top - 1)[1:]
        if problem.mass is not None:
            rate = problem.mass.inverse @ rate
        rate += problem.jacobian @ point
        cost = rays.of_terms(problem.extra_cost, point, self.top)[:, 0]
        cost[2:] += rays.multiply(point, self.weight @ point).sum(axis=1)

        if problem.discrete:
            hamiltonian = problem.step_weight * self._value(solution, rate) + cost
            return hamiltonian.real - value[:, 0], hamiltonian.imag / _STEP
        x = point[:, :n].real
        moved = np.concatenate([x + 1j * _STEP * rate.real, x + 1j * rate.imag], axis=2)
        along_rate, along_change = np.split(self._value(solution, moved).imag / _STEP, 2, axis=1)
        return along_rate + cost.real - problem.discount * value[:, 0], along_change + cost.imag / _STEP

    def _value(self, solution: SeriesSolution, state: Array) -> Array:
        """The whole value function of a series of states, by degree."""
        value = rays.of_forms(solution.value, 1, solution.to_z @ state, self.top)[:, 0]
        value[2:] += rays.multiply(state, self.lqr.S @ state).sum(axis=1)
        return value


def _ratio(errors: Array, parts: Array, least: float) -> float:
    """The largest error over all degrees, each relative to its part at the point where that is largest."""
    errors, sizes = np.abs(errors).max(axis=(1, 2)), np.maximum(np.abs(parts).max(axis=(1, 2)), least)
    ratios = np.divide(errors, sizes, out=np.zeros_like(errors), where=errors != 0)
    return float(np.nan_to_num(ratios, nan=np.inf).max())
