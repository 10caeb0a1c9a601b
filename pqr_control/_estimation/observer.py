"""An observer's models and noise covariances. `filters` turns them into equations."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.formula import Formula, checked_formula
from .._problem.problem import ControlProblem
from .._problem.savable import Savable, checked_array
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution

KALMAN, CONSTANT = "kalman", "constant"


@dataclass(frozen=True, eq=False)
class Observer(Savable, kind="observer"):
    """Points are [x; u] in the true plant's coordinates, with the inputs that the controller sets."""

    plant: Formula  # from a point to ẋ, or to the next x
    sensors: Formula  # from x to y
    QN: Array  # for the estimated states
    RN: Array
    gain: str
    problem: ControlProblem
    linear: LQRSolution
    tuned_at: Array  # the point that gave its constant matrices; it differs from `equilibrium` at a new set-point
    is_linear: bool = False  # whether it runs the linearisations of the plant and the sensors, as LQG does

    @cached_property
    def estimated(self) -> Array:
        """The states that the design sees, in rising order."""
        return np.sort(self.problem.design_states)

    @cached_property
    def equilibrium(self) -> Array:
        """The point at which its own states are zero."""
        return self.problem.operating_point

    @cached_property
    def filters(self) -> dict[float | None, Any]:
        """The filters that `filter_of` has worked out so far, by their sample time."""
        return {}

    @property
    def n(self) -> int:
        return self.plant.size

    @property
    def size(self) -> int:
        """The number of its states: the estimate, and then any covariance."""
        count = len(self.estimated)
        return count + count * (count + 1) // 2 if self.gain == KALMAN else count

    @property
    def yeq(self) -> Array:
        return self.sensors(self.equilibrium[: self.n])

    @property
    def description(self) -> str:
        return "an extended Kalman filter" if self.gain == KALMAN else "an observer of constant gain"

    def as_in_lqg(self) -> Self:
        return replace(self, gain=CONSTANT, is_linear=True, tuned_at=self.equilibrium)

    def models(self) -> tuple[Formula, Formula]:
        """The plant and the sensors as it believes them to be."""
        if not self.is_linear:
            return self.plant, self.sensors
        return _linearised(self.plant, self.equilibrium), _linearised(self.sensors, self.equilibrium[: self.n])

    def labels(self, states: list[str]) -> list[str]:
        """Names for its own states, from those of the plant's."""
        names = [_with_hat(states[state]) for state in self.estimated]
        if self.gain == KALMAN:
            rows, columns = (self.estimated[places] for places in np.triu_indices(len(self.estimated)))
            names += [f"covariance[{row},{column}]" for row, column in zip(rows, columns)]
        return names

    def to_data(self) -> dict[str, Any]:
        return {
            "plant": self.plant,
            "sensors": self.sensors,
            "QN": self.QN,
            "RN": self.RN,
            "gain": self.gain,
            "tuned_at": self.tuned_at,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        n, estimated, sensors = (
            problem.n,
            np.sort(problem.design_states),
            checked_formula(data["sensors"], "sensors", problem.n),
        )
        if data["gain"] not in (KALMAN, CONSTANT):
            raise ValueError(f"its observer has an unknown kind of gain, {data['gain']!r}")
        return cls(
            plant=checked_formula(data["plant"], "plant", n + problem.m, n),
            sensors=sensors,
            QN=checked_array(data["QN"], "QN", len(estimated), len(estimated)),
            RN=checked_array(data["RN"], "RN", sensors.size, sensors.size),
            gain=data["gain"],
            problem=problem,
            linear=linear,
            tuned_at=checked_array(data["tuned_at"], "tuned_at", n + problem.m),
        )


def _linearised(formula: Formula, point: Array) -> Formula:
    value, jacobian = formula(point), formula.jacobian(point)

    def tangent(variable: Expression) -> Expression:
        return jacobian @ (variable - point) + value

    return Formula(Function.of(tangent, len(point)))


def _with_hat(label: str) -> str:
    """x[0] becomes x_hat[0]."""
    name, bracket, index = label.partition("[")
    return f"{name}_hat{bracket}{index}"
