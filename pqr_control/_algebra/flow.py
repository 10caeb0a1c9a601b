"""The flow of a polynomial vector field over a fixed time, and an integral along it, as series in the start.

This is scaling and squaring, as for the matrix exponential. A Taylor series in time covers a step that is short
against the fastest mode, and the step is then composed with itself. So the work grows only as the logarithm of
the stiffness. Neither part mixes variables except as the field does, so rounding errors do not depend on units.

Every series is a stack of packed forms in the same variables, and has no constant. The field has a row for each
of the leading variables. The others are *held*: they stay as they start.
"""

import math

import numpy as np

from . import forms, monomials
from .arrays import Array, Series
from .monomials import count

# Over the short step no monomial changes by more than this share, for which so many terms reach the rounding.
_SHORT_STEP, _TAYLOR_TERMS = 0.5, 14


def flow_and_integral(field: Series, integrand: Series, duration: float, degree: int) -> tuple[Series, Series]:
    """The moving variables after `duration`, through `degree`, and the integral on the way, through one more."""
    moving, nvariables = field[1].shape
    doublings = _count_doublings(field[1][:, :moving], duration, degree + 1)
    step = math.ldexp(duration, -doublings)
    field = {d: step * part for d, part in field.items()}

    end = _taylor_sum({1: np.eye(moving, nvariables)}, field, degree, integrations=0)
    integral = _taylor_sum({d: step * part for d, part in integrand.items()}, field, degree + 1, integrations=1)
    for _ in range(doublings):
        # The second half of a step starts where the first one ends.
        integral = _added(integral, _Composition(integral, end).through(degree + 1))
        end = _Composition(end, end).through(degree)
    return end, integral


def _count_doublings(A: Array, duration: float, degree: int) -> int:
    # No choice of units gives A a norm below the spectral radius of |A|, and some choice comes near it.
    # The 1 stands for chains of integrators, which that radius does not see.
    change = np.abs(np.linalg.eigvals(np.abs(A))).max() * duration + 1
    return math.ceil(math.log2(degree * change / _SHORT_STEP))


def _taylor_sum(start: Series, field: Series, top: int, integrations: int) -> Series:
    """Σ Lᵏ·start / (k + integrations)!, where L differentiates along the field, and `integrations` is 0 or 1."""
    total = term = start
    # A higher term of the field raises the degree, so however large it is, it acts fewer than `top` times.
    for k in range(1, _TAYLOR_TERMS + top):
        term = {d: part / (k + integrations) for d, part in _lie_derivative(term, field, top).items()}
        total = _added(total, term)
    return total


def _lie_derivative(series: Series, field: Series, top: int) -> Series:
    moving, nvariables = field[1].shape
    derivative: Series = {}
    for a, part in series.items():
        slopes = forms.gradient(part, nvariables, a)[:, :moving]
        for b, velocity in field.items():
            d = a - 1 + b
            if d > top:
                continue
            if d not in derivative:
                derivative[d] = np.zeros((len(part), count(nvariables, d)))
            forms.add_products(derivative[d], slopes, a - 1, velocity, b, nvariables)
    return derivative


def _added(first: Series, second: Series) -> Series:
    total = dict(first)
    for d, part in second.items():
        total[d] = total[d] + part if d in total else part
    return total


class _Composition:
    """outer(Tw + N(w)), where the inner map is Tw + N(w): Horner's rule for the Taylor series in N."""

    def __init__(self, outer: Series, inner: Series) -> None:
        self._outer = outer
        self._nrows = len(next(iter(outer.values())))
        self._moving, self._nvariables = inner[1].shape
        self._linear = np.vstack([inner[1], np.eye(self._nvariables)[self._moving :]])
        self._higher = {d: part for d, part in inner.items() if d > 1}
        self._stages: dict[tuple[int, int], Array | None] = {}

    def through(self, top: int) -> Series:
        parts = {d: self._stage(0, d) for d in range(1, top + 1)}
        return {d: part for d, part in parts.items() if part is not None}

    def _stage(self, order: int, d: int) -> Array | None:
        """Degree d of one stage of the rule, with a row for each output and each derivative of this order."""
        if (order, d) not in self._stages:
            self._stages[order, d] = self._build_stage(order, d)
        return self._stages[order, d]

    def _build_stage(self, order: int, d: int) -> Array | None:
        n, total = self._nvariables, None
        if order + d in self._outer:
            derivatives = [forms.derivatives(form, n, order + d, order) for form in self._outer[order + d]]
            total = forms.substitute(np.vstack(derivatives), self._linear, d)
        for b, part in self._higher.items():
            following = self._stage(order + 1, d - b) if b <= d else None
            if following is None:
                continue
            if total is None:
                total = np.zeros((self._nrows * count(n, order), count(n, d)))
            # Split one differentiation off the others, for N to act on.
            by_output = following.reshape(self._nrows, count(n, order + 1), -1)
            unfolded = by_output[:, monomials.times_variable(n, order)[: self._moving].T]
            forms.add_products(total, unfolded.reshape(len(total), self._moving, -1), d - b, part / (order + 1), b, n)
        return total
