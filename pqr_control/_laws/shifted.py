"""A law in the true plant's own coordinates."""

from dataclasses import dataclass
from typing import Any, Self

from .._algebra.arrays import Array
from .._expression.graph import Expression
from .._problem.linear import LinearSolution
from .._problem.problem import ControlProblem
from .law import Law, Wrapper


@dataclass(frozen=True, eq=False)
class ShiftedLaw(Wrapper, kind="shifted"):
    """u = ueq + inner(x − xeq). It and the wrappers outside it are the only laws that are not in deviations."""

    xeq: Array
    ueq: Array

    @classmethod
    def to_rest_of(cls, problem: ControlProblem, inner: Law) -> Self:
        return cls(inner, problem.rest_state, problem.rest_input)

    def express(self, x: Expression) -> Expression:
        return self.inner.express(x - self.xeq) + self.ueq

    @property
    def adjectives(self) -> list[str]:
        return self.inner.adjectives  # It is the same feedback.

    def notes(self, outputs: list[str]) -> list[str]:
        return self.inner.notes(outputs)

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LinearSolution) -> Self:
        return cls.to_rest_of(problem, data["inner"])
