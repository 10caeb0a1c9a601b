"""Polynomials whose coefficients are intervals, and their enclosures on boxes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._runtime.deadline import check_deadline
from .._runtime.locks import cached_property
from . import basis
from .intervals import EPS, TINY, Interval, padded
from .slopes import Slopes
from .taylor_models import TaylorModel


@dataclass(frozen=True, eq=False)
class IntervalPolynomial:
    """One polynomial in n variables, with a coefficient for each monomial of `basis` up to `degree`."""

    n: int
    degree: int
    coefficients: Interval

    @classmethod
    def linear(cls, weights: Array) -> "IntervalPolynomial":
        return cls(len(weights), 1, Interval(np.append(0, weights)))

    def derivative_along(self, direction: Interval) -> "IntervalPolynomial":
        check_deadline()
        powers = basis.exponents(self.n, self.degree - 1)
        result = Interval(np.zeros(len(powers)))
        for j in np.flatnonzero(direction.magnitude):
            raised = basis.places(powers + np.eye(self.n, dtype=int)[j])
            result = result + self.coefficients[raised] * (powers[:, j] + 1.0) * direction[j]
        return IntervalPolynomial(self.n, self.degree - 1, result)

    def radial_derivative(self) -> "IntervalPolynomial":
        """y·∇p, which is each term times its degree."""
        degrees = basis.exponents(self.n, self.degree).sum(axis=1)
        return IntervalPolynomial(self.n, self.degree, self.coefficients * degrees)

    def ray_profiles(self, points: Array) -> Array:
        """The coefficients of p(s·y) in s, with a column for each point y. They are floats, and bound nothing."""
        return (basis.by_degree(self.n, self.degree) * self.coefficients.middle) @ basis.values(points, self.degree)

    @cached_property
    def shift(self) -> Any:
        """The matrix from the monomials of a point to the Taylor coefficients there, for the middle polynomial."""
        rows, columns, sums = basis.pairs(self.n, self.degree, self.degree, self.degree)
        entries = self.coefficients.middle[sums] * basis.binomials(self.n, self.degree)
        return scipy.sparse.csr_array((entries, (rows, columns)))

    @cached_property
    def error_bounds(self) -> Array:
        """For each degree d, a bound on what its terms are off by after `shift`, in units of (the largest |yⱼ|)ᵈ."""
        count = basis.length(self.n, self.degree)
        rounding = (count + 2 * self.degree + 4) * EPS * self.coefficients.magnitude
        return padded(basis.by_degree(self.n, self.degree) @ (self.coefficients.radius + rounding))


def substituted(series: MappedSeries, to_x: Array) -> list[IntervalPolynomial]:
    """Each row of a series, in the y of x = to_x·y."""
    n, degree = to_x.shape[1], max(series.degrees)
    assert series.direct.keys().isdisjoint(series.mapped)
    middles, radii = np.zeros((2, series.nrows, basis.length(n, degree)))
    for parts, matrix in (series.direct, np.eye(len(to_x))), (series.mapped, series.to_z):
        for d, part in parts.items():
            # A sum of products errs by a share of the same sum of their sizes, and the share grows with its length.
            operations = d * (len(to_x) + n + 2) + part.shape[1] + 2
            sizes = np.abs(part) @ _monomials_of_forms(np.abs(matrix) @ np.abs(to_x) + TINY, d, TINY)
            middles[:, basis.block(n, d)] = part @ _monomials_of_forms(matrix @ to_x, d, 0.0)
            radii[:, basis.block(n, d)] = padded(operations * EPS * sizes)
    return [IntervalPolynomial(n, degree, Interval.around(*row)) for row in zip(middles, radii)]


def _monomials_of_forms(forms: Array, degree: int, underflow: float) -> Array:
    """[α, β]: the coefficient of yᵝ in (forms·y)ᵅ, for one degree. Each step adds `underflow` to all of them."""
    count, n = forms.shape
    table = np.ones((1, 1))
    for d in range(1, degree + 1):
        last_factor, others = monomials.variables(count, d)[-1], monomials.without_variable(count, d)[-1]
        # It is built as [β, α], where the entries that change together lie together.
        lower, table = table.take(others, axis=1), np.full((monomials.count(n, d), len(others)), underflow)
        for j, raised in enumerate(monomials.times_variable(n, d - 1)):
            check_deadline()
            table[raised] += lower * forms[last_factor, j]
    return table.T


class Boxes:
    """A batch of boxes, a column each, on which polynomials become Taylor models of one order."""

    def __init__(self, centres: Array, half_widths: Array, degree: int, order: int) -> None:
        """`degree` is the highest of any polynomial that will be enclosed."""
        self._order = order
        self._at_centres, self._scales = basis.values(centres, degree), basis.values(half_widths, degree)
        self._reaches = basis.powers_of((np.abs(centres) + half_widths).max(axis=0), degree) + TINY

    def enclose(self, polynomial: IntervalPolynomial) -> TaylorModel:
        check_deadline()
        n, count = polynomial.n, polynomial.shift.shape[0]
        local = polynomial.shift @ self._at_centres[:count]
        local *= self._scales[:count]
        degree = min(polynomial.degree, self._order)
        kept = basis.length(n, degree)
        error = np.abs(local[kept:]).sum(axis=0) + polynomial.error_bounds @ self._reaches[: polynomial.degree + 1]
        return TaylorModel(n, self._order, degree, local[:kept], padded(error))


class Cubes(NamedTuple):
    """A batch of cubes around the origin, on which polynomials become `Slopes`."""

    radii: Array

    def enclose(self, polynomial: IntervalPolynomial) -> Slopes:
        check_deadline()
        n, degree, coefficients = polynomial.n, polynomial.degree, polynomial.coefficients
        zeros = np.zeros(len(self.radii))
        if degree == 0:
            return Slopes(self.radii, coefficients[0] + zeros, Interval(np.zeros((n, len(zeros)))))
        # A higher term yᵅ is Σ (αⱼ/|α|)·yⱼ·(a monomial that is at most radius^(|α| − 1)).
        powers, spread = basis.exponents(n, degree), np.zeros((n, len(zeros)))
        for d in range(degree, 1, -1):
            block = basis.block(n, d)
            sizes = coefficients[block].magnitude @ powers[block] / d
            spread = padded((spread + sizes[:, None]) * self.radii)
        return Slopes(self.radii, coefficients[0] + zeros, coefficients[1 : n + 1, None] + Interval(-spread, spread))
