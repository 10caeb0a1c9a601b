"""A block as functions of its own signals, as Python calls them.

Its inputs are the measurements and then any set-point, in the user's coordinates. A *point* is [inputs; states].
"""

from collections.abc import Callable

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .block import Block
from .signals import Signals

# From the states and the signals.
_Equation = Callable[[Expression, Signals], Expression]


class BlockFunctions:
    def __init__(self, block: Block) -> None:
        self.block = block
        self.nmeasured, self.nstates = block.nmeasured, block.nstates
        self.ninputs = block.nmeasured + block.nreferences
        self._law, self._has_reference = block.as_law, block.nreferences > 0

    @cached_property
    def command(self) -> Function:
        """From a point to u."""
        return self._of_point(self.block.output)

    @cached_property
    def update(self) -> Function:
        """From a point to the rate of the states, or to their next values."""
        return self._of_point(self._express_update)

    def command_at(self, point: Array) -> Array:
        """The value of `command`, by the quickest way. A set-point is solved only when it changes."""
        if self._has_reference:
            return self._command_once_solved(point, self.block.solve_reference(point[self.nmeasured : self.ninputs]))
        return self.command(point) if self._law is None else self._law(point)

    def command_jacobian(self, point: Array) -> Array:
        return self.command.jacobian(point) if self._law is None else self._law.jacobian(point)

    def update_at(self, point: Array) -> Array:
        if self._has_reference:
            return self._update_once_solved(point, self.block.solve_reference(point[self.nmeasured : self.ninputs]))
        return self.update(point)

    @cached_property
    def _command_once_solved(self) -> Function:
        return self._of_point_and_reference(self.block.output)

    @cached_property
    def _update_once_solved(self) -> Function:
        return self._of_point_and_reference(self._express_update)

    def _of_point(self, equation: _Equation) -> Function:
        def formula(point: Expression) -> Expression:
            solved = self.block.express_reference(point[self.nmeasured : self.ninputs])
            return equation(point[self.ninputs :], self._signals(point, solved))

        return Function.of(formula, self.ninputs + self.nstates)

    def _of_point_and_reference(self, equation: _Equation) -> Function:
        def formula(point: Expression, solved: Expression) -> Expression:
            return equation(point[self.ninputs :], self._signals(point, solved))

        return Function.of(formula, self.ninputs + self.nstates, self.block.solved_size)

    def _signals(self, inputs: Expression, solved: Expression) -> Signals:
        return self.block.signals(inputs[: self.nmeasured] - self.block.measured_offset, solved)

    def _express_update(self, z: Expression, signals: Signals) -> Expression:
        return self.block.update(z, signals, self.block.output(z, signals) - self.block.command_offset)
