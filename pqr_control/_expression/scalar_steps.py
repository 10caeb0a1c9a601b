"""A function as a list of steps on scalars, in the operations that c/machine.c has."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.terms import Terms
from .evaluation import Arithmetic, UnsupportedOperationError
from .routine import Routine

# Beyond these, writing a function out in scalars takes longer than it saves, and BLAS does well on its large products.
_MOST_STEPS, _MOST_WEIGHTS = 20_000, 200_000


class ScalarStep(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()  # the numbers of earlier steps
    data: Any = None


class ScalarSteps(Arithmetic[int]):
    """The arithmetic whose numbers are places in `steps`. Nothing is computed twice.

    A call of a `Routine` stays a call: a step "call", and then a step "result" for each entry that it gives.
    """

    def __init__(self) -> None:
        self.steps: list[ScalarStep] = []
        self._known: dict[Hashable, int] = {}
        self._weights = 0

    def variables(self, count: int) -> list[int]:
        return [self._add(ScalarStep("variable"), len(self.steps)) for _ in range(count)]

    def constant(self, value: float) -> int:
        return self._add(ScalarStep("constant", (), value), float(value).hex())

    def apply(self, name: str, *operands: int) -> int:
        if name == "multiply" and 1 in map(self._value, operands):
            return operands[self._value(operands[0]) == 1]
        if name in ("add", "subtract") and self._value(operands[1]) == 0:
            return operands[0]
        return self._add(ScalarStep(name, operands))

    def truth(self, condition: int) -> bool | None:
        value = self._value(condition)
        return None if value is None else value != 0

    def total(self, numbers: Sequence[int]) -> int:
        steps = [self.steps[number] for number in numbers]
        if len(steps) > 1 and all(step.operation == "multiply" for step in steps):
            return self._dot([step.operands for step in steps])
        return self.combination([1.0] * len(numbers), numbers)

    def combination(self, weights: Sequence[float], numbers: Sequence[int]) -> int:
        if not len(numbers):
            return self.constant(0.0)
        if len(numbers) == 1:
            return self.apply("multiply", self.constant(weights[0]), numbers[0])
        self._count_weights(len(numbers))
        return self._add(ScalarStep("combination", tuple(numbers), tuple(weights)), tuple(weights))

    def linear(self, matrix: Any, vector: Sequence[int]) -> list[int]:
        if not isinstance(matrix, np.ndarray):
            return super().linear(matrix, vector)
        # The zeros of a dense matrix stay, since they pass a NaN on in NumPy and in C.
        return [self.combination(row, vector) for row in matrix.tolist()]

    def polynomial(self, terms: Terms, variables: Sequence[int]) -> list[int]:
        self._count_weights(10 * terms.nterms)  # Each term takes a product or more.
        return super().polynomial(terms, variables)

    def forms(self, series: Series, variables: Sequence[int]) -> list[list[int]]:
        """By Horner's rule down to half the degree, so that only the few monomials below that need registers."""
        self._count_weights(sum(part.size for part in series.values()))
        n, lowest = len(variables), max((max(series, default=0) + 1) // 2, 1)
        powers = {1: list(variables)}
        for degree in range(2, lowest + 1):
            blocks, below = monomials.blocks(n, degree), powers[degree - 1]
            powers[degree] = [
                self.apply("multiply", each, variables[j]) for j, _, size in blocks for each in below[:size]
            ]

        def form(coefficients: list[float], degree: int, leading: int) -> int:
            if degree <= lowest:
                return self.combination(coefficients, powers[degree][: len(coefficients)])
            blocks = monomials.blocks(leading, degree)
            return self._dot([(variables[j], form(coefficients[place], degree - 1, j + 1)) for j, place, _ in blocks])

        return [[form(row, degree, n) for row in series[degree].tolist()] for degree in sorted(series)]

    def matmul(self, left: list[list[int]], right: list[list[int]]) -> list[list[int]]:
        return [[self._dot(list(zip(row, column))) for column in zip(*right)] for row in left]

    def interval(self, grid: Array, point: int) -> int:
        return self._add(ScalarStep("interval", (point,), grid[1:-1]), grid.tobytes())

    def lookup(self, table: Array, index: int) -> list[int]:
        if len(table) == 1:
            return list(map(self.constant, table[0].tolist()))
        # A table may be large, so it is known by its identity. The steps hold views of it, which keep it alive.
        return [self._add(ScalarStep("lookup", (index,), column), (id(table), j)) for j, column in enumerate(table.T)]

    def call(self, callee: Any, argument: list[int]) -> list[int]:
        if not isinstance(callee, Routine):
            return super().call(callee, argument)
        call = self._add(ScalarStep("call", tuple(argument), callee), callee)
        return [self._add(ScalarStep("result", (call,), row), row) for row in range(callee.nrows)]

    def _dot(self, pairs: Sequence[tuple[int, ...]]) -> int:
        if len(pairs) == 1:
            return self.apply("multiply", *pairs[0])
        return self._add(ScalarStep("dot", tuple(number for pair in pairs for number in pair)))

    def _value(self, number: int) -> float | None:
        step = self.steps[number]
        return step.data if step.operation == "constant" else None

    def _add(self, step: ScalarStep, key_of_data: Hashable = None) -> int:
        number = self._known.setdefault((step.operation, step.operands, key_of_data), len(self.steps))
        if number == len(self.steps):
            self.steps.append(step)
            if number > _MOST_STEPS:
                raise UnsupportedOperationError("the function has too many steps")
        return number

    def _count_weights(self, count: int) -> None:
        self._weights += count
        if self._weights > _MOST_WEIGHTS:
            raise UnsupportedOperationError("the function has too many coefficients")
