"""The proved set, grown from a level set over a box of starts.

A cell is proved once all of its runs are shown to enter the level set, or cells that were proved before it. So no cells
prove each other in a circle. A cell that fails is halved. Sampled runs say which cells to try first, and prove nothing.
"""

import os
import time
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.jobs import run_jobs
from .._runtime.memory import available_bytes
from .._simulation.closed_loop import ClosedLoop
from .flights import Course, Flights, Leg, K
from .level_landing import LevelLanding
from .loop_enclosure import LoopEnclosure
from .paving import MOST_HALVINGS, Coverage, Paving
from .reasons import INTERRUPT, MEMORY, TIMEOUT, WHOLE_BOX, SMALLEST_CELLS

# A job carries this many cells for this many steps.
_WIDTH, _STEPS = int(K("WIDTH", 4096)), int(K("STEPS", 8))
_NEIGHBOURS = 4
_MOST_ELONGATION = int(K("ELONG", 5))


class Survey(NamedTuple):
    """Sampled runs from the box, in its own coordinates, with a column for each."""

    starts: Array
    converged: Array
    costs: Array


class Growth:
    """`widths` are the box's half-widths in all of the loop's states."""

    def __init__(self, loop: ClosedLoop, level: float, widths: Array, bounds: Array | None, survey: Survey) -> None:
        self._course = _course(loop, level, widths, bounds)
        n = len(self._course.varied)
        self.paving, self._coverage = Paving(n), Coverage(n)
        self._proved = self._coverage.snapshot()
        self._survey, self._nearest = survey, KDTree(survey.starts.T)
        self._ranks = np.argsort(np.argsort(np.where(survey.converged, survey.costs, np.inf))) / max(survey.converged.sum(), 1)
        self._waiting, self._ranking = np.zeros(0, np.int64), np.zeros(0)
        self._flights = self._launch(self._waiting)
        self._admit(np.zeros(1, np.int64))
        self.steps = self.tried = 0

    def run(self, deadline: float, executor: Executor | None) -> str:
        """Prove cells until the deadline. Returns the reason that it stopped."""
        njobs = 1 if executor is None else getattr(executor, "_max_workers", os.cpu_count() or 1)
        most_cells = available_bytes() / 8 / (self.paving.bytes_per_cell + 16)
        last = time.monotonic()
        span = deadline - last
        try:
            while len(self._waiting) or self._flights.number:
                if time.monotonic() > deadline:
                    return TIMEOUT
                if self.paving.count > most_cells:
                    return MEMORY
                self._round(njobs, deadline, executor)
                progress.advance((time.monotonic() - last) / span)
                last = time.monotonic()
        except KeyboardInterrupt:
            return INTERRUPT
        return WHOLE_BOX if self.paving.proved_share == 1 else SMALLEST_CELLS

    def _round(self, njobs: int, deadline: float, executor: Executor | None) -> None:
        flights = Flights.joined([self._flights, self._launch(self._take_first(njobs * _WIDTH - self._flights.number))])
        shares = np.array_split(np.arange(flights.number), -(-flights.number // _WIDTH))
        arguments = [(flights.select(share), self._proved, _STEPS, deadline - time.monotonic()) for share in shares]
        with progress.muted():
            legs: list[Leg] = run_jobs(self._course.fly, arguments, executor)
        self._flights = Flights.joined([leg.under_way for leg in legs])
        self.steps += sum(leg.steps for leg in legs)

        landed = np.concatenate([leg.landed for leg in legs])
        if len(landed):
            self.paving.is_proved[landed] = True
            self._coverage.add(self.paving.centres[:, landed], self.paving.halvings[:, landed])
            self._proved = self._coverage.snapshot()
        failed = np.concatenate([leg.failed for leg in legs])
        self.tried += len(landed) + len(failed)
        self._admit(self._halved(failed, np.hstack([leg.blame for leg in legs])))

    def _take_first(self, count: int) -> Array:
        is_taken = np.ones(len(self._waiting), bool)
        if count < len(self._waiting):
            is_taken[np.argpartition(self._ranking, count)[count:]] = False
        taken, self._waiting, self._ranking = self._waiting[is_taken], self._waiting[~is_taken], self._ranking[~is_taken]
        return taken

    def _launch(self, cells: Array) -> Flights:
        most_steps = K("MOST", 60) * 2 ** (self.paving.depths(cells) / self.paving.n / 2)
        return self._course.launch(cells, self.paving.centres[:, cells], self.paving.half_widths(cells), most_steps)

    def _halved(self, cells: Array, blame: Array) -> Array:
        halvings = self.paving.halvings[:, cells]
        axes = np.where(halvings < halvings.min(axis=0) + _MOST_ELONGATION, blame, -1).argmax(axis=0)
        may_be_cut = self.paving.depths(cells) < MOST_HALVINGS
        return self.paving.halve(cells[may_be_cut], axes[may_be_cut])

    def _admit(self, cells: Array) -> None:
        """Put cells in the queue."""
        centres = self.paving.centres[:, cells]
        neighbours = self._nearest.query(centres.T, _NEIGHBOURS, eps=0.5)[1].T
        converged = self._survey.converged[neighbours]
        chance = converged.mean(axis=0)
        rank = np.where(converged, self._ranks[neighbours], 1).mean(axis=0)
        ranking = self.paving.depths(cells) - K("CH", 1) * np.log2(chance + K("FLOOR", 0.01)) + K("RANK", 1) * self.paving.n * rank
        self._waiting, self._ranking = np.append(self._waiting, cells), np.append(self._ranking, ranking)


def _course(loop: ClosedLoop, level: float, widths: Array, bounds: Array | None) -> Course:
    states = loop.tested_states
    enclosure = LoopEnclosure(loop, 1 / np.abs(loop.linear.E).max())
    varied = np.flatnonzero(widths[states])
    # A state that the box does not vary gets the size at which it costs as much as the dearest that it does.
    scales = loop.state_scales[states]
    sizes = np.where(widths[states] > 0, widths[states], scales * (widths[states] / scales).max())
    S = loop.quadratic_value.projected_S(np.eye(loop.size)[:, states])
    mode = K("METRIC", 0)
    M = {0: S, 1: np.diag(np.diag(S)), 2: np.diag(1 / sizes**2), 3: S + 0.1 * np.diag(np.diag(S)), 4: S / (np.diag(S) @ sizes**2) + np.diag(1 / sizes**2) / len(S)}[mode]
    metric = np.zeros(2 * [enclosure.nstates + enclosure.nheld])
    metric[: len(S), : len(S)] = M
    if enclosure.nheld:
        metric[len(S) :, len(S) :] = np.diag(0.1 * np.trace(M * sizes**2) / loop.input_sizes(np.interp(np.arange(loop.size), states, sizes)) ** 2)
    level_set = LevelLanding(loop.value, level, states)
    return Course(enclosure, level_set, varied, widths[states][varied], sizes, metric, None if bounds is None else bounds[:, states])
