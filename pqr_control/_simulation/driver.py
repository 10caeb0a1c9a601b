"""The one loop that makes runs, whichever stepper takes the steps.

It stops at each breakpoint of the timeline, works the hold there, records what it sees, and ends runs that fail. Runs
move in windows of a few steps. Between windows, those that have ended are dropped, and the others are reviewed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .batch import Batch
from .monitor import Checks, StepMonitor
from .run_statistics import FINISHED, HANDED_OVER, RunStatistics
from .steppers.base import Stepper, StepState, Trial
from .trajectory import Trajectory
from .vector_field import LoopField

# Steps are recorded once they hold this many numbers, even within a window.
_MOST_UNRECORDED = 2**20


class Method(ABC):
    """How the runs of a batch are stepped, and how closely they are watched."""

    window: int  # in steps
    checks: Checks | None = None
    subdivisions: int = 1  # of a step that may hide a peak
    longest_step: float = np.inf

    @abstractmethod
    def steppers(self, batch: Batch) -> Sequence[tuple[Stepper[LoopField], Array]]:
        """For the next window: each stepper, with the runs that it takes."""

    def review(self, batch: Batch, monitor: StepMonitor) -> None:  # noqa: B027
        """Adapt to how the runs fared in the last window."""


@dataclass
class OneStepper(Method):
    stepper: Stepper[LoopField]
    window: int
    checks: Checks | None = None
    subdivisions: int = 1
    longest_step: float = np.inf

    def steppers(self, batch: Batch) -> Sequence[tuple[Stepper[LoopField], Array]]:
        return [(self.stepper, batch.running)]


def drive(stats: RunStatistics, method: Method, trajectory: Trajectory | None = None) -> None:
    """Make all runs of `stats`, which must be fresh. A `trajectory` follows the only one."""
    simulation, batch = stats.simulation, Batch(stats, method.longest_step)
    monitor, reported = StepMonitor(batch, method.window, method.checks), 0.0
    while batch.is_running.any():
        for stepper, runs in method.steppers(batch):
            _take_steps(batch, runs, stepper, method, monitor, trajectory)
        monitor.check()
        method.review(batch, monitor)
        done = np.where(batch.is_running, (batch.t - simulation.begin) / simulation.span, stats.statuses != HANDED_OVER)
        progress.advance(done.mean() - reported)
        reported = done.mean()

    stats.finals, stats.costs = batch.x[:-1], batch.x[-1]
    if (held := batch.final_inputs()) is not None:
        finished = np.flatnonzero(stats.statuses == FINISHED)
        stats.add_inputs(batch.t[None, finished], held[:, None, finished], finished)
    if trajectory is not None:
        trajectory.end_at(batch.t[0], stats.finals, held)


def _take_steps(
    batch: Batch,
    runs: Array,
    stepper: Stepper[LoopField],
    method: Method,
    monitor: StepMonitor,
    trajectory: Trajectory | None,
) -> None:
    """Advance some runs by one window, on copies of their columns."""
    stats, is_running, reach = batch.stats, batch.is_running[runs], batch.stats.reach.take(runs, axis=1)
    may_jump = batch.hold is not None or batch.simulation.timeline.margin > 0
    field = batch.field(runs, batch.t[runs])
    # Indexing would lay the columns out one by one, which makes all arithmetic on a state's row slow.
    state = StepState(batch.t[runs], batch.x.take(runs, axis=1), batch.h[runs], field.held)
    trials = []
    for _ in range(method.window):
        trial = stepper.step(field, state)
        state = trial.end
        trials.append(trial)
        if trajectory is not None:
            trajectory.add(trial, field.held)

        is_within_reach, has_arrived = np.abs(state.x[:-1]) < reach, (state.t >= field.end) & is_running
        has_trouble, has_breakpoint = trial.failures is not None or not is_within_reach.all(), has_arrived.any()
        if has_trouble:
            monitor.end_failed_runs(runs, state, trial.failures, has_escaped=~np.logical_and.reduce(is_within_reach))
        if has_breakpoint:
            batch.pass_breakpoints(runs[has_arrived], state.x[:-1].compress(has_arrived, axis=1))
        if has_trouble or has_breakpoint:
            field, is_running = batch.field(runs, state.t), batch.is_running[runs]
            if not is_running.any():
                break
        if has_breakpoint and may_jump:
            state = StepState(state.t, state.x, state.h, field.held)
        if len(trials) * state.x.size > _MOST_UNRECORDED:
            _record_steps(stats, runs, trials, method.subdivisions)
            trials = []
    if trials:
        _record_steps(stats, runs, trials, method.subdivisions)
    batch.t[runs], batch.x[:, runs], batch.h[runs] = state.t, state.x, state.h


def _record_steps(stats: RunStatistics, runs: Array, trials: list[Trial], subdivisions: int) -> None:
    """Add to `stats` the ends of these steps, and points within those that may hide a peak."""
    ends = [trials[0].start, *(trial.end for trial in trials)]
    times, x = np.array([end.t for end in ends]), _side_by_side([end.x for end in ends])
    # Each point is repeated for those that lead up to it, which are then filled in.
    counts = np.ones(len(ends), int)
    if subdivisions > 1:
        divided = np.flatnonzero(_may_hide_peak(trials, times, x, stats.simulation.hopeless_step))
        counts[divided + 1] = subdivisions
        times, x = np.repeat(times, counts, axis=0), np.repeat(x, counts, axis=1)
        fractions = np.arange(1, subdivisions) / subdivisions
        for step, first in zip(divided, np.cumsum(counts)[divided]):
            trial, within = trials[step], slice(first, first + len(fractions))
            times[within] = trial.start.t + fractions[:, None] * (trial.end.t - trial.start.t)
            x[:, within] = trial.dense(fractions)

    known = [end.u for end in ends if end.u is not None]
    if len(known) == len(ends):
        inputs = _side_by_side(known).repeat(counts, axis=1)
    else:
        inputs = stats.simulation.loop_at(times.ravel()).law(x[:-1].reshape(len(x) - 1, -1)).reshape(-1, *times.shape)
    stats.add(times, x[:-1], inputs, runs)


def _side_by_side(batches: list[Array]) -> Array:
    """The batches stacked on axis 1. For many small ones, this is quicker than `np.stack`."""
    return np.concatenate(batches, axis=1).reshape(len(batches[0]), len(batches), -1)


def _may_hide_peak(trials: list[Trial], times: Array, x: Array, negligible_step: float) -> Array:
    """For each step, whether it is long, or a state turns at either of its ends. At a window's edge, one may."""
    changes = np.diff(x, axis=1)
    turns = np.ones(len(trials) + 1, bool)
    turns[1:-1] = (changes[:, 1:] * changes[:, :-1] < 0).any(axis=(0, 2))
    is_felt = (np.diff(times, axis=0) > negligible_step).any(axis=1)
    return np.array([trial.is_long for trial in trials]) | ((turns[:-1] | turns[1:]) & is_felt)
