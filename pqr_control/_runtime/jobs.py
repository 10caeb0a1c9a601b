"""Independent jobs, here or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

from . import progress

Result = TypeVar("Result")


def run_jobs(
    job: Callable[..., Result], arguments: Sequence[tuple[Any, ...]], executor: Executor | None
) -> list[Result]:
    """The results of the jobs, in order. One on an executor reports its progress only by ending."""
    if executor is None:
        results = []
        for given in arguments:
            with progress.stage(1 / len(arguments)):
                results.append(job(*given))
        return results
    # A Dask client has a `submit` too, but its futures are not those of the standard library.
    is_dask_client = hasattr(executor, "get_executor")
    if is_dask_client or not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()")
    with progress.muted():  # A worker that starts now may inherit this context, and must not draw the bar.
        futures = [executor.submit(job, *given) for given in arguments]
    try:
        for future in as_completed(futures):
            future.result()  # The first error ends the wait.
            progress.advance(1 / len(futures))
    finally:  # After an error or Ctrl-C, start no more jobs.
        for future in futures:
            future.cancel()
    return [future.result() for future in futures]
