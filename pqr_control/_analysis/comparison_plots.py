"""The pictures of a comparison of degrees."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from matplotlib.ticker import LogLocator

from .._algebra.arrays import Array
from .._display.axes import control_plot, legend_beside, mark_range, plain, stacked_axes, state_indices
from .._simulation.outcomes import CONVERGED
from .response import ClosedLoopResponse

_MOST_SIGNALS = 4


def plot_responses(
    responses: Sequence[ClosedLoopResponse], ranges: dict[str, Array], states: Any, ax: Any
) -> control.ControlPlot:
    first = responses[0]
    chosen = state_indices(states, first.state_labels, min(_MOST_SIGNALS, first.noutputs))
    signals = [(first.state_labels[i], "bound", [run.x[i] for run in responses]) for i in chosen]
    for j, label in enumerate(first.input_labels[:_MOST_SIGNALS]):
        signals.append((label, "limit", [run.u[j] for run in responses]))

    axes = stacked_axes(ax, len(signals))
    has_blown_up = [np.isinf(run.cost) for run in responses]
    for axis, (label, kind_of_range, curves) in zip(axes, signals):
        for run, curve, is_lost in zip(responses, curves, has_blown_up):
            name = run.sysname if run.outcome == CONVERGED else f"{run.sysname}, {run.outcome}"
            axis.plot(run.t, curve, "--" if is_lost else "-", label=name)
        if any(has_blown_up):
            _ignore_blow_ups(axis, curves, has_blown_up)
        mark_range(axis, ranges.get(label), kind_of_range)
        axis.set_ylabel(plain(label))
    axes[-1].set_xlabel("Time")
    axes[-1].set_xlim(first.t[0], max(map(_end_of_motion, responses)))

    costs = [f"{run.cost:.5g}" for run in responses]
    legend_beside(axes[-1], axes[-1].lines[: len(costs)], costs, title="cost")
    return control_plot(axes, "Closed-loop response by degree", legend_beside(axes[0]))


def plot_savings(degrees: Sequence[str], savings: Array, outcomes: Array, ax: Any) -> control.ControlPlot:
    axes = stacked_axes(ax, 1)
    axis = axes[0]
    spread = np.linspace(-0.3, 0.3, savings.shape[1])
    for place, of_degree in enumerate(savings):
        axis.plot(place + spread, 1 - of_degree, ".", markersize=4)
    shares = (outcomes == CONVERGED).mean(axis=1)
    axis.set_xticks(range(len(shares)), [f"{degree}\n{share:.0%}" for degree, share in zip(degrees, shares)])
    axis.set(xlabel="Degree, and the fraction of starts that converged", ylabel="Cost / LQR's cost", yscale="log")
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_formatter("{x:g}")
    low, high = axis.get_ylim()
    if high > 8 * low:
        axis.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axis.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    return control_plot(axes, "Cost from each start where both converged", None)


def _ignore_blow_ups(axis: Any, curves: list[Array], has_blown_up: list[bool]) -> None:
    """Scale the axis to the other runs, or if there are none to the early part of each."""
    shown = [curve for curve, is_lost in zip(curves, has_blown_up) if not is_lost]
    if not shown:
        shown = [curve[: max(3 * len(curve) // 4, 1)] for curve in curves]
    low, high = min(map(np.min, shown)), max(map(np.max, shown))
    margin = 0.3 * (high - low) or abs(high) or 1
    axis.set_ylim(low - margin, high + margin)


def _end_of_motion(run: ClosedLoopResponse) -> float:
    """A little after the run has settled, so that a long horizon does not hide the transient."""
    distance = np.abs(run.x - run.x[:, -1:])
    moving = np.flatnonzero((distance > 0.005 * distance.max(axis=1, keepdims=True)).any(axis=0))
    if not len(moving):
        return float(run.t[-1])
    return float(run.t[min(int(1.3 * moving[-1]) + 2, len(run.t) - 1)])
