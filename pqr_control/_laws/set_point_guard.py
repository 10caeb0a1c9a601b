"""The guard of a tracker: the guard's own formula, about the equilibrium of each set-point.

With x = π(r) + e, its extra gain is bounded by a = eᵀS(r)·[f(π + e, 0) − f(π, 0)], where f is the design's model and
S(r) is from the series of the cost to go. At the design's own set-point that is the guard of the design.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem import arguments
from .._problem.formula import Formula, checked_formula
from .._problem.integrators import Integrators, OutputIntegrators
from .._problem.linear import LinearSolution
from .._problem.plant import system_from_terms
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._tracking.tracking import Aim, Tracking
from .gain_margin import tolerated_gain
from .guarded import GuardedLaw
from .law import Law

# The gain margin of a sampled loop is looked for up to this many times the gain that the guard may use.
_MARGIN_SOUGHT = 32.0


def express_guarded_tracking(
    guard: GuardedLaw, tracking: Tracking, state: Expression, aim: Aim, correction: Callable[[], Array | None]
) -> Expression:
    """The guarded feedback of [e; s]. `correction` is as in `Design.under_hold`."""
    parts = tracking.express_parts(state, aim)
    lqr = parts.pop(1)
    if not guard._may_boost:
        return guard.express_guarded(state, lqr, parts)
    max_gain = graph.constant(guard.max_gain)
    if guard.hold is not None:
        tolerated = tolerated_gain(
            guard.problem, guard.linear, _MARGIN_SOUGHT * guard.max_gain, *guard.hold, correction()
        )
        tolerated_here = tolerated / _express_gain_ratio(guard, tracking, aim)
        max_gain = graph.minimum(graph.maximum(tolerated_here, 1), max_gain)
    return guard.express_guarded(state, lqr, parts, _express_growth(guard, tracking, state, aim), max_gain)


def guard_at(
    guard: GuardedLaw, tracking: Tracking, aim: Aim, inner: Law, problem: ControlProblem, linear: LinearSolution
) -> GuardedLaw:
    """The tracker's `guard` for one constant `aim`, around the law, problem and linear solution of that set-point."""
    if not guard._may_boost:
        return GuardedLaw(inner, problem, linear, guard.degree, max_gain=1.0)
    ratio = Function.of(lambda _: _express_gain_ratio(guard, tracking, aim), 1)(np.zeros(1))
    return SetPointGuard(
        inner,
        problem,
        linear,
        guard.degree,
        guard.max_gain,
        growth=Formula(Function.of(lambda state: _express_growth(guard, tracking, state, aim), problem.size)),
        design_jacobian=np.hstack(guard.problem.equations.linear_part()),
        design_gain=guard.linear.K,
        gain_ratio=float(ratio[0]),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SetPointGuard(GuardedLaw, kind="guarded_at_set_point"):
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

    def under_hold(self, sample_time: float, delay: float, correction: Callable[[], Array | None]) -> Self:
        if self.hold == (sample_time, delay) or not self._may_boost:
            return self
        problem, linear = self._design_problem(), replace(self.linear, K=self.design_gain)
        tolerated = tolerated_gain(problem, linear, _MARGIN_SOUGHT * self.max_gain, sample_time, delay, correction())
        max_gain = min(max(tolerated / self.gain_ratio, 1.0), self.max_gain)
        return replace(self, max_gain=max_gain, hold=(sample_time, delay))

    @property
    def adjectives(self) -> list[str]:
        return [*self.inner.adjectives, GuardedLaw.kind]

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), GuardedLaw.kind]

    def to_data(self) -> dict[str, Any]:
        names = "growth", "design_jacobian", "design_gain", "gain_ratio"
        return super().to_data() | {name: getattr(self, name) for name in names}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LinearSolution) -> Self:
        plain, seen = GuardedLaw.from_data(data, problem, linear), len(problem.seen)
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
    def _may_boost(self) -> bool:
        return self.max_gain > 1  # The tracker's guard has met the other conditions.

    def _design_problem(self) -> ControlProblem:
        """The tracker's problem, linearised at its operating point."""
        problem, kept = self.problem, self.problem.kept
        n, count = problem.n, len(kept)
        plant, C = np.zeros((n, n + problem.model.ninputs)), np.zeros((problem.own_states.size, n))
        plant[np.ix_(kept, kept)] = self.design_jacobian[:count, :count]
        plant[np.ix_(kept, n + problem.controls)] = self.design_jacobian[:count, len(problem.seen) :]
        C[:, kept] = self.design_jacobian[count:, :count]
        model = system_from_terms(Terms.from_matrix(plant), None, problem.model.dt, {})
        return replace(problem, model=model, own_states=Integrators(C))


def _express_growth(guard: GuardedLaw, tracking: Tracking, state: Expression, aim: Aim) -> Expression:
    """a, which is half the rate at which eᵀS(r)e would grow with no feedback."""
    problem = guard.problem
    equilibrium = graph.concatenate([aim.state, np.zeros(problem.own_states.size)])
    drift = guard.express_drift(equilibrium + state) - guard.express_drift(equilibrium)
    integrators = tracking.integrators(problem)
    if isinstance(integrators, OutputIntegrators):
        error = state[: problem.n]
        miss = integrators.express_outputs(aim.state + error) - integrators.express_outputs(aim.state)
        drift = graph.concatenate([drift[: len(problem.kept)], integrators.express_from_errors(error, miss)])
    return graph.dot(tracking.express_cost_matrix(aim.set_point).times(state)[problem.seen], drift)


def _express_gain_ratio(guard: GuardedLaw, tracking: Tracking, aim: Aim) -> Expression:
    """The factor, at least 1, by which KB has grown from the operating point for the input at which it grows most.

    At a high gain the fastest poles tend to those of KB, so the gain that a hold tolerates falls by this factor.
    """
    problem = guard.problem
    B, gain = problem.equations.linear_part()[1], tracking.express_gain(aim.set_point)[:, problem.seen]
    here, ratio = (gain @ B).entries, graph.constant(1)
    for j, at_operating_point in enumerate(np.diag(guard.linear.K[:, problem.seen] @ B)):
        if at_operating_point > 0:
            ratio = graph.maximum(ratio, -here[j * (problem.m + 1)] / at_operating_point)
    return ratio
