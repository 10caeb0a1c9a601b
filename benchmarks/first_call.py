"""Time one design as a user meets it: the first call, in a fresh process."""

import ctypes
import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import baseline
import blocked
import control
import numpy as np
from problems import PROBLEMS

from pqr_control import pqr


def measure(solver, problem, n, degree, reduce=None, repeat=3, threads=None, kernels=None):
    """The medians of the time in seconds, the rise of the peak memory in MB, and what else `_run` reports."""
    command = [sys.executable, __file__, json.dumps([solver, problem, n, degree, reduce])]
    settings = {"OPENBLAS_NUM_THREADS": threads, "PQR_CONTROL_KERNELS": kernels}
    environment = os.environ | {name: str(value) for name, value in settings.items() if value}
    runs = [json.loads(subprocess.check_output(command, env=environment)) for _ in range(repeat)]
    return {key: float(np.median([run[key] for run in runs])) for key in runs[0]}


def _megabytes(field):
    """From Linux's account of this process; NaN elsewhere."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024e-6 for line in lines if line.startswith(field)), np.nan)


def _forget_peak():
    """Leave the building of the model out of the peak. What it freed is given back, or the call would reuse it."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Only glibc has it.
        Path("/proc/self/clear_refs").write_text("5")


def _run(solver, name, n, degree, reduce):
    problem = PROBLEMS[name](n)
    system, Q, R = problem.system, problem.Q, problem.R
    solve = {
        "pqr": lambda: pqr(system, Q, R, degree=degree, reduce=reduce),
        "baseline": lambda: baseline.design(system, Q, R, degree),
        "blocked": lambda: baseline.design(system, Q, R, degree, blocked.solve),
        "lqr": lambda: control.lqr(system.A, system.B, Q, R),
    }[solver]
    _forget_peak()
    before, start = _megabytes("VmRSS"), perf_counter()
    result = solve()
    report = {"seconds": perf_counter() - start, "megabytes": _megabytes("VmHWM") - before}
    if solver in ("baseline", "blocked"):
        report["top"] = baseline.evaluate(result[degree + 1], problem.x0)
    elif solver == "pqr":
        report["top"] = result.value.part(degree + 1)(problem.x0)
    return report


if __name__ == "__main__":
    print(json.dumps(_run(*json.loads(sys.argv[1]))))
