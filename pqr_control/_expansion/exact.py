"""The exact route to an expansion: jets on the function's graph."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression.evaluation import UnsupportedOperationError, evaluate
from .._expression.function import Function
from .._expression.rounding import rounding_allowance
from .._expression.stepwise import step_values
from . import checks
from .checks import Kink, Labels, TaylorExpansion
from .on_jets import TIE, JetArithmetic
from .sampling import Sampler

# A graph that holds at the point that it is given, or None. It may be NaN on branches that are not taken there.
Tracer = Callable[[Array], Function | None]

# A jump below this share of the terms beside it is rounding.
_ROUNDING = 1e-11
# To trace the branch on one side of a tie, the point is moved by these shares of its size, until that is enough.
_NUDGES = (100 * TIE, 1e-8, 1e-4, 1.0)
# A trace is compared with plain calls at these shares of each variable's scale.
_CHECKED_SHARES = (0.3, 0.05, 1e-3, 1e-6)
# A switch may guard a division if it is this near, and one of more than so many may be part of a table.
_GUARD, _FEW_SWITCHES = 1e-2, 2


class _Side(NamedTuple):
    """The series on one side of the point."""

    graph: Function
    arithmetic: JetArithmetic
    terms: Terms  # from degree zero up
    # Over outputs: whether jets gave a series, the least power of what it lacks, and the same of dropped norms.
    is_known: Array
    remainders: Array
    norms: Array


class Exact(NamedTuple):
    """The result of jets. The two masks are over outputs."""

    series: TaylorExpansion
    is_unknown: Array  # it has no series here that jets can find, as with 0/0
    follows_curve: Array  # its series is only that of a guard, or of a cell of a fine table
    piece_warning: str  # the warning, if those series must be kept after all


def from_graph(
    tracer: Tracer, plain: Callable[[Array], Array], point: Array, degree: int, labels: Labels
) -> Exact | None:
    """The series, or None if there is no graph or plain calls contradict it. At a kink it is the mean of the sides.

    `plain` takes a step from the point.
    """
    try:
        # A norm's square is of degree two, so jets need that degree to recognise one.
        sides = _Sides(tracer, point, max(degree, 2)).all()
    except (_NoGraphError, UnsupportedOperationError):
        return None
    scales = np.min([side.arithmetic.scales for side in sides], axis=0)
    is_known = np.all([side.is_known for side in sides], axis=0)
    if not is_known.any() or not all(_matches_plain_calls(side, plain, scales) for side in sides[:4]):
        return None

    mean = checks.mean_of([side.terms for side in sides]) if len(sides) > 1 else sides[0].terms
    kinks = _find_kinks(sides, degree, scales, labels)
    remainders, norms = (np.min([getattr(side, name) for side in sides], axis=0) for name in ("remainders", "norms"))
    # Roots may combine into a polynomial, as in cbrt(x)³, and only a fit can then tell.
    is_known &= (norms > 1) & (remainders > 1) & ((remainders > degree) | (remainders != np.round(remainders)))
    for row in np.flatnonzero(np.minimum(remainders, norms) <= degree).tolist():
        order = min(remainders[row], norms[row])
        if row not in kinks or order < kinks[row].degree:
            kinks[row] = labels.root(row, order) if order < norms[row] else labels.kink_across(row, int(order), [])

    # The value is that of a plain call, unless it jumps.
    value, jumping = plain(np.zeros(len(point))), [row for row, kink in kinks.items() if kink.degree == 0]
    value[jumping] = mean.of_degree(0, 0)(np.zeros(len(point)))[jumping]
    series = TaylorExpansion(value, mean.of_degree(1, degree), kinks, [])
    follows_curve, warning = np.zeros(len(value), bool), ""
    for j, distance in _suspect_switches(sides).items():
        is_cell = _look_beyond_switch(series, plain, point, j, distance, degree, labels) & is_known
        if is_cell.any():
            follows_curve, warning = follows_curve | is_cell, labels.pieces(int(is_cell.argmax()), j, distance)
    return Exact(series._replace(warnings=series.warnings[:1]), ~is_known, follows_curve, warning)


class _NoGraphError(Exception):
    """The function could not be traced."""


class _Sides:
    """Finds one series for each way in which the ties at the point can fall."""

    def __init__(self, tracer: Tracer, point: Array, degree: int) -> None:
        self._tracer, self._point, self._degree = tracer, point, degree
        graph = tracer(point)
        if graph is None:
            raise _NoGraphError
        self._graph = graph

    def all(self) -> list[_Side]:
        rng, n = np.random.default_rng(0), len(self._point)
        first = self._towards(rng.uniform(0.5, 1, n), self._degree)
        if not first.arithmetic.decisions and not first.arithmetic.has_roots:
            return [first]
        tied = sorted(first.arithmetic.tied_variables) or [0]
        found: dict[tuple[int, ...], tuple[Function, Array]] = {}
        for signs in checks.balanced_signs(len(tied), 16):
            direction = rng.choice([-1, 1], n) * rng.uniform(0.1, 1, n)
            direction[tied] = np.abs(direction[tied]) * signs
            for either_way in (direction, -direction):
                sketch = self._towards(either_way, 2)  # This is cheap, and shows whether the side is new.
                key = (*sketch.arithmetic.decisions, *sketch.is_known.tolist())
                found.setdefault(key, (sketch.graph, either_way))
        return [_expand(graph, self._point, self._degree, direction) for graph, direction in found.values()]

    def _towards(self, direction: Array, degree: int) -> _Side:
        for graph in self._graphs(direction):
            side = _expand(graph, self._point, degree, direction)
            if not side.arithmetic.decisions or side.is_known.any():
                self._graph = graph
                break
        return side

    def _graphs(self, direction: Array) -> Iterator[Function]:
        yield self._graph
        for nudge in _NUDGES:
            if graph := self._tracer(self._point + nudge * (np.abs(self._point) + 1) * direction):
                yield graph


def _expand(graph: Function, point: Array, degree: int, direction: Array) -> _Side:
    arithmetic = JetArithmetic(point, degree, direction * (np.abs(point) + 1))
    jets, norms = zip(*map(arithmetic.without_norms, evaluate(graph, arithmetic, arithmetic.variables())))
    is_known = np.array([np.isfinite([jet.value, *jet.terms.values()]).all() for jet in jets])
    listed = [
        (row, coefficient, key)
        for row in np.flatnonzero(is_known).tolist()
        for key, coefficient in [((), jets[row].value), *jets[row].terms.items()]
    ]
    terms, remainders = Terms.from_list(listed, len(jets), len(point)), np.array([jet.remainder for jet in jets])
    return _Side(graph, arithmetic, terms, is_known, remainders, np.array(norms))


def on_one_side(graph: Function, point: Array, degree: int) -> tuple[Array, Terms] | None:
    """The value and the terms of a graph that is trusted, from either side of any kink. None if it has no series."""
    side = _expand(graph, point, degree, np.cos(1 + np.arange(len(point))))
    if not side.is_known.all():
        return None
    return side.terms.of_degree(0, 0)(point), side.terms.of_degree(1)


def _matches_plain_calls(side: _Side, plain: Callable[[Array], Array], scales: Array) -> bool:
    """Whether the graph gives what the function does, at points near and far. It may keep state, or be random."""
    point, rng = side.arithmetic.point, np.random.default_rng(0)
    sizes = np.where(np.isfinite(scales), scales, np.abs(point) + 1)
    directions = np.vstack([side.arithmetic.side / (np.abs(point) + 1), rng.uniform(-1, 1, len(point))])
    steps = np.vstack([sign * share * sizes * directions for share in _CHECKED_SHARES for sign in (1, -1)])
    traced = step_values(side.graph, [(point + steps).T])[side.graph.result].T
    jacobian = abs(side.terms.sparse_linear_part())
    for step, values in zip(steps, traced):
        if not np.isfinite(values).all():  # The step has left the branches that were traced, or the domain.
            continue
        # Terms may cancel, so allow for the rounding of each.
        allowed = 1e-12 * (np.abs(values) + jacobian @ (np.abs(point) + np.abs(step)))
        misses = np.abs(plain(step) - values) - allowed
        if not (misses <= 0).all() and not (misses <= rounding_allowance(side.graph, (point + step,))).all():
            return False
    return True


def _find_kinks(sides: list[_Side], degree: int, scales: Array, labels: Labels) -> dict[int, Kink]:
    """For each output whose sides differ, the lowest term in which they do."""
    if len(sides) == 1:
        return {}
    by_row: dict[int, dict[tuple[int, ...], Array]] = defaultdict(lambda: defaultdict(lambda: np.zeros(len(sides))))
    for k, side in enumerate(sides):
        for row, coefficient, variables in side.terms.to_list():
            by_row[row][tuple(variables)][k] = coefficient
    point, kinks = sides[0].arithmetic.point, {}
    for row, coefficients in by_row.items():
        for key in sorted(coefficients, key=lambda key: (len(key), key)):
            jump = float(np.ptp(coefficients[key]))
            if len(key) <= degree and jump and jump > _rounding_of(key, coefficients, point, scales):
                kinks[row] = labels.kink(row, key, jump)
                break
    return kinks


def _rounding_of(
    key: tuple[int, ...], coefficients: dict[tuple[int, ...], Array], point: Array, scales: Array
) -> float:
    """A bound on the rounding of one coefficient of an output. One that should be zero is all rounding."""
    rounding = _ROUNDING * np.abs(coefficients[key]).max()
    for other, values in coefficients.items():
        size = np.abs(values).max()
        if len(other) == len(key) + 1 and set(key) <= set(other):  # A switch that ties may be this far off the point.
            rounding = max(rounding, 10 * size * TIE * (np.abs(point[list(other)]).max() + 1))
        if (not key or set(other) <= set(key)) and np.isfinite(scales[[*key, *other]]).all():
            rounding = max(rounding, 0.01 * _ROUNDING * size * scales[list(other)].prod() / scales[list(key)].prod())
    return rounding


def _suspect_switches(sides: list[_Side]) -> dict[int, float]:
    """The distance to the nearest switch, for each variable in which that may be part of a table or a guard."""
    switches: dict[int, set[tuple[float, float]]] = defaultdict(set)
    for side in sides:
        for j, found in side.arithmetic.switches.items():
            switches[j] |= found
    point, tabulated = sides[0].arithmetic.point, set().union(*(side.arithmetic.tabulated for side in sides))
    return {
        j: min(found)[0]
        for j, found in sorted(switches.items())
        if j in tabulated
        or len(found) > _FEW_SWITCHES
        or any(min(distance / (abs(point[j]) or 1.0), gap) <= _GUARD for distance, gap in found)
    }


def _look_beyond_switch(
    series: TaylorExpansion,
    plain: Callable[[Array], Array],
    point: Array,
    j: int,
    distance: float,
    degree: int,
    labels: Labels,
) -> Array:
    """The outputs that should be fitted instead, from samples along one axis. Any warning is added to the series."""
    unit = np.eye(1, len(point), j)[0]
    sampler = Sampler(lambda step: plain(step[0] * unit), point[[j]], degree)
    sampler.survey(0)
    axis = sampler.axes[0]
    differs = checks.misfit(axis, checks.along(series.terms, unit, degree)) > 0
    for row in series.kinks:  # A knot of a fine table is no kink of the curve.
        differs[row] |= axis.noise[row] > 0 and not axis.jumps[:, row].any()
    follows_curve = sampler.judge_pieces(0, np.full(len(differs), distance), differs).follows_curve
    if not follows_curve.any() and (axis.pieces.any() or axis.noise.any()):
        of_axis = labels._replace(variables=[labels.variables[j]])
        series.warnings.extend(checks.warnings_about_piece(sampler, 0, distance, of_axis))
    return follows_curve
