"""Guesses at the sizes that the states have where the law will be used. Only their ratios matter.

By cost, each state alone costs the same. That holds in any units, but not where a weight is tiny.
By number, the states are alike in the user's units, except as they drive each other.
By terms, the plant's coefficients are as alike as they can be. That too holds in any units.
"""

import numpy as np

from .._algebra.arrays import Array
from . import scaling
from .problem import ProblemData
from .riccati import LinearDesign

# Sizes within this factor are taken to agree.
_SLACK = 4
_DRIVE_STEPS = 20


def quick_guesses(problem: ProblemData, linear: LinearDesign, by_cost: Array) -> list[Array]:
    """The sizes by cost, and by number if they differ."""
    return _distinct([by_cost, _by_number(problem, linear, by_cost)])


def all_guesses(problem: ProblemData, linear: LinearDesign, by_cost: Array) -> list[Array]:
    """The sizes by cost, and the others that differ."""
    return _distinct([by_cost, _by_number(problem, linear, by_cost), _by_terms(problem, linear, by_cost)])


def _by_number(problem: ProblemData, linear: LinearDesign, by_cost: Array) -> Array:
    return _driven(np.full(len(by_cost), by_cost.min()), problem, linear, by_cost)


def _by_terms(problem: ProblemData, linear: LinearDesign, by_cost: Array) -> Array:
    n, known = len(by_cost), np.concatenate([by_cost, scaling.input_sizes(problem, linear.S)])
    rate = scaling.typical_rate(problem.A, problem.discrete)
    sizes = scaling.balanced_sizes(known, scaling.plant_groups(problem), rate)[:n]
    return _driven(sizes * (by_cost / sizes).min(), problem, linear, by_cost)


def _driven(sizes: Array, problem: ProblemData, linear: LinearDesign, by_cost: Array) -> Array:
    """The sizes to which states that start at these drive each other in the closed loop, at most those by cost."""
    change = scaling.change_matrix(problem.A - problem.B @ linear.K, problem.discrete)
    fastest = np.abs(linear.E - 1 if problem.discrete else linear.E).max()
    gains = np.abs(change) / max(scaling.typical_rate(change), fastest)
    for _ in range(_DRIVE_STEPS):
        driven = np.maximum(sizes, (gains * sizes).max(axis=1))
        driven = np.where(_SLACK * driven > by_cost, by_cost, driven)
        if (driven == sizes).all():
            break
        sizes = driven
    return sizes


def _distinct(guesses: list[Array]) -> list[Array]:
    kept: list[Array] = []
    for guess in guesses:
        if all(np.ptp(np.log(guess / other)) > np.log(_SLACK) for other in kept):
            kept.append(guess)
    return kept
