"""The guard: another law where it stays near LQR, and LQR where it does not.

With u₁ = −Kx, the higher parts k_j and their sum Δ, b = u₁ᵀRu₁, and c a definite measure of the state's cost:

    u = u₁ + σΔ + (1 − σ)γu₁,    σ = 1/(1 + ρ),    ρ = Σ_j (k_jᵀRk_j / (b + c/10))^p_j.

Every quantity is a cost rate, so no units of x or u enter. Each p_j is the least power that leaves the
Taylor terms alone. γ raises LQR's gain only as far as both the law and the model ask for:

    γ = min(ΔᵀRu₁, a + √(a² + bc) − b) / (b + c/10),    a = xᵀS·f(x, 0),    within [0, max_gain − 1].

The second bound is the gain at which xᵀSx satisfies the Bellman equation at x. Saved guards are rebuilt from
this formula, so a change to it needs a new kind.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.graph import Expression, dot, where
from .._problem import arguments
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .._tracking.timetable import Timetable
from .._tracking.tracking import Reference
from . import tracker_bounds
from .gain_margin import Sampling, tolerated_gain
from .law import Law, LawWrapper

USUAL_MAX_GAIN = 11.0
_STATE_SHARE = 0.1
_HANDOVER = 0.05  # the share of a horizon over which the extra gain comes in
_TINY = 1e-300  # keeps 0/0 away from the origin
# From this ρ on nothing is left of the higher parts, which may well have overflowed.
_FADED_OUT = 1e200


@dataclass(frozen=True, eq=False)
class GuardedLaw(LawWrapper, kind="guarded"):
    """The guard around `inner`, whose Taylor terms it keeps through `degree`."""

    problem: ControlProblem
    linear: LQRSolution
    degree: int
    max_gain: float
    sampling: Sampling | None = None  # the hold that max_gain already allows for

    def express(self, x: Expression) -> Expression:
        lqr = -self.linear.K @ x
        parts = self.inner.express_higher_parts(x)
        if parts is None:  # All that the law adds to LQR counts as one part.
            parts = {2: self.inner.express(x) - lqr}
        if not parts:
            return self.inner.express(x)
        return self.express_guarded(x, lqr, parts)

    def express_about(self, x: Expression, reference: Reference) -> Expression:
        tracking = self.tracking
        if self.timetable is not None and self.degree > 1:
            return self._express_timed(self.timetable, x, reference.set_point)
        if tracking is None or self.degree == 1:
            return self.inner.express_about(x, reference)
        parts = tracking.express_parts(x, reference)
        lqr = parts.pop(1)
        if not self.may_raise_gain:
            return self.express_guarded(x, lqr, parts)
        max_gain = graph.constant(self.max_gain)
        if self.sampling is not None:
            margin = tracker_bounds.gain_margin(self.problem, self.linear, self.max_gain, self.sampling)
            ratio = tracker_bounds.express_gain_ratio(self.problem, self.linear, tracking, reference)
            max_gain = graph.minimum(graph.maximum(margin / ratio, 1), max_gain)
        growth = tracker_bounds.express_growth(self.problem, self.express_drift, tracking, x, reference)
        return self.express_guarded(x, lqr, parts, growth, max_gain)

    def _express_timed(self, timetable: Timetable, x: Expression, t: Expression) -> Expression:
        """The bounds on the extra gain are for the operating point. So it comes in only as the law there takes over."""
        parts = timetable.express_parts(x, t)
        progress = 1 - (timetable.end - t) * (1 / (_HANDOVER * (timetable.end - timetable.begin)))
        share = graph.minimum(graph.maximum(progress, 0), 1) * float(timetable.hands_over)
        return self.express_guarded(x, parts.pop(1), parts, max_gain=1 + share * (self.max_gain - 1))

    def express_guarded(
        self,
        x: Expression,
        lqr: Expression,
        parts: dict[int, Expression],
        growth: Expression | None = None,
        max_gain: Expression | None = None,
    ) -> Expression:
        """The guard on any linear law and higher parts, by their degree.

        About another equilibrium, `growth` is the a there, and `max_gain` is the bound there.
        """
        R = self._input_weight
        input_cost = dot(lqr, R @ lqr)
        state_cost = self._express_state_cost(x)
        typical_cost = input_cost + _STATE_SHARE * state_cost + _TINY

        higher, ratio = graph.constant(0), graph.constant(0)
        for degree, part in parts.items():
            higher = higher + part
            ratio = ratio + (dot(part, R @ part) / typical_cost) ** self._power(degree, min(parts))
        is_in_reach = ratio < _FADED_OUT  # and false for NaN
        blend = where(is_in_reach, 1 / (1 + ratio), 0)
        u = lqr + where(is_in_reach, blend * higher, 0)
        if not self.may_raise_gain:
            return u

        asked_by_law = dot(higher, R @ lqr)
        if growth is None:
            growth = dot(self._seen_part(self.linear.times_S(x)), self.express_drift(x))
        asked_by_model = growth + graph.sqrt(growth * growth + input_cost * state_cost + _TINY) - input_cost
        asked = graph.minimum(asked_by_law, asked_by_model) / typical_cost
        most = (self.max_gain if max_gain is None else max_gain) - 1
        extra_gain = where(asked > 0, graph.minimum(asked, most), 0)  # and none for NaN
        return u + (1 - blend) * extra_gain * lqr

    def under_hold(self, sampling: Sampling) -> Self:
        """The guard with no more gain than the sampled loop tolerates."""
        if not self.may_raise_gain or (self.sampling is not None and self.sampling[:2] == sampling[:2]):
            return self
        return replace(self, max_gain=self._tolerated_gain(sampling), sampling=sampling)

    def truncate(self, degree: int) -> Law:
        return replace(self, inner=self.inner.truncate(degree), degree=degree)

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner, "degree": self.degree, "max_gain": self.max_gain}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        degree, max_gain = arguments.as_degree(data["degree"]), arguments.positive_number(data["max_gain"], "max_gain")
        return cls(data["inner"], problem, linear, degree, max_gain)

    @staticmethod
    def decay(problem: ControlProblem, linear: LQRSolution) -> float:
        """The decay rate of the slowest pole: per step for a discrete plant, and otherwise per unit of time."""
        return linear.slowest_decay if problem.sample_time else linear.stability_margin

    def _tolerated_gain(self, sampling: Sampling) -> float:
        return tolerated_gain(self.problem, self.linear, self.max_gain, sampling)

    def _power(self, degree: int, lowest: int) -> int:
        """The fade changes u by ρΔ, whose order is p·(2·degree − 2) + lowest. That must be above the design's."""
        return max(self.degree - lowest, 0) // (2 * degree - 2) + 1

    @property
    def may_raise_gain(self) -> bool:
        """LQR tolerates any higher gain only in continuous time, with no cross weight and a constant B."""
        problem = self.problem
        if problem.is_discrete or problem.cost.N.any() or self.max_gain <= 1:
            return False
        if problem.gamma is not None or problem.discount or problem.weighs_rate:
            return False
        # The bound on the gain needs the rates and S in full, and these designs have neither.
        if self._has_constraints or self.linear.is_low_rank:
            return False
        return not problem.equations.terms.involves(len(problem.augmented_states))

    @cached_property
    def _input_weight(self) -> Array:
        """R, unless some input is free, as it may be in discrete time. Its effect on the cost to go then counts."""
        if self.problem.rate_weight is not None:  # The law gives the rate.
            return self.problem.rate_weight
        R = self.problem.cost.R
        sizes = np.sqrt(np.diag(R))
        if sizes.all() and np.linalg.eigvalsh(R / sizes / sizes[:, None])[0] > len(R) * np.finfo(float).eps:
            return R
        B = np.zeros((self.problem.size, len(R)))
        B[self.problem.augmented_states] = self.problem.equations.linear_part()[1]
        return R + self.linear.projected_S(B)

    @property
    def _has_constraints(self) -> bool:
        return dynamics_of(self.problem.model).has_constraints

    def _express_state_cost(self, x: Expression) -> Expression:
        linear = self.linear
        if not self._has_constraints and not linear.is_low_rank:
            return dot(x, self._state_weight @ x)
        # The least rate at which LQR spends the cost to go. Unlike Q, S sees no algebraic state, which may follow u.
        spent = 2 * self.decay(self.problem, linear) * abs(dot(x, linear.times_S(x)))
        return spent if self._has_constraints else spent + dot(x, graph.linear(self.problem.cost.Q, x))

    @cached_property
    def _state_weight(self) -> Array:
        """Q, and a diagonal that sees the kept states that Q does not."""
        problem, linear = self.problem, self.linear
        diagonal = np.zeros(problem.size)
        diagonal[problem.augmented_states] = (
            self.decay(problem, linear) / linear.state_scales[problem.augmented_states] ** 2
        )
        Q = scipy.linalg.block_diag(problem.cost.Q, problem.cost.R) if problem.weighs_rate else problem.cost.Q
        return Q + np.diag(diagonal)

    def _seen_part(self, vector: Expression) -> Expression:
        if self.problem.sees_all_states_in_order:
            return vector
        return graph.concatenate([vector[place : place + 1] for place in self.problem.augmented_states.tolist()])

    def express_drift(self, x: Expression) -> Expression:
        """f(x, 0), of the states that the design sees."""
        equations = self.problem.equations
        size = equations.terms.nrows
        without_inputs = [group.select(group.indices[:, -1] < size) for group in equations.terms.groups.values()]
        force = graph.call(Terms(without_inputs, size, size), self._seen_part(x))
        return force if equations.mass is None else equations.mass.inverse @ force
