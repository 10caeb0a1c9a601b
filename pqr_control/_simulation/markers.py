"""The expressions within a plant's formula that mark where it may have a narrow feature.

A feature such as a detent lies between two edges, at which the formula switches, or about a centre, at which the
argument of a bump passes through zero. So it can only be where some marker crosses one of its levels.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.ranges import crude_ranges

# These turn or level off while their argument passes the `_KNEES`.
_SATURATING = {"exp", "expm1", "tanh", "erf", "erfc", "arctan", "arcsinh", "sinh", "cosh", "sinc"}
_KNEES = (-4.0, -2.0, -0.5, 0.5, 2.0, 4.0)
# These have no scale of their own, and may have a peak or a pole where an argument is zero.
_SINGULAR = {"sqrt", "cbrt", "power", "log", "log1p", "arctan2"}
_SWITCHES = {"less", "less_equal", "minimum", "maximum", "floor", "interval"}
# A formula that repeats this often within one step shows all that it has in the first of them.
_MOST_REPEATS = 16
_ZERO = (0.0,)
# The reciprocal of what varies by less than this factor is about as smooth as that itself.
_MILD_FACTOR = 5


class Levels(NamedTuple):
    """The values at which a marker matters."""

    values: tuple[float, ...] | None  # None stands for every whole number
    are_centres: bool  # or else edges


class Crossings(NamedTuple):
    """An entry for each time that a marker crosses a level, on some straight lines."""

    lines: Array  # the number of the line
    shares: Array  # of the way along it, were the marker linear
    is_centre: Array


class Markers:
    """The markers of a function of (t, x, u). A point is a column of those three, stacked."""

    def __init__(self, point: Expression, by_levels: dict[Levels, list[Expression]], may_turn: bool) -> None:
        self.may_turn = may_turn  # whether one has a product in it, and so can have a peak that no factor shows
        groups = [graph.concatenate(markers) for markers in by_levels.values()]
        self.values = Function([point], graph.concatenate(groups))
        self.level_count = sum(group.size * len(levels.values or _ZERO) for group, levels in zip(groups, by_levels))
        stops = np.cumsum([group.size for group in groups])
        self._groups = [
            (slice(stop - group.size, stop), None if levels.values is None else np.array(levels.values), levels[1])
            for stop, group, levels in zip(stops, groups, by_levels)
        ]

    def may_cross(self, starts: Array, ends: Array) -> Array:
        """For each line between two points, a quick test that holds wherever it has `crossings` or `turns`."""
        first, last = self.values(starts), self.values(ends)
        found = [_band(first[rows], levels) != _band(last[rows], levels) for rows, levels, _ in self._groups]
        if self.may_turn:
            found.append(np.abs(last - first) < np.abs(_curvature(first, self.values((starts + ends) / 2), last)))
        return np.concatenate(found).max(axis=0)

    def crossings(self, first: Array, last: Array) -> Crossings | None:
        """The crossings between two batches of the markers' values, or None if there are none."""
        found = []
        for rows, levels, are_centres in self._groups:
            before, after = first[rows], last[rows]
            band_before, band_after = _band(before, levels), _band(after, levels)
            is_crossed = band_before != band_after
            if not is_crossed.any():
                continue
            crossed = np.nonzero(is_crossed & np.isfinite(after - before))
            before, after = before[crossed], after[crossed]
            band_before, band_after = band_before[crossed].astype(float), band_after[crossed].astype(float)

            # One entry for each level on the way. Level k lies between the bands k and k + 1.
            counts = np.minimum(np.abs(band_after - band_before), _MOST_REPEATS if levels is None else np.inf)
            which = np.repeat(np.arange(len(counts)), counts.astype(int))
            passed = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
            numbers = band_before[which] + np.where((band_after > band_before)[which], passed, -1 - passed)
            level = numbers + 1 if levels is None else levels[numbers.astype(int)]
            shares = (level - before[which]) / (after - before)[which]
            found.append(Crossings(crossed[1][which], shares, np.full(len(which), are_centres)))
        return joined(found)

    def turns(self, first: Array, middle: Array, last: Array) -> Crossings | None:
        """The centres at which a marker turns back, were it a parabola through three batches of its values."""
        curvature = _curvature(first, middle, last)
        rows, lines = np.nonzero(np.abs(last - first) < np.abs(curvature))
        shares = 0.5 - (last - first)[rows, lines] / (2 * curvature[rows, lines])
        return Crossings(lines, shares, np.ones(len(lines), bool)) if len(lines) else None


def joined(parts: Iterable[Crossings | None]) -> Crossings | None:
    found = [part for part in parts if part is not None]
    return Crossings(*map(np.concatenate, zip(*found))) if found else None


def markers_of(point: Expression, rate: Expression, moving: Expression) -> Markers | None:
    """The markers of `rate` that depend on its part `moving`, or None if it has none, as a polynomial has not."""
    nodes, varying = graph.in_order(rate), {id(moving)}
    for node in nodes:
        if not varying.isdisjoint(map(id, node.operands)):
            varying.add(id(node))

    # A product or a sine is harmless in itself, but within a bump or a switch its zeros and peaks are centres.
    inner: set[int] = set()
    ranges = crude_ranges(nodes)
    may_turn = False
    by_levels: dict[Levels, list[Expression]] = defaultdict(list)
    for node in reversed(nodes):
        if id(node) not in varying:
            continue
        if id(node) in inner or node.operation in _SATURATING | _SINGULAR | _SWITCHES:
            inner.update(map(id, node.operands))
        elif node.operation == "divide":
            if _stays_within_a_factor(*ranges[id(node.operands[1])]):
                continue
            inner.add(id(node.operands[1]))
        operands = list({id(operand): operand for operand in node.operands if id(operand) in varying}.values())
        all_vary = all(id(operand) in varying for operand in node.operands)
        for levels, marker in _markers_at(node, operands, all_vary, id(node) in inner):
            if not any(marker is known for known in by_levels[levels]):
                by_levels[levels].append(marker)
            may_turn |= node.operation == "multiply"
    return Markers(point, by_levels, may_turn) if by_levels else None


def _stays_within_a_factor(lowest: Array, highest: Array) -> bool:
    """Whether a divisor with this range, such as an inertia that varies with an angle, can make no bump of its own."""
    least, most = np.where(lowest > 0, [lowest, highest], [-highest, -lowest])
    return bool(((least > 0) & (most < _MILD_FACTOR * least)).all())


def _markers_at(
    node: Expression, varying: list[Expression], all_vary: bool, is_inner: bool
) -> Iterator[tuple[Levels, Expression]]:
    """The markers of one operation, whose `varying` operands are those that depend on the state or the input."""
    match node.operation:
        case "less" | "less_equal":
            yield Levels(_ZERO, False), node.operands[0] - node.operands[1]
        case "minimum" | "maximum":  # A rising and a falling line meet in a peak.
            yield Levels(_ZERO, all_vary), node.operands[0] - node.operands[1]
        case "abs":
            yield Levels(_ZERO, is_inner), varying[0]
        case name if name in _SATURATING:
            yield Levels(_KNEES, False), varying[0]
        case "interval":
            yield Levels(tuple(node.data[1:-1]), False), varying[0]
        case "floor":
            yield Levels(None, True), varying[0]
        case "sin" | "cos" if is_inner:
            yield Levels(None, True), varying[0] / (np.pi / 2)
        case "divide" if varying[-1] is node.operands[1]:
            yield Levels(_ZERO, True), varying[-1]
        case name if name in _SINGULAR or (name == "multiply" and is_inner and all_vary):
            yield from ((Levels(_ZERO, True), operand) for operand in varying)


def _curvature(first: Array, middle: Array, last: Array) -> Array:
    return 2 * (first + last) - 4 * middle


def _band(values: Array, levels: Array | None) -> Array:
    """The number of the band between two levels in which each value lies."""
    if levels is None:
        return np.floor(values)
    return values > levels[0] if len(levels) == 1 else np.searchsorted(levels, values)
