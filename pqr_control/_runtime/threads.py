"""Spread array work over as many cores as the user allows BLAS."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .locks import ForkSafeLock, after_fork

Item = TypeVar("Item")

# In array entries. Below these, waking a thread, or passing the GIL to and fro, costs more than it saves.
_SMALLEST_SHARED_JOB = 150_000
_SMALLEST_SHARED_TASK = 4_000
_EXTENSION_MODULE = re.compile(r"\.(cpython-[\w-]+|abi3)\.so$")


class _Workers(NamedTuple):
    """The threads that `for_each` may use beside the caller's."""

    pool: ThreadPoolExecutor
    size: int


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)
_held_from: ContextVar[int | None] = ContextVar("held_from", default=None)

# While BLAS is held to one thread, threadpoolctl's record of how to undo that. The lock covers each change.
_hold: Any = None
_hold_lock = ForkSafeLock(delays_fork=True)


class _Libraries(ThreadpoolController):
    """The search for BLAS, without Python's extension modules. Resolving their paths would be most of its time."""

    def _make_controller_from_path(self, filepath: str) -> None:
        if not _EXTENSION_MODULE.search(filepath):
            super()._make_controller_from_path(filepath)


@cache
def _blas() -> ThreadpoolController:
    return _Libraries().select(user_api="blas")


def _release_blas() -> None:
    global _hold
    if _hold is not None:
        _hold.restore_original_limits()
        _hold = None


def _reset_in_child() -> None:
    """Release BLAS and drop the pool. A forked child has none of the threads that would do so."""
    _release_blas()
    _workers.set(None)


after_fork(_reset_in_child)


def allowed_threads() -> int:
    """The number of threads that the user allows BLAS, even while this thread holds it to one."""
    return _held_from.get() or min((library["num_threads"] for library in _blas().info()), default=1)


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it had.

    The setting is per process, and threadpoolctl lets only the thread that changed it change it back. So
    work that overlaps with the holder's leaves it alone, and stays on its own thread.
    """
    global _hold
    own_hold, allowed = None, 1
    try:
        with _hold_lock:
            if _hold is None:
                allowed = min((library["num_threads"] for library in _blas().info()), default=1)
                _hold = own_hold = _blas().limit(limits=1)
        token = _held_from.set(_held_from.get() or allowed)
        try:
            yield allowed
        finally:
            _held_from.reset(token)
    finally:
        with _hold_lock:
            if _hold is own_hold:
                _release_blas()


@contextmanager
def own_threads() -> Iterator[None]:
    """Give BLAS's threads to `for_each`, which can share out gathers and scatters as well."""
    with serial_blas() as allowed:
        spare = allowed - 1  # The caller's thread works too.
        with ThreadPoolExecutor(max(spare, 1)) as pool, _using(_Workers(pool, spare)):
            yield


@contextmanager
def _using(workers: _Workers | None) -> Iterator[None]:
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def for_each(task: Callable[[Item], None], items: Iterable[Item], entries: float) -> None:
    """Run tasks that write to disjoint memory and touch about `entries` numbers in all."""
    workers = _workers.get()
    queue = deque(items)
    if workers is None or entries < max(_SMALLEST_SHARED_JOB, _SMALLEST_SHARED_TASK * len(queue)):
        for item in queue:
            task(item)
        return

    error_state = np.geterr()  # Each thread has its own.
    helpers = min(workers.size, len(queue) - 1)
    futures = [workers.pool.submit(_drain, queue, task, error_state) for _ in range(helpers)]
    try:
        with _using(None):  # The pool is busy, so a task's own `for_each` stays on its thread.
            _drain(queue, task, error_state)
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()


def _drain(queue: deque[Item], task: Callable[[Item], None], error_state: Any) -> None:
    """Take items from a queue that other threads share, until none is left."""
    try:
        with np.errstate(**error_state):
            while True:
                try:
                    item = queue.popleft()
                except IndexError:
                    return
                task(item)
    finally:
        queue.clear()  # After an error or Ctrl-C, the other threads stop at their next task.
