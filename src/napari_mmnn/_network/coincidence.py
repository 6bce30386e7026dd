"""A layer of coincidence neurons on inputs of 0 or more, with its gradients, for long training.

It gives what `NeuronLayer.compare` and `gradients.through_similarity` give, in less time.
With x and w multiplied by the gains, and the strictness D:

    overlap = Σ min(x, w)      union = Σx + Σw - overlap      smaller = min(Σx, Σw)
    response = (overlap / union)^D × overlap / smaller

The response is a product of powers, so its derivative by each factor is response × power / factor.
A name such as `by_union` is the derivative of the objective by that quantity.
"""

import numpy as np

from napari_mmnn._kernels.compile import summing_kernel

_TINY_SIZE = np.float32(1e-9)  # these two keep a vector of zeros from dividing by 0
_TINY_OVERLAP = 1e-12


class Coincidences:
    """`responses` is (neurons, pixels), for (inputs, pixels) `x` and (neurons, inputs) weights."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, gains: np.ndarray, power: int) -> None:
        self._gains = gains.astype(np.float32)
        self._power = power
        self._x = np.multiply(x, self._gains[:, None], dtype=np.float32, order="C")
        self._weights = np.multiply(weights, self._gains, dtype=np.float32, order="C")
        self._overlap = np.full((len(weights), x.shape[1]), _TINY_OVERLAP, np.float32)
        _add_overlaps(self._x, self._weights, self._overlap)
        input_size = self._x.sum(axis=0) + _TINY_SIZE
        weight_size = self._weights.sum(axis=1)[:, None] + _TINY_SIZE
        self._union = input_size + weight_size - self._overlap
        self._smaller = np.minimum(input_size, weight_size)
        self._input_is_smaller = input_size < weight_size
        self.responses = (self._overlap / self._union) ** power * self._overlap / self._smaller

    def gradients(self, upstream: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of ``sum(upstream * responses)``: by the weights, and by the gains' logarithms."""
        by_log_response = upstream.astype(np.float32) * self.responses
        by_union = -self._power * by_log_response / self._union
        by_smaller = -by_log_response / self._smaller
        by_overlap = (self._power + 1) * by_log_response / self._overlap - by_union

        by_smaller_input = by_smaller * self._input_is_smaller
        by_input_size = (by_union + by_smaller_input).sum(axis=0)
        by_weight_size = (by_union + by_smaller - by_smaller_input).sum(axis=1)

        by_weight = np.empty(self._weights.shape, np.float32)
        weighted_minima = np.empty(self._weights.shape, np.float32)
        _through_overlaps(self._x, self._weights, by_overlap, by_weight, weighted_minima)
        # All three sums are linear in a gain, so the derivative by its logarithm is its own term.
        by_log_gain = (
            weighted_minima.sum(axis=0) + self._x @ by_input_size + by_weight_size @ self._weights
        )
        return (by_weight + by_weight_size[:, None]) * self._gains, by_log_gain


@summing_kernel
def _add_overlaps(x: np.ndarray, weights: np.ndarray, overlap: np.ndarray) -> None:
    for n in range(len(weights)):
        for i in range(len(x)):
            weight = weights[n, i]
            for p in range(x.shape[1]):
                overlap[n, p] += x[i, p] if x[i, p] < weight else weight


@summing_kernel
def _through_overlaps(
    x: np.ndarray,
    weights: np.ndarray,
    by_overlap: np.ndarray,
    by_weight: np.ndarray,
    weighted_minima: np.ndarray,
) -> None:
    """Fills the last two, which are (neurons, inputs).

    `by_weight` sums `by_overlap` over the pixels where the weight is the minimum.
    `weighted_minima` sums ``by_overlap × min(x, w)`` over all pixels.
    """
    for n in range(len(weights)):
        for i in range(len(x)):
            weight = weights[n, i]
            at_weight = np.float32(0)
            at_input = np.float32(0)
            for p in range(x.shape[1]):
                by_input = by_overlap[n, p] if x[i, p] < weight else np.float32(0)
                at_weight += by_overlap[n, p] - by_input
                at_input += by_input * x[i, p]
            by_weight[n, i] = at_weight
            weighted_minima[n, i] = at_input + at_weight * weight
