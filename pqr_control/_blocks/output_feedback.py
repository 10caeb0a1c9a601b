"""An observer in front of a controller, which then acts on the estimate of the state."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._estimation.filters import Filter, filter_of
from .._estimation.observer import CONSTANT, Observer
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._laws.gain_margin import Sampling
from .._problem.problem import ControlProblem
from .._problem.savable import checked_part
from .._solvers.solution import LQRSolution
from .block import Block, Place, Signals, States, Wrapper


@dataclass(frozen=True, eq=False)
class OutputFeedback(Wrapper, kind="output_feedback"):
    """The wrapper whose states are the estimate x̂ − xeq, and then any covariance."""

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

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        return signals._replace(measured=self.filter.express_estimate(signals.measured, self.split(z)[1]))

    def update(self, z: Expression, signals: Signals, u: Expression) -> Expression:
        of_inner, own = self.split(z)
        if of_inner.size:
            estimates = self.inner_signals(z, signals)
            of_inner = self.inner.update(of_inner, estimates._replace(unbiased=self._unbiased(estimates, signals)), u)
        return graph.concatenate([of_inner, self.filter.express_update(signals.measured, own, u)])

    def at_set_point(self, inner: Block) -> Self:
        return replace(self, inner=inner, observer=replace(self.observer, problem=inner.problem, linear=inner.linear))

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
        return self.observer.sensors.express(x + self.problem.origin.xeq) - self.observer.yeq

    @property
    def measured_offset(self) -> Array:
        return self.observer.yeq

    def express_error_dynamics(self, point: Expression) -> tuple[Matrix, Matrix] | None:
        return self.filter.express_error_parts(point) if self.observer.gain == CONSTANT else None

    def linear_counterpart(self) -> Self:
        return replace(self, observer=self.observer.as_in_lqg())

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), f"behind {self.observer.description}"]

    def c_notes(self, name: str) -> list[str]:
        return [
            *self.inner.c_notes(name),
            f"The estimates in state are deviations from xeq = {self.problem.origin.xeq.tolist()}.",
            "A reading that is not finite is passed over, and the observer goes on without it.",
        ]

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(data["inner"], checked_part(data["observer"], "observer", Observer))

    def _unbiased(self, estimates: Signals, readings: Signals) -> tuple[Expression, Expression]:
        """The estimates of the error and of the state, each moved to agree with the readings."""
        y, reference, inversion = readings.measured, readings.reference, self.filter.inversion
        from_reference = y if reference is None else y - self.express_sensors(reference.state)
        return inversion.express_first_order(estimates.error, from_reference), inversion.express(estimates.measured, y)
