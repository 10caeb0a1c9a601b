"""SciPy's solvers, for a single run. They are quicker there than a batch of one, and make only plain calls."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA, RK45, OdeSolver, Radau

from ..._algebra.arrays import Array
from ..vector_field import LoopField
from .base import CLOCK_RESOLUTION, GAVE_UP, NOT_FINITE, UNRESOLVED, Stepper, StepState, Trial, failed_trial

# A period that takes more explicit steps than this is long, stiff or not smooth, and LSODA does the rest of it.
_MOST_EXPLICIT_STEPS = 6
# Over this share of the fastest time constant, a step or two of order 5 take fewer calls than one of order 8.
_SHORT_PERIOD = 0.1


class SciPyStepper(Stepper[LoopField]):
    """`sizes` are typical of the states, for any differences in the Jacobian."""

    def __init__(self, rtol: float, atol: Array, sizes: Array) -> None:
        self._tolerances, self._sizes = {"rtol": rtol, "atol": atol}, sizes
        self._steps: Iterator[OdeSolver] | None = None  # those of the present segment
        self._reached = -np.inf

    @abstractmethod
    def steps_over(self, field: LoopField, start: StepState) -> Iterator[OdeSolver]:
        """A solver after each of its steps, to the end of the segment or until it fails."""

    def step(self, field: LoopField, start: StepState) -> Trial:
        if self._steps is None or start.t[0] < self._reached:
            self._steps = self.steps_over(field, start)
        solver = next(self._steps, None)
        if solver is None:
            return failed_trial(start, GAVE_UP)
        if not np.isfinite(solver.y).all():
            return failed_trial(start, NOT_FINITE)
        t, h, interpolant = solver.t_old, solver.t - solver.t_old, solver.dense_output()
        self._reached = solver.t

        def dense(fractions: Array) -> Array:
            return interpolant(t + h * fractions)[..., None]

        failures = None
        if solver.status == "finished":
            self._steps = None
        elif h < CLOCK_RESOLUTION * abs(t):  # Older versions of LSODA print to the terminal once the clock stops.
            failures = np.array([UNRESOLVED])
        end = StepState(np.array([solver.t]), solver.y[:, None].copy(), start.h, field.held)
        return Trial(start, end, dense, failures, is_long=not isinstance(solver, LSODA))

    def _solver(self, method: type[OdeSolver], field: LoopField, t: float, x: Array, **options: Any) -> OdeSolver:
        end, longest = float(field.end[0]), float(field.longest_step[0])
        return method(field.at_point, t, x, end, max_step=longest, **self._tolerances, **options)


class Lsoda(SciPyStepper):
    """LSODA, which starts afresh at its lowest order whenever the input jumps.

    So the short periods of a hold go to a Runge–Kutta method, which has nothing to lose there.
    """

    def __init__(self, rtol: float, atol: Array, sizes: Array, fastest_rate: float) -> None:
        super().__init__(rtol, atol, sizes)
        self._fastest_rate = fastest_rate
        self._explicit_step = 0.1 / fastest_rate  # the one to try first
        self._explicit_failures = 0  # in a row
        self._segment = -1

    def steps_over(self, field: LoopField, start: StepState) -> Iterator[OdeSolver]:
        t, x = float(start.t[0]), start.x[:, 0]
        self._segment += 1
        # After each failure, the explicit method waits twice as long for its next turn.
        if field.held is not None and self._segment % 2 ** min(self._explicit_failures, 8) == 0:
            for solver in self._explicit_steps(field, t, x):
                yield solver
                t, x = solver.t, solver.y
        yield from _steps_of(self._solver(LSODA, field, t, x, jac=lambda t, x: field.jacobian(t, x, self._sizes)))

    def _explicit_steps(self, field: LoopField, t: float, x: Array) -> Iterator[OdeSolver]:
        duration = float(field.end[0]) - t
        longest_taken = min(self._explicit_step, duration)
        method = RK45 if duration * self._fastest_rate < _SHORT_PERIOD else DOP853
        steps = _steps_of(self._solver(method, field, t, x, first_step=longest_taken))
        self._explicit_failures += 1
        for _, solver in zip(range(_MOST_EXPLICIT_STEPS), steps):
            longest_taken = max(longest_taken, solver.step_size)
            if solver.status == "finished":
                self._explicit_step, self._explicit_failures = 2 * longest_taken, 0
            yield solver


class RadauInLayer(SciPyStepper):
    """Radau, for a run that slides. Started within a boundary layer, LSODA would not notice that it is stiff."""

    _last_step = 0.0

    def steps_over(self, field: LoopField, start: StepState) -> Iterator[OdeSolver]:
        def jacobian(t: float, x: Array) -> Array:
            return np.nan_to_num(field.jacobian(t, x, self._sizes), posinf=0, neginf=0)

        t = float(start.t[0])
        first = min(max(10 * self._last_step, 1e-6 * field.longest_step[0]), field.end[0] - t)
        for solver in _steps_of(self._solver(Radau, field, t, start.x[:, 0], jac=jacobian, first_step=first)):
            self._last_step = solver.step_size
            yield solver


def _steps_of(solver: OdeSolver) -> Iterator[OdeSolver]:
    while solver.status == "running":
        solver.step()
        if solver.status != "failed":
            yield solver
