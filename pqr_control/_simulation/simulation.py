"""A loop, and all that happens to it over a span of time. Only the start is left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._expression.compiler import Compiler
from .._expression.symbolic_batch import is_symbolic, zeros
from .._problem import arguments
from .._problem.plant import Plant
from .._runtime.locks import cached_property
from .bounds import as_bounds
from .closed_loop import ClosedLoop
from .loop_cost import running_cost
from .narrow_features import NarrowFeatures
from .noise import draw_errors, run_seeds
from .scenario import Scenario
from .signals import Signal, as_signal
from .time_dependence import PROBES, TimeDependence
from .timeline import Timeline, build_timeline, check_sample_count, count_samples, discrete_timeline, last_evaluated

# The most times at which a large loop is evaluated, to see how hard it is driven.
_PROBES_IF_LARGE = 40
# A run that would take this many steps is hopeless.
_HOPELESS_STEP_COUNT = 2e6
_PULSES_LOOKED_INTO, _INTO_PULSE = 20, np.geomspace(1e-10, 1e-3, 24)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The checked form of a `Scenario`, for one loop and the `times` to report."""

    loop: ClosedLoop
    times: Array
    settling: float
    bounds: Array | None  # lower and upper, in deviations
    disturbance: Signal | None
    delay: float
    noise: Array | None  # the standard deviation of each measurement
    seed: Any  # of that noise
    sizes: Array  # typical of the states
    time_dependence: TimeDependence
    is_one_step: bool  # whether the runs are a single sample long, and get no outcome
    # Whether they follow the end of others, with the plant and the signals as they last were.
    is_extension: bool = False
    checks_each_step: bool = False  # for narrow features, as it is taken
    errors: Array | None = None  # as from `draw_errors`, once the runs are known

    @classmethod
    def of(cls, loop: ClosedLoop, times: Array, scenario: Scenario, example: Array, is_one_step: bool = False) -> Self:
        """`example` is a typical start, in deviations. It gives the scale on which the loop is probed."""
        span = float(times[-1] - times[0])
        if loop.sample_time:
            check_sample_count(span, loop.sample_time)
        settling, bounds = _settling_fraction(scenario.settling), as_bounds(scenario.bounds, loop)
        disturbance = None
        if scenario.disturbance is not None:
            disturbance = as_signal(
                scenario.disturbance, times, loop.plant.system.ninputs, "disturbance", "plant's inputs"
            )
        delay, noise = _delay(scenario.delay, loop, span), _noise_levels(scenario.noise, loop)
        seed = scenario.replayable().seed
        sizes = loop.typical_sizes(example[:, None])[:, 0]
        # A state near the equilibrium with no zero in it, so that it shows a change in any term.
        probe_state = 1e-2 * sizes * np.cos(1 + np.arange(loop.size))
        last_time = last_evaluated(times, float(loop.dt))
        may_change = not is_one_step and loop.plant.may_depend_on_time
        in_time = TimeDependence(loop, may_change, _signals(loop, disturbance), times, last_time, probe_state)
        return cls(loop, times, settling, bounds, disturbance, delay, noise, seed, sizes, in_time, is_one_step)

    @property
    def begin(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def last_time(self) -> float:
        """The last time at which the plant is evaluated, or as near to it as matters."""
        return self.time_dependence.last_time

    @property
    def span(self) -> float:
        return self.end - self.begin

    @property
    def calls_user_code(self) -> bool:
        """Whether the plant or a signal is a function of the user's, for which a trace may stand in."""
        signals = _signals(self.loop, self.disturbance)
        return self.loop.plant.polynomial is None or any(signal.is_function for signal in signals)

    @property
    def may_jump(self) -> bool:
        """Whether the loop's derivative may jump at a breakpoint."""
        return bool(self.loop.period or self.timeline.margin)

    @property
    def is_judged_by_path(self) -> bool:
        """Whether runs end while a law that changes with time still acts, so that they have no equilibrium to reach."""
        return self.loop.set_point is not None and not self.loop.set_point.has_handed_over

    def loop_at(self, t: Any) -> ClosedLoop:
        """The loop at a time, or at one for each point of a batch. It changes only with a tracker's set-point."""
        set_point = self.loop.set_point
        if set_point is None or set_point.signal.is_constant or self.is_extension:
            return self.loop
        if is_symbolic(t):
            return self.loop.with_set_point(set_point.signal(t))
        times = np.ravel(t)
        key = times.tobytes()
        loop = self._latest_loop.get(key)  # The command, the rate and the cost are all asked for at the same times.
        if loop is None:
            self._latest_loop.clear()
            loop = self._latest_loop[key] = self.loop.with_set_point(set_point.signal(times))
        return loop

    def rate(self, t: Any, state: Array, u: Array, controller_rate: Array | None = None) -> Array:
        """The loop's derivative, or its next state, under the disturbance."""
        return self.loop_at(t).rate(self.clock(t), state, u, controller_rate, self.disturbance_for(t, state))

    def cost(self, t: Any, state: Array, u: Array, rate: Array) -> Array:
        """The running cost, with any discount. A disturbance counts against gamma, and can move algebraic states."""
        loop, scored = self.loop_at(t), self.loop.scored_by
        disturbance = (
            self.disturbance_for(t, state) if loop.costs_algebraic_states or scored.gamma is not None else None
        )
        cost = running_cost(loop, state, u, rate, disturbance)
        set_point = self.loop.set_point
        if is_symbolic(t) and set_point and set_point.signal.is_function and not self.is_extension:
            # The tracker would hide a NaN from the trace of r. This shows it, so that the user's code is asked.
            cost = cost + 0 * set_point.signal(t).sum(axis=0)
        if scored.gamma is not None and disturbance is not None:
            cost = cost - scored.gamma**2 * (disturbance[scored.other_inputs] ** 2).sum(axis=0)
        return cost * np.exp(-scored.discount * (t - self.begin)) if scored.discount else cost

    def completed(self, t: Any, states: Array, u: Array) -> Array:
        """The states with the algebraic ones filled in, under the disturbance."""
        if self.loop.constraints is None:
            return states
        return self.loop.completed(states, u, self.disturbance_for(t, states))

    def plant_points(self, t: Array, states: Array, u: Array) -> Array:
        """A batch as columns [t; x; u] in the plant's coordinates, with the disturbance."""
        return np.vstack([t, *self.loop.in_plant_coordinates(states, u, self.disturbance_for(t, states))])

    @cached_property
    def narrow_features(self) -> NarrowFeatures | None:
        """The places at which the plant may have a feature that a step could pass over, if it has any."""
        trace = None if self.loop.dt else self.time_dependence.trace
        return NarrowFeatures.of(trace, self.last_time if self.is_extension else None)

    def disturbance_at(self, t: float) -> Array | None:
        """The disturbance at one time."""
        return self.disturbance_for(t, self.sizes)

    def disturbance_for(self, t: Any, state: Array) -> Array | None:
        """The disturbance at a point's time, or at that of each column of a batch."""
        if self.disturbance is None:
            return None
        disturbance = self.disturbance(np.atleast_1d(self.clock(t)))
        if variables := self.loop.plant.variables:  # They count as inputs of the plant.
            disturbance = np.vstack([disturbance, zeros(len(variables), like=disturbance)])
        return disturbance if state.ndim == 2 else disturbance[:, 0]

    def clock(self, t: Any) -> Any:
        """The time that the plant sees."""
        return self.last_time if self.is_extension else t

    def with_design(self, design: Design) -> Self:
        """The same simulation under another law for the same problem."""
        return self.with_loop(self.loop.with_design(design))

    def with_loop(self, loop: ClosedLoop) -> Self:
        """The same simulation on another loop, whose dependence on time is found afresh."""
        may_change = not self.is_one_step and loop.plant.may_depend_on_time
        signals = _signals(loop, self.disturbance)
        in_time = replace(self.time_dependence, loop=loop, may_change=may_change, signals=signals)
        return replace(self, loop=loop, time_dependence=in_time)

    def with_plant(self, plant: Plant) -> Self:
        """The same simulation on another form of the same plant, which depends on time in the same way."""
        return replace(self, loop=self.loop.with_plant(plant))

    def extended(self, duration: float) -> Self:
        """The extended horizon: about this long after the end, with no noise and no bounds."""
        period = self.loop.period
        times = np.array([0, period * max(np.ceil(duration / period), 8) if period else duration])
        constant = replace(self.time_dependence, may_change=False, signals=())
        return replace(self.without_noise(), times=times, bounds=None, time_dependence=constant, is_extension=True)

    @property
    def sample_count(self) -> int:
        """The most samples that a run can take, with one at the final time."""
        return count_samples(self.span, self.loop.period) + 1

    def seeds(self, count: int) -> list[int]:
        """The seeds of the noise for this many runs, or none if there is no noise."""
        return [] if self.noise is None else run_seeds(self.seed, count)

    def with_errors(self, seeds: Sequence[int]) -> Self:
        """A copy in which the runs have the noise of these seeds. Like any copy, it has compiled nothing yet."""
        return replace(self, errors=None if self.noise is None else draw_errors(self.noise, self.sample_count, seeds))

    def without_noise(self) -> Self:
        return replace(self, noise=None, errors=None)

    @cached_property
    def timeline(self) -> Timeline:
        if self.loop.dt:
            return discrete_timeline(self.begin, self.end, self.loop.period, self.delay)
        # Even a run that stands still takes a few steps, since its outcome needs some in each quarter of the time.
        longest = self.span if self.is_one_step else self.span / 16
        changes, stops = self.time_dependence.changes, self.time_dependence.stops
        return build_timeline(self.begin, self.end, self.loop.sample_time, self.delay, changes, stops, longest)

    @cached_property
    def hopeless_step(self) -> float:
        """A step size far below what the span, the design's oscillations and the timeline each call for."""
        linear, timeline = self.loop.linear, self.timeline
        by_span = min(self.span, 100 / linear.slowest_decay) / _HOPELESS_STEP_COUNT
        event_rate = max(np.abs(linear.continuous_poles.imag).max(), len(timeline.instants) / self.span)
        return float(min(by_span, 1e-3 / event_rate, 0.1 * timeline.longest_steps.min()))

    def forcing(self) -> tuple[Array, Array]:
        """Some times, and a column for each of the derivative at the operating point, or the change over a step."""
        in_time, probes = self.time_dependence, [np.array([self.begin, self.last_time])]
        if self.loop.dt:
            if in_time.is_present or any(signal.is_function for signal in in_time.signals):
                probes.append(self.times)
        elif in_time.is_present:
            changes, stops = in_time.changes, in_time.stops
            probes += [self.times, np.linspace(self.begin, self.end, PROBES), changes.begins, changes.ends]
            # Both sides of each jump, and ever farther into each smooth pulse.
            probes += [stops - self.timeline.margin, stops + self.timeline.margin]
            probes.append(np.add.outer(stops[:_PULSES_LOOKED_INTO], self.span * _INTO_PULSE).ravel())
        times = np.unique(np.clip(np.concatenate(probes), self.begin, self.last_time))
        if self.loop.is_large:
            times = times[:: len(times) // _PROBES_IF_LARGE + 1]
        states = np.zeros((self.loop.size, len(times)))
        if self.loop.set_point is None:
            inputs = np.repeat(self.loop.law(states[:, :1]), len(times), axis=1)
        else:
            inputs = self.loop_at(times).law(states)
        return times, np.nan_to_num(self.rate(times, states, inputs), posinf=0, neginf=0)

    @cached_property
    def compiler(self) -> Compiler:
        """The programs of its batches."""
        return Compiler()

    @cached_property
    def _latest_loop(self) -> dict[bytes, ClosedLoop]:
        return {}


def _signals(loop: ClosedLoop, disturbance: Signal | None) -> tuple[Signal, ...]:
    return tuple(filter(None, [disturbance, loop.set_point.signal if loop.set_point else None]))


def _settling_fraction(settling: Any) -> float:
    if arguments.positive_number(settling, "settling") >= 1:
        raise ValueError(f"settling must be a fraction of the initial distance, between 0 and 1, not {settling}")
    return float(settling)


def _delay(delay: Any, loop: ClosedLoop, span: float) -> float:
    if delay is None or (isinstance(delay, Real) and delay == 0):
        return 0.0
    delay = arguments.positive_number(delay, "delay")
    _require_samples(loop, "delay")
    if delay >= span:
        raise ValueError(f"delay={delay:g} is as long as timepts, so no command would reach the plant")
    if loop.dt and abs(delay / loop.period - round(delay / loop.period)) > 1e-6:
        raise ValueError(f"delay must be a whole number of the plant's steps, dt={loop.period:g}, not {delay:g}")
    return delay


def _noise_levels(noise: Any, loop: ClosedLoop) -> Array | None:
    if noise is None:
        return None
    levels = arguments.real_vector(noise, "noise", loop.nmeasured)
    if (levels < 0).any():
        raise ValueError(f"noise is a standard deviation for each measured signal, and cannot be negative: {levels}")
    if not levels.any():
        return None
    _require_samples(loop, "noise")
    if loop.is_large:
        raise ValueError(
            "noise cannot be simulated for a design from the sparse solver, since the outcome needs a dense "
            'covariance. Leave noise out, or design with method="slycot".'
        )
    return levels


def _require_samples(loop: ClosedLoop, name: str) -> None:
    if not loop.period:
        raise ValueError(f"{name} acts on samples, and this loop is continuous; pass sample_time= too")
