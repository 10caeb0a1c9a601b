"""The steps of a proof over a box of starts, from a proved level set to the cells that lead into it."""

import time
from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .._algebra.arrays import Array
from .._algebra.sublevel_set import SublevelSet
from .._problem.region import Box
from .._runtime import progress
from .._simulation.closed_loop import ClosedLoop
from .flowpipes import ReachabilityProblem
from .paving import Paving
from .paving_search import PavingSearch
from .proof import Proof, check_trace_at
from .reasons import INTERRUPT
from .survey import Survey, survey

# Sampled runs get this share of the time left, within these numbers of seconds.
_SHARE_FOR_RUNS, _SECONDS_FOR_RUNS = 0.06, (1.0, 10.0)
# The part of the level set that no proved cell covers is measured on 2 to this power of points.
_BITS_FOR_VOLUME = 15
_CHECKED_POINTS = 400


class BoxProof(NamedTuple):
    """The proved part of a box. Points are deviations of all the loop's states, with a column for each."""

    box: Box
    states: Array  # those that the proof is about
    level_set: SublevelSet
    paving: Paving
    stopped_by: str
    converging_starts: Array  # sampled
    longest_run: float  # the time that the slowest of those took to the level set

    def contains(self, points: Array) -> Array:
        return self.level_set.contains(points) | self._is_in_cells(points)

    @property
    def volume(self) -> float:
        """In the states along which the box has a width."""
        widths = self.box.widths
        varies = widths > 0
        points = np.zeros((len(widths), 2**_BITS_FOR_VOLUME))
        evenly = qmc.Sobol(varies.sum(), scramble=False).random_base2(_BITS_FOR_VOLUME) + 0.5 / points.shape[1]
        points[varies] = (2 * evenly.T - 1) * widths[varies, None]
        rest = self.level_set.contains(points.compress(~self._is_in_cells(points), axis=1)).sum() / points.shape[1]
        return float(min(self.paving.proved_share + rest, 1) * np.prod(2 * widths[varies]))

    @property
    def basin_share(self) -> float:
        return float(self.contains(self.converging_starts).mean()) if self.converging_starts.size else np.nan

    def _is_in_cells(self, points: Array) -> Array:
        points, widths = points[self.states], self.box.widths[self.states]
        varies = widths > 0
        return self.paving.contains(points[varies] / widths[varies, None]) & ~points[~varies].any(axis=0)


@np.errstate(all="ignore")
def prove_box(proof: Proof, box: Box, bounds: Array | None, deadline: float, executor: Executor | None) -> BoxProof:
    """As much of the box as can be shown to lead into the level set of `proof`, within the bounds."""
    loop, states = proof.loop, proof.loop.tested_states
    paving, level_set = Paving(int(np.count_nonzero(box.widths[states]))), SublevelSet(loop.value, proof.level)
    found = BoxProof(box, states, level_set, paving, proof.limited_by, np.zeros((loop.size, 0)), 0.0)
    if proof.level == 0 or proof.limited_by == INTERRUPT:
        return found

    found = found._replace(stopped_by=INTERRUPT)
    with suppress(KeyboardInterrupt):
        seconds = np.clip(_SHARE_FOR_RUNS * (deadline - time.monotonic()), *_SECONDS_FOR_RUNS)
        with progress.stage(_SHARE_FOR_RUNS):
            runs = survey(loop, proof.level, box, bounds, time.monotonic() + seconds)
        found = found._replace(converging_starts=runs.starts[:, runs.may_converge], longest_run=runs.longest_run)
        check_trace_at(loop, _points_to_check(loop, runs), time.monotonic() + seconds)
        with progress.stage(1 - _SHARE_FOR_RUNS):
            search = PavingSearch(paving, ReachabilityProblem.of(loop, proof.level, box.widths, bounds), runs)
            found = found._replace(stopped_by=search.run(deadline, executor))
    return found


def _points_to_check(loop: ClosedLoop, runs: Survey) -> Array:
    """Some states along the runs that converge, with the nearest first."""
    points = runs.points[:, np.isfinite(runs.arrivals[runs.runs])]
    points = points[:, np.random.default_rng(0).permutation(points.shape[1])[:_CHECKED_POINTS]]
    return points[:, np.argsort(loop.squared_norm(points))]
