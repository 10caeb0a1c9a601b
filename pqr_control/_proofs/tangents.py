"""Straight lines that stay near a function over an interval, with a bound on the distance.

Any function of `elementary` has one from its Taylor coefficients. The commonest have a remainder in closed form, which
is tighter and several times as quick. The caller adds `ROUNDING` times the sizes of the line's terms to its error. That
covers the arithmetic here, and the relative error of the series in `elementary`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from . import elementary
from .elementary import TaylorRule
from .ellipsoids import ROUNDING
from .intervals import Interval


class AffineBound(NamedTuple):
    """φ(centre + t) is within `error` of value + slope·t, for |t| ≤ reach. It is NaN outside φ's domain."""

    value: Array
    slope: Array
    error: Array

    def or_range(self, middle: Array | float, radius: Array | float, is_valid: Array) -> "AffineBound":
        """This line, or the plain range of the function where that is valid and says more."""
        is_plain = ~(self.error <= radius) & is_valid
        if not is_plain.any():
            return self
        return AffineBound(*(np.where(is_plain, plain, own) for plain, own in zip((middle, 0.0, radius), self)))


def tangent(function: TaylorRule, centre: Array, reach: Array) -> AffineBound:
    if function in _IN_CLOSED_FORM:
        return _IN_CLOSED_FORM[function](centre, reach)
    # One call expands it both at the centre and over all the values. The remainder is Lagrange's.
    value, slope, curvature = function(Interval([centre, centre - reach], [centre, centre + reach]), 2)
    rest = value[0] + curvature[1] * Interval(0, reach * reach) + Interval(-reach, reach) * slope[0].radius
    line = AffineBound(rest.middle, slope[0].middle, rest.only_if(value[1].is_finite).radius)
    return line.or_range(value[1].middle, value[1].radius, value[1].is_finite)


def parabola(function: TaylorRule, centre: Array, reach: Array) -> tuple[AffineBound, Array] | None:
    """A line, and the b for which the function less b·t² is near it. It is None if there is no closed form."""
    if function is elementary.reciprocal:  # The remainder is −t³/(c³(c + t)).
        value, clearance = 1 / centre, np.abs(centre) - reach
        ratio, is_usable = np.abs(reach * value), (clearance > 0) & (np.abs(centre) < 1e80)
        error = ratio * ratio * ratio / np.where(is_usable, clearance, np.nan)
        return AffineBound(value, -value * value, error), value * value * value
    if function is elementary.sqrt:  # The remainder is Lagrange's.
        root, ratio = np.sqrt(centre), reach / (centre - reach)
        error = np.where(centre < 1e160, ratio * ratio * ratio * np.sqrt(centre - reach) / 16, np.nan)
        return AffineBound(root, 0.5 / root, error), -0.125 / (root * centre)
    if function in (elementary.sin, elementary.cos):
        sine, cosine = elementary.sine_and_cosine_at(centre)
        value, slope = (sine, cosine) if function is elementary.sin else (cosine, -sine)
        return AffineBound(value, slope, _wave_remainder(centre, reach)), -value / 2
    return None


def of_positive_part(centre: Array, reach: Array) -> AffineBound:
    """max(x, 0) lies between its chord and the parallel through the origin."""
    slope = np.clip((centre + reach) / (2 * reach), 0, 1)
    half_gap = np.maximum(slope * (reach - centre), (1 - slope) * (centre + reach)) / 2
    return AffineBound(slope * centre + half_gap, slope, half_gap)


def _reciprocal(centre: Array, reach: Array) -> AffineBound:
    # 1/(c + t) = 1/c − t/c² + t²/(c²(c + t)), whose last term has the sign of c.
    value, clearance = 1 / centre, np.abs(centre) - reach
    half_gap = np.square(reach * value) / np.where(clearance > 0, 2 * clearance, np.nan)
    slope = -value * value
    is_lost = np.abs(centre) > 1e120  # The slope may underflow there.
    line = AffineBound(value + np.copysign(half_gap, centre), slope, np.where(is_lost, np.inf, half_gap))
    return line.or_range(0.0, 1 / clearance, is_lost & (clearance > 0))


def _sqrt(centre: Array, reach: Array) -> AffineBound:
    # The root is below its tangent by (√c − √(c + t))²/(2√c), which is most at the lower end.
    root = np.sqrt(centre)
    half_gap = np.square(reach / (root + np.sqrt(centre - reach))) / (4 * root)
    return AffineBound(root - half_gap, 0.5 / root, half_gap)


def _exp(centre: Array, reach: Array) -> AffineBound:
    # It is above its tangent, and most so at the upper end.
    found = elementary.exp_at(np.stack([centre, centre + reach]))
    value, top = found.low[0], found.high[1]
    half_gap = np.maximum(top - value * (1 + reach), 0) / 2
    line = AffineBound(value + half_gap, value, half_gap + (found.high[0] - value) * (1 + reach) + ROUNDING * top)
    return line.or_range(top / 2, top / 2, np.isfinite(top))


def _wave_remainder(centre: Array, reach: Array) -> Array:
    # The third derivative is at most 1. The last term is for the reduction of the angle.
    return reach * reach * reach / 6 + ROUNDING * (1 + np.abs(centre)) * np.square(1 + reach)


def _wave(value: Array, slope: Array, centre: Array, reach: Array) -> AffineBound:
    quadratic = value * reach * reach / 4
    error = np.abs(quadratic) + _wave_remainder(centre, reach)
    return AffineBound(value - quadratic, slope, error).or_range(0.0, 1.0, np.isfinite(centre + reach))


def _sin(centre: Array, reach: Array) -> AffineBound:
    sine, cosine = elementary.sine_and_cosine_at(centre)
    return _wave(sine, cosine, centre, reach)


def _cos(centre: Array, reach: Array) -> AffineBound:
    sine, cosine = elementary.sine_and_cosine_at(centre)
    return _wave(cosine, -sine, centre, reach)


def _tanh(centre: Array, reach: Array) -> AffineBound:
    value = elementary.near_tanh(centre)
    slope, square = 1 - value * value, reach * reach
    quadratic = value * slope * square / 2
    # The third derivative is at most 2, and at most four times the slope, which grows by at most e²ʳ ≤ 1/(1 − r)².
    third = np.minimum((4 * slope + ROUNDING) / np.square(np.maximum(1 - reach, 0)), 2)
    error = np.abs(quadratic) + third * square * reach / 6 + ROUNDING * (1 + square)
    return AffineBound(value - quadratic, slope, error).or_range(0.0, 1.0, np.isfinite(centre + reach))


_IN_CLOSED_FORM: dict[TaylorRule, Callable[[Array, Array], AffineBound]] = {
    elementary.reciprocal: _reciprocal,
    elementary.sqrt: _sqrt,
    elementary.exp: _exp,
    elementary.sin: _sin,
    elementary.cos: _cos,
    elementary.tanh: _tanh,
}
