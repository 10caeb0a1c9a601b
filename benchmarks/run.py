"""Measure the figures in the manual, and print them as Markdown tables.

Usage: python benchmarks/run.py [SECTION ...]. With no section, all of them run.
"""

import sys
import timeit
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import beside_heyoka
import beside_mpc
import control
import flows
import horizons
import matplotlib.pyplot as plt
import meshes
import numpy as np
import parameters
import proofs
import refinement
import rivals
import sensors
import simulators
from first_call import measure
from guard_trials import trials
from threadpoolctl import threadpool_info
from true_plants import HEADER, SAMPLED_HEADER, measure_sampled, measure_tasks

from pqr_control import basin, compare_degrees, guard, models, pqr

PLOT = Path(__file__).parents[1] / "docs" / "figures" / "performance.png"
BASELINES = "baseline", "blocked"


def table(header, rows):
    print(f"| {header} |", "|" + " --- |" * (header.count("|") + 1), sep="\n")
    for row in rows:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
    print()


def design(problem, degree, **options):
    return pqr(problem.system, problem.Q, problem.R, degree=degree, **options)


def scaling():
    sizes = {2: (32, 64, 128, 256), 3: (16, 32, 64, 128), 5: (8, 12, 20, 32), 7: (6, 8, 16, 20)}
    rows = []
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for colour, (degree, states) in enumerate(sizes.items()):
        ours = {n: measure("pqr", "advection", n, degree) for n in states}
        small = [n for n in states if n ** (degree + 1) < 2e7]
        full, halved = ({n: measure(solver, "advection", n, degree, repeat=1) for n in small} for solver in BASELINES)
        for n, run in ours.items():
            others = [runs[n] for runs in (full, halved) if n in runs]
            if not all(np.isclose(run["top"], other["top"], rtol=1e-6, atol=0) for other in others):
                raise RuntimeError(f"a baseline disagrees at n = {n}, degree {degree}")
            theirs = [*(other["seconds"] for other in others), round(full[n]["megabytes"])] if others else [""] * 3
            in_numpy = measure("pqr", "advection", n, degree, repeat=1, kernels="numpy")["seconds"]
            rows.append([degree, n, run["seconds"], round(run["megabytes"]), in_numpy, *theirs])
        for axis, key in zip(axes, ("seconds", "megabytes")):
            axis.loglog(list(ours), [run[key] for run in ours.values()], f"o-C{colour}", label=f"degree {degree}")
            axis.loglog(list(full), [run[key] for run in full.values()], f"x:C{colour}")
    axes[1].plot([], [], "x:k", label="full storage")
    for axis, label in zip(axes, ("Time of the first call (s)", "Peak memory added (MB)")):
        axis.set(xlabel="States", ylabel=label)
        axis.set_xticks(2 ** np.arange(3, 9), 2 ** np.arange(3, 9))
        axis.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(PLOT, dpi=90)
    table("degree | states | s | MB | NumPy s | Bartels–Stewart s | blocked s | their MB", rows)


def problems():
    cases = [("pqr", "burgers", 16, degree, None) for degree in (3, 4, 5)]
    cases += [(solver, "burgers", 20, 5, None) for solver in ("pqr", "blocked")]
    cases += [("pqr", name, *size, None) for name in ("dense", "dense_discrete") for size in ((20, 5), (40, 3))]
    cases += [("pqr", "allen_cahn", 1000, 3, 12), ("lqr", "allen_cahn", 1000, 1, None)]
    runs = ((case, measure(*case, repeat=1 if case[0] == "blocked" or case[2] > 100 else 3)) for case in cases)
    rows = ([*case[:4], case[4] or "", run["seconds"], round(run["megabytes"])] for case, run in runs)
    table("solver | problem | states | degree | reduce | s | MB", rows)


def reduction():
    def savings(problem, degree):
        laws = (design(problem, degree, reduce=r) for r in (None, 10))
        full, reduced = (compare_degrees(law, problem.horizon, problem.x0, degrees=[degree]).savings[0] for law in laws)
        return degree, f"{full:.4%}", f"{reduced:.4%}", f"{reduced / full:.1%}"

    rows = [["Allen–Cahn", *savings(models.allen_cahn(64), 3)]]
    rows += [["Burgers, published B", *savings(models.burgers(64, published=True), degree)] for degree in (2, 3)]
    # With the integrated B, the full law of degree 3 diverges from this start.
    rows += [["Burgers, integrated B", *savings(models.burgers(64), 2)]]
    table("plant, 64 states | degree | full saving | with r = 10 | kept", rows)


def using():
    def microseconds(function, *args, number=200):
        return 1e6 * np.median(timeit.repeat(lambda: function(*args), number=number, repeat=25)) / number

    def seconds(function, *args, **options):
        start = perf_counter()
        function(*args, **options)
        return perf_counter() - start

    lorenz, burgers = design(models.lorenz(), 7), design(models.burgers(20, published=True), 5)
    problem = models.lorenz()
    rows = [
        *(
            [f"Lorenz, a warm design of degree {d}", f"{microseconds(design, problem, d, number=4) / 1e3:.1f} ms"]
            for d in (1, 7)
        ),
        ["Lorenz, degree 7, one point", f"{microseconds(lorenz, np.ones(3)):.0f} µs"],
        ["the same, guarded", f"{microseconds(guard(lorenz), np.ones(3)):.0f} µs"],
        ["Burgers, 20 states, degree 5, one point", f"{microseconds(burgers, np.ones(20)):.0f} µs"],
        ["the same, for each of 10,000 points in a batch", f"{100 * seconds(burgers, np.ones((20, 10_000))):.0f} µs"],
        [
            "basin of 1,000 Lorenz starts at degree 5, and LQR's",
            f"{seconds(basin, lorenz.truncate(5), 50, radius=100):.1f} s",
        ],
    ]
    table("task | time", rows)


def guarding():
    def row(name, trial, degree):
        ctrl, starts = trial.design(degree), trial.starts(400, seed=1)
        plain, guarded = (basin(law, trial.horizon, x0=starts, settling=0.05) for law in (ctrl, guard(ctrl)))
        lqr, won = guarded.lqr_converged, plain.converged & ~guarded.lqr_converged
        both = guarded.converged & lqr
        ratios = guarded.costs[both] / guarded.lqr_costs[both]
        worst = ", ".join(f"{entry:.2f}" for entry in starts[:, both][:, ratios.argmax()])
        kept = f"{guarded.converged[won].sum()} of {won.sum()}" if won.any() else ""
        counts = lqr.sum(), plain.converged.sum(), guarded.converged.sum(), (lqr & ~both).sum()
        return [
            name,
            f"{trial.radius:g}",
            degree,
            *counts,
            kept,
            f"{np.median(ratios):.3f}",
            f"{ratios.max():.2f}",
            worst,
        ]

    rows = (row(name, trial, degree) for name, trial in trials().items() for degree in (3, 5))
    table(
        "plant | radius | degree | LQR | unguarded | guarded | lost | wins kept | median cost | worst cost "
        "| worst start",
        rows,
    )


def true_plants():
    table(HEADER, measure_tasks())
    table(SAMPLED_HEADER, measure_sampled())
    if find_spec("heyoka"):
        table(beside_heyoka.HEADER, beside_heyoka.measure_beside_heyoka())


def refining():
    table(refinement.HEADER, refinement.measure_refinements())
    table(refinement.GROWTH_HEADER, refinement.measure_growth())


def sparse():
    table(meshes.HEADER, meshes.measure_meshes())
    table(flows.HEADER, flows.measure_flows())


def cores():
    """With one thread and with two."""

    def seconds(threads, *case):
        return measure("pqr", *case, threads=threads)["seconds"]

    rows = []
    for case in ("advection", 128, 3), ("advection", 20, 7), ("advection", 32, 5):
        one, two = seconds(1, *case), seconds(2, *case)
        rows.append([case[2], case[1], one, two, one / two])
    table("degree | states | one thread, s | two, s | ratio", rows)


def beside_lqr():
    """Warm designs of degree 1. The two calls take turns, so that a slow spell of the machine falls on both."""

    def row(name, problem):
        A, B = problem.system.A, problem.system.B
        calls = partial(design, problem, 1), partial(control.lqr, A, B, problem.Q, problem.R)
        number = 1 + 100 // len(A)
        times = [[timeit.timeit(call, number=number) for call in calls] for _ in range(25)]
        ours, theirs = 1e3 * np.median(times, axis=0) / number
        return [name, len(A), ours, theirs, ours / theirs]

    rows = [row("Lorenz", models.lorenz()), *(row("Burgers", models.burgers(n)) for n in (8, 16, 128))]
    table("problem | states | `pqr`, ms | `ct.lqr`, ms | ratio", rows)


def comparing():
    table(rivals.HEADER, rivals.measure_rivals())


def constrained():
    table(refinement.TRACKER_HEADER, refinement.measure_trackers())
    table(beside_mpc.HEADER, beside_mpc.measure_beside_mpc())


def varying():
    table(parameters.HEADER, parameters.measure_sign_off())
    table(parameters.SCHEDULE_HEADER, parameters.measure_schedules())


def following():
    table(horizons.HEADER, horizons.measure_horizons())


def observing():
    table(sensors.HEADER, sensors.measure_observers())
    table(sensors.CODE_HEADER, sensors.measure_code())


def proving():
    table(proofs.HEADER, proofs.measure_proofs())


def proving_boxes():
    table(proofs.BOX_HEADER, proofs.measure_boxes())


def simulating():
    table(simulators.HEADER, simulators.measure_simulators())


OF_THE_SOLVER = scaling, problems, cores, beside_lqr, reduction, sparse
OF_CONTROLLERS = (
    using,
    guarding,
    true_plants,
    refining,
    constrained,
    varying,
    following,
    comparing,
    observing,
    proving,
    proving_boxes,
    simulating,
)
SECTIONS = {section.__name__: section for section in OF_THE_SOLVER + OF_CONTROLLERS}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
    blas = threadpool_info()[0]
    print(f"BLAS: {blas['internal_api']} {blas.get('architecture', '')}, {blas['num_threads']} threads\n")
    for name in sys.argv[1:] or SECTIONS:
        print(f"## {name}\n")
        SECTIONS[name]()
