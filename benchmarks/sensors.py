"""What an observer loses against the whole state, and how large its C is. The second needs gcc-arm-none-eabi."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from tasks import TASKS

from pqr_control import basin, output_feedback, to_c, track

HEADER = "plant | measured states | LQG | constant gain | extended Kalman filter | the whole state"
CODE_HEADER = "controller | entries of state | flash, bytes | stack, bytes"
MEASURED = {"cart-pole": [0, 1], "ring": [0, 2], "F-8": [1, 2], "reactor": [1]}
STARTS = 40
CORTEX_M4 = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16".split()
FLAGS = "-std=c99 -Os -Wall -Wextra -Wdouble-promotion -Werror -fstack-usage".split()


def behind_observer(name, gain):
    """Its covariances come from the box, and from the mean size of the loop's poles."""
    task, measured = TASKS[name], MEASURED[name]
    ctrl, box = task.design(guarded=True), np.array(task.box, float)
    pace = np.abs(ctrl.E).mean()
    QN, RN = pace * np.diag(box**2), np.diag(box[measured] ** 2) / (25 * pace)
    return output_feedback(ctrl, measured, QN, RN, gain=gain, plant=task.plant)


def measure_observers():
    for name, measured in MEASURED.items():
        task = TASKS[name]
        starts = (task.xeq + task.box * np.random.default_rng(1).uniform(-1, 1, (STARTS, len(task.box)))).T
        laws = behind_observer(name, "constant"), behind_observer(name, "kalman"), task.design(guarded=True)
        found = [basin(law, 2 * task.horizon, x0=starts, plant=task.plant) for law in laws]
        counts = [found[0].baseline_converged.sum(), *(each.converged.sum() for each in found)]
        yield [name, " and ".join(map(str, measured)), *counts]


def sizes_on_a_cortex_m4(ctrl):
    """The stack is the sum over all of its functions, and so a bound."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "law.c").write_text(to_c(ctrl, "law", sample_time=0.01, precision="single"))
        subprocess.run(["arm-none-eabi-gcc", *CORTEX_M4, *FLAGS, "-c", "law.c"], cwd=folder, check=True)
        table = subprocess.run(["arm-none-eabi-size", "law.o"], cwd=folder, capture_output=True, text=True).stdout
        frames = [int(line.split("\t")[1]) for line in Path(folder, "law.su").read_text().splitlines()]
    return int(table.splitlines()[1].split()[3]), sum(frames)


def measure_code():
    task, kalman = TASKS["cart-pole"], behind_observer("cart-pole", "kalman")
    controllers = {
        "the law alone": task.design(guarded=True),
        "with a constant gain": behind_observer("cart-pole", "constant"),
        "with the extended Kalman filter": kalman,
        "the same, tracking the position": track(kalman, [0], plant=task.plant),
    }
    for name, ctrl in controllers.items():
        yield [name, ctrl.nstates, *sizes_on_a_cortex_m4(ctrl)]
