"""Locks that survive a fork."""

import functools
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")

_CAN_FORK = hasattr(os, "register_at_fork")  # Windows cannot.


def after_fork(action: Callable[[], None]) -> None:
    """Run `action` in every child that this process forks."""
    if _CAN_FORK:
        os.register_at_fork(after_in_child=action)


class ForkSafeLock:
    """A re-entrant lock, for a module's globals, that a forked child finds free.

    The thread that held it does not exist in the child, which would otherwise wait for ever. With
    `delays_fork`, a fork waits for the holder, so that the child inherits no half-made change. That
    is for a lock that is held briefly, and under which no other is taken.
    """

    def __init__(self, *, delays_fork: bool = False) -> None:
        self._renew()
        after_fork(self._renew)
        if delays_fork and _CAN_FORK:
            os.register_at_fork(before=self.__enter__, after_in_parent=self.__exit__)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: Any) -> None:
        try:  # noqa: SIM105
            self._lock.release()
        except RuntimeError:  # This very thread forked while it held the lock's predecessor.
            pass


class cached_property(functools.cached_property[Value]):
    """`functools.cached_property` as it is from Python 3.12 on, with no lock.

    In 3.11 all instances share one lock, which a forked child may find held for ever.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        super().__init__(compute)
        self.lock = nullcontext()
