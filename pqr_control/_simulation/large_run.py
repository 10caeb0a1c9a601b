"""What the integrator of a large loop needs to know of one run."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.integrate import OdeSolver

from .._algebra.arrays import Array
from .experiment import Experiment
from .hold import Hold
from .record import Record
from .sparse_slopes import SparseSlopes
from .sparse_steps import Accuracy, SparseSteps

# The relative error of a step; and the absolute one, against the size of the start and its cost.
_RTOL, _ATOL = 2e-5, 1e-5


class LargeRun:
    """Its solvers, one for each segment of the timeline, share their factors."""

    def __init__(self, record: Record, run: int) -> None:
        self._experiment, self._loop = record.experiment, record.experiment.loop
        self._slopes = SparseSlopes(self._loop)
        self._atol = _ATOL * np.append(record.sizes[:, run], 0.1 * record.typical_energy[run])
        self._weights = self._loop.problem.cost.Q.diagonal()
        self._in_forces = None
        if self._loop.plant.polynomial is not None:  # That spares a solve with the mass matrix at every step.
            self._in_forces = copy(self._experiment)
            self._in_forces.loop = self._loop.with_plant(replace(self._loop.plant, keeps_mass=True))

    def solver(
        self, t: float, point: Array, until: float, longest: float, hold: Hold | None, clock: Callable[[float], float]
    ) -> OdeSolver:
        """One for a segment. `clock` gives the time at which to evaluate the loop."""

        def rate(now: float, moving: Array) -> Array:
            return self._rate(self._experiment, hold, clock(now), moving)

        def force(now: float, moving: Array) -> Array:
            return self._force(hold, clock(now), moving)

        accuracy = Accuracy(_RTOL, self._atol, self._weights, longest, unit=self._experiment.span / 1000)
        return SparseSteps(rate, force, t, point, until, self._slopes, partial(self._inputs, hold), accuracy)

    def _rate(self, experiment: Experiment, hold: Hold | None, t: float, point: Array) -> Array:
        state = point[:-1]
        u, own_rate = (self._loop.law(state), None) if hold is None else (hold.u[:, 0], hold.own_rate[:, 0])
        return np.append(experiment.rate(t, state, u, own_rate), self._experiment.cost(t, state, u))

    def _force(self, hold: Hold | None, t: float, point: Array) -> Array:
        if self._in_forces is not None:
            return self._rate(self._in_forces, hold, t, point)
        rate = self._rate(self._experiment, hold, t, point)
        return np.append(self._slopes.mass @ rate[:-1], rate[-1])

    def _inputs(self, hold: Hold | None, state: Array) -> tuple[Array, Array]:
        """u, and its slopes in the state."""
        if hold is not None:
            return hold.u[:, 0], np.zeros(self._loop.linear.K.shape)
        return self._loop.law(state), self._loop.rough_law_jacobian(state)
