"""Chebyshev interpolation of a dear function on the cube [−1, 1]^k, on a grid that is refined by the measured error."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft

from .arrays import Array

# From a point to the function's values, and the size against which the error of each is measured.
Sampled = Callable[[tuple[float, ...]], tuple[Array, Array]]

_MOST_DEGREE, _MOST_NODES = 256, 3000
_TEST_POINTS = 20
# A doubling that gains less than this factor shows a kink, at which this many times the tolerance must do.
_SMOOTH_GAIN, _AT_A_KINK = 6, 15


class Interpolant(NamedTuple):
    degrees: Array  # with a row for each term: its Chebyshev degree in each variable
    coefficients: Array  # with a row for each term
    error: float  # the largest at points off the grid
    worst: Array  # the point that had it

    def __call__(self, point: Array) -> Array:
        return np.cos(self.degrees * np.arccos(point)).prod(axis=1) @ self.coefficients


def interpolate(function: Sampled, bends: Sequence[Sequence[float]], tolerance: float) -> Interpolant:
    """The interpolant, with only the terms that matter. Its error exceeds the tolerance if no grid is fine enough.

    `bends` has, for each variable, the places where the function may bend sharply. The error is measured there too.
    """
    k = len(bends)
    function, degrees, last_errors = cache(function), np.full(k, 2), np.full(k, np.inf)
    tests = [tuple(point) for point in np.sin(np.pi * np.random.default_rng(0).uniform(-0.5, 0.5, (_TEST_POINTS, k)))]
    while True:
        whole, sizes = _on_grid(function, degrees)
        probes = [_between_nodes(degrees, axis, bends[axis]) for axis in range(k)]
        errors = np.array([_largest_error(function, whole, points)[0] for points in probes])
        is_at_kink = (errors < _AT_A_KINK * tolerance) & (errors * _SMOOTH_GAIN > last_errors)
        is_coarse = (errors > tolerance) & ~is_at_kink
        if not is_coarse.any() and _largest_error(function, whole, tests)[0] > max(5 * tolerance, 3 * errors.sum()):
            is_coarse[:] = True  # The error is in the mixed terms.
        candidates = [axis for axis in np.argsort(-errors) if is_coarse[axis] and _may_double(degrees, axis)]
        if not candidates:
            pruned = _without_small_terms(whole, sizes, tolerance / 2)
            error, worst = _largest_error(function, pruned, [*tests, *(point for each in probes for point in each)])
            return pruned._replace(error=error, worst=worst)
        degrees[candidates[0]], last_errors[candidates[0]] = 2 * degrees[candidates[0]], errors[candidates[0]]


def _nodes(degree: int) -> list[float]:
    """The extremes of a Chebyshev polynomial, from 1 to −1. Those of twice the degree include them, bit for bit."""
    return np.sin(np.pi * (0.5 - np.arange(degree + 1) / degree)).tolist()


def _may_double(degrees: Array, axis: int) -> bool:
    count = np.prod(degrees + 1) / (degrees[axis] + 1) * (2 * degrees[axis] + 1)
    return bool(degrees[axis] < _MOST_DEGREE and count <= _MOST_NODES)


def _on_grid(function: Sampled, degrees: Array) -> tuple[Interpolant, Array]:
    """The interpolant of these degrees, and the least size of each value."""
    values, sizes = map(np.array, zip(*map(function, product(*map(_nodes, degrees)))))
    axes = tuple(range(len(degrees)))
    coefficients = scipy.fft.dctn(values.reshape(*degrees + 1, -1), type=1, axes=axes).reshape(values.shape)
    terms = np.array(list(np.ndindex(*degrees + 1)))
    weights = np.where((terms == 0) | (terms == degrees), 0.5, 1) / degrees
    return Interpolant(terms, coefficients * weights.prod(axis=1)[:, None], np.inf, np.zeros(0)), sizes.min(axis=0)


def _between_nodes(degrees: Array, axis: int, bends: Sequence[float]) -> list[tuple[float, ...]]:
    """Points that are off the grid in one variable alone, along two opposite edges of the cube."""
    return [
        tuple(place if other == axis else edge for other in range(len(degrees)))
        for edge in (-1.0, 1.0)[: len(degrees)]
        for place in [*_nodes(2 * degrees[axis])[1::2], *bends]
    ]


def _largest_error(function: Sampled, interpolant: Interpolant, points: list[tuple[float, ...]]) -> tuple[float, Array]:
    errors = []
    for point in points:
        values, sizes = function(point)
        errors.append(np.abs((interpolant(np.array(point)) - values) / sizes).max())
    return float(max(errors)), np.array(points[int(np.argmax(errors))])


def _without_small_terms(interpolant: Interpolant, sizes: Array, allowed: float) -> Interpolant:
    """No polynomial exceeds 1, so terms whose coefficients add up to `allowed` change a value by no more than that."""
    shares = np.abs(interpolant.coefficients) / sizes
    order = np.argsort(shares.max(axis=1))
    is_needed = np.cumsum(shares[order], axis=0).max(axis=1) > allowed
    kept = np.union1d(order[is_needed], 0)
    return interpolant._replace(degrees=interpolant.degrees[kept], coefficients=interpolant.coefficients[kept])
