"""A trajectory as users have it: a response, a result of `control.optimal`, or arrays."""

from typing import Any, NamedTuple

import control
import numpy as np

from .._algebra.arrays import Array
from . import arguments
from .problem import ControlProblem

_FORMS = "a response, a result of control.optimal, or (t, x, u)"


class SampledPath(NamedTuple):
    times: Array
    states: Array  # the plant's, with a column for each time
    inputs: Array  # those that the controller sets


def as_path(given: Any, problem: ControlProblem, name: str) -> SampledPath:
    """The argument `name`, with each angle carried on through its turns."""
    if isinstance(given, control.TimeResponseData):
        arrays = given.t, given.x, given.u
    elif all(hasattr(given, field) for field in ("time", "states", "inputs")):
        arrays = given.time, given.states, given.inputs
    elif isinstance(given, tuple | list) and len(given) == 3:
        arrays = tuple(given)
    else:
        hint = ". Sample a flat trajectory, as (t, *trajectory.eval(t))" if hasattr(given, "eval") else ""
        raise control.ControlArgument(f"{name} must be {_FORMS}, not a {type(given).__name__}{hint}")
    if any(each is None for each in arrays):
        raise ValueError(f"{name} lacks its states or its inputs. For control.optimal, pass return_states=True.")
    times = arguments.real_array(arrays[0], f"the times of {name}")
    if times.size != max(times.shape, default=1) or times.size < 2 or (np.diff(times.ravel()) <= 0).any():
        raise ValueError(f"the times of {name} must be a rising list of at least two")
    times, n, m = times.ravel(), problem.n, problem.m
    # A response of ours has the controller's states after the plant's.
    states = _as_rows(arrays[1], f"the states of {name}", [len(times)], n, allows_more=hasattr(given, "outcome"))[:n]
    inputs = _as_rows(arrays[2], f"the inputs of {name}", [len(times), len(times) - 1], m, problem.model.ninputs)
    inputs = inputs if len(inputs) == m else inputs[problem.controls]
    states[problem.angles] = np.unwrap(states[problem.angles])
    return SampledPath(times, states, np.pad(inputs, [(0, 0), (0, len(times) - inputs.shape[1])], mode="edge"))


def _as_rows(given: Any, name: str, lengths: list[int], *counts: int, allows_more: bool = False) -> Array:
    """An array with a column for each time, from one that may have a row for each."""
    array = np.atleast_2d(np.array(arguments.real_array(given, name)))
    for candidate in array, array.T:
        if array.ndim == 2 and candidate.shape[1] in lengths and (len(candidate) in counts or allows_more):
            return candidate
    raise control.ControlDimension(
        f"{name} have the shape {array.shape}; expected {counts[0]} rows, and a column for each of {lengths[0]} times"
    )
