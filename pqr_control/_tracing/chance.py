"""Random numbers, clocks and iterators. Each reading becomes an unknown, on which a trace must not depend.

So noise whose gain is zero does no harm, and a fault that strikes once in a million calls is still found.
"""

import copy
import datetime
import io
import os
import pickle
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .recording import Recording
from .symbol import Symbol, as_array, plain

RANDOM = (
    "draws a random number, so its trace differs from a call with numbers. For sensor noise, pass noise= to the "
    "analysis instead"
)
_CLOCK = "reads a clock, so its trace differs from a call with numbers. Use its argument t"
_ITERATES = "reads an iterator that it keeps between calls, so its trace differs from a call with numbers"

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAKERS = (np.random.default_rng, np.random.RandomState, random.Random, random.SystemRandom)
_CLOCKS = [
    getattr(time, name + unit)
    for name in ("time", "monotonic", "perf_counter", "process_time", "thread_time")
    for unit in ("", "_ns")
]
# Code that has no overrides is searched for these.
NAMES = {"random", "rvs", "urandom", "now", "today", *(each.__name__ for each in (*_MAKERS, *_CLOCKS))}


def override_for(value: Any, recording: Recording) -> Any:
    """The override for a source of random numbers, a clock or an iterator, or None for anything else."""
    if isinstance(value, GENERATORS):
        return _Generator(value, recording)
    if is_iterator(value):
        recording.replaced_iterators.add(id(value))
        return _Iterator(recording)
    if not callable(value):
        return None
    if isinstance(getattr(value, "__self__", None), GENERATORS):  # Such as `np.random.normal`.
        return getattr(_Generator(value.__self__, recording), value.__name__)
    if any(value is maker for maker in _MAKERS):
        return partial(_made, value, recording)
    if any(value is clock for clock in _CLOCKS):
        return lambda: unknown_like(recording, 0.0, _CLOCK)
    return None


def reason_against(value: Any, has_overrides: bool) -> str | None:
    """The reason that code which names this object has no trace, or None if it may have one."""
    if value is os.urandom:
        return RANDOM
    if value is vars(datetime.datetime)["now"] or value is vars(datetime.date)["today"]:
        return _CLOCK
    if has_overrides:
        return None
    if any(value is clock for clock in _CLOCKS):
        return _CLOCK
    is_a_draw = callable(value) and isinstance(getattr(value, "__self__", None), GENERATORS)
    return RANDOM if is_a_draw or any(value is maker for maker in _MAKERS) else None


def unknown_like(recording: Recording, sample: Any, reason: str) -> Any:
    """A number or an array, in the shape of `sample`, on which a trace must not depend."""
    unknown = Symbol(recording, recording.unknown(reason))
    return as_array(np.full(sample.shape, np.array(unknown, object))) if isinstance(sample, np.ndarray) else unknown


def is_iterator(value: Any) -> bool:
    return isinstance(value, Iterator) and not isinstance(value, io.IOBase)


def state_of(generator: Any) -> bytes:
    """Bytes that change whenever the generator is drawn from."""
    return os.urandom(8) if isinstance(generator, random.SystemRandom) else pickle.dumps(generator)


class _Generator:
    """A random generator whose draws are unknowns of the right shape. The user's own stays as it was."""

    def __init__(self, generator: Any, recording: Recording) -> None:
        self._generator, self._recording = generator, recording

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def draw(*args: Any, **options: Any) -> Any:
            sample = getattr(copy.deepcopy(self._generator), name)(*plain(args), **options)
            if np.asarray(sample).dtype.kind not in "fiub":
                self._recording.note_mismatch(f"{self._recording.place} {RANDOM}")
                return sample
            return unknown_like(self._recording, sample, RANDOM)

        return draw


class _Iterator:
    """An iterator whose items are unknowns. The user's own stays where it was."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    def __iter__(self) -> Any:
        self._recording.note_mismatch(f"{self._recording.place} {_ITERATES}")
        raise TypeError(_ITERATES)

    def __next__(self, *sent: Any) -> Any:
        return unknown_like(self._recording, 0.0, _ITERATES)

    send = __next__


def _made(maker: Callable[..., Any], recording: Recording, *args: Any, **options: Any) -> Any:
    """A new generator, or its override if it has no seed. One that is seeded in each call repeats its numbers."""
    is_seeded = maker is not random.SystemRandom and any(seed is not None for seed in (*args, *options.values()))
    generator = maker(*args, **options)
    return generator if is_seeded else _Generator(generator, recording)
