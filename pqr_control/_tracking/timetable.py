"""The solution of a problem with a finite horizon: a path to follow, and the series of the feedback along it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.piecewise import Piecewise
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.problem import ControlProblem
from .._problem.savable import Savable, checked_array, checked_flag
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution


@dataclass(frozen=True, eq=False)
class Timetable(Savable, kind="timetable"):
    """The series are packed forms in z = to_z·e, where e is the error from the path and then any integrators."""

    states: Piecewise  # the path, in deviations from the operating point
    inputs: Piecewise
    law: Piecewise  # its parts by rising degree, each row by row. The last knot has the law that follows the end.
    to_z: Array
    value: Series  # the cost to go at the beginning
    hands_over: bool  # whether the law for an infinite horizon follows the end, at the operating point
    holds_end: bool  # whether the last point is then an equilibrium, and stable on the plant as it is at the end

    @property
    def begin(self) -> float:
        return float(self.law.knots[0])

    @property
    def end(self) -> float:
        return float(self.law.knots[-1])

    @property
    def degree(self) -> int:
        return max(self.value) - 1

    @property
    def has_path(self) -> bool:
        return is_path(self.states, self.inputs)

    def has_path_of(self, other: "Timetable") -> bool:
        times = np.linspace(self.begin, self.end, 50)
        pairs = (self.states(times), other.states(times)), ([self.begin, self.end], [other.begin, other.end])
        return self.hands_over == other.hands_over and all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs)

    @property
    def first_gain(self) -> Array:
        m, n = self.inputs.size, len(self.to_z)
        return -self.law.coefficients[0, 0, : m * n].reshape(m, n) @ self.to_z

    def truncate(self, degree: int) -> Self:
        length = self.inputs.size * sum(count(len(self.to_z), d) for d in range(1, degree + 1))
        law = Piecewise(self.law.knots, self.law.coefficients[..., :length])
        return replace(self, law=law, value={d: part for d, part in self.value.items() if d <= degree + 1})

    def express_path(self, t: Expression, period: float) -> Expression:
        """[x; u] at the time t. An input that is held for a `period` is that of the middle of its sample."""
        of_input = t
        if period:  # The hundredth takes up the rounding of a time that is on a sample.
            of_input = self.begin + period * (graph.apply("floor", (t - self.begin) * (1 / period) + 0.01) + 0.5)
            # The end need not be on a sample, and the last point must follow it all the same.
            is_over, last = t >= self.end - 0.01 * period, float(self.states.knots[-1])
            t, of_input = graph.where(is_over, last, t), graph.where(is_over, last, of_input)
        return graph.concatenate(
            [_express(self.states, self._tables[0], t), _express(self.inputs, self._tables[1], of_input)]
        )

    def express_parts(self, error: Expression, t: Expression) -> dict[int, Expression]:
        """The law at the time t, by degree."""
        if self.law.coefficients.shape[1] == 1:  # It is in steps, and t is on one of them but for rounding.
            t = t + 0.01 * self.law.lengths[0]
        coefficients, z, m = _express(self.law, self._tables[2], t), self.to_z @ error, self.inputs.size
        parts, powers, first = {}, z, 0
        for d in range(1, self.degree + 1):
            if d > 1:
                *lower, last = monomials.variables(z.size, d)
                powers = powers[monomials.rank(np.array(lower), z.size)] * z[last.astype(int)]
            parts[d] = Matrix(coefficients[first : first + m * powers.size], m, powers.size).times(powers)
            first += m * powers.size
        return parts

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {"map": self.to_z, "hands_over": self.hands_over, "holds_end": self.holds_end}
        for name, function in ("states", self.states), ("inputs", self.inputs), ("law", self.law):
            data |= {f"{name}_knots": function.knots, name: np.ascontiguousarray(function.coefficients)}
        return data | {f"value_{d}": part for d, part in self.value.items()}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        to_z, degree = (
            checked_array(data["map"], "map", None, problem.size),
            sum(key.startswith("value_") for key in data),
        )

        def function(name: str, size: int) -> Piecewise:
            knots = checked_array(data[f"{name}_knots"], f"{name}_knots", None)
            if len(knots) < 2 or (np.diff(knots) <= 0).any():
                raise ValueError(f"{name}_knots must rise")
            return Piecewise(knots, checked_array(data[name], name, len(knots), None, size))

        law = function("law", problem.m * sum(count(len(to_z), d) for d in range(1, degree + 1)))
        value = {d: checked_array(data[f"value_{d}"], "value", 1, count(len(to_z), d)) for d in range(2, degree + 2)}
        hands_over = checked_flag(data["hands_over"], "hands_over")
        holds_end = checked_flag(data.get("holds_end", hands_over), "holds_end")
        states, inputs = function("states", problem.n), function("inputs", problem.m)
        return cls(states, inputs, law, to_z, value, hands_over, holds_end)

    @cached_property
    def _tables(self) -> list[Array]:
        """For each function, a row for each knot: its time, the reciprocal of its length, and its coefficients."""
        return [
            np.column_stack([each.knots, 1 / each.lengths, each.coefficients.reshape(len(each.knots), -1)])
            for each in (self.states, self.inputs, self.law)
        ]


def is_path(states: Piecewise, inputs: Piecewise) -> bool:
    """Whether these deviations ever leave the operating point."""
    return bool(states.coefficients.any() or inputs.coefficients.any())


def _express(function: Piecewise, table: Array, t: Expression) -> Expression:
    if not function.coefficients.any():
        return graph.constant(np.zeros(function.size))
    row = graph.lookup(table, graph.interval(np.append(function.knots, function.knots[-1] + function.lengths[-1]), t))
    share = graph.minimum(graph.maximum((t - row[0]) * row[1], 0), 1)
    *lower, value = (row[first : first + function.size] for first in range(2, row.size, function.size))
    for coefficient in reversed(lower):
        value = value * share + coefficient
    return value
