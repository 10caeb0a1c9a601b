"""The operating point: how it is given, and whether the plant is in equilibrium there."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import arguments

# The relative error of a number that is rounded to six digits.
_SIX_DIGITS = 5e-6
# What a root finder leaves in place of a zero, as a share of the signal's size.
_ROOT_ERROR = 1e-8
_ROUNDING = 1e-14
_POWER_ITERATIONS = 64
# A plant that bends only farther out than this is as good as linear: its coefficients may be the noise of a fit.
_STRAIGHT = 1e3


def operating_point(xeq: Any, ueq: Any, n: int, m: int) -> tuple[Array, Array]:
    is_pair = isinstance(xeq, tuple) and len(xeq) == 2 and ueq is None and np.ndim(xeq[0]) > 0
    if isinstance(xeq, control.OperatingPoint) or is_pair:
        xeq, ueq = xeq[0], xeq[1] if ueq is None else ueq
    if xeq is None:
        raise control.ControlArgument(
            "xeq is None, as find_operating_point returns when it fails; give it a better guess"
        )
    return arguments.real_vector(xeq, "xeq", n), arguments.real_vector(0 if ueq is None else ueq, "ueq", m)


def equilibrium_tolerance(jacobian: Array, point: Array, sizes: Array | float = 0) -> Array:
    """The drift that an error in the point's last digits explains, where the signals have these typical sizes."""
    return np.abs(jacobian) @ (_SIX_DIGITS * np.abs(point) + _ROOT_ERROR * sizes)


def is_drifting(drift: Array, jacobian: Array, point: Array, discrete: bool, terms: Terms | None = None) -> Array:
    """For each state, whether its drift at the point [x; u] is more than rounding or a root finder leaves.

    `drift` is the rate, or the change over a step. `jacobian` is that of the update function, and `terms` are any
    of its series.
    """
    n = len(drift)
    if not drift.any():
        return np.zeros(n, bool)
    if discrete:
        jacobian = jacobian - np.eye(*jacobian.shape)
    slopes, rounding = np.abs(jacobian), _ROUNDING * np.abs(point[:n]) * discrete
    as_given = _is_unbalanced(np.abs(drift) - rounding, slopes, np.abs(point))
    if terms is not None and as_given.any():
        # In a plant that is written in deviations the terms are hidden, but its curvature gives the states a size.
        has_no_terms = ~slopes[:, point != 0].any(axis=1)
        allowed = _ROOT_ERROR * slopes[:, :n] @ _linear_ranges(terms, slopes)
        as_given &= ~(has_no_terms & (np.abs(drift) <= np.minimum(allowed, _negligible_input(slopes[:, n:]))))

    # Where a whole part of the plant rests at zero, a root finder leaves noise there, which has no terms to be judged
    # against. Such entries stand for zeros if the equations hold with zeros in their place, and none is the worse.
    is_noise = np.abs(point) <= _ROOT_ERROR * min(np.abs(point).max(), 1)
    noise = np.where(is_noise, point, 0)
    if not (as_given.any() and noise.any()):
        return as_given
    with_zeros = _is_unbalanced(np.abs(drift - jacobian @ noise) - rounding, slopes, np.abs(point - noise))
    # A state that it takes a sizeable input to hold is no noise, however small its number.
    with_zeros |= as_given & (np.abs(drift) > _negligible_input(slopes[:, n:] * is_noise[n:]))
    return as_given if (with_zeros & ~as_given).any() else with_zeros


def _is_unbalanced(residuals: Array, slopes: Array, magnitudes: Array) -> Array:
    """Whether each equation's residual is too large beside its own terms, which no choice of units changes."""
    is_open = residuals > equilibrium_tolerance(slopes, magnitudes)
    if is_open.any():
        is_open &= residuals > equilibrium_tolerance(slopes, magnitudes, _driven_sizes(slopes, magnitudes))
    # An equation whose signals are all zero shows no terms, though constants in it may cancel only to rounding.
    has_no_terms = ~slopes[:, magnitudes > _ROUNDING].any(axis=1)
    rounding = _ROUNDING * np.where(slopes.any(axis=1), slopes.sum(axis=1), 1)
    rounding = np.minimum(rounding, _negligible_input(slopes[:, len(residuals) :]))
    return is_open & ~(has_no_terms & (residuals <= rounding))


def _linear_ranges(terms: Terms, slopes: Array) -> Array:
    """For each state, the distance at which a power of it first matches its linear term, up to 1; or 0 if none does."""
    ranges = np.full(len(slopes), np.inf)
    for degree, (rows, indices, coefficients) in terms.of_degree(2).groups.items():
        is_power = (indices == indices[:, :1]).all(axis=1) & (indices[:, 0] < len(slopes)) & (coefficients != 0)
        states = indices[is_power, 0]
        ratios = slopes[rows[is_power], states] / np.abs(coefficients[is_power])
        np.minimum.at(ranges, states[ratios > 0], ratios[ratios > 0] ** (1 / (degree - 1)))
    return np.where(ranges < _STRAIGHT, np.minimum(ranges, 1), 0)


def _negligible_input(gains: Array) -> Array:
    """The drift from a root finder's error in inputs with these gains. An equation that has none gets no bound."""
    return np.where(gains.any(axis=1), _ROOT_ERROR * gains.sum(axis=1), np.inf)


def _driven_sizes(slopes: Array, magnitudes: Array) -> Array:
    """A size for each signal: its own, or how far the terms of its equation would move it in the plant's fastest time.

    So a speed that is zero takes its size from the forces that balance.
    """
    n, sizes, matrix = len(slopes), magnitudes.copy(), scipy.sparse.csr_array(slopes)
    # A chain of integrators has no time of its own, and a longer time would excuse more.
    rate = max(2 * _spectral_radius(matrix[:, :n]), 1)
    for _ in range(min(n, _POWER_ITERATIONS)):
        sizes[:n] = np.maximum(sizes[:n], matrix @ sizes / rate)
    return sizes


def _spectral_radius(matrix: scipy.sparse.csr_array) -> float:
    """Roughly that of a matrix with no negative entries, by the power method."""
    vector, growths = np.ones(matrix.shape[0]), []
    for _ in range(_POWER_ITERATIONS):
        vector = matrix @ vector
        growths.append(vector.max())
        if not 0 < growths[-1] < np.inf:
            return 0.0
        vector /= growths[-1]
    return float(np.exp(np.log(growths[_POWER_ITERATIONS // 2 :]).mean()))  # The first steps depend on the units.


def check_equilibrium(rate: Array, terms: Terms, point: Array, discrete: bool, labels: Sequence[str]) -> Array | None:
    """Refuse a point that is no equilibrium of the update function, whose value there is `rate`.

    A state that no equation depends on may keep moving, as a car's distance does at a steady speed. If one does,
    the result is the rate of each state, or its change over a step. A design must leave such states out.
    """
    n, jacobian = len(rate), terms.linear_part()
    drift = rate - point[:n] if discrete else rate
    drift = np.where(is_drifting(drift, jacobian, point, discrete, terms), drift, 0)
    if not drift.any():
        return None
    if discrete:
        jacobian[:, :n] -= np.eye(n)
    is_used = jacobian.any(axis=0) | terms.of_degree(2, max(terms.groups, default=2)).variables_used
    refused = drift if drift.all() else np.where(is_used[:n], drift, 0)
    if refused.any():
        raise ValueError(
            f"{describe_drift(refused, discrete, labels)}. Find one with control.find_operating_point, "
            "and expand about it with from_nlsys(sys, xeq, ueq, degree=…). Give an entry that is meant to be zero "
            "as exactly 0, and the others to six digits or more."
        )
    return drift


def describe_drift(drift: Array, discrete: bool, labels: Sequence[str]) -> str:
    row = int(np.flatnonzero(drift)[0])
    unit = "step" if discrete else "unit of time"
    return f"the point is not an equilibrium: {labels[row]} changes by {drift[row]:.4g} per {unit} there"
