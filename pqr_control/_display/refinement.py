"""The report of a refined law's distance from the optimum."""

from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._blocks.block import Block
from .axes import control_plot, legend_beside, stacked_axes
from .report import Report, Table, number

# The rows of the costs that are kept.
LAWS = ("refined", "series", "LQR")
_CAVEAT = "This is sampled, not proved, and the best path found may not be the true optimum."


@dataclass(frozen=True, repr=False, eq=False)
class RefinementReport(Report):
    """A refined law against the best open-loop paths, from starts that the fit never saw. It prints as a table.

    It is sampled, not proved, and the best path found may not be the true optimum.

    Attributes
    ----------
    starts : ndarray
        A column for each test start from which the equilibrium was reached, in the coordinates of the controller, or of
        any ``plant=``.
    best_costs : ndarray
        The least cost that was found from each of them.
    solved : ndarray of bool
        Whether that is the cost of a locally optimal path. Where it is not, the solver failed, and the cost is only
        that of the best run at hand, so no excess is given.
    starts_without_path : ndarray
        A column for each start from which neither the solver nor a law reached the equilibrium. That does not prove
        that nothing can.
    setpoints : ndarray or None
        For a tracker, a column for each of `starts` with its set-point.

    See Also
    --------
    refine : The call that makes it.
    basin : Check more starts, with ``baseline="optimal"`` if you like.

    Examples
    --------
    >>> from pqr_control import pqr, refine
    >>> report = refine(pqr([[0]], [[1]], 1, 1), 10, box=2).report
    >>> bool(report.converged.all()), report.mean_excess < 1e-3
    (True, True)
    """

    starts: Array
    best_costs: Array
    solved: Array
    starts_without_path: Array
    setpoints: Array | None
    _costs: Array  # a row for each of LAWS, infinite where it did not converge
    _degree: int
    _remark: str
    _plant: str
    _references: str  # the names of the rows of `setpoints`

    @property
    def converged(self) -> Array:
        """Whether the refined law converged, within any bounds, from each of `starts`."""
        return np.isfinite(self._costs[0])

    @property
    def excess(self) -> Array:
        """The refined law's cost above that of the best path found from each start, as a fraction: 0.01 is 1%.

        It is ``inf`` where the law did not converge, and otherwise NaN where the start was not `solved`.
        """
        return self._excess[0]

    @property
    def mean_excess(self) -> float:
        """The mean of `excess` where that is finite: 0.01 is 1%. NaN if no start was solved."""
        return _summary(self.excess)[0]

    def plot(self, *, ax: Any = None) -> control.ControlPlot:
        """Draw each law's cost above the best path, with the starts in order of that gap.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        axes = stacked_axes(ax, 1)
        axis, count = axes[0], len(self.best_costs)
        shares = 100 * np.arange(1, count + 1) / count
        for name, excess, colour in zip(self._names, self._excess, ("C2", "C1", "C0")):
            lost = np.isinf(excess).sum()
            label = f"{name}, {lost} lost" if lost else name
            known = np.sort(excess[np.isfinite(excess)])
            axis.plot(shares[: len(known)], 100 * known, ".-", color=colour, label=label)
        axis.set_yscale("symlog", linthresh=0.1)
        axis.yaxis.set_major_formatter("{x:g}%")
        axis.set(xlabel="Test starts, in order of excess (%)", ylabel="Cost above the best path found")
        axis.set(xlim=(0, 101), ylim=(0, max(axis.get_ylim()[1], 1)))
        axis.grid(alpha=0.3)
        return control_plot(axes, "The gap to the optimum (sampled, not proved)", legend_beside(axis))

    @property
    def _names(self) -> list[str]:
        return [LAWS[0], f"{LAWS[1]} of degree {self._degree}", LAWS[2]]

    @property
    def _excess(self) -> Array:
        ratios = np.divide(self._costs, self.best_costs, out=np.ones(self._costs.shape), where=self.best_costs > 0)
        return np.where(np.isinf(self._costs), np.inf, np.where(self.solved, ratios - 1, np.nan))

    def _tables(self) -> list[Table]:
        count, without_path = len(self.best_costs), self.starts_without_path.shape[1]
        rows = [["", "converged", "mean excess", "its standard error", "worst excess"]]
        for name, excess in zip(self._names, self._excess):
            cells = [number(figure, ".2%") for figure in _summary(excess)]
            rows.append([name, f"{count - np.isinf(excess).sum()} of {count}", *cells])
        notes = [self._remark, _CAVEAT]
        if without_path:
            remark = "which does not prove that there is none: see starts_without_path."
            notes.insert(0, f"No path to the equilibrium was found from {without_path} more, {remark}")
        if unsolved := count - self.solved.sum():
            remark = "The excess leaves them out, and may be larger there: see solved."
            notes.insert(0, f"THE SOLVER FOUND NO OPTIMUM from {unsolved} of these starts. {remark}")
        title = f"Cost above the best path found, from {count} starts that the fit never saw"
        table = Table(title, rows, "\n".join(filter(None, notes)))
        return [table] if self.setpoints is None else [table, self._by_set_point(self.setpoints)]

    def _by_set_point(self, set_points: Array) -> Table:
        rows = [[self._references, "converged", "mean excess", "its standard error", "worst excess"]]
        for r in np.unique(set_points, axis=1).T:
            excess = self.excess[(set_points == r[:, None]).all(axis=0)]
            cells = [number(figure, ".2%") for figure in _summary(excess)]
            rows.append(
                [", ".join(f"{entry:.4g}" for entry in r), f"{(~np.isinf(excess)).sum()} of {len(excess)}", *cells]
            )
        return Table(f"The refined law at each {'set-point' if self._references == 'r' else 'tested value'}", rows)


def limits_of(block: Block) -> dict[str, Array]:
    """The test results that say for which limits they hold."""
    unlimited = np.full(block.problem.m, np.inf)
    return {
        "limits": np.array([-unlimited, unlimited]) if block.limits is None else block.limits,
        "rate_limits": unlimited if block.rate_limits is None else block.rate_limits,
    }


def report_from(
    test_results: dict[str, Array], degree: int, block: Block, plant: str, unfiltered: list[str]
) -> RefinementReport:
    """The report of a refined law's test results, for a controller that now has this block, in deviations.

    `unfiltered` names the states whose bounds have no safety filter.
    """
    remarks = []
    if unfiltered:
        remarks.append(
            f"NO SAFETY FILTER KEEPS THE BOUNDS ON {', '.join(unfiltered)}. They were only a penalty in the fit, so "
            "some starts may break them even if none of these did. Count those with basin."
        )
    if test_results["is_unchanged"].item():
        remarks.append("The fit did no better than the law that it was given, so that law was kept.")
    if test_results.get("is_idealised", np.zeros(1)).item():
        remarks.append(
            "The rate limit was modelled as if the sampling were very fast. Check your own sample_time with basin."
        )
    if "knew_parameters" in test_results:
        remarks.append("Each best path knew the value of each random parameter, which no law here does.")
    if not all(
        np.allclose(now, test_results.get(name, np.inf), rtol=1e-9, atol=0) for name, now in limits_of(block).items()
    ):
        remarks.append("THESE FIGURES ARE OUT OF DATE: the limits have changed since. Refine again.")
    solved = test_results.get("is_solved", np.ones(len(test_results["best_costs"])))
    # A file that does not say which starts were solved shows a failure as a best cost that is some law's own.
    if (
        "is_solved" not in test_results
        and (test_results["costs"][1:] == test_results["best_costs"]).any(axis=0).mean() > 0.5
    ):
        remarks.append("Most of the best costs are those of the series or LQR, and may not be optimal. Refine again.")
    tracking = block.feedback.law.tracking
    schedule = None if tracking is None else tracking.schedule
    return RefinementReport(
        test_results["starts"],
        test_results["best_costs"],
        solved.astype(bool),
        test_results["starts_without_path"],
        test_results.get("set_points"),
        test_results["costs"],
        degree,
        " ".join(remarks),
        plant,
        ", ".join(["r"] * bool(tracking and tracking.ntracked) + list(schedule.names if schedule else [])),
    )


def _summary(excess: Array) -> tuple[float, float, float]:
    """The mean of the finite excesses, its standard error, and the largest."""
    finite = excess[np.isfinite(excess)]
    if not len(finite):
        return np.nan, np.nan, np.nan
    return float(finite.mean()), float(finite.std() / np.sqrt(len(finite))), float(finite.max())
