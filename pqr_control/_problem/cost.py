"""The running cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.graph import Expression
from .._expression.symbolic_batch import called
from .._runtime.locks import cached_property


@dataclass(frozen=True, eq=False)
class Cost:
    """xᵀQx + uᵀRu + 2xᵀNu + extra(x, u), in deviations, where x includes the controller's states."""

    Q: Any  # sparse with the sparse solver
    R: Array
    N: Array
    extra: Terms

    def __call__(self, x: Array, u: Array) -> Array:
        """At a point or a batch."""
        point = np.concatenate([x, u])
        cost = (point * (self._weight @ point)).sum(axis=0)
        if self.extra.groups:
            cost = cost + called(self.extra, point)[0]
        return cost

    def gradient(self, x: Array, u: Array) -> Array:
        """The derivative in [x; u], at a point."""
        point = np.concatenate([x, u])
        return 2 * self._weight @ point + self.extra.jacobian(point)[0]

    def express(self, x: Expression, u: Expression) -> Expression:
        point = graph.concatenate([x, u])
        cost = graph.dot(point, self._weight @ point)
        if self.extra.groups:
            cost = cost + graph.call(self.extra, point)
        return cost

    def in_states(self, states: Array) -> "Cost":
        """The cost of these states alone, in the order given."""
        variables = np.concatenate([states, len(self.Q) + np.arange(len(self.R))])
        return Cost(self.Q[np.ix_(states, states)], self.R, self.N[states], self.extra.select(variables=variables))

    def among_states(self, places: Array, size: int) -> "Cost":
        """The inverse of `in_states`: the same cost, where its states have these places among `size`."""
        m = len(self.R)
        Q, N = np.zeros((size, size)), np.zeros((size, m))
        Q[np.ix_(places, places)], N[places] = self.Q, self.N
        variables = np.concatenate([places, size + np.arange(m)])
        return Cost(Q, self.R, N, self.extra.embed(variables, size + m))

    @cached_property
    def _weight(self) -> Any:
        if scipy.sparse.issparse(self.Q):
            N, R = scipy.sparse.csr_array(self.N), scipy.sparse.csr_array(self.R)
            return scipy.sparse.block_array([[self.Q, N], [N.T, R]], format="csr")
        return np.block([[self.Q, self.N], [self.N.T, self.R]])
