"""Layers of tanh on a batch of ellipsoids.

The curvatures of a network's neurons nearly cancel, so bounding each by itself overstates the error a hundredfold.
Here the quadratic terms are carried through the layers exactly, and only the cubic ones are bounded on the way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, chunks, column
from . import elementary
from .affine_forms import AffineForm
from .ellipsoids import ROUNDING
from .second_order_forms import SecondOrderForm, frobenius_norm

# So many ellipsoids go through the layers together, which keeps the arrays in the cache.
_CHUNK = 256
# An input's error is followed through the layers with its sign, unless it is below this share of the input's range.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class NetworkEnclosure:
    """last·tanh(W₂·tanh(W₁x + b₁) + b₂), for any number of `layers` (W, b), as a callee of the graph."""

    layers: tuple[tuple[Array, Array], ...]
    last: Array

    @property
    def nrows(self) -> int:
        return len(self.last)

    @property
    def nvariables(self) -> int:
        return self.layers[0][0].shape[1]

    def __call__(self, x: Array) -> Array:
        for weights, biases in self.layers:
            x = np.tanh(weights @ x + column(biases, x))
        return self.last @ x

    def jacobian(self, x: Array) -> Array:
        raise NotImplementedError("a network in this form is only enclosed")

    def enclose(self, inputs: Sequence[AffineForm]) -> list[SecondOrderForm]:
        """The outputs, for inputs that are second-order forms too."""
        shapes, first, parts = inputs[0].shapes, _Layer.of_inputs(inputs), []
        n = len(shapes)
        for chunk in chunks(shapes.shape[-1], _CHUNK):
            layer = _Layer(*(field[..., chunk] for field in first))
            for weights, biases in self.layers:
                layer = layer.mixed(weights, biases).through_tanh(n)
            parts.append(layer.mixed(self.last, np.zeros(self.nrows)))
        value, slopes, quadratics, error, mass = (np.concatenate(field, axis=-1) for field in zip(*parts))
        # The unknowns that stood for the inputs' errors end here.
        error = error + np.abs(slopes[:, n:]).sum(axis=1) + ROUNDING * mass
        rows = zip(value, np.hstack([slopes[:, :n], quadratics]), error, np.abs(value) + mass)
        return [SecondOrderForm(shapes, *row) for row in rows]


class _Layer(NamedTuple):
    """For each neuron, value + slopes·[d; η] + quadratics·(the products of two entries of d), within `error`."""

    value: Array
    slopes: Array
    quadratics: Array
    error: Array
    mass: Array  # a bound on the sum of the sizes of all terms but `value`

    @classmethod
    def of_inputs(cls, inputs: Sequence[AffineForm]) -> "_Layer":
        slopes, errors = np.array([form.slopes for form in inputs]), np.array([form.error for form in inputs])
        values, mass = np.array([form.value for form in inputs]), np.abs(slopes).sum(axis=1) + errors
        slopes, quadratics = np.split(slopes, [len(inputs[0].shapes)], axis=1)
        is_followed = np.array([(form.error > _NEGLIGIBLE * form.radius).any() for form in inputs])
        slopes = np.hstack([slopes, np.eye(len(inputs))[:, is_followed, None] * errors[:, None]])
        return cls(values, slopes, quadratics, errors * ~is_followed[:, None], mass)

    def mixed(self, weights: Array, biases: Array) -> "_Layer":
        sizes = np.abs(weights)
        slopes, quadratics = (
            (weights @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:])
            for field in (self.slopes, self.quadratics)
        )
        error = sizes @ (self.error + ROUNDING * (np.abs(self.value) + self.mass)) + ROUNDING * np.abs(biases)[:, None]
        return _Layer(weights @ self.value + biases[:, None], slopes, quadratics, error, sizes @ self.mass + error)

    def through_tanh(self, n: int) -> "_Layer":
        rows, columns = monomials.variables(n, 2)
        squares, doubled = np.empty(self.quadratics.shape), 2 * self.slopes[:, :n]
        for place, (i, j) in enumerate(zip(rows, columns)):
            np.multiply((self.slopes if i == j else doubled)[:, i], self.slopes[:, j], out=squares[:, place])
        # The distance t from `value` is a term in d, of at most `radius`, and others of at most `slack`.
        radius = np.sqrt(np.einsum("kib,kib->kb", self.slopes[:, :n], self.slopes[:, :n]))
        slack = np.abs(self.slopes[:, n:]).sum(axis=1) + frobenius_norm(self.quadratics, n) + self.error
        reach = radius + slack + ROUNDING * self.mass
        square = reach * reach

        # Taylor's series to t³, which is within reach³/4 of ¾·reach²·t.
        value = elementary.near_tanh(self.value)
        first = 1 - value * value
        second, third = -value * first, first * (2 / 3 - first)
        slope = first + 0.75 * third * square
        # The fourth derivative is at most 4.1, and at most 8 times the first, which grows by e²ʳ ≤ 1/(1 − r)² at most.
        fourth = np.minimum((first + ROUNDING) / (3 * np.square(np.maximum(1 - reach, 0))), 4.1 / 24)
        error = np.abs(slope) * self.error + np.abs(second) * slack * (radius + reach)
        error += (np.abs(third) / 4 + fourth * reach) * reach * square
        mass = self.mass * (1 + square + self.mass) + error
        error += ROUNDING * (1 + mass)

        squares *= second[:, None]
        squares += self.quadratics * slope[:, None]
        return _Layer(value, self.slopes * slope[:, None], squares, error, mass)
