"""The guard of a tracker at one set-point, where it must stay the same feedback as in the tracker."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression.function import Function
from .._expression.graph import Expression, dot
from .._problem import arguments
from .._problem.formula import Formula, checked_formula
from .._problem.integrators import Integrators
from .._problem.polynomial_system import system_from_terms
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference, Tracking
from . import tracker_bounds
from .gain_margin import Sampling
from .guarded import GuardedLaw
from .law import Law


def guard_at(
    guard: GuardedLaw,
    tracking: Tracking,
    reference: Reference,
    inner: Law,
    problem: ControlProblem,
    linear: LQRSolution,
) -> GuardedLaw:
    """The tracker's `guard` at one constant `reference`, whose law, problem and linear solution these are."""
    if tracking.invariants is not None:
        weight = 2 * guard.decay(guard.problem, guard.linear) * guard.linear.S
        return SetPointGuardOnSurface(inner, problem, linear, guard.degree, max_gain=1.0, state_weight=weight)
    if not guard.may_raise_gain:
        return GuardedLaw(inner, problem, linear, guard.degree, max_gain=1.0)
    ratio = tracker_bounds.express_gain_ratio(guard.problem, guard.linear, tracking, reference)
    growth = partial(tracker_bounds.express_growth, guard.problem, guard.express_drift, tracking, reference=reference)
    return SetPointGuard(
        inner,
        problem,
        linear,
        guard.degree,
        guard.max_gain,
        growth=Formula(Function.of(growth, problem.size)),
        design_jacobian=np.hstack(guard.problem.equations.linear_part()),
        design_gain=guard.linear.K,
        gain_ratio=float(Function.of(lambda _: ratio, 1)(np.zeros(1))[0]),
    )


class _OfTracker(GuardedLaw):
    """A guard that differs from any other only by figures that it has from a tracker, and so is described alike."""

    @property
    def adjectives(self) -> list[str]:
        return [*self.inner.adjectives, GuardedLaw.kind]

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), GuardedLaw.kind]


@dataclass(frozen=True, eq=False, kw_only=True)
class SetPointGuardOnSurface(_OfTracker, kind="guarded_at_set_point_on_surface"):
    """With invariants, a guard measures the state by S. That of ``tracker.at(r)`` keeps the tracker's measure."""

    state_weight: Array

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"state_weight": self.state_weight}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        plain = GuardedLaw.from_data(data, problem, linear)
        weight = checked_array(data["state_weight"], "state_weight", problem.size, problem.size)
        return cls(plain.inner, problem, linear, plain.degree, plain.max_gain, state_weight=weight)

    def _express_state_cost(self, x: Expression) -> Expression:
        return abs(dot(x, self.state_weight @ x))


@dataclass(frozen=True, eq=False, kw_only=True)
class SetPointGuard(_OfTracker, kind="guarded_at_set_point"):
    """The guard of ``tracker.at(r)``. It bounds its extra gain by the tracker's figures, to be the same feedback."""

    growth: Formula  # a, from [e; s]
    design_jacobian: Array  # [A B] of the states that the design sees, at the tracker's operating point
    design_gain: Array  # K there
    gain_ratio: float  # how many times higher the loop gain is here

    def express(self, x: Expression) -> Expression:
        parts = self.inner.express_higher_parts(x)
        if not parts:
            return super().express(x)
        return self.express_guarded(x, -self.linear.K @ x, parts, self.growth.express(x))

    def to_data(self) -> dict[str, Any]:
        names = "growth", "design_jacobian", "design_gain", "gain_ratio"
        return super().to_data() | {name: getattr(self, name) for name in names}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        plain, seen = GuardedLaw.from_data(data, problem, linear), len(problem.augmented_states)
        return cls(
            plain.inner,
            problem,
            linear,
            plain.degree,
            plain.max_gain,
            growth=checked_formula(data["growth"], "growth", problem.size, 1),
            design_jacobian=checked_array(data["design_jacobian"], "design_jacobian", seen, seen + problem.m),
            design_gain=checked_array(data["design_gain"], "design_gain", problem.m, problem.size),
            gain_ratio=arguments.positive_number(data["gain_ratio"], "gain_ratio"),
        )

    @property
    def may_raise_gain(self) -> bool:
        return self.max_gain > 1  # The tracker's guard has met the other conditions.

    def _tolerated_gain(self, sampling: Sampling) -> float:
        linear = replace(self.linear, K=self.design_gain)
        margin = tracker_bounds.gain_margin(self._design_problem(), linear, self.max_gain, sampling)
        return min(max(margin / self.gain_ratio, 1.0), self.max_gain)

    def _design_problem(self) -> ControlProblem:
        """The tracker's problem, linearised at its operating point."""
        problem, kept = self.problem, self.problem.design_states
        n, count = problem.n, len(kept)
        plant, C = np.zeros((n, n + problem.model.ninputs)), np.zeros((problem.controller_states.size, n))
        plant[np.ix_(kept, kept)] = self.design_jacobian[:count, :count]
        plant[np.ix_(kept, n + problem.controls)] = self.design_jacobian[:count, len(problem.augmented_states) :]
        C[:, kept] = self.design_jacobian[count:, :count]
        model = system_from_terms(Terms.from_matrix(plant), None, problem.model.dt, {})
        return replace(problem, model=model, controller_states=Integrators(C))
