"""The set-point that a tracker is given during a run."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.one_set_point import design_at
from .signals import Signal, as_signal
from .timeline import last_evaluated

# Besides those asked for, so many times are looked at for a set-point that the tracker refuses.
_CHECKED_TIMES = 201


@dataclass(frozen=True, eq=False)
class SetPoint:
    """A run is in deviations from the equilibrium of the last set-point, or of the part of it that stands still."""

    signal: Signal  # r(t)
    final: Array  # r at the last time
    is_steady: bool  # whether that stands still under any exosystem
    equilibrium: Array  # [x; u], as a deviation from the tracker's operating point
    regulator: Design  # the tracker about that equilibrium, which gives the cost and the scales of the run

    @classmethod
    def of(cls, tracker: Design, r: Any, times: Array, dt: float) -> Self:
        """`tracker` must be sampled as it is in the run, since that decides which set-points it follows."""
        block, tracking = tracker.block, tracker.law.tracking
        assert tracking is not None
        signal, last_time = (
            as_signal(r, times, block.nreferences, "r", "entries of the set-point"),
            last_evaluated(times, dt),
        )
        probes = np.union1d(times, np.linspace(times[0], times[-1], _CHECKED_TIMES)) if signal.is_function else times
        if refusal := block.refusal(signal(np.minimum(probes, last_time))):
            raise ValueError(refusal)
        final = signal(np.array([last_time]))[:, 0]
        steady = tracking.r0 + tracking.steady_part @ (final - tracking.r0) if tracking.moves else final
        set_point, equilibrium = np.split(block.solve_reference(steady)[1:], [block.nreferences])
        return cls(signal, final, tracking.stands_still(final), equilibrium, design_at(tracker, set_point, equilibrium))

    @property
    def stands_still(self) -> bool:
        return self.signal.is_constant and self.is_steady
