"""The equilibrium of a large loop, from sparse solves alone."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._algebra.arrays import Array
from .._problem.polynomial_system import PolynomialSystem
from .._runtime.locks import cached_property
from .._solvers.sparse.adi import LowRankADI, NotStableError
from .._solvers.sparse.shifted import NoConvergenceError, ShiftedLoop
from .dense_equilibrium import DenseEquilibrium
from .equilibrium import Equilibrium, LoadSearch
from .simulation import Simulation
from .sparse_growth import SparseLoop
from .sparse_jacobian import SparseJacobian, differences_by_column
from .variation import TIME_CONSTANTS, Variation, Window

# The share of its size to which a state is followed, less the margins that integrators add to a rounding error.
_RESOLUTION = 3e-8
# A shift that stands for zero, against the slowest decay. The open loop may well have a pole at zero itself.
_NEARLY_ZERO = 1e-5
# Noise that has shrunk to this size has no mode in it that grows, but for about this chance.
_DECAYED = 1e-4
# Noise that has grown to this size is no transient.
_GROWN = 1e20
_MOST_STEPS = 4000


def equilibrium_of(simulation: Simulation) -> Equilibrium:
    return SparseEquilibrium(simulation) if simulation.loop.is_large else DenseEquilibrium(simulation)


class SparseEquilibrium(Equilibrium):
    """The poles are known only for the loop that was designed. In any other, a mode that grows is searched for."""

    _search = LoadSearch(stages=1, least_move=1, tolerance=_RESOLUTION, accepted_error=_RESOLUTION)
    _most_window_steps = _MOST_STEPS

    @property
    def is_stable(self) -> bool:
        return self._is_as_designed and not self.is_time_varying

    @property
    def poles(self) -> Array:
        return self._loop.linear.continuous_poles

    def __getstate__(self) -> dict[str, Any]:
        """Factors cannot be pickled, and are made again where they are needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_sparse", "_inverse")}

    @cached_property
    def _sparse(self) -> SparseJacobian:
        jacobian = SparseJacobian(self._loop)
        jacobian.gain = -self._loop.linear.K
        return jacobian

    @cached_property
    def _inverse(self) -> Any:
        def solve(rates: Array) -> Array:
            return -self._sparse.solve(_NEARLY_ZERO * self._loop.linear.slowest_decay, self._sparse.mass @ rates)

        return LinearOperator((self._loop.size,) * 2, matvec=solve, matmat=solve, dtype=float)

    def _has_unstable_pole(self) -> bool:
        if self._is_unloaded_design:
            return False
        open_loop, gain = self._open_loop(), self._law_jacobian()
        is_unstable = self._by_continuous_poles(open_loop, gain)
        return self._grows(self._steady_window, None, open_loop, gain) if is_unstable is None else is_unstable

    def _grows_over(self, window: Window) -> bool:
        if self._is_unloaded_design:
            return False
        return self._grows(window, self._variation, self._open_loop(), self._law_jacobian())

    @property
    def _is_unloaded_design(self) -> bool:
        """Whether this is the loop that was designed, with no disturbance left at the final time."""
        return self._is_as_designed and (self._final_disturbance is None or not self._final_disturbance.any())

    @property
    def _is_as_designed(self) -> bool:
        loop = self._loop
        return loop.plant.system is loop.problem.model and not (loop.sample_time or self.state.any())

    def _open_loop(self) -> ShiftedLoop:
        """The plant and the integrators, linearised at the equilibrium."""
        loop, disturbance = self._loop, self._final_disturbance
        jacobian = SparseJacobian(loop)
        x, inputs = loop.in_plant_coordinates(self.state[: loop.n], self._u, disturbance)
        if x.any() or inputs.any():
            jacobian.move_to(loop.completed(self.state, self._u, disturbance), self._u, disturbance)
        if not isinstance(loop.plant.system, PolynomialSystem):
            jacobian.match_plant(self._variation, self._simulation.last_time)
        return jacobian.open_loop()

    def _law_jacobian(self) -> Array:
        loop, state = self._loop, self.state[:, None]
        if not state.any():
            return -loop.linear.K

        def change_of_command(changes: Array) -> Array:
            return (loop.law(state + changes) - loop.law(state - changes)) / 2

        return differences_by_column(change_of_command, self._variation.steps[: loop.size]).toarray()

    def _by_continuous_poles(self, open_loop: ShiftedLoop, gain: Array) -> bool | None:
        """Whether the loop is unstable, or None if the poles that it has with no hold do not settle that."""
        open_loop.set_gain(-gain)
        lag = self._loop.period + self._simulation.delay
        try:
            for _step in LowRankADI(open_loop, open_loop.noise(1, adjoint=False), _DECAYED):
                pass
        except NoConvergenceError:
            return None
        except NotStableError as mode:
            # A lag moves a pole by about its square times the lag, and no hold reaches one that is far faster.
            speed = abs(mode.pole)
            is_clear_of_hold = mode.pole.real > 10 * speed**2 * lag or speed * self._loop.period > 30
            # A marginal mode ends the search, and may hide one that grows.
            return True if mode.pole.real > self.marginal_rate and is_clear_of_hold else None
        return None if lag else False

    @property
    def _steady_window(self) -> Window:
        loop, simulation = self._loop, self._simulation
        step = loop.period or 0.25 / loop.linear.slowest_decay
        # The steps are capped, so that the check takes no longer than a few runs.
        most = max(_MOST_STEPS, 4 * simulation.span / step)
        duration = max(TIME_CONSTANTS / loop.linear.slowest_decay, 30 * (step + simulation.delay))
        return Window(0, step * np.ceil(min(duration / step, most)), step, np.zeros(0))

    def _grows(self, window: Window, variation: Variation | None, open_loop: ShiftedLoop, gain: Array) -> bool:
        """Whether noise, in which every mode has a share, grows in the linearised loop."""
        decay = self._loop.linear.slowest_decay
        log_limits = np.log(_DECAYED), np.log(_GROWN)
        if variation is not None:  # The varying force is explicit, and every length of step needs its own factors.
            window = window._replace(longest_step=min(window.longest_step, 0.25 / decay), stops=np.zeros(0))
            log_limits = 3 * log_limits[0], log_limits[1]
        linearised = SparseLoop(self._simulation, window, variation, open_loop, gain)
        growth = linearised.follow(linearised.noise, linearised.scales, log_limits)
        if not log_limits[0] < growth.log_norms[-1] < log_limits[1]:
            return not growth.log_norms[-1] < 0
        # In a window that was cut short, slight growth may be the transient of a slow mode.
        return growth.rate > (self.marginal_rate if window.is_long(decay) else 2 / (window.end - window.begin))

    def _forced_sizes(self, times: Array, forcing: Array) -> Array:
        if not forcing.any():
            return np.zeros(len(forcing))
        return np.abs(self._sparse.solve(np.sqrt(2) * self._slow_rate, self._sparse.mass @ forcing)).max(axis=1)

    def _rounding(self) -> Array:
        return _RESOLUTION * self._simulation.sizes
