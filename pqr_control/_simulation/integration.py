"""Which method makes which runs, and which runs are made again by a more careful one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.locks import ForkSafeLock
from .._runtime.notices import silenced
from .boundary_layer import with_boundary_layers
from .driver import OneStepper, drive
from .monitor import Checks
from .run_statistics import BATCH_RTOL, CHATTERED, FINISHED, HANDED_OVER, OVERSTEPPED, STALLED, RunStatistics
from .simulation import Simulation
from .steppers.discrete_map import DiscreteMap
from .steppers.scipy_solvers import Lsoda, RadauInLayer
from .steppers.sparse_bdf import SparseBdf
from .switching import StiffnessSwitching
from .trajectory import Trajectory

# The relative tolerances of a single run: with its trajectory, in a summary, and the least while it slides.
_TRAJECTORY_RTOL, _SUMMARY_RTOL, _SLIDING_RTOL = 1e-10, 0.1 * BATCH_RTOL, 1e-8
# The width of the boundary layer in which a run slides, against the size of the state: in a batch, and alone.
_BATCH_LAYER, _SINGLE_LAYER = 1e-5, 1e-7
_SINGLE_WINDOW, _SINGLE_CHECKS = 200, Checks(of_singularities=1, of_growth=5)
# LSODA keeps global state in older versions of SciPy.
_lsoda_lock = ForkSafeLock()


def make_runs(stats: RunStatistics, trajectory: Trajectory | None = None) -> None:
    """Fill in a fresh `stats`, by the method that suits it. A `trajectory` follows the only run."""
    _run_all(stats, trajectory)
    if len(overstepped := np.flatnonzero(stats.statuses == OVERSTEPPED)):
        if trajectory is not None:
            trajectory.clear()
        careful = replace(stats.simulation, checks_each_step=True)
        with progress.muted():
            _redo(stats, overstepped, careful, partial(_run_all, trajectory=trajectory))
    stats.statuses[stats.statuses == CHATTERED] = STALLED


def _run_all(stats: RunStatistics, trajectory: Trajectory | None) -> None:
    loop = stats.simulation.loop
    if loop.dt:
        drive(stats, OneStepper(DiscreteMap(), window=32), trajectory)
        return
    if stats.count == 1:
        _run_alone(stats, trajectory)
        return
    if not loop.is_large:
        _run_together(stats)
    for run in np.flatnonzero((stats.statuses == HANDED_OVER) | loop.is_large):
        with progress.stage(1 / stats.count):
            _redo(stats, np.array([run]), stats.simulation, _run_alone)


def _run_together(stats: RunStatistics) -> None:
    """Make the runs as a batch. Those that it cannot make well end as `HANDED_OVER`."""
    simulation, method = stats.simulation, StiffnessSwitching(stats, may_be_rough=True)
    drive(stats, method)

    # Rough tolerances are good enough only for a run that fails. One step is too short to tell.
    squared_norms = stats.squared_norm(stats.final_offsets)
    is_lost = stats.is_far_out(squared_norms, np.arange(stats.count)) & ~stats.is_driven & (not simulation.is_one_step)
    survivors = np.flatnonzero((method.slack > 1) & (stats.statuses == FINISHED) & ~is_lost)
    with progress.muted():
        if len(survivors):
            _redo(stats, survivors, simulation, lambda part: drive(part, StiffnessSwitching(part)))
        stalled = np.flatnonzero(stats.statuses == STALLED)
        if len(stalled) and (layered := with_boundary_layers(stats, stalled, _BATCH_LAYER)) is not None:
            _redo(stats, stalled, layered, lambda part: drive(part, StiffnessSwitching(part, in_layer=True)))
            stats.statuses[stats.statuses == STALLED] = HANDED_OVER


def _run_alone(stats: RunStatistics, trajectory: Trajectory | None = None) -> None:
    """Make the only run of `stats`, and again through boundary layers if it stalls."""
    rtol, only = _SUMMARY_RTOL if trajectory is None else _TRAJECTORY_RTOL, np.array([0])
    _drive_alone(stats, rtol, trajectory, in_layer=False)
    if stats.statuses[0] == STALLED and (layered := with_boundary_layers(stats, only, _SINGLE_LAYER)) is not None:
        if trajectory is not None:
            trajectory.clear()
        with progress.muted():
            _redo(
                stats,
                only,
                layered,
                partial(_drive_alone, rtol=max(rtol, _SLIDING_RTOL), trajectory=trajectory, in_layer=True),
            )


def _drive_alone(stats: RunStatistics, rtol: float, trajectory: Trajectory | None, in_layer: bool) -> None:
    simulation, loop = stats.simulation, stats.simulation.loop
    atol, sizes = stats.absolute_tolerances(rtol)[:, 0], stats.sizes[:, 0]
    if loop.is_large:  # Among many states some always turn, and looking for their peaks would cost more than the steps.
        method = OneStepper(SparseBdf(stats), _SINGLE_WINDOW, _SINGLE_CHECKS)
    else:
        stepper = RadauInLayer(rtol, atol, sizes) if in_layer else Lsoda(rtol, atol, sizes, loop.linear.fastest_rate)
        method = OneStepper(stepper, _SINGLE_WINDOW, _SINGLE_CHECKS, subdivisions=16)
    if loop.plant.may_depend_on_time and not simulation.is_one_step:  # Changes were looked for at only one state.
        method.longest_step = simulation.span / 500
    with _lsoda_lock, silenced("lsoda"):  # LSODA reports a failure through a warning, as well as its status.
        drive(stats, method, trajectory)


def _redo(stats: RunStatistics, runs: Array, simulation: Simulation, make: Callable[[RunStatistics], None]) -> None:
    """Make these runs afresh in this simulation, and replace their results in `stats`."""
    part = RunStatistics(simulation, stats.equilibrium, stats.starts.take(runs, axis=1))
    part.numbers = stats.numbers[runs]
    make(part)
    stats.replace_runs(runs, part)
