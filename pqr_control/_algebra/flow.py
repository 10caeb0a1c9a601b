"""The flow of a polynomial vector field over a fixed time, and an integral along it, as series in the initial state.

This is scaling and squaring, as for the matrix exponential. A Taylor series in time covers a step that is short
against the fastest mode, and the step is then composed with itself. So the work grows only as the logarithm of
the stiffness. Neither part mixes variables except as the field does, so rounding errors do not depend on units.

Every series is a stack of packed forms in the same variables, and has no constant. The field has a row for each
of the leading variables. The others stay constant.
"""

import math
from collections.abc import Sequence

import numpy as np

from . import forms
from .arrays import Array, Series
from .composition import Composition
from .monomials import count
from .products import add_products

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
        integral = _added(integral, _composed(integral, end, degree + 1))
        end = _composed(end, end, degree)
    return end, integral


def flow_and_integral_in_turn(
    fields: Sequence[Series], integrand: Series, duration: float, degree: int
) -> tuple[Series, Series]:
    """The same, where each of the fields acts in turn for an equal share of the time."""
    parts = (flow_and_integral(field, integrand, duration / len(fields), degree) for field in fields)
    end, integral = next(parts)
    for further, its_integral in parts:
        end, integral = _composed(further, end, degree), _added(integral, _composed(its_integral, end, degree + 1))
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
        gradients = forms.gradient(part, nvariables, a)[:, :moving]
        for b, velocity in field.items():
            d = a - 1 + b
            if d > top:
                continue
            if d not in derivative:
                derivative[d] = np.zeros((len(part), count(nvariables, d)))
            add_products(derivative[d], gradients, a - 1, velocity, b, nvariables)
    return derivative


def _added(first: Series, second: Series) -> Series:
    total = dict(first)
    for d, part in second.items():
        total[d] = total[d] + part if d in total else part
    return total


def _composed(outer: Series, inner: Series, top: int) -> Series:
    """outer(inner(w)) through the degree `top`. The variables for which `inner` has no row stay as they are."""
    moving, nvariables = inner[1].shape
    linear = np.vstack([inner[1], np.eye(nvariables)[moving:]])
    composition = Composition(outer, linear, {d: part for d, part in inner.items() if d > 1})
    parts = {d: composition.part(d) for d in range(1, top + 1)}
    return {d: part for d, part in parts.items() if part is not None}
