"""A formula on a batch of ellipsoids. Matrices and polynomials are taken whole, which is quicker and tighter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Series
from .._algebra.series import MappedSeries, SeparateParts
from .._expression.evaluation import all_steps, evaluate
from .._expression.function import Function
from .._expression.routine import Routine
from . import basis
from .affine_forms import AffineForm, Argument
from .ellipsoids import Ellipsoids, inner, symmetric, times
from .enclosures import Enclosure
from .formulas import EnclosureArithmetic, Signed
from .intervals import Interval
from .networks import NetworkEnclosure
from .polynomials import IntervalPolynomial
from .rewriting import SharedError

# Up to this many monomials, a dense matrix moves a polynomial to another centre more quickly than a sparse one.
_MOST_DENSE = 300


class AffineFormula:
    """A function whose results are affine forms. It may jump, and they then hold all that is between the two sides."""

    def __init__(self, function: Function, is_law: bool = False) -> None:
        self._function, self._is_law = function, is_law
        self._polynomials: dict[Any, list[ShiftedPolynomial]] = {}
        # In ratios and networks, the curvatures of the parts are far larger than that of the whole.
        steps = function.steps
        has_ratio = any(
            step.operation == "divide" and steps[step.operands[1]].operation != "constant" for step in steps
        )
        self.is_deep = has_ratio or any(isinstance(step.data, NetworkEnclosure) for step in all_steps(function))

    def __call__(self, *arguments: Sequence[AffineForm]) -> list[AffineForm]:
        like = arguments[0][0]
        arithmetic = _AffineArithmetic(like, self._polynomials, self._is_law)
        results = evaluate(self._function, arithmetic, *(list(map(Signed, argument)) for argument in arguments))
        return [_as_form(result.enclosure, like) for result in results]


def bounds_of_iteration(routine: Routine, argument: list[Interval]) -> list[Interval]:
    """The results of a law's iteration. Over its many passes, forms stay far tighter than intervals would."""
    varying = [j for j, entry in enumerate(argument) if not (entry.low == entry.high).all()]
    shape = np.broadcast_shapes((1,), *(entry.low.shape for entry in argument))
    ranges = [argument[j] + np.zeros(shape) for j in varying] or [Interval(np.zeros(shape))]
    sets = Ellipsoids.around_boxes(np.array([x.middle for x in ranges]), np.array([x.radius for x in ranges]))
    forms = AffineForm.of_states(sets)
    numbers = [Signed(dict(zip(varying, forms)).get(j, entry)) for j, entry in enumerate(argument)]
    return [result.enclosure.bounds for result in _AffineArithmetic(forms[0], {}, is_law=True).loop(routine, numbers)]


class ShiftedPolynomial:
    """One row of a series, which is expanded anew about the centre of each ellipsoid."""

    def __init__(self, series: Series, row: int, n: int) -> None:
        self.n, self.degree = n, max(*series, 2)
        self.coefficients = np.zeros(basis.length(n, self.degree))
        for degree, part in series.items():
            self.coefficients[basis.block(n, degree)] = part[row]
        shift = IntervalPolynomial(n, self.degree, Interval(self.coefficients)).shift
        self._shift = shift.toarray() if len(self.coefficients) <= _MOST_DENSE else shift

    def enclose(self, point: Argument) -> AffineForm:
        n, count, forms = self.n, len(self.coefficients), point.forms
        terms = self._shift @ point.monomials[:count]
        gradient, start = terms[1 : n + 1], basis.length(n, 2)
        error = inner(np.abs(gradient), point.errors)
        error += 2 * inner(point.slacks, times(np.abs(symmetric(terms[n + 1 : start], n)), point.reaches))
        error += inner(np.abs(terms[start:]), point.monomials_of_reaches[start:count])
        # The sums here are as long as the polynomial.
        size = np.abs(self.coefficients) @ point.monomials_of_sizes[:count] * (1 + count / 1000)
        slopes = np.einsum("ib,ijb->jb", gradient, point.slopes)
        return forms[0].rounded(terms[0], slopes, error, size + error).plus_quadratic(terms[n + 1 : start], point)


class _AffineArithmetic(EnclosureArithmetic):
    def __init__(self, like: AffineForm, polynomials: dict[Any, list[ShiftedPolynomial]], is_law: bool) -> None:
        super().__init__(may_jump=True, is_law=is_law)
        self._like, self._polynomials = like, polynomials

    def apply(self, name: str, *operands: Signed) -> Signed:
        result = super().apply(name, *operands)
        if name in ("divide", "where") and isinstance(result.enclosure, AffineForm):
            return result._replace(enclosure=result.enclosure.measured())
        return result

    def solve(self, matrix: list[list[Signed]], right: list[list[Signed]]) -> list[list[Signed]]:
        solution = super().solve(matrix, right)
        return [[Signed(form.measured()) for form in self._forms(row)] for row in solution]

    def linear(self, matrix: Any, vector: Sequence[Signed]) -> list[Signed]:
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        used = np.flatnonzero(matrix.any(axis=0)).tolist()  # An entry that has no weight may be unknown.
        if all(isinstance(vector[j].enclosure, Interval) for j in used):
            return super().linear(matrix, vector)
        return list(map(Signed, AffineForm.linear(matrix[:, used], self._forms([vector[j] for j in used]))))

    def combination(self, weights: Sequence[float], numbers: Sequence[Signed]) -> Signed:
        if all(isinstance(number.enclosure, Interval) for number in numbers):
            return super().combination(weights, numbers)
        return Signed(AffineForm.linear(np.array([weights]), self._forms(numbers))[0])

    def call(self, callee: Any, argument: list[Signed]) -> list[Signed]:
        if isinstance(callee, SharedError):
            return [Signed(self._forms(argument)[0].with_error_as(callee.unknown), argument[0].is_never_negative)]
        if isinstance(callee, NetworkEnclosure):
            return list(map(Signed, callee.enclose(self._forms(argument))))
        if isinstance(callee, SeparateParts):
            return self._series(callee, [{degree: part} for degree, part in callee.parts.items()], argument)
        if type(callee) is not MappedSeries or not callee.mapped:
            return super().call(callee, argument)
        higher = self._series(callee, [callee.mapped], self.linear(callee.to_z, argument))
        return [self.total(terms) for terms in zip(higher, *self.forms(callee.direct, argument))]

    def _series(self, callee: Any, series: list[Series], argument: list[Signed]) -> list[Signed]:
        if callee not in self._polynomials:
            self._polynomials[callee] = [
                ShiftedPolynomial(each, row, len(argument))
                for each in series
                for row in range(len(next(iter(each.values()))))
            ]
        polynomials = self._polynomials[callee]
        point = Argument(self._forms(argument), max(polynomial.degree for polynomial in polynomials))
        return [Signed(polynomial.enclose(point)) for polynomial in polynomials]

    def _forms(self, numbers: Sequence[Signed]) -> list[AffineForm]:
        return [_as_form(number.enclosure, self._like) for number in numbers]


def _as_form(enclosure: Enclosure, like: AffineForm) -> AffineForm:
    return like.constant(enclosure) if isinstance(enclosure, Interval) else enclosure
