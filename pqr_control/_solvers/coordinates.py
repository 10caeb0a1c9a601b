"""The coordinates z of the higher terms: scaled, perhaps reduced, and making the closed loop triangular.

Schur vectors mix states. If they mix a state with one whose scale is too large by a factor s, terms of
degree d lose s^d in accuracy, so the scales must fit the points at which the law will be used. Two guesses
at those points are at hand: where each state has the same cost, which holds in any units, and where each
has the same number, which holds when Q has tiny weights. Where they differ, the states concerned are only
weakly coupled, and some scaling usually leaves them all but unmixed.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .._algebra.arrays import Array
from . import reduction, scaling
from .problem import ProblemData
from .riccati import LinearDesign

# Scales within this factor are taken to agree.
_SLACK = 4
_DRIVE_STEPS = 20
# Digits lost, at worst: search no further, and warn.
_HARMLESS, _HARMFUL = 3, 9


class Coordinates(NamedTuple):
    T: Array
    to_x: Array
    to_z: Array


def schur_coordinates(
    problem: ProblemData, linear: LinearDesign, by_cost: Array, degree: int, reduce: int | Array | None
) -> Coordinates:
    (K, S, poles), discrete, n = linear, problem.discrete, len(problem.A)
    closed, shift = problem.A - problem.B @ K, discrete * np.eye(n)
    by_number = _driven_sizes(closed - shift, np.abs(poles - discrete).max(), by_cost)
    if isinstance(reduce, int):
        reduce = reduction.dominant_directions(problem, linear, by_cost, reduce) if reduce < n else None
    in_terms = np.zeros(problem.dynamics.nvariables, bool)
    for terms in (problem.dynamics.of_degree(2, degree), problem.cost):
        for group in terms.groups.values():
            in_terms[group.indices] = True

    found = []
    for scale in _candidates(closed, by_cost, by_number):
        coordinates = _triangularise(
            closed, S, scaling.power_of_two(scale / np.exp(np.log(scale).mean())), reduce, discrete
        )
        if (by_number == by_cost).all():
            return coordinates
        guesses = (by_cost, by_number)
        spread = max(_spread(coordinates, sizes, by_cost, in_terms[:n]) for sizes in guesses)
        misfit = max(_misfit(coordinates, closed, sizes) for sizes in guesses)
        # A spread enters once for each index of v, and again through the rows of the dynamics.
        lost = max((degree + 3) * np.log10(spread), np.log10(1 + misfit / np.finfo(float).eps))
        if lost < _HARMLESS:
            return coordinates
        found.append((lost, coordinates))
    lost, coordinates = min(found, key=lambda pair: pair[0])
    if lost < _HARMFUL:
        return coordinates
    # No scaling serves both guesses. Trust the user's units unless the dynamics contradict them.
    trusts_units = by_number.max() < _SLACK**2 * by_number.min()
    state = problem.labels[int((by_cost / by_number).argmax())]
    warnings.warn(
        f"the higher terms are accurate where the states are alike in {'size' if trusts_units else 'cost'}, but may "
        f"not be where they are alike in {'cost' if trusts_units else 'size'}: {state} costs far less than the "
        "rest. Choose units in which the states are of like size, and weights in Q of like size.",
        stacklevel=4,
    )
    return found[1 if trusts_units else 0][1]


def _driven_sizes(A: Array, fastest: float, by_cost: Array) -> Array:
    """States that all start at one size in the user's units, and the sizes to which they drive each other."""
    gains = np.abs(A) / max(scaling.typical_rate(A), fastest)
    sizes = np.full(len(A), by_cost.min())
    for _ in range(_DRIVE_STEPS):
        sizes = np.maximum(sizes, (gains * sizes).max(axis=1))
        sizes = np.where(_SLACK * sizes > by_cost, by_cost, sizes)
        if (sizes == by_cost).all():
            break
    return sizes


def _candidates(A: Array, by_cost: Array, by_number: Array) -> Iterator[Array]:
    yield from (by_cost, by_number)
    middle = scaling.power_of_two(np.sqrt(by_cost * by_number))
    couplings = A * middle / middle[:, None] * (1 - np.eye(len(A)))
    yield middle * scipy.linalg.matrix_balance(couplings, permute=False, separate=True)[1][0]
    yield from (by_cost**share * by_number ** (1 - share) for share in (0.5, 0.75, 0.25))


def _spread(coordinates: Coordinates, sizes: Array, by_cost: Array, in_terms: Array) -> float:
    """How far states of these sizes grow on the way to z and back, were there no cancellation."""
    grown = np.sqrt(coordinates.to_x**2 @ (coordinates.to_z**2 @ sizes**2))
    return float(max((grown / by_cost).max(), (grown / sizes)[in_terms].max(initial=0)))


def _misfit(coordinates: Coordinates, A: Array, sizes: Array) -> float:
    """The error of the Schur form at these sizes: a scaling can shrink a real coupling below the rounding."""
    T, V, W = coordinates.T, coordinates.to_x / sizes[:, None], coordinates.to_z * sizes
    A = A * sizes / sizes[:, None]
    return float(np.abs(V @ (T - W @ A @ V) @ W).max() / (np.abs(A).max() or 1))


def _triangularise(A: Array, S: Array, scale: Array, basis: Array | None, discrete: bool) -> Coordinates:
    A = A * scale / scale[:, None]
    if basis is None:
        T, V = real_schur(A)
        W = V.T
    else:
        V, W = reduction.projection(A, S * scale * scale[:, None], basis / scale[:, None], discrete)
        T, U = real_schur(W @ A @ V)
        V, W = V @ U, U.T @ W
    return Coordinates(T, V * scale[:, None], W / scale)


def real_schur(A: Array) -> tuple[Array, Array]:
    """T and an orthogonal U with A = U·T·Uᵀ, where U mixes only states that drive each other.

    Rounding errors then never pass between parts of a plant whose relative units A says nothing about.
    """
    ngroups, group = connected_components(A != 0, connection="strong")
    drives = np.zeros((ngroups, ngroups), bool)
    rows, columns = np.nonzero(A)
    drives[group[columns], group[rows]] = True
    np.fill_diagonal(drives, False)
    U, diagonal_blocks = np.zeros_like(A), []
    waiting, done = np.ones(ngroups, bool), 0
    while waiting.any():
        for ready in np.flatnonzero(waiting & ~drives[:, waiting].any(axis=1)):
            states = np.flatnonzero(group == ready)
            place = slice(done, done + len(states))
            block, U[states, place] = scipy.linalg.schur(A[np.ix_(states, states)])
            diagonal_blocks.append((place, block))
            waiting[ready], done = False, place.stop
    T = np.triu(U.T @ A @ U)
    for place, block in diagonal_blocks:
        T[place, place] = block
    return T, U
