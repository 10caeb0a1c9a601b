"""A region of attraction that is proved."""

import textwrap
import time
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._algebra.sublevel_set import SublevelSet
from .._controllers.controller import Controller, design_of, loop_of, regulator_of
from .._display.axes import plain
from .._display.report import Report, Table
from .._problem import arguments
from .._problem.refusals import refuse
from .._proofs import reasons, scope
from .._proofs.proof import Proof, prove
from .._runtime import progress
from .._runtime.deadline import OutOfTime, time_limit
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .set_plots import plot_certificate

# However short the timeout, the set-up gets this many seconds of the processor. A small proof then has a level to show.
_LEAST_WORK = 1.0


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
    _loop: ClosedLoop
    _plant: str

    def contains(self, x: ArrayLike) -> Any:
        """Whether points are in the proved set.

        Parameters
        ----------
        x : array_like
            A point (n,) or a batch (n, k), in the coordinates of the controller, or of any ``plant=``. Integrators
            may follow the plant's states, and are zero otherwise. Angles are not wrapped, since nothing proves that
            the plant is periodic.

        Returns
        -------
        bool or ndarray
            True where v rises all the way from the operating point and stays within the level.
        """
        points = initial_states.deviations(self._loop, x, "x")
        inside = SublevelSet(self._loop.value, self.level).contains(points.reshape(len(points), -1))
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
            The half-widths to show, as for `basin`, or for `states` alone. The default is four times the proved set.
        timepts : float or array_like, optional
            The final time of the runs that sample the basin. The default is 20 times the slowest time constant.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        title = f"Region of attraction of {self._loop.design.title}, on {plain(textwrap.shorten(self._plant, 60))}"
        return plot_certificate(self._loop, self.level, self.counterexample, title, states, box, timepts, ax)

    def _tables(self) -> list[Table]:
        cells = {"level": f"{self.level:.5g}", "limited by": self.limited_by}
        if self.counterexample is not None:
            deviation = self.counterexample - self._loop.xeq
            cells["fails at level"] = f"{self._loop.value(deviation)[0]:.5g}"
            cells["counterexample"] = np.array2string(self.counterexample, precision=4, threshold=8)
        notes = []
        if self.limited_by in reasons.ADVICE:
            notes.append(reasons.ADVICE[self.limited_by])
        if self.floor:
            notes.append(f"The operating point may not be an exact equilibrium: runs end within v ≤ {self.floor:.5g}.")
        verdict = "proved" if self.level else "nothing proved"
        title = f"Region of attraction ({verdict})"
        return [Table(title, [list(cells), list(cells.values())], "\n".join(notes))]


def certify(
    ctrl: Controller, *, r: ArrayLike | None = None, plant: Any = None, params: Any = None, timeout: float = 60.0
) -> Certificate:
    """Prove that v > 0 and v̇ < 0 in the largest level set of the value function that can be proved.

    Every run that starts in the part of that set around the operating point stays in it, and converges.

    Parameters
    ----------
    ctrl : Controller
        A series from `pqr`, which may have limits and integrators. Its value series is v.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The result is that of ``ctrl.at(r)``.
    plant : NonlinearIOSystem, optional
        The plant, written with arithmetic, elementary functions and branches. The default is ``ctrl.plant``.
    params : dict, optional
        Parameter values that override the design's.
    timeout : float, optional
        After about this many seconds, return the level proved so far. It may be ``inf``. Tracing the plant and
        the rest of the set-up count too, but get at least one second.

    Returns
    -------
    Certificate
        The level, and a counterexample that bounds the best level from above.

    Raises
    ------
    ValueError
        For a law or a plant about which nothing can be proved, such as a guarded law or a plant that reads a table.

    See Also
    --------
    level_set : The same set by sampling, for any law and any size.
    basin : The starts that converge, which are often far more.

    Notes
    -----
    The proof is by branch and bound on Taylor models, with every rounding error bounded. It ends within 0.5% of a
    level that fails. Its time grows exponentially with the number of states, and six is about the most.

    It is about the equations in real arithmetic, with their constants as they are stored.

    Examples
    --------
    Under u = −x, the plant ẋ = x³ + u converges from x² < 1.

    >>> from pqr_control import pqr
    >>> proof = certify(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1))
    >>> 0.99 < proof.level < 1, abs(proof.counterexample).round(4)
    (True, array([1.]))
    """
    is_unlimited = isinstance(timeout, float) and timeout == np.inf
    deadline = np.inf if is_unlimited else time.monotonic() + arguments.positive_number(timeout, "timeout")
    ctrl = regulator_of(ctrl, r, "certify")
    design = design_of(ctrl)
    refuse("certify", design.traits)
    scope.check_size(design)
    loop = loop_of(ctrl, Scenario(plant, params)).as_written()
    try:
        with time_limit(deadline, _LEAST_WORK), progress.bar("certify"):
            loop = loop.with_plant(scope.provable_plant(loop.plant))
            proof = prove(loop, deadline)
    except OutOfTime:
        proof = Proof(0.0, 0.0, reasons.TIMEOUT, None, loop)
    return Certificate(proof.level, proof.floor, proof.counterexample, proof.limited_by, loop, loop.plant.title)
