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
from .._expression.compiler import PerColumn, of_columns
from .._runtime import progress
from .batch import Batch
from .compiled_steps import MOST_RECORDED, WindowState, compiled_steps
from .monitor import Checks, StepMonitor
from .run_statistics import FINISHED, HANDED_OVER, OVERSTEPPED, RunStatistics
from .steppers.base import Stepper, StepState, Trial
from .trajectory import Trajectory
from .trajectory_piece import TrajectoryPiece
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
        stats.add_final_inputs(held[:, finished], finished)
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
    stats, simulation = batch.stats, batch.simulation
    is_running, reach, field = batch.is_running[runs], stats.reach.take(runs, axis=1), batch.field(runs, batch.t[runs])
    # Indexing would lay the columns out one by one, which makes all arithmetic on a state's row slow.
    state = StepState(batch.t[runs], batch.x.take(runs, axis=1), batch.h[runs], field.held)
    steps_left, stiff_steps = np.full(len(runs), method.window), np.zeros(len(runs))
    recorder = _Recorder(stats, runs, method.subdivisions)
    is_careful = simulation.checks_each_step
    may_compile = isinstance(stepper, PerColumn) and trajectory is None and not is_careful
    assert not may_compile or method.longest_step == np.inf
    while steps_left.max() > 0:
        # Take several compiled steps if that can be done, and otherwise one in NumPy.
        compiled = None
        if may_compile and simulation.compiler.is_available:
            state = state if field.held is not None else state.with_rate(field)
            window = WindowState(state, of_columns(batch.events, runs), steps_left, stiff_steps, np.zeros(1))
            compiled = compiled_steps(simulation, stepper, window, reach, method.subdivisions)
        failures: Array | None
        if compiled is not None:
            (state, events, steps_left, stiff_steps, failures), piece = compiled
            recorder.add_piece(piece)
            batch.set_events(runs, events)
            field = batch.field(runs, state.t)
            state = state._replace(u=field.held) if simulation.may_jump else state
        else:
            trial = _felt_step(stepper, field, state, stats, runs) if is_careful else stepper.step(field, state)
            state, failures = trial.end, trial.failures
            steps_left, stiff_steps = steps_left - 1, stiff_steps + trial.is_stiff
            recorder.add_trial(trial)
            if trajectory is not None:
                trajectory.add(trial, field.held)

        # Then see to the runs that have failed, escaped or reached a breakpoint.
        is_within_reach, has_arrived = np.abs(state.x[:-1]) < reach, (state.t >= field.end) & is_running
        has_trouble = (failures is not None and failures.any()) or not is_within_reach.all()
        has_breakpoint = has_arrived.any()
        if has_trouble:
            monitor.end_failed_runs(runs, state, failures, has_escaped=~np.logical_and.reduce(is_within_reach))
        if has_breakpoint:
            batch.pass_breakpoints(runs[has_arrived], state.x[:-1].compress(has_arrived, axis=1))
        if has_trouble or has_breakpoint:
            field, is_running = batch.field(runs, state.t), batch.is_running[runs]
            steps_left = steps_left * is_running
        if has_breakpoint and simulation.may_jump:
            state = StepState(state.t, state.x, state.h, field.held)
    recorder.flush()
    batch.t[runs], batch.x[:, runs], batch.h[runs], batch.stiff_steps[runs] = state.t, state.x, state.h, stiff_steps
    batch.terminate(runs[recorder.has_overstepped], OVERSTEPPED)


def _felt_step(
    stepper: Stepper[LoopField], field: LoopField, start: StepState, stats: RunStatistics, runs: Array
) -> Trial:
    """A step of each run that hides no feature. One that would is cut to end within it, for error control to feel."""
    simulation, tolerances = stats.simulation, stats.state_tolerances[:, runs]
    while True:
        trial = stepper.step(field, start)
        [within] = TrajectoryPiece.of_step(simulation, trial, field.held).first_hidden(simulation, tolerances)
        if np.isinf(within).all():
            return trial
        field = replace(field, end=np.minimum(field.end, within))


class _Recorder:
    """Adds the steps of some runs to their statistics, several at a time, and looks for narrow features in them."""

    def __init__(self, stats: RunStatistics, runs: Array, subdivisions: int) -> None:
        self._stats, self._runs, self._subdivisions = stats, runs, subdivisions
        self._trials: list[Trial] = []
        self._pieces: list[TrajectoryPiece] = []  # of compiled steps, which follow any trials
        self.has_overstepped = np.zeros(len(runs), bool)

    def add_trial(self, trial: Trial) -> None:
        if self._pieces:
            self.flush()
        self._trials.append(trial)
        if len(self._trials) * trial.end.x.size > _MOST_UNRECORDED:
            self.flush()

    def add_piece(self, piece: TrajectoryPiece) -> None:
        self._pieces.append(piece)
        if sum(part.states.size for part in self._pieces) > MOST_RECORDED:
            self.flush()

    def flush(self) -> None:
        if self._trials:
            self._record(TrajectoryPiece.of_trials(self._stats.simulation, self._trials, self._subdivisions))
        if self._pieces:
            self._record(TrajectoryPiece.joined(self._pieces))
        self._trials, self._pieces = [], []

    def _record(self, piece: TrajectoryPiece) -> None:
        stats, simulation = self._stats, self._stats.simulation
        stats.add(piece.times, piece.states, piece.inputs, self._runs)
        if simulation.narrow_features is not None and not simulation.checks_each_step:
            first_hidden = piece.first_hidden(simulation, stats.state_tolerances[:, self._runs])
            self.has_overstepped |= first_hidden.min(axis=0) < np.inf
