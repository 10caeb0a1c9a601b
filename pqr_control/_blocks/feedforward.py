"""The input that holds the equilibrium, added to the feedback."""

from dataclasses import dataclass
from typing import Any, Self

from .._algebra.arrays import Array
from .._expression.graph import Expression
from .._laws.law import Law
from .._problem.problem import ControlProblem
from .._problem.savable import checked_flag
from .._solvers.solution import LQRSolution
from .block import Block, Place
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class Feedforward(Wrapper, kind="feedforward"):
    """u = inner + κ(r), and + ueq if it `is_absolute`: in the plant's own coordinates, and not in deviations.

    So all that is inside works about the reference equilibrium, wherever that is.
    """

    is_absolute: bool

    place = Place.FEEDFORWARD

    def output(self, z: Expression, signals: Signals) -> Expression:
        command = self.inner.output(z, signals)
        if signals.reference is not None:
            command = signals.reference.input + command
        return command + self.command_offset

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        return self.inner.update(z, signals, u if signals.reference is None else u - signals.reference.input)

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    @property
    def measured_offset(self) -> Array:
        return self.problem.origin.xeq if self.is_absolute else self.inner.measured_offset

    @property
    def command_offset(self) -> Array:
        return self.problem.operating_input if self.is_absolute else self.inner.command_offset

    @property
    def as_law(self) -> Law | None:
        return None if self.is_absolute else self.inner.as_law

    def notes(self, outputs: list[str]) -> list[str]:
        return self.inner.notes(outputs)

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(data["inner"], checked_flag(data["is_absolute"], "is_absolute"))
