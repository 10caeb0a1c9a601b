"""The contract of a stepper, on equations with closed forms; and what the driver does at the final time."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

from pqr_control import PolynomialSystem, closed_loop_response, pqr
from pqr_control._simulation.steppers.base import NO_FAILURE, NOT_FINITE, StepState
from pqr_control._simulation.steppers.embedded import ErrorControl
from pqr_control._simulation.steppers.extrapolation import ExtrapolatedEuler, OwnJacobians, SharedJacobian
from pqr_control._simulation.steppers.runge_kutta import BOGACKI_SHAMPINE, DORMAND_PRINCE, RungeKutta
from pqr_control._simulation.vector_field import VectorField


class Absolute(ErrorControl):
    shortest_step = 1e-12

    def tolerance(self, x):
        return np.full(x.shape, 1e-8)


@dataclass
class QuadraticDecay(VectorField):
    """x' = −k·x², at the cost x², with a k for each run. It has no value below `floor`."""

    k: np.ndarray
    end: np.ndarray
    longest_step: np.ndarray
    floor: float = -np.inf

    def evaluate(self, t, x):
        square = np.where(x[0] > self.floor, x[0] ** 2, np.nan)
        return np.array([-self.k * square, square]), x[:1]


STEPPERS = {
    "Dormand–Prince": partial(RungeKutta, DORMAND_PRINCE),
    "Bogacki–Shampine": partial(RungeKutta, BOGACKI_SHAMPINE),
    "own Jacobians": partial(ExtrapolatedEuler, linearisation=OwnJacobians(np.array([[1e-7]]))),
    "a wrong Jacobian": partial(ExtrapolatedEuler, linearisation=SharedJacobian(np.diag([-0.3, 0]))),
}


def trials(kind, field):
    """From x = 1, with a first step that is far too long, until all runs have arrived or one has failed."""
    stepper, count = STEPPERS[kind](Absolute()), len(field.k)
    state = StepState(np.zeros(count), np.array([np.ones(count), np.zeros(count)]), np.full(count, 5.0))
    for _ in range(5000):
        with np.errstate(all="ignore"):
            trial = stepper.step(field, state)
        yield trial
        state = trial.end
        if (state.t == field.end).all() or trial.failures.any():
            return


@pytest.mark.parametrize("kind", STEPPERS)
def test_each_run_keeps_to_its_own_segment_and_tolerance(kind):
    field = QuadraticDecay(np.array([1.0, 20.0, 1.0]), np.array([3.0, 0.7, 0.0]), np.array([0.1, np.inf, np.inf]))
    for start, end, dense, failures, *_ in trials(kind, field):
        assert (
            not failures.any() and (end.t <= field.end).all() and (end.t - start.t <= 1.02 * field.longest_step).all()
        )
        middles = (start.t + end.t) / 2
        assert dense(np.array([0.5]))[0, 0] == pytest.approx(1 / (1 + field.k * middles), abs=2e-4)
    exact = 1 / (1 + field.k * field.end)
    assert (end.t == field.end).all()
    assert end.x == pytest.approx(np.array([exact, (1 - exact) / field.k]), abs=1e-6)


@pytest.mark.parametrize("kind", STEPPERS)
def test_only_the_run_that_leaves_the_domain_fails(kind):
    *_, last = trials(kind, QuadraticDecay(np.array([1.0, 0.01]), np.full(2, 3.0), np.full(2, np.inf), floor=0.5))
    assert last.failures.tolist() == [NOT_FINITE, NO_FAILURE]
    assert last.end.t[0] == pytest.approx(1, abs=1e-5)


@dataclass
class Ramp(VectorField):
    """x' = min(t, 0.9), which every method integrates exactly on either side of the corner."""

    end = longest_step = np.ones(1)

    def evaluate(self, t, x):
        return np.array([np.minimum(t, 0.9), 0 * t]), x[:1]


@pytest.mark.parametrize("kind", STEPPERS)
def test_a_corner_just_before_the_end_of_a_step_is_felt(kind):
    stepper, state = STEPPERS[kind](Absolute()), StepState(np.zeros(1), np.zeros((2, 1)), np.ones(1))
    while state.t < 1:
        with np.errstate(all="ignore"):
            state = stepper.step(Ramp(), state).end
    assert state.x[0, 0] == pytest.approx(0.9**2 / 2 + 0.09, abs=1e-6)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_the_peak_input_covers_the_sample_at_the_final_time(is_discrete):
    """Both plants double their state in each sample, under u = −gain·x."""
    if is_discrete:
        ctrl = pqr(PolynomialSystem(2, 1, dt=1), 0, 1, degree=1)
        options, gain = {"plant": PolynomialSystem(3.5, 1, dt=1)}, 1.5
    else:
        ctrl = pqr(0, 1, 1, 1, degree=1)
        options, gain = {"plant": PolynomialSystem(0, -1), "sample_time": 1}, 1
    response = closed_loop_response(ctrl, [0, 1, 2, 3], 1, **options)
    assert np.ravel(response.inputs) == pytest.approx(-gain * 2.0 ** np.arange(4))
    assert response.peak_input == pytest.approx(8 * gain)
