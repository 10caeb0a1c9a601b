"""The linearly implicit Euler method with extrapolation, for a batch of stiff runs.

It keeps its order however rough the Jacobians J are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._algebra.arrays import Array
from ..._algebra.differences import finite_difference
from ..vector_field import VectorField
from .embedded import EmbeddedStepper, ErrorControl

# The numbers of substeps whose results are extrapolated.
_SUBSTEPS = (1, 2, 3, 4, 5, 6)

# From each run's step size h, to the map that multiplies its column by (I − hJ)⁻¹.
Resolvent = Callable[[Array], Callable[[Array], Array]]
# From the field, t, x, ẋ and the tolerance at the start of a step, to the resolvent for that step.
Linearisation = Callable[[VectorField, Array, Array, Array, Array], Resolvent]


class ExtrapolatedEuler(EmbeddedStepper):
    order = len(_SUBSTEPS)

    def __init__(self, control: ErrorControl, linearisation: Linearisation) -> None:
        super().__init__(control)
        self._linearisation = linearisation

    def attempt(
        self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array
    ) -> tuple[Array, Array, Array, Array]:
        resolvent = self._linearisation(field, t, x, dxdt, tolerance)
        # Neville's table, of the change over the step. Each row extrapolates one order further than the last.
        row: list[Array] = []
        for level, count in enumerate(_SUBSTEPS):
            substep = h / count
            solve = resolvent(substep)
            change = np.zeros(x.shape)
            for done in range(count):
                change += substep * solve(field(t + done * substep, x + change) if done else dxdt)
            earlier, row = row, [change]
            for order, coarser in enumerate(earlier):
                row.append(row[-1] + (row[-1] - coarser) / (count / _SUBSTEPS[level - 1 - order] - 1))
        new_x = x + row[-1]
        new_dxdt, u = field.evaluate(t + h, new_x)
        return new_x, u, new_dxdt, row[-1] - row[-2]


def own_jacobians(least: Array, field: VectorField, t: Array, x: Array, dxdt: Array, tolerance: Array) -> Resolvent:
    """The resolvent of each run's own Jacobian, from differences over at least `least` of each state."""
    in_states = finite_difference(partial(field, t), x, np.maximum(least, 1e-7 * np.abs(x[:-1])), dxdt)
    # The linear algebra is in units of the tolerance. The cost's column is zero.
    jacobians = np.zeros((x.shape[1], len(x), len(x)))
    jacobians[..., :-1] = (in_states * tolerance[:-1] / tolerance[:, None]).transpose(2, 0, 1)
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)

    def for_step(h: Array) -> Callable[[Array], Array]:
        inverses = _inverses(np.eye(len(x)) - h[:, None, None] * jacobians)
        return lambda columns: tolerance * np.einsum("kij,jk->ik", inverses, columns / tolerance)

    return for_step


def shared_jacobian(jacobian: Array) -> Linearisation:
    """One Jacobian for all runs and steps, which suits the stiffness of a diffusion.

    In its eigenvectors, each run has its own step size with no matrix to invert.
    """
    poles, vectors = np.linalg.eig(np.nan_to_num(jacobian, posinf=0, neginf=0))
    to_modes = np.linalg.pinv(vectors)

    def for_step(h: Array) -> Callable[[Array], Array]:
        # As the identity and a correction, so that poor eigenvectors only make the Jacobian rougher.
        scaled_poles = poles[:, None] * h
        gains = scaled_poles / (1 - scaled_poles)
        return lambda columns: columns + (vectors @ (gains * (to_modes @ columns))).real

    return lambda *_: for_step


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # One singular matrix must fail only its own run's step.
        is_regular = (np.linalg.slogdet(matrices).sign != 0)[:, None, None]
        return np.where(is_regular, np.linalg.inv(np.where(is_regular, matrices, np.eye(matrices.shape[1]))), np.nan)
