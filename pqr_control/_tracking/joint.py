"""The optimal law in the error and the set-point together, by the same recursion as any other design.

To the recursion, ρ is a further state that no input reaches and that costs nothing. Every term of the plant's error
and of the cost holds the error, so each equation that matters is regular. Those in ρ alone are singular, and say
0 = 0. A trace of damping on ρ makes them regular too, and changes nothing else.

An invariant c is a constraint among the rows of the plant, and so becomes c(π(ρ) + e) = c(π(ρ)).
"""

from dataclasses import replace

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.terms import Terms
from .._expansion.jet import Jet
from .._expansion.on_jets import terms_on_jets
from .._problem.dynamics import Dynamics
from .._solvers.standard_form import DescriptorForm, StandardForm

# Against the slowest decay of the loop. The law changes by about as much.
DAMPING = 1e-10


def with_exosystem(problem: StandardForm, S: Array, damping: float) -> StandardForm:
    """The problem with the further states ρ, where ρ' = Sρ less a little damping. They do not yet act on the plant."""
    n, m, q = problem.n, problem.m, len(S)
    variables = np.append(np.arange(n), n + q + np.arange(m))
    dynamics = np.zeros((n + q, n + q + m))
    dynamics[n:, n : n + q] = S * (1 - damping) if problem.discrete else S - damping * np.eye(q)
    joint = replace(
        problem,
        terms=Terms.from_matrix(dynamics) + problem.terms.embed(variables, n + q + m),
        mass=problem.mass and problem.mass.padded(q),
        Q=np.pad(problem.Q, (0, q)),
        N=np.pad(problem.N, [(0, q), (0, 0)]),
        extra_cost=problem.extra_cost.embed(variables, n + q + m),
        labels=[*problem.labels, *(f"r[{j}]" for j in range(q))],
        exogenous=q,
    )
    if not isinstance(joint, DescriptorForm):
        return joint
    return replace(joint, pencil=Dynamics(joint.terms, joint.mass).pencil)


def in_errors(problem: StandardForm, regulator_solution: Series, degree: int) -> StandardForm:
    """The problem from `with_exosystem`, in the errors of x and u from [π(ρ); κ(ρ)], the regulator solution."""
    n, q = problem.n, problem.exogenous
    references = _as_jets(regulator_solution, q, degree, first=n - q)
    # The controller's own states act on the error, so only the plant's states and the inputs move with ρ.
    point = [Jet.variable(degree, j) for j in range(n + problem.m)]
    for j, reference in zip([*range(n - q - problem.integrators), *range(n, n + problem.m)], references):
        point[j] = point[j] + reference
    higher = terms_on_jets(problem.terms.of_degree(2, degree), point)

    def holds_the_error(factors: tuple[int, ...]) -> bool:
        return factors[0] < n - q or factors[-1] >= n

    # The terms in ρ alone cancel, by the regulator equations.
    listed = [(row, c, key) for row, jet in enumerate(higher) if isinstance(jet, Jet) for key, c in jet.terms.items()]
    nonlinear = Terms.from_list((term for term in listed if holds_the_error(term[2])), n, len(point))
    return replace(problem, terms=problem.terms.of_degree(1, 1) + nonlinear)


def _as_jets(series: Series, nvariables: int, degree: int, first: int) -> list[Jet]:
    """Each row of a series as a jet of this degree, with its variables numbered from `first`."""
    rows: list[dict[tuple[int, ...], float]] = [{} for _ in series[1]]
    for d, part in series.items():
        keys = [tuple(key) for key in (monomials.variables(nvariables, d).T + first).tolist()]
        for row, coefficients in zip(rows, part.tolist()):
            row.update((key, coefficient) for key, coefficient in zip(keys, coefficients) if coefficient)
    return [Jet(degree, 0.0, row) for row in rows]
