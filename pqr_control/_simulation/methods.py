"""One step of a batch of runs, each with its own step size: an explicit method, and one for stiff runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from .._algebra.arrays import Array

# From times (k,) and points (size, k) to their rates.
Rate = Callable[[Array, Array], Array]

# The numbers of substeps whose results are extrapolated, which give the implicit method its order.
_SUBSTEPS = (1, 2, 3, 4, 5, 6)


class Trial(NamedTuple):
    point: Array
    slope: Array  # the rate at `point`, which is the last that the method asks for
    error: Array
    order: int  # of `error` in the step


def explicit_step(rate: Rate, t: Array, point: Array, slope: Array, step: Array, scale: Array) -> tuple[Trial, Array]:
    """The Dormand–Prince pair. Also gives about the step times the loop's fastest rate, which is stable below 3.3."""
    stages = np.empty((RK45.n_stages + 1, *point.shape))
    stages[0] = slope
    flat = stages.reshape(len(stages), -1)
    trial = previous = point
    for stage, (weights, when) in enumerate(zip([*RK45.A[1:], RK45.B], [*RK45.C[1:], 1.0]), start=1):
        previous = trial
        trial = point + step * (weights[:stage] @ flat[:stage]).reshape(point.shape)
        stages[stage] = rate(t + when * step, trial)
    error = step * (RK45.E @ flat).reshape(point.shape)
    # The last two stages are at the same time, so their difference quotient sees the Jacobian.
    rise = np.abs((stages[-1] - stages[-2]) / scale)[:-1].max(axis=0)
    run = np.abs((trial - previous) / scale)[:-1].max(axis=0)
    return Trial(trial, stages[-1], error, 5), step * rise / run


def implicit_step(rate: Rate, t: Array, point: Array, slope: Array, step: Array, scale: Array, nudge: Array) -> Trial:
    """The linearly implicit Euler method, extrapolated.

    Its order does not depend on the Jacobian being exact, so differences over `nudge` will do. The linear
    algebra is in units of `scale`.
    """
    size = len(point)
    jacobians = np.zeros((point.shape[1], size, size))
    for j in range(size - 1):  # Nothing depends on the last entry, the cost.
        moved = point.copy()
        moved[j] += nudge[j]
        jacobians[:, :, j] = ((rate(t, moved) - slope) / scale * (scale[j] / nudge[j])).T
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)

    # Neville's table, of the change over the step. Each row extrapolates one order further than the last.
    row: list[Array] = []
    for level, count in enumerate(_SUBSTEPS):
        substep = step / count
        inverse = _inverses(np.eye(size) - substep[:, None, None] * jacobians)
        change = np.zeros(point.shape)
        for done in range(count):
            current = rate(t + done * substep, point + change) if done else slope
            change += substep * scale * np.einsum("kij,jk->ik", inverse, current / scale)
        earlier, row = row, [change]
        for order, coarser in enumerate(earlier):
            row.append(row[-1] + (row[-1] - coarser) / (count / _SUBSTEPS[level - 1 - order] - 1))
    trial = point + row[-1]
    return Trial(trial, rate(t + step, trial), row[-1] - row[-2], len(_SUBSTEPS))


def between(point: Array, slope: Array, trial: Trial, step: Array, fractions: Array) -> Array:
    """Hermite's cubic through both ends of a step, at these fractions of it: (size, fractions, k)."""
    s = fractions[:, None]
    first, change = point[:, None], (trial.point - point)[:, None]
    bulge_at_first = (step * slope)[:, None] - change
    bulge_at_last = change - (step * trial.slope)[:, None]
    return first + s * change + s * (1 - s) * ((1 - s) * bulge_at_first + s * bulge_at_last)


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # One singular matrix must fail only its own run's step.
        is_regular = (np.linalg.slogdet(matrices).sign != 0)[:, None, None]
        return np.where(is_regular, np.linalg.inv(np.where(is_regular, matrices, np.eye(matrices.shape[1]))), np.nan)
