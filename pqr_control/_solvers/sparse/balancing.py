"""Scales for the parts of a plant that its equations barely couple.

Equilibrating A leaves the units of such a part open, so its share in any norm would follow the user's units. As in
a balanced realization, each part is given the size at which it is driven as strongly as it is seen.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._algebra.arrays import Array

# A smaller entry of the equilibrated matrix, whose rows sum to about 1, does not tie its states together.
_WEAK = 1e-3
# A part whose size is right within this many powers of two is left as it is.
_LEEWAY = 4
_SWEEPS = 60


def balance_parts(
    sizes: Any, row_scales: Array, column_scales: Array, forces: Array, weights: Array
) -> tuple[Array, Array]:
    """Scales that equilibrate the COO matrix `sizes`, as the given ones do, and that also balance its parts.

    `forces` holds the size of each row of B, for inputs that cost 1. `weights` holds the root of Q's diagonal.
    """
    n, entries = len(forces), sizes.data / row_scales[sizes.row] / column_scales[sizes.col]
    is_strong = entries > _WEAK
    ties = scipy.sparse.coo_array((entries[is_strong], (sizes.row[is_strong], n + sizes.col[is_strong])), (2 * n,) * 2)
    count, parts = connected_components(ties, directed=False)
    if count == 1:
        return row_scales, column_scales
    of_rows, of_columns = parts[:n], parts[n:]

    # The squared gains from the inputs to each part, from each part to the cost, and from part to part.
    driven = np.bincount(of_rows, (forces / row_scales) ** 2, count)
    seen = np.bincount(of_columns, (weights / column_scales) ** 2, count)
    is_between = of_rows[sizes.row] != of_columns[sizes.col]
    places = of_rows[sizes.row[is_between]], of_columns[sizes.col[is_between]]
    couplings = scipy.sparse.csr_array((entries[is_between] ** 2, places), (count, count))
    # A part that is only driven, or only seen, is matched to the one that carries the most.
    usual = np.sqrt(driven * seen).max() or _WEAK**2

    # Osborne's iteration. All parts move at once, so each takes half of its step.
    squares = np.ones(count)
    for _ in range(_SWEEPS):
        inflow, outflow = (driven + couplings @ squares) / squares, (seen + couplings.T @ (1 / squares)) * squares
        squares *= (np.where(inflow > 0, inflow, usual) / np.where(outflow > 0, outflow, usual)) ** 0.25
    exponents = np.round(np.log2(squares / squares[np.bincount(parts).argmax()]) / 2)
    factors = np.exp2(np.where(np.isfinite(exponents) & (np.abs(exponents) > _LEEWAY), exponents, 0))
    return row_scales * factors[of_rows], column_scales / factors[of_columns]
