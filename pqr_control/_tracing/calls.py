"""A trace of a user's function, which is refused unless it is that function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.notices import silenced
from .branches import Explorer, Trace
from .copier import Copier
from .memory import Memory, State, StatefulError
from .recording import OutOfBudget, Recording, UntraceableError
from .state_snapshot import StateSnapshot

# Each of the user's functions, and their params, must be passed through this before it is used.
Adapter = Callable[[Any], Any]

# Overrides come first, because they do not branch. Code that they upset may still work as it is written.
_COPIERS: list[Callable[[Recording], Copier | None]] = [
    Copier,
    lambda recording: Copier(recording, copies_arrays=True),
    lambda recording: None,
]
# Solvers that cannot be traced, and whose compiled code prints an error when that is tried.
_LOUD_SOLVERS = {"fsolve", "root", "leastsq", "odeint"}


def trace(
    function: Callable[..., Array], roots: Any, point: Sequence[Array], size: int, explores: bool, has_time: bool
) -> Trace:
    """The trace of ``function(adapt, *vectors)``, which has `size` outputs and works at `point`.

    `roots` lead to all of the user's code and data. With `has_time`, the first vector is the time. Without `explores`,
    the trace is of one call: it holds only the branches taken at the point, and what the function keeps is a constant.
    """
    with np.errstate(all="ignore"), silenced():
        try:
            return _best_trace(function, StateSnapshot(roots), point, size, explores, has_time)
        except StatefulError as error:
            if not error.is_restored:
                raise
            # It may only have been setting itself up, as it would on the first call of a simulation.
            with suppress(Exception):
                function(_as_written, *map(np.array, point))
            return _best_trace(function, StateSnapshot(roots), point, size, explores, has_time)


def _best_trace(
    function: Callable[..., Array],
    snapshot: StateSnapshot,
    point: Sequence[Array],
    size: int,
    explores: bool,
    has_time: bool,
) -> Trace:
    """The trace by the first way of adapting the user's code that works."""
    # A trace of one call is only a short cut, so it is not worth that noise.
    if not explores and (solvers := snapshot.names & _LOUD_SOLVERS):
        raise UntraceableError(f"it calls {min(solvers)}, which does not work on traced numbers")
    traces, errors = [], []
    for make_copier in _COPIERS:
        try:
            traces.append(_Calls(function, snapshot, make_copier, Recording(point, has_time)).trace(size, explores))
        except OutOfBudget as error:
            errors.append(UntraceableError(str(error)))
            break
        except UntraceableError as error:
            if isinstance(error, StatefulError) and (error.is_restored or not errors):
                raise
            errors.append(error)
        else:
            if traces[-1].is_complete or not explores:
                return traces[-1]
    if not traces:
        raise errors[0]
    return traces[0]


class _Calls:
    """The calls of one trace. Each starts from the same state, and from new copies."""

    def __init__(
        self,
        function: Callable[..., Array],
        snapshot: StateSnapshot,
        make_copier: Callable[[Recording], Copier | None],
        recording: Recording,
    ) -> None:
        self._function, self._snapshot, self._make_copier, self._recording = function, snapshot, make_copier, recording
        self._memory = Memory(snapshot, recording)

    def trace(self, size: int, explores: bool) -> Trace:
        memory = self._memory
        memory.check_iterators(has_overrides=self._make_copier(self._recording) is not None)
        result, is_complete = self._explore(size, [] if explores else None)
        memory.check_unrecorded()
        for state in memory.states():
            self._recording.restart_clock()
            try:
                later_result, _ = self._explore(size, state)
            except UntraceableError:
                later_result = None
            if later_result is not result:
                raise StatefulError(memory.name)
        return Trace(self._recording.variables, result, is_complete)

    def _explore(self, size: int, state: State | None) -> tuple[Any, bool]:
        """The function's expression when it starts from `state`. With no state, only one call is made."""

        def on_symbols(*arguments: Array) -> Array:
            copier = self._make_copier(self._recording)
            changes = []
            try:
                with self._memory.starting_from(state or []):
                    try:
                        return np.array(self._function(copier.adapt if copier else _as_written, *arguments), object)
                    finally:
                        changes = (copier.changes() if copier else []) + self._snapshot.restore()
            finally:
                written.append(changes)

        def on_floats(*arguments: Array) -> None:
            with self._snapshot:
                self._function(_as_written, *arguments)

        def after_call() -> None:
            changes = written.pop()
            if state is not None:
                self._memory.note(changes)

        written: list[Any] = []
        explorer = Explorer(self._recording, on_symbols, on_floats, after_call, size)
        return explorer.expression(explores=state is not None), explorer.is_complete


def _as_written(value: Any) -> Any:
    return value
