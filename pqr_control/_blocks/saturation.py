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
from .block import Block, Place
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class Saturation(Wrapper, kind="saturation"):
    """Clips the command. If the state or any command is not finite, every input makes for its operating value."""

    range: Array  # 2 × m: the lower limits, then the upper, in the command's coordinates
    antiwindup: bool
    rate: Array | None = None  # which may be infinite. It needs an `InputState` around it.

    place = Place.LIMITS

    @property
    def limits(self) -> Array:
        return self.range

    @property
    def rate_limits(self) -> Array | None:
        return self.rate

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        return signals._replace(limits=self.range - self.command_offset) if self.antiwindup else signals

    def output(self, z: Expression, signals: Signals) -> Expression:
        command = super().output(z, signals)
        # Even the sign of a command that has overflowed is not to be trusted.
        return within_reach(self, signals.if_finite([signals.error, z, command], command, self.command_offset), signals)

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        if self.antiwindup and self.rate is not None and signals.applied is not None:
            signals = signals._replace(slewing=(u - signals.applied.value) * (1 / (signals.applied.step * self.rate)))
        return super().update(z, signals, u)

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    @np.errstate(over="ignore")
    def for_single_precision(self) -> Self:
        """The block with each limit rounded inwards, since the nearest float may be beyond the actuator's range."""
        nearest, inwards = self.range.astype(np.float32), np.array([[np.inf], [-np.inf]], np.float32)
        is_outside = np.array([nearest[0] < self.range[0], nearest[1] > self.range[1]])
        return replace(self, range=np.where(is_outside, np.nextafter(nearest, inwards), nearest).astype(float))

    def notes(self, outputs: list[str]) -> list[str]:
        lower, upper = map(as_text, self.range)
        notes = [*self.inner.notes(outputs), f"limited to {lower} <= [{abridged(outputs)}] <= {upper}"]
        if self.rate is not None:
            notes.append(f"at a rate of at most {as_text(self.rate)}")
        return notes + ["with anti-windup"] * self.antiwindup

    def to_data(self) -> dict[str, Any]:
        data = {"inner": self.inner, "limits": self.range, "antiwindup": self.antiwindup}
        return data if self.rate is None else data | {"rate": self.rate}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        limits = checked_array(data["limits"], "limits", 2, problem.m, allow_infinite=True)
        rate = checked_array(data["rate"], "rate", problem.m, allow_infinite=True) if "rate" in data else None
        return cls(data["inner"], limits, checked_flag(data["antiwindup"], "antiwindup"), rate)


def within_reach(block: Block, command: Expression, signals: Signals) -> Expression:
    """The nearest command that the block's limits let its input reach in a step. The range has the last word."""
    if block.rate_limits is not None:
        assert signals.applied is not None
        now, travel = signals.applied.value + block.command_offset, signals.applied.step * block.rate_limits
        command = graph.where(np.isfinite(travel), now + clipped(command - now, np.array([-travel, travel])), command)
    return command if block.limits is None else clipped(command, block.limits)


def clipped(value: Expression, limits: Array) -> Expression:
    """`limits` has a row for each side, and may be infinite."""
    # C has no portable infinity, and a finite value cannot tell the difference.
    lower, upper = np.clip(limits, -np.finfo(float).max, np.finfo(float).max)
    return graph.minimum(graph.maximum(value, lower), upper)
