"""The law of a tracker: one series in the error and the set-point together."""

from dataclasses import dataclass
from typing import Any, Self

from .._algebra.series import MappedSeries
from .._expression.graph import Expression
from .._problem.problem import ControlProblem
from .._problem.savable import checked_part
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference, Tracking
from .series import SeriesLaw


@dataclass(frozen=True, eq=False)
class TrackingLaw(SeriesLaw, kind="tracking_series"):
    """`series` is the design's own law, which this one is at the operating point."""

    series: MappedSeries
    solution: Tracking

    @property
    def tracking(self) -> Tracking:
        return self.solution

    def express_about(self, x: Expression, reference: Reference) -> Expression:
        return self.solution.express_law(x, reference)

    def truncate(self, degree: int) -> "TrackingLaw":
        return TrackingLaw(self.series.between(0, degree), self.solution.truncate(degree))

    def to_data(self) -> dict[str, Any]:
        return {"series": SeriesLaw(self.series), "tracking": self.solution}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        series = checked_part(data["series"], "series", SeriesLaw).series
        return cls(series, checked_part(data["tracking"], "tracking", Tracking))
