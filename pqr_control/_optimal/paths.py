"""The best path that can be found from each start, on a mesh that is refined until its cost settles."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from cachetools import LRUCache

from .._algebra.arrays import Array, chunks
from .._runtime.jobs import run_jobs
from .._runtime.locks import ForkSafeLock
from .._runtime.optional import require
from .._runtime.progress import Tick, ignore
from .._runtime.threads import allowed_threads
from .._tracing.user_function import collected_complaints
from .guesses import Guess, Start
from .mesh import OptimalPath, better_mesh, first_mesh, point_times
from .task import Task

if TYPE_CHECKING:
    from .transcription import Program

# The numbers of intervals that are tried. Each needs a program of its own, so there are few.
_INTERVALS = (20, 30, 48, 80, 140, 250, 450)
_NEAR_REST = 0.1
_STARTS_PER_JOB = 4
# Paths whose costs on the first mesh differ by less than the first are one; by more than the second, no rivals.
_SAME_FAMILY, _RIVAL = 3e-3, 0.05

# The programs that no thread is using, by task and number of intervals.
_idle: LRUCache[tuple[str, int], list["Program"]] = LRUCache(len(_INTERVALS))
_idle_lock = ForkSafeLock()
_building = ForkSafeLock()  # Not every build of CasADi can make symbols in two threads at once.


class Found(NamedTuple):
    path: OptimalPath | None
    uncertainty: float  # the relative change of its cost at the last refinement of the mesh
    gain_of_detours: float  # the share of the cost that the guesses after the first saved


def require_casadi() -> None:
    require("casadi", "refine")


def best_paths(
    task: Task, starts: Sequence[Start], tolerance: float, executor: Executor | None, tick: Tick
) -> list[Found]:
    """`tolerance` is for the relative error of each cost."""
    jobs = [(task, starts[part], tolerance) for part in chunks(len(starts), _STARTS_PER_JOB)]
    with _own_pool(task, len(jobs)) if executor is None else nullcontext(executor) as pool:
        return [found for of_job in run_jobs(_solve_all, jobs, pool, tick) for found in of_job]


@contextmanager
def _own_pool(task: Task, jobs: int) -> Iterator[Executor | None]:
    """CasADi lets go of the GIL while it solves. The user's own function may not be safe in threads."""
    workers = min(allowed_threads(), jobs)
    if workers < 2 or not task.loop.plant.is_vectorized:
        yield None
        return
    with ThreadPoolExecutor(workers) as pool:
        yield pool


def _solve_all(task: Task, starts: Sequence[Start], tolerance: float, tick: Tick = ignore) -> list[Found]:
    results = []
    with np.errstate(all="ignore"), collected_complaints():
        for start in starts:
            results.append(_best_path(task, start, tolerance))
            tick(1 / len(starts))
    return results


def _best_path(task: Task, start: Start, tolerance: float) -> Found:
    if ((start.state < task.bounds[0]) | (start.state > task.bounds[1])).any():
        return Found(None, 0.0, 0.0)
    tried = [_from_guess(task, start, guess) for guess in start.guesses]
    candidates = sorted((path for path in tried if path is not None), key=lambda path: path.cost)

    best, uncertainty, last_cost = None, 0.0, -np.inf
    for candidate in candidates:
        if best is not None and candidate.cost > (1 + _RIVAL) * best.cost:
            break
        if candidate.cost <= (1 + _SAME_FAMILY) * last_cost:
            continue
        last_cost = candidate.cost
        path, change = _refined(task, start, candidate, tolerance)
        if path is not None and (best is None or path.cost < best.cost):
            best, uncertainty = path, change
    gain = 0.0
    if candidates and candidates[0].cost > 0:
        gain = 1.0 if tried[0] is None else 1 - candidates[0].cost / tried[0].cost
    return Found(best, uncertainty, gain)


def _from_guess(task: Task, start: Start, guess: Guess) -> OptimalPath | None:
    mesh = first_mesh(task, _INTERVALS[0])
    if not task.period:  # The steps that the guess took show where much happens.
        marks = np.union1d(guess.times, first_mesh(task, max(len(guess.times) // 3, 6)))
        mesh = np.interp(np.linspace(0, 1, len(mesh)), np.linspace(0, 1, len(marks)), marks)
    states, inputs = guess.at(point_times(task, mesh))
    if task.period:
        inputs = guess.at(mesh[:-1])[1]
    with _program(task, len(mesh) - 1) as program:
        return program.solve(start.state, mesh, states, inputs, start.scales)


def _refined(task: Task, start: Start, coarse: OptimalPath, tolerance: float) -> tuple[OptimalPath | None, float]:
    """The path on finer meshes, and the last relative change of its cost.

    A coarse mesh can be cheated: a path that the next two cannot follow is no path at all.
    """
    if task.period:
        return coarse, 0.0
    path, change, failures = coarse, np.inf, 0
    scales = start.scales._replace(cost=max(coarse.cost, 1e-3 * start.scales.cost))
    for intervals in _INTERVALS[1:]:
        mesh = better_mesh(task, path.mesh, path.defects(task, start.scales.states), intervals)
        with _program(task, intervals) as program:
            finer = program.solve(start.state, mesh, *path.at(point_times(task, mesh)), scales)
        if finer is None:
            failures += 1
        else:
            change = abs(finer.cost - path.cost) / (abs(finer.cost) + 1e-3 * start.scales.cost)
            path, failures = finer, 0
        if change <= tolerance or failures == 2:
            break
    return (None, 0.0) if path is coarse else (path, change)


@contextmanager
def _program(task: Task, intervals: int) -> Iterator["Program"]:
    """One on loan, since a solver cannot serve two threads at once, and is slower to build than to run."""
    require_casadi()
    from .transcription import Program

    with _idle_lock:
        spare = _idle.setdefault((task.identity, intervals), [])
        program = spare.pop() if spare else None
    if program is None:
        with _building:
            program = Program(task, intervals)
    yield program
    spare.append(program)


def ends_near_rest(task: Task, path: OptimalPath) -> bool:
    """Whether it comes most of the way to rest, in the norm that verdicts use. If not, the start cannot be saved."""
    norms: Array = task.loop.squared_norm(np.column_stack([path.start, path.states[:, -1]]))
    return bool(norms[1] <= _NEAR_REST**2 * norms[0])
