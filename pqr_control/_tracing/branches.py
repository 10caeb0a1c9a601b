"""Every way through a function's branches, merged into one expression."""

import traceback
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from . import domain
from .authorship import is_users_module
from .recording import Decision, OutOfBudget, Recording, UntraceableError
from .symbol import MAKES_TEXT, Symbol, gather, scatter
from .watcher import Watcher, is_raised_on_purpose, place_of

_MOST_PATHS = 512
# A `while` loop is followed for this many more turns than it took when it was first met.
_EXTRA_TURNS = 2


class Trace(Function):
    """A user's function. It gives NaN where the function raises, and where the tracer could not follow it.

    `is_complete` says that there is no place of the second kind, such as an unexplored branch or an ``except``.
    """

    def __init__(self, variables: Sequence[Expression], result: Expression, is_complete: bool) -> None:
        super().__init__(variables, result)
        self.is_complete = is_complete

    def is_on_a_switch(self, *point: Array) -> bool:
        """Whether a comparison ties at this point, or a `floor` jumps. Those of time alone do not count."""
        return bool((self._margins(*point) == 0).any())

    @cached_property
    def _margins(self) -> Function:
        """The distance of each switch from switching. Time is the first argument."""
        variables = [graph.variable(size) for size in self.sizes]
        moving = {id(variable) for variable in variables[1:]}
        margins = [graph.constant(1)]
        for expression in graph.in_order(self.express(*variables)):
            operands = expression.operands
            if moving.isdisjoint(map(id, operands)):
                continue
            if expression.operation == "floor":
                margins.append(operands[0] - expression)
            elif expression.operation not in ("less", "less_equal", "equal"):
                moving.add(id(expression))
            elif operands[0] is not operands[1]:
                margins.append(operands[0] - operands[1])
        return Function(variables, graph.concatenate(margins))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"is_complete": self.is_complete}


class _BranchPath(NamedTuple):
    decisions: list[Decision]
    outputs: list[Any] | None  # None if the call raised
    is_defined: Expression


class Explorer:
    """Calls a function of the recording's variables, which has `size` outputs, once for each way through it.

    `on_floats` is the same function as it is written. `after_call` is told when each call on symbols has ended.
    """

    def __init__(
        self,
        recording: Recording,
        on_symbols: Callable[..., Any],
        on_floats: Callable[..., Any],
        after_call: Callable[[], None],
        size: int,
    ) -> None:
        self._recording, self._size = recording, size
        self._on_symbols, self._on_floats, self._after_call = on_symbols, on_floats, after_call
        self.is_complete = True

    def expression(self, explores: bool) -> Expression:
        """The outputs, which are NaN where they are not known. Without `explores`, only one call is made."""
        outputs, is_defined = self._merge(self._paths(explores), 0)
        assert outputs is not None
        values = gather([Symbol(self._recording, output) for output in outputs])
        return self._recording.unique(graph.where(is_defined, values, np.nan))

    def _paths(self, explores: bool) -> list[_BranchPath]:
        paths: list[_BranchPath] = []
        pending: deque[list[bool]] = deque([[]])
        usual_visits: dict[Hashable, int] = {}
        while pending:
            forced = pending.popleft()
            paths.append(self._follow(forced))
            decisions = paths[-1].decisions
            usual_visits = {decision.place: decision.visit for decision in decisions} | usual_visits
            outcomes = [decision.outcome for decision in decisions]
            for number, decision in enumerate(decisions[len(forced) :], start=len(forced)):
                if explores and decision.visit <= usual_visits[decision.place] + _EXTRA_TURNS:
                    pending.append([*outcomes[:number], not decision.outcome])
                else:
                    self.is_complete = False
            if len(paths) + len(pending) > _MOST_PATHS:
                raise OutOfBudget(f"there are more than {_MOST_PATHS} ways through its branches")
        return paths

    def _follow(self, forced: list[bool]) -> _BranchPath:
        recording = self._recording
        recording.start_call(forced)
        arguments = [scatter(recording, variable) for variable in recording.variables]
        try:
            outputs = self._outputs(arguments)
            conditions = domain.conditions(recording.requirements, outputs)
            for expression in outputs + conditions:
                recording.check_is_known(expression)
            if recording.mismatches:
                raise TypeError(recording.mismatches[0])
        except Exception as error:  # Code that was written for floats may fail in any way.
            if not forced:
                raise UntraceableError(recording.mismatches[0] if recording.mismatches else _describe(error)) from None
            may_differ = not all(
                reason.endswith(MAKES_TEXT) for reason in recording.mismatches
            )  # Text is for the message.
            self.is_complete &= is_raised_on_purpose(error, error.__traceback__) and not may_differ
            path = _BranchPath(recording.decisions, None, recording.unique(graph.constant(0)))
        else:
            # Beyond the domain of an operation in a `try`, the function has values that were not traced.
            self.is_complete &= all(each.visibility != domain.NEVER for each in recording.requirements)
            is_defined = graph.constant(1)
            for condition in conditions:
                is_defined = recording.unique(is_defined * condition)
            path = _BranchPath(recording.decisions, outputs, recording.unique(is_defined))
        self._after_call()
        return path

    def _outputs(self, arguments: list[Any]) -> list[Expression]:
        recording = self._recording
        with Watcher(recording) as watcher:
            result = self._on_symbols(*arguments)
        for place, swallowed in watcher.errors.items():
            if place not in self._caught_on_floats:
                raise swallowed
        outputs = [recording.unique(gather(entry)) for entry in np.asarray(result, object).flat]
        if [output.size for output in outputs] != self._size * [1]:
            raise ValueError(f"it gives {len(outputs)} values, and not {self._size}")
        return outputs

    @cached_property
    def _caught_on_floats(self) -> set[Hashable]:
        """The errors that the function handles in any case, as when it asks for the length of a scalar."""
        with Watcher() as watcher, suppress(Exception):
            self._on_floats(*(np.array(values, float) for values in self._recording.point))
        return set(watcher.errors)

    def _merge(self, paths: list[_BranchPath], depth: int) -> tuple[list[Expression] | None, Expression]:
        """The outputs of paths that share their first decisions, and where those are defined."""
        if not paths:
            return None, self._recording.unique(graph.constant(0))
        conditions = {id(path.decisions[depth].condition) if path.decisions[depth:] else None for path in paths}
        if len(conditions) > 1:
            raise UntraceableError("it branches differently from one call to the next, as a random function does")
        if conditions == {None}:
            return paths[0].outputs, paths[0].is_defined

        def choose(if_true: Expression, if_false: Expression) -> Expression:
            return self._recording.unique(graph.where(paths[0].decisions[depth].condition, if_true, if_false))

        if_true, defined_if_true = self._merge([path for path in paths if path.decisions[depth].outcome], depth + 1)
        others = [path for path in paths if not path.decisions[depth].outcome]
        if_false, defined_if_false = self._merge(others, depth + 1)
        is_defined = choose(defined_if_true, defined_if_false)
        if if_true is None or if_false is None:
            return if_true or if_false, is_defined
        return list(map(choose, if_true, if_false)), is_defined


def _describe(error: Exception) -> str:
    """The error, and the last line of the user's code that led to it."""
    place = "it"
    for frame, line in traceback.walk_tb(error.__traceback__):
        if is_users_module(frame.f_globals.get("__name__")):
            place = place_of(frame.f_code, line)
    summary = str(error).partition("\n")[0].rstrip(".")
    return f"{place} does not work on traced numbers ({type(error).__name__}: {summary})"
