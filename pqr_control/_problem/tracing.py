"""A python-control system on arrays of traced numbers, which python-control's own code would refuse."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._tracing.kept_state import KeptState
from .._tracing.symbolic.branches import Trace
from .._tracing.symbolic.calls import Adapter, trace
from .._tracing.symbolic.recording import UntraceableError
from .._tracing.symbolic.symbol import as_python, compute
from .formula_system import FormulaSystem
from .plant import PolynomialSystem, dynamics_of

__all__ = [
    "Trace",
    "UntraceableError",
    "kept_state",
    "trace_function",
    "trace_signal",
    "trace_system",
]

# By the ids of a system and of the params that it is given.
_MergedParams = dict[tuple[int, int], dict[str, Any]]


def kept_state(sys: Any, params: Mapping[str, Any] | None) -> KeptState:
    """A record of what the system's functions keep between calls."""
    return KeptState(sys, params)


def trace_system(
    sys: Any, params: Mapping[str, Any] | None, point: Array, t: float = 0.0, explores: bool = True
) -> Trace:
    """The update as a `Function` of (t, x, u), of the sizes (1, n, m), in the system's own coordinates.

    `point` is (x, u) stacked, where the update works at the time `t`. Raises `UntraceableError` if the update has
    no formula, is random, looks at the types of its numbers, or keeps a state that can change its values. Without
    `explores`, only the branches taken at the point are traced, and any state is taken as it is now.
    """
    given = dict(params or {})
    merged = _merged_params(sys, given)

    def update(adapt: Adapter, time: Array, x: Array, u: Array) -> Array:
        return _Evaluator(as_python(time[0]), adapt, merged).update(sys, x, u, given)

    arguments = [np.array([t]), point[: sys.nstates], point[sys.nstates :]]
    return trace(update, (sys, tuple(merged.values())), arguments, sys.nstates, explores, has_time=True)


def trace_signal(function: Callable[[float], Any], t: float, size: int) -> Trace:
    """A function of time as a `Function`, as in `trace_system`. A scalar result serves for all `size` outputs."""

    def signal(adapt: Adapter, time: Array) -> Array:
        return np.broadcast_to(np.ravel(adapt(function)(as_python(time[0]))), size)

    return trace(signal, function, [np.array([t])], size, explores=True, has_time=True)


def trace_function(function: Callable[[Array], Any], x: Array, size: int) -> Trace:
    """A function of one vector as a `Function`, as in `trace_system`. It must work at `x`."""

    def values(adapt: Adapter, vector: Array) -> Array:
        return np.ravel(adapt(function)(copy(vector)))

    return trace(values, function, [x], size, explores=True, has_time=False)


def _merged_params(sys: Any, given: dict[str, Any]) -> _MergedParams:
    """The params that each subsystem gets. As in python-control's simulations, they last from one call to the next."""
    own = sys.params | given
    merged = {(id(sys), id(given)): own}
    for part in getattr(sys, "syslist", ()):
        merged |= _merged_params(part, own)
    return merged


class _Evaluator:
    """Evaluates systems at time `t`, passing the user's functions and their params through `adapt`."""

    def __init__(self, t: Any, adapt: Adapter, merged: _MergedParams | None = None) -> None:
        self.t, self.adapt, self._merged = t, adapt, merged or {}

    def update(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if isinstance(sys, control.StateSpace):
            return sys.A @ x + sys.B @ u
        if isinstance(sys, PolynomialSystem):
            return _polynomial_update(sys, np.concatenate([x, u]))
        if isinstance(sys, FormulaSystem) and x.dtype == object:
            return compute(sys.function.express, [self.t], x, u)
        params = self._params_of(sys, params)
        if not isinstance(sys, control.InterconnectedSystem):
            return self._call(sys.updfcn, x, u, params)
        parts = _parts(sys, x, self._inner_inputs(sys, x, u, params))
        return np.concatenate([self.update(part, xk, uk, params) for part, xk, uk in parts if part.nstates])

    def output(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if isinstance(sys, control.StateSpace):
            return sys.C @ x + sys.D @ u
        if sys.outfcn is None:
            return x
        params = self._params_of(sys, params)
        if not isinstance(sys, control.InterconnectedSystem):
            return self._call(sys.outfcn, x, u, params)
        inputs = self._inner_inputs(sys, x, u, params)
        return sys.output_map @ np.concatenate([self._inner_outputs(sys, x, inputs, params), inputs])

    def _params_of(self, sys: Any, given: dict[str, Any]) -> dict[str, Any]:
        return self._merged.get((id(sys), id(given)), sys.params | given)

    def _call(self, function: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        return np.ravel(self.adapt(function)(self.t, copy(x), copy(u), self.adapt(params)))

    def _inner_inputs(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        # With no algebraic loop, a signal has passed through every subsystem after this many rounds.
        inputs = sys.input_map @ u
        for _ in sys.syslist:
            inputs = sys.connect_map @ self._inner_outputs(sys, x, inputs, params) + sys.input_map @ u
        return inputs

    def _inner_outputs(self, sys: Any, x: Array, inputs: Array, params: dict[str, Any]) -> Array:
        return np.concatenate([self.output(part, xk, uk, params) for part, xk, uk in _parts(sys, x, inputs)])


def _parts(sys: Any, x: Array, inputs: Array) -> list[tuple[Any, Array, Array]]:
    """Each subsystem, with its own states and inputs."""
    states = np.split(x, np.cumsum([part.nstates for part in sys.syslist]))
    signals = np.split(inputs, np.cumsum([part.ninputs for part in sys.syslist]))
    return list(zip(sys.syslist, states, signals))


def _polynomial_update(sys: PolynomialSystem, w: Array) -> Array:
    dynamics, force = dynamics_of(sys), np.zeros(sys.nstates, object)
    for row, coefficient, variables in dynamics.terms.to_list():
        force[row] += coefficient * np.prod(w[variables])
    return force if dynamics.mass is None else dynamics.mass.inverse @ force
