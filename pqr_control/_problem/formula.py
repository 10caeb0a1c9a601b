"""The true plant, or what is measured of it, as a formula that a controller carries within itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array, column
from .._algebra.differences import finite_difference
from .._algebra.terms import Terms
from .._expansion import taylor
from .._expression import derivative, graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.stored import function_from_data, function_to_data
from .savable import Savable

# The relative steps of central differences: of a function, and of such a difference in turn.
_STEP, _SECOND_STEP = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Differenced:
    """A block that calls Python code on each point, and whose Jacobian is central differences."""

    function: Callable[[Array], Array]
    nrows: int
    sizes: Array  # typical of its variables
    step: float = _STEP
    takes_batches: bool = False  # whether `function` does, so that it need not be called on each point

    @property
    def nvariables(self) -> int:
        return len(self.sizes)

    def __call__(self, point: Array) -> Array:
        if point.ndim == 1 or self.takes_batches:
            return self.function(point)
        return np.column_stack([self.function(each) for each in point.T])

    def jacobian(self, point: Array) -> Array:
        return finite_difference(self, point, self.step * (column(self.sizes, point) + np.abs(point)))

    def flat_jacobian(self, point: Array) -> Array:
        return self.jacobian(point).ravel()


@dataclass(frozen=True, eq=False)
class Formula(Savable, kind="formula"):
    """A function of one vector, in the true plant's own coordinates.

    If the user's code could not be traced, the function calls it, and `obstacle` says what stood in the way.
    """

    function: Function
    obstacle: str | None = None

    @classmethod
    def of_calls(cls, calls: Callable[[Array], Array], nrows: int, sizes: Array, obstacle: str) -> Self:
        block = Differenced(calls, nrows, sizes)
        return cls(Function.of(partial(graph.call, block), len(sizes)), obstacle)

    @classmethod
    def built_on(cls, parts: Sequence["Formula"], formula: Callable[[Expression], Expression], sizes: Array) -> Self:
        """A formula that uses these others, and has no trace if one of them has none. `sizes` are its argument's."""
        function = Function.of(formula, len(sizes))
        obstacle = next((part.obstacle for part in parts if part.obstacle is not None), None)
        return cls(function) if obstacle is None else cls.of_calls(function, function.size, sizes, obstacle)

    @property
    def size(self) -> int:
        """The length of the result."""
        return self.function.size

    @property
    def nvariables(self) -> int:
        return self.function.sizes[0]

    @property
    def calls(self) -> Differenced | None:
        """The plain calls that stand in for a trace, if it has none."""
        return None if self.obstacle is None else self.function.steps[self.function.result].data

    def __call__(self, point: Array) -> Array:
        return self.function(point)

    def jacobian(self, point: Array) -> Array:
        return self.function.jacobian(point)

    def express(self, point: Expression) -> Expression:
        return self.function.express(point)

    def with_last(self, values: Array) -> "Formula":
        """The formula of the other variables, with these values for the last."""
        count = self.nvariables - len(values)
        if not len(values):
            return self
        sizes = np.ones(count) if self.calls is None else self.calls.sizes[:count]
        return Formula.built_on([self], lambda point: self.express(graph.concatenate([point, values])), sizes)

    def express_jacobian(self, point: Expression, columns: Array) -> Matrix:
        """The derivative in these entries of the point."""
        if (block := self.calls) is not None:
            jacobian = Differenced(block.flat_jacobian, self.size * point.size, block.sizes, _SECOND_STEP)
            return Matrix(graph.call(jacobian, point), self.size, point.size)[:, columns]

        def formula(variable: Expression) -> Expression:
            result, units = self.express(variable), np.eye(point.size)[columns]
            return graph.concatenate(derivative.directional(result, variable, graph.constant(unit)) for unit in units)

        return Matrix(Function.of(formula, point.size).express(point), len(columns), self.size).T

    def expand(self, point: Array, degree: int, rows: Sequence[str], names: Sequence[str]) -> tuple[Array, Terms]:
        """The value at the point, and the terms in deviations from it. A kink there is averaged, with a warning."""
        return taylor.expand_graph(self.function, point, degree, rows, names)

    def parts(self) -> Iterator[Savable]:
        return iter(())  # One that calls Python code has no data to look through.

    def to_data(self) -> dict[str, Any]:
        return function_to_data(self.function)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        return cls(function_from_data(data))


def checked_formula(value: Any, name: str, nvariables: int, size: int | None = None) -> Formula:
    """Saved data that must be a formula of this shape."""
    if not isinstance(value, Formula) or value.function.sizes != [nvariables] or size not in (None, value.size):
        raise ValueError(f"the formula of its {name} does not fit its design")
    return value
