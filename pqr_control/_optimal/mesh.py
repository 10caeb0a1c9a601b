"""Radau collocation: where a path's points are, and where it needs more of them."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from .problem import OptimalControlProblem

# The three Radau points of an interval, as fractions of it, and their weights in an integral.
POINTS = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
# A state is the cubic through the start of the interval and those points. An input is the parabola through them.
_STATE_BASIS = np.linalg.inv(polynomial.polyvander(np.append(0, POINTS), 3))
_INPUT_BASIS = np.linalg.inv(polynomial.polyvander(POINTS, 2))
# Radau's rule the other way round, whose points lie between those.
_BETWEEN, _BETWEEN_WEIGHTS = 1 - POINTS, WEIGHTS
_SPREAD = 0.3
_BEFORE_STOP = 1e-9
# An input jumps within an interval if its parabola's leading coefficient is this share of its peak.
_JUMP = 0.2


def differentiation_matrix(fractions: Array) -> Array:
    """The matrix from a state's four values in a unit interval to its derivative at these fractions of the interval."""
    return polynomial.polyvander(fractions, 2) @ polynomial.polyder(_STATE_BASIS)


class OptimalPath(NamedTuple):
    """A path on a mesh: its start, and its states and inputs at the points of each interval, in order.

    In discrete time, an interval is a step. Its one point has the input over it and the state after it.
    """

    mesh: Array
    start: Array
    states: Array
    inputs: Array
    running_cost: float
    cost: float  # with the cost to go from its end
    equilibrium: Array  # the state after its end
    may_jump: bool = False  # whether its input may, as it does at the kinks of a plant

    @property
    def is_in_steps(self) -> bool:
        return self.states.shape[1] == len(self.mesh) - 1

    def at(self, times: Array) -> tuple[Array, Array]:
        """The states and inputs at these times. After the last of its own, all is at the equilibrium."""
        slack = 1e-9 * np.diff(self.mesh).min()
        states, inputs = self._interpolated(np.minimum(times, self.mesh[-1]), slack)
        is_within = times <= self.mesh[-1] + 1e-9 * (self.mesh[-1] - self.mesh[-2])
        return np.where(is_within, states, self.equilibrium[:, None]), inputs * is_within

    def _interpolated(self, times: Array, slack: float) -> tuple[Array, Array]:
        interval = np.clip(np.searchsorted(self.mesh, times + slack, side="right") - 1, 0, len(self.mesh) - 2)
        fraction = (times - self.mesh[interval]) / np.diff(self.mesh)[interval]
        if self.is_in_steps:
            edges = np.column_stack([self.start, self.states])
            return edges[:, interval] * (1 - fraction) + edges[:, interval + 1] * fraction, self.inputs[:, interval]
        states = np.einsum("itj,tj->it", self._nodes[:, interval], polynomial.polyvander(fraction, 3) @ _STATE_BASIS)
        at_points = self.inputs.reshape(len(self.inputs), -1, 3)[:, interval]
        inputs = np.einsum("itj,tj->it", at_points, polynomial.polyvander(fraction, 2) @ _INPUT_BASIS)
        if (
            self.may_jump
        ):  # A parabola through a jump overshoots. So there each input is held for its share of the time.
            has_jump = np.abs(at_points @ _INPUT_BASIS[2]) > _JUMP * np.abs(self.inputs).max(axis=1, keepdims=True)
            held = at_points[:, np.arange(len(times)), np.searchsorted(np.cumsum(WEIGHTS[:2]), fraction)]
            inputs = np.where(has_jump, held, inputs)
        return states, inputs

    def samples(self) -> tuple[Array, Array, Array]:
        """Each state at which an input was chosen, that input, and the time or the steps that it stands for."""
        if self.is_in_steps:
            return np.column_stack([self.start, self.states[:, :-1]]), self.inputs, np.ones(self.inputs.shape[1])
        return self.states, self.inputs, np.outer(np.diff(self.mesh), WEIGHTS).ravel()

    def defects(self, ocp: OptimalControlProblem, sizes: Array) -> Array:
        """The residual of the dynamics between the points of each interval, in units of `sizes`.

        The share of the whole cost that the interval's quadrature misses is taken if it is larger, since a long
        interval can hide a quick move.
        """
        lengths = np.diff(self.mesh)
        times = (self.mesh[:-1, None] + lengths[:, None] * _BETWEEN).ravel()
        states, inputs = self.at(times)
        dynamics = ocp.dynamics(times[None], states, np.clip(inputs, *ocp.system.fixed_limits(states)))
        dynamics = dynamics.reshape(len(dynamics), len(lengths), -1) * lengths[:, None]
        strays = np.abs(self._nodes @ differentiation_matrix(_BETWEEN).T - dynamics[:-1]) / sizes[:, None, None]
        counted = ocp.dynamics(point_times(ocp, self.mesh)[None], self.states, self.inputs)[-1].reshape(-1, 3) @ WEIGHTS
        missed = np.abs(dynamics[-1] @ _BETWEEN_WEIGHTS - counted * lengths) / (abs(self.cost) or 1)
        return np.nan_to_num(np.maximum(strays.max(axis=(0, 2)), missed), nan=1, posinf=1)

    @property
    def _nodes(self) -> Array:
        """The states (size, intervals, 4) at the start of each interval and at its three points."""
        at_points = self.states.reshape(len(self.start), -1, 3)
        at_starts = np.column_stack([self.start, at_points[:, :-1, -1]])
        return np.concatenate([at_starts[..., None], at_points], axis=2)


class ProgramResult(NamedTuple):
    """The result of one run of IPOPT."""

    path: OptimalPath
    penalty: float  # the part of its cost that is charged for leaving the cells of a piecewise program
    # The derivative of the cost in the dynamics at each point. Their product is that point's Hamiltonian.
    sensitivities: Array


def snapped_to_limits(inputs: Array, limits: Array) -> Array:
    """The inputs, with any near its `limits` (2, m, k) put on it. IPOPT stops short, and interpolation overshoots."""
    lower, upper = limits
    slack = 1e-4 * np.minimum(upper - lower, np.abs(inputs).max(axis=1, keepdims=True))
    return np.select([inputs > upper - slack, inputs < lower + slack], [upper, lower], inputs)


def point_times(ocp: OptimalControlProblem, mesh: Array) -> Array:
    if ocp.period:
        return mesh[1:]
    return (mesh[:-1, None] + np.diff(mesh)[:, None] * POINTS).ravel()


def decision_points(ocp: OptimalControlProblem, mesh: Array, start: Array, states: Array) -> tuple[Array, Array]:
    """The times and the states at which a path's inputs are chosen."""
    if ocp.period:
        return mesh[:-1], np.column_stack([start, states[:, :-1]])
    return point_times(ocp, mesh), states


def first_mesh(ocp: OptimalControlProblem, intervals: int) -> Array:
    """An initial mesh, which is fine at the beginning, where most happens, and then grows coarser."""
    if ocp.period:
        return ocp.begin + ocp.period * np.arange(ocp.step_count + 1)
    span, linear = ocp.end - ocp.begin, ocp.loop.linear
    # Up to about this time the intervals are even, and beyond it they grow in proportion to the time.
    knee = min(span / 20, 2 / np.median(np.abs(linear.continuous_poles)))
    mesh = ocp.begin + knee * np.expm1(np.linspace(0, np.log1p(span / knee), intervals + 1))
    mesh[-1] = ocp.end
    return mesh


def better_mesh(ocp: OptimalControlProblem, mesh: Array, defects: Array, intervals: int) -> Array:
    """A mesh with about the same defect in each interval. A defect goes as the fourth power of the length."""
    shares = np.append(0, np.cumsum(defects**0.25))
    # Some intervals are spread as on the first mesh, so that no stretch is left bare if the path should change.
    spread = first_mesh(ocp, intervals)
    times = np.union1d(mesh, spread)
    wanted = np.interp(times, mesh, shares / (shares[-1] or 1))
    wanted += _SPREAD * np.interp(times, spread, np.linspace(0, 1, len(spread)))
    return through_stops(ocp, np.interp(np.linspace(0, wanted[-1], intervals + 1), wanted, times))


def through_stops(ocp: OptimalControlProblem, mesh: Array) -> Array:
    """The mesh with an edge moved to each of the problem's stops, so that no pulse can pass between its points."""
    mesh, is_free = mesh.copy(), np.arange(len(mesh)) % (len(mesh) - 1) > 0
    # An interval's last point is on its edge, and must see the plant as it is before a jump.
    stops = ocp.stops - _BEFORE_STOP * np.diff(np.append(ocp.begin, ocp.stops))
    for stop in stops[(stops > mesh[0]) & (stops < mesh[-1])][: len(mesh) // 2]:
        nearest = np.where(is_free, np.abs(mesh - stop), np.inf).argmin()
        mesh[nearest], is_free[nearest] = stop, False
    return np.sort(mesh)
