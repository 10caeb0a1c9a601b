"""One Chebyshev fit to a function of one variable, and what its last coefficients say.

A smooth function's coefficients fall geometrically to rounding. Those of a kink, or of noise, stay level.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from .._algebra.arrays import Array

# [s, output] for an array of s, with NaN outside the function's domain.
Curve = Callable[[Array], Array]

# The parts of a line that are fitted, in units of its length.
WHOLE, AHEAD, BEHIND = (-1.0, 1.0), (0.0, 1.0), (0.0, -1.0)
_FLANKS = (0.25, 1.0), (-0.25, -1.0)

# A narrow feature can hide between the nodes and the point, so the fit is tested there too.
_PROBES = (-1.0) ** np.arange(10) * 2.0 ** -np.arange(6, 46, 4)
# Nodes are multiples of this and lengths are powers of two, so that adding a step to a large point is exact.
GRID = 2.0**-12
_TAIL = 4
# Coefficients this small against the function's variation are as good as rounding.
_RESOLVED = 1e-13
# Above this share of the variation, roughness is the function's shape and not noise.
_LOUDEST_NOISE = 1e-3
_EPSILON = np.finfo(float).eps


class Fit(NamedTuple):
    """Taylor coefficients at s = 0 and their errors, over [degree, output]. The other arrays are over outputs."""

    length: float
    coefficients: Array
    errors: Array
    variation: Array
    residual: Array
    is_resolved: Array  # to rounding
    is_rough: Array  # its last coefficients stay level
    is_noisy: Array  # about as rough away from the point as through it
    holds_inside: Array  # at the probes

    @property
    def is_usable(self) -> Array:
        return self.is_resolved | self.is_noisy


class _Rule(NamedTuple):
    nodes: Array
    to_series: Array
    to_taylor: Array


def node_count(degree: int) -> int:
    return 2 * degree + 14  # even, so that no node is the point itself


@cache
def _rule(span: tuple[float, float], degree: int) -> _Rule:
    size, (start, stop) = node_count(degree), span
    nodes = start + (stop - start) * (chebyshev.chebpts1(size) + 1) / 2
    grid = GRID if size <= 40 else GRID**2
    nodes = np.round(nodes / grid) * grid
    to_taylor = np.zeros((degree + 1, size))
    for k in range(size):
        powers = Chebyshev.basis(k, span).convert(kind=Polynomial).coef[: degree + 1]
        to_taylor[: len(powers), k] = powers
    return _Rule(nodes, np.linalg.inv(_basis_at(nodes, span, size)), to_taylor)


def _basis_at(places: Array, span: tuple[float, float], size: int) -> Array:
    start, stop = span
    return chebyshev.chebvander(2 * (places - start) / (stop - start) - 1, size - 1)


def fit(
    curve: Curve,
    span: tuple[float, float],
    length: float,
    degree: int,
    resolution: float,
    known_noise: Array | float,
    floor: Array | float,
) -> Fit | None:
    """The fit over span·length, or None if that leaves the domain. Steps below `resolution` are not exact.

    Roughness below `floor` may be rounding even where the output does nothing else.
    """
    rule = _rule(span, degree)
    samples = curve(rule.nodes * length)
    if not np.isfinite(samples).all():
        return None
    level = samples[len(samples) // 2]
    series = rule.to_series @ (samples - level)
    sizes = np.abs(series)
    variation, tail = sizes[1:].max(axis=0), sizes[-_TAIL:].max(axis=0)
    rounding = _EPSILON * (np.abs(level) + variation)
    is_resolved = tail <= _RESOLVED * variation + 4 * rounding
    is_rough = ~is_resolved & (tail > 0.02 * sizes[-_TAIL - 6 : -6].max(axis=0))

    probes = _PROBES[np.abs(_PROBES) * length >= resolution]
    probes = np.append(0.0, probes) if span == WHOLE else np.abs(probes) * span[1]
    misses = np.abs(_basis_at(probes, span, len(series)) @ series + level - curve(probes * length))
    allowed_miss = 30 * np.maximum(tail, rounding) + 10 * _RESOLVED * variation
    holds_inside = (misses <= allowed_miss).all(axis=0)

    is_noisy = is_rough & (tail <= np.maximum(_LOUDEST_NOISE * variation, floor))
    if (is_noisy & (tail > 10 * known_noise)).any():
        is_noisy &= tail <= 10 * np.maximum(known_noise, flank_noise(curve, span, length, degree))

    # What is left past the last significant coefficient is noise, which derivatives would magnify.
    residual = np.maximum(tail, rounding)
    is_kept = np.cumsum((sizes > 2 * residual)[::-1], axis=0)[::-1] > 0
    is_counted = np.arange(len(series))[:, None] < np.maximum(is_kept.sum(axis=0), degree) + 2
    powers = length ** np.arange(degree + 1.0)[:, None]
    coefficients = rule.to_taylor @ (series * is_kept) / powers
    coefficients[0] += level
    errors = np.abs(rule.to_taylor) @ is_counted * 2 * residual / powers
    return Fit(length, coefficients, errors, variation, residual, is_resolved, is_rough, is_noisy, holds_inside)


def flank_noise(curve: Curve, span: tuple[float, float], length: float, degree: int) -> Array:
    """The roughness away from the point, where a kink at the point itself is not in the way."""
    tails = []
    for flank in _FLANKS:
        if span == WHOLE or flank[1] == span[1]:
            rule = _rule(flank, degree)
            samples = curve(rule.nodes * length)
            tails.append(np.abs(rule.to_series[-_TAIL:] @ (samples - samples[0])).max(axis=0))
    return np.nan_to_num(np.max(tails, axis=0))
