"""Runs in progress: where each one is on the timeline, and what its hold has."""

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .hold import EventState, after_events
from .run_statistics import RunStatistics
from .vector_field import LoopField


class Batch:
    """Arrays have a last axis over the runs of `stats`. The last row of x is the cost so far."""

    def __init__(self, stats: RunStatistics, longest_step: float) -> None:
        self.stats, self.simulation = stats, stats.simulation
        loop, count = self.simulation.loop, stats.count
        self.t = np.full(count, self.simulation.begin)
        self.x = np.vstack([stats.starts, np.zeros(count)])
        self.h = np.full(count, 0.01 / loop.linear.fastest_rate)
        self.is_running = np.ones(count, bool)
        self.stiff_steps = np.zeros(count)  # in the last window, the steps that stability kept short
        self.events = EventState.before_first_sample(self.simulation, stats.starts, stats.numbers)
        self._longest_step = longest_step
        self._handle_events(np.arange(count), stats.starts)

    @property
    def running(self) -> Array:
        """The numbers of the runs that go on."""
        return np.flatnonzero(self.is_running)

    @property
    def steps_to_go(self) -> Array:
        """The number of steps of its present size that each run still needs."""
        return (self.simulation.end - self.t) / self.h

    def field(self, runs: Array, t: Array) -> LoopField:
        """The equations of these runs, which are at the times t. Those that have stopped get steps of zero."""
        field = LoopField.of(self.simulation, of_columns(self.events, runs))
        field.end = np.where(self.is_running[runs], field.end, t)
        field.longest_step = np.minimum(field.longest_step, self._longest_step)
        return field

    def set_events(self, runs: Array, events: EventState) -> None:
        for of_all, of_these in zip(self.events, events):
            if of_all is not None:
                of_all[..., runs] = of_these

    def terminate(self, runs: Array, status: Array | int) -> None:
        self.stats.statuses[runs], self.is_running[runs] = status, False

    def pass_breakpoints(self, runs: Array, states: Array) -> None:
        """Move runs that have reached the end of a segment, at these states, into the next."""
        self.events.segment[runs] = segment = self.events.segment[runs] + 1
        self.is_running[runs] = goes_on = self.is_running[runs] & (
            segment < len(self.simulation.timeline.longest_steps)
        )
        self._handle_events(runs[goes_on], states.compress(goes_on, axis=1))

    def final_inputs(self) -> Array | None:
        """The held inputs once all runs have stopped. At a sample, each is the one that would start there."""
        if self.events.held is None or self.simulation.is_one_step:
            return None
        runs = np.flatnonzero(self.t == self.simulation.timeline.instants[self.events.segment])
        self._handle_events(runs, self.x[:-1].take(runs, axis=1))
        return self.events.held

    def _handle_events(self, runs: Array, states: Array) -> None:
        if self.events.held is not None and len(runs):
            self.set_events(runs, after_events(self.simulation, of_columns(self.events, runs), states))
