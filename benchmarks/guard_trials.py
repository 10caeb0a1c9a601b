"""The plants on which the guard is judged, and their starts."""

from dataclasses import dataclass, field

import numpy as np

from pqr_control import PolynomialSystem, models, pqr


@dataclass
class Trial:
    system: PolynomialSystem
    Q: object
    R: object
    radius: float
    horizon: float
    options: dict = field(default_factory=dict)

    def design(self, degree):
        return pqr(self.system, self.Q, self.R, degree=degree, **self.options)

    def starts(self, count, seed):
        """In random directions, at 0.3 to 1 times the radius."""
        rng = np.random.default_rng(seed)
        directions = rng.standard_normal((self.system.nstates, count))
        return directions / np.linalg.norm(directions, axis=0) * self.radius * rng.uniform(0.3, 1, count)


def from_model(problem, radius, horizon):
    return Trial(problem.system, problem.Q, problem.R, radius, horizon)


def oscillator(cubic, step=0):
    """x'' = x − 0.1x' + cubic·x³ + u, or Euler's method for it."""
    terms = [(0, 1, [1], []), (1, 1, [0], []), (1, -0.1, [1], []), (1, cubic, [0, 0, 0], []), (1, 1, [], [0])]
    if step:
        terms = [(row, step * c, *rest) for row, c, *rest in terms] + [(i, 1, [i], []) for i in range(2)]
    return PolynomialSystem.from_monomials(terms, 2, 1, dt=step)


def trials():
    f8 = models.f8()
    constant_B = PolynomialSystem(f8.system.A, f8.system.B, {d: f8.system.kron(d) for d in (2, 3)})
    unseen = PolynomialSystem([[1, 0], [0, -1]], [1, 0], {2: [[0, 0, 0, 1], [0, 0, 0, 0]]})
    spin = [(0, -1, [1, 2], []), (1, 1, [0, 2], []), (2, -1 / 3, [0, 1], []), (2, -0.2, [2], [])]
    rigid_body = PolynomialSystem.from_monomials([*spin, (0, 1, [], [0]), (1, 1, [], [1])], 3, 2)
    return {
        "Lorenz": from_model(models.lorenz(), 100, 4),
        "ring of 4": from_model(models.van_der_pol_ring(4, [0, 1]), 3, 15),
        "restoring cubic": Trial(oscillator(-1), 1, 1, 4, 10),
        "repelling cubic": Trial(oscillator(1), 1, 1, 4, 10),
        "F-8, constant B": Trial(constant_B, f8.Q, f8.R, 1.2, 15),
        "F-8": from_model(f8, 1.2, 15),
        "Burgers, n = 8": from_model(models.burgers(8), 1.5, 40),
        "rigid body": Trial(rigid_body, 1, 1, 5, 40),
        "singular S": Trial(unseen, np.diag([1, 0]), 1, 4, 10),
        "discrete cubic": Trial(oscillator(-1, step=0.05), 1, 1, 3, 15),
        "cross weight": Trial(oscillator(-1), 1, 1, 4, 15, {"N": [0.6, -0.6]}),
        "integral action": Trial(oscillator(-1), 1, 1, 3, 25, {"integral_action": [1, 0]}),
    }
