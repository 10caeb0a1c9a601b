"""Axes, labels and legends, for all the plots."""

from collections.abc import Sequence
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np

from .._algebra.arrays import Array
from .._problem.signals import signal_indices

# The mark on each figure that an analysis opens for itself.
_OF_AN_ANALYSIS = "pqr_control.analysis"


def state_indices(states: Any, labels: Sequence[str], default: int) -> list[int]:
    """States given by name or by index; the first few if none are."""
    if states is None:
        return list(range(min(default, len(labels))))
    return signal_indices(states, labels, "states")


def plane(states: Any, labels: Sequence[str]) -> list[int]:
    """The two states to draw, or the only one."""
    chosen = state_indices(states, labels, 2)
    if len(chosen) > 2:
        raise ValueError(f"states must name one or two states to draw, not {len(chosen)}")
    return chosen


def stacked_axes(ax: Any, count: int) -> Array:
    if ax is None:
        size = (7, 5) if count == 1 else (7, 1 + 1.4 * count)
        figure, axes = plt.subplots(count, 1, sharex=True, squeeze=False, figsize=size, layout="constrained")
        figure.set_gid(_OF_AN_ANALYSIS)
        return axes[:, 0]
    axes = np.ravel(np.array(ax, object))
    if len(axes) != count:
        raise control.ControlDimension(f"ax has {len(axes)} axes; this plot needs {count}")
    return axes


def spare_earlier_analysis() -> None:
    """python-control draws over the current figure if it has the right number of axes, whatever they show."""
    if plt.get_fignums() and plt.gcf().get_gid() == _OF_AN_ANALYSIS:
        plt.figure()


def plain(label: str) -> str:
    """A signal's name, which Matplotlib must not read as mathematics."""
    return label.replace("$", r"\$")


def control_plot(axes: Array, title: str, legend: Any) -> control.ControlPlot:
    axes[0].set_title(title, fontsize="medium")
    lines = np.empty((len(axes), 1), object)
    for row, axis in enumerate(axes):
        lines[row, 0] = list(axis.lines)
    return control.ControlPlot(lines, axes[:, None], axes[0].figure, legend)


def legend_beside(axis: Any, *entries: Any, title: str | None = None) -> Any:
    style = {"fontsize": "small", "title_fontsize": "small", "borderaxespad": 0}
    return axis.legend(*entries, title=title, loc="upper left", bbox_to_anchor=(1.01, 1), **style)


def mark_range(axis: Any, ends: Array | None, label: str, across: bool = True) -> None:
    """Draw the finite ones of a signal's limits or bounds. One far outside the data stays out of view."""
    if ends is None:
        return
    low, high = axis.get_ylim() if across else axis.get_xlim()
    margin = 0.05 * (high - low)
    in_view = []
    for end in ends[np.isfinite(ends)]:
        (axis.axhline if across else axis.axvline)(end, color="0.35", linestyle=":", linewidth=1.2, gid=label)
        if low - 40 * margin < end < high + 40 * margin:
            low, high = min(low, end - margin), max(high, end + margin)
            in_view.append(end)
    (axis.set_ylim if across else axis.set_xlim)(low, high)
    for end in in_view:
        _label_line(axis, end, label, across, is_past_middle=end > (low + high) / 2)


def _label_line(axis: Any, position: float, label: str, across: bool, is_past_middle: bool) -> None:
    """Write on the side of the line that faces the middle of the axes, where there is room."""
    gap = -2 if is_past_middle else 2  # in points
    style = {"fontsize": "x-small", "color": "0.35", "textcoords": "offset points"}
    if across:
        style |= {"ha": "right", "va": "top" if is_past_middle else "bottom"}
        axis.annotate(label, (0.995, position), (0, gap), xycoords=axis.get_yaxis_transform(), **style)
    else:
        style |= {"ha": "right" if is_past_middle else "left", "va": "center"}
        axis.annotate(label, (position, 0.5), (gap, 0), xycoords=axis.get_xaxis_transform(), rotation=90, **style)
