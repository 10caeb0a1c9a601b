"""Move a polynomial model's origin to its nearby equilibrium, whatever the units of its states."""

import numpy as np
import scipy.optimize
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.newton import continuation, newton
from .._algebra.terms import Terms, linear_group
from .._runtime.notices import warn
from .._solvers.factor import equilibrate

_STAGES = 8
_NEWTON_STEPS = 60
# An equation holds if its terms cancel to this fraction of their sizes.
_CANCELLATION = 1e-13
_ROUNDING = 1e-15
_FIT_NOISE = 1e-14  # As a fraction of the largest constant.


def find_equilibrium(terms: Terms, is_discrete: bool) -> Array | None:
    """A state that is an equilibrium with u = 0, or None if none is found."""
    drift = _Drift(terms, is_discrete)
    with np.errstate(all="ignore"):
        found = drift.follow_from_origin()
        if found is not None:
            return found
        # The path folds back, or has no slope to start along. Search more widely.
        guess = scipy.optimize.root(drift.terms, np.zeros(terms.nrows), jac=drift.terms.jacobian, tol=1e-14).x
        found = drift.solve(guess)
        if found is not None:
            return found
        leftover = np.abs(drift.terms(guess))

    # A fit fills an equation such as ṗ = u with rounding noise, which need not cancel anywhere.
    if _is_fit_noise(leftover, np.abs(drift.constant), np.abs(terms.linear_part()[:, terms.nrows :])):
        warn(
            f"no exact equilibrium was found: {leftover.max():.3g} is left in the equation of state "
            f"{leftover.argmax()}, and is dropped as rounding noise. Check that it is negligible in that state's units."
        )
        return guess
    return None


def _is_fit_noise(leftover: Array, constants: Array, B: Array) -> bool:
    """Whether what is left of each equation is rounding beside the largest constant, with B the inputs' gains.

    Both are also compared as the input that would cancel them, so that a true drift in small units does not pass.
    """
    largest_inputs = np.divide(constants[:, None], B, out=np.zeros(B.shape), where=B > 0).max(axis=0)
    scales = np.minimum(np.maximum(B @ largest_inputs, constants), constants.max())
    return bool((leftover <= _FIT_NOISE * scales).all())


class _Drift:
    """The rate of x, or its change in a step, with u = 0.

    Newton's steps do not depend on units, and each equation is judged by the sizes of its own terms.
    """

    def __init__(self, terms: Terms, is_discrete: bool) -> None:
        n = terms.nrows
        groups = []
        for group in terms.groups.values():
            inputs_held = np.count_nonzero(group.indices >= n, axis=1)
            groups.append(group.select(inputs_held == 0))
        if is_discrete:
            groups.append(linear_group(-np.eye(n)))
        self.terms = Terms(groups, n, n)
        self._sizes = self.terms.abs()
        self.constant = self.terms(np.zeros(n))

    def follow_from_origin(self) -> Array | None:
        """Bring in the constant by stages, so as to stay with the equilibrium that grows out of the origin."""
        return continuation(self.solve, np.zeros(self.terms.nrows), _STAGES)

    def solve(self, guess: Array, left_out: float = 0) -> Array | None:
        """A zero of the drift, less this fraction of its constant."""
        target = left_out * self.constant

        def step(x: Array, residual: Array) -> Array:
            jacobian = self.terms.jacobian(x)
            if not np.isfinite(jacobian).all():
                return np.full(len(x), np.nan)
            inverse = _inverse(jacobian)
            following = x - inverse @ residual
            # An equation such as ṗ = v holds only once v is exactly zero, and not rounding noise.
            noise = _ROUNDING * np.abs(inverse) @ self._sizes(np.abs(following))
            cleaned = np.where(np.abs(following) > noise, following, 0)
            return x - (cleaned if self._is_zero(cleaned, self.terms(cleaned) - target) else following)

        x, residual = newton(lambda x: self.terms(x) - target, step, guess, self._is_zero, _NEWTON_STEPS)
        return x if self._is_zero(x, residual) else None

    def _is_zero(self, x: Array, residual: Array) -> bool:
        allowed = _CANCELLATION * self._sizes(np.abs(x))
        return bool(np.isfinite(allowed).all() and (np.abs(residual) <= allowed).all())


def _inverse(jacobian: Array) -> Array:
    """A pseudo-inverse, since a state such as a position may be free. Equilibrated, so that units hide no rank."""
    row_scales, column_scales = equilibrate(scipy.sparse.coo_array(jacobian))
    scaled = jacobian / row_scales[:, None] / column_scales
    return np.linalg.pinv(scaled) / column_scales[:, None] / row_scales
