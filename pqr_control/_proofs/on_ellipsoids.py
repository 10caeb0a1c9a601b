"""A formula on a batch of ellipsoids. Matrices and polynomials are taken whole, which is quicker and tighter."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from .._expression.evaluation import evaluate
from .._expression.function import Function
from . import basis
from .affine_forms import AffineForm, Argument
from .ellipsoids import inner, symmetric, times
from .enclosures import Enclosure
from .formulas import EnclosureArithmetic, Signed
from .intervals import Interval
from .networks import Network
from .polynomials import IntervalPolynomial
from .rewriting import SharedError

# Up to this many monomials, a dense matrix moves a polynomial to another centre more quickly than a sparse one.
_MOST_DENSE = 300

Form = TypeVar("Form", bound=AffineForm)


class AffineFormula:
    """A function whose results are affine forms. It may jump, and they then hold all that is between the two sides."""

    def __init__(self, function: Function, is_law: bool = False) -> None:
        self._function, self._is_law = function, is_law
        self._polynomials: dict[Any, list[ShiftedPolynomial]] = {}
        # In ratios and networks, the curvatures of the parts are far larger than that of the whole.
        self.is_deep = any(
            isinstance(step.data, Network)
            or (step.operation == "divide" and function.steps[step.operands[1]].operation != "constant")
            for step in function.steps
        )

    def __call__(self, *arguments: Sequence[Form]) -> list[Form]:
        like = arguments[0][0]
        arithmetic = _AffineArithmetic(like, self._polynomials, self._is_law)
        results = evaluate(self._function, arithmetic, *(list(map(Signed, argument)) for argument in arguments))
        return [_as_form(result.enclosure, like) for result in results]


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

    def linear(self, matrix: Any, vector: Sequence[Signed]) -> list[Signed]:
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        used = np.flatnonzero(matrix.any(axis=0))  # An entry that has no weight may be unknown.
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
        if isinstance(callee, Network):
            return list(map(Signed, callee.enclose(self._forms(argument))))
        if isinstance(callee, SeparateParts):
            return self._series(callee, [{degree: part} for degree, part in callee.parts.items()], argument)
        if type(callee) is not MappedSeries or not callee.mapped:
            return super().call(callee, argument)
        higher = self._series(callee, [callee.mapped], self.linear(callee.to_z, argument))
        return [self.total(terms) for terms in zip(higher, *self.forms(callee.direct, argument))]

    def loop_argument(self, argument: list[Signed]) -> list[Signed]:
        return argument  # Forms are as cheap as intervals, and do not forget how the states depend on each other.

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


def _as_form(enclosure: Enclosure, like: AffineForm) -> Any:
    return like.constant(enclosure) if isinstance(enclosure, Interval) else enclosure
