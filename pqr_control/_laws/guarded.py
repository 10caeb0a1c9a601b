"""The guard's law: the series where its terms are small, and LQR where they are not.

With u₁ = −Kx, the higher parts k_j and their sum Δ, b = u₁ᵀRu₁, and c a definite measure of the state's cost:

    u = u₁ + σΔ + (1 − σ)γu₁,    σ = 1/(1 + ρ),    ρ = Σ_j (k_jᵀRk_j / (b + c/10))^p_j.

Every quantity is a cost rate, so no units of x or u enter. Each p_j is the least power that leaves the
Taylor terms alone. γ raises LQR's gain only as far as both the series and the model ask for:

    γ = min(ΔᵀRu₁, a + √(a² + bc) − b) / (b + c/10),    a = xᵀS·f(x, 0),    within [0, max_gain − 1].

The second bound is the gain at which xᵀSx satisfies the Bellman equation at x.
"""

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._problem.design import Design, inverse_mass, with_integrators
from .._solvers.modes import stability_margins

STATE_SHARE = 0.1
TINY = 1e-300


class Fade:
    """Evaluates like a `Polynomial`."""

    def __init__(self, design: Design, max_gain: float) -> None:
        self.K, self.R, n = design.K, design.R, len(design.S)
        degrees = sorted(design.law._mapped)
        self.parts = {j: design.law.part(j) for j in degrees}
        self.powers = {j: (design.degree - degrees[0]) // (2 * j - 2) + 1 for j in degrees}
        # The second term sees the states that Q does not.
        slowest = stability_margins(design.E, design.discrete).min()
        self.state_weight = design.Q + np.diag(slowest / design.amplitudes**2)

        terms = with_integrators(design.model, design.integrators)
        has_gain_margin = not (design.discrete or design.N.any() or terms.involves(n))
        self.max_boost = (max_gain - 1) * has_gain_margin
        inverse = inverse_mass(design.model, n)
        self.drift = Terms((group.select(group.indices[:, -1] < n) for group in terms.groups.values()), n, n)
        self.drift_weight = design.S if inverse is None else design.S @ inverse

    def _evaluate(self, x: Array) -> Array:
        linear = -self.K @ x
        b, c = _dot(linear, self.R @ linear), _dot(x, self.state_weight @ x)
        higher, rho, scale = np.zeros_like(linear), 0.0 * b, b + STATE_SHARE * c + TINY
        for j, part in self.parts.items():
            k = part._evaluate(x)
            higher += k
            rho += (_dot(k, self.R @ k) / scale) ** self.powers[j]
        trust, boost = 1 / (1 + rho), 0.0 * b
        if self.max_boost:
            a = _dot(x, self.drift_weight @ self.drift(x))
            asked = np.minimum(_dot(higher, self.R @ linear), a + np.sqrt(a * a + b * c) - b)
            boost = np.minimum(np.maximum(asked / scale, 0), self.max_boost)
        return linear + trust * higher + (1 - trust) * boost * linear

    def _jacobian(self, x: Array) -> Array:
        """At a point. Each name with a d in front is the gradient of the one without."""
        linear, dlinear = -self.K @ x, -self.K
        b, db = linear @ self.R @ linear, 2 * linear @ self.R @ dlinear
        c, dc = x @ self.state_weight @ x, 2 * self.state_weight @ x
        scale, dscale = b + STATE_SHARE * c + TINY, db + STATE_SHARE * dc
        higher, dhigher, rho, drho = np.zeros_like(linear), np.zeros_like(dlinear), 0.0, np.zeros_like(x)
        for j, part in self.parts.items():
            k, dk, power = part._evaluate(x), part._jacobian(x), self.powers[j]
            higher, dhigher, ratio = higher + k, dhigher + dk, k @ self.R @ k / scale
            rho += ratio**power
            drho += power * ratio ** (power - 1) * (2 * k @ self.R @ dk - ratio * dscale) / scale
        trust = 1 / (1 + rho)
        dtrust = -(trust**2) * drho

        boost, dboost = 0.0, np.zeros_like(x)
        if self.max_boost:
            pull = self.drift_weight @ self.drift(x)
            a, da = x @ pull, pull + x @ self.drift_weight @ self.drift.jacobian(x)
            root = np.sqrt(a * a + b * c) + TINY
            by_series = higher @ self.R @ linear, linear @ self.R @ dhigher + higher @ self.R @ dlinear
            by_model = a + root - b, da + (2 * a * da + b * dc + c * db) / (2 * root) - db
            asked, dasked = min(by_series, by_model, key=lambda bound: bound[0])
            boost = min(max(asked / scale, 0), self.max_boost)
            if 0 < boost < self.max_boost:
                dboost = (dasked - boost * dscale) / scale
        return (
            (1 + (1 - trust) * boost) * dlinear
            + trust * dhigher
            + np.outer(higher - boost * linear, dtrust)
            + np.outer((1 - trust) * linear, dboost)
        )


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=0)
