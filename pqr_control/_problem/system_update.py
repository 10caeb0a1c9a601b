"""The functions of a python-control system, on floats or on symbols, which python-control itself would refuse."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._tracing.branches import Trace
from .._tracing.calls import Adapter, trace
from .._tracing.recording import UntraceableError
from .._tracing.state_snapshot import StateSnapshot
from .._tracing.symbol import as_python, compute
from .._tracing.user_code import Points, as_real
from .formula_system import FormulaSystem
from .polynomial_system import PolynomialSystem, dynamics_of
from .simulator import Simulator

# By the ids of a system and of the params that it is given.
_MergedParams = dict[tuple[int, int], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class SystemUpdate:
    """A system's update under these parameter values, as `Code` of (t, x, u) in the system's own coordinates.

    The parameters that are named in `variables` take their values from the end of u.
    """

    system: Any
    params: Mapping[str, Any] | None
    variables: tuple[str, ...] = field(default=(), kw_only=True)
    argument_names = ("t", "x", "u")

    def __call__(self, *arguments: Array) -> Array:
        t, x, u, params = self._for_plain_call(*arguments)
        # Copies, because update functions often clip their arguments in place, or return a buffer of their own.
        rate = np.array(self.system.dynamics(float(t[0]), x.copy(), u.copy(), params))
        if rate.shape != x.shape:
            raise control.ControlDimension(f"plant's update function gives {rate.size} values for {x.size} states")
        return as_real(rate)

    @property
    def on_batches(self) -> Callable[..., Array] | None:
        """The same function of a batch, if the system has one."""
        return (lambda t, x, u: self.system.rates(x, u)) if isinstance(self.system, Simulator) else None

    def trace(self, point: Points, explores: bool = True) -> Trace:
        if isinstance(self.system, Simulator):
            raise UntraceableError(
                "it is a simulator, and has no formula. To use its polynomial model instead, pass that as plant="
            )
        given = dict(self.params or {})
        merged = _merged_params(self.system, given)

        def update(adapt: Adapter, time: Array, x: Array, u: Array) -> Array:
            u, variables = self._split(u, as_python)
            return _SystemEvaluator(as_python(time[0]), adapt, merged, variables).update(self.system, x, u, given)

        roots = self.system, tuple(merged.values())
        return trace(update, roots, point, self.system.nstates, explores, has_time=True)

    def snapshot(self) -> StateSnapshot:
        return StateSnapshot(self.system, self.params)

    def _split(self, u: Array, as_number: Callable[[Any], Any]) -> tuple[Array, dict[str, Any]]:
        """The system's own inputs, and the values of the variables."""
        count = len(u) - len(self.variables)
        return u[:count], dict(zip(self.variables, map(as_number, u[count:])))

    def _for_plain_call(self, t: Array, x: Array, u: Array) -> tuple[Array, Array, Array, Mapping[str, Any] | None]:
        if not self.variables:
            return t, x, u, self.params
        u, variables = self._split(u, float)
        return t, x, u, {**(self.params or {}), **variables}


@dataclass(frozen=True, eq=False)
class SystemOutput(SystemUpdate):
    """These `rows` of a system's output function, in place of its update."""

    rows: list[int]
    on_batches = None

    def __call__(self, *arguments: Array) -> Array:
        t, x, u, params = self._for_plain_call(*arguments)
        outputs = np.ravel(self.system.output(float(t[0]), x.copy(), u.copy(), params))
        if len(outputs) != self.system.noutputs:
            raise control.ControlDimension(
                f"plant's output function gives {len(outputs)} values for {self.system.noutputs} outputs"
            )
        return as_real(outputs[self.rows])

    def trace(self, point: Points, explores: bool = True) -> Trace:
        given = dict(self.params or {})
        merged = _merged_params(self.system, given)

        def output(adapt: Adapter, time: Array, x: Array, u: Array) -> Array:
            u, variables = self._split(u, as_python)
            evaluator = _SystemEvaluator(as_python(time[0]), adapt, merged, variables)
            return evaluator.output(self.system, x, u, given)[self.rows]

        return trace(output, (self.system, tuple(merged.values())), point, len(self.rows), explores, has_time=True)


def _merged_params(sys: Any, given: dict[str, Any]) -> _MergedParams:
    """The params that each subsystem gets. As in python-control's simulations, they last from one call to the next."""
    own = sys.params | given
    merged = {(id(sys), id(given)): own}
    for part in getattr(sys, "syslist", ()):
        merged |= _merged_params(part, own)
    return merged


class _SystemEvaluator:
    """Evaluates systems at time `t`, passing the user's functions and their params through `adapt`."""

    def __init__(self, t: Any, adapt: Adapter, merged: _MergedParams, variables: dict[str, Any]) -> None:
        self.t, self.adapt, self._merged, self._variables = t, adapt, merged, variables

    def update(self, sys: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if isinstance(sys, control.StateSpace):
            return sys.A @ x + sys.B @ u
        if isinstance(sys, PolynomialSystem):
            return _polynomial_update(sys, np.concatenate([x, u]))
        params = self._params_of(sys, params)
        if isinstance(sys, FormulaSystem) and x.dtype == object:
            values = [(params | self._variables)[name] for name in sys.params]
            return compute(sys.function.express, [self.t], x, np.array([*u, *values], object))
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
        params = self.adapt(params) | self._variables if self._variables else self.adapt(params)
        return np.ravel(self.adapt(function)(self.t, copy(x), copy(u), params))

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
