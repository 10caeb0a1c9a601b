"""Runs from start to verdict: one in full, or many in summary."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, chunks
from .._problem.true_plant import Plant
from .._runtime.jobs import run_jobs
from .._runtime.notices import warn
from .._runtime.threads import serial_blas
from .._tracing.user_function import CallLog, Points, collected_domain_errors, outside_its_domain
from .equilibrium import Rest
from .experiment import Experiment
from .integration import make_runs
from .large_rest import rest_of
from .loop import Loop
from .path import Path
from .record import BLEW_UP, FINISHED, STALLED, Record
from .speedup import CHECKED_POINTS, verified, with_traced_plant
from .verdict import outcomes_of

# The same split with and without an executor, so that the results are the same too.
_STARTS_PER_JOB, _CALLED_STARTS_PER_JOB = 1000, 50
_ENTRIES_PER_JOB = 2**14
_MESSAGES = {BLEW_UP: "the state blew up or left the plant's domain", STALLED: "the integrator stalled"}


class Results(NamedTuple):
    """Arrays with a last axis over the runs."""

    outcomes: Array
    costs: Array
    peak_inputs: Array
    peak_states: Array  # the value of each state that is farthest from the operating point, in the plant's coordinates
    settling_times: Array
    times_at_limit: Array
    endings: Array


class _Summary(NamedTuple):
    """What one job hands back."""

    results: Results
    complaint: str | None
    visited: Points | None  # some of the points at which a trace stood in for the plant


class Run(NamedTuple):
    """States and inputs, in the plant's coordinates, at those of the times asked for that the run reached."""

    times: Array
    states: Array
    inputs: Array
    results: Results
    message: str | None


def run_one(experiment: Experiment, start: Array) -> Run:
    loop, path = experiment.loop, Path(experiment.times)
    with np.errstate(all="ignore"), collected_domain_errors() as complaints:
        record = Record(experiment, rest_of(experiment), start[:, None])
        make_runs(record, path)
        complaint = _fatal(complaints, record)
        results = _judge(record)
        times, states, held = path.arrays()
        inputs = loop.law(states) if held is None else held
        states = experiment.completed(times, states, inputs)
    _warn_of_trouble(results, complaint, loop)
    ending = int(record.endings[0])
    message = None if ending == FINISHED else f"{_MESSAGES[ending]} at t = {times[-1]:.6g}"
    return Run(times, states + loop.xeq[:, None], inputs + loop.ueq[:, None], results, message)


def run_many(
    experiments: Sequence[Experiment],
    starts: Sequence[Array],
    executor: Executor | None,
    is_traced: bool = False,
) -> list[Results]:
    """The results of each experiment from its own starts. All of them share the executor at once.

    They must have the same plant, times and disturbance, which are traced once for all. `is_traced` says
    that the caller has tried that already.
    """
    quick = experiments if is_traced else _for_batches(experiments, starts)
    summaries = _run_in_jobs(quick, starts, executor)
    visited = [summary.visited for jobs in summaries for summary in jobs if summary.visited is not None]

    def on_plain_calls(plant: Plant) -> list[list[_Summary]]:
        plain = [experiment.with_loop(experiment.loop.with_plant(plant)) for experiment in experiments]
        return _run_in_jobs(plain, starts, executor)

    summaries = verified(summaries, quick[0].loop.plant, visited, on_plain_calls)

    joined = []
    for jobs, experiment in zip(summaries, experiments):
        fields = zip(*(summary.results for summary in jobs))
        joined.append(Results(*(np.concatenate(field, axis=-1) for field in fields)))
        complaint = next(filter(None, (summary.complaint for summary in jobs)), None)
        _warn_of_trouble(joined[-1], complaint, experiment.loop)
    return joined


def _starts_per_job(experiment: Experiment) -> int:
    if experiment.loop.is_large:
        return 1
    if not experiment.loop.plant.is_vectorized:
        return _CALLED_STARTS_PER_JOB
    return int(np.clip(_ENTRIES_PER_JOB // experiment.loop.size, _CALLED_STARTS_PER_JOB, _STARTS_PER_JOB))


def _for_batches(experiments: Sequence[Experiment], starts: Sequence[Array]) -> list[Experiment]:
    """The experiments on traces of the user's functions, as far as those can be trusted."""
    first = experiments[0]
    if starts[0].shape[1] == 1:
        return list(experiments)
    loops = with_traced_plant([experiment.loop for experiment in experiments], starts, first.times)
    disturbance = first.disturbance and first.disturbance.for_batches(first.times)
    return [replace(each, disturbance=disturbance).with_loop(loop) for each, loop in zip(experiments, loops)]


def _run_in_jobs(
    experiments: Sequence[Experiment], starts: Sequence[Array], executor: Executor | None
) -> list[list[_Summary]]:
    """For each experiment, the summaries of its jobs."""
    jobs, counts = [], []
    for experiment, its_starts in zip(experiments, starts):
        with np.errstate(all="ignore"), collected_domain_errors():
            rest = rest_of(experiment)
            _ = experiment.time_dependence.changes  # Found once, and not in every job.
        parts = list(chunks(its_starts.shape[1], _starts_per_job(experiment)))
        jobs += [(experiment, rest, its_starts[:, part]) for part in parts]
        counts.append(len(parts))
    finished = iter(run_jobs(_run_job, jobs, executor))
    return [list(islice(finished, count)) for count in counts]


def _run_job(experiment: Experiment, rest: Rest, starts: Array) -> _Summary:
    plant, log = experiment.loop.plant, None
    if plant.trace is not None:
        log = CallLog()
        experiment = experiment.with_plant(plant.logging_to(log))
    # Our products are too small to gain from threads, but the user's plant must keep the ones that it has.
    threads = serial_blas() if plant.is_vectorized else nullcontext()
    with np.errstate(all="ignore"), threads, collected_domain_errors() as complaints:
        record = Record(experiment, rest, starts)
        make_runs(record)
        complaint = _fatal(complaints, record)
        results = _judge(record)
    return _Summary(results, complaint, log.sample(CHECKED_POINTS) if log else None)


def _judge(record: Record) -> Results:
    return results_of(record, *outcomes_of(record))


def results_of(record: Record, outcomes: Array, converged: Array) -> Results:
    farthest = np.where(record.highest >= -record.lowest, record.highest, record.lowest)
    return Results(
        outcomes=outcomes,
        costs=np.where(record.endings == BLEW_UP, np.inf, record.costs),
        peak_inputs=record.peak_inputs,
        peak_states=farthest + record.experiment.loop.xeq[:, None],
        settling_times=np.where(converged, record.settling_times, np.inf),
        times_at_limit=record.times_at_limit,
        endings=record.endings,
    )


def _fatal(complaints: list[str], record: Record) -> str | None:
    """A warning: of a state at which the law failed, or of the plant's last error if some run came to grief."""
    ends = np.hstack([record.starts, record.finals[:, record.endings != FINISHED]])
    if failure := record.experiment.loop.law_failure(ends):
        return failure
    return outside_its_domain(complaints[-1]) if complaints and (record.endings != FINISHED).any() else None


def _warn_of_trouble(results: Results, complaint: str | None, loop: Loop) -> None:
    if complaint is not None:
        warn(complaint)
    if stalls := (results.endings == STALLED).sum():
        causes = (
            "Does the plant oscillate very fast, or jump? A run can slide along a jump only if that is a comparison "
            "or np.sign(v), in a plant that can be traced. Otherwise write np.tanh(v / eps), with eps far below v."
        )
        if loop.has_observer and not loop.period:
            causes = f"The observer's estimate may be caught at a kink or a root's edge; try sample_time=. {causes}"
        warn(
            f"the integrator stalled in {stalls} of {len(results.endings)} runs, which count as unsettled and whose "
            f"costs stop there. {causes}"
        )


def typical_start(starts: Array) -> Array:
    """One with the median size of each state, for `Experiment`."""
    return np.median(np.abs(starts.reshape(len(starts), -1)), axis=1)
