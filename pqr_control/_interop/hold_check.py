"""Whether a design survives the sampling that it is exported for."""

import math

import numpy as np

from .._blocks.clock import Clock
from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._blocks.reference_generator import ReferenceGenerator
from .._problem import arguments
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.sparse_equilibrium import equilibrium_of


def checked_sample_time(sample_time: float | None, design: Design) -> float | None:
    if sample_time is None:
        return None
    sample_time, dt = arguments.positive_number(sample_time, "sample_time"), design.problem.dt
    if dt and dt is not True and not np.isclose(sample_time, dt, rtol=1e-9, atol=0):
        raise ValueError(f"sample_time is {sample_time}, but ctrl was designed to run every {dt}")
    return sample_time


def require_stable_under_zoh(design: Design, labels: list[str], sample_time: float | None, delay: float) -> None:
    """Refuse a loop that is unstable at its operating point. `labels` name the controller's states.

    The linearisation is the one by which the analyses judge a run.
    """
    problem, hold = design.problem, None if design.problem.is_discrete else sample_time
    timetable = design.law.timetable
    if (hold is None and not delay) or (timetable is not None and not timetable.hands_over):
        return
    # An observer's error has stable poles of its own, unless a delay that it does not know of couples it to the rest.
    design = design if delay else design.without(OutputFeedback)
    design = design.without(ReferenceGenerator).without(Clock)  # The first tests each set-point itself.
    scenario = Scenario(problem.model, sample_time=hold, delay=delay)
    loop = ClosedLoop(design, scenario, labels)
    if not loop.period:
        raise ValueError("delay acts on samples, and ctrl is continuous; pass sample_time= too")
    times = loop.period * np.arange(math.ceil(delay / loop.period) + 2)
    if equilibrium_of(Simulation.of(loop, times, scenario, loop.state_scales, is_one_step=True)).is_unstable:
        timing = f"sampled every {loop.period:g}" + (f" with a delay of {delay:g}" if delay else "")
        remedy = "Shorten the delay, or raise R" if delay else "Sample faster, or design with pqr(…, sample_time=)"
        raise ValueError(f"{timing}, this controller makes the loop unstable at its operating point. {remedy}.")
