"""The runs from a batch of cells, enclosed until they land in what is already proved."""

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
from .level_landing import LevelLanding
from .loop_enclosure import LoopEnclosure
from .paving import MOST_STATES_ON_A_GRID, ProvedVoxels

# A step may add this share of the cell's radius to the enclosure's, or sweep over the second share of the enclosure's.
_GROWTH, _SWEEP = 0.012, 0.12
# A step aims at no more than this product of its length and the norm of the Jacobian.
_NORM = 1.0
# An enclosure is given up once it is as wide as this share of the box, or of its own distance if that is more; or once
# it has doubled, and one step's errors add the second share to it.
_WIDEST, _RUNAWAY = 0.5, 0.15
_FIRST_LENGTH = 2.0**-6


class Flights(NamedTuple):
    """The enclosures that are under way. Every field has a last axis over them."""

    cells: Array
    centres: Array
    shapes: Array
    rates: Array  # these three are a `flow.Forecast`
    jacobians: Array
    errors: Array
    lengths: Array  # of the next step
    until_sample: Array  # the share of the hold that is left
    times: Array  # for which each has been carried
    steps_left: Array
    first_radii: Array
    sides: Array  # [state, side]: a guess at what has become of each side of the cell
    blame: Array  # a guess at how much each side has added to the errors

    @classmethod
    def joined(cls, parts: "list[Flights]") -> "Flights":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    @property
    def number(self) -> int:
        return len(self.cells)

    @property
    def sets(self) -> Ellipsoids:
        return Ellipsoids(self.centres, self.shapes)

    def select(self, which: Array) -> "Flights":
        places = np.flatnonzero(which) if which.dtype == bool else which
        return self if len(places) == self.number else Flights(*(field.take(places, axis=-1) for field in self))


class Leg(NamedTuple):
    """The result of `Course.fly`."""

    under_way: Flights
    landed: Array  # cells
    failed: Flights


@dataclass(frozen=True, eq=False)
class Course:
    """All that is needed to carry cells along the loop. The box has the half-widths `widths` in the states `varied`."""

    loop: LoopEnclosure
    level_set: LevelLanding
    states: Array  # the places in the closed loop of the states that are carried
    varied: Array  # among those
    widths: Array
    sizes: Array  # of the states that are carried, beside which an enclosure counts as wide
    metric: Array
    bounds: Array | None

    @classmethod
    def of(cls, loop: ClosedLoop, level: float, widths: Array, bounds: Array | None) -> "Course":
        """`widths` and `bounds` have an entry for each of the loop's states."""
        states, enclosure = loop.tested_states, LoopEnclosure(loop)
        varied = np.flatnonzero(widths[states])
        # A state that the box does not vary gets the size at which it costs as much as the dearest that it does.
        sizes = np.where(widths > 0, widths, loop.state_scales * (widths / loop.state_scales)[states].max())
        # Errors are weighed by the cost to go, since that says how long the loop remembers them.
        metric = loop.quadratic_value.projected_S(np.eye(loop.size)[:, states])
        if enclosure.nheld:  # An error in the held input moves the plant's states until the next sample.
            origin = np.zeros(loop.size)
            in_input = loop.jacobians(0, origin, 0 * loop.ueq, sizes).in_input[np.ix_(states, loop.problem.controls)]
            weights = np.diag(in_input.T @ metric @ in_input) * loop.period**2
            metric = scipy.linalg.block_diag(metric, np.diag(np.where(weights > 0, weights, 1)))
        level_set, bounds = LevelLanding(loop.value, level, states), None if bounds is None else bounds[:, states]
        return cls(enclosure, level_set, states, varied, widths[states][varied], sizes[states], metric, bounds)

    @property
    def lands_in_cells(self) -> bool:
        """Cells have no width in a state that the box does not vary, so then nothing can land in them."""
        return len(self.varied) == len(self.states) <= MOST_STATES_ON_A_GRID

    def in_box(self, points: Array) -> Array:
        """The box's own coordinates of some states of the closed loop."""
        return points[self.states[self.varied]] / self.widths[:, None]

    def seems_in_level_set(self, centres: Array) -> Array:
        return self.level_set.seems_to_hold(np.eye(len(self.states))[:, self.varied] @ (centres * self.widths[:, None]))

    def launch(self, cells: Array, centres: Array, half_widths: Array, most_steps: Array) -> Flights:
        """Flights from cells that are given in the box's own coordinates."""
        n, count, k = len(self.metric), len(cells), len(self.varied)
        in_box = Ellipsoids.around_boxes(centres * self.widths[:, None], half_widths * self.widths[:, None])
        sets, sides = Ellipsoids(np.zeros((n, count)), np.zeros((n, n, count))), np.zeros((n, k, count))
        diagonal(sets.shapes)[:] = THINNEST**2
        sets.centres[self.varied], sets.shapes[np.ix_(self.varied, self.varied)] = in_box
        sides[self.varied, range(k)] = half_widths * self.widths[:, None]
        forecast = np.zeros((n, count)), np.zeros((n, n, count)), np.zeros((n, count))
        clocks = np.full(count, _FIRST_LENGTH), np.zeros(count), np.zeros(count), most_steps
        blame = 1e-6 * lengths(self.metric, sides) / sets.radii(self.metric)
        return Flights(cells, *sets, *forecast, *clocks, sets.radii(self.metric), sides, blame)

    @np.errstate(all="ignore")
    def fly(self, flights: Flights, proved: ProvedVoxels | None, steps: int, seconds: float) -> Leg:
        """Take up to so many steps, for no longer than `seconds`."""
        landed, failed = [flights.cells[:0]], [flights.select(flights.cells[:0])]
        try:
            with time_limit(time.monotonic() + seconds), serial_blas():
                # A cell that is in the level set already needs no step, and at the origin a guard would allow none.
                has_landed = self._has_landed(flights, proved)
                landed.append(flights.cells[has_landed])
                flights = flights.select(~has_landed)
                for _ in range(steps):
                    if not flights.number:
                        break
                    moved = self._advance(flights)
                    is_lost = self._is_lost(moved)
                    has_landed = ~is_lost & self._has_landed(moved, proved)
                    landed.append(moved.cells[has_landed])
                    failed.append(moved.select(is_lost))
                    flights = moved.select(~(has_landed | is_lost))
        except OutOfTime:
            pass
        return Leg(flights, np.concatenate(landed), Flights.joined(failed))

    def _advance(self, flights: Flights) -> Flights:
        if self.loop.is_sampled:
            flights = self._sample(flights)
        if self.loop.flows:
            flights = self._flow(flights)
        return flights._replace(steps_left=flights.steps_left - 1)

    def _sample(self, flights: Flights) -> Flights:
        """The flights after any samples that are due."""
        is_due = flights.until_sample == 0
        due = flights.select(is_due)
        if not due.number:
            return flights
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
            blame=self._blamed(due, after.radii(self.metric) - carried.radii(self.metric), after.radii(self.metric)),
        )
        return due if is_due.all() else Flights.joined([due, flights.select(~is_due)])

    def _flow(self, flights: Flights) -> Flights:
        """The flights after one step each. One whose step was too long stays where it is, to try a shorter one."""
        tried = np.minimum(flights.lengths, flights.until_sample) if self.loop.is_sampled else flights.lengths
        forecast = flow.Forecast(flights.rates, flights.jacobians, flights.errors)
        step = flow.step(self.loop.rate, flights.sets, forecast, tried, self.metric, self.loop.is_sampled)

        is_valid = np.isfinite(step.growth + step.ends.centres.sum(axis=0))
        is_valid &= self._is_within_bounds(step.low, step.high)

        # The rest is a matter of speed. A step is short enough if its errors are small, or if its tube is hardly
        # larger than the set itself. Each of these ratios says by how much it could have been longer.
        radii = flights.sets.radii(self.metric)
        by_sweep = _SWEEP * np.maximum(radii, flights.first_radii / 4) / step.sweep
        by_error = np.cbrt(_GROWTH * flights.first_radii * (step.lengths / tried) / np.abs(step.growth))
        factors = np.fmax(by_sweep, by_error)
        is_taken = is_valid & (factors > 0.6)
        factors = np.clip(0.9 * factors, 0.1, np.clip(by_sweep, 2, 30))
        factors = np.where(is_valid, np.fmin(factors, _NORM / step.norm), 0.3)
        # Where a tube that small has no enclosure or meets a bound, no shorter step will do better.
        is_stuck = ~is_valid & ~(step.norm > _NORM) & (step.excess < 0.2 * radii)
        is_stuck |= is_taken & (step.growth > _RUNAWAY * radii) & (radii > 2 * flights.first_radii)

        def taken(new: Array, old: Array) -> Array:
            return np.where(is_taken, new, old)

        is_known = np.isfinite(step.forecast.rate + step.forecast.error).all(axis=0) & is_taken
        return flights._replace(
            centres=taken(step.ends.centres, flights.centres),
            shapes=taken(step.ends.shapes, flights.shapes),
            rates=np.where(is_known, step.forecast.rate, flights.rates),
            jacobians=np.where(is_known, step.forecast.matrix, flights.jacobians),
            errors=np.where(is_known, step.forecast.error, flights.errors),
            lengths=np.where(is_taken & (factors > 1), np.maximum(flights.lengths, tried * factors), tried * factors),
            until_sample=flights.until_sample - taken(step.lengths, 0 * tried) * self.loop.is_sampled,
            times=flights.times + taken(step.lengths, 0 * tried) * self.loop.time_unit,
            steps_left=np.where(is_stuck, 0, flights.steps_left),
            sides=taken(product(step.transition, flights.sides), flights.sides),
            blame=self._blamed(flights, taken(step.growth, 0 * tried), radii),
        )

    def _blamed(self, flights: Flights, growth: Array, radii: Array) -> Array:
        """Errors grow with the square of the radius, so the longest sides get the blame for them."""
        squares = np.square(lengths(self.metric, flights.sides))
        return flights.blame + np.fmin(np.fmax(growth / radii, 0), 0.1) * np.nan_to_num(squares / squares.sum(axis=0))

    def _is_within_bounds(self, low: Array, high: Array) -> Array:
        if self.bounds is None:
            return np.ones(low.shape[1], bool)
        lower, upper = self.bounds[:, :, None]
        return ((lower <= low[: len(lower)]) & (high[: len(lower)] <= upper)).all(axis=0)

    def _is_lost(self, flights: Flights) -> Array:
        sets = flights.sets.leading(self.loop.nstates)
        is_narrow = sets.extents < _WIDEST * np.maximum(self.sizes[:, None], np.abs(sets.centres))
        return ~(is_narrow.all(axis=0) & np.isfinite(flights.centres).all(axis=0) & (flights.steps_left > 0))

    def _has_landed(self, flights: Flights, proved: ProvedVoxels | None) -> Array:
        """In a sampled loop, only the state at a sample says what follows."""
        sets = flights.sets.leading(self.loop.nstates)
        has_landed = self.level_set.holds(sets)
        if proved is not None:
            low, high = sets.corners
            has_landed |= proved.hold(low / self.widths[:, None], high / self.widths[:, None])
        return has_landed & (flights.until_sample == 0)
