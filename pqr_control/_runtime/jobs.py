"""Independent jobs, here or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

from .progress import Tick, share

Result = TypeVar("Result")


def run_jobs(
    job: Callable[..., Result], arguments: Sequence[tuple[Any, ...]], executor: Executor | None, tick: Tick
) -> list[Result]:
    """The results in order. A job that runs here also gets a tick, as its last argument."""
    if executor is None:
        return [job(*given, share(tick, 1 / len(arguments))) for given in arguments]
    # A Dask client has a `submit` too, but its futures are not those of the standard library.
    is_dask_client = hasattr(executor, "get_executor")
    if is_dask_client or not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()")
    futures = [executor.submit(job, *given) for given in arguments]
    try:
        for future in as_completed(futures):
            future.result()  # The first error ends the wait.
            tick(1 / len(futures))
    finally:  # After an error or Ctrl-C, start no more jobs.
        for future in futures:
            future.cancel()
    return [future.result() for future in futures]
