"""LQR, SDRE, the series and the refined law, from the same starts on the same plants. It redraws gap.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from refinement import microseconds_in_python
from tasks import TASKS

from pqr_control import basin, limit, refine, sdre

HEADER = "plant | law | converged | mean excess | µs"
PLANTS = "Lorenz", "F-8", "van der Pol", "cart-pole"
PLOT = Path(__file__).parents[1] / "docs" / "figures" / "gap.png"


def compared(task):
    """For each law, its cost above the best path from each of the report's starts, and the time of one call."""
    series = task.design(guarded=True)
    refined = refine(task.design(), task.horizon, box=task.box, plant=task.plant)
    frozen = sdre(task.plant, np.diag(task.state_weights), np.diag(task.input_weights))
    laws = {
        "LQR": task.design(degree=1),
        "SDRE": limit(frozen, *task.limits) if task.limits else frozen,
        "guarded series": series,
        "refined": refined,
    }
    report, results = refined.report, {}
    for name, law in laws.items():
        found = basin(law, 2 * task.horizon, x0=report.starts, plant=task.plant)
        excess = np.where(found.converged, np.maximum(found.costs / report.best_costs - 1, 0), np.inf)
        results[name] = excess, microseconds_in_python(law, 0.5 * np.array(task.box))
    return results


def draw(results):
    figure, axes = plt.subplots(1, len(results), sharey=True, figsize=(9, 2.9), layout="constrained")
    for axis, (plant, of_laws) in zip(axes, results.items()):
        for place, law in enumerate(["LQR", "guarded series", "refined"]):
            percent = 100 * of_laws[law][0]
            kept = percent[np.isfinite(percent)]
            axis.plot(place + np.linspace(-0.3, 0.3, len(kept)), np.maximum(kept, 0.01), ".", markersize=3)
            if len(kept) < len(percent):
                axis.text(place, 4000, f"{len(percent) - len(kept)} lost", ha="center", fontsize="small")
        axis.set_xticks(range(3), ["LQR", "series", "refined"])
        axis.set(title=plant, yscale="log", ylim=(0.007, 1.2e4))
    axes[0].set_yticks([0.01, 1, 100], ["≤ 0.01%", "1%", "100%"])
    axes[0].set_ylabel("Cost above the best path")
    figure.savefig(PLOT, dpi=90)


def measure_rivals():
    results = {}
    for plant in PLANTS:
        results[plant] = compared(TASKS[plant])
        for law, (excess, microseconds) in results[plant].items():
            kept = excess[np.isfinite(excess)]
            yield [plant, law, f"{len(kept)} of {len(excess)}", f"{kept.mean():.1%}", round(microseconds)]
    draw(results)
