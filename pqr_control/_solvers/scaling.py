"""Scales for the states, so that rounding errors do not depend on the user's units.

A scale is a state's typical size: the computation runs on x / scale. Scales that touch the data are
powers of two, which add no rounding of their own.
"""

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms, linear_group
from .problem import ProblemData

_MAX_SWEEPS = 100


def typical_rate(A: Array) -> float:
    """A size for A that no change of the states' units alters."""
    return float(np.sqrt(np.abs(A * A.T).max())) or 1.0


def complete_scales(scale: Array, groups: list[Group], rate: float) -> Array:
    """Fill the NaNs of `scale`, so that the scaled terms are as near `rate` as they can be.

    The fit is by least squares in the logarithms, and so follows any change of units exactly.
    """
    unknown, logarithm = np.isnan(scale), np.nan_to_num(np.log(scale))
    if not unknown.any():
        return scale
    normal, target = np.zeros((unknown.sum(),) * 2), np.zeros(unknown.sum())
    for rows, indices, coefficients in groups:
        states = np.column_stack([rows, indices])
        signs = np.broadcast_to([-1.0] + [1.0] * indices.shape[1], states.shape)
        terms = np.repeat(np.arange(len(rows)), states.shape[1])
        powers = scipy.sparse.csc_array((signs.ravel(), (terms, states.ravel())), shape=(len(rows), len(scale)))
        free = powers[:, np.flatnonzero(unknown)]
        # Linear terms fix ratios whatever the overall size, so the others only settle what they leave open.
        weight = 1.0 if indices.shape[1] < 2 else 1e-4
        normal += weight * (free.T @ free).toarray()
        target += weight * free.T @ (np.log(rate / np.abs(coefficients)) - powers @ logarithm)
    logarithm[unknown] = np.linalg.lstsq(normal, target, rcond=1e-12)[0]
    return np.exp(logarithm)


def riccati_scales(A: Array, B: Array, Q: Array) -> Array:
    """Balance the Hamiltonian matrix of a problem with R = I."""
    rate, weights, reach = typical_rate(A), np.diag(Q), (B * B).sum(axis=1)
    driven = np.flatnonzero(reach)
    couplings = [linear_group(A), Group(driven, np.empty((len(driven), 0), int), np.sqrt(reach[driven] * rate))]
    scale = complete_scales(np.sqrt(rate / np.where(weights > 0, weights, np.nan)), couplings, rate)

    B = B / scale[:, None]
    A2, G2, Q2 = (A * scale / scale[:, None]) ** 2, (B @ B.T) ** 2, (Q * scale * scale[:, None]) ** 2
    square = np.ones(len(A))
    for _ in range(_MAX_SWEEPS):
        effect, cause = square * (square @ Q2), (G2 @ (1 / square)) / square
        uniform = (cause.sum() / effect.sum()) ** 0.25 if effect.any() and cause.any() else 1.0
        effect = effect * uniform**2 + square * ((1 / square) @ A2)
        cause = cause / uniform**2 + (A2 @ square) / square
        ratio = np.divide(cause, effect, out=np.ones(len(A)), where=(cause > 0) & (effect > 0))
        square *= uniform * ratio**0.2
        if np.abs(np.log(ratio)).max() < 0.5:
            break
    return power_of_two(scale * np.sqrt(square))


def power_of_two(scale: Array) -> Array:
    return np.exp2(np.round(np.log2(scale)))


def amplitudes(problem: ProblemData, S: Array) -> Array:
    """The size at which each state alone costs 1 to bring to rest. It follows any change of units exactly.

    A state that S does not see takes the size at which its terms in the dynamics are typical.
    """
    A, B, Q = problem.A - problem.discrete * np.eye(len(S)), problem.B, problem.Q
    inverse_mass, terms = problem.inverse_mass, problem.dynamics
    inputs, weights = 1 / np.sqrt(np.diag(problem.R)), np.diag(S)
    balanced = weights * riccati_scales(A, B * inputs, Q) ** 2
    is_seen = balanced > 1e-13 * max(balanced.max(), 0)
    scale = np.concatenate([1 / np.sqrt(np.where(is_seen, weights, np.nan)), inputs])
    if is_seen.all():
        return scale[: len(A)]
    groups = [linear_group(A), linear_group(B, len(A))]
    for group in terms.of_degree(2, max(terms.groups, default=0)).groups.values():
        if inverse_mass is not None:
            rows, which = np.nonzero(inverse_mass[:, group.rows])
            group = Group(rows, group.indices[which], group.coefficients[which] * inverse_mass[rows, group.rows[which]])
        groups.append(group)
    merged = Terms(groups, len(A), len(scale))
    return complete_scales(scale, list(merged.groups.values()), typical_rate(A))[: len(A)]
