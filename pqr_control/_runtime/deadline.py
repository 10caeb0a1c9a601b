"""A time limit that deep loops can check, without each caller between passing it on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The limit by the clock, and the processor time before which it does not apply.
_LIMIT: ContextVar[tuple[float, float] | None] = ContextVar("deadline", default=None)


class OutOfTime(BaseException):
    """The deadline has passed. It is no `Exception`, so that the handlers in a user's function let it through."""


@contextmanager
def time_limit(deadline: float, least_work: float = 0.0) -> Iterator[None]:
    """Set a `deadline` on `time.monotonic`. The thread gets `least_work` seconds of the processor in any case."""
    token = _LIMIT.set((deadline, time.thread_time() + least_work))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def check_deadline() -> None:
    limit = _LIMIT.get()
    if limit is not None and time.monotonic() > limit[0] and time.thread_time() >= limit[1]:
        raise OutOfTime
