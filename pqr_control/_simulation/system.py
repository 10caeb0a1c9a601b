"""The closed loop as one python-control system."""

import pickle
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import DOP853, Radau

from .._algebra.arrays import Array
from .._problem.base import ExactSystem
from .._problem.refusals import Trait, refuse
from .._runtime.memory import require_room
from .._tracing.branches import Trace
from .closed_loop import ClosedLoop
from .narrow_features import NarrowFeatures
from .pulses import find_stops, trace_of

_STEPS_PER_SAMPLE, _RTOL = 5000, 1e-10
# The number of the fastest time constants in a sample, from which an implicit method is quicker.
_STIFF = 300


class ClosedLoopSystem(ExactSystem):
    """A `ClosedLoop` in the user's coordinates, with inputs that are added to the plant's."""

    def __init__(self, loop: ClosedLoop, name: str | None, references: Sequence[str]) -> None:
        refuse("closed_loop", [Trait.ALGEBRAIC] * loop.plant.is_descriptor)
        if loop.is_large and loop.sample_time:
            raise ValueError("closed_loop cannot take a sample_time on the sparse route; use closed_loop_response")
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
        u, controller_rate = (loop.with_set_point(r) if len(r) else loop).sample(state, None, disturbance)
        if loop.sample_time and not loop.dt:
            trace, features = self._formula_with(params, t)
            edges = np.concatenate([[t], _stops(loop, trace, t, u, disturbance), [t + loop.sample_time]])
            for begin, end in pairwise(np.unique(edges)):
                state = _zoh_step(loop, features, begin, end, state, u, controller_rate, disturbance)
            return state + loop.xeq
        rate = loop.rate(t, state, u, controller_rate, disturbance)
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
        if latest is None or latest[0] != key:  # The plant's outputs are traced for its parameters, which is dear.
            latest = self._latest_loop = key, self._loop.with_plant(self._loop.plant.with_params(params))
        return latest[1]


def _snapshot(params: Any) -> object:
    """A key that is equal only for equal parameters, even if an array among them is changed in place."""
    try:
        return pickle.dumps(params)
    except (pickle.PicklingError, AttributeError, TypeError):
        return object()


def _stops(loop: ClosedLoop, trace: Trace | None, t: float, u: Array, disturbance: Array) -> Array:
    """The times within the coming sample at which the plant jumps, or begins a narrow pulse."""
    if trace is None or not trace.depends_on(0):
        return np.zeros(0)
    return find_stops(trace, loop.in_plant_coordinates(np.zeros(loop.n), u, disturbance), t, t + loop.period)


def _zoh_step(
    loop: ClosedLoop,
    features: NarrowFeatures | None,
    t: float,
    end: float,
    state: Array,
    u: Array,
    controller_rate: Array,
    disturbance: Array,
) -> Array:
    """The state at the time `end`, with u held; infinite if it blows up or leaves the plant's domain."""
    if features is None:
        return _solver_steps(loop, t, end, state, u, controller_rate, disturbance)[-1][1]
    stop = end
    for _ in range(_STEPS_PER_SAMPLE):
        steps = _solver_steps(loop, t, stop, state, u, controller_rate, disturbance)
        times, states = np.array([time for time, _ in steps]), np.array([x for _, x in steps]).T
        x, inputs = loop.in_plant_coordinates(
            states[: loop.n], u[:, None].repeat(len(steps), axis=1), disturbance[:, None]
        )
        points = np.vstack([times, x, inputs])
        tolerances = _RTOL * np.abs(states[: loop.n]) + 1e-14 * np.abs(x)
        with np.errstate(all="ignore"):
            within = features.first_hidden(points[:, :-1], points[:, 1:], tolerances[:, :-1] + tolerances[:, 1:])
        if np.isfinite(within).any():
            # Go back to the step that passed over a feature, and end it within that, for error control to feel.
            (t, state), stop = steps[within.argmin()], within.min()
        elif stop < end:
            t, state, stop = stop, steps[-1][1], end
        else:
            return steps[-1][1]
    raise _stall_error(t)


def _solver_steps(
    loop: ClosedLoop, t: float, end: float, state: Array, u: Array, controller_rate: Array, disturbance: Array
) -> list[tuple[float, Array]]:
    """The time and the state at the start, and after each of an integrator's steps. The last state may be infinite."""
    assert loop.sample_time is not None
    steps, blown_up = [(t, state)], (end, np.full(len(state), np.inf))
    if not np.isfinite(state).all() or not np.isfinite(u).all():
        return [*steps, blown_up]

    margin = min(1e-13 * loop.sample_time + 4 * np.spacing(abs(end)), (end - t) / 2)  # to keep clear of a jump
    has_met_edge = False  # of the plant's domain, in the latest steps

    def rate(now: float, moving: Array) -> Array:
        nonlocal has_met_edge
        value = loop.rate(min(max(now, t + margin), end - margin), moving, u, controller_rate, disturbance)
        has_met_edge = has_met_edge or not np.isfinite(value).all()
        return value

    # From a rate that is NaN, SciPy would choose a first step of NaN, and retry it for ever.
    with np.errstate(all="ignore"):
        if not np.isfinite(rate(t, state)).all():
            return [*steps, blown_up]

    # The plant's rate is rounded relative to its own coordinates, and not to the deviations.
    rounding = 1e-14 * np.pad(np.abs(loop.plant.xeq), (0, loop.size - loop.n))
    ueq = loop.plant.ueq[loop.problem.controls]
    if ueq.any():
        commands = loop.input_sizes(loop.state_scales)
        in_scales = np.max(np.abs(ueq) / np.where(commands > 0, commands, np.inf))
        rounding += 1e-14 * np.minimum(in_scales * loop.state_scales, np.abs(ueq).max())
    atol = 1e-12 * loop.typical_sizes(state[:, None])[:, 0] + rounding
    method = Radau if loop.linear.fastest_rate * loop.sample_time > _STIFF else DOP853
    with np.errstate(all="ignore"):
        solver = method(rate, t, state, end, rtol=_RTOL, atol=atol)
        looked_at = t
        for step in range(_STEPS_PER_SAMPLE):
            if step % 100 == 0:
                # Steps that are shorter than the state's rounding never cross the edge, and never leave it.
                if has_met_edge and solver.t - looked_at < 1e-9 * loop.sample_time:
                    return [*steps, blown_up]
                has_met_edge, looked_at = False, solver.t
            try:
                solver.step()
            except ValueError:
                # Radau cannot factor a Jacobian taken across the edge of the domain. Other errors are the plant's.
                if method is DOP853 or np.isfinite(solver.J).all():
                    raise
                return [*steps, blown_up]
            if solver.status == "failed":
                return [*steps, blown_up]
            steps.append((solver.t, solver.y))
            if solver.status == "finished":
                return steps
    if has_met_edge:
        return [*steps, blown_up]
    raise _stall_error(solver.t)


def _stall_error(t: float) -> RuntimeError:
    return RuntimeError(f"the integrator stalled at t = {t:.6g}. Is the plant discontinuous?")
