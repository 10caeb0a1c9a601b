"""Random problems in random units, and their solution in high precision by code that shares nothing with pqr."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import mpmath
import numpy as np
import scipy.linalg

from pqr_control import PolynomialSystem, pqr


@dataclass(frozen=True)
class Problem:
    """Terms are (row, coefficient, variables), with the inputs numbered after the states."""

    n: int
    m: int
    terms: list
    weight: np.ndarray
    dt: float
    degree: int
    extra: tuple = ()

    def in_units(self, units):
        """The same problem in the variables units·[x; u]."""
        terms = [(row, c * units[row] / units[list(w)].prod(), w) for row, c, w in self.terms]
        extra = [(row, c / units[list(w)].prod(), w) for row, c, w in self.extra]
        return replace(self, terms=terms, extra=extra, weight=self.weight / units / units[:, None])

    def linear_part(self):
        matrix = np.zeros((self.n, self.n + self.m))
        for row, coefficient, variables in self.terms:
            if len(variables) == 1:
                matrix[row, variables[0]] += coefficient
        return matrix[:, : self.n], matrix[:, self.n :]

    def design(self, **options):
        n, W = self.n, self.weight

        def split(terms):
            return [(row, c, [j for j in w if j < n], [j - n for j in w if j >= n]) for row, c, w in terms]

        plant = PolynomialSystem.from_monomials(split(self.terms), n, self.m, dt=self.dt)
        extra = [term[1:] for term in split(self.extra)]
        return pqr(plant, W[:n, :n], W[n:, n:], W[:n, n:], degree=self.degree, extra_cost=extra, **options)


def draw(seed, states=(2, 8), degrees=(2, 5), tiny_weights=False):
    """A problem with entries near 1 that has a solution, and units from 1e-8 to 1e8 for its states and inputs."""
    rng = np.random.default_rng(seed)
    n, m, dt = int(rng.integers(states[0], states[1] + 1)), int(rng.integers(1, 4)), int(rng.integers(2))
    degree, is_dense = int(rng.integers(degrees[0], degrees[1] + 1)), rng.random() < 0.3
    while True:
        density = 1.0 if is_dense else rng.uniform(0.5, 2) / n
        A = rng.standard_normal((n, n)) * (rng.random((n, n)) < density) / np.sqrt(1 + density * n)
        A += np.diag(rng.uniform(-0.9, 0.9, n) if dt else rng.uniform(-1.5, 0.3, n))
        B = rng.standard_normal((n, m)) * (rng.random((n, m)) < max(density, 0.4))
        weights = rng.uniform(0.3, 3, n) * (rng.random(n) < 0.7)
        if weights.any() and _has_solution(A, B, np.diag(weights), dt):
            break
    if tiny_weights:
        weights *= np.where(rng.random(n) < 0.4, 10 ** rng.uniform(-16, -4, n), 1)
    root = np.diag(np.sqrt([*weights, *rng.uniform(0.3, 3, m)]))
    is_general = rng.random() < 0.3  # with a cross weight, terms in u, and a higher cost
    if is_general:
        root = (np.eye(n + m) + 0.3 * rng.standard_normal(root.shape) / np.sqrt(n)) @ root

    def random_terms(number, rows, lowest):
        size = n + m if is_general else n
        variables = [tuple(rng.integers(size, size=rng.integers(lowest, lowest + 2))) for _ in range(number)]
        return [(int(rng.integers(rows)), rng.standard_normal(), w) for w in variables]

    plant = np.hstack([A, B])
    terms = [(i, plant[i, j], (j,)) for i, j in np.argwhere(plant).tolist()]
    terms += random_terms(4 * n if is_dense else rng.integers(1, n + 2), n, 2)
    extra = random_terms(2, 1, 3) if is_general else []
    return Problem(n, m, terms, root.T @ root, dt, degree, extra), 10 ** rng.uniform(-8, 8, n + m)


def _has_solution(A, B, Q, dt):
    """By the Hautus test: each mode that is not clearly stable is reached, and none is marginal."""
    for pole in np.linalg.eigvals(A):
        margin = 1 - abs(pole) if dt else -pole.real
        reach = scipy.linalg.svdvals(np.hstack([A - pole * np.eye(len(A)), B]))[-1]
        if abs(margin) < 1e-3 or (margin < 0 and reach < 1e-2):
            return False
    return True


def law_parts(problem, units, x, **options):
    """Each part of the law at the points x, designed in the given units. None if pqr warned or refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            law = problem.in_units(units).design(**options).law
        except (UserWarning, ValueError):
            return None
    states, inputs = np.split(units[:, None], [problem.n])
    return np.array([law.part(d)(states * x) / inputs for d in range(1, problem.degree + 1)])


def largest_error(parts, expected):
    """Of any part, against its own size. A part under 1e-6 of the linear one is judged against that."""
    sizes = np.abs(expected).max(axis=(1, 2))
    errors = np.abs(parts - expected).max(axis=(1, 2))
    return (errors / np.maximum(sizes, 1e-6 * sizes[0] + 1e-100)).max()


def exact_riccati(A, B, weight, dt, K):
    """K and S as mpmath matrices, by Kleinman's iteration from any stabilizing gain."""
    n = len(A)
    A, B, W, K = (mpmath.matrix(np.array(matrix, float).tolist()) for matrix in (A, B, weight, K))
    pairs = list(combinations_with_replacement(range(n), 2))
    for _ in range(200):
        signals = mpmath.matrix([*mpmath.eye(n).tolist(), *(-K).tolist()])
        cost = signals.T * W * signals
        v = _solve_nway(A - B * K, {(i, j): cost[i, j] * (1 + (i != j)) for i, j in pairs}, 2, dt)
        S = mpmath.matrix([[v[min(i, j), max(i, j)] / (1 + (i != j)) for j in range(n)] for i in range(n)])
        previous = K
        K = (
            (W[n:, n:] + B.T * S * B) ** -1 * (B.T * S * A + W[n:, :n])
            if dt
            else W[n:, n:] ** -1 * (B.T * S + W[n:, :n])
        )
        if mpmath.norm(K - previous) <= 1e-45 * mpmath.norm(K) + 1e-70:
            return K, S
    raise ArithmeticError("Kleinman's iteration did not converge")


def exact_law_parts(problem, x, start=None):
    """Each part of the law at the points x, in 80 digits. `start` is a stabilizing gain; SciPy's by default."""
    n, m, dt, W, (A, B) = problem.n, problem.m, problem.dt, problem.weight, problem.linear_part()
    if start is None:
        S = (scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are)(A, B, np.eye(n), np.eye(m))
        start = np.linalg.solve(np.eye(m) + B.T @ S @ B, B.T @ S @ A) if dt else B.T @ S
    cost_terms = [*problem.extra, *((0, W[i, j], (i, j)) for i, j in np.argwhere(W).tolist())]
    with mpmath.workdps(80):
        K, S = exact_riccati(A, B, W, dt, start)
        A, B, R = (mpmath.matrix(matrix.tolist()) for matrix in (A, B, W[n:, n:]))
        gain = -((R + B.T * S * B if dt else R) ** -1) / 2
        states = [{(i,): mpmath.mpf(1)} for i in range(n)]
        law = [{(i,): -K[j, i] for i in range(n)} for j in range(m)]
        value = _add(*({tuple(sorted((i, j))): S[i, j]} for i, j in np.ndindex(n, n)))
        for d in range(3, problem.degree + 2):
            rate, cost = _rows(problem.terms, n, states + law, d), _rows(cost_terms, 1, states + law, d)[0]
            if dt:
                change = _compose(value, rate, d)
            else:
                change = _add(*(_multiply(_derivative(value, i), rate[i], d) for i in range(n)))
            value |= _solve_nway(A - B * K, _add(change, cost), d, dt)

            costate = [_compose(_derivative(value, i), rate if dt else states, d - 1) for i in range(n)]
            slopes = []
            for j in range(n, n + m):
                pushes = _rows(_differentiated(problem.terms, j), n, states + law, d - 1)
                charge = _rows(_differentiated(cost_terms, j), 1, states + law, d - 1)[0]
                slopes.append(_add(charge, *(_multiply(a, b, d - 1) for a, b in zip(costate, pushes))))
            for monomial in combinations_with_replacement(range(n), d - 1):
                for j in range(m):
                    law[j][monomial] = sum(gain[j, k] * slopes[k].get(monomial, 0) for k in range(m))

        parts = np.zeros((problem.degree, m, x.shape[1]), object)
        for j in range(m):
            for monomial, coefficient in law[j].items():
                parts[len(monomial) - 1, j] += [coefficient * mpmath.fprod(point[list(monomial)]) for point in x.T]
        return parts.astype(float)


# A polynomial is a dictionary from sorted tuples of variables to coefficients.


def _add(*polynomials):
    total = defaultdict(int)
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            total[monomial] += coefficient
    return dict(total)


def _multiply(left, right, highest):
    product = defaultdict(int)
    for a, first in left.items():
        for b, second in right.items():
            if len(a) + len(b) <= highest:
                product[tuple(sorted(a + b))] += first * second
    return product


def _derivative(polynomial, variable):
    return {w: c for _, c, w in _differentiated([(0, c, w) for w, c in polynomial.items()], variable)}


def _differentiated(terms, j):
    return [(row, mpmath.mpf(c) * w.count(j), w[: w.index(j)] + w[w.index(j) + 1 :]) for row, c, w in terms if j in w]


def _compose(polynomial, arguments, highest):
    products = []
    for monomial, coefficient in polynomial.items():
        product = {(): mpmath.mpf(coefficient)}
        for done, variable in enumerate(monomial, start=1):
            product = _multiply(product, arguments[variable], highest - len(monomial) + done)
        products.append(product)
    return _add(*products)


def _rows(terms, rows, arguments, highest):
    return [_add(*(_compose({w: c}, arguments, highest) for row, c, w in terms if row == i)) for i in range(rows)]


def _solve_nway(T, r, d, dt):
    """The form v of degree d whose change along T cancels that part of r."""
    n = T.rows
    monomials = list(combinations_with_replacement(range(n), d))
    rate = [{(j,): T[i, j] for j in range(n)} for i in range(n)]
    matrix = mpmath.zeros(len(monomials))
    for column, monomial in enumerate(monomials):
        if dt:
            image = _add(_compose({monomial: 1}, rate, d), {monomial: -1})
        else:
            image = _add(*(_multiply(_derivative({monomial: 1}, i), rate[i], d) for i in range(n)))
        for row, other in enumerate(monomials):
            matrix[row, column] = image.get(other, 0)
    return dict(zip(monomials, mpmath.lu_solve(matrix, [-r.get(monomial, 0) for monomial in monomials])))
