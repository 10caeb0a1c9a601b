"""A tracker's solution whose every coefficient is a function of some measured parameters.

The parameters p follow any set-point r, and are treated like it: the equilibrium for [r; p] is solved on the true
plant, and the law about it reads both. The law is Σ φ_j(p)·law_j, with the `Schedule`'s polynomials φ_j.
"""

from dataclasses import dataclass
from typing import Any, Self

from .._algebra.arrays import Array, Series
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.formula import Formula
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array, checked_part
from .._solvers.solution import LQRSolution
from .schedule import Schedule
from .tracking import Tracking


@dataclass(frozen=True, eq=False, kw_only=True)
class ScheduledTracking(Tracking, kind="scheduled_tracking"):
    """`plant` is of [x; u; p]. Each part of a series has the rows of law_0, then those of law_1, and so on."""

    parameters: Schedule
    held: Array | None  # the values at which `outputs` stay, if they follow no set-point

    @property
    def schedule(self) -> Schedule:
        return self.parameters

    @property
    def nominal_outputs(self) -> Array:
        return super().nominal_outputs if self.held is None else self.held

    def plant_at(self, set_point: Array) -> Formula:
        return self.plant.with_last(self.schedule.nominal + set_point[self.ntracked :])

    def express_wanted(self, steady: Expression) -> Expression:
        return steady if self.held is None else graph.concatenate([0 * self.held, steady])

    def express_coordinates(self, set_point: Expression) -> Expression:
        return graph.concatenate(
            [set_point[: self.ntracked], self.schedule.express_normalised(set_point[self.ntracked :])]
        )

    def at(self, series: Series, set_point: Array) -> Series:
        basis = self.schedule.basis(set_point[self.ntracked :])
        frozen = {d: (basis @ part.reshape(len(basis), -1)).reshape(-1, part.shape[1]) for d, part in series.items()}
        return super().at(frozen, set_point)

    def _interpolated(self, values: Expression, set_point: Expression) -> Expression:
        basis = self.schedule.express_basis(set_point[self.ntracked :])
        return Matrix(values, basis.size, values.size // basis.size).T.times(basis)

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"schedule": self.parameters} | ({} if self.held is None else {"held": self.held})

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        schedule = checked_part(data["schedule"], "schedule", Schedule)
        fields = cls._checked_fields(data, problem, len(schedule.names), len(schedule.degrees))
        held = checked_array(data["held"], "held", fields["outputs"].size) if "held" in data else None
        return cls(**fields, parameters=schedule, held=held)
