"""A python-control system on arrays of traced numbers, which python-control's own code would refuse."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._tracing.kept_state import KeptState
from .._tracing.standins import tolerant_copy
from .._tracing.symbolic.branches import TooLargeError, Trace, UntraceableError, trace
from .._tracing.symbolic.copier import SymbolCopier
from .._tracing.symbolic.symbol import compute
from .formula_system import FormulaSystem
from .plant import PolynomialSystem, dynamics_of

__all__ = [
    "Trace",
    "UntraceableError",
    "kept_state",
    "trace_function",
    "trace_signal",
    "trace_system",
    "traceable_updates",
]

Adapter = Callable[[Any], Any]

# Stand-ins come first, because they do not branch. Code that they upset may still work as it is written.
_ADAPTERS: list[Callable[[], Adapter]] = [
    lambda: SymbolCopier().adapt,
    lambda: SymbolCopier(copies_arrays=True).adapt,
    lambda: lambda function: function,
]


def kept_state(sys: Any, params: Mapping[str, Any] | None) -> KeptState:
    """A record of what the system's functions keep between calls."""
    return KeptState(sys, params)


def traceable_updates(sys: Any, params: Mapping[str, Any] | None) -> list[Callable[..., Array]]:
    """The update as a function of (x, u) stacked, and optionally t: first as it is written, and then with stand-ins.

    They take any kind of `Traced` number. Call them inside the system's `kept_state`.
    """

    def version(adapt: Adapter) -> Callable[..., Array]:
        def update(w: Array, t: Any = 0) -> Array:
            return _Evaluator(t, adapt).update(sys, w[: sys.nstates], w[sys.nstates :], dict(params or {}))

        return update

    return [version(lambda function: function), version(tolerant_copy)]


def trace_system(
    sys: Any, params: Mapping[str, Any] | None, point: Array, t: float = 0.0, explores: bool = True
) -> Trace:
    """The update as a `Function` of (t, x, u), of the sizes (1, n, m), in the system's own coordinates.

    `point` is (x, u) stacked, where the update works at the time `t`. Without `explores`, only the branches taken
    there are traced. Raises `UntraceableError`. A function that is random or keeps state is traced as it was on one
    call, so compare the trace with plain calls before trusting it.
    """

    def update(adapt: Adapter, time: Array, x: Array, u: Array) -> Array:
        return _Evaluator(time[0], adapt).update(sys, x, u, dict(params or {}))

    arguments = [np.array([t]), point[: sys.nstates], point[sys.nstates :]]
    return _best_trace(update, kept_state(sys, params), arguments, sys.nstates, explores)


def trace_signal(function: Callable[[float], Any], t: float, size: int) -> Trace:
    """A function of time as a `Function`, as in `trace_system`. A scalar result serves for all `size` outputs."""

    def signal(adapt: Adapter, time: Array) -> Array:
        return np.broadcast_to(np.ravel(adapt(function)(time[0])), size)

    return _best_trace(signal, KeptState(function), [np.array([t])], size, explores=True)


def trace_function(function: Callable[[Array], Any], x: Array, size: int) -> Trace:
    """A function of one vector as a `Function`, as in `trace_system`. It must work at `x`."""

    def values(adapt: Adapter, vector: Array) -> Array:
        return np.ravel(adapt(function)(copy(vector)))

    return _best_trace(values, KeptState(function), [x], size, explores=True)


def _best_trace(
    function: Callable[..., Array], kept: KeptState, point: list[Array], size: int, explores: bool
) -> Trace:
    """The trace of ``function(adapt, *arguments)``, by the first way of adapting the user's code that works."""

    def call(make_adapter: Callable[[], Adapter], *arguments: Array) -> Array:
        with kept:  # Each call starts from the same state, and from new copies.
            return np.array(function(make_adapter(), *arguments), object)

    traces, errors = [], []
    for make_adapter in _ADAPTERS:
        try:
            traces.append(trace(partial(call, make_adapter), point, size, explores))
        except UntraceableError as error:
            errors.append(error)
            if isinstance(error, TooLargeError):
                break
        else:
            if traces[-1].is_complete or not explores:
                return traces[-1]
    if not traces:
        raise errors[0]
    return traces[0]


class _Evaluator:
    """Evaluates systems at time `t`, passing the user's functions and their params through `adapt`."""

    def __init__(self, t: Any, adapt: Adapter) -> None:
        self.t, self.adapt = t, adapt

    def update(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if isinstance(sys, control.StateSpace):
            return sys.A @ x + sys.B @ u
        if isinstance(sys, PolynomialSystem):
            return _polynomial_update(sys, np.concatenate([x, u]))
        if isinstance(sys, FormulaSystem) and x.dtype == object:
            return compute(sys.function.express, [self.t], x, u)
        params = sys.params | params
        if not isinstance(sys, control.InterconnectedSystem):
            return self._call(sys.updfcn, x, u, params)
        parts = _parts(sys, x, self._inner_inputs(sys, x, u, params))
        return np.concatenate([self.update(part, xk, uk, params) for part, xk, uk in parts if part.nstates])

    def output(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if isinstance(sys, control.StateSpace):
            return sys.C @ x + sys.D @ u
        if sys.outfcn is None:
            return x
        params = sys.params | params
        if not isinstance(sys, control.InterconnectedSystem):
            return self._call(sys.outfcn, x, u, params)
        inputs = self._inner_inputs(sys, x, u, params)
        return sys.output_map @ np.concatenate([self._inner_outputs(sys, x, inputs, params), inputs])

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
