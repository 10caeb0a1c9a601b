"""Functions of the state that a plant keeps constant, such as the norm of a quaternion."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.composition import compose
from .._algebra.differences import finite_difference
from .._algebra.terms import Terms, linear_group
from .._runtime.locks import cached_property
from .._solvers.elimination import constrained_state
from .._solvers.pencil import Pencil

_INDEPENDENT, _ROUNDING = 1e-8, 1e-9
# A drift is excused below this share of the terms that cancel in it. Fitted coefficients are far from exact.
_CONSERVED, _FIT_ERROR = 1e-4, 1e-7
_MIXED_DIRECTIONS = 16
_ON_THE_SURFACE, _NEWTON_STEPS = 1e-12, 50


@dataclass(frozen=True, eq=False)
class Invariants:
    """The surface terms(x) = 0, in deviations. Unless `is_exact`, the terms are only the series of `function`."""

    terms: Terms
    is_exact: bool
    function: Callable[[Array], Array] | None = None

    @cached_property
    def normals(self) -> Array:
        """The gradients at the operating point, as rows."""
        return self.terms.linear_part()

    @cached_property
    def sizes(self) -> Array:
        """For each state, the distance over which the surface curves, or 1 where that is not known.

        These follow the states' units, where the gradients alone would favour a state in small ones.
        """
        return np.where(self._known_sizes > 0, self._known_sizes, 1.0)

    @property
    def reach(self) -> Array:
        """`sizes`, with infinity where no curvature is known."""
        return np.where(self._known_sizes > 0, self._known_sizes, np.inf)

    @cached_property
    def typical_gradients(self) -> Array:
        """The sizes of the gradients, as rows, where the surface has begun to curve."""
        return np.abs(self.normals) + 2 * self._square_coefficients * self._known_sizes

    @cached_property
    def dependent(self) -> Array:
        """For each invariant, a state that it fixes once the others are known, over as wide a range as may be."""
        normals = self.normals * self.sizes
        # A state that enters linearly never folds, so those that do are made to weigh less than it.
        linear = np.where(self._is_linear, np.abs(normals), 0).max(axis=1, keepdims=True)
        is_rival = (linear > 0) & (self._square_coefficients > 0)
        excess = np.divide(2 * np.abs(normals), linear, out=np.ones(normals.shape), where=is_rival)
        normals = normals / np.maximum(excess.max(axis=0), 1)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        triangle, order = scipy.linalg.qr(normals / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
        count, n = self.normals.shape
        if count >= n or abs(triangle[count - 1, count - 1]) < _INDEPENDENT:
            raise ValueError(
                "invariants must be fewer than the states, and have independent gradients at xeq. Drop any that "
                "follows from the others, or that is stationary there, as energy is at an equilibrium."
            )
        return order[:count]

    def as_constraints(self, terms: Terms) -> tuple[Any, Terms]:
        """A mass matrix and terms, in which the invariants take the place of the dependent states' equations."""
        is_free = np.ones(terms.nrows, bool)
        is_free[self.dependent] = False
        groups = [group.select(is_free[group.rows]) for group in terms.groups.values()]
        groups += [group._replace(rows=self.dependent[group.rows]) for group in self.terms.groups.values()]
        return scipy.sparse.diags_array(is_free.astype(float)), Terms(groups, terms.nrows, terms.nvariables)

    @property
    def pull_jacobian(self) -> Array:
        """The matrix from a small x to the change of the dependent states that projects it on the surface."""
        return self._to_dependent @ self.normals

    def nearest(self, x: Array) -> Array:
        """A point of the surface near x, by the Gauss–Newton method; or x, if the surface is not known that far out."""
        if not self.is_exact and self.function is None:
            return x
        point, least = x, 1e-2 * self.sizes
        for _ in range(_NEWTON_STEPS):
            values, gradients = self._values_and_gradients(point)
            if not np.isfinite(gradients).all():
                break
            if (np.abs(values) <= _ON_THE_SURFACE * (np.abs(gradients) @ np.maximum(np.abs(point), least))).all():
                return point
            point = point - self.sizes * np.linalg.lstsq(gradients * self.sizes, values)[0]
        raise ValueError("no state near the start keeps the invariants at their values; start on their surface")

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms, "is_exact": self.is_exact, "function": None}  # The user's may not pickle.

    def _values_and_gradients(self, x: Array) -> tuple[Array, Array]:
        if self.is_exact or self.function is None:
            return self.terms(x), self.terms.jacobian(x)
        steps = 1e-6 * np.maximum(np.abs(x), 1e-2 * self.sizes)
        return self.function(x), finite_difference(self.function, x, steps)

    @cached_property
    def _known_sizes(self) -> Array:
        """The values of `sizes`, with 0 for those that are not known."""
        coefficients = self._square_coefficients
        with np.errstate(all="ignore"):
            # How much each invariant can change along its best state, before its derivative in that state vanishes.
            spans = np.where(coefficients > 0, self.normals**2 / (4 * coefficients), 0).max(axis=1, keepdims=True)
            has_scale = (spans > 0) & ~self._is_linear.any(axis=1, keepdims=True)
            sizes = np.where(has_scale, np.sqrt(spans / coefficients), np.inf).min(axis=0)
        return np.where(np.isfinite(sizes), sizes, 0.0)

    @cached_property
    def _square_coefficients(self) -> Array:
        """[invariant, state]: the size of the coefficient of that state's square."""
        coefficients = np.zeros(self.normals.shape)
        if 2 in self.terms.groups:
            squares = self.terms.groups[2].select(np.ptp(self.terms.groups[2].indices, axis=1) == 0)
            coefficients[squares.rows, squares.indices[:, 0]] = np.abs(squares.coefficients)
        return coefficients

    @property
    def _is_linear(self) -> Array:
        """[invariant, state]: whether the invariant is linear in that state, with no square."""
        gradients = np.abs(self.normals)
        return (gradients > _ROUNDING * gradients.max(axis=1, keepdims=True)) & (self._square_coefficients == 0)

    @cached_property
    def _to_dependent(self) -> Array:
        change = np.zeros(self.normals.shape[::-1])
        change[self.dependent] = -np.linalg.inv(self.normals[:, self.dependent])
        return change


def check_conserved(invariants: Invariants, terms: Terms, degree: int, discrete: bool) -> None:
    """Refuse invariants that the plant changes. They are followed as series, along curves in their surface.

    A drift is compared with the terms that cancel in it. Along any one curve, a variable in large units could hide
    the leak of another, so each is also moved alone, and with others at random scales.
    """
    n, (mass, constrained) = terms.nrows, invariants.as_constraints(terms)
    pencil, higher = Pencil(mass, constrained.sparse_linear_part()[:, :n]), constrained.of_degree(2, degree)
    # The step of an integration method keeps a curved invariant only roughly, in its terms above the linear ones.
    is_rough = discrete & (invariants.terms.of_degree(2, degree).abs()(np.ones(n)) > 0)
    # In a short step, the state itself would dwarf any leak, so a leak is compared with the step's change.
    change = Terms([*terms.groups.values(), linear_group(-scipy.sparse.eye_array(n))], n, terms.nvariables)
    sizes_of = invariants.terms.abs(), (change if discrete else terms).abs()

    for number, direction in enumerate(_directions(invariants, terms.nvariables)):
        direction[:n] = pencil.projected(direction[:n])
        curve, _ = constrained_state(pencil, higher, direction, degree, with_multipliers=False)
        magnitudes = {d: np.abs(part) for d, part in curve.items()}
        sizes = _drifts(*sizes_of, magnitudes, degree, discrete=False)
        # Where all of a degree's terms are zero, what is left of them is rounding, or the error of a fit.
        rates = np.hstack([compose(sizes_of[1], magnitudes, d) for d in range(1, degree + 1)])
        allowed = _CONSERVED * sizes + _FIT_ERROR * _envelope(sizes + invariants.typical_gradients @ rates)
        if discrete:
            whole = _drifts(sizes_of[0], terms.abs(), magnitudes, degree, discrete)
            allowed += _ROUNDING * _envelope(whole)
            allowed[is_rough, 1:] += np.inf if number else _CONSERVED * np.maximum.accumulate(whole, 1)[is_rough, 1:]
        is_drifting = np.abs(_drifts(invariants.terms, terms, curve, degree, discrete)) > allowed
        if is_drifting.any():
            row, place = np.argwhere(is_drifting)[0]
            raise ValueError(
                f"entry {row} of invariants is not conserved: the plant changes it, in its terms of degree "
                f"{place + 1}. An invariant must keep its value at xeq, whatever the inputs are."
            )


def _directions(invariants: Invariants, nvariables: int) -> Iterator[Array]:
    """Columns [x; u] in which all variables move, then each alone, and then some at scales that differ widely."""
    rng, sizes = np.random.default_rng(0), np.ones((nvariables, 1))
    sizes[: len(invariants.sizes), 0] = invariants.sizes
    yield rng.uniform(0.5, 1, sizes.shape) * sizes
    for variable in np.setdiff1d(np.arange(nvariables), invariants.dependent):
        yield (np.arange(nvariables) == variable)[:, None] * sizes
    for _ in range(_MIXED_DIRECTIONS):
        yield rng.choice([-1, 0, 1], sizes.shape) * 10 ** rng.uniform(-6, 6, sizes.shape) * sizes


def _envelope(sizes: Array) -> Array:
    """For each row, the least geometric sequence that starts at its first positive entry and bounds the others."""
    envelope = np.zeros(sizes.shape)
    for row in np.flatnonzero(sizes.any(axis=1)):
        first = np.flatnonzero(sizes[row])[0]
        ratios, steps = sizes[row, first:] / sizes[row, first], np.arange(sizes.shape[1] - first)
        growth = (ratios[1:] ** (1 / steps[1:])).max(initial=0)
        envelope[row, first:] = sizes[row, first] * growth**steps
    return envelope


def _drifts(invariants: Terms, terms: Terms, curve: dict[int, Array], degree: int, discrete: bool) -> Array:
    """A column for each degree of the invariants' rate, or their next value."""
    degrees, (count, n) = range(1, degree + 1), (invariants.nrows, invariants.nvariables)
    rates = {d: compose(terms, curve, d) for d in degrees}
    if discrete:
        return np.hstack([compose(invariants, rates, d) for d in degrees])
    states = {d: part[:n] for d, part in curve.items()}
    gradients = {d: compose(invariants.derivative, states, d).reshape(count, n) for d in degrees}
    gradients[0] = invariants.linear_part()
    return np.hstack([sum(gradients[d - e] @ rates[e] for e in range(1, d + 1)) for d in degrees])
