"""How near `refine` comes to the optimum, how long it takes, and how fast its law is. It needs a C compiler."""

import subprocess
import tempfile
import timeit
from pathlib import Path
from time import perf_counter

import numpy as np
from tasks import TASKS, Task, arm, ring

from pqr_control import basin, refine, to_c, track

HEADER = "plant | states | s | converged | mean excess | worst | series | LQR | µs in Python | µs in C"
GROWTH_HEADER = "states | inputs | s | converged | mean excess | worst | series | LQR"
TRACKER_HEADER = "plant | set-points | s, plain | s, tracker | converged | low end | middle | high end | series"

# For each plant: the state that is tracked, and the range of its set-points.
TRACKED = {
    "arm": (Task(arm, [20, 0.5], [0.02], [2, 5], 3, (-12, 12), [2.2, 0], 9.6 * np.sin(2.2)), 0, (1.2, 3.1)),
    "van der Pol": (TASKS["van der Pol"], 0, (-0.5, 0.5)),
    "reactor": (TASKS["reactor"], 1, (342, 360)),
}

# The input changes at each call and the outputs are summed, so that the compiler can skip none of them.
TIMER = """
#include <stdio.h>
#include <time.h>

int main(void) {
    double x[] = {%s}, u[%d], total = 0;
    clock_t start = clock();
    for (int call = 0; call < 1000000; call++) {
        x[0] += 1e-9;
        law(x, u);
        total += u[0];
    }
    printf("%%g %%g", (double)(clock() - start) / CLOCKS_PER_SEC, total);
    return 0;
}
"""


def timed_refinement(task):
    start = perf_counter()
    refined = refine(task.design(), task.horizon, box=task.box, plant=task.plant)
    return refined, round(perf_counter() - start, 1)


def report_cells(report):
    """From the printed rows, which end in: converged (three words), mean, its standard error, worst."""
    refined, *others = (line.split()[-6:] for line in str(report).splitlines()[2:5])
    cells = [" ".join(refined[:3]), f"{refined[3]} ± {refined[4]}", refined[5]]
    return cells + [f"{row[3]}, {int(row[2]) - int(row[0])} lost" for row in others]


def microseconds_in_python(ctrl, point):
    return 1e6 * np.median(timeit.repeat(lambda: ctrl(point), number=200, repeat=25)) / 200


def microseconds_in_c(ctrl, point):
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(folder, "timer.c"), Path(folder, "timer")
        source.write_text(to_c(ctrl, "law") + TIMER % (", ".join(map(str, point)), ctrl.noutputs))
        subprocess.run(["cc", "-O2", source, "-o", program], check=True)
        return float(subprocess.run([program], check=True, capture_output=True, text=True).stdout.split()[0])


def measure_refinements():
    for name, task in TASKS.items():
        refined, seconds = timed_refinement(task)
        point = np.add(task.xeq, 0.5 * np.array(task.box))
        speeds = round(microseconds_in_python(refined, point)), f"{microseconds_in_c(refined, point):.1f}"
        yield [name, len(task.box), seconds, *report_cells(refined.report), *speeds]


def measure_growth():
    """Rings of van der Pol oscillators, of which half or just over are forced."""
    for oscillators in 2, 6, 10:
        states, inputs = 2 * oscillators, oscillators // 2 + 1
        refined, seconds = timed_refinement(Task(ring, states * [1], inputs * [1], states * [1], 15))
        yield [states, inputs, seconds, *report_cells(refined.report)]


def measure_trackers():
    """Each set-point's optimum comes from a design of its own, which knows nothing of the tracker."""
    for name, (task, output, (low, high)) in TRACKED.items():
        series, plain_seconds = track(task.design(), [output]), timed_refinement(task)[1]
        start = perf_counter()
        tracker = refine(series, task.horizon, box=task.box, setpoints=(low, high))
        seconds, converged, savable, excesses, of_series = round(perf_counter() - start, 1), 0, 0, [], []
        for r in low, (low + high) / 2, high:
            own = task._replace(xeq=series.at(r).xeq, ueq=series.at(r).ueq).design(guarded=True)
            best = basin(own, 2 * task.horizon, box=task.box, samples=100, baseline="optimal", seed=1)
            for law, means in (tracker, excesses), (series, of_series):
                runs = basin(law, 2 * task.horizon, x0=best.starts, r=r)
                means.append(np.maximum(runs.costs / best.baseline_costs - 1, 0)[runs.converged].mean())
                converged += runs.converged.sum() * (law is tracker)
            savable += np.isfinite(best.baseline_costs).sum()
        cells = [f"{excess:.2%}" for excess in (*excesses, max(of_series))]
        yield [name, f"{low} to {high}", plain_seconds, seconds, f"{converged} of {savable}", *cells]
