"""The optimal law in the error and the set-point together, by the same recursion as any other design.

To the recursion, ρ is a further state that no input reaches and that costs nothing. Every term of the plant's error
and of the cost holds the error, so each equation that matters is regular. Those in ρ alone are singular, and say
0 = 0. A trace of damping on ρ makes them regular too, and changes nothing else.
"""

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.terms import Terms
from .._expansion.jet import Jet
from .._expansion.on_jets import terms_on_jets
from .._problem.cost import Cost
from .._solvers.problem import ProblemData

# Against the slowest decay of the loop. The law changes by about as much.
DAMPING = 1e-10


def joint_problem(data: ProblemData, motion: Series, S: Array, damping: float, degree: int, kept: int) -> ProblemData:
    """`data`, whose first `kept` states are the plant's, about [π; κ] = motion(ρ). Its state is [e; s; ρ]."""
    (size, m), q = data.B.shape, len(S)
    errors = [Jet.variable(degree, j) for j in [*range(size), *range(size + q, size + q + m)]]
    aims = _as_jets(motion, q, degree, first=size)
    # The controller's own states act on the error, so only the plant's states and the inputs move with ρ.
    shifts: list[Jet | float] = [*aims[:kept], *[0.0] * (size - kept), *aims[kept:]]
    point = [error + shift for error, shift in zip(errors, shifts)]
    higher = terms_on_jets(data.dynamics.of_degree(2, degree), point)

    def holds_the_error(factors: tuple[int, ...]) -> bool:
        return factors[0] < size or factors[-1] >= size + q

    listed = [(row, c, key) for row, jet in enumerate(higher) if isinstance(jet, Jet) for key, c in jet.terms.items()]
    terms = Terms.from_list((term for term in listed if holds_the_error(term[2])), size + q, size + q + m)

    A = np.zeros((size + q, size + q))
    A[:size, :size] = data.A
    A[size:, size:] = S * (1 - damping) if data.discrete else S - damping * np.eye(q)
    cost = Cost(data.Q, data.R, data.N, data.cost).among_states(np.arange(size), size + q)
    inverse_mass = None
    if data.inverse_mass is not None:
        inverse_mass = np.eye(size + q)
        inverse_mass[:size, :size] = data.inverse_mass
    labels = [*data.labels, *(f"r[{j}]" for j in range(q))]
    B = np.pad(data.B, [(0, q), (0, 0)])
    return ProblemData(A, B, inverse_mass, terms, cost.Q, cost.R, cost.N, cost.extra, data.discrete, labels)


def _as_jets(series: Series, nvariables: int, degree: int, first: int) -> list[Jet]:
    """Each row of a series as a jet of this degree, with its variables numbered from `first`."""
    rows: list[dict[tuple[int, ...], float]] = [{} for _ in series[1]]
    for d, part in series.items():
        keys = [tuple(key) for key in (monomials.variables(nvariables, d).T + first).tolist()]
        for row, coefficients in zip(rows, part.tolist()):
            row.update((key, coefficient) for key, coefficient in zip(keys, coefficients) if coefficient)
    return [Jet(degree, 0.0, row) for row in rows]
