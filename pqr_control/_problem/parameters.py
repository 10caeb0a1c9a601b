"""The argument `params`. A name that the plant never reads is a slip, and the results would be for another plant."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._runtime.notices import silenced, warn
from .._tracing.user_function import UntraceableError, UserFunction, collected_domain_errors, points_around
from .draws import is_distribution
from .formula_system import FormulaSystem
from .plant import Plant, declared_params
from .refusals import Trait, refuse
from .simulator import Simulator

_PLAIN_CALLS = 48
# A table may be flat but for a dip, so a parameter is tried at this many values over its range.
_VALUES_TRIED = 33


class _WatchedName(str):
    """A key of `params` that notices when it is looked up, in any copy of that dictionary."""

    was_read = False

    def __eq__(self, other: object) -> bool:
        is_equal = str(self) == other
        self.was_read |= is_equal
        return is_equal

    __hash__ = str.__hash__


def as_params(params: Any) -> dict[str, Any]:
    """A copy, since a result may outlive the user's next change to it."""
    if params is not None and not isinstance(params, Mapping):
        raise control.ControlArgument(f"params must be a dict, not a {type(params).__name__}")
    if drawn := [name for name, value in (params or {}).items() if is_distribution(value)]:
        raise control.ControlArgument(
            f"params[{drawn[0]!r}] is a distribution, which only basin, compare_degrees and refine can draw from. "
            "Give a number here."
        )
    return dict(params or {})


def with_checked_params(plant: Plant, params: Mapping[str, Any]) -> Plant:
    """The plant with these values. A system may read names that it does not declare, so those are watched."""
    if not params:
        return plant
    refuse("params=", [Trait.ALGEBRAIC] if plant.is_descriptor else [])
    if plant.polynomial is not None:
        raise control.ControlArgument("params needs a plant= that has parameters; a polynomial model has none")
    if isinstance(plant.system, FormulaSystem) and not set(params) <= set(plant.system.params):
        raise ValueError(
            "params cannot change the trace of a plant from a file or a pickle, whose parameters are fixed unless it "
            "is scheduled on them. Pass the original system too, as plant=model.plant."
        )
    if isinstance(plant.system, Simulator):
        raise ValueError(
            "a simulator has no params. Change its MuJoCo model, and pass plant=from_mujoco(changed, …).plant."
        )
    changed = plant.with_params(params)
    declared = set(declared_params(plant.system)) | set(plant.params)
    keys = [_WatchedName(name) if isinstance(name, str) and name not in declared else name for name in params]
    watched = [key for key in keys if isinstance(key, _WatchedName)]
    # One dictionary often serves several systems. If it sets all that this one declares, no name was meant for another.
    if not watched or (declared and declared <= set(params)):
        return changed

    is_fully_explored = _run_every_branch(plant.with_params(dict(zip(keys, params.values()))), watched)
    unread = [str(name) for name in watched if not name.was_read]
    if unread and not _has_effect(changed, unread):
        message = f"params has {unread[0]!r}, which the plant does not declare"
        hint = _nearest_name(unread[0], declared - set(params))
        if is_fully_explored:
            raise ValueError(f"{message} or read. {hint}")
        warn(f"{message}, or read at the operating point. {hint}")
    return changed


def check_variables(
    plant: Plant, names: Sequence[str], values: Array, measured: Collection[str | None] | None = None
) -> None:
    """Refuse a parameter that the plant never reads, and warn of one that cannot be traced as a variable.

    `values` has a row of some that each will take. `measured` has the labels of the plant's outputs that are in the
    loop, if not all of them count.
    """
    obstacles = {}
    for name, row in zip(names, values):
        variable = plant.with_variables([name])
        try:
            variable = variable.traced_at_operating_point()
        except UntraceableError as error:
            obstacles[name] = str(error)
        if not _is_read(variable, row, plant.system.output_labels):
            raise ValueError(
                f"the plant never reads the parameter {name!r}, so its value would change nothing. "
                f"Take it from params[{name!r}] in the update function, or leave it out."
            )
        if measured is not None and not _is_read(variable, row, measured):
            raise ValueError(
                f"the parameter {name!r} changes only outputs of the plant that the controller does not read, so every "
                "run would have an ideal sensor. Name the output in output_feedback, by a label that no state has."
            )
    with suppress(UntraceableError):  # If the plant has no trace anyway, that is said where it matters.
        for name, obstacle in obstacles.items():
            plant.traced_at_operating_point()
            warn(
                f"the parameter {name!r} cannot be traced as a variable, so the plant is called one point at a time. "
                f"That works, but more slowly, and cannot be saved or written in C: {obstacle}"
            )


@np.errstate(all="ignore")
def _is_read(plant: Plant, values: Array, labels: Collection[str | None]) -> bool:
    """Whether the plant's rate or these outputs change between these values of its only variable, somewhere."""
    assert isinstance(plant.update, UserFunction)
    # A formula shows what it reads, even if that matters only in a brief gust or beyond a rare threshold.
    if plant.trace is not None and plant.trace.picks_entry(2, len(plant.ueq) - 1):
        return True
    centre = plant.xeq, plant.ueq[:-1]
    x, u = points_around(centre, tuple(np.abs(each) + 1 for each in centre))
    # Plain calls stay near, since the user's code may never return from far out. A formula is tried at all times too.
    count = x.shape[1] if plant.trace is not None else _PLAIN_CALLS
    times = np.geomspace(1e-6, 1e6, x.shape[1])[:count] * (plant.trace is not None)
    between = np.linspace(values.min(), values.max(), _VALUES_TRIED)[1:-1]
    results = []
    with plant.update.code.snapshot(), collected_domain_errors(), silenced():
        for value in values.min(), np.median(values), values.max() * (1 + 1e-3 * (np.ptp(values) == 0)), *between:
            inputs = np.vstack([u[:, :count], np.full(count, value)])
            rates = (
                plant.rate(times, x[:, :count], inputs) if plant.trace is None else plant.trace(times[None], x, inputs)
            )
            outputs = np.zeros(0)
            with suppress(Exception):
                outputs = plant.system.output(0, x[:, 0], u[:, 0], {**plant.params, plant.variables[0]: float(value)})
                outputs = np.ravel(outputs)[[label in labels for label in plant.system.output_labels]]
            results.append(np.append(rates, outputs))
            if not np.array_equal(results[0], results[-1], equal_nan=True):
                return True
    return False


def _run_every_branch(plant: Plant, names: list[_WatchedName]) -> bool:
    """Call the plant until all the names have been read. Returns False if some branch may have been left out."""
    assert isinstance(plant.update, UserFunction)
    update = plant.update
    with update.code.snapshot(), silenced(), np.errstate(all="ignore"):
        update.code(*update.nominal)
        with suppress(Exception):  # An analysis has no need of the outputs, so their faults are no matter here.
            plant.system.output(0, plant.xeq.copy(), plant.ueq.copy(), plant.params)
    if all(name.was_read for name in names):
        return True
    try:
        return update.code.trace(update.nominal, True).is_complete
    except UntraceableError:
        return False


def _has_effect(plant: Plant, names: list[str]) -> bool:
    """Whether the rate near the operating point changes with these names, as in code that loops over all values."""
    assert isinstance(plant.update, UserFunction)
    without = plant.without_params(names)
    x, u = (point + 1e-3 * np.where(point != 0, point, 1) for point in (plant.xeq, plant.ueq))
    rates = []
    for each in plant, without:
        with plant.update.code.snapshot(), collected_domain_errors(), silenced(), np.errstate(all="ignore"):
            rates.append(each.rate(0, x, u))
    return not np.array_equal(rates[0], rates[1], equal_nan=True)


def _nearest_name(name: str, declared: set[str]) -> str:
    spellings = {str(each).lower(): each for each in declared}
    if matches := difflib.get_close_matches(name.lower(), spellings, 1):
        return f"Did you mean {spellings[matches[0]]!r}?"
    return f"It declares {sorted(map(str, declared))}." if declared else "Leave it out."
