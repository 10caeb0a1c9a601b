"""The coordinates z of the higher terms: scaled, and perhaps rotated, reduced or aligned with the inputs.

Schur vectors mix states. If they mix a state with one whose scale is too large by a factor s, terms of
degree d lose s^d in accuracy, so the scales must fit the points at which the law will be used. Where the
guesses at those points differ, the states concerned are only weakly coupled, and some scaling usually
leaves them all but unmixed.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._algebra.arrays import Array, power_of_two
from . import alignment, modes, reduction
from .alignment import TransformedLoop
from .nway import real_schur
from .solution import LQRSolution
from .standard_form import StandardForm

# A rule that chooses coordinates for a problem, and gives its closed loop in them.
Transformation = Callable[[StandardForm, LQRSolution], TransformedLoop]

# With fewer digits lost to a scaling than this, look no further.
HARMLESS_DIGITS = 3
# Whitening leaves alone the directions that cost less than this share of their states' own costs.
_FLATTEST = 1e-14
_MOST_MAGNIFIED = 1000


def schur(scale: Array, basis: Array | None = None) -> Transformation:
    """Coordinates in which the loop is in real Schur form: of all the states, or of the span of `basis`."""
    if basis is None:
        return partial(_scaled, _schur_loop, scale)
    return partial(_reduced_loop, basis, scale)


def decoupled(loop: TransformedLoop, degree: int) -> TransformedLoop:
    """The Schur loop in block diagonal form, where N-way solves only divide; or unchanged, if that is inaccurate."""
    poles, vectors = np.linalg.eig(loop.T)
    pairs = np.flatnonzero(poles.imag > 0)  # Each is followed by its conjugate.
    modal, T = vectors.real.copy(), np.diag(poles.real)
    modal[:, pairs], modal[:, pairs + 1] = np.sqrt(2) * vectors.real[:, pairs], np.sqrt(2) * vectors.imag[:, pairs]
    T[pairs, pairs + 1], T[pairs + 1, pairs] = poles.imag[pairs], -poles.imag[pairs]
    # Each index of the value function can magnify an error by the condition number.
    singular_values = np.linalg.svd(modal, compute_uv=False)
    if not singular_values[0] <= _MOST_MAGNIFIED ** (1 / (degree + 1)) * singular_values[-1]:
        return loop
    inverse = np.linalg.inv(modal)
    if np.abs(inverse @ loop.T @ modal - T).max() > 100 * np.finfo(float).eps * np.abs(T).max():
        return loop
    return TransformedLoop(T, inverse @ loop.B, loop.to_x @ modal, inverse @ loop.to_z)


def entrywise_transformations(scale: Array, by_cost: Array) -> Iterator[Transformation]:
    """The coordinates to try for the entrywise solver. The first are the user's own states, merely scaled."""
    yield partial(_scaled, _plain_loop, scale)
    yield partial(_scaled, _aligned_loop, scale)
    yield partial(_scaled, _whitened_loop, _centred(by_cost))


def _scaled(
    build: Callable[[Array, Array, Array, Array], TransformedLoop],
    scale: Array,
    problem: StandardForm,
    lqr: LQRSolution,
) -> TransformedLoop:
    """Build a loop from A, B, K and S in the states x / scale."""
    rows = scale[:, None]
    loop = build(problem.A * scale / rows, problem.B / rows, lqr.K * scale, lqr.S * scale * rows)
    return TransformedLoop(loop.T, loop.B, loop.to_x * rows, loop.to_z / scale)


def _plain_loop(A: Array, B: Array, K: Array, S: Array) -> TransformedLoop:
    identity = np.eye(len(A))
    return TransformedLoop(A - B @ K, B, identity, identity)


def _aligned_loop(A: Array, B: Array, K: Array, S: Array) -> TransformedLoop:
    """The loop in coordinates in which each input drives few states. They suit cheap control."""
    return alignment.aligned_loop(A, B, K)


def _whitened_loop(A: Array, B: Array, K: Array, S: Array) -> TransformedLoop:
    """The loop in coordinates with S = I, where it is a contraction. They suit a barely controllable plant."""
    costs, axes = np.linalg.eigh(S)
    root = np.sqrt(np.where(costs > _FLATTEST * costs[-1], costs, costs[-1] or 1))
    to_x, to_z = axes / root, axes.T * root[:, None]
    B = to_z @ B
    return TransformedLoop(to_z @ A @ to_x - B @ (K @ to_x), B, to_x, to_z)


def _schur_loop(A: Array, B: Array, K: Array, S: Array) -> TransformedLoop:
    T, to_x = real_schur(A - B @ K)
    return TransformedLoop(T, to_x.T @ B, to_x, to_x.T)


def _reduced_loop(basis: Array, scale: Array, problem: StandardForm, lqr: LQRSolution) -> TransformedLoop:
    """The Schur form of the loop projected on the span of `basis`. `scale` only chooses the axes in that span."""
    V, W = reduction.projection(problem, lqr, basis)
    _, stretches, axes = np.linalg.svd(V / scale[:, None], full_matrices=False)
    V, W = V @ axes.T / stretches, stretches[:, None] * (axes @ W)
    T, U = real_schur(W @ (problem.A - problem.B @ lqr.K) @ V)
    to_z = U.T @ W
    return TransformedLoop(T, to_z @ problem.B, V @ U, to_z)


def best_scale(problem: StandardForm, lqr: LQRSolution, guesses: list[Array], degree: int) -> Array:
    """The scale that suits all the guesses best. The first guess is that by cost."""
    return next(ranked_scales(problem, lqr, guesses, degree, None))[1]


def ranked_scales(
    problem: StandardForm, lqr: LQRSolution, guesses: list[Array], degree: int, basis: Array | None
) -> Iterator[tuple[float, Array]]:
    """Scales, best first, each with the digits that Schur coordinates on it could lose at any of the guesses."""
    if len(guesses) == 1:
        yield 0.0, _centred(guesses[0])
        return
    closed = problem.A - problem.B @ lqr.K
    in_terms = (problem.nonlinear.variables_used | problem.extra_cost.variables_used)[: len(problem.A)]
    harmful = []
    for scale in map(_centred, _candidates(closed, guesses)):
        loop = schur(scale, basis)(problem, lqr)
        spread = max(_spread(loop, sizes, guesses[0], in_terms) for sizes in guesses)
        schur_error = max(_schur_error(loop, closed, sizes) for sizes in guesses)
        # A spread enters once for each index of v, and again through the rows of the dynamics.
        lost = max((degree + 3) * np.log10(spread), np.log10(1 + schur_error / np.finfo(float).eps))
        if lost < HARMLESS_DIGITS:
            yield lost, scale
        else:
            harmful.append((lost, scale))
    yield from sorted(harmful, key=lambda pair: pair[0])


def _centred(scale: Array) -> Array:
    """The nearest powers of two, about a geometric mean of 1."""
    return power_of_two(scale / np.exp(np.log(scale).mean()))


def _candidates(closed: Array, guesses: list[Array]) -> Iterator[Array]:
    """The guesses, and then compromises between that by cost and the least of them."""
    yield from guesses
    by_cost, least = guesses[0], np.min(guesses, axis=0)
    middle = power_of_two(np.sqrt(by_cost * least))
    couplings = closed * middle / middle[:, None]
    np.fill_diagonal(couplings, 0)
    yield middle * modes.balance(couplings)[1]
    for share in (0.5, 0.75, 0.25):
        yield by_cost**share * least ** (1 - share)


def _spread(loop: TransformedLoop, sizes: Array, by_cost: Array, in_terms: Array) -> float:
    """The factor by which states of these sizes could grow on the way to z and back, if nothing cancelled."""
    grown = np.sqrt(loop.to_x**2 @ (loop.to_z**2 @ sizes**2))
    return float(max((grown / by_cost).max(), (grown / sizes)[in_terms].max(initial=0)))


def _schur_error(loop: TransformedLoop, closed: Array, sizes: Array) -> float:
    """The error of the Schur form at these sizes: a scaling can shrink a real coupling below the rounding."""
    V, W = loop.to_x / sizes[:, None], loop.to_z * sizes
    closed = closed * sizes / sizes[:, None]
    return float(np.abs(V @ (loop.T - W @ closed @ V) @ W).max() / (np.abs(closed).max() or 1))
