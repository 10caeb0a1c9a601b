"""The steps of a discrete-time loop."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.arrays import Array
from ..._expression.compiler import PerColumn
from ..vector_field import VectorField
from .base import NO_FAILURE, NOT_FINITE, Stepper, StepState, Trial


@dataclass
class DiscreteMap(Stepper[VectorField], PerColumn):
    """Each segment is one step. A run whose next state is not finite stays where it is."""

    def step(self, field: VectorField, start: StepState) -> Trial:
        t, x, h = start[:3]
        following, u = field.evaluate(t, x)
        following[-1] += x[-1]
        is_finite = np.isfinite(following[:-1]).all(axis=0)
        moves = is_finite & (t < field.end)
        end = StepState(np.where(moves, field.end, t), np.where(moves, following, x), h, u)

        def dense(fractions: Array) -> Array:
            return x[:, None].repeat(len(fractions), axis=1)

        failures = np.where(is_finite, NO_FAILURE, NOT_FINITE)
        return Trial(StepState(t, x, h, u), end, dense, failures, is_undefined=~is_finite)
