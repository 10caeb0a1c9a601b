"""The linearised loop from one sample to the next, with its hold and its delay."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.linear_hold import zoh_matrices
from .._runtime.notices import silenced
from .closed_loop import ClosedLoop
from .loop_jacobians import LoopJacobians
from .poles import decay_rate

# The most commands on their way that are followed one by one. Beyond, a longer sample stands for several.
_LONGEST_QUEUE = 200


class SampledMap(NamedTuple):
    """next = transition·current + from_noise·errors, for the tested states and then the commands on their way.

    Its matrices may have a first axis over several loops.
    """

    transition: Array
    from_noise: Array
    period: float

    def continuous_poles(self) -> Array:
        poles = np.linalg.eigvals(self.transition).astype(complex)
        return np.log(np.where(np.abs(poles) > 1e-16, poles, 1e-16)) / self.period

    def is_stable(self) -> Array:
        """Whether each loop has all of its poles inside the unit circle."""
        return decay_rate(self.continuous_poles()) * self.period > 1e-12

    def spread(self, noise: Array) -> Array:
        """The standard deviation of each of its states, in the long run, under errors of these standard deviations."""
        with silenced():
            balanced, (scale, _) = scipy.linalg.matrix_balance(self.transition, permute=False, separate=True)
            excitation = self.from_noise * noise / scale[:, None]
            covariance = scipy.linalg.solve_discrete_lyapunov(balanced, excitation @ excitation.T)
        return scale * np.sqrt(np.abs(np.diag(covariance)))


def sampled_map(
    loop: ClosedLoop,
    open_loop: LoopJacobians,
    law_jacobian: Array,
    in_errors: tuple[Array, Array],
    in_applied: tuple[Array, Array] | None,
    delay: float,
) -> SampledMap:
    """The loop with these Jacobians, discretised exactly under its hold and this delay.

    `in_errors` is as from `ClosedLoop.noise_jacobians`, and `in_applied` as from `feedthrough_jacobians`. The other
    Jacobians may have a first axis over several loops.
    """
    law_in_errors, rate_in_errors = in_errors
    tested_states, period = loop.tested_states, loop.period
    free = open_loop.in_state[..., tested_states[:, None], tested_states]
    by_measurement = open_loop.in_measured[..., tested_states[:, None], tested_states]
    by_input = open_loop.in_input[..., tested_states[:, None], loop.problem.controls]
    gain = law_jacobian[..., tested_states]
    size, m = by_input.shape[-2:]
    if not loop.dt:
        period = max(period, delay / _LONGEST_QUEUE)

    # Over a period the plant receives the command that is `whole` + 1 samples old, and then the next one.
    whole = int(delay / period + 1e-9)
    if loop.dt:
        transition, over_period, over_newer = free, np.eye(size), np.eye(size)
    else:
        transition, over_period = _flow(free, period)
        over_newer = _flow(free, (whole + 1) * period - delay)[1] if delay else over_period

    # commands[age] gives that command from [state; queue; errors].
    queue = (whole + 1) * m
    total = size + queue
    commands = [_joined([gain, np.zeros((m, queue)), law_in_errors], axis=-1)]
    width = commands[0].shape[-1]
    commands += np.split(np.eye(queue, width, k=size), whole + 1)
    controller_rate = _joined([by_measurement, np.zeros((size, queue)), rate_in_errors[tested_states]], axis=-1)
    if in_applied is not None:  # The sensors see the oldest command, where the controller expects its last.
        input_mismatch = commands[-1] - np.eye(size, width)[np.isin(tested_states, loop.input_states)]
        commands[0] = commands[0] + in_applied[0] @ input_mismatch
        controller_rate = controller_rate + in_applied[1][tested_states] @ input_mismatch
    following = over_period @ (controller_rate + open_loop.in_command[..., tested_states, :] @ commands[0])
    following[..., :size] += transition
    following += over_newer @ by_input @ commands[whole] + (over_period - over_newer) @ by_input @ commands[whole + 1]
    # A plant that is this unstable within one period is no less so for a smaller number.
    joined = np.nan_to_num(_joined([following, *commands[:-1]], axis=-2), nan=1e100, posinf=1e100, neginf=-1e100)
    return SampledMap(joined[..., :total], joined[..., total:], period)


def _flow(A: Array, duration: float) -> list[Array]:
    """exp(A·duration), and its integral over the duration."""
    return np.split(zoh_matrices(_joined([A, np.eye(A.shape[-1])], axis=-1) * duration), 2, axis=-1)


def _joined(matrices: list[Array], axis: int) -> Array:
    """The matrices side by side, or one above the other. Any first axis of the first is given to the others."""
    return np.concatenate([np.broadcast_to(each, matrices[0].shape[:-2] + each.shape[-2:]) for each in matrices], axis)
