"""A region of attraction that is proved."""

import textwrap
import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._algebra.sublevel_set import SublevelSet
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.regulator import regulator_of
from .._display.axes import plain
from .._display.report import Report, Table, number
from .._problem import arguments
from .._problem.refusals import refuse
from .._problem.region import Box, describe_widths
from .._proofs import reasons, scope
from .._proofs.box_proof import BoxProof, prove_box
from .._proofs.proof import Proof, prove
from .._runtime import progress
from .._runtime.deadline import OutOfTime, time_limit
from .._runtime.jobs import run_jobs
from .._simulation import initial_states
from .._simulation.bounds import as_bounds
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .set_plots import plot_certificate

# However short the timeout, the set-up gets this many seconds of the processor. A small proof then has a level to show.
_LEAST_WORK = 1.0
# Under a box, the level set may take this share of the time, and at most so many seconds. It mostly ends far sooner,
# and cells gain little around one that was cut short.
_SHARE_FOR_LEVEL, _LONGEST_FOR_LEVEL = 0.6, 300.0
# The share of the progress bar that stands for the level set then.
_BAR_FOR_LEVEL = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Report):
    """The result of `certify`: a proved region of attraction. It prints as a table.

    Attributes
    ----------
    level : float
        In the part of ``ctrl.value ≤ level`` around the operating point, v > 0 and v̇ < 0 are proved, apart from the
        point itself and any `floor`. In discrete time v falls at each step, and no step leaves that part. A level of
        0 means that nothing was proved.
    floor : float
        Zero, unless the operating point is not an exact equilibrium, as is usual after rounding. Then v̇ < 0 is
        proved where v is above this, and runs stay below it once they are there.
    counterexample : ndarray or None
        A point, in the same coordinates as `contains`, at which v is proved not to fall. No level from its value of
        v up can hold. It is None if none was found.
    limited_by : str
        What stops the level from being higher, such as "v̇ < 0" or "the timeout". The manual lists them.
    volume : float or None
        With ``box=``, the size of the proved set within the box, over the states in which the box has a width.
    basin_share : float or None
        With ``box=``, the fraction that is proved of the random starts in the box whose runs converge within any
        bounds. It is NaN if there are no such starts.
    stopped_by : str or None
        With ``box=``, what ended the proof, such as "the timeout", or "the box" if all of that is proved.

    See Also
    --------
    certify : The call that returns it.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> certify(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1)).contains([[0.9, 1.1]])
    array([ True, False])
    """

    level: float
    floor: float
    counterexample: Array | None
    limited_by: str
    volume: float | None
    basin_share: float | None
    stopped_by: str | None
    _loop: ClosedLoop
    _plant: str
    _bounds: Array | None
    _in_box: BoxProof | None
    _has_own_value: bool  # whether v is the controller's value function

    def contains(self, x: ArrayLike) -> Any:
        """Whether points are in the proved set.

        Parameters
        ----------
        x : array_like
            A point (n,) or a batch (n, k), in the coordinates of the controller, or of any ``plant=``. The
            controller's states may follow the plant's, and are zero otherwise. Angles are not wrapped, since nothing
            proves that the plant is periodic.

        Returns
        -------
        bool or ndarray
            True where v rises all the way from the operating point and stays within the level, and in the cells
            that are proved of any ``box=``.
        """
        points = initial_states.deviations(self._loop, x, "x")
        proved = SublevelSet(self._loop.value, self.level) if self._in_box is None else self._in_box
        inside = proved.contains(points.reshape(len(points), -1))
        return bool(inside[0]) if points.ndim == 1 else inside

    def plot(
        self, *, states: Any = None, box: ArrayLike | None = None, timepts: ArrayLike | None = None, ax: Any = None
    ) -> control.ControlPlot:
        """Draw the proved set inside the sampled basin, in a plane through the operating point.

        Parameters
        ----------
        states : list of str or int, optional
            The two states that span the plane; the default is the first two that the design sees. Against a single
            state, v is drawn.
        box : float or array_like, optional
            The half-widths to show, as for `basin`, or for `states` alone. The default is the box that was
            proved, or else four times the level set.
        timepts : float or array_like, optional
            The final time of the runs that sample the basin. The default is 20 times the slowest time constant,
            and under a box also the time that the slowest sampled run took to the level set.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        title = f"Region of attraction of {self._loop.design.title}, on {plain(textwrap.shorten(self._plant, 60))}"
        return plot_certificate(
            self._loop, self.level, self.counterexample, self._in_box, self._bounds, title, states, box, timepts, ax
        )

    def _tables(self) -> list[Table]:
        cells = {"level": f"{self.level:.5g}", "limited by": self.limited_by}
        if self.counterexample is not None:
            deviation = self.counterexample - self._loop.xeq
            cells["fails at level"] = f"{self._loop.value(deviation)[0]:.5g}"
            cells["counterexample"] = np.array2string(self.counterexample, precision=4, threshold=8)
        notes = []
        if self.limited_by in reasons.ADVICE:
            notes.append(reasons.ADVICE[self.limited_by])
        if self.level and self.counterexample is not None:
            notes.append("The counterexample bounds only the level set of v: a run from there may still converge.")
        if self.floor:
            notes.append(f"Runs end within v ≤ {self.floor:.5g}, which allows for the rounding of the operating point.")
        if not self._has_own_value:
            notes.append("ctrl.value does not fall along this loop, so v is a quadratic that suits its linearisation.")
        conditions = [f"sampled every {self._loop.sample_time:g}"] if self._loop.sample_time else []
        conditions += ["within the bounds"] * (self._bounds is not None)
        verdict = ", ".join(["proved" if self.level else "nothing proved", *conditions])
        rows, note = [list(cells), list(cells.values())], "\n".join(notes)
        if self._in_box is None:
            return [Table(f"Region of attraction ({verdict})", rows, note)]
        return [self._box_table(self._in_box, verdict), Table("The level set that its runs enter", rows, note)]

    def _box_table(self, in_box: BoxProof, verdict: str) -> Table:
        widths = in_box.box.widths[: self._loop.n]
        cells = {
            "volume": number(self.volume, ".4g"),
            "of the box": number(self.volume / np.prod(2 * widths[widths > 0]), ".1%"),
            "of the sampled basin": number(self.basin_share, ".1%"),
            "stopped by": in_box.stopped_by,
        }
        title = f"Region of attraction in the box ±{describe_widths(widths)} ({verdict})"
        return Table(title, [list(cells), list(cells.values())])


def certify(
    ctrl: Controller,
    *,
    box: ArrayLike | None = None,
    sample_time: float | None = None,
    bounds: Any = None,
    r: ArrayLike | None = None,
    plant: Any = None,
    params: Any = None,
    timeout: float = 60.0,
    executor: Executor | None = None,
) -> Certificate:
    """Prove that the closed loop converges: from a level set of the value function, and from most of a box.

    First it finds the largest level set in which v > 0 and v̇ < 0 can be proved. With `box`, it then proves cells of
    that box, by enclosing their runs until they enter what is already proved.

    Parameters
    ----------
    ctrl : Controller
        A feedback of the state from `pqr`. It may be guarded or refined, and have limits and integrators.
    box : float or array_like, optional
        The half-widths of a box of starts about the operating point, as for `basin`. More of it is proved for as long
        as `timeout` allows. The controller's own states start at zero.
    sample_time : float, optional
        Prove the loop in which the controller runs at this period, behind a zero-order hold. The default is the
        design's own, if it has one.
    bounds : tuple, optional
        The lower and upper bounds of the states, as for `closed_loop_response`. Runs from the proved set keep them,
        between samples too. The default is those that `ctrl` was refined for.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The result is that of ``ctrl.at(r)``.
    plant : NonlinearIOSystem, optional
        The plant, written with arithmetic, elementary functions and branches. The default is ``ctrl.plant``.
    params : dict, optional
        Parameter values that override the design's.
    timeout : float, optional
        After about this many seconds, return what is proved so far, as Ctrl-C also does. It may be ``inf``. Tracing the
        plant and the rest of the set-up count too, but get at least one second.
    executor : concurrent.futures.Executor, optional
        Where to enclose the runs from `box`. With a pool of processes, more is proved in the same time.

    Returns
    -------
    Certificate
        The proved set, with its level and any volume.

    Raises
    ------
    ValueError
        For a law or a plant about which nothing can be proved, such as a law behind an observer or
        a plant that reads a table.

    See Also
    --------
    level_set : The same level set by sampling, for any law and any size.
    basin : The starts that converge, by sampling.

    Notes
    -----
    The level set is proved by branch and bound on Taylor models, and cells by a validated integrator on ellipsoids.
    Every rounding and truncation error is bounded. The time grows exponentially with the number of states: about six
    is the most for the level set, and four for the box.

    It is about the equations in real arithmetic, with their constants as they are stored.

    Examples
    --------
    Under u = −x, the plant ẋ = x³ + u converges from x² < 1.

    >>> from pqr_control import pqr
    >>> proof = certify(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1))
    >>> 0.99 < proof.level < 1, abs(proof.counterexample).round(4)
    (True, array([1.]))

    With an input limited to ±1, the plant ẋ = x + u converges from −1 < x < 1.

    >>> from pqr_control import limit
    >>> proof = certify(limit(pqr(1, 1, 1, 1, degree=1), -1, 1), box=0.99)
    >>> proof.volume, proof.stopped_by
    (1.98, 'the box')
    """
    is_unlimited = isinstance(timeout, float) and timeout == np.inf
    begin, seconds = time.monotonic(), np.inf if is_unlimited else arguments.positive_number(timeout, "timeout")
    ctrl = regulator_of(ctrl, r, "certify", plant, params)
    design = design_of(ctrl)
    refuse("certify", design.traits)
    scope.check_size(design)
    loop = loop_of(ctrl, Scenario(plant, params, sample_time)).as_written()
    region, limits = _checked_box(box, executor, loop), _checked_bounds(bounds, loop)

    share = 1.0 if region is None else _BAR_FOR_LEVEL
    for_level = seconds if region is None else min(_SHARE_FOR_LEVEL * seconds, _LONGEST_FOR_LEVEL)
    with progress.bar("certify"):
        try:
            with time_limit(begin + seconds, _LEAST_WORK), progress.stage(share):
                loop = loop.with_plant(scope.provable_plant(loop.plant))
                proof = prove(loop, begin + for_level, limits, region is not None or bool(loop.sample_time))
        except OutOfTime:
            proof = Proof(0.0, 0.0, reasons.TIMEOUT, None, loop)
        with progress.stage(1 - share):
            in_box = None if region is None else prove_box(proof, region, limits, begin + seconds, executor)
    return Certificate(
        level=proof.level,
        floor=proof.floor,
        counterexample=proof.counterexample,
        limited_by=proof.limited_by,
        volume=None if in_box is None else in_box.volume,
        basin_share=None if in_box is None else in_box.basin_share,
        stopped_by=None if in_box is None else in_box.stopped_by,
        _loop=proof.loop,
        _plant=loop.plant.title,
        _bounds=limits,
        _in_box=in_box,
        _has_own_value=proof.loop is loop,
    )


def _checked_box(box: Any, executor: Executor | None, loop: ClosedLoop) -> Box | None:
    if box is None:
        if executor is not None:
            raise ValueError("executor only speeds up the proof of a box, so it needs box=")
        return None
    run_jobs(id, [], executor)  # This refuses what is no executor, before any long work.
    region = Box.from_argument(box, loop.n, loop.size - loop.n)
    if not region.widths[loop.tested_states].any():
        raise ValueError("box has a width only in states that state_indices leaves out, of which nothing is proved")
    return region


def _checked_bounds(bounds: Any, loop: ClosedLoop) -> Array | None:
    """The bounds as deviations, or None if none is finite."""
    limits = as_bounds(bounds, loop)
    if limits is None or not np.isfinite(limits).any():
        return None
    left_out = np.setdiff1d(np.flatnonzero(np.isfinite(limits).any(axis=0)), loop.tested_states)
    if len(left_out):
        raise scope.refusal(f"a bound on {loop.state_labels[left_out[0]]}, which state_indices leaves out")
    # The shift to deviations has rounded them, so each is moved inwards.
    return np.where(np.isfinite(limits), limits * (1 - 2.0**-50), limits)
