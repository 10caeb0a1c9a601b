"""The linearisation of a large loop, which is known only by solves with sparse factors."""

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._problem.plant import PolynomialSystem, dynamics_of
from .._solvers.factor import Factor
from .._solvers.pencil import Pencil
from .._solvers.sparse.decay import Decay, NotStableError
from .._solvers.sparse.shifted import NoDecayError, ShiftedLoop
from .loop import Loop

_KEPT_FACTORS = 3
# About the chance that a mode which grows goes unseen.
_DECAYED = 1e-3


class SparseSlopes:
    """J, the slopes of `Loop.rate`, is that of the open loop and then `gain`. It starts as that at rest, with no gain.

    The slopes of a plant that is not polynomial are taken from the model.
    """

    def __init__(self, loop: Loop) -> None:
        system = loop.plant.system if isinstance(loop.plant.system, PolynomialSystem) else loop.problem.model
        self._loop, self._pencil = loop, dynamics_of(system).pencil
        self._terms = loop.problem.own_states.added_to(system)
        self.mass = scipy.sparse.block_diag([self._pencil.mass, scipy.sparse.eye_array(loop.size - loop.n)], "csr")
        self._take(self._terms.sparse_linear_part())
        self.gain = np.zeros((len(loop.ueq), loop.size))

    def move_to(self, state: Array, u: Array) -> None:
        """Take the slopes at this point, which is dear."""
        loop = self._loop
        x, inputs = loop.in_plant_coordinates(state[: loop.n], u, None)
        if not isinstance(loop.plant.system, PolynomialSystem):
            x, inputs = x - loop.plant.xeq, inputs - loop.plant.ueq
        self._take(self._terms.sparse_jacobian(np.concatenate([x, state[loop.n :], inputs])))

    def solve(self, shift: float, forces: Array) -> Array:
        """(shift·I − J)⁻¹·rates, where forces = mass·rates, by Woodbury's identity. The last few factors are kept."""
        factor, response = self._factors.pop(shift) if shift in self._factors else self._factored(shift)
        self._factors[shift] = factor, response
        n = self._loop.n
        states = factor.solve(forces)
        if self.gain.any():
            states -= response @ np.linalg.solve(self.gain @ response - np.eye(len(self.gain)), self.gain @ states)
        if self._pencil.has_constraints:
            states[:n] = self._pencil.bare(states[:n])
        return states

    def growth_rate(self) -> float:
        """That of a mode of J that does not decay, or 0 if none is found. It takes several factorisations."""
        loop = ShiftedLoop(self._pencil if self._loop.size == self._loop.n else Pencil(self.mass, self._A), self._B)
        loop.set_gain(-self.gain)
        try:
            for _step in Decay(loop, loop.noise(1, adjoint=False), _DECAYED):
                pass
        except NotStableError as mode:
            return mode.pole.real
        except NoDecayError:
            return 0.0
        return 0.0

    def _take(self, slopes: scipy.sparse.csr_array) -> None:
        size = self._loop.size
        pins = self._pencil.pins.copy()
        pins.resize((size, size))
        self._A, self._B = slopes[:, :size] + pins, slopes[:, size + self._loop.problem.controls].toarray()
        self._factors: dict[float, tuple[Factor, Array]] = {}  # the one used last comes last

    def _factored(self, shift: float) -> tuple[Factor, Array]:
        if len(self._factors) >= _KEPT_FACTORS:
            del self._factors[next(iter(self._factors))]
        factor = Factor(shift * self.mass - self._A)
        return factor, factor.solve(self._B)
