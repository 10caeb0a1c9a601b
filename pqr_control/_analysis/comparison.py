"""Which degree to use: each one simulated from the same starts."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, as_controller
from .._problem import arguments
from .._runtime.progress import progress_bar, share
from .._simulation import batch
from .._simulation.outcome import CONVERGED, DIVERGED, SETTLING, UNSETTLED
from .axes import control_plot, legend_beside, plain, stacked_axes, state_indices
from .report import Report, median, number
from .response import ClosedLoopResponse, respond, settling_fraction, time_points

_MOST_SIGNALS = 4


@dataclass(frozen=True, repr=False, eq=False)
class DegreeComparison(Report):
    """The result of `compare_degrees`. It prints as a table.

    Each array but `degrees` has an entry for each degree, or from a batch of starts a row for each degree
    and a column for each start.

    Attributes
    ----------
    degrees : ndarray
        The degrees compared.
    values : ndarray
        The cost that the value series of each degree predicts.
    costs : ndarray
        The simulated cost.
    savings : ndarray
        The fraction of LQR's cost that is saved; NaN unless both runs converged.
    peak_inputs : ndarray
        The largest magnitude of any input.
    outcomes : ndarray
        "converged", "unsettled" or "diverged".
    responses : tuple of ClosedLoopResponse
        The run of each degree, from a single start; empty for a batch.
    """

    degrees: Array
    values: Array
    costs: Array
    savings: Array
    peak_inputs: Array
    outcomes: Array
    responses: tuple[ClosedLoopResponse, ...]

    def plot(self, *, states: Any = None, ax: Any = None) -> control.ControlPlot:
        """Draw the states and inputs of each degree, or from a batch of starts the savings.

        Parameters
        ----------
        states : list of str or int, optional
            The states to draw. The default is the first four. The first four inputs follow them.
        ax : Axes or array of Axes, optional
            One for each signal drawn, or a single one for a batch.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        return self._plot_responses(states, ax) if self.responses else self._plot_savings(ax)

    def _plot_responses(self, states: Any, ax: Any) -> control.ControlPlot:
        first = self.responses[0]
        signals = [("x", i, first.state_labels[i]) for i in state_indices(states, first.state_labels, _MOST_SIGNALS)]
        signals += [("u", j, label) for j, label in enumerate(first.input_labels[:_MOST_SIGNALS])]
        axes = stacked_axes(ax, len(signals))
        bounded = [run for run in self.responses if run.outcome != DIVERGED]
        for axis, (kind, index, label) in zip(axes, signals):
            for degree, run in zip(self.degrees, self.responses):
                name = f"degree {degree}" + ("" if run.outcome == CONVERGED else f", {run.outcome}")
                axis.plot(run.t, getattr(run, kind)[index], "--" if run.outcome == DIVERGED else "-", label=name)
            if len(bounded) < len(self.responses):  # A blow-up must not flatten the other runs.
                shown = [getattr(run, kind)[index] for run in bounded] or [
                    getattr(run, kind)[index, : max(3 * len(run.t) // 4, 1)] for run in self.responses
                ]
                low, high = min(map(np.min, shown)), max(map(np.max, shown))
                margin = 0.3 * (high - low) or abs(high) or 1
                axis.set_ylim(low - margin, high + margin)
            axis.set_ylabel(plain(label))
        axes[-1].set_xlabel("Time")
        axes[-1].set_xlim(first.t[0], max(map(_end_of_motion, self.responses)))
        return control_plot(axes, "Closed-loop response by degree", legend_beside(axes[0]))

    def _plot_savings(self, ax: Any) -> control.ControlPlot:
        axes = stacked_axes(ax, 1)
        spread = np.linspace(-0.3, 0.3, self.savings.shape[1])
        for place, savings in enumerate(self.savings):
            axes[0].plot(place + spread, 1 - savings, ".", markersize=4)
        shares = (self.outcomes == CONVERGED).mean(axis=1)
        axes[0].set_xticks(range(len(shares)), [f"{d}\n{part:.0%}" for d, part in zip(self.degrees, shares)])
        axes[0].set(xlabel="Degree, and the share of starts that converged", ylabel="Cost / LQR's cost", yscale="log")
        for set_formatter in (axes[0].yaxis.set_major_formatter, axes[0].yaxis.set_minor_formatter):
            set_formatter("{x:g}")
        if axes[0].get_ylim()[1] > 8 * axes[0].get_ylim()[0]:
            axes[0].yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
        axes[0].axhline(1, color="0.6", linewidth=0.8, zorder=0)
        return control_plot(axes, "Cost from each start where both converged", None)

    def _table(self) -> tuple[str, list[list[str]], str]:
        rows = [["degree", "value", "cost", "saving", "peak |u|", "outcome"]]
        columns = self.degrees, self.values, self.costs, self.savings, self.peak_inputs, self.outcomes
        for degree, value, cost, saving, peak, outcome in zip(*columns):
            if not self.responses:
                good = outcome == CONVERGED
                value, cost, saving, peak = (median(value), median(cost[good]), median(saving), median(peak[good]))
                counts = {kind: (outcome == kind).sum() for kind in (CONVERGED, UNSETTLED, DIVERGED)}
                outcome = ", ".join(f"{total} {kind}" for kind, total in counts.items() if total)
            elif outcome == DIVERGED:
                peak = np.nan
            rows.append([str(degree), number(value), number(cost), number(saving, ".3%"), number(peak, ".4g"), outcome])
        if self.responses:
            return "Degrees compared from one start", rows, ""
        note = "Medians: of the value over all starts, and of the rest over those that converged."
        return f"Degrees compared from {self.costs.shape[1]} starts", rows, note


def compare_degrees(
    ctrl: Controller,
    timepts: ArrayLike,
    x0: ArrayLike,
    *,
    degrees: Iterable[int] | None = None,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    settling: float = SETTLING,
    executor: Executor | None = None,
) -> DegreeComparison:
    """Simulate every degree of one design, and compare each with LQR.

    Parameters
    ----------
    ctrl : Controller
        The design of the highest degree. Its guard and limits apply at every degree.
    timepts : float or array_like
        The times to report, or just the final time.
    x0 : array_like
        One start (n,), or a batch (n, k).
    degrees : iterable of int, optional
        The degrees to compare. The default is all.
    plant, sample_time, params, settling
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to run a batch.

    Returns
    -------
    DegreeComparison
        The predicted value, simulated cost, saving, peak input and outcome of each degree.
    """
    as_controller(ctrl)
    listed = range(1, ctrl.degree + 1) if degrees is None else np.ravel(np.array(degrees, object))
    chosen = [arguments.as_degree(degree, name="each of degrees") for degree in listed]
    if not chosen:
        raise ValueError("degrees must list at least one degree")
    loops = {degree: ctrl.truncate(degree)._loop(plant, sample_time, params) for degree in sorted({1, *chosen})}
    starts, times, settling = (
        loops[1].deviations(x0, "x0"),
        time_points(loops[1], timepts),
        settling_fraction(settling),
    )

    responses: dict[int, ClosedLoopResponse] = {}
    runs: dict[int, tuple[Any, Any, Any]] = {}
    with progress_bar("compare_degrees") as tick:
        for degree, loop in loops.items():
            ticks = share(tick, 1 / len(loops))
            if starts.ndim == 1:
                run = responses[degree] = respond(loop, starts, times, settling, ticks)
                runs[degree] = run.outcome, run.cost, run.peak_input
            else:
                runs[degree] = batch.run_all(loop, starts, times[0], times[-1], settling, executor, ticks)[:3]
    outcomes, costs, peaks = (np.array(field) for field in zip(*(runs[degree] for degree in chosen)))
    return DegreeComparison(
        degrees=np.array(chosen),
        values=np.array([loops[degree].design.value(starts) for degree in chosen]),
        costs=costs,
        savings=savings_over(costs, outcomes, runs[1][1], runs[1][0]),
        peak_inputs=peaks,
        outcomes=outcomes,
        responses=tuple(responses[degree] for degree in chosen if responses),
    )


def savings_over(costs: Array, outcomes: Array, lqr_costs: Any, lqr_outcomes: Any) -> Array:
    comparable = (outcomes == CONVERGED) & (np.asarray(lqr_outcomes) == CONVERGED) & (np.asarray(lqr_costs) > 0)
    return 1 - np.divide(costs, lqr_costs, out=np.full(costs.shape, np.nan), where=comparable)


def _end_of_motion(run: ClosedLoopResponse) -> float:
    """A little after the run has come to rest, so that a long horizon does not hide the transient."""
    distance = np.abs(run.x - run.x[:, -1:])
    moving = np.flatnonzero((distance > 0.005 * distance.max(axis=1, keepdims=True)).any(axis=0))
    return float(run.t[min(int(1.3 * moving[-1]) + 2, len(run.t) - 1)] if len(moving) else run.t[-1])
