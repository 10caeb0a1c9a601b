"""When an integrator should give up on a run, and whether that is a blow-up or a stall."""

import numpy as np

from .._algebra.arrays import Array
from .record import BLEW_UP, FINISHED, STALLED, Record

# The pace is judged over a window of steps. It is hopeless if the run would take this many.
_HOPELESS_STEPS = 2e6
# Hopeless windows in a row that end a run: while it grows, and otherwise, since a fast transient may pass.
_PATIENCE_GROWING, _PATIENCE = 3, 40


class Pace:
    def __init__(self, record: Record) -> None:
        self._record = record
        experiment, count = record.experiment, len(record.costs)
        self._checked_at = np.full(count, experiment.begin)
        self._height = record.peak_energy.copy()
        self._hopeless_windows = np.zeros(count, int)
        self._growing_windows = np.zeros(count, int)

        # Far below what the time allowed, the design's oscillations and the timeline each call for.
        linear, timeline = experiment.loop.design.linear, experiment.timeline
        self.hopeless_step = min(experiment.span, 100 / linear.slowest_decay) / _HOPELESS_STEPS
        event_rate = max(np.abs(linear.continuous_poles.imag).max(), len(timeline.instants) / experiment.span)
        self.hopeless_step = min(self.hopeless_step, 1e-3 / event_rate, 0.1 * timeline.longest_steps.min())

    def is_far_out(self, energies: Array, runs: Array) -> Array:
        """Whether runs are ten times as far out as they started."""
        return energies > 100 * self._record.typical_energy[runs]

    def check(self, now: Array, steps: int, runs: Array) -> Array:
        """The ending of each run, after a window of this many steps; FINISHED for one that should go on."""
        height = self._record.peak_energy[runs]
        is_hopeless = now - self._checked_at[runs] < steps * self.hopeless_step
        has_climbed = (height > self._height[runs]) & self.is_far_out(height, runs)
        self._checked_at[runs], self._height[runs] = now, height

        hopeless = self._hopeless_windows[runs] = np.where(is_hopeless, self._hopeless_windows[runs] + 1, 0)
        growing = self._growing_windows[runs] = np.where(has_climbed, self._growing_windows[runs] + 1, 0)
        is_escaping = np.minimum(hopeless, growing) >= _PATIENCE_GROWING
        return np.select([is_escaping, hopeless >= _PATIENCE], [BLEW_UP, STALLED], FINISHED)
