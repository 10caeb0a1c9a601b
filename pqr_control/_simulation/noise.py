"""Errors in the measurements. Each run has its own, so that a batch is as many independent trials as it has runs."""

from collections.abc import Sequence

import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._runtime.memory import require_room


def run_seeds(seed: int, count: int) -> list[int]:
    """For each run of a batch, the seed with which a single run meets the same noise. The first is the batch's own."""
    # A stream of its own, since the same seed also draws the starts and the parameters.
    stream = np.random.default_rng([int(arguments.random_generator(seed).integers(2**63)), 2])
    return [int(seed), *stream.integers(2**63, size=count - 1).tolist()]


def draw_errors(levels: Array, samples: int, seeds: Sequence[int]) -> Array:
    """A row for each measurement, and a column for each sample of each run, run after run."""
    require_room(32 * samples * len(levels) * len(seeds), f"noise over {samples} samples", "Shorten timepts")
    errors = np.empty((len(levels), len(seeds), samples))
    for run, seed in enumerate(seeds):
        stream = np.random.default_rng(np.random.default_rng(seed).integers(2**63))
        errors[:, run] = (stream.standard_normal((samples, len(levels))) * levels).T
    return errors.reshape(len(levels), -1)
