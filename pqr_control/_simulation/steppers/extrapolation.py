"""The linearly implicit Euler method with extrapolation, for a batch of stiff runs.

It keeps its order however rough the Jacobians J are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from ..._algebra.arrays import Array
from ..._expression import graph
from ..._expression.compiler import PerColumn
from ..._expression.function import Function
from ..._expression.routine import Routine
from ..._expression.symbolic_batch import called, weighted_sum, zeros
from ..vector_field import VectorField
from .embedded import Attempt, EmbeddedStepper, ErrorControl

# The numbers of substeps whose results are extrapolated.
_SUBSTEPS = (1, 2, 3, 4, 5, 6)


def _extrapolation_weights(counts: Sequence[int]) -> Array:
    """The weights of Richardson extrapolation, for the results from these numbers of substeps."""
    return np.array([prod(count / (count - other) for other in counts if other != count) for count in counts])


_WEIGHTS, _LOWER_ORDER_WEIGHTS = _extrapolation_weights(_SUBSTEPS), np.append(0, _extrapolation_weights(_SUBSTEPS[1:]))

# From each run's step size h, to the map that multiplies its column by (I − hJ)⁻¹.
Resolvent = Callable[[Array], Callable[[Array], Array]]


class Linearisation(ABC):
    @abstractmethod
    def resolvent(self, field: VectorField, t: Array, x: Array, dxdt: Array, tolerance: Array) -> Resolvent:
        """The resolvent for a step from this point."""


@dataclass
class ExtrapolatedEuler(EmbeddedStepper):
    control: ErrorControl
    linearisation: Linearisation

    @property
    def order(self) -> int:
        return len(_SUBSTEPS)

    def attempt(self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array) -> Attempt:
        resolvent = self.linearisation.resolvent(field, t, x, dxdt, tolerance)
        changes, last_slopes = [], []
        for count in _SUBSTEPS:
            substep = h / count
            solve = resolvent(substep)
            slope = solve(dxdt)
            change = substep * slope
            for done in range(1, count):
                slope = solve(field(t + done * substep, x + change))
                change += substep * slope
            changes.append(change)
            last_slopes.append(slope)

        change = weighted_sum(_WEIGHTS, changes)
        new_dxdt, u = field.evaluate(t + h, x + change)
        error = weighted_sum(_WEIGHTS - _LOWER_ORDER_WEIGHTS, changes)
        # No substep sees the field within the last of them. A corner there shows only in the slope at the end.
        unseen = substep / 2 * solve(new_dxdt - weighted_sum(_WEIGHTS, last_slopes))
        return Attempt(x + change, u, new_dxdt, np.maximum(np.abs(error), np.abs(unseen)))


@dataclass
class OwnJacobians(Linearisation, PerColumn):
    """Each run's own Jacobian, from differences over at least `least` of each state."""

    least: Array

    def resolvent(self, field: VectorField, t: Array, x: Array, dxdt: Array, tolerance: Array) -> Resolvent:
        size, steps = len(x), np.maximum(self.least, 1e-7 * np.abs(x[:-1]))
        # The linear algebra is in units of the tolerance. The cost's column is zero.
        columns = []
        for state in range(size - 1):
            moved = x.copy()
            moved[state] = x[state] + steps[state]
            columns.append((field(t, moved) - dxdt) / tolerance * (tolerance[state] / steps[state]))
        transposed = np.nan_to_num(np.concatenate([*columns, zeros(size, like=x)]), posinf=0, neginf=0)
        inverse, product = _matrix_functions(size)

        def for_step(h: Array) -> Callable[[Array], Array]:
            inverses = called(inverse, np.eye(size).reshape(-1, 1) - h * transposed)
            return lambda columns: tolerance * product(inverses, columns / tolerance)

        return for_step


class SharedJacobian(Linearisation):
    """One Jacobian for all runs and steps, which suits the stiffness of a diffusion.

    In its eigenvectors, each run has its own step size with no matrix to invert.
    """

    def __init__(self, jacobian: Array) -> None:
        self._poles, self._vectors = np.linalg.eig(np.nan_to_num(jacobian, posinf=0, neginf=0))
        self._to_modes = np.linalg.pinv(self._vectors)

    def resolvent(self, field: VectorField, t: Array, x: Array, dxdt: Array, tolerance: Array) -> Resolvent:
        def for_step(h: Array) -> Callable[[Array], Array]:
            # As the identity and a correction, so that poor eigenvectors only make the Jacobian rougher.
            scaled_poles = self._poles[:, None] * h
            gains = scaled_poles / (1 - scaled_poles)
            return lambda columns: columns + (self._vectors @ (gains * (self._to_modes @ columns))).real

        return for_step


@cache
def _matrix_functions(size: int) -> tuple[Routine, Function]:
    """For matrices that are held column by column: the inverse, NaN if there is none; and the product with a vector."""
    inverse = Function.of(lambda matrix: graph.solve(matrix, graph.constant(np.eye(size))), size * size)
    return Routine(inverse), Function.of(lambda matrix, vector: graph.matmul(vector, matrix, 1), size * size, size)
