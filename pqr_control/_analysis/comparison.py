"""Which degree to use: each one simulated from the same starts."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, design_of, truncated
from .._display.report import Report, Table, median, number
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.draws import Distributions
from .._problem.plant_choice import chosen_plant
from .._runtime import progress
from .._runtime.jobs import run_jobs
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .._simulation.runs import Results, run_many, run_one, typical_start
from .._simulation.scenario import SETTLING, Scenario, hold_time
from .._simulation.simulation import Simulation
from .._simulation.timeline import time_points
from .best import Candidate, ModelSelection
from .comparison_plots import plot_responses, plot_savings
from .response import MOST_PEAKS, ClosedLoopResponse, more_states, response_of, signal_ranges, timing
from .set_points import with_set_point
from .sign_off import drawn_parameters, plant_title


@dataclass(frozen=True, repr=False, eq=False)
class DegreeComparison(Report):
    """The result of `compare_degrees`. It prints as tables.

    Each array but `degrees` has an entry for each degree, or from a batch of starts a row for each degree
    and a column for each start.

    Attributes
    ----------
    degrees : ndarray
        The degrees compared.
    values : ndarray
        The cost that the value function of each degree predicts; NaN if a tracker's set-point moves.
    costs : ndarray
        The simulated cost.
    savings : ndarray
        The fraction of LQR's cost that is saved, or behind an observer of LQG's; NaN unless both runs converged.
    peak_inputs : ndarray
        The largest magnitude of any input.
    outcomes : ndarray
        "converged", "unsettled", "diverged" or "violated".
    responses : tuple of ClosedLoopResponse
        The run of each degree, from a single start; empty for a batch.
    peak_states, settling_times, times_at_limit : ndarray
        As in `ClosedLoopResponse`. The second axis of `peak_states` runs over the states.

    See Also
    --------
    compare_degrees : The call that returns it.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> compare_degrees(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}), 10, [0.9]).savings.round(2)
    array([0.  , 0.  , 0.26])
    """

    degrees: Array
    values: Array
    costs: Array
    savings: Array
    peak_inputs: Array
    outcomes: Array
    responses: tuple[ClosedLoopResponse, ...]
    peak_states: Array
    settling_times: Array
    times_at_limit: Array
    _headings: tuple[str, ...]  # each degree, or the name of a law that has none
    _selection: ModelSelection
    _centre: Array
    _labels: tuple[str, ...]
    _ranges: dict[str, Array]
    _plant: str

    @property
    def best(self) -> Controller:
        """The controller that did best: of each degree, guarded or not, by starts converged and then by cost.

        The first use simulates each degree again: with a guard if it had none, and without if it had one.
        """
        return self._selection.winner()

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
        if self.responses:
            return plot_responses(self.responses, self._ranges, states, ax)
        return plot_savings(self._headings, self.savings, self.outcomes, ax)

    def _tables(self) -> list[Table]:
        costs = [["degree", "value", "cost", "saving", "peak |u|", "outcome"]]
        transients = [["degree", "settling time", "time at a limit", *self._labels[:MOST_PEAKS]]]
        for row, heading in enumerate(self._headings):
            costs.append([heading, *self._cost_cells(row)])
            transients.append([heading, *self._transient_cells(row)])
        more = more_states(len(self._labels))
        if self.responses:
            return [
                Table("Degrees compared from one start", costs),
                Table("Transients, with each state at its farthest from its target", transients, more),
            ]
        medians = "Medians: of the value over all starts, and of the rest over those that converged."
        return [
            Table(f"Degrees compared from {self.costs.shape[1]} starts", costs, medians),
            Table("The worst transients, of the runs that did not blow up", transients, more),
        ]

    def _cost_cells(self, row: int) -> list[str]:
        value, cost, saving = self.values[row], self.costs[row], self.savings[row]
        peak, outcome = self.peak_inputs[row], self.outcomes[row]
        if not self.responses:
            converged = outcome == CONVERGED
            value, cost, saving, peak = median(value), median(cost[converged]), median(saving), median(peak[converged])
            counts = {kind: (outcome == kind).sum() for kind in (CONVERGED, UNSETTLED, DIVERGED, VIOLATED)}
            outcome = ", ".join(f"{total} {kind}" for kind, total in counts.items() if total)
        elif np.isinf(cost):
            peak = np.nan
        return [number(value), number(cost), number(saving, ".3%"), number(peak, ".4g"), outcome]

    def _transient_cells(self, row: int) -> list[str]:
        is_finite = np.isfinite(np.ravel(self.costs[row]))
        shown = len(self._labels[:MOST_PEAKS])
        if not is_finite.any():
            return ["-"] * (2 + shown)
        settled = np.ravel(self.settling_times[row])
        slowest = settled[np.isfinite(settled)].max() if np.isfinite(settled).any() else np.inf
        peaks = self.peak_states[row].reshape(len(self._centre), -1)[:shown, is_finite]
        farthest = np.abs(peaks - self._centre[:shown, None]).argmax(axis=1)
        cells = timing(slowest, np.ravel(self.times_at_limit[row])[is_finite].max())
        return cells + [f"{peak:.5g}" for peak in peaks[np.arange(shown), farthest]]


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
    bounds: Any = None,
    disturbance: Any = None,
    delay: float = 0.0,
    noise: ArrayLike | None = None,
    seed: Any = 0,
    r: Any = None,
) -> DegreeComparison:
    """Simulate every degree of one design, and compare each with LQR.

    Parameters
    ----------
    ctrl : Controller
        The design of the highest degree. Its guard and limits apply at every degree.
    timepts : float or array_like
        The times to report, or just the final time.
    x0 : array_like
        One start (n,), or a batch (n, k), in the coordinates of the controller, or of any ``plant=``.
    degrees : iterable of int, optional
        The degrees to compare. The default is all.
    plant, sample_time
        As for `closed_loop_response`.
    params : dict, optional
        As for `basin`. A distribution is drawn once for each start, and every degree meets that value.
    settling : float, optional
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to run a batch.
    bounds, disturbance, delay, noise, seed
        As for `closed_loop_response`. Each start has its own noise, which is the same for every degree.
    r
        As for `closed_loop_response`.

    Returns
    -------
    DegreeComparison
        The predicted value, simulated cost, saving, peaks and outcome of each degree.

    See Also
    --------
    basin : One degree against LQR, over a whole region.
    DegreeComparison.best : The degree that did best, with or without a guard.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=3)
    >>> compare_degrees(ctrl, 10, [2], degrees=[1, 3]).outcomes.tolist()
    ['diverged', 'converged']
    """
    distributions, params = Distributions.split_from(params)
    scenario = Scenario(plant, params, sample_time, settling, bounds, disturbance, delay, noise, seed).replayable()
    ctrl, scenario = with_set_point(ctrl, r, scenario, timepts, "compare_degrees", distributions.names)
    design = design_of(ctrl)
    local = scenario.about_equilibrium(design)
    chosen = _chosen_degrees(degrees, design.degree)
    # LQR comes first. It is also degree 1, unless the law is no series, or a nonlinear observer sets it apart from LQG.
    designs = [design.lqr()]
    places: dict[int, int] = {}
    for degree in sorted(set(chosen)):
        lower = truncated(design, degree)
        if degree > 1 or not isinstance(lower.core, SeriesLaw) or not design.block.reads_state:
            designs.append(lower)
        places[degree] = len(designs) - 1

    hold = hold_time(sample_time, local.problem)
    scenario = replace(scenario, plant=chosen_plant(plant, scenario.params, local.problem, local.is_absolute, hold))
    loops = [ClosedLoop(each, scenario, ctrl.state_labels) for each in designs]
    ours = loops[-1]  # LQG may have fewer states.
    starts = initial_states.deviations(ours, x0, "x0")
    batch = starts.reshape(len(starts), -1)
    parameters = drawn_parameters(distributions, ours, batch.shape[1], seed, moves_starts=False)
    starts = starts if parameters is None else batch
    starts_of_each = [initial_states.matching_starts(loops[0], batch, ours), *[batch] * (len(loops) - 1)]
    times = time_points(timepts, float(ours.dt), ours.is_large)
    simulations = [Simulation.of(loop, times, scenario, typical_start(its)) for loop, its in zip(loops, starts_of_each)]

    responses = []
    with progress.bar("compare_degrees"):
        if starts.ndim == 2:
            results = run_many(simulations, starts_of_each, executor, parameters=parameters)
        else:
            runs = run_jobs(run_one, [(each, its[:, 0]) for each, its in zip(simulations, starts_of_each)], None)
            results = [Results(*(field[..., 0] for field in run.results)) for run in runs]
            responses = [response_of(runs[places[d]], simulations[places[d]]) for d in chosen]

    lqr = results[0]
    compared = Results(*(np.array(field) for field in zip(*(results[places[degree]] for degree in chosen))))
    entries = [
        Candidate(truncated(design, degree), np.ravel(outcomes), np.ravel(costs))
        for degree, outcomes, costs in zip(chosen, compared.outcomes, compared.costs)
    ]
    values = np.array(
        [local.value.between(0, degree + 1)(ours.wrapped(starts)[: design.problem.size])[0] for degree in chosen]
    )
    if parameters is not None or (ours.set_point is not None and not ours.set_point.stands_still):
        values[:] = np.nan  # The series predicts the cost of reaching one equilibrium, on one plant.
    return DegreeComparison(
        degrees=np.array(chosen),
        values=values,
        costs=compared.costs,
        savings=savings_over(compared.costs, compared.outcomes, lqr.costs, lqr.outcomes),
        peak_inputs=compared.peak_inputs,
        outcomes=compared.outcomes,
        responses=tuple(responses),
        peak_states=compared.peak_states,
        settling_times=compared.settling_times,
        times_at_limit=compared.times_at_limit,
        _headings=tuple(str(degree) if design.core.has_degree else design.title for degree in chosen),
        _selection=ModelSelection(ctrl, entries, simulations[-1], batch, parameters),
        _centre=ours.xeq,
        _labels=tuple(ours.state_labels[: design.problem.size]),
        _ranges=signal_ranges(simulations[-1]),
        _plant=plant_title(ours, parameters),
    )


def savings_over(costs: Array, outcomes: Array, baseline_costs: Array, baseline_outcomes: Array) -> Array:
    """The fraction of the baseline's cost that is saved, or NaN unless both converged."""
    comparable = (outcomes == CONVERGED) & (baseline_outcomes == CONVERGED) & (baseline_costs > 0)
    return 1 - np.divide(costs, baseline_costs, out=np.full(costs.shape, np.nan), where=comparable)


def _chosen_degrees(degrees: Any, highest: int) -> list[int]:
    listed = range(1, highest + 1) if degrees is None else np.ravel(np.array(degrees, object))
    chosen = [arguments.as_degree(degree, name="each of degrees") for degree in listed]
    if not chosen:
        raise ValueError("degrees must list at least one degree")
    return chosen
