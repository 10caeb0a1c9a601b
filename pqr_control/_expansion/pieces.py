"""The smooth piece that holds the point, and whether an expansion should be of that piece.

A long fit can take the piece for noise, or miss it between its nodes. That is right for a cell of a fine table, for
the steps of rounding or of a solver, and for a branch that guards a division by zero: the curve around them is what
the user means. It is wrong for end stops, a cut-out, a dead zone or a wrapped angle.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from . import chebyshev
from .line import SIGNIFICANT, Line, LineFitter

# Shapes are judged from the terms up to this degree, whatever the degree of the expansion.
_DEGREE = 5
# Against the length over which the curve bends: a piece that cannot matter, and the widest guard or fine cell.
_NEGLIGIBLE, _NARROW = 1e-6, 1e-2
# The same in the variable's own units, for a curve that is straight: any piece, one of many, and a guard.
_LEAST_PIECE, _LEAST_CELL, _WIDEST_GUARD = 1e-10, 1e-8, 1e-7
# Places outside the piece, in its widths. They are irregular, so that no period fits them.
_OUTSIDE = np.array([-41.3, -29.9, -17.1, -9.7, 8.3, 13.9, 23.3, 37.7, 47.1])


def smooth_piece(fitter: LineFitter, length: float) -> Line:
    """The line from fits that are exact to rounding right through the point, of this length or shorter."""
    strict = replace(fitter, loudest_noise=0.0)
    piece = strict.measure(length)
    # Where high terms drown the slope, they may hide a break too.
    errors, is_open = piece.errors[1], piece.is_found & (piece.lengths == length)
    while (length := length / 64) >= fitter.shortest:
        is_open &= errors > 1e-11 * np.abs(piece.coefficients[1])
        if not is_open.any():
            break
        closer = strict.measure(length)
        is_drowned = (closer.noise > 0) & (closer.errors[1] > 1e-6 * np.abs(closer.coefficients[1]))
        is_open &= (4 * closer.errors[1] < errors) | is_drowned
        has_slope = np.abs(closer.coefficients[1]) > SIGNIFICANT * closer.errors[1]
        is_inside = is_open & has_slope & (closer.lengths < length)
        piece.take(closer, is_inside)
        piece.lengths[is_inside], piece.jumps[:, is_inside] = closer.lengths[is_inside], closer.jumps[:, is_inside]
        errors, is_open = closer.errors[1], is_open & (closer.lengths == length)
    return piece


def piece_around(fitter: LineFitter, length: float, inner: Line, outputs: Array) -> Line:
    """The next piece out from one that was passed over, such as the step within which a solver does not iterate."""
    width = inner.lengths[outputs].max()
    steps = np.ptp(fitter.curve(_on_side(fitter, np.array([-4.0, 0.1, 4.0]) * width)), axis=0)
    piece = replace(fitter, loudest_noise=steps, resolution=8 * width, shortest=32 * width).measure(length)
    piece.errors[:, ~outputs] = np.inf
    return piece


def widen(piece: Line, fitter: LineFitter, length: float, longest: float) -> None:
    """Lengthen the fit of each output that holds over `length`, until it meets a break or a bend."""
    fitter = replace(fitter, known_noise=piece.noise, floor=0.0)
    is_open = piece.is_found & (piece.lengths == length) & ~piece.jumps.any(axis=0)
    while is_open.any() and (length := 4 * length) <= longest and (fit := fitter.fit(length)):
        is_open &= fit.is_usable & fit.holds_inside & fitter.is_quiet(fit) & piece.agrees_with(fit)
        piece.sharpen(fit, is_open)
        piece.lengths[is_open] = length


def contradicts(piece: Line, curve: Line) -> Array:
    """The outputs for which a longer fit has lost the piece's terms, or differs about a kink."""
    has_other_kink = ((piece.jumps != 0) != (curve.jumps != 0)).any(axis=0)
    # The errors of a long fit may be so large that it agrees with any slope.
    slope, gap = piece.coefficients[1], np.abs(piece.coefficients[1] - curve.coefficients[1])
    loses_slope = np.maximum(gap, curve.errors[1]) > 0.1 * np.abs(slope)
    loses_slope &= np.abs(slope) > 1e3 * piece.errors[1]
    return piece.is_found & (~curve.is_found | ~curve.agrees_with(piece) | has_other_kink | loses_slope)


@dataclass
class PieceChoice:
    """Masks over the outputs."""

    follows_curve: Array  # the expansion should be of the curve, and not of the piece
    is_wide_guard: Array  # it should, but the piece is wide enough for the user to be told


def judge(fitter: LineFitter, curve: Line, widths: Array, outputs: Array, coordinate: float) -> PieceChoice:
    """Choose, for these outputs, between a fitted `curve` and the pieces that reach `widths` from the point."""
    shapes = _Shapes(fitter)
    choice = PieceChoice(np.zeros(fitter.size, bool), np.zeros(fitter.size, bool))
    for row in np.flatnonzero(outputs & curve.is_found & (curve.lengths >= 8 * widths)).tolist():
        width, length, noise = widths[row], curve.lengths[row], curve.noise[row]
        outer = shapes.curve(length)[:, row]
        bend = min(_bending_length(outer), length)  # 0 for a straight line
        if width <= max(_LEAST_PIECE, _NEGLIGIBLE * bend):
            choice.follows_curve[row] = True
            continue
        inner = shapes.piece(width)[:, row]
        if noise > 0 and shapes.roughness(length)[row] > noise / 30:  # The piece is one of many.
            choice.follows_curve[row] = (
                width <= max(_LEAST_CELL, _NEGLIGIBLE * abs(coordinate))
                or not shapes.slopes_outside(width)[:, row].any()  # a staircase
                or _is_cell_of_a_table(inner, outer, width, shapes.slopes_outside(width)[:, row])
            )
        elif width <= _NARROW * bend or (not bend and width <= _WIDEST_GUARD and abs(inner[1]) < abs(outer[1])):
            choice.follows_curve[row] = _is_guard(fitter, row, inner, outer, width)
            loses_slope = abs(inner[1] - outer[1]) > 1e-3 * abs(outer[1])
            choice.is_wide_guard[row] = choice.follows_curve[row] and loses_slope and width > 1e-4 * bend
    return choice


class _Shapes:
    """Measurements that serve all outputs at once. Series are [degree, output], and zero where insignificant."""

    def __init__(self, fitter: LineFitter) -> None:
        self._ladder = replace(fitter, degree=_DEGREE)
        self.curve, self.piece = cache(self._curve), cache(self._piece)
        self.roughness, self.slopes_outside = cache(self._roughness), cache(self._slopes_outside)

    def _curve(self, length: float) -> Array:
        return _significant(self._ladder.fit(length) or Line.unknown(_DEGREE, self._ladder.size, length))

    def _piece(self, width: float) -> Array:
        return _significant(self._ladder.measure(width))

    def _roughness(self, length: float) -> Array:
        return chebyshev.flank_noise(self._ladder.curve, self._ladder.span, length, _DEGREE)

    def _slopes_outside(self, width: float) -> Array:
        """[place, output], within single pieces: of three short secants, at most one crosses a break."""
        step, places = width / 16, _on_side(self._ladder, _OUTSIDE * width)
        values = np.array([self._ladder.curve(places + k * step) for k in (-1.5, -0.5, 0.5, 1.5)])
        return np.median(np.diff(values, axis=0), axis=0) / step


def _significant(fit: chebyshev.Fit | Line) -> Array:
    series = np.where(np.abs(fit.coefficients) > SIGNIFICANT * fit.errors, fit.coefficients, 0.0)
    series[0] = fit.coefficients[0]
    return series


def _on_side(fitter: LineFitter, places: Array) -> Array:
    return places if fitter.span == chebyshev.WHOLE else np.abs(places) * fitter.span[1]


def _bending_length(series: Array) -> float:
    """The distance at which higher terms overtake the slope or the curvature, or 0 if none do."""
    lengths = [0.0]
    for low in (1, 2):
        higher = [d for d in range(low + 1, len(series)) if series[d]]
        lengths.append(min((abs(series[low] / series[d]) ** (1 / (d - low)) for d in higher), default=0.0))
    return max(lengths)


def _is_cell_of_a_table(inner: Array, outer: Array, width: float, slopes: Array) -> bool:
    """Whether the piece is a mere chord of the curve. `slopes` are those of other pieces near it."""
    if 0 < _bending_length(inner) < width / _NARROW:  # It has a shape of its own, as a ripple does.
        return False
    # The teeth of a sawtooth or a triangle wave differ from the curve as this piece does, or the opposite way.
    gap = inner[1] - outer[1]
    continued = polynomial.polyval(_OUTSIDE * width, polynomial.polyder(inner))
    misses = np.minimum(np.abs(slopes - continued), np.abs(slopes - continued + 2 * gap))
    return not (misses < 0.2 * abs(gap)).all()


def _is_guard(fitter: LineFitter, row: int, inner: Array, outer: Array, width: float) -> bool:
    """Whether the function is back on the curve outside the piece. Beyond a dead zone it stays off by the gap."""
    edges = _on_side(fitter, np.array([-width, width]))
    in_piece = np.abs(polynomial.polyval(edges, inner - outer)).max()
    for places in (8 * edges, 32 * edges):
        values = fitter.curve(places)[:, row]
        if np.abs(values - polynomial.polyval(places, outer)).max() <= 0.2 * in_piece + 1e-11 * np.abs(values).max():
            return True
    return False
