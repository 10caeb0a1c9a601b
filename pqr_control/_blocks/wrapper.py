"""The base class of a block that adds one feature around another block."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._estimation.sensors import Sensors
from .._expression import graph
from .._expression.graph import Expression
from .._laws.gain_margin import Sampling
from .._problem.problem import ControlProblem
from .._solvers.solution import LQRSolution
from .block import Block, Feedback, Place, States
from .signals import Signals


@dataclass(frozen=True, eq=False)
class Wrapper(Block):
    """A block around another. By default it passes everything through, so a kind overrides only what it changes.

    Its states are those of `inner`, and then its own. One with states fills in `own_states` and `own_update`.
    """

    inner: Block

    place = Place.COMMAND

    def __post_init__(self) -> None:
        if self.inner.place > self.place:
            raise ValueError(f"the block {self.inner.kind} cannot go inside the block {self.kind}")

    @property
    def own_states(self) -> States:
        return States.of_scales(np.zeros(0))

    @property
    def own_labels(self) -> list[str]:
        """Default names for its own states."""
        return [f"{self.kind}[{i}]" for i in range(self.nstates - self.inner.nstates)]

    def own_start(self, signals: Signals) -> Expression:
        """The first values of the wrapper's own states, for these first inputs."""
        return graph.constant(np.zeros(self.nstates - self.inner.nstates))

    def own_update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        """The rate of the wrapper's own states, or their next values if it has a `period`."""
        return graph.constant([])

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        """The inputs of `inner`."""
        return signals

    def output(self, z: Expression, signals: Signals) -> Expression:
        return self.inner.output(self.split(z)[0], self.inner_signals(z, signals))

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        of_inner = self.inner.update(self.split(z)[0], self.inner_signals(z, signals), u)
        return graph.concatenate([of_inner, self.own_update(z, signals, u)])

    def express_start(self, signals: Signals) -> Expression:
        own = self.own_start(signals)
        of_inner = self.inner.express_start(
            self.inner_signals(graph.concatenate([np.zeros(self.inner.nstates), own]), signals)
        )
        return graph.concatenate([of_inner, own])

    def split(self, z: Expression) -> tuple[Expression, Expression]:
        """The states of `inner`, and its own."""
        return z[: self.inner.nstates], z[self.inner.nstates :]

    def advanced(self, own: Expression, rate: Expression) -> Expression:
        """The update of states that move at this rate: the rate itself, or with a `period` one step of Euler's."""
        return own + self.period * rate if self.period else rate

    def around(self, inner: Block) -> Self:
        """The same wrapper on another block."""
        return self if inner is self.inner else replace(self, inner=inner)

    def at_set_point(self, inner: Block) -> Self:
        """A tracker's wrapper on `inner`, which works about the equilibrium of one set-point. It must act as before.

        There `measured` is a deviation from that equilibrium, and `linear` is the solution about it. A kind whose
        equations use neither returns `around(inner)`.
        """
        raise ValueError(f"the block {self.kind} does not say how it acts at one set-point. Simulate closed_loop().")

    def frozen(self, parameters: Array) -> Self:
        """A scheduled controller's wrapper, with these values in place of the nominal ones."""
        return self

    def sampled(self, sampling: Sampling) -> Block:
        return self.around(self.inner.sampled(sampling))

    @property
    def feedback(self) -> Feedback:
        return self.inner.feedback

    @property
    def nstates(self) -> int:
        return self.inner.nstates + len(self.own_states.scales)

    @property
    def states(self) -> States:
        return self.inner.states.followed_by(self.own_states)

    @property
    def owners(self) -> list[str]:
        return self.inner.owners + [self.kind] * (self.nstates - self.inner.nstates)

    @property
    def nmeasured(self) -> int:
        return self.inner.nmeasured

    @property
    def reads_state(self) -> bool:
        return self.inner.reads_state

    def express_sensors(self, x: Expression) -> Expression:
        return self.inner.express_sensors(x)

    @property
    def sensors(self) -> Sensors | None:
        return self.inner.sensors

    @property
    def measured_offset(self) -> Array:
        return self.inner.measured_offset

    @property
    def command_offset(self) -> Array:
        return self.inner.command_offset

    @property
    def limits(self) -> Array | None:
        return self.inner.limits

    @property
    def rate_limits(self) -> Array | None:
        return self.inner.rate_limits

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), f"with {self.kind.replace('_', ' ')}"]

    def c_notes(self, name: str) -> list[str]:
        return self.inner.c_notes(name)

    def to_data(self) -> dict[str, Any]:
        """The wrapper's fields, which must be arrays, plain values or parts."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        """The wrapper with these fields. A kind that can check them overrides this."""
        return cls(**data)
