"""The starts from which the loop converges, found by simulation."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, as_controller
from .._problem import arguments
from .._runtime.progress import progress_bar, share
from .._simulation import batch
from .._simulation.loop import Loop
from .._simulation.outcome import CONVERGED, DIVERGED, SETTLING, UNSETTLED
from .axes import control_plot, legend_beside, plain, plane, stacked_axes, state_indices
from .comparison import savings_over
from .region import describe_radii, grid_points, search_radii, unit_directions
from .report import Report, median, number
from .response import settling_fraction, time_points

_DEFAULT_SAMPLES = 1000
_LARGEST_GRID = 10**7


@dataclass(frozen=True, repr=False, eq=False)
class Basin(Report):
    """The result of `basin`: sampled, not proved. It prints as a table.

    Attributes
    ----------
    starts : ndarray
        A column for each start, in the coordinates of the plant simulated.
    outcomes, lqr_outcomes : ndarray
        How each run ended, under the controller and under LQR.
    costs, lqr_costs : ndarray
        What each run cost.
    radius : ndarray or None
        The search radius along each state, or None if the starts were given.
    """

    starts: Array
    outcomes: Array
    lqr_outcomes: Array
    costs: Array
    lqr_costs: Array
    radius: Array | None
    _centre: Array
    _labels: tuple[str, ...]
    _name: str

    @property
    def converged(self) -> Array:
        """Whether the controller converged from each start."""
        return self.outcomes == CONVERGED

    @property
    def lqr_converged(self) -> Array:
        """Whether LQR converged from each start."""
        return self.lqr_outcomes == CONVERGED

    @property
    def nearest_failure(self) -> float:
        """The distance from the operating point to the nearest start that did not converge, or ``inf``."""
        return self._nearest(~self.converged)

    def plot(self, *, states: Any = None, ax: Any = None) -> control.ControlPlot:
        """Draw the starts, coloured by which of the controller and LQR converged.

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
        varying = np.flatnonzero(np.ptp(self.starts, axis=1))[:2].tolist() or None
        chosen, axes = plane(varying if states is None else states, self._labels), stacked_axes(ax, 1)
        axis, ours, theirs, points = axes[0], self.converged, self.lqr_converged, self.starts[chosen]
        if len(chosen) == 1:
            axis.plot(points[0, ours], self.costs[ours], ".", color="C2", label=self._name)
            axis.plot(points[0, theirs], self.lqr_costs[theirs], "o", color="C0", fillstyle="none", label="LQR")
            axis.set(ylabel="Cost", xlim=axis.get_xlim() if not np.ptp(points) else (points.min(), points.max()))
        else:
            kinds = [
                ("neither", ~ours & ~theirs, "0.82", "."),
                ("both", ours & theirs, "C0", "o"),
                (f"only {self._name}", ours & ~theirs, "C2", "s"),
                ("only LQR", ~ours & theirs, "C3", "X"),
            ]
            size = np.clip(150 / np.sqrt(len(ours)), 1.5, 7)
            for label, which, colour, marker in kinds:
                axis.plot(*points[:, which], marker, color=colour, ms=size, mew=0, label=f"{label} ({which.sum()})")
            axis.set_ylabel(plain(self._labels[chosen[1]]))
        axis.set_xlabel(plain(self._labels[chosen[0]]))
        return control_plot(axes, f"Basins of {self._name} and LQR (sampled, not proved)", legend_beside(axis))

    def _nearest(self, which: Array) -> float:
        return float(np.linalg.norm(self.starts[:, which] - self._centre[:, None], axis=0).min(initial=np.inf))

    def _table(self) -> tuple[str, list[list[str]], str]:
        rows = [["", CONVERGED, UNSETTLED, DIVERGED, "nearest failure"]]
        for name, outcomes in ((self._name, self.outcomes), ("LQR", self.lqr_outcomes)):
            nearest = self._nearest(outcomes != CONVERGED)
            counts = [str((outcomes == kind).sum()) for kind in rows[0][1:4]]
            rows.append([name, *counts, f"{nearest:.4g}" if nearest < np.inf else "none found"])
        where = "" if self.radius is None else f" within radius {describe_radii(self.radius)}"
        won, lost = self.converged & ~self.lqr_converged, self.lqr_converged & ~self.converged
        saving = median(savings_over(self.costs, self.outcomes, self.lqr_costs, self.lqr_outcomes))
        note = f"Against LQR: {won.sum()} won, {lost.sum()} lost, median saving {number(saving, '.2%')}."
        return f"Basin from {len(self.outcomes)} starts{where} (sampled, not proved)", rows, note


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
) -> Basin:
    """Simulate from many starts, under the controller and under LQR.

    The result is sampled, not proved. LQR gets the controller's limits.

    Parameters
    ----------
    ctrl : Controller
        The controller.
    timepts : float or array_like
        The final time, or a list of times that ends with it.
    radius : float or array_like, optional
        How far from the operating point to search, in all of the plant's states or in each.
    samples : int, optional
        The number of random starts, uniform in that ellipsoid. The default is 1000.
    grid : int, optional
        Use a grid in that box instead, with this many points along each state.
    states : list of str or int, optional
        The states that vary; the others start at the operating point. The default is all.
    x0 : array_like, optional
        Your own starts (n, k), in place of `radius`.
    seed : int or numpy.random.Generator, optional
        The seed of the random starts.
    plant, sample_time, params, settling
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to run the simulations. The results do not depend on it.

    Returns
    -------
    Basin
        The outcome and the cost from each start.
    """
    loop, lqr = (law._loop(plant, sample_time, params) for law in (as_controller(ctrl), ctrl.truncate(1)))
    times, settling = time_points(loop, timepts), settling_fraction(settling)
    is_given = x0 is not None
    if is_given == (radius is not None) or (is_given and (samples, grid, states) != (None,) * 3) or (samples and grid):
        raise control.ControlArgument("give either x0, or a radius with at most one of samples and grid")
    radii = None if is_given else search_radii(radius, loop, with_integrators=False)
    starts = loop.deviations(x0, "x0") if radii is None else _choose_starts(loop, radii, samples, grid, states, seed)
    starts = starts.reshape(len(starts), -1)
    with progress_bar("basin") as tick:
        ours, theirs = (
            batch.run_all(each, starts, times[0], times[-1], settling, executor, share(tick, 0.5))
            for each in (loop, lqr)
        )
    return Basin(
        starts=starts + loop.xeq[:, None],
        outcomes=ours.outcomes,
        lqr_outcomes=theirs.outcomes,
        costs=ours.costs,
        lqr_costs=theirs.costs,
        radius=radii,
        _centre=loop.xeq,
        _labels=tuple(loop.state_labels),
        _name=f"{'guarded ' * (ctrl._fade is not None)}degree {ctrl.degree}",
    )


def _choose_starts(loop: Loop, radii: Array, samples: int | None, grid: int | None, states: Any, seed: Any) -> Array:
    varied = state_indices(states, loop.state_labels[: loop.n], loop.n)
    radii = np.concatenate([radii, np.zeros(loop.q)])
    if grid is not None:
        if not 2 <= arguments.positive_integer(grid, "grid") ** len(varied) <= _LARGEST_GRID:
            raise ValueError(
                f"grid={grid} over {len(varied)} states must give from 2 to {_LARGEST_GRID} starts; "
                "choose the states that vary with states=, or use samples="
            )
        return grid_points(radii, varied, grid)
    count = _DEFAULT_SAMPLES if samples is None else arguments.positive_integer(samples, "samples")
    rng, starts = np.random.default_rng(seed), np.zeros((len(radii), count))
    starts[varied] = unit_directions(rng, len(varied), count) * rng.random(count) ** (1 / len(varied))
    return starts * radii[:, None]
