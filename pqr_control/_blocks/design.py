"""The result of a design: a controller, and the cost to go that it achieves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._laws.gain_margin import Sampling
from .._laws.guarded import GuardedLaw
from .._laws.law import Law
from .._laws.refined import RefinedLaw
from .._laws.series import SeriesLaw
from .._laws.timed import TimedLaw
from .._laws.tracking import TrackingLaw
from .._problem.formula import Formula
from .._problem.polynomial_system import dynamics_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.refusals import Trait
from .._problem.scales import short_time
from .._solvers.solution import LQRSolution
from .._tracking.schedule import Schedule
from .._tracking.timetable import Timetable
from .._tracking.tracking import Tracking
from .angle_wrapping import AngleWrapping
from .block import Block, Feedback, Place
from .clock import Clock
from .feedforward import Feedforward
from .input_state import InputState
from .integral_action import IntegralAction
from .reference_generator import ReferenceGenerator
from .safety_filter import SafetyFilter
from .saturation import Saturation
from .wrapper import Wrapper

Kind = TypeVar("Kind", bound=Wrapper)


@dataclass(frozen=True, eq=False)
class Design:
    """A controller's block, with the series of the optimal cost to go through `degree` + 1.

    Its methods give a changed design, and keep each wrapper in its `Place`.
    """

    block: Block
    value: MappedSeries
    degree: int
    variables: tuple[str, ...]  # the names of [x; s] in formulas
    worst: MappedSeries | None = None  # the worst-case disturbance, in a design with gamma

    @classmethod
    def of(
        cls,
        problem: ControlProblem,
        linear: LQRSolution,
        law: Law,
        value: MappedSeries,
        degree: int,
        variables: tuple[str, ...],
        worst: MappedSeries | None = None,
    ) -> Self:
        """The design of a law with only the wrappers that its problem calls for."""
        block: Block = Feedback(law, problem, linear)
        if problem.controller_states.size:
            block = IntegralAction(block)
        if problem.weighs_rate:
            block = InputState(block, short_time(problem, linear))
        if len(problem.angles):
            block = AngleWrapping(block)
        return cls(block, value, degree, variables, worst)

    @property
    def problem(self) -> ControlProblem:
        return self.block.problem

    @property
    def linear(self) -> LQRSolution:
        return self.block.linear

    @property
    def law(self) -> Law:
        return self.block.feedback.law

    @property
    def core(self) -> Law:
        """The law with no guard."""
        return self.law.inner if isinstance(self.law, GuardedLaw) else self.law

    @property
    def series(self) -> Law:
        """The law at its heart, with no correction and no guard."""
        law = self.law
        while isinstance(law, RefinedLaw | GuardedLaw):
            law = law.inner
        return law

    @property
    def schedule(self) -> Schedule | None:
        """The parameters that it is scheduled on, if any."""
        return None if self.law.tracking is None else self.law.tracking.schedule

    @property
    def is_guarded(self) -> bool:
        return isinstance(self.law, GuardedLaw)

    @property
    def is_absolute(self) -> bool:
        """Whether its signals are the plant's own, where those differ from deviations."""
        feedforward = self.find(Feedforward)
        return feedforward is not None and feedforward.is_absolute

    @property
    def limits(self) -> Array | None:
        return self.block.limits

    @property
    def has_antiwindup(self) -> bool:
        saturation = self.find(Saturation)
        return saturation is not None and saturation.antiwindup

    @property
    def unfiltered_bounds(self) -> list[str]:
        """The labels of the states that it was refined to keep within bounds, and for which it has no safety filter."""
        problem, safety = self.problem, self.find(SafetyFilter)
        if problem.bounds is None:
            return []
        is_unfiltered = np.isfinite(problem.bounds[0]) | np.isfinite(problem.bounds[1])
        if safety is not None:
            is_unfiltered[: problem.n] &= ~safety.filtered_states
        labels = true_state_labels(problem.model) + problem.state_labels[problem.n :]
        return [labels[state] for state in np.flatnonzero(is_unfiltered)]

    @property
    def title(self) -> str:
        """A short name for tables and plots. It leaves out the wrappers, which all that are compared share."""
        return " ".join(self.law.adjectives + [f"degree {self.degree}"] * self.core.has_degree)

    def failure(self, states: Array) -> str | None:
        """The reason why the law has no value at the first such of these columns, which are in deviations."""
        core = self.core
        if not core.may_fail:
            return None
        has_failed = np.isfinite(states).all(axis=0) & ~np.isfinite(core(states)).all(axis=0)
        return next(filter(None, map(core.failure, states.T[has_failed])), None)

    @property
    def traits(self) -> set[Trait]:
        """The properties for which some call refuses it."""
        core, block = self.core, self.block
        is_series, surface = isinstance(core, SeriesLaw), dynamics_of(self.problem.model).invariants
        nfree = len(self.problem.augmented_states) - (0 if surface is None else surface.terms.nrows)
        holds = {
            Trait.LOW_RANK: self.linear.is_low_rank,
            Trait.REDUCED: isinstance(core, SeriesLaw) and 0 < len(core.series.to_z) < nfree,
            Trait.IMPLICIT_LAW: core.may_fail,
            Trait.FITTED_LAW: core.is_fitted,
            Trait.GUARDED: self.is_guarded and (self.degree > 1 or not is_series),
            Trait.ESTIMATES_STATE: not block.reads_state,
            Trait.MOVING_SET_POINT: core.tracking is not None and core.tracking.moves,
            Trait.SCHEDULED: self.schedule is not None,
            Trait.TIMED: core.timetable is not None,
        }
        return self.problem.traits | {trait for trait, is_so in holds.items() if is_so}

    def require_traced(self, caller: str) -> None:
        for part in *self.block.parts(), *self.problem.controller_states.parts():
            if isinstance(part, Formula) and part.obstacle is not None:
                # The advice is for the call that gave ctrl its plant, since this one has no such argument.
                where = " to output_feedback or track" if part.obstacle.endswith("plant=") else ""
                raise ValueError(f"{caller} must write out the plant that ctrl carries, but {part.obstacle}{where}")

    def require_schedule_is_held(self) -> None:
        """Refuse any schedule with values that the design cannot use, for its limits, its hold or its observer."""
        tracking, schedule = self.law.tracking, self.schedule
        if tracking is None or schedule is None:
            return
        values = schedule.grid()
        given = np.vstack([np.outer(tracking.r0[: tracking.ntracked], np.ones(values.shape[1])), values])
        if refusal := self.block.refusal(given):
            raise ValueError(f"the schedule cannot cover {schedule.describe_range()}: {refusal}")

    # Changes of the law.

    def with_law(self, law: Law) -> Self:
        return self._with_feedback(replace(self.block.feedback, law=law))

    def with_problem(self, problem: ControlProblem) -> Self:
        return self._with_feedback(replace(self.block.feedback, designed_for=problem))

    def guarded(self, max_gain: float) -> Self:
        return self.with_law(GuardedLaw(self.core, self.problem, self.linear, self.degree, max_gain))

    def unguarded(self) -> Self:
        return self.with_law(self.core)

    def truncate(self, degree: int) -> Self:
        value, worst = self.value.between(0, degree + 1), self.worst and self.worst.between(0, degree)
        return replace(self.with_law(self.law.truncate(degree)), value=value, degree=degree, worst=worst)

    def lqr(self) -> Self:
        """The linear law, in the same coordinates and with the same limits. Behind an observer, it is LQG."""
        linear = self.with_law(self.series).truncate(1).each_block(lambda block: block.linear_counterpart())
        if self.block.nreferences:  # Its law of degree 1 is LQR about each set-point's equilibrium, or along its path.
            return linear
        return linear.with_law(SeriesLaw(self.linear.feedback_series({}, np.zeros((0, self.problem.size)))))

    # Changes of the wrappers.

    @property
    def wrappers(self) -> list[Wrapper]:
        """From the inside out."""
        block, wrappers = self.block, []
        while isinstance(block, Wrapper):
            wrappers.append(block)
            block = block.inner
        return wrappers[::-1]

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((wrapper for wrapper in self.wrappers if isinstance(wrapper, kind)), None)

    def wrapped(self, kind: type[Wrapper], *settings: Any) -> Self:
        """The design with the wrapper ``kind(inner, *settings)``, in place of any of that kind that it has."""
        others = self.without(kind)
        inside = others.keeping(lambda wrapper: wrapper.place <= kind.place).block
        outside = [wrapper for wrapper in others.wrappers if wrapper.place > kind.place]
        return replace(self, block=_stacked(kind(inside, *settings), outside))

    def without(self, kind: type[Wrapper]) -> Self:
        return self.keeping(lambda wrapper: not isinstance(wrapper, kind))

    def each_block(self, change: Callable[[Any], Block]) -> Self:
        """The design with `change` applied to each block, from the inside out."""
        block = change(self.block.feedback)
        for wrapper in self.wrappers:
            block = change(wrapper.around(block))
        return replace(self, block=block)

    def as_designed(self) -> Self:
        """The design with only the wrappers that an optimal path knows of: no observer, and no need of a hold."""
        kept = self.keeping(lambda wrapper: wrapper.place not in (Place.COMMAND, Place.SAFETY, Place.OBSERVER))
        return kept.with_needed_input_state().idealised()

    def idealised(self, is_so: bool = True) -> Self:
        """The design with any rate limit acting in continuous time, as it does under very fast sampling."""
        return self.each_block(
            lambda block: replace(block, is_idealised=is_so) if isinstance(block, InputState) else block
        )

    def sampled(self, sample_time: float | None, delay: float = 0.0) -> Self:
        """The design as it runs behind a zero-order hold of this length, or of its own if it has one."""
        period = sample_time or self.problem.sample_time
        if period is None:
            return self
        design = self.with_input_state() if self._has_feedthrough else self
        return replace(design, block=design.block.sampled(Sampling(period, delay)))

    def limited(self, limits: Array | None, antiwindup: bool, rate: Array | None = None) -> Self:
        """The design with these limits on its output and on the rate of that, in place of any that it has."""
        design = self.without(Saturation) if limits is None else self.wrapped(Saturation, limits, antiwindup, rate)
        return design.with_needed_input_state()

    def with_input_state(self) -> Self:
        """The design with the applied input among its states."""
        return self if self.find(InputState) else self.wrapped(InputState, short_time(self.problem, self.linear))

    def with_needed_input_state(self, sample_time: float | None = None) -> Self:
        """The design with an `InputState` only if the input's rate or a sampled sensor's feedthrough needs one."""
        is_held = bool(sample_time or self.block.sample_time) and not self.problem.model.dt
        is_read = self.problem.weighs_rate or self.block.rate_limits is not None or (is_held and self._has_feedthrough)
        return self.with_input_state() if is_read else self.without(InputState)

    def with_saturation(self, **changes: Any) -> Self:
        """The design with these fields of any `Saturation` changed, and with the same states."""
        return self.each_block(lambda block: replace(block, **changes) if isinstance(block, Saturation) else block)

    def tracked(self, tracking: Tracking) -> Self:
        """The tracker with this solution, for a design whose law is a series."""
        assert isinstance(self.core, SeriesLaw)
        law: Law = TrackingLaw(self.core.series, tracking)
        if isinstance(self.law, GuardedLaw):
            law = self.law.around(law)
        return self.with_law(law).wrapped(Feedforward, self.is_absolute).wrapped(ReferenceGenerator)

    def timed(self, timetable: Timetable) -> Self:
        """The design with this solution for a finite horizon, for one whose law is a series."""
        assert isinstance(self.core, SeriesLaw)
        law: Law = TimedLaw(self.core.series, timetable)
        if isinstance(self.law, GuardedLaw):
            law = self.law.around(law)
        return self.with_law(law).wrapped(Feedforward, self.is_absolute).wrapped(Clock)

    def absolute(self) -> Self:
        """In the plant's own coordinates. Limits move with the output."""
        return self._in_coordinates(is_absolute=self.problem.origin.is_shifted)

    def in_deviations(self) -> Self:
        """The inverse of `absolute`."""
        return self._in_coordinates(is_absolute=False)

    @property
    def _has_feedthrough(self) -> bool:
        return self.block.sensors is not None and bool(self.block.sensors.feedthrough.any())

    def _in_coordinates(self, is_absolute: bool) -> Self:
        if is_absolute == self.is_absolute:
            return self
        moved = self.wrapped(Feedforward, is_absolute)
        shift = moved.block.command_offset - self.block.command_offset
        return moved if self.limits is None else moved.with_saturation(range=self.limits + shift)

    def _with_feedback(self, feedback: Feedback) -> Self:
        return replace(self, block=_stacked(feedback, self.wrappers))

    def keeping(self, is_kept: Callable[[Wrapper], bool]) -> Self:
        """The design with only the wrappers that pass this test."""
        return replace(self, block=_stacked(self.block.feedback, list(filter(is_kept, self.wrappers))))


def _stacked(block: Block, wrappers: list[Wrapper]) -> Block:
    for wrapper in wrappers:
        block = wrapper.around(block)
    return block
