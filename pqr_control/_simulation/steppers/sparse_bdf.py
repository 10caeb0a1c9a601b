"""A stiff integrator for large loops: the backward differentiation formulas, of orders 1 to 5, on sparse factors.

New factors cost tens of steps. So the step is not free: h over the formula's leading coefficient must be a level of a
coarse geometric sequence, and each level is factored once. The last step may pass the end, which is interpolated.
"""

from dataclasses import replace

import numpy as np

from ..._algebra.arrays import Array
from ..._solvers.sparse.shifted import NoConvergenceError
from ..run_statistics import RunStatistics
from ..sparse_jacobian import SparseJacobian
from ..vector_field import LoopField
from .base import CLOCK_RESOLUTION, GAVE_UP, Stepper, StepState, Trial, failed_trial

# The relative error of a step; and the absolute one, against the size of the start and its cost.
_RTOL, _ATOL = 2e-5, 1e-5
_HIGHEST_ORDER = 5
# The formula of order k is Σ ∇ʲy / j = h·rate, for j from 1 to k. These are its coefficients of y itself.
_LEADING = np.cumsum([0, *(1 / np.arange(1, _HIGHEST_ORDER + 1))])
_LEVEL_RATIO = 4.0
_NEWTON_STEPS, _NEWTON_TOLERANCE = 4, 0.3
_SAFETY = 0.85
# After this many steps in which Newton's method failed, the Jacobian is taken afresh.
_PATIENCE = 6


class SparseBdf(Stepper[LoopField]):
    """The stepper for the only run of `stats`. Its factors last from one segment to the next.

    The errors of the states are taken together, as a root mean square. So that a few costly states are not lost among
    many, that is also taken with the cost's weights.
    """

    def __init__(self, stats: RunStatistics) -> None:
        simulation, loop = stats.simulation, stats.simulation.loop
        self._jacobian = SparseJacobian(loop)
        self._atol = _ATOL * np.append(stats.sizes[:, 0], 0.1 * stats.typical_squared_norm[0])
        self._weights = loop.problem.cost.Q.diagonal()
        self._unit = simulation.span / 1000  # the step size of level 0
        self._end = -np.inf  # of the present segment
        self._in_forces = None
        if loop.plant.polynomial is not None:  # That spares a solve with the mass matrix at every step.
            self._in_forces = simulation.with_plant(replace(loop.plant, keeps_mass=True))

    def step(self, field: LoopField, start: StepState) -> Trial:
        t = float(start.t[0])
        if t >= self._end or field.end[0] < self._end:
            self._begin_segment(field, t, start.x[:, 0])
        correction = self._accepted_correction(t)
        if correction is None:
            return failed_trial(start, GAVE_UP)
        self._advance(correction)
        h, differences = self._step, self._used.copy()
        reached = min(t + h, self._end)

        def dense(fractions: Array) -> Array:
            return (_newton_basis(fractions * (reached - t) / h - 1, len(differences) - 1) @ differences).T[..., None]

        if self._steps_alike > self._order:
            self._choose_next()
        return Trial(start, StepState(np.array([reached]), dense(np.ones(1))[:, 0], start.h, field.held), dense)

    def _begin_segment(self, field: LoopField, t: float, point: Array) -> None:
        """Start again at order 1, since the field may have jumped."""
        self._field, self._end = field, float(field.end[0])
        self._force_field = None if self._in_forces is None else replace(field, simulation=self._in_forces)
        self._longest = min(float(field.longest_step[0]), self._end - t)
        self._order, self._steps_alike, self._failures, self._contraction = 1, 0, 0, 0.5

        # The first step may change the point by the root of the tolerance, since its error is about the square.
        first_rate = field.at_point(t, point)
        speed = self._norm(np.append(first_rate[:-1], 0), point) * np.sqrt(_RTOL)
        self._level = self._level_below(min(self._longest, 1 / speed if speed > 0 else np.inf), 1)
        self._differences = np.zeros((_HIGHEST_ORDER + 3, len(point)))  # y, ∇y, ∇²y, …
        self._differences[:2] = point, self._step * first_rate

    def _force(self, t: float, point: Array) -> Array:
        """The field, with its states' part times the mass matrix."""
        if self._force_field is not None:
            return self._force_field.at_point(t, point)
        rate = self._field.at_point(t, point)
        return np.append(self._jacobian.mass @ rate[:-1], rate[-1])

    @property
    def _step(self) -> float:
        return float(self._unit * _LEVEL_RATIO**self._level * _LEADING[self._order])

    def _accepted_correction(self, t: float) -> Array | None:
        """The correction of the first step size that passes, or None if even the shortest fails."""
        while self._step >= CLOCK_RESOLUTION * max(abs(t), self._longest):
            correction = self._corrector(t)
            if correction is None:
                self._after_failure()
                continue
            error = self._norm(correction, self._differences[0]) / (self._order + 1)
            if error <= 1:
                return correction
            wanted = self._step * max(_SAFETY * error ** (-1 / (self._order + 1)), 0.1)
            self._change(min(self._level_below(wanted, self._order), self._level - 1), self._order)
        return None

    @property
    def _used(self) -> Array:
        return self._differences[: self._order + 1]

    def _corrector(self, t: float) -> Array | None:
        """The new point less the predicted one, or None if Newton's method does not find it."""
        order, scale = self._order, self._unit * _LEVEL_RATIO**self._level
        predicted = self._used.sum(axis=0)
        history = _LEADING[1 : order + 1] @ self._used[1:] / _LEADING[order]
        if self._field.held is None:
            gain = self._field.simulation.loop.rough_law_jacobian(predicted[:-1])
            self._jacobian.gain = np.nan_to_num(gain, posinf=0, neginf=0)
        # Beyond the end, the plant and the disturbance are as they last were.
        time = min(t + self._step, np.nextafter(self._end, -np.inf))
        correction, last_size = np.zeros(len(predicted)), None
        for _ in range(_NEWTON_STEPS):
            force, known = self._force(time, predicted + correction), history + correction
            if not np.isfinite(force).all():
                return None
            try:
                imbalance = force[:-1] - self._jacobian.mass @ known[:-1] / scale
                change = np.append(self._jacobian.solve(1 / scale, imbalance), scale * force[-1] - known[-1])
            except NoConvergenceError:
                return None
            correction += change
            size = self._norm(np.append(change[:-1], 0), predicted)
            if last_size is not None:
                if size > last_size:
                    return None
                self._contraction = max(size / last_size, 0.2 * self._contraction)
            if size * self._contraction <= _NEWTON_TOLERANCE:
                self._contraction = min(1.1 * self._contraction, 1)  # so that it is measured again before long
                return correction
            last_size = size
        return None

    def _after_failure(self) -> None:
        self._failures, self._contraction = self._failures + 1, 0.5
        if self._failures % _PATIENCE == 0:
            state = self._differences[0, :-1]
            self._jacobian.move_to(state, self._field.input_at(float(self._field.end[0]), state))
        else:
            self._change(self._level - 1, self._order)

    def _advance(self, correction: Array) -> None:
        """The correction is the difference of the next order at the new point."""
        differences, order = self._differences, self._order
        differences[order + 2] = correction - differences[order + 1]
        differences[order + 1] = correction
        for lower in range(order, -1, -1):
            differences[lower] += differences[lower + 1]
        self._steps_alike += 1

    def _choose_next(self) -> None:
        """Change to the order, of this one and its neighbours, that allows the highest level of step size."""
        options = []
        for order in range(max(self._order - 1, 1), min(self._order + 1, _HIGHEST_ORDER) + 1):
            error = self._norm(self._differences[order + 1], self._differences[0]) / (order + 1) + 1e-10
            allowed = min(self._step * _SAFETY * error ** (-1 / (order + 1)), self._longest)
            level = min(self._level_below(allowed, order), self._level + 2)
            # On the same level, the order that has most room to spare is the nearest to the next one.
            options.append((level, allowed / _LEADING[order], order))
        level, _, order = max(options)
        if level >= self._level and (level, order) != (self._level, self._order):
            self._change(level, order)

    def _change(self, level: int, order: int) -> None:
        """Restate the differences for another spacing, through the values of their polynomial at the new points."""
        old_step = self._step
        self._level, self._order, self._steps_alike = level, order, 0
        values = _newton_basis(-np.arange(order + 1) * self._step / old_step, order)
        differencing = np.array([np.diff(values[: j + 1][::-1], j, axis=0)[0] for j in range(order + 1)])
        self._differences[: order + 1] = differencing @ self._used

    def _level_below(self, step: float, order: int) -> int:
        return int(np.floor(np.log(step / _LEADING[order] / self._unit) / np.log(_LEVEL_RATIO) + 1e-9))

    def _norm(self, errors: Array, point: Array) -> float:
        allowed = self._atol + _RTOL * np.abs(point)
        shares = errors / allowed
        by_cost = (self._weights @ errors[:-1] ** 2) / (self._weights @ allowed[:-1] ** 2 or 1.0)
        return float(max(np.sqrt(np.mean(shares[:-1] ** 2)), np.sqrt(by_cost), abs(shares[-1])))


def _newton_basis(steps: Array, order: int) -> Array:
    """For points that are so many steps past the latest, a row of what multiplies each backward difference."""
    factors = (steps[:, None] + np.arange(order)) / np.arange(1, order + 1)
    return np.hstack([np.ones((len(steps), 1)), np.cumprod(factors, axis=1)])
