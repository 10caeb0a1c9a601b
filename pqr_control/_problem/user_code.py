"""The kinds of code that users bring, each in the one form that `UserFunction` takes."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._tracing.kept_state import KeptState
from .._tracing.user_function import Points
from .tracing import Trace, kept_state, trace_function, trace_system


@dataclass(frozen=True, eq=False)
class SystemUpdate:
    """The update function of a python-control system, under these parameter values."""

    system: Any
    params: Mapping[str, Any]
    argument_names = ("t", "x", "u")

    def __call__(self, *arguments: Array) -> Array:
        t, x, u = arguments
        # Copies, because update functions often clip their arguments in place, or return a buffer of their own.
        rate = np.array(self.system.dynamics(float(t[0]), x.copy(), u.copy(), self.params))
        if rate.shape != x.shape:
            raise control.ControlDimension(f"plant's update function gives {rate.size} values for {x.size} states")
        return _real(rate)

    def trace(self, point: Points, explores: bool) -> Trace:
        t, x, u = point
        return trace_system(self.system, self.params, np.concatenate([x, u]), float(t[0]), explores)

    def snapshot(self) -> AbstractContextManager[Any]:
        return kept_state(self.system, self.params)


@dataclass(frozen=True, eq=False)
class OutputFunction:
    """A function h(x) with `size` values."""

    function: Callable[[Array], Any]
    size: int
    argument_names = ("x",)

    def __call__(self, *arguments: Array) -> Array:
        return _real(np.array(self.function(arguments[0].copy())).reshape(self.size))

    def trace(self, point: Points, explores: bool) -> Trace:
        return trace_function(self.function, point[0], self.size)

    def snapshot(self) -> AbstractContextManager[Any]:
        return KeptState(self.function)


def _real(values: Array) -> Array:
    if values.dtype.kind == "c":  # as from a root of a negative number
        return np.where(values.imag == 0, values.real, np.nan)
    return values.astype(float, copy=False)
