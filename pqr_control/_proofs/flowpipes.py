"""Flowpipes: enclosures of the runs from a batch of cells, advanced until they reach a set that is already proved."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._runtime.deadline import OutOfTime, time_limit
from .._runtime.threads import serial_blas
from .._simulation.closed_loop import ClosedLoop
from . import flow
from .ellipsoids import THINNEST, Ellipsoids, diagonal, lengths, product, times
from .loop_enclosure import LoopEnclosure
from .paving import MOST_STATES_ON_A_GRID, ProvedVoxels
from .target_set import TargetSet

# A step may add this share of the cell's radius to the enclosure's, or sweep over the second share of the enclosure's.
_GROWTH, _SWEEP = 0.012, 0.12
# A step aims at no more than this product of its length and the norm of the Jacobian.
_NORM = 1.0
# An enclosure is given up once it is as wide as this share of the box, or of its own distance if that is more; or once
# it has doubled, and one step's errors add the second share to it.
_WIDEST, _RUNAWAY = 0.5, 0.15
_FIRST_LENGTH = 2.0**-6


class Flowpipes(NamedTuple):
    """The current enclosure of each active flowpipe. Every field has a last axis over them."""

    cells: Array
    centres: Array
    shapes: Array
    rates: Array  # these three are a `flow.Prediction`
    jacobians: Array
    errors: Array
    lengths: Array  # of the next step
    until_sample: Array  # the share of the hold that is left
    times: Array  # for which each has been advanced
    steps_left: Array
    first_radii: Array
    sides: Array  # [state, side]: a guess at what has become of each side of the cell
    split_scores: Array  # a guess at how much each side has added to the errors

    @classmethod
    def joined(cls, parts: "list[Flowpipes]") -> "Flowpipes":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    @property
    def number(self) -> int:
        return len(self.cells)

    @property
    def sets(self) -> Ellipsoids:
        return Ellipsoids(self.centres, self.shapes)

    def select(self, which: Array) -> "Flowpipes":
        places = np.flatnonzero(which) if which.dtype == bool else which
        return self if len(places) == self.number else Flowpipes(*(field.take(places, axis=-1) for field in self))


class AdvanceResult(NamedTuple):
    """The result of `ReachabilityProblem.advance`."""

    active: Flowpipes
    reached: Array  # cells
    failed: Flowpipes


@dataclass(frozen=True, eq=False)
class ReachabilityProblem:
    """The loop, the target set and the bounds. The box has the half-widths `widths` in the states `varied`."""

    loop: LoopEnclosure
    level_set: TargetSet
    states: Array  # the places in the closed loop of the states that are enclosed
    varied: Array  # among those
    widths: Array
    sizes: Array  # of the states that are enclosed, beside which an enclosure counts as wide
    metric: Array
    bounds: Array | None

    @classmethod
    def of(cls, loop: ClosedLoop, level: float, widths: Array, bounds: Array | None) -> "ReachabilityProblem":
        """`widths` and `bounds` have an entry for each of the loop's states."""
        states, enclosure = loop.tested_states, LoopEnclosure(loop)
        varied = np.flatnonzero(widths[states])
        # A state that the box does not vary gets the size at which it costs as much as the costliest that it does.
        sizes = np.where(widths > 0, widths, loop.state_scales * (widths / loop.state_scales)[states].max())
        # Errors are weighed by the cost to go, since that says how long the loop remembers them.
        metric = loop.quadratic_value.projected_S(np.eye(loop.size)[:, states])
        if enclosure.nheld:  # An error in the held input moves the plant's states until the next sample.
            origin = np.zeros(loop.size)
            in_input = loop.jacobians(0, origin, 0 * loop.ueq, sizes).in_input[np.ix_(states, loop.problem.controls)]
            weights = np.diag(in_input.T @ metric @ in_input) * loop.period**2
            metric = scipy.linalg.block_diag(metric, np.diag(np.where(weights > 0, weights, 1)))
        level_set, bounds = TargetSet(loop.value, level, states), None if bounds is None else bounds[:, states]
        return cls(enclosure, level_set, states, varied, widths[states][varied], sizes[states], metric, bounds)

    @property
    def targets_proved_cells(self) -> bool:
        """Whether proved cells join the target. They have no width in a state that the box does not vary."""
        return len(self.varied) == len(self.states) <= MOST_STATES_ON_A_GRID

    def in_box(self, points: Array) -> Array:
        """The box's own coordinates of some states of the closed loop."""
        return points[self.states[self.varied]] / self.widths[:, None]

    def seems_in_level_set(self, centres: Array) -> Array:
        return self.level_set.seems_to_hold(np.eye(len(self.states))[:, self.varied] @ (centres * self.widths[:, None]))

    def from_cells(self, cells: Array, centres: Array, half_widths: Array, most_steps: Array) -> Flowpipes:
        """Flowpipes from cells that are given in the box's own coordinates."""
        n, count, k = len(self.metric), len(cells), len(self.varied)
        in_box = Ellipsoids.around_boxes(centres * self.widths[:, None], half_widths * self.widths[:, None])
        sets, sides = Ellipsoids(np.zeros((n, count)), np.zeros((n, n, count))), np.zeros((n, k, count))
        diagonal(sets.shapes)[:] = THINNEST**2
        sets.centres[self.varied], sets.shapes[np.ix_(self.varied, self.varied)] = in_box
        sides[self.varied, range(k)] = half_widths * self.widths[:, None]
        prediction = np.zeros((n, count)), np.zeros((n, n, count)), np.zeros((n, count))
        clocks = np.full(count, _FIRST_LENGTH), np.zeros(count), np.zeros(count), most_steps
        split_scores = 1e-6 * lengths(self.metric, sides) / sets.radii(self.metric)
        return Flowpipes(cells, *sets, *prediction, *clocks, sets.radii(self.metric), sides, split_scores)

    @np.errstate(all="ignore")
    def advance(self, pipes: Flowpipes, proved: ProvedVoxels | None, steps: int, seconds: float) -> AdvanceResult:
        """The flowpipes by outcome, after up to so many steps and no more than `seconds`."""
        reached, failed = [pipes.cells[:0]], [pipes.select(pipes.cells[:0])]
        try:
            with time_limit(time.monotonic() + seconds), serial_blas():
                # A cell that is in the level set already needs no step, and at the origin a guard would allow none.
                is_in_target = self._is_in_target(pipes, proved)
                reached.append(pipes.cells[is_in_target])
                pipes = pipes.select(~is_in_target)
                for _ in range(steps):
                    if not pipes.number:
                        break
                    moved = self._step(pipes)
                    has_failed = self._has_failed(moved)
                    is_in_target = ~has_failed & self._is_in_target(moved, proved)
                    reached.append(moved.cells[is_in_target])
                    failed.append(moved.select(has_failed))
                    pipes = moved.select(~(is_in_target | has_failed))
        except OutOfTime:
            pass
        return AdvanceResult(pipes, np.concatenate(reached), Flowpipes.joined(failed))

    def _step(self, pipes: Flowpipes) -> Flowpipes:
        if self.loop.is_sampled:
            pipes = self._sample(pipes)
        if self.loop.flows:
            pipes = self._flow(pipes)
        return pipes._replace(steps_left=pipes.steps_left - 1)

    def _sample(self, pipes: Flowpipes) -> Flowpipes:
        """The flowpipes after any samples that are due."""
        is_due = pipes.until_sample == 0
        due = pipes.select(is_due)
        if not due.number:
            return pipes
        before = due.sets.leading(self.loop.nstates)
        found = self.loop.jump(before)
        carried = before.mapped(found.matrix, found.value)
        after = carried.widened(found.noise, np.zeros(found.value.shape), self.metric)
        is_within = self._is_within_bounds(*before.corners) & self._is_within_bounds(*after.corners)
        sides = product(found.matrix, due.sides[: self.loop.nstates])
        due = due._replace(
            centres=np.where(is_within, after.centres, np.nan),
            shapes=after.shapes,
            rates=due.rates + times(due.jacobians, after.centres - due.centres),
            until_sample=np.full(due.number, float(self.loop.flows)),
            times=due.times + (0 if self.loop.flows else self.loop.time_unit),
            sides=sides,
            split_scores=self._updated_scores(
                due, after.radii(self.metric) - carried.radii(self.metric), after.radii(self.metric)
            ),
        )
        return due if is_due.all() else Flowpipes.joined([due, pipes.select(~is_due)])

    def _flow(self, pipes: Flowpipes) -> Flowpipes:
        """The flowpipes after one step each. One whose step was too long stays where it is, to try a shorter one."""
        tried = np.minimum(pipes.lengths, pipes.until_sample) if self.loop.is_sampled else pipes.lengths
        prediction = flow.Prediction(pipes.rates, pipes.jacobians, pipes.errors)
        step = flow.step(self.loop.rate, pipes.sets, prediction, tried, self.metric, self.loop.is_sampled)

        is_valid = np.isfinite(step.growth + step.ends.centres.sum(axis=0))
        is_valid &= self._is_within_bounds(step.low, step.high)

        # The rest is a matter of speed. A step is short enough if its errors are small, or if its a priori
        # enclosure is hardly larger than the set itself. Each ratio says by how much it could have been longer.
        radii = pipes.sets.radii(self.metric)
        by_sweep = _SWEEP * np.maximum(radii, pipes.first_radii / 4) / step.sweep
        by_error = np.cbrt(_GROWTH * pipes.first_radii * (step.lengths / tried) / np.abs(step.growth))
        factors = np.fmax(by_sweep, by_error)
        is_taken = is_valid & (factors > 0.6)
        factors = np.clip(0.9 * factors, 0.1, np.clip(by_sweep, 2, 30))
        factors = np.where(is_valid, np.fmin(factors, _NORM / step.norm), 0.3)
        # Where so small an a priori enclosure has no bound on its rate, or meets a bound, no shorter step does better.
        is_stuck = ~is_valid & ~(step.norm > _NORM) & (step.excess < 0.2 * radii)
        is_stuck |= is_taken & (step.growth > _RUNAWAY * radii) & (radii > 2 * pipes.first_radii)

        def taken(new: Array, old: Array) -> Array:
            return np.where(is_taken, new, old)

        is_known = np.isfinite(step.prediction.rate + step.prediction.error).all(axis=0) & is_taken
        return pipes._replace(
            centres=taken(step.ends.centres, pipes.centres),
            shapes=taken(step.ends.shapes, pipes.shapes),
            rates=np.where(is_known, step.prediction.rate, pipes.rates),
            jacobians=np.where(is_known, step.prediction.matrix, pipes.jacobians),
            errors=np.where(is_known, step.prediction.error, pipes.errors),
            lengths=np.where(is_taken & (factors > 1), np.maximum(pipes.lengths, tried * factors), tried * factors),
            until_sample=pipes.until_sample - taken(step.lengths, 0 * tried) * self.loop.is_sampled,
            times=pipes.times + taken(step.lengths, 0 * tried) * self.loop.time_unit,
            steps_left=np.where(is_stuck, 0, pipes.steps_left),
            sides=taken(product(step.transition, pipes.sides), pipes.sides),
            split_scores=self._updated_scores(pipes, taken(step.growth, 0 * tried), radii),
        )

    def _updated_scores(self, pipes: Flowpipes, growth: Array, radii: Array) -> Array:
        """The split scores after a step. Errors grow with the square of the radius, so the longest sides gain most."""
        squares = np.square(lengths(self.metric, pipes.sides))
        return pipes.split_scores + np.fmin(np.fmax(growth / radii, 0), 0.1) * np.nan_to_num(
            squares / squares.sum(axis=0)
        )

    def _is_within_bounds(self, low: Array, high: Array) -> Array:
        if self.bounds is None:
            return np.ones(low.shape[1], bool)
        lower, upper = self.bounds[:, :, None]
        return ((lower <= low[: len(lower)]) & (high[: len(lower)] <= upper)).all(axis=0)

    def _has_failed(self, pipes: Flowpipes) -> Array:
        sets = pipes.sets.leading(self.loop.nstates)
        is_narrow = sets.extents < _WIDEST * np.maximum(self.sizes[:, None], np.abs(sets.centres))
        return ~(is_narrow.all(axis=0) & np.isfinite(pipes.centres).all(axis=0) & (pipes.steps_left > 0))

    def _is_in_target(self, pipes: Flowpipes, proved: ProvedVoxels | None) -> Array:
        """Whether each enclosure is in the level set or in proved cells. A sampled loop counts only at a sample."""
        sets = pipes.sets.leading(self.loop.nstates)
        is_in_target = self.level_set.holds(sets)
        if proved is not None:
            low, high = sets.corners
            is_in_target |= proved.hold(low / self.widths[:, None], high / self.widths[:, None])
        return is_in_target & (pipes.until_sample == 0)
