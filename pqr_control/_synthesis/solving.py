"""From a problem to its design: solve its standard form, and state the result in the plant's own signals."""

from dataclasses import replace

import numpy as np

from .._algebra.series import MappedSeries
from .._blocks.design import Design
from .._laws.series import SeriesLaw
from .._problem.low_rank import CostToGo
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._solvers import pipeline
from .._solvers.modes import stability_margins
from .._solvers.pipeline import SPARSE, SolverOptions
from .._solvers.scaling import complete_scales
from .._solvers.solution import LowRankSolution, SeriesSolution
from .._solvers.standard_form import DescriptorForm
from .sharpness import warn_of_sharp_damping


def solve(problem: ControlProblem, options: SolverOptions) -> Design:
    form = problem.descriptor_form() if options.method == SPARSE else problem.standard_form()
    solution = pipeline.solve(form, options)
    lqr, worst = solution.lqr, None
    if options.degree >= 3 and not form.disturbances and not isinstance(form, DescriptorForm):
        warn_of_sharp_damping(form, lqr)
    if isinstance(lqr, LowRankSolution):  # The user's S is exact in every direction.
        solution = solution._replace(lqr=replace(lqr, S=CostToGo(lqr.S.root, problem, lqr.K, lqr.E)))
    if not problem.sees_all_states_in_order:
        solution = _in_all_states(solution, problem)
    if form.disturbances:
        solution, worst = _split_players(solution, problem)
    law, value, labels = SeriesLaw(solution.feedback_series()), solution.value_series(), tuple(problem.state_labels)
    return Design.of(problem, solution.lqr, law, value, options.degree, labels, worst=worst)


def _in_all_states(solution: SeriesSolution, problem: ControlProblem) -> SeriesSolution:
    """The solution on the whole state, with zeros for the states that the design leaves out."""
    n, scales = problem.n, np.full(problem.size, np.nan)
    scales[problem.augmented_states] = solution.lqr.state_scales
    # Each of those gets the scale to which the others drive it. That only sets a simulation's tolerances.
    couplings = dynamics_of(problem.model).terms.of_degree(1, 1).select(variables=np.arange(n))
    scales[:n] = complete_scales(scales[:n], list(couplings.groups.values()), rate=1.0)
    return solution.in_states(np.eye(problem.size)[problem.augmented_states], scales)


def _split_players(game: SeriesSolution, problem: ControlProblem) -> tuple[SeriesSolution, MappedSeries]:
    """The solution for the controls, with the poles of the undisturbed loop; and the worst-case disturbance."""
    controls, disturbances = game.for_inputs(slice(problem.m)), game.for_inputs(slice(problem.m, None))
    A, B = problem.equations.linear_part()
    poles = np.sort_complex(np.linalg.eigvals(A - B @ controls.lqr.K[:, problem.augmented_states]))
    if stability_margins(poles, problem.is_discrete).min() <= 0:  # Only a discount allows that.
        raise ValueError("the discounted optimum leaves the undisturbed loop unstable. Lower discount, or raise Q.")
    return controls._replace(lqr=replace(controls.lqr, E=poles)), disturbances.feedback_series()
