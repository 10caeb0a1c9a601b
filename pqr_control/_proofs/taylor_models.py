"""Functions on a batch of boxes, each as a polynomial and a bound on what that leaves out."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from . import basis
from .elementary import TaylorRule
from .intervals import EPS, Interval, outwards, padded


class TaylorModel:
    """A polynomial in δ ∈ [−1, 1]ⁿ on each box, which is within `error` of the function.

    `coefficients` has a row for each monomial up to `degree`, and a column for each box. Products keep the terms up to
    `order`, and move the rest into the error, as every operation does with its own rounding.
    """

    __slots__ = ("_sizes", "coefficients", "degree", "error", "n", "order")
    __array_ufunc__ = None

    def __init__(self, n: int, order: int, degree: int, coefficients: Array, error: Array) -> None:
        self.n, self.order, self.degree = n, order, degree
        self.coefficients, self.error = coefficients, error
        self._sizes: Array | None = None

    @property
    def sizes(self) -> Array:
        """For each degree, the sum of the sizes of its coefficients, which bounds that part. It is not yet padded."""
        if self._sizes is None:
            self._sizes = basis.by_degree(self.n, self.degree) @ np.abs(self.coefficients)
        return self._sizes

    @property
    def size(self) -> Array:
        return self.sizes.sum(axis=0)

    @property
    def reach(self) -> Array:
        """A bound on the function's distance from the constant term."""
        return padded(self.sizes[1:].sum(axis=0) + self.error)

    @property
    def bounds(self) -> Interval:
        centre, reach = self.coefficients[0], self.reach
        return outwards(centre - reach, centre + reach)

    def constant(self, value: Interval) -> "TaylorModel":
        """A number, or one for each box, as a model on the same boxes."""
        zeros = np.zeros(len(self.error))
        return self._like(0, (value.middle + zeros)[None], value.radius + zeros)

    def __neg__(self) -> "TaylorModel":
        return self._like(self.degree, -self.coefficients, self.error)

    def __add__(self, other: Any) -> "TaylorModel":
        if isinstance(other, Interval):
            other = self.constant(other)
        longer, shorter = (self, other) if self.degree >= other.degree else (other, self)
        coefficients = longer.coefficients.copy()
        changed = coefficients[: len(shorter.coefficients)]
        changed += shorter.coefficients
        rounding = EPS * np.abs(changed).sum(axis=0)
        return self._like(longer.degree, coefficients, padded(self.error + other.error + rounding))

    def __sub__(self, other: Any) -> "TaylorModel":
        return self + -other

    def __mul__(self, other: Any) -> "TaylorModel":
        if isinstance(other, Interval):
            error = self.error * other.magnitude + self.size * (other.radius + EPS * other.magnitude)
            return self._like(self.degree, self.coefficients * other.middle, padded(error))
        error = self.error * (other.size + other.error) + other.error * self.size
        # A coefficient of the product is a sum of at most 2^order terms.
        error += (2**self.order + 1) * EPS * self.size * other.size
        for degree in range(max(self.order - other.degree + 1, 0), self.degree + 1):
            error += self.sizes[degree] * other.sizes[self.order - degree + 1 :].sum(axis=0)
        return self._like(min(self.degree + other.degree, self.order), self._low_terms_of_product(other), padded(error))

    __radd__ = __add__
    __rmul__ = __mul__

    @staticmethod
    def weighted_sum(weights: Interval, models: "list[TaylorModel]") -> "TaylorModel":
        longest = max(models, key=lambda model: model.degree)
        coefficients = np.zeros(longest.coefficients.shape)
        for weight, model in zip(weights.middle.tolist(), models):
            coefficients[: len(model.coefficients)] += weight * model.coefficients
        uncertainty = weights.radius + (len(models) + 1) * EPS * weights.magnitude
        error = weights.magnitude @ [model.error for model in models] + uncertainty @ [model.size for model in models]
        return TaylorModel(longest.n, longest.order, longest.degree, coefficients, padded(error))

    def through(self, function: TaylorRule) -> "TaylorModel":
        """A smooth function of this one: its series about the constant term, and Lagrange's remainder."""
        centre, bounds = self.coefficients[0], self.bounds
        # One call expands it both at the centre and over all the values.
        terms = function(Interval([centre, bounds.low], [centre, bounds.high]), self.order + 1)
        offset = self._like(self.degree, self.coefficients.copy(), self.error)
        offset.coefficients[0] = 0
        series = offset * terms[self.order][0]
        for term in terms[self.order - 1 : 0 : -1]:
            series = (series + term[0]) * offset
        remainder = terms[-1][1].magnitude
        for _ in range(self.order + 1):
            remainder = padded(remainder * self.reach)
        series = series + (terms[0][0] + Interval(-remainder, remainder))
        # On a wide box, the plain range says more.
        plain = self.constant(terms[0][1])
        return series.where(series.error < plain.error, plain)

    def positive_part(self) -> "TaylorModel":
        """max(x, 0), on the boxes where x has both signs. It lies between its chord and the parallel through 0."""
        bounds = self.bounds
        slope = Interval(np.clip(bounds.high / (bounds.high - bounds.low), 0, 1))
        gap = np.maximum((slope * -bounds.low).high, ((1 - slope) * bounds.high).high)
        return self * slope + Interval(0, gap)

    def where(self, is_chosen: Array, other: "TaylorModel") -> "TaylorModel":
        """The model of `self` on the boxes that are chosen, and of `other` elsewhere."""
        degree = max(self.degree, other.degree)
        coefficients = np.zeros((basis.length(self.n, degree), len(self.error)))
        np.copyto(coefficients[: len(self.coefficients)], self.coefficients, where=is_chosen)
        np.copyto(coefficients[: len(other.coefficients)], other.coefficients, where=~is_chosen)
        return self._like(degree, coefficients, np.where(is_chosen, self.error, other.error))

    def hull(self, other: "TaylorModel") -> "TaylorModel":
        """A model that holds both, and all that is between them."""
        return self + (other - self) * Interval(0, 1)

    def _like(self, degree: int, coefficients: Array, error: Array) -> "TaylorModel":
        return TaylorModel(self.n, self.order, degree, coefficients, error)

    def _low_terms_of_product(self, other: "TaylorModel") -> Array:
        collecting = basis.collecting(self.n, self.degree, other.degree, self.order)
        products, start = np.empty((collecting.shape[1], len(self.error))), 0
        for degree in range(self.degree + 1):
            ours = self.coefficients[basis.block(self.n, degree)]
            theirs = other.coefficients[: basis.length(self.n, self.order - degree)]
            stop = start + len(ours) * len(theirs)
            np.multiply(ours[:, None], theirs, out=products[start:stop].reshape(len(ours), len(theirs), -1))
            start = stop
        return collecting @ products
