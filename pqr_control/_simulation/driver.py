"""The one loop that makes runs, whichever stepper takes the steps.

It stops at each breakpoint of the timeline, works the hold there, records what it sees, and ends runs that fail. Runs
move in windows of a few steps. Between windows, those that have ended are dropped, and the others are reviewed.

A step may pass over a narrow feature of the plant. Few runs meet one, so the steps of a window are checked together,
and a run that did ends as `OVERSTEPPED`. It is then made again with a check of each step.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .batch import Batch
from .monitor import Checks, StepMonitor
from .run_statistics import FINISHED, HANDED_OVER, OVERSTEPPED, RunStatistics
from .steppers.base import Stepper, StepState, Trial
from .trajectory import Trajectory
from .vector_field import LoopField

# Steps are recorded once they hold this many numbers, even within a window.
_MOST_UNRECORDED = 2**18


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
    trials, has_overstepped = [], np.zeros(len(runs), bool)
    for _ in range(method.window):
        if batch.simulation.checks_each_step:
            trial = _felt_step(stepper, field, state, stats, runs)
        else:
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
            has_overstepped |= _record_steps(stats, runs, trials, method.subdivisions)
            trials = []
    if trials:
        has_overstepped |= _record_steps(stats, runs, trials, method.subdivisions)
    batch.t[runs], batch.x[:, runs], batch.h[runs] = state.t, state.x, state.h
    batch.terminate(runs[has_overstepped], OVERSTEPPED)


def _felt_step(
    stepper: Stepper[LoopField], field: LoopField, start: StepState, stats: RunStatistics, runs: Array
) -> Trial:
    """A step of each run that hides no feature. One that would is cut to end within it, for error control to feel."""
    while True:
        trial = stepper.step(field, start)
        times, states = np.array([start.t, trial.end.t]), _side_by_side([start.x, trial.end.x])[:-1]
        inputs = _commands(stats, times, states) if field.held is None else _side_by_side([field.held] * 2)
        within = _first_hidden(stats, runs, times, states, inputs)
        if np.isinf(within).all():
            return trial
        field = replace(field, end=np.minimum(field.end, within[0]))


def _first_hidden(stats: RunStatistics, runs: Array, times: Array, states: Array, inputs: Array) -> Array:
    """`NarrowFeatures.first_hidden` for each step and run of a stretch, given as to `RunStatistics.add`."""
    simulation, loop = stats.simulation, stats.simulation.loop
    assert simulation.narrow_features is not None
    margin = np.minimum(simulation.timeline.margin, np.diff(times, axis=0) / 2)  # to keep clear of a jump in time
    starts = simulation.plant_points(
        times[:-1] + margin, states[:, :-1], inputs[:, 1:] if loop.period else inputs[:, :-1]
    )
    ends = simulation.plant_points(times[1:] - margin, states[:, 1:], inputs[:, 1:])
    tolerances = np.tile(stats.state_tolerances[: loop.n, runs], len(margin))
    return simulation.narrow_features.first_hidden(starts, ends, tolerances).reshape(margin.shape)


def _commands(stats: RunStatistics, times: Array, states: Array) -> Array:
    return stats.simulation.loop_at(times.ravel()).law(states.reshape(len(states), -1)).reshape(-1, *times.shape)


def _record_steps(stats: RunStatistics, runs: Array, trials: list[Trial], subdivisions: int) -> Array | bool:
    """Add to `stats` the ends of these steps, and points within those that may hide a peak.

    Returns whether each run has passed over a narrow feature.
    """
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
    are_known = len(known) == len(ends)
    inputs = _side_by_side(known).repeat(counts, axis=1) if are_known else _commands(stats, times, x[:-1])
    stats.add(times, x[:-1], inputs, runs)

    if stats.simulation.narrow_features is None or stats.simulation.checks_each_step:
        return False
    if subdivisions > 1:  # Error control has not seen the points within the steps.
        at_ends = np.cumsum(counts) - 1
        times, x, inputs = times[at_ends], x[:, at_ends], inputs[:, at_ends]
    return _first_hidden(stats, runs, times, x[:-1], inputs).min(axis=0) < np.inf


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
