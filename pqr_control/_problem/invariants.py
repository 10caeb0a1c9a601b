"""Functions of the state that a plant keeps constant, such as the norm of a quaternion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from control import ControlArgument

from .._algebra.arrays import Array
from .._algebra.composition import compose
from .._algebra.terms import Terms
from .._runtime.locks import cached_property
from .._solvers.elimination import curved_state
from .._solvers.pencil import Pencil
from .._tracing import taylor
from .._tracing.kept_state import KeptState
from .._tracing.standins import tolerant_copy
from . import arguments

_INDEPENDENT, _ROUNDING = 1e-8, 1e-9
# A drift is excused below this share of the terms that cancel in it. Fitted coefficients are far from exact.
_CONSERVED = 1e-4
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
        """For each state, how far it moves before the surface bends, or 1 where that is not known.

        These follow the states' units, where the gradients alone would favour a state in small ones.
        """
        bends = self._bends
        with np.errstate(all="ignore"):
            # How much each invariant can change along its best state, before that state's slope is gone.
            spans = np.where(bends > 0, self.normals**2 / (4 * bends), 0).max(axis=1, keepdims=True)
            has_scale = (spans > 0) & ~self._is_linear.any(axis=1, keepdims=True)
            sizes = np.where(has_scale, np.sqrt(spans / bends), np.inf).min(axis=0)
        return np.where(np.isfinite(sizes), sizes, 1.0)

    @cached_property
    def dependent(self) -> Array:
        """For each invariant, a state that it fixes once the others are known, over as wide a range as may be."""
        normals = self.normals * self.sizes
        # A state that enters linearly never folds, so those that do are made to weigh less than it.
        linear = np.where(self._is_linear, np.abs(normals), 0).max(axis=1, keepdims=True)
        is_rival = (linear > 0) & (self._bends > 0)
        excess = np.divide(2 * np.abs(normals), linear, out=np.ones(normals.shape), where=is_rival)
        normals = normals / np.maximum(excess.max(axis=0), 1)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        triangle, order = scipy.linalg.qr(normals / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
        count, n = self.normals.shape
        if count >= n or abs(triangle[count - 1, count - 1]) < _INDEPENDENT:
            raise ValueError(
                "invariants must be fewer than the states, and have independent gradients at xeq. Drop any that "
                "follows from the others, or that is stationary there, as energy is at rest."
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
    def pull_slopes(self) -> Array:
        """From a small x to the change of the dependent states that brings it back to the surface."""
        return self._to_dependent @ self.normals

    def nearest(self, x: Array) -> Array:
        """A point of the surface near x, by the Gauss–Newton method; or x, if the surface is not known that far out."""
        if not self.is_exact and self.function is None:
            return x
        point, least = x, 1e-2 * self.sizes
        for _ in range(_NEWTON_STEPS):
            values, slopes = self._values_and_slopes(point)
            if not np.isfinite(slopes).all():
                break
            if (np.abs(values) <= _ON_THE_SURFACE * (np.abs(slopes) @ np.maximum(np.abs(point), least))).all():
                return point
            point = point - self.sizes * np.linalg.lstsq(slopes * self.sizes, values)[0]
        raise ValueError("no state near the start keeps the invariants at their values; start on their surface")

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms, "is_exact": self.is_exact, "function": None}  # The user's may not pickle.

    def _values_and_slopes(self, x: Array) -> tuple[Array, Array]:
        if self.is_exact or self.function is None:
            return self.terms(x), self.terms.jacobian(x)
        steps = 1e-6 * np.maximum(np.abs(x), 1e-2 * self.sizes)
        differences = [self.function(x + step) - self.function(x - step) for step in np.diag(steps)]
        return self.function(x), np.transpose(differences) / (2 * steps)

    @cached_property
    def _bends(self) -> Array:
        """[invariant, state]: the size of the coefficient of that state's square."""
        bends = np.zeros(self.normals.shape)
        if 2 in self.terms.groups:
            squares = self.terms.groups[2].select(np.ptp(self.terms.groups[2].indices, axis=1) == 0)
            bends[squares.rows, squares.indices[:, 0]] = np.abs(squares.coefficients)
        return bends

    @property
    def _is_linear(self) -> Array:
        """[invariant, state]: whether that state has a slope, and no square."""
        slopes = np.abs(self.normals)
        return (slopes > _ROUNDING * slopes.max(axis=1, keepdims=True)) & (self._bends == 0)

    @cached_property
    def _to_dependent(self) -> Array:
        change = np.zeros(self.normals.shape[::-1])
        change[self.dependent] = -np.linalg.inv(self.normals[:, self.dependent])
        return change


def expand_invariants(given: Any, xeq: Array, degree: int, labels: Sequence[str]) -> Invariants:
    """The argument `invariants` of `from_nlsys`."""
    if not callable(given):
        raise ControlArgument(f"invariants must be a function c(x) of the state, not a {type(given).__name__}")
    at_rest = arguments.real_array(given(xeq.copy()), "invariants(xeq)").ravel()
    if not len(at_rest):
        raise ValueError("invariants(xeq) has no entries; return a number, or a list of them")

    def listed(function: Callable[[Array], Any]) -> Callable[[Array], Array]:
        return lambda x: np.ravel(function(x.copy()))

    def offset(x: Array) -> Array:
        return np.ravel(given(xeq + x)) - at_rest

    rows = [f"invariant {i}" for i in range(len(at_rest))]
    with KeptState(given) as kept:
        versions = map(listed, [given, tolerant_copy(given)])
        _, terms = taylor.expand(listed(given), versions, xeq, max(degree, 2), rows, labels, kept)
    return Invariants(terms, _agree(terms, offset, np.maximum(np.abs(xeq), 1)), offset)


def _agree(terms: Terms, function: Callable[[Array], Array], sizes: Array) -> bool:
    """Whether the series is the function itself, even far out."""
    points = np.random.default_rng(0).standard_normal((4, len(sizes))) * sizes
    try:
        with taylor.quietly():
            return all(np.allclose(terms(x), function(x), rtol=1e-11, atol=0) for x in points)
    except taylor.DOMAIN_ERRORS:
        return False


def check_conserved(invariants: Invariants, terms: Terms, degree: int, discrete: bool) -> None:
    """Refuse invariants that the plant changes. They are followed as series, along a curve in their surface."""
    n, (mass, constrained) = terms.nrows, invariants.as_constraints(terms)
    pencil = Pencil(mass, constrained.sparse_linear_part()[:, :n])
    direction = np.random.default_rng(0).uniform(0.5, 1, (terms.nvariables, 1))
    direction[:n] = pencil.projected(direction[:n] * invariants.sizes[:, None])
    curve, _ = curved_state(pencil, constrained.of_degree(2, degree), direction, degree, with_multipliers=False)

    drifts = _drifts(invariants.terms, terms, curve, degree, discrete)
    magnitudes = {d: np.abs(part) for d, part in curve.items()}
    sizes = _drifts(_absolute(invariants.terms), _absolute(terms), magnitudes, degree, discrete)
    # Where all of a degree's terms are zero, what is left of them is rounding.
    scales = np.append(invariants.sizes, np.ones(terms.nvariables - n))
    rates = (np.abs(terms.linear_part()) * scales / scales[:n, None])[invariants.terms.variables_used]
    rounding = 1e-6 * np.abs(invariants.normals * invariants.sizes).max(axis=1) * rates.max()
    is_drifting = np.abs(drifts) > _CONSERVED * (np.maximum.accumulate(sizes, axis=1) + rounding[:, None])
    if is_drifting.any():
        row, place = np.argwhere(is_drifting)[0]
        raise ValueError(
            f"entry {row} of invariants is not conserved: the plant changes it, in its terms of degree {place + 1}. "
            "An invariant must keep its value at xeq, whatever the inputs are."
        )


def _drifts(invariants: Terms, terms: Terms, curve: dict[int, Array], degree: int, discrete: bool) -> Array:
    """A column for each degree of the invariants' rate, or their next value."""
    degrees, (count, n) = range(1, degree + 1), (invariants.nrows, invariants.nvariables)
    motion = {d: compose(terms, curve, d) for d in degrees}
    if discrete:
        return np.hstack([compose(invariants, motion, d) for d in degrees])
    states = {d: part[:n] for d, part in curve.items()}
    slopes = {d: compose(invariants.derivative, states, d).reshape(count, n) for d in degrees}
    slopes[0] = invariants.linear_part()
    return np.hstack([sum(slopes[d - e] @ motion[e] for e in range(1, d + 1)) for d in degrees])


def _absolute(terms: Terms) -> Terms:
    groups = [group._replace(coefficients=np.abs(group.coefficients)) for group in terms.groups.values()]
    return Terms(groups, terms.nrows, terms.nvariables)
