"""The equations of a plant and a controller together."""

from copy import copy
from typing import Any, NamedTuple

import control
import numpy as np

from .._algebra.arrays import Array, column
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.design import Design
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .plants import SimulatedPlant, simulated_plant
from .scenario import Scenario


class Slopes(NamedTuple):
    """The derivatives of `Loop.rate`."""

    in_state: Array
    in_input: Array  # all of the plant's inputs
    in_measured: Array  # the plant's states as the controller reads them


class Loop:
    """The closed loop, in deviations from the operating point. Its methods take a point or a batch.

    Its state is the plant's n states, then the controller's. When a run is charged the cost of another
    problem, `scored_by`, any states that only that cost needs come last.
    """

    def __init__(
        self, design: Design, scenario: Scenario, own_labels: list[str], scored_by: ControlProblem | None = None
    ) -> None:
        self.design = design.in_deviations()
        self.problem = problem = design.problem
        self.plant = simulated_plant(scenario.plant, scenario.params, problem.model)
        self.dt = control.common_timebase(problem.model.dt, self.plant.system.dt) if problem.model.dt else 0
        self.sample_time = _hold_time(scenario.sample_time, problem)

        self.n = problem.n
        self._scored_by = scored_by or problem
        self._extra = (
            0 if self._scored_by.own_states.is_same_as(problem.own_states) else self._scored_by.own_states.size
        )
        self.size = problem.size + self._extra
        self.state_labels = self.plant.system.state_labels + own_labels
        self.input_labels = [self.plant.system.input_labels[j] for j in problem.controls]
        # The states that must come to rest: all that the design sees.
        self.judged = np.concatenate([self._scored_by.kept, np.arange(self.n, problem.size)])
        self.amplitudes = np.concatenate([design.linear.amplitudes, np.ones(self._extra)])

        self.xeq = np.concatenate([self.plant.xeq, np.zeros(self.size - self.n)])
        self.ueq = self.plant.ueq[problem.controls]
        self._is_shifted = bool(self.plant.xeq.any() or self.plant.ueq.any())
        self._sets_all_inputs = np.array_equal(problem.controls, np.arange(len(self.plant.ueq)))

    @property
    def period(self) -> float:
        """The time from one reading of the state to the next, or 0 if it is read all the time."""
        return self.sample_time or float(self.dt)

    def with_plant(self, plant: SimulatedPlant) -> "Loop":
        """The same loop on another form of the same plant."""
        twin = copy(self)
        twin.plant = plant
        return twin

    def with_design(self, design: Design) -> "Loop":
        """The same loop under another law for the same problem."""
        twin = copy(self)
        twin.design = design.in_deviations()
        return twin

    def deviations(self, starts: Any, name: str) -> Array:
        """A start (n,) or starts (n, k) in the plant's coordinates, as deviations with the other states filled in."""
        points = arguments.real_array(starts, name)
        if points.ndim == 0:
            points = np.full(self.n, points)
        if points.ndim > 2 or len(points) not in (self.n, self.size) or not points.size:
            size = f"{self.n} or {self.size}" if self.size > self.n else self.n
            raise control.ControlDimension(
                f"{name} has shape {points.shape}; expected {size} entries, with a column for each start"
            )
        points = np.concatenate([points, np.zeros((self.size - len(points), *points.shape[1:]))])
        return points - column(self.xeq, points)

    def matching_starts(self, starts: Array) -> Array:
        """Starts of the problem that is scored, as this loop's. States that only this controller has start at zero."""
        if not self._extra and len(starts) == self.size:
            return starts
        matched = np.zeros((self.size, starts.shape[1]))
        matched[self._costed] = starts
        return matched

    def matching_bounds(self, bounds: Array) -> Array:
        """Bounds of the problem that is scored, as this loop's. States that only this controller has are free."""
        matched = np.repeat([[-np.inf], [np.inf]], self.size, axis=1)
        matched[:, self._costed] = bounds
        return matched

    def law(self, state: Array) -> Array:
        return self.design.law(state[: self.problem.size])

    def law_jacobian(self, state: Array) -> Array:
        slopes = self.design.law.jacobian(state[: self.problem.size])
        return np.pad(slopes, [(0, 0), (0, self._extra)]) if self._extra else slopes

    def cost(self, state: Array, u: Array) -> Array:
        return self._scored_by.cost(state[self._costed], u)

    def cost_slopes(self, state: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives of the running cost in the state and in u, at a point."""
        gradient = self._scored_by.cost.gradient(state[self._costed], u)
        in_state = np.zeros(self.size)
        in_state[self._costed] = gradient[: -len(u)]
        return in_state, gradient[-len(u) :]

    def rate(self, t: Any, state: Array, u: Array, measured: Array | None = None, push: Array | None = None) -> Array:
        """The state's rate, or its next value.

        The controller's states see the plant's as `measured`, if that differs from the truth. `push` is added to
        the plant's inputs.
        """
        x = state[: self.n]
        rate = self.plant.rate(t, *self.in_plant_coordinates(x, u, push))
        if self.dt and self._is_shifted:
            rate = rate - column(self.plant.xeq, x)
        if self.size == self.n:
            return rate
        return np.concatenate([rate, self._own_rate(x if measured is None else measured, state[self.n :])])

    def express_rate(
        self, t: Expression, state: Expression, u: Expression, measured: Expression | None = None
    ) -> Expression:
        """As `rate`, with no disturbance."""
        x, plant = state[: self.n], self.plant
        inputs = u if self._sets_all_inputs else np.eye(len(plant.ueq))[:, self.problem.controls] @ u
        rate = plant.express(t, x + plant.xeq, inputs + plant.ueq)
        if self.dt:
            rate = rate - plant.xeq
        if self.size == self.n:
            return rate
        return graph.concatenate([rate, self._own_rate.express(x if measured is None else measured, state[self.n :])])

    def in_plant_coordinates(self, x: Array, u: Array, push: Array | None) -> tuple[Array, Array]:
        """The plant's state, and all of its inputs."""
        inputs = u
        if not self._sets_all_inputs:
            inputs = np.zeros((len(self.plant.ueq), *u.shape[1:]))
            inputs[self.problem.controls] = u
        if push is not None:
            inputs = inputs + push
        if not self._is_shifted:
            return x, inputs
        return x + column(self.plant.xeq, x), inputs + column(self.plant.ueq, inputs)

    def slopes(self, t: float, state: Array, u: Array, sizes: Array, push: Array | None = None) -> Slopes:
        """At a point. Where the plant's are not known exactly, they are differences well within the states' `sizes`."""
        n, size = self.n, self.size
        x, inputs = self.in_plant_coordinates(state[:n], u, push)
        of_plant = self.plant.jacobian(t, x, inputs)
        if of_plant is None:
            of_plant = self._plant_differences(t, x, inputs, sizes)
        slopes = Slopes(np.zeros((size, size)), np.zeros((size, len(inputs))), np.zeros((size, size)))
        slopes.in_state[:n, :n] = of_plant[:, :n]
        slopes.in_input[:n] = of_plant[:, n:]
        if size > n:
            slopes.in_measured[n:, :n] = self._own_rate.jacobian(state[:n], state[n:], of=0)
            slopes.in_state[n:, n:] = self._own_rate.jacobian(state[:n], state[n:], of=1)
        return slopes

    def closed_slopes(self, slopes: Slopes, law_jacobian: Array) -> Array:
        """The derivative of the rate in the state, with the loop closed and nothing held."""
        return slopes.in_state + slopes.in_measured + slopes.in_input[:, self.problem.controls] @ law_jacobian

    def squared_norm(self, states: Array) -> Array:
        """Of a batch. Only the plant's judged states count: the controller's rest wherever a load needs them."""
        of_plant, kept = states[: self.n], self._scored_by.kept
        if len(kept) < self.n:
            of_plant = of_plant * np.isin(np.arange(self.n), kept)[:, None]
        return self.design.linear.squared_norm(of_plant)

    def typical_sizes(self, starts: Array) -> Array:
        """The size that each state has near each start (size, k), for absolute tolerances.

        It is the lesser of two guesses: that all states have like numbers, and that all have like costs.
        """
        amplitudes = self.amplitudes[:, None]
        judged = np.abs(starts[self.judged])
        by_number = judged.max(axis=0)
        by_cost = amplitudes * (judged / amplitudes[self.judged]).max(axis=0)
        # At rest, only a disturbance can move the state, and nothing tells how far.
        return np.where(by_number > 0, np.minimum(by_number, by_cost), np.minimum(amplitudes, 1))

    def _plant_differences(self, t: float, x: Array, inputs: Array, sizes: Array) -> Array:
        # A start that is within the rounding of the operating point says nothing of the plant's scale.
        if self.xeq.any():
            sizes = np.maximum(sizes, 1e-9 * self.typical_sizes(self.xeq[:, None])[:, 0])
        input_sizes = np.ones(len(inputs))
        commands = np.abs(self.design.linear.K) @ sizes[: self.problem.size]
        input_sizes[self.problem.controls] = np.where(commands > 0, commands, 1)
        point = np.concatenate([x, inputs])
        # The second term keeps the step above the rounding of a large operating point.
        steps = np.maximum(1e-5 * np.concatenate([sizes[: self.n], input_sizes]), 1e-10 * np.abs(point))
        points = point[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
        ahead, behind = np.split(self.plant.rate(t, points[: self.n], points[self.n :]), 2, axis=1)
        return np.nan_to_num((ahead - behind) / (2 * steps), posinf=0, neginf=0)

    @cached_property
    def _costed(self) -> slice | Array:
        """The states that the cost acts on."""
        if not self._extra:
            return slice(self._scored_by.size)
        return np.concatenate([np.arange(self.n), np.arange(self.problem.size, self.size)])

    @cached_property
    def _own_rate(self) -> Function:
        """The rate, or next value, of all states but the plant's: from the measurement and those states."""

        def formula(measured: Expression, others: Expression) -> Expression:
            own = self.problem.own_states
            rates = [own.express_rate(measured, others[: own.size])]
            if self._extra:
                rates.append(self._scored_by.own_states.express_rate(measured, others[own.size :]))
            rate = graph.concatenate(rates)
            return others + rate if self.dt else rate

        return Function.of(formula, self.n, self.size - self.n)


def _hold_time(sample_time: Any, problem: ControlProblem) -> float | None:
    if sample_time is None:
        return problem.sample_time
    sample_time = arguments.positive_number(sample_time, "sample_time")
    if problem.model.dt:
        raise ValueError("sample_time is for a continuous design; a discrete one already runs at its plant's dt")
    if problem.sample_time is not None and not np.isclose(sample_time, problem.sample_time, rtol=1e-9, atol=0):
        raise ValueError(
            f"sample_time is {sample_time}, but the controller was designed for {problem.sample_time}. "
            "Leave it out, or design again."
        )
    return sample_time
