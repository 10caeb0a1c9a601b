"""How a set-point moves: r' = Sr, or in discrete time r[k+1] = S·r[k]."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, power_of_two
from .._solvers.modes import stability_margins

# Rounding moves the poles of a polynomial in time this far, against the size of S.
_BLUR = 1e-4
_ZERO, _ROUNDING = 1e-9, 1e-14
# Poles this slow against the loop are those of a polynomial in time.
_STANDING = 1e-6


class Exosystem(NamedTuple):
    S: Array  # for r divided by its sizes
    sizes: Array
    r0: Array  # the set-point that stands still at the operating point
    steady_part: Array


def exosystem_about(S: Array, y0: Array, y_sizes: Array, discrete: bool, characteristic_rate: float) -> Exosystem:
    """The exosystem for outputs that are y0 at the operating point.

    `characteristic_rate` is a slow rate of the loop, or in discrete time its change over a step.
    """
    p, q = len(y0), len(S)
    change = S - np.eye(q) if discrete else S
    sizes = _sizes(change, y_sizes, characteristic_rate)
    change = change * sizes / sizes[:, None]
    scaled, norm = change + np.eye(q) * discrete, np.abs(change).max()
    poles = np.linalg.eigvals(scaled)
    if stability_margins(poles, discrete).min() < -_BLUR * norm:
        raise ValueError(
            f"exosystem has a pole at {poles[stability_margins(poles, discrete).argmin()]:.6g}, so r would grow "
            "exponentially, and no series can follow it. "
            + ("In discrete time, exosystem is S in r[k+1] = S·r[k]." if discrete else "exosystem is S in r' = Sr.")
        )

    still = scipy.linalg.null_space(change, _ZERO)
    r0 = still @ np.linalg.lstsq(still[:p], y0 / sizes[:p], rcond=_ZERO)[0]
    if np.abs(r0[:p] - y0 / sizes[:p]).max() > 1e-6 * np.abs(y0 / sizes[:p]).max() + _ZERO:
        raise ValueError(
            f"outputs are {y0} at the operating point, and no constant r of this exosystem has that value. Give r a "
            "further, constant entry as its mean: for a sinusoid, r = [y, y', mean] and S = [[0, 1, 0], [-ω², 0, ω²], "
            "[0, 0, 0]]."
        )
    r0 = np.concatenate([y0, (r0 * sizes)[p:]])
    steady_part = still @ still.T @ _onto_polynomials(change, norm)
    steady_part[np.abs(steady_part) < _ROUNDING] = 0  # So a mean that stays the same is seen to.
    return Exosystem(scaled, sizes, r0, steady_part * sizes[:, None] / sizes)


def _sizes(change: Array, y_sizes: Array, characteristic_rate: float) -> Array:
    """Each further entry of r gets the size at which it matters to an entry that has one, in one typical time."""
    fastest = np.abs(np.linalg.eigvals(change)).max()
    rate = fastest if fastest > _STANDING * characteristic_rate else characteristic_rate
    sizes = np.append(y_sizes, np.full(len(change) - len(y_sizes), np.nan))
    for _ in range(len(change)):
        for driven, driver in np.argwhere(change):
            strength = abs(change[driven, driver]) / rate
            if np.isnan(sizes[driver]):
                sizes[driver] = sizes[driven] / strength
            elif np.isnan(sizes[driven]):
                sizes[driven] = sizes[driver] * strength
    return power_of_two(np.nan_to_num(sizes, nan=y_sizes[0] * characteristic_rate))


def _onto_polynomials(change: Array, norm: float) -> Array:
    """The projection on the modes that are constants, ramps and so on, along those that oscillate or decay."""
    triangle, basis, count = scipy.linalg.schur(change, output="complex", sort=lambda pole: abs(pole) <= _BLUR * norm)
    projection = np.diag(np.arange(len(change)) < count).astype(complex)
    if 0 < count < len(change):
        first, second = triangle[:count, :count], triangle[count:, count:]
        projection[:count, count:] = scipy.linalg.solve_sylvester(first, -second, triangle[:count, count:])
    return (basis @ projection @ basis.conj().T).real
