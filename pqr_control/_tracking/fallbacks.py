"""The reference that exported code uses in place of a refused set-point, since it cannot raise an error.

Code that has a memory keeps the last set-point that it followed. Code that has none takes the nearest that it can.
Here `solve` takes a set-point ρ that stands still to [status; ρ; x; u], which is zeros after a status that is not 0.
"""

from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.routine import Routine

# The search for the nearest goes by shares of ρ: its first trial, the most that one trial shrinks, and its resolution.
_FIRST_SHARE, _LEAST_FACTOR, _RESOLUTION = 31 / 32, 2.0**-16, 2.0**-10
_MOST_TRIALS = 32
# A set-point farther off is searched for from here, so that the shares stay within a float's range.
_FARTHEST = 1e20
# At the very edge, an input has nothing in hand or a pole is marginal. So it aims this share further in.
ROOM = 0.02


def express_nearest(solve: Routine, set_point: Expression) -> Expression:
    """The solution for a set-point; or its status, and the reference of the nearest one that is followed."""

    def search(argument: Expression) -> Expression:
        return graph.concatenate([1, _express_search(solve, argument[solve.nrows :])])

    solved = graph.call(solve, set_point)
    if_refused = Routine(Function.of(search, solve.nrows + set_point.size), stops_early=True)
    nearest = graph.call(if_refused, graph.concatenate([solved[0] <= 0, solved[1:], set_point]))
    return graph.concatenate([solved[0], where(solved[0], graph.stop_gradient(nearest[1:]), solved[1:])])


def memory_size(solve: Routine) -> int:
    """A memory is [whether a set-point has been given; the latest; its status; the last reference that was followed].

    So zeros are a memory of the operating point.
    """
    return 1 + solve.nvariables + solve.nrows


def express_first_memory(solve: Routine, set_point: Expression) -> Expression:
    return graph.concatenate([1, set_point, express_nearest(solve, set_point)])


def express_next_memory(solve: Routine, memory: Expression, set_point: Expression, is_given: Expression) -> Expression:
    """The memory after this set-point, if it `is_given`. Nothing is solved unless it differs from the latest."""
    count, size = set_point.size, memory.size

    def renew(argument: Expression) -> Expression:
        last_followed, wanted = argument[2 + count : size], argument[size:]
        solved = graph.call(solve, wanted)
        return graph.concatenate([1, wanted, solved[0], where(solved[0], last_followed, solved[1:])])

    memory = where(graph.all_finite(memory), memory, 0)  # One that was spoilt from outside starts afresh.
    is_known = memory[0] * (graph.total(graph.apply("equal", set_point, memory[1 : 1 + count])) >= count)
    is_skipped = where(is_given, is_known, 1)
    if_new = Routine(Function.of(renew, size + count), stops_early=True)
    renewed = graph.call(if_new, graph.concatenate([is_skipped, memory[1:], set_point]))
    return graph.concatenate([where(is_given, 1, memory[0]), renewed[1:]])


def remembered(solve: Routine, memory: Expression) -> Expression:
    """The status of the latest set-point, and the reference to aim at."""
    return memory[1 + solve.nvariables :]


def _express_search(solve: Routine, refused: Expression) -> Expression:
    """The reference of the nearest set-point that is followed, on the line through zero and the `refused` one.

    The set-points that are followed may have a gap, as where an arm is too heavy to hold level. So each trial is a
    pair, s·ρ and (2 − s)·ρ, as far before ρ as beyond it. The trials spread out until one is followed, and then bisect.
    """

    def trial(argument: Expression) -> Expression:
        good, bad, is_beyond, set_point = argument[1], argument[2], argument[3], argument[4:]
        spread = bad * graph.minimum(graph.maximum(bad, _LEAST_FACTOR), _FIRST_SHARE)
        share = where(good, graph.sqrt(good) * graph.sqrt(bad), spread)
        before, beyond = (graph.call(solve, factor * set_point)[0] for factor in (share, 2 - share))
        both_fail = before * beyond
        good, bad = where(both_fail, good, share), where(both_fail, share, bad)
        return graph.concatenate([bad <= good * (1 + _RESOLUTION), good, bad, where(both_fail, is_beyond, before)])

    refused = refused * graph.minimum(_FARTHEST / graph.total(abs(refused) / refused.size), 1)
    trials = Routine(Function.of(trial, 4 + refused.size), _MOST_TRIALS, stops_early=True)
    ended = graph.call(trials, graph.concatenate([0, 0, 1, 0, refused]))
    good, is_beyond = ended[1], ended[3]
    edge = where(is_beyond, 2 - good, good) * refused
    with_room = graph.call(solve, where(is_beyond, 1 + ROOM, 1 - ROOM) * edge)
    return where(with_room[0], graph.call(solve, edge)[1:], with_room[1:])
