"""Al'brekht's recursion: the value function and the feedback, one degree at a time.

It runs in coordinates z in which the linear closed loop is T. The dynamics are
Az + Bu + g(z, u), and the cost is its quadratic part plus c(z, u). With λ the costate, degree d takes:

1. r_d, the part of degree d of the Bellman equation, from v through d − 1 and k through d − 2.
   The terms in k_{d−1} cancel, because k₁ is stationary, and the cross weight goes with them.
2. v_d, from an N-way Lyapunov or Stein equation with T and r_d.
3. k_{d−1}, which cancels the part of degree d − 1 of Bᵀλ + ∂(λ·g + c)/∂u.

In continuous time the Bellman equation is ∇v·F + ℓ = 0, where F is the closed loop, and λ = ∇v(z). In discrete
time it is β·v(F) − v + ℓ = 0, where β is the discount over a step, and λ = β·∇v(F(z)).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._algebra import forms, stacks
from .._algebra.arrays import Array, Series
from .._algebra.composition import Composition
from .._algebra.monomials import count
from .._algebra.products import add_products, add_sum_of_products
from .._algebra.projection import Inputs
from .._runtime import progress
from .nway import Solver

# Two stacks of forms, each with its degree, whose rows are multiplied and summed.
Product = tuple[Array | None, int, Array | None, int]


@dataclass(frozen=True)
class PackedProblem:
    """A problem whose linear part is solved, in the coordinates z and with its higher terms as packed forms."""

    T: Array
    B: Array
    S: Array
    K: Array
    R: Array
    input_hessian: Array  # R, plus BᵀSB in discrete time
    dynamics: dict[Inputs, Series]
    cost: dict[Inputs, Series]
    discrete: bool
    step_weight: float = 1.0  # in discrete time, the discount over a step
    # Whether the value changes with time, and so may have a part that nothing here drives. In discrete time, S and the
    # solver's results are then those of the next step.
    changes: bool = False
    # A share of r_d of the highest degree, from terms that `dynamics` leaves out. The recursion overwrites it.
    last_residual: Array | None = None


def run_recursion(problem: PackedProblem, degree: int, solve: Solver) -> tuple[Series, Series]:
    """The parts of the feedback from degree 2 to `degree`, and of the value function from 3 to one more."""
    recursion = _Recursion(problem, solve)
    work = {d: d * count(len(problem.T), d) for d in range(3, degree + 2)}
    for d in work:
        with progress.stage(work[d] / sum(work.values())):
            recursion.advance(d, is_last=d == degree + 1)
    law = {d: part for d, part in recursion.law.items() if d > 1}
    return law, {d: part for d, part in recursion.value.items() if d > 2}


class _Recursion:
    """The series found so far. An absent degree, or None, stands for a part that is zero."""

    def __init__(self, problem: PackedProblem, solve: Solver) -> None:
        self.problem, self.n, self.solve = problem, len(problem.T), solve
        self.gain = -0.5 * _inverse(problem.input_hessian)
        self.law: Series = {1: -problem.K}
        self.value: Series = {2: forms.from_matrix(problem.S)[None]}
        self.costate: Series = {1: self._costate_from(2)}
        self.drift: Series = {}  # g(z, k(z))
        self.field: Series = {}  # the same plus B·k(z), above degree one; discrete time only
        self._gradient_at_next_state = Composition(self.value, problem.T, self.field, order=1)
        self._powers: dict[tuple[Inputs, int], Array | None] = {}

    def advance(self, d: int, is_last: bool) -> None:
        """Find v_d and k_{d−1}."""
        problem, e = self.problem, d - 1
        with progress.muted():
            self._extend_loop(e)
        with progress.stage(0.3):
            known = problem.last_residual if is_last else None
            residual = _sum([self._dot(self._bellman_products(d), d, known), self._close_loop(problem.cost, d)])

        # The gradient of the Hamiltonian in u: first what is known without v_d, then what v_d adds.
        with progress.muted():
            gradients = [self._input_gradient(e)]
        if e in self.costate:
            gradients.append(problem.B.T @ self.costate[e])
        if problem.changes and residual is None:
            residual = np.zeros((1, count(self.n, d)))
        if residual is not None and (problem.changes or not stacks.is_zero(residual)):
            # The solver may overwrite it, and with no products it is the cost's own array.
            residual = residual.copy() if residual is problem.cost.get((), {}).get(d) else residual
            with progress.stage(0.65):
                self.value[d] = self.solve(residual[0], d)[None]
            del residual
            gradients.append(self._extend_costate(d, is_last))

        gradient_in_u = _sum(gradients)
        if gradient_in_u is not None and not stacks.is_zero(gradient_in_u):
            self.law[e] = stacks.combine(self.gain, gradient_in_u, overwrite=True)
            if problem.discrete and not is_last:  # The new part of k moves the point at which λ is taken.
                input_effect = problem.B @ self.law[e]
                _add(self.field, e, input_effect)
                _add(self.costate, e, 2 * problem.step_weight * problem.S @ input_effect)

    def _extend_loop(self, e: int) -> None:
        """Add what the lower degrees give to degree e of the closed loop and of λ."""
        _add(self.drift, e, self._close_loop(self.problem.dynamics, e))
        if self.problem.discrete:
            _add(self.field, e, self.drift.get(e))
            if (gradient := self._gradient_at_next_state.part(e)) is not None:
                _add(self.costate, e, self.problem.step_weight * gradient)

    def _costate_from(self, d: int, directions: Array | None = None) -> Array:
        """The share of v_d in λ_{d−1}, or in its components along the columns of `directions`."""
        gradient = forms.gradient(self.value[d][0], self.n, d, directions)
        if not self.problem.discrete:
            return gradient
        return self.problem.step_weight * forms.substitute(gradient, self.problem.T, d - 1)

    def _extend_costate(self, d: int, is_last: bool) -> Array:
        """Add v_d's share to λ, and return Bᵀ times that share."""
        if is_last:  # λ itself is not needed again, and is far larger.
            return self._costate_from(d, self.problem.B)
        costate = self._costate_from(d)
        _add(self.costate, d - 1, costate)
        return stacks.combine(self.problem.B.T, costate)

    def _bellman_products(self, d: int) -> list[Product]:
        """λ·F + kᵀRk, with B·k kept as two thin factors."""
        problem = self.problem
        products: list[Product] = []
        for p in range(1, d):
            # By Euler's identity, d times the part of degree d of v(F) is that of ∇v(F)·Σ p·F_p.
            costate, weight = self.costate.get(d - p), p / d if problem.discrete else 1.0
            drift = problem.T if p == 1 else self.drift.get(p)
            if costate is not None and drift is not None:
                if weight == 1:
                    products.append((costate, d - p, drift, p))
                elif d - p < p:  # Scale the smaller factor.
                    products.append((weight * costate, d - p, drift, p))
                else:
                    products.append((costate, d - p, weight * drift, p))
            if p > 1 and p in self.law:
                by_costate = None if costate is None else stacks.combine(weight * problem.B.T, costate)
                by_cost = stacks.combine(problem.R, self.law[d - p]) if d - p in self.law else None
                products.append((_sum([by_costate, by_cost]), d - p, self.law[p], p))
        return products

    def _dot(self, products: Iterable[Product], d: int, total: Array | None = None) -> Array | None:
        """The sum of the products, as a stack of one, added to any `total`. Those of like degrees share one scatter."""
        by_degree: dict[int, list[tuple[Array, Array]]] = {}
        for left, a, right, b in products:
            if left is None or right is None:
                continue
            lower_first = (left, right) if a <= b else (right, left)
            by_degree.setdefault(min(a, b), []).append(lower_first)
        if not by_degree:
            return total
        total = stacks.zeros(1, count(self.n, d)) if total is None else total
        for a, pairs in by_degree.items():
            lows, highs = [low[None] for low, _ in pairs], [high for _, high in pairs]
            with progress.stage(1 / len(by_degree)):
                add_sum_of_products(total, lows, a, highs, d - a, self.n)
        return total

    def _power(self, inputs: Inputs, e: int) -> Array | None:
        """Degree e of the product of these components of k."""
        if len(inputs) == 1:
            return self.law[e][inputs[0], None] if e in self.law else None
        if not inputs:
            return np.ones((1, 1)) if e == 0 else None
        if (inputs, e) not in self._powers:
            factors = ((self._power(inputs[:1], a), a, self._power(inputs[1:], e - a), e - a) for a in range(1, e))
            self._powers[inputs, e] = self._dot(factors, e)
        return self._powers[inputs, e]

    def _close_loop(self, terms: dict[Inputs, Series], e: int) -> Array | None:
        """Degree e of the terms, with u = k(z)."""
        total = None
        for inputs, series in terms.items():
            for a, part in series.items():
                if inputs and a < e and (power := self._power(inputs, e - a)) is not None:
                    total = stacks.zeros(len(part), count(self.n, e)) if total is None else total
                    add_products(total, part[:, None], a, power, e - a, self.n)
        return _sum([total, terms.get((), {}).get(e)])

    def _input_gradient(self, e: int) -> Array | None:
        """Degree e of ∂(λ·g + c)/∂u, with u = k(z)."""
        problem = self.problem
        patterns = sorted({*problem.dynamics, *problem.cost} - {()})
        if not patterns:
            return None
        gradient_in_u = stacks.zeros(len(problem.R), count(self.n, e))
        for inputs in patterns:
            # Of the degree e, a comes from what multiplies these inputs, and the rest from all of them but one.
            others = len(inputs) - 1
            for a in range(e - others + 1) if others else [e]:
                factor = self._input_factor(inputs, a)
                for k, j in enumerate(inputs):
                    power = self._power(inputs[:k] + inputs[k + 1 :], e - a)
                    if factor is not None and power is not None:
                        add_products(gradient_in_u[j : j + 1], factor[None], a, power, e - a, self.n)
        return gradient_in_u

    def _input_factor(self, inputs: Inputs, a: int) -> Array | None:
        """Degree a of what multiplies these inputs in λ·g + c."""
        dynamics = self.problem.dynamics.get(inputs, {})
        products = [(self.costate.get(a - p), a - p, part, p) for p, part in dynamics.items()]
        return _sum([self._dot(products, a), self.problem.cost.get(inputs, {}).get(a)])


def _inverse(symmetric: Array) -> Array:
    """The inverse, taken with a unit diagonal so that the pivots do not depend on the units."""
    size = np.sqrt(np.abs(np.diag(symmetric)))
    units = size * size[:, None]
    return np.linalg.inv(symmetric / units) / units


def _sum(parts: Iterable[Array | None]) -> Array | None:
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total + part
    return total


def _add(series: Series, degree: int, part: Array | None) -> None:
    if (total := _sum([series.get(degree), part])) is not None:
        series[degree] = total
