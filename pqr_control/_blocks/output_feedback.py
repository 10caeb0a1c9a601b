"""An observer in front of a controller, which then acts on the estimate of the state."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._estimation.base_filter import Filter
from .._estimation.filters import filter_of
from .._estimation.observer import KALMAN, Observer
from .._estimation.sensors import Sensors
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._laws.gain_margin import Sampling
from .._problem.problem import ControlProblem
from .._problem.savable import checked_part
from .._solvers.solution import LQRSolution
from .block import Block, Place, States
from .input_state import InputState
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class OutputFeedback(Wrapper, kind="output_feedback"):
    """The wrapper whose states are the estimate x̂ − xeq, and then any covariance.

    In a sampled loop, a sensor with feedthrough is read under the previous command, which an `InputState` inside keeps.
    """

    observer: Observer

    place = Place.OBSERVER

    @property
    def filter(self) -> Filter:
        """The observer's equations, in the block's timebase."""
        return filter_of(self.observer, self.sample_time)

    @property
    def nstates(self) -> int:
        return self.inner.nstates + self.observer.size  # which needs no filter to be solved for

    @property
    def own_states(self) -> States:
        estimated, count = self.observer.estimated, self.observer.size - len(self.observer.estimated)
        return States(
            scales=np.append(self.linear.state_scales[estimated], np.ones(count)),
            magnitudes=self.filter.magnitudes,
            estimated=np.append(estimated, np.full(count, -1)),
            has_units=np.arange(self.observer.size) < len(estimated),
        )

    def own_start(self, signals: Signals) -> Expression:
        """The reference equilibrium, moved until it agrees with the readings."""
        x, u = (_zeros(self.problem.n), _zeros(self.problem.m)) if signals.reference is None else signals.reference[1:]
        return self.filter.express_start(signals.measured, x, self._with_parameters(u, signals))

    def express_start(self, signals: Signals) -> Expression:
        own, estimated = self.own_start(signals), self.observer.estimated
        estimate = np.eye(self.problem.n)[:, estimated] @ own[: len(estimated)]
        return graph.concatenate([self.inner.express_start(signals._replace(measured=estimate)), own])

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        # Only in a sampled loop does the estimate wait for the reading, so the newest command is never needed here.
        sensed = self._sensed_input(z, _zeros(self.problem.m), signals)
        return signals._replace(measured=self.filter.express_estimate(signals.measured, self.split(z)[1], sensed))

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        (of_inner, own), sensed = self.split(z), self._sensed_input(z, u, signals)
        if of_inner.size:
            estimates = self.inner_signals(z, signals)
            unbiased = self._unbiased(estimates, signals, sensed)
            of_inner = self.inner.update(of_inner, estimates._replace(unbiased=unbiased), u)
        updated = self.filter.express_update(signals.measured, own, self._with_parameters(u, signals), sensed)
        return graph.concatenate([of_inner, updated])

    def at_set_point(self, inner: Block) -> Self:
        return replace(self, inner=inner, observer=replace(self.observer, problem=inner.problem, linear=inner.linear))

    def frozen(self, parameters: Array) -> Self:
        return replace(self, observer=replace(self.observer, parameters=parameters))

    def sampled(self, sampling: Sampling) -> Block:
        # The estimate that the law takes has been corrected by the newest reading, which affects the gain margin.
        correction = filter_of(self.observer, sampling.period).correction
        return super().sampled(sampling._replace(correction=correction))

    @property
    def nmeasured(self) -> int:
        return self.observer.sensors.size

    @property
    def reads_state(self) -> bool:
        return False

    def express_sensors(self, x: Expression) -> Expression:
        return self._express_readings(x, _zeros(len(self.observer.equilibrium) - x.size))

    @property
    def sensors(self) -> Sensors:
        return self.observer.sensors

    @property
    def measured_offset(self) -> Array:
        return self.observer.yeq

    def express_error_dynamics(self, point: Expression) -> tuple[Matrix, Matrix] | None:
        point = graph.concatenate([point, np.zeros(len(self.observer.equilibrium) - point.size)])
        return self.filter.express_error_parts(point) if self.observer.gain != KALMAN else None

    def linear_counterpart(self) -> Self:
        return replace(self, observer=self.observer.as_in_lqg())

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), f"behind {self.observer.description}"]

    def c_notes(self, name: str) -> list[str]:
        return [
            *self.inner.c_notes(name),
            f"The estimates in state are deviations from xeq = {self.problem.origin.xeq.tolist()}.",
            "A reading that is not finite is passed over, and the observer goes on without it.",
            *["A reading of an angle may be given with any number of whole turns."] * bool(self.sensors.periods.any()),
            *["Read y while the previous u is still applied."] * self._keeps_input,
        ]

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(data["inner"], checked_part(data["observer"], "observer", Observer))

    @property
    def _keeps_input(self) -> bool:
        return (
            bool(self.sensors.feedthrough.any()) and InputState.kind in self.inner.owners and not self.problem.model.dt
        )

    def _sensed_input(self, z: Expression, u: Expression, signals: Signals) -> Expression:
        """The input under which the reading was taken, where u is the command that follows from that reading."""
        sensed = express_sensed_input(self, z, u) if self.sensors.feedthrough.any() else _zeros(self.problem.m)
        return self._with_parameters(sensed, signals)

    def _with_parameters(self, u: Expression, signals: Signals) -> Expression:
        return graph.concatenate([u, self.express_parameters(signals, len(self.observer.parameters))])

    def _express_readings(self, x: Expression, u: Expression) -> Expression:
        return self.sensors.express(graph.concatenate([x, u]) + self.observer.equilibrium) - self.observer.yeq

    def _unbiased(self, estimates: Signals, readings: Signals, sensed: Expression) -> tuple[Expression, Expression]:
        """The estimates of the error and of the state, each moved to agree with the readings."""
        y, reference, inversion = readings.measured, readings.reference, self.filter.inversion
        at_reference = self._express_readings(_zeros(self.problem.n) if reference is None else reference.state, sensed)
        error = inversion.express_first_order(estimates.error, y - at_reference)
        return error, inversion.express(estimates.measured, y, sensed)


def express_sensed_input(block: Block, z: Expression, u: Expression) -> Expression:
    """The block's own input to the plant as the sensors are read: u, or under a hold the command before that."""
    if not block.sample_time:
        return u
    previous = z[np.flatnonzero(np.array(block.owners, str) == InputState.kind)]
    return graph.where(graph.apply("is_finite", previous), previous, 0) if previous.size else _zeros(u.size)


def _zeros(size: int) -> Expression:
    return graph.constant(np.zeros(size))
