"""The mass matrix, and solves with it."""

from typing import Any

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from .factor import Factor, SingularError

# Up to this size, a product with the inverse is quicker than a sparse solve.
_SMALL = 200


class Mass:
    """A square matrix, stored sparse. It is equilibrated, so that units do not make it look singular."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.coo_array(matrix)
        self.matrix.sum_duplicates()

    @cached_property
    def factor(self) -> Factor | None:
        """The LU factors, or None if the matrix is singular."""
        if not abs(self.matrix).sum(axis=1).all():
            return None
        try:
            return Factor.checked(self.matrix)
        except SingularError:
            return None

    def padded(self, count: int) -> "Mass":
        """The mass matrix with `count` more states, each of unit mass."""
        return Mass(scipy.sparse.block_diag([self.matrix, scipy.sparse.eye_array(count)])) if count else self

    def solve(self, b: Array) -> Array:
        """mass⁻¹·b, for a vector or for columns."""
        if len(b) <= _SMALL:
            return self.inverse @ b
        return self._regular.solve(b)

    @cached_property
    def inverse(self) -> Array:
        return self._regular.solve(np.eye(self.matrix.shape[0]))

    @property
    def _regular(self) -> Factor:
        if self.factor is None:
            raise ValueError(
                "mass is singular, so the plant has no update function, which this call needs. Simulate a descriptor "
                "system with closed_loop_response, compare_degrees or basin."
            )
        return self.factor

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}  # SuperLU's factors cannot be pickled.
