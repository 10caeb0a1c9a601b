"""Scales for the states, so that rounding errors do not depend on the user's units.

A scale is a state's typical size: the computation runs on x / scale. Scales that touch the data are
powers of two, which add no rounding of their own.
"""

from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array, chunks, power_of_two
from .._algebra.terms import Group, Terms, linear_group
from .standard_form import StandardForm

_MAX_SWEEPS = 100
_TERMS_AT_ONCE = 2**14
# A state is unseen if its entry of the balanced S is this small: against the usual 1, or against the largest.
_UNSEEN, _ROUNDING = 1e-13, 1e-20


def change_matrix(A: Array, discrete: bool) -> Array:
    """The matrix that gives the change of the state: its derivative, or its step."""
    return A - np.eye(len(A)) if discrete else A


def typical_rate(A: Array, discrete: bool = False) -> float:
    """A size for the change of the state that no change of the states' units alters."""
    A = change_matrix(A, discrete)
    return float(np.sqrt(np.abs(A * A.T).max())) or 1.0


def complete_scales(scale: Array, groups: list[Group], rate: float) -> Array:
    """Fill the NaNs of `scale`, so that the scaled terms are as near `rate` as they can be.

    The fit is by least squares in the logarithms, and so follows any change of units exactly.
    """
    unknown, logarithm = np.isnan(scale), np.nan_to_num(np.log(scale))
    if not unknown.any():
        return scale
    # Linear terms fix ratios whatever the overall size, so the others only settle what they leave open.
    normal, target = _normal_equations(logarithm, unknown, groups, rate, nonlinear_weight=1e-4)
    logarithm[unknown] = np.linalg.lstsq(normal, target, rcond=1e-12)[0]
    return np.exp(logarithm)


def balanced_sizes(scale: Array, groups: list[Group], rate: float) -> Array:
    """Sizes at which all the terms are as near `rate` as they can be. `scale` settles what they leave open."""
    normal, target = _normal_equations(np.log(scale), np.ones(len(scale), bool), groups, rate, nonlinear_weight=1.0)
    return scale * np.exp(np.linalg.solve(normal + 1e-6 * np.eye(len(scale)), target))


def _normal_equations(
    logarithm: Array, is_free: Array, groups: list[Group], rate: float, nonlinear_weight: float
) -> tuple[Array, Array]:
    """The normal equations for the change to the free logarithms that brings each scaled term nearest `rate`."""
    # Each free logarithm has a slot, and the others share one more, which is dropped at the end.
    size = int(is_free.sum()) + 1
    slot = np.where(is_free, np.cumsum(is_free) - 1, size - 1)
    normal, target = np.zeros((size, size)), np.zeros(size)
    for group in groups:
        weight = 1.0 if group.indices.shape[1] < 2 else nonlinear_weight
        # A term is multiplied by the scale of each of its variables, and divided by that of its row.
        signs = [-1.0] + [1.0] * group.indices.shape[1]
        for part in chunks(len(group.rows), _TERMS_AT_ONCE):
            states = [group.rows[part], *group.indices[part].T]
            misfit = np.log(rate / np.abs(group.coefficients[part]))
            misfit -= sum(sign * logarithm[state] for sign, state in zip(signs, states))
            slots = [slot[state] for state in states]
            for sign, own in zip(signs, slots):
                target += weight * sign * np.bincount(own, misfit, size)
            # Only half of the symmetric matrix is summed: each pair of factors once, and half of each with itself.
            for p, q in combinations_with_replacement(range(len(signs)), 2):
                entry = signs[p] * signs[q] * weight / (2 if p == q else 1)
                np.add.at(normal.reshape(-1), slots[p] * size + slots[q], entry)
    return (normal + normal.T)[:-1, :-1], target[:-1]


def riccati_scales(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    """State scales that balance the Hamiltonian matrix of a problem with R = I."""
    # Start from scales that follow the units: by the weight of a state, or else by its couplings.
    A = change_matrix(A, discrete)
    rate, weights = typical_rate(A), np.diag(Q)
    scale = np.sqrt(rate / np.where(weights > 0, weights, np.nan))
    if np.isnan(scale).any():
        reach = (B * B).sum(axis=1)
        driven = np.flatnonzero(reach)
        input_terms = Group(driven, np.empty((len(driven), 0), int), np.sqrt(reach[driven] * rate))
        scale = complete_scales(scale, [linear_group(A), input_terms], rate)

    # Then even out each state's effect, on the cost and the other states, with what causes it to move.
    B = B / scale[:, None]
    A_squares = (A * scale / scale[:, None]) ** 2
    G_squares = (B @ B.T) ** 2
    Q_squares = (Q * scale * scale[:, None]) ** 2
    square = np.ones(len(A))  # of the correction to each scale
    for _ in range(_MAX_SWEEPS):
        effect, cause = square * (square @ Q_squares), (G_squares @ (1 / square)) / square
        # A factor on all the states moves only Q against G, and its best value is known outright.
        uniform = (cause.sum() / effect.sum()) ** 0.25 if effect.any() and cause.any() else 1.0
        effect = effect * uniform**2 + square * ((1 / square) @ A_squares)
        cause = cause / uniform**2 + (A_squares @ square) / square
        ratio = np.divide(cause, effect, out=np.ones(len(A)), where=(cause > 0) & (effect > 0))
        square *= uniform * ratio**0.2
        if np.abs(np.log(ratio)).max() < 0.5:
            break
    return power_of_two(scale * np.sqrt(square))


def scales_by_cost(problem: StandardForm, S: Array, balancing: Array) -> Array:
    """The size at which each state alone has a cost to go of 1. It follows any change of units exactly.

    A state that S does not see takes the size at which its terms in the dynamics are typical. `balancing` is from
    `riccati_scales`.
    """
    costs = S.diagonal()
    balanced = costs * balancing**2
    largest = max(balanced.max(), 0)
    is_seen = balanced > max(_UNSEEN * min(largest, 1), _ROUNDING * largest)
    if is_seen.all():
        return 1 / np.sqrt(costs)
    sizes = 1 / np.sqrt(np.where(is_seen, costs, np.nan))
    rate = typical_rate(problem.A, problem.discrete)
    known = np.concatenate([sizes, input_sizes(problem, S)])
    return complete_scales(known, plant_groups(problem), rate)[: len(S)]


def input_sizes(problem: StandardForm, S: Array) -> Array:
    """The size at which each input costs 1: at once, or through the state if it is free."""
    costs = np.abs(np.diag(problem.R))
    return 1 / np.sqrt(np.where(costs > 0, costs, np.diag(problem.linear.input_hessian(S))))


def plant_groups(problem: StandardForm) -> list[Group]:
    """The terms of the change of the state, with the mass matrix divided out."""
    terms = problem.explicit_terms()
    if problem.discrete:
        terms += Terms.from_matrix(-scipy.sparse.eye_array(problem.n))
    return list(terms.groups.values())
