"""The test that an ellipsoid lies in a proved level set."""

import math

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._expression import graph
from .._expression.function import Function
from . import basis
from .affine_forms import AffineForm
from .ellipsoids import ROUNDING, Ellipsoids
from .on_ellipsoids import AffineFormula
from .polynomials import substituted


class TargetSet:
    """The part of {v ≤ level} around the origin. Points have a row for each of the `states`, which are all v reads."""

    def __init__(self, value: MappedSeries, level: float, states: Array) -> None:
        self._value, self._level, self._embedding = value, level, np.eye(value.nvariables)[:, states]
        self._formula = AffineFormula(Function.of(lambda x: graph.call(value, self._embedding @ x), len(states)))
        [self._polynomial] = substituted(value, self._embedding)

    def seems_to_hold(self, points: Array) -> Array:
        """A quick guess at whether each column is in the set."""
        values = self._value(self._embedding @ points)[0]
        return (values >= 0) & (values <= self._level)

    def holds(self, sets: Ellipsoids) -> Array:
        """Whether v is within the level on each ellipsoid and on the way to its centre. It is then in that part."""
        is_held = self.seems_to_hold(sets.centres)
        if is_held.any():
            likely = sets.select(np.flatnonzero(is_held))
            [value] = self._formula(AffineForm.of_states(likely))
            is_held[is_held] = np.maximum(value.bounds.high, self._highest_on_the_way(likely.centres)) <= self._level
        return is_held

    def _highest_on_the_way(self, points: Array) -> Array:
        """A bound on v(s·x) for s in [0, 1]: the largest of its coefficients in Bernstein's basis."""
        n, degree, coefficients = self._polynomial.n, self._polynomial.degree, self._polynomial.coefficients
        monomials, by_degree = basis.values(points, degree), basis.by_degree(n, degree)
        error_bound = coefficients.radius + ROUNDING * (1 + len(monomials) / 1000) * coefficients.magnitude
        profiles = (by_degree * coefficients.middle) @ monomials + (by_degree * error_bound) @ np.abs(monomials)
        orders = range(degree + 1)
        return (np.array([[math.comb(i, k) / math.comb(degree, k) for k in orders] for i in orders]) @ profiles).max(0)
