"""Solves with shift·mass − (A − BK), for a few shifts whose factors are kept. A − BK is never formed."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from cachetools import Cache, LRUCache

from ..._algebra.arrays import Array
from ..._runtime.memory import available_bytes
from ..factor import Factor, SingularError, equilibrate
from ..pencil import Pencil, typical_row_rate
from ..standard_form import DescriptorForm
from .balancing import balance_parts

# Factors are kept up to this many bytes, or a quarter of the memory available; but never fewer than a few.
_KEPT_BYTES, _FEWEST_KEPT, _MOST_KEPT = 8e8, 4, 40
_SKETCH_ROWS = 1500


class _Factored(NamedTuple):
    """The factors of shift·mass − A, and their solves with B or, for the adjoint, with the K that is kept beside."""

    factor: Factor
    responses: dict[bool, tuple[Array, Array]]


class ShiftedSolver:
    """Solves with shift·mass − (A − BK), by Woodbury's identity on the factors of the open loop."""

    def __init__(self, mass: Any, A: Any, B: Array, most_kept: int = _MOST_KEPT) -> None:
        self._mass, self._A, self.B = mass, A, B
        self.K = np.zeros(B.shape[::-1])
        self.factorisations = 0
        # A factor counts as its size, clipped so that the number kept stays within its range.
        room = max(int(min(_KEPT_BYTES, available_bytes() / 4)), most_kept)
        least, most = room // most_kept, room // min(_FEWEST_KEPT, most_kept)
        self._factors: LRUCache[complex, _Factored] = LRUCache(room, lambda f: min(max(f.factor.nbytes, least), most))

    def set_gain(self, K: Array) -> None:
        self.K = K

    def solve(self, shift: complex, force: Array, adjoint: bool = False) -> Array:
        """The x with (shift·mass − A + BK)·x = force, by Woodbury's identity. A real shift must be a float."""
        factor, responses = self._factored(shift)
        free = factor.solve(force, adjoint)
        if not self.K.any():
            return free
        source, into, out_of = (self.K, self.K.T, self.B.T) if adjoint else (self.B, self.B, self.K)
        if adjoint not in responses or responses[adjoint][0] is not source:
            responses[adjoint] = source, factor.solve(into, adjoint)
        response = responses[adjoint][1]
        try:
            inputs = np.linalg.solve(np.eye(len(self.K)) + out_of @ response, out_of @ free)
        except np.linalg.LinAlgError:
            raise NoConvergenceError from None
        free -= (inputs.T @ response.T).T  # in the order of `free`, by columns
        return free

    def has_room_beside(self, shifts: set[complex]) -> bool:
        """Whether one more factor, as large as any so far, would leave those of these shifts at hand."""
        sizes = {shift: self._factors.getsizeof(Cache.__getitem__(self._factors, shift)) for shift in self._factors}
        needed = sum(size for shift, size in sizes.items() if shift in shifts) + max(sizes.values(), default=0)
        return bool(needed <= self._factors.maxsize)

    def factor(self, shift: complex) -> Factor:
        """The LU factors of shift·mass − A, for the open loop."""
        return self._factored(shift).factor

    def _factored(self, shift: complex) -> _Factored:
        if shift not in self._factors:
            self.factorisations += 1
            try:
                self._factors[shift] = _Factored(Factor(shift * self._mass - self._A), {})
            except SingularError:
                raise NoConvergenceError from None
        return self._factors[shift]


class ShiftedLoop(ShiftedSolver):
    """The closed loop, or with `adjoint` its transpose. It acts on forces, such as mass·x or massᵀ·λ.

    If `problem` is given, its inputs and its cost set the scales of states that the equations barely couple.
    """

    def __init__(self, pencil: Pencil, B: Array, problem: DescriptorForm | None = None) -> None:
        super().__init__(pencil.mass, pencil.A, B)
        self.pencil, self._mass_transposed = pencil, pencil.mass.T.tocsr()
        self.least_shift = 0.0  # Nearer to a multiple pole at zero, Woodbury's identity would lose every digit.
        self._rng = np.random.default_rng(0)

        sizes = scipy.sparse.coo_array(abs(pencil.A) + typical_row_rate(pencil.mass, pencil.A) * abs(pencil.mass))
        scales = equilibrate(sizes)
        if problem is not None:
            forces = np.linalg.norm(B / np.sqrt(problem.input_weight.diagonal()), axis=1)
            scales = balance_parts(sizes, *scales, forces, np.sqrt(problem.Q.diagonal()))
        self.row_scales, self.column_scales = scales
        # Each entry is added to a random one of a few, with a random sign. That keeps lengths and angles well enough.
        n, rows = pencil.size, min(pencil.size, _SKETCH_ROWS)
        places = self._rng.permutation(n) % rows, np.arange(n)
        signs = self._rng.choice([-1.0, 1.0], n)
        self._sketches = [scipy.sparse.csc_array((signs / each, places), shape=(rows, n)) for each in scales]

        noise = self.noise(1, adjoint=False)
        change = pencil.mass @ pencil.rates(pencil.A @ pencil.rates(noise))
        self.fast_rate = self.norm(change, False) / self.norm(noise, False) or 1.0

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose factors are at hand."""
        return [shift for shift in self._factors if abs(shift) >= self.least_shift]

    def times_mass(self, x: Array, adjoint: bool) -> Array:
        return times(self._mass_transposed if adjoint else self.pencil.mass, x)

    def noise(self, columns: int, adjoint: bool) -> Array:
        """Random forces that meet the constraints. Each mode's share, as `norm` measures it, is standard normal."""
        white = self._rng.standard_normal((self.pencil.size, columns)) * self._scales(adjoint)
        return self.times_mass(self.pencil.on_forces(white) if adjoint else self.pencil.rates(white), adjoint)

    def norm(self, forces: Array, adjoint: bool) -> float:
        return float(np.linalg.norm(forces / self._scales(adjoint)))

    def sketch(self, forces: Array, adjoint: bool) -> Array:
        """A random projection of these columns to fewer rows, which about keeps their inner products."""
        return times(self._sketches[adjoint], forces)

    def _scales(self, adjoint: bool) -> Array:
        return (self.column_scales if adjoint else self.row_scales)[:, None]


def times(matrix: Any, x: Array) -> Array:
    """The product of a real sparse matrix with x. For a complex x, SciPy would first make the matrix complex."""
    if x.ndim == 1:
        return matrix @ x
    # NumPy is slow on tall arrays of a few columns unless each column is contiguous, and SciPy wants rows.
    return np.asfortranarray((matrix @ np.ascontiguousarray(x).view(float)).view(x.dtype))


class NoConvergenceError(ValueError):
    """The sparse solver has given up."""

    def __init__(self) -> None:
        super().__init__(
            "the sparse solver did not converge: the plant has too many poles with next to no damping, or its rates "
            'span too many decades. Add damping, reduce the model first, or pass method="slycot" for a dense solver.'
        )
