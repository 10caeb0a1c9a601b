"""The back end for CasADi. Import it only once CasADi is known to be installed."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
import scipy.sparse

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from .._algebra.terms import Terms
from .elementwise import ELEMENTWISE
from .function import Function
from .steps import Step

# Those operations that CasADi does not have under the same name, or with "arc" written as "a".
_RENAMED: dict[str, Any] = {
    "add": casadi.plus,
    "subtract": casadi.minus,
    "multiply": casadi.times,
    "divide": casadi.rdivide,
    "negative": lambda x: -x,
    "abs": casadi.fabs,
    "minimum": casadi.fmin,
    "maximum": casadi.fmax,
    "less": casadi.lt,
    "less_equal": casadi.le,
    "equal": casadi.eq,
    "is_finite": lambda x: casadi.fabs(x) < casadi.inf,
    "cbrt": lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
    "where": lambda condition, if_true, if_false: casadi.if_else(condition, if_true, if_false),
}


def casadi_function(name: str, function: Function, argument_names: Sequence[str], result_name: str) -> Any:
    """The same function in scalar symbols, which CasADi differentiates fastest."""
    values = [casadi.SX.sym(label, size) for label, size in zip(argument_names, function.sizes)]
    arguments = list(values)
    for step in function.steps[len(values) :]:
        values.append(_apply(step, [values[operand] for operand in step.operands]))
    result = casadi.densify(values[function.result])
    return casadi.Function(name, arguments, [result], list(argument_names), [result_name])


def _apply(step: Step, operands: list[Any]) -> Any:
    if step.operation in ELEMENTWISE:
        operation = _RENAMED.get(step.operation) or getattr(casadi, step.operation.replace("arc", "a"))
        return operation(*(casadi.repmat(each, step.size // each.numel()) for each in operands))
    match step.operation:
        case "constant":
            return casadi.SX(step.data)
        case "take":
            return operands[0][step.data.tolist(), 0]
        case "concatenate":
            return casadi.vertcat(*operands)
        case "sum":
            return casadi.sum1(operands[0])
        case "frozen":  # CasADi does differentiate it.
            return operands[0]
        case "linear":
            return _times(step.data, operands[0])
        case "matmul":
            rows, inner, _ = step.data
            return _flat(_matrix(operands[0], rows) @ _matrix(operands[1], inner))
        case "solve":
            order, _ = step.data
            return _flat(casadi.solve(_matrix(operands[0], order), _matrix(operands[1], order)))
        case "interval":
            return casadi.sum1(casadi.vertcat(0, casadi.le(casadi.SX(step.data[1:-1]), operands[0])))
        case "lookup":  # Scalar symbols cannot index, so every row is multiplied by whether it is the one.
            row = casadi.fmin(casadi.fmax(casadi.floor(operands[0]), 0), len(step.data) - 1)
            return _times(step.data.T, casadi.eq(casadi.SX(np.arange(len(step.data))), row))
    return _call(step.data, operands[0])


def _call(block: object, x: Any) -> Any:
    if isinstance(block, Terms):
        rows = casadi.SX.zeros(block.nrows)
        for group in block.groups.values():
            products = casadi.SX(group.coefficients)
            for factors in group.indices.T:
                products = products * x[factors.tolist(), 0]
            terms = np.arange(len(group.rows))
            rows += _times(
                scipy.sparse.coo_array((np.ones(len(terms)), (group.rows, terms)), (block.nrows, len(terms))), products
            )
        return rows
    if isinstance(block, SeparateParts):
        return casadi.vertcat(*_parts(block.parts, x))
    if isinstance(block, MappedSeries):
        in_z = _parts(block.mapped, _times(block.to_z, x)) if block.mapped else []
        return sum([*_parts(block.direct, x), *in_z], casadi.SX.zeros(block.nrows))
    raise ValueError(f"{block} cannot be given to CasADi")


def _parts(series: Series, x: Any) -> list[Any]:
    """The value of each part. A monomial is its largest variable times one of the degree below."""
    values, n, listed = [], x.numel(), casadi.SX.ones(1)
    for degree in range(1, max(series, default=0) + 1):
        listed = casadi.vertcat(*(listed[:length] * x[j] for j, _, length in monomials.blocks(n, degree)))
        if degree in series:
            values.append(_times(series[degree], listed))
    return values


def _times(matrix: Array, vector: Any) -> Any:
    return casadi.densify(casadi.DM(scipy.sparse.csc_matrix(matrix)) @ vector)


def _matrix(vector: Any, rows: int) -> Any:
    """Ours are stored by rows, and CasADi's by columns."""
    return casadi.reshape(vector, -1, rows).T


def _flat(matrix: Any) -> Any:
    return casadi.vec(matrix.T)
