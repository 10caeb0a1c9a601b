"""The starts of a basin, from the arguments that describe them."""

from typing import Any, NamedTuple

import control
import numpy as np

from .._algebra.arrays import Array
from .._display.axes import state_indices
from .._problem import arguments
from .._problem.region import MOST_SAMPLES, Box, Cloud, Ellipsoid, describe_widths, grid_points, sample_count
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop

_DEFAULT_SAMPLES = 1000


class Starts(NamedTuple):
    points: Array  # a column of deviations for each
    description: str = ""
    radii: Array | None = None
    reach: Array | None = None  # how far out each is, with 1 at the edge; None unless the widths differ


def starts_from(
    loop: ClosedLoop, radius: Any, box: Any, x0: Any, samples: Any, grid: Any, states: Any, seed: Any, is_random: bool
) -> Starts:
    """The arguments are those of `basin`. If a parameter `is_random`, given starts may be used many times."""
    region = loop.problem.region
    if region is not None and radius is None and box is None and x0 is None:
        if isinstance(region, Cloud):
            return _from_cloud(loop, region, samples, seed, grid is None and states is None)
        box, radius = (region.widths[: loop.n], None) if isinstance(region, Box) else (None, region.widths[: loop.n])
    has_one_region = sum(given is not None for given in (radius, box, x0)) == 1
    is_sampled_twice = samples is not None and grid is not None
    is_sampled_in_vain = x0 is not None and any(
        each is not None for each in (grid, states, None if is_random else samples)
    )
    if not has_one_region or is_sampled_twice or is_sampled_in_vain:
        raise control.ControlArgument(
            "give either x0, or a radius or a box, as the region of starts. A radius or a box takes states, and at "
            "most one of samples and grid."
        )
    if x0 is not None:
        points = initial_states.deviations(loop, x0, "x0").reshape(loop.size, -1)
        if is_random and (samples is not None or points.shape[1] == 1):
            count = sample_count(_DEFAULT_SAMPLES if samples is None else samples, loop.size)
            points = points[:, np.arange(count) % points.shape[1]]
        return Starts(points)

    padding = loop.size - loop.n
    ball = Ellipsoid.from_argument(radius, loop.n, padding) if box is None else Box.from_argument(box, loop.n, padding)
    widths = ball.widths[: loop.n]
    varied = [state for state in state_indices(states, loop.state_labels[: loop.n], loop.n) if widths[state]]
    if not varied:
        raise ValueError("box has no width in any of the states that are to vary. Widen it, or name others in states=.")
    if grid is None:
        count = sample_count(_DEFAULT_SAMPLES if samples is None else samples, loop.size)
        drawn = ball.sample_over(varied, count, arguments.random_generator(seed))
    else:
        drawn = grid_points(ball.widths, varied, _checked_grid(grid, len(varied)))
    points = initial_states.consistent(loop, drawn + loop.path_start[:, None])

    # Constraints may have moved the states that do not vary, and those do not count.
    reach = (
        type(ball)(widths[varied]).norm((points - loop.path_start[:, None])[varied]) if np.ptp(widths[varied]) else None
    )
    if isinstance(ball, Box):
        return Starts(points, f" within the box ±{describe_widths(widths)}", None, reach)
    return Starts(points, f" within radius {describe_widths(widths)}", widths, reach)


def _from_cloud(loop: ClosedLoop, cloud: Cloud, samples: Any, seed: Any, is_valid: bool) -> Starts:
    if not is_valid:
        raise control.ControlArgument(
            "grid and states need a box or a radius, and ctrl was refined with x0=. Pass box= or radius=."
        )
    count = sample_count(_DEFAULT_SAMPLES if samples is None else samples, loop.size)
    drawn = cloud.sample(count, arguments.random_generator(seed))
    return Starts(np.pad(drawn, [(0, loop.size - len(drawn)), (0, 0)]), " about those that it was refined for")


def _checked_grid(grid: Any, nstates: int) -> int:
    count = arguments.positive_integer(grid, "grid")
    if not 2 <= count**nstates <= MOST_SAMPLES:
        raise ValueError(
            f"grid={grid} over {nstates} states must give from 2 to {MOST_SAMPLES} starts; "
            "choose the states that vary with states=, or use samples="
        )
    return count
