"""Backpropagation through multiset neurons.

It ascends the objective of a softened network, and is judged on the real one. A sigmoid with
the paper's slope is flat nearly everywhere, and a threshold has no slope at all, so both start
gentle and sharpen as training goes on.
"""

import numpy as np

from napari_mmnn._network.gradients import through_activation, through_similarity
from napari_mmnn._network.layers import Network, NeuronLayer
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.paper.problem import Problem
from napari_mmnn._training.paper.thresholds import best_cut

_SHARPNESS = (4.0, 60.0)  # at the first and the last step, per typical size of a neuron's value
_CHECK_EVERY = 4
_STRIDE = 2  # at first, in rates; it then falls nearly to nothing


def backpropagate(
    problem: Problem,
    vector: np.ndarray,
    steps: int,
    rate: float,
    monitor: Monitor,
    done: tuple[int, int],
) -> None:
    adam = Adam()
    cut = None
    for step, sharpness in enumerate(np.geomspace(*_SHARPNESS, steps), 1):
        gradient, cut = _gradient(problem, problem.with_vector(vector), sharpness, cut)
        decay = min(1, 1.55 - 1.5 * step / steps)  # constant for a third, then linearly to 5 %
        vector = vector + _STRIDE * rate * decay * adam.direction(gradient)
        if step % _CHECK_EVERY == 0 or step == steps:
            cut = None
            monitor.record(vector, *problem.assess(vector))
            monitor.advance(done[0] + step, done[1])


def _gradient(
    problem: Problem, network: Network, sharpness: float, cut: tuple[float, int] | None
) -> tuple[np.ndarray, tuple[float, int]]:
    """The gradient by the trained weights, and the (threshold, orientation) that it used."""
    stack = []
    inputs = [problem.x]
    for layer in network[problem.first : -1]:
        z = layer.compare(inputs[-1])
        stack.append(_softened(layer, z, sharpness))
        inputs.append(stack[-1].activate(z))
    last = network[-1].unchecked(offsets=None)
    upstream, cut = _through_decision(problem, last, last.compare(inputs[-1]), sharpness, cut)
    by_layer = {}
    for depth, layer in reversed(list(enumerate([*stack, last]))):
        if layer is not last:
            upstream = through_activation(layer, inputs[depth + 1], upstream)
        upstream, by_layer[problem.first + depth] = through_similarity(
            layer, inputs[depth], upstream
        )
    return problem.vector(by_layer), cut


def _softened(layer: NeuronLayer, z: np.ndarray, sharpness: float) -> NeuronLayer:
    if layer.activation not in ("sigmoid", "step"):
        return layer
    gentle = sharpness / (float(np.abs(z).mean()) + 1e-12)
    slope = min(gentle, layer.slope) if layer.activation == "sigmoid" else gentle
    return layer.unchecked(activation="sigmoid", slope=slope)


def _through_decision(
    problem: Problem,
    last: NeuronLayer,
    z: np.ndarray,
    sharpness: float,
    cut: tuple[float, int] | None,
) -> tuple[np.ndarray, tuple[float, int]]:
    """The gradient by z, which is (outputs, pixels), of a soft accuracy.

    A softmax over the background and the outputs gives each pixel a probability p for each class.
    The soft accuracy is Σ importance × p(true class), and its gradient by an output's logit is
    importance × p(true class) × ([that output is the true class] - p(that output)).
    """
    # J^D crowds most pixels near 0. Its root has the same order, and so the same decisions.
    root = 1 / max(last.strictness, 1) if last.similarity in ("coincidence", "jaccard") else 1
    magnitude = np.abs(z) + np.float32(1e-20)
    stretch = magnitude ** np.float32(root - 1) if root != 1 else np.float32(1)
    value = z * stretch
    if cut is None:
        cut = best_cut(value, problem.truth, problem.shares, problem.may_invert)[1:]
    scale = cut[1] * sharpness / (float(value.std()) + 1e-9)
    odds = np.exp(np.clip((value - cut[0]) * scale, -30, 30))
    chances = odds / (1 + odds.sum(axis=0))
    is_true_class = problem.truth == np.arange(1, len(z) + 1)[:, None]
    right = np.where(
        problem.truth == 0, 1 - chances.sum(axis=0), (chances * is_true_class).sum(axis=0)
    )
    upstream = (is_true_class - chances) * (right * problem.importance * scale) * (root * stretch)
    return upstream.astype(z.dtype), cut
