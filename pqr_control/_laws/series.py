"""The Taylor series of the optimal feedback."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.series import MappedSeries, SeparateParts
from .._expression import graph
from .._expression.graph import Expression
from .._expression.symbolic_batch import called
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._solvers.solution import LQRSolution
from .law import Law


@dataclass(frozen=True, eq=False)
class SeriesLaw(Law, kind="series"):
    """−Kx and the higher parts. With none of those, it is LQR."""

    series: MappedSeries

    @property
    def nvariables(self) -> int:
        return self.series.nvariables

    def express(self, x: Expression) -> Expression:
        return graph.call(self.series, x)

    def __call__(self, x: Array) -> Array:
        return called(self.series, x)

    def jacobian(self, x: Array) -> Array:
        return self.series.jacobian(x)

    def truncate(self, degree: int) -> "SeriesLaw":
        return SeriesLaw(self.series.between(0, degree))

    def express_higher_parts(self, x: Expression) -> dict[int, Expression]:
        parts, to_z, m = self.series.mapped, self.series.to_z, self.series.nrows
        if not parts:
            return {}
        stacked = graph.call(SeparateParts(parts, len(to_z)), to_z @ x)
        return {degree: stacked[place * m : (place + 1) * m] for place, degree in enumerate(parts)}

    @property
    def adjectives(self) -> list[str]:
        return []

    def notes(self, outputs: list[str]) -> list[str]:
        to_z = self.series.to_z
        # A state that the design leaves out has a column of zeros, and is no sign of a reduction.
        seen = np.count_nonzero(to_z.any(axis=0) | self.series.direct[1].any(axis=0))
        return [f"with higher terms in {len(to_z)} coordinates"] if 0 < len(to_z) < seen else []

    def to_data(self) -> dict[str, Any]:
        return higher_parts_as_data(self.series)

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(linear.feedback_series(*higher_parts_from_data(data, 2, problem.m, problem.size)))


def higher_parts_as_data(series: MappedSeries) -> dict[str, Array]:
    return {"map": series.to_z} | {str(degree): part for degree, part in series.mapped.items()}


def higher_parts_from_data(data: dict[str, Any], lowest: int, nrows: int, nvariables: int) -> tuple[Series, Array]:
    to_z = checked_array(data["map"], "map", None, nvariables)
    parts = {}
    for degree in sorted(int(key) for key in data if key != "map"):
        length = count(len(to_z), arguments.as_degree(degree, lowest, "the degree of a part"))
        parts[degree] = checked_array(data[str(degree)], f"the part of degree {degree}", nrows, length)
    return parts, to_z
