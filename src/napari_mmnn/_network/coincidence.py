"""A layer of coincidence neurons on positive inputs, with its gradients, for long training runs.

It gives what `NeuronLayer.compare` and `gradients.through_similarity` give, in less time.
"""

import numpy as np

from napari_mmnn._kernels.compile import summing_kernel

f32 = np.float32


class Coincidences:
    """`responses` is (neurons, pixels), for (inputs, pixels) `x` and (neurons, inputs) weights."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, gains: np.ndarray, power: int) -> None:
        self._gains, self._power = gains.astype(f32), power
        self._x = np.multiply(x, self._gains[:, None], dtype=f32, order="C")
        self._weights = np.multiply(weights, self._gains, dtype=f32, order="C")
        self._shared = np.full((len(weights), x.shape[1]), 1e-12, f32)
        _add_overlaps(self._x, self._weights, self._shared)
        size, own = self._x.sum(axis=0) + f32(1e-9), self._weights.sum(axis=1)[:, None] + f32(1e-9)
        self._union, self._smaller = size + own - self._shared, np.minimum(size, own)
        self._input_is_smaller = size < own
        self.responses = (self._shared / self._union) ** power * self._shared / self._smaller

    def gradients(self, upstream: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of ``sum(upstream * responses)``, for the weights and for the gains' logarithms."""
        by_log = upstream.astype(f32) * self.responses
        by_union, by_smaller = -self._power * by_log / self._union, -by_log / self._smaller
        by_shared = (self._power + 1) * by_log / self._shared - by_union
        to_input = by_smaller * self._input_is_smaller
        by_size = (by_union + to_input).sum(axis=0)
        by_own = (by_union + by_smaller - to_input).sum(axis=1)
        by_weight, overlaps = np.empty((2, *self._weights.shape), f32)
        _through_overlaps(self._x, self._weights, by_shared, by_weight, overlaps)
        by_log_gain = overlaps.sum(axis=0) + self._x @ by_size + by_own @ self._weights
        return (by_weight + by_own[:, None]) * self._gains, by_log_gain


@summing_kernel
def _add_overlaps(x: np.ndarray, weights: np.ndarray, shared: np.ndarray) -> None:
    for n in range(len(weights)):
        for i in range(len(x)):
            weight = weights[n, i]
            for p in range(x.shape[1]):
                shared[n, p] += x[i, p] if x[i, p] < weight else weight


@summing_kernel
def _through_overlaps(
    x: np.ndarray,
    weights: np.ndarray,
    upstream: np.ndarray,
    by_weight: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    for n in range(len(weights)):
        for i in range(len(x)):
            weight, above, below = weights[n, i], f32(0), f32(0)
            for p in range(x.shape[1]):
                part = upstream[n, p] if x[i, p] < weight else f32(0)
                above += upstream[n, p] - part
                below += part * x[i, p]
            by_weight[n, i], overlaps[n, i] = above, below + above * weight
