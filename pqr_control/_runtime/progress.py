"""A progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with the fraction of the whole job that has just been done.
Tick = Callable[[float], None]

QUIET_SECONDS = 2.0


def ignore(fraction: float) -> None:
    """The tick of a job that nobody follows."""


def share(tick: Tick, weight: float) -> Tick:
    """The tick of a step that is `weight` of the job."""
    return lambda fraction: tick(weight * fraction)


@contextmanager
def progress_bar(title: str) -> Iterator[Tick]:
    """The tick of a whole job. Its bar appears after `QUIET_SECONDS`, and is erased at the end."""
    if not _watched():
        yield ignore
        return
    from tqdm import tqdm

    # The text bar works in notebooks too, and needs no widgets there.
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(desc=title, total=1.0, delay=QUIET_SECONDS, leave=False, miniters=0, bar_format=layout) as bar:

        def tick(fraction: float) -> None:
            bar.update(min(fraction, 1 - bar.n))

        yield tick


def _watched() -> bool:
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or _in_notebook()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
