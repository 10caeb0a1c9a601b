"""Telling a table from a saturation or a wrapped angle, by counting the breaks in a function of one variable."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._algebra.arrays import Array
from .chebyshev import Curve

# End stops and a kink at the point make three breaks, and a saturated sine has four in each turn.
_MOST_BREAKS, _MOST_BREAKS_IN_A_TURN = 3, 4
_TURNS = (2 * np.pi, 360.0)


def is_tabulated(curve: Curve, distance: float) -> Array:
    """A mask of the outputs that are made of many pieces, given that the first break is about this far away."""
    widths = distance * 4.0 ** np.arange(1, 5)
    counts = np.array([_count_breaks(curve, width) for width in widths])
    is_table = counts.max(axis=0) > _MOST_BREAKS
    for turn in _TURNS:
        if is_table.any():
            in_one_turn = counts[widths <= turn / 2].max(axis=0, initial=0)
            has_many = np.maximum(in_one_turn, _count_breaks(curve, turn / 2)) > _MOST_BREAKS_IN_A_TURN
            is_table &= has_many | ~_repeats(curve, turn, distance)
    return is_table


def _count_breaks(curve: Curve, width: float) -> Array:
    samples = curve(np.linspace(-width, width, 129))
    # High differences remove the smooth part, and leave a short burst at each break.
    bursts = np.abs(np.diff(samples, 4, axis=0))
    rounding = 100 * np.finfo(float).eps * np.nanmax(np.abs(samples), axis=0)
    is_burst = bursts > 1000 * (np.nanquantile(bursts, 0.25, axis=0) + rounding)
    # A break rings for four samples, and a narrow smooth feature for longer.
    windows = sliding_window_view(is_burst, 9, axis=0)
    is_alone = ~windows[..., :2].any(axis=-1) & ~windows[..., 7:].any(axis=-1)
    return (windows[..., 2] & is_alone).sum(axis=0)


def _repeats(curve: Curve, period: float, distance: float) -> Array:
    """A mask of the outputs that gain the same amount over any one period."""
    places = distance * np.array([-7.3, -2.9, -1.3, 0.2, 1.7, 3.7, 6.1])
    before = curve(places)
    return np.ptp(curve(places + period) - before, axis=0) < 1e-9 * np.ptp(before, axis=0)
