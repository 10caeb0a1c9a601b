"""The exact route to an expansion: call the function on jets, and believe them if plain calls agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import checks
from .checks import Labels, Series
from .jet import Expansion, Jet
from .line import SIGNIFICANT, Line
from .sampling import Sampler

# A jump below this share of the terms beside it is rounding.
_ROUNDING = 1e-11
# Each line that is tried is this many times shorter than the last.
_SHORTER = 16


class _Side(NamedTuple):
    """The terms, from degree zero up, that hold on one side of the point."""

    terms: Terms
    expansion: Expansion


def from_jets(function: Callable[[Array], Any], sampler: Sampler, labels: Labels) -> Series | None:
    """The series, or None if jets cannot pass through the function or plain calls contradict them.

    At a kink it is the mean of the sides.
    """
    sides = _trace_sides(function, sampler)
    if sides is None:
        return None
    distances = np.min([side.expansion.branch_distances for side in sides], axis=0)
    branching = np.flatnonzero(np.isfinite(distances)).tolist()
    for j in branching:
        # Jets see only one cell of a table, and only the first pass of a solver that starts at its answer.
        sampler.survey(j)
        if sampler.tabulated_outputs(j, distances[j]).any():
            return None
    if len(sides) > 1:
        for j in sides[0].expansion.tied_variables:
            sampler.survey(j)
    kinks = _find_kinks(sides, sampler, labels)
    mean = checks.mean_of([side.terms for side in sides]) if kinks else sides[0].terms
    terms, value = mean.of_degree(1, sampler.degree), sampler.centre.copy()
    value[list(kinks)] = mean.of_degree(0, 0)(np.zeros(len(sampler.point)))[list(kinks)]
    if kinks:
        is_confirmed = all(_holds_on_its_side(side, sampler) for side in sides[:4])
    else:
        is_confirmed = _holds_all_round(terms, sampler)
    if not is_confirmed and _is_one_piece(sides, distances, sampler):
        is_confirmed = _holds_nearer(terms, sampler)
    if not is_confirmed:
        return None
    doubts = [labels.narrow_branch(j, distances[j]) for j in branching if checks.cuts_short(distances[j], sampler, j)]
    return Series(value, terms, kinks, doubts[:1])


def branch_distances(function: Callable[[Array], Any], sampler: Sampler) -> Array:
    """Along each variable, how far it is to the nearest other branch that jets can see."""
    side = _trace(function, sampler, checks.random_directions(sampler.radii)[0], 1)
    return np.array(side.expansion.branch_distances if side else np.full(len(sampler.point), np.inf))


def _trace(function: Callable[[Array], Any], sampler: Sampler, direction: Array, degree: int) -> _Side | None:
    expansion = Expansion(degree, direction.tolist())
    variables = np.empty(len(direction), object)
    variables[:] = [Jet(expansion, value, {(j,): 1.0}) for j, value in enumerate(sampler.point.tolist())]
    first_variable = variables[0]
    try:
        outputs = [first_variable.lift(output) for output in np.ravel(function(variables))]
    except Exception:  # Code that was written for floats may fail in any way.
        return None
    listed = [(row, jet.value, ()) for row, jet in enumerate(outputs)]
    listed += [(row, value, key) for row, jet in enumerate(outputs) for key, value in jet.terms.items()]
    if len(outputs) != len(sampler.centre) or not np.isfinite([value for _, value, _ in listed]).all():
        return None
    return _Side(Terms.from_list(listed, len(outputs), len(direction)), expansion)


def _trace_sides(function: Callable[[Array], Any], sampler: Sampler) -> list[_Side] | None:
    """One expansion for each way in which the ties at the point can fall."""
    rng = np.random.default_rng(0)
    first = _trace(function, sampler, rng.uniform(0.5, 1, len(sampler.radii)) * sampler.radii, sampler.degree)
    if first is None:
        return None
    if not first.expansion.decisions:
        return [first]
    tied = sorted(first.expansion.tied_variables)
    sides: dict[tuple[int, ...], Array] = {}
    for signs in checks.balanced_signs(len(tied), 16):
        direction = rng.choice([-1, 1], len(sampler.radii)) * rng.uniform(0.1, 1, len(sampler.radii)) * sampler.radii
        direction[tied] = np.abs(direction[tied]) * signs
        for either_way in (direction, -direction):
            # Slopes are cheap, and show whether this side is new.
            sketch = _trace(function, sampler, either_way, min(sampler.degree, 2))
            if sketch is None:
                return None
            sides.setdefault(tuple(sketch.expansion.decisions), either_way)
    traced = [_trace(function, sampler, direction, sampler.degree) for direction in sides.values()]
    return None if None in traced else [side for side in traced if side]


def _find_kinks(sides: list[_Side], sampler: Sampler, labels: Labels) -> dict[int, str]:
    """For each output whose sides differ, the lowest term in which they do."""
    if len(sides) == 1:
        return {}
    tables = [{(row, tuple(key)): value for row, value, key in side.terms.to_list()} for side in sides]
    places = sorted(set().union(*tables), key=lambda place: (len(place[1]), place))
    values = np.array([[table.get(place, 0.0) for place in places] for table in tables])
    jumps, sizes = np.ptp(values, axis=0), np.abs(values).max(axis=0)
    units = np.array([sampler.radii[list(key)].prod() for _, key in places])
    kinks: dict[int, str] = {}
    for k in np.flatnonzero(jumps > _ROUNDING * sizes):
        row, key = places[k]
        if row in kinks:
            continue
        # A coefficient that should be zero is all rounding, so judge it against those of the same variables too.
        is_beside = [other_row == row and (not key or set(other) <= set(key)) for other_row, other in places]
        is_seen = len(set(key)) == 1 and sampler.axes[key[0]].jumps[len(key), row] != 0
        if is_seen or jumps[k] * units[k] > _ROUNDING * (sizes * units)[is_beside].max():
            kinks[row] = labels.kink(row, key, jumps[k])
    return kinks


def _holds_on_its_side(side: _Side, sampler: Sampler) -> bool:
    direction = np.array(side.expansion.side)
    line = sampler.ladder(direction).sides()[0].measure(1.0)
    predicted = checks.along(side.terms.of_degree(1, sampler.degree), direction, sampler.degree)
    return not checks.misfit(line, predicted).any()


def _holds_all_round(terms: Terms, sampler: Sampler) -> bool:
    for j, direction in enumerate(np.eye(len(sampler.axes))):
        predicted = checks.along(terms, direction, sampler.degree)
        if checks.misfit(sampler.axes[j], predicted).any():
            sampler.survey(j)  # The first fit may be the one that is wrong.
            if checks.misfit(sampler.axes[j], predicted).any():
                return False
    is_wrong = checks.misfit_across(sampler, checks.random_directions(sampler.radii), terms).any()
    return not is_wrong and not sampler.kinks


def _is_one_piece(sides: list[_Side], distances: Array, sampler: Sampler) -> bool:
    """Whether jets met no branch within the lengths that were fitted."""
    expansion = sides[0].expansion
    if expansion.decisions or expansion.has_branch_out_of_sight:
        return False
    return bool((distances >= sampler.radii).all())


def _holds_nearer(terms: Terms, sampler: Sampler) -> bool:
    """Whether shorter lines side with the jets wherever long ones do not.

    In small units, a long line can take a smooth ripple, such as cogging, for noise on the curve around it.
    """
    directions = np.vstack([np.diag(sampler.radii), checks.random_directions(sampler.radii)])
    return all(_is_settled_nearer(terms, sampler, direction) for direction in directions)


def _is_settled_nearer(terms: Terms, sampler: Sampler, direction: Array) -> bool:
    ladder, predicted = sampler.ladder(direction), checks.along(terms, direction, sampler.degree)
    far, length = ladder.measure(1.0), 1.0
    gaps = np.abs(predicted - far.coefficients[1:])
    is_disputed = np.where(far.is_found, gaps > SIGNIFICANT * far.errors[1:], gaps > 0)
    is_settled = _agrees(far, predicted)
    while not is_settled.all() and (length := length / _SHORTER) >= ladder.shortest:
        near = ladder.measure(length)
        # A line so short that it agrees with anything settles nothing.
        doubts = np.abs(near.coefficients[1:] - predicted) + near.errors[1:]
        is_sharp = (~is_disputed | (SIGNIFICANT * doubts < gaps)).all(axis=0)
        is_settled |= is_sharp & _agrees(near, predicted)
    return bool(is_settled.all())


def _agrees(line: Line, predicted: Array) -> Array:
    return line.is_found & ~line.jumps.any(axis=0) & (checks.misfit(line, predicted) == 0)
