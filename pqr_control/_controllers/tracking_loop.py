"""The closed loop of a controller that follows set-points, as one python-control system."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._laws.design import Design
from .._simulation.loop import Loop
from .._simulation.scenario import Scenario
from .._simulation.system import LoopSystem
from .formulas import Formulas


class TrackingLoopSystem(LoopSystem):
    """Its inputs are the set-point, and then those that are added to the plant's."""

    def __init__(
        self, design: Design, scenario: Scenario, own_labels: list[str], reference_labels: list[str], name: str | None
    ) -> None:
        loop = Loop(replace(design, tracking=None), scenario, own_labels)
        self._design, self._formulas = design, Formulas(design, loop.sample_time)
        super().__init__(loop, name, reference_labels)

    def _decide(self, state: Array, r: Array) -> tuple[Array, Array]:
        design, formulas, n = self._design, self._formulas, self._design.problem.n
        if complaint := formulas.complaint(r):
            raise ValueError(complaint)
        x, own = state[:n] + design.problem.origin.xeq, state[n:]
        point = np.concatenate([x if design.observer is None else design.observer.sensors(x), r, own])
        update = formulas.update_at(point) if len(own) else own
        if self._loop.sample_time:
            update = (update - own) / self._loop.sample_time
        return formulas.command_at(point) - design.output_at_rest, update

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> None:
        return None
