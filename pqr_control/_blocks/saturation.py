"""An actuator's limits."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, as_text
from .._algebra.formula import abridged
from .._expression import graph
from .._expression.graph import Expression
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array, checked_flag
from .._solvers.solution import LQRSolution
from .block import Block, Place, Signals, Wrapper


@dataclass(frozen=True, eq=False)
class Saturation(Wrapper, kind="saturation"):
    """Clips the command. If the state or any command is not finite, every input takes its operating value."""

    range: Array  # 2 × m: the lower limits, then the upper, in the command's coordinates
    antiwindup: bool

    place = Place.LIMITS

    @property
    def limits(self) -> Array:
        return self.range

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        return signals._replace(limits=self.range - self.command_offset) if self.antiwindup else signals

    def output(self, z: Expression, signals: Signals) -> Expression:
        command = super().output(z, signals)
        # C has no portable infinity, and a finite command cannot tell the difference.
        largest = np.finfo(float).max
        lower, upper = np.clip(self.range, -largest, largest)
        clipped = graph.minimum(graph.maximum(command, lower), upper)
        # Even the sign of a command that has overflowed is not to be trusted.
        return signals.if_finite([signals.error, z, command], clipped, np.clip(self.command_offset, lower, upper))

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    @np.errstate(over="ignore")
    def for_single_precision(self) -> Self:
        """With each limit rounded inwards, since the nearest float may be beyond what the actuator accepts."""
        nearest, inwards = self.range.astype(np.float32), np.array([[np.inf], [-np.inf]], np.float32)
        is_outside = np.array([nearest[0] < self.range[0], nearest[1] > self.range[1]])
        return replace(self, range=np.where(is_outside, np.nextafter(nearest, inwards), nearest).astype(float))

    def notes(self, outputs: list[str]) -> list[str]:
        lower, upper = map(as_text, self.range)
        notes = [*self.inner.notes(outputs), f"limited to {lower} <= [{abridged(outputs)}] <= {upper}"]
        return notes + ["with anti-windup"] * self.antiwindup

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner, "limits": self.range, "antiwindup": self.antiwindup}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        limits = checked_array(data["limits"], "limits", 2, problem.m, allow_infinite=True)
        return cls(data["inner"], limits, checked_flag(data["antiwindup"], "antiwindup"))
