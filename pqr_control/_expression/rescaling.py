"""A function in units that single precision can hold, whatever the units in which it was written.

Sample arguments show how large each step gets. One that would come near the ends of a float's range is carried as a
multiple of a power of two, which goes into the constants beside it. That adds no rounding of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from .._algebra.terms import Terms
from . import graph
from .elementwise import ELEMENTWISE
from .function import Function
from .graph import Expression
from .routine import Routine
from .steps import Step, rebuild
from .stepwise import step_values

# Values between these powers of two are left alone. A product of two of them is still far from a float's 2^±126.
_LOWEST, _HIGHEST = -24, 32
# The passes of a loop that are sampled. Later ones may hold little but rounding.
_SAMPLED_PASSES = 3


class _Scaled(NamedTuple):
    """A step's value is expression·2^exponents."""

    expression: Expression
    exponents: Array
    samples: Array  # of the value itself

    @property
    def levels(self) -> Array:
        return _levels(self.samples)

    def over(self, exponents: Array | int) -> Expression:
        """The value divided by these powers of two."""
        if graph.is_constant(self.expression):
            return graph.constant(_shifted(self.samples[:, 0], -exponents))
        shifts = self.exponents - exponents
        return self.expression * _shifted(1.0, shifts) if shifts.any() else self.expression


@np.errstate(all="ignore")
def rescaled(function: Function, samples: Sequence[Array]) -> Function:
    """The same function, with the same arguments and result. `samples` has a batch for each argument."""
    return _Rescaler().function(function, samples)


class _Rescaler:
    def __init__(self) -> None:
        self._routines: dict[Routine, Routine] = {}

    def function(self, function: Function, samples: Sequence[Array]) -> Function:
        variables = [graph.variable(size) for size in function.sizes]
        scaled: list[_Scaled] = []
        exponents: Array | int
        for step, values in zip(function.steps, step_values(function, samples)):
            operands = [scaled[operand] for operand in step.operands]
            if step.operation == "variable":
                expression, exponents = variables[len(scaled)], 0
            else:
                expression, exponents = self._step(step, operands, _units(_levels(values)))
            as_it_comes = _Scaled(expression, np.broadcast_to(exponents, step.size), values)
            wanted = np.where(np.isnan(as_it_comes.levels), exponents, _units(as_it_comes.levels))
            scaled.append(_Scaled(as_it_comes.over(wanted), wanted, values))
        return Function(variables, scaled[function.result].over(0))

    def _step(self, step: Step, operands: list[_Scaled], wanted: Array) -> tuple[Expression, Array | int]:
        """The step's value divided by some powers of two, and those. `wanted` are the ones that suit it best."""
        if step.operation == "call":
            return self._call(step, operands[0], wanted)
        if not wanted.any() and not any(operand.exponents.any() for operand in operands):
            return rebuild(step, [operand.expression for operand in operands]), 0
        if step.operation in ELEMENTWISE:
            return _elementwise(step.operation, operands, wanted)
        match step.operation:
            case "constant":
                return graph.constant(step.data), 0
            case "take":
                return graph.take(operands[0].expression, step.data), operands[0].exponents[step.data]
            case "concatenate":
                joined = graph.concatenate(operand.expression for operand in operands)
                return joined, np.concatenate([operand.exponents for operand in operands])
            case "frozen":
                return operands[0].expression, operands[0].exponents
            case "sum":
                common = _units(np.fmax.reduce(operands[0].levels, keepdims=True))
                return graph.total(operands[0].over(common)), common
            case "linear" if isinstance(step.data, np.ndarray):
                return _shifted(step.data, operands[0].exponents - wanted[:, None]) @ operands[0].expression, wanted
            case "linear":
                return self._call(step._replace(data=Terms.from_matrix(step.data)), operands[0], wanted)
            case "matmul":
                return _product(operands[0], operands[1], step.data)
            case "solve":
                return _solution(operands[0], operands[1], step.data)
            case "interval":
                return graph.interval(_shifted(step.data, -operands[0].exponents), operands[0].expression), 0
            case "lookup":
                return graph.lookup(_shifted(step.data, -wanted), operands[0].over(0)), wanted
        raise ValueError(f"{step.operation!r} is not an operation")

    def _call(self, step: Step, argument: _Scaled, wanted: Array) -> tuple[Expression, Array | int]:
        callee = step.data
        if isinstance(callee, Routine):
            return graph.call(self._routine(callee, argument.samples), argument.over(0)), 0
        # High powers leave no room, so the variables of a polynomial are brought all the way to 1.
        inner = _rounded(argument.levels)
        if isinstance(callee, Terms):
            groups = []
            for group in callee.groups.values():
                shifts = inner[group.indices].sum(axis=1) - wanted[group.rows]
                groups.append(group._replace(coefficients=_shifted(group.coefficients, shifts)))
            callee = Terms(groups, callee.nrows, callee.nvariables)
        elif isinstance(callee, SeparateParts):
            ends = np.cumsum([len(part) for part in callee.parts.values()])
            parts: Series = {}
            for (degree, part), of_rows in zip(callee.parts.items(), np.split(wanted, ends)):
                parts |= _series({degree: part}, inner, of_rows)
            callee = replace(callee, parts=parts)
        elif isinstance(callee, MappedSeries):
            of_z = _rounded(_levels(callee.to_z @ argument.samples))
            direct, mapped = _series(callee.direct, inner, wanted), _series(callee.mapped, of_z, wanted)
            callee = MappedSeries(direct, mapped, _shifted(callee.to_z, inner - of_z[:, None]), callee.nrows)
        else:
            return graph.call(callee, argument.over(0)), 0
        return graph.call(callee, argument.over(inner)), wanted

    def _routine(self, routine: Routine, samples: Array) -> Routine:
        """The routine rescaled within. Its argument and result stay as they are, so that every caller can share it."""
        if routine not in self._routines:
            passes = [samples]
            for _ in range(min(routine.repeats, _SAMPLED_PASSES) - 1):
                passes.append(np.vstack([routine.function(passes[-1]), samples[routine.nrows :]]))
            self._routines[routine] = replace(routine, function=self.function(routine.function, [np.hstack(passes)]))
        return self._routines[routine]


def _elementwise(name: str, operands: list[_Scaled], wanted: Array) -> tuple[Expression, Array | int]:
    first, last = operands[0], operands[-1]
    match name:
        case "multiply":
            return first.expression * last.expression, first.exponents + last.exponents
        case "divide":
            return first.expression / last.expression, first.exponents - last.exponents
        case "negative" | "abs":
            return graph.apply(name, first.expression), first.exponents
        case "is_finite":
            return graph.apply(name, first.expression), 0
        case "add" | "subtract" | "arctan2":
            common = _units(np.fmax(first.levels, last.levels))
            return graph.apply(name, first.over(common), last.over(common)), 0 if name == "arctan2" else common
        case "less" | "less_equal" | "equal":  # A constant may be a bound that is meant to be out of reach.
            varying = [operand.levels for operand in operands if not graph.is_constant(operand.expression)]
            common = _units(np.fmax(varying[0], varying[-1]))
            return graph.apply(name, first.over(common), last.over(common)), 0
        case "minimum" | "maximum":
            return graph.apply(name, first.over(wanted), last.over(wanted)), wanted
        case "where":
            return graph.where(first.expression, operands[1].over(wanted), last.over(wanted)), wanted
        case "sqrt" | "cbrt":
            order = 2 if name == "sqrt" else 3
            return graph.apply(name, first.over(first.exponents // order * order)), first.exponents // order
        case "power" if graph.is_constant(last.expression):
            inner, power = _rounded(first.levels), last.samples[:, 0]
            return graph.apply(name, first.over(inner), power) * np.exp2(inner * power - wanted), wanted
        case "log":
            return graph.apply(name, first.expression) + first.exponents * np.log(2), 0
        case "exp":
            return graph.apply(name, first.over(0) - wanted * np.log(2)), wanted
    return graph.apply(name, *(operand.over(0) for operand in operands)), 0


def _product(left: _Scaled, right: _Scaled, shape: tuple[int, int, int]) -> tuple[Expression, Array]:
    """A rescaled product of matrices. Only scales of whole rows and columns pass through one."""
    rows, inner, columns = shape
    of_left, of_right = left.levels.reshape(rows, inner), right.levels.reshape(inner, columns)
    between = _largest(of_right, axis=1)
    of_columns, of_rows = _largest(of_right - between, axis=0), _largest(of_left + between.T, axis=1)
    product = graph.matmul(left.over((of_rows - between.T).ravel()), right.over((between + of_columns).ravel()), rows)
    return product, (of_rows + of_columns).ravel()


def _solution(matrix: _Scaled, right: _Scaled, shape: tuple[int, int]) -> tuple[Expression, Array]:
    order, columns = shape
    of_matrix = matrix.levels.reshape(order, order)
    of_rows = _largest(of_matrix, axis=1)
    of_unknowns = _largest(of_matrix - of_rows, axis=0)
    of_columns = _largest(right.levels.reshape(order, columns) - of_rows, axis=0)
    solution = graph.solve(matrix.over((of_rows + of_unknowns).ravel()), right.over((of_rows + of_columns).ravel()))
    return solution, (of_columns - of_unknowns.T).ravel()


def _series(series: Series, of_variables: Array, of_rows: Array) -> Series:
    def of_monomials(degree: int) -> Array:
        return of_variables[monomials.variables(len(of_variables), degree)].sum(axis=0)

    return {degree: _shifted(part, of_monomials(degree) - of_rows[:, None]) for degree, part in series.items()}


def _levels(samples: Array) -> Array:
    """For each entry, log₂ of its largest finite sample; NaN if that is zero, and so tells nothing."""
    largest = np.where(np.isfinite(samples), np.abs(samples), 0).max(axis=1)
    return np.log2(np.where(largest > 0, largest, np.nan))


def _largest(levels: Array, axis: int) -> Array:
    return _rounded(np.fmax.reduce(levels, axis=axis, keepdims=True))


def _rounded(levels: Array) -> Array:
    return np.nan_to_num(levels).round().astype(int)


def _units(levels: Array) -> Array:
    """The exponents in which to carry values of these levels."""
    return np.where((levels < _LOWEST) | (levels > _HIGHEST), _rounded(levels), 0)


def _shifted(values: Array | float, exponents: Array | int) -> Array:
    """values·2^exponents. What is finite stays so."""
    largest = np.finfo(float).max
    return np.where(np.isfinite(values), np.clip(np.ldexp(values, exponents), -largest, largest), values)
