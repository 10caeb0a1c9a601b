"""A stiff integrator for large loops: the backward differentiation formulas, of orders 1 to 5, on sparse factors.

New factors cost tens of steps. So the step is not free: h over the formula's leading coefficient must be a rung of a
coarse ladder, and each rung is factored once. The last step may pass the end, which is then interpolated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._algebra.arrays import Array
from .._solvers.factor import SingularError
from .sparse_slopes import SparseSlopes

_HIGHEST_ORDER = 5
# The formula of order k is Σ ∇ʲy / j = h·rate, for j from 1 to k. These are its coefficients of y itself.
_LEADING = np.cumsum([0, *(1 / np.arange(1, _HIGHEST_ORDER + 1))])
_RUNG_RATIO = 4.0
_NEWTON_STEPS, _NEWTON_TOLERANCE = 4, 0.3
_SAFETY = 0.85
# After this many steps in which Newton's method failed, the slopes are taken afresh.
_PATIENCE = 6


class Accuracy(NamedTuple):
    rtol: float
    atol: Array
    weights: Array  # of each state in the cost
    longest: float  # step
    unit: float  # one rung of the ladder, which solvers that share their factors have in common


class SparseSteps(OdeSolver):
    """The last entry of the point is the cost.

    `force` is the rate with its states' part times the mass matrix. `inputs` gives u at a state, and its slopes there.
    The errors of the states are taken together, as a root mean square. So that a few dear states are not lost among
    many, that is also taken with the cost's weights.
    """

    t: float

    def __init__(
        self,
        rate: Callable[[float, Array], Array],
        force: Callable[[float, Array], Array],
        t: float,
        point: Array,
        until: float,
        slopes: SparseSlopes,
        inputs: Callable[[Array], tuple[Array, Array]],
        accuracy: Accuracy,
    ) -> None:
        super().__init__(rate, t, point, until, vectorized=False)
        self._force, self._slopes, self._inputs = force, slopes, inputs
        self._rtol, self._atol, self._weights, longest, self._unit = accuracy
        self._longest = min(longest, until - t)
        self._order, self._steps_alike, self._failures, self._contraction = 1, 0, 0, 0.5

        # The first step may change the point by the root of the tolerance, since its error is about the square.
        first_rate = self.fun(t, point)
        speed = self._norm(np.append(first_rate[:-1], 0), point) * np.sqrt(self._rtol)
        self._rung = self._rung_below(min(self._longest, 1 / speed if speed > 0 else np.inf), 1)
        self._differences = np.zeros((_HIGHEST_ORDER + 3, len(point)))  # y, ∇y, ∇²y, …
        self._differences[:2] = point, self._step * first_rate

    @property
    def _step(self) -> float:
        return float(self._unit * _RUNG_RATIO**self._rung * _LEADING[self._order])

    def _step_impl(self) -> tuple[bool, str | None]:
        while True:
            if self._step < 1e-14 * max(abs(self.t), self._longest):
                return False, self.TOO_SMALL_STEP
            correction = self._corrector()
            if correction is None:
                self._after_failure()
                continue
            error = self._norm(correction, self._differences[0]) / (self._order + 1)
            if error <= 1:
                break
            wanted = self._step * max(_SAFETY * error ** (-1 / (self._order + 1)), 0.1)
            self._change(min(self._rung_below(wanted, self._order), self._rung - 1), self._order)

        self._advance(correction)
        reached = self.t + self._step
        self._interpolant = _Interpolant(self.t, min(reached, self.t_bound), reached, self._step, self._used.copy())
        self.t = self._interpolant.t
        self.y = self._interpolant(self.t)
        if self._steps_alike > self._order:
            self._choose_next()
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        return self._interpolant

    @property
    def _used(self) -> Array:
        return self._differences[: self._order + 1]

    def _corrector(self) -> Array | None:
        """The new point less the predicted one, or None if Newton's method does not find it."""
        order, scale = self._order, self._unit * _RUNG_RATIO**self._rung
        predicted = self._used.sum(axis=0)
        history = _LEADING[1 : order + 1] @ self._used[1:] / _LEADING[order]
        self._slopes.gain = np.nan_to_num(self._inputs(predicted[:-1])[1], posinf=0, neginf=0)
        # Beyond the end, the plant and the disturbance are as they last were.
        time = min(self.t + self._step, np.nextafter(self.t_bound, -np.inf))
        correction, last_size = np.zeros(len(predicted)), None
        for _ in range(_NEWTON_STEPS):
            force, known = self._force(time, predicted + correction), history + correction
            if not np.isfinite(force).all():
                return None
            try:
                imbalance = force[:-1] - self._slopes.mass @ known[:-1] / scale
                change = np.append(self._slopes.solve(1 / scale, imbalance), scale * force[-1] - known[-1])
            except (SingularError, np.linalg.LinAlgError):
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
            self._slopes.move_to(state, self._inputs(state)[0])
        else:
            self._change(self._rung - 1, self._order)

    def _advance(self, correction: Array) -> None:
        """The correction is the difference of the next order at the new point."""
        differences, order = self._differences, self._order
        differences[order + 2] = correction - differences[order + 1]
        differences[order + 1] = correction
        for lower in range(order, -1, -1):
            differences[lower] += differences[lower + 1]
        self._steps_alike += 1

    def _choose_next(self) -> None:
        """Of this order and its neighbours, the one that allows the longest step on the ladder."""
        options = []
        for order in range(max(self._order - 1, 1), min(self._order + 1, _HIGHEST_ORDER) + 1):
            error = self._norm(self._differences[order + 1], self._differences[0]) / (order + 1) + 1e-10
            allowed = min(self._step * _SAFETY * error ** (-1 / (order + 1)), self._longest)
            rung = min(self._rung_below(allowed, order), self._rung + 2)
            # On the same rung, the order that has most room to spare is the nearest to the next one.
            options.append((rung, allowed / _LEADING[order], order))
        rung, _, order = max(options)
        if rung >= self._rung and (rung, order) != (self._rung, self._order):
            self._change(rung, order)

    def _change(self, rung: int, order: int) -> None:
        """Restate the differences for another spacing, through the values of their polynomial at the new points."""
        old_step = self._step
        self._rung, self._order, self._steps_alike = rung, order, 0
        values = _newton_basis(-np.arange(order + 1) * self._step / old_step, order)
        differencing = np.array([np.diff(values[: j + 1][::-1], j, axis=0)[0] for j in range(order + 1)])
        self._differences[: order + 1] = differencing @ self._used

    def _rung_below(self, step: float, order: int) -> int:
        return int(np.floor(np.log(step / _LEADING[order] / self._unit) / np.log(_RUNG_RATIO) + 1e-9))

    def _norm(self, errors: Array, point: Array) -> float:
        allowed = self._atol + self._rtol * np.abs(point)
        shares = errors / allowed
        by_cost = (self._weights @ errors[:-1] ** 2) / (self._weights @ allowed[:-1] ** 2 or 1.0)
        return float(max(np.sqrt(np.mean(shares[:-1] ** 2)), np.sqrt(by_cost), abs(shares[-1])))


class _Interpolant(DenseOutput):
    def __init__(self, t_old: float, t: float, reached: float, step: float, differences: Array) -> None:
        super().__init__(t_old, t)
        self._reached, self._step, self._differences = reached, step, differences

    def _call_impl(self, t: Array) -> Array:
        basis = _newton_basis((np.ravel(t) - self._reached) / self._step, len(self._differences) - 1)
        values = (basis @ self._differences).T
        return values if t.ndim else values[:, 0]


def _newton_basis(steps: Array, order: int) -> Array:
    """For points that are so many steps past the latest, a row of what multiplies each backward difference."""
    factors = (steps[:, None] + np.arange(order)) / np.arange(1, order + 1)
    return np.hstack([np.ones((len(steps), 1)), np.cumprod(factors, axis=1)])
