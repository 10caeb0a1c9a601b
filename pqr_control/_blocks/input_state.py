"""The input as a state of the controller, for a design that weighs or limits its rate."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._solvers.solution import LQRSolution
from .block import Block, Place, States
from .saturation import clipped
from .signals import AppliedInput, Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class InputState(Wrapper, kind="input_state"):
    """Keeps the applied input as states w, which are deviations from its operating value.

    The blocks inside say where the input should be one step from now, within its range and its rate. In a sampled loop
    that is the command, and the next w. In continuous time the command is w, which moves there with the time constant
    `lag`. For a law that gives the rate, that step is so long too, so ẇ is just that rate until a limit is near.
    """

    lag: float
    # Whether a law that gives u itself may run in continuous time. That stands for fast sampling, in optimal paths.
    is_idealised: bool = False

    place = Place.INPUT

    @property
    def own_states(self) -> States:
        return States.of_scales(self.input_scales)

    @property
    def own_labels(self) -> list[str]:
        return self.problem.input_state_labels

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        w = self.split(z)[1]
        return signals._replace(applied=AppliedInput(signals.if_finite([w], w, 0), self._step, self.move_per_rate))

    def output(self, z: Expression, signals: Signals) -> Expression:
        self.require_sampling()
        if self.period:
            return self._next_command(z, signals)
        command = self.split(z)[1] + self.command_offset
        if self.limits is None or signals.chosen_rate is not None:
            return command
        # Whoever integrates w may overshoot a limit.
        return clipped(signals.if_finite([command], command, self.command_offset), self.limits)

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        of_inner, w = self.split(z)
        command = u if self.period else self._next_command(z, signals) - self.command_offset
        command = signals.if_finite([command], command, w)  # One bad reading must not spoil it for ever.
        updated = self.inner.update(of_inner, self.inner_signals(z, signals), command)
        return graph.concatenate([updated, command if self.period else (command - w) / self.lag])[self._order]

    def express_start(self, signals: Signals) -> Expression:
        holding = np.zeros(self.problem.m) if signals.reference is None else signals.reference.input
        return graph.concatenate([self.inner.express_start(signals), holding])[self._order]

    @property
    def move_per_rate(self) -> float:
        """The move of the input in one step, for a rate of 1. On a discrete plant, the rate is that move itself."""
        return 1.0 if self.problem.model.dt else self._step

    def split(self, z: Expression) -> tuple[Expression, Expression]:
        return super().split(z[np.argsort(self._order)])

    @property
    def states(self) -> States:
        return States(*(field[self._order] for field in super().states))

    @property
    def owners(self) -> list[str]:
        owners = super().owners
        return [owners[state] for state in self._order]

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    def notes(self, outputs: list[str]) -> list[str]:
        return self.inner.notes(outputs) + ["giving the rate of its output"] * self.problem.weighs_rate

    def c_notes(self, name: str) -> list[str]:
        return [*self.inner.c_notes(name), "The states applied_... are the last u, less its operating value."]

    def to_data(self) -> dict[str, Any]:
        return {"inner": self.inner, "lag": self.lag}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(data["inner"], arguments.positive_number(data["lag"], "lag"))

    def require_sampling(self) -> None:
        if not (self.period or self.problem.weighs_rate or self.is_idealised):
            raise ValueError(
                "ctrl limits the rate of its output from one sample to the next, and this loop is continuous. Pass "
                "sample_time=, or design with pqr(…, sample_time=) or pqr(…, rate_weight=)."
            )

    @property
    def _step(self) -> float:
        self.require_sampling()
        return self.period or self.lag

    @property
    def _order(self) -> Array:
        """From [inner states; w] to its own order. w follows the integrators, as it does in the design's state."""
        first, count = self.problem.controller_states.size, self.inner.nstates
        return np.concatenate([np.arange(first), count + np.arange(self.problem.m), np.arange(first, count)])

    def _next_command(self, z: Expression, signals: Signals) -> Expression:
        """The command one step from now."""
        if signals.chosen_rate is None:
            return super().output(z, signals)
        return self.split(z)[1] + self.move_per_rate * signals.chosen_rate + self.command_offset
