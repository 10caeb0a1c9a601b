"""From the samples of a path to functions of time, once the plant has been seen to follow them."""

from typing import NamedTuple

import numpy as np
import scipy.integrate

from .._algebra.arrays import Array
from .._algebra.piecewise import Piecewise, shape_keeping_slopes, through
from .._problem.paths import SampledPath
from .path_expansion import PathExpansion

# Beyond the error of its discretisation, a state's rate may be off by this share of the largest that it has.
_SLIGHT = 0.02
# A state that hardly moves is measured against this share of the quickest, in units of their scales.
_STILL = 1e-4
_MOST_STEPS = 20_000


class Mismatch(NamedTuple):
    """The place where a path is farthest from the plant, against what its discretisation explains."""

    ratio: float
    time: float
    state: int
    of_path: float  # the state's mean rate from there to the next sample, or on a discrete plant its change
    of_plant: float


class FittedPath(NamedTuple):
    states: Piecewise
    inputs: Piecewise
    mismatch: Mismatch


def fit_path(path: SampledPath, plant: PathExpansion, scales: Array, is_discrete: bool) -> FittedPath | None:
    """The interpolated path, or None if the plant cannot be integrated between its samples.

    Of PCHIP, linear and held inputs, it has the one that best reproduces the states.
    """
    times, states, inputs = path
    chords, smooth = np.diff(inputs) / np.diff(times), shape_keeping_slopes(times, inputs)
    held = Piecewise(times, inputs.T[:, None])
    joined = [
        Piecewise.from_slopes(times, inputs, *ends) for ends in [(smooth[:, :-1], smooth[:, 1:]), (chords, chords)]
    ]
    candidates = [held] if is_discrete else [*joined, held]
    changes = [_plant_changes(path, each, plant, scales, is_discrete) for each in candidates]
    integrated = [(each, change) for each, change in zip(candidates, changes) if change is not None]
    if not integrated:
        return None
    errors = [np.abs(change - np.diff(states)) / scales[:, None] for _, change in integrated]
    chosen, change = integrated[int(np.argmin([np.nan_to_num(each, nan=np.inf).sum() for each in errors]))]
    if is_discrete:
        return FittedPath(through(times, states), chosen, _mismatch(path, change, np.zeros(change.shape), scales, 1))

    pieces, steps = np.arange(len(times) - 1), np.diff(times)
    leaving, arriving = (
        plant.rate(times[ends], np.vstack([states[:, ends], chosen.within(pieces, np.full(len(pieces), share))]))
        for ends, share in ((pieces, 0.0), (pieces + 1, 1.0))
    )
    # A method of first order errs by about the change of the rate over a step, and a sample may miss a jump near it.
    spreads = np.abs(np.diff(plant.rate(times, np.vstack([states, inputs])))) + np.abs(arriving - leaving)
    padded = np.pad(spreads, [(0, 0), (1, 1)])
    explained = np.max([padded[:, :-2] / 2, spreads, padded[:, 2:] / 2], axis=0)
    mismatch = _mismatch(path, change / steps, explained, scales, steps)
    return FittedPath(through(times, states, (leaving, arriving)), chosen, mismatch)


def _plant_changes(
    path: SampledPath, inputs: Piecewise, plant: PathExpansion, scales: Array, is_discrete: bool
) -> Array | None:
    """The change of the plant's state from each sample to the next, or None if the integrator fails.

    All intervals are integrated as one banded system, each in a time that runs from 0 to 1.
    """
    starts, pieces, steps = path.states[:, :-1], np.arange(len(path.times) - 1), np.diff(path.times)
    if is_discrete:
        return plant.rate(path.times[:-1], np.vstack([starts, path.inputs[:, :-1]])) - starts
    n, extents = len(starts), np.ptp(path.states, axis=1)
    sizes = np.maximum(extents, _STILL * scales * (extents / scales).max())
    sizes = np.where(sizes > 0, sizes, scales)[:, None]

    def rate(share: float, moves: Array) -> Array:
        x, u = starts + sizes * moves.reshape(-1, n).T, inputs.within(pieces, np.full(len(pieces), share))
        rates = plant.rate(path.times[:-1] + share * steps, np.vstack([x, u])) * steps / sizes
        # A step that runs away, or leaves the plant's domain, is off by far already, and must not hold up the others.
        return np.where(
            np.abs(moves.reshape(-1, n).T).max(axis=0) < 1e3, np.nan_to_num(rates, posinf=0, neginf=0), 0
        ).T.ravel()

    solver = scipy.integrate.ode(rate).set_integrator(
        "vode", method="bdf", lband=n - 1, uband=n - 1, rtol=1e-5, atol=1e-6 / len(steps), nsteps=_MOST_STEPS
    )
    moves = solver.set_initial_value(np.zeros(starts.size), 0).integrate(1)
    return sizes * moves.reshape(-1, n).T if solver.successful() else None


def _mismatch(path: SampledPath, of_plant: Array, explained: Array, scales: Array, steps: Array | float) -> Mismatch:
    of_path = np.diff(path.states) / steps
    largest = np.maximum(np.abs(of_path), np.nan_to_num(np.abs(of_plant), posinf=0)).max(axis=1)
    rounding = 1e-9 * np.abs(path.states).max(axis=1, keepdims=True) / steps
    slight = _SLIGHT * np.maximum(largest, _STILL * scales * (largest / scales).max())[:, None] + rounding
    ratios = np.nan_to_num(np.abs(of_plant - of_path) / (explained + slight + np.finfo(float).tiny), nan=np.inf)
    state, piece = divmod(int(ratios.argmax()), ratios.shape[1])
    return Mismatch(ratios[state, piece], path.times[piece], int(state), of_path[state, piece], of_plant[state, piece])
