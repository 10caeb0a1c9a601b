"""Pictures of a level set in a slice through the operating point: over the flow, or within the sampled basin."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._algebra.sublevel_set import SublevelSet
from .._display.axes import control_plot, legend_beside, mark_range, plain, plane, stacked_axes
from .._problem.region import Box, grid_points
from .._proofs.box_proof import BoxProof
from .._runtime import progress
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .._simulation.runs import run_many, typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.timeline import time_points
from .residual import Flow

# Grid points along each state, by the number of states that are drawn: for v and the sets, and for simulated runs.
_POINTS, _RUNS = {1: 3001, 2: 201}, {1: 201, 2: 31}
_CELL_POINTS = {1: 3001, 2: 501}
_FLOW_POINTS, _RATE_POINTS = 41, 201
_ZOOM_OUT, _TIME_CONSTANTS = 4, 20
_SAMPLED_SET = "v > 0 and dv/dt < 0\n(sampled)"
_OUTCOME_STYLES = [
    (CONVERGED, "converged (sampled)", {"color": "C0", "marker": "o"}),
    (UNSETTLED, "unsettled (sampled)", {"color": "C1", "marker": "s"}),
    (VIOLATED, "passed a bound (sampled)", {"color": "C3", "marker": "+"}),
    (DIVERGED, "diverged (sampled)", {"color": "0.75", "marker": "x"}),
]


class _Slice:
    """Axes for the plane of two states, or for v against one. Its methods take deviations, with a column for each."""

    def __init__(self, loop: ClosedLoop, states: list[int], ax: Any) -> None:
        self.loop, self.states, self.is_plane = loop, states, len(states) == 2
        self._axes = stacked_axes(ax, 1)
        self.axis = self._axes[0]
        self.axis.set_xlabel(plain(loop.state_labels[states[0]]))
        if self.is_plane:
            self.axis.set_ylabel(plain(loop.state_labels[states[1]]))

    def grid(self, widths: Array, count: int | None = None) -> Array:
        return grid_points(widths, self.states, count or _POINTS[len(self.states)])

    def places(self, points: Array) -> Array:
        """The plant's own coordinates in the states that are drawn."""
        return (points + self.loop.xeq[:, None])[self.states]

    def shade(self, grid: Array, inside: Array, heights: tuple[float, float], label: str, **style: Any) -> None:
        """Fill the part of a grid that is inside a set. Against one state, that is a band between the two heights."""
        if not inside.any():
            return
        if self.is_plane:
            x, y, mask = _as_squares(*self.places(grid), inside)
            self.axis.contourf(x, y, mask, [0.5, 1.5], colors=style["color"], alpha=style["alpha"], zorder=1.5)
            self.axis.fill([], [], label=label, **style)
        else:
            self.axis.fill_between(*self.places(grid), *heights, where=inside, linewidth=0, label=label, **style)

    def finish(self, title: str) -> control.ControlPlot:
        self.axis.ticklabel_format(scilimits=(-2, 4))
        return control_plot(self._axes, title, legend_beside(self.axis))


def plot_level_set(
    flow: Flow, radii: Array, bounds: Array | None, contains: Callable[[Array], Array], states: Any, ax: Any
) -> control.ControlPlot:
    """The picture of `LevelSet.plot`. `contains` takes deviations."""
    loop = flow.loop
    view = _Slice(loop, plane(states, loop.state_labels), ax)
    axis, grid = view.axis, view.grid(radii)
    values, inside = loop.value(grid)[0], contains(grid)
    height = 3 * values[inside].max(initial=0) or 1
    if view.is_plane:
        _draw_flow(view, flow, radii)
        _draw_contours(view, grid, values)
    else:
        coarse = view.grid(radii, _RATE_POINTS)
        axis.plot(*view.places(grid), values, label="v")
        axis.plot(*view.places(coarse), flow.value_rate(coarse)[0], label="dv/dt")
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.set_ylim(-height, height)
    view.shade(grid, inside, (-height, height), _SAMPLED_SET, color="C2", alpha=0.25)
    if view.is_plane:
        view.shade(grid, values < 0, (-height, height), "v < 0", color="C3", alpha=0.25)
    if bounds is not None:
        for state, is_vertical_axis in zip(view.states, (False, True)):
            mark_range(axis, bounds[:, state] + loop.xeq[state], "bound", across=is_vertical_axis)
    return view.finish(f"Value function at degree {loop.design.degree}")


def _draw_flow(view: _Slice, flow: Flow, radii: Array) -> None:
    grid = view.grid(radii, _FLOW_POINTS)
    x, y = (flow.loop.xeq[j] + np.linspace(-radii[j], radii[j], _FLOW_POINTS) for j in view.states)
    motion = np.ma.masked_invalid(_as_squares(*flow.motion(grid)[view.states]))
    view.axis.streamplot(x, y, *motion, color="0.65", linewidth=0.6, arrowsize=0.7, zorder=0)
    view.axis.plot([], [], color="0.65", linewidth=0.6, label="closed-loop flow")
    view.axis.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def _draw_contours(view: _Slice, grid: Array, values: Array) -> None:
    if not (values > 0).any():
        return
    quantiles = np.quantile(values[values > 0], [0.03, 0.1, 0.25, 0.5, 0.8])
    levels = np.unique([float(f"{level:.2g}") for level in quantiles])
    lines = view.axis.contour(*_as_squares(*view.places(grid), values), levels, colors="C0", linewidths=1)
    view.axis.clabel(lines, fontsize="x-small", fmt="%g")
    view.axis.plot([], [], color="C0", linewidth=1, label="v")


def _as_squares(*rows: Array) -> list[Array]:
    """Values on the grid of a plane, in the shape that Matplotlib takes."""
    return [row.reshape(round(len(row) ** 0.5), -1) for row in rows]


def plot_certificate(
    loop: ClosedLoop,
    level: float,
    counterexample: Array | None,
    in_box: BoxProof | None,
    bounds: Array | None,
    title: str,
    states: Any,
    box: Any,
    timepts: Any,
    ax: Any,
) -> control.ControlPlot:
    """The picture of `Certificate.plot`."""
    chosen = plane(loop.tested_states[:2].tolist() if states is None else states, loop.state_labels)
    proved = SublevelSet(loop.value, level)
    extents = _extents(loop, proved, chosen)
    if box is None and in_box is not None and in_box.box.widths[chosen].all():
        widths = in_box.box.widths * np.isin(np.arange(loop.size), chosen)
    else:
        widths = _window(loop, extents, chosen, box)
    horizon = _default_horizon(loop, 0 if in_box is None else in_box.longest_run)
    times = time_points(horizon if timepts is None else timepts, float(loop.dt))
    view = _Slice(loop, chosen, ax)

    starts = view.grid(widths, _RUNS[len(chosen)])
    if in_box is not None:  # The runs that are drawn then show just what the proof has left.
        starts = starts[:, ~in_box.contains(starts)]
        fine = view.grid(widths, _CELL_POINTS[len(chosen)])
        view.shade(fine, in_box.contains(fine), (0, level), "proved", color="C2", alpha=0.3)
    if starts.size:
        _draw_runs(view, starts, times, bounds)
    if bounds is not None:
        for state, is_vertical_axis in zip(chosen, (False, True)):
            in_view = np.where(np.abs(bounds[:, state]) <= widths[state], bounds[:, state], [-np.inf, np.inf])
            mark_range(view.axis, in_view + loop.xeq[state], "bound", across=is_vertical_axis)
    if view.is_plane:
        # The set has a grid of its own, since it may be a speck in the picture.
        grid = view.grid(widths if extents is None else np.minimum(widths, 1.2 * extents))
        view.axis.use_sticky_edges = False
    else:
        grid = view.grid(widths)
        view.axis.plot(*view.places(grid), loop.value(grid)[0], color="0.3", label="v")
        view.axis.set_ylabel("v")
        if level > 0:
            view.axis.set_ylim(-0.3 * level, 3 * level)
    view.shade(grid, proved.contains(grid), (0, level), f"proved: v ≤ {level:.5g}", color="C2", alpha=0.75)
    if counterexample is not None and in_box is None:
        _draw_counterexample(view, counterexample)
    return view.finish(title)


def _extents(loop: ClosedLoop, proved: SublevelSet, chosen: list[int]) -> Array | None:
    """The set's reach along each state within the slice, or None if it is empty or does not bound the slice."""
    if not (proved.level > 0 and np.isin(chosen, loop.tested_states).all()):
        return None
    # The ellipse of the quadratic part is a first guess, which is doubled or halved until the set fits it.
    S = loop.quadratic_value.projected_S(np.eye(loop.size)[:, chosen])
    widths = np.zeros(loop.size)
    widths[chosen] = 2 * np.sqrt(proved.level * np.diag(np.linalg.inv(S)))
    for _ in range(100):
        points = grid_points(widths, chosen, 61)
        reach = np.abs(points[:, proved.contains(points)]).max(axis=1)
        shares = reach[chosen] / widths[chosen]
        if ((shares > 0.25) & (shares < 1)).all():
            break
        widths[chosen] *= np.where(shares < 1, np.maximum(1.5 * shares, 0.1), 2)
    return reach


def _window(loop: ClosedLoop, extents: Array | None, chosen: list[int], box: Any) -> Array:
    """The half-width of the picture along every state."""
    if box is None:
        if extents is None:
            raise ValueError("the proved set is empty, or does not bound these states, so it gives no scale. Pass box=")
        return _ZOOM_OUT * extents
    # As everywhere, a box is for the plant's states. One for just those drawn is understood too.
    is_for_plant = np.size(box) == loop.n and max(chosen) < loop.n
    given = Box.from_argument(box, loop.n if is_for_plant else len(chosen)).widths
    widths = np.zeros(loop.size)
    widths[chosen] = given[chosen] if is_for_plant else given
    if not widths[chosen].all():
        raise ValueError(f"box must have a width along each state that is drawn, not {box!r}")
    return widths


def _default_horizon(loop: ClosedLoop, longest_run: float) -> float:
    horizon = longest_run + _TIME_CONSTANTS / abs(loop.design.linear.slowest_decay)
    period = float(loop.dt)
    return period * max(np.ceil(horizon / period), _TIME_CONSTANTS) if period else horizon


def _outcomes(loop: ClosedLoop, times: Array, starts: Array, bounds: Array | None) -> Array:
    simulation = replace(Simulation.of(loop, times, Scenario(), typical_start(starts)), bounds=bounds)
    with progress.bar("basin"):
        [results] = run_many([simulation], [starts], None, is_traced=True)
    return results.outcomes


def _draw_runs(view: _Slice, starts: Array, times: Array, bounds: Array | None) -> None:
    """Mark each initial state by the outcome of its run."""
    outcomes, places = _outcomes(view.loop, times, starts, bounds), view.places(starts)
    if not view.is_plane:
        places = np.vstack([places, np.zeros(places.shape)])
    for outcome, label, style in _OUTCOME_STYLES:
        which = outcomes == outcome
        if which.any():
            view.axis.plot(*places[:, which], linestyle="none", markersize=3, label=label, zorder=1, **style)


def _draw_counterexample(view: _Slice, point: Array) -> None:
    """Mark the point, unless it is off the slice, where its projection may fall inside the proved set."""
    loop = view.loop
    if not np.isin(loop.tested_states, view.states).all():
        return
    place = point[view.states] if view.is_plane else [point[view.states[0]], loop.value(point - loop.xeq)[0]]
    view.axis.plot(*place, "X", color="C3", markeredgecolor="white", markersize=9, label="counterexample", zorder=3)
