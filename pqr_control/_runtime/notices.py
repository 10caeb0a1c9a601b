"""Warnings: giving ours at the user's line, and hiding a library's without hiding another thread's."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE_FOLDER = str(Path(__file__).parents[1]) + os.sep


def warn(message: str) -> None:
    """Give a `UserWarning` that points at the nearest caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


class _ThreadPattern(threading.local):
    """Stands in for a filter's pattern. It matches nothing, except in a thread that sets its own `match`."""

    match = re.compile("(?!)").match


@contextmanager
def silenced(message: str = "") -> Iterator[None]:
    """Ignore the warnings of this thread alone, or just those that start with the pattern `message`.

    `warnings.catch_warnings` will not do: it swaps the filters of the whole process.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # Then it is safe, and the only way.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message)
            yield
        return
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message, re.IGNORECASE).match  # As `filterwarnings` matches.
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Another thread may have copied the filters, and this entry with them.
        with suppress(ValueError):
            filters.remove(entry)
