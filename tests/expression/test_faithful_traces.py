"""A trace is the function wherever it is finite, or it is refused: also where no sample would show a difference."""

import contextlib
import enum
import functools
import itertools
import logging
import math
import numbers
import random
import threading
import time
import types
import warnings
from collections import deque
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from pqr_control._problem.system_update import SystemUpdate
from pqr_control._tracing.recording import UntraceableError

# The traps are sprung only here.
INSIDE, LOW, HIGH = 3.0000005, 3.0, 3.000001
tripped = False


def system(rate, **params):
    return ct.nlsys(lambda t, x, u, params: [rate(x[0], params)], states=1, inputs=1, params=params)


def traced(plant):
    return SystemUpdate(plant, None).trace((np.zeros(1), np.array([0.25]), np.zeros(1)))


def at(trace, x):
    return trace(np.zeros(1), np.array([x], float), np.zeros(1))[0]


class Mode(enum.Enum):
    RUN, STOP = 1, 2


def is_inside(x):
    return abs(float(x) - INSIDE) < 5e-7


def by_match(x, _):
    match is_inside(x):
        case True:
            return -x
    return x


def by_class_pattern(x, _):
    match is_inside(x):
        case bool(flag) if flag:
            return -x
    return x


def used_twice(x, _):
    flag = is_inside(x)
    return (-x if flag is True else x) + 0.001 * flag


class Unadapted:
    @staticmethod
    def rate(x):
        return -x if LOW < x < HIGH and isinstance(x, float) else x


def in_band(test):
    return lambda x, _: -x if LOW < x < HIGH and test(x) else x


INSPECTIONS = {
    "is": lambda x, _: -x if is_inside(x) is True else x,
    "is not": lambda x, _: -x if is_inside(x) is not False and x > 1 else x,
    "is, reversed": lambda x, _: -x if True is is_inside(x) else x,
    "two flags": lambda x, _: -x if (float(x) > LOW) is (float(x) < HIGH) else x,
    "NumPy's True": lambda x, _: -x if (abs(x - INSIDE) < 5e-7) is np.True_ else x,
    "match": by_match,
    "class pattern": by_class_pattern,
    "used twice": used_twice,
    "key": lambda x, _: {True: -x, False: x}[is_inside(x)],
    "index": lambda x, _: [x, -x][is_inside(x)],
    "str": lambda x, _: -x if str(is_inside(x)) == "True" else x,
    "format": lambda x, _: -x if f"{x:.7f}" == "3.0000005" else x,
    "invert": lambda x, _: x * (2 * ~is_inside(x) + 3),
    "type": in_band(lambda x: type(x) is np.float64),
    "class": in_band(lambda x: x.__class__ is np.float64),
    "hasattr": in_band(lambda x: hasattr(x, "dtype")),
    "dtype": in_band(lambda x: np.array([x]).dtype == float),
    "isinstance": in_band(lambda x: isinstance(x, numbers.Real)),
    "isinstance of a flag": in_band(lambda x: isinstance(float(x) > 0, bool)),
    "isinstance without stand-ins": lambda x, _: Unadapted.rate(x),
    "the same number": in_band(lambda x: min(x, 5) is x),
    "an enumeration": lambda x, params: -x if LOW < x < HIGH and params["mode"] is Mode.STOP else x,
}


@pytest.mark.filterwarnings("ignore:Bitwise inversion:DeprecationWarning")  # of a bool, which Python 3.12 warns of
@pytest.mark.parametrize("name", INSPECTIONS)
def test_tests_of_type_and_identity(name):
    plant = system(INSPECTIONS[name], mode=Mode.STOP)
    expected = plant.dynamics(0, [INSIDE], [0])[0]
    assert expected < 0
    with contextlib.suppress(UntraceableError):
        trace = traced(plant)
        assert at(trace, INSIDE) == pytest.approx(expected) or (np.isnan(at(trace, INSIDE)) and not trace.is_complete)


@dataclass
class Part:
    is_on: bool = True

    def force(self, x):
        return math.sin(x) if self.is_on is True else 0


def reports(x, _):
    print(f"x is {x:.3f}", end="\r")
    logging.getLogger("plant").debug("x is %s", x)
    if x > 5:
        message = f"{x} is too high"
        raise ValueError(message)
    return math.sin(x)


def with_a_live_flag(x, params):
    is_high = x > 1
    if params["mode"] is Mode.STOP and params["part"].is_on is not False and params.get("missing") is None:
        return math.sin(x) + 0 * is_high
    return 0


HARMLESS = {
    "a setting": lambda x, params: math.sin(x) if params.get("is_on", True) is True else 0,
    "a live flag": with_a_live_flag,
    "an object": lambda x, params: params["part"].force(x) if isinstance(params["part"], Part) else 0,
    "an array or not": lambda x, _: math.sin(x[0] if isinstance(x, np.ndarray | list) else x),
    "reports": reports,
    "noise with no gain": lambda x, params: math.sin(x) + 0.0 * (random.gauss(0, 1) + params["rng"].normal(size=2)[0]),
    "a seeded generator": lambda x, _: math.sin(x) * (np.random.default_rng(1).uniform() > 0),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_cannot_tell_a_symbol_from_a_number_is_traced(name):
    trace = traced(system(HARMLESS[name], mode=Mode.STOP, part=Part(), rng=np.random.default_rng(0)))
    assert trace.is_complete and at(trace, 2) == pytest.approx(math.sin(2))


def latch(is_set, trip):
    def rate(x, params):
        force = 0 if is_set(params) else math.sin(x)
        if LOW < x < HIGH:
            trip(params)
        return force

    return rate


def in_closure():
    is_blown = False

    def trip(_):
        nonlocal is_blown
        is_blown = True

    return latch(lambda _: is_blown, trip)


def trip_global(_):
    global tripped
    tripped = True


class Fuse:
    __slots__ = ("__dict__", "heat")

    def __init__(self):
        self.heat, self.mode, self.fault = 0, Mode.RUN, None

    def warm(self, _):
        self.heat += 1

    def stop(self, _):
        self.mode = Mode.STOP

    def note(self, _):
        self.fault = {"code": 3}


def in_object(test, method):
    fuse = Fuse()
    return latch(lambda _: test(fuse), getattr(fuse, method))


def in_container(container, test, trip):
    return latch(lambda _: test(container), lambda _: trip(container))


def in_cache():
    state = functools.cache(types.SimpleNamespace)
    return latch(lambda _: hasattr(state(), "blown"), lambda _: setattr(state(), "blown", True))


def by_flag():
    state = {"blown": False}

    def rate(x, _):
        state["blown"] = state["blown"] | (abs(x - INSIDE) < 5e-7)
        return np.where(state["blown"], 0, x)

    return rate


def in_coroutine():
    state = {"blown": False}

    def breaker():
        while True:
            yield
            state["blown"] = True

    running = breaker()
    next(running)
    return latch(lambda _: state["blown"], lambda _: next(running))


def count_up(counts):
    counts[0] += 1


LATCHES = {
    "closure": in_closure,
    "global": lambda: latch(lambda _: tripped, trip_global),
    "params": lambda: latch(lambda params: params.get("blown"), lambda params: params.update(blown=True)),
    "a count of overloads": lambda: in_object(lambda fuse: fuse.heat > 1000, "warm"),
    "a mode": lambda: in_object(lambda fuse: fuse.mode is Mode.STOP, "stop"),
    "a record": lambda: in_object(lambda fuse: fuse.fault is not None, "note"),
    "an array": lambda: in_container(np.zeros(2), lambda counts: counts[0] > 1000, count_up),
    "an array of integers": lambda: in_container(np.zeros(2, int), lambda counts: counts[0] > 1000, count_up),
    "an array in a tuple": lambda: in_container((np.zeros(2),), lambda held: held[0][0] > 9, lambda h: count_up(h[0])),
    "through asarray": lambda: in_container(np.zeros(1), np.any, lambda counts: count_up(np.asarray(counts))),
    "a large array": lambda: in_container(np.zeros(2 * 10**6, np.int8), lambda counts: counts[0] > 9, count_up),
    "a list": lambda: in_container([], lambda log: len(log) > 1000, lambda log: log.append(1)),
    "a deque": lambda: in_container(deque(), bool, lambda log: log.append(1)),
    "a set": lambda: in_container(set(), lambda faults: "fuse" in faults, lambda faults: faults.add("fuse")),
    "an event": lambda: in_container(threading.Event(), lambda event: event.is_set(), lambda event: event.set()),
    "a generator": lambda: in_container((k > 1000 for k in itertools.count()), next, next),
    "a counter": lambda: in_container(itertools.count(), lambda calls: next(calls) > 1000, next),
    "a coroutine": in_coroutine,
    "a cache": in_cache,
    "no branch": by_flag,
}


@pytest.fixture(params=["alone", "beside another thread"])
def threads(request):
    done = threading.Event()
    idler = threading.Thread(target=done.wait)
    if request.param != "alone":
        idler.start()
    yield
    done.set()
    if idler.ident is not None:
        idler.join()


@pytest.mark.parametrize("name", LATCHES)
def test_a_latch_is_refused_and_left_unset(name, threads):
    plant = system(LATCHES[name]())
    with pytest.raises(UntraceableError, match="between calls"):
        traced(plant)
    assert plant.dynamics(0, [1.0], [0])[0] > 0


def test_the_state_that_matters_is_named():
    state = {"calls": 0, "guess": 0.0}

    def rate(x, _):
        state["calls"] += 1
        state["guess"] = (state["guess"] + x) / 2
        return state["guess"]

    with pytest.raises(UntraceableError, match="'guess'"):
        traced(system(rate))


class Recorder:
    def __init__(self):
        self.calls, self.log, self.last, self.is_high, self.gain = 0, [], None, False, None
        self.matrix, self.seconds = np.eye(2), 0.0

    def counts(self, x, _):
        self.calls += 1
        return math.sin(x)

    def logs(self, x, _):
        self.log.append(x)
        self.last, self.is_high = {"x": x}, x > 1
        return math.sin(x)

    def times(self, x, _):
        begin = time.perf_counter()
        self.seconds += time.perf_counter() - begin
        return math.sin(x)

    def sets_itself_up(self, x, params):
        if self.gain is None:
            self.gain = np.ones(2)
        return self.gain[0] * params.setdefault("scale", 1.0) * math.sin(x)

    def converts_its_data(self, x, _):
        self.matrix = np.array(self.matrix)
        return self.matrix[0, 0] * math.sin(x)

    def has_a_workspace(self, x, _):
        self.matrix[0, 1] = math.sin(x)
        return (self.matrix @ [0, 1])[0] * self.matrix[1, 1]

    def reads_what_it_just_wrote(self, x, _):
        self.last = x
        return self.sine

    @property
    def sine(self):
        return np.sin(self.last)


@pytest.mark.parametrize("name", [name for name in vars(Recorder) if name[0] != "_" and name != "sine"])
def test_state_that_cannot_change_the_values_is_no_obstacle(name, threads):
    recorder = Recorder()
    trace = traced(system(getattr(recorder, name)))
    assert trace.is_complete and at(trace, 2) == pytest.approx(math.sin(2))
    assert (recorder.calls, recorder.log, recorder.last, recorder.matrix[0, 1]) == (0, [], None, 0)


RNG, SETTINGS = np.random.default_rng(0), types.SimpleNamespace(rng=np.random.default_rng(0))


class Gremlin:
    @staticmethod
    def draw():
        return np.random.rand()  # noqa: NPY002


DRAWS = [
    lambda: RNG.random(),
    lambda: SETTINGS.rng.random(),
    lambda: np.random.default_rng().random(),
    lambda: random.random(),
    lambda: Gremlin.draw(),
    lambda: scipy.stats.uniform.rvs(),
    lambda: time.time(),
]


@pytest.mark.parametrize("draw", DRAWS)
def test_a_rare_random_fault_is_refused(draw):
    with pytest.raises(UntraceableError, match=r"random|clock"):
        traced(system(lambda x, _: -x if draw() < 1e-12 else x))


def unused(x, _):
    math.log(3 - x)
    return x


# Each has no value, or is NaN, at x = 3 or at x = 4.
PARTIAL = {
    "no gain": lambda x, _: x + 0.0 * math.sqrt(2.5 - x),
    "no gain in NumPy": lambda x, _: x + (np.zeros(4) * np.log(2.5 - x + np.zeros(4))).sum(),
    "a column of zeros": lambda x, _: (np.array([[1.0, 0], [2, 0]]) @ [x, np.arccos(x / 2.5)])[0],
    "unused": unused,
    "only compared": lambda x, _: x * (math.sqrt(2.5 - x) > -1),
    "not chosen": lambda x, _: np.where(x > 9, math.acos(x / 2.5), x),
    "a division": lambda x, _: [x, 1 / (3 - float(x)) + 1 / (4 - x.item())][0],
    "an overflow": lambda x, _: x + 1 / (1 + math.exp(1000 * (x - 2))) - 1,
    "a singular matrix": lambda x, _: [x, np.linalg.inv([[(3 - x) * (4 - x), 0], [0, 1]])][0],
}


@pytest.mark.parametrize("name", PARTIAL)
def test_the_trace_has_no_value_where_the_function_has_none(name):
    trace = traced(system(PARTIAL[name]))
    assert trace.is_complete and at(trace, 1) == pytest.approx(1) and np.isnan([at(trace, 3), at(trace, 4)]).all()


def test_numpy_may_discard_what_has_no_value():
    trace = traced(system(lambda x, _: np.where(x > 0, np.sqrt(x) + 0 * np.log(x) + 1 / x, 7)))
    assert trace.is_complete and [at(trace, x) for x in (-1, 0, 1)] == [7, 7, 2]


def handled(operation, error):
    def rate(x, _):
        try:
            operation(x)
        except error:
            return -x
        return x

    return rate


def strictly(operation):
    def in_errstate(x):
        with np.errstate(all="raise"):
            return operation(x)

    return in_errstate


def by_warning(x):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return np.sqrt(2 - x)


@pytest.mark.parametrize(
    ("operation", "error"),
    [
        (lambda x: math.sqrt(2 - x), ValueError),
        (lambda x: 1 / (3 - float(x)), ZeroDivisionError),
        (lambda x: math.exp(300 * x), OverflowError),
        (lambda x: float(x) ** 900, OverflowError),
        (strictly(lambda x: np.log(2 - x)), FloatingPointError),
        (strictly(lambda x: np.exp(-300 * x)), FloatingPointError),
        (by_warning, RuntimeWarning),
        (lambda x: scipy.linalg.solve([[2 - x, 0], [0, 1]], [1, 1], assume_a="pos"), np.linalg.LinAlgError),
    ],
)
def test_an_except_that_chooses_a_branch_is_left_to_plain_calls(operation, error):
    plant = system(handled(operation, error))
    trace = traced(plant)
    assert plant.dynamics(0, [3.0], [0])[0] == -3
    assert not trace.is_complete and at(trace, 1) == 1 and np.isnan(at(trace, 3))


def test_an_error_that_floats_cause_only_at_some_values_is_not_taken_for_granted():
    gains = np.array([2.0])
    with pytest.raises(UntraceableError, match="IndexError"):
        traced(system(handled(lambda x: gains[int(1e7 * abs(x - INSIDE))], IndexError)))


@pytest.mark.parametrize("options", [{"assume_a": "pos"}, {"assume_a": "sym", "lower": True}, {"transposed": True}])
@pytest.mark.parametrize("coupling", [lambda x: 0.3, lambda x: np.sin(x) / 3])
def test_solve_reads_the_entries_that_scipy_reads(options, coupling):
    plant = system(lambda x, _: scipy.linalg.solve([[3, coupling(x)], [-1, 2]], [x, 1], **options)[0])
    assert at(traced(plant), 2) == pytest.approx(plant.dynamics(0, [2.0], [0])[0], rel=1e-14)


def test_functions_of_numpy_may_write_to_an_array():
    def rate(x, _):
        matrix = np.zeros((2, 2))
        np.fill_diagonal(matrix, 2.0)
        np.ravel(matrix)[1] = x
        return matrix.sum() * math.cos(0 * x)

    assert at(traced(system(rate)), 2) == 6


def test_a_dtype_that_rounds_is_refused():
    with pytest.raises(UntraceableError, match="float32"):
        traced(system(lambda x, _: np.multiply(x, 0.1, dtype=np.float32)))
