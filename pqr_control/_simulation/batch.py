"""Many runs of the closed loop at once.

SciPy's integrators give a batch one step size, so the hardest start would set the pace for all. Here
every start has its own, in a Dormand–Prince pair, and a start that is still running when the rest are
done, or that is too stiff for it, is handed to the integrator for single runs.
"""

from concurrent.futures import Executor

import numpy as np
from scipy.integrate import RK45

from .._algebra.arrays import Array, chunks
from .._runtime.jobs import run_jobs
from .._runtime.progress import Tick, ignore
from .._runtime.threads import serial_blas
from . import trajectory
from .loop import Loop
from .outcome import SETTLING, Judge, Results, warn_of_stalls
from .steps import sample_instants

_RTOL = 1e-7
_STEPS = 3000
# With this few starts left, and after this many steps, single runs are quicker.
_STRAGGLERS, _PATIENCE = 4, 300
# The same split with and without an executor, so that the results are the same too.
_STARTS_PER_JOB, _TRUE_PLANT_STARTS_PER_JOB = 250, 10


def run_all(
    loop: Loop, starts: Array, begin: float, end: float, settling: float, executor: Executor | None, tick: Tick
) -> Results:
    jobs = chunks(starts.shape[1], _STARTS_PER_JOB if loop.is_polynomial else _TRUE_PLANT_STARTS_PER_JOB)
    arguments = [(loop, starts[:, job], begin, end, settling, loop.is_polynomial) for job in jobs]
    parts = run_jobs(_run_job, arguments, executor, tick)
    results = Results(*(np.concatenate(field, axis=-1) for field in zip(*parts)))
    warn_of_stalls(results)
    return results


def next_samples(loop: Loop, states: Array) -> Results:
    """One step of a discrete or sampled loop, from each state."""
    return _run_job(loop, states, 0.0, loop.sample_time or float(loop.dt), SETTLING, together=True)


def _run_job(
    loop: Loop, starts: Array, begin: float, end: float, settling: float, together: bool, tick: Tick = ignore
) -> Results:
    """`together` takes the plant to be time-invariant over the run."""
    k, judge = starts.shape[1], Judge(loop, starts, begin, end, settling)
    points, diverged, left = np.vstack([starts, np.zeros(k)]), np.zeros(k, bool), np.arange(k)
    with np.errstate(all="ignore"), serial_blas():
        if loop.dt:
            _iterate(loop, judge, points, diverged, begin, end)
            left = left[:0]
        elif together and k > _STRAGGLERS:
            left = _integrate(loop, judge, points, diverged, begin, end)
        results = judge.results(points[:-1], points[-1], diverged)
        tick(1 - len(left) / k)
        for run in left:
            single = trajectory.run(loop, starts[:, run], np.array([begin, end]), settling, 0.1 * _RTOL).results
            for field, value in zip(results, single):
                field[..., run] = value[..., 0]
            tick(1 / k)
    return results


def _iterate(loop: Loop, judge: Judge, points: Array, diverged: Array, begin: float, end: float) -> None:
    """Advance `points` in place, in discrete time. No run is left unfinished."""
    runs = np.arange(points.shape[1])
    for now in sample_instants(begin, end, float(loop.dt)):
        states = points[:-1, runs]
        inputs = loop.law(states)
        judge.record(np.full(len(runs), now), states, inputs, runs)
        if now == end:
            break
        points[-1, runs] += loop.design.running_cost(states, inputs)
        points[:-1, runs] = states = loop.rate(now, states, inputs)
        diverged[runs] = judge.has_escaped(states, runs)
        if not len(runs := runs[~diverged[runs]]):
            break


def _integrate(loop: Loop, judge: Judge, points: Array, diverged: Array, begin: float, end: float) -> Array:
    """Advance `points` in place, and return the runs that are left unfinished."""
    k, instants = points.shape[1], sample_instants(begin, end, loop.sample_time)
    atol = _RTOL * judge.tolerances
    runs, now, period = np.arange(k), np.full(k, float(begin)), np.ones(k, int)
    steps = np.full(k, min(0.01 / np.abs(loop.design.E).max(), end - begin))
    sampled = points[:-1].copy()
    held = loop.law(sampled)
    judge.record(now, sampled, held, runs)

    def rate(point: Array, runs: Array) -> tuple[Array, Array]:
        states = point[:-1]
        inputs, seen = (held[:, runs], sampled[:, runs]) if loop.sample_time else (loop.law(states), None)
        return np.vstack([loop.rate(begin, states, inputs, seen), loop.design.running_cost(states, inputs)]), inputs

    slopes = rate(points, runs)[0]
    for taken in range(_STEPS + 3 * len(instants)):
        if len(runs) <= _STRAGGLERS * (taken > _PATIENCE + 3 * len(instants)):
            break
        point, remaining = points[:, runs], instants[period[runs]] - now[runs]
        step = np.minimum(np.minimum(steps[runs], remaining), (end - begin) / 16)
        stages = np.empty((RK45.n_stages + 1, *point.shape))
        stages[0], flat = slopes[:, runs], stages.reshape(len(stages), -1)
        for stage, weights in enumerate([*RK45.A[1:], RK45.B], start=1):
            trial = point + step * (weights[:stage] @ flat[:stage]).reshape(point.shape)
            stages[stage], inputs = rate(trial, runs)
        tolerance = atol[:, runs] + _RTOL * np.maximum(np.abs(point), np.abs(trial))
        error = np.abs(step * (RK45.E @ flat).reshape(point.shape) / tolerance).max(axis=0)
        accepted = error <= 1
        steps[runs] = step * np.where(np.isnan(error), 0.2, np.clip(0.9 * error**-0.2, 0.2, 10))

        moved, states = runs[accepted], trial[:-1, accepted]
        points[:, moved], slopes[:, moved] = trial[:, accepted], stages[-1][:, accepted]
        arrived = runs[accepted & (step >= remaining)]
        now[moved] += step[accepted]
        now[arrived] = instants[period[arrived]]
        period[arrived] += 1
        judge.record(now[moved], states, inputs[:, accepted], moved)
        diverged[moved] = judge.has_escaped(states, moved)
        done = diverged | (period == len(instants))
        done[moved] |= judge.is_at_rest(states, moved)
        runs = runs[~done[runs]]
        if len(arrived := arrived[~done[arrived]]):
            sampled[:, arrived] = points[:-1, arrived]
            held[:, arrived] = loop.law(sampled[:, arrived])
            slopes[:, arrived] = rate(points[:, arrived], arrived)[0]
    return runs
