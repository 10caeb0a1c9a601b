"""Step-size control for one-step methods with an embedded error estimate."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ..._algebra.arrays import Array
from ..vector_field import VectorField
from .base import CLOCK_RESOLUTION, NO_FAILURE, NOT_FINITE, UNRESOLVED, Stepper, StepState, Trial

_MOST_SHRINKAGE = 0.2


class ErrorControl(ABC):
    """The tolerances of a batch, and how boldly its steps may grow."""

    safety, most_growth = 0.9, 10.0
    shortest_step: float  # below which a run is in trouble

    @abstractmethod
    def tolerance(self, x: Array) -> Array:
        """The error allowed in each entry of x, over one step."""

    def error_ratio(self, error: Array, tolerance: Array, start: StepState, end: StepState) -> Array:
        """Each run's error over the `tolerance` at the start. A step is accepted if that is at most 1."""
        return np.abs(error / tolerance).max(axis=0)


class EmbeddedStepper(Stepper[VectorField]):
    """A subclass gives the formula for one step, and this class accepts or rejects that, run by run."""

    order: int  # of the error estimate, in the step size

    def __init__(self, control: ErrorControl) -> None:
        self._control = control

    @abstractmethod
    def attempt(
        self, field: VectorField, t: Array, x: Array, dxdt: Array, h: Array, tolerance: Array
    ) -> tuple[Array, Array, Array, Array]:
        """x, u and ẋ after a step of h, and an estimate of the error in x."""

    def step(self, field: VectorField, start: StepState) -> Trial:
        control, (t, x, proposed, u, dxdt) = self._control, start
        if dxdt is None or u is None:
            dxdt, u = field.evaluate(t, x)
            start = StepState(t, x, proposed, u, dxdt)

        # Stretch a step to the end of its segment, rather than leave a sliver.
        h = np.minimum(proposed, field.longest_step)
        arrives = h >= 0.99 * (field.end - t)
        h = np.where(arrives, field.end - t, h)

        tolerance = control.tolerance(x)
        new_x, new_u, new_dxdt, error = self.attempt(field, t, x, dxdt, h, tolerance)
        end = StepState(np.where(arrives, field.end, t + h), new_x, h, new_u, new_dxdt)
        ratio = control.error_ratio(error, tolerance, start, end)
        ratio[~np.isfinite(new_dxdt).all(axis=0)] = np.nan
        is_accepted = ratio <= 1

        # A NaN gives the most shrinkage. A step that was cut short at a breakpoint says little about the next.
        factor = np.minimum(np.fmax(control.safety * ratio ** (-1 / self.order), _MOST_SHRINKAGE), control.most_growth)
        next_h = np.where(arrives & is_accepted, np.maximum(h * factor, proposed), h * factor)
        if not is_accepted.all():
            pairs = zip((end.t, new_x, h, new_u, new_dxdt), (t, x, h, u, dxdt))
            end = StepState(*(np.where(is_accepted, new, old) for new, old in pairs))
        end = end._replace(h=next_h)
        return Trial(start, end, partial(_hermite, start, end), self._failures(end, ratio))

    def _failures(self, end: StepState, ratio: Array) -> Array | None:
        is_short = end.h < self._control.shortest_step
        if not is_short.any():
            return None
        is_unresolved = end.h < CLOCK_RESOLUTION * np.abs(end.t)
        return np.select([is_short & np.isnan(ratio), is_short & is_unresolved], [NOT_FINITE, UNRESOLVED], NO_FAILURE)


def _hermite(start: StepState, end: StepState, fractions: Array) -> Array:
    """The cubic that has the values and the derivatives of both ends of a step, at these fractions of it."""
    s, h = fractions[:, None], end.t - start.t
    first, change = start.x[:, None], (end.x - start.x)[:, None]
    bulge_at_start = (h * start.dxdt)[:, None] - change
    bulge_at_end = change - (h * end.dxdt)[:, None]
    return first + s * change + s * (1 - s) * ((1 - s) * bulge_at_start + s * bulge_at_end)
