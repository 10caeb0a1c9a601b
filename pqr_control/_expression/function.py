"""An expression with named arguments, ready to call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from . import derivative, graph
from .graph import Expression
from .on_arrays import batch_program
from .on_floats import point_program
from .steps import flatten, rebuild
from .symbolic_batch import expressed, is_symbolic


class Function:
    """`result` as a function of `variables`.

    Its arguments are float arrays, and are not checked: all points (size,), or all batches (size, k), among
    which one of shape (size, 1) serves for every column. Overflow and 0/0 give inf and NaN, with no warning.
    """

    def __init__(self, variables: Sequence[Expression], result: Expression) -> None:
        self.sizes = [variable.size for variable in variables]
        self.steps, self.result = flatten(variables, result)

    @classmethod
    def of(cls, formula: Callable[..., Expression], *sizes: int) -> "Function":
        """The function that `formula` states for arguments of these sizes."""
        variables = [graph.variable(size) for size in sizes]
        return cls(variables, formula(*variables))

    @property
    def size(self) -> int:
        """The length of the result."""
        return self.steps[self.result].size

    def __call__(self, *arguments: Array) -> Array:
        if arguments[0].ndim == 1:
            try:
                return self._at_point(*arguments)
            except (ArithmeticError, ValueError):  # Floats raise where arrays give inf or NaN.
                return self(*(argument[:, None] for argument in arguments))[:, 0]
        if is_symbolic(*arguments):
            return expressed(self.express, *arguments)
        values = self._on_batch(*arguments)
        width = 1
        for argument in arguments:
            if argument.shape[1] != 1:
                width = argument.shape[1]
        if values.shape[1] != width or self.steps[self.result].operation in ("variable", "constant", "take"):
            return np.array(np.broadcast_to(values, (self.size, width)))  # Never a view of what is not ours.
        return values

    def jacobian(self, *arguments: Array, of: int = 0) -> Array:
        """The exact derivative in one argument: a matrix at a point, and with a last axis for a batch."""
        along, directions = self._directional(of), np.eye(self.sizes[of])
        if arguments[0].ndim == 1:
            return along(*(argument[:, None] for argument in arguments), directions)
        return np.stack([along(*arguments, direction[:, None]) for direction in directions], axis=1)

    def express(self, *arguments: Expression) -> Expression:
        """The result for these arguments, to be used in a larger formula."""
        if [argument.size for argument in arguments] != self.sizes:
            raise ValueError(f"the function takes arguments of the sizes {self.sizes}")
        values = list(arguments)
        for step in self.steps[len(arguments) :]:
            values.append(rebuild(step, [values[operand] for operand in step.operands]))
        return values[self.result]

    def depends_on(self, argument: int) -> bool:
        return self.result == argument or any(argument in step.operands for step in self.steps)

    def picks_entry(self, argument: int, entry: int) -> bool:
        """Whether a step takes this entry out of an argument. One that uses the whole argument does not count."""
        return any(step.operation == "take" and argument in step.operands and entry in step.data for step in self.steps)

    def __getstate__(self) -> dict[str, Any]:
        return {"sizes": self.sizes, "steps": self.steps, "result": self.result}

    @cached_property
    def _at_point(self) -> Callable[..., Array]:
        return point_program(self.steps, self.result)

    @cached_property
    def _on_batch(self) -> Callable[..., Array]:
        return batch_program(self.steps, self.result)

    @cached_property
    def _derivatives(self) -> dict[int, "Function"]:
        return {}

    def _directional(self, of: int) -> "Function":
        """The derivative in one argument, along a direction that is a further, last argument."""
        if of not in self._derivatives:
            variables = [graph.variable(size) for size in self.sizes]
            direction = graph.variable(self.sizes[of])
            change = derivative.directional(self.express(*variables), variables[of], direction)
            self._derivatives[of] = Function([*variables, direction], change)
        return self._derivatives[of]
