"""The Taylor coefficients of a function along one line, with no knowledge of its units.

Fits are made over a sequence of lengths. Long ones miss the function's shape, and short ones drown in its noise or
see only one cell of a table. Each output takes the fit that can be trusted, and sharpens it with those that agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.arrays import Array
from . import chebyshev
from .chebyshev import AHEAD, BEHIND, WHOLE, Curve, Fit

# Estimates differ in earnest when they are this many times their errors apart.
SIGNIFICANT = 10
# A lone kink passes for noise on two fits at most.
_PERSISTENT = 3
# The search outwards gives up after this many rough fits in a row.
_MOST_ROUGH_FITS = 4
# Noise below this share of the variation is put down to cancellation.
_ROUNDING = 1e-11


@dataclass
class Line:
    """Taylor coefficients in s. The first three arrays are over [degree, output], and the others over outputs."""

    coefficients: Array  # at a kink, the mean of its two sides
    errors: Array  # infinite where there is no expansion
    jumps: Array  # from one side to the other
    lengths: Array  # over which each output was fitted
    noise: Array
    pieces: Array  # the length of a smooth piece round the point that ends in a break, or 0
    is_defined: bool = True  # on both sides of the point

    @classmethod
    def unknown(cls, degree: int, size: int, length: float) -> "Line":
        zeros = np.zeros((degree + 1, size))
        return cls(zeros, zeros + np.inf, zeros.copy(), np.full(size, length), np.zeros(size), np.zeros(size))

    @classmethod
    def between(cls, ahead: "Line", behind: "Line") -> "Line":
        """The mean of the limits from the two sides."""
        jumps, errors = ahead.coefficients - behind.coefficients, ahead.errors + behind.errors
        return cls(
            coefficients=(ahead.coefficients + behind.coefficients) / 2,
            errors=errors / 2,
            jumps=np.where(np.abs(jumps) > SIGNIFICANT * errors, jumps, 0.0),
            lengths=np.minimum(ahead.lengths, behind.lengths),
            noise=np.maximum(ahead.noise, behind.noise),
            pieces=np.maximum(ahead.pieces, behind.pieces),
        )

    @property
    def is_found(self) -> Array:
        return np.isfinite(self.errors[0])

    @property
    def is_curved(self) -> Array:
        is_significant: Array = np.abs(self.coefficients) > SIGNIFICANT * self.errors
        return np.any(is_significant[2:], axis=0)

    @property
    def shows_its_scale(self) -> bool:
        """Whether an output bends visibly within its length, which is then natural to the variable, however short."""
        sizes = np.abs(self.coefficients) * self.lengths ** np.arange(float(len(self.errors)))[:, None]
        return bool((self.is_curved & (sizes[2:].max(axis=0, initial=0.0) > 0.01 * sizes[1])).any())

    def agrees_with(self, fit: "Fit | Line") -> Array:
        return (np.abs(self.coefficients - fit.coefficients) <= SIGNIFICANT * (self.errors + fit.errors)).all(axis=0)

    def take(self, source: "Fit | Line", where: Array) -> None:
        self.coefficients = np.where(where, source.coefficients, self.coefficients)
        self.errors = np.where(where, source.errors, self.errors)

    def sharpen(self, source: "Fit | Line", outputs: Array) -> None:
        self.take(source, outputs & (source.errors < self.errors))


@dataclass
class LineFitter:
    """Measures `curve`, which has `size` outputs, over lengths down to `shortest`."""

    curve: Curve
    size: int
    degree: int
    shortest: float
    resolution: float  # the least step that is exact
    known_noise: Array | float = 0.0
    span: tuple[float, float] = WHOLE
    loudest_noise: Array | float | None = None  # with a limit, a fit must also hold right through the point
    floor: Array | float = 0.0  # the rounding that terms in other variables may leave in each output

    def sides(self) -> tuple["LineFitter", "LineFitter"]:
        """Fitters that measure the limits from positive s and from negative s."""
        return replace(self, span=AHEAD), replace(self, span=BEHIND)

    def fit(self, length: float) -> Fit | None:
        fit = chebyshev.fit(self.curve, self.span, length, self.degree, self.resolution, self.known_noise, self.floor)
        if fit is None or self.loudest_noise is None:
            return fit
        is_allowed = fit.residual <= np.maximum(_ROUNDING * fit.variation, self.loudest_noise)
        return fit._replace(
            is_resolved=fit.is_resolved & fit.holds_inside,
            is_rough=fit.is_rough | (fit.is_resolved & ~fit.holds_inside),
            is_noisy=fit.is_noisy & fit.holds_inside & is_allowed,
        )

    def measure(self, length: float) -> Line:
        """The line, from fits of `length` and shorter."""
        line, may_kink = self._weigh_fits(length)
        if self.span == WHOLE and may_kink.any() and line.is_defined:
            _look_for_kinks(line, self.measure_sides(length), may_kink)
        return line

    def measure_sides(self, length: float) -> Line:
        ahead, behind = self.sides()
        return Line.between(ahead.measure(length), behind.measure(length))

    def _weigh_fits(self, length: float) -> tuple[Line, Array]:
        """The line, and the outputs that may have a kink at the point."""
        line, may_kink = Line.unknown(self.degree, self.size, length), np.ones(self.size, bool)
        fits = self._descend(length)
        if not fits:
            line.is_defined = False
            return line, may_kink
        trusted = _choose_trusted(fits, self.span)
        hidden_powers = _hidden_powers(fits, trusted)
        trusted[hidden_powers < self.degree + 0.45] = len(fits)
        is_noisy = np.array([fit.is_noisy for fit in fits])
        was_rough, trusted_errors = np.zeros(self.size, bool), np.zeros(self.size)
        for k, fit in enumerate(fits):
            is_chosen = trusted == k
            line.take(fit, is_chosen)
            line.lengths[is_chosen] = fit.length
            trusted_errors[is_chosen] = fit.errors[-1, is_chosen]
            is_noise = is_chosen & fit.is_noisy & ((is_noisy[k:].sum(axis=0) >= _PERSISTENT) | self.is_quiet(fit))
            line.noise[is_noise] = fit.residual[is_noise]
            may_kink[is_chosen] = (was_rough | (fit.is_noisy & ~is_noise))[is_chosen]
            is_broken = fit.is_rough & (fit.variation > self.floor)
            was_rough = (was_rough & ~(is_chosen & _ends_a_shape(fits, k))) | is_broken

            # Inside persistent noise, a fit that looks clean sees one cell of a table, or a solver that stops early.
            is_reliable = (fit.is_noisy & (fit.residual > line.noise / SIGNIFICANT)) | (line.noise == 0)
            helps = (trusted < k) & fit.is_usable & is_reliable & line.agrees_with(fit)
            line.sharpen(fit, helps)

            is_piece = was_rough & fit.is_resolved & fit.holds_inside & (line.pieces == 0) & (line.noise == 0)
            line.pieces[is_piece] = fit.length
            line.lengths[is_piece & helps & (SIGNIFICANT * fit.errors[-1] < trusted_errors)] = fit.length
        line.pieces[np.isfinite(hidden_powers)] = 0
        return line, may_kink

    def is_quiet(self, fit: Fit) -> Array:
        """Whether the residual is too small, or too familiar, to be a shape that a shorter fit would resolve."""
        return fit.residual <= np.maximum(_ROUNDING * fit.variation, 30 * self.known_noise + self.floor)

    def _descend(self, length: float) -> list[Fit]:
        fits, is_settled = [], np.zeros(self.size, bool)
        while length >= self.shortest and not is_settled.all():
            fit = self.fit(length)
            if fit is None:
                length /= 4
                continue
            fits.append(fit)
            is_settled |= fit.holds_inside & (fit.is_resolved | (fit.is_noisy & self.is_quiet(fit)))
            length /= 2
        return fits

    def look_closer(self, line: Line, length: float) -> float:
        """Sharpen low terms that high ones drown, and give the length at which they stop doing so."""
        balanced = length
        is_open = line.is_found & (line.noise == 0) & ~line.jumps.any(axis=0)
        while (length := length / 64) >= self.shortest:
            is_open &= line.errors[1] > 1e-11 * np.abs(line.coefficients[1])
            if not is_open.any():
                break
            closer = self.measure(length)
            has_slope = np.abs(closer.coefficients[1]) > SIGNIFICANT * closer.errors[1]
            is_open &= (4 * closer.errors[1] < line.errors[1]) & (has_slope | closer.is_curved)
            line.sharpen(closer, is_open & line.agrees_with(closer))
            line.pieces[is_open] = np.maximum(line.pieces, closer.pieces)[is_open]
            if (is_open & has_slope).any():
                balanced = closer.lengths[is_open].min()
        return balanced

    def look_farther(self, line: Line, length: float, longest: float) -> tuple[Line, float]:
        """Find curvature that is faint close by. Give the line, and the length at which the function stopped it."""
        failures, is_clean = 0, not line.noise.any() and not line.pieces.any()
        while length < longest:
            step = min(16 if is_clean and not line.is_curved.any() else 4, longest / length)
            fit = self.fit(length * step)
            if fit is None:
                break
            length *= step
            is_clean = is_clean and bool((fit.is_resolved & line.agrees_with(fit)).all())
            if is_clean:
                line.sharpen(fit, fit.is_resolved)
                line.lengths[:] = length
            # Rounding, or the cells of a table, look rough for a few fits and then fade into noise.
            failures = 0 if fit.is_usable.all() else failures + 1
            if failures > _MOST_ROUGH_FITS or (~fit.is_usable & (line.is_curved | ~fit.is_rough)).any():
                break
        if is_clean:
            return line, length
        farther = self.measure(length)
        farther.sharpen(line, farther.agrees_with(line) & (farther.noise == 0))
        return farther, length


def _look_for_kinks(line: Line, mean: Line, may_kink: Array) -> None:
    """Give `line` the jumps between its two sides, and their mean where that is the better estimate."""
    # A line that is curved and smooth at the point can rule out what the sides saw from much farther away.
    is_sharper = (np.abs(mean.jumps) > 1e3 * line.errors).any(axis=0)
    may_kink = may_kink & ~(line.is_curved & is_sharper & (line.lengths < mean.lengths / 64))
    line.jumps = np.where(may_kink, mean.jumps, 0.0)
    is_better = may_kink & (mean.errors[-1] < line.errors[-1]) & line.agrees_with(mean)
    uses_mean = line.jumps.any(axis=0) | is_better
    line.take(mean, uses_mean)
    line.lengths[uses_mean] = mean.lengths[uses_mean]
    line.noise[uses_mean] = mean.noise[uses_mean]
    line.pieces[uses_mean] = np.maximum(line.pieces, mean.pieces)[uses_mean]


def _choose_trusted(fits: list[Fit], span: tuple[float, float]) -> Array:
    """For each output, the fit to trust, or len(fits) if there is none.

    That is the longest usable one, unless a shorter one finds a shape that it missed, such as a ripple or a narrow
    bump. What else it may miss near the point is a guard against division by zero, or a solver that stops at once.
    """
    size = len(fits[0].variation)
    trusted, is_settled = np.full(size, len(fits)), np.zeros(size, bool)
    for k, fit in enumerate(fits):
        is_sound = fit.is_usable & fit.holds_inside
        is_first = (trusted > k) & (fit.is_usable if span == WHOLE else is_sound)
        trusted[is_first | (is_sound & ~is_settled & _ends_a_shape(fits, k))] = k
        is_settled |= fit.is_resolved & fit.holds_inside
    return trusted


def _hidden_powers(fits: list[Fit], trusted: Array) -> Array:
    """For each output, the power of a term such as |s|^1.5 that has sunk below rounding at the trusted fit, or inf.

    The residuals of such a term fall as a steady power of the length, where those of a break drop at once.
    """
    outputs = np.arange(len(trusted))
    above = np.clip(trusted - np.arange(6, 0, -1)[:, None], 0, len(fits) - 1)
    residuals = np.array([fit.residual for fit in fits])
    powers = -np.diff(np.log2(residuals[above, outputs]), axis=0)
    is_steady = (trusted >= 6) & (np.ptp(powers, axis=0) < 0.3) & (powers.min(axis=0) > 1.05)
    is_gradual = residuals[above[-1], outputs] < 100 * residuals[np.minimum(trusted, len(fits) - 1), outputs]
    return np.where(is_steady & is_gradual, powers.mean(axis=0), np.inf)


def _ends_a_shape(fits: list[Fit], k: int) -> Array:
    """Whether the fit before this one was converging, as it does on a smooth function and not on a break."""
    before = fits[max(k - 1, 0)]
    was_converging = ~before.is_resolved & ~before.is_rough & (before.residual < 1e-2 * before.variation)
    return was_converging & (fits[k].variation > 0)
