"""A plant's kinks, as a choice among smooth pieces.

An optimal path often runs along a kink, such as a rate limit, where Newton's method cannot converge. Each *switch* (a
minimum, a maximum, an absolute value, a comparison or a table) puts its argument into one of several cells, and the
plant is smooth within a cell. So, as in an active-set method, each point of a path is assigned its cells, the smooth
problem is solved with a penalty on leaving them, and the points that press against an edge move to the next cell.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.steps import Step, rebuild

_SWITCHES = ("minimum", "maximum", "abs", "less", "less_equal", "interval")
# The operations that have no value over a whole range of their operands.
_RESTRICTED = ("sqrt", "power", "log", "log1p", "arcsin", "arccos", "arccosh", "arctanh")
# A switch at the equilibrium, or near it, is sized by this share of how far its argument moves.
_LEAST_SIZE = 0.1


class Assignment(NamedTuple):
    """Arrays with a row for each switch, and a column for each point of a path."""

    cells: Array
    arguments: Array  # and the edges of their cells, all in units of `sizes`
    lower: Array
    upper: Array
    sizes: Array  # a single column


class Pieces:
    """The smooth pieces of `dynamics`, a function of (t, state, u). `places` gives each switch's step its rows."""

    def __init__(self, dynamics: Function, places: dict[int, slice]) -> None:
        self._dynamics, self._places = dynamics, places
        self.count = max(place.stop for place in places.values())
        # From (t, state, u, cells) to the dynamics by the formulas of those cells, and then the switches' arguments.
        self.dynamics = Function.of(self._express_piece, *dynamics.sizes, self.count)
        self._arguments = Function.of(lambda *point: self._express(list(point), None)[1], *dynamics.sizes)

    @classmethod
    def of(cls, dynamics: Function) -> "Pieces | None":
        """The pieces, or None for smooth dynamics. A switch on time alone does not hinder Newton's method."""
        places, count, moving = {}, 0, {1, 2}
        for number, step in enumerate(dynamics.steps):
            if not moving.isdisjoint(step.operands):
                moving.add(number)
                if step.operation in _SWITCHES:
                    places[number], count = slice(count, count + step.size), count + step.size
        return cls(dynamics, places) if places else None

    def assign(self, times: Array, states: Array, inputs: Array, equilibrium: Array) -> Assignment:
        """The cells that these points are in, on a path that ends at this `equilibrium`."""
        arguments = self._arguments(times[None], states, inputs)
        cells, lower, upper = np.zeros((3, *arguments.shape))
        for number, place in self._places.items():
            step = self._dynamics.steps[number]
            edges = np.concatenate([[-np.inf], step.data[1:-1] if step.operation == "interval" else [0], [np.inf]])
            found = np.searchsorted(
                edges[1:-1], arguments[place], "left" if step.operation == "less_equal" else "right"
            )
            cells[place], lower[place], upper[place] = found, edges[found], edges[found + 1]
        # An argument's size is its distance from switching at the equilibrium, unless it moves far more or less.
        at_equilibrium = self._arguments(times[None], 0 * states + equilibrium[:, None], 0 * inputs)
        travel = _largest(arguments - at_equilibrium)
        sizes = np.clip(_largest(at_equilibrium), _LEAST_SIZE * travel, travel)
        sizes = np.where(sizes > 0, sizes, np.where(_largest(at_equilibrium) > 0, _largest(at_equilibrium), 1))
        is_finite = np.isfinite(arguments)  # A switch on a branch that is not taken may have no argument.
        arguments = np.where(is_finite, arguments, 0)
        lower, upper = np.where(is_finite, lower, -np.inf), np.where(is_finite, upper, np.inf)
        return Assignment(cells, arguments / sizes, lower / sizes, upper / sizes, sizes)

    def _express_piece(self, t: Expression, state: Expression, u: Expression, cells: Expression) -> Expression:
        dynamics, arguments = self._express([t, state, u], cells)
        if any(step.operation in _RESTRICTED for step in self._dynamics.steps):
            # A cell's formula may have no value beyond its edge, as x^1.5 has none below zero.
            dynamics = where(graph.apply("is_finite", dynamics), dynamics, self._dynamics.express(t, state, u))
        return graph.concatenate([dynamics, where(graph.apply("is_finite", arguments), arguments, 0)])

    def _express(self, values: list[Expression], cells: Expression | None) -> tuple[Expression, Expression]:
        """The dynamics and the switches' arguments: in the given cells, or else in whichever the point is."""
        arguments = []
        for number, step in enumerate(self._dynamics.steps[len(values) :], start=len(values)):
            operands = [values[operand] for operand in step.operands]
            if number in self._places:
                arguments.append(operands[0] - operands[1] if len(operands) == 2 else operands[0])
            if number in self._places and cells is not None:
                values.append(_in_cell(step, operands, cells[self._places[number]]))
            else:
                values.append(rebuild(step, operands))
        return values[self._dynamics.result], graph.concatenate(arguments)


def _in_cell(step: Step, operands: list[Expression], cell: Expression) -> Expression:
    """A switch's result. Unless it is a table's, the cell is 0 for a negative argument and 1 for a positive one."""
    match step.operation:
        case "interval":
            return cell
        case "abs":
            return (2 * cell - 1) * operands[0]
        case "maximum":
            return where(cell, operands[0], operands[1])
        case "minimum":
            return where(cell, operands[1], operands[0])
    return 1 - cell


def _largest(rows: Array) -> Array:
    return np.where(np.isfinite(rows), np.abs(rows), 0).max(axis=1, keepdims=True)
