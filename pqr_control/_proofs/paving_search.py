"""The proved set, grown from a level set over a box of starts.

A cell is proved once all of its runs are shown to enter the level set, or cells that were proved before it. So no cells
prove each other in a circle. A cell that fails is halved, and its halves wait their turn.
"""

import os
import time
from concurrent.futures import Executor

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.jobs import run_jobs
from .._runtime.memory import available_bytes
from .cell_queue import CellQueue
from .flowpipes import AdvanceResult, Flowpipes, ReachabilityProblem
from .paving import MOST_HALVINGS, Coverage, Paving, ProvedVoxels
from .reasons import MEMORY, SMALLEST_CELLS, TIMEOUT, WHOLE_BOX
from .survey import Survey

# A job advances this many cells for this many steps.
_WIDTH, _STEPS = 4096, 8
# The box is halved so often before any cell is tried, since a few cells take nearly as long as a thousand.
_FIRST_CUTS = 10
# No side of a cell is halved this many more times than another, since the split scores are only guesses.
_MOST_ELONGATION = 5
# A cell gets this many steps, times the root of how many of its width fit in the box. In a sampled loop it
# gets two more for each sample of the longest run that was seen.
_STEPS_PER_CELL = 35
# A cell whose centre is in the level set gains only this share of its volume.
_GAIN_IN_LEVEL_SET = 0.25
# The queue is reviewed so seldom that this share of the time goes to it.
_SHARE_FOR_REVIEWS = 0.04
# Cells may take this share of the free memory, at about so many bytes each beside those of the paving.
_SHARE_OF_MEMORY, _BYTES_PER_CELL = 0.25, 150


class PavingSearch:
    """Branch and bound over an uncut `paving`. Marked cells are proved, so an interrupt leaves a valid result."""

    def __init__(self, paving: Paving, problem: ReachabilityProblem, survey: Survey) -> None:
        self._paving, self._problem = paving, problem
        self._coverage = Coverage(paving.n) if problem.targets_proved_cells else None
        self._proved: ProvedVoxels | None = None
        self._steps_for_samples = 2 * survey.longest_run / problem.loop.time_unit * problem.loop.is_sampled
        self._queue = CellQueue(survey, problem.in_box(survey.starts))
        self._pipes = self._from_cells(np.zeros(0, np.int64))
        cells = np.zeros(1, np.int64)
        for cut in range(_FIRST_CUTS):
            cells = paving.halve(cells, np.full(len(cells), cut % paving.n))
        self._admit(cells, np.zeros(len(cells)))

    def run(self, deadline: float, executor: Executor | None) -> str:
        """Prove cells until the deadline. Returns the reason that it stopped."""
        njobs = 1 if executor is None else getattr(executor, "_max_workers", os.cpu_count() or 1)
        most_cells = _SHARE_OF_MEMORY * available_bytes() / (2 * self._paving.bytes_per_cell + _BYTES_PER_CELL)
        begin = last = next_review = time.monotonic()
        reported = 0.0
        while len(self._queue) or self._pipes.number:
            if last >= deadline:
                return TIMEOUT
            if self._paving.count > most_cells:
                return MEMORY
            if last > next_review and self._problem.targets_proved_cells:
                self._queue.review(lambda states: self._paving.contains(self._problem.in_box(states)))
                next_review = last + (time.monotonic() - last) / _SHARE_FOR_REVIEWS
            self._round(njobs, deadline, executor)
            # With no deadline, the bar shows the share of the box that is proved.
            done = (time.monotonic() - begin) / (deadline - begin) if deadline < np.inf else self._paving.proved_share
            progress.advance(done - reported)
            last, reported = time.monotonic(), done
        return WHOLE_BOX if self._paving.proved_share == 1 else SMALLEST_CELLS

    def _round(self, njobs: int, deadline: float, executor: Executor | None) -> None:
        """Fill the jobs up with new cells, advance all of them a few steps, and record those that have ended."""
        new = self._queue.take(max(njobs * _WIDTH - self._pipes.number, 0))
        pipes = Flowpipes.joined([self._pipes, self._from_cells(new)])
        shares = np.array_split(np.arange(pipes.number), -(-pipes.number // _WIDTH))
        arguments = [(pipes.select(share), self._proved, _STEPS, deadline - time.monotonic()) for share in shares]
        with progress.muted():
            results: list[AdvanceResult] = run_jobs(self._problem.advance, arguments, executor)
        self._pipes = Flowpipes.joined([result.active for result in results])

        reached = np.concatenate([result.reached for result in results])
        self._paving.is_proved[reached] = True
        if len(reached) and self._coverage is not None:
            self._coverage.add(self._paving.centres[:, reached], self._paving.halvings[:, reached])
            self._proved = self._coverage.snapshot()

        failed = Flowpipes.joined([result.failed for result in results])
        failed = failed.select(self._paving.depths(failed.cells) < MOST_HALVINGS)
        halvings = self._paving.halvings[:, failed.cells]
        axes = np.where(halvings < halvings.min(axis=0) + _MOST_ELONGATION, failed.split_scores, -1).argmax(axis=0)
        self._admit(self._paving.halve(failed.cells, axes), np.repeat(failed.times, 2))

    def _from_cells(self, cells: Array) -> Flowpipes:
        most_steps = _STEPS_PER_CELL * 2 ** (self._paving.depths(cells) / self._paving.n / 2) + self._steps_for_samples
        return self._problem.from_cells(
            cells, self._paving.centres[:, cells], self._paving.half_widths(cells), most_steps
        )

    def _admit(self, cells: Array, parent_horizons: Array) -> None:
        centres = self._paving.centres[:, cells]
        gains = self._paving.shares(cells) * np.where(self._problem.seems_in_level_set(centres), _GAIN_IN_LEVEL_SET, 1)
        self._queue.add(cells, centres, gains, parent_horizons)
