"""Whether runs are caught on a discontinuity, as where friction sticks.

The rate on each side then points at the other, and an integrator crosses back and forth in steps as short as its
tolerance. A fast transient also takes short steps, but its rate has no jump, and so it can be told apart at once.
"""

import numpy as np

from .._algebra.arrays import Array
from .methods import Rate
from .record import Record

# A run has stalled once it has been seen to slide this often, at a pace that leaves it this many steps to go.
_SIGHTINGS, _LONG_WAY = 2, 2000
# How many of its own steps ahead of a run the jump is looked for.
_STEPS_AHEAD = 20
# A change of the rate that is still there after this many halvings of the distance is a jump.
_HALVINGS = 24
# Error control lets a step across a jump move a state by far less than this share of its size.
_LARGEST_ZIGZAG = 1e-4


class SlidingWatch:
    """It is shown the runs of a record every few steps."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._seen_at = np.full(len(record.costs), record.experiment.begin)
        self._sightings = np.zeros(len(record.costs), int)
        # The steps that the timeline itself calls for are no sign of trouble.
        timeline = record.experiment.timeline
        self._timeline_step = (
            record.experiment.span / np.ceil(np.diff(timeline.instants) / timeline.longest_steps).sum()
        )

    def is_suspect(self, runs: Array) -> Array:
        return self._sightings[runs] > 0

    def has_stalled(self, rate: Rate, now: Array, points: Array, steps: int, runs: Array) -> Array:
        """After this many more steps. `rate` is that of these runs, whose states and costs are now `points`."""
        record = self._record
        mean_steps = (now - self._seen_at[runs]) / steps
        self._seen_at[runs] = now
        is_slow = (record.experiment.end - now > _LONG_WAY * mean_steps) & (mean_steps < 0.5 * self._timeline_step)
        if is_slow.any():
            sizes = record.extents[:, runs]
            self._sightings[runs] += _is_sliding(rate, now, points, np.where(is_slow, mean_steps, 0), sizes)
        # A look can miss the jump, so only a better pace clears a run.
        self._sightings[runs[~is_slow]] = 0
        return self._sightings[runs] >= _SIGHTINGS


def _is_sliding(rate: Rate, t: Array, points: Array, steps: Array, sizes: Array) -> Array:
    """For each run. `points` have the cost as their last row, `steps` are recent ones, and `sizes` the states'."""

    def gap(first: Array, second: Array) -> Array:
        return (np.abs(first - second)[:-1] / sizes).max(axis=0)

    reach = _STEPS_AHEAD * steps
    near, near_rate = points, rate(t, points)
    far = near + reach * near_rate
    far_rate = rate(t, far)
    least_jump = 0.25 * gap(near_rate, far_rate)

    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        middle_rate = rate(t, middle)
        is_in_near_half = gap(near_rate, middle_rate) > gap(middle_rate, far_rate)
        near, near_rate = np.where(is_in_near_half, [near, near_rate], [middle, middle_rate])
        far, far_rate = np.where(is_in_near_half, [middle, middle_rate], [far, far_rate])
        jump = gap(near_rate, far_rate)
        has_jump = jump > least_jump
        if not has_jump.any():
            return has_jump

    # Friction that is overcome has a jump too, but the run goes on beyond it.
    onward_rate = rate(t, far + steps * far_rate)
    turns_back = gap(onward_rate, near_rate) < gap(onward_rate, far_rate)
    return has_jump & turns_back & (jump * steps < _LARGEST_ZIGZAG)
