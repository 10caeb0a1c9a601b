"""Watching the user's code as it runs on symbols, for what a symbol cannot notice by itself.

That is an error that the code's own handler swallows, and a statement that looks at what kind of object it has.
"""

import dis
import sys
from collections.abc import Callable, Hashable
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

from . import bytecode, inspections
from .authorship import is_users_module
from .recording import Recording

# The errors that Python and NumPy raise when they want one of NumPy's floats or an index, and get something of ours.
_FROM_SYMBOLS = (TypeError, ValueError, IndexError, AttributeError, ArithmeticError, RuntimeError)
# A statement with one of these names only reports a number, and does not compute with its text.
_REPORTS = {"print", "warn", "debug", "info", "warning", "error", "exception", "critical", "write"}


class Watcher:
    """A context for one call. Without a `recording` the call is on floats, and only its errors are noted.

    `errors` are those that a symbol may have caused, and that reached a function with a handler, by place and type.
    """

    def __init__(self, recording: Recording | None = None) -> None:
        self.errors: dict[Hashable, Exception] = {}
        self._recording = recording
        self._frames: list[Any] = []  # of the user's functions that are running

    def __enter__(self) -> "Watcher":
        self._earlier = sys.gettrace()
        if self._recording is not None:
            self._recording.watcher = self
        sys.settrace(self._on_call)
        return self

    def __exit__(self, *error: Any) -> None:
        sys.settrace(self._earlier)
        if self._recording is not None:
            self._recording.watcher = None

    @property
    def place(self) -> str:
        """The line of the user's code that is running."""
        return place_of(self._frames[-1].f_code, self._frames[-1].f_lineno) if self._frames else "it"

    def may_catch(self) -> bool:
        """Whether an error raised now could reach an ``except`` of the user's."""
        return any(frame.f_lasti in span for frame in self._frames for span in _guarded_spans(frame.f_code))

    def may_catch_warnings(self) -> bool:
        return any(not {"RuntimeWarning", "Warning"}.isdisjoint(frame.f_code.co_names) for frame in self._frames)

    def is_reporting(self) -> bool:
        """Whether the running statement prints, logs, warns or raises."""
        if not self._frames:
            return True
        frame = self._frames[-1]
        statement = next(run for run in bytecode.statements(frame.f_code) if run[-1].offset >= frame.f_lasti)
        return statement[-1].opname == "RAISE_VARARGS" or not _REPORTS.isdisjoint(bytecode.loaded_names(statement))

    def _on_call(self, frame: Any, event: str, argument: Any) -> Callable[..., Any] | None:
        if not is_users_module(frame.f_globals.get("__name__")):
            return None
        recording = self._recording
        by_line = {} if recording is None else inspections.by_line(frame.f_code)
        frame.f_trace_lines = bool(by_line)
        self._frames.append(frame)
        # An identity test that is safe only if its line makes no flag: the count of flags before it, and the reason.
        pending: list[tuple[int, str]] = []

        def on_event(frame: Any, event: str, argument: Any) -> Any:
            while pending and recording is not None:
                flags_before, reason = pending.pop()
                if recording.flags_made > flags_before:
                    recording.note_mismatch(reason)
            if event == "line" and recording is not None:
                for inspection in by_line.get(frame.f_lineno, ()):
                    finding = inspection(frame)
                    if finding is None:
                        continue
                    reason = f"{place_of(frame.f_code, frame.f_lineno)} {finding.reason}"
                    if finding.needs_a_flag and not recording.has_live_flags:
                        pending.append((recording.flags_made, reason))
                    else:
                        recording.note_mismatch(reason)
            elif event == "exception" and frame.f_code.co_exceptiontable:
                _, error, trail = argument
                if isinstance(error, _FROM_SYMBOLS) and not is_raised_on_purpose(error, trail):
                    self.errors[frame.f_code, frame.f_lineno, _kind_with_floats(error)] = error.with_traceback(trail)
            elif event == "return":
                self._frames.pop()
            return on_event

        return on_event


def place_of(code: CodeType, line: int) -> str:
    return f"line {line}, in {code.co_name}(),"


def is_raised_on_purpose(error: BaseException, trail: Any) -> bool:
    """Whether it comes from the user's own `raise` or `assert`, and so would come with floats too."""
    while trail.tb_next is not None:
        trail = trail.tb_next
    is_a_raise = dis.opname[trail.tb_frame.f_code.co_code[trail.tb_lasti]] == "RAISE_VARARGS"
    return is_a_raise and error.__context__ is None and is_users_module(trail.tb_frame.f_globals.get("__name__"))


@lru_cache(maxsize=256)
def _guarded_spans(code: CodeType) -> list[range]:
    """The offsets from which an error may be caught. A ``with`` or a ``finally`` alone catches nothing."""
    if not code.co_exceptiontable:
        return []
    names = [each.opname for statement in bytecode.statements(code) for each in statement]
    has_bare_except = ("PUSH_EXC_INFO", "POP_TOP") in pairwise(names)
    if not (has_bare_except or {"CHECK_EXC_MATCH", "CHECK_EG_MATCH"} & set(names) or "suppress" in code.co_names):
        return []
    return [range(entry.start, entry.end) for entry in dis.Bytecode(code).exception_entries]  # type: ignore[attr-defined]


def _kind_with_floats(error: Exception) -> str:
    """A name that is the same for floats and symbols only if the error comes whatever their value."""
    if str(error).endswith(("object is not subscriptable", "invalid index to scalar variable.")):
        return "indexing a scalar"
    return type(error).__name__ if isinstance(error, TypeError | AttributeError) else repr(error)
