"""The argument `setpoints` of `refine`: a box of set-points, every one of which the tracker must be able to hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import control
import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._laws.refined import RefinedLaw
from .._problem import arguments
from .._simulation.closed_loop import ClosedLoop
from .._tracking.schedule import Schedule

_DRAWN = 300
_MOST_CORNERS, _MOST_TESTED = 64, 5


@dataclass(frozen=True)
class SetPointRange:
    """The ends of r. The parameters of any `schedule` follow r in each column that it gives."""

    low: Array
    high: Array
    schedule: Schedule | None

    @classmethod
    def from_argument(cls, setpoints: Any, design: Design) -> Self | None:
        """The range that was given, or that a refined tracker remembers. None if the design is no tracker."""
        tracking, law = design.law.tracking, design.law
        if tracking is None or not tracking.ntracked:
            if setpoints is not None:
                raise ValueError("setpoints is for a controller from track(): call refine(track(ctrl, outputs), …)")
            return None if tracking is None else cls(np.zeros(0), np.zeros(0), tracking.schedule)
        if setpoints is None and isinstance(law, RefinedLaw) and law.set_points is not None:
            low, high = (law.set_points + tracking.r0)[:, : tracking.ntracked]
            return cls(low, high, tracking.schedule)
        if setpoints is None:
            raise control.ControlArgument(
                "ctrl is from track(), so refine needs the range of its set-points, as setpoints=(low, high). For one "
                "set-point alone, pass ctrl.at(r)."
            )
        if not isinstance(setpoints, Sequence | np.ndarray) or len(setpoints) != 2:
            raise control.ControlArgument(f"setpoints must be a pair (low, high), not {setpoints!r}")
        low, high = (arguments.real_vector(end, "each end of setpoints", tracking.ntracked) for end in setpoints)
        if (low > high).any():
            raise ValueError(f"setpoints is (low, high), with an entry for each output, but {low} is above {high}")
        return cls(low, high, tracking.schedule)

    @property
    def middle(self) -> Array:
        return np.append((self.low + self.high) / 2, [] if self.schedule is None else self.schedule.nominal)

    def scheduled_params(self, set_points: Any) -> dict[str, Any]:
        """The row of each scheduled parameter."""
        return dict(zip(() if self.schedule is None else self.schedule.names, set_points[len(self.low) :]))

    def for_fit(self, rng: np.random.Generator) -> Array:
        """Set-points as columns: the corners, and random ones that crowd the ends, where a fit is otherwise worst."""
        shares = np.vstack([self._corners, rng.beta(0.7, 0.7, (_DRAWN, self._size))])
        return self._at(shares)

    def for_test(self, rng: np.random.Generator) -> Array:
        """Set-points as columns: the two ends, the middle, and some other corners."""
        others = rng.permutation(self._corners[1:-1])
        shares = np.vstack([np.outer([0, 0.5, 1], np.ones(self._size)), others])[:_MOST_TESTED]
        return np.unique(self._at(shares), axis=1)

    def check_followed(self, design: Design, set_points: Array) -> None:
        if refusal := design.sampled(None).block.refusal(set_points):
            raise ValueError(f"setpoints has a range that ctrl cannot hold: {refusal}")

    def _at(self, shares: Array) -> Array:
        """Columns, from rows that say how far along each range they are."""
        of_r, of_parameters = np.hsplit(shares, [len(self.low)])
        parameters = of_parameters if self.schedule is None else self.schedule.values_at(2 * of_parameters - 1)
        return np.hstack([self.low + of_r * (self.high - self.low), parameters]).T

    @property
    def _size(self) -> int:
        return len(self.middle)

    @property
    def _corners(self) -> Array:
        corners = np.array(list(product([0.0, 1.0], repeat=self._size)))
        return corners[np.linspace(0, len(corners) - 1, min(len(corners), _MOST_CORNERS)).round().astype(int)]


def check_within_bounds(loop: ClosedLoop, bounds: Array, equilibria: Array, set_points: Array) -> None:
    """Refuse a set-point whose equilibrium, a column of deviations in the loop, is outside the bounds."""
    states, places = np.nonzero((equilibria < bounds[0, :, None]) | (equilibria > bounds[1, :, None]))
    if len(states):
        state, place = states[0], places[0]
        raise ValueError(
            f"setpoints has a range that cannot be held within bounds: at r = {set_points[:, place]}, "
            f"{loop.state_labels[state]} has its equilibrium at {equilibria[state, place] + loop.xeq[state]:g}"
        )
