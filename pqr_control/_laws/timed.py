"""A law that changes with time."""

from dataclasses import dataclass
from typing import Any, Self

from .._algebra.series import MappedSeries
from .._expression.graph import Expression
from .._problem.problem import ControlProblem
from .._problem.savable import checked_part
from .._solvers.solution import LQRSolution
from .._tracking.timetable import Timetable
from .._tracking.tracking import Reference
from .series import SeriesLaw


@dataclass(frozen=True, eq=False)
class TimedLaw(SeriesLaw, kind="timed_series"):
    """It reads the time as the set-point of its reference. `series` is the design's law for an infinite horizon."""

    series: MappedSeries
    solution: Timetable

    @property
    def timetable(self) -> Timetable:
        return self.solution

    def express_about(self, x: Expression, reference: Reference) -> Expression:
        first, *higher = self.solution.express_parts(x, reference.set_point).values()
        return sum(higher, first)

    def truncate(self, degree: int) -> "TimedLaw":
        return TimedLaw(self.series.between(0, degree), self.solution.truncate(degree))

    def to_data(self) -> dict[str, Any]:
        return {"series": SeriesLaw(self.series), "timetable": self.solution}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        series = checked_part(data["series"], "series", SeriesLaw).series
        return cls(series, checked_part(data["timetable"], "timetable", Timetable))
