"""The back end for a single point: Python source, in which short vectors are plain floats.

A call of NumPy costs as much as some twenty operations on floats, so a small formula runs several times
faster this way. Only step numbers and floats enter the source, and never a user's text.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .elementwise import ELEMENTWISE, PYTHON_NAMES
from .on_arrays import kernel
from .steps import Step

# The most entries of a vector, and the most products in a sum, that are written out one by one.
_SHORT_VECTOR, _FEW_PRODUCTS = 8, 40


def point_program(steps: Sequence[Step], result: int) -> Callable[..., Array]:
    """A function of arrays (size,). As floats do, it may raise ArithmeticError or ValueError where NumPy gives NaN."""
    writer = _PointWriter(steps)
    for number, step in enumerate(steps):
        writer.add(number, step)
    arguments = ", ".join(f"a{number}" for number, step in enumerate(steps) if step.operation == "variable")
    answer = writer.array(result)
    if steps[result].operation in ("variable", "constant", "take"):  # The caller may write to what it gets.
        answer += ".copy()"
    source = "\n    ".join([f"def evaluate({arguments}):", *writer.lines, f"return {answer}"])
    exec(source, writer.namespace)
    return np.errstate(all="ignore")(writer.namespace["evaluate"])


class _PointWriter:
    """Step i is the array `ai`, or the floats `fi_0`, `fi_1`, …; it is converted when the other form is needed."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.lines: list[str] = []
        self.namespace: dict[str, Any] = {"array": np.array, **PYTHON_NAMES}
        self._steps = steps
        self._arrays: set[int] = set()
        self._floats: dict[int, list[str]] = {}

    def add(self, number: int, step: Step) -> None:
        if step.operation == "constant":
            self.namespace[f"a{number}"] = step.data
        elif step.operation != "variable":
            entries = self._written_out(step)
            if entries is not None:
                self._floats[number] = [self._named(f"f{number}_{i}", entry) for i, entry in enumerate(entries)]
                return
            self.namespace[f"kernel{number}"] = kernel(step)
            operands = ", ".join(map(self.array, step.operands))
            self.lines.append(f"a{number} = kernel{number}({operands})")
        self._arrays.add(number)

    def array(self, number: int) -> str:
        if number not in self._arrays:
            self.lines.append(f"a{number} = array(({', '.join(self._floats[number])},))")
            self._arrays.add(number)
        return f"a{number}"

    def floats(self, number: int) -> list[str]:
        step = self._steps[number]
        if step.operation == "constant":
            return [f"({value!r})" for value in step.data.tolist()]
        if number not in self._floats:
            self._floats[number] = [f"f{number}_{i}" for i in range(step.size)]
            self.lines.append(f"{', '.join(self._floats[number])}, = a{number}.tolist()")
        return self._floats[number]

    def _named(self, name: str, source: str) -> str:
        if source.isidentifier():
            return source
        self.lines.append(f"{name} = {source}")
        return name

    def _written_out(self, step: Step) -> list[str] | None:
        """The source of each entry, or None if NumPy would be quicker."""
        sizes = [step.size, *(self._steps[operand].size for operand in step.operands)]
        if max(sizes) > _FEW_PRODUCTS or min(sizes) == 0:
            return None
        if step.operation == "frozen":
            return self.floats(step.operands[0])
        if step.operation == "matmul" and step.size * step.data[1] <= _FEW_PRODUCTS:
            left, right = map(self.floats, step.operands)
            return self._matmul(left, right, *step.data)
        if step.operation == "take" and step.size <= _SHORT_VECTOR:
            entries = self.floats(step.operands[0])
            return [entries[index] for index in step.data]
        if step.operation == "concatenate":
            return [entry for operand in step.operands for entry in self.floats(operand)]
        if step.operation == "sum":
            return [" + ".join(self.floats(step.operands[0]))]
        if step.operation in ELEMENTWISE and step.size <= _SHORT_VECTOR:
            return self._elementwise(step)
        if step.operation == "linear" and isinstance(step.data, np.ndarray) and step.data.size <= _FEW_PRODUCTS:
            entries = self.floats(step.operands[0])
            return [" + ".join(f"{c!r} * {x}" for c, x in zip(row, entries)) for row in step.data.tolist()]
        if step.operation == "call" and isinstance(step.data, Terms) and step.data.nterms <= _FEW_PRODUCTS:
            return self._terms(step.data, self.floats(step.operands[0]))
        return None

    def _elementwise(self, step: Step) -> list[str]:
        operands = []
        for operand in step.operands:
            entries = self.floats(operand)
            operands.append(entries if len(entries) == step.size else entries * step.size)
        return [ELEMENTWISE[step.operation].python.format(*entries) for entries in zip(*operands)]

    @staticmethod
    def _matmul(left: list[str], right: list[str], rows: int, inner: int, columns: int) -> list[str]:
        def entry(i: int, j: int) -> str:
            return " + ".join(f"{left[i * inner + k]} * {right[k * columns + j]}" for k in range(inner))

        return [entry(i, j) for i in range(rows) for j in range(columns)]

    @staticmethod
    def _terms(terms: Terms, variables: list[str]) -> list[str]:
        rows: list[list[str]] = [[] for _ in range(terms.nrows)]
        for row, coefficient, indices in terms.to_list():
            rows[row].append(" * ".join([repr(coefficient), *(variables[index] for index in indices)]))
        return [" + ".join(products) or "0.0" for products in rows]
