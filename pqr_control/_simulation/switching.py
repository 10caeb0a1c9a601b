"""The method for many runs of a continuous loop: explicit steps, and implicit ones while a run is stiff.

SciPy's integrators give a batch one step size, so the hardest start would slow them all. Here each run has its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .batch import Batch
from .closed_loop import ClosedLoop
from .driver import Method
from .monitor import Checks, StepMonitor
from .run_statistics import BATCH_RTOL, HANDED_OVER, RunStatistics
from .steppers.base import StepState
from .steppers.embedded import EmbeddedStepper, ErrorControl
from .steppers.extrapolation import ExtrapolatedEuler, Linearisation, OwnJacobians, SharedJacobian
from .steppers.runge_kutta import DORMAND_PRINCE, RungeKutta

_WINDOW, _CHECKS = 16, Checks(of_singularities=3, of_growth=10)
# The tolerances are this much wider for a run that seems to be blowing up, and for one that is far out with many steps
# to go. If it does not fail after all, it must be made again.
_ROUGH, _ROUGH_FAR_OUT, _MANY_STEPS = 1e4, 1e3, 1000
# A step's error is taken to be this much larger where an input meets or leaves a limit. The estimate assumes a
# smooth field, and falls far short at a corner.
_AT_A_CORNER = 300
# An implicit step costs about as much as this many explicit ones.
_IMPLICIT_COST = 6
# Inverting a matrix for each run and substep stops paying at this many states.
_LARGEST_IMPLICIT = 40
# So few runs, with so many steps still to go, are quicker one at a time.
_STRAGGLERS, _LONG_WAY = 3, 5000


class StiffnessSwitching(Method):
    """Runs that would be quicker alone end as `HANDED_OVER`.

    With `may_be_rough`, tolerances widen for runs that seem lost. With `in_layer`, Jacobians resolve a boundary layer.
    """

    window, checks = _WINDOW, _CHECKS

    def __init__(self, stats: RunStatistics, may_be_rough: bool = False, in_layer: bool = False) -> None:
        self._stats, self._simulation = stats, stats.simulation
        self.subdivisions = 1 if self._simulation.bounds is None else 8  # Only bounds need the peaks within steps.
        self._may_be_rough = may_be_rough
        self._difference = 10 if in_layer else 1e4  # of a Jacobian, in absolute tolerances
        self._cost_tolerances = stats.absolute_tolerances(BATCH_RTOL)[-1]
        self.slack = np.ones(stats.count)  # how much wider each run's tolerances are
        self._is_stiff = np.zeros(stats.count, bool)
        self._explicit_step = np.zeros(stats.count)  # the mean one, when the run turned stiff
        self._next_review = np.zeros(stats.count, int)  # the window from which a stiff run may switch back
        self._failed_switches = np.zeros(stats.count, int)

    def steppers(self, batch: Batch) -> Sequence[tuple[EmbeddedStepper, Array]]:
        running, atol = batch.running, np.vstack([self._stats.state_tolerances, self._cost_tolerances])
        self._window_began = batch.t.copy()
        self._explicit_runs, stiff_runs = running[~self._is_stiff[running]], running[self._is_stiff[running]]
        chosen: list[tuple[EmbeddedStepper, Array]] = []
        if len(self._explicit_runs):
            tolerances = self._tolerances(atol, self._explicit_runs)
            chosen.append((RungeKutta(DORMAND_PRINCE, tolerances), self._explicit_runs))
        if len(stiff_runs):
            chosen.append((self._implicit(self._tolerances(atol, stiff_runs)), stiff_runs))
        return chosen

    def review(self, batch: Batch, monitor: StepMonitor) -> None:
        mean_steps = (batch.t - self._window_began) / _WINDOW
        self._switch_to_explicit(monitor.windows, mean_steps)
        self._switch_to_implicit(batch, monitor.windows, mean_steps)
        if self._may_be_rough:
            self._widen_tolerances(batch)
        if monitor.windows % _CHECKS.of_growth == 0 and batch.is_running.sum() <= _STRAGGLERS:
            # LSODA must start afresh in each segment, so it gains only where those take many steps.
            has_far_to_go = batch.steps_to_go > _LONG_WAY + 20 * len(self._simulation.timeline.instants)
            is_ordinary = batch.is_running & (self.slack == 1) & (monitor.sliding == 0)
            batch.terminate(np.flatnonzero(has_far_to_go & is_ordinary), HANDED_OVER)

    def _tolerances(self, atol: Array, runs: Array) -> "_Tolerances":
        loop = self._simulation.loop
        equilibrium = np.zeros((loop.size + 1, len(runs)))
        equilibrium[: loop.carried.start] = self._stats.targets.states[: loop.carried.start, runs]
        shortest_step = 1e-6 * self._simulation.hopeless_step
        return _Tolerances(loop, shortest_step, atol.take(runs, axis=1), self.slack[runs], equilibrium)

    def _implicit(self, tolerances: "_Tolerances") -> EmbeddedStepper:
        if self._simulation.loop.size > _LARGEST_IMPLICIT:
            return ExtrapolatedEuler(tolerances, self._shared_jacobian)
        return ExtrapolatedEuler(tolerances, OwnJacobians(self._difference * tolerances.atol[:-1]))

    @cached_property
    def _shared_jacobian(self) -> Linearisation:
        simulation, loop, state = self._simulation, self._simulation.loop, self._stats.equilibrium.state
        t = simulation.last_time
        open_loop = loop.jacobians(t, state, loop.law(state), simulation.sizes, simulation.disturbance_at(t))
        jacobian = open_loop.in_state if loop.period else loop.closed_jacobian(open_loop, loop.law_jacobian(state))
        return SharedJacobian(np.pad(jacobian, (0, 1)))  # with the cost as the last state

    def _switch_to_explicit(self, window: int, mean_steps: Array) -> None:
        """Switch back the runs that have gained nothing, as at a discontinuity, and wait longer each time."""
        gained_little = mean_steps < 0.5 * _IMPLICIT_COST * self._explicit_step
        back = self._is_stiff & gained_little & (self._next_review <= window)
        self._is_stiff[back] = False
        self._failed_switches[back] += 1

    def _switch_to_implicit(self, batch: Batch, window: int, mean_steps: Array) -> None:
        """Switch the runs whose steps only stability keeps short, if far longer ones are allowed and needed."""
        runs, timeline = self._explicit_runs, self._simulation.timeline
        runs = runs[(batch.stiff_steps[runs] > _WINDOW // 2) & batch.is_running[runs]]
        segments, mean_steps, failures = batch.events.segment[runs], mean_steps[runs], self._failed_switches[runs]
        lengths = timeline.instants[segments + 1] - timeline.instants[segments]
        allowed = np.minimum(lengths, timeline.longest_steps[segments])
        steps_to_go = (self._simulation.end - batch.t[runs]) / mean_steps
        is_worth_it = (allowed > 2 * _IMPLICIT_COST * mean_steps) & (steps_to_go > 60 * _IMPLICIT_COST)
        # A window costs much the same for one run as for many, so those that have failed try again together.
        switches = is_worth_it & (window % 4 ** np.minimum(failures, 5) == 0)
        if self._simulation.loop.size > _LARGEST_IMPLICIT:
            # Where the shared Jacobian has been of no help, a run needs its own.
            batch.terminate(runs[switches & (failures > 1) & (steps_to_go > _LONG_WAY)], HANDED_OVER)
        self._is_stiff[runs[switches]] = True
        self._explicit_step[runs[switches]] = mean_steps[switches]
        self._next_review[runs[switches]] = window + 2

    def _widen_tolerances(self, batch: Batch) -> None:
        """Following a blow-up or a tumble closely takes more steps than a run that converges, and tells no more."""
        stats = self._stats
        is_sudden = batch.h < 10 * self._simulation.hopeless_step
        is_long = (batch.steps_to_go > _MANY_STEPS) & ~stats.is_driven
        runs = np.flatnonzero(batch.is_running & (is_sudden | is_long))
        if len(runs):
            runs = runs[stats.is_far_out(stats.squared_norm(batch.x[:-1, runs] - stats.targets.states[:, runs]), runs)]
            self.slack[runs] = np.maximum(self.slack[runs], np.where(is_sudden[runs], _ROUGH, _ROUGH_FAR_OUT))


@dataclass
class _Tolerances(ErrorControl):
    """The tolerances of some runs. The relative one applies to the distance from the equilibrium."""

    loop: ClosedLoop
    shortest_step: float
    atol: Array
    slack: Array
    equilibrium: Array

    def tolerance(self, x: Array) -> Array:
        return self.atol + BATCH_RTOL * np.abs(x - self.equilibrium)

    def error_ratio(self, error: Array, tolerance: Array, start: StepState, end: StepState) -> Array:
        ratio = super().error_ratio(error, np.maximum(tolerance, self.tolerance(end.x)), start, end) / self.slack
        if self.loop.period or (limits := self.loop.limits) is None:
            return ratio
        lower, upper = limits[:, :, None]
        turns_corner = ((start.u <= lower) != (end.u <= lower)) | ((start.u >= upper) != (end.u >= upper))
        return np.where(turns_corner.any(axis=0) & (self.slack == 1), _AT_A_CORNER * ratio, ratio)
