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

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.graph import Expression, dot, where
from .._problem import arguments
from .._problem.linear import LinearSolution
from .._problem.problem import ControlProblem
from .._runtime.locks import cached_property
from .law import Law, Wrapper

_STATE_SHARE = 0.1
_TINY = 1e-300  # keeps 0/0 away from the origin
# From this ρ on nothing is left of the higher parts, which may well have overflowed.
_FADED_OUT = 1e200


@dataclass(frozen=True, eq=False)
class GuardedLaw(Wrapper, kind="guarded"):
    """It keeps the Taylor terms of `inner` through `degree`."""

    problem: ControlProblem
    linear: LinearSolution
    degree: int
    max_gain: float

    def express(self, x: Expression) -> Expression:
        lqr = -self.linear.K @ x
        parts = self.inner.express_higher_parts(x)
        if parts is None:  # All that the law adds to LQR counts as one part.
            parts = {2: self.inner.express(x) - lqr}
        if not parts:
            return self.inner.express(x)

        R = self._input_weight
        input_cost = dot(lqr, R @ lqr)
        state_cost = dot(x, self._state_weight @ x)
        typical_cost = input_cost + _STATE_SHARE * state_cost + _TINY

        higher, distrust = graph.constant(0), graph.constant(0)
        for degree, part in parts.items():
            higher = higher + part
            distrust = distrust + (dot(part, R @ part) / typical_cost) ** self._power(degree, min(parts))
        is_in_reach = distrust < _FADED_OUT  # and false for NaN
        trust = where(is_in_reach, 1 / (1 + distrust), 0)
        u = lqr + where(is_in_reach, trust * higher, 0)
        if not self._may_boost:
            return u

        asked_by_law = dot(higher, R @ lqr)
        growth = dot(self.linear.times_S(x), self._express_drift(x))
        asked_by_model = growth + graph.sqrt(growth * growth + input_cost * state_cost) - input_cost
        asked = graph.minimum(asked_by_law, asked_by_model) / typical_cost
        boost = where(asked > 0, graph.minimum(asked, self.max_gain - 1), 0)  # and none for NaN
        return u + (1 - trust) * boost * lqr

    def truncate(self, degree: int) -> Law:
        return replace(self, inner=self.inner.truncate(degree), degree=degree)

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner, "degree": self.degree, "max_gain": self.max_gain}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LinearSolution) -> Self:
        degree, max_gain = arguments.as_degree(data["degree"]), arguments.positive_number(data["max_gain"], "max_gain")
        return cls(data["inner"], problem, linear, degree, max_gain)

    def _power(self, degree: int, lowest: int) -> int:
        """The fade changes u by ρΔ, whose order is p·(2·degree − 2) + lowest. That must be above the design's."""
        return max(self.degree - lowest, 0) // (2 * degree - 2) + 1

    @property
    def _may_boost(self) -> bool:
        """LQR tolerates any higher gain only in continuous time, with no cross weight and a constant B."""
        problem = self.problem
        has_margin = not (problem.is_discrete or problem.cost.N.any() or problem.terms.involves(problem.size))
        return has_margin and self.max_gain > 1

    @cached_property
    def _input_weight(self) -> Array:
        """R, unless some input is free, as it may be in discrete time. Its effect on the cost to go then counts."""
        R = self.problem.cost.R
        sizes = np.sqrt(np.diag(R))
        if sizes.all() and np.linalg.eigvalsh(R / sizes / sizes[:, None])[0] > len(R) * np.finfo(float).eps:
            return R
        return R + self.linear.curvature(self.problem.linear_part()[1])

    @cached_property
    def _state_weight(self) -> Array:
        """Q, and a diagonal that sees the states that Q does not."""
        return self.problem.cost.Q + np.diag(self.linear.stability_margin / self.linear.amplitudes**2)

    def _express_drift(self, x: Expression) -> Expression:
        """f(x, 0)."""
        terms, size = self.problem.terms, self.problem.size
        without_inputs = [group.select(group.indices[:, -1] < size) for group in terms.groups.values()]
        force = graph.call(Terms(without_inputs, size, size), x)
        inverse_mass = self.problem.inverse_mass()
        return force if inverse_mass is None else inverse_mass @ force
