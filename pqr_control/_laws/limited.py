"""An actuator's limits."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, as_text
from .._algebra.formula import abridged
from .._expression import graph
from .._expression.graph import Expression
from .._problem.linear import LinearSolution
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .law import Wrapper


@dataclass(frozen=True, eq=False)
class LimitedLaw(Wrapper, kind="limited"):
    """Clips another law. If the state or any command is not finite, every input goes to its value at rest."""

    limits: Array  # 2 × m: the lower, then the upper
    at_rest: Array

    def express(self, x: Expression) -> Expression:
        return self.express_clipped(self.inner.express(x), x)

    def express_clipped(self, command: Expression, x: Expression) -> Expression:
        """The limits on any command, which was worked out from x."""
        # C has no portable infinity, and a finite command cannot tell the difference.
        largest = np.finfo(float).max
        lower, upper = np.clip(self.limits, -largest, largest)
        clipped = graph.minimum(graph.maximum(command, lower), upper)
        # Even the sign of a command that has overflowed is not to be trusted.
        is_valid = graph.all_finite(x) * graph.all_finite(command)
        return graph.where(is_valid, clipped, self.at_rest)

    def notes(self, outputs: list[str]) -> list[str]:
        lower, upper = map(as_text, self.limits)
        return [*self.inner.notes(outputs), f"limited to {lower} <= [{abridged(outputs)}] <= {upper}"]

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner, "limits": self.limits, "at_rest": self.at_rest}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LinearSolution) -> Self:
        limits = checked_array(data["limits"], "limits", 2, problem.m, allow_infinite=True)
        return cls(data["inner"], limits, checked_array(data["at_rest"], "at_rest", problem.m))
