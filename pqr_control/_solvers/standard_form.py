"""An optimal control problem, as the solvers take it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._runtime.locks import cached_property
from .mass import Mass
from .newton import LinearProblem
from .pencil import Pencil


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardForm:
    """Minimise the integral of xᵀQx + uᵀRu + 2xᵀNu + extra_cost(x, u), subject to mass·ẋ = terms(x, u).

    In discrete time the cost is a sum, and the next x takes the place of ẋ.
    """

    terms: Terms
    mass: Mass | None = None
    Q: Any  # sparse with the sparse solver
    R: Array
    N: Array
    extra_cost: Terms
    dt: float  # the time that one step takes, or 0 in continuous time
    labels: Sequence[str]  # of the states, for messages
    sample_time: float | None = None  # the period of a zero-order hold on the input of a continuous plant
    rate_weight: Array | None = None  # W, if the cost gains u̇ᵀWu̇, or on a discrete plant the same in the increment
    discount: float = 0.0  # the rate at which the weight of the cost falls: per unit of time, or per step
    integrators: int = 0  # how many states are the controller's; they follow the plant's
    exogenous: int = 0  # how many states, the last, are signals that to first order move nothing and cost nothing
    disturbances: int = 0  # how many inputs, the last, maximise the cost; they have a negative weight in R

    @property
    def n(self) -> int:
        return self.terms.nrows

    @property
    def m(self) -> int:
        return len(self.R)

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def A(self) -> Array:
        """The state matrix of the linearisation, with the mass matrix divided out."""
        return self.jacobian[:, : self.n]

    @property
    def B(self) -> Array:
        """The input matrix of the linearisation, with the mass matrix divided out."""
        return self.jacobian[:, self.n :]

    @cached_property
    def jacobian(self) -> Array:
        """[A B]."""
        linear = self.terms.linear_part()
        return linear if self.mass is None else self.mass.solve(linear)

    @cached_property
    def nonlinear(self) -> Terms:
        """The terms of degree two and up. The mass matrix is not divided out, as that would make them dense."""
        return self.terms.of_degree(2)

    @property
    def weight(self) -> Array:
        """[Q N; Nᵀ R]."""
        return np.block([[self.Q, self.N], [self.N.T, self.R]])

    @property
    def is_linear_quadratic(self) -> bool:
        return not (self.nonlinear.groups or self.extra_cost.groups)

    def is_linear_quadratic_through(self, degree: int) -> bool:
        """Whether a feedback of this degree depends on no term beyond those of LQR."""
        return not (self.terms.of_degree(2, degree).groups or self.extra_cost.of_degree(3, degree + 1).groups)

    @property
    def linear(self) -> LinearProblem:
        """The linear-quadratic part. With a discount, it is for x and u times exp(−discount·t/2), and has none."""
        A, B = self.A, self.B
        if self.discount and self.discrete:
            A, B = np.sqrt(self.step_weight) * A, np.sqrt(self.step_weight) * B
        elif self.discount:
            A = A - self.discount / 2 * np.eye(self.n)
        return LinearProblem(A, B, self.Q, self.R, self.N, self.discrete)

    @property
    def step_weight(self) -> float:
        """The discount factor over one step, in discrete time."""
        return float(np.exp(-self.discount))

    def discounted_loop(self, T: Array, d: int) -> Array:
        """The matrix whose undiscounted N-way equation of degree d is the discounted one of the closed loop T."""
        return self.step_weight ** (1 / d) * T if self.discrete else T - self.discount / d * np.eye(len(T))

    def explicit_terms(self) -> Terms:
        """The right-hand side of ẋ = f(x, u), with the mass matrix divided out."""
        if self.mass is None:
            return self.terms
        return Terms.from_matrix(self.jacobian) + self.nonlinear.premultiply(self.mass.inverse)

    def truncated(self, degree: int) -> Self:
        """The problem without the terms on which a feedback of this degree does not depend."""
        return replace(self, terms=self.terms.of_degree(1, degree), extra_cost=self.extra_cost.of_degree(3, degree + 1))

    def undisturbed(self) -> Self:
        """The problem with the disturbance inputs set to zero."""
        m = self.m - self.disturbances
        variables = np.arange(self.n + m)
        terms, extra_cost = (each.select(variables=variables) for each in (self.terms, self.extra_cost))
        return replace(self, terms=terms, R=self.R[:m, :m], N=self.N[:, :m], extra_cost=extra_cost, disturbances=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class DescriptorForm(StandardForm):
    """A problem whose mass matrix is singular, or too large to divide out. Use `pencil`, and not the dense A and B."""

    pencil: Pencil

    @cached_property
    def input_matrix(self) -> Array:
        """The B of mass·ẋ = Ax + Bu."""
        return self.terms.sparse_linear_part()[:, self.n :].toarray()

    @cached_property
    def feedthrough(self) -> Array:
        """The matrix from u to the algebraic part of x."""
        return self.pencil.feedthrough(self.input_matrix)

    @cached_property
    def input_forces(self) -> Array:
        """The input matrix, plus the forces that act through the algebraic states."""
        return self.input_matrix + self.pencil.A @ self.feedthrough

    @cached_property
    def cross_weight(self) -> Array:
        """N, plus the cost of the algebraic states."""
        return self.N + self.Q @ self.feedthrough

    @cached_property
    def input_weight(self) -> Array:
        """R, plus the cost of the algebraic states."""
        weight = self.R + self.feedthrough.T @ self.cross_weight + self.N.T @ self.feedthrough
        return (weight + weight.T) / 2

    @cached_property
    def is_weighted(self) -> Array:
        """For each state, whether it is in the cost."""
        return (self.Q.diagonal() != 0) | self.extra_cost.variables_used[: self.n]

    @property
    def weighs_multipliers(self) -> bool:
        return bool((self.is_weighted & self.pencil.has_multiplier).any())

    @cached_property
    def has_nonlinear_constraints(self) -> bool:
        """Whether an algebraic state that matters is a nonlinear function of the free states and the inputs."""
        groups, is_constraint = self.nonlinear.groups.values(), self.pencil.is_constraint
        return any(is_constraint[group.rows].any() for group in groups) or (self.weighs_multipliers and bool(groups))
