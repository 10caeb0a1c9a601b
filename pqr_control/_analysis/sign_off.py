"""What random parameters add to a basin: their values, a bound on the chance of failure, and where the failures lie."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.special

from .._algebra.arrays import Array
from .._display.axes import legend_beside, plain
from .._display.report import Table, number
from .._problem import arguments
from .._problem.draws import Distributions
from .._problem.parameters import check_variables
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .._simulation.run_parameters import RunParameters

_WORST_SHOWN = 5
_MOST_PANELS = 6
# From the best outcome to the worst, with a colour and a marker for each.
_STYLES = {CONVERGED: ("C0", "o"), UNSETTLED: ("C1", "s"), VIOLATED: ("C4", "D"), DIVERGED: ("C3", "X")}


def drawn_parameters(
    distributions: Distributions, loop: ClosedLoop, count: int, seed: Any, moves_starts: bool
) -> RunParameters | None:
    """Values for this many runs, or None if no parameter is random."""
    if not distributions:
        return None
    # A stream of its own, so that the values are independent of the starts and of the noise.
    rng = np.random.default_rng([int(arguments.random_generator(seed).integers(2**63)), 1])
    values, sensors = distributions.draw(count, rng), loop.block.sensors
    tried = np.hstack([values, distributions.draw(20, np.random.default_rng(0))])
    check_variables(loop.plant, distributions.names, tried, [] if sensors is None else sensors.plant_outputs)
    return RunParameters(distributions.names, values, moves_starts)


def plant_title(loop: ClosedLoop, parameters: RunParameters | None) -> str:
    if parameters is None:
        return loop.plant.title
    return f"{loop.plant.without_params(parameters.names).title}, with {', '.join(parameters.names)} drawn at random"


def failure_bound(failures: int, count: int, confidence: Any) -> float:
    """The one-sided Clopper–Pearson upper bound on the probability of failure."""
    if not arguments.positive_number(confidence, "confidence") < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")
    return 1.0 if failures == count else float(scipy.special.betaincinv(failures + 1, count - failures, confidence))


def sign_off_table(params: Mapping[str, Array], outcomes: Array, costs: Array) -> Table:
    """The runs that did worst, and the bound in words."""
    badness = np.select([outcomes == kind for kind in _STYLES], range(len(_STYLES)))
    worst = np.lexsort([-costs, -badness])[:_WORST_SHOWN]
    rows = [["run", *params, "outcome", "cost"]]
    for run in worst:
        rows.append(
            [str(run), *(f"{values[run]:.5g}" for values in params.values()), outcomes[run], number(costs[run], ".5g")]
        )
    failures = int((outcomes != CONVERGED).sum())
    # It is rounded up, so that it stays a bound.
    percent = 100 * failure_bound(failures, len(outcomes), 0.95)
    unit = 10.0 ** (np.floor(np.log10(percent)) - 2)
    note = (
        f"{failures} of {len(outcomes)} runs failed. With 95% confidence, the chance that such a run fails is at most "
        f"{np.ceil(percent / unit) * unit:.3g}%."
    )
    return Table("The worst runs", rows, note)


def plot_over_parameters(params: Mapping[str, Array], outcomes: Array, costs: Array, ax: Any) -> tuple[Array, Any]:
    """The axes and the legend of a panel for each pair of parameters; or for the only one, of the costs against it."""
    failed = outcomes != CONVERGED
    # The parameters that set the failures apart most come first.
    names = sorted(params, key=lambda name: -_separation(params[name], failed)) if len(params) > 2 else list(params)
    pairs: list[Any] = [*combinations(names, 2)][:_MOST_PANELS]
    pairs = pairs or [(names[0], None)]
    if ax is None:
        columns = min(len(pairs), 3)
        size = (7, 5) if len(pairs) == 1 else (1.5 + 3.3 * columns, 3.4 * len(pairs) // columns)
        axes = plt.subplots(len(pairs) // columns, columns, squeeze=False, figsize=size, layout="constrained")[
            1
        ].ravel()
    else:
        axes = np.ravel(np.array(ax, object))[: len(pairs)]
    # A run that diverged has no cost, and is drawn above the others.
    highest = costs[np.isfinite(costs)].max(initial=1)
    for axis, (first, second) in zip(axes, pairs):
        heights = np.where(np.isfinite(costs), costs, 1.1 * highest) if second is None else params[second]
        for kind, (colour, marker) in _STYLES.items():
            if (which := outcomes == kind).any():
                size = np.clip(150 / np.sqrt(which.sum()), 1.5, 5)
                label = f"{kind} ({which.sum()})"
                axis.plot(params[first][which], heights[which], marker, color=colour, ms=size, mew=0, label=label)
        axis.set(xlabel=plain(first), ylabel="Cost" if second is None else plain(second))
        if second is None and highest > 100 * np.median(costs) > 0:
            axis.set_yscale("log")
    return axes, legend_beside(axes[min(len(axes), 3) - 1])


def _separation(values: Array, failed: Array) -> float:
    """The distance of the failures' mean from that of all runs, in standard deviations."""
    return float(abs(values[failed].mean() - values.mean()) / (values.std() or 1)) if failed.any() else 0.0
