"""The surface on which a plant keeps its invariants c(x), as a tracker sees it.

Across that surface the plant neither grows nor decays. So its equilibria come in families, one for each value of c, and
every loop has a marginal pole. Both go away in the plant that is pulled back to the surface:

    ẋ = f(x, u) − rate·∇c⁺·c(x),    where ∇c⁺ is a right inverse of the gradient.

On the surface it is the same plant. Since ∇c·f = 0 it has no equilibrium off the surface, and the marginal poles move
to −rate while the others stay. No state is singled out as dependent, so this holds all the way round a sphere.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.formula import Formula
from .._problem.invariants import Invariants
from .._tracing.user_code import VectorFunction
from .._tracing.user_function import UntraceableError, UserFunction


@dataclass(frozen=True, eq=False)
class PulledPlant:
    """The plant with the pull, on [x; u]. It has the members of a `Formula` that the search for equilibria needs."""

    plant: Formula
    invariants: Formula  # c(x), which is zero on the surface
    sizes: Array  # the units of the states, in which the pull is the shortest
    rate: float  # or on a discrete plant, the share of the way back that is made in a step

    def express(self, point: Expression) -> Expression:
        x = point[: len(self.sizes)]
        return self.plant.express(point) - self._express_pull(x).times(self.invariants.express(x))

    def express_jacobian(self, point: Expression, columns: Array) -> Matrix:
        """The derivative, but for a term that vanishes on the surface."""
        x = point[: len(self.sizes)]
        pull = self._express_pull(x) @ self._express_gradient(x)
        in_point = Matrix.stacked(pull.T, np.zeros((point.size - x.size, x.size))).T
        return self.plant.express_jacobian(point, columns) - in_point[:, columns]

    def _express_gradient(self, x: Expression) -> Matrix:
        return self.invariants.express_jacobian(x, np.arange(x.size))

    def _express_pull(self, x: Expression) -> Matrix:
        """rate·∇c⁺."""
        gradient = self._express_gradient(x) * self.sizes
        return (gradient @ gradient.T).solve(gradient * (self.rate * self.sizes)).T


def invariants_formula(invariants: Invariants, xeq: Array, scales: Array) -> Formula:
    """c(x) in the plant's own coordinates. It must hold far from xeq, where a truncated series does not."""
    if invariants.is_exact:
        return Formula(Function.of(lambda x: graph.call(invariants.terms, x - xeq), len(xeq)))
    if invariants.function is None:
        raise ValueError(
            "the invariants are needed far from the operating point, and a design that was saved or pickled keeps only "
            "their series. Track before saving, and add any observer then; or write them as a polynomial, such as q·q "
            "in place of |q|."
        )
    if isinstance(invariants.function, _InDeviations):  # It is a formula already, and no code to trace.
        return invariants.function.formula
    count = invariants.terms.nrows
    try:
        trace = UserFunction(VectorFunction(invariants.function, count), count, (0 * xeq,)).formula((scales,))
    except UntraceableError as error:
        raise ValueError(f"track needs a formula for the invariants, which could not be traced: {error}") from None
    return Formula(Function.of(lambda x: trace.express(x - xeq), len(xeq)))


def invariants_about(original: Invariants, formula: Formula, xeq: Array, labels: list[str]) -> Invariants:
    """The same surface, in deviations from another of its points."""
    rows = [f"invariant {i}" for i in range(formula.size)]
    _, terms = formula.expand(xeq, max(2, *original.terms.groups), rows, labels)
    return Invariants(terms, original.is_exact, _InDeviations(formula, xeq))


@dataclass(frozen=True, eq=False)
class _InDeviations:
    """A formula of the plant's own state, as a function of the deviation from xeq."""

    formula: Formula
    xeq: Array

    def __call__(self, x: Array) -> Array:
        return self.formula(self.xeq + x)
