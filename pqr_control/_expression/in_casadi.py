"""The back end for CasADi. Import it only once CasADi is known to be installed.

CasADi's own rules differ from NumPy's in two ways, and both are undone here. It drops a NaN, in `fmin`, in `fmax` and
wherever it simplifies, as in 0·x or x == x. And its gradients multiply the slope of a branch that was not taken by
zero, which gives NaN if that slope is not finite.
"""

from collections.abc import Callable, Sequence
from functools import partial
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

_COMPARISONS = ("less", "less_equal", "equal", "is_finite", "interval")
# Operations that can make a NaN of numbers; and those that are zero at zero, with an infinite slope or curvature.
_PARTIAL = ("divide", "sqrt", "power", "log", "log1p", "arcsin", "arccos", "arccosh", "arctanh")
_STEEP_AT_ZERO = ("sqrt", "cbrt", "power")


def _is_number(x: Any) -> Any:
    return casadi.fabs(x) <= casadi.inf


def _is_finite(x: Any) -> Any:
    return casadi.fabs(x) < casadi.inf


def _nan_unless(condition: Any) -> Any:
    """Zero where the condition holds, and NaN elsewhere."""
    return casadi.if_else(condition, 0, np.nan)


def _multiply(a: Any, b: Any) -> Any:
    """Zero times what is not finite is NaN, which `graph.all_finite` relies on."""
    if a.is_zero() or b.is_zero():
        return _nan_unless(_is_finite(a + b))
    return casadi.times(a, b)


def _passing_nan(extreme: Any) -> Any:
    return lambda a, b: extreme(a, b) + _nan_unless(_is_number(a) * _is_number(b))


def _false_on_nan(comparison: Any) -> Any:
    return lambda a, b: comparison(a, b) * _is_number(a) * _is_number(b)


def _erfc(x: Any) -> Any:
    """In the tail, where 1 − erf has no digits left, it is a continued fraction."""
    fraction = far = casadi.fmax(x, 2)
    for k in range(60, 0, -1):
        fraction = far + k / 2 / fraction
    return casadi.if_else(x > 2, casadi.exp(-far * far) / (np.sqrt(np.pi) * fraction), 1 - casadi.erf(x))


def _sinc(x: Any) -> Any:
    """Near zero it is a series, since the derivatives of the quotient cancel there."""
    angle, series = np.pi * x, 1
    for k in range(8, 0, -1):
        series = 1 - series * angle * angle / (2 * k * (2 * k + 1))
    is_small = casadi.fabs(angle) < 0.5
    return casadi.if_else(is_small, series, casadi.sin(angle) / casadi.if_else(is_small, 1, angle))


# Those operations that CasADi does not have under the same name, or with "arc" written as "a".
_RENAMED: dict[str, Any] = {
    "erfc": _erfc,
    "sinc": _sinc,
    "add": casadi.plus,
    "subtract": casadi.minus,
    "multiply": _multiply,
    "divide": casadi.rdivide,
    "negative": lambda x: -x,
    "abs": casadi.fabs,
    "minimum": _passing_nan(casadi.fmin),
    "maximum": _passing_nan(casadi.fmax),
    "less": casadi.lt,
    "less_equal": _false_on_nan(casadi.le),
    "equal": _false_on_nan(casadi.eq),
    "is_finite": _is_finite,
    "cbrt": lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
    "where": lambda condition, if_true, if_false: casadi.if_else(condition, if_true, if_false),
}


def casadi_function(
    name: str, function: Function, argument_names: Sequence[str], result_name: str, *, is_sparse: bool = False
) -> Any:
    """The same function in scalar symbols, which CasADi differentiates fastest.

    With `is_sparse`, a zero in a matrix stops a NaN, and so leaves a zero in the pattern of the Jacobian.
    """
    arguments = [casadi.SX.sym(label, size) for label, size in zip(argument_names, function.sizes)]
    values = list(arguments)
    for step in function.steps[len(arguments) :]:
        values.append(_apply(step, [values[operand] for operand in step.operands]))
        if not is_sparse and _is_dense_product(step):
            values[-1] = values[-1] + _nan_unless(casadi.logic_all(_is_number(values[step.operands[0]])))
    result = values[function.result]
    if any(step.operation == "where" for step in function.steps):
        finite = _without_nan(function, values)
        if finite is not result:
            result = finite + _nan_unless(_is_number(result))
    return casadi.Function(name, arguments, [casadi.densify(result)], list(argument_names), [result_name])


def _is_dense_product(step: Step) -> bool:
    return step.operation in ("linear", "call") and isinstance(step.data, np.ndarray | MappedSeries | SeparateParts)


def _without_nan(function: Function, values: list[Any]) -> Any:
    """The result once more, with zero for each NaN as it arises, so that none can reach a derivative.

    Every choice is still made on the true `values`. So it is the true result, wherever that is a number.
    """
    finite = values[: len(function.sizes)]
    for step, value in zip(function.steps[len(finite) :], values[len(finite) :]):
        operands = [finite[operand] for operand in step.operands]
        if step.operation in _PARTIAL and not (step.operation == "divide" and _is_nonzero_constant(operands[1])):
            finite.append(_only_where(_is_number(value), partial(_apply, step), operands))
        elif step.operation == "constant" and np.isnan(step.data).any():
            finite.append(casadi.SX(np.where(np.isnan(step.data), 0, step.data)))
        elif step.operation in _COMPARISONS or all(finite[each] is values[each] for each in step.operands):
            finite.append(value)
        else:
            finite.append(_apply(step, operands))
    return finite[function.result]


def _is_nonzero_constant(x: Any) -> bool:
    return bool(x.is_constant() and casadi.DM(x).full().all())


def _only_where(condition: Any, operation: Callable[[list[Any]], Any], operands: list[Any]) -> Any:
    """The operation where the condition holds. Elsewhere it is zero, and so are its derivatives in either mode."""
    spread = [casadi.repmat(each, condition.numel() // each.numel()) for each in operands]
    masked = [each if each.is_constant() else casadi.if_else(condition, each, 0) for each in spread]
    return casadi.if_else(condition, operation(masked), 0)


def _elementwise(name: str, operands: list[Any]) -> Any:
    operation = _RENAMED.get(name) or getattr(casadi, name.replace("arc", "a"))
    if name not in _STEEP_AT_ZERO:
        return operation(*operands)
    # With a slope of zero at that one point, drag, ‖v‖·v, and contact, max(x, 0)^1.5, get their true derivatives.
    is_steep = casadi.eq(operands[0], 0)
    if name == "power":
        is_steep = is_steep * (operands[1] > 0) * casadi.ne(operands[1], casadi.floor(operands[1]))
    return _only_where(1 - is_steep, lambda masked: operation(*masked), operands)


def _apply(step: Step, operands: list[Any]) -> Any:
    if step.operation in ELEMENTWISE:
        return _elementwise(step.operation, [casadi.repmat(each, step.size // each.numel()) for each in operands])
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
        case "interval":  # A NaN sorts last, as in NumPy.
            return casadi.sum1(casadi.vertcat(0, 1 - casadi.lt(operands[0], casadi.SX(step.data[1:-1]))))
        case "lookup":
            return _row(step.data, casadi.floor(operands[0]))
    return _call(step.data, operands[0])


def _row(table: Array, index: Any) -> Any:
    """Scalar symbols cannot index, so every row is multiplied by whether it is the one."""
    is_chosen = casadi.eq(casadi.SX(np.arange(len(table))), casadi.fmin(casadi.fmax(index, 0), len(table) - 1))
    row = _times(np.where(np.isfinite(table), table, 0).T, is_chosen)
    for place, column in np.argwhere(~np.isfinite(table)).tolist():  # Zero times these would spoil the other rows.
        row[column] += casadi.if_else(is_chosen[place], table[place, column], 0)
    return row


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
