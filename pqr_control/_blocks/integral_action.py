"""Integral action: the states that the design adds to its plant, and which the law reads beside the error."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._laws.law import Law
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._problem.states import ControllerStates
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference
from .antiwindup import conditional_integration
from .block import Block, Place, States
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class IntegralAction(Wrapper, kind="integral_action"):
    """The problem says what is integrated, unless the law is a tracker's, which may integrate its outputs."""

    tracker_gain: Array | None = None  # at one set-point of a tracker, the gain that its anti-windup goes by

    place = Place.INTEGRATORS

    @property
    def own_states(self) -> States:
        return States.of_scales(self.linear.state_scales[self.problem.n : self.problem.costed_size])

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        return signals._replace(integrals=z)

    def own_update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        error, state = signals.unbiased or (signals.error, signals.measured)
        rate = self.express_integrands(error, z, state, signals.reference)
        if signals.limits is not None:
            rate = self._without_windup(rate, signals, u)
        # One bad reading must not spoil the states for ever, so they wait for a good one.
        rate = signals.if_finite([error, rate], rate, 0)
        # On a discrete plant they add up the samples, whatever its dt, as in python-control.
        return z + rate if self.problem.model.dt else self.advanced(z, rate)

    def express_integrands(
        self, error: Expression, z: Expression, state: Expression, reference: Reference | None
    ) -> Expression:
        """What is integrated, where the plant has this state, which is off the reference equilibrium by `error`."""
        return self._integrators.express_rate_about(error, z, state, None if reference is None else reference.set_point)

    def at_set_point(self, inner: Block) -> Self:
        return replace(self, inner=inner, tracker_gain=self._antiwindup_gain)

    @property
    def as_law(self) -> Law | None:
        return self.inner.as_law

    def notes(self, outputs: list[str]) -> list[str]:
        return self.inner.notes(outputs)

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner} | ({} if self.tracker_gain is None else {"tracker_gain": self.tracker_gain})

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        if "tracker_gain" not in data:
            return cls(data["inner"])
        return cls(
            data["inner"],
            checked_array(data["tracker_gain"], "tracker_gain", problem.m, problem.controller_states.size),
        )

    @property
    def _integrators(self) -> ControllerStates:
        tracking = self.feedback.law.tracking
        return self.problem.controller_states if tracking is None else tracking.integrators(self.problem)

    @property
    def _antiwindup_gain(self) -> Array:
        """The gain from the integrators to the inputs, with each input in units of its typical size."""
        if self.tracker_gain is not None:
            return self.tracker_gain
        K = self.linear.K
        input_sizes = np.abs(K) @ self.linear.state_scales + np.finfo(float).tiny
        return -K[:, self.problem.n : self.problem.costed_size] / input_sizes[:, None]

    def _without_windup(self, rate: Expression, signals: Signals, u: Expression) -> Expression:
        assert signals.limits is not None
        equilibrium = graph.constant(0) if signals.reference is None else signals.reference.input
        return conditional_integration(rate, u, signals.limits, equilibrium, self._antiwindup_gain, signals.slewing)
