"""An observer's measurements: y = h(x, u)."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.angles import express_whole_turns, whole_turns
from .._problem.formula import Formula, checked_formula
from .._problem.outputs import depends_on_inputs, with_all_inputs
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .periods import reading_periods


@dataclass(frozen=True, eq=False)
class Sensors:
    """Points are [x; u] in the true plant's coordinates, with the inputs that the controller sets."""

    formula: Formula  # of x, or of x and all of the plant's inputs
    problem: ControlProblem
    periods: Array  # for each reading; 0 unless it is an angle
    feedthrough: Array  # for each reading, whether it depends on an input that the controller sets
    plant_outputs: list[str | None]  # for each reading, the label of the plant's output that it was named as
    # The values of any parameters that the formula takes after the inputs. A point that lacks them has these.
    parameters: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, problem: ControlProblem, scales: Array, plant_outputs: list[str | None]) -> Self:
        """The sensors with this formula. `scales` are typical of a point."""
        feedthrough = depends_on_inputs(formula, problem, scales, problem.controls)
        sensors = cls(formula, problem, np.zeros(formula.size), feedthrough, plant_outputs)
        if not len(problem.angles):
            return sensors
        argument = sensors.argument_at(problem.operating_point)
        periods = reading_periods(formula, argument, problem, scales[: problem.n])
        if formula.calls is not None:  # Its Jacobian is by differences, which must not straddle a wrap.
            calls = partial(_centred, formula.calls.function, formula(argument), periods)
            formula = Formula.of_calls(calls, formula.size, formula.calls.sizes, str(formula.obstacle))
        return replace(sensors, formula=formula, periods=periods)

    @property
    def size(self) -> int:
        return self.formula.size

    @property
    def reads_inputs(self) -> bool:
        """Whether a reading depends on any of the plant's inputs, which may be one that only a disturbance moves."""
        return self.formula.nvariables > self.problem.n

    def __call__(self, point: Array) -> Array:
        return self.formula(self.argument_at(point))

    def jacobian(self, point: Array) -> Array:
        """The derivative in x."""
        return self.formula.jacobian(self.argument_at(point))[:, : self.problem.n]

    def express(self, point: Expression, input_errors: Expression | None = None) -> Expression:
        """The readings. `input_errors` are added to all of the plant's inputs, and to any parameters."""
        argument = self.argument(point)
        if input_errors is not None and self.reads_inputs:
            argument = argument + graph.concatenate([np.zeros(self.problem.n), input_errors])
        return self.formula.express(argument)

    def express_jacobian(self, point: Expression, states: Array) -> Matrix:
        return self.formula.express_jacobian(self.argument(point), states)

    def express_short_way(self, difference: Expression) -> Expression:
        """A difference of readings, with each angle within half of its period of zero."""
        return difference - express_whole_turns(difference, self.periods)

    def argument(self, point: Expression) -> Expression:
        """The formula's argument, in which the inputs that the controller does not set have their operating values."""
        n, end = self.problem.n, self.problem.n + self.problem.m
        if not self.reads_inputs:
            return point[:n]
        parameters = point[end:] if self.parameters and point.size > end else list(self.parameters.values())
        return graph.concatenate([with_all_inputs(point[:end], self.problem), graph.concatenate([parameters])])

    def argument_at(self, point: Array) -> Array:
        return self.argument(graph.constant(point)).data

    def to_data(self) -> dict[str, Any]:
        """Fields of the observer's data. Those that are all zero or None are left out."""
        optional: dict[str, Any] = {
            "periods": self.periods,
            "feedthrough": self.feedthrough.astype(float),
            "plant_outputs": self.plant_outputs,
        }
        data: dict[str, Any] = {"sensors": self.formula}
        if self.parameters:
            data |= {"sensor_parameters": list(self.parameters), "sensor_values": np.array([*self.parameters.values()])}
        return data | {name: values for name, values in optional.items() if any(values)}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem) -> Self:
        reads_inputs = getattr(data["sensors"], "nvariables", problem.n) > problem.n
        names = list(map(str, data.get("sensor_parameters", [])))
        values = checked_array(data.get("sensor_values", np.zeros(0)), "sensor_values", len(names))
        nvariables = problem.n + reads_inputs * problem.model.ninputs + len(names)
        formula = checked_formula(data["sensors"], "sensors", nvariables)
        periods, feedthrough = (
            checked_array(data.get(name, np.zeros(formula.size)), name, formula.size)
            for name in ("periods", "feedthrough")
        )
        labels = data.get("plant_outputs", [None] * formula.size)
        if not isinstance(labels, list) or [isinstance(label, str | None) for label in labels] != [True] * formula.size:
            raise ValueError("plant_outputs must have a label, or null, for each sensor")
        return cls(formula, problem, periods, feedthrough != 0, labels, dict(zip(names, values.tolist())))


def _centred(calls: Any, centre: Array, periods: Array, argument: Array) -> Array:
    """The readings, each within half of its period of `centre`."""
    readings = calls(argument)
    return readings - whole_turns(readings - centre, periods)
