"""The record that the calls of one trace share: the expressions so far, and the branches of the present call."""

import itertools
import sys
import time
import weakref
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._expression.on_arrays import kernel
from .._expression.steps import Step
from .._runtime.deadline import check_deadline
from . import domain

_MOST_SECONDS = 5.0
_MOST_DECISIONS = 200
# The signs of (left − right) for which each comparison holds.
_SIGNS = {"less": {-1}, "less_equal": {-1, 0}, "equal": {0}}
# Operations that are not finite for some finite operands, other than by overflow.
_PARTIAL = {"sqrt", "log", "log1p", "divide", "power", "arcsin", "arccos", "arccosh", "arctanh", "solve"}


class UntraceableError(ValueError):
    """A function cannot be stated as an expression. The text says why."""


class OutOfBudget(BaseException):
    """The trace is too large. It is no `Exception`, so that the user's own handlers let it pass."""


class Decision(NamedTuple):
    """A branch that could have gone either way."""

    condition: Expression
    outcome: bool
    place: Hashable  # in the user's code
    visit: int  # how often this call has decided at that place, this time included


class _Fact(NamedTuple):
    """The claim that some quantity, less `threshold`, has one of these signs."""

    threshold: float
    signs: set[int]

    def allows(self, value: float) -> bool:
        return int(value > self.threshold) - int(value < self.threshold) in self.signs


class Recording:
    """The expressions of one trace. Equal ones are one object, so that what two calls share is known to be the same."""

    def __init__(self, point: Sequence[Array], has_time: bool) -> None:
        """There is a variable for each vector of the `point` that is traced. With `has_time`, the first is the time."""
        self.decisions: list[Decision] = []
        self.point, self.has_time = point, has_time
        self.watcher: Any = None  # while the user's code runs
        self.flags_made, self.latest_mismatch = 0, ""
        self.replaced_iterators: set[int] = set()
        self._by_content: dict[Hashable, Expression] = {}
        self._values: dict[int, Array] = {}  # at the point that is traced
        self._unknowns: dict[int, str] = {}  # for each expression that depends on an unknown, where that came from
        self._may_fail: set[int] = set()
        self.variables = [self._variable(np.array(values, float)) for values in point]
        self._moves = set(map(id, self.variables[has_time:]))  # all that depends on more than the time
        self.restart_clock()
        self.start_call([])

    @property
    def place(self) -> str:
        """The line of the user's code that is running."""
        return "it" if self.watcher is None else self.watcher.place

    @property
    def has_live_flags(self) -> bool:
        """Whether the user's code still holds the result of a comparison."""
        return bool(self._flags)

    def unknown(self, reason: str) -> Expression:
        """A number that a trace must not depend on. `reason` says what the running line did to get it."""
        variable = self._variable(np.ones(1))
        self._unknowns[id(variable)] = f"{self.place} {reason}"
        return variable

    def note_mismatch(self, reason: str) -> None:
        """Note that the present call may have gone otherwise on floats."""
        self.mismatches.append(reason)
        self.latest_mismatch = reason

    def check_is_known(self, expression: Expression) -> None:
        if id(expression) in self._unknowns:
            self.note_mismatch(self._unknowns[id(expression)])

    def note_flag(self, flag: Any) -> None:
        self.flags_made += 1
        self._flags[self.flags_made] = flag

    def may_fail(self, expression: Expression) -> bool:
        """Whether it holds an operation with a limited domain, so that zero times it need not be zero."""
        return id(self.unique(expression)) in self._may_fail

    def require(self, value: Expression, condition: Expression | None = None, overflows: bool = False) -> None:
        """Note that floats raise here unless the `condition` holds, which by default is that `value` is finite."""
        visibility = domain.AS_INFINITY if overflows else domain.AS_NAN
        if self.watcher is not None and self.watcher.may_catch():
            visibility = domain.NEVER
        elif overflows and id(value) not in self._moves:
            return  # Otherwise a plant would depend on time through 0·exp(−t).
        condition = self.unique(graph.apply("is_finite", value) if condition is None else condition)
        self.requirements.append(domain.Requirement(value, condition, visibility))

    def _variable(self, values: Array) -> Expression:
        variable = graph.variable(len(values))
        self._by_content[id(variable)] = variable
        self._values[id(variable)] = values
        return variable

    def unique(self, expression: Expression) -> Expression:
        """The one object that stands for this expression."""
        if id(expression) in self._values:
            return expression
        operands = [self.unique(operand) for operand in expression.operands]
        name, size, data = expression.operation, expression.size, expression.data
        key = (name, tuple(map(id, operands)), _content(data))
        if key not in self._by_content:
            self.check_time()
            made = self._by_content[key] = Expression(name, operands, size, data)
            if name == "constant":
                self._values[id(made)] = data
            else:
                self._values[id(made)] = kernel(Step(name, (), size, data))(*map(self.value, operands))
            self._inherit(made)
        return self._by_content[key]

    def _inherit(self, made: Expression) -> None:
        """Note what a new expression depends on."""
        operands = list(map(id, made.operands))
        if not self._moves.isdisjoint(operands):
            self._moves.add(id(made))
        for operand in self._unknowns.keys() & operands:
            self._unknowns[id(made)] = self._unknowns[operand]
        if made.operation == "constant":
            is_partial = bool(np.isnan(made.data).any())
        else:
            is_scaling = made.operation == "divide" and graph.is_constant(made.operands[1])
            is_partial = made.operation in _PARTIAL and not is_scaling
        if is_partial or not self._may_fail.isdisjoint(operands):
            self._may_fail.add(id(made))

    def value(self, expression: Expression) -> Array:
        return self._values[id(expression)]

    def restart_clock(self) -> None:
        self._deadline = time.thread_time() + _MOST_SECONDS

    def check_time(self) -> None:
        check_deadline()
        if time.thread_time() > self._deadline:
            raise OutOfBudget(f"tracing it takes more than {_MOST_SECONDS:g} s")

    def start_call(self, forced: Sequence[bool]) -> None:
        """The first decisions will fall as `forced`, and the rest as they do at the point that is traced."""
        self.decisions = []
        self.mismatches: list[str] = []
        self.requirements: list[domain.Requirement] = []
        self._flags: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._forced = forced
        self._visits: Counter[Hashable] = Counter()
        self._facts: dict[Hashable, list[_Fact]] = {}

    def decide(self, condition: Expression) -> bool:
        """Whether the present call takes `condition` to be other than zero."""
        self.check_time()
        if id(condition) in self._unknowns:
            self.check_is_known(condition)
            raise TypeError(self.mismatches[-1])
        subject, claim = _as_claim(condition)
        facts = self._facts.setdefault(subject, [])
        possible = _possible_outcomes(claim, facts)
        if len(possible) == 1:
            return possible.pop()
        count = len(self.decisions)
        if count >= _MOST_DECISIONS:
            raise OutOfBudget(f"one call of it branches more than {_MOST_DECISIONS} times")
        outcome = self._forced[count] if count < len(self._forced) else bool(self.value(condition)[0])
        facts.append(claim if outcome else _Fact(claim.threshold, {-1, 0, 1} - claim.signs))
        place = _call_stack()
        self._visits[place] += 1
        self.decisions.append(Decision(condition, outcome, place, self._visits[place]))
        return outcome

    def exclude_each_other(self, first: Expression, second: Expression) -> bool:
        """Whether two conditions plainly never hold together, as with ``x > 1`` and ``x < -1``. It is no branch."""
        subject, claim = _as_claim(self.unique(_on_its_own(first)))
        other_subject, other_claim = _as_claim(self.unique(_on_its_own(second)))
        return subject == other_subject and True not in _possible_outcomes(claim, [other_claim])


def _on_its_own(condition: Expression) -> Expression:
    """One entry of a comparison of vectors, as a comparison of their entries. Anything else is passed through."""
    if condition.operation != "take" or condition.operands[0].operation not in _SIGNS:
        return condition
    comparison = condition.operands[0]
    sides = [side if side.size == 1 else graph.take(side, condition.data) for side in comparison.operands]
    return graph.apply(comparison.operation, *sides)


def _as_claim(condition: Expression) -> tuple[Hashable, _Fact]:
    """The quantity that a condition is about, and what it says of that."""
    if condition.operation not in _SIGNS:
        return id(condition), _Fact(0.0, {-1, 1})
    left, right = condition.operands
    signs = _SIGNS[condition.operation]
    if graph.is_constant(left) or (not graph.is_constant(right) and id(left) > id(right)):
        left, right, signs = right, left, {-sign for sign in signs}
    if graph.is_constant(right):
        return id(left), _Fact(float(right.data[0]), signs)
    return (id(left), id(right)), _Fact(0.0, signs)


def _possible_outcomes(claim: _Fact, facts: list[_Fact]) -> set[bool]:
    """The outcomes that the facts leave open, from values at and between their thresholds. x < 1 decides x < 2."""
    thresholds = sorted({-np.inf, np.inf, claim.threshold, *(fact.threshold for fact in facts)})
    between = [low / 2 + high / 2 for low, high in itertools.pairwise(thresholds)]
    values = [value for value in thresholds + between if all(fact.allows(value) for fact in facts)]
    return {claim.allows(value) for value in values}


def _call_stack() -> Hashable:
    frame: Any = sys._getframe()
    places = []
    while frame is not None:
        places.append((id(frame.f_code), frame.f_lineno))
        frame = frame.f_back
    return tuple(places)


def _content(data: Any) -> Hashable:
    if isinstance(data, np.ndarray):
        return data.shape, data.tobytes()
    if scipy.sparse.issparse(data):
        return data.shape, data.data.tobytes(), data.indices.tobytes(), data.indptr.tobytes()
    return data if data is None or isinstance(data, tuple) else id(data)
