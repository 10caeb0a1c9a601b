"""The equations of a polynomial plant, apart from its names and timebase."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expression import graph
from .._expression.graph import Expression
from .mass import Mass


@dataclass(frozen=True, eq=False)
class Dynamics:
    """mass·ẋ = terms(x, u), or the same for the next x. Arguments are points or batches."""

    terms: Terms
    mass: Mass | None

    def rate(self, x: Array, u: Array) -> Array:
        """ẋ, or the next x."""
        force = self.terms(np.concatenate([x, u], dtype=float))
        return force if self.mass is None else self.mass.solve(force)

    def jacobian(self, x: Array, u: Array) -> Array:
        """The derivative of `rate` in [x; u]."""
        slopes = self.terms.jacobian(np.concatenate([x, u], dtype=float))
        if self.mass is None:
            return slopes
        return self.mass.solve(slopes.reshape(len(x), -1)).reshape(slopes.shape)

    def express(self, x: Expression, u: Expression) -> Expression:
        force = graph.call(self.terms, graph.concatenate([x, u]))
        return force if self.mass is None else self.mass.inverse @ force
