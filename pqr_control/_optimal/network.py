"""The correction's network while it is being fitted: in single precision, and on inputs and outputs of size 1."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, chunks
from .._runtime.threads import for_each


class Activations(NamedTuple):
    """The output of each layer, with a row for each point. All but `outputs` end in a column of ones."""

    features: Array
    first: Array
    second: Array
    outputs: Array


class Network:
    """The shape of a network with two hidden layers. Its weights are a flat vector, which `matrices` unpacks."""

    def __init__(self, nfeatures: int, width: int, noutputs: int) -> None:
        self._width = width
        self._shapes = [(width, nfeatures + 1), (width, width + 1), (noutputs, width + nfeatures + 1)]
        self.size = sum(rows * columns for rows, columns in self._shapes)

    def first_weights(self, rng: np.random.Generator) -> Array:
        """Initial weights: random in the hidden layers, and zero in the output layer."""
        weights = np.zeros(self.size)
        for matrix in self.matrices(weights)[:2]:
            matrix[:] = rng.standard_normal(matrix.shape) / np.sqrt(matrix.shape[1]) * 0.8
        return weights

    def matrices(self, weights: Array) -> list[Array]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])[:-1]
        return [piece.reshape(shape) for piece, shape in zip(np.split(weights, ends), self._shapes)]

    def run(self, weights: Array, features: Array) -> Activations:
        first, second, last = self.matrices(weights.astype(np.float32))
        in_first = _with_ones(np.tanh(features @ first.T))
        in_second = _with_ones(np.tanh(in_first @ second.T))
        outputs = in_second[:, :-1] @ last[:, : self._width].T + features @ last[:, self._width :].T
        return Activations(features, in_first, in_second, outputs)

    def gradient(self, weights: Array, activations: Activations, cotangents: Array) -> Array:
        """The gradient of Σ cotangents·outputs in the weights."""
        pieces = [back.T @ into for back, into in self._layers(weights, activations, cotangents)]
        return np.concatenate([pieces[0].ravel(), pieces[1].ravel(), np.hstack(pieces[2:]).ravel()]).astype(float)

    def gram(self, weights: Array, features: Array, cotangents: Array) -> Array:
        """Σ g·gᵀ over the points, where g is the gradient of that point's cotangents·outputs."""
        # Always two halves, so that the rounding does not depend on the number of threads.
        halves = chunks(len(features), (len(features) + 1) // 2)
        sums = np.zeros((2, self.size, self.size), np.float32)

        def add_half(number: int) -> None:
            half = halves[number]
            first, second, *last = self._layers(weights, self.run(weights, features[half]), cotangents[half])
            blocks = [first, second, (cotangents[half], np.hstack([into for _, into in last]))]
            rows = np.hstack([(back[:, :, None] * into[:, None]).reshape(len(back), -1) for back, into in blocks])
            np.matmul(rows.T, rows, out=sums[number])

        for_each(add_half, range(len(halves)), len(features) * self.size)
        return sums[0] + sums[1]

    def _layers(self, weights: Array, activations: Activations, cotangents: Array) -> list[tuple[Array, Array]]:
        """The cotangents of the outputs of each block of weights, and its inputs."""
        _, second, last = self.matrices(weights.astype(np.float32))
        in_first, in_second = activations.first[:, :-1], activations.second[:, :-1]
        to_second = (cotangents @ last[:, : self._width]) * (1 - in_second * in_second)
        to_first = (to_second @ second[:, :-1]) * (1 - in_first * in_first)
        return [
            (to_first, activations.features),
            (to_second, activations.first),
            (cotangents, in_second),
            (cotangents, activations.features),
        ]


def _with_ones(rows: Array) -> Array:
    wider = np.ones((len(rows), rows.shape[1] + 1), np.float32)
    wider[:, :-1] = rows
    return wider
