"""Step-size control for one-step methods with an embedded error estimate."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.arrays import Array
from ..._algebra.piecewise import hermite
from ..._expression.compiler import PerColumn
from ..vector_field import VectorField
from .base import CLOCK_RESOLUTION, NO_FAILURE, NOT_FINITE, UNRESOLVED, Stepper, StepState, Trial

MOST_SHRINKAGE = 0.2


class ErrorControl(PerColumn, ABC):
    """The tolerances of a batch, and how boldly its steps may grow."""

    safety, most_growth = 0.9, 10.0
    shortest_step: float  # below which a run is in trouble

    @abstractmethod
    def tolerance(self, x: Array) -> Array:
        """The error allowed in each entry of x, over one step."""

    def error_ratio(self, error: Array, tolerance: Array, start: StepState, end: StepState) -> Array:
        """Each run's error over the `tolerance` at the start. A step is accepted if that is at most 1."""
        return np.abs(error / tolerance).max(axis=0)


class Attempt(NamedTuple):
    """The end of a step that has yet to be accepted."""

    x: Array
    u: Array
    dxdt: Array
    error: Array  # an estimate of that in x
    is_stiff: Array | bool = False  # as in `Trial`


class EmbeddedStepper(Stepper[VectorField], PerColumn):
    """A subclass gives the formula for one step, and this class accepts or rejects that, run by run."""

    control: ErrorControl

    @property
    @abstractmethod
    def order(self) -> int:
        """The order of the error estimate, in the step size."""

    @abstractmethod
    def attempt(self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array) -> Attempt:
        """A step of h."""

    def step(self, field: VectorField, start: StepState) -> Trial:
        control, start = self.control, start.with_rate(field)
        t, x, proposed, u, dxdt = start
        assert u is not None and dxdt is not None

        # Stretch a step to the end of its segment, rather than leave a sliver.
        h = np.minimum(proposed, field.longest_step)
        arrives = h >= 0.99 * (field.end - t)
        h = np.where(arrives, field.end - t, h)

        tolerance = control.tolerance(x)
        new = self.attempt(field, t, x, dxdt, h, tolerance)
        new_t = np.where(arrives, field.end, t + h)
        ratio = control.error_ratio(new.error, tolerance, start, StepState(new_t, new.x, h, new.u, new.dxdt))
        ratio = np.where(np.isfinite(new.dxdt).all(axis=0), ratio, np.nan)
        is_accepted = ratio <= 1

        # A NaN gives the most shrinkage. A step that was cut short at a breakpoint says little about the next.
        factor = control.safety * np.exp(np.log(ratio) / -self.order)
        factor = np.minimum(np.fmax(factor, MOST_SHRINKAGE), control.most_growth)
        next_h = np.where(arrives & is_accepted, np.maximum(h * factor, proposed), h * factor)

        def kept(if_accepted: Array, otherwise: Array) -> Array:
            return np.where(is_accepted, if_accepted, otherwise)

        end = StepState(kept(new_t, t), kept(new.x, x), next_h, kept(new.u, u), kept(new.dxdt, dxdt))
        dense, failures = partial(_dense, start, end), self._failures(end, ratio)
        return Trial(start, end, dense, failures, is_stiff=new.is_stiff, is_undefined=np.isnan(ratio))

    def _failures(self, end: StepState, ratio: Array) -> Array:
        if_finite = np.where(end.h < CLOCK_RESOLUTION * np.abs(end.t), UNRESOLVED, NO_FAILURE)
        if_short = np.where(np.isnan(ratio), NOT_FINITE, if_finite)
        return np.where(end.h < self.control.shortest_step, if_short, NO_FAILURE)


def interpolated(start: StepState, end: StepState, fraction: Any) -> Array:
    """The cubic that has the values and the derivatives of both ends of a step, at this fraction of it."""
    h = end.t - start.t
    return hermite(start.x, end.x - start.x, h * start.dxdt, h * end.dxdt, fraction)


def _dense(start: StepState, end: StepState, fractions: Array) -> Array:
    return interpolated(start, end, fractions[:, None, None]).swapaxes(0, 1)
