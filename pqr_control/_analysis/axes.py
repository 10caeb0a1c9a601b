"""What all the plots share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np

from .._algebra.arrays import Array


def state_indices(states: Any, labels: Sequence[str], default: int) -> list[int]:
    """States given by name or by index; the first few if none are."""
    if states is None:
        return list(range(min(default, len(labels))))
    chosen = []
    for state in [states] if isinstance(states, str | Integral) else states:
        if state not in labels and not (isinstance(state, Integral) and 0 <= int(state) < len(labels)):
            raise ValueError(f"states holds {state!r}; expected a state's name, or an index below {len(labels)}")
        chosen.append(labels.index(state) if isinstance(state, str) else int(state))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"states must list distinct states, not {states!r}")
    return chosen


def plane(states: Any, labels: Sequence[str]) -> list[int]:
    """The two states to draw, or the only one."""
    chosen = state_indices(states, labels, 2)
    if len(chosen) > 2:
        raise ValueError(f"states must name one or two states to draw, not {len(chosen)}")
    return chosen


def stacked_axes(ax: Any, count: int) -> Array:
    if ax is None:
        size = (7, 5) if count == 1 else (7, 1 + 1.4 * count)
        return plt.subplots(count, 1, sharex=True, squeeze=False, figsize=size, layout="constrained")[1][:, 0]
    axes = np.ravel(np.array(ax, object))
    if len(axes) != count:
        raise control.ControlDimension(f"ax has {len(axes)} axes; this plot needs {count}")
    return axes


def plain(label: str) -> str:
    """A signal's name, which Matplotlib must not read as mathematics."""
    return label.replace("$", r"\$")


def control_plot(axes: Array, title: str, legend: Any) -> control.ControlPlot:
    axes[0].set_title(title, fontsize="medium")
    lines = np.empty((len(axes), 1), object)
    for row, axis in enumerate(axes):
        lines[row, 0] = list(axis.lines)
    return control.ControlPlot(lines, axes[:, None], axes[0].figure, legend)


def legend_beside(axis: Any) -> Any:
    return axis.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", borderaxespad=0)
