"""Guesses at the sizes that the states have where the law will be used. Only their ratios matter.

The guess by cost gives each state alone the same cost to go. That holds in any units, but misleads where a weight is
tiny. The guess by number takes the states to be alike in the user's units, except as they drive each other. The guess
by terms makes the plant's coefficients as alike as they can be, and also holds in any units.
"""

import numpy as np

from .._algebra.arrays import Array
from . import scaling
from .solution import LQRSolution
from .standard_form import StandardForm

# Sizes within this factor are taken to agree.
_SLACK = 4
_DRIVE_STEPS = 20


def quick_guesses(problem: StandardForm, lqr: LQRSolution) -> list[Array]:
    """The sizes by cost, and by number if they differ."""
    return _distinct([lqr.state_scales, _by_number(problem, lqr)])


def all_guesses(problem: StandardForm, lqr: LQRSolution) -> list[Array]:
    """The sizes by cost, and the others that differ."""
    return _distinct([lqr.state_scales, _by_number(problem, lqr), _by_terms(problem, lqr)])


def _by_number(problem: StandardForm, lqr: LQRSolution) -> Array:
    return _driven(np.full(len(lqr.state_scales), lqr.state_scales.min()), problem, lqr)


def _by_terms(problem: StandardForm, lqr: LQRSolution) -> Array:
    n, known = len(lqr.state_scales), np.concatenate([lqr.state_scales, scaling.input_sizes(problem, lqr.S)])
    rate = scaling.typical_rate(problem.A, problem.discrete)
    sizes = scaling.balanced_sizes(known, scaling.plant_groups(problem), rate)[:n]
    return _driven(sizes * (lqr.state_scales / sizes).min(), problem, lqr)


def _driven(sizes: Array, problem: StandardForm, lqr: LQRSolution) -> Array:
    """The sizes to which states that start at these drive each other in the closed loop, at most those by cost."""
    change = scaling.change_matrix(problem.A - problem.B @ lqr.K, problem.discrete)
    fastest = np.abs(lqr.E - 1 if problem.discrete else lqr.E).max()
    gains = np.abs(change) / max(scaling.typical_rate(change), fastest)
    for _ in range(_DRIVE_STEPS):
        driven = np.maximum(sizes, (gains * sizes).max(axis=1))
        driven = np.where(_SLACK * driven > lqr.state_scales, lqr.state_scales, driven)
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
