"""The Taylor expansion of a callable: `exact` where jets pass through it, `fitted` where they do not.

Both rest on plain calls. `chebyshev` makes one fit, `line` weighs fits of many lengths along one line,
and `sampling` joins the lines into terms in many variables.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._runtime import notices
from . import checks, exact, fitted
from .checks import Labels, NotSmoothError, Series
from .kept_state import KeptState
from .sampling import Sampler

# What a function raises when it is called outside its domain.
DOMAIN_ERRORS = (ArithmeticError, ValueError)

Function = Callable[[Array], Any]

_MANY_CALLS = 10**6
# These cannot take jets, and their compiled code prints as much.
_LOUD_SOLVERS = {"fsolve", "root", "leastsq", "odeint"}
# A branch that guards a division this near the point, against the scale of the function, changes nothing that matters.
_HARMLESS_GUARD = 1e-4


def expand(
    function: Function,
    for_jets: Iterable[Function],
    point: Array,
    degree: int,
    rows: Sequence[str],
    names: Sequence[str],
    kept: KeptState,
    kinks: str | None = None,
) -> tuple[Array, Terms]:
    """The value at the point, and the terms of degree one and up in deviations from it.

    `for_jets` are versions of the function to try jets on. Only plain calls of `function` are trusted.
    `rows` and `names` label the outputs and the variables in messages. `kept` is restored after every call.
    `kinks` is the argument of `from_nlsys`, or None if the caller has none.
    """
    labels = Labels(rows, names)
    versions = [] if kept.names & _LOUD_SOLVERS else [partial(_traced_call, version, kept) for version in for_jets]
    with quietly():
        sampler = Sampler(partial(_plain_call, function, point, len(rows), kept), point, degree)
        tries = (exact.from_jets(version, sampler, labels) for version in versions)
        series = next(filter(None, tries), None)
    if series is None:
        series = _fit(sampler, versions, labels, kinks == "average")
    found = [series.kinks[row] for row in sorted(series.kinks)]
    if found and kinks != "average":
        remedy = 'Pass kinks="average" to from_nlsys' if kinks else 'Use from_nlsys with kinks="average"'
        message = f"{found[0]}. {remedy} for the mean of the two sides, or choose a point away from it."
        with quietly():
            hint = f" {fitted.SINGLE_PRECISION}" if sampler.rounds_to_single() else ""
        raise NotSmoothError(message + hint)
    if found:
        notices.warn(f"{'; '.join(found)}. The model is the mean of the two sides; check the design on the true plant.")
    for doubt in series.doubts:
        notices.warn(doubt)
    return series.value, series.terms


@contextmanager
def quietly() -> Iterator[None]:
    """Samples stray outside the function's domain, which is no news."""
    with notices.silenced(), np.errstate(all="ignore"):
        yield


def _plain_call(function: Function, point: Array, size: int, kept: KeptState, step: Array) -> Array:
    try:
        values = np.array(function(point + step))
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        values = values.astype(float, copy=False).reshape(size)
    except Exception:  # Any failure away from the point marks the edge of the domain.
        values = np.full(size, np.nan)
    kept.restore_quickly()
    return values


def _traced_call(function: Function, kept: KeptState, variables: Array) -> Array:
    with kept:
        return np.array(function(variables))  # A copy, since the function may return a buffer that it keeps.


def _fit(sampler: Sampler, versions: Sequence[Function], labels: Labels, averages_kinks: bool) -> Series:
    if sampler.calls_to_expand > _MANY_CALLS and (averages_kinks or not sampler.kinks):
        notices.warn(
            f"the function works only on floats, so its expansion must be fitted to about {sampler.calls_to_expand:,} "
            "calls. It would be exact and quick without float(), astype() and compiled code."
        )
    with quietly():
        series = fitted.from_samples(sampler, labels, averages_kinks)
        if series.kinks or series.doubts:
            return series
        return series._replace(doubts=_doubts_about_guards(sampler, versions, labels)[:1])


def _doubts_about_guards(sampler: Sampler, versions: Sequence[Function], labels: Labels) -> list[str]:
    """The fit passes over a narrow branch at the point, but jets may see how wide it is."""
    doubts = []
    for version in versions:
        for j, distance in enumerate(exact.branch_distances(version, sampler)):
            is_solvers_tolerance = sampler.axes[j].noise.max() > 1e-4 * distance
            is_wide_enough_to_matter = _HARMLESS_GUARD * sampler.radii[j] < distance < sampler.radii[j]
            if is_wide_enough_to_matter and checks.is_narrow(distance, sampler.point[j]) and not is_solvers_tolerance:
                doubts.append(labels.narrow_branch(j, distance))
    return doubts
