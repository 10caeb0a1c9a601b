"""A controller's functions made fit for single precision, at the sizes that its signals are likely to have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._blocks.clock import Clock
from .._blocks.design import Design
from .._blocks.exported import NoSetPoints, SetPoints, StepCounter
from .._blocks.output_feedback import OutputFeedback
from .._blocks.reference_generator import ReferenceGenerator
from .._estimation.observer import KALMAN
from .._estimation.projection import Projection
from .._expression.function import Function
from .._expression.rescaling import rescaled
from .._expression.stepwise import in_single_precision
from .._problem.polynomial_system import dynamics_of
from .._solvers.pipeline import plain_form
from .._solvers.scaling import balanced_sizes, input_sizes, plant_groups, typical_rate

_SAMPLES = 48
# The law is taken to be used out to where it differs from LQR by this share, or asks this many times the limits.
_NONLINEAR, _BEYOND_LIMITS = 0.5, 30
_FACTORS = 4.0 ** np.arange(-60, 61)
# An estimate's range, against its standard deviation.
_MOST_DEVIATIONS = 1e3
_WORST_ERROR = 0.01
# A state that closes the share d of its error in a step stops moving once that error is this over d, of its own size.
_ROUNDING = 2.0**-24
# The largest such error that a plain sum may leave.
_WORST_STALL = 1e-4


class SinglePrecision:
    """Samples of the inputs and the states, with a column for each, and the checks that floats have digits enough."""

    def __init__(self, design: Design) -> None:
        problem, block, rng = design.problem, design.block, np.random.default_rng(0)
        self._design, self._estimator = design, design.find(OutputFeedback)
        sizes, states = _likely_sizes(design), block.states
        estimated = states.estimated[states.estimated >= 0]
        if self._estimator is not None and self._estimator.observer.L is None:  # A given gain has no deviations.
            deviations = self._estimator.filter.state_sizes[: len(estimated)]
            sizes[estimated] = np.clip(sizes[estimated], deviations, _MOST_DEVIATIONS * deviations)
        surface = None if self._estimator is None else self._estimator.observer.surface
        if surface and (invariants := dynamics_of(problem.model).invariants):  # An observer works only near those.
            sizes[: problem.n] = np.minimum(sizes[: problem.n], invariants.reach / 2)
        in_scales = np.exp(np.log(sizes / design.linear.state_scales)[problem.augmented_states].mean())

        def drawn(sizes: Array, smallest: float = 0.1) -> Array:
            spans = np.geomspace(smallest, 1, _SAMPLES)
            return sizes[:, None] * rng.uniform(-1, 1, (len(sizes), _SAMPLES)) * spans

        # The states are the integrators, those of any other wrapper, and then an observer's.
        x, integrators = drawn(sizes[: problem.n]), drawn(sizes[problem.n :])
        others = drawn(in_scales * states.scales[len(integrators) : self._count_before_observer])
        estimates = x[estimated] + drawn(sizes[estimated] / 10)
        if surface is not None:
            nearest = Function.of(Projection(surface, problem.origin.xeq, np.ones(problem.n)).nearest, problem.n)
            x, estimates = nearest(x), nearest(estimates)
        self._states = np.vstack([integrators, others, estimates, drawn(np.full((~states.has_units).sum(), 1e-3))])
        measured = Function.of(block.express_sensors, problem.n)(x) + block.measured_offset[:, None]
        # What is given to the exported functions: as Python has it, and as the C does.
        self.set_points, self._given, self._given_in_floats = NoSetPoints(), measured, measured
        if isinstance(block, Clock):
            solved = block.solve_reference(np.linspace(block.timetable.begin, block.timetable.end, _SAMPLES)[None])
            on_path, self.set_points = solved[2 : 2 + problem.n], StepCounter(block)
            self._states[np.flatnonzero(states.estimated >= 0)] += on_path[estimated]
            measured = Function.of(block.express_sensors, problem.n)(x + on_path) + block.measured_offset[:, None]
            self._given = self._given_in_floats = np.vstack([measured, solved[1], solved])
        if isinstance(block, ReferenceGenerator):  # Some set-points are small enough to be accepted.
            tracking = block.tracking
            r = tracking.r0[:, None] + drawn(in_scales * tracking.sizes[problem.size :], smallest=1e-3)
            if (schedule := tracking.schedule) is not None:
                r[tracking.ntracked :] = schedule.values_at(rng.uniform(-1, 1, (_SAMPLES, len(schedule.names)))).T
            steady = Function.of(block.express_steady_part, len(r))(r)
            self.set_points = SetPoints(block, rescaled(block.steady_solution, [steady]))
            in_floats = in_single_precision(Function.of(self.set_points.solved, len(r)), [r])
            self._given = np.vstack([measured, r, block.steady_solution(steady)])
            self._given_in_floats = np.vstack([measured, r, in_floats])

    def fitted(self, function: Function, results: Sequence[str] | None) -> Function:
        """An exported function, rescaled. If its `results` are named, it is refused unless floats give them well."""
        function_in_units = rescaled(function, [self._states, self._given])
        if results is not None:
            rounded = in_single_precision(function_in_units, [self._states, self._given_in_floats])
            _require_accuracy(function(self._states, self._given), rounded, results)
        return function_in_units

    def count_compensated(self) -> int:
        """How many of the step's first states need compensated sums: the integrators, and then any slow estimate."""
        if self._estimator is None:
            return self._count_before_observer
        problem, observer = self._design.problem, self._estimator.observer
        decay = 1 - np.abs(self._estimator.filter.poles).max()
        # A covariance and a discrete plant's next state come from products, which no compensation reaches.
        if (observer.gain == KALMAN or problem.model.dt) and decay * _WORST_ERROR < _ROUNDING:
            remedy = "" if problem.model.dt else ' give the observer gain="constant",'
            raise ValueError(
                f"single precision cannot follow the observer's slowest mode, which decays by {decay:.1e} in a sample. "
                f'Sample more slowly,{remedy} or use precision="double".'
            )
        return self._count_before_observer + (len(observer.estimated) if decay * _WORST_STALL < _ROUNDING else 0)

    def require_plain_sums_suffice(self) -> None:
        """For the integrators of a discrete design, where the caller keeps them and there is no room for remainders."""
        decay = self._design.linear.stability_margin
        if decay * _WORST_STALL < _ROUNDING:
            raise ValueError(
                f"in single precision, the integrators would stop short and leave an offset, since the slowest mode "
                f"decays by only {decay:.1e} in a sample. Pass sample_time= for a step function, which sums them with "
                'compensation, or use precision="double".'
            )

    @property
    def _count_before_observer(self) -> int:
        return self._design.without(OutputFeedback).block.nstates


@np.errstate(all="ignore")
def _likely_sizes(design: Design) -> Array:
    """For each of [x; s]. Any factor on the cost changes the state scales, so they alone say nothing of this."""
    if design.core.reach is not None:
        return np.where(np.isfinite(design.core.reach), design.core.reach, design.linear.state_scales)
    problem, linear, sizes = design.problem, design.linear, design.linear.state_scales.copy()
    dynamics = dynamics_of(problem.model)
    is_balanced = max(dynamics.terms.groups) > 1 and not (dynamics.has_constraints or linear.is_low_rank)
    if is_balanced:
        data = problem.standard_form().undisturbed()
        if problem.weighs_rate:
            data = plain_form(replace(data, sample_time=None), design.degree)
        of_inputs = input_sizes(data, linear.projected_S(np.eye(problem.size)[:, problem.augmented_states]))
        known = np.append(sizes[problem.augmented_states], of_inputs)
        balanced = balanced_sizes(known, plant_groups(data), typical_rate(data.A, data.discrete))
        sizes[problem.augmented_states] = balanced[: len(problem.augmented_states)]

    directions = sizes[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(sizes), 8))
    factors = _FACTORS[_FACTORS <= 1] if is_balanced else _FACTORS
    return sizes * next((factor for factor in factors if _is_far_out(design, factor * directions)), 1.0)


def _is_far_out(design: Design, points: Array) -> bool:
    lqr = -design.linear.K @ points
    commands = np.abs(lqr).max(axis=1)
    if (np.abs(design.core(points) - lqr).max(axis=1) > _NONLINEAR * commands)[commands > 0].any():
        return True
    limits = design.limits
    if design.problem.weighs_rate:
        commands = np.abs(points[-design.problem.m :]).max(axis=1)
    return limits is not None and bool((commands > _BEYOND_LIMITS * (limits[1] - limits[0])).all())


@np.errstate(all="ignore")
def _require_accuracy(exact: Array, rounded: Array, results: Sequence[str]) -> None:
    is_usable = np.isfinite(exact).all(axis=0)
    if not is_usable.any():
        return
    exact, rounded = exact[:, is_usable], rounded[:, is_usable]
    spreads = np.ptp(exact, axis=1)
    # A sample or two may fall on the other side of a branch, which is no fault.
    errors = np.quantile(np.nan_to_num(np.abs(rounded - exact), nan=np.inf), 0.9, axis=1, method="lower")
    shares = np.where(spreads > 0, errors / spreads, 0)
    if shares.max() > _WORST_ERROR:
        worst = int(shares.argmax())
        amount = f"is off by {shares[worst]:.0%} of its range" if shares[worst] < 1 else "is lost"
        raise ValueError(
            f"in single precision, {results[worst]} {amount}. A float has 7 digits and lies within 1e±38, so write "
            'the plant in deviations from its operating point or in other units, or use precision="double".'
        )
