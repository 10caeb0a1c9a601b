"""Operations on any kind of enclosure of a scalar function.

An `Interval` mixes with either of the other kinds. Constants and truth values are intervals.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.deadline import check_deadline
from . import elementary
from .elementary import TaylorRule
from .intervals import UNKNOWN, Interval
from .taylor_models import TaylorModel

# An `Interval`, a `TaylorModel` or `Slopes`.
Enclosure = Any

ZERO, ONE = Interval(0), Interval(1)


def through(function: TaylorRule, x: Enclosure) -> Enclosure:
    check_deadline()
    return function(x, 0)[0] if isinstance(x, Interval) else x.through(function)


def reciprocal(x: Enclosure) -> Enclosure:
    return through(elementary.reciprocal, x)


def total(terms: Sequence[Enclosure]) -> Enclosure:
    return reduce(add, terms) if terms else ZERO


def weighted_sum(weights: Interval, terms: Sequence[Enclosure]) -> Enclosure:
    """Σ weights[j]·terms[j]. A term whose weight is exactly zero is left out, and may be unknown."""
    check_deadline()
    used = np.flatnonzero(weights.magnitude != 0).tolist()
    models = [j for j in used if isinstance(terms[j], TaylorModel)]
    parts = [terms[j] * weights[j] for j in used if not isinstance(terms[j], TaylorModel)]
    if models:
        parts.append(TaylorModel.weighted_sum(weights[models], [terms[j] for j in models]))
    return total(parts)


def times_matrix(matrix: Interval, vector: Sequence[Enclosure]) -> list[Enclosure]:
    return [weighted_sum(matrix[row], vector) for row in range(len(matrix.low))]


def difference(a: Enclosure, b: Enclosure) -> Interval:
    """Bounds on a − b. A constant may be infinite."""
    if isinstance(a, Interval) or isinstance(b, Interval):
        return a.bounds - b.bounds
    return (a - b).bounds


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    lead = difference(a, b)
    is_first, is_second = lead.low >= 0, lead.high <= 0
    if is_first.all():
        return a
    if is_second.all():
        return b
    return choose(is_first, a, choose(is_second, b, b + (a - b).positive_part()))


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return -maximum(-a, -b)


def choose(is_first: Array, first: Enclosure, second: Enclosure) -> Enclosure:
    if is_first.all():
        return first
    if not is_first.any():
        return second
    first, second = _of_one_kind(first, second)
    return first.where(is_first, second)


def where(condition: Enclosure, if_true: Enclosure, if_false: Enclosure) -> Enclosure:
    """An enclosure of the chosen branch, or of both where the condition may go either way."""
    truth = condition.bounds
    is_true, is_false = (truth.low > 0) | (truth.high < 0), truth.magnitude == 0
    if (is_true | is_false).all():
        return choose(is_true, if_true, if_false)
    first, second = _of_one_kind(if_true, if_false)
    either = choose(truth.is_finite, first.hull(second), UNKNOWN)
    return choose(is_true, first, choose(is_false, second, either))


def _of_one_kind(a: Enclosure, b: Enclosure) -> tuple[Enclosure, Enclosure]:
    if isinstance(a, Interval) == isinstance(b, Interval):
        return a, b
    return (b.constant(a), b) if isinstance(a, Interval) else (a, a.constant(b))
