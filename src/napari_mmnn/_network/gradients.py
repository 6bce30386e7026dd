"""Analytic subgradients of a layer, for backpropagation.

A neuron is a function of four sums: the overlap m = Σ min(|x|, |w|), the signed overlap s,
and the sizes Σ|x| and Σ|w|. The chain rule goes through those. A name such as `by_union` is the
derivative of the objective by that quantity. `x` is (inputs, pixels), and `upstream` is the
(neurons, pixels) derivative by the layer's values.
"""

from typing import NamedTuple

import numpy as np

from napari_mmnn._kernels.compile import summing_kernel
from napari_mmnn._kernels.similarity import INTERIORITY, JACCARD
from napari_mmnn._network.layers import KINDS, NeuronLayer, as_real


class Gradients(NamedTuple):
    inputs: np.ndarray  # (inputs, pixels)
    weights: np.ndarray  # (neurons, inputs)


def through_activation(layer: NeuronLayer, output: np.ndarray, upstream: np.ndarray) -> np.ndarray:
    """The gradient before the activation, from the layer's output and the gradient after it."""
    if layer.activation == "sigmoid":
        return upstream * output * (1 - output) * output.dtype.type(layer.slope)
    if layer.activation == "relu":
        return upstream * (output > 0)
    return np.zeros_like(upstream) if layer.activation == "step" else upstream


def through_similarity(layer: NeuronLayer, x: np.ndarray, upstream: np.ndarray) -> Gradients:
    """Gradients of ``sum(upstream * layer.compare(x))``."""
    x = np.ascontiguousarray(as_real(x))
    weights = layer.weights
    scales = layer.scales
    if layer.similarity == "inner":
        return Gradients((weights * scales).T.astype(x.dtype) @ upstream, upstream @ x.T * scales)
    if layer.similarity == "maximum":
        return _through_maximum(weights, scales, x, upstream)
    return _through_multiset(layer, weights, scales, x, upstream)


def _through_maximum(
    weights: np.ndarray, scales: np.ndarray, x: np.ndarray, upstream: np.ndarray
) -> Gradients:
    """At each pixel, all of the gradient goes to the input that gave the maximum."""
    result = Gradients(np.zeros_like(x), np.zeros(weights.shape))
    pixels = np.arange(x.shape[1])
    for n, links in enumerate(scales > 0):
        row = weights[n] * scales[n]
        winner = np.flatnonzero(links)[(x[links] * row[links, None]).argmax(axis=0)]
        result.inputs[winner, pixels] += upstream[n] * row[winner]
        result.weights[n] = scales[n] * np.bincount(winner, upstream[n] * x[winner, pixels], len(x))
    return result


def _through_multiset(
    layer: NeuronLayer, weights: np.ndarray, scales: np.ndarray, x: np.ndarray, upstream: np.ndarray
) -> Gradients:
    result = Gradients(np.zeros_like(x), np.zeros(weights.shape))
    _multiset_backward(
        x,
        (weights * scales).astype(x.dtype),
        scales.astype(x.dtype),
        KINDS[layer.similarity],
        layer.strictness,
        np.ascontiguousarray(upstream, x.dtype),
        *result,
    )
    return result


@summing_kernel
def _multiset_backward(
    x: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    kind: int,
    strictness: float,
    upstream: np.ndarray,
    by_input: np.ndarray,
    by_weight: np.ndarray,
) -> None:
    inputs, pixels = x.shape
    sums = np.empty((4, pixels), x.dtype)
    overlap = sums[0]
    signed = sums[1]
    size = sums[2]
    # `_sums_to_slopes` writes each sum's derivative in its place.
    by_overlap = sums[0]
    by_signed = sums[1]
    by_size = sums[2]
    by_weight_size = sums[3]
    for n in range(len(weights)):
        sums[:] = 0
        for i in range(inputs):
            gain = -scales[n, i] if weights[n, i] < 0 else scales[n, i]
            magnitude = abs(weights[n, i])
            for p in range(pixels):
                value = x[i, p] * gain
                shared = min(abs(value), magnitude)
                size[p] += abs(value)
                overlap[p] += shared
                signed[p] += shared if value >= 0 else -shared
        _sums_to_slopes(sums, np.abs(weights[n]).sum(), kind, strictness, upstream[n])
        through_size = by_weight_size.sum()
        for i in range(inputs):
            gain = -scales[n, i] if weights[n, i] < 0 else scales[n, i]
            magnitude = abs(weights[n, i])
            total = through_size
            for p in range(pixels):
                value = x[i, p] * gain
                # The derivative by min(|x|, |w|) goes to whichever of the two is smaller.
                by_minimum = by_overlap[p] + (by_signed[p] if value >= 0 else -by_signed[p])
                to_input = by_minimum if abs(value) < magnitude else np.float32(0)
                total += by_minimum - to_input
                to_input += by_size[p]
                by_input[i, p] += gain * (to_input if value >= 0 else -to_input)
            by_weight[n, i] = gain * total


@summing_kernel
def _sums_to_slopes(
    sums: np.ndarray, weight_size: float, kind: int, strictness: float, upstream: np.ndarray
) -> None:
    """Replace m, s, Σ|x| and a spare row by the gradients for m, s, Σ|x| and Σ|w|."""
    for p in range(sums.shape[1]):
        overlap = sums[0, p]
        signed = sums[1, p]
        size = sums[2, p]
        smaller = max(min(size, weight_size), 1e-20)
        union = max(size + weight_size - overlap, 1e-20)
        jaccard = signed / union
        interiority = overlap / smaller
        power = 1.0  # sign(J) |J|^D
        by_jaccard = 0.0
        if kind != INTERIORITY:
            lower = 1.0 if strictness == 1 else max(abs(jaccard), 1e-12) ** (strictness - 1)
            power = jaccard * lower
            by_jaccard = strictness * lower * (1.0 if kind == JACCARD else interiority)
        by_signed = upstream[p] * by_jaccard / union
        by_union = -by_signed * jaccard
        by_overlap = 0.0 if kind == JACCARD or smaller <= 1e-20 else upstream[p] * power / smaller
        by_smaller = -by_overlap * interiority
        sums[0, p] = by_overlap - by_union
        sums[1, p] = by_signed
        sums[2, p] = by_union + (by_smaller if size < weight_size else 0.0)
        sums[3, p] = by_union + (0.0 if size < weight_size else by_smaller)
