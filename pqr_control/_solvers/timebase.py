"""The three places where Al'brekht's recursion depends on the timebase.

The costate λ is the gradient of the value function where the dynamics act on it: ∇v(z) in continuous
time, and ∇v(F(z)) in discrete time, with F the closed loop.
"""

import numpy as np

from .._algebra import forms, monomials
from .._algebra.arrays import Array, Series


class ContinuousTime:
    """∇v·F + ℓ = 0."""

    def __init__(self, T: Array) -> None:
        self.T = T

    def weight(self, p: int, d: int) -> float:
        """The factor on λ_{d−p}·F_p in the equation of degree d."""
        return 1.0

    def costate(self, v: Array, d: int, directions: Array | None = None) -> Array:
        """What v_d adds to λ_{d−1}."""
        return forms.gradient(v, len(self.T), d, directions)

    def carried(self, value: Series, field: Series, e: int) -> Array | None:
        """What the parts of v below degree e + 1 add to λ_e."""
        return None


class DiscreteTime:
    """β·v(F) − v + ℓ = 0, where β is the discount over a step. λ includes it."""

    def __init__(self, T: Array, step_weight: float) -> None:
        self.T, self._step_weight = T, step_weight
        self._composed: dict[tuple[int, int], Array | None] = {}

    def weight(self, p: int, d: int) -> float:
        # By Euler's identity, d times the part of degree d of v(F) is that of ∇v(F)·Σ p·F_p.
        return p / d

    def costate(self, v: Array, d: int, directions: Array | None = None) -> Array:
        return self._step_weight * forms.substitute(forms.gradient(v, len(self.T), d, directions), self.T, d - 1)

    def carried(self, value: Series, field: Series, e: int) -> Array | None:
        total = self._horner(value, field, 1, e)
        return None if total is None else self._step_weight * total

    def _horner(self, value: Series, field: Series, order: int, e: int) -> Array | None:
        """Degree e of one step of Horner's rule for ∇v(Tz + N), as a Taylor series in N = F − Tz."""
        n, total = len(self.T), None
        for p, part in field.items():
            if p <= e and (inner := self._derivatives(value, field, order + 1, e - p)) is not None:
                if total is None:
                    total = np.zeros((monomials.count(n, order), monomials.count(n, e)))
                unfolded = inner[monomials.times_variable(n, order).T]
                forms.add_products(total, unfolded, e - p, part / order, p, n)
        return total

    def _derivatives(self, value: Series, field: Series, order: int, e: int) -> Array | None:
        """Degree e of the partial derivatives of v of this order, at F."""
        if (order, e) not in self._composed:
            total = self._horner(value, field, order, e)
            if order + e in value:
                own = forms.derivatives(value[order + e], len(self.T), order + e, order)
                own = forms.substitute(own, self.T, e)
                total = own if total is None else total + own
            self._composed[order, e] = total
        return self._composed[order, e]
