"""Whether a design takes the dense solver or the sparse one."""

from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.terms import Terms
from .._problem.polynomial_system import MOST_DENSE_STATES, PolynomialSystem, dynamics_of
from .._problem.refusals import Trait, why_refused
from .._solvers.pipeline import SPARSE

# Above this many states a reduced design is sparse, if its matrices have no more than this share of entries.
_SPARSE_ABOVE, _MOST_FILL = 2000, 0.05
# With constraints, the dense solver eliminates them first, and becomes slow sooner.
_CONSTRAINED_SPARSE_ABOVE = 1000


def takes_sparse_solver(
    model: PolynomialSystem,
    method: str | None,
    Q: Any,
    extra: Terms,
    degree: int,
    is_reduced: bool,
    traits: set[Trait],
) -> bool:
    """Whether to take the sparse solver. `traits` are those of the problem."""
    if method != SPARSE and (method is not None or not _is_large_and_sparse(model, Q)):
        return False
    dynamics = dynamics_of(model)
    is_linear = not (dynamics.terms.of_degree(2, degree).groups or extra.of_degree(3, degree + 1).groups)
    refusal = why_refused(f'method="{SPARSE}"', traits)
    if method is None and model.nstates <= MOST_DENSE_STATES:
        return is_reduced and not refusal
    if refusal:
        raise ValueError(f"this plant of {model.nstates} states goes to the sparse solver, but {refusal}")
    if method is not None and not is_reduced and not is_linear:
        raise ValueError(
            "the sparse solver computes the higher terms in a few coordinates; give their number as reduce="
        )
    # Otherwise the dense solver's check of its memory says what to do.
    return is_reduced or is_linear


def _is_large_and_sparse(model: PolynomialSystem, Q: Any) -> bool:
    n, dynamics = model.nstates, dynamics_of(model)
    if n <= (_CONSTRAINED_SPARSE_ABOVE if dynamics.is_descriptor else _SPARSE_ABOVE):
        return False
    entries = [dynamics.terms.sparse_linear_part().nnz, 0 if dynamics.mass is None else dynamics.mass.matrix.nnz]
    if n <= MOST_DENSE_STATES:  # Beyond that, a full Q is no reason to wait for the dense solver.
        entries.append(Q.nnz if scipy.sparse.issparse(Q) else np.count_nonzero(Q) if isinstance(Q, np.ndarray) else 0)
    return max(entries) <= _MOST_FILL * n * n
