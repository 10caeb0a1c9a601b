"""The exact discretisation of a continuous problem under a zero-order hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._algebra import forms
from .._algebra.arrays import Array, Series
from .._algebra.flow import flow_and_integral_in_turn
from .._algebra.terms import Terms
from .._runtime.threads import own_threads
from .standard_form import StandardForm

# The cost of a step is what is left when terms of the square of this growth cancel.
_LARGEST_GROWTH = 1e5


def discretize_zoh(problem: StandardForm, degree: int, within: Sequence[Sequence[StandardForm]] = ()) -> StandardForm:
    """The discrete problem of the step over one `sample_time`, with the cost that accrues during it.

    The controller's states are updated once a sample, so their rates are held along with the input.
    If the plant changes with time, `within` has the problem at the two Gauss points of each of some equal parts of the
    sample.
    """
    n, m, q, period = problem.n, problem.m, problem.integrators + problem.exogenous, problem.sample_time
    assert period is not None
    _check_growth(problem.A, period)
    # The variables are the states, the inputs, and then the q held rates.
    running_cost = {2: forms.from_matrix(np.pad(problem.weight, (0, q)))[None]}
    running_cost |= problem.extra_cost.of_degree(3, degree + 1).packed(n + m + q)
    fields = [field for pair in within for field in _magnus(*(_field(each, q, degree) for each in pair))]
    fields = fields or [_field(problem, q, degree)]
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        step, cost = flow_and_integral_in_turn(fields, running_cost, period, degree)
        if q:
            at_sample = np.vstack([np.eye(n + m), problem.jacobian[n - q :]])
            step = {d: forms.substitute(part, at_sample, d) for d, part in step.items()}
            cost = {d: forms.substitute(part, at_sample, d) for d, part in cost.items()}
    if not all(np.isfinite(part).all() for part in (*step.values(), *cost.values())):
        raise ValueError(f"the series of one step overflow at sample_time={period}. Shorten it, or lower degree=.")

    weight = forms.to_kronecker(cost.pop(2)[0], n + m, 2).reshape(n + m, n + m)
    return replace(
        problem,
        terms=Terms.from_packed(step, n, n + m),
        mass=None,
        Q=weight[:n, :n],
        R=weight[n:, n:],
        N=weight[:n, n:],
        extra_cost=Terms.from_packed(cost, 1, n + m),
        dt=period,
        sample_time=None,
    )


def _field(problem: StandardForm, q: int, degree: int) -> Series:
    """The rates of the states between samples, where those of the last q are the q variables after the inputs."""
    n, m = problem.n, problem.m
    field = problem.terms.of_degree(2, degree).packed(n + m + q)
    if problem.mass is not None:
        field = {d: problem.mass.inverse @ part for d, part in field.items()}
    return field | {1: scipy.linalg.block_diag(problem.jacobian[: n - q], np.eye(q))}


def _magnus(early: Series, late: Series) -> list[Series]:
    """Two constant fields that in turn give the flow of a changing one to fourth order (Blanes and Moan, 2006)."""
    early, late = ({d: 0 * part for d, part in (early | late).items()} | each for each in (early, late))
    return [{d: share * early[d] + (1 - share) * late[d] for d in early} for share in (0.5 + 3**-0.5, 0.5 - 3**-0.5)]


def _check_growth(A: Array, period: float) -> None:
    growth_rate = np.linalg.eigvals(A).real.max()
    if growth_rate * period > np.log(_LARGEST_GROWTH):
        raise ValueError(
            f"sample_time={period} is too long: an unstable mode grows more than {_LARGEST_GROWTH:.0f}-fold between "
            f"samples. Choose one below its time constant, {1 / growth_rate:.3g}."
        )
