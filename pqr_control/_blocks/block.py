"""The interface of a controller, and the static feedback at the heart of each.

A controller is a state-space system with the states z, which reads the measurements y and any set-point r:

    u = output(z, y, r),        ż or z⁺ = update(z, y, r, u).

Both are stated as formulas. Simulation, linearisation, optimal paths, proofs, C and CasADi all come from those, and
never ask which wrappers are inside.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._algebra.arrays import Array
from .._estimation.sensors import Sensors
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._laws.gain_margin import Sampling
from .._laws.law import Law, checked_law
from .._problem.problem import ControlProblem
from .._problem.savable import Savable
from .._problem.scales import signal_scales
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference
from .signals import Signals


class Place(IntEnum):
    """Where a block goes, from the inside out, whatever the order in which the user asks for the features."""

    FEEDBACK = 0
    INTEGRATORS = 1
    COMMAND = 2  # whatever reshapes the law's command, such as a filter
    FEEDFORWARD = 3
    LIMITS = 4
    SAFETY = 5
    INPUT = 6
    ANGLES = 7
    OBSERVER = 8
    REFERENCE = 9


class States(NamedTuple):
    """A description of a block's states, with an entry for each. All are zero at the operating point."""

    scales: Array  # sizes that cost about the same as the design's state scales
    magnitudes: Array  # of the numbers from which each is the difference, which set its rounding
    estimated: Array  # the plant's state that each estimates, or −1
    has_units: Array

    @classmethod
    def of_scales(cls, scales: Array) -> Self:
        count = len(scales)
        return cls(np.asarray(scales, float), np.zeros(count), np.full(count, -1), np.ones(count, bool))

    def followed_by(self, other: "States") -> "States":
        return States(*(np.concatenate(pair) for pair in zip(self, other)))


class Block(Savable):
    """A controller. It never changes once it is made."""

    place: ClassVar[Place]

    @property
    @abstractmethod
    def feedback(self) -> "Feedback":
        """The innermost block."""

    @abstractmethod
    def output(self, z: Expression, signals: Signals) -> Expression:
        """The command, which is `command_offset` at the operating point."""

    @abstractmethod
    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        """ż, or the next z if the block has a `period`. u is what the plant gets, less its value at the equilibrium."""

    def express_start(self, signals: Signals) -> Expression:
        """The states with which it starts from these first inputs, with no bump."""
        return graph.constant([])

    @abstractmethod
    def sampled(self, sampling: Sampling) -> "Block":
        """The block as it runs behind a zero-order hold."""

    @classmethod
    @abstractmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        """The inverse of `to_data`. The problem and its linear solution are saved anyway, so a block need not be."""

    @property
    def problem(self) -> ControlProblem:
        return self.feedback.designed_for

    @property
    def linear(self) -> LQRSolution:
        return self.feedback.lqr

    @property
    def sample_time(self) -> float | None:
        """The time for which its command is held, on a continuous plant."""
        sampling = self.feedback.sampling
        return self.problem.sample_time if sampling is None else sampling.period

    @property
    def period(self) -> float:
        """The time from one update to the next, or 0 if it runs in continuous time."""
        return self.sample_time or float(self.problem.model.dt or 0)

    @property
    def input_scales(self) -> Array:
        """Typical sizes of the command."""
        return signal_scales(self.problem, self.linear)[self.problem.n :]

    @property
    def nstates(self) -> int:
        return 0

    @property
    def states(self) -> States:
        return States.of_scales(np.zeros(0))

    @property
    def owners(self) -> list[str]:
        """For each state, the kind of the wrapper that it belongs to."""
        return []

    # What it measures, and in which coordinates.

    @property
    def nmeasured(self) -> int:
        return self.problem.n

    @property
    def reads_state(self) -> bool:
        """Whether it measures the plant's whole state, as against a few sensors."""
        return True

    def express_sensors(self, x: Expression) -> Expression:
        """The measurements at the plant's state x and under the operating input, both as deviations."""
        return x

    @property
    def sensors(self) -> Sensors | None:
        """The block's model of its sensors, or None if it measures the state."""
        return None

    @property
    def measured_offset(self) -> Array:
        """The measurements that the user passes in at the operating point."""
        return np.zeros(self.problem.n)

    @property
    def command_offset(self) -> Array:
        """The command at the operating point."""
        return np.zeros(self.problem.m)

    @property
    def limits(self) -> Array | None:
        """The least and the greatest command, as two rows."""
        return None

    @property
    def rate_limits(self) -> Array | None:
        """The most that each command may change in a unit of time."""
        return None

    # Set-points. Finding the equilibrium of one is slow, so that is a step of its own, whose result can be kept.

    @property
    def nreferences(self) -> int:
        return 0

    @property
    def reads_time(self) -> bool:
        """Whether its one reference is the time, and so is none of the user's inputs."""
        return False

    @property
    def solved_size(self) -> int:
        """The length of a solved set-point, which is all zeros at the operating point."""
        return 1 + self.nreferences + self.problem.n + self.problem.m if self.nreferences else 0

    def express_reference(self, r: Expression) -> Expression:
        """The solved set-point: a status, which is 0 if it is followed, and then the parts of its `Reference`."""
        return graph.constant([])

    def solve_reference(self, r: Array) -> Array:
        """The value of `express_reference`, for a set-point or for the columns of a batch."""
        return np.zeros((0, *r.shape[1:]))

    def refusal(self, r: Array) -> str | None:
        """The reason why a set-point cannot be followed, or the first such of a batch."""
        return None

    def signals(self, measured: Expression, solved: Expression) -> Signals:
        """The block's inputs, from the measurements' deviations and a solved set-point."""
        return Signals(measured)

    def express_parameters(self, signals: Signals, count: int) -> Expression:
        """The deviations of this many scheduled parameters. They are zero unless the law measures them."""
        tracking = self.feedback.law.tracking
        if signals.reference is None or tracking is None or tracking.schedule is None or not count:
            return graph.constant(np.zeros(count))
        return signals.reference.set_point[tracking.ntracked :]

    def express_error_dynamics(self, point: Expression) -> tuple[Matrix, Matrix] | None:
        """A and LH at the equilibrium [x; u], if it has an estimator whose gain might not suit that point."""
        return None

    # Variants of this block alone, which `Design` applies to each block in turn.

    def for_single_precision(self) -> Self:
        """The block with any tolerances and limits of its own set for floats."""
        return self

    def linear_counterpart(self) -> "Block":
        """The block as it would be in LQR or LQG."""
        return self

    # Descriptions.

    @property
    def as_law(self) -> Law | None:
        """The law, if the command is no more than that of [y; z]. A law may have a quicker way than its formula."""
        return None

    def notes(self, outputs: list[str]) -> list[str]:
        """Phrases for a controller's printout. `outputs` are its labels."""
        return []

    def c_notes(self, name: str) -> list[str]:
        """Lines for the comment above the C function of this name."""
        return []


@dataclass(frozen=True, eq=False)
class Feedback(Block, kind="feedback"):
    """u = law(e, s), where e is the error in the state, and s holds any integrals.

    If the design weighs the input's rate, the law reads the input too, and gives that rate. u is then one step ahead.
    """

    law: Law
    designed_for: ControlProblem
    lqr: LQRSolution
    sampling: Sampling | None = None

    place = Place.FEEDBACK

    @property
    def feedback(self) -> "Feedback":
        return self

    def output(self, z: Expression, signals: Signals) -> Expression:
        state = graph.concatenate([signals.error, signals.integrals])
        if not self.problem.weighs_rate:
            return self._express_law(state, signals.reference)
        assert signals.applied is not None
        w = signals.applied.value if signals.reference is None else signals.applied.value - signals.reference.input
        return w + signals.applied.move_per_rate * self._express_law(graph.concatenate([state, w]), signals.reference)

    def _express_law(self, state: Expression, reference: Reference | None) -> Expression:
        return self.law.express(state) if reference is None else self.law.express_about(state, reference)

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        return z  # It has no states.

    def sampled(self, sampling: Sampling) -> "Feedback":
        return replace(self, law=self.law.under_hold(sampling), sampling=sampling)

    def for_single_precision(self) -> Self:
        return replace(self, law=self.law.for_single_precision())

    @property
    def as_law(self) -> Law | None:
        return self.law if self.law.tracking is None else None

    def to_data(self) -> dict[str, Any]:
        return {"law": self.law}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(checked_law(data["law"], problem), problem, linear)
