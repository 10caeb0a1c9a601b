"""The user's bounds on the states, checked."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._problem.angles import TURN
from .._runtime.notices import warn
from . import initial_states
from .closed_loop import ClosedLoop
from .scenario import UNBOUNDED


def as_bounds(bounds: Any, loop: ClosedLoop) -> Array | None:
    """The lower and upper bounds of the loop's states, in deviations."""
    if bounds is UNBOUNDED:
        return None
    if bounds is None:
        return None if loop.problem.bounds is None else initial_states.matching_bounds(loop, loop.problem.bounds)
    if isinstance(bounds, np.ndarray):
        bounds = bounds.tolist()
    if not isinstance(bounds, tuple | list):
        raise control.ControlArgument(f"bounds must be a pair (lower, upper), not a {type(bounds).__name__}")
    if len(bounds) != 2:
        raise control.ControlDimension(f"bounds must be a pair (lower, upper), but it has {len(bounds)} entries")
    lower = _one_side(bounds[0], "the lower side of bounds", -np.inf, loop)
    upper = _one_side(bounds[1], "the upper side of bounds", np.inf, loop)
    # An angle's set-point may be written on any turn, so it is taken on the nearest one that is within the bounds.
    gaps = np.nan_to_num(np.clip(loop.xeq, lower, upper) - loop.xeq, posinf=0, neginf=0)
    centre = loop.xeq + np.sign(gaps) * np.ceil(np.abs(gaps) / TURN) * loop.periods
    is_wrong = (lower >= upper) | (lower > centre) | (upper < centre)
    if is_wrong.any():
        state = int(is_wrong.argmax())
        message = (
            f"bounds must have lower below upper, and the operating point between them; but {loop.state_labels[state]} "
            f"is at {loop.xeq[state]:g}, with the bounds {lower[state]:g} and {upper[state]:g}"
        )
        if loop.problem.origin.is_shifted and not loop.xeq.any():
            message += ". The states are deviations here; for the plant's own coordinates use ctrl.absolute()."
        raise ValueError(message)
    if _may_be_pairs_by_state(bounds, lower, upper, loop):
        first, second = loop.state_labels[:2]
        warn(
            f"bounds is read as (lower, upper), which puts {first} in [{lower[0]:g}, {upper[0]:g}] and {second} in "
            f"[{lower[1]:g}, {upper[1]:g}]. If you gave a pair for each state, pass tuple(zip(*bounds)); "
            "if not, pass a tuple in place of the list."
        )
    return np.array([lower, upper]) - centre


def _may_be_pairs_by_state(bounds: Any, lower: Array, upper: Array, loop: ClosedLoop) -> bool:
    """Whether it is a list of (min, max) tuples, as SciPy's optimisers take. With two states, both readings can fit."""
    is_list_of_pairs = isinstance(bounds, list) and all(isinstance(side, tuple) and len(side) == 2 for side in bounds)
    return is_list_of_pairs and bool(loop.xeq[0] <= lower[1] and upper[0] <= loop.xeq[1] and lower[1] != upper[0])


def _one_side(given: Any, name: str, default: float, loop: ClosedLoop) -> Array:
    side = np.full(loop.size, default)
    if given is None:
        return side
    if isinstance(given, list | tuple):
        given = [default if entry is None else entry for entry in given]
    values = arguments.real_array(given, name, allow_infinite=True)
    length = loop.problem.size if values.size == loop.problem.size and values.ndim else loop.n
    side[:length] = arguments.real_vector(values, name, length, allow_infinite=True)
    return side
