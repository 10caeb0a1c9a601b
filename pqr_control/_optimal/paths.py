"""The best path that can be found from each start, on a mesh that is refined until its cost settles."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, chunks
from .._runtime import progress
from .._runtime.jobs import run_jobs
from .._runtime.optional import require
from .._runtime.threads import allowed_threads
from .._tracing.user_function import collected_domain_errors
from .guesses import Guess, PathRequest, linear_guess, pumping_guesses
from .mesh import OptimalPath, better_mesh, first_mesh, point_times, through_stops
from .problem import OptimalControlProblem
from .solver import TrajectorySolver

# The numbers of intervals that are tried. Each needs a program of its own, so there are few. A path is refined beyond
# the usual most only if its guess needed half of that.
_INTERVALS, _USUAL_MOST = (20, 30, 48, 80, 140, 250, 450, 800, 1400), 450
_NEAR_EQUILIBRIUM = 0.1
_STARTS_PER_JOB = 4
# Paths whose costs on the first mesh differ by less than the first are one; by more than the second, no rivals.
_SAME_FAMILY, _RIVAL = 3e-3, 0.05
# A cost that still changes by the first share on the finest mesh is doubtful; by the second, it is no solution.
DOUBTFUL_COST, _UNSOLVED_COST = 2e-3, 0.01
# A cost that leaps by this share on so many meshes in a row comes from a mesh that damps out an oscillation. So many
# paths of that kind end the search.
_LEAP, _MOST_LEAPS, _MOST_FAILURES = 0.1, 4, 2
# Where the input jumps, the cost converges only in proportion to the mesh's size. So the tolerance grows with that.
_TOLERANCE_PER_INTERVAL = 1e-5
# Each solve at a kink is costly, and tries jumps of the input itself, so fewer guesses are tried.
_GUESSES_AT_KINKS = 2
# The shorter horizons: the first in time constants of the linear loop, the ratio of each to the last, and how many.
_FIRST_HORIZON, _HORIZON_RATIO, _HORIZONS = 4, 1.5, 12
# A path that ends this many times as far out as it began has escaped.
_ESCAPED = 10
# In this many of the slowest time constants a path settles, which leaves at most this share of its cost.
_TIME_TO_SETTLE, _COST_LEFT = 20, 1e-8


class Solution(NamedTuple):
    """The best path found from one start, if any."""

    path: OptimalPath | None
    uncertainty: float  # the relative change of its cost at the last refinement of the mesh
    multistart_gain: float  # the share of the cost that the guesses after the first saved

    @property
    def is_solved(self) -> bool:
        return self.path is not None and self.uncertainty <= _UNSOLVED_COST

    def rank(self, ocp: OptimalControlProblem) -> tuple[bool, bool, float]:
        """A sort key: paths to the equilibrium come first, then those whose cost has settled, then the cheaper."""
        if self.path is None:
            return True, True, np.inf
        return not ends_near_equilibrium(ocp, self.path), not self.is_solved, self.path.cost


_NO_SOLUTION = Solution(None, 0.0, 0.0)


def require_casadi() -> None:
    require("casadi", "refine")


def best_paths(
    ocp: OptimalControlProblem, starts: Sequence[PathRequest], tolerance: float, executor: Executor | None
) -> list[Solution]:
    """The solution of each request, with a relative error of about `tolerance` in its cost."""
    jobs = [(ocp, starts[part], tolerance) for part in chunks(len(starts), _STARTS_PER_JOB)]
    with _own_pool(ocp, len(jobs)) if executor is None else nullcontext(executor) as pool:
        return [found for of_job in run_jobs(_solve_all, jobs, pool) for found in of_job]


def ends_near_equilibrium(ocp: OptimalControlProblem, path: OptimalPath) -> bool:
    return is_near_equilibrium(ocp, path.start, path.states[:, -1])


def is_near_equilibrium(ocp: OptimalControlProblem, start: Array, state: Array) -> bool:
    """Whether a state is most of the way from the start to the equilibrium, in the norm that outcomes use."""
    norms: Array = ocp.loop.squared_norm(np.column_stack([start, state]))
    return bool(norms[1] <= _NEAR_EQUILIBRIUM**2 * norms[0])


@contextmanager
def _own_pool(ocp: OptimalControlProblem, jobs: int) -> Iterator[Executor | None]:
    """A thread pool, or None for a plant that is called, since the user's function may not be safe in threads."""
    workers = min(allowed_threads(), jobs)
    if workers < 2 or not ocp.loop.plant.is_vectorized:
        yield None
        return
    with ThreadPoolExecutor(workers) as pool:
        yield pool


def _solve_all(ocp: OptimalControlProblem, starts: Sequence[PathRequest], tolerance: float) -> list[Solution]:
    require_casadi()
    results = []
    with np.errstate(all="ignore"), collected_domain_errors():
        for start in starts:
            results.append(_best_path(ocp, start, tolerance))
            progress.advance(1 / len(starts))
    return results


def _best_path(ocp: OptimalControlProblem, start: PathRequest, tolerance: float) -> Solution:
    """The solution of one request. A very long horizon is cut short if the path settles well before its end."""
    arrival = max((guess.times[-1] - ocp.begin for guess in start.guesses if guess.times[-1] < ocp.end), default=0)
    enough = 2 * arrival + _TIME_TO_SETTLE * max(1 / ocp.loop.linear.slowest_decay, ocp.period)
    if 2 * enough < ocp.end - ocp.begin and not ocp.dynamics.depends_on(0):
        # Few horizons, since each number of steps needs a program of its own.
        span = ocp.time_constant * 1.5 ** np.ceil(np.log(enough / ocp.time_constant) / np.log(1.5))
        found = _PathSearch(ocp.until(ocp.begin + span), start, tolerance).best()
        if found.path is not None and found.is_solved and found.path.running_cost >= (1 - _COST_LEFT) * found.path.cost:
            return found
    return _PathSearch(ocp, start, tolerance).best()


class _PathSearch:
    """The search from one start: a coarse solve from each guess, and then mesh refinement of the best."""

    def __init__(self, ocp: OptimalControlProblem, start: PathRequest, tolerance: float) -> None:
        self._ocp, self._start, self._tolerance = ocp, start, tolerance
        self._solver = TrajectorySolver(ocp, start.state, tolerance)

    def best(self) -> Solution:
        ocp, start = self._ocp, self._start
        lower, upper = ocp.bounds_at(start.state[:, None])[..., 0]
        if ((start.state < lower) | (start.state > upper)).any():
            return _NO_SOLUTION
        tried: list[OptimalPath | None] = []
        for guess in start.guesses:
            has_one = any(path is not None and ends_near_equilibrium(ocp, path) for path in tried)
            if has_one and self._solver.has_met_kink and len(tried) >= _GUESSES_AT_KINKS:
                break
            tried.append(self._from_guess(ocp, guess, _INTERVALS[0]))
        candidates = [path for path in tried if path is not None]
        best = self._best_refined(candidates, _NO_SOLUTION)
        is_lacking = best.rank(ocp)[:2] != (False, False)
        if start.tries_horizons == "always" or (start.tries_horizons == "if needed" and is_lacking):
            best = self._best_refined(self._over_shorter_horizons() + self._by_pumping(), best)

        gain, least = 0.0, min((path.cost for path in candidates), default=0)
        if least > 0:
            gain = 1.0 if tried[0] is None else 1 - least / tried[0].cost
        return best._replace(multistart_gain=gain)

    def _best_refined(self, candidates: list[OptimalPath], best: Solution) -> Solution:
        """The best of `best` and these paths, of which one from each family that has a chance is refined."""
        ocp, last_cost, failures = self._ocp, -np.inf, 0
        for rank, number in sorted((Solution(path, 0, 0).rank(ocp), number) for number, path in enumerate(candidates)):
            cost = candidates[number].cost
            if (*rank[:2], cost / (1 + _RIVAL)) > best.rank(ocp) or failures == _MOST_FAILURES:
                break
            if self._start.must_arrive and self._has_escaped(candidates[number]):
                continue
            if abs(cost - last_cost) > _SAME_FAMILY * cost:
                refined = self._refined(candidates[number])
                best = min(best, refined, key=lambda found: found.rank(ocp))
                last_cost, failures = cost, failures + (refined.path is not None and not refined.is_solved)
        return best

    def _has_escaped(self, path: OptimalPath) -> bool:
        norms = self._ocp.loop.squared_norm(np.column_stack([path.start, path.states[:, -1]]))
        return bool(norms[1] > _ESCAPED**2 * norms[0])

    def _from_guess(self, ocp: OptimalControlProblem, guess: Guess, intervals: int) -> OptimalPath | None:
        intervals = next((each for each in _INTERVALS[:-1] if each >= max(intervals, guess.intervals)), _INTERVALS[-2])
        mesh = first_mesh(ocp, intervals)
        if not ocp.period:  # The steps that the guess took show where much happens.
            marks = np.union1d(guess.times[guess.times < ocp.end], first_mesh(ocp, max(len(guess.times) // 3, 6)))
            mesh = through_stops(ocp, np.interp(np.linspace(0, 1, len(mesh)), np.linspace(0, 1, len(marks)), marks))
        states, inputs = guess.at(point_times(ocp, mesh), ocp.system)
        if ocp.period:
            inputs = guess.at(mesh[:-1], ocp.system)[1]
        return self._solver.solve(mesh, states, inputs, self._start.scales, is_near=False)

    def _over_shorter_horizons(self) -> list[OptimalPath]:
        """Paths that reach the equilibrium before the final time, for a start from which no guess is good.

        A coarse mesh over a long time cannot resolve a manoeuvre such as a swing-up, and IPOPT gives up on it. The
        horizons do not depend on the final time, so a path that is found in less time is also found in more.
        """
        ocp, start = self._ocp, self._start
        paths: list[OptimalPath] = []
        last, setbacks = None, 0
        for number in range(_HORIZONS):
            span = _FIRST_HORIZON * _HORIZON_RATIO**number * ocp.time_constant
            shorter = ocp.until(min(ocp.begin + span, ocp.end))
            intervals = _INTERVALS[min(1 + number // 3, 3)]
            times = np.linspace(shorter.begin, shorter.end, 3 * intervals)
            guesses = [linear_guess(shorter, start.state)] + ([] if last is None else [Guess(times, *last.at(times))])
            tried = [Solution(self._from_guess(shorter, guess, intervals), 0, 0) for guess in guesses]
            last = min(tried, key=lambda found: found.rank(ocp)).path
            if last is None or self._has_escaped(last):
                last, setbacks = None, setbacks + 1
            elif ends_near_equilibrium(ocp, last):
                setbacks = setbacks + 1 if paths and last.cost > (1 - _SAME_FAMILY) * paths[-1].cost else 0
                paths.append(last)
            if setbacks == 2 or shorter.end == ocp.end:
                break
        return paths

    def _by_pumping(self) -> list[OptimalPath]:
        """Paths that swing to and fro until they can be caught, as they must with a weak actuator."""
        ocp, paths = self._ocp, []
        for guess in pumping_guesses(ocp, self._start):
            shorter = ocp.until(min(guess.times[-1] + _FIRST_HORIZON * ocp.time_constant, ocp.end))
            path = self._from_guess(shorter, guess, _INTERVALS[2])
            if path is not None and ends_near_equilibrium(ocp, path):
                paths.append(path)
        return paths

    def _refined(self, coarse: OptimalPath) -> Solution:
        """The path over the whole time, on finer meshes.

        A coarse mesh can be cheated: a path that the next two cannot follow is no path at all.
        """
        ocp, least_scale = self._ocp, 1e-3 * self._start.scales.cost
        scales = self._start.scales._replace(cost=max(coarse.cost, least_scale))
        if ocp.period:
            mesh, path = first_mesh(ocp, 0), coarse
            if len(mesh) == len(coarse.mesh) and ocp.pieces is None:
                return Solution(coarse, 0.0, 0.0)
            guess = coarse.at(mesh[1:])[0], coarse.at(mesh[:-1])[1]
            whole = coarse if len(mesh) == len(coarse.mesh) else None
            return Solution(self._solver.solve(mesh, *guess, scales, is_near=True) or whole, 0.0, 0.0)

        path, change, failures, leaps = coarse, np.inf, 0, 0
        most = _USUAL_MOST if 2 * len(coarse.mesh) < _USUAL_MOST else _INTERVALS[-1]
        for intervals in (each for each in _INTERVALS if len(coarse.mesh) <= each <= most):
            mesh = better_mesh(ocp, path.mesh, path.defects(ocp, scales.states), intervals)
            finer = self._solver.solve(mesh, *path.at(point_times(ocp, mesh)), scales, is_near=True)
            if finer is None:
                failures += 1
            else:
                change = abs(finer.cost - path.cost) / (abs(finer.cost) + least_scale)
                path, failures, leaps = finer, 0, leaps + 1 if change > _LEAP else 0
            at_kinks = min(_TOLERANCE_PER_INTERVAL * intervals, DOUBTFUL_COST) if self._solver.has_met_kink else 0
            if change <= max(self._tolerance, at_kinks) or failures == 2 or leaps == _MOST_LEAPS:
                break
        return _NO_SOLUTION if path is coarse else Solution(path, change, 0.0)
