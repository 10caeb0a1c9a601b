"""Which of a library's features are monomials, read off their values: not every library says."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._runtime.notices import warn

# From points, one in each row, to their features.
Transform = Callable[[Array], Array]

# A clip or a dead zone may lie anywhere in the user's units, so probes run from 1e-18 to 1e18.
_DECADES = 18
_PROBES_PER_DECADE = 32
_TOLERANCE = 1e-10
# A product with more decades than this in its factors may overflow or underflow on the way.
_SAFE_DECADES = 250


class Monomials(NamedTuple):
    """Where `is_monomial[k]`, feature k is factors[k]·Π w^powers[k]."""

    factors: Array
    powers: Array
    is_monomial: Array


def as_monomials(transform: Transform, nvariables: int) -> Monomials:
    """Guess each feature's monomial near w = 1, then test the guess at many sizes and with both signs."""
    with np.errstate(all="ignore"):
        # A monomial is its factor at w = 1, and doubling a variable multiplies it by 2^power.
        factors, *doubled = transform(np.vstack([np.ones(nvariables), 1 + np.eye(nvariables)]))
        exponents = np.nan_to_num(np.log2(np.array(doubled) / factors), posinf=0, neginf=0)
        powers = exponents.round().clip(0).astype(int).T
        is_monomial = np.isfinite(factors) & (powers.sum(axis=1) <= _SAFE_DECADES)

        is_fully_probed = True
        for points in _probes(nvariables):
            try:
                values = transform(points)
            except (ArithmeticError, ValueError):  # Such as a table that refuses to extrapolate.
                is_fully_probed = False
                continue
            is_monomial &= _agree(values, factors, powers, points)
    if not is_fully_probed:
        warn(
            "the model's features raise errors at some values, so it is not certain that they are monomials "
            "everywhere. Compare the plant with model.predict over the range that you need."
        )
    return Monomials(factors, powers, is_monomial)


def _probes(nvariables: int) -> Iterator[Array]:
    """Batches of points: one for each decade, and one in which every variable has a size of its own."""
    rng = np.random.default_rng(0)
    shape = (_PROBES_PER_DECADE, nvariables)
    for decade in range(-_DECADES, _DECADES):
        # Every variable visits each part of the decade, in an order of its own.
        parts = rng.random(shape).argsort(axis=0) + rng.random(shape)
        points = rng.choice([-1, 1], shape) * 10 ** (decade + parts / _PROBES_PER_DECADE)
        yield np.vstack([points, -points])
    shape = (8 * _PROBES_PER_DECADE, nvariables)
    yield rng.choice([-1, 1], shape) * 10 ** rng.uniform(-_DECADES, _DECADES, shape)


def _agree(values: Array, factors: Array, powers: Array, points: Array) -> Array:
    """For each feature, whether values[point, feature] is its monomial at every point that can tell."""
    decades = np.log10(np.abs(points))
    negative_factors = (points < 0).astype(float) @ powers.T
    expected = factors * (-1) ** negative_factors * 10 ** (decades @ powers.T)
    is_close = np.abs(values - expected) <= _TOLERANCE * np.abs(expected)
    is_out_of_range = np.abs(decades) @ powers.T > _SAFE_DECADES
    return (is_close | is_out_of_range).all(axis=0)
