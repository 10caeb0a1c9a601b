"""`sdre`: the usual rival to the series, as a controller to compare with."""

from typing import Any

import numpy as np
from control import ControlArgument, NonlinearIOSystem
from numpy.typing import ArrayLike

from .._controllers.controller import Controller, controller_for, design_of
from .._laws.mean_jacobian import NODES
from .._laws.sdre import SdreLaw
from .._problem.plant_choice import own_plant
from .._problem.refusals import refuse
from .._solvers.newton import is_definite
from .embedded import plant_formula
from .pqr import pqr

# Each evaluation solves a dense Riccati equation, whose formula is written out.
_MOST_STATES = 40


def sdre(
    sys: Any, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None, *, angles: Any = None, params: Any = None
) -> Controller:
    """The state-dependent Riccati law: at each x, LQR for the plant frozen as ``A(x)·x + B(x)·u``.

    A(x) is the mean of the Jacobian along the ray from 0 to x, and B(x) is the Jacobian in u at x and u = 0. It is not
    optimal except with one state, and nothing makes it stable far out. It is here to compare with, as a ``baseline``.

    Parameters
    ----------
    sys : NonlinearIOSystem
        A `PolynomialSystem`, or any system with an equilibrium at the origin, in either timebase. The law runs
        the system itself, or for an expansion the plant that was expanded.
    Q, R, N : array_like
        The weights, as for `pqr`. R must be positive definite, and N is zero by default.
    angles : list, optional
        The states whose errors are taken the short way round, as for `pqr`.
    params : dict, optional
        Parameter values that override the system's own. The controller remembers them.

    Returns
    -------
    Controller
        Its `K`, `S`, `E` and `value` are LQR's. At a state where A(x) or the gain cannot be found, a call raises
        ValueError with that state and the cause; with limits it warns, and gives the operating input.

    See Also
    --------
    basin : With ``baseline=``, the two from the same starts.
    pqr : The series of the optimal law.

    Examples
    --------
    >>> from pqr_control import PolynomialSystem
    >>> sdre(PolynomialSystem(0, 1, {3: 1}), 1, 1)([1]).round(4)  # −x³ − x·√(1 + x⁴)
    array([-2.4142])
    """
    if not isinstance(sys, NonlinearIOSystem):
        raise ControlArgument(f"sys must be a system in state-space form, not a {type(sys).__name__}")
    if sys.nstates > _MOST_STATES:
        raise ValueError(f"sdre is for at most {_MOST_STATES} states, not {sys.nstates}")
    design = design_of(pqr(sys, Q, R, N, degree=1, angles=angles, params=params))
    refuse("sdre", design.traits)
    if not is_definite(np.asarray(design.problem.cost.R)):
        raise ValueError("R must be positive definite for sdre, in discrete time too")

    plant = own_plant(design.problem.model)
    # For a polynomial, so many nodes are exact.
    nodes = NODES if plant.polynomial is None else (max(plant.polynomial.terms.groups) + 1) // 2
    law = SdreLaw(plant_formula(design, plant), nodes, design.problem, design.linear)
    return controller_for(design.with_law(law))
