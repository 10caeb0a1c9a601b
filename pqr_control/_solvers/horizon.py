"""Al'brekht's recursion backwards in time, for a finite horizon and a plant that may change.

In discrete time, v(x) = min ℓ(x, u) + v⁺(F(x, u)) is the recursion with the next value function given. In continuous
time, −∂v/∂t = min ℓ + ∇v·f is a differential equation for the coefficients, whose first is Riccati's. It is stiff if
the closed loop is, so it takes implicit steps. Each of their stages is the recursion for an infinite horizon with a
discount.

All is in packed forms of z = x/scales. A law has the parts of degree 1 to `degree`, and a value those of one more.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._algebra import forms, monomials
from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.piecewise import higher_coefficients
from .._algebra.products import add_products
from .._algebra.projection import Inputs, by_inputs
from .._runtime import progress
from .albrekht import PackedProblem, run_recursion
from .nway import Solver, schur_solver
from .standard_form import StandardForm

# Hairer and Wanner's L-stable diagonally implicit method of order 4, and its difference from one of order 3.
_DIAGONAL, _TIMES = 1 / 4, (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1)
_STAGES: tuple[list[float], ...]
_STAGES = [], [1 / 2], [17 / 50, -1 / 25], [371 / 1360, -137 / 2720, 15 / 544], [25 / 24, -49 / 48, 125 / 16, -85 / 12]
_ERROR = np.array([25 / 24 - 59 / 48, -49 / 48 + 17 / 96, 125 / 16 - 225 / 32, 0, 1 / 4])
# From the law at the shares 0, ¼, ¾ and 1 of a step, to its cubic in the share.
_TO_CUBIC = np.linalg.inv(np.vander([0, 1 / 4, 3 / 4, 1], increasing=True))
_NEWTON_STEPS = 30
# The higher terms may have this many times the error of the gain.
_OF_HIGHER_TERMS = 10
# Shares of the horizon: the longest step, the shortest that gets a knot, and one at which the series has blown up.
_LONGEST, _SHORTEST, _HOPELESS = 1 / 40, 1e-11, 1e-24


class Instant(NamedTuple):
    """The problem at one time, in z."""

    A: Array
    B: Array
    weight: Array  # [Q N; Nᵀ R]
    dynamics: dict[Inputs, Series]
    cost: dict[Inputs, Series]

    @classmethod
    def of(cls, form: StandardForm, scales: Array, degree: int) -> Self:
        n, m, units = form.n, form.m, np.append(scales, np.ones(form.m))
        terms, jacobian = form.explicit_terms().of_degree(2, degree), form.jacobian * units / scales[:, None]
        dynamics = {d: part / scales[:, None] for d, part in in_units(terms.packed(n + m), units).items()}
        cost = in_units(form.extra_cost.of_degree(3, degree + 1).packed(n + m), units)
        weight = form.weight * units * units[:, None]
        return cls(jacobian[:, :n], jacobian[:, n:], weight, by_inputs(dynamics, n, m), by_inputs(cost, n, m))

    def regulator(self, S: Array, is_discrete: bool) -> tuple[PackedProblem, Array]:
        """The problem under the best gain for the cost to go zᵀSz, and the weight of that loop's running cost."""
        A, B, n = self.A, self.B, len(S)
        R, N = self.weight[n:, n:], self.weight[:n, n:]
        hessian = R + B.T @ S @ B if is_discrete else R
        K = np.linalg.solve(hessian, B.T @ (S @ A if is_discrete else S) + N.T)
        closed = np.vstack([np.eye(n), -K])
        problem = PackedProblem(A - B @ K, B, S, K, R, hessian, self.dynamics, self.cost, is_discrete, changes=True)
        return problem, closed.T @ self.weight @ closed


class Piece(NamedTuple):
    """The law from one knot to the next, and the value at the first."""

    begin: float
    law: Array  # its coefficients, flattened, with a row for each power of the share of the way to the next knot
    value: Series


def in_units(series: Series, units: Array) -> Series:
    """The same forms, in variables that are divided by their units."""
    return {d: part * units[monomials.variables(len(units), d)].prod(axis=0) for d, part in series.items()}


def flattened(series: Series) -> Array:
    return np.concatenate([part.ravel() for part in series.values()])


def step_backwards(instants: Callable[[int], Instant], times: Array, value: Series) -> Iterator[Piece]:
    """The piece of each step of a discrete problem, from the last to the first. `value` is the terminal cost."""
    for step in reversed(range(len(times) - 1)):
        law, value = _one_step(instants(step), value)
        progress.advance(1 / (len(times) - 1))
        yield Piece(float(times[step]), flattened(law)[None], value)


def _one_step(instant: Instant, following: Series) -> tuple[Series, Series]:
    problem, running = instant.regulator(quadratic_part(following, len(instant.A)), is_discrete=True)
    T = problem.T
    value = {2: forms.from_matrix(running + T.T @ problem.S @ T)[None]}

    def next_value(residual: Array, d: int) -> Array:
        value[d] = residual + forms.substitute(following[d], T, d)
        return following[d][0]

    return _law(problem, max(following) - 1, next_value), value


def integrate_backwards(
    instant_at: Callable[[float], Instant], stops: Sequence[float], value: Series, tolerance: float
) -> Iterator[Piece]:
    """The pieces of a continuous problem, from the last of the `stops` to the first. No piece straddles a stop."""
    span, n = stops[-1] - stops[0], len(instant_at(stops[-1]).A)
    layout, length = {d: count(n, d) for d in value}, 1e-4 * span
    v, peaks = flattened(value), _Peaks(n, max(value) - 1, tolerance)
    for begin, t in zip(stops[-2::-1], stops[:0:-1]):
        # The plant may jump at a stop, and is taken as it is within the stretch.
        inside = begin + _SHORTEST * span, t - _SHORTEST * span
        start = _explicit(instant_at(inside[1]), _unflattened(v, layout))
        while t > begin:
            h = t - begin if 1.05 * length >= t - begin else length
            instants = [instant_at(float(np.clip(t - share * h, *inside))) for share in _TIMES]
            step = _implicit_step(instants, v, start, h, layout)
            # So short a step may straddle a jump of the law, and is too brief for a knot of its own.
            is_brief = h < _SHORTEST * span
            error = np.inf if step is None else peaks.error_of(step, with_law=not is_brief)
            if h < _HOPELESS * span:
                raise ValueError(f"the cost to go has no finite series before t = {t:.6g}. Shorten the horizon.")
            if step is not None and error <= 1:
                t, v, start = begin if h == t - begin else t - h, step.value, step.end
                peaks.add(step)
                progress.advance(h / span)
                if not is_brief or t == begin:
                    yield Piece(t, step.cubic, _unflattened(v, layout))
            length = min(h * float(np.clip(0.9 * (error + 1e-10) ** -0.25, 0.2, 4)), _LONGEST * span)


class _Point(NamedTuple):
    law: Array
    rate: Array  # of the value, backwards in time


class _ImplicitStep(NamedTuple):
    value: Array
    end: _Point
    cubic: Array
    value_error: Array
    law_error: Array


def _implicit_step(
    instants: list[Instant], v: Array, start: _Point, h: float, layout: dict[int, int]
) -> _ImplicitStep | None:
    """A step of h backwards from the value v; or None if it is too long for Newton's method."""
    rates: list[Array] = []
    stage, n = v, len(instants[0].A)
    for instant, weights in zip(instants, _STAGES):
        known = v + h * sum(weight * rate for weight, rate in zip(weights, rates))
        guess = quadratic_part(_unflattened(stage, layout), n)
        if (solved := _implicit_stage(instant, _unflattened(known, layout), guess, 1 / (_DIAGONAL * h))) is None:
            return None
        law, stage = solved
        rates.append((stage - known) / (_DIAGONAL * h))

    # The stages are rough. So within the step, the value is the cubic through its ends and their slopes. One more
    # stage from there corrects its stiff parts, whose slopes are poor.
    first, change, laws = h * start.rate, stage - v, []
    second, third = higher_coefficients(change, first, h * rates[-1])
    for number in 1, 0, 3:
        s = _TIMES[number]
        within, slope = v + s * (first + s * (second + s * third)), first + s * (2 * second + 3 * s * third)
        guess, behind = (
            quadratic_part(_unflattened(within, layout), n),
            _unflattened(within - _DIAGONAL * slope, layout),
        )
        if (solved := _implicit_stage(instants[number], behind, guess, 1 / (_DIAGONAL * h))) is None:
            return None
        laws.append(solved[0])

    cubic = _TO_CUBIC @ [law, laws[0], laws[1], start.law]
    value_error, law_error = h * _ERROR @ rates, np.abs(0.5 ** np.arange(4) @ cubic - laws[2])
    # With a strong actuator, the gain comes from a part of S that is too small to count beside the rest.
    gain_error = np.linalg.solve(
        instants[-1].weight[n:, n:], instants[-1].B.T @ quadratic_part(_unflattened(value_error, layout), n)
    )
    law_error[: gain_error.size] += np.abs(gain_error.ravel())
    return _ImplicitStep(stage, _Point(law, rates[-1]), cubic, value_error, law_error)


def _implicit_stage(instant: Instant, known: Series, S: Array, discount: float) -> tuple[Array, Array] | None:
    """The law and the v for which discount·(v − known) = min ℓ + ∇v·f, from a guess S at the quadratic part."""
    n = len(S)
    for _ in range(_NEWTON_STEPS):
        problem, running = instant.regulator(S, is_discrete=False)
        if not np.isfinite(problem.T).all():
            return None
        T, U = scipy.linalg.schur(problem.T, check_finite=False)
        if np.diag(T).max() * max(known) >= 0.5 * discount:
            return None
        # Kleinman's iteration, of which each step is a Lyapunov equation.
        shifted, constant = T - discount / 2 * np.eye(n), U.T @ (running + discount * quadratic_part(known, n)) @ U
        solution, scale, _ = scipy.linalg.lapack.dtrsyl(shifted, shifted, -constant, trana="T")
        improved = U @ (solution + solution.T) @ U.T / (2 * scale)
        change, S = np.abs(improved - S).max(), improved
        if change <= 1e-10 * np.abs(S).max():
            break
    else:
        return None
    value = {2: forms.from_matrix(S)[None]}

    def discounted(residual: Array, d: int) -> Array:
        in_schur = forms.substitute(residual + discount * known[d], U, d)[0]
        solved = schur_solver(T - discount / d * np.eye(n), discrete=False)(in_schur, d)
        value[d] = forms.substitute(solved[None], U.T, d)
        return value[d][0]

    law = _law(instant.regulator(S, is_discrete=False)[0], max(known) - 1, discounted)
    return flattened(law), flattened(value)


def _explicit(instant: Instant, value: Series) -> _Point:
    """The minimising law for a value function v, and −∂v/∂t from the HJB equation."""
    n = len(instant.A)
    problem, running = instant.regulator(quadratic_part(value, n), is_discrete=False)
    spread = problem.S @ problem.T
    rate = {2: forms.from_matrix(running + spread + spread.T)[None]}

    def given(residual: Array, d: int) -> Array:
        rate[d] = residual[None].copy()
        add_products(rate[d], forms.gradient(value[d], n, d), d - 1, problem.T, 1, n)
        return value[d][0]

    return _Point(flattened(_law(problem, max(value) - 1, given)), flattened(rate))


def _law(problem: PackedProblem, degree: int, value_part: Solver) -> Series:
    with progress.muted():
        higher, _ = run_recursion(problem, degree, value_part)
    m, n = problem.K.shape
    return {1: -problem.K} | {d: higher.get(d, np.zeros((m, count(n, d)))) for d in range(2, degree + 1)}


class _Peaks:
    """The sizes against which errors are measured: each degree's largest coefficient, with a floor from its past."""

    def __init__(self, n: int, degree: int, tolerance: float) -> None:
        self._n, self._degree = n, degree
        self._tolerances = tolerance * np.where(np.arange(degree) == 0, 1, _OF_HIGHER_TERMS)
        self._largest = np.zeros((2, degree))

    def add(self, step: _ImplicitStep) -> None:
        self._largest = np.maximum(self._largest, self._by_degree(step.value, step.end.law))

    def error_of(self, step: _ImplicitStep, with_law: bool) -> float:
        """The error, as a share of the tolerance."""
        sizes = np.maximum(self._by_degree(step.value, step.end.law), 1e-3 * self._largest)
        # The scales make the value about 1. While it is far less, as it is after a start from zero, the law is too.
        sizes *= max(0.1 / (sizes[0, 0] or 0.1), 1)
        # A part that is zero by symmetry holds only rounding.
        sizes = np.maximum(sizes, 1e-6 * sizes[:, :1])
        errors = self._by_degree(step.value_error, step.law_error * with_law)
        return float(np.nan_to_num(errors / (self._tolerances * sizes + np.finfo(float).tiny), nan=np.inf).max())

    def _by_degree(self, value: Array, law: Array) -> Array:
        counts = np.array([count(self._n, d) for d in range(1, self._degree + 2)])
        starts = (
            np.cumsum(counts[1:]) - counts[1:],
            (np.cumsum(counts[:-1]) - counts[:-1]) * (len(law) // counts[:-1].sum()),
        )
        return np.array([np.maximum.reduceat(np.abs(each), first) for each, first in zip((value, law), starts)])


def quadratic_part(value: Series, n: int) -> Array:
    """The S of a value zᵀSz + higher terms."""
    return forms.to_kronecker(value[2][0], n, 2).reshape(n, n)


def _unflattened(value: Array, layout: dict[int, int]) -> Series:
    return dict(zip(layout, np.split(value[None], np.cumsum(list(layout.values()))[:-1], axis=1)))
