"""The linearisation of a plant and a controller, before the loop between them is closed."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._problem.plant import Plant
from .._problem.polynomial_system import dynamics_of
from .wiring import Wiring


class LoopJacobians(NamedTuple):
    """The derivatives of `ClosedLoop.rate`."""

    in_state: Array  # of the plant's rows, in the state
    in_input: Array  # in all of the plant's inputs
    in_measured: Array  # of the other rows, in the state as it is at a sample
    in_command: Array  # of those rows, in the controller's own output, which has no delay

    @classmethod
    def of(cls, plant: Plant, of_plant: Array, wiring: Wiring, point: tuple[Array, Array, Array]) -> "LoopJacobians":
        """The Jacobians from the plant's [A B], and from the wiring at a `point`: the state, u and its own inputs."""
        (state, u, _), block = point, wiring.block
        n, size, controls = len(of_plant), len(state), block.problem.controls
        jacobians = cls(*(np.zeros((size, columns)) for columns in (size, len(plant.ueq), size, len(u))))
        jacobians.in_state[:n, :n], jacobians.in_input[:n] = of_plant[:, :n], of_plant[:, n:]
        if size == n:
            return jacobians
        jacobians.in_measured[n:] = wiring.controller_rate.jacobian(*point, of=0)
        jacobians.in_command[n:] = wiring.controller_rate.jacobian(*point, of=1)
        if (count := wiring.ninput_errors) and not block.sample_time:  # Feedthrough comes by way of the plant's input.
            in_errors = wiring.controller_rate.jacobian(*point, of=2)
            jacobians.in_input[n:, :count] = in_errors[:, block.nmeasured :][:, :count]
            jacobians.in_command[n:] -= jacobians.in_input[n:, controls]
        if plant.is_descriptor:  # An algebraic state can follow the input at once.
            pencil = dynamics_of(plant.system).pencil
            jacobians.in_command[n:] += jacobians.in_measured[n:, :n] @ pencil.feedthrough(plant.system.B)[:, controls]
            jacobians.in_measured[n:, :n] = pencil.through_multipliers(jacobians.in_measured[n:, :n].T).T
        return jacobians


def plant_differences(plant: Plant, t: float, x: Array, inputs: Array, sizes: Array) -> Array:
    """The plant's [A B] by central differences, well within the `sizes` of [x; inputs], from one call on a batch."""
    point = np.concatenate([x, inputs])
    # The second term keeps the step above the rounding of a large operating point.
    steps = np.maximum(1e-5 * sizes, 1e-10 * np.abs(point))
    points = point[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(plant.rate(t, points[: len(x)], points[len(x) :]), 2, axis=1)
    return np.nan_to_num((ahead - behind) / (2 * steps), posinf=0, neginf=0)
