"""Plants to time, beside those of pqr_control.models."""

from itertools import combinations_with_replacement

import numpy as np

from pqr_control import PolynomialSystem, models


def advection(n):
    """z_t = 0.01·z_xx − 0.2·z_x − (z²/2)_x + 0.1·z, periodic, by central differences. Its poles are complex."""
    stencil = {-1: 0.01 * n**2 + 0.1 * n, 0: 0.1 - 0.02 * n**2, 1: 0.01 * n**2 - 0.1 * n}
    terms = [(i, weight, [(i + side) % n], []) for i in range(n) for side, weight in stencil.items()]
    terms += [(i, -side * n / 4, [(i + side) % n] * 2, []) for i in range(n) for side in (-1, 1)]
    terms += [(i, 1, [], [3 * i // n]) for i in range(n)]
    x0 = 0.05 * np.sin(np.linspace(0, 2 * np.pi, n, endpoint=False)).clip(0) ** 2
    return models.Problem(PolynomialSystem.from_monomials(terms, n, 3), np.eye(n) / n, np.eye(3), x0, 50)


def dense(n, dt=0):
    """Two inputs, and every monomial in x and u through degree 3."""
    # The damping leaves few unstable modes, as two inputs can manage.
    rng, terms = np.random.default_rng(0), [] if dt else [(i, -0.8, [i], []) for i in range(n)]
    for degree in (1, 2, 3):
        for variables in combinations_with_replacement(range(n + 2), degree):
            states, inputs = [j for j in variables if j < n], [j - n for j in variables if j >= n]
            terms += [(i, c, states, inputs) for i, c in enumerate(rng.standard_normal(n) / n ** (degree / 2))]
    return models.Problem(
        PolynomialSystem.from_monomials(terms, n, 2, dt=dt), np.eye(n), np.eye(2), np.full(n, 0.01), 50
    )


PROBLEMS = {
    "advection": advection,
    "burgers": lambda n: models.burgers(n, published=True),
    "allen_cahn": models.allen_cahn,
    "dense": dense,
    "dense_discrete": lambda n: dense(n, dt=1),
}
