"""The starts from which the loop converges, found by simulation."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, read_only
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.kinds import TrackingController
from .._display.axes import control_plot, legend_beside, mark_range, plain, plane, stacked_axes
from .._display.report import Report, Table, median, number
from .._optimal.paths import require_casadi
from .._problem.draws import Distributions
from .._problem.plant_choice import about_point_of, check_signal_order
from .._runtime import progress
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .._simulation.runs import run_many, typical_start
from .._simulation.scenario import SETTLING, UNBOUNDED, Scenario
from .._simulation.simulation import Simulation
from .._simulation.timeline import time_points
from .._tracking.timetable import Timetable
from .comparison import savings_over
from .optimal import open_loop_design, optimal_results
from .set_points import path_of, with_set_point
from .sign_off import drawn_parameters, failure_bound, plant_title, plot_over_parameters, sign_off_table
from .starts import starts_from

_OPTIMAL = "the best path found"
_LQR, _LQG, _LINEAR_GAME = "LQR", "LQG", "linear H∞"


@dataclass(frozen=True, repr=False, eq=False)
class Basin(Report):
    """The result of `basin`: sampled, not proved. It prints as a table.

    Attributes
    ----------
    starts : ndarray
        A column for each start, in the coordinates of the controller, or of any ``plant=``.
    outcomes, baseline_outcomes : ndarray
        How each run ended, under the controller and under the baseline, which is LQR or LQG by default.
    costs, baseline_costs : ndarray
        What each run cost, by the controller's cost.
    radius : ndarray or None
        The search radius along each state, or None if a box or the starts were given.
    params : dict
        For each parameter that was drawn at random, its value in each run.

    See Also
    --------
    basin : The call that returns it.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> result = basin(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}), 10, x0=[[0.5, 2]])
    >>> result.converged, result.baseline_converged
    (array([ True,  True]), array([ True, False]))
    """

    starts: Array
    outcomes: Array
    baseline_outcomes: Array
    costs: Array
    baseline_costs: Array
    radius: Array | None
    params: dict[str, Array]
    _has_noise: bool
    _region: str
    _reach: Array | None  # how far out each start is, where the region's edge is 1; None if its widths are all alike
    _centre: Array
    _path: Array | None  # the states of any path that is followed
    _nstates: int  # the plant's
    _bounds: Array | None
    _labels: tuple[str, ...]
    _name: str
    _baseline_name: str
    _plant: str

    @property
    def converged(self) -> Array:
        """Whether the controller converged from each start."""
        return self.outcomes == CONVERGED

    @property
    def baseline_converged(self) -> Array:
        """Whether the baseline converged from each start."""
        return self.baseline_outcomes == CONVERGED

    @property
    def lqr_converged(self) -> Array:
        """The same as `baseline_converged`, where the baseline is LQR."""
        return self._of_lqr("converged")

    @property
    def lqr_outcomes(self) -> Array:
        """The same as `baseline_outcomes`, where the baseline is LQR."""
        return self._of_lqr("outcomes")

    @property
    def lqr_costs(self) -> Array:
        """The same as `baseline_costs`, where the baseline is LQR."""
        return self._of_lqr("costs")

    @property
    def nearest_failure(self) -> float:
        """The distance from the operating point to the nearest start that did not converge, or ``inf``."""
        return self._nearest(~self.converged)

    def failure_bound(self, confidence: float = 0.95) -> float:
        """The one-sided Clopper–Pearson bound on the chance that a run does not converge.

        Parameters
        ----------
        confidence : float, optional
            The probability with which the bound holds.

        Returns
        -------
        float
            A bound for runs that are drawn as these were. It has no such meaning for a grid, or for starts of your own
            with no random parameter.
        """
        return failure_bound(int((~self.converged).sum()), len(self.outcomes), confidence)

    def plot(self, *, states: Any = None, ax: Any = None) -> control.ControlPlot:
        """Draw the starts, coloured by which of the controller and the baseline converged, and any bounds.

        If parameters were drawn at random, the outcomes are drawn over those instead, unless `states` is given.

        Parameters
        ----------
        states : list of str or int, optional
            The two states to project on; the default is the first two that vary. Against a single state,
            the costs are drawn.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        if states is None and self.params:
            axes, legend = plot_over_parameters(self.params, self.outcomes, self.costs, ax)
            return control_plot(axes, plain(f"Outcomes of {self._name} (sampled, not proved)"), legend)
        if states is None:
            states = np.flatnonzero(np.ptp(self.starts, axis=1))[:2].tolist() or None
        chosen, axes = plane(states, self._labels), stacked_axes(ax, 1)
        axis = axes[0]
        if len(chosen) == 1:
            self._plot_costs(axis, self.starts[chosen[0]])
        else:
            self._plot_outcomes(axis, self.starts[chosen])
            axis.set_ylabel(plain(self._labels[chosen[1]]))
            if self._path is not None and max(chosen) < self._nstates:
                axis.plot(*self._path[chosen], ":", color="k", linewidth=1.2, label="path")
        axis.set_xlabel(plain(self._labels[chosen[0]]))
        if self._bounds is not None:
            for state, is_vertical_axis in zip(chosen, (False, True)):
                mark_range(axis, self._bounds[:, state], "bound", across=is_vertical_axis)
        title = plain(f"Basins of {self._name} and {self._baseline_name} (sampled, not proved)")
        return control_plot(axes, title, legend_beside(axis, title=f"median saving {self._median_saving}"))

    def _plot_costs(self, axis: Any, points: Array) -> None:
        ours, theirs = self.converged, self.baseline_converged
        axis.plot(points[ours], self.costs[ours], ".", color="C2", label=self._name)
        style = {"color": "C0", "fillstyle": "none", "label": plain(self._baseline_name)}
        axis.plot(points[theirs], self.baseline_costs[theirs], "o", **style)
        axis.set_ylabel("Cost")
        if np.ptp(points):
            axis.set_xlim(points.min(), points.max())

    def _plot_outcomes(self, axis: Any, points: Array) -> None:
        ours, theirs = self.converged, self.baseline_converged
        kinds = [
            ("neither", ~ours & ~theirs, "0.35", "v"),
            ("both", ours & theirs, "C0", "o"),
            (f"only {self._name}", ours & ~theirs, "C2", "s"),
            (f"only {plain(self._baseline_name)}", ~ours & theirs, "C3", "X"),
        ]
        size = np.clip(150 / np.sqrt(len(ours)), 1.5, 7)
        for label, which, colour, marker in kinds:
            axis.plot(*points[:, which], marker, color=colour, ms=size, mew=0, label=f"{label} ({which.sum()})")
        if self._bounds is not None:
            which = self.outcomes == VIOLATED
            label = f"{self._name} violated ({which.sum()})"
            axis.plot(*points[:, which], "o", color="C1", ms=1.4 * size, mew=0.7, fillstyle="none", label=label)

    def _of_lqr(self, field: str) -> Array:
        if self._baseline_name not in (_LQR, _LQG, _LINEAR_GAME):
            raise AttributeError(f"LQR was not run, since baseline= was given; use baseline_{field}")
        return getattr(self, f"baseline_{field}")

    def _nearest(self, which: Array) -> float:
        return float(np.linalg.norm(self.starts[:, which] - self._centre[:, None], axis=0).min(initial=np.inf))

    @property
    def _median_saving(self) -> str:
        return number(
            median(savings_over(self.costs, self.outcomes, self.baseline_costs, self.baseline_outcomes)), ".2%"
        )

    def _tables(self) -> list[Table]:
        kinds = [CONVERGED, UNSETTLED, DIVERGED]
        if self._bounds is not None:
            kinds.append(VIOLATED)
        rows = [["", *kinds, "nearest failure"]]
        for name, outcomes in (self._name, self.outcomes), (self._baseline_name, self.baseline_outcomes):
            nearest = self._nearest(outcomes != CONVERGED)
            counts = [str((outcomes == kind).sum()) for kind in kinds]
            rows.append([name, *counts, f"{nearest:.4g}" if nearest < np.inf else "none found"])
        won = (self.converged & ~self.baseline_converged).sum()
        lost = (self.baseline_converged & ~self.converged).sum()
        note = f"Against {self._baseline_name}: {won} won, {lost} lost, median saving {self._median_saving}."
        if self._reach is not None and not self.converged.all():  # A distance then shows only the largest state.
            innermost = np.where(self.converged, np.inf, self._reach).argmin()
            place = np.array2string(self.starts[: self._nstates, innermost], precision=4, threshold=12)
            note += (
                f"\nThe innermost failure of {self._name} is {self._reach[innermost]:.0%} of the way out, at {place}."
            )
        tables = [Table(f"Basin from {len(self.outcomes)} starts{self._region} (sampled, not proved)", rows, note)]
        if self.params:
            tables.append(sign_off_table(self.params, self.outcomes, self.costs, self._has_noise))
        return tables


def basin(
    ctrl: Controller,
    timepts: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    samples: int | None = None,
    grid: int | None = None,
    states: Any = None,
    x0: ArrayLike | None = None,
    seed: Any = 0,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    settling: float = SETTLING,
    executor: Executor | None = None,
    box: ArrayLike | None = None,
    baseline: Any = None,
    bounds: Any = None,
    disturbance: Any = None,
    delay: float = 0.0,
    noise: ArrayLike | None = None,
    r: Any = None,
) -> Basin:
    """Simulate from many starts, under the controller and under LQR or another baseline.

    The result is sampled, not proved.

    Parameters
    ----------
    ctrl : Controller
        The controller.
    timepts : float or array_like
        The final time, or a list of times that ends with it.
    radius : float or array_like, optional
        The starts are in an ellipsoid: this far from the operating point, in all of the plant's states or in each.
    samples : int, optional
        The number of random starts, uniform in the ellipsoid or the box. The default is 1000. With random parameters
        it may go with `x0`, whose starts are then used in turn.
    grid : int, optional
        Use a grid instead, with this many points along each state. It fills the box, or the box around the ellipsoid.
    states : list of str or int, optional
        The states that vary; the others start at the operating point. The default is all.
    x0 : array_like, optional
        Your own starts (n, k), in place of `radius` or `box`. With none of the three, a controller from `refine` is
        checked over the region that it was refined for.
    seed : int or numpy.random.Generator, optional
        The seed of the random starts, of the parameters, and of the noise.
    plant, sample_time
        As for `closed_loop_response`.
    params : dict, optional
        Parameter values that override the design's. A distribution from ``scipy.stats`` is drawn anew for each run.
        A scheduled controller is told the values, and a box or a radius is about the equilibrium for them.
    settling : float, optional
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to run the simulations. The results do not depend on it.
    box : float or array_like, optional
        The starts are in a box, with these half-widths about the operating point, or about the start of a path.
    baseline : Controller or "optimal", optional
        What to compare with. The default is LQR with the limits of `ctrl`, or if `ctrl` has an observer, LQG with
        its covariances. Another controller keeps its own limits, and is charged the cost of `ctrl`. "optimal" is the
        best path that `optimal_response` finds from each start, which knows nothing of `sample_time`, `delay` or
        `noise`.
    bounds, disturbance, delay, noise
        As for `closed_loop_response`. Every run meets the same noise.
    r
        As for `closed_loop_response`.

    Returns
    -------
    Basin
        The outcome and the cost from each start.

    See Also
    --------
    level_set : A smaller region, found without simulating.
    closed_loop_response : One of these runs in full.

    Notes
    -----
    The starts are integrated as a batch, each with its own step size, at a relative tolerance of 1e-7.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> print(basin(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}), 20, box=2, grid=10))
    Basin from 10 starts within the box ±2 (sampled, not proved)
              converged  unsettled  diverged  nearest failure
    degree 3         10          0         0       none found
         LQR          4          0         6            1.111
    Against LQR: 6 won, 0 lost, median saving 2.57%.
    Plant: the polynomial model.
    """
    distributions, params = Distributions.split_from(params)
    scenario = Scenario(plant, params, sample_time, settling, bounds, disturbance, delay, noise, seed).replayable()
    ctrl, scenario = with_set_point(ctrl, r, scenario, timepts, "basin", distributions.names)
    if isinstance(baseline, TrackingController) and (tracking := design_of(baseline).law.tracking):
        if r is None and tracking.ntracked:
            raise ValueError("baseline is from track() and ctrl is not, so pass baseline.at(r)")
        its_r = r if tracking.ntracked else None
        baseline, its_scenario = with_set_point(baseline, its_r, scenario, timepts, "basin", distributions.names)
        scenario = replace(scenario, params=its_scenario.params)
    else:
        its_scenario = scenario
    loop = loop_of(ctrl, scenario)
    rival, rival_name = _baseline_loop(baseline, ctrl, loop, replace(its_scenario, plant=loop.plant), distributions)
    times = time_points(timepts, float(loop.dt))

    region = starts_from(loop, radius, box, x0, samples, grid, states, seed, bool(distributions))
    starts = region.points
    parameters = drawn_parameters(distributions, loop, starts.shape[1], seed, moves_starts=x0 is None)
    simulation = Simulation.of(loop, times, scenario, typical_start(starts))
    its_starts = initial_states.matching_starts(rival, starts, loop, is_x0=x0 is not None)
    is_optimal = rival_name == _OPTIMAL
    its_simulation = Simulation.of(rival, times, _for_baseline(scenario, is_optimal), typical_start(its_starts))
    if simulation.bounds is not None:
        its_simulation = replace(its_simulation, bounds=initial_states.matching_bounds(rival, simulation.bounds))
    with progress.bar("basin"):
        if is_optimal:
            with progress.stage(0.05):
                [ours] = run_many([simulation], [starts], executor)
            with progress.stage(0.95):
                theirs = optimal_results(its_simulation, its_starts, executor)
        else:
            ours, theirs = run_many([simulation, its_simulation], [starts, its_starts], executor, parameters=parameters)
    if parameters is not None:
        starts = parameters.applied_to([simulation], [starts])[1][0][: loop.size]
    return Basin(
        starts=starts + loop.xeq[:, None],
        outcomes=ours.outcomes,
        baseline_outcomes=theirs.outcomes,
        costs=ours.costs,
        baseline_costs=theirs.costs,
        radius=region.radii,
        params={} if parameters is None else dict(zip(parameters.names, read_only(parameters.values))),
        _has_noise=simulation.noise is not None,
        _region=region.description,
        _reach=region.reach,
        _centre=loop.xeq + loop.path_start,
        _path=path_of(loop, np.linspace(times[0], times[-1], 400)),
        _nstates=loop.n,
        _bounds=None if simulation.bounds is None else simulation.bounds + loop.xeq,
        _labels=tuple(loop.state_labels),
        _name=loop.design.title,
        _baseline_name=rival_name,
        _plant=plant_title(loop, parameters),
    )


def _for_baseline(scenario: Scenario, is_optimal: bool) -> Scenario:
    """Bounds are left out, since the baseline may have other states."""
    return replace(scenario, bounds=UNBOUNDED, noise=None if is_optimal else scenario.noise)


def _baseline_loop(
    baseline: Any, ctrl: Controller, loop: ClosedLoop, scenario: Scenario, distributions: Distributions
) -> tuple[ClosedLoop, str]:
    """The baseline's loop and name. That of the best paths gives them their cost, limits and guesses."""
    # While the set-point stands still, a tracker is matched against what suits that equilibrium.
    set_point = loop.set_point
    is_moving = set_point is not None and not set_point.stands_still
    is_told = loop.design.schedule is not None and bool(set(loop.design.schedule.names) & set(distributions.names))
    ours_there = loop.design if set_point is None or is_moving or is_told else set_point.regulator
    if loop.block.reads_time and baseline is not None:
        theirs_timed = None if isinstance(baseline, str) else design_of(baseline, "baseline").law.timetable
        if theirs_timed is None or not theirs_timed.has_path_of(cast(Timetable, loop.design.law.timetable)):
            raise ValueError("ctrl changes with time, so baseline must follow the same path over the same horizon")
    elif baseline is not None and not isinstance(baseline, str) and design_of(baseline, "baseline").block.reads_time:
        raise ValueError("baseline changes with time and ctrl does not, so their costs cannot be compared")
    elif is_moving and baseline is not None and not isinstance(baseline, TrackingController):
        raise ValueError("r moves, so baseline must be a tracker too")
    if baseline is None:
        name = _LINEAR_GAME if loop.problem.gamma else _LQR if loop.block.reads_state else _LQG
        return ClosedLoop(ours_there.lqr(), scenario, ctrl.state_labels), name
    if isinstance(baseline, str):
        if baseline != "optimal":
            raise ValueError(f'baseline must be a controller or "optimal", not {baseline!r}')
        if scenario.disturbance is not None:
            raise ValueError(
                'baseline="optimal" cannot take a disturbance, which an open-loop path would know beforehand'
            )
        if distributions:
            raise ValueError(
                'baseline="optimal" takes no distribution in params. The report of refine makes that comparison.'
            )
        require_casadi()
        return ClosedLoop(open_loop_design(ours_there), scenario, ctrl.state_labels), _OPTIMAL
    design = design_of(baseline, "baseline")
    ours, theirs = loop.problem, scenario.about_equilibrium(design).problem
    if (theirs.n, theirs.model.ninputs) != (ours.n, ours.model.ninputs) or theirs.m != ours.m:
        raise control.ControlDimension(
            f"baseline takes {theirs.n} states and sets {theirs.m} of {theirs.model.ninputs} inputs; "
            f"ctrl takes {ours.n} and sets {ours.m} of {ours.model.ninputs}"
        )
    check_signal_order(theirs.model, "baseline", ours.model)
    check_signal_order(theirs.model, "baseline", loop.plant.system)
    if not np.array_equal(theirs.controls, ours.controls):
        raise ValueError("baseline must set the same inputs as ctrl, in the same order, to be charged the same cost")
    points = [np.concatenate([problem.origin.xeq, problem.origin.ueq]) for problem in (ours, theirs)]
    if not np.allclose(points[0], points[1], rtol=1e-6, atol=1e-12):
        raise ValueError(f"baseline has the operating point {points[1]}, and ctrl has {points[0]}; they must agree")
    if bool(theirs.model.dt) != bool(ours.model.dt) or float(theirs.model.dt or 0) != float(ours.model.dt or 0):
        raise ValueError(
            f"timebase mismatch: baseline is for a plant with dt={theirs.model.dt}, ctrl for {ours.model.dt}"
        )
    # Both run on one plant, and under one hold unless the baseline was designed for another.
    plant = about_point_of(theirs.model, loop.plant)
    scenario = replace(scenario, plant=plant, sample_time=theirs.sample_time or loop.sample_time)
    rival = ClosedLoop(design, scenario, baseline.state_labels, scored_by=ours)
    if np.size(scenario.noise) > 1 and rival.nmeasured != loop.nmeasured:
        raise ValueError("noise has a level for each signal that ctrl measures, and baseline measures others")
    return rival, f"baseline ({design.title})"
