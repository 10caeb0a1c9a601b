"""One walk of the graph for every kind of number: Taylor series, enclosures, or another library's symbols."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, Generic, TypeVar, cast

import scipy.sparse

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from .._algebra.terms import Terms
from .derivative import JacobianOf
from .elementwise import ELEMENTWISE
from .function import Function
from .polynomials import express_jacobian
from .routine import Routine
from .steps import Step

Number = TypeVar("Number")


class UnsupportedOperationError(TypeError):
    """The graph holds an operation that an arithmetic cannot carry out, such as a call of Python code."""


class Arithmetic(ABC, Generic[Number]):
    """The operations on one kind of scalar. A vector is a list of scalars, and a matrix is a list of rows.

    A subclass must supply `constant` and `apply`. Every other operation is built from those two, and may be
    overridden where the kind of number has a quicker or a tighter way.
    """

    @abstractmethod
    def constant(self, value: float) -> Number: ...

    @abstractmethod
    def apply(self, name: str, *operands: Number) -> Number:
        """One of the operations in `ELEMENTWISE`. A truth value is the number 1 or 0."""

    def truth(self, condition: Number) -> bool | None:
        """Whether a condition holds, or None if it may go either way. A branch that is ruled out is not evaluated."""
        return None

    def stop_gradient(self, number: Number) -> Number:
        """The same value, which is not to be differentiated."""
        return number

    def total(self, numbers: Sequence[Number]) -> Number:
        return reduce(partial(self.apply, "add"), numbers) if numbers else self.constant(0.0)

    def combination(self, weights: Sequence[float], numbers: Sequence[Number]) -> Number:
        """Σ weights[k]·numbers[k]."""
        return self.total([self.apply("multiply", self.constant(w), number) for w, number in zip(weights, numbers)])

    def linear(self, matrix: Any, vector: Sequence[Number]) -> list[Number]:
        """A constant matrix, dense or sparse, times a vector."""
        rows = scipy.sparse.csr_array(matrix)
        weights, columns, starts = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
        return [
            self.combination(weights[start:stop], [vector[j] for j in columns[start:stop]])
            for start, stop in pairwise(starts)
        ]

    def polynomial(self, terms: Terms, variables: Sequence[Number]) -> list[Number]:
        """The value of each row. Monomials that begin alike share that part of their product."""
        products: dict[tuple[int, ...], Number] = {(): self.constant(1.0)}
        products.update(((j,), variable) for j, variable in enumerate(variables))
        weights: list[list[float]] = [[] for _ in range(terms.nrows)]
        summands: list[list[Number]] = [[] for _ in range(terms.nrows)]
        for row, coefficient, indices in terms.to_list():
            factors = tuple(indices)
            for length in range(2, len(factors) + 1):
                if factors[:length] not in products:
                    shorter, last = products[factors[: length - 1]], variables[factors[length - 1]]
                    products[factors[:length]] = self.apply("multiply", shorter, last)
            weights[row].append(coefficient)
            summands[row].append(products[factors])
        return list(map(self.combination, weights, summands))

    def forms(self, series: Series, variables: Sequence[Number]) -> list[list[Number]]:
        """The value of each packed form, from the lowest degree up."""
        values, powers = [], list(variables)
        for degree in range(1, max(series, default=0) + 1):
            if degree > 1:  # A monomial is its last variable times a monomial of the degree below.
                blocks = monomials.blocks(len(variables), degree)
                powers = [self.apply("multiply", each, variables[j]) for j, _, size in blocks for each in powers[:size]]
            if degree in series:
                values.append(self.linear(series[degree], powers))
        return values

    def matmul(self, left: list[list[Number]], right: list[list[Number]]) -> list[list[Number]]:
        multiply, columns = partial(self.apply, "multiply"), list(zip(*right))
        return [[self.total(list(map(multiply, row, column))) for column in columns] for row in left]

    def solve(self, matrix: list[list[Number]], right: list[list[Number]]) -> list[list[Number]]:
        """matrix⁻¹·right, by Gauss–Jordan elimination."""
        order, rows = len(matrix), [[*left, *others] for left, others in zip(matrix, right)]
        for k in range(order):
            self.move_pivot_up(rows, k)
            inverse = self.apply("divide", self.constant(1.0), rows[k][k])
            rows[k][k + 1 :] = pivot_row = [self.apply("multiply", entry, inverse) for entry in rows[k][k + 1 :]]
            for row in rows[:k] + rows[k + 1 :]:
                multiples = [self.apply("multiply", row[k], entry) for entry in pivot_row]
                row[k + 1 :] = map(partial(self.apply, "subtract"), row[k + 1 :], multiples)
        return [row[order:] for row in rows]

    def move_pivot_up(self, rows: list[list[Number]], k: int) -> None:
        """Exchange rows so that row k has the largest entry of column k, among the rows from k on."""
        for other in range(k + 1, len(rows)):
            is_larger = self.apply("less", self.apply("abs", rows[k][k]), self.apply("abs", rows[other][k]))
            choose = partial(self.apply, "where", is_larger)
            upper, lower = rows[k][k:], rows[other][k:]  # The columns before k are finished.
            rows[k][k:], rows[other][k:] = map(choose, lower, upper), map(choose, upper, lower)

    def interval(self, grid: Array, point: Number) -> Number:
        """The number of the interval that holds the point, as in `graph.interval`."""
        return self.total([self.apply("less_equal", self.constant(edge), point) for edge in grid[1:-1].tolist()])

    def lookup(self, table: Array, index: Number) -> list[Number]:
        """The row that the index names, as in `graph.lookup`."""
        chosen = list(map(self.constant, table[0].tolist()))
        for number, row in enumerate(table[1:].tolist(), start=1):
            is_reached = self.apply("less_equal", self.constant(float(number)), index)
            chosen = [self.apply("where", is_reached, self.constant(new), old) for new, old in zip(row, chosen)]
        return chosen

    def call(self, callee: Any, argument: list[Number]) -> list[Number]:
        """The value of a `graph.Callee`."""
        if isinstance(callee, Terms):
            return self.polynomial(callee, argument)
        if isinstance(callee, SeparateParts):
            values = dict(zip(sorted(callee.parts), self.forms(callee.parts, argument)))
            return [entry for degree in callee.parts for entry in values[degree]]
        if type(callee) is MappedSeries:  # A subclass has further terms.
            parts = self.forms(callee.direct, argument)
            if callee.mapped:
                parts += self.forms(callee.mapped, self.linear(callee.to_z, argument))
            return [self.total([part[row] for part in parts]) for row in range(callee.nrows)]
        if isinstance(callee, JacobianOf) and type(series := callee.callee) in (MappedSeries, SeparateParts):
            return evaluate(Function.of(partial(express_jacobian, cast(Any, series)), len(argument)), self, argument)
        if not isinstance(callee, Routine):
            raise UnsupportedOperationError(f"a {type(callee).__name__} takes only floats")
        return self.loop(callee, argument) if callee.is_loop else evaluate(callee.function, self, argument)

    def loop(self, callee: Routine, argument: list[Number]) -> list[Number]:
        """The carried values after the last pass."""
        carried, fixed = argument[: callee.nrows], argument[callee.nrows :]
        for _ in range(callee.repeats):
            has_stopped = self.truth(carried[0]) if callee.stops_early else False
            if has_stopped:
                break
            following = evaluate(callee.function, self, carried + fixed)
            if has_stopped is None:
                following = list(map(partial(self.apply, "where", carried[0]), carried, following))
            carried = following
        return carried


def evaluate(function: Function, arithmetic: Arithmetic[Number], *arguments: Sequence[Number]) -> list[Number]:
    """The entries of the function's result, for a vector of the arithmetic's numbers in each argument."""
    values = dict(enumerate(map(list, arguments)))
    uses_left = Counter(operand for step in function.steps for operand in step.operands)
    # The walk starts from the result, so that it can pass over branches. It does not recurse, as graphs run deep.
    waiting = [function.result]
    done = set(values)
    while waiting:
        number = waiting[-1]
        if number in done:
            waiting.pop()
            continue
        step = function.steps[number]
        if missing := [operand for operand in _needed(step, values, arithmetic) if operand not in done]:
            waiting += reversed(missing)
            continue
        values[number] = _evaluate_step(step, [values.get(operand, []) for operand in step.operands], arithmetic)
        done.add(number)
        for operand in step.operands:  # A number may be large, so each is dropped after its last use.
            uses_left[operand] -= 1
            if not uses_left[operand]:
                values.pop(operand, None)
    return values[function.result]


def all_steps(function: Function) -> Iterator[Step]:
    """The steps of a function and of the routines that it calls. Each routine is visited once."""
    waiting, seen = [function], set()
    while waiting:
        for step in waiting.pop().steps:
            yield step
            if isinstance(step.data, Routine) and step.data not in seen:
                seen.add(step.data)
                waiting.append(step.data.function)


def _needed(step: Step, values: dict[int, list[Number]], arithmetic: Arithmetic[Number]) -> Sequence[int]:
    """The operands that a step reads, as far as is known yet."""
    if step.operation != "where":
        return step.operands
    condition, if_true, if_false = step.operands
    if condition not in values:
        return [condition]
    truths = set(map(arithmetic.truth, values[condition]))
    return [if_true] if truths == {True} else [if_false] if truths == {False} else [if_true, if_false]


def _evaluate_step(step: Step, operands: list[list[Number]], arithmetic: Arithmetic[Number]) -> list[Number]:
    if step.operation in ELEMENTWISE:
        spread = [operand * step.size if len(operand) == 1 else operand for operand in operands]
        if step.operation == "where":
            return [_choose(arithmetic, k, *spread) for k in range(step.size)]
        return list(map(partial(arithmetic.apply, step.operation), *spread))
    match step.operation:
        case "constant":
            return list(map(arithmetic.constant, step.data.tolist()))
        case "take":
            return [operands[0][index] for index in step.data.tolist()]
        case "concatenate":
            return [entry for operand in operands for entry in operand]
        case "sum":
            return [arithmetic.total(operands[0])]
        case "frozen":
            return list(map(arithmetic.stop_gradient, operands[0]))
        case "linear":
            return arithmetic.linear(step.data, operands[0])
        case "matmul":
            _, inner, width = step.data
            product = arithmetic.matmul(_rows(operands[0], inner), _rows(operands[1], width))
            return [entry for row in product for entry in row]
        case "solve":
            order, width = step.data
            solution = arithmetic.solve(_rows(operands[0], order), _rows(operands[1], width))
            return [entry for row in solution for entry in row]
        case "interval":
            return [arithmetic.interval(step.data, operands[0][0])]
        case "lookup":
            return arithmetic.lookup(step.data, operands[0][0])
        case "call":
            return arithmetic.call(step.data, operands[0])
    raise UnsupportedOperationError(f"{step.operation!r} is not an operation")


def _choose(
    arithmetic: Arithmetic[Number], k: int, conditions: list[Number], if_true: list[Number], if_false: list[Number]
) -> Number:
    """Entry k of a choice. A branch that no entry takes is an empty list."""
    truth = arithmetic.truth(conditions[k])
    if truth is None:
        return arithmetic.apply("where", conditions[k], if_true[k], if_false[k])
    return if_true[k] if truth else if_false[k]


def _rows(matrix: list[Number], width: int) -> list[list[Number]]:
    return [matrix[start : start + width] for start in range(0, len(matrix), width)]
