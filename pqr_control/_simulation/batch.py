"""Many runs of a continuous loop at once, with the cost as a further state.

SciPy's integrators give a batch one step size, so the hardest start would set the pace for all. Here every
run has its own time and step. Runs move in windows of a few steps, between which those that have ended are
dropped, and those that have turned stiff change method.
"""

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.locks import cached_property
from .hold import start_hold
from .methods import Jacobians, OwnJacobians, SharedJacobian, Trial, between, explicit_step, implicit_step
from .pace import Pace
from .rate import LoopRate
from .record import BLEW_UP, FINISHED, ROUNDING_MARGIN, STALLED, Record
from .sliding import SlidingWatch
from .stalls import boundary_layers, is_at_pole

RTOL = 1e-7
_WINDOW = 16
_WINDOWS_PER_PACE_CHECK, _WINDOWS_PER_SLIDING_CHECK = 10, 3
# Where a step is looked into when there are bounds, so that a peak between its ends is not missed.
_WITHIN_STEP = np.linspace(0, 1, 9)[1:-1]
# The tolerances are this much wider for a run that seems to be blowing up, and for one that is far out with many steps
# to go. If it does not fail after all, it is made again.
_ROUGH, _ROUGH_FAR_OUT, _MANY_STEPS = 1e4, 1e3, 1000
_CLOCK_RESOLUTION = 1e-14
# A step's error is taken to be this much larger where an input meets or leaves a limit. The estimate assumes a
# smooth rate, and falls far short at a corner.
_AT_A_CORNER = 300
# The width of the boundary layer in which a run slides, against the size of the state. Jacobians must resolve it.
_LAYER = 1e-5

# An implicit step costs about as much as this many explicit ones.
_IMPLICIT_COST = 6
# Inverting a matrix for each run and substep stops paying at this many states.
_LARGEST_IMPLICIT = 40
# So few runs, with so many steps still to go, are quicker one at a time.
_STRAGGLERS, _LONG_WAY = 3, 5000


def integrate(record: Record) -> Array:
    """Make the runs of the record. Returns those that are left for the integrator of single runs."""
    batch = _Batch(record, np.arange(len(record.costs)), may_be_rough=True)
    left = batch.run()
    final_energies = record.energy(record.finals - record.rest.state[:, None])
    ends_far_out = batch.pace.is_far_out(final_energies, np.arange(len(record.costs))) & ~record.is_driven
    # A single step gets no verdict, so none is known to have failed.
    has_failed = (record.endings != FINISHED) | (ends_far_out & (not record.experiment.is_one_step))
    survivors = np.setdiff1d(np.flatnonzero(batch.is_rough & ~has_failed), left)
    if len(survivors):
        for run in survivors.tolist():
            record.forget(run)
        left = np.union1d(left, _Batch(record, survivors, may_be_rough=False).run())
    return np.union1d(left, _slide(record, np.flatnonzero(record.endings == STALLED)))


def _slide(record: Record, runs: Array) -> Array:
    """Make stalled runs again, through boundary layers. Returns those that are left for the other integrator."""
    if not len(runs):
        return runs
    with boundary_layers(record, runs, _LAYER) as has_layers:
        if not has_layers:
            return runs[:0]
        for run in runs.tolist():
            record.forget(run)
        left = _Batch(record, runs, may_be_rough=False, is_sliding=True).run()
    return np.union1d(left, runs[record.endings[runs] == STALLED])


def state_tolerances(record: Record, runs: Array) -> Array:
    """Absolute ones. A state that has stayed far below its typical size is still followed, as it may be stuck."""
    sizes = record.sizes[:, runs]
    followed = np.clip(record.peak_distances[:, runs], 1e-4 * sizes, sizes)
    return np.maximum(0.01 * RTOL * followed, ROUNDING_MARGIN * record.rest.rounding[:, None])


class _Batch:
    """Arrays have a last axis over all of the record's runs, of which only `runs` are made."""

    def __init__(self, record: Record, runs: Array, may_be_rough: bool, is_sliding: bool = False) -> None:
        self.nudge = 10 if is_sliding else 1e4  # the step of a Jacobian's differences, in absolute tolerances
        self._runs, self._may_be_rough = runs, may_be_rough
        self.record, self.experiment = record, record.experiment
        loop, count = record.experiment.loop, len(record.costs)
        self.pace, self._sliding = Pace(record), SlidingWatch(record)
        self.hold = start_hold(self.experiment, record.starts) if loop.sample_time else None
        self.points = np.vstack([record.starts, np.zeros(count)])
        self.now = np.full(count, self.experiment.begin)
        self.segment = np.zeros(count, int)
        self.steps = np.full(count, 0.01 / loop.linear.fastest_rate)
        self.is_running = np.isin(np.arange(count), runs)
        self.slack = np.ones(count)  # how much wider each run's tolerances are
        self.cost_tolerances = record.absolute_tolerances(RTOL, np.arange(count))[-1]
        if self.hold is not None:
            self.hold.pass_instants(self.segment, record.starts, np.arange(count))

        self._is_left = np.zeros(count, bool)
        self._is_stiff = np.zeros(count, bool)
        self._explicit_step = np.zeros(count)  # the mean one, when the run turned stiff
        self._next_review = np.zeros(count, int)  # the window from which a stiff run may switch back
        self._failed_switches = np.zeros(count, int)

    def run(self) -> Array:
        window, reported = 0, 0.0
        while self.is_running.any():
            window += 1
            explicit = np.flatnonzero(self.is_running & ~self._is_stiff)
            implicit = np.flatnonzero(self.is_running & self._is_stiff)
            if len(explicit):
                self._review_explicit(window, explicit, *_Window(self, explicit).take_steps(implicit=False))
            if len(implicit):
                self._review_implicit(window, implicit, _Window(self, implicit).take_steps(implicit=True)[0])
            self._review_far_runs()
            if window % _WINDOWS_PER_SLIDING_CHECK == 0:
                self._end_sliding_runs()
            if window % _WINDOWS_PER_PACE_CHECK == 0:
                self._check_pace()
            done = np.where(self.is_running, (self.now - self.experiment.begin) / self.experiment.span, ~self._is_left)
            progress.advance(done.mean() - reported)
            reported = done.mean()
        self._end_runs_at_poles(self._runs[self.record.endings[self._runs] == STALLED])
        runs = self._runs
        self.record.finals[:, runs], self.record.costs[runs] = self.points[:-1, runs], self.points[-1, runs]
        return np.flatnonzero(self._is_left)

    @property
    def is_rough(self) -> Array:
        return self.slack > 1

    @cached_property
    def jacobian_at_rest(self) -> SharedJacobian:
        experiment, loop, state = self.experiment, self.experiment.loop, self.record.rest.state
        t = experiment.last_time
        slopes = loop.slopes(t, state, loop.law(state), experiment.sizes, experiment.push(t))
        matrix = slopes.in_state if self.hold else loop.closed_slopes(slopes, loop.law_jacobian(state))
        return SharedJacobian(np.pad(matrix, (0, 1)))  # with the cost as the last state

    def _review_explicit(self, window: int, runs: Array, mean_steps: Array, is_held_back: Array) -> None:
        """Switch the runs whose steps only stability keeps short, if far longer ones are allowed and needed."""
        timeline = self.experiment.timeline
        segments = np.minimum(self.segment[runs], len(timeline.longest_steps) - 1)
        allowed = np.minimum(np.diff(timeline.instants)[segments], timeline.longest_steps[segments])
        steps_to_go = (self.experiment.end - self.now[runs]) / mean_steps
        is_worth_it = (allowed > 2 * _IMPLICIT_COST * mean_steps) & (steps_to_go > 60 * _IMPLICIT_COST)
        # A window costs much the same for one run as for many, so those that have failed try again together.
        is_due = window % 4 ** np.minimum(self._failed_switches[runs], 5) == 0
        which = is_held_back & is_worth_it & self.is_running[runs] & is_due
        if self.experiment.loop.size > _LARGEST_IMPLICIT:
            # Where the Jacobian at rest has been of no help, a run needs its own.
            is_leaving = which & (self._failed_switches[runs] > 1) & (steps_to_go > _LONG_WAY)
            self._leave(runs[is_leaving])
            which &= ~is_leaving
        self._is_stiff[runs[which]] = True
        self._explicit_step[runs[which]] = mean_steps[which]
        self._next_review[runs[which]] = window + 2

    def _review_implicit(self, window: int, runs: Array, mean_steps: Array) -> None:
        """Switch back the runs that have gained nothing, as at a discontinuity, and wait longer each time."""
        gained_little = mean_steps < 0.5 * _IMPLICIT_COST * self._explicit_step[runs]
        back = runs[gained_little & (self._next_review[runs] <= window)]
        self._is_stiff[back] = False
        self._failed_switches[back] += 1

    def _review_far_runs(self) -> None:
        """Following a blow-up or a tumble closely takes more steps than a run that converges, and tells no more."""
        is_sudden = self.steps < 10 * self.pace.hopeless_step
        is_long = (self.experiment.end - self.now > _MANY_STEPS * self.steps) & ~self.record.is_driven
        runs = np.flatnonzero(self.is_running & (is_sudden | is_long))
        if not len(runs):
            return
        energies = self.record.energy(self.points[:-1, runs] - self.record.rest.state[:, None])
        runs = runs[self.pace.is_far_out(energies, runs)]
        if self._may_be_rough:
            self.slack[runs] = np.maximum(self.slack[runs], np.where(is_sudden[runs], _ROUGH, _ROUGH_FAR_OUT))
        # Steps that the clock can no longer tell apart mean an escape in finite time.
        lost = runs[self.steps[runs] < _CLOCK_RESOLUTION * np.abs(self.now[runs] - self.experiment.begin)]
        self.record.endings[lost], self.is_running[lost] = BLEW_UP, False

    def _end_sliding_runs(self) -> None:
        runs = np.flatnonzero(self.is_running)
        rate, points = LoopRate(self.experiment, self.hold, runs), self.points.take(runs, axis=1)
        steps = _WINDOWS_PER_SLIDING_CHECK * _WINDOW
        stalled = runs[self._sliding.has_stalled(rate, self.now[runs], points, steps, runs)]
        self.record.endings[stalled], self.is_running[stalled] = STALLED, False

    def _end_runs_at_poles(self, runs: Array) -> None:
        if len(runs):
            rate, points = LoopRate(self.experiment, self.hold, runs), self.points.take(runs, axis=1)
            lost = runs[is_at_pole(rate, self.now[runs], points, self.record.extents[:, runs])]
            self.record.endings[lost], self.is_running[lost] = BLEW_UP, False

    def _check_pace(self) -> None:
        self._end_runs_at_poles(np.flatnonzero(self.is_running & (self.steps < 1e-3 * self.pace.hopeless_step)))
        runs = np.flatnonzero(self.is_running)
        endings = self.pace.check(self.now[runs], _WINDOWS_PER_PACE_CHECK * _WINDOW, runs)
        self.record.endings[runs] = endings
        self.is_running[runs] = endings == FINISHED
        runs = np.flatnonzero(self.is_running)
        if len(runs) <= _STRAGGLERS:
            # LSODA must start afresh in each segment, so it gains only where those take many steps.
            steps_to_go = (self.experiment.end - self.now[runs]) / self.steps[runs]
            has_far_to_go = steps_to_go > _LONG_WAY + 20 * len(self.experiment.timeline.instants)
            self._leave(runs[has_far_to_go & ~self.is_rough[runs] & ~self._sliding.is_suspect(runs)])

    def _leave(self, runs: Array) -> None:
        self._is_left[runs] = True
        self.is_running[runs] = False


class _Window:
    """A few steps of some runs, on copies of their columns. A run that ends on the way takes steps of zero."""

    _slope: Array  # the rate at the present point

    def __init__(self, batch: _Batch, runs: Array) -> None:
        self._batch, self._runs = batch, runs
        self._record, self._experiment, self._hold = batch.record, batch.experiment, batch.hold
        self._loop, self._timeline = batch.experiment.loop, batch.experiment.timeline
        # Indexing would lay the columns out one by one, which makes all arithmetic on a state's row slow.
        self._point, self._now = batch.points.take(runs, axis=1), batch.now[runs]
        self._segment, self._proposed = batch.segment[runs], batch.steps[runs]
        self._is_running = np.ones(len(runs), bool)
        self._atol = np.ascontiguousarray(
            np.vstack([state_tolerances(batch.record, runs), batch.cost_tolerances[runs]])
        )
        self._slack = batch.slack[runs]
        self._limits = self._loop.limits if self._hold is None else None
        self._rest = np.append(batch.record.rest.state, 0)[:, None]

        self._rate = LoopRate(batch.experiment, batch.hold, runs)
        self._enter_segments()
        self._times, self._states, self._inputs = [self._now[None]], [self._point[:-1, None]], [self._rate.u[:, None]]

    def take_steps(self, implicit: bool) -> tuple[Array, Array]:
        """Returns each run's mean step, and whether stability limited most of its steps."""
        batch, runs, began = self._batch, self._runs, self._now
        held_back = np.zeros(len(runs), int)
        for _ in range(_WINDOW):
            held_back += self._step(implicit)
            if not self._is_running.any():
                break
        times, states, inputs = np.vstack(self._times), np.hstack(self._states), np.hstack(self._inputs)
        self._record.add(times, states, inputs, runs)
        batch.points[:, runs], batch.now[runs], batch.is_running[runs] = self._point, self._now, self._is_running
        batch.segment[runs], batch.steps[runs] = self._segment, self._proposed
        return (self._now - began) / _WINDOW, held_back > _WINDOW // 2

    def _step(self, implicit: bool) -> Array | bool:
        segment = np.minimum(self._segment, len(self._timeline.longest_steps) - 1)
        until = self._timeline.instants[segment + 1]
        step = np.minimum(self._proposed, self._timeline.longest_steps[segment])
        arrives = step >= 0.99 * (until - self._now)  # Stretch a step rather than leave a sliver.
        step = np.where(arrives, until - self._now, step) * self._is_running

        scale = self._atol + RTOL * np.abs(self._point - self._rest)
        is_held_back: Array | bool = False
        if implicit:
            trial = implicit_step(self._rate, self._now, self._point, self._slope, step, self._jacobians(scale))
        else:
            trial, stiffness = explicit_step(self._rate, self._now, self._point, self._slope, step, scale)
            is_held_back = stiffness > 2
        scale = np.maximum(scale, self._atol + RTOL * np.abs(trial.point - self._rest))
        error = np.abs(trial.error / scale).max(axis=0) / self._slack
        if self._limits is not None:
            error[self._has_turned_a_corner(self._limits) & (self._slack == 1)] *= _AT_A_CORNER
        error[~np.isfinite(trial.slope).all(axis=0)] = np.nan
        is_accepted = (error <= 1) & self._is_running

        factor = np.where(np.isnan(error), 0.2, np.clip(0.9 * error ** (-1 / trial.order), 0.2, 10))
        # A step that was cut short at an instant says little about the next.
        self._proposed = np.where(arrives & is_accepted, np.maximum(step * factor, self._proposed), step * factor)
        self._move(trial, step, is_accepted, np.where(arrives, until, self._now + step))
        self._end_lost_runs(np.isnan(error))
        self._pass_instants(arrives & is_accepted & self._is_running)
        return is_held_back

    def _jacobians(self, scale: Array) -> Jacobians:
        if self._loop.size > _LARGEST_IMPLICIT:
            return self._batch.jacobian_at_rest
        nudge = np.maximum(self._batch.nudge * self._atol, 1e-7 * np.abs(self._point))
        return OwnJacobians(self._rate, self._now, self._point, self._slope, scale, nudge)

    def _has_turned_a_corner(self, limits: Array) -> Array:
        """Whether an input has met or left a limit in the step just tried."""
        lower, upper = limits[:, :, None]
        before, after = self._inputs[-1][:, -1], self._rate.u
        return (((before <= lower) != (after <= lower)) | ((before >= upper) != (after >= upper))).any(axis=0)

    def _move(self, trial: Trial, step: Array, is_accepted: Array, reached: Array) -> None:
        inputs = np.where(is_accepted, self._rate.u, self._inputs[-1][:, -1])[:, None]
        if self._experiment.bounds is not None:
            within = between(self._point, self._slope, trial, step, _WITHIN_STEP)
            self._times.append(self._now + np.where(is_accepted, step, 0) * _WITHIN_STEP[:, None])
            self._states.append(np.where(is_accepted, within, self._point[:, None])[:-1])
            self._inputs.append(np.repeat(inputs, len(_WITHIN_STEP), axis=1))
        self._point = np.where(is_accepted, trial.point, self._point)
        self._slope = np.where(is_accepted, trial.slope, self._slope)
        self._now = np.where(is_accepted, reached, self._now)
        self._times.append(self._now[None])
        self._states.append(self._point[:-1, None])
        self._inputs.append(inputs)

    def _end_lost_runs(self, met_nan: Array) -> None:
        """Those that have escaped, or that even the shortest step takes out of the plant's domain."""
        is_cornered = met_nan & (self._proposed < 1e-6 * self._batch.pace.hopeless_step)
        is_lost = (is_cornered | self._record.has_escaped(self._point[:-1], self._runs)) & self._is_running
        self._record.endings[self._runs[is_lost]] = BLEW_UP
        self._is_running = self._is_running & ~is_lost

    def _pass_instants(self, has_arrived: Array) -> None:
        self._segment = self._segment + has_arrived
        self._is_running = self._is_running & (self._segment < len(self._timeline.longest_steps))
        which = has_arrived & self._is_running
        if self._hold is not None and which.any():
            self._hold.pass_instants(self._segment[which], self._point[:-1].compress(which, axis=1), self._runs[which])
            self._rate.read_hold()
        if which.any() and (self._hold is not None or self._timeline.margin):
            self._enter_segments()

    def _enter_segments(self) -> None:
        """The rate may have jumped at the instant just passed."""
        self._rate.interior = self._timeline.interior(np.minimum(self._segment, len(self._timeline.longest_steps) - 1))
        self._slope = self._rate(self._now, self._point)
