"""The back end for CasADi. Import it only once CasADi is known to be installed.

CasADi's own rules differ from NumPy's in two ways, and both are undone here. It drops a NaN, in `fmin`, in `fmax` and
wherever it simplifies, as in 0·x or x == x. And its gradients multiply the slope of a branch that was not taken by
zero, which gives NaN if that slope is not finite.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.terms import Terms
from .evaluation import Arithmetic, UnsupportedOperationError, all_steps, evaluate
from .function import Function
from .routine import Routine

# A loop of fixed length is written out up to this many instructions, since CasADi runs plain symbols fastest.
_MOST_UNROLLED = 50_000
_COMPARISONS = ("less", "less_equal", "equal", "is_finite")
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


def _zero_for_nan(x: Any) -> Any:
    return casadi.if_else(_is_number(x), x, 0)


def _multiply(a: Any, b: Any) -> Any:
    """a·b. Zero times what is not finite is NaN, which `graph.all_finite` relies on."""
    if a.is_zero() or b.is_zero():
        return _nan_unless(_is_finite(a + b))
    return casadi.times(a, b)


def _passing_nan(extreme: Any) -> Any:
    return lambda a, b: extreme(a, b) + _nan_unless(_is_number(a) * _is_number(b))


def _false_on_nan(comparison: Any) -> Any:
    return lambda a, b: comparison(a, b) * _is_number(a) * _is_number(b)


def _erfc(x: Any) -> Any:
    """1 − erf(x), or a continued fraction in the tail, where that has no digits left."""
    fraction = far = casadi.fmax(x, 2)
    for k in range(60, 0, -1):
        fraction = far + k / 2 / fraction
    return casadi.if_else(x > 2, casadi.exp(-far * far) / (np.sqrt(np.pi) * fraction), 1 - casadi.erf(x))


def _sinc(x: Any) -> Any:
    """sin(πx)/(πx), or its series near zero, where the derivatives of the quotient cancel."""
    angle, series = np.pi * x, 1
    for k in range(8, 0, -1):
        series = 1 - series * angle * angle / (2 * k * (2 * k + 1))
    is_small = casadi.fabs(angle) < 0.5
    return casadi.if_else(is_small, series, casadi.sin(angle) / casadi.if_else(is_small, 1, angle))


def _stop_gradient(x: Any) -> Any:
    """x with a derivative of zero, for which scalar symbols have no operation.

    It is `floor` of a multiple that is whole already, and so is exact for every |x| above 1e-270.
    """
    scale = 2.0**960
    return casadi.if_else(casadi.fabs(x) < 2.0**52, casadi.floor(x * scale) / scale, casadi.floor(x))


# The operations that CasADi does not have under the same name, or with "arc" written as "a".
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
    name: str,
    function: Function,
    argument_names: Sequence[str],
    results: str | Mapping[str, int],
    *,
    is_sparse: bool = False,
) -> Any:
    """The same function in scalar symbols, which CasADi differentiates fastest.

    `results` is the result's name, or the names and sizes of the parts into which it is split.
    With `is_sparse`, a zero in a matrix stops a NaN, and so leaves a zero in the pattern of the Jacobian.
    Raises `ValueError` if the function calls Python code.
    """
    has_branches = any(step.operation == "where" for step in all_steps(function))
    try:
        arguments, result = _CasadiArithmetic(is_sparse, has_branches).symbols(function, argument_names)
    except UnsupportedOperationError as error:
        raise ValueError(f"the formula cannot be given to CasADi, since {error}") from None
    sizes = {results: function.size} if isinstance(results, str) else results
    parts = casadi.vertsplit(result, [0, *np.cumsum(list(sizes.values())).tolist()])
    return casadi.Function(name, arguments, parts, list(argument_names), list(sizes))


class _Scalar(NamedTuple):
    """A symbol, and its `masked` form, which has zero for each NaN as it arises so that none can reach a derivative.

    Every choice is made on the true `value`. So the two are equal wherever the value is a number.
    """

    value: Any
    masked: Any

    @classmethod
    def plain(cls, value: Any) -> "_Scalar":
        return cls(value, value)

    def joined(self) -> Any:
        """The true value, with the derivatives of the masked one."""
        return self.value if self.masked is self.value else self.masked + _nan_unless(_is_number(self.value))


class _CasadiArithmetic(Arithmetic[_Scalar]):
    """CasADi's scalar symbols. Only a function that `has_branches` can drop a NaN, so no other needs masks."""

    def __init__(self, is_sparse: bool, has_branches: bool) -> None:
        self._is_sparse, self._has_branches = is_sparse, has_branches
        self._loops: dict[Routine, Any] = {}

    def symbols(self, function: Function, names: Sequence[str]) -> tuple[list[Any], Any]:
        """A column of new symbols for each argument, and the column that the function makes of them."""
        arguments = [casadi.SX.sym(name, size) for name, size in zip(names, function.sizes)]
        result = evaluate(function, self, *(list(map(_Scalar.plain, each.elements())) for each in arguments))
        return arguments, _column([entry.joined() for entry in result])

    def constant(self, value: float) -> _Scalar:
        symbol = casadi.SX(value)
        return _Scalar(symbol, casadi.SX(0) if self._has_branches and np.isnan(value) else symbol)

    def apply(self, name: str, *operands: _Scalar) -> _Scalar:
        value = _elementwise(name, [operand.value for operand in operands])
        masked = [operand.masked for operand in operands]
        if self._has_branches and name in _PARTIAL and not (name == "divide" and _is_nonzero_constant(masked[1])):
            return _Scalar(value, _only_where(_is_number(value), partial(_elementwise, name), masked))
        if name in _COMPARISONS or _are_plain(operands):
            return _Scalar.plain(value)
        if name == "where":
            masked[0] = operands[0].value
        return _Scalar(value, _elementwise(name, masked))

    def stop_gradient(self, number: _Scalar) -> _Scalar:
        value = _stop_gradient(number.value)
        return _Scalar.plain(value) if _are_plain([number]) else _Scalar(value, _zero_for_nan(value))

    # CasADi does the rest a whole vector at a time, which is far quicker than a call for each scalar.

    def linear(self, matrix: Any, vector: Sequence[_Scalar]) -> list[_Scalar]:
        product = _on_columns(partial(_times, matrix), vector)
        return self._with_nan_of(vector, product) if isinstance(matrix, np.ndarray) else product

    def polynomial(self, terms: Terms, variables: Sequence[_Scalar]) -> list[_Scalar]:
        return _on_columns(partial(_polynomial, terms), variables)

    def forms(self, series: Series, variables: Sequence[_Scalar]) -> list[list[_Scalar]]:
        stacked = iter(self._with_nan_of(variables, _on_columns(partial(_forms, series), variables)))
        return [[next(stacked) for _ in series[degree]] for degree in sorted(series)]

    def matmul(self, left: list[list[_Scalar]], right: list[list[_Scalar]]) -> list[list[_Scalar]]:
        return _on_matrices(casadi.mtimes, left, right)

    def solve(self, matrix: list[list[_Scalar]], right: list[list[_Scalar]]) -> list[list[_Scalar]]:
        # CasADi's own solve keeps the pattern of zeros. It does not pivot, and so loses more digits.
        return _on_matrices(casadi.solve, matrix, right) if self._is_sparse else super().solve(matrix, right)

    def interval(self, grid: Array, point: _Scalar) -> _Scalar:
        is_beyond = 1 - casadi.lt(point.value, casadi.SX(grid[1:-1]))  # A NaN sorts last, as in NumPy.
        return _Scalar.plain(casadi.sum1(casadi.vertcat(0, is_beyond)))

    def lookup(self, table: Array, index: _Scalar) -> list[_Scalar]:
        return _on_columns(partial(_row, table), [index])

    def loop(self, callee: Routine, argument: list[_Scalar]) -> list[_Scalar]:
        if callee not in self._loops:
            [carried_and_fixed], following = self.symbols(callee.function, ["z"])
            self._loops[callee] = _loop(callee, casadi.Function("one_pass", [carried_and_fixed], [following]))
        loop, start = self._loops[callee], _column([entry.joined() for entry in argument])
        values = differentiable = loop(start)
        if callee.stops_early:
            # Under `stop_gradient` only this second call is left. CasADi would otherwise still
            # differentiate the loop in reverse mode, and let out a NaN from any trial that failed.
            values = loop(_stop_gradient(start))
        elif not self._has_branches:
            return list(map(_Scalar.plain, values.elements()))
        return list(map(_Scalar, values.elements(), _zero_for_nan(differentiable).elements()))

    def _with_nan_of(self, vector: Sequence[_Scalar], product: list[_Scalar]) -> list[_Scalar]:
        """A dense product, which as in NumPy is NaN throughout if any entry of the vector is."""
        if self._is_sparse:
            return product
        nan = _nan_unless(casadi.logic_all(_is_number(_column([entry.value for entry in vector]))))
        values = [entry.value + nan for entry in product]
        if _are_plain(product):
            return list(map(_Scalar.plain, values))
        return [_Scalar(value, entry.masked) for value, entry in zip(values, product)]


def _loop(routine: Routine, one_pass: Any) -> Any:
    """The loop as a CasADi function. One that is long or stops early stays a single node among the symbols."""
    argument = casadi.MX.sym("z", routine.nvariables)
    fixed = argument[routine.nrows :, 0]
    step = casadi.Function("step", [argument], [casadi.vertcat(one_pass(argument), fixed)])
    if routine.stops_early:  # A switch runs only the function that it chooses.
        switch = casadi.Function.if_else("switch", casadi.Function("idle", [argument], [argument]), step)
        step = casadi.Function("step_or_idle", [argument], [switch(argument[0] != 0, argument)])
    last = step.fold(routine.repeats)(argument)[: routine.nrows]
    is_one_node = routine.stops_early or routine.repeats * one_pass.n_instructions() > _MOST_UNROLLED
    return casadi.Function("loop", [argument], [last], {"never_inline": bool(is_one_node)})


def _are_plain(numbers: Sequence[_Scalar]) -> bool:
    return all(number.masked is number.value for number in numbers)


def _column(symbols: list[Any]) -> Any:
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *symbols))


def _on_columns(operation: Callable[[Any], Any], vector: Sequence[_Scalar]) -> list[_Scalar]:
    """An operation from one CasADi column to another, on both the values and the masked values."""
    values = operation(_column([entry.value for entry in vector])).elements()
    if _are_plain(vector):
        return list(map(_Scalar.plain, values))
    return list(map(_Scalar, values, operation(_column([entry.masked for entry in vector])).elements()))


def _on_matrices(
    operation: Callable[[Any, Any], Any], left: list[list[_Scalar]], right: list[list[_Scalar]]
) -> list[list[_Scalar]]:
    """The product or the quotient of two matrices. Ours are stored by rows, and CasADi's by columns."""
    split, width = len(left) * len(left[0]), len(right[0])

    def on_entries(both: Any) -> Any:
        return operation(casadi.reshape(both[:split], -1, len(left)).T, casadi.reshape(both[split:], width, -1).T).T

    entries = _on_columns(on_entries, [entry for row in left + right for entry in row])
    return [entries[start : start + width] for start in range(0, len(entries), width)]


def _is_nonzero_constant(x: Any) -> bool:
    return bool(x.is_constant() and not x.is_zero())


def _only_where(condition: Any, operation: Callable[[list[Any]], Any], operands: list[Any]) -> Any:
    """The operation where the condition holds. Elsewhere it is zero, and so are its derivatives in either mode."""
    masked = [each if each.is_constant() else casadi.if_else(condition, each, 0) for each in operands]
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


def _row(table: Array, index: Any) -> Any:
    """The table's row at an index. Scalar symbols cannot index, so each row is multiplied by whether it is the one."""
    number = casadi.fmin(casadi.fmax(casadi.floor(index), 0), len(table) - 1)
    is_chosen = casadi.eq(casadi.SX(np.arange(len(table))), number)
    row = _times(np.where(np.isfinite(table), table, 0).T, is_chosen)
    for place, column in np.argwhere(~np.isfinite(table)).tolist():  # Zero times these would spoil the other rows.
        row[column] += casadi.if_else(is_chosen[place], table[place, column], 0)
    return row


def _polynomial(terms: Terms, x: Any) -> Any:
    rows = casadi.SX.zeros(terms.nrows)
    for group in terms.groups.values():
        products, count = casadi.SX(group.coefficients), len(group.rows)
        for factors in group.indices.T:
            products = products * x[factors.tolist(), 0]
        adding = scipy.sparse.coo_array((np.ones(count), (group.rows, np.arange(count))), (terms.nrows, count))
        rows += _times(adding, products)
    return rows


def _forms(series: Series, x: Any) -> Any:
    """The values of `Arithmetic.forms`, in one column."""
    values, powers = [], casadi.SX.ones(1)
    for degree in range(1, max(series, default=0) + 1):
        powers = casadi.vertcat(*(powers[:size] * x[j] for j, _, size in monomials.blocks(x.numel(), degree)))
        if degree in series:
            values.append(_times(series[degree], powers))
    return _column(values)


def _times(matrix: Any, vector: Any) -> Any:
    return casadi.densify(casadi.DM(scipy.sparse.csc_matrix(matrix)) @ vector)
