"""`output_feedback`: check the arguments, and put an observer in front of the law."""

from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.output_feedback import OutputFeedback
from .._controllers.controller import Controller, chosen_name, controller_for, design_of, state_labels_for
from .._estimation.filters import filter_of
from .._estimation.observer import CONSTANT, GIVEN, KALMAN, Observer
from .._estimation.sensors import Sensors
from .._problem import arguments
from .._problem.plant_choice import chosen_plant
from .._problem.problem import ControlProblem
from .._problem.refusals import refuse
from .._problem.scales import signal_scales
from .._problem.weights import noise_covariances
from . import embedded, wiring
from .outputs import Outputs, check_sees_only_kept_states, read_outputs

# The covariance has a state for each pair of the plant's, and the plant's Jacobian is written out in full.
_MOST_STATES = {KALMAN: 40, CONSTANT: 500, GIVEN: 500}


def output_feedback(
    ctrl: Controller,
    outputs: Any,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    *,
    gain: str | ArrayLike = KALMAN,
    plant: Any = None,
    params: Any = None,
) -> Controller:
    """Put a controller behind an observer, so that it needs only a few sensors.

    The observer runs the nonlinear plant, on the input as it is after the controller's limits. Nothing proves that the
    two work together far from the operating point: check that with `basin`, which compares them with LQG.

    Parameters
    ----------
    ctrl : Controller
        Any controller. An observer that it already has is replaced.
    outputs : list, array_like or callable
        What is measured: a list of states, by index or label, and of the plant's own outputs, by label; a
        two-dimensional matrix C; or a function h(x) or h(x, u). x and u are in the true plant's coordinates, and u
        has all of its inputs. With ``angles``, a reading of an angle may wrap.
    QN : array_like, optional
        The covariance of the noise on the states, n × n or a scalar. In continuous time it is an intensity, as in
        ``control.lqe`` with G = I, and it stays one when the loop is sampled.
    RN : array_like, optional
        The same for the noise on the measurements. A sensor that is read every h with an error of σ has RN = σ²h.
    gain : {"kalman", "constant"} or array_like, optional
        The extended Kalman filter, or the gain that ``control.lqe`` gives at the operating point; both need QN and
        RN. Or in place of those, a gain L of n × p in the plant's timebase, as from ``control.lqe``, ``control.dlqe``
        or ``control.place(A.T, C.T, poles).T``. Sampled every h, the error then has the poles ``exp(h·poles)``.
    plant : NonlinearIOSystem, optional
        The plant that the observer runs. The default is the one that a tracker already runs, or else ``ctrl.plant``.
    params : dict, optional
        Parameter values that the observer takes in place of the design's.

    Returns
    -------
    Controller
        From the measurements to u, in the true plant's coordinates and under its labels. Its states are any
        integrators, then x̂ − xeq, then the Kalman filter's covariance; all are zero at the operating point.

    Raises
    ------
    ValueError
        If the sensors cannot see a mode that is not stable, or L leaves the error unstable. The message has the pole.

    See Also
    --------
    track : Follow set-points.
    to_c : With ``sample_time=``, the observer and the law as one step in C.

    Notes
    -----
    In continuous time ``x̂' = f(x̂, u) + L(y − h(x̂, u))``. On a discrete plant the law takes the estimate from before
    the latest measurement, as in LQG built from ``control.dlqe``. On samples of a continuous plant it takes the
    estimate after it, and the sensors are read while the previous command is still applied. A reading that is not
    finite is left out. Integrators use the measurement where there is one.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> ctrl = pqr([[0, 1], [1, 0]], [[0], [1]], 1, 1)
    >>> compensator = output_feedback(ctrl, [0], 1, 0.01, gain="constant")
    >>> compensator.input_labels, compensator.state_labels
    (['x[0]'], ['x_hat[0]', 'x_hat[1]'])
    >>> closed_loop_response(compensator, 20, [1, 0]).outcome
    'converged'
    """
    refuse("output_feedback", design_of(ctrl).traits)
    ctrl = ctrl.absolute()
    design, problem = design_of(ctrl), design_of(ctrl).problem
    kind = _kind_of_gain(gain, QN, RN, problem.n)

    given = plant
    design, dynamics, plant = embedded.embedded_plant(design, plant, params)
    state_labels = wiring.state_labels(problem, plant)
    measured = read_outputs(outputs, design, plant, state_labels)
    embedded.warn_if_untraced(measured.formula)
    check_sees_only_kept_states(measured.formula, design, state_labels)
    sensors = Sensors.of(measured.formula, design.problem, signal_scales(problem, design.linear), measured.labels)
    process_noise = sensor_noise = L = None
    if kind == GIVEN:
        L = _given_gain(gain, problem, sensors.size)
    else:
        process_noise, sensor_noise = noise_covariances(QN, RN, problem.n, sensors.size, problem.design_states)
    if not design.block.nreferences:  # A tracker finds the equilibrium of its own plant.
        consequence = (
            "The observer runs this plant, but the law aims at the design's operating point, which leaves an offset."
        )
        embedded.warn_unless_at_equilibrium(dynamics, problem, state_labels, consequence)

    observer = Observer(
        plant=dynamics,
        sensors=sensors,
        QN=process_noise,
        RN=sensor_noise,
        gain=kind,
        problem=design.problem,
        linear=design.linear,
        tuned_at=problem.operating_point,
        L=L,
        surface=embedded.invariant_surface(design),
    )
    if design.schedule is not None:
        variable = embedded.with_scheduled_variables(chosen_plant(given, params, problem, True), design.schedule)
        observer = embedded.scheduled_observer(observer, dynamics, design.schedule, variable)
    filter_of(observer, problem.sample_time)  # This solves for the gain, and so refuses sensors that will not do.
    labels, references = _input_labels(measured, design, plant), ctrl.input_labels[design.block.nmeasured :]
    if set(references) & set(labels):
        references = wiring.reference_labels(len(references), labels)
    design = design.wrapped(OutputFeedback, observer).with_needed_input_state()
    design.require_schedule_is_held()
    return controller_for(
        design,
        name=chosen_name(ctrl),
        inputs=labels + references,
        outputs=wiring.command_labels(ctrl, plant),
        states=state_labels_for(design, ctrl, {OutputFeedback.kind: observer.labels(state_labels)}),
    )


def _kind_of_gain(gain: Any, QN: Any, RN: Any, n: int) -> str:
    if gain is None or (isinstance(gain, str) and gain not in (KALMAN, CONSTANT)):
        raise ValueError(f'gain must be "{KALMAN}", "{CONSTANT}" or a matrix L, not {gain!r}')
    kind = gain if isinstance(gain, str) else GIVEN
    if kind == GIVEN and not (QN is None and RN is None):
        raise ValueError("give either QN and RN, or a matrix as gain, but not both: the covariances only set the gain")
    if kind != GIVEN and (QN is None or RN is None):
        raise control.ControlArgument(f'gain="{kind}" needs both QN and RN. For a gain of your own, pass gain=L.')
    if n > _MOST_STATES[kind]:
        advice = 'Pass gain="constant"' if n <= _MOST_STATES[CONSTANT] else "Design on a reduced model"
        name = "a matrix as gain" if kind == GIVEN else f'gain="{kind}"'
        raise ValueError(f"{name} is for at most {_MOST_STATES[kind]} states, not {n}. {advice}.")
    return kind


def _given_gain(gain: Any, problem: ControlProblem, p: int) -> Array:
    """L for the states that the design sees, in rising order. It is given for all states, or for those."""
    if isinstance(gain, tuple) and len(gain) == 3 and np.ndim(gain[0]) == 2:
        raise control.ControlArgument("gain must be L alone, which is the first of the results of lqe and dlqe")
    kept = problem.design_states
    is_of_kept = len(kept) < problem.n and np.shape(gain)[:1] == (len(kept),)
    meaning = "with a row for each state and a column for each output, as from control.place(A.T, C.T, poles).T"
    L = arguments.dense_matrix(gain, "gain", len(kept) if is_of_kept else problem.n, p, meaning)
    return L[np.argsort(kept) if is_of_kept else np.sort(kept)]


def _input_labels(measured: Outputs, design: Design, plant: Any) -> list[str]:
    """For each measurement: the label that it was named by, or that of the plant's output which equals it."""
    problem, is_wired = design.problem, wiring.is_in_true_coordinates(plant)
    names = wiring.state_labels(problem, plant) if is_wired else problem.origin.outputs
    defaults = [f"y[{i}]" if state is None else names[state] for i, state in enumerate(measured.states)]
    return wiring.wired_labels(measured.formula, defaults, design, plant, measured.labels) if is_wired else defaults
