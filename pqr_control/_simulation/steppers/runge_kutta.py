"""Explicit Runge–Kutta pairs, on a batch."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import RK23, RK45

from ..._algebra.arrays import Array
from ..vector_field import VectorField
from .embedded import EmbeddedStepper, ErrorControl

# Dormand–Prince is stable up to 3.3 for the step size times the fastest rate. Above this, stability limits the step.
_STIFF = 2


class Tableau(NamedTuple):
    """A pair whose last stage is at the new point, and so serves as the first of the next step."""

    weights: list[Array]  # for each stage after the first, those of the stages before it
    nodes: list[float]  # the fraction of the step at which each of those stages is
    error_weights: Array
    order: int  # of the error estimate

    @classmethod
    def of_scipy(cls, method: Any) -> "Tableau":
        weights = [row[:stage] for stage, row in enumerate([*method.A, method.B])]
        return cls(weights[1:], [*method.C[1:], 1.0], method.E, method.error_estimator_order + 1)


DORMAND_PRINCE, BOGACKI_SHAMPINE = Tableau.of_scipy(RK45), Tableau.of_scipy(RK23)


class RungeKutta(EmbeddedStepper):
    """`stiff_steps` counts, for each run, the steps that stability kept short, if the tableau can tell."""

    def __init__(self, tableau: Tableau, control: ErrorControl) -> None:
        super().__init__(control)
        self._tableau, self.order = tableau, tableau.order
        self.stiff_steps: Array | int = 0

    def attempt(
        self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array
    ) -> tuple[Array, Array, Array, Array]:
        weights, nodes, error_weights, _ = self._tableau
        stages = np.empty((len(error_weights), *x.shape))
        stages[0] = dxdt
        flat = stages.reshape(len(stages), -1)
        point = x
        for stage, (row, node) in enumerate(zip(weights, nodes), start=1):
            previous, point = point, row.dot(flat[:stage]).reshape(x.shape)
            point *= h
            point += x
            stages[stage], u = field.evaluate(t + node * h, point)

        if nodes[-2] == nodes[-1]:  # The difference quotient of two stages at one time sees the Jacobian.
            rise = np.abs((stages[-1] - stages[-2]) / tolerance)[:-1].max(axis=0)
            run = np.abs((point - previous) / tolerance)[:-1].max(axis=0)
            self.stiff_steps = self.stiff_steps + (h * rise > _STIFF * run)
        return point, u, stages[-1].copy(), h * error_weights.dot(flat).reshape(x.shape)
