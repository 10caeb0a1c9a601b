"""An observer's models and noise covariances. `filters` turns them into equations."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.angles import express_whole_turns
from .._problem.formula import Formula, checked_formula
from .._problem.problem import ControlProblem
from .._problem.savable import Savable, checked_array
from .._problem.surface import Surface
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .sensors import Sensors

# The extended Kalman filter, the steady gain of that at the operating point, and a gain that the user chose.
KALMAN, CONSTANT, GIVEN = "kalman", "constant", "given"


@dataclass(frozen=True, eq=False)
class Observer(Savable, kind="observer"):
    """Points are [x; u] in the true plant's coordinates, with the inputs that the controller sets.

    In a scheduled controller the parameters follow u, in a point and wherever a filter takes an input.
    """

    plant: Formula  # from a point to ẋ, or to the next x
    sensors: Sensors
    QN: Array | None  # for the estimated states. A given gain has neither this nor RN.
    RN: Array | None
    gain: str
    problem: ControlProblem
    linear: LQRSolution
    tuned_at: Array  # the point that gave its constant matrices; it differs from `equilibrium` at a new set-point
    is_linear: bool = False  # whether it runs the linearisations of the plant and the sensors, as LQG does
    L: Array | None = None  # a given gain, in the plant's timebase. On a discrete plant it is the predictor's.
    surface: Surface | None = None  # that of the plant's invariants
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # their values at its equilibrium
    parameter_range: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @cached_property
    def estimated(self) -> Array:
        """The states that the design sees, in rising order."""
        return np.sort(self.problem.design_states)

    @cached_property
    def equilibrium(self) -> Array:
        """The point at which its own states are zero."""
        return np.append(self.problem.operating_point, self.parameters)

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
        return self.sensors(self.equilibrium)

    @property
    def description(self) -> str:
        return "an extended Kalman filter" if self.gain == KALMAN else "an observer of constant gain"

    def as_in_lqg(self) -> Self:
        if len(self.parameters):  # One linearisation cannot serve a whole range.
            return self
        gain = CONSTANT if self.gain == KALMAN else self.gain
        return replace(self, gain=gain, is_linear=True, tuned_at=self.equilibrium)

    def models(self) -> tuple[Formula, Sensors, Surface | None]:
        """The plant, the sensors and the invariants as it believes them to be."""
        sensors, surface, point, periods = self.sensors, self.surface, self.equilibrium, self.problem.periods
        if not self.is_linear:
            return self.plant, sensors, surface
        return (
            _linearised(self.plant, point, periods),
            replace(sensors, formula=_linearised(sensors.formula, sensors.argument_at(point), periods)),
            surface and surface._replace(formula=_linearised(surface.formula, point[: self.n], periods)),
        )

    def labels(self, states: list[str]) -> list[str]:
        """Names for its own states, from those of the plant's."""
        names = [_with_hat(states[state]) for state in self.estimated]
        if self.gain == KALMAN:
            rows, columns = (self.estimated[places] for places in np.triu_indices(len(self.estimated)))
            names += [f"covariance[{row},{column}]" for row, column in zip(rows, columns)]
        return names

    def to_data(self) -> dict[str, Any]:
        data = {"plant": self.plant, **self.sensors.to_data(), "gain": self.gain, "tuned_at": self.tuned_at}
        data |= {"QN": self.QN, "RN": self.RN} if self.L is None else {"L": self.L}
        if len(self.parameters):
            data |= {"parameters": self.parameters, "parameter_range": self.parameter_range}
        if self.surface is not None:
            data |= {"invariants": self.surface.formula, "invariant_sizes": self.surface.sizes}
        return data

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        n, count, sensors = problem.n, len(problem.design_states), Sensors.from_data(data, problem)
        if data["gain"] not in (KALMAN, CONSTANT, GIVEN):
            raise ValueError(f"its observer has an unknown kind of gain, {data['gain']!r}")
        is_given, surface = data["gain"] == GIVEN, None
        if "invariants" in data:
            sizes = checked_array(data["invariant_sizes"], "invariant_sizes", n)
            surface = Surface(checked_formula(data["invariants"], "invariants", n), sizes)
        parameters = checked_array(data.get("parameters", np.zeros(0)), "parameters", None)
        ends = checked_array(data.get("parameter_range", np.zeros((2, 0))), "parameter_range", 2, len(parameters))
        return cls(
            plant=checked_formula(data["plant"], "plant", n + problem.m + len(parameters), n),
            sensors=sensors,
            QN=None if is_given else checked_array(data["QN"], "QN", count, count),
            RN=None if is_given else checked_array(data["RN"], "RN", sensors.size, sensors.size),
            gain=data["gain"],
            problem=problem,
            linear=linear,
            tuned_at=checked_array(data["tuned_at"], "tuned_at", n + problem.m + len(parameters)),
            L=checked_array(data["L"], "L", count, sensors.size) if is_given else None,
            surface=surface,
            parameters=parameters,
            parameter_range=ends,
        )


def _linearised(formula: Formula, point: Array, periods: Array) -> Formula:
    """The tangent at a point. Like the formula, it is the same in every turn of the states that have `periods`."""
    value, jacobian = formula(point), formula.jacobian(point)

    def tangent(variable: Expression) -> Expression:
        deviation = variable - point
        turns = express_whole_turns(deviation, np.pad(periods, (0, len(point) - len(periods))))
        return jacobian @ (deviation - turns) + value

    return Formula(Function.of(tangent, len(point)))


def _with_hat(label: str) -> str:
    """x[0] becomes x_hat[0]."""
    name, bracket, index = label.partition("[")
    return f"{name}_hat{bracket}{index}"
