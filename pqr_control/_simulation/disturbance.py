"""What is added to the plant's inputs over time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._tracing.branches import Trace
from .._tracing.kept_state import KeptState
from .._tracing.recording import UntraceableError
from .._tracing.user_code import trace_signal
from .._tracing.user_function import is_within_rounding
from .pulses import Stops, stops_of_signal

_CHECKED_TIMES = 200


class Disturbance(ABC):
    is_function = False

    @abstractmethod
    def __call__(self, t: Array) -> Array:
        """A column for each of these times, or one that serves for all."""

    def stops(self, begin: float, end: float) -> Stops:
        """The times at which it jumps, has a corner, or begins a narrow pulse."""
        return Stops(np.zeros(0), True)

    def for_batches(self, times: Array) -> "Disturbance":
        """The same over the span of `times`, in a form that is quick for many times at once."""
        return self


class _Constant(Disturbance):
    def __init__(self, values: Array) -> None:
        self._values = values[:, None]

    def __call__(self, t: Array) -> Array:
        return self._values


class _Table(Disturbance):
    """Joined by straight lines, as python-control joins an input."""

    def __init__(self, times: Array, values: Array) -> None:
        self._times, self._values = times, values

    def __call__(self, t: Array) -> Array:
        return np.array([np.interp(t, self._times, row) for row in self._values])

    def stops(self, begin: float, end: float) -> Stops:
        slopes = np.diff(self._values) / np.diff(self._times)
        is_straight = np.isclose(slopes[:, 1:], slopes[:, :-1], rtol=1e-9, atol=0).all(axis=0)
        return Stops(self._times[1:-1][~is_straight], True)


class _OfTime(Disturbance):
    """The user's function, called once for each distinct time."""

    is_function = True

    def __init__(self, function: Callable[[float], Any], ninputs: int) -> None:
        self._function, self._ninputs = function, ninputs

    def __call__(self, t: Array) -> Array:
        distinct, which = np.unique(t, return_inverse=True)
        return np.array([self._at(time) for time in distinct.tolist()]).T[:, which]

    def stops(self, begin: float, end: float) -> Stops:
        return stops_of_signal(self._function, self._ninputs, begin, end)

    def for_batches(self, times: Array) -> Disturbance:
        try:
            trace = trace_signal(self._function, float(times[0]), self._ninputs)
        except UntraceableError:
            return self
        probes = np.random.default_rng(0).choice(times, _CHECKED_TIMES)
        with KeptState(self._function):
            for t, traced in zip(probes.tolist(), trace(probes[None]).T):
                if not is_within_rounding(trace, (np.array([t]),), traced, self._at(t), np.zeros(1)):
                    return self
        return _Traced(self._function, self._ninputs, trace)

    def _at(self, t: float) -> Array:
        return arguments.real_vector(
            self._function(t), f"disturbance({t:g}), added to the plant's inputs,", self._ninputs
        )


class _Traced(_OfTime):
    """The function's trace, and a plain call where that is not finite."""

    def __init__(self, function: Callable[[float], Any], ninputs: int, trace: Trace) -> None:
        super().__init__(function, ninputs)
        self._trace = trace

    def __call__(self, t: Array) -> Array:
        times = np.asarray(t, float)
        values = self._trace(times[None])
        gaps = ~np.isfinite(values).all(axis=0)
        if gaps.any():
            values[:, gaps] = super().__call__(times[gaps])
        return values


def as_disturbance(given: Any, times: Array, ninputs: int) -> Disturbance | None:
    if given is None:
        return None
    # A system can be called too, but that gives its frequency response or its static output.
    if isinstance(given, control.InputOutputSystem):
        raise control.ControlArgument(
            f"disturbance must be a signal, not a {type(given).__name__}; simulate it over timepts and pass its outputs"
        )
    if callable(given):
        _check_takes_time(given, float(times[0]))
        return _OfTime(given, ninputs)
    values = arguments.real_array(given, "disturbance")
    if values.shape in ((), (ninputs,), (ninputs, 1)):
        return _Constant(arguments.real_vector(values, "disturbance", ninputs))
    if values.shape == (ninputs, len(times)) or (ninputs == 1 and values.shape == times.shape):
        return _Table(times, values.reshape(ninputs, -1))
    raise control.ControlDimension(
        f"disturbance has shape {values.shape}; expected a number, one for each of the plant's {ninputs} inputs, "
        f"an array of shape ({ninputs}, {len(times)}) with a column for each of timepts, or a function of t"
    )


def _check_takes_time(function: Callable[..., Any], t: float) -> None:
    try:
        function(t)
    except TypeError as error:
        raise control.ControlArgument(f"disturbance must be a function of t alone, but it raised: {error}") from error
