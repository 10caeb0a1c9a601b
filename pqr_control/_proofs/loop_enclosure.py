"""The closed loop on a batch of ellipsoids: its rate between samples, and its jump at each."""

from collections.abc import Sequence

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._simulation.closed_loop import ClosedLoop
from .affine_forms import AffineForm
from .ellipsoids import Ellipsoids, diagonal
from .flow import LinearInclusion
from .intervals import ANY_NUMBER, UNKNOWN, Interval
from .loop_formulas import LoopFormulas
from .on_ellipsoids import AffineFormula
from .rewriting import for_ellipsoids, with_shared_errors
from .second_order_forms import UnitBall


class LoopEnclosure:
    """Affine enclosures of the loop on ellipsoids.

    The state is the loop's `tested_states`, and then any held input. Under a hold, time is in sample periods.
    It keeps formulas alone and none of the user's code, so it can be sent to other processes.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.is_sampled, self.flows = bool(loop.period), not loop.dt
        self._tested, self._size, self._m = loop.tested_states.tolist(), loop.size, len(loop.ueq)
        self.nstates = len(self._tested)
        parts = LoopFormulas.of(loop)
        self.nheld, self._nplant = self._m if parts.hold else 0, len(parts.plant_rows)

        def express_controller(state: Expression) -> Expression:
            """The command, and then the rates or the next values of the controller's states."""
            u = parts.express_command(state)
            rate = parts.express_controller(state, u)
            return graph.concatenate([u, state[parts.controller_rows] + rate * parts.hold if parts.hold else rate])

        self.time_unit = loop.period or 1 / float(np.abs(loop.linear.E).max())
        self._controller = AffineFormula(for_ellipsoids(Function.of(express_controller, loop.size)), is_law=True)
        of_plant_states = Function.of(parts.express_plant, loop.size, self._m)
        # Each input's error is an unknown, unless the input is held and so a state. The plant's own follow those.
        first = 0 if parts.hold else self._m
        of_plant_states, nshared = with_shared_errors(of_plant_states, first, most=(self._nplant + 1) // 2)
        self._plant, self._nunknowns = AffineFormula(of_plant_states), first + nshared

    def rate(self, sets: Ellipsoids) -> LinearInclusion:
        """The rate of the whole loop, or under a hold that of the plant, with all else standing still."""
        if self.is_sampled:
            forms = [form.with_unknowns(self._nunknowns) for form in AffineForm.of_states(sets)]
            rates = self._plant(self._in_loop(forms), forms[self.nstates :])
        else:
            forms, u, of_controller = self._with_controller(sets)
            rates = self._plant(self._in_loop(forms), u) + of_controller
        return _linear_inclusion([rate * Interval(self.time_unit) for rate in rates], len(forms))

    def jump(self, sets: Ellipsoids) -> LinearInclusion:
        """The states just after a sample, from the first `nstates` just before it."""
        forms, u, of_controller = self._with_controller(sets)
        of_plant = forms[: self._nplant] if self.flows else self._plant(self._in_loop(forms), u)
        following = of_plant + of_controller + u[: self.nheld]
        return _linear_inclusion(following, len(following))

    def _with_controller(self, sets: Ellipsoids) -> tuple[list[AffineForm], list[AffineForm], list[AffineForm]]:
        """The states, the command, and the controller's own rows."""
        forms = AffineForm.of_states(sets)
        if self._controller.is_deep:
            ball = UnitBall(sets)
            rows = [ball.flattened(row, forms[0]) for row in self._controller(self._in_loop(ball.states(), ANY_NUMBER))]
        else:
            rows = self._controller(self._in_loop(forms, ANY_NUMBER))
        # The error of each input becomes an unknown, which all that the input drives shares.
        count = self._m if self.nheld else self._nunknowns
        forms, rows = ([form.with_unknowns(count) for form in each] for each in (forms, rows))
        return forms, [rows[j].with_error_as(j) for j in range(self._m)], rows[self._m :]

    def _in_loop(self, forms: Sequence[AffineForm], left_out: Interval = UNKNOWN) -> list[AffineForm]:
        """The whole state of the loop. The states that the design leaves out are within `left_out`."""
        known = dict(zip(self._tested, forms))
        return [known[j] if j in known else forms[0].constant(left_out) for j in range(self._size)]


def _linear_inclusion(forms: list[AffineForm], nrows: int) -> LinearInclusion:
    """The forms as the first rows, and zeros as any others."""
    n, (ncolumns, count), k = len(forms[0].shapes), forms[0].slopes.shape, len(forms)
    value, matrix = np.zeros((nrows, count)), np.zeros((nrows, n, count))
    noise: Array = np.zeros((nrows, ncolumns - n + k, count))
    for row, form in enumerate(forms):
        value[row], matrix[row], noise[row, k:] = form.value, form.slopes[:n], form.slopes[n:]
    diagonal(noise[:k, :k])[:] = [form.error for form in forms]
    return LinearInclusion(value, matrix, noise)
