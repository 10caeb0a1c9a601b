"""The options of a simulation, apart from the controller and the initial states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks.design import Design
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._problem.refusals import refuse
from .set_point import SetPoint

SETTLING = 0.02
# As `bounds`: none at all. None stands for those that the controller was refined for, if it was.
UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Scenario:
    """The arguments that the analyses share, as `closed_loop_response` describes them. Each is checked where used."""

    plant: Any = None
    params: Any = None
    sample_time: Any = None
    settling: Any = SETTLING
    bounds: Any = UNBOUNDED
    disturbance: Any = None
    delay: Any = 0.0
    noise: Any = None
    seed: Any = 0
    set_point: SetPoint | None = None  # a tracker's, which has been checked

    def about_equilibrium(self, design: Design) -> Design:
        """The design whose problem a run is charged for. For a tracker, that is the one at its last set-point."""
        return design if self.set_point is None or not design.block.nreferences else self.set_point.regulator

    def replayable(self) -> "Scenario":
        """The scenario with a seed that gives the same noise at each use, as a generator or None does not."""
        if self.noise is None or isinstance(self.seed, int | np.integer):
            return self
        return replace(self, seed=int(arguments.random_generator(self.seed).integers(2**63)))


def hold_time(sample_time: Any, problem: ControlProblem) -> float | None:
    """The period of the zero-order hold: the one given, checked against the design's, or else the design's own."""
    if sample_time is None:
        return problem.sample_time
    sample_time = arguments.positive_number(sample_time, "sample_time")
    refuse("sample_time=", problem.traits)
    if problem.sample_time is not None and not np.isclose(sample_time, problem.sample_time, rtol=1e-9, atol=0):
        raise ValueError(
            f"sample_time is {sample_time}, but the controller was designed for {problem.sample_time}. "
            "Leave it out, or design again."
        )
    return sample_time
