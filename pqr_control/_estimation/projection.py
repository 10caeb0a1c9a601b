"""The projection of an estimate onto the surface c(x) = 0 of a plant's invariants.

No noise moves the state off it, and no sensor need see that direction. So the gain and the covariance are those of its
tangent space, onto which Π = I − WNᵀ(NWNᵀ)⁻¹N projects. N is the Jacobian of c, and W holds the squares of the sizes at
which the surface curves. For a unit quaternion q, that is Π = I − qqᵀ.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem.surface import Surface

# Newton's steps back to the surface. From twice a sphere's radius they reach the rounding.
_NEWTON_STEPS = 5


class Tangent(NamedTuple):
    """The tangent space at one point, with some of the states as its coordinates."""

    free: Array  # those states
    basis: Array  # from a change of them to that of all
    coordinates: Array  # from any change, to that of the free states once it is projected

    @classmethod
    def at(cls, surface: Surface | None, x: Array) -> "Tangent":
        identity = np.eye(len(x))
        if surface is None:
            return cls(np.arange(len(x)), identity, identity)
        normals = surface.formula.jacobian(x)
        scaled = normals * surface.sizes
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        order = scipy.linalg.qr(scaled / lengths, mode="r", pivoting=True)[1]
        dependent, free = order[: len(normals)], np.sort(order[len(normals) :])
        basis = identity[:, free]
        basis[dependent] = -np.linalg.solve(normals[:, dependent], normals[:, free])
        projector = identity - surface.sizes[:, None] * np.linalg.pinv(scaled / lengths) @ (normals / lengths)
        return cls(free, basis, projector[free])

    @property
    def projector(self) -> Array:
        return self.basis @ self.coordinates


class NoProjection:
    """For a plant with no invariants. Each method is at an `estimate`, and gives its last argument as it is."""

    def move(self, estimate: Expression, move: Expression) -> Expression:
        """The part of a move that is along the surface."""
        return move

    def covariance(self, estimate: Expression, P: Matrix) -> Matrix:
        """ΠPΠᵀ."""
        return P

    def jacobian(self, estimate: Expression, H: Matrix) -> Matrix:
        """HΠ."""
        return H

    def nearest(self, estimate: Expression) -> Expression:
        """A point of the surface near the estimate."""
        return estimate


class Projection(NoProjection):
    """For estimates that are deviations from `xeq`, divided by `units`."""

    def __init__(self, surface: Surface, xeq: Array, units: Array) -> None:
        self._surface, self._xeq, self._units = surface, xeq, units
        self._lengths = np.linalg.norm(surface.formula.jacobian(xeq) * surface.sizes, axis=1)
        self._newton = Routine(
            Function.of(lambda estimate: estimate + self.newton_step(estimate), len(xeq)), _NEWTON_STEPS
        )

    def move(self, estimate: Expression, move: Expression) -> Expression:
        normals, right_inverse = self._normals(estimate)
        return move - right_inverse.times(normals.times(move))

    def covariance(self, estimate: Expression, P: Matrix) -> Matrix:
        return self.jacobian(estimate, self.jacobian(estimate, P, transposed=True).T, transposed=True)

    def jacobian(self, estimate: Expression, H: Matrix, transposed: bool = False) -> Matrix:
        """HΠ, or HΠᵀ."""
        normals, right_inverse = self._normals(estimate)
        return H - (H @ normals.T @ right_inverse.T if transposed else H @ right_inverse @ normals)

    def nearest(self, estimate: Expression) -> Expression:
        return graph.call(self._newton, estimate)

    def newton_step(self, estimate: Expression) -> Expression:
        """Newton's step to the surface."""
        offsets = self._surface.formula.express(estimate * self._units + self._xeq) / self._lengths
        return -self._normals(estimate)[1].times(offsets)

    def _normals(self, estimate: Expression) -> tuple[Matrix, Matrix]:
        """N and WNᵀ(NWNᵀ)⁻¹."""
        return self._surface.express_normals(estimate * self._units + self._xeq, self._units, self._lengths)


def projection_onto(surface: Surface | None, xeq: Array, units: Array) -> NoProjection:
    return NoProjection() if surface is None else Projection(surface, xeq, units)
