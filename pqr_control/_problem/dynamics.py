"""The equations of a polynomial plant, apart from its names and timebase."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.graph import Expression
from .._expression.symbolic_batch import expressed, is_symbolic
from .._runtime.locks import cached_property
from .._solvers.factor import Factor
from .._solvers.mass import Mass
from .._solvers.pencil import Pencil
from .descriptor import Descriptor
from .invariants import Invariants


@dataclass(frozen=True, eq=False)
class Dynamics:
    """mass·ẋ = terms(x, u), or the same for the next x. Arguments are points or batches."""

    terms: Terms
    mass: Mass | None
    invariants: Invariants | None = None

    @property
    def is_descriptor(self) -> bool:
        """Whether the mass matrix is singular. There is then no `rate`."""
        return self.mass is not None and self.mass.factor is None

    @property
    def has_constraints(self) -> bool:
        return self.invariants is not None or self.is_descriptor

    @property
    def free_constants(self) -> list[Array]:
        """The states of each pressure that is known only up to a constant."""
        return self.pencil.free_constants if self.is_descriptor else []

    @cached_property
    def pencil(self) -> Pencil:
        n = self.terms.nrows
        A = self.terms.sparse_linear_part()[:, :n]
        if self.mass is None:
            return Pencil(scipy.sparse.eye_array(n), A, Factor(scipy.sparse.eye_array(n)))
        return Pencil(self.mass.matrix, A, self.mass.factor)

    @cached_property
    def descriptor(self) -> Descriptor:
        return Descriptor(self.terms, self.pencil)

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms, "mass": self.mass, "invariants": self.invariants}  # Factors cannot be pickled.

    def linear_part(self) -> tuple[Array, Array]:
        """A and B at the origin, with the mass matrix divided out."""
        linear = self.terms.linear_part() if self.mass is None else self.mass.solve(self.terms.linear_part())
        return linear[:, : len(linear)], linear[:, len(linear) :]

    def rate(self, x: Array, u: Array) -> Array:
        """ẋ, or the next x."""
        if is_symbolic(x, u):
            return expressed(self.express, x, u)
        force = self.terms(np.concatenate([x, u], dtype=float))
        return force if self.mass is None else self.mass.solve(force)

    def jacobian(self, x: Array, u: Array) -> Array:
        """The derivative of `rate` in [x; u]."""
        jacobian = self.terms.jacobian(np.concatenate([x, u], dtype=float))
        if self.mass is None:
            return jacobian
        return self.mass.solve(jacobian.reshape(len(x), -1)).reshape(jacobian.shape)

    def express(self, x: Expression, u: Expression, solves_mass: bool = False) -> Expression:
        force = graph.call(self.terms, graph.concatenate([x, u]))
        if self.mass is None:
            return force
        if solves_mass:
            return graph.solve(graph.constant(scipy.sparse.csr_array(self.mass.matrix).toarray()), force)
        return self.mass.inverse @ force
