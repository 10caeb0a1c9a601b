"""Spread array work over as many cores as the user allows BLAS."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")

# In array entries. Below these, waking a thread, or passing the GIL to and fro, costs more than it saves.
_SMALLEST_SHARED_JOB, _SMALLEST_SHARED_TASK = 150_000, 4_000

_blas_lock = threading.Lock()
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it had.

    The setting is per process, and threadpoolctl lets only the thread that changed it change it back. So
    work that overlaps with the holder's leaves it alone, and stays on its own thread.
    """
    if not _blas_lock.acquire(blocking=False):
        yield 1
        return
    try:
        allowed = min((library["num_threads"] for library in _blas().info()), default=1)
        with _blas().limit(limits=1):
            yield allowed
    finally:
        _blas_lock.release()


@contextmanager
def own_threads() -> Iterator[None]:
    """Give BLAS's threads to `for_each`, which can share out gathers and scatters as well."""
    with serial_blas() as allowed, ThreadPoolExecutor(max(allowed - 1, 1)) as pool:
        token = _helpers.set((pool, allowed - 1))
        try:
            yield
        finally:
            _helpers.reset(token)


def for_each(task: Callable[[Item], None], items: Iterable[Item], entries: float) -> None:
    """Run tasks that write to disjoint memory and touch about `entries` numbers in all."""
    helpers, queue = _helpers.get(), deque(items)
    if helpers is None or entries < max(_SMALLEST_SHARED_JOB, _SMALLEST_SHARED_TASK * len(queue)):
        for item in queue:
            task(item)
        return
    errors = np.geterr()

    def drain() -> None:
        try:
            with np.errstate(**errors):
                while True:
                    try:
                        item = queue.popleft()
                    except IndexError:
                        return
                    task(item)
        finally:
            queue.clear()  # After an error or Ctrl-C, the other threads stop at their next task.

    pool, count = helpers
    futures = [pool.submit(drain) for _ in range(min(count, len(queue) - 1))]
    token = _helpers.set(None)
    try:
        drain()
    finally:
        _helpers.reset(token)
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
