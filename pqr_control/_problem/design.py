"""The result of a design, which every kind of controller wraps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array, Series
from .._algebra.polynomial import Polynomial
from .._algebra.terms import Group, Terms, linear_group
from .plant import PolynomialSystem


@dataclass(frozen=True)
class Design:
    """All but `model` and `integrators` act on [x; z], with z the integrators' states."""

    model: PolynomialSystem
    integrators: Array  # q × n
    Q: Array
    R: Array
    N: Array
    extra_cost: Terms
    degree: int
    K: Array
    S: Array
    E: Array
    amplitudes: Array  # a size for each state that follows its units, so that norms need not depend on them
    law: Polynomial
    value: Polynomial

    @property
    def discrete(self) -> bool:
        return bool(self.model.dt)

    def truncate(self, degree: int) -> "Design":
        return replace(self, degree=degree, law=self.law._between(0, degree), value=self.value._between(0, degree + 1))

    def running_cost(self, x: Array, u: Array) -> Array:
        point = np.concatenate([x, u])
        cost = (point * (self._weight @ point)).sum(axis=0)
        return cost + self.extra_cost(point)[0] if self.extra_cost.groups else cost

    def cost_gradient(self, x: Array, u: Array) -> Array:
        """The derivative of the running cost in [x; u]."""
        point = np.concatenate([x, u])
        return 2 * self._weight @ point + self.extra_cost.jacobian(point)[0]

    @cached_property
    def _weight(self) -> Array:
        return np.block([[self.Q, self.N], [self.N.T, self.R]])


def polynomials(
    K: Array, S: Array, law: Series, value: Series, to_z: Array, variables: list[str], model: PolynomialSystem
) -> tuple[Polynomial, Polynomial]:
    """The law and the value function, from the linear design and the higher terms in z = to_z·x."""
    return (
        Polynomial._create({1: -K}, law, to_z, variables, model.input_labels),
        Polynomial._create({2: forms.from_matrix(S)[None]}, value, to_z, variables, "v"),
    )


def with_integrators(model: PolynomialSystem, integrators: Array) -> Terms:
    """The model's terms on [x; z; u], with ż = Cx, or z[k+1] = z + Cx, as further rows."""
    q, n = integrators.shape
    if not q:
        return model._terms
    groups = [
        group._replace(indices=group.indices + q * (group.indices >= n)) for group in model._terms.groups.values()
    ]
    rows, indices, coefficients = linear_group(np.hstack([integrators, bool(model.dt) * np.eye(q)]))
    return Terms([*groups, Group(rows + n, indices, coefficients)], n + q, n + q + model.ninputs)


def without_mass(model: PolynomialSystem, terms: Terms) -> tuple[Array, Array]:
    """A and B of `with_integrators`, with the mass matrix divided out."""
    linear = terms.linear_part()
    if model._mass is not None:
        linear[: model.nstates] = model._mass.solve(linear[: model.nstates])
    return linear[:, : terms.nrows], linear[:, terms.nrows :]


def inverse_mass(model: PolynomialSystem, size: int) -> Array | None:
    """The matrix that divides the mass out of the rows of `with_integrators`, if there is one."""
    if model._mass is None:
        return None
    inverse = np.eye(size)
    inverse[: model.nstates, : model.nstates] = model._mass.inverse
    return inverse
