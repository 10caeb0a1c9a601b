"""Runs in progress: where each one is on the timeline, and what its hold has."""

import numpy as np

from .._algebra.arrays import Array
from .hold import ZeroOrderHold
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
        self.segment = np.zeros(count, int)  # the number of the last breakpoint that was reached
        self.is_running = np.ones(count, bool)
        self.hold = ZeroOrderHold(self.simulation, stats.starts) if loop.period else None
        if self.hold is not None:
            self.hold.update(self.segment, stats.starts, np.arange(count))
        self._timeline = self.simulation.timeline
        self._longest_steps = np.minimum(self._timeline.longest_steps, longest_step)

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
        segment = np.minimum(self.segment[runs], len(self._longest_steps) - 1)
        end = np.where(self.is_running[runs], self._timeline.instants[segment + 1], t)
        held = (
            () if self.hold is None else (self.hold.u.take(runs, axis=1), self.hold.controller_rate.take(runs, axis=1))
        )
        return LoopField(self.simulation, end, self._longest_steps[segment], self._timeline.interior(segment), *held)

    def terminate(self, runs: Array, status: Array | int) -> None:
        self.stats.statuses[runs], self.is_running[runs] = status, False

    def pass_breakpoints(self, runs: Array, states: Array) -> None:
        """Move runs that have reached the end of a segment, at these states, into the next."""
        self.segment[runs] = segment = self.segment[runs] + 1
        self.is_running[runs] = goes_on = self.is_running[runs] & (segment < len(self._longest_steps))
        if self.hold is not None:
            self.hold.update(segment[goes_on], states.compress(goes_on, axis=1), runs[goes_on])

    def final_inputs(self) -> Array | None:
        """The held inputs once all runs have stopped. At a sample, each is the one that would start there."""
        if self.hold is None or self.simulation.is_one_step:
            return None
        runs = np.flatnonzero(self.t == self._timeline.instants[self.segment])
        self.hold.update(self.segment[runs], self.x[:-1].take(runs, axis=1), runs)
        return self.hold.u
