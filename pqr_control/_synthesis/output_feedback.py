"""`output_feedback`: check the arguments, and put an observer in front of the law."""

from typing import Any

from numpy.typing import ArrayLike

from .._blocks.output_feedback import OutputFeedback
from .._controllers.controller import Controller, chosen_name, controller_for, design_of, state_labels_for
from .._estimation.filters import filter_of
from .._estimation.observer import CONSTANT, KALMAN, Observer
from .._problem.refusals import refuse
from .._problem.weights import noise_covariances
from . import embedded, wiring

# The covariance has a state for each pair of the plant's, and the plant's Jacobian is written out in full.
_MOST_STATES = {KALMAN: 40, CONSTANT: 500}


def output_feedback(
    ctrl: Controller,
    outputs: Any,
    QN: ArrayLike,
    RN: ArrayLike,
    *,
    gain: str = KALMAN,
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
        What is measured: a list of states, by index or label; a two-dimensional matrix C; or a function h(x).
        x is in the true plant's coordinates.
    QN : array_like
        The covariance of the noise on the states, n × n or a scalar. In continuous time it is an intensity, as in
        ``control.lqe`` with G = I, and it stays one when the loop is sampled.
    RN : array_like
        The same for the noise on the measurements. A sensor that is read every h with an error of σ has RN = σ²h.
    gain : {"kalman", "constant"}, optional
        The extended Kalman filter, or the gain that ``control.lqe`` gives at the operating point.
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
        If the sensors cannot see a mode that is not stable. The message names it.

    See Also
    --------
    track : Follow set-points.
    to_c : With ``sample_time=``, the observer and the law as one step in C.

    Notes
    -----
    In continuous time ``x̂' = f(x̂, u) + L(y − h(x̂))``. On a discrete plant the law takes the estimate from before the
    latest measurement, as in LQG built from ``control.dlqe``. On samples of a continuous plant it takes the estimate
    after it. A reading that is not finite is left out. Integrators use the measurement where there is one.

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
    if not isinstance(gain, str) or gain not in _MOST_STATES:
        raise ValueError(f'gain must be "{KALMAN}" or "{CONSTANT}", not {gain!r}')
    if problem.n > _MOST_STATES[gain]:
        advice = 'Pass gain="constant"' if problem.n <= _MOST_STATES[CONSTANT] else "Design on a reduced model"
        raise ValueError(f'gain="{gain}" is for at most {_MOST_STATES[gain]} states, not {problem.n}. {advice}.')

    design, dynamics, plant = embedded.carried_plant(design, plant, params)
    sensors, measured_states = embedded.outputs_formula(outputs, design, plant)
    state_labels = embedded.state_labels(problem, plant)
    embedded.check_sees_only_kept_states(sensors, design, state_labels)
    process_noise, sensor_noise = noise_covariances(QN, RN, problem.n, sensors.size, problem.design_states)
    if not design.block.nreferences:  # A tracker finds the equilibrium of its own plant.
        consequence = "The observer runs it, but the law aims at that point, which leaves an offset."
        embedded.warn_unless_at_equilibrium(dynamics, problem, state_labels, consequence)

    labels = [f"y[{i}]" for i in range(sensors.size)]
    if measured_states is not None:
        names = state_labels if embedded.is_in_true_coordinates(plant) else problem.origin.outputs
        labels = [names[state] for state in measured_states]
    if embedded.is_in_true_coordinates(plant):
        labels = wiring.wired_labels(sensors, labels, design, plant)

    observer = Observer(
        dynamics, sensors, process_noise, sensor_noise, gain, design.problem, design.linear, problem.operating_point
    )
    filter_of(observer, problem.sample_time)  # This solves for the gain, and so refuses sensors that will not do.
    references = ctrl.input_labels[design.block.nmeasured :]
    if set(references) & set(labels):
        references = wiring.reference_labels(len(references), labels)
    design = design.wrapped(OutputFeedback, observer)
    return controller_for(
        design,
        name=chosen_name(ctrl),
        inputs=labels + references,
        outputs=embedded.command_labels(ctrl, plant),
        states=state_labels_for(design, ctrl, {OutputFeedback.kind: observer.labels(state_labels)}),
    )
