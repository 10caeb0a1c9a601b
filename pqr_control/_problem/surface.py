"""The surface c(x) = 0 on which a plant's invariants keep its state, as a formula for observers and trackers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._tracing.user_code import VectorFunction
from .formula import Formula
from .invariants import Invariants
from .outputs import code_formula
from .polynomial_system import source_of
from .problem import ControlProblem


class Surface(NamedTuple):
    formula: Formula  # c, in the true plant's coordinates. It has an `obstacle` if the user's code has no trace.
    sizes: Array  # for each state, the distance over which the surface curves

    @classmethod
    def of(cls, problem: ControlProblem, scales: Array, caller: str) -> "Surface | None":
        """The surface of the problem's invariants, or None if it has none. `scales` are those of `signal_scales`.

        It must hold far from the operating point, where a truncated series does not.
        """
        invariants, xeq = problem.invariants, problem.origin.xeq
        if invariants is None:
            return None
        if invariants.is_exact:
            return cls(
                Formula(Function.of(lambda x: graph.call(invariants.terms, x - xeq), len(xeq))), invariants.sizes
            )
        if invariants.function is None:
            raise ValueError(
                f"{caller} needs the invariants far from the operating point, and a design that was saved or pickled "
                f"keeps only their series. Call {caller} before saving; or write them as a polynomial, such as q·q in "
                "place of |q|."
            )
        if isinstance(invariants.function, _InDeviations):  # It is a formula already, and no code to trace.
            return cls(invariants.function.formula, invariants.sizes)

        # Code in the plant's own coordinates is best, since it spares the rounding of x − xeq.
        source, of_deviation, count = source_of(problem.model), invariants.function, invariants.terms.nrows
        code = (lambda x: of_deviation(x - xeq)) if source is None or source.invariants is None else source.invariants
        traced = code_formula(VectorFunction(code, count), count, "invariants", problem, scales)
        level = traced(xeq)
        return cls(
            Formula.built_on([traced], lambda x: traced.express(x) - level, scales[: problem.n]), invariants.sizes
        )

    def express_normals(self, x: Expression, units: Array, lengths: Array) -> tuple[Matrix, Matrix]:
        """The Jacobian N of c/lengths in x/units, and its right inverse WNᵀ(NWNᵀ)⁻¹, where W = diag(sizes/units)²."""
        scaled = self.formula.express_jacobian(x, np.arange(x.size)) * (self.sizes / lengths[:, None])
        return scaled * (units / self.sizes), ((scaled @ scaled.T).solve(scaled) * (self.sizes / units)).T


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
