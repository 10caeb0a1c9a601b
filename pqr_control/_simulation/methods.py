"""One step of a batch of runs, each with its own step size: an explicit method, and one for stiff runs."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import RK45

from .._algebra.arrays import Array

# From times (k,) and points (size, k) to their rates.
Rate = Callable[[Array, Array], Array]

# The numbers of substeps whose results are extrapolated, which give the implicit method its order.
_SUBSTEPS = (1, 2, 3, 4, 5, 6)
# For each stage of the explicit method after the first: the weights of those before it, and when in the step it is.
_STAGES = [(weights[:stage], when) for stage, (weights, when) in enumerate(zip([*RK45.A, RK45.B], [*RK45.C, 1.0]))][1:]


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
    for stage, (weights, when) in enumerate(_STAGES, start=1):
        previous = trial
        trial = weights.dot(flat[:stage]).reshape(point.shape)
        trial *= step
        trial += point
        stages[stage] = rate(t + when * step, trial)
    error = step * RK45.E.dot(flat).reshape(point.shape)
    # The last two stages are at the same time, so their difference quotient sees the Jacobian.
    rise = np.abs((stages[-1] - stages[-2]) / scale)[:-1].max(axis=0)
    run = np.abs((trial - previous) / scale)[:-1].max(axis=0)
    return Trial(trial, stages[-1], error, 5), step * rise / run


class Jacobians(Protocol):
    """Estimates of each run's Jacobian J. The implicit method keeps its order however rough they are."""

    def solver(self, step: Array) -> Callable[[Array], Array]:
        """What multiplies each run's column by (I − step·J)⁻¹."""


class OwnJacobians:
    """One for each run, by differences over `nudge`. The linear algebra is in units of `scale`."""

    def __init__(self, rate: Rate, t: Array, point: Array, slope: Array, scale: Array, nudge: Array) -> None:
        size, count = point.shape
        matrices = np.zeros((count, size, size))
        for j in range(size - 1):  # Nothing depends on the last entry, the cost.
            moved = point.copy()
            moved[j] += nudge[j]
            matrices[:, :, j] = ((rate(t, moved) - slope) / scale * (scale[j] / nudge[j])).T
        self._matrices, self._scale = np.nan_to_num(matrices, posinf=0, neginf=0), scale

    def solver(self, step: Array) -> Callable[[Array], Array]:
        inverses = _inverses(np.eye(len(self._scale)) - step[:, None, None] * self._matrices)
        return lambda columns: self._scale * np.einsum("kij,jk->ik", inverses, columns / self._scale)


class SharedJacobian:
    """One for all runs. In its eigenvectors, each run has its own step with no matrix to invert.

    It suits a large plant whose stiffness is in its linear part, as that of a diffusion is.
    """

    def __init__(self, matrix: Array) -> None:
        self._poles, self._vectors = np.linalg.eig(np.nan_to_num(matrix, posinf=0, neginf=0))
        self._to_modes = np.linalg.pinv(self._vectors)

    def solver(self, step: Array) -> Callable[[Array], Array]:
        # As the identity and a correction, so that poor eigenvectors only make the Jacobian rougher.
        scaled_poles = self._poles[:, None] * step
        gains = scaled_poles / (1 - scaled_poles)
        return lambda columns: columns + (self._vectors @ (gains * (self._to_modes @ columns))).real


def implicit_step(rate: Rate, t: Array, point: Array, slope: Array, step: Array, jacobians: Jacobians) -> Trial:
    """The linearly implicit Euler method, extrapolated."""
    # Neville's table, of the change over the step. Each row extrapolates one order further than the last.
    row: list[Array] = []
    for level, count in enumerate(_SUBSTEPS):
        substep = step / count
        solve = jacobians.solver(substep)
        change = np.zeros(point.shape)
        for done in range(count):
            current = rate(t + done * substep, point + change) if done else slope
            change += substep * solve(current)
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
