"""The result of `basin`, with its table and its plot."""

from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._display.axes import control_plot, legend_beside, mark_range, plain, plane, stacked_axes
from .._display.report import Report, Table, median, number
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .baseline import LINEAR_BASELINES
from .comparison import savings_over
from .sign_off import failure_bound, plot_over_parameters, sign_off_table


@dataclass(frozen=True, repr=False, eq=False)
class Basin(Report):
    """The result of `basin`: sampled, not proved. It prints as a table.

    Attributes
    ----------
    starts : ndarray
        A column for each start, in the coordinates of the controller, or of any ``plant=``. The plant's states
        come first, and are followed by any of the controller's.
    outcomes, baseline_outcomes : ndarray
        How each run ended, under the controller and under the baseline, which is LQR or LQG by default.
    costs, baseline_costs : ndarray
        What each run cost, by the controller's cost.
    radius : ndarray or None
        The search radius along each state, or None if a box or the starts were given.
    params : dict
        For each parameter that was drawn at random, its value in each run.
    seeds : ndarray or None
        With ``noise=``, the seed of each run. Pass it to `closed_loop_response` to repeat that run.

    See Also
    --------
    basin : The call that returns it.

    Examples
    --------
    >>> from pqr_control import basin, pqr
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
    seeds: Array | None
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
        if self._baseline_name not in LINEAR_BASELINES:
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
                f"\nThe innermost failure of {self._name} is {self._reach[innermost]:.0%} of the way out to the "
                f"region's edge, at {place}."
            )
        tables = [Table(f"Basin from {len(self.outcomes)} starts{self._region} (sampled, not proved)", rows, note)]
        if self.params:
            tables.append(sign_off_table(self.params, self.outcomes, self.costs))
        return tables
