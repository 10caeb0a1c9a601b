"""CasADi's scalar operations in those of our graph. Importing this file needs CasADi."""

from collections.abc import Callable

import casadi

from .._expression import graph
from .._expression.graph import Expression, where
from .formulas import FORMULAS
from .recording import Recording


def _negation(condition: Expression) -> Expression:
    return where(condition, 0, 1)


def _is_negation(expression: Expression, of: Expression) -> bool:
    if expression.operation != "where" or expression.operands[0] is not of:
        return False
    return graph.is_constant(expression.operands[1], 0) and graph.is_constant(expression.operands[2], 1)


def _add(first: Expression, second: Expression) -> Expression:
    """The sum. CasADi writes `if_else` as a sum of two masked terms, and one choice is easier to bound and expand."""
    if all(term.operation == "where" and graph.is_constant(term.operands[2], 0) for term in (first, second)):
        for chosen, other in (first, second), (second, first):
            if _is_negation(other.operands[0], of=chosen.operands[0]):
                return where(chosen.operands[0], chosen.operands[1], other.operands[1])
    return first + second


# Our name for each of CasADi's scalar operations.
_NAMES = {
    **{name.upper(): name for name in "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh erf".split()},
    **{name.upper(): name for name in "floor ceil fmod fabs sign copysign hypot fmin fmax".split()},
    **{f"A{name.upper()}": f"arc{name}" for name in "sin cos tan tan2 sinh cosh tanh".split()},
    **{"SUB": "subtract", "MUL": "multiply", "DIV": "divide", "NEG": "negative", "ASSIGN": "positive"},
    **{"POW": "power", "CONSTPOW": "power", "SQ": "square", "INV": "reciprocal"},
    **{"LT": "less", "LE": "less_equal", "EQ": "equal", "NE": "not_equal", "AND": "logical_and", "OR": "logical_or"},
}
SCALAR_OPERATIONS: dict[int, Callable[..., Expression]] = {
    **{getattr(casadi, f"OP_{theirs}"): FORMULAS[ours] for theirs, ours in _NAMES.items()},
    casadi.OP_ADD: _add,
    casadi.OP_NOT: _negation,
    casadi.OP_TWICE: lambda x: 2 * x,
    casadi.OP_IF_ELSE_ZERO: lambda condition, x: where(condition, x, 0),
    casadi.OP_REMAINDER: lambda a, b: a - b * FORMULAS["rint"](a / b),
}
# CasADi's extremes drop a NaN. Where none can arise they are the plain ones, which proofs bound more tightly.
_WITHOUT_NAN = {casadi.OP_FMIN: graph.minimum, casadi.OP_FMAX: graph.maximum}


def express_scalar(recording: Recording, code: int, operands: list[Expression]) -> Expression:
    """The result of the operation with this code."""
    has_no_nan = code in _WITHOUT_NAN and not any(map(recording.may_fail, operands))
    return recording.unique((_WITHOUT_NAN if has_no_nan else SCALAR_OPERATIONS)[code](*operands))
