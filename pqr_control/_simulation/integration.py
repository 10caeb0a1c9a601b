"""Which method makes which runs, and which runs are made again by a more careful one."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.locks import ForkSafeLock
from .._runtime.notices import silenced
from .boundary_layer import with_boundary_layers
from .driver import OneStepper, drive
from .experiment import Experiment
from .monitor import Checks
from .path import Path
from .record import BATCH_RTOL, FINISHED, HANDED_OVER, STALLED, Record
from .steppers.discrete_map import DiscreteMap
from .steppers.scipy_solvers import Lsoda, RadauInLayer
from .steppers.sparse_bdf import SparseBdf
from .switching import StiffnessSwitching

# The relative tolerances of a single run: one whose path is reported, one in a summary, and the least while it slides.
_PATH_RTOL, _SUMMARY_RTOL, _SLIDING_RTOL = 1e-10, 0.1 * BATCH_RTOL, 1e-8
# The width of the boundary layer in which a run slides, against the size of the state: in a batch, and alone.
_BATCH_LAYER, _SINGLE_LAYER = 1e-5, 1e-7
_SINGLE_WINDOW, _SINGLE_CHECKS = 200, Checks(of_singularities=1, of_growth=5)
# LSODA keeps global state in older versions of SciPy.
_lsoda_lock = ForkSafeLock()


def make_runs(record: Record, path: Path | None = None) -> None:
    """Fill in a fresh record, by the method that suits it. A `path` follows the only run."""
    loop = record.experiment.loop
    if loop.dt:
        drive(record, OneStepper(DiscreteMap(), window=32), path)
        return
    if record.count == 1:
        _run_alone(record, path)
        return
    if not loop.is_large:
        _run_together(record)
    for run in np.flatnonzero((record.endings == HANDED_OVER) | loop.is_large):
        with progress.stage(1 / record.count):
            _redo(record, np.array([run]), record.experiment, _run_alone)


def _run_together(record: Record) -> None:
    """Make the runs as a batch. Those that it cannot make well end as `HANDED_OVER`."""
    experiment, method = record.experiment, StiffnessSwitching(record, may_be_rough=True)
    drive(record, method)

    # Rough tolerances are good enough only for a run that fails. One step is too short to tell.
    energies = record.energy(record.finals - record.rest.state[:, None])
    is_lost = record.is_far_out(energies, np.arange(record.count)) & ~record.is_driven & (not experiment.is_one_step)
    survivors = np.flatnonzero((method.slack > 1) & (record.endings == FINISHED) & ~is_lost)
    with progress.muted():
        if len(survivors):
            _redo(record, survivors, experiment, lambda part: drive(part, StiffnessSwitching(part)))
        stalled = np.flatnonzero(record.endings == STALLED)
        if len(stalled) and (layered := with_boundary_layers(record, stalled, _BATCH_LAYER)) is not None:
            _redo(record, stalled, layered, lambda part: drive(part, StiffnessSwitching(part, in_layer=True)))
            record.endings[record.endings == STALLED] = HANDED_OVER


def _run_alone(record: Record, path: Path | None = None) -> None:
    """Make a record's only run, and again through boundary layers if it stalls."""
    rtol, only = _SUMMARY_RTOL if path is None else _PATH_RTOL, np.array([0])
    _drive_alone(record, rtol, path, in_layer=False)
    if record.endings[0] == STALLED and (layered := with_boundary_layers(record, only, _SINGLE_LAYER)) is not None:
        if path is not None:
            path.clear()
        with progress.muted():
            _redo(record, only, layered, partial(_drive_alone, rtol=max(rtol, _SLIDING_RTOL), path=path, in_layer=True))


def _drive_alone(record: Record, rtol: float, path: Path | None, in_layer: bool) -> None:
    experiment, loop = record.experiment, record.experiment.loop
    atol, sizes = record.absolute_tolerances(rtol)[:, 0], record.sizes[:, 0]
    if loop.is_large:  # Among many states some always turn, and looking for their peaks would cost more than the steps.
        method = OneStepper(SparseBdf(record), _SINGLE_WINDOW, _SINGLE_CHECKS)
    else:
        stepper = RadauInLayer(rtol, atol, sizes) if in_layer else Lsoda(rtol, atol, sizes, loop.linear.fastest_rate)
        method = OneStepper(stepper, _SINGLE_WINDOW, _SINGLE_CHECKS, subdivisions=16)
    if loop.plant.may_depend_on_time and not experiment.is_one_step:  # Changes were looked for at only one state.
        method.longest_step = experiment.span / 500
    with _lsoda_lock, silenced("lsoda"):  # LSODA reports a failure through a warning, as well as its status.
        drive(record, method, path)


def _redo(record: Record, runs: Array, experiment: Experiment, make: Callable[[Record], None]) -> None:
    """Make these runs afresh in this experiment, in place of what the record has of them."""
    part = Record(experiment, record.rest, record.starts.take(runs, axis=1))
    make(part)
    record.replace_runs(runs, part)
