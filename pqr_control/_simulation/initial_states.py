"""States as the user gives them, and as the closed loop has them: whole, in deviations, and on any constraints."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array, column
from .._problem import arguments
from .._runtime.notices import warn
from .closed_loop import ClosedLoop


def deviations(loop: ClosedLoop, starts: Any, name: str) -> Array:
    """A start (n,) or starts (n, k) in the user's coordinates, as deviations with the other states filled in."""
    # As in python-control, [x0, 0] is x0 with the other states at zero.
    if isinstance(starts, list) and len(starts) == 2 and np.ndim(starts[0]) == 1 and np.array_equal(starts[1], 0):
        starts = starts[0]
    points = arguments.real_array(starts, name)
    if points.ndim == 0:
        points = np.full(loop.n, points)
    added = loop.added_states
    own_lengths = loop.size - len(added), loop.n + loop.block.states.has_units.sum() - len(added)
    if len(added) and len(points) in own_lengths and len(points) > added[0]:
        # These are the controller's own states, to which sampling has added the previous command.
        points = np.insert(points, np.full(len(added), added[0]), 0, axis=0)
    lengths = sorted(
        {
            loop.n,
            loop.problem.costed_size,
            loop.problem.size,
            loop.n + int(loop.block.states.has_units.sum()),
            loop.size,
        }
    )
    if points.ndim > 2 or len(points) not in lengths or not points.size:
        size = " or ".join(map(str, lengths))
        raise control.ControlDimension(
            f"{name} has shape {points.shape}; expected {size} entries, with a column for each start"
        )
    if name == "x0":
        _warn_if_meant_for_true_plant(loop, points[: loop.n].reshape(loop.n, -1))
    others = np.zeros((loop.size - len(points), *points.shape[1:]))
    points = np.concatenate([points, others + column(loop.path_start[len(points) :], others)])
    return consistent(loop, points - column(loop.xeq, points), name)


def consistent(loop: ClosedLoop, states: Array, name: str | None = None) -> Array:
    """Starts that meet the plant's constraints. If the user gave them as the argument `name`, a move is news."""
    if loop.constraints is None:
        return states
    given = states[: loop.n].reshape(loop.n, -1)
    if name is not None:
        commands = loop.law(states).reshape(len(loop.ueq), -1)
        loop.constraints.check_branch(*loop.in_plant_coordinates(given, commands, None), name)
    moved = loop.constraints.consistent(given)
    if name is not None and (state := loop.constraints.largest_move(given, moved)) is not None:
        warn(
            f"{name} does not meet the plant's constraints, and has been moved onto them. "
            f"{loop.state_labels[state]} moved most, by {np.abs(moved - given)[state].max():.3g}."
        )
    return np.concatenate([moved.reshape(states[: loop.n].shape), states[loop.n :]])


def matching_starts(loop: ClosedLoop, starts: Array, of: ClosedLoop, is_x0: bool = False) -> Array:
    """Starts of the loop that is scored, as this loop's. States that only this controller has are at equilibrium.

    If the user gave the starts as x0, those states are zero, as in a run of this loop alone. That differs only for a
    tracker's observer.
    """
    if loop.problem is of.problem and loop.size == of.size:
        return starts
    matched = np.repeat(loop.path_start[:, None], starts.shape[1], axis=1)
    if is_x0:
        matched -= loop.xeq[:, None]
    matched[loop.carried] = starts[of.carried]
    matched[loop.costed] = starts[: loop.scored_by.costed_size]
    if len(loop.input_states) == len(of.input_states):
        matched[loop.input_states] = starts[of.input_states]
    if len(loop.estimates) == len(of.estimates):
        matched[loop.estimates] = starts[of.estimates]
    return matched


def matching_bounds(loop: ClosedLoop, bounds: Array) -> Array:
    """Bounds of the problem that is scored, as this loop's. States that only this controller has are free."""
    matched = np.repeat([[-np.inf], [np.inf]], loop.size, axis=1)
    matched[:, loop.costed] = bounds[:, : loop.scored_by.costed_size]
    return matched


def _warn_if_meant_for_true_plant(loop: ClosedLoop, starts: Array) -> None:
    """An absolute controller invites starts in the true coordinates, but a model's states are deviations."""
    if not loop.is_absolute or loop.xeq.any():
        return
    xeq, state_scales = loop.problem.origin.xeq[:, None], loop.state_scales[: loop.n, None]
    from_xeq, from_zero = (np.linalg.norm(each / state_scales, axis=0) for each in (starts - xeq, starts))
    if (from_xeq < from_zero / 3).all():
        warn(
            "x0 is near xeq, but is taken as a deviation from it, since plant is a model in deviations. "
            "Leave plant out, or subtract xeq."
        )
