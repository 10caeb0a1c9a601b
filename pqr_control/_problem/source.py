"""A polynomial model's record of the plant that it was expanded from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .._runtime.notices import silenced
from .._tracing.user_function import Points, UntraceableError, UserFunction, collected_domain_errors
from .plant import Plant

# A plant is recognised by its values at these distances from the operating point, as shares of that point's size.
_SPANS = np.geomspace(1e-3, 1e3, 25)
# Plain calls stay at the nearest few, since the user's code may never return from farther out.
_PLAIN_CALLS = 2
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Source:
    """The plant behind a model.

    `plant` is None if it is lost: it could not be traced into a file or a pickle, or has no form that can be simulated.
    """

    plant: Plant | None
    name: str
    degree: int | None  # at which the series was cut, or None if the model lacks no term
    params: Mapping[str, Any] = field(default_factory=dict)  # the values that the user chose for the expansion
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the system's own values for those names, at the time
    fingerprint: Array | None = None  # the values of the user's function at some points, when it was expanded
    drift: Array | None = None  # the rate at the operating point, if a state that nothing depends on keeps moving
    # The other arguments of `from_nlsys`, for an expansion to a higher degree.
    kinks: str = "refuse"
    invariants: Callable[[Array], Any] | None = None
    # False for a model from a file whose format did not say where it came from.
    is_recorded: bool = True
    variables: tuple[str, ...] = ()  # the parameters that a controller is scheduled on, which stay free in a file

    @classmethod
    def of(cls, plant: Plant, degree: int | None, **details: Any) -> "Source":
        """The record of a plant as it is now."""
        own, chosen = plant.system.params, dict(plant.params)
        defaults = {name: own[name] for name in chosen if name in own}
        plant = plant.with_params(own | chosen)  # Later changes to the system's own values must not reach the design.
        fingerprint = None if plant.polynomial is not None else _fingerprint(plant)
        return cls(plant, plant.title, degree, chosen, defaults, fingerprint, **details)

    def with_params(self, params: Mapping[str, Any]) -> "Source":
        """The record of the same plant with other values."""
        changed = replace(self, params={**self.params, **params})
        if self.plant is None:
            return changed
        plant, own = self.plant.with_params(params), self.plant.system.params
        defaults = {name: own[name] for name in params if name in own} | dict(self.defaults)
        # A plant that has changed keeps its old fingerprint, so that this is still noticed.
        fingerprint = self.fingerprint if self.fingerprint is None or self.has_changed() else _fingerprint(plant)
        return replace(changed, plant=plant, name=plant.title, defaults=defaults, fingerprint=fingerprint)

    def has_changed(self) -> bool:
        """Whether the user's function no longer computes what was expanded, as when a global that it reads is reset."""
        if self.plant is None or self.fingerprint is None:
            return False
        now = _fingerprint(self.plant)
        # A random function never gives the same twice, which is no change.
        return _differ(now, self.fingerprint) and not _differ(now, _fingerprint(self.plant))

    def is_given_again(self, given: Plant) -> bool:
        """Whether a plant that the user passes is this one, so that `params` hold for it."""
        if self.plant is not None and self.plant.system is given.system:
            return True
        if self.fingerprint is not None or not self.params:
            return False
        # A file or a pickle has no object to compare, so the plant must have the same defaults and equations.
        own = given.system.params
        if not all(name in own and np.array_equal(own[name], value) for name, value in self.defaults.items()):
            return False
        return self.plant is None or not _differ(_fingerprint(given.with_params(self.params)), _fingerprint(self.plant))

    @cached_property
    def portable(self) -> "Source":
        """The record for a file or a pickle: with the plant's trace in place of the user's code, and plain `params`."""
        plant = None if self.plant is None or self.has_changed() else self.plant.with_variables(self.variables).portable
        plant = plant and plant.with_variables([])
        params, defaults = _plain_values(self.params), _plain_values(self.defaults)
        return replace(self, plant=plant, params=params, defaults=defaults, fingerprint=None, invariants=None)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self  # python-control copies systems as it joins them, and that must not cost a trace.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable)


UNRECORDED = Source(None, "", None, is_recorded=False)


@np.errstate(all="ignore")
def _fingerprint(plant: Plant) -> Array:
    """The plant's rate at fixed points, with NaN where that is not known."""
    points = _points_around(plant)
    if not isinstance(plant.update, UserFunction):
        return plant.rate(*points)
    code = plant.update.code
    try:
        return code.trace(plant.update.nominal, False)(*points)
    except UntraceableError:
        values = np.full(points[1].shape, np.nan)
    with collected_domain_errors(), silenced():
        for column in range(_PLAIN_CALLS):
            with code.snapshot():
                values[:, column] = plant.update(*(rows[:, column] for rows in points))
    return values


def _points_around(plant: Plant) -> Points:
    rng = np.random.default_rng(0)

    def around(centre: Array) -> Array:
        offsets = rng.uniform(-1, 1, (len(centre), len(_SPANS))) * _SPANS
        return centre[:, None] + np.where(centre != 0, centre, 1)[:, None] * offsets

    return np.zeros((1, len(_SPANS))), around(plant.xeq), around(plant.ueq)


def _differ(first: Array, second: Array) -> bool:
    are_known = np.isfinite(first) & np.isfinite(second)
    return not np.allclose(first[are_known], second[are_known], rtol=_SAME, atol=0)


def _plain_values(params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are numbers, texts or arrays of numbers."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype.kind in "biuf"
        return all(map(is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, int | float | str)

    return {name: value for name, value in params.items() if isinstance(name, str) and is_plain(value)}
