"""The Taylor expansion of a function: `exact` where it has a graph, and `fitted` to plain calls where it has none.

In a fit, `chebyshev` makes one fit, `line` weighs fits of many lengths along one line, `pieces` keeps them to the
branch at the point, and `sampling` joins the lines into terms in many variables.
`batched` is the fit for a simulator.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression.function import Function
from .._runtime import notices
from .._tracing.recording import UntraceableError
from .._tracing.state_snapshot import StateSnapshot
from .._tracing.user_code import VectorFunction, as_real
from . import batched, exact, fitted
from .checks import Labels, NotSmoothError, TaylorExpansion
from .sampling import Sampler, calls_to_fit

# The errors that a function raises when it is called outside its domain.
DOMAIN_ERRORS = (ArithmeticError, ValueError)

_MANY_CALLS = 10**6


class KinkRule(NamedTuple):
    """Kinks in terms up to this degree are refused, with this advice. Others are averaged, with a warning."""

    refused_degree: float
    advice: str = "Choose a point away from it."


AVERAGE = KinkRule(-1)


def kink_rule(kinks: Any) -> KinkRule:
    """The rule for the argument `kinks` of `from_nlsys` and `from_sympy`."""
    if not isinstance(kinks, str) or kinks not in ("refuse", "average"):
        raise ValueError(f'kinks must be "refuse" or "average", not {kinks!r}')
    advice = 'Expand with kinks="average" for the mean of the two sides, or choose a point away from it.'
    return AVERAGE if kinks == "average" else KinkRule(1, advice)


def expand_graph(
    graph: Function, point: Array, degree: int, rows: Sequence[str], names: Sequence[str], rule: KinkRule = AVERAGE
) -> tuple[Array, Terms]:
    """`expand`, for a function of one vector that is a graph already."""
    return expand(graph, lambda _: graph, point, degree, rows, names, StateSnapshot(), rule)


def expand_code(
    code: VectorFunction, point: Array, degree: int, rows: Sequence[str], names: Sequence[str], rule: KinkRule
) -> tuple[Array, Terms]:
    """`expand`, for the user's function of one vector."""
    with code.snapshot() as snapshot:
        return expand(code, lambda at: code.trace((at,)), point, degree, rows, names, snapshot, rule)


def expand_batched(
    function: Callable[[Array], Array], point: Array, sizes: Array, degree: int, labels: Labels, rule: KinkRule
) -> tuple[Array, Terms]:
    """`expand`, for rates with no graph that are computed a batch at a time. `sizes` are typical of the variables."""
    with quietly():
        series = batched.from_batches(function, point, sizes, degree, labels)
    _report(series, rule, "")
    return series.value, series.terms


def expand(
    function: Callable[[Array], Any],
    trace: Callable[[Array], Function],
    point: Array,
    degree: int,
    rows: Sequence[str],
    names: Sequence[str],
    snapshot: StateSnapshot,
    rule: KinkRule,
) -> tuple[Array, Terms]:
    """The value at the point, and the terms of degree one and up in deviations from it.

    `trace` gives the function's graph, at least on the branches that it takes at a given point, or raises
    `UntraceableError`. `rows` and `names` label the outputs and the variables in messages. `snapshot` is restored after
    every plain call.
    """
    labels, plain = Labels(rows, names), partial(_plain_call, function, point, len(rows), snapshot)
    obstacles = []

    def tracer(at: Array) -> Function | None:
        try:
            return trace(at)
        except UntraceableError as error:
            obstacles.append(str(error))
            return None

    def sampler_of(outputs: Array) -> Sampler:
        if (calls := calls_to_fit(len(point), degree)) > _MANY_CALLS:
            cause = f": {obstacles[0]}" if obstacles else ""
            notices.warn(f"the expansion must be fitted to about {calls:,} calls of the function, which is slow{cause}")
        with quietly():
            return Sampler(lambda step: plain(step)[outputs], point, degree)

    with quietly():
        found = exact.from_graph(tracer, plain, point, degree, labels)
    if found is None:
        nothing = TaylorExpansion(np.zeros(len(rows)), Terms([], len(rows), len(point)), {}, [])
        found = exact.Exact(nothing, np.ones(len(rows), bool), np.zeros(len(rows), bool), "")
    series, hint = found.series, ""
    if len(outputs := np.flatnonzero(found.follows_curve)):
        sampler = sampler_of(outputs)
        try:
            with quietly():
                part = fitted.along_curves(sampler, labels.of_rows(outputs), rule.refused_degree)
            series = series.with_rows(outputs, part)
        except NotSmoothError:  # The table is too coarse to show its curve.
            series.warnings.append(found.piece_warning)
    if len(outputs := np.flatnonzero(found.is_unknown)):
        sampler = sampler_of(outputs)
        with quietly():
            part = fitted.from_samples(sampler, labels.of_rows(outputs), rule.refused_degree)
            hint = f" {fitted.SINGLE_PRECISION}" if part.kinks and sampler.rounds_to_single() else ""
        series = series.with_rows(outputs, part)
    _report(series, rule, hint)
    return series.value, series.terms


def _report(series: TaylorExpansion, rule: KinkRule, hint: str) -> None:
    """Refuse the kinks that the rule does, and warn of the rest."""
    kinks = [series.kinks[row] for row in sorted(series.kinks)]
    for kink in kinks:
        if kink.degree <= rule.refused_degree:
            raise NotSmoothError(f"{kink.description}. {rule.advice}{hint}")
    for outcome in dict.fromkeys(kink.outcome for kink in kinks):
        descriptions = [kink.description for kink in kinks if kink.outcome == outcome]
        others = f"; and so do {len(descriptions) - 3} more" if len(descriptions) > 3 else ""
        notices.warn(f"{'; '.join(descriptions[:3])}{others}. {outcome}; check the design on the true plant.")
    for warning in series.warnings:
        notices.warn(warning)


@contextmanager
def quietly() -> Iterator[None]:
    """Samples stray outside the function's domain, which is no news."""
    with notices.silenced(), np.errstate(all="ignore"):
        yield


def _plain_call(
    function: Callable[[Array], Any], point: Array, size: int, snapshot: StateSnapshot, step: Array
) -> Array:
    try:
        values = as_real(np.array(function(point + step))).reshape(size)
    except Exception:  # Any failure away from the point marks the edge of the domain.
        values = np.full(size, np.nan)
    snapshot.restore_quickly()
    return values
