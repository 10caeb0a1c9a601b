"""The Taylor expansion of a callable: exact where jets pass through it, fitted where they do not."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._algebra.formula import formula
from .._algebra.terms import Terms
from .jet import Expansion, Jet
from .sampling import Sampler

# What a function raises when it is called outside its domain.
DOMAIN_ERRORS = (ArithmeticError, ValueError)

Function = Callable[[Array], Any]

# Relative errors in a fitted coefficient: warn, refuse.
_DOUBTFUL, _WRONG = 1e-6, 1e-3
_CHECKS = 4
_NARROW = 1e-3
_MANY_CALLS = 10**6
# Offsets and weights that measure a jump in the value, the slope and the curvature.
_STENCILS = [([-1, 1], [-1, 1]), ([-1, 0, 1], [1, -2, 1]), ([-2, -1, 1, 2], [-0.5, 1, -1, 0.5])]


class NotSmoothError(ValueError):
    """The function has no Taylor expansion at the point."""


def expand(
    function: Function,
    for_jets: Iterable[Function],
    point: Array,
    degree: int,
    rows: Sequence[str],
    names: Sequence[str],
) -> Terms:
    """The terms of degree one and up, in deviations from the point.

    `for_jets` are versions of the function to try jets on. Only plain calls of `function` are trusted.
    `rows` and `names` label the outputs and the variables in messages.
    """

    def step_from_point(step: Array) -> Array:
        try:
            values = function(point + step)
        except Exception:  # Any failure away from the point marks the edge of the domain.
            return np.full(len(rows), np.nan)
        return np.full(len(rows), np.nan) if np.iscomplexobj(values) else np.array(values, float)

    with _quietly():
        sampler = Sampler(step_from_point, point, degree)
        tries = (_from_jets(version, sampler, rows, names) for version in for_jets)
        exact = next((found for found in tries if found and _disagreement(found[0], None, sampler) is None), None)
    if exact is None:
        return _from_samples(sampler, rows, names)
    terms, distances = exact
    for j in np.flatnonzero(distances <= _NARROW * np.where(point != 0, np.abs(point), 1))[:1].tolist():
        warnings.warn(
            f"the function takes another branch only {distances[j]:.2g} away in {names[j]}, "
            "and the expansion holds only that far. If the branch guards a division by zero, write the smooth form.",
            stacklevel=3,
        )
    return terms


@contextmanager
def _quietly() -> Iterator[None]:
    """Samples stray outside the function's domain, which is no news."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _from_samples(sampler: Sampler, rows: Sequence[str], names: Sequence[str]) -> Terms:
    with _quietly():
        _check_axes(sampler, rows, names)
    if (calls := sampler.calls_to_expand) > _MANY_CALLS:
        warnings.warn(
            f"the function works only on floats, so its expansion must be fitted to about {calls:,} calls. It would be "
            "exact and quick without float(), astype() and compiled code.",
            stacklevel=4,
        )
    with _quietly():
        terms, errors = sampler.expand()
        row, error = _worst_error(terms, errors, sampler)
        failure = (row, error) if error > _WRONG else _disagreement(terms, errors, sampler)
    if failure is not None:
        raise NotSmoothError(
            f"the equation of {rows[failure[0]]} is not smooth enough at this point to expand to degree "
            f"{sampler.degree}: the best fit leaves {min(failure[1], 1):.2g} of its size unexplained. Smooth any kink, "
            "tighten the tolerances of any solver inside it to near 1e-12, lower the degree, or use from_sympy."
        )
    if error > _DOUBTFUL:
        warnings.warn(
            f"the equation of {rows[row]} had to be fitted to samples, and its coefficients may be off by {error:.0e} "
            "of the largest. Lower the degree, or use from_sympy for exact ones.",
            stacklevel=4,
        )
    return terms


def _from_jets(
    function: Function, sampler: Sampler, rows: Sequence[str], names: Sequence[str]
) -> tuple[Terms, Array] | None:
    """The terms, and the distance along each variable to the nearest other branch."""
    n, rng = len(sampler.point), np.random.default_rng(0)
    sides = [sign * side for side in rng.standard_normal((_CHECKS, n)) * sampler.radii for sign in (1, -1)]
    first = None
    for side in sides:
        expansion = Expansion(sampler.degree, side.tolist())
        variables = np.empty(n, object)
        variables[:] = [Jet(expansion, value, {(j,): 1.0}) for j, value in enumerate(sampler.point.tolist())]
        try:
            jets = [variables[0] * 0.0 + output for output in np.ravel(function(variables))]
            listed = [(row, jet.value, ()) for row, jet in enumerate(jets)]
            listed += [(row, value, key) for row, jet in enumerate(jets) for key, value in jet.terms.items()]
        except Exception:  # Code that was written for floats may fail in any way.
            return None
        if len(jets) != len(rows) or not np.isfinite([value for _, value, _ in listed]).all():
            return None
        if first is None:
            first = listed
        else:
            _check_sides(first, listed, rows, names)
        if not expansion.met_tie:
            break
    return Terms.from_list(first or [], len(rows), n).of_degree(1, sampler.degree), np.array(expansion.branch_distances)


def _check_sides(one: list[Any], other: list[Any], rows: Sequence[str], names: Sequence[str]) -> None:
    sizes = np.zeros(len(rows))
    for row, value, _ in (*one, *other):
        sizes[row] = max(sizes[row], abs(value))
    gaps = Terms.from_list([*one, *((row, -value, key) for row, value, key in other)], len(rows), len(names))
    for row, gap, key in gaps.to_list():
        if abs(gap) > 1e-15 * sizes[row]:
            what = f"its coefficient of {formula([(1.0, key)], names)}" if key else "its value"
            raise NotSmoothError(_kink(rows[row], what, gap))


def _check_axes(sampler: Sampler, rows: Sequence[str], names: Sequence[str]) -> None:
    """Name a kink on an axis. Differences of order k + 1 shrink as the step to the k where derivative k jumps."""
    for j, name in enumerate(names):
        axis, length = np.eye(1, len(names), j)[0], abs(sampler.point[j]) or 1.0
        for power, step in enumerate([1e-8 * length, 1e-6 * length, 1e-5 * length]):
            offsets, weights = _STENCILS[power]
            samples = np.array([[sampler.function(k * step * o * axis) for o in offsets] for k in (1, 8)])
            near, far = np.array(weights) @ samples
            for row in np.flatnonzero(~np.isfinite(far) & (power == 0)).tolist():
                raise NotSmoothError(
                    f"the equation of {rows[row]} is not defined on both sides of this point in {name}, so it "
                    "has no Taylor expansion there. Choose an operating point inside its domain."
                )
            is_visible = np.abs(near) > 100 * sampler.rounding + 1e-13 * np.abs(samples[0]).max(axis=0)
            for row in np.flatnonzero(is_visible & (np.abs(far - 8**power * near) < 0.01 * np.abs(far))).tolist():
                what = f"its coefficient of {formula([(1.0, [j] * power)], names)}" if power else "its value"
                raise NotSmoothError(_kink(rows[row], what, near[row] / step**power))


def _kink(row: str, what: str, gap: float) -> str:
    return (
        f"the equation of {row} has a kink at this point: {what} jumps by {abs(gap):.4g} from one side to the "
        "other. Smooth it (tanh for sign, say), or choose an operating point away from it."
    )


def _worst_error(terms: Terms, errors: Terms, sampler: Sampler) -> tuple[int, float]:
    """The row whose error is largest against its own terms, on the scale over which it is smooth or of 1."""
    worst = np.zeros(terms.nrows)
    for radii in (
        sampler.radii,
        np.maximum(sampler.radii, np.minimum(np.abs(sampler.point), 1) + (sampler.point == 0)),
    ):
        sizes, bounds = np.zeros((2, terms.nrows))
        for largest, source in ((sizes, terms), (bounds, errors)):
            for rows, indices, coefficients in source.groups.values():
                np.maximum.at(largest, rows, np.abs(coefficients) * radii[indices].prod(axis=1))
        # A row with no terms at all is judged against the others.
        worst = np.maximum(worst, bounds / np.where(sizes > 0, sizes, sizes.max() or 1.0))
    return int(worst.argmax()), float(worst.max())


def _disagreement(terms: Terms, errors: Terms | None, sampler: Sampler) -> tuple[int, float] | None:
    """A row in which plain calls along random lines contradict the terms, and by what fraction."""
    degrees = range(1, sampler.degree + 1)
    parts = [terms.of_degree(d, d) for d in degrees]
    for direction in np.random.default_rng(1).uniform(-1, 1, (_CHECKS, len(sampler.point))) * sampler.radii:
        line = sampler.line(direction, shrinks=12)
        powers = line.length ** np.array(degrees)[:, None]
        predicted = np.array([part(direction) for part in parts]) * powers
        measured, allowed = line.coefficients[1:] * powers, 10 * line.errors[1:] * powers
        if errors is not None:
            allowed += 10 * np.array([errors.of_degree(d, d)(np.abs(direction)) for d in degrees]) * powers
        size = np.maximum(np.abs(predicted), np.abs(measured)).max(axis=0)
        gaps = np.abs(predicted - measured)
        is_wrong = (gaps > allowed + 1e-9 * size).any(axis=0)
        if not line.is_smooth.all():
            is_wrong = np.where(line.is_smooth, is_wrong, ~_remainder_vanishes(terms, sampler, direction))
        for row in np.flatnonzero(is_wrong):
            return int(row), float(gaps[:, row].max() / size[row]) if size[row] else 1.0
    return None


def _remainder_vanishes(terms: Terms, sampler: Sampler, direction: Array) -> Array:
    """Whether what the terms leave falls faster than their highest power, as it does for x|x| at degree 1."""
    steps = direction[:, None] * [1e-1, -1e-1, 1e-2, -1e-2]
    values = np.array([sampler.function(step) for step in steps.T]).T - sampler.centre[:, None]
    far, near = np.abs(values - terms(steps)).reshape(-1, 2, 2).max(axis=2).T
    return near <= far * 0.1 ** (sampler.degree + 0.4)
