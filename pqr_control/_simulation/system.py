"""The closed loop as one python-control system."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._problem.base import ExactSystem
from .._problem.refusals import Trait, refuse
from .._runtime.memory import require_room
from .._tracing.branches import Trace
from .closed_loop import ClosedLoop
from .narrow_features import NarrowFeatures
from .one_sample import next_sample
from .pulses import trace_of


class ClosedLoopSystem(ExactSystem):
    """A `ClosedLoop` in the user's coordinates, with inputs that are added to the plant's."""

    def __init__(self, loop: ClosedLoop, name: str | None, references: Sequence[str]) -> None:
        refuse("closed_loop", [Trait.ALGEBRAIC] * loop.plant.is_descriptor)
        if loop.is_large and loop.sample_time:
            raise ValueError(
                "closed_loop cannot take a sample_time for a design from the sparse solver; use closed_loop_response"
            )
        if (schedule := loop.design.schedule) is not None and loop.plant.polynomial is None:
            nominal = schedule.as_params(schedule.nominal)
            loop = loop.with_plant(loop.plant.with_params(nominal).with_variables(schedule.names))
        self._loop = loop
        self._latest_formula: tuple[object, Trace | None, NarrowFeatures | None] | None = None
        self._latest_loop: tuple[object, ClosedLoop] | None = None
        super().__init__(
            self._update,
            None,
            inputs=[*references, *(f"d[{j}]" for j in range(loop.plant.system.ninputs))],
            states=loop.state_labels,
            outputs=[label.replace(".", "_") for label in loop.state_labels],
            dt=loop.sample_time or loop.dt,
            name=name,
        )

    def jacobian(self, t: float, x: Array) -> Array:
        """The derivative of the update function in the state, with the inputs at zero."""
        point, zeros = np.asarray(x, float), np.zeros(self.ninputs)
        exact = self._derivatives(point, zeros, t, None)
        return self.linearize(point, zeros, t).A if exact is None else exact[0]

    def _update(self, t: float, x: Array, inputs: Array, params: Any) -> Array:
        loop, state = self._loop_with(params), np.ravel(x) - self._loop.xeq
        r, disturbance = np.split(np.ravel(inputs).astype(float), [-loop.plant.system.ninputs])
        # The plant takes the scheduled parameters as its last inputs.
        disturbance = np.append(disturbance, r[len(r) - len(loop.plant.variables) :] - loop.plant.variable_values)
        r = np.array([t], float) if loop.block.reads_time else r
        if refusal := loop.block.refusal(r):
            raise ValueError(refusal)
        loop = loop.with_set_point(r) if len(r) else loop
        if loop.sample_time and not loop.dt:
            return next_sample(loop, *self._formula_with(params, t), t, state, disturbance) + loop.xeq
        rate = loop.rate(t, state, *loop.sample(state, None, disturbance), disturbance)
        return rate + loop.xeq if self.dt else rate

    def _formula_with(self, params: Any, t: float) -> tuple[Trace | None, NarrowFeatures | None]:
        """The plant's trace under these parameters, and its narrow features. The latest are kept for reuse."""
        latest, key = self._latest_formula, _snapshot(params)
        if latest is None or latest[0] != key:
            trace = trace_of(self._loop_with(params).plant, t)
            latest = self._latest_formula = key, trace, NarrowFeatures.of(trace)
        return latest[1:]

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array] | None:
        loop = self._loop_with(params)
        if loop.sample_time or loop.block.nreferences:
            return None
        require_room(64 * loop.size**2, f"a dense Jacobian of {loop.size} states", "Use closed_loop_response")
        state = x - loop.xeq
        command = loop.law(state)
        if loop.plant.polynomial is None:
            # It is traced anew each time, since its parameters and globals may have changed.
            point = loop.in_plant_coordinates(state[: loop.n], command, u)
            sizes = np.concatenate([np.minimum(loop.state_scales[: loop.n], 1), np.ones(len(u))])
            traced = loop.plant.traced_near(t, *point, sizes)
            if traced.jacobian(t, *point) is None:
                return None
            loop = loop.with_plant(traced)
        jacobians = loop.jacobians(t, state, command, loop.state_scales, disturbance=u)
        closed = loop.closed_jacobian(jacobians, loop.law_jacobian(state))
        return closed, jacobians.in_input, np.eye(len(x)), np.zeros_like(jacobians.in_input)

    def _describe(self) -> str:
        return f"{self._loop.plant.title}, under feedback of degree {self._loop.design.degree}"

    def _loop_with(self, params: Any) -> ClosedLoop:
        if not params:
            return self._loop
        latest, key = self._latest_loop, _snapshot(params)
        if latest is None or latest[0] != key:  # Tracing the plant's outputs for its parameters is slow.
            latest = self._latest_loop = key, self._loop.with_plant(self._loop.plant.with_params(params))
        return latest[1]


def _snapshot(params: Any) -> object:
    """A key that is equal only for equal parameters, even if an array among them is changed in place."""
    try:
        return pickle.dumps(params)
    except (pickle.PicklingError, AttributeError, TypeError):
        return object()
