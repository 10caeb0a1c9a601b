"""The higher terms of a design, by the quickest route that proves accurate.

A large problem is solved in Schur coordinates, and kept if its residuals are small. A small one, or one
that fails that test, is solved entry by entry, which does not depend on the units. Where doubt remains,
the error is measured by a second solve with other rounding, and other coordinates are tried.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._algebra import kernels
from .._algebra.arrays import Array
from .._algebra.monomials import count
from .._algebra.projection import project
from .._runtime import notices
from . import coordinates, entrywise, reduction, sizing
from .accuracy import HigherTerms, Probes
from .albrekht import LoopProblem, run_recursion
from .alignment import Loop
from .coordinates import Frame
from .linear_part import solve_linear_part
from .nway import Solver, schur_solver
from .problem import ProblemData
from .riccati import DOUBTFUL, GOOD, METHODS, WRONG, Estimate, LinearDesign

AnySolver = TypeVar("AnySolver", bound=Solver)

_EPSILON = np.finfo(float).eps
# Below this noise in its N-way solves, a solution is not measured.
_QUIET = 1e-13
# A gap between two solutions is one sample of the error, which may be this much larger.
_SAFETY = 10
# Where another attempt is costly, this error ends the search.
_GOOD_IF_LARGE = 1e-7


def higher_terms(
    problem: ProblemData, linear: Estimate, amplitudes: Array, degree: int, reduce: int | Array | None
) -> HigherTerms:
    """`problem` must hold just the terms of its dynamics from degree 2, and of its cost from 3, that are needed."""
    if isinstance(reduce, int):
        is_reduced = reduce < len(problem.A)
        reduce = reduction.dominant_directions(problem, linear.design, amplitudes, reduce) if is_reduced else None
    search = _Search(problem, linear, amplitudes, degree)
    terms, error = search.in_full() if reduce is None else search.in_span(reduce)

    if overflowed := _overflowed_degrees(terms):
        raise ValueError(
            f"the terms of degree {min(overflowed)} overflow. Lower degree=, or use units in which the "
            "states are nearer 1."
        )
    advice = (
        "the problem is ill-conditioned. Lower degree=, add an actuator, "
        "or make the weights less extreme, writing one that does not matter as 0."
    )
    if error > _SAFETY * WRONG:
        raise ValueError(f"the higher terms cannot be computed in double precision: {advice}")
    if error >= DOUBTFUL:
        notices.warn(f"the higher terms are only good to about {error:.0e}: {advice}")
    return terms


class _Search:
    """Each route returns the terms and their relative error, which is 0 where it is too small to need measuring."""

    def __init__(self, problem: ProblemData, linear: Estimate, amplitudes: Array, degree: int) -> None:
        self.problem, self.design, self.linear_error = problem, linear.design, linear.error
        self.amplitudes, self.degree = amplitudes, degree

    def in_full(self) -> tuple[HigherTerms, float]:
        problem, design = self.problem, self.design
        monomials = count(len(problem.A), self.degree + 1)
        if monomials <= entrywise.DENSE_MONOMIALS:
            guesses = sizing.quick_guesses(problem, design, self.amplitudes)
            return self._entry_by_entry(coordinates.best_scale(problem, design, guesses, self.degree), GOOD)

        scale = coordinates.best_scale(problem, design, self._guesses, self.degree)
        terms = self._in_schur_form(coordinates.schur(scale), problem, design, may_decouple=True)
        residual = max(probes.residual(terms) for probes in self._probes(2))
        error = max(self.linear_error, residual) * self._amplification()
        if error < GOOD or _overflowed_degrees(terms):
            return terms, error
        # In a stiff plant the residuals overstate the error, and a second solve is cheaper than refinement.
        if error < DOUBTFUL:
            error = self._error(terms, self._in_schur_form(coordinates.schur(scale), *self._twin))
            if error < _GOOD_IF_LARGE:
                return terms, error
        del terms
        return self._entry_by_entry(scale, _GOOD_IF_LARGE)

    def in_span(self, basis: Array) -> tuple[HigherTerms, float]:
        """The terms of a reduced problem. They do not solve the plant's own equations, so residuals say nothing."""
        span = coordinates.Span(basis, self.amplitudes)
        ranked = coordinates.ranked_scales(self.problem, self.design, self._guesses, self.degree, span)
        attempts = (self._reduced(coordinates.schur(scale, span), lost) for lost, scale in ranked)
        return _most_accurate(attempts, _GOOD_IF_LARGE)

    def _reduced(self, frame: Frame, digits_lost: float) -> tuple[HigherTerms, float]:
        terms = self._in_schur_form(frame, self.problem, self.design)
        if digits_lost < coordinates.HARMLESS_DIGITS and self.linear_error < GOOD:
            return terms, 0.0
        return terms, self._error(terms, self._in_schur_form(frame, *self._twin))

    def _entry_by_entry(self, scale: Array, good_enough: float) -> tuple[HigherTerms, float]:
        frames = coordinates.entrywise_frames(scale, self.amplitudes)
        attempts = (self._measured(frame, may_trust=number == 0) for number, frame in enumerate(frames))
        return _most_accurate(attempts, good_enough)

    def _measured(self, frame: Frame, may_trust: bool) -> tuple[HigherTerms, float]:
        """Only the first frame leaves the states unmixed, so only there does little noise mean a small error."""
        terms, noise = self._entrywise(frame, self.problem, self.design)
        if may_trust and noise < _QUIET and self.linear_error < _QUIET:
            return terms, 0.0
        return terms, self._error(terms, self._entrywise(frame, *self._twin)[0])

    def _in_schur_form(
        self, frame: Frame, problem: ProblemData, design: LinearDesign, may_decouple: bool = False
    ) -> HigherTerms:
        loop = frame(problem, design)
        if may_decouple and kernels.can_take(self.degree + 1):  # NumPy's sweep would gain nothing from it.
            loop = coordinates.decoupled(loop, self.degree)
        return self._recurse(problem, design, loop, schur_solver)[0]

    def _entrywise(self, frame: Frame, problem: ProblemData, design: LinearDesign) -> tuple[HigherTerms, float]:
        loop = frame(problem, design)
        terms, solvers = self._recurse(problem, design, loop, entrywise.EntrywiseSolver)
        return terms, max((solver.noise for solver in solvers), default=0.0)

    def _recurse(
        self, problem: ProblemData, design: LinearDesign, loop: Loop, make_solver: Callable[[Array, bool], AnySolver]
    ) -> tuple[HigherTerms, list[AnySolver]]:
        """It also gives the solvers that it used: one, or with a discount one for each degree."""
        solvers: list[AnySolver] = []

        def solver(r: Array, d: int) -> Array:
            if problem.discount or not solvers:
                solvers.append(make_solver(problem.discounted_loop(loop.T, d), problem.discrete))
            return solvers[-1](r, d)

        mixing = loop.to_z if problem.inverse_mass is None else loop.to_z @ problem.inverse_mass
        in_z = LoopProblem(
            T=loop.T,
            B=loop.B,
            S=loop.to_x.T @ design.S @ loop.to_x,
            K=design.K @ loop.to_x,
            R=problem.R,
            curvature=problem.linear.curvature(design.S),
            dynamics=project(problem.dynamics, mixing, loop.to_x),
            cost=project(problem.cost, np.ones((1, 1)), loop.to_x),
            discrete=problem.discrete,
            step_weight=problem.step_weight,
        )
        law, value = run_recursion(in_z, self.degree, solver)
        return HigherTerms(law, value, loop.to_z), solvers

    def _amplification(self) -> float:
        """How far a loop that is not normal may magnify a residual, beyond what its poles tell."""
        problem, design, sizes = self.problem, self.design, self.amplitudes
        closed = (problem.A - problem.B @ design.K) * sizes / sizes[:, None]
        fastest = 1.0 if problem.discrete else np.abs(design.E).max()
        return float(max(np.abs(closed).max() / fastest, 1) ** 2)

    def _error(self, terms: HigherTerms, twin: HigherTerms) -> float:
        return _SAFETY * max(probes.gap(terms, twin) for probes in self._probes(8))

    def _probes(self, points: int) -> list[Probes]:
        return [Probes(self.problem, self.design, self.degree, sizes, points) for sizes in self._guesses]

    @cached_property
    def _guesses(self) -> list[Array]:
        return sizing.all_guesses(self.problem, self.design, self.amplitudes)

    @cached_property
    def _twin(self) -> tuple[ProblemData, LinearDesign]:
        """The problem with A and B moved in their last bits, and its linear design: all its rounding differs."""
        rng = np.random.default_rng(0)
        A, B = (M * (1 + 2 * _EPSILON * rng.uniform(-1, 1, M.shape)) for M in (self.problem.A, self.problem.B))
        problem = replace(self.problem, A=A, B=B)
        with notices.silenced():
            return problem, solve_linear_part(problem, METHODS[0]).design


def _overflowed_degrees(terms: HigherTerms) -> list[int]:
    return [d for d, part in (*terms.law.items(), *terms.value.items()) if not np.isfinite(part).all()]


def _most_accurate(attempts: Iterator[tuple[HigherTerms, float]], good_enough: float) -> tuple[HigherTerms, float]:
    """The first that is good enough, or else the best."""
    best, least_error = next(attempts)
    while least_error >= good_enough and (attempt := next(attempts, None)) is not None:
        if attempt[1] < least_error:
            best, least_error = attempt
    return best, least_error
