"""The linear structure of mass·ẋ = Ax + force, whether or not the mass matrix is singular.

Some combinations of the equations, L, are *algebraic*: L·mass = 0. Some directions of the state, P, are
*multipliers*: like a pressure, they are neither differentiated nor in any algebraic equation. With D for the other
rows, one matrix then answers every question,

    J = D·(mass − A·P) + L·A,

since J⁻¹·D·force is the rate of the state plus the multipliers. J is regular just if the index is at most 1,
or 2 of the Stokes kind. With a regular mass matrix, it is that matrix.
"""

from copy import copy
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._algebra.arrays import Array, column
from .._algebra.terms import Group, Terms
from .._runtime.locks import cached_property
from .factor import Factor, SingularError, equilibrate

# Up to this size, null spaces are computed. Beyond it they must show as rows and columns of zeros.
_MOST_DENSE = 1000
_RANK_TOLERANCE, _ROUNDING = 1e-12, 1e-9

_SINGULAR_PENCIL = (
    "mass and A form a singular pencil: the equations do not determine the state. Look for an algebraic equation "
    "that repeats others, or a state that none fixes. If a pressure is known only up to a constant, pin it: "
    "replace one continuity equation by p = 0 at that node."
)
_HIGHER_INDEX = (
    "mass is singular, and the plant has a higher index than can be handled, which is 1, or 2 of the Stokes kind. "
    "Lower the index by differentiating the constraints, or eliminate them."
)
_HIDDEN_NULL_SPACE = f" Above {_MOST_DENSE} states, each algebraic equation must also be a row of zeros in mass."
_NOT_STOKES = (
    "mass is singular and the plant has index 2, but not of the Stokes kind: {}. Lower the index by differentiating "
    "the constraint, or eliminate it."
)


class Pencil:
    """The pair (mass, A), with J factored. Methods take a vector or columns.

    `regular` is the factored mass matrix, if that is known to have an inverse.
    """

    def __init__(self, mass: Any, A: Any, regular: Factor | None = None) -> None:
        self.mass, self.A = scipy.sparse.csr_array(mass), scipy.sparse.csr_array(A)
        n = self.size = self.A.shape[0]
        self.pins = scipy.sparse.csr_array((n, n))  # the entries added to A, to pin pressures
        self.free_constants: list[Array] = []  # the states of each pressure that had to be pinned
        if regular is not None:
            self._factor, self._is_differential = regular, np.ones(n, bool)
            self._algebraic = self._multipliers = scipy.sparse.csr_array((n, n))
            return
        self._algebraic, is_algebraic = _left_null_space(self.mass)
        self._is_differential = ~is_algebraic
        self._pin_free_constants()
        self._multipliers = _left_null_space((self._of_differential(self.mass) + self._algebraic @ self.A).T)[0].T
        try:
            self._factor = Factor.checked(self._matrix(self.A))
        except SingularError:
            raise ValueError(self._diagnosis()) from None
        self._check_pins()

    @property
    def has_constraints(self) -> bool:
        return not self._is_differential.all()

    @cached_property
    def order(self) -> int:
        """The number of states that are left once the constraints are eliminated."""
        return int(self._is_differential.sum()) - round(self._multipliers.diagonal().sum())

    @property
    def is_differentiated(self) -> Array:
        """For each state, whether its rate is in some equation."""
        return abs(self.mass).sum(axis=0) > 0

    @property
    def is_constraint(self) -> Array:
        """For each row, whether it is part of an algebraic equation."""
        return abs(self._algebraic).sum(axis=0) > 0

    @cached_property
    def has_multiplier(self) -> Array:
        """For each state, whether a multiplier moves it."""
        return abs(self._multipliers).sum(axis=1) > 0

    @cached_property
    def may_jump(self) -> Array:
        """For each state, whether it can jump with the input."""
        if self._has_only_multipliers:
            return self.has_multiplier
        forces = np.random.default_rng(0).standard_normal(self.size) * self._factor.row_scales
        jump = np.abs(self.correction(forces)) / self.state_scales
        return self.has_multiplier | (jump > _ROUNDING * jump.max())

    @cached_property
    def _has_only_multipliers(self) -> bool:
        """Whether every algebraic state is a multiplier. Each has a constraint, which removes one more state."""
        return self.order + 2 * round(self._multipliers.diagonal().sum()) == self.size

    @property
    def state_scales(self) -> Array:
        """Sizes at which the states are alike in the equations."""
        return 1 / self._factor.column_scales

    def rates(self, force: Array) -> Array:
        """The rate that a force gives the state, along the constraints and with no multipliers."""
        both = self._factor.solve(force * column(self._is_differential, force))
        return both - self._multipliers @ both

    def multipliers(self, force: Array) -> Array:
        """The multipliers that keep the state on the constraints under this force."""
        return self._multipliers @ self._factor.solve(force * column(self._is_differential, force))

    def correction(self, force: Array) -> Array:
        """The change of the state that cancels the force in the algebraic equations."""
        both = self._factor.solve(self._algebraic @ force)
        return self._multipliers @ both - both

    def projected(self, x: Array) -> Array:
        """The consistent projection of x: on the constraints with no input, and with no multipliers."""
        return self.rates(self.mass @ x) if self.has_constraints else x

    def differential_part(self, x: Array) -> Array:
        """The result of `projected`, for an x that meets the constraints under some input. It often takes no solve."""
        return x - self._multipliers @ x if self._has_only_multipliers else self.projected(x)

    def completed(self, x: Array, force: Any = 0) -> Array:
        """A state that meets the constraints, with its multipliers filled in."""
        return x + self.multipliers(self.A @ x + force) if self._multipliers.nnz else x

    def on_forces(self, covectors: Array) -> Array:
        """The transpose of `rates`: from covectors on the state's rate to covectors on the force."""
        both = self._factor.solve(covectors - self._multipliers.T @ covectors, transposed=True)
        return both * column(self._is_differential, both)

    def through_multipliers(self, covectors: Array) -> Array:
        """The transpose of `completed`."""
        both = self._factor.solve(self._multipliers.T @ covectors, transposed=True)
        return covectors + self.A.T @ (both * column(self._is_differential, both))

    def feedthrough(self, B: Array) -> Array:
        """The part of the state that follows the input at once."""
        return self.completed(self.correction(B), B) if self.has_constraints else np.zeros(B.shape)

    def with_jacobian(self, jacobian: Any) -> "Pencil":
        """The pencil whose `correction` is a Newton step, at a point where the force has this Jacobian."""
        pencil = copy(self)
        pencil._factor = Factor(self._matrix(jacobian))
        return pencil

    def check_stokes(self, terms: Terms) -> None:
        """Refuse index 2 unless its constraints are linear and hold no input, and its multipliers enter linearly."""
        if not self._multipliers.nnz:
            return
        n, rng = self.size, np.random.default_rng(0)
        point = rng.uniform(1, 2, terms.nvariables)
        point[:n] *= self.state_scales
        moved = point.copy()
        moved[:n] += self._multipliers @ (rng.uniform(1, 2, n) * self.state_scales)
        # The algebraic equations that only a multiplier can keep are those whose force shows in one.
        covector = self._multipliers.T @ (rng.uniform(1, 2, n) / self.state_scales)
        weights = self._factor.solve(covector, transposed=True)
        noise = _ROUNDING * np.abs(weights * self._factor.row_scales).max() / self._factor.row_scales
        weights, noise = self._algebraic.T @ weights, abs(self._algebraic).T @ noise
        has_multiplier = np.append(self.has_multiplier, np.zeros(terms.nvariables - n, bool))

        for degree, group in terms.groups.items():
            if degree == 1:
                group = group.select(group.indices[:, 0] >= n)
            in_constraints = group.select(noise[group.rows] > 0)
            values = _values(in_constraints, point)
            if abs(weights[in_constraints.rows] @ values) > noise[in_constraints.rows] @ np.abs(values):
                fault = "an input" if degree == 1 else "a nonlinear term"
                raise ValueError(_NOT_STOKES.format(f"{fault} enters a constraint on the differential states"))
            touched = group.select(np.count_nonzero(has_multiplier[group.indices], axis=1) > 0)
            after = _values(touched, moved)
            change = np.bincount(touched.rows, after - _values(touched, point))
            if (np.abs(change) > _ROUNDING * np.bincount(touched.rows, np.abs(after))).any():
                raise ValueError(_NOT_STOKES.format("a multiplier, such as a pressure, is in a nonlinear term"))

    def _of_differential(self, matrix: Any) -> Any:
        return scipy.sparse.diags_array(self._is_differential.astype(float)) @ matrix

    def _matrix(self, jacobian: Any) -> Any:
        return self._of_differential(self.mass - self.A @ self._multipliers) + self._algebraic @ jacobian

    def _pin_free_constants(self) -> None:
        """Pin each pressure of which only differences act, by adding its first value to the equation of that number.

        That equation follows from the others, so it now says p = 0.
        """
        pressures = np.flatnonzero(~self.is_differentiated & (abs(self._algebraic @ self.A).sum(axis=0) == 0))
        if len(pressures) < 2:
            return
        gradient = self.A[:, pressures]
        count, regions = connected_components(abs(gradient).T @ abs(gradient))
        members = scipy.sparse.csr_array((np.ones(len(pressures)), (np.arange(len(pressures)), regions)))
        net_forces, sizes = abs(gradient @ members).sum(axis=0), (abs(gradient) @ members).sum(axis=0)
        for region in np.arange(count)[net_forces < _RANK_TOLERANCE * sizes]:
            states = pressures[regions == region]
            first = states[0]
            if not self._is_differential[first]:
                strength = abs(self.A[[first]]).max() * abs(self.A[:, [first]]).max() / abs(self.A).max()
                self.pins = self.pins + scipy.sparse.csr_array(([strength], ([first], [first])), self.A.shape)
                self.free_constants.append(states)
        self.A = self.A + self.pins

    def _check_pins(self) -> None:
        if not self.free_constants:
            return
        rates = self.rates(np.random.default_rng(0).standard_normal(self.size) * self._factor.row_scales)
        if (np.abs(self.pins @ rates) > 1e-7 * (abs(self.A) @ np.abs(rates))).any():
            raise ValueError(_SINGULAR_PENCIL)

    def _diagnosis(self) -> str:
        """The message for a singular J: the index is too high if the pencil has an inverse at some rate."""
        rate = typical_row_rate(self.mass, self.A)
        for multiple in (0.7390851, 1.3e-3, 2.1e3):
            try:
                Factor.checked(multiple * rate * self.mass - self.A)
            except SingularError:
                continue
            return _HIGHER_INDEX + (_HIDDEN_NULL_SPACE if self.size > _MOST_DENSE else "")
        return _SINGULAR_PENCIL


def typical_row_rate(mass: Any, A: Any) -> float:
    """A rate at which the two sides of the equations are alike."""
    inertia, force = abs(mass).sum(axis=1), abs(A).sum(axis=1)
    has_both = (inertia > 0) & (force > 0)
    return float(np.median(force[has_both] / inertia[has_both])) if has_both.any() else 1.0


def _values(group: Group, point: Array) -> Array:
    return group.coefficients * point[group.indices].prod(axis=1)


def _left_null_space(matrix: Any) -> tuple[Any, Array]:
    """Which rows depend on the others, and the projector whose row for each of those is the combination that is 0."""
    n = matrix.shape[0]
    is_dependent = abs(matrix).sum(axis=1) == 0
    rows = np.flatnonzero(~is_dependent)
    if n > _MOST_DENSE or not len(rows):
        return scipy.sparse.diags_array(is_dependent.astype(float), format="csr"), is_dependent

    row_scales, column_scales = equilibrate(scipy.sparse.coo_array(matrix))
    scaled = (matrix.toarray() / row_scales[:, None] / column_scales)[rows]
    triangle, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _RANK_TOLERANCE * abs(triangle[0, 0])).sum())
    free, bound = rows[order[:rank]], rows[order[rank:]]
    shares = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    shares[np.abs(shares) < _RANK_TOLERANCE] = 0
    is_dependent[bound] = True
    combinations = np.diag(is_dependent.astype(float))
    combinations[np.ix_(bound, free)] = -shares * row_scales[bound, None] / row_scales[free]
    return scipy.sparse.csr_array(combinations), is_dependent
