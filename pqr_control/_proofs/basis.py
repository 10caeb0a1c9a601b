"""The monomials up to some degree, lowest degree first, so that a shorter list is a prefix of a longer one."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .._algebra import monomials
from .._algebra.arrays import Array

_table = lru_cache(maxsize=128)


def length(n: int, degree: int) -> int:
    """The number of monomials in n variables up to this degree."""
    return math.comb(n + degree, n) if degree >= 0 else 0


def block(n: int, degree: int) -> slice:
    """The places of the monomials of exactly this degree."""
    return slice(length(n, degree - 1), length(n, degree))


@_table
def exponents(n: int, degree: int) -> Array:
    """[α, j]: the power of variable j in monomial α."""
    by_degree = [(monomials.variables(n, d)[:, :, None] == np.arange(n)).sum(axis=0) for d in range(degree + 1)]
    return np.vstack(by_degree)


@_table
def by_degree(n: int, degree: int) -> Array:
    """The matrix that adds up the entries of each degree."""
    return (np.arange(degree + 1)[:, None] == exponents(n, degree).sum(axis=1)).astype(float)


def places(powers: Array) -> Array:
    """The places of the monomials that have these rows as their exponents."""
    n, degrees = powers.shape[1], powers.sum(axis=1)
    found = np.zeros(len(powers), np.intp)
    for degree in np.unique(degrees[degrees > 0]).tolist():
        rows = powers[degrees == degree]
        variables = np.repeat(np.tile(np.arange(n), len(rows)), rows.ravel()).reshape(-1, degree)
        found[degrees == degree] = length(n, degree - 1) + monomials.rank(variables.T, n)
    return found


def values(points: Array, degree: int) -> Array:
    """Every monomial at every column."""
    n = len(points)
    result = np.ones((length(n, degree), points.shape[1]))
    for d in range(1, degree + 1):
        lower, part = result[block(n, d - 1)], result[block(n, d)]
        for j, span, count in monomials.blocks(n, d):
            np.multiply(lower[:count], points[j], out=part[span])
    return result


def powers_of(numbers: Array, degree: int) -> Array:
    """The powers from 0 to `degree`, as rows, by products alone."""
    return values(numbers[None], degree)


@_table
def pairs(n: int, first: int, second: int, most: int) -> tuple[Array, Array, Array]:
    """The places of α, β and αβ, for all α up to the `first` degree and β up to the `second`, with αβ up to `most`.

    They come by the degree of α, then by α, and then by β.
    """
    grids = []
    for degree in range(min(first, most) + 1):
        grids.append(np.mgrid[block(n, degree), : length(n, min(second, most - degree))].reshape(2, -1))
    left, right = np.hstack(grids)
    return left, right, places(exponents(n, first)[left] + exponents(n, second)[right])


@_table
def collecting(n: int, first: int, second: int, most: int) -> Any:
    """The matrix that adds up the products of `pairs` into the coefficients of a polynomial."""
    products = pairs(n, first, second, most)[2]
    return scipy.sparse.csr_array((np.ones(len(products)), (products, np.arange(len(products)))))


@_table
def binomials(n: int, degree: int) -> Array:
    """For each of `pairs` within this degree, the coefficient of aᵅbᵝ in (a + b)ᵅ⁺ᵝ. Each is below 2⁵³, and exact."""
    left, right, _ = pairs(n, degree, degree, degree)
    pascal = np.array([[math.comb(i + j, i) for i in range(degree + 1)] for j in range(degree + 1)], float)
    powers = exponents(n, degree)
    return pascal[powers[left], powers[right]].prod(axis=1)


@_table
def to_chebyshev(n: int, degree: int) -> Any:
    """The matrix from the coefficients of monomials to those of products of Chebyshev polynomials.

    Its entries are exact and positive, and each column adds up to 1.
    """
    targets, columns, weights = [], [], []
    for column, powers in enumerate(exponents(n, degree).tolist()):
        for terms in itertools.product(*map(_power_in_chebyshev, powers)):
            targets.append([order for order, _ in terms])
            columns.append(column)
            weights.append(math.prod(weight for _, weight in terms))
    return scipy.sparse.csr_array((weights, (places(np.array(targets)), columns)))


def _power_in_chebyshev(power: int) -> list[tuple[int, float]]:
    """cosᵖθ is the mean of cos((p − 2k)θ) over the tosses of p coins. Terms that repeat are added up later."""
    return [(abs(power - 2 * k), math.comb(power, k) / 2**power) for k in range(power + 1)]
