"""Errors that the user's own handlers catch, and that would so leave part of a function out of its trace."""

import dis
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ..user_code import is_users_module

# What Python and NumPy raise when they want a float or an index, and get a symbol.
_FROM_SYMBOLS = (TypeError, ValueError, IndexError, AttributeError)


@contextmanager
def errors_in_users_code() -> Iterator[dict[Hashable, Exception]]:
    """Those that a symbol may have caused, and that reached a function with a handler, by their place and type."""
    errors: dict[Hashable, Exception] = {}

    def on_call(frame: Any, event: str, argument: Any) -> Any:
        if not frame.f_code.co_exceptiontable or not is_users_module(frame.f_globals.get("__name__")):
            return None
        frame.f_trace_lines = False
        return on_event

    def on_event(frame: Any, event: str, argument: Any) -> Any:
        if event == "exception":
            _, error, trail = argument
            if isinstance(error, _FROM_SYMBOLS) and not is_raised_on_purpose(error, trail):
                errors[frame.f_code, frame.f_lineno, _kind_with_floats(error)] = error.with_traceback(trail)
        return on_event

    earlier = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        sys.settrace(earlier)


def _kind_with_floats(error: Exception) -> str:
    """To index a scalar fails in any case, but NumPy's floats call it an `IndexError`."""
    return "IndexError" if str(error).endswith("object is not subscriptable") else type(error).__name__


def is_raised_on_purpose(error: BaseException, trail: Any) -> bool:
    """Whether it comes from the user's own `raise` or `assert`, and so would come with floats too."""
    while trail.tb_next is not None:
        trail = trail.tb_next
    is_a_raise = dis.opname[trail.tb_frame.f_code.co_code[trail.tb_lasti]] == "RAISE_VARARGS"
    return is_a_raise and error.__context__ is None and is_users_module(trail.tb_frame.f_globals.get("__name__"))
