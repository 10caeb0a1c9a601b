"""A progress bar for long work, shown only where a person is watching.

A job opens a `bar`, divides its work into stages, and calls `advance` in its loops. The current stage is
kept in a context variable, so the functions in between pass nothing on. With no bar, the calls do nothing.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

QUIET_SECONDS = 2.0


@dataclass
class _Share:
    """A part of a job. It never reports more than its whole, so work that is done again does not overfill the bar."""

    report: Callable[[float], object]
    remaining: float = 1.0

    def advance(self, fraction: float) -> None:
        fraction = min(fraction, self.remaining)
        self.remaining -= fraction
        self.report(fraction)


_current: ContextVar[_Share | None] = ContextVar("progress", default=None)


def advance(fraction: float) -> None:
    """Report that another `fraction` of the current stage is done."""
    if (current := _current.get()) is not None:
        current.advance(fraction)


@contextmanager
def stage(share: float) -> Iterator[None]:
    """Count the work inside as `share` of the current stage."""
    outer = _current.get()
    if outer is None:
        yield
        return
    with reporting_to(lambda fraction: outer.advance(share * fraction)):
        yield
        advance(1.0)


def muted() -> AbstractContextManager[None]:
    """Leave the work inside out of the count."""
    return reporting_to(None)


@contextmanager
def reporting_to(report: Callable[[float], object] | None) -> Iterator[None]:
    """Call `report` with each further fraction of the work inside that is done."""
    token = _current.set(None if report is None else _Share(report))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def bar(title: str) -> Iterator[None]:
    """Show the progress of the work inside. The bar appears after `QUIET_SECONDS`, and is erased at the end."""
    if not _watched():
        yield
        return
    from tqdm import tqdm

    # The text bar works in notebooks too, and needs no widgets there.
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with (
        tqdm(desc=title, total=1.0, delay=QUIET_SECONDS, leave=False, miniters=0, bar_format=layout) as shown,
        reporting_to(lambda fraction: shown.update(min(fraction, 1 - shown.n))),
    ):
        yield


def _watched() -> bool:
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or _in_notebook()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
