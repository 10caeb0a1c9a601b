"""A weight on the rate of the input, which makes the input a state and its rate the new input."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._algebra.terms import Terms
from .standard_form import StandardForm


def with_input_as_state(problem: StandardForm, step: float) -> StandardForm:
    """The problem in the states [x; w] and the input v, which costs vᵀWv. Any exogenous states stay last.

    In continuous time u = w and ẇ = v. In discrete time u = w + step·v is also the next w, and v costs `step` times as
    much. So v is a rate if `step` is the time of a hold, and an increment if it is 1.
    """
    n, m, W = problem.n, problem.m, problem.rate_weight
    assert W is not None
    first = n - problem.exogenous
    order = np.concatenate([np.arange(first), n + np.arange(m), np.arange(first, n)])
    # Each of [x; u], as a row over the new states and v.
    substitution = np.hstack([np.eye(n + m)[:, order], np.zeros((n + m, m))])
    if problem.discrete:
        substitution[n:, n + m :] = step * np.eye(m)
    of_w = substitution[n:] if problem.discrete else np.eye(m, n + 2 * m, k=n + m)

    of_plant = problem.explicit_terms().substitute(substitution)
    terms = Terms.from_matrix(np.pad(of_w, [(n, 0), (0, 0)])) + of_plant
    weight = substitution.T @ problem.weight @ substitution
    weight += scipy.linalg.block_diag(np.zeros((n + m, n + m)), W * (step if problem.discrete else 1))
    labels = [*problem.labels, *(f"the input u[{j}]" for j in range(m))]
    return replace(
        problem,
        terms=terms.select(rows=order),
        mass=None,
        Q=weight[: n + m, : n + m],
        R=weight[n + m :, n + m :],
        N=weight[: n + m, n + m :],
        extra_cost=problem.extra_cost.substitute(substitution),
        labels=[labels[state] for state in order],
        rate_weight=None,
    )
