"""The Riccati solution of a large problem, as an operator."""

from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._solvers.solution import LowRankMatrix
from .._solvers.sparse import regulator
from .problem import ControlProblem


class CostToGo(LowRankMatrix):
    """The Riccati solution of a problem whose optimal gain K gives these poles. Each product takes sparse solves.

    rootᵀ·root equals it in the directions that dominate the loop's Gramian, and is smaller in the others.
    """

    def __init__(self, root: Array, problem: ControlProblem, K: Array, poles: Array) -> None:
        super().__init__(root)
        self._problem, self._K, self._poles = problem, K, poles
        # A value and its gradient, or the values of several degrees, ask for the same product.
        self._latest: tuple[Array, Array] = np.zeros((len(K.T), 0)), np.zeros((len(K.T), 0))

    def _matmat(self, x: Any) -> Array:
        x = np.asarray(x.toarray() if scipy.sparse.issparse(x) else x)
        if np.iscomplexobj(x):
            return self._matmat(x.real) + 1j * self._matmat(x.imag)
        states, products = self._latest
        if not np.array_equal(states, x):
            states, products = x.astype(float), np.full(x.shape, np.nan)
            sizes = np.abs(states).max(axis=0)
            products[:, sizes == 0] = 0
            solved = np.isfinite(sizes) & (sizes > 0)
            with np.errstate(all="ignore"):
                form, starts = self._problem.descriptor_form(), states[:, solved] / sizes[solved]
                products[:, solved] = regulator.times_S(form, self._K, self._poles, starts) * sizes[solved]
            self._latest = states, products
        return products.copy()
