"""Whether a design survives the sampling that it is exported for."""

import math
from copy import copy

import numpy as np

from .._algebra.arrays import Array
from .._blocks.clock import Clock
from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._blocks.reference_generator import ReferenceGenerator
from .._problem import arguments
from .._problem.plant_choice import own_plant
from .._simulation.closed_loop import ClosedLoop
from .._simulation.sampled_map import sampled_map
from .._simulation.scenario import Scenario
from .._simulation.set_point import SetPoint
from .._simulation.simulation import Simulation
from .._simulation.sparse_equilibrium import equilibrium_of
from .._tracking.timetable import Timetable

# A law that changes with time is tested at about so many of its samples.
_TESTED_SAMPLES = 60
# The factor by which sampling may amplify an error on the way. A heavy Qf does a little of that in the last samples.
_MOST_GROWTH = 100
# A growth rate below this share of the slowest decay is that of a marginal pole, such as an invariant's.
_MARGINAL = 1e-4


def checked_sample_time(sample_time: float | None, design: Design) -> float | None:
    if sample_time is None:
        return None
    sample_time, dt = arguments.positive_number(sample_time, "sample_time"), design.problem.dt
    if dt and dt is not True and not np.isclose(sample_time, dt, rtol=1e-9, atol=0):
        raise ValueError(f"sample_time is {sample_time}, but ctrl was designed to run every {dt}")
    return sample_time


def require_stable_under_zoh(design: Design, labels: list[str], sample_time: float | None, delay: float) -> None:
    """Refuse a loop that is unstable at its operating point, or on its path. `labels` name the controller's states.

    The linearisation is the one by which the analyses judge a run.
    """
    problem, hold = design.problem, None if design.problem.is_discrete else sample_time
    timetable = design.law.timetable
    if hold is None and not delay:
        return
    # An observer's error has stable poles of its own, unless a delay that it does not know of couples it to the rest.
    design = design if delay else design.without(OutputFeedback)
    if timetable is not None:
        _require_stable_along(timetable, design, labels, hold, delay)
        if not timetable.hands_over:
            return
    design = design.without(ReferenceGenerator).without(Clock)  # The first tests each set-point itself.
    scenario = Scenario(problem.model, sample_time=hold, delay=delay)
    loop = ClosedLoop(design, scenario, labels)
    if not loop.period:
        raise ValueError("delay acts on samples, and ctrl is continuous; pass sample_time= too")
    times = loop.period * np.arange(math.ceil(delay / loop.period) + 2)
    if equilibrium_of(Simulation.of(loop, times, scenario, loop.state_scales, is_one_step=True)).is_unstable:
        raise _unstable_error(loop.period, delay, "at its operating point")


def _require_stable_along(
    timetable: Timetable, design: Design, labels: list[str], hold: float | None, delay: float
) -> None:
    """Refuse a law that changes with time, if the hold or the delay makes its errors grow, before its end or after.

    Such a law may rightly leave the loop unstable for a while, so only growth beyond the design's own counts.
    """
    try:
        own_plant(design.problem.model)
    except ValueError as error:
        raise ValueError(
            "to_c needs the plant, to test a law that changes with time under this hold or delay, and ctrl no longer "
            "has it. Export ctrl right after its design, or design with pqr(…, sample_time=)."
        ) from error
    clock = SetPoint.of_time(design, np.array([timetable.begin, timetable.end]))
    loop = ClosedLoop(design, Scenario(sample_time=hold, delay=delay, set_point=clock), labels)
    loop = copy(loop.without_limits())
    # The states that invariants fix at the operating point need not be those that they fix along a path.
    loop.tested_states = np.append(loop.problem.design_states, np.arange(loop.n, loop.size))

    # Gains change fastest towards the end, so the samples that are tested crowd there.
    count = math.ceil((timetable.end - timetable.begin) / loop.period - 0.01)
    spacings = np.linspace(0, count, _TESTED_SAMPLES // 2), np.geomspace(1, max(count, 1), _TESTED_SAMPLES // 2)
    times = timetable.begin + loop.period * (count - np.unique(np.round(np.concatenate(spacings)))[::-1])
    times[-1] = timetable.end
    sampled, designed = np.transpose([_growth_rates(loop, t, delay) for t in times])
    designed = np.maximum(designed, 0)
    if not timetable.hands_over and sampled[-1] > 2 * designed[-1] + _MARGINAL * loop.linear.slowest_decay:
        raise _unstable_error(loop.period, delay, f"from its end at t = {timetable.end:g} on")
    excess = np.maximum(sampled - designed, 0)[:-1]
    if excess @ np.diff(times) > np.log(_MOST_GROWTH):
        raise _unstable_error(loop.period, delay, f"on its way, most of all at t = {times[excess.argmax()]:g}")


@np.errstate(all="ignore")
def _growth_rates(loop: ClosedLoop, t: float, delay: float) -> tuple[float, float]:
    """The largest real part of a pole of the loop, frozen on its path at t: as it will run, and as it was designed."""
    loop = loop.with_set_point(np.array([t]))
    state = loop.states_at(loop.path_at(np.array([t]))[:, 0])
    u, gain = loop.law(state), loop.law_jacobian(state)
    jacobians = loop.jacobians(t, state, u, np.minimum(loop.state_scales, 1))
    closed = loop.closed_jacobian(jacobians, gain)[np.ix_(loop.tested_states, loop.tested_states)]
    if not np.isfinite(closed).all():  # The plant has ceased to exist, as a rocket with no mass left has.
        return 0.0, 0.0

    def poles_with(delay: float) -> Array:
        no_noise = np.zeros((len(u), 0)), np.zeros((loop.size, 0))
        feedthrough = (
            loop.feedthrough_jacobians(state, u) if delay and loop.sample_time and loop.has_feedthrough else None
        )
        return sampled_map(loop, jacobians, gain, no_noise, feedthrough, delay).continuous_poles()

    designed = poles_with(0) if loop.problem.is_discrete else np.linalg.eigvals(closed)
    return float(poles_with(delay).real.max()), float(designed.real.max())


def _unstable_error(period: float, delay: float, where: str) -> ValueError:
    timing = f"sampled every {period:g}" + (f" with a delay of {delay:g}" if delay else "")
    remedy = "Shorten the delay, or raise R" if delay else "Sample faster, or design with pqr(…, sample_time=)"
    return ValueError(f"{timing}, this controller makes the loop unstable {where}. {remedy}.")
