"""Runs from initial state to outcome: one in full, or many in summary."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, chunks
from .._expression import in_lanes
from .._problem.plant import Plant
from .._runtime.jobs import run_jobs
from .._runtime.notices import warn
from .._runtime.threads import own_threads
from .._tracing.user_function import CallLog, Points, collected_domain_errors, outside_its_domain
from .closed_loop import ClosedLoop
from .equilibrium import Equilibrium
from .integration import make_runs
from .outcomes import outcomes_of
from .run_parameters import RunParameters
from .run_statistics import BLEW_UP, FINISHED, STALLED, RunStatistics
from .simulation import Simulation
from .sparse_equilibrium import equilibrium_of
from .speedup import CHECKED_POINTS, verified, with_traced_plant
from .trajectory import Trajectory

# The same split with and without an executor, so that the results are the same too.
_STARTS_PER_JOB, _CALLED_STARTS_PER_JOB = 1000, 50
_ENTRIES_PER_JOB, _ERRORS_PER_JOB = 2**14, 2**23
# NumPy's batches must fit the cache. Compiled ones need not, and each job compiles for itself, so they are larger.
_COMPILED_JOBS = 10
_MESSAGES = {BLEW_UP: "the state blew up or left the plant's domain", STALLED: "the integrator stalled"}


class Results(NamedTuple):
    """Arrays with a last axis over the runs."""

    outcomes: Array
    costs: Array
    peak_inputs: Array
    peak_states: Array  # the value of each state that is farthest from its target, in the plant's coordinates
    settling_times: Array
    times_at_limit: Array
    statuses: Array


class _Summary(NamedTuple):
    """The return value of one job."""

    results: Results
    error_message: str | None
    visited: Points | None  # some of the points at which a trace stood in for the plant


class Run(NamedTuple):
    """States and inputs, in the plant's coordinates, at those of the times asked for that the run reached."""

    times: Array
    states: Array
    inputs: Array
    results: Results
    message: str | None


def run_one(simulation: Simulation, start: Array) -> Run:
    simulation = simulation.with_errors(simulation.seeds(1))
    loop, trajectory = simulation.loop, Trajectory(simulation.times)
    with np.errstate(all="ignore"), collected_domain_errors() as error_messages:
        stats = RunStatistics(simulation, equilibrium_of(simulation), start[:, None])
        make_runs(stats, trajectory)
        error_message = _failure_message(error_messages, stats)
        results = _judge(stats)
        times, states, held = trajectory.arrays()
        inputs = simulation.loop_at(times).law(states) if held is None else held
        states = simulation.completed(times, states, inputs)
    _warn_of_trouble(results, error_message, loop)
    status = int(stats.statuses[0])
    message = None if status == FINISHED else f"{_MESSAGES[status]} at t = {times[-1]:.6g}"
    return Run(times, states + stats.turns + loop.xeq[:, None], inputs + loop.ueq[:, None], results, message)


def run_many(
    simulations: Sequence[Simulation],
    starts: Sequence[Array],
    executor: Executor | None,
    is_traced: bool = False,
    parameters: RunParameters | None = None,
) -> list[Results]:
    """The results of each simulation from its own starts. All of them share the executor at once.

    They must have the same plant, times and disturbance, which are traced once for all. `is_traced` says
    that the caller has tried that already. With `parameters`, each run has its own values of those.
    """
    if parameters is not None:
        results = run_many(*parameters.applied_to(simulations, starts), executor)
        return [each._replace(peak_states=each.peak_states[: len(its)]) for each, its in zip(results, starts)]
    quick = simulations if is_traced else _for_batches(simulations, starts)
    summaries = _run_in_jobs(quick, starts, executor)
    visited = [summary.visited for jobs in summaries for summary in jobs if summary.visited is not None]

    def on_plain_calls(plant: Plant) -> list[list[_Summary]]:
        plain = [simulation.with_loop(simulation.loop.with_plant(plant)) for simulation in simulations]
        return _run_in_jobs(plain, starts, executor)

    summaries = verified(summaries, quick[0].loop.plant, visited, on_plain_calls)

    joined = []
    for jobs, simulation in zip(summaries, simulations):
        fields = zip(*(summary.results for summary in jobs))
        joined.append(Results(*(np.concatenate(field, axis=-1) for field in fields)))
        error_message = next(filter(None, (summary.error_message for summary in jobs)), None)
        _warn_of_trouble(joined[-1], error_message, simulation.loop)
    return joined


def _starts_per_job(simulation: Simulation) -> int:
    if simulation.loop.is_large:
        return 1
    if not simulation.loop.plant.takes_batches:
        return _CALLED_STARTS_PER_JOB
    starts = int(np.clip(_ENTRIES_PER_JOB // simulation.loop.size, _CALLED_STARTS_PER_JOB, _STARTS_PER_JOB))
    plant = simulation.loop.plant
    has_formula = plant.trace.is_complete if plant.trace else plant.polynomial is not None and not plant.is_descriptor
    return starts * _COMPILED_JOBS if in_lanes.HAS_MACHINE and has_formula else starts


def _for_batches(simulations: Sequence[Simulation], starts: Sequence[Array]) -> list[Simulation]:
    """The simulations on traces of the user's functions, as far as those can be trusted."""
    first = simulations[0]
    if starts[0].shape[1] == 1:
        return list(simulations)
    loops = with_traced_plant([simulation.loop for simulation in simulations], starts, first.times)
    loops = [loop.with_traced_set_point(first.times) for loop in loops]
    disturbance = first.disturbance and first.disturbance.for_batches(first.times)
    return [replace(each, disturbance=disturbance).with_loop(loop) for each, loop in zip(simulations, loops)]


def _run_in_jobs(
    simulations: Sequence[Simulation], starts: Sequence[Array], executor: Executor | None
) -> list[list[_Summary]]:
    """For each simulation, the summaries of its jobs."""
    jobs, counts = [], []
    for simulation, its_starts in zip(simulations, starts):
        with np.errstate(all="ignore"), collected_domain_errors():
            equilibrium = equilibrium_of(simulation)
            _ = simulation.time_dependence.changes  # Found once, and not in every job.
        per_job, seeds = _starts_per_job(simulation), simulation.seeds(its_starts.shape[1])
        if simulation.noise is not None:
            per_job = min(per_job, _ERRORS_PER_JOB // (simulation.sample_count * len(simulation.noise)))
        parts = chunks(its_starts.shape[1], per_job)
        jobs += [(simulation, equilibrium, its_starts[:, part], seeds[part]) for part in parts]
        counts.append(len(parts))
    finished = iter(run_jobs(_run_job, jobs, executor))
    return [list(islice(finished, count)) for count in counts]


def _run_job(simulation: Simulation, equilibrium: Equilibrium, starts: Array, seeds: list[int]) -> _Summary:
    # A copy has no programs yet. So a job compiles at the same steps wherever it runs, and rounds alike.
    simulation, plant, log = simulation.with_errors(seeds), simulation.loop.plant, None
    if plant.trace is not None:
        log = CallLog()
        simulation = simulation.with_plant(plant.logging_to(log))
    # Our products are too small to gain from BLAS's threads, so compiled steps get them. Plain calls keep theirs.
    threads = own_threads() if plant.is_vectorized else nullcontext()
    with np.errstate(all="ignore"), threads, collected_domain_errors() as error_messages:
        stats = RunStatistics(simulation, equilibrium, starts)
        make_runs(stats)
        error_message = _failure_message(error_messages, stats)
        results = _judge(stats)
    return _Summary(results, error_message, log.sample(CHECKED_POINTS) if log else None)


def _judge(stats: RunStatistics) -> Results:
    return results_of(stats, *outcomes_of(stats))


def results_of(stats: RunStatistics, outcomes: Array, converged: Array) -> Results:
    farthest = np.where(stats.highest >= -stats.lowest, stats.highest, stats.lowest)
    settling_times = np.where(stats.stays_at_equilibrium, 0, stats.settling_times)
    return Results(
        outcomes=outcomes,
        costs=np.where(stats.statuses == BLEW_UP, np.inf, stats.costs),
        peak_inputs=stats.peak_inputs,
        peak_states=farthest + stats.turns + stats.simulation.loop.xeq[:, None],
        settling_times=np.where(converged, settling_times, np.inf),
        times_at_limit=stats.times_at_limit,
        statuses=stats.statuses,
    )


def _failure_message(error_messages: list[str], stats: RunStatistics) -> str | None:
    """The text of a warning, if the law failed at some state, or if a run failed after an error in the plant."""
    ends = np.hstack([stats.starts, stats.finals[:, stats.statuses != FINISHED]])
    if failure := stats.simulation.loop.law_failure(ends):
        return failure
    return outside_its_domain(error_messages[-1]) if error_messages and (stats.statuses != FINISHED).any() else None


def _warn_of_trouble(results: Results, error_message: str | None, loop: ClosedLoop) -> None:
    if error_message is not None:
        warn(error_message)
    if stalls := (results.statuses == STALLED).sum():
        causes = (
            "Does the plant oscillate very fast, bounce on a hard stop, or jump? A run can slide along a jump only if "
            "that is a comparison or np.sign(v), in a plant that can be traced. "
            "Otherwise write np.tanh(v / eps), with eps far below v."
        )
        if loop.has_observer and not loop.period:
            causes = (
                "The observer's estimate may be caught at a kink, or where the argument of a square root reaches zero; "
                f"try sample_time=. {causes}"
            )
        warn(
            f"the integrator stalled in {stalls} of {len(results.statuses)} runs, which count as unsettled and whose "
            f"costs stop there. {causes}"
        )


def typical_start(starts: Array) -> Array:
    """A start that has the median size of each state, as the example for `Simulation.of`."""
    return np.median(np.abs(starts.reshape(len(starts), -1)), axis=1)
