"""The picture of a proved set, inside the basin that simulation finds."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._display.axes import control_plot, legend_beside, plain, plane, stacked_axes
from .._proofs.rays import is_in_set
from .._runtime import progress
from .._simulation.experiment import Experiment
from .._simulation.loop import Loop
from .._simulation.runs import run_many, typical_start
from .._simulation.scenario import Scenario
from .._simulation.timeline import time_points
from .._simulation.verdict import CONVERGED, UNSETTLED
from .region import box_widths, grid_points

# Points along each state: for the proved set, and for the runs in a plane and on a line.
_POINTS, _STARTS_IN_PLANE, _STARTS_ON_LINE = 301, 31, 201
_ZOOM_OUT, _TIME_CONSTANTS = 4, 20
_PROVED = {"color": "C2", "alpha": 0.75}
_SAMPLED = [
    (CONVERGED, "converged (sampled)", {"color": "C0", "marker": "o"}),
    (UNSETTLED, "unsettled (sampled)", {"color": "C1", "marker": "s"}),
    (None, "diverged (sampled)", {"color": "0.75", "marker": "x"}),
]


def plot_certificate(
    loop: Loop, level: float, counterexample: Array | None, title: str, states: Any, box: Any, timepts: Any, ax: Any
) -> control.ControlPlot:
    chosen = plane(loop.judged[:2].tolist() if states is None else states, loop.state_labels)
    widths = _window(loop, level, chosen, box)
    times = time_points(_default_horizon(loop) if timepts is None else timepts, float(loop.dt))
    axes = stacked_axes(ax, 1)
    axis = axes[0]

    starts = grid_points(widths, chosen, _STARTS_IN_PLANE if len(chosen) == 2 else _STARTS_ON_LINE)
    _draw_runs(axis, loop, chosen, starts, _outcomes(loop, times, starts))
    if len(chosen) == 2:
        _draw_set_in_plane(axis, loop, level, chosen, widths)
        axis.set_ylabel(plain(loop.state_labels[chosen[1]]))
    else:
        _draw_set_on_line(axis, loop, level, chosen, widths)
        axis.set_ylabel("v")
    axis.set_xlabel(plain(loop.state_labels[chosen[0]]))
    axis.ticklabel_format(scilimits=(-2, 4))
    if counterexample is not None:
        _draw_counterexample(axis, loop, chosen, counterexample)
    return control_plot(axes, title, legend_beside(axis))


def _window(loop: Loop, level: float, chosen: list[int], box: Any) -> Array:
    """The half-width of the picture along every state."""
    widths = np.zeros(loop.size)
    if box is not None:
        # As everywhere, a box is for the plant's states. One for just those drawn is understood too.
        is_for_plant = np.size(box) == loop.n and max(chosen) < loop.n
        widths[chosen] = box_widths(box, loop.n)[chosen] if is_for_plant else box_widths(box, len(chosen))
        if not widths[chosen].all():
            raise ValueError(f"box must have a width along each state that is drawn, not {box!r}")
    elif level > 0 and np.isin(chosen, loop.judged).all():
        widths[chosen] = _ZOOM_OUT * _extents(loop, level, chosen)
    else:
        raise ValueError("the proved set is empty, or does not bound these states, so it gives no scale. Pass box=")
    return widths


def _extents(loop: Loop, level: float, chosen: list[int]) -> Array:
    """How far the proved set reaches along the chosen states, within their plane."""
    directions = np.eye(loop.size)[:, chosen]
    widths = np.zeros(loop.size)
    # The ellipse of the quadratic part is a first guess, which is doubled or halved until the set fits it.
    widths[chosen] = 2 * np.sqrt(level * np.diag(np.linalg.inv(loop.design.linear.curvature(directions))))
    for _ in range(100):
        points = grid_points(widths, chosen, 61)
        reach = np.abs(points[:, is_in_set(loop.design.value, level, points)]).max(axis=1)[chosen]
        shares = reach / widths[chosen]
        if ((shares > 0.25) & (shares < 1)).all():
            break
        widths[chosen] *= np.where(shares < 1, np.maximum(1.5 * shares, 0.1), 2)
    return reach


def _default_horizon(loop: Loop) -> float:
    horizon = _TIME_CONSTANTS / abs(loop.design.linear.slowest_decay)
    period = float(loop.dt)
    return period * max(np.ceil(horizon / period), _TIME_CONSTANTS) if period else horizon


def _outcomes(loop: Loop, times: Array, starts: Array) -> Array:
    experiment = Experiment(loop, times, Scenario(), typical_start(starts))
    with progress.bar("basin"):
        [results] = run_many([experiment], [starts], None, is_traced=True)
    return results.outcomes


def _draw_runs(axis: Any, loop: Loop, chosen: list[int], starts: Array, outcomes: Array) -> None:
    places = (starts + loop.xeq[:, None])[chosen]
    if len(chosen) == 1:
        places = np.vstack([places, np.zeros(places.shape)])
    for outcome, label, style in _SAMPLED:
        which = ~np.isin(outcomes, [CONVERGED, UNSETTLED]) if outcome is None else outcomes == outcome
        if which.any():
            axis.plot(*places[:, which], linestyle="none", markersize=3, label=label, zorder=1, **style)


def _draw_set_in_plane(axis: Any, loop: Loop, level: float, chosen: list[int], widths: Array) -> None:
    # The set has a grid of its own, since it may be a speck in the picture.
    if level > 0 and np.isin(chosen, loop.judged).all():
        near = np.zeros(loop.size)
        near[chosen] = 1.2 * _extents(loop, level, chosen)
        widths = np.minimum(widths, near)
    points = grid_points(widths, chosen, _POINTS)
    inside = is_in_set(loop.design.value, level, points).reshape(_POINTS, _POINTS)
    x, y = (points + loop.xeq[:, None])[chosen].reshape(2, _POINTS, _POINTS)
    axis.use_sticky_edges = False
    if inside.any():
        axis.contourf(x, y, inside, [0.5, 1.5], colors=_PROVED["color"], alpha=_PROVED["alpha"], zorder=2)
        axis.fill([], [], label=f"proved: v ≤ {level:.5g}", **_PROVED)


def _draw_set_on_line(axis: Any, loop: Loop, level: float, chosen: list[int], widths: Array) -> None:
    points = grid_points(widths, chosen, 10 * _POINTS)
    x, values = points[chosen[0]] + loop.xeq[chosen[0]], loop.design.value(points)[0]
    axis.plot(x, values, color="0.3", label="v")
    if level > 0:
        inside = is_in_set(loop.design.value, level, points)
        axis.fill_between(x, 0, level, where=inside, linewidth=0, label=f"proved: v ≤ {level:.5g}", **_PROVED)
        axis.set_ylim(-0.3 * level, 3 * level)


def _draw_counterexample(axis: Any, loop: Loop, chosen: list[int], point: Array) -> None:
    """One that is off the plane is left out, since its shadow may fall inside the proved set."""
    if not np.isin(loop.judged, chosen).all():
        return
    place = point[chosen] if len(chosen) == 2 else [point[chosen[0]], loop.design.value(point - loop.xeq)[0]]
    axis.plot(*place, "X", color="C3", markeredgecolor="white", markersize=9, label="counterexample", zorder=3)
