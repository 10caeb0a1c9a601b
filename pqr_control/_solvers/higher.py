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
from .._algebra.projection import project, project_dotted, split_for_dotting
from .._algebra.terms import Terms
from .._runtime import notices
from . import coordinates, entrywise, sizing
from .accuracy import Probes
from .albrekht import PackedProblem, run_recursion
from .alignment import TransformedLoop
from .coordinates import Transformation
from .linear_part import solve_linear_part
from .nway import Solver, schur_solver
from .riccati import AUTOMATIC, DOUBTFUL, GOOD, WRONG
from .solution import LQRSolution, SeriesSolution
from .standard_form import StandardForm

AnySolver = TypeVar("AnySolver", bound=Solver)

_EPSILON = np.finfo(float).eps
# Below this noise in its N-way solves, a solution is not measured.
_QUIET = 1e-13
# A gap between two solutions is one sample of the error, which may be this much larger.
_SAFETY = 10
# Where another attempt is slow, this error ends the search.
_GOOD_IF_LARGE = 1e-7


def higher_terms(problem: StandardForm, lqr: LQRSolution, degree: int, basis: Array | None) -> SeriesSolution:
    """The solution of a problem that is truncated to `degree`, with higher terms in the span of `basis` or in full."""
    search = _AccuracySearch(problem, lqr, degree)
    solution, error = search.in_full() if basis is None else search.in_span(basis)

    if overflowed := solution.overflowed_degrees:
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
    return solution


class _AccuracySearch:
    """A search for accurate higher terms.

    Each route returns a solution and its relative error, which is 0 where it is too small to need measuring.
    """

    def __init__(self, problem: StandardForm, lqr: LQRSolution, degree: int) -> None:
        self.problem, self.lqr, self.degree = problem, lqr, degree

    def in_full(self) -> tuple[SeriesSolution, float]:
        problem, lqr = self.problem, self.lqr
        monomials = count(problem.n, self.degree + 1)
        if monomials <= entrywise.DENSE_MONOMIALS:
            guesses = sizing.quick_guesses(problem, lqr)
            return self._entry_by_entry(coordinates.best_scale(problem, lqr, guesses, self.degree), GOOD)

        scale = coordinates.best_scale(problem, lqr, self._scale_guesses, self.degree)
        solution = self._in_schur_form(coordinates.schur(scale), problem, lqr, may_decouple=True)
        residual = max(probes.residual(solution) for probes in self._probes(2))
        error = max(self.lqr.error, residual) * self._amplification()
        if error < GOOD or solution.overflowed_degrees:
            return solution, error
        # In a stiff plant the residuals overstate the error, and a second solve is cheaper than refinement.
        if error < DOUBTFUL:
            error = self._error(solution, self._in_schur_form(coordinates.schur(scale), *self._perturbed))
            if error < _GOOD_IF_LARGE:
                return solution, error
        del solution
        return self._entry_by_entry(scale, _GOOD_IF_LARGE)

    def in_span(self, basis: Array) -> tuple[SeriesSolution, float]:
        """The solution with reduced higher terms. They do not solve the plant's equations, so residuals are no test."""
        ranked = coordinates.ranked_scales(self.problem, self.lqr, self._scale_guesses, self.degree, basis)
        attempts = (self._reduced(coordinates.schur(scale, basis), lost) for lost, scale in ranked)
        return _most_accurate(attempts, _GOOD_IF_LARGE)

    def _reduced(self, transform: Transformation, digits_lost: float) -> tuple[SeriesSolution, float]:
        solution = self._in_schur_form(transform, self.problem, self.lqr)
        if digits_lost < coordinates.HARMLESS_DIGITS and self.lqr.error < GOOD:
            return solution, 0.0
        return solution, self._error(solution, self._in_schur_form(transform, *self._perturbed))

    def _entry_by_entry(self, scale: Array, good_enough: float) -> tuple[SeriesSolution, float]:
        transforms = coordinates.entrywise_transformations(scale, self.lqr.state_scales)
        attempts = (self._measured(transform, may_trust=number == 0) for number, transform in enumerate(transforms))
        return _most_accurate(attempts, good_enough)

    def _measured(self, transform: Transformation, may_trust: bool) -> tuple[SeriesSolution, float]:
        """The entrywise solution and its error. Little noise means a small error only if the states are unmixed."""
        solution, noise = self._entrywise(transform, self.problem, self.lqr)
        if may_trust and noise < _QUIET and self.lqr.error < _QUIET:
            return solution, 0.0
        return solution, self._error(solution, self._entrywise(transform, *self._perturbed)[0])

    def _in_schur_form(
        self, transform: Transformation, problem: StandardForm, lqr: LQRSolution, may_decouple: bool = False
    ) -> SeriesSolution:
        loop = transform(problem, lqr)
        if may_decouple and kernels.can_take(self.degree + 1):  # NumPy's sweep would gain nothing from it.
            loop = coordinates.decoupled(loop, self.degree)
        return self._recurse(problem, lqr, loop, schur_solver)[0]

    def _entrywise(
        self, transform: Transformation, problem: StandardForm, lqr: LQRSolution
    ) -> tuple[SeriesSolution, float]:
        loop = transform(problem, lqr)
        solution, solvers = self._recurse(problem, lqr, loop, entrywise.EntrywiseSolver)
        return solution, max((solver.noise for solver in solvers), default=0.0)

    def _recurse(
        self,
        problem: StandardForm,
        lqr: LQRSolution,
        loop: TransformedLoop,
        make_solver: Callable[[Array, bool], AnySolver],
    ) -> tuple[SeriesSolution, list[AnySolver]]:
        """The solution, and the N-way solvers used: one, or with a discount one for each degree."""
        solvers: list[AnySolver] = []

        def solver(r: Array, d: int) -> Array:
            if problem.discount or not solvers:
                solvers.append(make_solver(problem.discounted_loop(loop.T, d), problem.discrete))
            return solvers[-1](r, d)

        mixing = loop.to_z if problem.mass is None else loop.to_z @ problem.mass.inverse
        S, terms, highest = loop.to_x.T @ lqr.S @ loop.to_x, problem.nonlinear, None
        if not problem.discrete:  # Then a term of the highest degree meets only the linear costate, 2Sz.
            terms, highest = split_for_dotting(terms, self.degree, len(S))
        in_z = PackedProblem(
            T=loop.T,
            B=loop.B,
            S=S,
            K=lqr.K @ loop.to_x,
            R=problem.R,
            input_hessian=problem.linear.input_hessian(lqr.S),
            dynamics=project(terms, mixing, loop.to_x),
            cost=project(problem.extra_cost, np.ones((1, 1)), loop.to_x),
            discrete=problem.discrete,
            step_weight=problem.step_weight,
            last_residual=None if highest is None else project_dotted(highest, (S + S.T) @ mixing, loop.to_x),
        )
        law, value = run_recursion(in_z, self.degree, solver)
        return SeriesSolution(lqr, law, value, loop.to_z), solvers

    def _amplification(self) -> float:
        """The factor by which a non-normal loop may magnify a residual, beyond what its poles tell."""
        problem, lqr, sizes = self.problem, self.lqr, self.lqr.state_scales
        closed = (problem.A - problem.B @ lqr.K) * sizes / sizes[:, None]
        fastest = 1.0 if problem.discrete else np.abs(lqr.E).max()
        return float(max(np.abs(closed).max() / fastest, 1) ** 2)

    def _error(self, solution: SeriesSolution, perturbed: SeriesSolution) -> float:
        return _SAFETY * max(probes.gap(solution, perturbed) for probes in self._probes(8))

    def _probes(self, points: int) -> list[Probes]:
        return [Probes(self.problem, self.lqr, self.degree, sizes, points) for sizes in self._scale_guesses]

    @cached_property
    def _scale_guesses(self) -> list[Array]:
        return sizing.all_guesses(self.problem, self.lqr)

    @cached_property
    def _perturbed(self) -> tuple[StandardForm, LQRSolution]:
        """The problem with A and B changed in their last bits, and its LQR solution. All its rounding differs."""
        problem = replace(self.problem, terms=self.problem.terms + _rounding_errors(self.problem.terms))
        with notices.silenced():
            return problem, replace(solve_linear_part(problem, AUTOMATIC), state_scales=self.lqr.state_scales)


def _rounding_errors(terms: Terms) -> Terms:
    """Random changes to the last bits of the linear terms."""
    linear = terms.linear_part()
    return Terms.from_matrix(2 * _EPSILON * np.random.default_rng(0).uniform(-1, 1, linear.shape) * linear)


def _most_accurate(
    attempts: Iterator[tuple[SeriesSolution, float]], good_enough: float
) -> tuple[SeriesSolution, float]:
    """The first attempt that is good enough, or else the best."""
    best, least_error = next(attempts)
    while least_error >= good_enough and (attempt := next(attempts, None)) is not None:
        if attempt[1] < least_error:
            best, least_error = attempt
    return best, least_error
