"""A lock that survives a fork."""

import os
import threading
from collections.abc import Callable
from typing import Any


def after_fork(action: Callable[[], None]) -> None:
    """Run `action` in every child that this process forks."""
    if hasattr(os, "register_at_fork"):  # Windows has no fork.
        os.register_at_fork(after_in_child=action)


class ForkSafeLock:
    """A re-entrant lock, for a module's globals, that a forked child finds free.

    The thread that held it does not exist in the child, which would otherwise wait for ever.
    """

    def __init__(self) -> None:
        self._renew()
        after_fork(self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: Any) -> None:
        try:  # noqa: SIM105
            self._lock.release()
        except RuntimeError:  # This very thread forked while it held the lock's predecessor.
            pass
