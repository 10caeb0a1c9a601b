"""When to give up on a run, and whether it has then blown up or stalled."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .batch import Batch
from .run_statistics import BLEW_UP, CHATTERED, STALLED
from .singularities import is_at_pole, is_sliding
from .steppers.base import GAVE_UP, NO_FAILURE, NOT_FINITE, StepState

# A run has stalled once it has been seen to slide this often, with steps so short that this many are still to go.
_SIGHTINGS, _LONG_WAY = 2, 2000
# A run whose steps are this share of the hopeless step may have fallen into a pole of the plant.
_CRAWL = 5e-3
# Checks in a row with hopeless steps that end a run: while it grows, and otherwise, since a fast transient may pass.
_PATIENCE_GROWING, _PATIENCE = 3, 40
# An oscillation that quickens as it grows would take most of its steps on its last stretch. It has escaped once its
# squared norm has grown by this factor, and at an undiminished rate will do so again, in steps this much shorter.
_RUNAWAY_GROWTH, _RUNAWAY_SLOWING = 1e6, 3
# A run that comes to rest on a hard stop bounces ever faster. It chatters once its steps have shrunk by this factor so
# many times, while its squared norm has stayed within this share, and this many steps are still to go.
_QUICKENING, _QUICKENINGS, _STANDSTILL, _ENDLESS = 1.3, 5, 0.1, 5e4


class Checks(NamedTuple):
    """The number of windows from one check to the next."""

    of_singularities: int
    of_growth: int


class StepMonitor:
    """Watches the step sizes of a batch, in windows of `window` steps, and ends the runs that are getting nowhere."""

    def __init__(self, batch: Batch, window: int, checks: Checks | None) -> None:
        self._batch, self._stats, self._window, self._checks = batch, batch.stats, window, checks
        self.windows = 0  # so far
        count = batch.stats.count
        # The times of the last check of each kind.
        self._searched_at, self._measured_at = batch.t.copy(), batch.t.copy()
        self._peak = batch.stats.peak_squared_norm.copy()  # at the last check of growth
        self._growth_rates = np.zeros(count)  # of that peak, between the last two checks
        self._best_steps = np.zeros(count)  # the longest mean step between any two checks
        # The numbers of checks in a row that found each of these.
        self.sliding, self._hopeless, self._growing, self._runaway = np.zeros((4, count), int)
        # Since each run came to a standstill: its squared norm then, its record mean step, and how often that fell.
        self._standstill, self._record_steps, self._quickenings = np.zeros((3, count))

    def end_failed_runs(self, runs: Array, state: StepState, failures: Array | None, has_escaped: Array) -> None:
        """End those of these runs that have escaped in the last step, or that the stepper cannot take further."""
        batch, stats, is_lost = self._batch, self._stats, has_escaped
        if failures is not None:
            # Steps that shrink to nothing, farther out than ever before, mean an escape in finite time.
            squared_norm = stats.squared_norm(state.x[:-1] - stats.targets.states[:, runs])
            is_escaping = (squared_norm >= 0.99 * stats.peak_squared_norm[runs]) & stats.is_far_out(squared_norm, runs)
            is_lost = is_lost | (failures == NOT_FINITE) | ((failures != NO_FAILURE) & is_escaping)
            is_stuck = (failures == GAVE_UP) & batch.is_running[runs] & ~is_lost
            self._stall(runs[is_stuck], state.t[is_stuck], state.x[:, is_stuck])
        batch.terminate(runs[is_lost & batch.is_running[runs]], BLEW_UP)

    def check(self) -> None:
        """Make the checks that are due after one more window."""
        self.windows += 1
        if self._checks is None:
            return
        if self.windows % self._checks.of_singularities == 0:
            self._check_singularities(self._batch.running, self._checks.of_singularities * self._window)
        if self.windows % self._checks.of_growth == 0:
            self._check_growth(self._batch.running, self._checks.of_growth * self._window)

    def _check_singularities(self, runs: Array, steps: int) -> None:
        """End the runs that slide along a jump, or crawl at a pole."""
        batch, simulation = self._batch, self._batch.simulation
        t, x = batch.t[runs], batch.x.take(runs, axis=1)
        mean_steps = (t - self._searched_at[runs]) / steps
        self._searched_at[runs] = t

        # The steps that the timeline itself calls for are no sign of trouble.
        is_slow = (simulation.end - t > _LONG_WAY * mean_steps) & (mean_steps < 0.5 * simulation.timeline.mean_step)
        if is_slow.any():
            arrays = runs, t, x, mean_steps, self._stats.extents[:, runs]
            slow, t_slow, x_slow, steps_slow, sizes = of_columns(arrays, np.flatnonzero(is_slow))
            self.sliding[slow] += is_sliding(batch.field(slow, t_slow), t_slow, x_slow, steps_slow, sizes)
        # A search can miss the jump, so only longer steps clear a run.
        self.sliding[runs[~is_slow]] = 0

        has_stalled, crawls = self.sliding[runs] >= _SIGHTINGS, mean_steps < _CRAWL * simulation.hopeless_step
        self._end_at_poles(runs[crawls], t[crawls], x[:, crawls])
        has_stalled &= batch.is_running[runs]
        self._stall(runs[has_stalled], t[has_stalled], x[:, has_stalled])

    def _check_growth(self, runs: Array, steps: int) -> None:
        """End the runs whose steps have long been hopeless, and sooner those that also grow."""
        batch, stats, simulation = self._batch, self._stats, self._batch.simulation
        t, peak = batch.t[runs], stats.peak_squared_norm[runs]
        elapsed = t - self._measured_at[runs]
        mean_steps, growth_rates = elapsed / steps, np.log(peak / self._peak[runs]) / elapsed
        has_climbed = (peak > self._peak[runs]) & stats.is_far_out(peak, runs)

        has_grown = (peak > _RUNAWAY_GROWTH * stats.typical_squared_norm[runs]) & ~stats.is_driven[runs]
        will_grow = growth_rates * (simulation.end - t) > np.log(_RUNAWAY_GROWTH)
        # On the way to a limit cycle, growth dies down as soon as the steps feel the nonlinearity.
        is_undiminished = growth_rates > 0.8 * self._growth_rates[runs]
        has_slowed = _RUNAWAY_SLOWING * mean_steps < self._best_steps[runs]
        self._measured_at[runs], self._peak[runs], self._growth_rates[runs] = t, peak, growth_rates
        self._best_steps[runs] = np.maximum(self._best_steps[runs], mean_steps)

        hopeless = _count_in_a_row(self._hopeless, runs, mean_steps < simulation.hopeless_step)
        growing = _count_in_a_row(self._growing, runs, has_climbed)
        runaway = _count_in_a_row(self._runaway, runs, has_grown & will_grow & is_undiminished & has_slowed)
        is_escaping = np.maximum(np.minimum(hopeless, growing), runaway) >= _PATIENCE_GROWING
        batch.terminate(runs[is_escaping], BLEW_UP)
        stalled = runs[(hopeless >= _PATIENCE) & ~is_escaping]
        self._stall(stalled, batch.t[stalled], batch.x[:, stalled])
        goes_on = batch.is_running[runs]
        self._check_chatter(runs[goes_on], mean_steps[goes_on])

    def _check_chatter(self, runs: Array, mean_steps: Array) -> None:
        """End the runs that stay where they are, in ever shorter steps that nothing in time calls for."""
        batch, stats, simulation = self._batch, self._stats, self._batch.simulation
        t, changes = batch.t[runs], simulation.time_dependence.changes
        squared_norms = stats.squared_norm(batch.x[:-1, runs] - stats.targets.states[:, runs])
        has_moved = np.abs(squared_norms - self._standstill[runs]) >= _STANDSTILL * squared_norms
        starts_over = has_moved | (mean_steps > 0.1 * simulation.timeline.mean_step)
        is_record = starts_over | (_QUICKENING * mean_steps < self._record_steps[runs])

        self._standstill[runs[starts_over]] = squared_norms[starts_over]
        self._record_steps[runs[is_record]] = mean_steps[is_record]
        self._quickenings[runs] = np.where(starts_over, 0, self._quickenings[runs] + is_record)
        chatters = (self._quickenings[runs] >= _QUICKENINGS) & (simulation.end - t > _ENDLESS * mean_steps)
        # Forcing may rise in frequency too, but hardly so far beyond what the times asked for can show.
        is_forced = changes.begins.searchsorted(t) > changes.ends.searchsorted(t)
        chatters &= ~is_forced | (mean_steps < 0.01 * simulation.timeline.mean_step)
        batch.terminate(runs[chatters], CHATTERED)
        self._end_at_poles(runs[chatters], t[chatters], batch.x[:, runs[chatters]])

    def _stall(self, runs: Array, t: Array, x: Array) -> None:
        """End these runs as stalled, unless a pole of the plant is what stops them."""
        self._batch.terminate(runs, STALLED)
        self._end_at_poles(runs, t, x)

    def _end_at_poles(self, runs: Array, t: Array, x: Array) -> None:
        if len(runs):
            is_lost = is_at_pole(self._batch.field(runs, t), t, x, self._stats.extents[:, runs])
            self._batch.terminate(runs[is_lost], BLEW_UP)


def _count_in_a_row(counts: Array, runs: Array, holds: Array) -> Array:
    """The updated counts of the checks in a row at which something has held for these runs."""
    counts[runs] = np.where(holds, counts[runs] + 1, 0)
    return counts[runs]
