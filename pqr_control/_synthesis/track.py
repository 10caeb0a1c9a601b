"""`track`: check the arguments, and solve for one law in the state and the set-point."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._blocks.design import Design
from .._controllers.controller import Controller, design_of
from .._controllers.kinds import TrackingController
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.angles import check_periodic
from .._problem.plant_choice import chosen_plant
from .._problem.refusals import refuse
from .._runtime import progress
from .._runtime.notices import warn
from .._tracking.solving import solve_tracking
from .._tracking.tracking import Tracking
from . import embedded, wiring
from .schedule import scheduled
from .tracked_outputs import tracked_outputs

# The equilibrium comes from the plant's Jacobian, which is written out in full.
_MOST_STATES = 500


def track(
    ctrl: Controller, outputs: Any, *, exosystem: ArrayLike | None = None, plant: Any = None, params: Any = None
) -> TrackingController:
    """Make a controller follow set-points, with no new design for each.

    For each set-point r, the equilibrium is solved on the true plant, so that there is no offset. The feedback about it
    is one series in the error and in r together, which is optimal for the same cost about that equilibrium.

    Parameters
    ----------
    ctrl : Controller
        A series, which may have a guard, limits, integrators, an observer and a schedule. The limits do not move with
        the equilibrium. An integrator whose row of ``integral_action`` is the Jacobian of `outputs` integrates their
        error itself.
    outputs : list, array_like or callable
        What is to follow r: a list of states, by index or label, and of the plant's own outputs, by label; a
        two-dimensional matrix C; or a function h(x) or h(x, u).
        There may be as many as the controller has outputs. With fewer, the cheapest equilibrium is taken.
        If the design has ``angles``, a set-point that is an angle is taken the short way round.
    exosystem : array_like, optional
        A square matrix S. Then r moves as ṙ = Sr, or on a discrete plant as r[k+1] = S·r[k], and the outputs follow
        its first entries. You supply the whole of r.
    plant : NonlinearIOSystem, optional
        The plant on which equilibria are solved. The default is the one that an observer already runs, or else
        ``ctrl.plant``.
    params : dict, optional
        Parameter values that the tracker takes in place of the design's.

    Returns
    -------
    TrackingController
        From [x; r] to u, in the true plant's coordinates and under its labels. A set-point with no equilibrium, or one
        that needs an input beyond the limits, or at which the loop is unstable, raises ValueError when it is used.

    See Also
    --------
    TrackingController.at : An ordinary controller for one set-point.
    output_feedback : Work from a few sensors.

    Notes
    -----
    With x = π(r) + e and u = κ(r) + v, Al'brekht's recursion runs on [e; r]. If r moves, π and κ solve the regulator
    equations of Francis, Byrnes and Isidori as series, so the error falls as r's distance from the operating point
    to the power ``degree + 1``.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> tracker = track(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}), [0])
    >>> tracker.input_labels, tracker([0.5, 0.5])
    (['x[0]', 'r[0]'], array([-0.125]))
    """
    refuse("track", design_of(ctrl).traits)
    ctrl = ctrl.absolute()
    design, problem = design_of(ctrl), design_of(ctrl).problem
    _check_law(design)
    if len(problem.angles) and (plant is not None or params):  # A set-point is taken to its nearest turn.
        _check_periodic(design, plant, params)
    if (schedule := design.schedule) is not None and (plant is not None or params):
        raise ValueError("ctrl is scheduled on its own plant, so track takes no other plant or params")
    design, dynamics, plant = embedded.embedded_plant(design, plant, params)
    dynamics = dynamics if schedule is None else dynamics.with_last(schedule.nominal)
    scheduled_params = {} if schedule is None else schedule.as_params(schedule.nominal)
    tracked = tracked_outputs(outputs, design, plant, scheduled_params)
    state_labels = wiring.state_labels(problem, plant)
    if tracked.size > problem.m:
        raise ValueError(
            f"outputs has {tracked.size} signals, and {problem.m} inputs cannot hold each at a set-point of its own. "
            "Track fewer."
        )
    S = _exosystem(exosystem, tracked.size, design)
    tracking = solve_tracking(problem, design.linear, design.degree, dynamics, tracked, S)
    consequence = "Equilibria are solved on this plant, but the feedback was designed for another plant."
    embedded.warn_unless_at_equilibrium(dynamics, problem, state_labels, consequence)
    if problem.controller_states.size and tracking.with_feedthrough is not None:
        _check_integrators_have_outputs(tracking, design)
    elif problem.controller_states.size and tracking.integrands is None:
        gradient = tracked.jacobian(problem.origin.xeq).tolist()
        warn(
            "no integrator of ctrl acts on outputs, so an error in the plant will leave an offset in them. To remove "
            f"that, design with their Jacobian at the operating point: integral_action={gradient}"
        )

    if schedule is None:
        return cast(TrackingController, wiring.tracker_for(ctrl, design.tracked(tracking), plant))
    with progress.bar("track"):
        return cast(TrackingController, wiring.tracker_for(ctrl, scheduled(design, schedule, None, tracking), plant))


def _check_law(design: Design) -> None:
    core, problem = design.core, design.problem
    if not isinstance(core, SeriesLaw):
        raise ValueError(
            f"track needs a series, which the {core.kind} law is not. Track with the controller that pqr gave."
        )
    if problem.n > _MOST_STATES:
        raise ValueError(f"track is for at most {_MOST_STATES} states, not {problem.n}. Design on a reduced model.")


def _check_integrators_have_outputs(tracking: Tracking, design: Design) -> None:
    """Refuse an integrator that may be meant for an output with feedthrough, where it would hold another signal."""
    n, count = design.problem.n, design.problem.controller_states.size
    of_outputs = np.zeros((count, 1)) if tracking.integrands is None else tracking.integrands[:, n:]
    # In units of the integrators' and the outputs' own sizes, rounding can be told from a true rank.
    scaled = (
        of_outputs * tracking.sizes[tracking.nstates :][: of_outputs.shape[1]] / tracking.sizes[n : n + count, None]
    )
    if np.linalg.matrix_rank(scaled) < count:
        raise ValueError(
            "outputs depend on the input, and an integrator acts on the state alone, so it cannot remove their offset. "
            "Give the plant a state for such an output, as the lag of its sensor or actuator, and integrate and track "
            "that; or design with integrators only for the other outputs."
        )


def _check_periodic(design: Design, given: Any, params: Any) -> None:
    problem, scales = design.problem, design.linear.state_scales[: design.problem.n]
    plant = chosen_plant(given, params, problem, is_absolute=True)
    check_periodic(plant, problem.periods, scales, bool(problem.model.dt), plant.shown.states)


def _exosystem(exosystem: ArrayLike | None, noutputs: int, design: Design) -> Any:
    if exosystem is None:
        return None
    refuse("exosystem=", design.traits)
    order = len(np.atleast_1d(arguments.real_array(exosystem, "exosystem")))
    S = arguments.dense_matrix(exosystem, "exosystem", order, order, "the square matrix S in r' = Sr")
    if order < noutputs:
        raise ValueError(f"exosystem has {order} states, and needs at least one for each of the {noutputs} outputs")
    return S
