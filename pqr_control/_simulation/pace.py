"""When an integrator should give up on a run, and whether that is a blow-up or a stall."""

import numpy as np

from .._algebra.arrays import Array
from .record import BLEW_UP, FINISHED, STALLED, Record

# The pace is judged over a window of steps. It is hopeless if the run would take this many.
_HOPELESS_STEPS = 2e6
# Hopeless windows in a row that end a run: while it grows, and otherwise, since a fast transient may pass.
_PATIENCE_GROWING, _PATIENCE = 3, 40
# An oscillation that quickens as it grows would take most of its steps on its last stretch. It has escaped once its
# energy has grown by this factor, and at an undiminished rate will do so again, with steps that are this much shorter.
_RUNAWAY_GROWTH, _RUNAWAY_SLOWING = 1e6, 3


class Pace:
    def __init__(self, record: Record) -> None:
        self._record = record
        experiment, count = record.experiment, len(record.costs)
        self._checked_at = np.full(count, experiment.begin)
        self._height = record.peak_energy.copy()
        self._hopeless_windows = np.zeros(count, int)
        self._growing_windows = np.zeros(count, int)
        self._runaway_windows = np.zeros(count, int)
        self._growth_rates = np.zeros(count)  # of the energy, over the last window
        self._best_steps = np.zeros(count)  # the longest mean step of any window

        # Far below what the time allowed, the design's oscillations and the timeline each call for.
        linear, timeline = experiment.loop.linear, experiment.timeline
        self.hopeless_step = min(experiment.span, 100 / linear.slowest_decay) / _HOPELESS_STEPS
        event_rate = max(np.abs(linear.continuous_poles.imag).max(), len(timeline.instants) / experiment.span)
        self.hopeless_step = min(self.hopeless_step, 1e-3 / event_rate, 0.1 * timeline.longest_steps.min())

    def is_far_out(self, energies: Array, runs: Array) -> Array:
        """Whether runs are ten times as far out as they started."""
        return energies > 100 * self._record.typical_energy[runs]

    def check(self, now: Array, steps: int, runs: Array) -> Array:
        """The ending of each run, after a window of this many steps; FINISHED for one that should go on."""
        height = self._record.peak_energy[runs]
        elapsed = now - self._checked_at[runs]
        mean_steps, growth_rates = elapsed / steps, np.log(height / self._height[runs]) / elapsed
        has_climbed = (height > self._height[runs]) & self.is_far_out(height, runs)
        is_running_away = self._is_running_away(now, mean_steps, growth_rates, runs)
        self._checked_at[runs], self._height[runs], self._growth_rates[runs] = now, height, growth_rates
        self._best_steps[runs] = np.maximum(self._best_steps[runs], mean_steps)

        hopeless = _count_in_a_row(self._hopeless_windows, runs, mean_steps < self.hopeless_step)
        growing = _count_in_a_row(self._growing_windows, runs, has_climbed)
        runaway = _count_in_a_row(self._runaway_windows, runs, is_running_away)
        is_escaping = (np.minimum(hopeless, growing) >= _PATIENCE_GROWING) | (runaway >= _PATIENCE_GROWING)
        return np.select([is_escaping, hopeless >= _PATIENCE], [BLEW_UP, STALLED], FINISHED)

    def _is_running_away(self, now: Array, mean_steps: Array, growth_rates: Array, runs: Array) -> Array:
        record = self._record
        has_grown = record.peak_energy[runs] > _RUNAWAY_GROWTH * record.typical_energy[runs]
        will_grow = growth_rates * (record.experiment.end - now) > np.log(_RUNAWAY_GROWTH)
        # On the way to a limit cycle, growth dies down as soon as the steps feel the nonlinearity.
        is_undiminished = growth_rates > 0.8 * self._growth_rates[runs]
        has_slowed = _RUNAWAY_SLOWING * mean_steps < self._best_steps[runs]
        return has_grown & will_grow & is_undiminished & has_slowed & ~record.is_driven[runs]


def _count_in_a_row(counts: Array, runs: Array, holds: Array) -> Array:
    """Update the counts of the windows in a row over which something has held for these runs, and return them."""
    counts[runs] = np.where(holds, counts[runs] + 1, 0)
    return counts[runs]
