"""The interface between the driver and the integration methods.

Arrays have a last axis over a batch of runs, each with its own time and step size. A single run is a batch of one.
The last row of x is the cost so far, on which nothing depends.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._algebra.arrays import Array
from ..vector_field import VectorField

# Why a run is in trouble after a step. With `UNRESOLVED`, its step is too short for the clock, but it can go on.
NO_FAILURE, NOT_FINITE, UNRESOLVED, GAVE_UP = 0, 1, 2, 3
# The shortest step that the clock resolves, as a share of the time.
CLOCK_RESOLUTION = 1e-14


class StepState(NamedTuple):
    """The state of the runs between two steps."""

    t: Array
    x: Array
    h: Array  # the step size to try next
    u: Array | None = None  # the input, if it is known
    dxdt: Array | None = None  # f(t, x), if it is known. It must be dropped where the field jumps.

    def with_rate(self, field: VectorField) -> "StepState":
        """The same state, with u and dxdt known."""
        if self.dxdt is not None and self.u is not None:
            return self
        dxdt, u = field.evaluate(self.t, self.x)
        return self._replace(u=u, dxdt=dxdt)


class Trial(NamedTuple):
    """One attempt at a step. A run whose step was rejected ends where it started."""

    start: StepState
    end: StepState
    dense: Callable[[Array], Array]  # from fractions of the step to x there, of shape (rows, fractions, runs)
    failures: Array | None = None  # for each run. It may be None if none is in trouble.
    is_long: bool = True  # whether a state could go out and come back within the step, unseen at its ends
    is_stiff: Array | bool = False  # for each run, whether stability kept the step short, if the method can tell
    is_undefined: Array | np.bool = np.False_  # for each run, whether the step met a value that is not finite


def failed_trial(start: StepState, failure: int) -> Trial:
    """The trial of a single run that can take no step."""
    return Trial(start, start, lambda fractions: np.tile(start.x[:, None], (len(fractions), 1)), np.array([failure]))


Field = TypeVar("Field", bound=VectorField, contravariant=True)


class Stepper(ABC, Generic[Field]):
    """A method that advances a batch of runs, under its own error control.

    One that is a `PerColumn` dataclass promises to keep no history and to branch on no value. It can then be compiled.
    """

    @abstractmethod
    def step(self, field: Field, start: StepState) -> Trial:
        """Try one step of each run.

        No step passes `field.end`, and one that reaches it has exactly that time. Only that step may be stretched a
        little beyond `field.longest_step`. A numerical failure is reported in the trial, and is never raised.

        Within a segment, each call starts from the end of the last trial, so a multistep method may keep its history.
        The exception is a trial that is taken back: the call then has the same start again, and an earlier `field.end`.
        """
