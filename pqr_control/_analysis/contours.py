"""The picture of a value function, with the flow and a region over it."""

from collections.abc import Callable
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._display.axes import control_plot, legend_beside, mark_range, plain, plane, stacked_axes
from .region import grid_points
from .residual import Flow

_POINTS, _FLOW_POINTS = 201, 41
_REGION = "v > 0 and dv/dt < 0\n(sampled)"


def plot_contours(
    flow: Flow, radii: Array, bounds: Array | None, contains: Callable[[Array], Array], states: Any, ax: Any
) -> control.ControlPlot:
    loop = flow.loop
    chosen, axes = plane(states, loop.state_labels), stacked_axes(ax, 1)
    axis, points = axes[0], grid_points(radii, chosen, _POINTS)
    in_plant = points + loop.xeq[:, None]
    values, inside = loop.design.value(points)[0], contains(in_plant)
    if len(chosen) == 1:
        _draw_line(axis, in_plant[chosen[0]], values, flow.value_rate(points)[0], inside)
    else:
        _draw_flow(axis, flow, radii, chosen)
        _draw_plane(axis, in_plant[chosen], values, inside)
        axis.set_ylabel(plain(loop.state_labels[chosen[1]]))
    axis.set_xlabel(plain(loop.state_labels[chosen[0]]))
    if bounds is not None:
        for state, is_vertical_axis in zip(chosen, (False, True)):
            mark_range(axis, bounds[:, state] + loop.xeq[state], "bound", across=is_vertical_axis)
    return control_plot(axes, f"Value function at degree {loop.design.degree}", legend_beside(axis))


def _draw_line(axis: Any, x: Array, values: Array, rates: Array, inside: Array) -> None:
    axis.plot(x, values, label="v")
    axis.plot(x, rates, label="dv/dt")
    reach = 3 * values[inside].max(initial=0) or 1
    axis.fill_between(x, -reach, reach, where=inside, color="C2", alpha=0.2, linewidth=0, label=_REGION)
    axis.axhline(0, color="0.6", linewidth=0.8)
    axis.set_ylim(-reach, reach)


def _draw_plane(axis: Any, points: Array, values: Array, inside: Array) -> None:
    shape = (_POINTS, _POINTS)
    x, y = points.reshape(2, *shape)
    if (values > 0).any():
        quantiles = np.quantile(values[values > 0], [0.03, 0.1, 0.25, 0.5, 0.8])
        levels = np.unique([float(f"{level:.2g}") for level in quantiles])
        lines = axis.contour(x, y, values.reshape(shape), levels, colors="C0", linewidths=1)
        axis.clabel(lines, fontsize="x-small", fmt="%g")
        axis.plot([], [], color="C0", linewidth=1, label="v")
    for region, colour, label in (inside, "C2", _REGION), (values < 0, "C3", "v < 0"):
        if region.any():
            axis.contourf(x, y, region.reshape(shape), [0.5, 1.5], colors=colour, alpha=0.25)
            axis.fill([], [], color=colour, alpha=0.25, label=label)
    axis.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_flow(axis: Any, flow: Flow, radii: Array, chosen: list[int]) -> None:
    points = grid_points(radii, chosen, _FLOW_POINTS)
    x, y = (flow.loop.xeq[j] + np.linspace(-radii[j], radii[j], _FLOW_POINTS) for j in chosen)
    motion = np.ma.masked_invalid(flow.motion(points)[chosen].reshape(2, _FLOW_POINTS, _FLOW_POINTS))
    axis.streamplot(x, y, *motion, color="0.65", linewidth=0.6, arrowsize=0.7, zorder=0)
    axis.plot([], [], color="0.65", linewidth=0.6, label="closed-loop flow")
