"""Angles, of which a controller sees only the short way round to their target."""

from dataclasses import dataclass
from typing import Self

from .._expression.graph import Expression
from .._problem.angles import express_whole_turns
from .block import Block, Place
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class AngleWrapping(Wrapper, kind="angle_wrapping"):
    """Takes whole turns off the problem's angles, so that each is within ±π of the reference equilibrium."""

    place = Place.ANGLES

    def inner_signals(self, z: Expression, signals: Signals) -> Signals:
        periods = self.problem.periods
        wrapped = signals._replace(measured=signals.measured - express_whole_turns(signals.error, periods))
        if signals.unbiased is None:
            return wrapped
        error, state = signals.unbiased
        off_target = state if signals.reference is None else state - signals.reference.state
        unbiased = error - express_whole_turns(error, periods), state - express_whole_turns(off_target, periods)
        return wrapped._replace(unbiased=unbiased)

    def at_set_point(self, inner: Block) -> Self:
        return self.around(inner)

    def notes(self, outputs: list[str]) -> list[str]:
        labels = [self.problem.origin.outputs[state] for state in self.problem.angles]
        return [*self.inner.notes(outputs), f"taking {' and '.join(labels)} the short way round"]

    def c_notes(self, name: str) -> list[str]:
        return [*self.inner.c_notes(name), "Angles are in radians, and may be given with any number of whole turns."]
