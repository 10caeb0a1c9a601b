"""Signals in time that the user supplies: a disturbance on the plant's inputs, or a tracker's set-point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._expression.symbolic_batch import is_symbolic
from .._problem import arguments
from .._tracing.recording import UntraceableError
from .._tracing.user_code import TimeFunction
from .._tracing.user_function import UserFunction
from .pulses import NO_STOPS, Stops, stops_of_signal

_CHECKED_TIMES = 200


class Signal(ABC):
    is_function, is_constant = False, False

    @abstractmethod
    def __call__(self, t: Array) -> Array:
        """A column for each of these times, or one that serves for all."""

    def stops(self, begin: float, end: float) -> Stops:
        """The times at which it jumps, has a corner, or begins a narrow pulse."""
        return NO_STOPS

    def for_batches(self, times: Array) -> "Signal":
        """This signal over the span of `times`, in a form that is quick for many times at once."""
        return self


class _Constant(Signal):
    is_constant = True

    def __init__(self, values: Array) -> None:
        self._values = values[:, None]

    def __call__(self, t: Array) -> Array:
        return self._values


class TimeUntil(Signal):
    """The time itself, which stands still from `end` on."""

    def __init__(self, end: float) -> None:
        self._end = end

    def __call__(self, t: Array) -> Array:
        return np.minimum(t, self._end)[None]

    def stops(self, begin: float, end: float) -> Stops:
        return Stops(np.array([self._end] * (begin < self._end < end)), True)


class _PiecewiseLinear(Signal):
    """Joined by straight lines, as python-control joins an input."""

    def __init__(self, times: Array, values: Array) -> None:
        self._times, self._values = times, values

    def __call__(self, t: Array) -> Array:
        return np.vstack([np.interp(t, self._times, row) for row in self._values])

    def stops(self, begin: float, end: float) -> Stops:
        slopes = np.diff(self._values) / np.diff(self._times)
        is_straight = np.isclose(slopes[:, 1:], slopes[:, :-1], rtol=1e-9, atol=0).all(axis=0)
        return Stops(self._times[1:-1][~is_straight], True)


@dataclass(frozen=True, eq=False)
class _CheckedFunction(TimeFunction):
    """The user's function, with an error for any value of the wrong size."""

    argument: str
    entries: str

    def __call__(self, *point: Array) -> Array:
        t = float(point[0][0])
        return arguments.real_vector(self.function(t), f"{self.argument}({t:g}), for the {self.entries},", self.size)


class _OfTime(Signal):
    is_function = True

    def __init__(self, function: UserFunction) -> None:
        self._function = function

    def __call__(self, t: Array) -> Array:
        if is_symbolic(t):
            return self._function(t[None])
        t = np.asarray(t, float)
        if len(t) == 1:
            return self._function(t)[:, None]
        if self._function.trace is not None:
            return self._function(t[None])
        distinct, which = np.unique(t, return_inverse=True)  # The runs of a batch often share their time.
        return self._function(distinct[None])[:, which]

    def stops(self, begin: float, end: float) -> Stops:
        return stops_of_signal(self._function, begin, end)

    def for_batches(self, times: Array) -> Signal:
        try:
            return _OfTime(self._function.traced((np.random.default_rng(0).choice(times, (1, _CHECKED_TIMES)),)))
        except UntraceableError:
            return self


def as_signal(given: Any, times: Array, size: int, argument: str, entries: str) -> Signal:
    """The `argument` of this name, which has one entry for each of the `entries`, such as "plant's inputs"."""
    # A system can be called too, but that gives its frequency response or its static output.
    if isinstance(given, control.InputOutputSystem):
        raise control.ControlArgument(
            f"{argument} must be a signal, not a {type(given).__name__}; simulate it over timepts and pass its outputs"
        )
    if callable(given):
        _check_takes_time(given, float(times[0]), argument)
        return _OfTime(UserFunction(_CheckedFunction(given, size, argument, entries), size, (times[:1],)))
    values = arguments.real_array(given, argument)
    if values.shape in ((), (size,), (size, 1)):
        return _Constant(arguments.real_vector(values, argument, size))
    if values.shape == (size, len(times)) or (size == 1 and values.shape == times.shape):
        return _PiecewiseLinear(times, values.reshape(size, -1))
    raise control.ControlDimension(
        f"{argument} has shape {values.shape}; expected a number, one for each of the {size} {entries}, "
        f"an array of shape ({size}, {len(times)}) with a column for each of timepts, or a function of t"
    )


def _check_takes_time(function: Callable[..., Any], t: float, argument: str) -> None:
    try:
        function(t)
    except TypeError as error:
        raise control.ControlArgument(f"{argument} must be a function of t alone, but it raised: {error}") from error
