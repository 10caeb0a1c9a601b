"""Baumgarte's stabilisation of a plant's invariants c(x), for the search for equilibria.

Across their surface the plant neither grows nor decays. So its equilibria come in families, one for each value of c,
and every loop has a marginal pole. Both go away in the stabilised plant:

    ẋ = f(x, u) − rate·∇c⁺·c(x),    where ∇c⁺ is a right inverse of the gradient.

On the surface it is the same plant. Since ∇c·f = 0 it has no equilibrium off the surface, and the marginal poles move
to −rate while the others stay. No state is singled out as dependent, so this holds all the way round a sphere.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.formula import Formula
from .._problem.problem import ControlProblem
from .._problem.surface import Surface


@dataclass(frozen=True, eq=False)
class StabilisedPlant:
    """The stabilised plant, on [x; u]. It has the members of a `Formula` that the search for equilibria needs."""

    plant: Formula
    surface: Surface
    rate: float  # or on a discrete plant, the share of the way back that is made in a step

    def express(self, point: Expression) -> Expression:
        x = point[: self.plant.size]
        _, right_inverse = self._express_normals(x)
        return self.plant.express(point) - right_inverse.times(self.rate * self.surface.formula.express(x))

    def express_jacobian(self, point: Expression, columns: Array) -> Matrix:
        """The derivative, but for a term that vanishes on the surface."""
        x = point[: self.plant.size]
        normals, right_inverse = self._express_normals(x)
        in_state = right_inverse @ (normals * self.rate)
        in_point = Matrix.stacked(in_state.T, np.zeros((point.size - x.size, x.size))).T
        return self.plant.express_jacobian(point, columns) - in_point[:, columns]

    def _express_normals(self, x: Expression) -> tuple[Matrix, Matrix]:
        return self.surface.express_normals(x, np.ones(x.size), np.ones(self.surface.formula.size))


def traced_invariants(problem: ControlProblem, scales: Array, caller: str) -> Formula | None:
    """c(x), or None if the plant has no invariants. Unlike an observer, the search cannot call code with no trace."""
    surface = Surface.of(problem, scales, caller)
    if surface is not None and surface.formula.obstacle is not None:
        raise ValueError(f"{caller} needs a formula for the invariants, but the {surface.formula.obstacle}")
    return None if surface is None else surface.formula
