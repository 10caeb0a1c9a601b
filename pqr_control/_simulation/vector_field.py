"""The equations that are integrated between two breakpoints: the loop's derivative, and below it the running cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import PerColumn, of_columns
from .._expression.symbolic_batch import is_symbolic, looked_up, zeros
from .hold import EventState
from .loop_cost import cost_gradient
from .simulation import Simulation


class VectorField(PerColumn, ABC):
    """ẋ = f(t, x), over a segment of time in which it has no known jump."""

    end: Array  # of each run's segment. For a run that has stopped, it is that run's own time.
    longest_step: Array

    @abstractmethod
    def evaluate(self, t: Array, x: Array) -> tuple[Array, Array]:
        """ẋ, and the input u that gave it. In discrete time: the next state, and the step's cost in the last row."""

    def __call__(self, t: Array, x: Array) -> Array:
        return self.evaluate(t, x)[0]


@dataclass
class LoopField(VectorField):
    """The closed loop for some runs, each within its own segment of the timeline."""

    simulation: Simulation
    end: Array
    longest_step: Array
    interior: tuple[Array, Array] | None  # the earliest and latest times to evaluate at, if the loop jumps at the ends
    held: Array | None = None  # the input, under a zero-order hold
    controller_rate: Array | None = None  # and the derivative of the controller's states

    @classmethod
    def of(cls, simulation: Simulation, events: EventState) -> "LoopField":
        timeline = simulation.timeline
        segment = np.minimum(events.segment, len(timeline.longest_steps) - 1)
        end, longest_step = looked_up(timeline.instants, segment + 1), looked_up(timeline.longest_steps, segment)
        return cls(simulation, end, longest_step, timeline.interior(segment), events.held, events.controller_rate)

    def evaluate(self, t: Array, x: Array) -> tuple[Array, Array]:
        if x.shape[1] == 1:  # Formulas are several times as quick at a point as on a batch of one.
            dxdt, u = self._evaluate_point(float(t[0]), x[:, 0])
            return dxdt[:, None], u[:, None]
        values = self.simulation.compiler.compiled_call(LoopField._evaluate_batch, self, t, x)
        if values is None:
            return self._evaluate_batch(t, x)
        if not is_symbolic(x) and self.simulation.calls_user_code and self._trace_has_gap(t, x, values[0]):
            self.simulation.compiler.abandon()
            return self._evaluate_batch(t, x)
        return values

    def at_point(self, t: float, x: Array) -> Array:
        """ẋ of a single run, as a vector."""
        return self._evaluate_point(t, x)[0]

    def input_at(self, t: float, state: Array) -> Array:
        """u of a single run, as a vector."""
        return self.simulation.loop_at(t).law(state) if self.held is None else self.held[:, 0]

    def jacobian(self, t: float, x: Array, sizes: Array) -> Array:
        """The derivative of `at_point` in x. Any differences stay well within the states' `sizes`."""
        simulation, t, state = self.simulation, self._within_segment(t), x[:-1]
        loop = simulation.loop_at(t)
        u = self.input_at(t, state)
        open_loop = loop.jacobians(simulation.clock(t), state, u, sizes, simulation.disturbance_at(t))
        of_rate, (of_cost, cost_in_u) = open_loop.in_state, cost_gradient(loop, state, u)
        if self.held is None:
            gain = loop.law_jacobian(state)
            of_rate, of_cost = loop.closed_jacobian(open_loop, gain), of_cost + cost_in_u @ gain
        jacobian = np.zeros((len(x), len(x)))
        jacobian[:-1, :-1], jacobian[-1, :-1] = of_rate, of_cost
        return jacobian

    def _evaluate_batch(self, t: Array, x: Array) -> tuple[Array, Array]:
        if self.interior is not None:
            t = np.minimum(np.maximum(t, self.interior[0]), self.interior[1])
        return self._rate_and_cost(t, x, self.held, self.controller_rate)

    def _trace_has_gap(self, t: Array, x: Array, dxdt: Array) -> bool:
        """Whether the user's code has a value where the compiled ẋ has none. If it raises an error, that is noted."""
        if np.isfinite(dxdt.sum()):
            return False
        suspects = np.flatnonzero(~np.isfinite(dxdt).all(axis=0))
        by_plain_calls, _ = of_columns(self, suspects)._evaluate_batch(t[suspects], x[:, suspects])
        return bool(np.isfinite(by_plain_calls).all(axis=0).any())

    def _evaluate_point(self, t: float, x: Array) -> tuple[Array, Array]:
        if self.held is None or self.controller_rate is None:
            return self._rate_and_cost(self._within_segment(t), x, None, None)
        return self._rate_and_cost(self._within_segment(t), x, self.held[:, 0], self.controller_rate[:, 0])

    def _rate_and_cost(
        self, t: Array | float, x: Array, u: Array | None, controller_rate: Array | None
    ) -> tuple[Array, Array]:
        simulation, state, dxdt = self.simulation, x[:-1], zeros(len(x), like=x)
        if u is None:
            u = simulation.loop_at(t).law(state)
        dxdt[:-1] = simulation.rate(t, state, u, controller_rate)
        dxdt[-1] = simulation.cost(t, state, u, dxdt[:-1])
        return dxdt, u

    def _within_segment(self, t: float) -> float:
        return t if self.interior is None else float(min(max(t, self.interior[0][0]), self.interior[1][0]))
