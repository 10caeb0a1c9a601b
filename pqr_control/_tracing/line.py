"""The Taylor coefficients of a function along one line, with no knowledge of its units.

Fits are made over a ladder of lengths. Long ones miss the function's shape, and short ones drown in its noise or
see only one cell of a table. Each output takes the rung that can be trusted, and sharpens it with those that agree.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from . import chebyshev
from .chebyshev import AHEAD, BEHIND, WHOLE, Curve, Fit

# Estimates differ in earnest when they are this many times their errors apart.
SIGNIFICANT = 10
# A lone kink passes for noise on two rungs at most.
_PERSISTENT = 3


@dataclass
class Line:
    """Taylor coefficients in s. The first three arrays are over [degree, output], and the others over outputs."""

    coefficients: Array  # at a kink, the mean of its two sides
    errors: Array  # infinite where there is no expansion
    jumps: Array  # from one side to the other
    lengths: Array  # over which each output was fitted
    noise: Array
    ends_abruptly: Array  # at a kink just past its length
    is_defined: bool = True  # on both sides of the point

    @classmethod
    def unknown(cls, degree: int, size: int, length: float) -> "Line":
        zeros = np.zeros((degree + 1, size))
        return cls(zeros, zeros + np.inf, zeros.copy(), np.full(size, length), np.zeros(size), np.zeros(size, bool))

    @property
    def is_found(self) -> Array:
        return np.isfinite(self.errors[0])

    @property
    def is_curved(self) -> Array:
        return (np.abs(self.coefficients) > SIGNIFICANT * self.errors)[2:].any(axis=0)

    def agrees_with(self, fit: Fit) -> Array:
        return (np.abs(self.coefficients - fit.coefficients) <= SIGNIFICANT * (self.errors + fit.errors)).all(axis=0)

    def take(self, source: "Fit | Line", where: Array) -> None:
        self.coefficients = np.where(where, source.coefficients, self.coefficients)
        self.errors = np.where(where, source.errors, self.errors)

    def sharpen(self, source: "Fit | Line", outputs: Array) -> None:
        self.take(source, outputs & (source.errors < self.errors))


@dataclass
class Ladder:
    """Measures `curve`, which has `size` outputs, over lengths down to `shortest`."""

    curve: Curve
    size: int
    degree: int
    shortest: float
    resolution: float  # the least step that is exact
    known_noise: Array | float = 0.0

    def fit(self, length: float, span: tuple[float, float] = WHOLE) -> Fit | None:
        return chebyshev.fit(self.curve, span, length, self.degree, self.resolution)

    def measure(self, length: float) -> Line:
        """The line through the point, from `length` down."""
        line, may_kink = self._measure_span(WHOLE, length)
        if may_kink.any() and line.is_defined:
            self._compare_sides(line, may_kink, length)
        return line

    def measure_ahead(self, length: float) -> Line:
        """The limit from the side of positive s."""
        return self._measure_span(AHEAD, length)[0]

    def _compare_sides(self, line: Line, may_kink: Array, length: float) -> None:
        ahead, behind = (self._measure_span(span, length)[0] for span in (AHEAD, BEHIND))
        jumps, errors = ahead.coefficients - behind.coefficients, ahead.errors + behind.errors
        line.jumps = np.where(may_kink & (np.abs(jumps) > SIGNIFICANT * errors), jumps, 0.0)
        mean = Line.unknown(self.degree, self.size, length)
        mean.coefficients, mean.errors = (ahead.coefficients + behind.coefficients) / 2, errors / 2
        is_better = (mean.errors[-1] < line.errors[-1]) & may_kink
        uses_mean = is_better | line.jumps.any(axis=0)
        line.take(mean, uses_mean)
        line.lengths[uses_mean] = np.minimum(ahead.lengths, behind.lengths)[uses_mean]
        line.noise[uses_mean] = np.maximum(ahead.noise, behind.noise)[uses_mean]
        line.ends_abruptly[uses_mean] = (ahead.ends_abruptly | behind.ends_abruptly)[uses_mean]

    def _measure_span(self, span: tuple[float, float], length: float) -> tuple[Line, Array]:
        """The line, and the outputs that may have a kink at the point."""
        line, may_kink = Line.unknown(self.degree, self.size, length), np.ones(self.size, bool)
        rungs = self._descend(span, length)
        if not rungs:
            line.is_defined = False
            return line, may_kink
        anchors = _choose_anchors(rungs)
        is_noisy = np.array([rung.is_noisy for rung in rungs])
        was_rough = np.zeros(self.size, bool)
        for k, rung in enumerate(rungs):
            is_anchor = anchors == k
            line.take(rung, is_anchor)
            line.lengths[is_anchor] = rung.length
            is_noise = is_anchor & rung.is_noisy & ((is_noisy[k:].sum(axis=0) >= _PERSISTENT) | self._is_quiet(rung))
            line.noise[is_noise] = rung.residual[is_noise]
            may_kink[is_anchor] = (was_rough | (rung.is_noisy & ~is_noise))[is_anchor]
            if k > 0:
                line.ends_abruptly |= is_anchor & rung.is_resolved & rungs[k - 1].is_rough
            was_rough |= rung.is_rough

            # Inside persistent noise, a rung that looks clean sees one cell of a table, or a solver that stops early.
            is_trusted = (rung.is_noisy & (rung.residual > line.noise / SIGNIFICANT)) | (line.noise == 0)
            helps = (anchors < k) & rung.is_usable & is_trusted & line.agrees_with(rung)
            passed_kink = helps & rung.is_resolved & (SIGNIFICANT * rung.errors[-1] < line.errors[-1]) & was_rough
            line.lengths[passed_kink] = rung.length
            line.ends_abruptly |= passed_kink
            line.sharpen(rung, helps)
        return line, may_kink

    def _is_quiet(self, rung: Fit) -> Array:
        """Whether the residual is too small, or too familiar, to be a shape that a shorter rung would resolve."""
        return rung.residual <= np.maximum(1e-11 * rung.variation, 30 * self.known_noise)

    def _descend(self, span: tuple[float, float], length: float) -> list[Fit]:
        rungs, is_settled = [], np.zeros(self.size, bool)
        while length >= self.shortest and not is_settled.all():
            rung = self.fit(length, span)
            if rung is None:
                length /= 4
                continue
            rungs.append(rung)
            is_settled |= rung.holds_inside & (rung.is_resolved | (rung.is_noisy & self._is_quiet(rung)))
            length /= 2
        return rungs

    def look_closer(self, line: Line) -> float:
        """Sharpen low terms that high ones drown, and give the length at which they stop doing so."""
        length = balanced = float(line.lengths.min())
        while (length := length / 64) >= self.shortest:
            sizes = np.abs(line.coefficients[1:]) * (64 * length) ** np.arange(1.0, self.degree + 1)[:, None]
            is_drowned = line.errors[1] * 64 * length > 1e-11 * sizes[0]
            rung = self.fit(length) if (is_drowned & (line.errors[1] > 0)).any() else None
            if rung is None:
                break
            helps = is_drowned & rung.is_resolved & (rung.variation > 0) & line.agrees_with(rung)
            helps &= (4 * rung.errors[1] < line.errors[1]) & ~line.jumps.any(axis=0)
            if not helps.any():
                break
            line.sharpen(rung, helps)
            if (helps & (np.abs(line.coefficients[1]) > SIGNIFICANT * line.errors[1])).any():
                balanced = length
        return balanced

    def look_farther(self, line: Line, longest: float) -> tuple[float, bool]:
        """Find curvature that is faint close by. Give the length reached, and whether the function set that limit."""
        length = reached = float(line.lengths.min())
        is_blocked = np.zeros(self.size, bool)
        while length < longest:
            length *= 4 if (line.is_curved.any() or line.noise.any() or is_blocked.any()) else 16
            rung = self.fit(length)
            if rung is None:
                return reached, True
            is_usable = rung.is_usable & rung.holds_inside
            # What looked straight may have been one cell of a table, or curvature lost to rounding.
            was_blind = is_usable & ~line.is_curved & ~line.agrees_with(rung)
            was_blind |= (
                is_usable & is_blocked & (np.abs(rung.coefficients) > SIGNIFICANT * rung.errors)[2:].any(axis=0)
            )
            has_ended = ~is_usable & (line.is_curved | ~rung.is_rough)
            line.ends_abruptly |= ~is_usable & rung.is_rough & (line.noise == 0)
            if has_ended.any():
                return reached, True
            line.take(rung, was_blind)
            line.noise[was_blind & rung.is_noisy] = rung.residual[was_blind & rung.is_noisy]
            line.ends_abruptly &= ~was_blind
            is_blocked = (is_blocked | ~is_usable) & ~was_blind
            line.sharpen(rung, is_usable & ~is_blocked & line.agrees_with(rung))
            if not is_blocked.any():
                reached = length
        return reached, bool(is_blocked.any())


def _choose_anchors(rungs: list[Fit]) -> Array:
    """For each output, the rung to trust, or len(rungs) if there is none.

    That is the longest usable one, unless a shorter one comes out of a smooth shape, such as a ripple or a narrow bump.
    """
    anchors = np.full(len(rungs[0].variation), len(rungs))
    is_settled = np.zeros(len(anchors), bool)
    for k, rung in enumerate(rungs):
        anchors[rung.is_usable & (anchors > k)] = k
        if k > 0:
            was_converging = ~rungs[k - 1].is_resolved & ~rungs[k - 1].is_rough
            anchors[was_converging & rung.is_usable & rung.holds_inside & (rung.variation > 0) & ~is_settled] = k
        is_settled |= rung.is_resolved & rung.holds_inside
    return anchors
