"""The result of a design, and the order in which wrappers go around its law.

From the inside out: a core of any kind, the guard, the shift to the plant's coordinates, and limits. Each
wrapper is optional, and takes its place whatever the order in which the user asks for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._estimation.observer import Observer
from .._problem.formula import Formula
from .._problem.linear import LinearSolution
from .._problem.plant import dynamics_of
from .._problem.problem import ControlProblem
from .._tracking.tracking import Tracking
from .guarded import GuardedLaw
from .law import Law, Wrapper
from .limited import LimitedLaw
from .series import SeriesLaw
from .shifted import ShiftedLaw

_ORDER = (GuardedLaw, ShiftedLaw, LimitedLaw)

Layer = TypeVar("Layer", bound=Wrapper)


@dataclass(frozen=True, eq=False)
class Design:
    """A problem, its linear solution, and a law; with the series of the optimal cost to go, through `degree` + 1."""

    problem: ControlProblem
    linear: LinearSolution
    law: Law
    value: MappedSeries
    degree: int
    variables: tuple[str, ...]  # the names of [x; s] in formulas
    # What `Feedback` puts around the law.
    antiwindup: bool = False
    observer: Observer | None = None
    tracking: Tracking | None = None
    worst: MappedSeries | None = None  # the best reply of the other inputs, in a design with gamma

    @property
    def is_state_feedback(self) -> bool:
        """Whether the law is all that lies between the controller's inputs and its output."""
        return self.observer is None and self.tracking is None

    @property
    def formulas(self) -> list[Formula]:
        """The user's functions that it carries."""
        of_observer = [self.observer.plant, self.observer.sensors] if self.observer else []
        of_tracker = [self.tracking.plant, self.tracking.outputs] if self.tracking else []
        return self.core.formulas + of_observer + of_tracker + self.problem.own_states.formulas

    def require_state_feedback(self, caller: str) -> None:
        if self.tracking is not None:
            raise ValueError(f"{caller} takes one set-point at a time, and ctrl is from track(); pass ctrl.at(r)")
        if self.observer is not None:
            raise ValueError(
                f"{caller} is for feedback of the whole state, and ctrl is from output_feedback(). Pass the controller "
                "that went into that."
            )

    def require_ordinary(self, caller: str) -> None:
        """For a caller that works with dense matrices, on a plant that is free to move in every direction."""
        dynamics = dynamics_of(self.problem.model)
        if dynamics.has_constraints:
            cause = "a singular mass matrix" if dynamics.is_descriptor else "invariants"
            raise ValueError(f"{caller} cannot be combined with {cause}. Write the plant in its free states alone.")
        if self.linear.is_low_rank:
            raise ValueError(f"{caller} cannot be combined with a design by the sparse route, which has no dense S")

    def require_plain_cost(self, caller: str) -> None:
        if self.problem.gamma is not None or self.problem.discount:
            raise ValueError(f"{caller} cannot be combined with {'discount' if self.problem.discount else 'gamma'}")

    def require_traced(self, caller: str) -> None:
        for formula in self.formulas:
            if formula.obstacle is not None:
                raise ValueError(f"{caller} must write out the plant that ctrl carries, but {formula.obstacle}")

    @property
    def core(self) -> Law:
        """The law with no guard, shift or limits."""
        law = self.law
        while isinstance(law, _ORDER):
            law = law.inner
        return law

    def layer(self, kind: type[Layer]) -> Layer | None:
        """The guard, the shift or the limits, if the law has them."""
        law = self.law
        while isinstance(law, _ORDER):
            if isinstance(law, kind):
                return law
            law = law.inner
        return None

    @property
    def is_absolute(self) -> bool:
        return self.layer(ShiftedLaw) is not None

    @property
    def limits(self) -> Array | None:
        limited = self.layer(LimitedLaw)
        return None if limited is None else limited.limits

    @property
    def output_at_rest(self) -> Array:
        return self.problem.rest_input if self.is_absolute else np.zeros(self.problem.m)

    @property
    def title(self) -> str:
        """A short name for tables and plots. It leaves out the limits, which all that are compared share."""
        return " ".join(self.without(LimitedLaw).law.adjectives + [f"degree {self.degree}"] * self.core.has_degree)

    def failure(self, states: Array) -> str | None:
        """Why the law has no value at the first such of these columns, which are in deviations."""
        core = self.core
        if not core.may_fail:
            return None
        has_failed = np.isfinite(states).all(axis=0) & ~np.isfinite(core(states)).all(axis=0)
        return next(filter(None, map(core.failure, states.T[has_failed])), None)

    def truncate(self, degree: int) -> "Design":
        law, value = self.law.truncate(degree), self.value.between(0, degree + 1)
        tracking, worst = self.tracking and self.tracking.truncate(degree), self.worst and self.worst.between(0, degree)
        return replace(self, law=law, value=value, degree=degree, tracking=tracking, worst=worst)

    def lqr(self) -> "Design":
        """The linear law, in the same coordinates and with the same limits. Behind an observer, it is LQG."""
        core = SeriesLaw(self.linear.feedback_series({}, np.zeros((0, self.problem.size))))
        linear = self.without(GuardedLaw).truncate(1).with_core(core)
        return replace(linear, observer=self.observer and self.observer.as_in_lqg())

    def with_core(self, core: Law) -> "Design":
        return self._changed_inside(_ORDER, lambda _: core)

    def without(self, kind: type[Wrapper]) -> "Design":
        outer = _ORDER[_ORDER.index(kind) + 1 :]
        return self._changed_inside(outer, lambda law: law.inner if isinstance(law, kind) else law)

    def guarded(self, max_gain: float) -> "Design":
        def guard(law: Law) -> Law:
            return GuardedLaw(law, self.problem, self.linear, self.degree, max_gain)

        return self.without(GuardedLaw)._changed_inside((ShiftedLaw, LimitedLaw), guard)

    def under_hold(
        self, sample_time: float | None, delay: float = 0.0, correction: Callable[[], Array | None] = lambda: None
    ) -> "Design":
        """The design as it runs behind a zero-order hold, which bounds the gain that its guard may add.

        `correction` gives its observer's gain times the sensors' Jacobian. It is called only if that is needed.
        """
        guard = self.layer(GuardedLaw)
        if guard is None or sample_time is None:
            return self
        held = guard.under_hold(sample_time, delay, correction)
        return self if held is guard else self._changed_inside((ShiftedLaw, LimitedLaw), lambda _: held)

    def limited(self, limits: Array | None) -> "Design":
        """With these limits on its output, in place of any that it has."""
        free = self.without(LimitedLaw)
        return free if limits is None else replace(free, law=LimitedLaw(free.law, limits, self.output_at_rest))

    def absolute(self) -> "Design":
        """In the true plant's coordinates. Limits move with the output."""
        if self.is_absolute or not self.problem.origin.is_shifted:
            return self
        shifted = replace(self, law=ShiftedLaw.to_rest_of(self.problem, self.without(LimitedLaw).law))
        return shifted.limited(None if self.limits is None else self.limits + self.problem.rest_input)

    def in_deviations(self) -> "Design":
        """The inverse of `absolute`."""
        if not self.is_absolute:
            return self
        return self.without(ShiftedLaw).limited(None if self.limits is None else self.limits - self.problem.rest_input)

    def _changed_inside(self, outer: tuple[type[Wrapper], ...], change: Callable[[Law], Law]) -> "Design":
        """Change whatever is inside the wrappers of the `outer` kinds, and put those back around it."""

        def rebuilt(law: Law) -> Law:
            return law.around(rebuilt(law.inner)) if isinstance(law, outer) else change(law)

        return replace(self, law=rebuilt(self.law))
