"""A loop, and all that happens to it over a span of time. Only the start is left open."""

import zlib
from copy import copy
from numbers import Real
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array, chunks
from .._blocks.design import Design
from .._problem import arguments
from .._runtime.locks import cached_property
from .._runtime.memory import require_room
from .._runtime.notices import warn
from .disturbance import as_disturbance
from .loop import Loop
from .pulses import Stops, stops_of_plant
from .scenario import UNBOUNDED, Scenario
from .timeline import (
    NO_CHANGES,
    Changes,
    Timeline,
    build_timeline,
    check_sample_count,
    count_samples,
    discrete_timeline,
    find_changes,
)

# How many times are looked at for changes, besides those asked for; and how many if no formula shows its pulses.
_PROBES, _BLIND_PROBES = 1001, 20_001
# The most at which the rates of a large loop are worked out, to see how hard it is driven.
_PROBES_IF_LARGE = 40
# A run that would take this many steps is hopeless.
_HOPELESS_STEP_COUNT = 2e6
_PULSES_LOOKED_INTO, _INTO_PULSE = 20, np.geomspace(1e-10, 1e-3, 24)


class Experiment:
    """`example` is a typical start, in deviations. It gives the scale on which the loop is probed.

    With `is_one_step`, the runs are a single sample long, and get no verdict.
    """

    def __init__(self, loop: Loop, times: Array, scenario: Scenario, example: Array, is_one_step: bool = False) -> None:
        self.loop, self.times = loop, times
        self.begin, self.end = float(times[0]), float(times[-1])
        if loop.sample_time:
            check_sample_count(self.span, loop.sample_time)
        self.settling = _settling_fraction(scenario.settling)
        self.bounds = as_bounds(scenario.bounds, loop)
        self.disturbance = as_disturbance(scenario.disturbance, times, len(loop.plant.ueq))
        self.delay = _delay(scenario.delay, loop, self.span)
        self.noise = _noise_levels(scenario.noise, loop)
        self.errors = None if self.noise is None else self._draw_errors(self.noise, scenario.seed)
        self.sizes = loop.typical_sizes(example[:, None])[:, 0]
        # The last time at which the plant is asked for a rate, or as near to it as matters.
        self.last_time = self.end - (float(loop.dt) or 1e-9 * self.span)
        self.is_sequel = False
        self.is_one_step = is_one_step

    @property
    def span(self) -> float:
        return self.end - self.begin

    def rate(self, t: Any, state: Array, u: Array, own_rate: Array | None = None) -> Array:
        """As `Loop.rate`, with the disturbance."""
        return self.loop.rate(self.clock(t), state, u, own_rate, self._pushes(t, state))

    def cost(self, t: Any, state: Array, u: Array) -> Array:
        """As `Loop.cost`, with any discount. A disturbance counts against gamma, and can move an algebraic state."""
        loop, scored = self.loop, self.loop.scored_by
        push = self._pushes(t, state) if loop.costs_algebraic_states or scored.gamma is not None else None
        cost = loop.cost(state, u, push)
        if scored.gamma is not None and push is not None:
            cost = cost - scored.gamma**2 * (push[scored.other_inputs] ** 2).sum(axis=0)
        return cost * np.exp(-scored.discount * (t - self.begin)) if scored.discount else cost

    def completed(self, t: Any, states: Array, u: Array) -> Array:
        """As `Loop.completed`, with the disturbance."""
        if self.loop.constraints is None:
            return states
        return self.loop.completed(states, u, self._pushes(t, states))

    def push(self, t: float) -> Array | None:
        """The disturbance at one time."""
        return None if self.disturbance is None else self.disturbance(np.array([self.clock(t)]))[:, 0]

    def clock(self, t: Any) -> Any:
        """The time that the plant sees."""
        return self.last_time if self.is_sequel else t

    def with_design(self, design: Design) -> "Experiment":
        """The same under another law for the same problem."""
        return self.with_loop(self.loop.with_design(design))

    def with_loop(self, loop: Loop) -> "Experiment":
        if loop is self.loop:
            return self
        twin = copy(self)
        twin.loop = loop
        return twin

    def continued(self, duration: float) -> "Experiment":
        """What follows the end, with the plant and the disturbance as they last were, and with no noise."""
        sequel = copy(self)
        period = self.loop.period
        duration = period * max(np.ceil(duration / period), 8) if period else duration
        sequel.begin, sequel.end, sequel.times = 0.0, duration, np.array([0, duration])
        sequel.is_sequel = True
        sequel.noise = sequel.errors = sequel.bounds = None
        sequel.changes, sequel._known_stops = NO_CHANGES, Stops(np.zeros(0), True)
        vars(sequel).pop("timeline", None)
        vars(sequel).pop("hopeless_step", None)
        return sequel

    def without_noise(self) -> "Experiment":
        quiet = copy(self)
        quiet.noise = quiet.errors = None
        return quiet

    @cached_property
    def timeline(self) -> Timeline:
        if self.loop.dt:
            return discrete_timeline(self.begin, self.end, self.loop.period, self.delay)
        # Even a run at rest takes a few steps, so that the verdict finds some in each quarter of the time.
        longest = self.span if self.is_one_step else self.span / 16
        return build_timeline(
            self.begin, self.end, self.loop.sample_time, self.delay, self.changes, self.stops, longest
        )

    @cached_property
    def hopeless_step(self) -> float:
        """A step size far below what the span, the design's oscillations and the timeline each call for."""
        linear, timeline = self.loop.linear, self.timeline
        by_span = min(self.span, 100 / linear.slowest_decay) / _HOPELESS_STEP_COUNT
        event_rate = max(np.abs(linear.continuous_poles.imag).max(), len(timeline.instants) / self.span)
        return float(min(by_span, 1e-3 / event_rate, 0.1 * timeline.longest_steps.min()))

    @property
    def stops(self) -> Array:
        """The times at which the plant or the disturbance jumps, has a corner, or begins a narrow pulse."""
        known = self._known_stops
        return known.times if known.is_complete else np.union1d(known.times, self.changes.onsets)

    @property
    def depends_on_time(self) -> bool:
        """Whether the plant or the disturbance was seen to change within the span."""
        return len(self.changes.begins) > 0 or len(self.stops) > 0

    def stops_between(self, begin: float, end: float) -> Stops:
        """The stops that the formulas of the plant and the disturbance show, over any stretch of time."""
        loop, parts = self.loop, [Stops(np.zeros(0), True)]
        if self.disturbance is not None:
            parts.append(self.disturbance.stops(begin, end))
        if loop.plant.may_depend_on_time and not (self.is_one_step or loop.dt):
            states = np.outer(self.probe_state, [0, 1, 100])
            x, u = loop.in_plant_coordinates(states[: loop.n], loop.law(states), None)
            parts.append(stops_of_plant(loop.plant, x, u, begin, end))
        return Stops(np.unique(np.concatenate([part.times for part in parts])), all(part.is_complete for part in parts))

    @cached_property
    def _known_stops(self) -> Stops:
        return self.stops_between(self.begin, self.end)

    @cached_property
    def changes(self) -> Changes:
        """Where the loop depends on time. Near rest an integrator's steps grow, and would pass over a pulse."""
        plant = self.loop.plant
        has_function = self.disturbance is not None and self.disturbance.is_function
        if self.is_one_step or not (plant.may_depend_on_time or has_function):
            return NO_CHANGES
        if self.loop.dt:  # No step can be missed, so this only tells whether anything drives the run.
            probes = self.times[:-1][:_PROBES]
        else:
            count = _PROBES if self._known_stops.is_complete else _BLIND_PROBES
            probes = np.union1d(self.times, np.linspace(self.begin, self.end, count))
            probes[-1] = max(self.last_time, (probes[-2] + self.end) / 2)
        if len(probes) < 2:
            return NO_CHANGES
        values = []
        if self.disturbance is not None and has_function:
            values.append(self.disturbance(probes))
        if plant.may_depend_on_time:
            values.append(self._fingerprints(probes, self.probe_state))
            if not self._known_stops.is_complete:  # A pulse may act only as far out as the starts are.
                values.append(self._fingerprints(probes, 100 * self.probe_state))
        return find_changes(probes, np.vstack(values), self.times)

    def forcing(self) -> tuple[Array, Array]:
        """Some times, and a column for each: the rate at the operating point, or the change over a step."""
        probes = [np.array([self.begin, self.last_time])]
        if self.loop.dt:
            if self.depends_on_time or (self.disturbance is not None and self.disturbance.is_function):
                probes.append(self.times)
        elif self.depends_on_time:
            probes += [self.times, np.linspace(self.begin, self.end, _PROBES), self.changes.begins, self.changes.ends]
            # Both sides of each jump, and ever farther into each smooth pulse.
            probes += [self.stops + offset for offset in self.timeline.margin * np.array([-1, 1])]
            probes.append(np.add.outer(self.stops[:_PULSES_LOOKED_INTO], self.span * _INTO_PULSE).ravel())
        times = np.unique(np.clip(np.concatenate(probes), self.begin, self.last_time))
        if self.loop.is_large:
            times = times[:: len(times) // _PROBES_IF_LARGE + 1]
        states = np.zeros((self.loop.size, len(times)))
        inputs = np.repeat(self.loop.law(states[:, :1]), len(times), axis=1)
        return times, np.nan_to_num(self.rate(times, states, inputs), posinf=0, neginf=0)

    @property
    def probe_state(self) -> Array:
        """A state near rest with no zero in it, so that it feels a change in any term."""
        return 1e-2 * self.sizes * np.cos(1 + np.arange(self.loop.size))

    def _fingerprints(self, times: Array, state: Array) -> Array:
        """A row that changes whenever the rate at this state does. The rates themselves could fill the memory."""
        u, parts = self.loop.law(state), []
        for part in chunks(len(times), _PROBES):
            count = len(times[part])
            rates = self.loop.rate(times[part], np.tile(state[:, None], count), np.tile(u[:, None], count))
            parts += [zlib.crc32(column.tobytes()) for column in rates.T]
        return np.array([parts])

    def _pushes(self, t: Any, state: Array) -> Array | None:
        if self.disturbance is None:
            return None
        push = self.disturbance(np.atleast_1d(self.clock(t)))
        return push if state.ndim == 2 else push[:, 0]

    def _draw_errors(self, levels: Array, seed: Any) -> Array:
        """A column for each sample. Every start meets the same errors, so that runs differ only by their start."""
        count = count_samples(self.span, self.loop.period) + 1
        require_room(16 * count * len(levels), f"noise over {count} samples", "Shorten timepts")
        # A stream of its own, since the same seed may also draw the starts.
        stream = np.random.default_rng(arguments.random_generator(seed).integers(2**63))
        return (stream.standard_normal((count, len(levels))) * levels).T


def as_bounds(bounds: Any, loop: Loop) -> Array | None:
    """The lower and upper bounds of the loop's states, in deviations."""
    if bounds is UNBOUNDED:
        return None
    if bounds is None:
        return None if loop.problem.bounds is None else loop.matching_bounds(loop.problem.bounds)
    if isinstance(bounds, np.ndarray):
        bounds = bounds.tolist()
    if not isinstance(bounds, tuple | list):
        raise control.ControlArgument(f"bounds must be a pair (lower, upper), not a {type(bounds).__name__}")
    if len(bounds) != 2:
        raise control.ControlDimension(f"bounds must be a pair (lower, upper), but it has {len(bounds)} entries")
    lower = _one_side(bounds[0], "the lower side of bounds", -np.inf, loop)
    upper = _one_side(bounds[1], "the upper side of bounds", np.inf, loop)
    is_wrong = (lower >= upper) | (lower > loop.xeq) | (upper < loop.xeq)
    if is_wrong.any():
        state = int(is_wrong.argmax())
        message = (
            f"bounds must have lower below upper, and the operating point between them; but {loop.state_labels[state]} "
            f"rests at {loop.xeq[state]:g}, with the bounds {lower[state]:g} and {upper[state]:g}"
        )
        if loop.problem.origin.is_shifted and not loop.xeq.any():
            message += ". The states are deviations here; for the plant's own coordinates use ctrl.absolute()."
        raise ValueError(message)
    if _may_be_pairs_by_state(bounds, lower, upper, loop):
        first, second = loop.state_labels[:2]
        warn(
            f"bounds is read as (lower, upper), which puts {first} in [{lower[0]:g}, {upper[0]:g}] and {second} in "
            f"[{lower[1]:g}, {upper[1]:g}]. If you gave a pair for each state, pass tuple(zip(*bounds)); "
            "if not, pass a tuple in place of the list."
        )
    return np.array([lower, upper]) - loop.xeq


def _may_be_pairs_by_state(bounds: Any, lower: Array, upper: Array, loop: Loop) -> bool:
    """Whether it is a list of (min, max) tuples, as SciPy's optimisers take. With two states, both readings can fit."""
    is_list_of_pairs = isinstance(bounds, list) and all(isinstance(side, tuple) and len(side) == 2 for side in bounds)
    return is_list_of_pairs and bool(loop.xeq[0] <= lower[1] and upper[0] <= loop.xeq[1] and lower[1] != upper[0])


def _one_side(given: Any, name: str, default: float, loop: Loop) -> Array:
    side = np.full(loop.size, default)
    if given is None:
        return side
    if isinstance(given, list | tuple):
        given = [default if entry is None else entry for entry in given]
    values = arguments.real_array(given, name, allow_infinite=True)
    length = loop.problem.size if values.size == loop.problem.size and values.ndim else loop.n
    side[:length] = arguments.real_vector(values, name, length, allow_infinite=True)
    return side


def _settling_fraction(settling: Any) -> float:
    if arguments.positive_number(settling, "settling") >= 1:
        raise ValueError(f"settling must be a fraction of the start, between 0 and 1, not {settling}")
    return float(settling)


def _delay(delay: Any, loop: Loop, span: float) -> float:
    if delay is None or (isinstance(delay, Real) and delay == 0):
        return 0.0
    delay = arguments.positive_number(delay, "delay")
    _require_samples(loop, "delay")
    if delay >= span:
        raise ValueError(f"delay={delay:g} is as long as timepts, so no command would reach the plant")
    if loop.dt and abs(delay / loop.period - round(delay / loop.period)) > 1e-6:
        raise ValueError(f"delay must be a whole number of the plant's steps, dt={loop.period:g}, not {delay:g}")
    return delay


def _noise_levels(noise: Any, loop: Loop) -> Array | None:
    if noise is None:
        return None
    levels = arguments.real_vector(noise, "noise", loop.nmeasured)
    if (levels < 0).any():
        raise ValueError(f"noise is a standard deviation for each measured signal, and cannot be negative: {levels}")
    if not levels.any():
        return None
    _require_samples(loop, "noise")
    if loop.is_large:
        raise ValueError("noise cannot be simulated on the sparse route, since its verdict needs a dense covariance")
    return levels


def _require_samples(loop: Loop, name: str) -> None:
    if not loop.period:
        raise ValueError(f"{name} acts on samples, and this loop is continuous; pass sample_time= too")
