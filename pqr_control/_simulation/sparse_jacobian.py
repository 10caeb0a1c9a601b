"""The linearisation of a large loop, which is known only by solves with sparse factors."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array, chunks
from .._problem.polynomial_system import PolynomialSystem, dynamics_of
from .._solvers.pencil import Pencil
from .._solvers.sparse.shifted import ShiftedLoop, ShiftedSolver
from .closed_loop import ClosedLoop
from .variation import Variation

_KEPT_FACTORS = 3
_BLOCK_ENTRIES = 2**20


class SparseJacobian:
    """The loop's Jacobian J = mass⁻¹·(A + B·gain). A and B start at the operating point, and `gain` at zero.

    For a plant that is not polynomial, A and B are the model's, until `match_plant` corrects them.
    """

    _A: scipy.sparse.csr_array
    _B: Array

    def __init__(self, loop: ClosedLoop) -> None:
        system = loop.plant.system if isinstance(loop.plant.system, PolynomialSystem) else loop.problem.model
        self._loop, self._pencil = loop, dynamics_of(system).pencil
        self._terms = loop.problem.controller_states.added_to(system)
        self.mass = scipy.sparse.block_diag([self._pencil.mass, scipy.sparse.eye_array(loop.size - loop.n)], "csr")
        self._take(self._terms.sparse_linear_part())
        self._is_at_origin = True
        self.gain = np.zeros((len(loop.ueq), loop.size))

    def move_to(self, state: Array, u: Array, disturbance: Array | None = None) -> None:
        """Linearise at this point, which needs new factors."""
        loop, self._is_at_origin = self._loop, False
        x, inputs = loop.in_plant_coordinates(state[: loop.n], u, disturbance)
        if not isinstance(loop.plant.system, PolynomialSystem):
            x, inputs = x - loop.plant.xeq, inputs - loop.plant.ueq
        self._take(self._terms.sparse_jacobian(np.concatenate([x, state[loop.n :], inputs])))

    def solve(self, shift: float, forces: Array) -> Array:
        """(shift·I − J)⁻¹·rates, where forces = mass·rates. The last few factors are kept."""
        self._solver.set_gain(-self.gain)
        states, n = self._solver.solve(shift, forces), self._loop.n
        if self._pencil.has_constraints:
            states[:n] = self._pencil.differential_part(states[:n])
        return states

    def match_plant(self, variation: Variation, t: float) -> None:
        """Correct the model's Jacobian to that of a plant that is not polynomial, by central differences."""
        loop, steps = self._loop, variation.steps
        model = scipy.sparse.hstack([self._A, self._B], "csc")
        # The part of each row that the plant's rounding, and the error of a difference, can account for.
        noise = abs(model) @ (1e-10 * steps + 1e-15 * np.append(loop.magnitudes, np.abs(loop.ueq)))

        def excess(changes: Array) -> Array:
            forces = self.mass @ variation.response(np.full(changes.shape[1], t), changes) - model @ changes
            forces[loop.n :] = 0
            return np.where(np.abs(forces) > noise[:, None], forces, 0)

        if not excess(steps[:, None] * np.random.default_rng(0).uniform(0.5, 1, (len(steps), 2))).any():
            return
        columns = differences_by_column(excess, steps)
        self._set(self._A + columns[:, : loop.size], self._B + columns[:, loop.size :].toarray())
        self._is_at_origin = False

    def open_loop(self) -> ShiftedLoop:
        """J with no gain, in the form that the sparse solvers take."""
        is_plants = self._is_at_origin and self._loop.size == self._loop.n
        return ShiftedLoop(self._pencil if is_plants else Pencil(self.mass, self._A), self._B)

    def _take(self, jacobian: scipy.sparse.csr_array) -> None:
        size = self._loop.size
        pins = self._pencil.pins.copy()
        pins.resize((size, size))
        self._set(jacobian[:, :size] + pins, jacobian[:, size + self._loop.problem.controls].toarray())

    def _set(self, A: scipy.sparse.csr_array, B: Array) -> None:
        self._A, self._B, self._solver = A, B, ShiftedSolver(self.mass, A, B, _KEPT_FACTORS)


def differences_by_column(change_of: Callable[[Array], Array], steps: Array) -> scipy.sparse.csr_array:
    """A Jacobian, from a function that gives its product with small changes. No dense square matrix is formed."""
    changes, blocks = scipy.sparse.diags_array(steps, format="csc"), []
    for part in chunks(len(steps), _BLOCK_ENTRIES // len(steps)):
        blocks.append(scipy.sparse.csc_array(change_of(changes[:, part].toarray()) / steps[part]))
    return scipy.sparse.hstack(blocks, "csr")
