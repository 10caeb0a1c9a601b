"""Explicit Runge–Kutta pairs, on a batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import RK23, RK45

from ..._algebra.arrays import Array
from ..._expression.symbolic_batch import weighted_sum
from ..vector_field import VectorField
from .embedded import Attempt, EmbeddedStepper, ErrorControl

# Dormand–Prince is stable up to 3.3 for the step size times the fastest rate. Above this, stability limits the step.
_STIFF = 2


@dataclass(frozen=True, eq=False)
class Tableau:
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


@dataclass
class RungeKutta(EmbeddedStepper):
    tableau: Tableau
    control: ErrorControl

    @property
    def order(self) -> int:
        return self.tableau.order

    def attempt(self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array) -> Attempt:
        tableau, stages, point = self.tableau, [dxdt], x
        for weights, node in zip(tableau.weights, tableau.nodes):
            previous, point = point, x + h * weighted_sum(weights, stages)
            stage, u = field.evaluate(t + node * h, point)
            stages.append(stage)

        is_stiff: Array | bool = False
        if (
            tableau.nodes[-2] == tableau.nodes[-1]
        ):  # The difference quotient of two stages at one time sees the Jacobian.
            rise = np.abs((stages[-1] - stages[-2]) / tolerance)[:-1].max(axis=0)
            run = np.abs((point - previous) / tolerance)[:-1].max(axis=0)
            is_stiff = h * rise > _STIFF * run
        return Attempt(point, u, stages[-1], h * weighted_sum(tableau.error_weights, stages), is_stiff)
