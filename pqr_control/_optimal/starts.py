"""The starts that a law is fitted from: a region of errors, and any set-points and parameters."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._problem.region import Region
from .open_loop import OpenLoop


@dataclass(frozen=True, eq=False)
class TrainingStarts:
    system: OpenLoop
    region: Region
    parameters: Array  # the system's, with a column for each set of values that is drawn from

    @property
    def widths(self) -> Array:
        """The reach of the starts along each state of the system."""
        of_region = np.pad(self.region.widths, (0, self.system.nmoving - len(self.region.widths)))
        return np.append(of_region, np.abs(self.parameters).max(axis=1))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        system, errors = self.system, self.region.sample_for_fit(count, rng)
        errors = system.loop.wrapped(np.pad(errors, [(0, system.nmoving - len(errors)), (0, 0)]))
        if not len(self.parameters):
            return errors
        parameters = self._draw_parameters(count, rng)
        if (
            system.chooses_rate and system.size > system.loop.size
        ):  # Just after a step of the set-point, the input is still that of the last one.
            step = (self._draw_parameters(count, rng) - parameters)[-system.m :]
            errors[system.loop.input_states] += step * (rng.random(count) < 0.5)
        return np.vstack([errors, parameters])

    def _draw_parameters(self, count: int, rng: np.random.Generator) -> Array:
        return self.parameters[:, rng.integers(self.parameters.shape[1], size=count)]
