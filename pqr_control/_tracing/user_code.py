"""The kinds of code that users bring, each in the one form that `UserFunction` takes."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._algebra.arrays import Array
from .branches import Trace
from .calls import Adapter, trace
from .state_snapshot import StateSnapshot
from .symbol import as_python

# The arguments of a function, each with a column for every point.
Points = tuple[Array, ...]


class Code(Protocol):
    """Python code that takes vectors, and returns one."""

    @property
    def argument_names(self) -> Sequence[str]: ...

    def __call__(self, *arguments: Array) -> Array:
        """The value at one point, in floats. Any error of the code comes through."""

    def trace(self, point: Points, explores: bool = True) -> Trace:
        """The formula, from calls on symbols. The code must work at `point`.

        Raises `UntraceableError` if the code has no formula, is random, looks at the types of its numbers, or keeps a
        state that can change its values. Without `explores`, only the branches taken at `point` are followed, and any
        state is taken as it is now.
        """

    def snapshot(self) -> StateSnapshot:
        """A context that puts back what the code keeps between calls."""


@dataclass(frozen=True, eq=False)
class VectorFunction:
    """A function h(x), or h(x, u), with `size` values."""

    function: Callable[..., Any]
    size: int
    argument_names: Sequence[str] = ("x",)

    def __call__(self, *arguments: Array) -> Array:
        return as_real(np.array(self.function(*map(copy, arguments))).reshape(self.size))

    def trace(self, point: Points, explores: bool = True) -> Trace:
        def values(adapt: Adapter, *arguments: Array) -> Array:
            return np.ravel(adapt(self.function)(*map(copy, arguments)))

        return trace(values, self.function, point, self.size, explores, has_time=False)

    def snapshot(self) -> StateSnapshot:
        return StateSnapshot(self.function)


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """A function of time with `size` values. A scalar result serves for all of them."""

    function: Callable[[float], Any]
    size: int
    argument_names = ("t",)

    def __call__(self, *arguments: Array) -> Array:
        return as_real(np.broadcast_to(np.ravel(self.function(float(arguments[0][0]))), self.size))

    def trace(self, point: Points, explores: bool = True) -> Trace:
        def values(adapt: Adapter, time: Array) -> Array:
            return np.broadcast_to(np.ravel(adapt(self.function)(as_python(time[0]))), self.size)

        return trace(values, self.function, point, self.size, explores, has_time=True)

    def snapshot(self) -> StateSnapshot:
        return StateSnapshot(self.function)


def as_real(values: Array) -> Array:
    """Floats, with NaN for each complex number, as from a root of a negative one."""
    if values.dtype.kind == "c":
        return np.where(values.imag == 0, values.real, np.nan)
    return values.astype(float, copy=False)
